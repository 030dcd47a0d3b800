// A step's arguments, checked and turned into plain data for a device to launch.
#pragma once

#include <array>
#include <string>
#include <vector>

#include "groups.h"
#include "view.h"

namespace splitting {

enum Role { kParam, kGrad, kState, kCompensation, kWeight, kRoles };
constexpr const char* kRoleNames[] = {"a parameter", "a gradient", "a state", "a compensation", "a weight tensor"};
constexpr bool kRoleIsWritten[] = {true, false, true, true, false};

struct Step {
  // One view for each parameter in each list that is used. The states list each of their kinds in turn.
  std::array<std::vector<View>, kRoles> views;
  std::string rule;
  std::vector<double> rule_coefficients;
  std::string prox;
  std::vector<double> prox_coefficients, affine;
  int64_t dim;

  size_t count() const { return views[kParam].size(); }

  // Calls f(role, position) for each view that belongs to parameter t.
  template <class F>
  void for_each_view(size_t t, F&& f) const {
    for (int role = 0; role < kRoles; ++role) {
      for (size_t i = t; i < views[role].size(); i += count()) f(Role(role), i);
    }
  }

  // An index into Proxes, one of the group lassos, or -1.
  int prox_index() const {
    return prox == "group_lasso"          ? kGroupLasso
           : prox == "metric group_lasso" ? kMetricGroupLasso
                                          : Proxes<float>::find(prox);
  }

  // The groups of a walkable parameter that is not empty.
  Groups groups(size_t t) const {
    const View& param = views[kParam][t];
    const int64_t axis = dim < 0 ? dim + param.dim : dim, count = param.sizes[axis];
    return {count, count == 1 ? param.numel() : param.strides[axis]};
  }

  // Whether parameter t and all its operands can be walked as flat arrays.
  bool is_walkable(size_t t) const {
    bool walkable = views[kParam][t].is_dense();
    for_each_view(t, [&](Role role, size_t i) { walkable &= views[role][i].same_order(views[kParam][t]); });
    return walkable;
  }
};

inline void check_count(const char* name, size_t given, size_t expected) {
  if (given != expected) refuse("expected ", expected, " ", name, ", got ", given);
}

// Throws unless the step is sound in all but its layouts. It needs at least one parameter.
inline void check(const Step& step) {
  const View& first = step.views[kParam][0];
  if (first.format == Format::kOther) refuse("the dtype must be float64, float32, bfloat16 or float16");
  const Format computed = first.format == Format::kFloat64 ? Format::kFloat64 : Format::kFloat32;
  const int rule = Rules<float>::find(step.rule), prox = step.prox_index();
  const bool grouped = prox == kGroupLasso || prox == kMetricGroupLasso;
  if (rule == -1) refuse("unknown rule '", step.rule, "'");
  if (prox == -1) refuse("unknown prox '", step.prox, "'");

  const float blank[kMaxCoefficients] = {};
  bool has_metric = false, in_metric = prox == kMetricGroupLasso;
  size_t rule_count = 0, states = 0, prox_count = in_metric ? Quadratic<float>::kCoefficients : 1, weights = 0;
  Rules<float>::visit(rule, blank,
                      [&](auto r) { rule_count = r.kCoefficients, states = r.kStates, has_metric = r.kHasMetric; });
  Proxes<float>::visit(prox, blank,
                       [&](auto p) { prox_count = p.kCoefficients, weights = p.kWeighted, in_metric = p.kInMetric; });
  if (in_metric && !has_metric) refuse("the prox '", step.prox, "' needs a rule with a metric");
  check_count("rule coefficients", step.rule_coefficients.size(), rule_count);
  check_count("prox coefficients", step.prox_coefficients.size(), prox_count);
  check_count("affine coefficients", step.affine.size(), 3);
  check_count("gradients", step.views[kGrad].size(), step.count());
  check_count("state tensors", step.views[kState].size(), states * step.count());
  check_count("compensation tensors", step.views[kCompensation].size(), computed == first.format ? 0 : step.count());
  check_count("weight tensors", step.views[kWeight].size(), weights * step.count());

  for (size_t t = 0; t < step.count(); ++t) {
    const View& param = step.views[kParam][t];
    if (grouped && !(-param.dim <= step.dim && step.dim < param.dim)) refuse("dim ", step.dim, " is out of range");
    step.for_each_view(t, [&](Role role, size_t i) {
      const View& view = step.views[role][i];
      const char* name = kRoleNames[role];
      if (!view.same_device(first)) refuse(name, " is on another device at position ", t);
      if (view.format != (role <= kGrad ? first.format : computed))
        refuse(name, " has the wrong dtype at position ", t);
      if (!view.same_shape(param)) refuse(name, " has the wrong shape at position ", t);
      if (!view.data && view.numel() > 0) refuse(name, " has no memory at position ", t);
    });
  }
}

template <class T>
Recipe<T> recipe_of(const Step& step) {
  Recipe<T> recipe{};
  recipe.rule = Rules<T>::find(step.rule);
  recipe.prox = step.prox_index();
  std::copy(step.rule_coefficients.begin(), step.rule_coefficients.end(), recipe.rule_coefficients);
  std::copy(step.prox_coefficients.begin(), step.prox_coefficients.end(), recipe.prox_coefficients);
  recipe.scale = T(step.affine[0]), recipe.offset = T(step.affine[1]), recipe.shift = T(step.affine[2]);
  recipe.affine = step.affine[0] != 1 || step.affine[1] != 0 || step.affine[2] != 0;
  return recipe;
}

template <class S>
std::vector<Operands<S>> operands_of(const Step& step) {
  using T = Compute<S>;
  std::vector<Operands<S>> all(step.count());
  for (size_t t = 0; t < all.size(); ++t) {
    const auto data = [&](Role role, size_t i) {
      return i < step.views[role].size() ? step.views[role][i].data : nullptr;
    };
    all[t].size = step.views[kParam][t].numel();
    all[t].param = static_cast<S*>(data(kParam, t));
    all[t].grad = static_cast<S*>(data(kGrad, t));
    all[t].compensation = static_cast<T*>(data(kCompensation, t));
    all[t].weights = static_cast<T*>(data(kWeight, t));
    for (size_t s = 0; s < kMaxStates; ++s) all[t].state[s] = static_cast<T*>(data(kState, s * all.size() + t));
  }
  return all;
}

// Calls f(operands, recipe) in the precision of a step that has passed `check` and is all walkable.
template <class F>
void with_operands(const Step& step, F&& f) {
  switch (step.views[kParam][0].format) {
    case Format::kFloat64:
      return f(operands_of<double>(step), recipe_of<double>(step));
    case Format::kFloat32:
      return f(operands_of<float>(step), recipe_of<float>(step));
    case Format::kBFloat16:
      return f(operands_of<BFloat16>(step), recipe_of<float>(step));
    default:
      return f(operands_of<Float16>(step), recipe_of<float>(step));
  }
}

void launch_on_cpu(const Step& step);

}  // namespace splitting
