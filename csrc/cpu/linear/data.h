// What stays the same along a path: the matrix, the loss and the blocks of the penalty.
#pragma once

#include "cpu/linear/loss.h"

namespace splitting::linear {

// Weight number v belongs to column v / outputs and to output v % outputs. The intercepts come last.
struct Data {
  Matrix matrix;
  Loss loss;
  bool intercept;
  Vector norms = {};          // √(Σ sample weight·x²) of each column
  Vector absolute_sums = {};  // Σ sample weight·|x|

  // With one output the intercept is eliminated, which is to centre each column on its curvature-weighted mean.
  bool centres() const { return intercept && loss.outputs == 1; }

  int64_t first_intercept() const { return matrix.width * loss.outputs; }
  int64_t variables() const { return first_intercept() + (intercept ? loss.outputs : 0); }
  int64_t column_of(int64_t v) const { return loss.outputs == 1 ? v : v / loss.outputs; }
  Column column(int64_t v) const { return matrix[column_of(v)]; }
  double norm(int64_t v) const { return norms[column_of(v)]; }

  // Where the margins of a weight's output begin.
  int64_t offset_of(int64_t v) const { return loss.outputs == 1 ? 0 : v % loss.outputs * loss.samples; }

  // The entry of the gradient for a weight, given the residuals.
  double correlation(int64_t v, const Vector& residuals) const { return column(v).dot(&residuals[offset_of(v)]); }

  // The sum of an array with a value for each sample.
  double sum(const Vector& values) const { return dot(values.data(), matrix.ones.data(), loss.samples); }

  INLINED void add_columns(const Indices& variables, const Vector& factors, Vector& margins) const {
    for (size_t a = 0; a < variables.size(); ++a) {
      if (factors[a] != 0) column(variables[a]).add_to(&margins[offset_of(variables[a])], factors[a]);
    }
  }

  INLINED void measure_columns() {
    norms.resize(matrix.width + 1);
    absolute_sums.resize(matrix.width + 1);
    const double* weights = loss.weights;
    for (int64_t j = 0; j <= matrix.width; ++j) {
      const Column x = matrix[j];
      double squares = 0;
      double absolute_sum = 0;
      if (x.rows) {
        x.each([&](int64_t i, double value) {
          squares += value * value * weights[i];
          absolute_sum += std::fabs(value) * weights[i];
        });
      } else {
#pragma omp simd reduction(+ : squares, absolute_sum)
        for (int64_t i = 0; i < x.size; ++i) {
          squares += x.values[i] * x.values[i] * weights[i];
          absolute_sum += std::fabs(x.values[i]) * weights[i];
        }
      }
      norms[j] = std::sqrt(squares);
      absolute_sums[j] = absolute_sum;
    }
  }
};

// A block's strengths are its factors times the solver's l1 and l2. The intercepts are in no block.
struct Penalty {
  struct Members {
    const int64_t* first;
    const int64_t* last;

    const int64_t* begin() const { return first; }
    const int64_t* end() const { return last; }
    int64_t size() const { return last - first; }
  };

  int64_t blocks;
  const int64_t* starts;   // of each block among the members, and their count last
  const int64_t* members;  // the weights, with those of each block together
  const double* l1_factors;
  const double* l2_factors;
  bool positive;

  Members members_of(int64_t b) const { return {members + starts[b], members + starts[b + 1]}; }
};

}  // namespace splitting::linear
