// One proximal Newton step on the working set, and its line search.
#include "cpu/linear/costs.h"
#include "cpu/linear/descent.h"
#include "cpu/linear/solver.h"

namespace splitting::linear {
namespace {

constexpr int64_t kMostSweeps = 2000;        // a step that needs more goes on in the next, with fresh curvatures
constexpr double kFinestThroughData = 1e-5;  // the accuracy that float32 columns allow
constexpr double kFinestByGram = 1e-8;       // its square is the rounding of float64
constexpr double kRoughestByGram = 1e-2;     // once the matrix is paid for, sweeps are cheap
constexpr double kUsesAlongAPath = 3;        // of least squares, whose matrix only gains rows
constexpr double kUsesOfSettledCurvatures = 2.5;
constexpr double kSweepsForACheapGram = 3;  // one that costs less is renewed at every step

constexpr double kSufficientDecrease = 0.01;  // Armijo's share of the promised decrease, as in LIBLINEAR
constexpr double kShortestStep = 1e-18;       // a shorter one changes no weight

}  // namespace

double Solver::objective() const {
  double total = point_.loss;
  for (const Block& block : model_.blocks) total += block.penalty(model_.start.data());
  return total;
}

// Computes the margins from the weights of the working set, and the loss there.
void Solver::evaluate(Point& point) const {
  point.margins.assign(data_.loss.samples * data_.loss.outputs, eliminated_intercept());
  VECTORIZED(data_.add_columns(model_.variables, model_.start, point.margins));
  VECTORIZED(data_.loss.evaluate(point));
}

void Solver::store_weights() {
  for (size_t a = 0; a < model_.variables.size(); ++a) weights_[model_.variables[a]] = model_.start[a];
}

// For how many steps a new Gram matrix is likely to serve.
double Solver::uses_of_a_gram() const {
  if (data_.loss.squared) return path_.empty() ? 1 : kUsesAlongAPath;
  return decrease_ > kLargeDecrease ? 1 : kUsesOfSettledCurvatures;
}

// Minimises the quadratic model through the data or through its matrix, whichever looks quicker, and moves towards
// that minimum. Returns whether it has moved.
bool Solver::step(double accuracy) {
  if (is_repaired_) {  // the model needs the true gradient
    use_residuals_as_dual_point();
    take_gradient(working_);
  }
  assemble(model_, working_);
  model_.gradient.clear();
  for (int64_t v : model_.variables) model_.gradient.push_back(gradient_[v]);

  const costs::Step cost(data_, model_.variables);
  const double accuracy_through_data = std::max(accuracy, kFinestThroughData);
  const double digits = 0.5 - std::log10(accuracy_through_data);  // the half pays for the sweep that sees the end
  const double by_gram = cost.by_gram(uses_of_a_gram());
  const double by_data = cost.through_data(sweeps_a_digit_ * digits);
  work_since_check_ += std::min(by_gram, by_data) + costs::kSweepsAroundAStep * cost.sweep;

  if (by_gram < by_data) {
    const bool is_cheap = cost.forming < kSweepsForACheapGram * cost.sweep;
    if (!gram_.is_set() || (!data_.loss.squared && (gram_is_stale_ || is_cheap))) {
      gram_.reset(point_);
      support_.clear();
    }
    VECTORIZED(gram_.build(data_, model_.variables));
    Descent<Gram> descent(model_, gram_, &support_, [&] { return is_interrupted(cost.size * cost.size); });
    VECTORIZED(descent.run(std::clamp(accuracy, kFinestByGram, kRoughestByGram), kMostSweeps));
  } else {
    VECTORIZED(through_data_.build(data_, point_, model_.variables));
    Descent<ThroughData> descent(model_, through_data_, nullptr, [&] { return is_interrupted(cost.sweep); });
    // It gives up once the matrix would have been quicker, and the next step then expects twice as many sweeps.
    const int64_t most_sweeps = int64_t(std::min(by_gram / cost.sweep + 2, double(kMostSweeps)));
    const bool has_settled = VECTORIZED(descent.run(accuracy_through_data, most_sweeps));
    const double observed = descent.sweeps / digits;
    sweeps_a_digit_ = has_settled ? (sweeps_a_digit_ + observed) / 2 : 2 * observed;
  }
  return !is_interrupted(cost.through_data(costs::kSweepsAroundAStep)) && line_search();
}

// Halves the move to the model's minimum until the objective falls enough. Returns whether it did.
bool Solver::line_search() {
  const int64_t margins = point_.margins.size();
  Vector move(model_.x);
  add_scaled(move.data(), model_.start.data(), -1, move.size());
  shift_.assign(margins, 0.0);
  VECTORIZED(data_.add_columns(model_.variables, move, shift_));
  double intercept_move = 0;
  if (data_.centres()) {
    intercept_move = intercept_step_ - mean_shift();
    add_scaled(shift_.data(), data_.matrix.ones.data(), intercept_move, margins);
  }

  const double before = objective();
  const double slope = dot(point_.residuals.data(), shift_.data(), margins);
  const double promised = std::min(slope + model_.penalty_change(model_.x), 0.0);
  Vector moved(model_.x);  // the whole step keeps the model's exact zeros
  for (double length = 1; length > kShortestStep; length /= 2) {
    if (length < 1) {
      for (size_t a = 0; a < move.size(); ++a) moved[a] = model_.start[a] + length * move[a];
    }
    trial_.margins = point_.margins;
    add_scaled(trial_.margins.data(), shift_.data(), length, margins);
    VECTORIZED(data_.loss.evaluate(trial_));
    const double change = trial_.loss - point_.loss + model_.penalty_change(moved);
    if (change <= kSufficientDecrease * length * promised + kObjectiveRounding * before) {
      std::swap(point_, trial_);
      model_.start = moved;
      store_weights();
      if (data_.centres()) weights_[data_.first_intercept()] += length * intercept_move;
      decrease_ = -promised / before;
      return true;
    }
  }
  return false;
}

}  // namespace splitting::linear
