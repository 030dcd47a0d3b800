// Sparse linear models by proximal Newton steps on a working set, with a proved duality gap.
#pragma once

#include <functional>

#include "cpu/linear/descent.h"

namespace splitting::linear {

// Block b holds the weights members[starts[b]] up to members[starts[b + 1]]. Its penalty's strengths are these
// factors times the solver's l1 and l2. The intercepts are in no block.
struct Penalty {
  int64_t blocks;
  const int64_t *starts, *members;
  const double *l1_factors, *l2_factors;
  bool positive;
};

struct Outcome {
  double objective, gap;  // the optimum is at least their difference
  int64_t steps;
};

class Solver {
 public:
  // `weights` is columns × outputs, with the intercepts last. It is the start, and each solve leaves its result there.
  Solver(Data data, Penalty penalty, double* weights);

  // Takes steps until gap ≤ tol·(objective − gap), or they stall or run out. It goes on from the last solve, also at
  // another l1 or l2. A negative tol takes every step.
  Outcome solve(double l1, double l2, double tol, int64_t most_steps, const std::function<bool()>& interrupted);

  // Forgets the earlier solves, after a change to the weights.
  void restart();

  const Vector& norms() const { return data_.norms; }

 private:
  struct Gap {
    double of_penalty, factor;
  };
  struct Past {
    double l1, intercept;
    Indices variables;
    Vector values;
  };

  Outcome iterate(double tol, int64_t most_steps);
  Block block(int64_t b, int64_t first) const;
  void assemble(Model& model, const Indices& blocks, bool with_gradient) const;
  double objective() const;
  void place_margins(Point& point) const;
  void move_along_the_path();
  void balance();
  bool repair();
  void screen();
  void take_gradient(const Indices& blocks);
  double pressure(int64_t b) const;
  Gap gap_over(const Indices& blocks) const;
  bool choose_working_set(double threshold);
  bool step(double accuracy);
  bool line_search();
  bool is_interrupted(double work);

  Data data_;
  Penalty penalty_;
  double* weights_;
  double l1_ = 0, l2_ = 0;
  Point point_, trial_;
  Vector dual_, gradient_, shift_;
  double intercept_step_ = 0;
  Indices working_, others_, doubtful_;
  bool has_gradient_ = false, is_complete_ = false;
  std::vector<Past> path_;

  Model model_;
  ThroughData through_data_;
  Gram gram_;
  Support support_;
  bool gram_is_stale_ = true;
  double sweeps_a_digit_ = 4, decrease_ = 1, work_since_check_ = 0;

  const std::function<bool()>* interrupted_ = nullptr;
  double work_ = 0;
  bool stop_ = false;
};

}  // namespace splitting::linear
