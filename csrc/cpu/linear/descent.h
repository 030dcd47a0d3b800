// Minimises the quadratic model of a Newton step, with its penalty, by coordinate descent.
//
// Anderson extrapolation speeds the sweeps up. Where the Hessian is a matrix and no weights are grouped, solves on
// the nonzero weights take its place, and end at the exact minimum however ill-conditioned that is.
#pragma once

#include <functional>
#include <type_traits>

#include "cpu/linear/cholesky.h"
#include "cpu/linear/hessians.h"

namespace splitting::linear {

// A run of weights whose penalty is l1·‖w‖ + l2·‖w‖²/2.
struct Block {
  int64_t first, size;
  double l1, l2;
  bool positive;

  // Whether an extrapolation of a weight must end at zero instead: it may neither leave zero nor cross a kink there.
  bool bars(double from, double to) const {
    return from == 0 || ((positive || (size == 1 && l1 > 0)) && from * to < 0);
  }

  double penalty(const double* w) const {
    if (size == 1) return (l1 + l2 / 2 * std::fabs(w[first])) * std::fabs(w[first]);
    const double squares = dot(w + first, w + first, size);
    return l1 * std::sqrt(squares) + l2 / 2 * squares;
  }
};

// gradientᵀ·(x − start) + (x − start)ᵀ·H·(x − start)/2 + the penalty of x.
struct Model {
  Indices variables;
  std::vector<Block> blocks;
  Vector start, gradient, x;

  double penalty_change(const Vector& to) const {
    double total = 0;
    for (const Block& block : blocks) total += block.penalty(to.data()) - block.penalty(start.data());
    return total;
  }
};

// The factor of a Gram matrix over the nonzero weights. It outlives a step, as that matrix does.
struct Support {
  Cholesky factor;
  Indices variables;

  void clear() { factor.clear(), variables.clear(); }
  void remove(int64_t place) { factor.remove(place), variables.erase(variables.begin() + place); }
};

template <class Hessian>
class Descent {
 public:
  int64_t sweeps = 0;

  // `interrupted` is asked between sweeps whether to give up.
  Descent(Model& model, Hessian& hessian, Support* support, std::function<bool()> interrupted)
      : model_(model), hessian_(hessian), x_(model.x), support_(support), interrupted_(std::move(interrupted)) {
    x_ = model.start;
    for (const Block& block : model.blocks) overlaps_.push_back(block.size > 1 ? overlap(block) : 1);
    if (model.blocks.size() < x_.size()) support_ = nullptr;
    dormant_.assign(model.blocks.size(), false), moves_.resize(model.blocks.size());
    double sum = 0, count = 0;
    for (const Block& block : model.blocks) {
      if (block.l1 > 0) sum += std::log(hessian.diagonal[block.first] / (block.l1 * block.l1) + 1e-300), ++count;
      if (count == 20) break;
    }
    free_scale_ = count ? std::exp(sum / count) : 1;
  }

  // Sweeps until the pulls on the weights are `accuracy` times those of the first sweep. Returns whether they are.
  bool run(double accuracy, int64_t limit) {
    double goal = 0, rounding = 0;
    for (size_t a = 0; a < x_.size(); ++a) rounding += 1e-29 * hessian_.diagonal[a] * x_[a] * x_[a];
    for (; sweeps < limit && !interrupted_(); ++sweeps) {
      const double pulled = sweep(sweeps % 3 == 0 || support_);
      if (sweeps == 0) goal = accuracy * accuracy * pulled;
      if (!(pulled > goal) || std::accumulate(moves_.begin(), moves_.end(), 0.0) <= rounding) return ++sweeps;
      if constexpr (std::is_same_v<Hessian, ThroughData>) revisit();
      if constexpr (std::is_same_v<Hessian, Gram>) {
        if (support_ && solve_on_support()) continue;
      }
      extrapolate();
    }
    return false;
  }

 private:
  static constexpr int kMemory = 5;

  double slope(int64_t a) const { return model_.gradient[a] + hessian_.slope(a); }

  void set(int64_t a, double value) {
    if (value != x_[a]) hessian_.move(a, value - x_[a]), x_[a] = value;
  }

  // Returns the sum of the squared pulls. A pull is a change of the slope, which is what the gap depends on.
  double sweep(bool all) {
    double pulled = 0;
    for (size_t b = 0; b < dormant_.size(); ++b) {
      if (dormant_[b] && !all) continue;
      const Block& block = model_.blocks[b];
      const double moved = moves_[b] = step(b);
      pulled += moved * (block.l1 > 0 ? hessian_.diagonal[block.first] / (block.l1 * block.l1) : free_scale_);
      dormant_[b] = moved == 0 && x_[block.first] == 0;
    }
    return pulled;
  }

  // Returns the squared length of the move, in the metric of H's diagonal.
  double step(int64_t b) {
    const Block& block = model_.blocks[b];
    if (block.size > 1) return step_group(block, overlaps_[b]);
    const double old = x_[block.first], bend = hessian_.diagonal[block.first], pull = bend * old - slope(block.first);
    const double excess = (block.positive ? pull : std::fabs(pull)) - block.l1;
    const double value = excess > 0 && bend + block.l2 > 0 ? std::copysign(excess, pull) / (bend + block.l2) : 0;
    set(block.first, value);
    return (bend + block.l2) * (value - old) * (value - old);
  }

  // In sparse data the last to settle are mostly a few short columns that nearly repeat each other. So the blocks
  // that move most for their cost are visited again, and the first of those many times.
  void revisit() {
    if (moves_.size() < 100 || sweeps < 3 || !hessian_.is_sparse()) return;
    if (kept_ <= 1 || restless_.empty()) {  // the extrapolation needs the same visits throughout its turn
      std::vector<std::pair<double, int64_t>> ranked;
      double total = 0, spent = 0;
      const auto cost = [&](int64_t b) {
        return (hessian_.stored(model_.blocks[b].first) + 10.0) * model_.blocks[b].size;
      };
      for (size_t b = 0; b < moves_.size(); ++b) total += cost(b), ranked.emplace_back(-moves_[b] / cost(b), b);
      const auto end = ranked.begin() + std::min<size_t>(ranked.size() / 2, 500);
      std::nth_element(ranked.begin(), end, ranked.end()), std::sort(ranked.begin(), end);
      restless_.clear(), most_restless_ = 0;
      for (auto each = ranked.begin(); each < end && (spent += cost(each->second)) < total / 10; ++each) {
        restless_.push_back(each->second), most_restless_ += spent < total / 200;
      }
    }
    for (int round = 0; round < 3; ++round) {
      for (int64_t b : restless_) step(b);
      for (int again = 0; again < 10; ++again) {
        for (size_t n = 0; n < most_restless_; ++n) step(restless_[n]);
      }
    }
  }

  // How many times its diagonal the block's Hessian is at most, by the power method. Half of it would still converge.
  double overlap(const Block& block) {
    Vector v(block.size), image(block.size);
    const double* diagonal = &hessian_.diagonal[block.first];
    for (int64_t j = 0; j < block.size; ++j) v[j] = 1 + std::sin(1.0 + 2.4 * j * j);
    double largest = 1;
    for (int round = 0; round < 6; ++round) {
      const double length = std::sqrt(dot(v.data(), v.data(), block.size)) + 1e-300;
      for (int64_t j = 0; j < block.size; ++j)
        hessian_.move(block.first + j, diagonal[j] > 0 ? v[j] / length / std::sqrt(diagonal[j]) : 0);
      for (int64_t j = 0; j < block.size; ++j)
        v[j] = diagonal[j] > 0 ? hessian_.slope(block.first + j) / std::sqrt(diagonal[j]) : 0;
      std::fill(hessian_.state.begin(), hessian_.state.end(), 0.0);
      largest = std::max(largest, std::sqrt(dot(v.data(), v.data(), block.size)));
    }
    return largest;
  }

  // A proximal step in the diagonal metric: w = pull·‖w‖/(bend·‖w‖ + l1), where Newton's method finds ‖w‖.
  double step_group(const Block& block, double overlap) {
    pulls_.resize(block.size), bends_.resize(block.size);
    for (int64_t j = 0, a = block.first; j < block.size; ++j, ++a) {
      const double bend = overlap * hessian_.diagonal[a], pull = bend * x_[a] - slope(a);
      bends_[j] = bend + block.l2 + 1e-300, pulls_[j] = block.positive ? std::max(pull, 0.0) : pull;
    }
    double length = block.l1 > 0 ? 0 : 1, moved = 0;
    for (int round = 0; block.l1 > 0 && round < 100; ++round) {
      double squares = 0, fall = 0;
      for (int64_t j = 0; j < block.size; ++j) {
        const double inverse = 1 / (bends_[j] * length + block.l1), ratio = pulls_[j] * inverse;
        squares += ratio * ratio, fall += ratio * ratio * bends_[j] * inverse;
      }
      if (!(squares > 1 + 1e-15)) break;
      length += squares * (std::sqrt(squares) - 1) / fall;  // on 1/√squares, which is nearly linear
    }
    for (int64_t j = 0, a = block.first; j < block.size; ++j, ++a) {
      const double value = length > 0 ? pulls_[j] * length / (bends_[j] * length + block.l1) : 0;
      moved += bends_[j] * (value - x_[a]) * (value - x_[a]);
      set(a, value);
    }
    return moved;
  }

  double value() const {
    Vector move(x_);
    add_scaled(move.data(), model_.start.data(), -1, move.size());
    return dot(move.data(), model_.gradient.data(), move.size()) + hessian_.energy(move) / 2 +
           model_.penalty_change(x_);
  }

  // Every few sweeps, tries the mixture of their results whose moves cancel best.
  void extrapolate() {
    points_[kept_] = x_, states_[kept_] = hessian_.state;
    if (++kept_ <= kMemory) return;
    kept_ = 1;
    const int64_t size = x_.size();
    Vector moves[kMemory], shares(kMemory, 1.0), weighted(size);
    Cholesky normal;
    for (int k = 0; k < kMemory; ++k) {
      moves[k] = points_[k + 1];
      for (int64_t a = 0; a < size; ++a) weighted[a] = (moves[k][a] -= points_[k][a]) * hessian_.diagonal[a];
      Vector row;
      for (int l = 0; l <= k; ++l) row.push_back(dot(weighted.data(), moves[l].data(), size));
      normal.append(std::move(row));
    }
    normal.solve(shares.data());
    const double total = std::accumulate(shares.begin(), shares.end(), 0.0), before = value();
    const Vector &last = points_[kMemory], &last_state = states_[kMemory];
    for (int k = 1; k < kMemory; ++k) {
      const double share = shares[k - 1] / total;
      for (int64_t a = 0; a < size; ++a) x_[a] += share * (points_[k][a] - last[a]);
      for (size_t i = 0; i < last_state.size(); ++i) hessian_.state[i] += share * (states_[k][i] - last_state[i]);
    }
    for (const Block& block : model_.blocks) {
      for (int64_t a = block.first; a < block.first + block.size; ++a) {
        if (block.bars(last[a], x_[a])) set(a, 0);
      }
    }
    if (!(value() < before)) x_ = last, hessian_.state = last_state;
    points_[0] = x_, states_[0] = hessian_.state;
  }

  // Goes to the minimum over the nonzero weights with their signs fixed, and drops each that reaches zero on the way.
  // Returns false, and does nothing, until the sweeps have cost about as much as the factor would.
  bool solve_on_support() {
    Support& support = *support_;
    std::unordered_map<int64_t, int64_t> nonzero;
    for (size_t a = 0; a < x_.size(); ++a) {
      if (x_[a] != 0) nonzero[model_.variables[a]] = a;
    }
    int64_t staying = 0;
    for (int64_t v : support.variables) staying += nonzero.count(v);
    const int64_t size = nonzero.size(), leaving = support.factor.size() - staying;
    const bool afresh = 12 * leaving > staying;
    if (std::min<double>(size / 6.0, (size - staying) / 2.0 + 2 * leaving) > 4 * (sweeps - solved_at_ + 1))
      return false;
    solved_at_ = sweeps;
    if (afresh) support.clear();
    for (int64_t place = support.factor.size(); place-- > 0;) {
      if (!nonzero.count(support.variables[place])) support.remove(place);
    }
    Indices places;
    for (int64_t v : support.variables) places.push_back(nonzero[v]), nonzero.erase(v);
    for (size_t a = 0; a < x_.size(); ++a) {
      if (!nonzero.count(model_.variables[a])) continue;
      Vector row;
      places.push_back(a), row.reserve(places.size());
      for (int64_t b : places) row.push_back(hessian_.at(a, b));
      row.back() += model_.blocks[a].l2;
      support.factor.append(std::move(row)), support.variables.push_back(model_.variables[a]);
    }

    const Vector old = x_, old_state = hessian_.state;
    const double before = value();
    Vector pulls, target = x_;
    for (int64_t a : places)
      pulls.push_back(-slope(a) - std::copysign(model_.blocks[a].l1, x_[a]) - model_.blocks[a].l2 * x_[a]);
    while (!interrupted_()) {
      Vector move = pulls;
      support.factor.solve(move.data());
      double length = 1;
      int64_t stopped = -1;
      for (size_t place = 0; place < places.size(); ++place) {
        const Block& block = model_.blocks[places[place]];
        const double here = target[block.first];
        if ((block.l1 > 0 || block.positive) && (here + length * move[place]) * old[block.first] < 0)
          length = -here / move[place], stopped = place;
      }
      for (size_t place = 0; place < places.size(); ++place)
        target[places[place]] += length * move[place], pulls[place] *= 1 - length;
      if (stopped < 0) break;
      target[places[stopped]] = 0;
      support.remove(stopped), places.erase(places.begin() + stopped), pulls.erase(pulls.begin() + stopped);
    }
    for (size_t a = 0; a < x_.size(); ++a) set(a, model_.blocks[a].positive ? std::max(target[a], 0.0) : target[a]);
    if (!(value() <= before + 1e-10 * std::fabs(before) + 1e-15 * penalty()))
      x_ = old, hessian_.state = old_state, support_ = nullptr;
    kept_ = 0;
    return true;
  }

  double penalty() const {
    double total = 0;
    for (const Block& block : model_.blocks) total += block.penalty(x_.data());
    return total;
  }

  Model& model_;
  Hessian& hessian_;
  Vector& x_;
  Support* support_;
  std::function<bool()> interrupted_;
  Vector overlaps_, pulls_, bends_, points_[kMemory + 1], states_[kMemory + 1];
  std::vector<char> dormant_;
  Vector moves_;
  Indices restless_;
  size_t most_restless_ = 0;
  double free_scale_;  // weighs the moves of unpenalised weights about as those of the others
  int kept_ = 0;
  int64_t solved_at_ = 0;
};

}  // namespace splitting::linear
