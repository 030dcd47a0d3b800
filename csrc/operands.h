// One tensor's part in a step, and the step's coefficients, as plain data for any device.
#pragma once

#include <cstdint>
#include <type_traits>

#include "catalogue.h"

namespace splitting {

constexpr int kMaxStates = 4;
constexpr int kMaxCoefficients = 8;

// The type that arithmetic and state have when parameters are stored as S.
template <class S>
using Compute = std::conditional_t<std::is_same_v<S, double>, double, float>;

// Every pointer addresses `size` elements, in the same order.
template <class S>
struct Operands {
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
      return T(param[i]) + compensation[i];
    } else {
      return param[i];
    }
  }

  // The difference is exact, so load returns z again.
  HOST_DEVICE void store(int64_t i, T z) const {
    const S rounded(z);
    param[i] = rounded;
    if constexpr (kCompensated) compensation[i] = z - T(rounded);
  }

  // Runs a rule on element i, and returns the point for the prox.
  template <class Rule>
  HOST_DEVICE T advance(int64_t i, const Rule& rule) const {
    static_assert(Rule::kStates <= kMaxStates && Rule::kCoefficients <= kMaxCoefficients);
    T values[kMaxStates];
    for (int s = 0; s < Rule::kStates; ++s) values[s] = state[s][i];
    const T point = rule(load(i), T(grad[i]), values);
    for (int s = 0; s < Rule::kStates; ++s) state[s][i] = values[s];
    return point;
  }

  template <class Prox>
  HOST_DEVICE T weight(int64_t i) const {
    return Prox::kWeighted ? weights[i] : T(1);
  }
};

// z = shift + prox(scale * rule(z, grad, state) + offset), or without the three if not `affine`.
template <class T>
struct Recipe {
  int rule;  // an index into Rules
  int prox;  // an index into Proxes, or kGroupLasso
  T rule_coefficients[kMaxCoefficients];
  T prox_coefficients[kMaxCoefficients];
  bool affine;
  T scale, offset, shift;
};

constexpr int kGroupLasso = -2;

}  // namespace splitting
