// The misfit Ax - b and the gradient A'(Ax - b) of a dense matrix, in one pass over it.
//
// Two matrix-vector products would read A twice, and reading it is their whole cost. Here each row is
// added to the gradient from cache, while the next streams in and is multiplied by x.
#include <torch/csrc/stable/library.h>

#include <algorithm>
#include <vector>

#include "cpu/vectorize.h"
#include "tensors.h"

namespace splitting {
namespace {

constexpr int64_t kEntriesPerThread = 65536;

template <class T>
INLINED void sweep(const T* row, const T* x, const T* b, T* misfit, T* gradient, int64_t rows, int64_t columns) {
  constexpr int64_t kLanes = 64 / sizeof(T), kAhead = 4096 / sizeof(T);
  const T *last = row, *const end = row + rows * columns;
  T weight = 0;  // the misfit of the last row
  for (int64_t i = 0; i < rows; ++i, last = row, row += columns) {
    T sums[kLanes] = {};
    const auto visit = [&](int64_t j, T& sum) { sum += row[j] * x[j], gradient[j] += last[j] * weight; };
    const int64_t ahead = std::min(kAhead, end - row - columns);
    int64_t j = 0;
    for (; j + kLanes <= columns; j += kLanes) {
      PREFETCH(row + j + ahead);
#pragma omp simd
      for (int64_t lane = 0; lane < kLanes; ++lane) visit(j + lane, sums[lane]);
    }
    for (; j < columns; ++j) visit(j, sums[0]);
    misfit[i] = weight = std::accumulate(sums, sums + kLanes, T(0)) - b[i];
  }
  for (int64_t j = 0; rows > 0 && j < columns; ++j) gradient[j] += last[j] * weight;
}

// Each thread sums its own rows, and the sums are added in order, so that a run repeats to the bit.
template <class T>
void evaluate(const View& matrix, const View& x, const View& b, const View& misfit, const View& gradient) {
  const int64_t rows = matrix.sizes[0], columns = matrix.sizes[1];
  const int64_t parts = std::clamp<int64_t>(rows * columns / kEntriesPerThread, 1, torch::stable::get_num_threads());
  const auto data = [](const View& view) { return static_cast<T*>(view.data); };
  T* total = data(gradient);
  std::fill_n(total, columns, T(0));
  std::vector<T> others((parts - 1) * columns);
  torch::stable::parallel_for(0, parts, 1, [&](int64_t begin, int64_t end) {
    for (int64_t part = begin; part < end; ++part) {
      T* sum = part == 0 ? total : &others[(part - 1) * columns];
      const int64_t first = rows * part / parts, count = rows * (part + 1) / parts - first;
      VECTORIZED(
          sweep(data(matrix) + first * columns, data(x), data(b) + first, data(misfit) + first, sum, count, columns));
    }
  });
  for (size_t first = 0; first < others.size(); first += columns) {
    std::transform(total, total + columns, &others[first], total, std::plus<>());
  }
}

void least_squares(Tensor matrix, Tensor x, Tensor b, Tensor misfit, Tensor gradient) {
  const View a = view_of(matrix, "the matrix", false);
  if (a.dim != 2 || !matrix.is_cpu() || !matrix.is_contiguous())
    refuse("the matrix must be 2-D, contiguous and on the CPU");
  if (a.format != Format::kFloat32 && a.format != Format::kFloat64) refuse("the dtype must be float32 or float64");
  Staging staging;
  const auto vector = [&](const Tensor& tensor, const char* name, int64_t size, bool written) {
    const View view = view_of(tensor, name, written);
    if (!view.same_device(a) || view.format != a.format) refuse(name, " differs from the matrix in device or dtype");
    if (view.dim != 1 || view.sizes[0] != size) refuse(name, " must be a vector of length ", size);
    return staging.contiguous(tensor, name, written);
  };
  const auto run = a.format == Format::kFloat32 ? evaluate<float> : evaluate<double>;
  run(a, vector(x, "x", a.sizes[1], false), vector(b, "b", a.sizes[0], false),
      vector(misfit, "the misfit", a.sizes[0], true), vector(gradient, "the gradient", a.sizes[1], true));
  staging.write_back();
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torch_splitting, m) {
  m.def("least_squares(Tensor matrix, Tensor x, Tensor b, Tensor(a!) misfit, Tensor(b!) gradient) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(torch_splitting, CPU, m) { m.impl("least_squares", TORCH_BOX(&least_squares)); }

}  // namespace splitting
