// A proximal step on one block of a model, with the other blocks held still.
#pragma once

#include <algorithm>

#include "cpu/linear/model.h"

namespace splitting::linear {

// With h a weight's curvature and z = h·w − slope, each step minimises Σ (h·w²/2 − z·w) + the block's penalty.
template <class Hessian>
class BlockSteps {
 public:
  explicit BlockSteps(Iterate<Hessian>& at) : at_(at) {
    for (const Block& block : at.model.blocks) bounds_.push_back(block.size > 1 ? curvature_bound(block) : 1);
  }

  // Returns the squared length of the move, in the metric of the curvatures.
  double take(int64_t b) {
    const Block& block = at_.model.blocks[b];
    return block.size > 1 ? step_group(block, bounds_[b]) : step_weight(block);
  }

 private:
  static constexpr int kPowerRounds = 6;  // a rough bound will do, since half of the true one would still converge
  static constexpr int kMostNewtonRounds = 100;
  static constexpr double kUnitLength = 1 + 1e-15;  // 1, and its rounding

  // w = soft_threshold(z, l1)/(h + l2).
  double step_weight(const Block& block) {
    const int64_t a = block.first;
    const double old = at_.x[a];
    const double z = at_.hessian.diagonal[a] * old - at_.slope(a);
    const double excess = (block.positive ? z : std::fabs(z)) - block.l1;
    const double curvature = at_.hessian.diagonal[a] + block.l2;
    const double value = excess > 0 && curvature > 0 ? std::copysign(excess, z) / curvature : 0;
    at_.set(a, value);
    return curvature * (value - old) * (value - old);
  }

  // w = z·‖w‖/((h + l2)·‖w‖ + l1), where h is the Hessian's diagonal times `bound`.
  double step_group(const Block& block, double bound) {
    z_.resize(block.size);
    curvatures_.resize(block.size);
    for (int64_t j = 0; j < block.size; ++j) {
      const int64_t a = block.first + j;
      const double h = bound * at_.hessian.diagonal[a];
      const double z = h * at_.x[a] - at_.slope(a);
      z_[j] = block.positive ? std::max(z, 0.0) : z;
      curvatures_[j] = h + block.l2 + kTiny;
    }
    const double length = block.l1 > 0 ? group_length(block.l1) : 1;  // without l1, it cancels
    double moved = 0;
    for (int64_t j = 0; j < block.size; ++j) {
      const int64_t a = block.first + j;
      const double value = length > 0 ? z_[j] * length / (curvatures_[j] * length + block.l1) : 0;
      moved += curvatures_[j] * (value - at_.x[a]) * (value - at_.x[a]);
      at_.set(a, value);
    }
    return moved;
  }

  // ‖w‖ is the root of s(t) = Σ (z/(curvature·t + l1))² = 1, or 0 if s(0) ≤ 1. Newton's method finds it on 1/√s,
  // which is nearly linear.
  double group_length(double l1) const {
    double length = 0;
    for (int round = 0; round < kMostNewtonRounds; ++round) {
      double s = 0;
      double fall = 0;  // −s′/2
      for (size_t j = 0; j < z_.size(); ++j) {
        const double inverse = 1 / (curvatures_[j] * length + l1);
        const double ratio = z_[j] * inverse;
        s += ratio * ratio;
        fall += ratio * ratio * curvatures_[j] * inverse;
      }
      if (!(s > kUnitLength)) break;
      length += s * (std::sqrt(s) - 1) / fall;
    }
    return length;
  }

  // How many times its diagonal D the block's Hessian is at most: the power method on D^(−½)·H·D^(−½).
  double curvature_bound(const Block& block) {
    Hessian& hessian = at_.hessian;
    const double* diagonal = &hessian.diagonal[block.first];
    Vector v(block.size);
    for (int64_t j = 0; j < block.size; ++j) v[j] = 1 + std::sin(1.0 + 2.4 * j * j);  // any start without a pattern
    double largest = 1;
    for (int round = 0; round < kPowerRounds; ++round) {
      const double length = std::sqrt(dot(v.data(), v.data(), block.size)) + kTiny;
      for (int64_t j = 0; j < block.size; ++j) {
        hessian.move(block.first + j, diagonal[j] > 0 ? v[j] / length / std::sqrt(diagonal[j]) : 0);
      }
      for (int64_t j = 0; j < block.size; ++j) {
        v[j] = diagonal[j] > 0 ? hessian.slope(block.first + j) / std::sqrt(diagonal[j]) : 0;
      }
      std::fill(hessian.state.begin(), hessian.state.end(), 0.0);
      largest = std::max(largest, std::sqrt(dot(v.data(), v.data(), block.size)));
    }
    return largest;
  }

  Iterate<Hessian>& at_;
  Vector bounds_;
  Vector z_;
  Vector curvatures_;
};

}  // namespace splitting::linear
