// The dual point, and the gap that it proves.
//
// For a dual point u with g = Xᵀ·u, the gap is the loss's share (`Loss::gap`) plus the penalty's:
//
//   Σ over the blocks of  penalty(w) + gᵀ·w + max(‖g‖ − l1, 0)²/(2·l2).
//
// So g must be 0 for a weight with no penalty, and ‖g‖ ≤ l1 for a block with no l2.
#include "cpu/linear/solver.h"

namespace splitting::linear {
namespace {

constexpr double kGradientRounding = 1e-12;  // of an entry, relative to its largest possible size
constexpr size_t kMostRepaired = 500;        // unpenalised weights; their Gram matrix is made at every step

INLINED void correlate(const Data& data, const Penalty& penalty, const Indices& blocks, const Vector& dual,
                       Vector& gradient) {
  for (int64_t b : blocks) {
    for (int64_t v : penalty.members_of(b)) gradient[v] = data.correlation(v, dual);
  }
}

}  // namespace

// Takes the residuals as they would be after a Newton step on all the weights that have no penalty.
void Solver::choose_dual_point() {
  use_residuals_as_dual_point();
  const Indices unpenalised = unpenalised_variables();
  if (!unpenalised.empty() && unpenalised.size() <= kMostRepaired) {
    cancel_gradient(unpenalised);
    VECTORIZED(data_.loss.clamp_to_domain(dual_));
    is_repaired_ = true;
  } else if (std::fabs(intercept_step_) >= 1 || data_.loss.outputs > 1) {  // a shorter step cannot leave the domain
    is_repaired_ = VECTORIZED(data_.loss.clamp_to_domain(dual_));
  }
  take_gradient(working_);
}

// They are taken as they would be after a Newton step on an eliminated intercept, so that they sum to 0.
void Solver::use_residuals_as_dual_point() {
  dual_ = point_.residuals;
  is_repaired_ = false;
  if (!data_.centres()) return;
  intercept_step_ = -data_.sum(dual_) / data_.sum(point_.curvatures);
  add_scaled(dual_.data(), point_.curvatures.data(), intercept_step_, dual_.size());
}

// Those that a limit on the sign holds at zero do not count.
Indices Solver::unpenalised_variables() const {
  Indices blocks;
  for (int64_t b : working_) {
    if (l1_of(b) == 0 && l2_of(b) == 0) blocks.push_back(b);
  }
  Model model;
  assemble(model, blocks);
  Indices variables;
  for (const Block& block : model.blocks) {
    for (int64_t a = block.first; a < block.end(); ++a) {
      if (!block.positive || model.start[a] > 0) variables.push_back(model.variables[a]);
    }
  }
  return variables;
}

// Moves the dual point as the residuals would move, to first order, under the step H⁻¹·(−g) on these weights.
void Solver::cancel_gradient(const Indices& variables) {
  Gram gram;
  gram.reset(point_);
  VECTORIZED(gram.build(data_, variables));
  Cholesky factor;
  Vector move;
  for (size_t a = 0; a < variables.size(); ++a) {
    Vector row;
    for (size_t b = 0; b <= a; ++b) row.push_back(gram.at(a, b));
    factor.append(std::move(row));
    move.push_back(-data_.correlation(variables[a], dual_));
  }
  factor.solve(move.data());

  shift_.assign(dual_.size(), 0.0);
  VECTORIZED(data_.add_columns(variables, move, shift_));
  if (data_.centres()) add_scaled(shift_.data(), data_.matrix.ones.data(), -mean_shift(), shift_.size());
  data_.loss.add_response(point_, shift_, dual_);
}

// For these blocks, and for the intercepts.
void Solver::take_gradient(const Indices& blocks) {
  VECTORIZED(correlate(data_, penalty_, blocks, dual_, gradient_));
  for (int64_t v = data_.first_intercept(); v < data_.variables(); ++v) gradient_[v] = data_.correlation(v, dual_);
}

// The rounding of the gradient for a column of norm 1, which by Cauchy-Schwarz is at most √(Σ u²/sample weight).
double Solver::gradient_rounding() const {
  const double* __restrict weight = data_.loss.weights;
  double squares = 0;
  for (int64_t k = 0; k < data_.loss.outputs; ++k) {
    const double* __restrict u = &dual_[k * data_.loss.samples];
#pragma omp simd reduction(+ : squares)
    for (int64_t i = 0; i < data_.loss.samples; ++i) squares += u[i] * u[i] / weight[i];
  }
  return kGradientRounding * std::sqrt(squares);
}

Solver::Gap Solver::gap_of_all() {
  screen();
  take_gradient(doubtful_);
  has_checked_all_ = true;
  work_since_check_ = 0;
  return gap_with(doubtful_);
}

// Lists the blocks outside the working set whose gradient may be near their l1. By Hölder's inequality a short
// column's cannot be, so it is not read.
void Solver::screen() {
  double largest = 0;
  for (size_t offset = 0; offset < dual_.size(); offset += data_.loss.samples) {
    for (int64_t i = 0; i < data_.loss.samples; ++i) {
      largest = std::max(largest, std::fabs(dual_[offset + i]) / data_.loss.weights[i]);
    }
  }
  doubtful_.resize(others_.size());
  size_t count = 0;
  for (int64_t b : others_) {
    double absolute_sum = 0;
    for (int64_t v : penalty_.members_of(b)) absolute_sum += data_.absolute_sums[data_.column_of(v)];
    const bool is_ruled_out = absolute_sum * largest < kNearlyActive * l1_ * penalty_.l1_factors[b];
    doubtful_[count] = b;  // and the next one overwrites it if it is ruled out, which needs no branch
    count += !is_ruled_out;
  }
  doubtful_.resize(count);
}

// The dual point is taken as it is if l2 can bear the excess of ‖g‖ over l1, or else is shrunk until there is none.
// An excess within rounding is let through.
Solver::Gap Solver::gap_with(const Indices& outsiders) const {
  const double rounding = gradient_rounding();
  for (int64_t v = data_.first_intercept(); v < data_.variables(); ++v) {
    const bool is_feasible = std::fabs(gradient_[v]) <= rounding * data_.norm(v);
    if (!is_feasible) return {objective() - point_.loss, 0};  // the dual point 0 always is
  }

  double factor = 1;
  double conjugate = 0;
  for (const Indices* blocks : {&working_, &outsiders}) {
    for (int64_t b : *blocks) {
      const double norm = gradient_norm(b);
      if (norm <= l1_of(b)) continue;
      const double excess = norm - l1_of(b);
      double column_norms = 0;
      for (int64_t v : penalty_.members_of(b)) column_norms += data_.norm(v);
      if (excess <= rounding * column_norms) continue;
      factor = norm < kInfinity ? std::min(factor, l1_of(b) / norm) : 0;
      conjugate += l2_of(b) > 0 ? excess * excess / (2 * l2_of(b)) : kInfinity;
    }
  }
  const Gap shrunk{penalty_gap(factor, 0, false), factor};
  if (!(conjugate < kInfinity)) return shrunk;
  const Gap as_it_is{penalty_gap(1, conjugate, true), 1};
  return as_it_is.of_penalty < estimated(shrunk) ? as_it_is : shrunk;
}

// conjugate + Σ (penalty(w) + factor·gᵀ·w). Where no conjugate makes up for it, a term is negative only by an excess
// that was let through, and so it is charged at its size.
double Solver::penalty_gap(double factor, double conjugate, bool l2_bears_excess) const {
  double total = conjugate;
  for (const Block& block : model_.blocks) {
    double term = block.penalty(model_.start.data());
    for (int64_t a = block.first; a < block.end(); ++a)
      term += factor * gradient_[model_.variables[a]] * model_.start[a];
    total += l2_bears_excess && block.l2 > 0 ? term : std::fabs(term);
  }
  return std::max(total, 0.0);
}

// The loss's share needs logarithms. For least squares it is (1 − factor)²·loss, and that is near enough for the
// others.
double Solver::estimated(const Gap& gap) const {
  return gap.of_penalty + (1 - gap.factor) * (1 - gap.factor) * point_.loss;
}

double Solver::proved(const Gap& gap) const {
  return gap.of_penalty + VECTORIZED(data_.loss.gap(point_, dual_, gap.factor));
}

}  // namespace splitting::linear
