// Runs the sweeps of groups.h on the CPU, over a few groups at a time that stay in cache.
#pragma once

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

template <class S, class T = Compute<S>>
INLINED void sweep_groups(const GroupSweeps<S> sweeps, Groups groups, int64_t first, int64_t count) {
  const int64_t size = sweeps.t.size;
  std::vector<double> sums(count);
  std::vector<T> storage(2 * count);
  T* const reaches = storage.data();
  T* const scales = reaches + count;
  sum_over_members(size, groups, first, sums, [=](int64_t i, int64_t) { return sweeps.square(i); });
  for (int64_t g = 0; g < count; ++g) reaches[g] = sweeps.reach(sums[g], size / groups.count);
  sum_over_members(size, groups, first, sums, [=](int64_t i, int64_t g) { return sweeps.measure(i, reaches[g]); });
  for (int64_t g = 0; g < count; ++g) scales[g] = sweeps.scale(sums[g], reaches[g]);
  sum_over_members(size, groups, first, sums, [=](int64_t i, int64_t g) {
    sweeps.move(i, reaches[g], scales[g]);
    return 0.0;
  });
}

}  // namespace splitting
