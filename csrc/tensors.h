// Questions about a tensor's memory that every kernel has to ask.
#pragma once

#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <algorithm>
#include <utility>
#include <vector>

namespace splitting {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;

// Whether the elements fill a block of memory exactly once, in some order of the dimensions.
inline bool is_dense(const Tensor& tensor) {
  if (tensor.is_contiguous()) return true;
  const auto sizes = tensor.sizes(), strides = tensor.strides();
  for (int64_t filled = 1, total = tensor.numel(); filled < total;) {
    size_t d = 0;
    while (d < sizes.size() && !(sizes[d] > 1 && strides[d] == filled)) ++d;
    if (d == sizes.size()) return false;
    filled *= sizes[d];
  }
  return true;
}

// Whether two tensors of one shape order their elements alike.
inline bool same_order(const Tensor& a, const Tensor& b) {
  const auto sizes = a.sizes(), strides = a.strides(), others = b.strides();
  for (size_t d = 0; d < sizes.size(); ++d) {
    if (sizes[d] > 1 && strides[d] != others[d]) return false;
  }
  return true;
}

// Refuses a tensor that reaches beyond its storage (a freed one, say) or, if it will be written, one
// that is expanded.
inline void check_memory(const Tensor& tensor, const char* name, bool written) {
  const auto sizes = tensor.sizes(), strides = tensor.strides();
  int64_t last = tensor.storage_offset(), bytes = 0;
  for (size_t d = 0; d < sizes.size(); ++d) {
    if (sizes[d] == 0) return;
    last += (sizes[d] - 1) * strides[d];
  }
  for (size_t d = 0; written && d < sizes.size(); ++d) {
    STD_TORCH_CHECK(sizes[d] == 1 || strides[d] != 0, name, " has elements that share memory");
  }
  TORCH_ERROR_CODE_CHECK(aoti_torch_get_storage_size(tensor.get(), &bytes));
  STD_TORCH_CHECK(last < bytes / int64_t(tensor.element_size()), name, " is larger than its storage");
}

// Contiguous stand-ins for tensors whose layout a kernel cannot walk.
class Staging {
 public:
  void make_contiguous(Tensor& tensor, bool written) {
    if (tensor.is_contiguous()) return;
    Tensor copy = torch::stable::contiguous(tensor);
    if (written) written_.emplace_back(tensor, copy);
    tensor = std::move(copy);
  }

  void write_back() {
    for (auto& [original, copy] : written_) torch::stable::copy_(original, copy);
  }

 private:
  std::vector<std::pair<Tensor, Tensor>> written_;
};

}  // namespace splitting
