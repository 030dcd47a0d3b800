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

// Sums over a block, in an order that does not vary.
struct BlockTotal {
  __device__ double operator()(double own) const {
    __shared__ double parts[kThreads];
    __syncthreads();  // the last total has been read by all
    parts[threadIdx.x] = own;
    for (unsigned half = kThreads / 2; half > 0; half /= 2) {
      __syncthreads();
      if (threadIdx.x < half) parts[threadIdx.x] += parts[threadIdx.x + half];
    }
    __syncthreads();
    return parts[0];
  }
};

template <class S>
__global__ void __launch_bounds__(kThreads) group_kernel(const GroupSweeps<S> sweeps, const Groups groups) {
  for (int64_t group = blockIdx.x; group < groups.count; group += gridDim.x) {
    run_group_thread(sweeps, groups, group, threadIdx.x, kThreads, BlockTotal());
  }
}

void check_launch() {
  if (const cudaError_t error = cudaGetLastError(); error != cudaSuccess) {
    refuse("the CUDA kernel did not launch: ", cudaGetErrorString(error));
  }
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

template <class S>
void enqueue_groups(const Step& step, const std::vector<Operands<S>>& all, const Recipe<Compute<S>>& recipe,
                    cudaStream_t stream) {
  for (size_t t = 0; t < all.size(); ++t) {
    if (all[t].size == 0) continue;
    const Groups groups = step.groups(t);
    const unsigned blocks = unsigned(std::min(groups.count, kMaxBlocks));
    group_kernel<S><<<blocks, kThreads, 0, stream>>>(GroupSweeps<S>(all[t], recipe), groups);
    check_launch();
  }
}

}  // namespace

void launch_on_stream(const Step& step, void* stream) {
  if (step.prox == "group_lasso") refuse("group_lasso has no CUDA kernel");
  with_operands(step, [&](const auto& all, const auto& recipe) {
    using S = typename std::decay_t<decltype(all[0])>::Stored;
    if (recipe.prox == kMetricGroupLasso) return enqueue_groups(step, all, recipe, cudaStream_t(stream));
    for (const auto& launch : plan(all)) {
      Rules<Compute<S>>::visit(recipe.rule, recipe.rule_coefficients, Enqueue<S>{launch, recipe, cudaStream_t(stream)});
      check_launch();
    }
  });
}

}  // namespace splitting::cuda
