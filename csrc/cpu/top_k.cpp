// Zeroes all but the k largest magnitudes of a list of tensors, each of which may have a floor. NaN is never zeroed.
#include <torch/csrc/stable/library.h>

#include "cpu/select.h"
#include "formats.h"
#include "tensors.h"

namespace splitting {
namespace {

// Replaces each element by f of it, and fetches ahead.
template <class T, class F>
inline void map_loop(T* data, int64_t size, const F f) {
  constexpr int64_t kBlock = 256;
  for (int64_t first = 0; first < size; first += kBlock) {
    for (int64_t i = 0; i < kBlock; i += 64 / sizeof(T)) prefetch_after(data + first + i, 2048);
    for (int64_t i = first, end = std::min(first + kBlock, size); i < end; ++i) data[i] = f(data[i]);
  }
}

template <class T, class F>
INLINED void map_span(T* data, int64_t size, const F f) {
  map_loop(data, size, f);
}

template <class T, class F>
WIDE void map_span_wide(T* data, int64_t size, const F f) {
  map_loop(data, size, f);
}

// Zeroes what is below `least`. A finite power shrinks the rest, and what ties with the cut stays all the same.
template <class T>
void keep_above(T* data, int64_t size, Key<T> least, T cut, double power) {
  const auto keep = [&](auto kept) {
    const auto f = [=](T x) { return key_of(x) < least ? T(0) : kept(x); };
    kWidePays ? map_span_wide(data, size, f) : VECTORIZED(map_span(data, size, f));
  };
  const auto smooth = [&](auto shape) {
    keep([=](T x) {
      const T shrunk = std::copysign(shape(std::max(std::abs(x), cut)), x);
      return std::abs(x) > cut ? shrunk : x * std::numeric_limits<T>::epsilon();
    });
  };
  constexpr T kHuge = sizeof(T) == 4 ? 1e18 : 1e100;
  if (std::isinf(power)) return keep([](T x) { return x; });
  if (power == 1) return smooth([=](T x) { return x - cut; });
  if (power == 2 && cut > T(1e-12) && cut < T(1e12)) {  // no division, and the squares are in range
    return smooth([=](T x) { return x > kHuge ? x : std::sqrt((x - cut) * (x + cut)); });
  }
  smooth([=, p = T(power)](T x) { return x * std::pow(1 - std::pow(cut / x, p), 1 / p); });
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

// Counts the keys above a cut, but gives up once there are enough.
template <class T>
INLINED int64_t count_above(const T* data, int64_t size, Key<T> cut, int64_t enough) {
  int64_t count = 0;
  for (int64_t first = 0; first < size && count < enough; first += 1024) {
    for (int64_t i = first, end = std::min(first + 1024, size); i < end; ++i) count += key_of(data[i]) > cut;
  }
  return count;
}

// A tensor that the cut leaves short of its floor is ranked alone, and the others again with what is left.
template <class T>
void keep_largest_as(const std::vector<View>& views, int64_t k, const std::vector<int64_t>& floors, double power) {
  std::vector<Span<T>> spans;
  int64_t total = 0;
  for (const View& view : views) {
    spans.push_back({static_cast<T*>(view.data), view.numel()});
    total += view.numel();
  }
  if (k >= total) return;
  const Key<T> first_nan = key_of(std::numeric_limits<T>::infinity()) + 1;
  // The largest that goes. Each pass starts where the last one ended, which is still in cache.
  const Cut<T> cut = kth_largest<T>({spans.rbegin(), spans.rend()}, total, k + 1);

  const auto count = [&](size_t t, Key<T> key, int64_t enough) { return VECTORIZED(count_above(spans[t].data, spans[t].size, key, enough)); };
  int64_t places = k - cut.above;  // for the ties, which go to the first tensors
  std::vector<int64_t> kept;
  bool ties_decide = false;
  for (size_t t = 0; t < floors.size(); ++t) {
    kept.push_back(count(t, cut.key, floors[t]));
    ties_decide |= kept[t] < floors[t] && kept[t] + places >= floors[t];
  }
  std::vector<View> others;
  std::vector<int64_t> their_floors;
  for (size_t t = 0; t < floors.size(); ++t) {
    if (ties_decide) {
      const int64_t above = count(t, cut.key, total), tied = std::min(places, count(t, cut.key - 1, total) - above);
      kept[t] = above + tied, places -= tied;
    }
    if (kept[t] < floors[t]) {
      keep_largest_as<T>({views[t]}, floors[t], {}, power);
      k -= floors[t];
    } else {
      others.push_back(views[t]), their_floors.push_back(floors[t]);
    }
  }
  if (others.size() < floors.size()) return keep_largest_as<T>(others, k, their_floors, power);

  if (cut.key == 0) return;
  const bool ties_stay = cut.above < k && cut.key < first_nan;
  if (ties_stay) break_ties<T>(views, cut.key, k - cut.above);
  const Key<T> least = cut.key < first_nan ? cut.key + !ties_stay : first_nan;
  parallel_spans(spans, [&](size_t s, int64_t begin, int64_t end) {
    keep_above(spans[s].data + begin, end - begin, least, reinterpret<T>(cut.key), power);
  });
}

void keep_largest(std::vector<Tensor> tensors, int64_t k, std::vector<int64_t> floors, std::optional<double> smoothing) {
  const double power = smoothing.value_or(std::numeric_limits<double>::infinity());
  if (!(power >= 1)) refuse("power must be 1 or more, got ", power);
  if (k < 0) refuse("k must be 0 or more, got ", k);
  if (!floors.empty() && floors.size() != tensors.size()) refuse("expected a floor for each tensor, or none");
  int64_t spare = k;
  for (size_t t = 0; t < floors.size(); spare -= floors[t++]) {
    if (floors[t] < 0 || floors[t] > std::min(spare, tensors[t].numel())) refuse("the floors do not fit the tensors and k");
  }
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
  format == Format::kFloat32 ? keep_largest_as<float>(views, k, floors, power)
                             : keep_largest_as<double>(views, k, floors, power);
  staging.write_back();
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torch_splitting, m) {
  m.def("keep_largest(Tensor(a!)[] tensors, int k, int[] floors=[], float? power=None) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(torch_splitting, CPU, m) {
  m.impl("keep_largest", TORCH_BOX(&keep_largest));
}

}  // namespace splitting
