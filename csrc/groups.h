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

  // Returns the new mean square.
  HOST_DEVICE double square(int64_t i) const { return rule.square(widen(t.grad[i]), t.state[1][i]); }

  HOST_DEVICE T reach(double sum, int64_t members) const { return rule.reach(T(sum / double(members))); }

  // Stores the argument of the prox, and returns its square.
  HOST_DEVICE double move(int64_t i, T reach) const {
    const T x = outer.argument(rule.decayed(t.load(i)) - rule.pull(widen(t.grad[i]), t.state[0][i]) * reach, reach);
    t.store(i, x);
    return double(x) * double(x);
  }

  HOST_DEVICE T scale(double sum, T reach) const { return T(group_scale(std::sqrt(sum), outer.step(reach))); }

  HOST_DEVICE double shrink(int64_t i, T scale) const {
    t.store(i, t.load(i) * scale + outer.center);
    return 0;
  }
};

}  // namespace splitting
