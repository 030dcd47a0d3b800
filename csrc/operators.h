// The `step`, `prox` and `soft_threshold` operators, for the function that launches them on a device.
// Every argument is checked before anything is written.
#pragma once

#include "step.h"
#include "tensors.h"

namespace splitting {

using Tensors = std::vector<Tensor>;
using Numbers = std::vector<double>;
using Launch = void (*)(const Step&);

template <Launch launch>
void step_operator(const Tensors& params, const Tensors& grads, const Tensors& states, const Tensors& compensations,
                   const Tensors& weights, std::string rule, Numbers rule_coefficients, std::string prox,
                   Numbers prox_coefficients, Numbers affine, int64_t dim) {
  if (params.empty()) return;
  const Tensors* tensors[kRoles] = {&params, &grads, &states, &compensations, &weights};
  Step step{{}, rule, rule_coefficients, prox, prox_coefficients, affine, dim};
  for (int role = 0; role < kRoles; ++role) {
    for (const Tensor& tensor : *tensors[role]) {
      step.views[role].push_back(view_of(tensor, kRoleNames[role], kRoleIsWritten[role]));
    }
  }
  check(step);
  Staging staging;
  for (size_t t = 0; t < step.count(); ++t) {
    if (step.is_walkable(t)) continue;
    step.for_each_view(t, [&](Role role, size_t i) {
      step.views[role][i] = staging.contiguous((*tensors[role])[i], kRoleNames[role], kRoleIsWritten[role]);
    });
  }
  launch(step);
  staging.write_back();
}

template <Launch launch>
void prox_operator(Tensor out, Tensor x, Tensors weights, std::string name, Numbers coefficients, Numbers affine,
                   int64_t dim) {
  step_operator<launch>({out}, {x}, {}, {}, weights, "copy", {}, name, coefficients, affine, dim);
}

template <Launch launch>
void soft_threshold_operator(Tensor out, Tensor x, double threshold) {
  if (!(threshold >= 0)) refuse("threshold must be 0 or more, got ", threshold);
  prox_operator<launch>(out, x, {}, "elastic_net", {threshold, 1}, {1, 0, 0}, 0);
}

}  // namespace splitting
