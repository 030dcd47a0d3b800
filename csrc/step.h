// The `step` and `prox` operators up to the point where devices differ. A device supplies a launcher:
//
//   struct Launcher {
//     template <class S>
//     static void run(const std::vector<Operands<S>>&, const Recipe<Compute<S>>&, const Step&);
//   };
//
// Every argument is checked before anything is written.
#pragma once

#include <string>

#include "operands.h"
#include "prox.h"
#include "rules.h"
#include "tensors.h"

namespace splitting {

// The arguments of a step. `states` lists each kind of state in turn, one tensor for each parameter.
struct Step {
  std::vector<Tensor> params, grads, states, compensations, weights;
  std::string rule;
  std::vector<double> rule_coefficients;
  std::string prox;
  std::vector<double> prox_coefficients, affine;
  int64_t dim;
};

inline void check_count(const char* name, size_t given, size_t expected) {
  STD_TORCH_CHECK(given == expected, "expected ", expected, " ", name, ", got ", given);
}

template <class T>
Recipe<T> read_recipe(const Step& step) {
  Recipe<T> recipe{};
  recipe.rule = Rules<T>::find(step.rule);
  recipe.prox = step.prox == "group_lasso" ? kGroupLasso : Proxes<T>::find(step.prox);
  STD_TORCH_CHECK(recipe.rule != -1, "unknown rule '", step.rule, "'");
  STD_TORCH_CHECK(recipe.prox != -1, "unknown prox '", step.prox, "'");

  size_t rule_count = 0, states = 0, prox_count = 1, weights = 0;
  Rules<T>::visit(recipe.rule, recipe.rule_coefficients, [&](auto rule) {
    rule_count = rule.kCoefficients, states = rule.kStates;
  });
  Proxes<T>::visit(recipe.prox, recipe.prox_coefficients, [&](auto prox) {
    prox_count = prox.kCoefficients, weights = prox.kWeighted;
  });
  check_count("rule coefficients", step.rule_coefficients.size(), rule_count);
  check_count("prox coefficients", step.prox_coefficients.size(), prox_count);
  check_count("affine coefficients", step.affine.size(), 3);
  check_count("state tensors", step.states.size(), states * step.params.size());
  check_count("weight tensors", step.weights.size(), weights * step.params.size());

  std::copy(step.rule_coefficients.begin(), step.rule_coefficients.end(), recipe.rule_coefficients);
  std::copy(step.prox_coefficients.begin(), step.prox_coefficients.end(), recipe.prox_coefficients);
  recipe.scale = T(step.affine[0]), recipe.offset = T(step.affine[1]), recipe.shift = T(step.affine[2]);
  recipe.affine = step.affine != std::vector<double>{1, 0, 0};
  return recipe;
}

template <class S>
std::vector<Operands<S>> read_operands(Step& step, Staging& staging) {
  using T = Compute<S>;
  const size_t count = step.params.size();
  check_count("gradients", step.grads.size(), count);
  check_count("compensation tensors", step.compensations.size(), Operands<S>::kCompensated ? count : 0);
  const View first(step.params[0]);
  const int32_t computed = sizeof(T) == 8 ? aoti_torch_dtype_float64() : aoti_torch_dtype_float32();
  const bool grouped = step.prox == "group_lasso";

  std::vector<Operands<S>> all(count);
  for (size_t t = 0; t < count; ++t) {
    Operands<S>& operands = all[t];
    // A pointer to const marks a tensor that is only read.
    const auto for_each_tensor = [&](auto&& f) {
      f(step.params[t], operands.param, "a parameter", first.dtype);
      f(step.grads[t], operands.grad, "a gradient", first.dtype);
      if (!step.compensations.empty()) f(step.compensations[t], operands.compensation, "a compensation", computed);
      if (!step.weights.empty()) f(step.weights[t], operands.weights, "a weight tensor", computed);
      for (size_t s = 0; t + s * count < step.states.size(); ++s) {
        f(step.states[t + s * count], operands.state[s], "a state", computed);
      }
    };
    const View param(step.params[t]);
    STD_TORCH_CHECK(!grouped || (-param.dim <= step.dim && step.dim < param.dim), "dim ", step.dim,
                    " is out of range");
    bool walkable = param.is_dense();
    for_each_tensor([&](const Tensor& tensor, auto*& data, const char* name, int32_t dtype) {
      const View view = &tensor == &step.params[t] ? param : View(tensor);
      STD_TORCH_CHECK(view.same_device(first), name, " is on another device at position ", t);
      STD_TORCH_CHECK(view.dtype == dtype, name, " has the wrong dtype at position ", t);
      STD_TORCH_CHECK(view.same_shape(param), name, " has the wrong shape at position ", t);
      view.check_memory(name, data);
      walkable = walkable && view.same_order(param);
    });
    for_each_tensor([&](Tensor& tensor, auto*& data, const char*, int32_t) {
      if (!walkable) staging.make_contiguous(tensor, is_written(data));
      point_at(tensor, data);
    });
    operands.size = param.numel();
  }
  return all;
}

template <class Launcher, class S>
void run_as(Step& step) {
  Staging staging;
  const auto recipe = read_recipe<Compute<S>>(step);
  Launcher::run(read_operands<S>(step, staging), recipe, step);
  staging.write_back();
}

template <class Launcher>
void step(std::vector<Tensor> params, std::vector<Tensor> grads, std::vector<Tensor> states,
          std::vector<Tensor> compensations, std::vector<Tensor> weights, std::string rule,
          std::vector<double> rule_coefficients, std::string prox, std::vector<double> prox_coefficients,
          std::vector<double> affine, int64_t dim) {
  if (params.empty()) return;
  using std::move;
  Step step{move(params), move(grads), move(states), move(compensations), move(weights), move(rule),
            move(rule_coefficients), move(prox), move(prox_coefficients), move(affine), dim};
  switch (step.params[0].scalar_type()) {
    case ScalarType::Float: return run_as<Launcher, float>(step);
    case ScalarType::Double: return run_as<Launcher, double>(step);
    case ScalarType::BFloat16: return run_as<Launcher, BFloat16>(step);
    case ScalarType::Half: return run_as<Launcher, Float16>(step);
    default: STD_TORCH_CHECK(false, "the dtype must be float64, float32, bfloat16 or float16");
  }
}

template <class Launcher>
void prox(Tensor out, Tensor x, std::vector<Tensor> weights, std::string name,
          std::vector<double> coefficients, std::vector<double> affine, int64_t dim) {
  step<Launcher>({out}, {x}, {}, {}, weights, "copy", {}, name, coefficients, affine, dim);
}

template <class Launcher>
void soft_threshold_out(Tensor out, Tensor x, double threshold) {
  STD_TORCH_CHECK(threshold >= 0, "threshold must be 0 or more, got ", threshold);
  prox<Launcher>(out, x, {}, "elastic_net", {threshold, 1}, {1, 0, 0}, 0);
}

}  // namespace splitting
