// Launches the step on a GPU: many tensors a launch, with everything it needs passed by value.
#include <cuda_runtime.h>

#include "cuda/chunks.h"
#include "cuda/launch.h"

namespace splitting::cuda {
namespace {

template <class S, class Rule>
__global__ void __launch_bounds__(kThreads)
    step_kernel(const __grid_constant__ Launch<S> launch, const __grid_constant__ Recipe<Compute<S>> recipe) {
  static_assert(sizeof(launch) + sizeof(recipe) <= 4096);
  run_thread<S, Rule>(launch, recipe, blockIdx.x, threadIdx.x);
}

template <class S>
struct Enqueue {
  const Launch<S>& launch;
  const Recipe<Compute<S>>& recipe;
  cudaStream_t stream;

  template <class Rule>
  void operator()(Rule) const {
    step_kernel<S, Rule><<<launch.blocks(), kThreads, 0, stream>>>(launch, recipe);
  }
};

}  // namespace

void launch_on_stream(const Step& step, void* stream) {
  if (step.prox == "group_lasso") refuse("group_lasso has no CUDA kernel");
  with_operands(step, [&](const auto& all, const auto& recipe) {
    for (const auto& launch : plan(all)) {
      using S = typename std::decay_t<decltype(all[0])>::Stored;
      Rules<Compute<S>>::visit(recipe.rule, recipe.rule_coefficients, Enqueue<S>{launch, recipe, cudaStream_t(stream)});
      if (const cudaError_t error = cudaGetLastError(); error != cudaSuccess) {
        refuse("the CUDA kernel did not launch: ", cudaGetErrorString(error));
      }
    }
  });
}

}  // namespace splitting::cuda
