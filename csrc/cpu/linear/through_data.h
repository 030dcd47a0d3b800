// The loss's Hessian H over a working set of weights, applied through the data. `Gram` is the other way to hold it.
//
// Both follow a move d, of which `state` is a linear function: `slope(a)` is (H·d)[a], and `energy` is dᵀ·H·d.
#pragma once

#include "cpu/linear/data.h"

namespace splitting::linear {

// H = ZᵀZ − CᵀC, where Z is the data times the square root of each sample's curvature. CᵀC is what centring takes
// away, or with several outputs the p·pᵀ of each sample. Z is held in float32: only the gradient must be exact.
class ThroughData {
 public:
  Vector state;  // Z·d, and then C·d
  Vector diagonal;

  void build(const Data& data, const Point& point, const Indices& variables) {
    const int64_t samples = data.loss.samples;
    margins_ = point.curvatures.size();
    is_multinomial_ = data.loss.outputs > 1;
    state.assign(margins_ + (is_multinomial_ ? samples : 1), 0.0);
    roots_.resize(margins_);
    for (int64_t i = 0; i < margins_; ++i) roots_[i] = std::sqrt(point.curvatures[i]);
    Vector row_scales(roots_);
    if (is_multinomial_) {
      for (int64_t i = 0; i < margins_; ++i) row_scales[i] *= std::sqrt(data.loss.weights[i % samples]);
    }
    const double centring = data.centres() ? 1 / std::sqrt(dot(roots_.data(), roots_.data(), margins_)) : 0;

    size_t stored = 0;
    for (int64_t v : variables) stored += data.column(v).size;
    if (values_.size() < stored) values_.resize(stored + stored / 4);  // with room for the working set to grow
    entries_.clear();
    diagonal.clear();
    float* z = values_.data();
    for (int64_t v : variables) {
      append_column(data, point, v, row_scales, centring, z);
      z += data.column(v).size;
    }
  }

  bool is_sparse() const { return entries_.front().z.rows; }
  int64_t stored(int64_t a) const { return entries_[a].z.size; }

  double slope(int64_t a) const {
    const Entry& entry = entries_[a];
    const double* zd = &state[entry.offset];
    const double* cd = &state[margins_];
    if (!is_multinomial_) return entry.norm * (entry.z.dot(zd) - entry.mean * *cd);
    const double* roots = &roots_[entry.offset];
    double total = 0;
    entry.z.with_rows([&](const auto& row) {
#pragma omp simd reduction(+ : total)
      for (int64_t e = 0; e < entry.z.size; ++e) total += entry.z.values[e] * (zd[row(e)] - roots[row(e)] * cd[row(e)]);
    });
    return entry.norm * total;
  }

  void move(int64_t a, double step) {
    const Entry& entry = entries_[a];
    const double factor = step * entry.norm;
    entry.z.add_to(&state[entry.offset], factor);
    double* __restrict cd = &state[margins_];
    if (is_multinomial_) {
      const double* __restrict roots = &roots_[entry.offset];
      entry.z.each([&](int64_t i, double value) { cd[i] += factor * value * roots[i]; });
    } else {
      *cd += factor * entry.mean;
    }
  }

  double energy(const Vector&) const {
    const double* cd = &state[margins_];
    return dot(state.data(), state.data(), margins_) - dot(cd, cd, state.size() - margins_);
  }

 private:
  struct Entry {
    ColumnOf<float> z;  // divided by the norm, so that it fits float32
    int64_t offset;
    double norm;
    double mean;  // its entry of C, if the columns are centred
  };

  void append_column(const Data& data, const Point& point, int64_t v, const Vector& row_scales, double centring,
                     float* z) {
    const Column x = data.column(v);
    const int64_t offset = data.offset_of(v);
    const double norm = data.norm(v);
    const double inverse = norm > 0 ? 1 / norm : 0;
    const double* scales = &row_scales[offset];
    double squares = 0;
    double along_ones = 0;
    x.with_rows([&](const auto& row) {
#pragma omp simd reduction(+ : squares, along_ones)
      for (int64_t e = 0; e < x.size; ++e) {
        const double scale = scales[row(e)];
        z[e] = float(x.values[e] * inverse * scale);
        const double value = z[e];
        squares += value * value;
        along_ones += value * scale;
      }
    });
    entries_.push_back({{z, x.rows, x.size}, offset, norm, along_ones * centring});

    double taken_away = along_ones * centring * along_ones * centring;
    if (is_multinomial_) {
      entries_.back().z.each(
          [&](int64_t i, double value) { taken_away += value * value * point.curvatures[offset + i]; });
    }
    diagonal.push_back(norm * norm * std::max(squares - taken_away, kCancellation * squares + kLeastCurvature));
  }

  std::vector<Entry> entries_;
  std::vector<float> values_;
  Vector roots_;  // of the point's curvatures
  int64_t margins_ = 0;
  bool is_multinomial_ = false;
};

}  // namespace splitting::linear
