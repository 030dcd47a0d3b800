// Stochastic Douglas-Rachford with the SAGA estimator, on the logistic loss of a linear model.
// torch_splitting/linear/_solver/saga.py states the method and fills in the arguments.
#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/tensor.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <initializer_list>
#include <vector>

#include "tensors.h"
#include "vectorize.h"

namespace {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;

// What is wrong with a row, or null.
using Fault = const char*;

// What is kept for each weight. Eight doubles fill one cache line.
enum Field : int64_t { X, Y, Z, MEAN, STEP, REACH, THRESHOLD, SHRINK, FIELDS };

// Rows come in random order, so memory is asked for this many visits before it is needed.
// Only the start of a row is asked for: the hardware follows a long one by itself.
constexpr int64_t LOOKAHEAD = 8;

inline void prefetch([[maybe_unused]] const void* address) {
#if defined(__GNUC__)
  __builtin_prefetch(address);
#endif
}

// One SDR step on one weight, or on a vector of them, whose fields lie `stride` apart. `change` is by how
// much this visit moves the remembered gradient, and `share` is 1 / (visits to the row in a sweep).
template <typename T>
inline void update(T* weight, int64_t stride, const T& change, double share) {
  const auto field = [&](Field name) -> T& { return weight[name * stride]; };
  const T move = field(STEP) * (change * share) + field(REACH) * field(MEAN);
  const T x = field(Y) - move;
  const T reflected = x - move;
  const T high = field(THRESHOLD), low = -high;
  const T raised = reflected < low ? low : reflected;
  const T z = (reflected - (high < raised ? high : raised)) * field(SHRINK);
  field(X) = x;
  field(Y) = z + move;
  field(Z) = z;
  field(MEAN) += change;
}

#if defined(__clang__) || __GNUC__ >= 12
#define HAS_QUADS
typedef double Quad __attribute__((vector_size(32)));

// The arrays are aligned only as doubles are.
inline void load(Quad& to, const double* from) { std::memcpy(&to, from, sizeof to); }

inline void transpose(const Quad& a, const Quad& b, const Quad& c, const Quad& d, Quad& w, Quad& x, Quad& y, Quad& z) {
  const Quad even_ab = __builtin_shufflevector(a, b, 0, 4, 2, 6);
  const Quad even_cd = __builtin_shufflevector(c, d, 0, 4, 2, 6);
  const Quad odd_ab = __builtin_shufflevector(a, b, 1, 5, 3, 7);
  const Quad odd_cd = __builtin_shufflevector(c, d, 1, 5, 3, 7);
  w = __builtin_shufflevector(even_ab, even_cd, 0, 1, 4, 5);
  x = __builtin_shufflevector(odd_ab, odd_cd, 0, 1, 4, 5);
  y = __builtin_shufflevector(even_ab, even_cd, 2, 3, 6, 7);
  z = __builtin_shufflevector(odd_ab, odd_cd, 2, 3, 6, 7);
}

// Updates four scattered weights at once, which compilers do not find by themselves.
template <typename Index>
inline void update_four(double* state, const Index* columns, const double* values, double factor, double share) {
  Quad rows[2][4], f[FIELDS], change;
  UNROLLED for (int k = 0; k < 8; ++k) load(rows[k / 4][k % 4], state + columns[k % 4] * FIELDS + k / 4 * 4);
  auto& [a, b, c, d] = rows[0];
  transpose(a, b, c, d, f[X], f[Y], f[Z], f[MEAN]);
  transpose(rows[1][0], rows[1][1], rows[1][2], rows[1][3], f[STEP], f[REACH], f[THRESHOLD], f[SHRINK]);
  load(change, values);
  update(f, 1, factor * change, share);
  transpose(f[X], f[Y], f[Z], f[MEAN], a, b, c, d);
  UNROLLED for (int k = 0; k < 4; ++k) std::memcpy(state + columns[k] * FIELDS, &rows[0][k], sizeof(Quad));
}
#endif

// Rows of a CSR matrix. The state is columns × FIELDS × outputs: a stored value touches one run of memory.
template <typename Index, bool Binary>
struct SparseRows {
  const Index* starts;
  const Index* indices;
  const double* values;
  int64_t stored, columns, classes;
  double* state;

  int64_t outputs() const { return Binary ? 1 : classes; }

  void prefetch_start(int64_t row) const { prefetch(starts + row); }

  void prefetch_values(int64_t row) const {
    const int64_t begin = std::max<int64_t>(starts[row], 0);
    const int64_t end = std::min<int64_t>(starts[row + 1], stored);
    if (begin >= end) return;
    for (int64_t offset : {0, 8, 16, 24}) prefetch(values + std::min(begin + offset, end - 1));
    for (int64_t offset : {0, 16}) prefetch(indices + std::min(begin + offset, end - 1));
  }

  // Also checks the row, which `step` then trusts.
  Fault margins(int64_t row, double* __restrict out) const {
    const int64_t begin = starts[row], end = starts[row + 1], width = outputs();
    if (begin < 0 || end < begin || end > stored) return "indptr is corrupt";
    std::fill_n(out, width, 0.0);
    for (int64_t p = begin; p < end; ++p) {
      const int64_t column = indices[p];
      if (column < 0 || column >= columns) return "indices is out of range";
      const double* x = state + (column * FIELDS + X) * width;
      for (int64_t k = 0; k < width; ++k) out[k] += values[p] * x[k];
    }
    return nullptr;
  }

  void step(int64_t row, const double* __restrict change, double share) const {
    const int64_t end = starts[row + 1], width = outputs();
    int64_t p = starts[row];
#ifdef HAS_QUADS
    for (; Binary && p + 4 <= end; p += 4) update_four(state, indices + p, values + p, change[0], share);
#endif
    for (; p < end; ++p) {
      double* weights = state + indices[p] * FIELDS * width;
      const double value = values[p];
      if constexpr (Binary) {
        update(weights, 1, change[0] * value, share);
      } else {
        INDEPENDENT
        for (int64_t k = 0; k < width; ++k) update(weights + k, width, change[k] * value, share);
      }
    }
  }
};

// Rows of a dense matrix. The state is outputs × FIELDS × columns, so that loops over a row vectorise.
struct DenseRows {
  const double* values;
  int64_t columns, classes;
  double* state;

  int64_t outputs() const { return classes; }

  void prefetch_start(int64_t) const {}

  void prefetch_values(int64_t row) const {
    for (int64_t j = 0; j < std::min<int64_t>(columns, 128); j += 8) prefetch(values + row * columns + j);
  }

  Fault margins(int64_t row, double* out) const {
    constexpr int64_t LANES = 16;  // a fixed order of summation, whatever the vector width
    const double* a = values + row * columns;
    for (int64_t k = 0; k < classes; ++k) {
      const double* x = state + (k * FIELDS + X) * columns;
      double lanes[LANES] = {}, sum = 0;
      int64_t j = 0;
      for (; j + LANES <= columns; j += LANES) {
#pragma omp simd
        for (int64_t lane = 0; lane < LANES; ++lane) lanes[lane] += a[j + lane] * x[j + lane];
      }
      for (; j < columns; ++j) sum += a[j] * x[j];
      for (double lane : lanes) sum += lane;
      out[k] = sum;
    }
    return nullptr;
  }

  void step(int64_t row, const double* change, double share) const {
    const int64_t width = columns;
    const double* a = values + row * width;
    for (int64_t k = 0; k < classes; ++k) {
      double* weights = state + k * FIELDS * width;
      const double factor = change[k];
      INDEPENDENT
      for (int64_t j = 0; j < width; ++j) update(weights + j, width, factor * a[j], share);
    }
  }
};

// Replaces margins with the derivative of the loss with respect to them.
inline void differentiate(double* margins, int64_t outputs, int64_t label) {
  if (outputs == 1) {
    const double sign = 1.0 - 2.0 * label;
    margins[0] = sign / (1 + std::exp(-sign * margins[0]));
    return;
  }
  const double largest = *std::max_element(margins, margins + outputs);
  double total = 0;
  for (int64_t k = 0; k < outputs; ++k) total += margins[k] = std::exp(margins[k] - largest);
  for (int64_t k = 0; k < outputs; ++k) margins[k] /= total;
  margins[label] -= 1;
}

struct Visits {
  const int64_t* order;
  const int64_t* labels;
  const double* weights;
  const double* shares;
  double* memory;
  int64_t count, rows, outputs;
};

template <typename Rows>
INLINED Fault visit_until_fault(const Rows rows, const Visits visits, double* __restrict change) {
  const int64_t outputs = rows.outputs();
  for (int64_t t = 0; t < visits.count; ++t) {
    if (t + 2 * LOOKAHEAD < visits.count) {
      const int64_t soon = visits.order[t + LOOKAHEAD];
      rows.prefetch_start(visits.order[t + 2 * LOOKAHEAD]);
      rows.prefetch_values(soon);
      prefetch(visits.labels + soon);
      prefetch(visits.weights + soon);
      prefetch(visits.shares + soon);
      prefetch(visits.memory + soon * outputs);
    }
    const int64_t row = visits.order[t], label = visits.labels[row];
    if (label < 0 || label >= std::max<int64_t>(outputs, 2)) return "labels is out of range";
    if (const Fault fault = rows.margins(row, change)) return fault;
    differentiate(change, outputs, label);
    double* remembered = visits.memory + row * outputs;
    for (int64_t k = 0; k < outputs; ++k) {
      const double derivative = visits.weights[row] * change[k];
      change[k] = derivative - remembered[k];
      remembered[k] = derivative;
    }
    rows.step(row, change, visits.shares[row]);
  }
  return nullptr;
}

// A row is checked when its turn comes, so a bad one is refused after the visits before it were made.
template <typename Rows>
void visit(const Rows& rows, const Visits& visits) {
  std::vector<double> change(visits.outputs);
  const Fault fault = VECTORIZED(visit_until_fault(rows, visits, change.data()));
  STD_TORCH_CHECK(fault == nullptr, fault);
}

void check(const char* name, const Tensor& tensor, ScalarType dtype, std::initializer_list<int64_t> shape) {
  STD_TORCH_CHECK(tensor.is_cpu() && tensor.is_contiguous(), name, " must be a contiguous CPU tensor");
  STD_TORCH_CHECK(tensor.scalar_type() == dtype, name, " has the wrong dtype");
  const auto sizes = tensor.sizes();
  STD_TORCH_CHECK(std::equal(shape.begin(), shape.end(), sizes.begin(), sizes.end()), name, " has the wrong shape");
  splitting::view_of(tensor, name, false);  // checks the storage
}

// An index that was checked must not be overwritten before it is used.
void check_apart(const Tensor& written, std::initializer_list<const Tensor*> others) {
  const auto begin = [](const Tensor& t) { return reinterpret_cast<std::uintptr_t>(t.const_data_ptr()); };
  const auto end = [&](const Tensor& t) { return begin(t) + t.numel() * t.element_size(); };
  for (const Tensor* other : others) {
    STD_TORCH_CHECK(std::max(begin(written), begin(*other)) >= std::min(end(written), end(*other)),
                    "state and memory must not overlap another argument");
  }
}

Visits checked_visits(const Tensor& state, const Tensor& memory, const Tensor& order, const Tensor& labels,
                      const Tensor& weights, const Tensor& shares) {
  STD_TORCH_CHECK(state.dim() == 3, "state must have 3 dimensions");
  STD_TORCH_CHECK(memory.dim() == 2 && memory.size(1) > 0, "memory must be rows by outputs");
  const int64_t rows = memory.size(0), outputs = memory.size(1), count = order.numel();
  check("memory", memory, ScalarType::Double, {rows, outputs});
  check("order", order, ScalarType::Long, {count});
  check("labels", labels, ScalarType::Long, {rows});
  check("weights", weights, ScalarType::Double, {rows});
  check("shares", shares, ScalarType::Double, {rows});
  check_apart(state, {&memory, &order, &labels, &weights, &shares});
  check_apart(memory, {&order, &labels, &weights, &shares});
  const int64_t* first = order.const_data_ptr<int64_t>();
  STD_TORCH_CHECK(std::all_of(first, first + count, [&](int64_t row) { return 0 <= row && row < rows; }),
                  "order is out of range");
  return {first,
          labels.const_data_ptr<int64_t>(),
          weights.const_data_ptr<double>(),
          shares.const_data_ptr<double>(),
          memory.mutable_data_ptr<double>(),
          count,
          rows,
          outputs};
}

template <typename Index>
void visit_sparse(const Tensor& state, const Visits& visits, const Tensor& indptr, const Tensor& indices,
                  const Tensor& values) {
  const auto run = [&](auto rows) {
    rows = {indptr.const_data_ptr<Index>(),
            indices.const_data_ptr<Index>(),
            values.const_data_ptr<double>(),
            values.numel(),
            state.size(0),
            visits.outputs,
            state.mutable_data_ptr<double>()};
    visit(rows, visits);
  };
  visits.outputs == 1 ? run(SparseRows<Index, true>{}) : run(SparseRows<Index, false>{});
}

void logistic_saga_sparse_(Tensor state, Tensor memory, Tensor order, Tensor labels, Tensor weights, Tensor shares,
                           Tensor indptr, Tensor indices, Tensor values) {
  const Visits visits = checked_visits(state, memory, order, labels, weights, shares);
  const bool narrow = indices.scalar_type() == ScalarType::Int;
  const ScalarType index = narrow ? ScalarType::Int : ScalarType::Long;
  check("state", state, ScalarType::Double, {state.size(0), FIELDS, visits.outputs});
  check("values", values, ScalarType::Double, {values.numel()});
  check("indices", indices, index, {values.numel()});
  check("indptr", indptr, index, {visits.rows + 1});
  check_apart(state, {&indptr, &indices, &values});
  check_apart(memory, {&indptr, &indices, &values});
  (narrow ? visit_sparse<int32_t> : visit_sparse<int64_t>)(state, visits, indptr, indices, values);
}

void logistic_saga_dense_(Tensor state, Tensor memory, Tensor order, Tensor labels, Tensor weights, Tensor shares,
                          Tensor values) {
  const Visits visits = checked_visits(state, memory, order, labels, weights, shares);
  const int64_t columns = state.size(2);
  check("state", state, ScalarType::Double, {visits.outputs, FIELDS, columns});
  check("values", values, ScalarType::Double, {visits.rows, columns});
  check_apart(state, {&values});
  check_apart(memory, {&values});
  const DenseRows rows{values.const_data_ptr<double>(), columns, visits.outputs, state.mutable_data_ptr<double>()};
  visit(rows, visits);
}

// SplitMix64 (Steele, Lea and Flood, 2014), as a number in [0, 1).
inline double uniform(uint64_t& seed) {
  uint64_t bits = seed += 0x9e3779b97f4a7c15;
  bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
  bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
  return int64_t((bits ^ (bits >> 31)) >> 11) * 0x1p-53;
}

// Adds `rates` to `owed`, and takes 1 from every entry that reaches 1. Their `rows` go to the front of
// `order`, shuffled, and their number to `count`.
void draw_sweep_(Tensor order, Tensor count, Tensor owed, Tensor rates, Tensor rows, int64_t seed) {
  const int64_t size = rows.numel();
  check("order", order, ScalarType::Long, {size});
  check("count", count, ScalarType::Long, {});
  check("owed", owed, ScalarType::Double, {size});
  check("rates", rates, ScalarType::Double, {size});
  check("rows", rows, ScalarType::Long, {size});
  int64_t* drawn = order.mutable_data_ptr<int64_t>();
  double* debts = owed.mutable_data_ptr<double>();
  const double* rate = rates.const_data_ptr<double>();
  const int64_t* row = rows.const_data_ptr<int64_t>();
  int64_t due = 0;
  for (int64_t i = 0; i < size; ++i) {  // without a branch, which could not be predicted
    const double debt = debts[i] + rate[i];
    const int64_t is_due = debt >= 1;
    debts[i] = debt - is_due;
    drawn[due] = row[i];
    due += is_due;
  }
  uint64_t generator = seed;
  for (int64_t i = 1; i < due; ++i) std::swap(drawn[i], drawn[int64_t(uniform(generator) * (i + 1))]);
  *count.mutable_data_ptr<int64_t>() = due;
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torch_splitting, m) {
  m.def(
      "logistic_saga_sparse_(Tensor(a!) state, Tensor(b!) memory, Tensor order, Tensor labels, "
      "Tensor weights, Tensor shares, Tensor indptr, Tensor indices, Tensor values) -> ()");
  m.def(
      "logistic_saga_dense_(Tensor(a!) state, Tensor(b!) memory, Tensor order, Tensor labels, "
      "Tensor weights, Tensor shares, Tensor values) -> ()");
  m.def(
      "draw_sweep_(Tensor(a!) order, Tensor(b!) count, Tensor(c!) owed, Tensor rates, Tensor rows, "
      "int seed) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(torch_splitting, CPU, m) {
  m.impl("logistic_saga_sparse_", TORCH_BOX(&logistic_saga_sparse_));
  m.impl("logistic_saga_dense_", TORCH_BOX(&logistic_saga_dense_));
  m.impl("draw_sweep_", TORCH_BOX(&draw_sweep_));
}
