// Sparse linear models by proximal Newton steps on a working set, with a proved duality gap.
//
// A step reads only the working set's columns. All the others are read once that smaller problem is solved, both to
// prove the gap and to find the weights that should join. The methods are in four files:
//
//   solver.cpp       the outer loop, its stopping rule, and the way along a path
//   working_set.cpp  which blocks a step takes
//   newton.cpp       one step, and its line search
//   gap.cpp          the dual point, and the gap that it proves
#pragma once

#include <functional>

#include "cpu/linear/support.h"
#include "cpu/linear/through_data.h"

namespace splitting::linear {

constexpr double kObjectiveRounding = 1e-14;  // relative
// A block joins the working set once its gradient has this share of l1. That is a little early, and saves a check.
constexpr double kNearlyActive = 0.9;
// A step that lowers the objective by a larger share changes the curvatures too much for a Gram matrix to be kept.
constexpr double kLargeDecrease = 1e-2;

struct Outcome {
  double objective;
  double gap;  // the optimum is at least objective − gap
  int64_t steps;
};

class Solver {
 public:
  using Interrupted = std::function<bool()>;

  // `weights` is columns × outputs, with the intercepts last. It is the start, and each solve leaves its result there.
  Solver(Data data, Penalty penalty, double* weights);

  // Takes steps until gap ≤ tol·(objective − gap), or they stall or run out. It goes on from the last solve, also at
  // another l1 or l2.
  Outcome solve(double l1, double l2, double tol, int64_t most_steps, const Interrupted& interrupted);

  // Takes so many exact Newton steps after a solve, whatever the gap is.
  Outcome polish(int64_t steps, const Interrupted& interrupted);

  // Forgets the earlier solves, after a change to the weights.
  void restart();

  const Vector& norms() const { return data_.norms; }

 private:
  // The dual point is factor·dual_.
  struct Gap {
    double of_penalty;
    double factor;
  };

  struct Solution {
    double l1;
    double intercept;  // if it is eliminated
    Indices variables;
    Vector values;
  };

  // solver.cpp
  Outcome iterate(double tol, int64_t most_steps);
  double next_goal(double gap, double tol) const;
  void remember_solution();
  Solution extrapolated_solution() const;
  void move_along_the_path();
  bool is_interrupted(double work);

  // working_set.cpp
  void assemble(Model& model, const Indices& blocks) const;
  void choose_working_set(double threshold);

  // newton.cpp
  double objective() const;
  void evaluate(Point& point) const;
  void store_weights();
  bool step(double accuracy);
  double uses_of_a_gram() const;
  bool line_search();

  // gap.cpp
  void choose_dual_point();
  void use_residuals_as_dual_point();
  Indices unpenalised_variables() const;
  void cancel_gradient(const Indices& variables);
  void take_gradient(const Indices& blocks);
  double gradient_rounding() const;
  Gap gap_of_working_set() const { return gap_with({}); }
  Gap gap_of_all();
  void screen();
  Gap gap_with(const Indices& outsiders) const;
  double penalty_gap(double factor, double conjugate, bool l2_bears_excess) const;
  double estimated(const Gap& gap) const;
  double proved(const Gap& gap) const;

  double l1_of(int64_t b) const { return l1_ * penalty_.l1_factors[b]; }
  double l2_of(int64_t b) const { return l2_ * penalty_.l2_factors[b]; }
  double eliminated_intercept() const { return data_.centres() ? weights_[data_.first_intercept()] : 0; }

  // The Σ curvature·shift/Σ curvature that the best eliminated intercept takes from a shift of the margins.
  double mean_shift() const {
    return dot(point_.curvatures.data(), shift_.data(), shift_.size()) / data_.sum(point_.curvatures);
  }

  // The length of the part of a block's gradient that could move it. At zero, it stays unless this passes l1.
  double gradient_norm(int64_t b) const {
    const auto part = [&](int64_t v) {
      return penalty_.positive ? std::max(-gradient_[v], 0.0) : std::fabs(gradient_[v]);
    };
    const Penalty::Members members = penalty_.members_of(b);
    if (members.size() == 1) return part(*members.begin());
    double squares = 0;
    for (int64_t v : members) squares += part(v) * part(v);
    return std::sqrt(squares);
  }

  // The problem, and where the solver is.
  Data data_;
  Penalty penalty_;
  double l1_ = 0;
  double l2_ = 0;
  double* weights_;
  Point point_;
  Point trial_;
  Vector shift_;                // a move of the margins
  std::vector<Solution> path_;  // the last few

  // The dual point.
  Vector dual_;
  Vector gradient_;               // Xᵀ·dual_, for the blocks that have been looked at
  double intercept_step_ = 0;     // Newton's, for an eliminated intercept
  bool is_repaired_ = false;      // whether dual_ has been moved off the residuals
  bool has_checked_all_ = false;  // whether gradient_ has the doubtful blocks too

  // The blocks.
  Indices working_;
  Indices others_;
  Indices doubtful_;          // the others that screening could not rule out
  bool is_complete_ = false;  // whether the working set took all that wanted to move

  // The Newton steps.
  Model model_;  // over the working set. Its start is the current weights.
  ThroughData through_data_;
  Gram gram_;
  Support support_;
  bool gram_is_stale_ = true;
  double sweeps_a_digit_ = 4;  // of accuracy, through the data; each step corrects this guess
  double decrease_ = 1;        // the share of the objective that the last step promised to take off
  double work_since_check_ = 0;

  // Ctrl-C.
  const Interrupted* interrupted_ = nullptr;
  double work_since_asking_ = 0;
  bool must_stop_ = false;
};

}  // namespace splitting::linear
