// Finds the k-th largest magnitude in a list of arrays, without sorting or copying them.
//
// The last answer, or else a sample, brackets this one. One pass then counts what lies above the bracket and
// collects the few elements inside it. In the rare case that the bracket misses, the pass is repeated.
#pragma once

#include <cmath>
#include <cstring>
#include <limits>
#include <mutex>
#include <numeric>
#include <optional>
#include <type_traits>

#include "cpu/spans.h"
#include "cpu/vectorize.h"

namespace splitting {

template <class T>
struct Span {
  T* data;
  int64_t size;
};

// The bits of |x|, which order as the magnitudes do, with NaN above infinity.
template <class T>
using Key = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;

template <class T>
inline Key<T> key_of(T x) {
  Key<T> bits;
  std::memcpy(&bits, &x, sizeof(x));
  return bits & std::numeric_limits<Key<T>>::max();
}

template <class T>
constexpr Key<T> kLargestKey = std::numeric_limits<Key<T>>::max();

template <class T>
struct Cut {
  Key<T> key;
  Key<T> next;                       // the least key that is greater, or kLargestKey if that was not seen
  std::vector<int64_t> above, tied;  // for each array, how many keys are greater, and how many equal
  int64_t all_above() const { return std::accumulate(above.begin(), above.end(), int64_t(0)); }
};

// Where a cut was at the last step, and how far it may have moved since. It changes only the time taken.
struct Memo {
  int64_t key, width;  // a width of 0 says that nothing is known

  // A key's last 23 bits, or 52, span a factor of 2. Wider than 1/64 of that, a sample does as well.
  template <class T>
  static constexpr int64_t kWidest = int64_t(1) << (std::numeric_limits<T>::digits - 7);

  template <class T>
  bool is_useful() const {
    return 0 < width && width < kWidest<T> && width < key && key < kLargestKey<T> - width;
  }

  // The width is three times the last move, and narrows slowly, so that a noisy cut is seldom missed.
  template <class T>
  void record(int64_t found) {
    const int64_t move = width > 0 && key >= 0 ? std::min(std::abs(found - key), kWidest<T>) : 0;
    const int64_t last = std::clamp<int64_t>(width, 0, kWidest<T>);
    width = std::max({3 * move, last - last / 8, kWidest<T> / 256});
    key = found;
  }
};

template <class T>
struct Tally {
  int64_t above = 0, at_high = 0, at_low = 0;
  std::vector<Key<T>> inside;

  void add(const Tally& part) {
    above += part.above;
    at_high += part.at_high;
    at_low += part.at_low;
    inside.insert(inside.end(), part.inside.begin(), part.inside.end());
  }
};

template <class T>
INLINED void tally_span(const T* data, int64_t size, Key<T> low, Key<T> high, Tally<T>& tally) {
  constexpr int64_t kBlock = 512;
  for (int64_t first = 0; first < size; first += kBlock) {
    const T* block = data + first;
    const int count = int(std::min(kBlock, size - first));
    alignas(64) uint8_t inside[kBlock] = {};
    int above = 0, at_high = 0, at_low = 0;
    for (int i = 0; i < count; ++i) {
      const Key<T> key = key_of(block[i]);
      above += key > high, at_high += key == high, at_low += key == low;
      inside[i] = (key > low) & (key < high);
    }
    tally.above += above, tally.at_high += at_high, tally.at_low += at_low;

    // Few flags are set, so list the words of eight that hold any, and look only at those.
    int words[kBlock / 8], word_count = 0, found_count = 0;
    for (int i = 0; i < count; i += 8) {
      uint64_t word;
      std::memcpy(&word, inside + i, 8);
      words[word_count] = i, word_count += word != 0;
    }
    Key<T> found[kBlock];
    for (int w = 0; w < word_count; ++w) {
      for (int i = words[w], end = std::min(i + 8, count); i < end; ++i) {
        found[found_count] = key_of(block[i]), found_count += inside[i];
      }
    }
    tally.inside.insert(tally.inside.end(), found, found + found_count);
  }
}

#ifdef X86_DISPATCH
// Does as tally_span at the speed of memory, since AVX-512 packs the few keys in the bracket by itself.
// Returns how many elements it did.
WIDE inline int64_t tally_wide(const float* data, int64_t size, int32_t low, int32_t high, Tally<float>& tally) {
  constexpr int64_t kBlock = 512;
  const __m512i lows = _mm512_set1_epi32(low), highs = _mm512_set1_epi32(high), bits = _mm512_set1_epi32(0x7fffffff);
  int64_t done = 0, above = 0;
  for (; done + kBlock <= size; done += kBlock) {
    int32_t found[kBlock + 16];
    int count = 0;
    for (int64_t i = done; i < done + kBlock; i += 16) {
      prefetch_after(data + i, 2048);
      const __m512i keys = _mm512_and_si512(_mm512_loadu_si512(data + i), bits);
      const __mmask16 over = _mm512_cmpgt_epi32_mask(keys, highs),
                      inside = _mm512_mask_cmpge_epi32_mask(~over, keys, lows);
      _mm512_storeu_si512(found + count, _mm512_maskz_compress_epi32(inside, keys));
      above += __builtin_popcount(over), count += __builtin_popcount(inside);
    }
    int kept = 0;
    for (int i = 0; i < count; ++i) {
      const int32_t key = found[i];
      tally.at_high += key == high, tally.at_low += key == low;
      found[kept] = key, kept += (key != high) & (key != low);
    }
    tally.inside.insert(tally.inside.end(), found, found + kept);
  }
  tally.above += above;
  return done;
}
#endif

template <class K>
INLINED std::pair<K, K> range_of(const K* keys, int64_t size) {
  K least = keys[0], most = keys[0];
  for (int64_t i = 0; i < size; ++i) least = std::min(least, keys[i]), most = std::max(most, keys[i]);
  return {least, most};
}

// Returns the key of this rank, from 0. Histograms narrow the keys down, which is quicker than partitioning them.
template <class K>
K nth_largest(const std::vector<K>& keys, int64_t rank) {
  constexpr int kBuckets = 256, kLanes = 4;  // so that a run of like keys does not wait on one counter
  const auto [least, most] = VECTORIZED(range_of(keys.data(), int64_t(keys.size())));
  if (least == most) return least;
  int shift = 0;
  while ((most - least) >> shift >= kBuckets) ++shift;
  int64_t counts[kBuckets][kLanes] = {};
  for (size_t i = 0; i < keys.size(); ++i) ++counts[(keys[i] - least) >> shift][i % kLanes];
  const auto count = [&](K bucket) { return std::accumulate(counts[bucket], counts[bucket] + kLanes, int64_t(0)); };
  K bucket = kBuckets - 1;
  while (rank >= count(bucket)) rank -= count(bucket--);
  if (shift == 0) return least + bucket;
  std::vector<K> few(count(bucket) + 1);
  int64_t found = 0;
  for (const K key : keys) few[found] = key, found += (key - least) >> shift == bucket;
  few.pop_back();
  return nth_largest(few, rank);
}

// Two keys that very likely enclose the k-th largest.
template <class T>
std::pair<Key<T>, Key<T>> bracket(const std::vector<Span<T>>& spans, int64_t total, int64_t k) {
  const int64_t stride = std::max<int64_t>(8, int64_t(2 * std::cbrt(double(total))));
  std::vector<Key<T>> sample;
  uint32_t random = 1;  // jitter, so that the sample does not follow one column
  int64_t position = 0;
  for (const Span<T>& span : spans) {
    for (; position < span.size; position += 1 + int64_t(uint64_t(random) * (2 * stride - 1) >> 32)) {
      sample.push_back(key_of(span.data[position]));
      random = random * 1664525u + 1013904223u;
    }
    position -= span.size;
  }
  const int64_t size = sample.size();
  const double share = double(k) / total, margin = 3 * std::sqrt(size * share * (1 - share)) + 2;
  const int64_t top = int64_t(std::floor(size * share - margin)), bottom = int64_t(size * share + margin);
  const Key<T> low = bottom < size ? nth_largest(sample, bottom) : 0;
  return {low, top >= 0 ? nth_largest(sample, top) : kLargestKey<T>};
}

// Returns a tally of each array against a bracket.
template <class T>
std::vector<Tally<T>> tally_each(const std::vector<Span<T>>& spans, Key<T> low, Key<T> high) {
  std::vector<Tally<T>> tallies(spans.size());
  std::mutex mutex;
  // The last array comes first: the step has just written it, so it is still in cache.
  const std::vector<Span<T>> reversed(spans.rbegin(), spans.rend());
  parallel_spans(reversed, [&](size_t s, int64_t begin, int64_t end) {
    const T* data = reversed[s].data;
    Tally<T> part;
#ifdef X86_DISPATCH
    if constexpr (sizeof(T) == 4) begin += kWidePays ? tally_wide(data + begin, end - begin, low, high, part) : 0;
#endif
    VECTORIZED(tally_span(data + begin, end - begin, low, high, part));
    const std::lock_guard lock(mutex);
    tallies[spans.size() - 1 - s].add(part);
  });
  return tallies;
}

// Returns the cut at a key that lies in the bracket of these tallies.
template <class T>
Cut<T> cut_at(Key<T> key, const std::vector<Tally<T>>& tallies, Key<T> low, Key<T> high) {
  Cut<T> cut{key, kLargestKey<T>, {}, {}};
  for (const Tally<T>& tally : tallies) {
    int64_t above = tally.above + (high > key ? tally.at_high : 0);
    int64_t tied = key == high ? tally.at_high : key == low ? tally.at_low : 0;
    Key<T> next = high > key && tally.at_high > 0 ? high : kLargestKey<T>;
    for (const Key<T> other : tally.inside) {
      above += other > key;
      tied += other == key;
      next = std::min(next, other > key ? other : kLargestKey<T>);
    }
    cut.above.push_back(above);
    cut.tied.push_back(tied);
    cut.next = std::min(cut.next, next);
  }
  return cut;
}

// Returns the k-th largest key if it lies in the bracket. If not, it moves the bracket to all of that side.
template <class T>
std::optional<Cut<T>> search(const std::vector<Span<T>>& spans, int64_t k, Key<T>& low, Key<T>& high) {
  const std::vector<Tally<T>> tallies = tally_each(spans, low, high);
  Tally<T> all;
  for (const Tally<T>& tally : tallies) all.add(tally);
  const int64_t to_high = all.above + all.at_high;
  const int64_t to_low = to_high + int64_t(all.inside.size());
  if (k <= all.above) {
    low = high;
    high = kLargestKey<T>;
    return std::nullopt;
  }
  if (k <= to_high) return cut_at(high, tallies, low, high);
  if (k <= to_low) return cut_at(nth_largest(all.inside, k - to_high - 1), tallies, low, high);
  if (low < high && k <= to_low + all.at_low) return cut_at(low, tallies, low, high);
  high = low;
  low = 0;
  return std::nullopt;
}

// Whether a bracket holds more than about 1% of the elements. That happens where very many are nearly equal, as
// zeros are after one step of Adam, and a sample then finds a much narrower one.
template <class T>
bool is_crowded(const std::vector<Span<T>>& spans, int64_t total, Key<T> low, Key<T> high) {
  constexpr int64_t kSamples = 256;
  constexpr int64_t kMostInside = 2;
  const int64_t stride = total / kSamples | 1;  // odd, so that it does not follow one column
  int64_t position = 0;
  int64_t inside = 0;
  for (const Span<T>& span : spans) {
    for (; position < span.size; position += stride) {
      const Key<T> key = key_of(span.data[position]);
      inside += low <= key && key <= high;
    }
    position -= span.size;
  }
  return inside > kMostInside;
}

// Needs 1 <= k <= total.
template <class T>
Cut<T> kth_largest(const std::vector<Span<T>>& spans, int64_t total, int64_t k, Memo& memo) {
  std::optional<Cut<T>> cut;
  if (memo.is_useful<T>()) {
    Key<T> low = Key<T>(memo.key - memo.width), high = Key<T>(memo.key + memo.width);
    if (!is_crowded(spans, total, low, high)) cut = search(spans, k, low, high);
  }
  if (!cut) {
    auto [low, high] = bracket(spans, total, k);
    while (!cut) cut = search(spans, k, low, high);
  }
  memo.record<T>(cut->key);
  return *cut;
}

}  // namespace splitting
