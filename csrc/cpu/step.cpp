// Launches the step on the CPU, in one pass over memory.
//
// The elastic net, which covers no prox, L1 and L2 too, shares a loop with the rule. Any other prox
// follows the rule over a block that is still in cache. So the number of compiled loops is the sum of
// the rules and the operators, not their product.
#include <torch/csrc/stable/library.h>

#include "cpu/group_sweeps.h"
#include "cpu/spans.h"
#include "cpu/vectorize.h"
#include "cpu/widen.h"
#include "operators.h"

namespace splitting {
namespace {

constexpr int64_t kBlock = 1024;      // elements that stay in the first-level cache
constexpr int64_t kShortBlock = 256;  // elements that are fetched while the last are worked on
constexpr int64_t kTile = 16384;      // elements that stay in the second-level cache
constexpr int64_t kShortestRun = 256;

// The Metric of each element of a block.
template <class T>
struct Metrics {
  alignas(64) T reach[kShortBlock];
  alignas(64) T start[kShortBlock];
};

// Notes each element's metric, if the rule has a metric and the prox in it is still to come.
template <class T, class Rule, class Prox>
inline void rule_loop(const Operands<T> t, const Rule rule, const Prox prox, Metrics<T>* metrics) {
  const auto update = [&](int64_t i) {
    Metric<T> metric;
    const T point = t.advance(i, rule, &metric);
    t.param[i] = call_prox(prox, point, T(1), metric);
    if constexpr (Rule::kHasMetric && !Prox::kInMetric) {
      metrics->reach[i] = metric.reach;
      metrics->start[i] = metric.start;
    }
  };
  // With three arrays or more, the processor's own prefetcher falls behind.
  constexpr int64_t kLine = 64 / sizeof(T);
  int64_t begin = 0;
  for (; Rule::kStates > 0 && begin + kLine <= t.size; begin += kLine) {
    prefetch_after(t.param + begin), prefetch_after(t.grad + begin);
    for (int s = 0; s < Rule::kStates; ++s) prefetch_after(t.state[s] + begin);
    INDEPENDENT
    for (int64_t i = 0; i < kLine; ++i) update(begin + i);
  }
  INDEPENDENT
  for (int64_t i = begin; i < t.size; ++i) update(i);
}

template <class T, class Rule, class Prox>
INLINED void sweep_rule(const Operands<T>& t, const Rule& rule, const Prox& prox, Metrics<T>* metrics) {
  rule_loop(t, rule, prox, metrics);
}

// While the tensors fit in cache, arithmetic bounds the loop.
template <class T, class Rule, class Prox>
WIDE void sweep_rule_wide(const Operands<T>& t, const Rule& rule, const Prox& prox, Metrics<T>* metrics) {
  rule_loop(t, rule, prox, metrics);
}

template <class T, class Prox>
INLINED void sweep_prox(T* z, const T* weights, const Metrics<T>* metrics, const Prox prox, int64_t size) {
  INDEPENDENT
  for (int64_t i = 0; i < size; ++i) {
    Metric<T> metric;
    if constexpr (Prox::kInMetric) metric = {metrics->reach[i], metrics->start[i]};
    z[i] = call_prox(prox, z[i], Prox::kWeighted ? weights[i] : T(1), metric);
  }
}

template <class T>
INLINED double sum_squares(const T* z, int64_t size) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int64_t i = 0; i < size; ++i) sum += double(z[i]) * double(z[i]);
  return sum;
}

template <class T>
struct Affine : Prox<2> {
  T scale, offset;
  Affine(T scale, T offset) : scale(scale), offset(offset) {}
  T operator()(T x, T) const { return x * scale + offset; }
};

// Between `rule` and `store`, a range's true values are in z_.
template <class S, class T = Compute<S>>
class Sweeper {
 public:
  Sweeper(const Operands<S>& operands, const Recipe<T>& recipe) : t_(operands), recipe_(recipe) {
    if constexpr (kCompensated) {
      z_ = t_.compensation;
    } else {
      z_ = t_.param;
    }
  }

  void elementwise(int64_t begin, int64_t end) const {
    const bool one_loop = (recipe_.prox == elastic_net_ || is_metric_net()) && !recipe_.affine;
    const int64_t block = kCompensated || has_metric() ? kShortBlock : one_loop ? end - begin : kBlock;
    for (int64_t first = begin; first < end; first += block) {
      const int64_t last = std::min(first + block, end);
      if (one_loop) {
        rule(recipe_.prox_coefficients, first, last);
      } else {
        before_prox(first, last);
        Proxes<T>::visit(recipe_.prox, recipe_.prox_coefficients, [&](auto prox) { apply(prox, first, last); });
        if (recipe_.affine) apply(Affine<T>(1, recipe_.shift), first, last);
      }
      store(first, last);
    }
  }

  // Handles the groups whose share of the elements starts in the range.
  void group_lasso(Groups layout, int64_t begin, int64_t end) const {
    const int64_t groups = layout.count, inner = layout.inner;
    const int64_t group_size = t_.size / groups, stop = (end + group_size - 1) / group_size;
    const int64_t tile = std::max({kTile / group_size, kShortestRun / inner, int64_t(1)});
    std::vector<double> squares;
    std::vector<T> scales;
    for (int64_t first = (begin + group_size - 1) / group_size; first < stop; first += tile) {
      const int64_t count = std::min(tile, stop - first);
      if (recipe_.prox == kMetricGroupLasso) {
        VECTORIZED(sweep_groups(GroupSweeps<S>(t_, recipe_), layout, first, count));
        continue;
      }
      squares.assign(count, 0);
      for (int64_t run = first * inner; run < t_.size; run += groups * inner) {
        before_prox(run, run + count * inner);
        if (inner == 1) {
          for (int64_t g = 0; g < count; ++g) squares[g] += double(z_[run + g]) * z_[run + g];
        } else {
          for (int64_t g = 0; g < count; ++g) squares[g] += VECTORIZED(sum_squares(z_ + run + g * inner, inner));
        }
      }
      scales.clear();
      for (double sum : squares) scales.push_back(T(group_scale(std::sqrt(sum), recipe_.prox_coefficients[0])));
      for (int64_t run = first * inner; run < t_.size; run += groups * inner) {
        if (inner == 1) {
          for (int64_t g = 0; g < count; ++g) z_[run + g] = z_[run + g] * scales[g] + recipe_.shift;
        } else {
          for (int64_t g = 0; g < count; ++g) {
            apply(Affine<T>(scales[g], recipe_.shift), run + g * inner, run + (g + 1) * inner);
          }
        }
        store(run, run + count * inner);
      }
    }
  }

 private:
  static constexpr bool kCompensated = Operands<S>::kCompensated;
  using MetricNet = InMetric<T, L1AtStep<T>>;

  void rule(const T* elastic_net, int64_t begin, int64_t end) const {
    const int64_t block = kCompensated || has_metric() ? kShortBlock : end - begin;
    for (int64_t first = begin; first < end; first += block) {
      const int64_t size = std::min(block, end - first);
      if constexpr (kCompensated) {
        alignas(64) T grad[kShortBlock];
        for (int64_t i = first; i < first + size; i += 32) {
          prefetch_after(t_.param + i, 1024), prefetch_after(t_.grad + i, 1024);
        }
        widen_range(t_.param + first, t_.grad + first, z_ + first, grad, size);
        apply(elastic_net, grad, first, size);
      } else {
        apply(elastic_net, t_.grad + first, first, size);
      }
    }
  }

  void apply(const T* elastic_net, const T* grad, int64_t begin, int64_t size) const {
    Operands<T> part{z_ + begin, grad, nullptr, nullptr, {}, size};
    for (int s = 0; s < kMaxStates && t_.state[s]; ++s) part.state[s] = t_.state[s] + begin;
    const auto run = [&](auto rule, auto prox) {
      kWidePays ? sweep_rule_wide(part, rule, prox, &metrics_) : VECTORIZED(sweep_rule(part, rule, prox, &metrics_));
    };
    if (is_metric_net() && !recipe_.affine) return run(Adam<T>(recipe_.rule_coefficients), MetricNet(elastic_net));
    Rules<T>::visit(recipe_.rule, recipe_.rule_coefficients, [&](auto rule) { run(rule, ElasticNet<T>(elastic_net)); });
  }

  bool has_metric() const { return recipe_.rule == adam_ || recipe_.rule == amsgrad_; }
  bool is_metric_net() const { return recipe_.rule == adam_ && recipe_.prox == metric_net_; }

  // Leaves the argument of the prox in z_.
  void before_prox(int64_t begin, int64_t end) const {
    constexpr T identity[kMaxCoefficients] = {0, 1};
    rule(identity, begin, end);
    if (recipe_.affine) apply(Affine<T>(recipe_.scale, recipe_.offset), begin, end);
  }

  template <class Prox>
  void apply(const Prox& prox, int64_t begin, int64_t end) const {
    VECTORIZED(sweep_prox(z_ + begin, Prox::kWeighted ? t_.weights + begin : nullptr, &metrics_, prox, end - begin));
  }

  void store(int64_t begin, int64_t end) const {
    if constexpr (kCompensated) narrow_range(t_.param + begin, z_ + begin, end - begin);
  }

  static inline const int elastic_net_ = Proxes<T>::find(ElasticNet<T>::kName);
  static inline const int metric_net_ = Proxes<T>::find("metric l1");
  static inline const int adam_ = Rules<T>::find(Adam<T>::kName);
  static inline const int amsgrad_ = Rules<T>::find(Adam<T, true>::kName);
  mutable Metrics<T> metrics_;  // those of the block which the rule swept last
  const Operands<S>& t_;
  const Recipe<T>& recipe_;
  T* z_;
};

}  // namespace

void launch_on_cpu(const Step& step) {
  with_operands(step, [&](const auto& all, const auto& recipe) {
    parallel_spans(all, [&](size_t t, int64_t begin, int64_t end) {
      const Sweeper sweeper(all[t], recipe);
      recipe.prox >= 0 ? sweeper.elementwise(begin, end) : sweeper.group_lasso(step.groups(t), begin, end);
    });
  });
}

STABLE_TORCH_LIBRARY_FRAGMENT(torch_splitting, m) {
  m.def(
      "step(Tensor(a!)[] params, Tensor[] grads, Tensor(b!)[] states, Tensor(c!)[] compensations, "
      "Tensor[] weights, str rule, float[] rule_coefficients, str prox, float[] prox_coefficients, "
      "float[] affine, int dim) -> ()");
  m.def(
      "prox(Tensor(a!) out, Tensor x, Tensor[] weights, str name, float[] coefficients, float[] affine, "
      "int dim) -> ()");
  m.def("soft_threshold(Tensor(a!) out, Tensor x, float threshold) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(torch_splitting, CPU, m) {
  m.impl("step", TORCH_BOX(&step_operator<launch_on_cpu>));
  m.impl("prox", TORCH_BOX(&prox_operator<launch_on_cpu>));
  m.impl("soft_threshold", TORCH_BOX(&soft_threshold_operator<launch_on_cpu>));
}

}  // namespace splitting
