// The outer loop: the working set, the Newton steps on it, and the gap.
//
// A step reads only the working set's columns. All the others are read once that smaller problem is solved, both to
// prove the gap and to find the weights that should join.
#include <limits>

#include "cpu/linear/solver.h"

namespace splitting::linear {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNoise = 1e-14;     // the rounding of the objective, relative to it
constexpr double kRounding = 1e-12;  // that of a gradient's entry, relative to its largest possible size
constexpr double kNear = 0.9;        // a block joins the working set at this share of the pressure that would move it
constexpr double kFar = 1e-2;  // a step that lowers the objective by more changes the curvature too much to keep it
constexpr size_t kPathMemory = 3;
constexpr int64_t kLargestGram = 4000, kMostRepaired = 500, kMostSweeps = 2000;
constexpr double kWorkBetweenLooks = 2e7;  // for Ctrl-C. All work is in rough nanoseconds.

INLINED void measure(Data& data) {
  const double* weights = data.loss.weights;
  for (int64_t j = 0; j <= data.matrix.width; ++j) {
    const Column x = data.matrix[j];
    double squares = 0, mass = 0;
    if (x.rows) {
      x.each([&](int64_t i, double value) {
        squares += value * value * weights[i], mass += std::fabs(value) * weights[i];
      });
    } else {
#pragma omp simd reduction(+ : squares, mass)
      for (int64_t i = 0; i < x.size; ++i)
        squares += x.values[i] * x.values[i] * weights[i], mass += std::fabs(x.values[i]) * weights[i];
    }
    data.norms[j] = std::sqrt(squares), data.masses[j] = mass;
  }
}

INLINED void add_columns(const Data& data, const Indices& variables, const Vector& factors, Vector& margins) {
  for (size_t a = 0; a < variables.size(); ++a) {
    if (factors[a] != 0) data.column(variables[a]).add_to(&margins[data.offset_of(variables[a])], factors[a]);
  }
}

INLINED void take_products(const Data& data, const Penalty& penalty, const Indices& blocks, const Vector& dual,
                           Vector& gradient) {
  for (int64_t b : blocks) {
    for (int64_t place = penalty.starts[b]; place < penalty.starts[b + 1]; ++place) {
      const int64_t v = penalty.members[place];
      gradient[v] = data.column(v).dot(&dual[data.offset_of(v)]);
    }
  }
}

}  // namespace

Solver::Solver(Data data, Penalty penalty, double* weights)
    : data_(std::move(data)), penalty_(penalty), weights_(weights) {
  data_.norms.resize(data_.matrix.width + 1), data_.masses.resize(data_.matrix.width + 1);
  VECTORIZED(measure(data_));
  gradient_.resize((data_.matrix.width + 1) * data_.loss.outputs);
  restart();
}

void Solver::restart() {
  working_.clear(), others_.clear(), path_.clear();
  others_.reserve(penalty_.blocks);
  for (int64_t b = 0; b < penalty_.blocks; ++b) {
    const auto is_zero = [&](int64_t v) { return weights_[v] == 0; };
    (std::all_of(penalty_.members + penalty_.starts[b], penalty_.members + penalty_.starts[b + 1], is_zero) ? others_
                                                                                                            : working_)
        .push_back(b);
  }
  assemble(model_, working_, false);
  place_margins(point_);
  has_gradient_ = false, gram_is_stale_ = true;
}

Block Solver::block(int64_t b, int64_t first) const {
  const int64_t size = penalty_.starts[b + 1] - penalty_.starts[b];
  return {first, size, l1_ * penalty_.l1_factors[b], l2_ * penalty_.l2_factors[b], penalty_.positive};
}

// Lists the weights of some blocks, and the intercepts unless the Hessians eliminate them.
void Solver::assemble(Model& model, const Indices& blocks, bool with_gradient) const {
  model.variables.clear(), model.blocks.clear(), model.start.clear(), model.gradient.clear();
  for (int64_t b : blocks) {
    model.blocks.push_back(block(b, model.variables.size()));
    model.variables.insert(model.variables.end(), penalty_.members + penalty_.starts[b],
                           penalty_.members + penalty_.starts[b + 1]);
  }
  for (int64_t k = 0; data_.intercept && !data_.centres() && k < data_.loss.outputs; ++k) {
    model.blocks.push_back({int64_t(model.variables.size()), 1, 0, 0, false});
    model.variables.push_back(data_.matrix.width * data_.loss.outputs + k);
  }
  for (int64_t v : model.variables) {
    model.start.push_back(weights_[v]);
    if (with_gradient) model.gradient.push_back(gradient_[v]);
  }
}

double Solver::objective() const {
  double total = point_.loss;
  for (const Block& block : model_.blocks) total += block.penalty(model_.start.data());
  return total;
}

// Computes the margins from the weights of the working set, and the loss there.
void Solver::place_margins(Point& point) const {
  point.margins.assign(data_.loss.samples * data_.loss.outputs, data_.centres() ? weights_[data_.matrix.width] : 0);
  VECTORIZED(add_columns(data_, model_.variables, model_.start, point.margins));
  VECTORIZED(data_.loss.evaluate(point));
}

// Extrapolates the last solutions in log(l1), and goes there if that lowers the objective.
void Solver::move_along_the_path() {
  if (path_.size() < 2) return;
  const int64_t count = path_.size(), intercept = data_.matrix.width;
  const double before = objective(), old_intercept = data_.centres() ? weights_[intercept] : 0;
  Vector shares(count, 1.0);
  for (int64_t k = 0; k < count; ++k) {
    for (int64_t l = 0; l < count; ++l)
      shares[k] *= k == l ? 1 : std::log(l1_ / path_[l].l1) / std::log(path_[k].l1 / path_[l].l1);
  }
  const Vector old = model_.start;
  Vector mixed(old.size(), 0.0);
  double mixed_intercept = 0;
  std::unordered_map<int64_t, int64_t> places;
  for (size_t a = 0; a < old.size(); ++a) places[model_.variables[a]] = a;
  for (int64_t k = 0; k < count; ++k) {
    mixed_intercept += shares[k] * path_[k].intercept;
    for (size_t n = 0; n < path_[k].variables.size(); ++n) {
      const auto found = places.find(path_[k].variables[n]);
      if (found != places.end()) mixed[found->second] += shares[k] * path_[k].values[n];
    }
  }
  for (const Block& block : model_.blocks) {
    for (int64_t a = block.first; a < block.first + block.size; ++a)
      model_.start[a] = block.bars(old[a], mixed[a]) ? 0 : mixed[a];
  }
  if (data_.centres()) weights_[intercept] = mixed_intercept;
  place_margins(trial_);
  std::swap(point_, trial_);
  if (objective() < before) {
    for (size_t a = 0; a < old.size(); ++a) weights_[model_.variables[a]] = model_.start[a];
  } else {
    std::swap(point_, trial_), model_.start = old;
    if (data_.centres()) weights_[intercept] = old_intercept;
  }
}

// Sets the dual point to the residuals, as they would be after a Newton step on an eliminated intercept.
void Solver::balance() {
  dual_ = point_.residuals;
  if (!data_.centres()) return;
  const double* ones = data_.matrix.ones.data();
  intercept_step_ = -dot(dual_.data(), ones, dual_.size()) / dot(point_.bends.data(), ones, dual_.size());
  add_scaled(dual_.data(), point_.bends.data(), intercept_step_, dual_.size());
}

// Makes the dual point feasible: the same for every weight that has no penalty. Returns whether it moved.
bool Solver::repair() {
  Indices free;
  for (int64_t b : working_) {
    const Block own = block(b, 0);
    if (own.l1 == 0 && own.l2 == 0) free.push_back(b);
  }
  Model model;
  assemble(model, free, false);
  Indices variables;
  for (size_t b = 0; b < model.blocks.size(); ++b) {
    for (int64_t a = model.blocks[b].first; a < model.blocks[b].first + model.blocks[b].size; ++a) {
      if (!model.blocks[b].positive || model.start[a] > 0) variables.push_back(model.variables[a]);
    }
  }
  if (variables.empty() || int64_t(variables.size()) > kMostRepaired) {
    return (std::fabs(intercept_step_) >= 1 || data_.loss.outputs > 1) && VECTORIZED(data_.loss.confine(dual_));
  }
  Gram gram;
  Cholesky factor;
  Vector move;
  gram.reset(point_), VECTORIZED(gram.build(data_, variables));
  for (size_t a = 0; a < variables.size(); ++a) {
    Vector row;
    for (size_t b = 0; b <= a; ++b) row.push_back(gram.at(a, b));
    factor.append(std::move(row));
    move.push_back(-data_.column(variables[a]).dot(&dual_[data_.offset_of(variables[a])]));
  }
  factor.solve(move.data());
  shift_.assign(dual_.size(), 0.0);
  VECTORIZED(add_columns(data_, variables, move, shift_));
  if (data_.centres()) {
    const double *bends = point_.bends.data(), *ones = data_.matrix.ones.data();
    add_scaled(shift_.data(), ones, -dot(bends, shift_.data(), shift_.size()) / dot(bends, ones, shift_.size()),
               shift_.size());
  }
  data_.loss.respond(point_, shift_, dual_);
  VECTORIZED(data_.loss.confine(dual_));
  return true;
}

// Lists the blocks outside the working set whose pressure may be near their l1. A short column's cannot be, whatever
// its residuals are, so it is not read.
void Solver::screen() {
  double largest = 0;
  for (size_t at = 0; at < dual_.size(); at += data_.loss.samples) {
    for (int64_t i = 0; i < data_.loss.samples; ++i)
      largest = std::max(largest, std::fabs(dual_[at + i]) / data_.loss.weights[i]);
  }
  doubtful_.resize(others_.size());
  size_t count = 0;
  for (int64_t b : others_) {
    double mass = 0;
    for (int64_t place = penalty_.starts[b]; place < penalty_.starts[b + 1]; ++place)
      mass += data_.masses[data_.column_of(penalty_.members[place])];
    doubtful_[count] = b, count += !(mass * largest < kNear * l1_ * penalty_.l1_factors[b]);
  }
  doubtful_.resize(count);
}

void Solver::take_gradient(const Indices& blocks) {
  VECTORIZED(take_products(data_, penalty_, blocks, dual_, gradient_));
  for (int64_t k = 0, v = data_.matrix.width * data_.loss.outputs; data_.intercept && k < data_.loss.outputs;
       ++k, ++v) {
    gradient_[v] = data_.column(v).dot(&dual_[data_.offset_of(v)]);
  }
}

// The length of the part of a block's gradient that its l1 has to hold back.
double Solver::pressure(int64_t b) const {
  const auto part = [&](int64_t place) {
    const double slope = gradient_[penalty_.members[place]];
    return penalty_.positive ? std::max(-slope, 0.0) : std::fabs(slope);
  };
  if (penalty_.starts[b + 1] - penalty_.starts[b] == 1) return part(penalty_.starts[b]);
  double squares = 0;
  for (int64_t place = penalty_.starts[b]; place < penalty_.starts[b + 1]; ++place)
    squares += part(place) * part(place);
  return std::sqrt(squares);
}

// The penalty's share of the gap. The dual point is taken as it is if l2 can bear the excess of pressure over l1, or
// else shrunk by `factor` until there is none. An excess within rounding is let through, and charged at the size of its
// weight.
Solver::Gap Solver::gap_over(const Indices& outsiders) const {
  double squares = 0, factor = 1, conjugate = 0;
  for (int64_t k = 0, at = 0; k < data_.loss.outputs; ++k) {
    const double* __restrict d = &dual_[at], * __restrict w = data_.loss.weights;
#pragma omp simd reduction(+ : squares)
    for (int64_t i = 0; i < data_.loss.samples; ++i) squares += d[i] * d[i] / w[i];
    at += data_.loss.samples;
  }
  const double rounding = kRounding * std::sqrt(squares);
  for (int64_t k = 0, v = data_.matrix.width * data_.loss.outputs; data_.intercept && k < data_.loss.outputs;
       ++k, ++v) {
    if (!(std::fabs(gradient_[v]) <= rounding * data_.norms.back())) return {objective() - point_.loss, 0};
  }
  for (const Indices* blocks : {&working_, &outsiders}) {
    for (int64_t b : *blocks) {
      const double l1 = l1_ * penalty_.l1_factors[b], l2 = l2_ * penalty_.l2_factors[b], push = pressure(b);
      if (push <= l1) continue;
      double norm = 0;
      for (int64_t place = penalty_.starts[b]; place < penalty_.starts[b + 1]; ++place)
        norm += data_.norms[data_.column_of(penalty_.members[place])];
      if (push - l1 <= rounding * norm) continue;
      factor = push < kInfinity ? std::min(factor, l1 / push) : 0;
      conjugate += l2 > 0 ? (push - l1) * (push - l1) / (2 * l2) : kInfinity;
    }
  }
  const auto share = [&](double factor, bool with_conjugate) {
    double total = with_conjugate ? conjugate : 0;
    for (const Block& block : model_.blocks) {
      double term = block.penalty(model_.start.data());
      for (int64_t a = block.first; a < block.first + block.size; ++a)
        term += factor * gradient_[model_.variables[a]] * model_.start[a];
      total += with_conjugate && block.l2 > 0 ? term : std::fabs(term);
    }
    return std::max(total, 0.0);
  };
  const Gap shrunk{share(factor, false), factor}, whole{conjugate < kInfinity ? share(1, true) : kInfinity, 1};
  return whole.of_penalty < shrunk.of_penalty + (1 - factor) * (1 - factor) * point_.loss ? whole : shrunk;
}

// Keeps the nonzero blocks, and takes those whose pressure passes this share of their l1, or the first of them if they
// are many. Returns whether all that must move are in.
bool Solver::choose_working_set(double threshold) {
  std::vector<std::pair<double, int64_t>> candidates;
  std::vector<char> is_in(penalty_.blocks, false);
  int64_t pressing = 0, nonzero = 0;
  const auto consider = [&](int64_t b, bool is_nonzero) {
    const double l1 = l1_ * penalty_.l1_factors[b], push = pressure(b);
    if (is_nonzero || (l1 == 0 && !penalty_.positive)) {
      is_in[b] = true, ++nonzero;
    } else if (push > threshold * l1) {
      pressing += push > l1;
      candidates.emplace_back(
          (l1 - push) / (data_.norms[data_.column_of(penalty_.members[penalty_.starts[b]])] + 1e-300), b);
    }
  };
  for (size_t n = 0; n < working_.size(); ++n) {
    const double* w = &model_.start[model_.blocks[n].first];
    consider(working_[n], std::any_of(w, w + model_.blocks[n].size, [](double each) { return each != 0; }));
  }
  for (int64_t b : doubtful_) consider(b, false);
  const double least = std::clamp(data_.loss.samples / 8.0, 30.0, 300.0);
  const size_t room = size_t(std::max(least, double(nonzero)));
  if (candidates.size() > room)
    std::nth_element(candidates.begin(), candidates.begin() + room, candidates.end()), candidates.resize(room);
  for (const auto& candidate : candidates) is_in[candidate.second] = true;
  working_.clear(), others_.clear();
  for (int64_t b = 0; b < penalty_.blocks; ++b) (is_in[b] ? working_ : others_).push_back(b);
  assemble(model_, working_, false);
  return pressing <= int64_t(room);
}

bool Solver::is_interrupted(double work) {
  if ((work_ += work) > kWorkBetweenLooks) work_ = 0, stop_ |= (*interrupted_)();
  return stop_;
}

// Minimises the quadratic model through the data or through its matrix, whichever looks quicker, and moves towards
// that.
bool Solver::step(double accuracy) {
  assemble(model_, working_, true);
  const double size = model_.variables.size(), outputs = data_.loss.outputs;
  Vector counts;
  for (int64_t v : model_.variables) counts.push_back(data_.column(v).size);
  std::sort(counts.begin(), counts.end(), std::greater<>());
  double stored = 0, products = 0;
  for (size_t a = 0; a < counts.size(); ++a)
    stored += counts[a], products += counts[a] * (a / Gram::kPanel + 2 * outputs);
  const bool sparse = data_.matrix.rows;
  const double sweep =
      stored * (sparse ? 1.4 : 0.25) * (outputs > 1 ? 2 : 1) + 15 * size + 0.3 * outputs * data_.loss.samples;
  const double forming = products * (sparse        ? data_.loss.samples > 12000 ? 2.5 : 1.5
                                     : outputs > 1 ? 1
                                                   : 0.6) +
                         (3 + size / 30) * size * size;
  // A matrix serves again along a path of least squares, and wherever the logistic curvature has nearly settled.
  const double uses = data_.loss.squared ? path_.empty() ? 1 : 3 : decrease_ > kFar ? 1 : 2.5;
  const double by_gram = size > kLargestGram ? kInfinity : forming / uses + 3 * size * size;
  const double digits = 0.5 - std::log10(std::max(accuracy, 1e-5)), by_data = (sweeps_a_digit_ * digits + 1) * sweep;
  work_since_check_ += std::min(by_gram, by_data) + 2 * sweep;

  if (by_gram < by_data) {
    if (!gram_.is_set() || (!data_.loss.squared && (gram_is_stale_ || forming < 3 * sweep)))
      gram_.reset(point_), support_.clear();
    VECTORIZED(gram_.build(data_, model_.variables));
    Descent<Gram> descent(model_, gram_, &support_, [&] { return is_interrupted(size * size); });
    VECTORIZED(descent.run(std::clamp(accuracy, 1e-8, 1e-2), kMostSweeps));
  } else {
    VECTORIZED(through_data_.build(data_, point_, model_.variables));
    Descent<ThroughData> descent(model_, through_data_, nullptr, [&] { return is_interrupted(sweep); });
    const int64_t limit = int64_t(std::min(by_gram / sweep + 2, double(kMostSweeps)));
    const bool settled = VECTORIZED(descent.run(std::max(accuracy, 1e-5), limit));
    sweeps_a_digit_ = settled ? (sweeps_a_digit_ + descent.sweeps / digits) / 2 : 2 * descent.sweeps / digits;
  }
  return !is_interrupted(3 * sweep) && line_search();
}

// Halves the move until the objective falls enough. Returns whether it did.
bool Solver::line_search() {
  const int64_t size = dual_.size();
  Vector move(model_.x), moved(model_.x);
  add_scaled(move.data(), model_.start.data(), -1, move.size());
  shift_.assign(size, 0.0);
  VECTORIZED(add_columns(data_, model_.variables, move, shift_));
  double intercept_move = 0;
  if (data_.centres()) {
    const double *bends = point_.bends.data(), *ones = data_.matrix.ones.data();
    intercept_move = intercept_step_ - dot(bends, shift_.data(), size) / dot(bends, ones, size);
    add_scaled(shift_.data(), ones, intercept_move, size);
  }
  const double promised =
      std::min(dot(point_.residuals.data(), shift_.data(), size) + model_.penalty_change(moved), 0.0);
  const double before = objective();
  for (double length = 1; length > 1e-18; length /= 2) {
    for (size_t a = 0; length < 1 && a < move.size(); ++a) moved[a] = model_.start[a] + length * move[a];
    trial_.margins = point_.margins;
    add_scaled(trial_.margins.data(), shift_.data(), length, size);
    VECTORIZED(data_.loss.evaluate(trial_));
    if (!(trial_.loss - point_.loss + model_.penalty_change(moved) <= 0.01 * length * promised + kNoise * before))
      continue;
    std::swap(point_, trial_), model_.start = moved;
    for (size_t a = 0; a < moved.size(); ++a) weights_[model_.variables[a]] = moved[a];
    if (data_.centres()) weights_[data_.matrix.width] += length * intercept_move;
    decrease_ = -promised / before;
    return true;
  }
  return false;
}

Outcome Solver::solve(double l1, double l2, double tol, int64_t most_steps, const std::function<bool()>& interrupted) {
  const double last_l1 = l1_;
  if (l2 != l2_) support_.clear(), path_.clear();
  l1_ = l1, l2_ = l2, interrupted_ = &interrupted, stop_ = false;
  assemble(model_, working_, false);
  if (has_gradient_ && l1 != last_l1) {  // the strong rule: a gradient seldom moves further than l1 does
    is_complete_ = choose_working_set(l1 > 0 ? std::max(2 - last_l1 / l1, kNear) : 0);
    move_along_the_path();
    decrease_ = 1e-4;  // as is usual for a step along a path
  }
  const Outcome outcome = iterate(tol, most_steps);
  if (!path_.empty() && (path_.back().l1 == l1 || path_.size() == kPathMemory))
    path_.erase(path_.back().l1 == l1 ? path_.end() - 1 : path_.begin());
  path_.push_back({l1, data_.centres() ? weights_[data_.matrix.width] : 0, model_.variables, model_.start});
  return outcome;
}

Outcome Solver::iterate(double tol, int64_t most_steps) {
  Outcome outcome{0, 0, 0};
  double goal = has_gradient_ && is_complete_ ? tol : kInfinity, least_gap = kInfinity, last_gap = kInfinity,
         least_objective = kInfinity;
  const Matrix& matrix = data_.matrix;
  const double check =
      data_.loss.outputs * (matrix.rows ? 0.7 * matrix.starts[matrix.width] : 0.25 * matrix.height * matrix.width) +
      20.0 * penalty_.blocks;
  for (int idle = 0;; ++outcome.steps) {
    balance();
    const bool repaired = repair();
    take_gradient(working_);
    const double value = outcome.objective = objective();
    const auto estimate = [&](const Gap& gap) {
      return (gap.of_penalty + (1 - gap.factor) * (1 - gap.factor) * point_.loss) / (value + 1e-300);
    };
    double gap = estimate(gap_over({}));
    idle = value < least_objective * (1 - kNoise) || gap < 0.9 * least_gap ? 0 : idle + 1;
    least_gap = std::min(least_gap, gap), least_objective = std::min(least_objective, value);
    gram_is_stale_ = tol < 0 || gap > 0.1 * last_gap || (gram_is_stale_ && outcome.steps == 0) || decrease_ > kFar;

    if (gap <= goal || tol < 0 || (goal > tol && work_since_check_ > 2 * check) || idle >= 3 ||
        outcome.steps == most_steps || stop_) {
      screen(), take_gradient(doubtful_);
      has_gradient_ = true, work_since_check_ = 0;
      const Gap whole = gap_over(doubtful_);
      const bool must_end = stop_ || outcome.steps == most_steps || (idle >= 3 && !(estimate(whole) > gap));
      outcome.gap = estimate(whole) * value;
      if (must_end || estimate(whole) <= 2 * tol) {
        outcome.gap = whole.of_penalty + VECTORIZED(data_.loss.gap(point_, dual_, whole.factor));
        if (must_end || outcome.gap <= tol * (value - outcome.gap)) return outcome;
      }
      is_complete_ = choose_working_set(kNear);
      least_gap = gap = std::min(outcome.gap / value, 1.0), idle = 0;
      goal = is_complete_ && gap < 0.05 ? tol : std::max(tol, gap * (data_.loss.squared ? 0.5 : 0.2));
    }
    last_gap = gap;
    if (repaired) balance(), take_gradient(working_);
    // There is no use in solving the model more closely than it fits the loss, or than the goal asks.
    const double fit = data_.loss.squared || tol < 0 ? 0 : std::clamp(std::sqrt(decrease_), 3e-3, 0.3);
    if (!step(std::min(std::max(fit, 0.3 * goal / gap), 0.3))) last_gap = 0;
  }
}

}  // namespace splitting::linear
