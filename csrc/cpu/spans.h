// Shares the elements of many tensors evenly among torch's threads.
#pragma once

#include <torch/csrc/stable/ops.h>

#include <algorithm>
#include <vector>

namespace splitting {

constexpr int64_t kGrain = 32768;  // fewer elements are not worth waking a thread for

// Calls f(index, begin, end) on ranges that together cover each item's `size` elements once.
template <class Item, class F>
void parallel_spans(const std::vector<Item>& items, const F& f) {
  std::vector<int64_t> starts{0};
  for (const Item& item : items) starts.push_back(starts.back() + item.size);
  torch::stable::parallel_for(0, starts.back(), kGrain, [&](int64_t begin, int64_t end) {
    size_t index = std::upper_bound(starts.begin(), starts.end(), begin) - starts.begin() - 1;
    for (; starts[index] < end; ++index) {
      const int64_t first = std::max(begin, starts[index]), last = std::min(end, starts[index + 1]);
      if (first < last) f(index, first - starts[index], last - starts[index]);
    }
  });
}

}  // namespace splitting
