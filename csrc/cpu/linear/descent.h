// Minimises the quadratic model of a Newton step by coordinate descent.
//
// Anderson extrapolation speeds the sweeps up. Where the Hessian is a matrix and no weights are grouped, solves on
// the nonzero weights take its place.
#pragma once

#include <functional>
#include <type_traits>

#include "cpu/linear/anderson.h"
#include "cpu/linear/block_steps.h"
#include "cpu/linear/support.h"
#include "cpu/linear/through_data.h"

namespace splitting::linear {

template <class Hessian>
class Descent {
 public:
  int64_t sweeps = 0;

  // `support` may be null. `interrupted` is asked between sweeps whether to give up.
  Descent(Model& model, Hessian& hessian, Support* support, std::function<bool()> interrupted)
      : at_{model, hessian},
        steps_(at_),
        support_(model.blocks.size() == model.variables.size() ? support : nullptr),
        interrupted_(std::move(interrupted)),
        is_resting_(model.blocks.size(), false),
        moves_(model.blocks.size()),
        unpenalised_scale_(usual_scale()) {
    model.x = model.start;
  }

  // Sweeps until the slopes change by `accuracy` times as much as in the first sweep. Returns whether they do.
  bool run(double accuracy, int64_t most_sweeps) {
    double rounding = 0;
    for (size_t a = 0; a < at_.x.size(); ++a)
      rounding += kSquaredRounding * at_.hessian.diagonal[a] * at_.x[a] * at_.x[a];
    double goal = 0;
    for (; sweeps < most_sweeps && !interrupted_(); ++sweeps) {
      const double change = sweep(sweeps % kFullSweepEvery == 0 || support_);
      if (sweeps == 0) goal = accuracy * accuracy * change;
      if (!(change > goal) || std::accumulate(moves_.begin(), moves_.end(), 0.0) <= rounding) {
        ++sweeps;
        return true;
      }
      accelerate();
    }
    return false;
  }

 private:
  static constexpr double kSquaredRounding = 1e-29;  // a move of some 15 units in a weight's last place
  static constexpr int kFullSweepEvery = 3;          // the others skip the blocks that rest at zero, as most stay there
  static constexpr int kSampledScales = 20;          // enough for an order of magnitude

  // Revisits are tuned on text. They begin once there are many blocks, and a few sweeps have not been enough. Each
  // round costs 1/10 + 10/200 of a sweep, so all of them add less than half of one.
  static constexpr size_t kBlocksBeforeRevisits = 100;
  static constexpr int kSweepsBeforeRevisits = 3;
  static constexpr size_t kMostRevisited = 500;  // which bounds the sorting
  static constexpr int kRevisitRounds = 3;
  static constexpr int kRevisitedPart = 10;
  static constexpr int kSlowestPart = 200;
  static constexpr int kSlowestVisits = 10;
  static constexpr double kCostOfAVisit = 10;  // in stored values, beside the column's own

  // Turns a squared move into the squared change of the slope relative to l1, which is what the gap depends on.
  double scale(const Block& block) const { return at_.hessian.diagonal[block.first] / (block.l1 * block.l1); }

  // The geometric mean of some scales. It serves the blocks that have no l1.
  double usual_scale() const {
    double logs = 0;
    int count = 0;
    for (const Block& block : at_.model.blocks) {
      if (!(block.l1 > 0)) continue;
      logs += std::log(scale(block) + kTiny);
      if (++count == kSampledScales) break;
    }
    return count ? std::exp(logs / count) : 1;
  }

  // Returns the sum of the squared changes of the slopes.
  double sweep(bool is_full) {
    double change = 0;
    for (size_t b = 0; b < moves_.size(); ++b) {
      if (is_resting_[b] && !is_full) continue;
      const Block& block = at_.model.blocks[b];
      const double moved = steps_.take(b);
      moves_[b] = moved;
      is_resting_[b] = moved == 0 && at_.x[block.first] == 0;
      change += moved * (block.l1 > 0 ? scale(block) : unpenalised_scale_);
    }
    return change;
  }

  void accelerate() {
    if constexpr (std::is_same_v<Hessian, Gram>) {
      if (support_ && solve_on_support()) return;
    } else {
      revisit();
    }
    anderson_.after_sweep(at_);
  }

  // Returns whether it was time for that.
  bool solve_on_support() {
    const Support::Result result = support_->solve(at_, sweeps - solved_at_ + 1, interrupted_);
    if (result == Support::Result::kNotYet) return false;
    if (result == Support::Result::kInaccurate) support_ = nullptr;
    solved_at_ = sweeps;
    anderson_.forget();
    return true;
  }

  // In sparse data the last to settle are mostly a few short columns that nearly repeat each other. So the blocks
  // that move most for their cost are visited again, and the slowest of those many times.
  void revisit() {
    if (moves_.size() < kBlocksBeforeRevisits || sweeps < kSweepsBeforeRevisits || !at_.hessian.is_sparse()) return;
    // The extrapolation needs the same visits throughout its turn.
    if (anderson_.begins_a_turn() || revisited_.empty()) choose_revisited();
    for (int round = 0; round < kRevisitRounds; ++round) {
      for (int64_t b : revisited_) steps_.take(b);
      for (int visit = 0; visit < kSlowestVisits; ++visit) {
        for (size_t n = 0; n < slowest_; ++n) steps_.take(revisited_[n]);
      }
    }
  }

  void choose_revisited() {
    const auto cost = [&](int64_t b) {
      const Block& block = at_.model.blocks[b];
      return (at_.hessian.stored(block.first) + kCostOfAVisit) * block.size;
    };
    std::vector<std::pair<double, int64_t>> ranked;
    double cost_of_a_sweep = 0;
    for (size_t b = 0; b < moves_.size(); ++b) {
      cost_of_a_sweep += cost(b);
      ranked.emplace_back(-moves_[b] / cost(b), b);
    }
    const auto end = ranked.begin() + std::min(ranked.size() / 2, kMostRevisited);
    std::nth_element(ranked.begin(), end, ranked.end());
    std::sort(ranked.begin(), end);

    revisited_.clear();
    slowest_ = 0;
    double spent = 0;
    for (auto each = ranked.begin(); each < end; ++each) {
      spent += cost(each->second);
      if (spent >= cost_of_a_sweep / kRevisitedPart) break;
      revisited_.push_back(each->second);
      if (spent < cost_of_a_sweep / kSlowestPart) ++slowest_;
    }
  }

  Iterate<Hessian> at_;
  BlockSteps<Hessian> steps_;
  Support* support_;
  std::function<bool()> interrupted_;
  std::vector<char> is_resting_;
  Vector moves_;  // each block's last, squared
  double unpenalised_scale_;
  Anderson anderson_;
  int64_t solved_at_ = 0;  // the sweep of the last solve on the support
  Indices revisited_;
  size_t slowest_ = 0;  // how many of the first of them
};

}  // namespace splitting::linear
