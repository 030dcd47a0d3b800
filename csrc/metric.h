// Proximal operators in Adam's metric, where each element or group has a step of its own.
//
// A rule with kHasMetric gives each element's reach, 1/d. The step of the prox is in proportion to it.
// torch_splitting/prox/formulas.py holds the same arithmetic in torch.
#pragma once

#include <cmath>
#include <type_traits>

#include "operands.h"
#include "prox.h"

namespace splitting {

// Each formula takes x, its step and its weight.
template <class T>
struct L1AtStep : Prox<0> {
  static constexpr const char* kName = "l1";
  HOST_DEVICE explicit L1AtStep(const T*) {}
  HOST_DEVICE T operator()(T x, T step, T) const { return soft_threshold(x, step); }
};

template <class T>
struct WeightedL1AtStep : Prox<0, true> {
  static constexpr const char* kName = "weighted_l1";
  HOST_DEVICE explicit WeightedL1AtStep(const T*) {}
  HOST_DEVICE T operator()(T x, T step, T weight) const { return soft_threshold(x, step * weight); }
};

template <class T>
struct ClampAtStep : Clamp<T> {
  HOST_DEVICE explicit ClampAtStep(const T* c) : Clamp<T>(c) {}
  HOST_DEVICE T operator()(T x, T, T) const { return clamp(x, this->low, this->high); }
};

template <class T>
struct L0AtStep : Prox<0> {
  static constexpr const char* kName = "l0";
  HOST_DEVICE explicit L0AtStep(const T*) {}
  HOST_DEVICE T operator()(T x, T step, T) const { return x * x <= 2 * step ? T(0) : x; }
};

// Past some step the subproblem is no longer convex, and the prox jumps.
template <class T>
struct McpAtStep : Prox<2> {
  static constexpr const char* kName = "mcp";
  T w, a;
  HOST_DEVICE explicit McpAtStep(const T* c) : w(c[0]), a(c[1]) {}
  HOST_DEVICE T operator()(T x, T step, T) const {
    const T cut = step >= a ? w * std::sqrt(step * a) : step * w;
    const T c[] = {cut, cut, cut, a / (a - step), step >= a ? cut : a * w};
    return Piecewise<T>(c)(x, 1);
  }
};

template <class T>
struct ScadAtStep : Prox<2> {
  static constexpr const char* kName = "scad";
  T w, a;
  HOST_DEVICE explicit ScadAtStep(const T* c) : w(c[0]), a(c[1]) {}
  HOST_DEVICE T operator()(T x, T step, T) const {
    const T jump = step >= a + 1 ? w * std::sqrt(step * (a + 1)) : w * (a + 1 + step) / 2;
    const bool convex = step < a - 1;
    const T c[] = {step * w, convex ? (1 + step) * w : jump, step * a * w / (a - 1), (a - 1) / (a - 1 - step),
                   convex ? a * w : jump};
    return Piecewise<T>(c)(x, 1);
  }
};

// The stationary point, if it costs less than 0 does.
template <class T>
struct LogSumAtStep : Prox<1> {
  static constexpr const char* kName = "log_sum";
  T epsilon;
  HOST_DEVICE explicit LogSumAtStep(const T* c) : epsilon(c[0]) {}
  HOST_DEVICE T operator()(T x, T step, T) const {
    const T c[] = {-1, step, epsilon};
    const T z = LogSum<T>(c)(x, 1), size = std::abs(z);
    return step * std::log1p(size / epsilon) > size * (std::abs(x) - size / 2) ? T(0) : z;
  }
};

template <class T>
struct LHalfAtStep : Prox<0> {
  static constexpr const char* kName = "l_half";
  HOST_DEVICE explicit LHalfAtStep(const T*) {}
  HOST_DEVICE T operator()(T x, T step, T) const {
    const T size = std::abs(x), c[] = {size * size * size <= T(3.375) * step * step ? size : T(-1), step};
    return LHalf<T>(c)(x, 1);
  }
};

// With w = x - center, the function is strength * base(w) + ridge / 2 * w^2 + tilt * w. Every combinator
// of an operator has this form.
template <class T>
struct Quadratic {
  static constexpr int kCoefficients = 5;
  T strength, ridge, tilt, center, limit;
  HOST_DEVICE explicit Quadratic(const T* c) : strength(c[0]), ridge(c[1]), tilt(c[2]), center(c[3]), limit(c[4]) {}
  HOST_DEVICE T shrink(T reach) const { return 1 / (1 + ridge * reach); }
  HOST_DEVICE T argument(T x, T reach) const { return (x - center - tilt * reach) * shrink(reach); }
  HOST_DEVICE T step(T reach) const { return strength * reach * shrink(reach); }

  // Where the gradient is tiny the reach is huge, and a penalty would erase a weight at once. So its prox z
  // is clamped to within `limit` of the way from the weight's start to the point x of its gradient step.
  HOST_DEVICE T held_near(T z, T start, T x) const {
    const T lower = start < x ? start : x;
    const T upper = start > x ? start : x;
    return clamp(z, lower - limit, upper + limit);
  }

  // Whether this is a norm alone, whose prox moves nothing further than its step, and that step is within the limit.
  HOST_DEVICE bool is_within_limit(T reach) const {
    return ridge == 0 && tilt == 0 && center == 0 && step(reach) <= limit;
  }
};

template <class T, class Base>
struct InMetric : Prox<Quadratic<T>::kCoefficients + Base::kCoefficients, Base::kWeighted> {
  using Inner = Base;
  static constexpr const char* kName = "metric ";
  static constexpr bool kInMetric = true;
  Quadratic<T> outer;
  Base base;
  HOST_DEVICE explicit InMetric(const T* c) : outer(c), base(c + Quadratic<T>::kCoefficients) {}
  HOST_DEVICE T operator()(T x, T weight, Metric<T> metric) const {
    const T exact = base(outer.argument(x, metric.reach), outer.step(metric.reach), weight) + outer.center;
    const T z = outer.held_near(exact, metric.start, x);
    if constexpr (std::is_same_v<Base, ClampAtStep<T>>) {  // a constraint holds whatever the limit
      return clamp(z, base.low + outer.center, base.high + outer.center);
    } else {
      return z;
    }
  }
};

template <class T>
using Proxes = Catalogue<ElasticNet<T>, WeightedL1<T>, Clamp<T>, Piecewise<T>, LogSum<T>, LHalf<T>,
                         InMetric<T, L1AtStep<T>>, InMetric<T, WeightedL1AtStep<T>>, InMetric<T, ClampAtStep<T>>,
                         InMetric<T, L0AtStep<T>>, InMetric<T, McpAtStep<T>>, InMetric<T, ScadAtStep<T>>,
                         InMetric<T, LogSumAtStep<T>>, InMetric<T, LHalfAtStep<T>>>;

// Calls any of the Proxes. Only one in the metric looks at it.
template <class P, class T>
HOST_DEVICE T call_prox(const P& prox, T x, T weight, Metric<T> metric) {
  if constexpr (P::kInMetric) {
    return prox(x, weight, metric);
  } else {
    return prox(x, weight);
  }
}

}  // namespace splitting
