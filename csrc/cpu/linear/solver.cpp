// The outer loop, its stopping rule, and the way along a path.
#include "cpu/linear/solver.h"

#include <unordered_map>

#include "cpu/linear/costs.h"

namespace splitting::linear {
namespace {

constexpr size_t kPathMemory = 3;             // solutions, so the extrapolation is quadratic
constexpr double kDecreaseAlongAPath = 1e-4;  // what a step from the extrapolation usually gains
constexpr double kWorkBetweenAsking = 2e7;    // for Ctrl-C: 20 ms

// While its working set may still be wrong, it only lowers the gap by a factor before it checks all the columns
// again. Least squares checks sooner, since its steps are exact.
constexpr double kGoalOfLeastSquares = 0.5;
constexpr double kGoalOfLogistic = 0.2;
constexpr double kGapOfASettledSet = 0.05;  // below this, a complete working set seldom changes
constexpr double kWorkBetweenChecks = 2;    // in checks, so that they take at most a third of the time
constexpr double kErrorOfEstimate = 2;      // an estimated gap within this factor of tol is worth proving

// A model is minimised until its slopes have fallen by a factor in this range, or further if it is exact.
constexpr double kFinestAccuracy = 3e-3;
constexpr double kRoughestAccuracy = 0.3;
constexpr double kMarginOnTheGoal = 0.3;  // so that one step usually reaches the goal
// A Newton step with fresh curvatures gains a digit or more. If a step gains less, its matrix is renewed.
constexpr double kGainOfAFreshStep = 0.1;

// Tells when steps no longer help.
class Stall {
 public:
  void note(double objective, double gap) {
    const bool has_gained = objective < least_objective_ * (1 - kObjectiveRounding) || gap < kGain * least_gap_;
    idle_steps_ = has_gained ? 0 : idle_steps_ + 1;
    least_gap_ = std::min(least_gap_, gap);
    least_objective_ = std::min(least_objective_, objective);
  }

  // A new working set has a larger gap than the last.
  void start_from(double gap) {
    least_gap_ = gap;
    idle_steps_ = 0;
  }

  bool has_stalled() const { return idle_steps_ >= kMostIdleSteps; }

 private:
  static constexpr double kGain = 0.9;      // a gap wavers by less than this once it is only rounding
  static constexpr int kMostIdleSteps = 3;  // the first idle step renews the Gram matrix, which may be the cause

  double least_objective_ = kInfinity;
  double least_gap_ = kInfinity;
  int idle_steps_ = 0;
};

// There is no use in minimising a model more closely than it fits the loss, or than the goal asks.
double accuracy_for(double misfit, double gap, double goal) {
  return std::min(std::max(misfit, kMarginOnTheGoal * goal / gap), kRoughestAccuracy);
}

}  // namespace

Solver::Solver(Data data, Penalty penalty, double* weights)
    : data_(std::move(data)), penalty_(penalty), weights_(weights) {
  VECTORIZED(data_.measure_columns());
  gradient_.resize((data_.matrix.width + 1) * data_.loss.outputs);
  restart();
}

void Solver::restart() {
  working_.clear();
  others_.clear();
  others_.reserve(penalty_.blocks);
  for (int64_t b = 0; b < penalty_.blocks; ++b) {
    const Penalty::Members members = penalty_.members_of(b);
    const bool is_zero = std::all_of(members.begin(), members.end(), [&](int64_t v) { return weights_[v] == 0; });
    (is_zero ? others_ : working_).push_back(b);
  }
  assemble(model_, working_);
  evaluate(point_);
  path_.clear();
  has_checked_all_ = false;
  gram_is_stale_ = true;
}

Outcome Solver::solve(double l1, double l2, double tol, int64_t most_steps, const Interrupted& interrupted) {
  interrupted_ = &interrupted;
  must_stop_ = false;
  if (l2 != l2_) {
    support_.clear();
    path_.clear();
  }
  const double last_l1 = l1_;
  l1_ = l1;
  l2_ = l2;
  assemble(model_, working_);
  if (has_checked_all_ && l1 != last_l1) {
    // The strong rule: a gradient seldom moves further than l1 does, so one below 2·l1 − last_l1 stays below l1.
    choose_working_set(l1 > 0 ? std::max(2 - last_l1 / l1, kNearlyActive) : 0);
    move_along_the_path();
    decrease_ = kDecreaseAlongAPath;
  }
  const Outcome outcome = iterate(tol, most_steps);
  remember_solution();
  return outcome;
}

// Gaps are relative to the objective here. The working set's is cheap, and is followed until it reaches `goal`. Only
// a check of all the columns can end the solve, or change the working set.
Outcome Solver::iterate(double tol, int64_t most_steps) {
  const double most_work = kWorkBetweenChecks * costs::of_a_check(data_, penalty_);
  double goal = has_checked_all_ && is_complete_ ? tol : kInfinity;
  double last_gap = kInfinity;
  Stall stall;
  for (int64_t steps = 0;; ++steps) {
    choose_dual_point();
    const double value = objective();
    double gap = estimated(gap_of_working_set()) / (value + kTiny);
    stall.note(value, gap);
    const bool was_stale = gram_is_stale_ && steps == 0;
    gram_is_stale_ = was_stale || gap > kGainOfAFreshStep * last_gap || decrease_ > kLargeDecrease;

    const bool is_cut_short = must_stop_ || steps == most_steps;
    const bool is_overdue = goal > tol && work_since_check_ > most_work;
    if (gap <= goal || is_overdue || stall.has_stalled() || is_cut_short) {
      const Gap of_all = gap_of_all();
      const double estimate = estimated(of_all) / (value + kTiny);
      const bool others_could_help = estimate > gap;
      const bool must_end = is_cut_short || (stall.has_stalled() && !others_could_help);
      double absolute_gap = estimate * value;
      if (must_end || estimate <= kErrorOfEstimate * tol) {
        absolute_gap = proved(of_all);
        if (must_end || absolute_gap <= tol * (value - absolute_gap)) return {value, absolute_gap, steps};
      }
      choose_working_set(kNearlyActive);
      gap = std::min(absolute_gap / value, 1.0);
      goal = next_goal(gap, tol);
      stall.start_from(gap);
    }

    // The error of a quadratic model is about the length of the step, which is the root of the decrease.
    const double misfit = data_.loss.squared ? 0 : std::clamp(std::sqrt(decrease_), kFinestAccuracy, kRoughestAccuracy);
    const bool has_moved = step(accuracy_for(misfit, gap, goal));
    last_gap = has_moved ? gap : 0;  // so that a failure renews the Gram matrix
  }
}

Outcome Solver::polish(int64_t steps, const Interrupted& interrupted) {
  interrupted_ = &interrupted;
  must_stop_ = false;
  for (int64_t done = 0;; ++done) {
    choose_dual_point();
    gram_is_stale_ = true;
    const double value = objective();
    const Gap of_all = gap_of_all();
    if (must_stop_ || done == steps) {
      remember_solution();
      return {value, proved(of_all), done};
    }
    const double gap = std::min(estimated(of_all) / (value + kTiny), 1.0);
    choose_working_set(kNearlyActive);
    step(accuracy_for(0, gap, next_goal(gap, 0)));
  }
}

double Solver::next_goal(double gap, double tol) const {
  if (is_complete_ && gap < kGapOfASettledSet) return tol;
  return std::max(tol, gap * (data_.loss.squared ? kGoalOfLeastSquares : kGoalOfLogistic));
}

void Solver::remember_solution() {
  if (!path_.empty() && path_.back().l1 == l1_) {
    path_.pop_back();
  } else if (path_.size() == kPathMemory) {
    path_.erase(path_.begin());
  }
  path_.push_back({l1_, eliminated_intercept(), model_.variables, model_.start});
}

// Lagrange's polynomial in log(l1) through the last solutions, over the working set.
Solver::Solution Solver::extrapolated_solution() const {
  Solution mixed{l1_, 0, {}, Vector(model_.variables.size(), 0.0)};
  std::unordered_map<int64_t, int64_t> places;
  for (size_t a = 0; a < model_.variables.size(); ++a) places[model_.variables[a]] = a;
  for (const Solution& past : path_) {
    double share = 1;
    for (const Solution& other : path_) {
      if (&other != &past) share *= std::log(l1_ / other.l1) / std::log(past.l1 / other.l1);
    }
    mixed.intercept += share * past.intercept;
    for (size_t n = 0; n < past.variables.size(); ++n) {
      const auto found = places.find(past.variables[n]);
      if (found != places.end()) mixed.values[found->second] += share * past.values[n];
    }
  }
  return mixed;
}

// Goes to the extrapolation, if that lowers the objective.
void Solver::move_along_the_path() {
  if (path_.size() < 2) return;
  const double before = objective();
  const double old_intercept = eliminated_intercept();
  const Vector old = model_.start;

  const Solution mixed = extrapolated_solution();
  for (const Block& block : model_.blocks) {
    for (int64_t a = block.first; a < block.end(); ++a) {
      model_.start[a] = block.stops_at_zero(old[a], mixed.values[a]) ? 0 : mixed.values[a];
    }
  }
  if (data_.centres()) weights_[data_.first_intercept()] = mixed.intercept;
  evaluate(trial_);
  std::swap(point_, trial_);
  if (objective() < before) return store_weights();

  std::swap(point_, trial_);
  model_.start = old;
  if (data_.centres()) weights_[data_.first_intercept()] = old_intercept;
}

bool Solver::is_interrupted(double work) {
  work_since_asking_ += work;
  if (work_since_asking_ > kWorkBetweenAsking) {
    work_since_asking_ = 0;
    must_stop_ |= (*interrupted_)();
  }
  return must_stop_;
}

}  // namespace splitting::linear
