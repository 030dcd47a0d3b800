// The seam between nvcc, which sees no torch header, and the operators, which see no CUDA header.
#pragma once

#include "step.h"

namespace splitting::cuda {

// Queues a checked step on a stream of the current device, and returns without waiting for it.
void launch_on_stream(const Step& step, void* stream);

}  // namespace splitting::cuda
