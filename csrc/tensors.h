// Questions about a tensor's memory that every kernel has to ask.
#pragma once

#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <algorithm>
#include <functional>
#include <numeric>
#include <type_traits>
#include <utility>
#include <vector>

namespace splitting {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;

template <class T>
constexpr bool is_written(T*) {
  return !std::is_const_v<T>;
}

template <class T>
void point_at(const Tensor& tensor, T*& data) {
  if constexpr (std::is_const_v<T>) {
    data = static_cast<T*>(tensor.const_data_ptr());
  } else {
    data = static_cast<T*>(tensor.mutable_data_ptr());
  }
}

// A tensor's metadata, read once: each question crosses the stable ABI, and small tensors feel that.
struct View {
  int64_t dim, offset, storage_bytes;
  int64_t *sizes, *strides;
  int32_t dtype, device_type, device_index;

  explicit View(const Tensor& tensor) {
    const AtenTensorHandle handle = tensor.get();
    TORCH_ERROR_CODE_CHECK(aoti_torch_get_dim(handle, &dim));
    TORCH_ERROR_CODE_CHECK(aoti_torch_get_sizes(handle, &sizes));
    TORCH_ERROR_CODE_CHECK(aoti_torch_get_strides(handle, &strides));
    TORCH_ERROR_CODE_CHECK(aoti_torch_get_storage_offset(handle, &offset));
    TORCH_ERROR_CODE_CHECK(aoti_torch_get_storage_size(handle, &storage_bytes));
    TORCH_ERROR_CODE_CHECK(aoti_torch_get_dtype(handle, &dtype));
    TORCH_ERROR_CODE_CHECK(aoti_torch_get_device_type(handle, &device_type));
    TORCH_ERROR_CODE_CHECK(aoti_torch_get_device_index(handle, &device_index));
  }

  int64_t numel() const { return std::accumulate(sizes, sizes + dim, int64_t(1), std::multiplies<>()); }

  bool same_device(const View& other) const {
    return device_type == other.device_type && device_index == other.device_index;
  }

  bool same_shape(const View& other) const {
    return std::equal(sizes, sizes + dim, other.sizes, other.sizes + other.dim, std::equal_to<>());
  }

  // Whether another tensor of this shape orders its elements alike.
  bool same_order(const View& other) const {
    for (int64_t d = 0; d < dim; ++d) {
      if (sizes[d] > 1 && strides[d] != other.strides[d]) return false;
    }
    return true;
  }

  // Whether the elements fill a block of memory exactly once, in some order of the dimensions.
  bool is_dense() const {
    for (int64_t filled = 1, total = numel(); filled < total;) {
      int64_t d = dim - 1;
      while (d >= 0 && !(sizes[d] > 1 && strides[d] == filled)) --d;
      if (d < 0) return false;
      filled *= sizes[d];
    }
    return true;
  }

  // Refuses a tensor of T that reaches beyond its storage (a freed one, say) or, unless T is const, one
  // that is expanded.
  template <class T>
  void check_memory(const char* name, T* kind) const {
    if (numel() == 0) return;
    int64_t last = offset;
    for (int64_t d = 0; d < dim; ++d) {
      STD_TORCH_CHECK(!is_written(kind) || sizes[d] == 1 || strides[d] != 0, name,
                      " has elements that share memory");
      last += (sizes[d] - 1) * strides[d];
    }
    STD_TORCH_CHECK(last < storage_bytes / int64_t(sizeof(T)), name, " is larger than its storage");
  }
};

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
