// Tensors of torch's stable ABI, as the kernels see them.
#pragma once

#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <utility>
#include <vector>

#include "view.h"

namespace splitting {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;

inline Format format_of(const Tensor& tensor) {
  switch (tensor.scalar_type()) {
    case ScalarType::Double:
      return Format::kFloat64;
    case ScalarType::Float:
      return Format::kFloat32;
    case ScalarType::BFloat16:
      return Format::kBFloat16;
    case ScalarType::Half:
      return Format::kFloat16;
    default:
      return Format::kOther;
  }
}

// Refuses a tensor that reaches beyond its storage (a freed one, say) or, if it will be written, one
// that is expanded.
inline View view_of(const Tensor& tensor, const char* name, bool written) {
  const auto device = tensor.device();
  View view{nullptr,           tensor.dim(),           tensor.sizes().data(),  tensor.strides().data(),
            format_of(tensor), int32_t(device.type()), int32_t(device.index())};
  if (view.numel() == 0) return view;
  int64_t last = tensor.storage_offset(), bytes = 0;
  for (int64_t d = 0; d < view.dim; ++d) {
    if (written && view.sizes[d] > 1 && view.strides[d] == 0) refuse(name, " has elements that share memory");
    last += (view.sizes[d] - 1) * view.strides[d];
  }
  TORCH_ERROR_CODE_CHECK(aoti_torch_get_storage_size(tensor.get(), &bytes));
  if (last >= bytes / int64_t(tensor.element_size())) refuse(name, " is larger than its storage");
  view.data = written ? tensor.mutable_data_ptr() : const_cast<void*>(tensor.const_data_ptr());
  return view;
}

// Contiguous stand-ins for tensors whose layout a kernel cannot walk.
class Staging {
 public:
  View contiguous(const Tensor& tensor, const char* name, bool written) {
    if (tensor.is_contiguous()) return view_of(tensor, name, written);
    copies_.push_back({tensor, torch::stable::contiguous(tensor), written});
    return view_of(copies_.back().copy, name, written);
  }

  void write_back() {
    for (auto& [original, copy, written] : copies_) {
      if (written) torch::stable::copy_(original, copy);
    }
  }

 private:
  struct Copy {
    Tensor original, copy;
    bool written;
  };
  std::vector<Copy> copies_;
};

}  // namespace splitting
