// The update rules, for every device.
//
// A rule takes one element's parameter z, gradient and state. It advances the state and returns the
// point whose prox is the next z. Each file of torch_splitting/optim holds the same arithmetic in
// torch. To add a rule, write a struct and name it in Rules.
#pragma once

#include <cmath>

#include "catalogue.h"

namespace splitting {

// State decays towards 0 where the gradient is 0, and denormal numbers are slow on many processors.
// The bound leaves room for a product with the step size to stay normal too.
template <class T>
HOST_DEVICE inline T flush(T x) {
  return std::abs(x) <= T(sizeof(T) == 4 ? 1e-30 : 1e-290) ? T(0) : x;
}

template <int Coefficients, int States, class Wrapped = void>
struct Rule {
  using Inner = Wrapped;
  static constexpr int kCoefficients = Coefficients;
  static constexpr int kStates = States;
  static constexpr bool kHasMetric = false;  // whether reach() of its last state gives the metric of the prox
};

// Passes its "gradient" to the prox: with it, a step is the stand-alone prox of that tensor.
template <class T>
struct Copy : Rule<0, 0> {
  static constexpr const char* kName = "copy";
  HOST_DEVICE explicit Copy(const T*) {}
  HOST_DEVICE T operator()(T, T grad, T*) const { return grad; }
};

template <class T>
struct Descent : Rule<2, 0> {
  static constexpr const char* kName = "descent";
  T lr, decay;
  HOST_DEVICE explicit Descent(const T* c) : lr(c[0]), decay(c[1]) {}
  HOST_DEVICE T operator()(T z, T grad, T*) const { return z - lr * (grad + decay * z); }
};

template <class T>
struct HeavyBall : Rule<3, 1> {
  static constexpr const char* kName = "heavy_ball";
  T lr, decay, beta;
  HOST_DEVICE explicit HeavyBall(const T* c) : lr(c[0]), decay(c[1]), beta(c[2]) {}
  HOST_DEVICE T operator()(T z, T grad, T* state) const {
    T& velocity = state[0];
    velocity = flush(beta * velocity + (grad + decay * z));
    return z - lr * velocity;
  }
};

template <class T>
struct SdrAtZ : Rule<4, 1> {
  static constexpr const char* kName = "sdr_at_z";
  T gamma, decay, beta, rest;
  HOST_DEVICE explicit SdrAtZ(const T* c) : gamma(c[0]), decay(c[1]), beta(c[2]), rest(c[3]) {}
  HOST_DEVICE T operator()(T z, T grad, T* state) const {
    T& average = state[0];
    const T last = average;
    average = flush(beta * last + rest * (grad + decay * z));
    return z + gamma * (last - 2 * average);
  }
};

template <class T>
struct SdrAtX : Rule<4, 2> {
  static constexpr const char* kName = "sdr_at_x";
  T gamma, decay, beta, rest;
  HOST_DEVICE explicit SdrAtX(const T* c) : gamma(c[0]), decay(c[1]), beta(c[2]), rest(c[3]) {}
  HOST_DEVICE T operator()(T z, T grad, T* state) const {
    T &average = state[0], &x = state[1];
    const T last = average;
    average = flush(beta * last + rest * (grad + decay * x));
    x = z + gamma * (last - average);
    return z + gamma * (last - 2 * average);
  }
};

template <class T>
struct Admm : Rule<8, 4> {
  static constexpr const char* kName = "admm";
  T descent, decay, beta, rest, inertia, pull, rescale, blend;
  HOST_DEVICE explicit Admm(const T* c)
      : descent(c[0]), decay(c[1]), beta(c[2]), rest(c[3]), inertia(c[4]), pull(c[5]), rescale(c[6]), blend(c[7]) {}
  HOST_DEVICE T operator()(T z, T grad, T* state) const {
    T &average = state[0], &x = state[1], &move = state[2], &z_plus_u = state[3];
    const T u = rescale * (z_plus_u - z);
    average = flush(beta * average + rest * (grad + decay * z));
    move = flush(inertia * move - descent * average + pull * (z - u - x));
    x = x + move;
    z_plus_u = x + u;
    return z + blend * (z_plus_u - z);
  }
};

// SDR in Adam's metric. The last three coefficients hold the corrections for the start of the averages.
// Its state is the average, the mean square and, for AMSGrad, the largest mean square so far. The last of
// them gives the metric.
template <class T, bool kAmsgrad = false>
struct Adam : Rule<9, kAmsgrad ? 3 : 2> {
  static constexpr const char* kName = kAmsgrad ? "amsgrad" : "adam";
  static constexpr bool kHasMetric = true;
  T decay, beta, rest, square_beta, square_rest, eps, ahead, behind, root_scale;
  HOST_DEVICE explicit Adam(const T* c)
      : decay(c[0]),
        beta(c[1]),
        rest(c[2]),
        square_beta(c[3]),
        square_rest(c[4]),
        eps(c[5]),
        ahead(c[6]),
        behind(c[7]),
        root_scale(c[8]) {}
  HOST_DEVICE T square(T grad, T& mean) const { return mean = flush(square_beta * mean + square_rest * (grad * grad)); }
  HOST_DEVICE static T raise(T& largest, T mean) { return largest = mean < largest ? largest : mean; }
  HOST_DEVICE T reach(T mean_square) const { return 1 / (std::sqrt(mean_square) * root_scale + eps); }
  HOST_DEVICE T decayed(T z) const { return z - decay * z; }
  HOST_DEVICE T pull(T grad, T& average) const {
    const T last = average;
    average = flush(beta * last + rest * grad);
    return ahead * average - behind * last;
  }
  HOST_DEVICE T move(T grad, T* state) const {
    T mean_square = square(grad, state[1]);
    if constexpr (kAmsgrad) mean_square = raise(state[2], mean_square);
    return pull(grad, state[0]) * reach(mean_square);
  }
  HOST_DEVICE T operator()(T z, T grad, T* state) const { return decayed(z) - move(grad, state); }
};

// The same on a dense copy. It scales a zero's move, since Adam would undo a scaling of its gradient.
template <class T, class Inner = Adam<T>>
struct DenseAdam : Rule<2 + Inner::kCoefficients, Inner::kStates + 1, Inner> {
  static constexpr const char* kName = "dense ";
  T share, regrowth;
  Inner adam;
  HOST_DEVICE explicit DenseAdam(const T* c) : share(c[0]), regrowth(c[1]), adam(c + 2) {}
  HOST_DEVICE T operator()(T z, T grad, T* state) const {
    T& dense = state[Inner::kStates];
    dense = flush(adam.decayed(z + share * (dense - z)) - adam.move(grad, state) * (z == 0 ? regrowth : T(1)));
    return dense;
  }
};

// Divides the gradient by its root mean square before another rule sees it.
template <class T, class Inner>
struct Preconditioned : Rule<3 + Inner::kCoefficients, 1 + Inner::kStates, Inner> {
  static constexpr const char* kName = "preconditioned ";
  T beta, rest, eps;
  Inner inner;
  HOST_DEVICE explicit Preconditioned(const T* c) : beta(c[0]), rest(c[1]), eps(c[2]), inner(c + 3) {}
  HOST_DEVICE T operator()(T z, T grad, T* state) const {
    T& mean_square = state[0];
    mean_square = flush(beta * mean_square + rest * (grad * grad));
    return inner(z, grad / (std::sqrt(mean_square) + eps), state + 1);
  }
};

// Gives another rule back a share of what the last prox took away, and scales a zero's gradient.
template <class T, class Inner>
struct Feedback : Rule<2 + Inner::kCoefficients, 1 + Inner::kStates, Inner> {
  static constexpr const char* kName = "feedback ";
  T share, regrowth;
  Inner inner;
  HOST_DEVICE explicit Feedback(const T* c) : share(c[0]), regrowth(c[1]), inner(c + 2) {}
  HOST_DEVICE T operator()(T z, T grad, T* state) const {
    T& dense = state[0];
    dense = flush(inner(z + share * (dense - z), grad * (z == 0 ? regrowth : T(1)), state + 1));
    return dense;
  }
};

template <class T>
using Rules = Catalogue<Copy<T>, Descent<T>, HeavyBall<T>, SdrAtX<T>, Adam<T>, DenseAdam<T>, Adam<T, true>,
                        DenseAdam<T, Adam<T, true>>, SdrAtZ<T>, Preconditioned<T, SdrAtZ<T>>, Feedback<T, SdrAtZ<T>>,
                        Preconditioned<T, Feedback<T, SdrAtZ<T>>>, Admm<T>, Preconditioned<T, Admm<T>>,
                        Feedback<T, Admm<T>>, Preconditioned<T, Feedback<T, Admm<T>>>>;

}  // namespace splitting
