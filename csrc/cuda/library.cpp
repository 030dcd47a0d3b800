// Registers the CUDA kernels. The CPU library, which is loaded first, defines the operators.
#include "operators.h"

#include <torch/csrc/stable/accelerator.h>
#include <torch/csrc/stable/library.h>

#include "cuda/launch.h"

namespace splitting {
namespace {

void launch_on_cuda(const Step& step) {
  const int32_t device = step.views[kParam][0].device_index;
  const torch::stable::accelerator::DeviceGuard guard(device);
  void* stream = nullptr;
  TORCH_ERROR_CODE_CHECK(aoti_torch_get_current_cuda_stream(device, &stream));
  cuda::launch_on_stream(step, stream);
}

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torch_splitting, CUDA, m) {
  m.impl("step", TORCH_BOX(&step_operator<launch_on_cuda>));
  m.impl("prox", TORCH_BOX(&prox_operator<launch_on_cuda>));
  m.impl("soft_threshold", TORCH_BOX(&soft_threshold_operator<launch_on_cuda>));
}

}  // namespace splitting
