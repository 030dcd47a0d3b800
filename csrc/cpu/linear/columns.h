// A matrix by columns, dense or sparse, and the loops over a column.
#pragma once

#include <cstdint>
#include <limits>
#include <vector>

#include "cpu/vectorize.h"

namespace splitting::linear {

using Vector = std::vector<double>;
using Indices = std::vector<int64_t>;

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kTiny = 1e-300;  // keeps a divisor from 0
// A difference that is a smaller share of its terms is rounding error. It is a floor for a Hessian's diagonal.
constexpr double kCancellation = 1e-13;
constexpr double kLeastCurvature = 1e-30;  // for a column of norm 1, all of whose samples are certain

template <class T>
struct ColumnOf {
  const T* values;
  const int32_t* rows;  // null if it is dense
  int64_t size;

  // Calls f(row, value) on each stored value.
  template <class F>
  void each(const F& f) const {
    if (rows) {
      for (int64_t e = 0; e < size; ++e) f(int64_t(rows[e]), values[e]);
    } else {
      for (int64_t e = 0; e < size; ++e) f(e, values[e]);
    }
  }

  // Calls f(row) once, where row(e) is the row of the e-th value. A loop in f is then compiled for each layout.
  template <class F>
  void with_rows(const F& f) const {
    if (rows) {
      f([&](int64_t e) { return rows[e]; });
    } else {
      f([](int64_t e) { return e; });
    }
  }

  // Several sums side by side hide the latency of an addition, and their order is the same on every processor.
  double dot(const double* x) const {
    if (!rows) {
      double sums[16] = {};
      int64_t e = 0;
      for (; e + 16 <= size; e += 16) {
#pragma omp simd
        for (int lane = 0; lane < 16; ++lane) sums[lane] += values[e + lane] * x[e + lane];
      }
      for (; e + 4 <= size; e += 4) {
        UNROLLED for (int lane = 0; lane < 4; ++lane) sums[lane] += values[e + lane] * x[e + lane];
      }
      UNROLLED for (int lane = 0; lane < 4; ++lane) sums[lane] += sums[lane + 4] + (sums[lane + 8] + sums[lane + 12]);
      double total = (sums[0] + sums[2]) + (sums[1] + sums[3]);
      for (; e < size; ++e) total += values[e] * x[e];
      return total;
    }
    double even = 0;
    double odd = 0;
    int64_t e = 0;
    for (; e + 4 <= size; e += 4) {
      even += values[e] * x[rows[e]] + values[e + 1] * x[rows[e + 1]];
      odd += values[e + 2] * x[rows[e + 2]] + values[e + 3] * x[rows[e + 3]];
    }
    for (; e < size; ++e) even += values[e] * x[rows[e]];
    return even + odd;
  }

  void add_to(double* __restrict x, double factor) const {
    each([&](int64_t i, T value) { x[i] += factor * value; });
  }
};

using Column = ColumnOf<double>;

inline double dot(const double* a, const double* b, int64_t size) { return Column{a, nullptr, size}.dot(b); }
inline void add_scaled(double* x, const double* step, double factor, int64_t size) {
  Column{step, nullptr, size}.add_to(x, factor);
}

// The column after the last is the intercept's, of ones.
struct Matrix {
  int64_t height;
  int64_t width;
  const double* values;
  const int32_t* rows;    // null if it is dense
  const int64_t* starts;  // of each column, if it is sparse
  Vector ones = Vector(height, 1.0);

  Column operator[](int64_t j) const {
    if (j == width) return {ones.data(), nullptr, height};
    if (!rows) return {values + j * height, nullptr, height};
    return {values + starts[j], rows + starts[j], starts[j + 1] - starts[j]};
  }
};

}  // namespace splitting::linear
