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
void break_ties(const std::vector<View>& views, Key<T> key, int64_t places) {
  for (const View& view : views) {
    T* data = static_cast<T*>(view.data);
    const bool row_major = std::is_sorted(view.strides, view.strides + view.dim, std::greater<>());
    for (int64_t i = 0, size = view.numel(); i < size; ++i) {
      int64_t offset = row_major ? i : 0;
      for (int64_t d = view.dim - 1, rest = i; !row_major && d >= 0; rest /= view.sizes[d--]) {
        offset += rest % view.sizes[d] * view.strides[d];
      }
      if (key_of(data[offset]) == key && --places < 0) data[offset] = 0;
    }
  }
}

template <class T>
void keep_largest_as(const std::vector<View>& views, int64_t k) {
  std::vector<Span<T>> spans;
  int64_t total = 0;
  for (const View& view : views) {
    spans.push_back({static_cast<T*>(view.data), view.numel()});
    total += view.numel();
  }
  if (k >= total) return;
  const Key<T> first_nan = key_of(std::numeric_limits<T>::infinity()) + 1;
  const Cut<T> cut = k == 0 ? Cut<T>{first_nan, 0, 0} : kth_largest(spans, total, k);
  parallel_spans(spans, [&](size_t s, int64_t begin, int64_t end) {
    zero_below(spans[s].data + begin, end - begin, std::min(cut.key, first_nan));
  });
  if (cut.above + cut.tied > k && 0 < cut.key && cut.key < first_nan) {
    break_ties<T>(views, cut.key, k - cut.above);
  }
}

void keep_largest(std::vector<Tensor> tensors, int64_t k) {
  if (k < 0) refuse("k must be 0 or more, got ", k);
  if (tensors.empty()) return;
  const Format format = format_of(tensors[0]);
  if (format != Format::kFloat32 && format != Format::kFloat64) refuse("the dtype must be float32 or float64");
  Staging staging;
  std::vector<View> views;
  for (const Tensor& tensor : tensors) {
    const View view = view_of(tensor, "a tensor", true);
    if (!tensor.is_cpu() || view.format != format) refuse("the tensors differ in device or dtype");
    views.push_back(view.is_dense() ? view : staging.contiguous(tensor, "a tensor", true));
  }
  format == Format::kFloat32 ? keep_largest_as<float>(views, k) : keep_largest_as<double>(views, k);
  staging.write_back();
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torch_splitting, m) {
  m.def("keep_largest(Tensor(a!)[] tensors, int k) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(torch_splitting, CPU, m) {
  m.impl("keep_largest", TORCH_BOX(&keep_largest));
}

}  // namespace splitting
