// What a kernel needs to know about a tensor, however it arrived.
#pragma once

#include <algorithm>
#include <cstdint>
#include <functional>
#include <numeric>
#include <sstream>
#include <stdexcept>

namespace splitting {

template <class... Parts>
[[noreturn]] void refuse(const Parts&... parts) {
  std::ostringstream message;
  (message << ... << parts);
  throw std::runtime_error(message.str());
}

enum class Format { kFloat64, kFloat32, kBFloat16, kFloat16, kOther };

struct View {
  void* data;
  int64_t dim;
  const int64_t *sizes, *strides;
  Format format;
  int32_t device_type, device_index;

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
    if (dim == 1 && strides[0] == 1) return true;
    for (int64_t filled = 1, total = numel(); filled < total;) {
      int64_t d = dim - 1;
      while (d >= 0 && !(sizes[d] > 1 && strides[d] == filled)) --d;
      if (d < 0) return false;
      filled *= sizes[d];
    }
    return true;
  }
};

}  // namespace splitting
