// Zeroes all but the k largest magnitudes of a list of tensors. NaN is never zeroed.
#include <torch/csrc/stable/library.h>

#include "cpu/select.h"
#include "tensors.h"

namespace splitting {
namespace {

template <class T>
VECTORIZED void zero_below(T* data, int64_t size, Key<T> least) {
  for (int64_t i = 0; i < size; ++i) data[i] = key_of(data[i]) < least ? T(0) : data[i];
}

// Ties go to the first in row-major order, so that the result does not depend on the layout.
template <class T>
void break_ties(const std::vector<Tensor>& tensors, Key<T> key, int64_t places) {
  for (const Tensor& tensor : tensors) {
    T* data = static_cast<T*>(tensor.mutable_data_ptr());
    const auto sizes = tensor.sizes(), strides = tensor.strides();
    const bool row_major = tensor.is_contiguous();
    for (int64_t i = 0, size = tensor.numel(); i < size; ++i) {
      int64_t offset = row_major ? i : 0;
      for (int64_t d = int64_t(sizes.size()) - 1, rest = i; !row_major && d >= 0; rest /= sizes[d--]) {
        offset += rest % sizes[d] * strides[d];
      }
      if (key_of(data[offset]) == key && --places < 0) data[offset] = 0;
    }
  }
}

template <class T>
void keep_largest_as(std::vector<Tensor>& tensors, int64_t k) {
  const View first(tensors[0]);
  Staging staging;
  std::vector<Span<T>> spans;
  int64_t total = 0;
  for (Tensor& tensor : tensors) {
    const View view(tensor);
    Span<T>& span = spans.emplace_back(Span<T>{nullptr, view.numel()});
    STD_TORCH_CHECK(view.same_device(first) && view.dtype == first.dtype, "the tensors differ in device or dtype");
    view.check_memory("a tensor", span.data);
    if (!view.is_dense()) staging.make_contiguous(tensor, true);
    point_at(tensor, span.data);
    total += span.size;
  }
  if (k >= total) return;
  const Key<T> first_nan = key_of(std::numeric_limits<T>::infinity()) + 1;
  const Cut<T> cut = k == 0 ? Cut<T>{first_nan, 0, 0} : kth_largest(spans, total, k);
  parallel_spans(spans, [&](size_t s, int64_t begin, int64_t end) {
    zero_below(spans[s].data + begin, end - begin, std::min(cut.key, first_nan));
  });
  if (cut.above + cut.tied > k && 0 < cut.key && cut.key < first_nan) {
    break_ties<T>(tensors, cut.key, k - cut.above);
  }
  staging.write_back();
}

void keep_largest(std::vector<Tensor> tensors, int64_t k) {
  STD_TORCH_CHECK(k >= 0, "k must be 0 or more, got ", k);
  if (tensors.empty()) return;
  const ScalarType type = tensors[0].scalar_type();
  STD_TORCH_CHECK(type == ScalarType::Float || type == ScalarType::Double, "the dtype must be float32 or float64");
  type == ScalarType::Float ? keep_largest_as<float>(tensors, k) : keep_largest_as<double>(tensors, k);
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torch_splitting, m) {
  m.def("keep_largest(Tensor(a!)[] tensors, int k) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(torch_splitting, CPU, m) {
  m.impl("keep_largest", TORCH_BOX(&keep_largest));
}

}  // namespace splitting
