// The exact prox of the 1-D total variation, in linear time for every input.
//
// Dynamic programming (N. Johnson, 2013). Let cost_i(t) be the least cost of elements 0..i given
// z_i = t. Its derivative is increasing and piecewise linear. Passing to i + 1 clips that derivative
// to [-threshold, threshold] and adds t - x_{i+1}. Each element adds two knots and a knot is removed
// at most once. The best z_i is then z_{i+1}, clamped to where the clipping happened.
// prox/_tv1d.py holds the same steps in Python.
#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <memory>

namespace {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;

constexpr int64_t kElementsPerTask = 8192;

// Going right past `at`, the derivative gains slope * t + intercept.
struct Knot {
  double at, slope, intercept;
};

struct Interval {
  double low, high;
};

class RowSolver {
 public:
  // Left uninitialised, so that the pages which the knots never reach cost nothing.
  explicit RowSolver(int64_t n) : n_(n), knots_(new Knot[2 * n]), clips_(new Interval[n]) {}

  template <typename T>
  void solve(const T* x, T* z, double threshold) {
    double size = 0, zero_if_finite = 0;
#pragma omp simd reduction(max : size) reduction(+ : zero_if_finite)
    for (int64_t i = 0; i < n_; ++i) {
      size = std::max(size, std::abs(static_cast<double>(x[i])));
      zero_if_finite += x[i] * 0.0;
    }
    if (zero_if_finite != 0) {
      std::fill(z, z + n_, std::numeric_limits<T>::quiet_NaN());
      return;
    }
    // A power of two keeps the sums finite and rounds nothing.
    const double down = size > 0x1p500 ? 0x1p-500 : 1, up = 1 / down;
    threshold *= down;
    double mean = 0, partial = 0, flat_from = 0;
    for (int64_t i = 0; i < n_; ++i) mean += x[i] * down;
    mean /= n_;
    for (int64_t i = 0; i + 1 < n_ && flat_from <= threshold; ++i) {
      partial += x[i] * down - mean;
      flat_from = std::max(flat_from, std::abs(partial));
    }
    if (flat_from <= threshold) {  // a larger threshold would swamp the data in the intercepts
      std::fill(z, z + n_, static_cast<T>(mean * up));
      return;
    }
    double level = forward([=](int64_t i) { return x[i] * down - mean; }, threshold);
    z[n_ - 1] = static_cast<T>((level + mean) * up);
    for (int64_t i = n_ - 2; i >= 0; --i) {
      level = std::min(std::max(level, clips_[i].low), clips_[i].high);
      z[i] = static_cast<T>((level + mean) * up);
    }
  }

 private:
  // Fills clips_ and returns the last element of the answer.
  template <typename Data>
  double forward(Data data, double threshold) {
    Knot *front = knots_.get() + n_, *end = front;
    double edge = 0;  // the size of the clipped derivative beyond the outermost knots
    for (int64_t i = 0;; ++i) {
      const bool last = i == n_ - 1;
      const double value = data(i), target = last ? 0 : -threshold;
      double slope = 1, intercept = -value - edge;
      for (; front < end && slope * front->at + intercept < target; ++front) {
        slope += front->slope;
        intercept += front->intercept;
      }
      const double low = (target - intercept) / slope;
      if (last) return low;
      *--front = {low, slope, intercept + threshold};

      slope = 1, intercept = edge - value;
      for (; front + 1 < end && slope * end[-1].at + intercept > threshold; --end) {
        slope -= end[-1].slope;
        intercept -= end[-1].intercept;
      }
      const double high = (threshold - intercept) / slope;
      *end++ = {high, -slope, threshold - intercept};
      clips_[i] = {low, high};
      edge = threshold;
    }
  }

  int64_t n_;
  std::unique_ptr<Knot[]> knots_;
  std::unique_ptr<Interval[]> clips_;
};

template <typename T>
void solve_rows(const Tensor& x, const Tensor& out, double threshold) {
  const int64_t n = x.size(x.dim() - 1);
  const T* source = x.const_data_ptr<T>();
  T* target = out.mutable_data_ptr<T>();
  const int64_t grain = std::max<int64_t>(1, kElementsPerTask / n);
  torch::stable::parallel_for(0, x.numel() / n, grain, [&](int64_t begin, int64_t end) {
    RowSolver solver(n);
    for (int64_t row = begin; row < end; ++row) solver.solve(source + row * n, target + row * n, threshold);
  });
}

void total_variation(Tensor x, double threshold, Tensor out) {
  const ScalarType dtype = x.scalar_type();
  STD_TORCH_CHECK(x.is_cpu() && out.is_cpu(), "total_variation: x and out must be on the CPU");
  STD_TORCH_CHECK(dtype == ScalarType::Float || dtype == ScalarType::Double,
                  "total_variation: x must be float32 or float64");
  STD_TORCH_CHECK(out.scalar_type() == dtype, "total_variation: out must have the dtype of x");
  STD_TORCH_CHECK(x.dim() > 0, "total_variation: x must have a dimension");
  STD_TORCH_CHECK(out.sizes().equals(x.sizes()), "total_variation: out must have the shape of x");
  STD_TORCH_CHECK(x.is_contiguous() && out.is_contiguous(), "total_variation: x and out must be contiguous");
  STD_TORCH_CHECK(threshold >= 0, "total_variation: threshold must be 0 or more, got ", threshold);
  if (x.numel() == 0) return;
  if (dtype == ScalarType::Float) {
    solve_rows<float>(x, out, threshold);
  } else {
    solve_rows<double>(x, out, threshold);
  }
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torch_splitting, m) {
  m.def("total_variation(Tensor x, float threshold, Tensor(a!) out) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(torch_splitting, CPU, m) { m.impl("total_variation", TORCH_BOX(&total_variation)); }
