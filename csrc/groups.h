// Adam's rule with the group lasso, for every device. A group shares one reach, so it takes three sweeps,
// with a sum over the group after each of the first two.
#pragma once

#include "metric.h"
#include "operands.h"
#include "rules.h"

namespace splitting {

// Memory is [outer][count][inner], and a group is one index of the middle dimension.
struct Groups {
  int64_t count, inner;
};

template <class S, class T = Compute<S>>
struct GroupSweeps {
  Operands<S> t;
  Adam<T> rule;
  Quadratic<T> outer;

  HOST_DEVICE GroupSweeps(const Operands<S>& operands, const Recipe<T>& recipe)
      : t(operands), rule(recipe.rule_coefficients), outer(recipe.prox_coefficients) {}

  HOST_DEVICE bool is_amsgrad() const { return t.state[2]; }

  // The first sweep. Returns the new mean square, or under AMSGrad the largest so far.
  HOST_DEVICE double square(int64_t i) const { return is_amsgrad() ? largest_square(i) : mean_square(i); }
  HOST_DEVICE T mean_square(int64_t i) const { return rule.square(widen(t.grad[i]), t.state[1][i]); }
  HOST_DEVICE T largest_square(int64_t i) const { return rule.raise(t.state[2][i], mean_square(i)); }

  HOST_DEVICE T reach(double sum, int64_t members) const { return rule.reach(T(sum / double(members))); }

  // Returns the point of the gradient step, and advances the average.
  HOST_DEVICE T point(int64_t i, T reach, T& average) const {
    return rule.decayed(t.load(i)) - rule.pull(widen(t.grad[i]), average) * reach;
  }

  // The second sweep. Returns the square of the prox's argument. It writes nothing, as the third needs the start.
  HOST_DEVICE double measure(int64_t i, T reach) const {
    T average = t.state[0][i];
    const T x = outer.argument(point(i, reach, average), reach);
    return double(x) * double(x);
  }

  // The second sweep where the start is not needed. It stores the point, which the third then only scales.
  HOST_DEVICE double go_to_point(int64_t i, T reach) const {
    const T x = point(i, reach, t.state[0][i]);
    t.store(i, x);
    return double(x) * double(x);
  }

  HOST_DEVICE T scale(double sum, T reach) const { return T(group_scale(std::sqrt(sum), outer.step(reach))); }

  // The third sweep takes the step.
  HOST_DEVICE void move(int64_t i, T reach, T scale) const {
    const T x = point(i, reach, t.state[0][i]);
    const T exact = outer.argument(x, reach) * scale + outer.center;
    t.store(i, outer.held_near(exact, t.load(i), x));
  }
};

}  // namespace splitting
