// Anderson extrapolation of coordinate descent (Bertrand and Massias, 2021, arXiv:2011.10065).
#pragma once

#include <numeric>

#include "cpu/linear/cholesky.h"
#include "cpu/linear/model.h"

namespace splitting::linear {

// It collects the results of a few sweeps, and then tries the mixture of them whose moves cancel best.
class Anderson {
 public:
  static constexpr int kMemory = 5;  // the moves in a turn, as in the paper

  bool begins_a_turn() const { return kept_ <= 1; }
  void forget() { kept_ = 0; }

  template <class Hessian>
  void after_sweep(Iterate<Hessian>& at) {
    keep(at);
    if (kept_ <= kMemory) return;
    extrapolate(at);
    forget();
    keep(at);
  }

 private:
  template <class Hessian>
  void keep(const Iterate<Hessian>& at) {
    points_[kept_] = at.x;
    states_[kept_] = at.hessian.state;
    ++kept_;
  }

  template <class Hessian>
  void extrapolate(Iterate<Hessian>& at) {
    const Vector shares = best_shares(at.hessian.diagonal);
    const double before = at.value();
    const Vector& last = points_[kMemory];
    const Vector& last_state = states_[kMemory];
    for (int k = 1; k < kMemory; ++k) {
      const double share = shares[k - 1];
      for (size_t a = 0; a < last.size(); ++a) at.x[a] += share * (points_[k][a] - last[a]);
      for (size_t i = 0; i < last_state.size(); ++i) at.hessian.state[i] += share * (states_[k][i] - last_state[i]);
    }
    for (const Block& block : at.model.blocks) {
      for (int64_t a = block.first; a < block.end(); ++a) {
        if (block.stops_at_zero(last[a], at.x[a])) at.set(a, 0);
      }
    }
    if (!(at.value() < before)) at.go_back(last, last_state);
  }

  // With the moves as the columns of U, the shares c minimise cᵀ·UᵀDU·c and sum to 1. So they are in proportion to
  // (UᵀDU)⁻¹·1. D is the Hessian's diagonal, which makes the scales of the columns irrelevant.
  Vector best_shares(const Vector& diagonal) const {
    const int64_t size = diagonal.size();
    Vector moves[kMemory];
    Vector weighted(size);
    Cholesky factor;
    for (int k = 0; k < kMemory; ++k) {
      moves[k] = points_[k + 1];
      for (int64_t a = 0; a < size; ++a) {
        moves[k][a] -= points_[k][a];
        weighted[a] = moves[k][a] * diagonal[a];
      }
      Vector row;
      for (int l = 0; l <= k; ++l) row.push_back(dot(weighted.data(), moves[l].data(), size));
      factor.append(std::move(row));
    }
    Vector shares(kMemory, 1.0);
    factor.solve(shares.data());
    const double total = std::accumulate(shares.begin(), shares.end(), 0.0);
    for (double& share : shares) share /= total;
    return shares;
  }

  Vector points_[kMemory + 1];
  Vector states_[kMemory + 1];
  int kept_ = 0;
};

}  // namespace splitting::linear
