// Runs the sweeps of groups.h on the CPU, over a few groups at a time that stay in cache.
#pragma once

#include <algorithm>
#include <vector>

#include "cpu/vectorize.h"
#include "groups.h"

namespace splitting {

// Adds f(index, g) over the members of group first + g to sums[g].
template <class F>
inline void sum_over_members(int64_t size, Groups groups, int64_t first, std::vector<double>& sums, const F f) {
  const int64_t count = sums.size();
  double* const totals = sums.data();
  std::fill(sums.begin(), sums.end(), 0);
  for (int64_t run = first * groups.inner; run < size; run += groups.count * groups.inner) {
    if (groups.inner == 1) {
      INDEPENDENT
      for (int64_t g = 0; g < count; ++g) totals[g] += f(run + g, g);
      continue;
    }
    for (int64_t g = 0; g < count; ++g) {
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (int64_t i = 0; i < groups.inner; ++i) sum += f(run + g * groups.inner + i, g);
      totals[g] += sum;
    }
  }
}

// The same loops, for an f that returns nothing.
template <class F>
inline void for_members(int64_t size, Groups groups, int64_t first, std::vector<double>& sums, const F f) {
  sum_over_members(size, groups, first, sums, [=](int64_t i, int64_t g) {
    f(i, g);
    return 0.0;
  });
}

template <class S, class T = Compute<S>>
INLINED void sweep_groups(const GroupSweeps<S> sweeps, Groups groups, int64_t first, int64_t count) {
  const int64_t size = sweeps.t.size;
  std::vector<double> sums(count);
  std::vector<T> storage(2 * count);
  T* const reaches = storage.data();
  T* const scales = reaches + count;
  if (sweeps.is_amsgrad()) {  // the loop does not vectorise with this choice inside it
    sum_over_members(size, groups, first, sums, [=](int64_t i, int64_t) { return sweeps.largest_square(i); });
  } else {
    sum_over_members(size, groups, first, sums, [=](int64_t i, int64_t) { return sweeps.mean_square(i); });
  }
  for (int64_t g = 0; g < count; ++g) reaches[g] = sweeps.reach(sums[g], size / groups.count);

  // Nearly always no move can reach the limit. The start is then not needed, which saves a quarter of the time.
  const bool is_free =
      std::all_of(reaches, reaches + count, [&](T reach) { return sweeps.outer.is_within_limit(reach); });
  if (is_free) {
    sum_over_members(size, groups, first, sums,
                     [=](int64_t i, int64_t g) { return sweeps.go_to_point(i, reaches[g]); });
  } else {
    sum_over_members(size, groups, first, sums, [=](int64_t i, int64_t g) { return sweeps.measure(i, reaches[g]); });
  }
  for (int64_t g = 0; g < count; ++g) scales[g] = sweeps.scale(sums[g], reaches[g]);
  if (is_free) {
    for_members(size, groups, first, sums,
                [=](int64_t i, int64_t g) { sweeps.t.store(i, sweeps.t.load(i) * scales[g]); });
  } else {
    for_members(size, groups, first, sums, [=](int64_t i, int64_t g) { sweeps.move(i, reaches[g], scales[g]); });
  }
}

}  // namespace splitting
