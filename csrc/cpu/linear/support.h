// Minimises a model over its nonzero weights, with their signs fixed, by a Cholesky factor of its Gram matrix.
//
// Unlike sweeps, this ends at the exact minimum however ill-conditioned that is. Each block must be one weight.
#pragma once

#include <functional>
#include <unordered_map>

#include "cpu/linear/cholesky.h"
#include "cpu/linear/gram.h"
#include "cpu/linear/model.h"

namespace splitting::linear {

// The factor outlives a Newton step, as the Gram matrix does, and is updated as weights come and go.
class Support {
 public:
  enum class Result { kNotYet, kSolved, kInaccurate };

  void clear() {
    factor_.clear();
    variables_.clear();
  }

  // It waits until the sweeps since the last solve have cost about as much as the factor would. If rounding has
  // spoilt the solution, the iterate stays where it was.
  Result solve(Iterate<Gram>& at, int64_t sweeps_since_last, const std::function<bool()>& interrupted) {
    Places nonzero;
    for (size_t a = 0; a < at.x.size(); ++a) {
      if (at.x[a] != 0) nonzero[at.model.variables[a]] = a;
    }
    int64_t staying = 0;
    for (int64_t v : variables_) staying += nonzero.count(v);
    const int64_t leaving = factor_.size() - staying;
    const int64_t joining = nonzero.size() - staying;
    // In units of size² operations: a new factor takes size/6, a row that joins 1/2, and one that leaves 2.
    const double cost = std::min<double>(nonzero.size() / 6.0, joining / 2.0 + 2 * leaving);
    if (cost > kCostOfASweep * sweeps_since_last) return Result::kNotYet;
    if (12 * leaving > staying) clear();  // 2·leaving > staying/6

    Indices places = update_factor(at, nonzero);
    const Vector old_x = at.x;
    const Vector old_state = at.hessian.state;
    const double before = at.value();
    const Vector target = minimum(at, places, interrupted);
    for (size_t a = 0; a < target.size(); ++a)
      at.set(a, at.model.blocks[a].positive ? std::max(target[a], 0.0) : target[a]);
    if (at.value() <= before + kSlack * std::fabs(before) + kPenaltyRounding * at.penalty()) return Result::kSolved;
    at.go_back(old_x, old_state);
    return Result::kInaccurate;
  }

 private:
  using Places = std::unordered_map<int64_t, int64_t>;  // of some variables in the model

  static constexpr int kCostOfASweep = 4;  // it reads the whole matrix, with the overhead of each weight
  // How far the model's value may seem to rise by rounding alone, relative to itself and to the penalty.
  static constexpr double kSlack = 1e-10;
  static constexpr double kPenaltyRounding = 1e-15;

  void remove(int64_t row) {
    factor_.remove(row);
    variables_.erase(variables_.begin() + row);
  }

  // Makes the factor that of H + diag(l2) over the nonzero weights. Returns the place in the model of each row.
  Indices update_factor(const Iterate<Gram>& at, Places& nonzero) {
    for (int64_t row = factor_.size(); row-- > 0;) {
      if (!nonzero.count(variables_[row])) remove(row);
    }
    Indices places;
    for (int64_t v : variables_) {
      places.push_back(nonzero[v]);
      nonzero.erase(v);
    }
    for (size_t a = 0; a < at.x.size(); ++a) {
      if (!nonzero.count(at.model.variables[a])) continue;
      places.push_back(a);
      Vector row;
      row.reserve(places.size());
      for (int64_t b : places) row.push_back(at.hessian.at(a, b));
      row.back() += at.model.blocks[a].l2;
      factor_.append(std::move(row));
      variables_.push_back(at.model.variables[a]);
    }
    return places;
  }

  // Follows Newton's direction until a weight reaches zero, drops that, and goes on with the others.
  Vector minimum(const Iterate<Gram>& at, Indices& places, const std::function<bool()>& interrupted) {
    Vector descent;  // minus the derivative of the whole model
    for (int64_t a : places) {
      const Block& block = at.model.blocks[a];
      descent.push_back(-at.slope(a) - std::copysign(block.l1, at.x[a]) - block.l2 * at.x[a]);
    }
    Vector target = at.x;
    while (!interrupted()) {
      Vector move = descent;
      factor_.solve(move.data());
      double length = 1;
      int64_t first_at_zero = -1;
      for (size_t row = 0; row < places.size(); ++row) {
        const int64_t a = places[row];
        const bool has_kink = at.model.blocks[a].l1 > 0 || at.model.blocks[a].positive;
        if (has_kink && (target[a] + length * move[row]) * at.x[a] < 0) {
          length = -target[a] / move[row];
          first_at_zero = row;
        }
      }
      for (size_t row = 0; row < places.size(); ++row) {
        target[places[row]] += length * move[row];
        descent[row] *= 1 - length;
      }
      if (first_at_zero < 0) break;
      target[places[first_at_zero]] = 0;
      remove(first_at_zero);
      places.erase(places.begin() + first_at_zero);
      descent.erase(descent.begin() + first_at_zero);
    }
    return target;
  }

  Cholesky factor_;
  Indices variables_;  // of its rows
};

}  // namespace splitting::linear
