// The element-wise proximal operators, for every device.
//
// torch_splitting/prox works out the coefficients for a step size, and prox/formulas.py holds the same
// arithmetic in torch. To add an operator, write a struct and name it in Proxes (metric.h). Comparisons are
// ordered so that NaN passes through.
#pragma once

#include <cmath>

#include "catalogue.h"

namespace splitting {

template <class T>
HOST_DEVICE inline T clamp(T x, T low, T high) {
  const T raised = x < low ? low : x;
  return raised > high ? high : raised;
}

template <class T>
HOST_DEVICE inline T soft_threshold(T x, T threshold) {
  return x - clamp(x, -threshold, threshold);
}

template <class T>
HOST_DEVICE inline T positive_part(T x) {
  return x < T(0) ? T(0) : x;
}

template <class T>
HOST_DEVICE inline T with_sign(T magnitude, T x) {
  return std::copysign(magnitude, x) + T(0);  // the sum turns -0 into 0
}

template <int Coefficients, bool Weighted = false>
struct Prox {
  using Inner = void;
  static constexpr int kCoefficients = Coefficients;
  static constexpr bool kInMetric = false;
  static constexpr bool kWeighted = Weighted;  // whether the second argument, a weight, is read
};

template <class T>
struct ElasticNet : Prox<2> {
  static constexpr const char* kName = "elastic_net";
  T threshold, shrink;
  HOST_DEVICE explicit ElasticNet(const T* c) : threshold(c[0]), shrink(c[1]) {}
  HOST_DEVICE T operator()(T x, T) const { return shrink * soft_threshold(x, threshold); }
};

template <class T>
struct WeightedL1 : Prox<1, true> {
  static constexpr const char* kName = "weighted_l1";
  T step;
  HOST_DEVICE explicit WeightedL1(const T* c) : step(c[0]) {}
  HOST_DEVICE T operator()(T x, T weight) const { return soft_threshold(x, step * weight); }
};

template <class T>
struct Clamp : Prox<2> {
  static constexpr const char* kName = "clamp";
  T low, high;
  HOST_DEVICE explicit Clamp(const T* c) : low(c[0]), high(c[1]) {}
  HOST_DEVICE T operator()(T x, T) const { return clamp(x, low, high); }
};

// A soft threshold, then a ramp, then the identity: L0, MCP and SCAD.
template <class T>
struct Piecewise : Prox<5> {
  static constexpr const char* kName = "piecewise";
  T shift, soft_end, root, slope, ramp_end;
  HOST_DEVICE explicit Piecewise(const T* c) : shift(c[0]), soft_end(c[1]), root(c[2]), slope(c[3]), ramp_end(c[4]) {}
  HOST_DEVICE T operator()(T x, T) const {
    const T size = std::abs(x);
    const T line = (size - root) * slope;
    const T ramp = ((size <= ramp_end) & (line < size)) ? line : size;
    return with_sign(positive_part(size <= soft_end ? size - shift : ramp), x);
  }
};

// The larger root of a quadratic, in the form that does not cancel.
template <class T>
struct LogSum : Prox<3> {
  static constexpr const char* kName = "log_sum";
  T threshold, strength, epsilon;
  HOST_DEVICE explicit LogSum(const T* c) : threshold(c[0]), strength(c[1]), epsilon(c[2]) {}
  HOST_DEVICE T operator()(T x, T) const {
    const T size = std::abs(x);
    const T base = size + epsilon;
    const T root = std::sqrt(positive_part(base * base - 4 * strength));
    const T kept = positive_part(size - 2 * strength / (base + root));
    return with_sign(size <= threshold ? T(0) : kept, x);
  }
};

// Solves cut = strength / (2 sqrt(size - cut)). Four Newton steps reach double precision even at the
// threshold, the hardest case, and they vectorise where the closed form's cos and acos do not.
template <class T>
struct LHalf : Prox<2> {
  static constexpr const char* kName = "l_half";
  T threshold, strength;
  HOST_DEVICE explicit LHalf(const T* c) : threshold(c[0]), strength(c[1]) {}
  HOST_DEVICE T operator()(T x, T) const {
    const T size = std::abs(x);
    const T cut = newton(size, newton(size, newton(size, newton(size, T(0)))));
    return with_sign(size <= threshold ? T(0) : size - cut, x);
  }
  HOST_DEVICE T newton(T size, T cut) const {
    const T z = size - cut;
    const T pull = T(0.5) * strength / std::sqrt(z);
    return cut + (pull - cut) / (1 - pull / (2 * z));
  }
};

// What the group lasso multiplies a group by.
HOST_DEVICE inline double group_scale(double norm, double threshold) {
  if (threshold == 0 && norm == 0) return 1;  // the norm may only have underflowed
  return norm <= threshold ? 0 : 1 - threshold / norm;
}

}  // namespace splitting
