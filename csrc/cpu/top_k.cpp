// Zeroes all but the k largest magnitudes of a list of tensors, each of which may have a floor. NaN is never zeroed.
#include <torch/csrc/stable/library.h>

#include <iterator>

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
void break_ties(const View& view, Key<T> key, int64_t places) {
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

template <class T>
INLINED int64_t count_from(const T* data, int64_t size, Key<T> least) {
  int64_t count = 0;
  for (int64_t i = 0; i < size; ++i) count += key_of(data[i]) >= least;
  return count;
}

// Tensors that are ranked together, and how many of their elements stay.
template <class T>
struct Ranking {
  std::vector<size_t> members;
  int64_t keep;
  std::optional<Cut<T>> cut;  // at the largest element that goes, once it is found, and if any goes
};

// A tensor that the shared cut leaves short of its floor is ranked alone, and the others again with what is left.
// There is a memo for each tensor, which is blank unless it was short at the last step, and one for the shared cut.
template <class T>
class Selector {
 public:
  Selector(const std::vector<View>& views, const std::vector<int64_t>& floors, double power, Memo* memos)
      : views_(views), floors_(floors), power_(power), memos_(memos) {}

  void keep_largest(int64_t k) {
    Ranking<T> shared{std::vector<size_t>(views_.size()), k, std::nullopt};
    std::iota(shared.members.begin(), shared.members.end(), 0);
    if (!shares_as_last_time(shared)) find_cut(shared, shared_memo());
    for (auto starved = short_of_floor(shared); !starved.empty(); starved = short_of_floor(shared)) {
      for (const size_t t : starved) apply(alone(t));
      shared = without(shared, starved);
      find_cut(shared, shared_memo());
    }
    apply(shared);
    for (const size_t t : shared.members) memos_[t] = Memo{0, 0};
  }

 private:
  // Takes the tensors that were short at the last step to be so again, which spares a pass over all of them.
  // If they are, it cuts them and leaves the others in `shared`. If not, it changes nothing.
  bool shares_as_last_time(Ranking<T>& shared) {
    std::vector<size_t> starved;
    for (size_t t = 0; t < floors_.size(); ++t) {
      if (memos_[t].width > 0 && floors_[t] > 0) starved.push_back(t);
    }
    if (starved.empty()) return false;
    Ranking<T> others = without(shared, starved);
    find_cut(others, shared_memo());
    if (!others.cut) return false;
    std::vector<Ranking<T>> rankings;
    for (const size_t t : starved) {
      rankings.push_back(alone(t));
      if (!reaches_below(rankings.back(), others.cut->key)) return false;
    }
    for (auto ranking = rankings.rbegin(); ranking != rankings.rend(); ++ranking) apply(*ranking);
    shared = others;
    return true;
  }

  // Whether a tensor that is ranked alone keeps an element that lies below a key.
  bool reaches_below(const Ranking<T>& ranking, Key<T> key) const {
    if (ranking.cut && ranking.cut->next < key) return true;
    const Span<T> span = spans_of(ranking)[0];
    return VECTORIZED(count_from(span.data, span.size, key)) < ranking.keep;
  }

  std::vector<size_t> short_of_floor(const Ranking<T>& ranking) const {
    std::vector<size_t> starved;
    if (floors_.empty() || !ranking.cut) return starved;
    int64_t places = ranking.keep - ranking.cut->all_above();  // for the ties, which go to the first tensors
    for (size_t i = 0; i < ranking.members.size(); ++i) {
      const int64_t ties_kept = std::min(places, ranking.cut->tied[i]);
      places -= ties_kept;
      if (ranking.cut->above[i] + ties_kept < floors_[ranking.members[i]]) starved.push_back(ranking.members[i]);
    }
    return starved;
  }

  Ranking<T> alone(size_t t) {
    Ranking<T> ranking{{t}, floors_[t], std::nullopt};
    find_cut(ranking, memos_[t]);
    memos_[t].width = std::max<int64_t>(memos_[t].width, 1);  // it is short, even if all of it stays
    return ranking;
  }

  Ranking<T> without(const Ranking<T>& ranking, const std::vector<size_t>& starved) const {
    Ranking<T> rest{{}, ranking.keep, std::nullopt};
    std::set_difference(ranking.members.begin(), ranking.members.end(), starved.begin(), starved.end(),
                        std::back_inserter(rest.members));
    for (const size_t t : starved) rest.keep -= floors_[t];
    return rest;
  }

  void find_cut(Ranking<T>& ranking, Memo& memo) const {
    int64_t total = 0;
    for (const size_t t : ranking.members) total += views_[t].numel();
    if (ranking.keep < total) ranking.cut = kth_largest(spans_of(ranking), total, ranking.keep + 1, memo);
  }

  void apply(const Ranking<T>& ranking) const {
    if (!ranking.cut || ranking.cut->key == 0) return;
    const Key<T> key = ranking.cut->key;
    const Key<T> first_nan = key_of(std::numeric_limits<T>::infinity()) + 1;
    int64_t places = ranking.keep - ranking.cut->all_above();
    const bool ties_stay = places > 0 && key < first_nan;
    if (ties_stay) {
      for (size_t i = 0; i < ranking.members.size(); ++i) {
        const int64_t tied = ranking.cut->tied[i];
        if (tied > places) break_ties<T>(views_[ranking.members[i]], key, places);
        places -= std::min(tied, places);
      }
    }
    const Key<T> least = key < first_nan ? key + !ties_stay : first_nan;
    const std::vector<Span<T>> spans = spans_of(ranking);
    parallel_spans(spans, [&](size_t s, int64_t begin, int64_t end) {
      keep_above(spans[s].data + begin, end - begin, least, reinterpret<T>(key), power_);
    });
  }

  std::vector<Span<T>> spans_of(const Ranking<T>& ranking) const {
    std::vector<Span<T>> spans;
    for (const size_t t : ranking.members) spans.push_back({static_cast<T*>(views_[t].data), views_[t].numel()});
    return spans;
  }

  Memo& shared_memo() const { return memos_[views_.size()]; }

  const std::vector<View>& views_;
  const std::vector<int64_t>& floors_;
  double power_;
  Memo* memos_;
};

// Returns the memos that a caller keeps from step to step.
Memo* memos_in(const Tensor& memory, size_t count) {
  const bool fits = memory.is_cpu() && memory.is_contiguous() && memory.numel() == int64_t(2 * count) &&
                    memory.scalar_type() == torch::headeronly::ScalarType::Long && memory.data_ptr();
  if (!fits) refuse("the memory must hold ", 2 * count, " numbers of type int64");
  return static_cast<Memo*>(memory.data_ptr());
}

void keep_largest(std::vector<Tensor> tensors, int64_t k, std::vector<int64_t> floors, std::optional<double> smoothing,
                  std::optional<Tensor> memory) {
  const double power = smoothing.value_or(std::numeric_limits<double>::infinity());
  if (!(power >= 1)) refuse("power must be 1 or more, got ", power);
  if (k < 0) refuse("k must be 0 or more, got ", k);
  if (!floors.empty() && floors.size() != tensors.size()) refuse("expected a floor for each tensor, or none");
  int64_t spare = k;
  for (size_t t = 0; t < floors.size(); spare -= floors[t++]) {
    if (floors[t] < 0 || floors[t] > std::min(spare, tensors[t].numel()))
      refuse("the floors do not fit the tensors and k");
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
  std::vector<Memo> blank(views.size() + 1, Memo{0, 0});
  Memo* memos = memory ? memos_in(*memory, blank.size()) : blank.data();
  if (format == Format::kFloat32) {
    Selector<float>(views, floors, power, memos).keep_largest(k);
  } else {
    Selector<double>(views, floors, power, memos).keep_largest(k);
  }
  staging.write_back();
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torch_splitting, m) {
  m.def("keep_largest(Tensor(a!)[] tensors, int k, int[] floors=[], float? power=None, Tensor(b!)? memory=None) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(torch_splitting, CPU, m) { m.impl("keep_largest", TORCH_BOX(&keep_largest)); }

}  // namespace splitting
