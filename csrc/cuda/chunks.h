// How a list of tensors is cut into launches, blocks and threads, and what one thread does.
//
// Nothing here needs a GPU or nvcc: the tests run the very same code thread by thread on the host.
#pragma once

#include <algorithm>
#include <vector>

#include "groups.h"

namespace splitting::cuda {

constexpr int kThreads = 256;
constexpr int kLanes = 4;                          // neighbouring elements that a thread loads at once
constexpr int64_t kChunk = 8 * kThreads * kLanes;  // the elements of one block
constexpr int kMaxTensors = 36;                    // a kernel's arguments must fit in 4 KB
constexpr int64_t kMaxBlocks = 0x7fffffff;

struct Place {
  int tensor;
  int64_t begin, end;
};

template <class S>
struct Launch {
  Operands<S> tensors[kMaxTensors];
  int32_t first_block[kMaxTensors + 1];
  bool aligned[kMaxTensors];
  int count;

  HOST_DEVICE int32_t blocks() const { return first_block[count]; }

  HOST_DEVICE Place place_of(int32_t block) const {
    int low = 0;
    for (int high = count; high - low > 1;) {
      const int middle = (low + high) / 2;
      (first_block[middle] <= block ? low : high) = middle;
    }
    const int64_t begin = int64_t(block - first_block[low]) * kChunk, size = tensors[low].size;
    return {low, begin, size - begin < kChunk ? size : begin + kChunk};
  }
};

template <class E>
struct alignas(sizeof(E) * kLanes < 16 ? sizeof(E) * kLanes : 16) Pack {
  E lanes[kLanes];
};

template <class S>
bool is_aligned(const Operands<S>& t) {
  const auto fits = [](const auto* data) {
    return reinterpret_cast<uintptr_t>(data) % alignof(Pack<std::decay_t<decltype(*data)>>) == 0;
  };
  return fits(t.param) && fits(t.grad) && fits(t.compensation) && fits(t.weights) &&
         std::all_of(t.state, t.state + kMaxStates, fits);
}

template <class S>
std::vector<Launch<S>> plan(const std::vector<Operands<S>>& all) {
  std::vector<Launch<S>> launches;
  for (const Operands<S>& tensor : all) {
    const int64_t blocks = (tensor.size + kChunk - 1) / kChunk;  // one tensor fits up to 2^44 elements
    if (blocks == 0) continue;
    if (launches.empty() || launches.back().count == kMaxTensors || launches.back().blocks() + blocks > kMaxBlocks) {
      launches.emplace_back();
    }
    Launch<S>& launch = launches.back();
    launch.tensors[launch.count] = tensor;
    launch.aligned[launch.count] = is_aligned(tensor);
    launch.first_block[launch.count + 1] = int32_t(launch.blocks() + blocks);
    ++launch.count;
  }
  return launches;
}

// Moves up to kLanes elements at `index` between memory and registers: as one vector if it can.
struct Access {
  int64_t index, left;
  bool vector;

  template <class E>
  HOST_DEVICE void load(const E* data, Pack<E>& pack) const {
    if (vector) {
      pack = *reinterpret_cast<const Pack<E>*>(data + index);
    } else {
      for (int lane = 0; lane < kLanes; ++lane) pack.lanes[lane] = lane < left ? data[index + lane] : E();
    }
  }

  template <class E>
  HOST_DEVICE void store(E* data, const Pack<E>& pack) const {
    if (vector) {
      *reinterpret_cast<Pack<E>*>(data + index) = pack;
    } else {
      for (int lane = 0; lane < kLanes; ++lane) {
        if (lane < left) data[index + lane] = pack.lanes[lane];
      }
    }
  }
};

template <class S, class Rule, class T = Compute<S>>
HOST_DEVICE void run_thread(const Launch<S>& launch, const Recipe<T>& recipe, int32_t block, int thread) {
  const Place place = launch.place_of(block);
  const Operands<S>& t = launch.tensors[place.tensor];
  const Rule rule(recipe.rule_coefficients);
  for (int64_t i = place.begin + thread * kLanes; i < place.end; i += kThreads * kLanes) {
    const Access access{i, place.end - i, launch.aligned[place.tensor] && place.end - i >= kLanes};
    Pack<S> param, grad;
    Pack<T> compensation, weights{}, state[kMaxStates], point;
    Metric<T> metrics[kLanes];
    Operands<S> held{param.lanes, grad.lanes, compensation.lanes, weights.lanes, {}, kLanes};
    access.load(t.param, param);
    access.load(t.grad, grad);
    if (t.kCompensated) access.load(t.compensation, compensation);
    if (t.weights) access.load(t.weights, weights);
    for (int s = 0; s < Rule::kStates; ++s) {
      access.load(t.state[s], state[s]);
      held.state[s] = state[s].lanes;
    }

    for (int lane = 0; lane < kLanes; ++lane) {
      const T value = held.advance(lane, rule, metrics + lane);
      point.lanes[lane] = recipe.affine ? value * recipe.scale + recipe.offset : value;
    }
    Proxes<T>::visit(recipe.prox, recipe.prox_coefficients, [&](auto prox) {  // all threads branch alike
      if constexpr (Rule::kHasMetric || !decltype(prox)::kInMetric) {
        for (int lane = 0; lane < kLanes; ++lane) {
          point.lanes[lane] = call_prox(prox, point.lanes[lane], weights.lanes[lane], metrics[lane]);
        }
      }
    });
    for (int lane = 0; lane < kLanes; ++lane) {
      held.store(lane, recipe.affine ? point.lanes[lane] + recipe.shift : point.lanes[lane]);
    }

    access.store(t.param, param);
    if (t.kCompensated) access.store(t.compensation, compensation);
    for (int s = 0; s < Rule::kStates; ++s) access.store(t.state[s], state[s]);
  }
}

// One thread's part in the group of its block. `total` sums a number over the block's threads.
#ifdef __CUDACC__
#pragma nv_exec_check_disable
#endif
template <class S, class Total>
HOST_DEVICE void run_group_thread(const GroupSweeps<S>& sweeps, Groups groups, int64_t group, int thread, int threads,
                                  Total total) {
  const int64_t members = sweeps.t.size / groups.count, inner = groups.inner;
  const auto index = [&](int64_t member) { return (member / inner * groups.count + group) * inner + member % inner; };
  double sum = 0;
  for (int64_t m = thread; m < members; m += threads) sum += sweeps.square(index(m));
  const auto reach = sweeps.reach(total(sum), members);
  sum = 0;
  for (int64_t m = thread; m < members; m += threads) sum += sweeps.measure(index(m), reach);
  const auto scale = sweeps.scale(total(sum), reach);
  for (int64_t m = thread; m < members; m += threads) sweeps.move(index(m), reach, scale);
}

}  // namespace splitting::cuda
