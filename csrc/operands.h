// One tensor's part in a step, and the step's coefficients, as plain data for any device.
#pragma once

#include <cstdint>
#include <type_traits>

#include "formats.h"

namespace splitting {

constexpr int kMaxStates = 6;
constexpr int kMaxCoefficients = 13;

// What a prox in a rule's metric needs to know of an element, beside its argument.
template <class T>
struct Metric {
  T reach = 1;  // 1/d
  T start = 0;  // the value before the step
};

// Every pointer addresses `size` elements, in the same order.
template <class S>
struct Operands {
  using Stored = S;
  using T = Compute<S>;
  static constexpr bool kCompensated = !std::is_same_v<S, T>;

  S* param;
  const S* grad;
  T* compensation;  // what rounding to S took from the parameter, if kCompensated
  const T* weights;
  T* state[kMaxStates];
  int64_t size;

  HOST_DEVICE T load(int64_t i) const {
    if constexpr (kCompensated) {
      return widen(param[i]) + compensation[i];
    } else {
      return param[i];
    }
  }

  // The difference is exact, so load returns z again.
  HOST_DEVICE void store(int64_t i, T z) const {
    if constexpr (kCompensated) {
      const S rounded = narrow(z, S());
      param[i] = rounded;
      compensation[i] = z - widen(rounded);
    } else {
      param[i] = z;
    }
  }

  // Runs a rule on element i, and returns the point for the prox. One with a metric also reports it.
  template <class Rule>
  HOST_DEVICE T advance(int64_t i, const Rule& rule, Metric<T>* metric) const {
    static_assert(Rule::kStates <= kMaxStates && Rule::kCoefficients <= kMaxCoefficients);
    T values[kMaxStates];
    for (int s = 0; s < Rule::kStates; ++s) values[s] = state[s][i];
    const T start = load(i);
    const T point = rule(start, widen(grad[i]), values);
    for (int s = 0; s < Rule::kStates; ++s) state[s][i] = values[s];
    if constexpr (Rule::kHasMetric) *metric = {rule.reach(values[Rule::kStates - 1]), start};
    return point;
  }
};

// z = shift + prox(scale * rule(z, grad, state) + offset), or without the three if not `affine`.
template <class T>
struct Recipe {
  int rule;  // an index into Rules
  int prox;  // an index into Proxes, or one of the two below
  T rule_coefficients[kMaxCoefficients];
  T prox_coefficients[kMaxCoefficients];
  bool affine;
  T scale, offset, shift;
};

constexpr int kGroupLasso = -2, kMetricGroupLasso = -3;

}  // namespace splitting
