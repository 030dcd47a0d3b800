// Runs the CUDA kernel's code on the host, thread by thread, against a plain loop over the elements.
// Each buffer is allocated at its exact size, so that AddressSanitizer sees any stray access, and UBSan
// sees a misaligned vector.
#include <cstdio>
#include <cstdlib>
#include <deque>
#include <random>

#include "cuda/chunks.h"

using namespace splitting;
using namespace splitting::cuda;

#define REQUIRE(condition) \
  if (!(condition)) std::printf("line %d: %s\n", __LINE__, #condition), std::exit(1)

template <class S, class T = Compute<S>>
struct Tensors {
  std::deque<std::vector<S>> stored;
  std::deque<std::vector<T>> computed;
  std::vector<Operands<S>> all;
  std::mt19937 random{1};

  template <class E>
  E* make(std::deque<std::vector<E>>& pool, int64_t size, int offset) {
    for (E& value : pool.emplace_back(size + offset)) {
      const float number = float(random() % 4096) / 1024 - (std::is_same_v<E, S> ? 2 : 0);
      if constexpr (std::is_floating_point_v<E>)
        value = std::abs(number);
      else
        value = narrow(number, E());
    }
    return pool.back().data() + offset;
  }

  // The n-th tensor has its n-th operand misaligned, if it has that many.
  Tensors(const std::vector<int64_t>& sizes, int states, bool weighted) {
    for (const int64_t size : sizes) {
      int operand = 0;
      const auto offset = [&] { return int(operand++ == int(all.size() % 13)); };
      Operands<S> t{};
      t.size = size, t.param = make(stored, size, offset()), t.grad = make(stored, size, offset());
      if (t.kCompensated) t.compensation = make(computed, size, offset());
      if (weighted) t.weights = make(computed, size, offset());
      for (int s = 0; s < states; ++s) t.state[s] = make(computed, size, offset());
      all.push_back(t);
    }
  }
};

template <class S, class Rule, class T = Compute<S>>
void emulate(const char* prox, bool affine) {
  std::vector<int64_t> sizes;
  for (int64_t size = 0; size < 80; ++size) sizes.push_back(size % 9 ? size : 0);
  sizes.insert(sizes.end(), {kChunk - 1, kChunk, kChunk + 1, 0, 1023, 1025, 2 * kChunk + 3, 1, 1, 1, kChunk + 2});
  Recipe<T> recipe{0, Proxes<T>::find(prox), {}, {}, affine, T(0.9), T(0.1), T(-0.2)};
  for (int i = 0; i < kMaxCoefficients; ++i) {
    recipe.rule_coefficients[i] = T(0.3 + 0.05 * i), recipe.prox_coefficients[i] = T(i == 0   ? 0.8
                                                                                     : i == 6 ? 3
                                                                                              : 0.2 * i);
  }
  const bool weighted = std::string_view(prox).find("weighted_l1") != std::string_view::npos;
  Tensors<S> actual(sizes, Rule::kStates, weighted), expected(sizes, Rule::kStates, weighted);

  const auto launches = plan(actual.all);
  REQUIRE(launches.size() == 3);
  for (const Launch<S>& launch : launches) {
    for (int32_t block = 0; block < launch.blocks(); ++block) {
      for (int thread = 0; thread < kThreads; ++thread) run_thread<S, Rule>(launch, recipe, block, thread);
    }
  }
  for (const Operands<S>& t : expected.all) {
    for (int64_t i = 0; i < t.size; ++i) {
      Metric<T> metric;
      T value = t.advance(i, Rule(recipe.rule_coefficients), &metric);
      if (affine) value = value * recipe.scale + recipe.offset;
      Proxes<T>::visit(recipe.prox, recipe.prox_coefficients,
                       [&](auto f) { value = call_prox(f, value, weighted ? t.weights[i] : 0, metric); });
      t.store(i, affine ? value + recipe.shift : value);
    }
  }
  REQUIRE(actual.stored == expected.stored && actual.computed == expected.computed);
}

// Threads run one after another here, so a first run on copies finds each sum that the block would share.
template <class S, class T = Compute<S>>
void emulate_groups(int64_t outer, Groups groups) {
  const int64_t size = outer * groups.count * groups.inner, members = size / groups.count;
  Recipe<T> recipe{};
  for (int i = 0; i < kMaxCoefficients; ++i)
    recipe.rule_coefficients[i] = recipe.prox_coefficients[i] = T(0.3 + 0.05 * i);
  for (int64_t group = 0; group < groups.count; ++group) {
    double totals[3] = {};
    for (int known = 0; known < 3; ++known) {
      Tensors<S> actual({size}, 2, false), expected({size}, 2, false);
      for (int thread = 0; thread < kThreads; ++thread) {
        int call = 0;
        run_group_thread(GroupSweeps<S>(actual.all[0], recipe), groups, group, thread, kThreads, [&](double own) {
          if (call == known) totals[call] += own;
          return totals[call++];
        });
      }
      if (known < 2) continue;
      const GroupSweeps<S> sweeps(expected.all[0], recipe);
      const T reach = sweeps.reach(totals[0], members), scale = sweeps.scale(totals[1], reach);
      double sums[2] = {};
      for (int64_t i = 0; i < size; ++i) {
        if (i / groups.inner % groups.count != group) continue;
        sums[0] += sweeps.square(i), sums[1] += sweeps.measure(i, reach), sweeps.move(i, reach, scale);
      }
      REQUIRE(std::abs(sums[0] / totals[0] - 1) < 1e-12 && std::abs(sums[1] / totals[1] - 1) < 1e-12);
      REQUIRE(actual.stored == expected.stored && actual.computed == expected.computed);
    }
  }
}

// No memory is touched here, so the tensors can be larger than any.
void indices_have_64_bits() {
  std::vector<Operands<float>> all(4);
  all[0].size = 5, all[1].size = (int64_t(1) << 33) + 7, all[2].size = all[3].size = kChunk << 30;
  const auto launches = plan(all);
  REQUIRE(launches.size() == 2 && launches[0].count == 3 && launches[1].blocks() == 1 << 30);
  const Place last = launches[0].place_of(launches[0].first_block[2] - 1);
  REQUIRE(last.tensor == 1 && last.begin == int64_t(1) << 33 && last.end == all[1].size);
  REQUIRE(launches[1].place_of((1 << 30) - 1).end == all[3].size);
}

int main() {
  for (const char* prox : {"elastic_net", "weighted_l1", "clamp", "piecewise", "log_sum", "l_half"}) {
    emulate<float, SdrAtZ<float>>(prox, false);
    emulate<double, Admm<double>>(prox, true);
  }
  for (const char* prox : {"metric l1", "metric weighted_l1", "metric mcp", "metric log_sum"}) {
    emulate<float, Adam<float>>(prox, false);
  }
  emulate<float, Adam<float, true>>("metric l_half", false);
  emulate<BFloat16, DenseAdam<float>>("elastic_net", false);
  emulate<float, DenseAdam<float, Adam<float, true>>>("elastic_net", false);
  emulate_groups<float>(1, {3, 700}), emulate_groups<BFloat16>(300, {4, 1}), emulate_groups<double>(5, {2, 9});
  emulate<float, Copy<float>>("elastic_net", false);
  emulate<Float16, HeavyBall<float>>("weighted_l1", true);
  emulate<BFloat16, Preconditioned<float, Feedback<float, Admm<float>>>>("clamp", false);
  indices_have_64_bits();
  std::puts("all threads agree");
}
