// The Cholesky factor of a matrix that gains and loses rows.
#pragma once

#include <algorithm>
#include <cmath>

#include "cpu/linear/columns.h"

namespace splitting::linear {

class Cholesky {
 public:
  int64_t size() const { return rows_.size(); }
  void clear() { rows_.clear(); }

  // Adds a row of the matrix, up to its diagonal. One that depends on the others gets a small ridge.
  void append(Vector row) {
    solve_lower(row.data());
    const double pivot = row.back() - dot(row.data(), row.data(), size());
    row.back() = 1 / std::sqrt(std::max({std::fabs(pivot), kCancellation * row.back(), kTiny}));
    rows_.push_back(std::move(row));
  }

  // Each later row then has one element beyond the diagonal, which a Givens rotation of two columns takes away. Four
  // rows go together, since the rotations of each are a serial chain.
  void remove(int64_t place) {
    rows_.erase(rows_.begin() + place);
    Vector cosines(size());
    Vector sines(size());
    const auto rotate = [&](Vector& row, int64_t j, double& carried) {
      const double next = row[j + 1];
      row[j] = cosines[j] * carried + sines[j] * next;
      carried = cosines[j] * next - sines[j] * carried;
    };
    for (int64_t first = place; first < size(); first += 4) {
      const int count = int(std::min<int64_t>(4, size() - first));
      double carried[4];  // each row's element in the column that is being rotated
      for (int r = 0; r < count; ++r) carried[r] = rows_[first + r][place];
      for (int64_t j = place; j < first; ++j) {
        for (int r = 0; r < count; ++r) rotate(rows_[first + r], j, carried[r]);
      }
      for (int r = 0; r < count; ++r) {
        const int64_t i = first + r;
        Vector& row = rows_[i];
        for (int64_t j = first; j < i; ++j) rotate(row, j, carried[r]);
        const double old_diagonal = 1 / row.back();
        const double inverse = 1 / std::sqrt(carried[r] * carried[r] + old_diagonal * old_diagonal);
        cosines[i] = carried[r] * inverse;
        sines[i] = old_diagonal * inverse;
        row.pop_back();
        row.back() = inverse;
      }
    }
  }

  // x ← (L·Lᵀ)⁻¹·x.
  void solve(double* x) const {
    solve_lower(x);
    for (int64_t i = size(); i-- > 0;) {
      x[i] *= rows_[i].back();
      add_scaled(x, rows_[i].data(), -x[i], i);
    }
  }

 private:
  // x ← L⁻¹·x.
  void solve_lower(double* x) const {
    for (int64_t i = 0; i < size(); ++i) x[i] = (x[i] - dot(rows_[i].data(), x, i)) * rows_[i].back();
  }

  std::vector<Vector> rows_;  // each ends with the inverse of its diagonal element
};

}  // namespace splitting::linear
