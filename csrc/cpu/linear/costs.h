// Estimates of the solver's work, in rough nanoseconds, by which it chooses its way.
//
// They were fitted to timings of the fits in benchmarks/linear. Only their ratios matter, and a wrong one costs time
// and never accuracy.
#pragma once

#include <algorithm>
#include <functional>

#include "cpu/linear/gram.h"

namespace splitting::linear::costs {

// For each stored value. A sparse one costs more, since its row is somewhere else in memory.
constexpr double kSweepDense = 0.25;
constexpr double kSweepSparse = 1.4;
constexpr double kGradientDense = 0.25;
constexpr double kGradientSparse = 0.7;
// For each stored value and each panel of a Gram matrix that it meets.
constexpr double kPanelDense = 0.6;
constexpr double kPanelDenseMultinomial = 1;  // which cannot take four columns together
constexpr double kPanelSparse = 1.5;
constexpr double kPanelSparseOutOfCache = 2.5;
constexpr int64_t kSamplesInCache = 12000;  // their panel takes 750 kB
// The overheads.
constexpr double kSweepAWeight = 15;
constexpr double kSweepAMargin = 0.3;
constexpr double kCheckABlock = 20;
constexpr double kGramEntry = 3;                  // to store it, and again to use it in a step
constexpr double kFactorEntriesANanosecond = 30;  // a Cholesky factor takes size³ over this

constexpr int64_t kLargestGram = 4000;  // weights; the matrix then takes 128 MB
// A step ends with the new margins and the new gradient, each of which costs about a sweep.
constexpr double kSweepsAroundAStep = 2;

// One gradient over all the columns, with the choice of the next working set.
inline double of_a_check(const Data& data, const Penalty& penalty) {
  const Matrix& matrix = data.matrix;
  const double of_an_output =
      matrix.rows ? kGradientSparse * matrix.starts[matrix.width] : kGradientDense * matrix.height * matrix.width;
  return data.loss.outputs * of_an_output + kCheckABlock * penalty.blocks;
}

inline double of_a_value_in_a_panel(const Data& data) {
  if (data.matrix.rows) return data.loss.samples > kSamplesInCache ? kPanelSparseOutOfCache : kPanelSparse;
  return data.loss.outputs > 1 ? kPanelDenseMultinomial : kPanelDense;
}

// The parts of a Newton step on some weights.
struct Step {
  double size;     // the number of the weights
  double sweep;    // of coordinate descent through the data
  double forming;  // of the Gram matrix and its factor

  Step(const Data& data, const Indices& variables) : size(variables.size()) {
    const double outputs = data.loss.outputs;
    Vector counts;
    for (int64_t v : variables) counts.push_back(data.column(v).size);
    std::sort(counts.begin(), counts.end(), std::greater<>());
    double stored = 0;
    double meetings = 0;  // a column meets the panels before it, and is written into its own and out again
    for (size_t a = 0; a < counts.size(); ++a) {
      stored += counts[a];
      meetings += counts[a] * (a / Gram::kPanel + 2 * outputs);
    }
    const double a_value = data.matrix.rows ? kSweepSparse : kSweepDense;
    const double states = outputs > 1 ? 2 : 1;  // the parts of ThroughData::state that a value reaches
    sweep = stored * a_value * states + kSweepAWeight * size + kSweepAMargin * outputs * data.loss.samples;
    forming = meetings * of_a_value_in_a_panel(data) + (kGramEntry + size / kFactorEntriesANanosecond) * size * size;
  }

  // If the matrix serves for so many steps.
  double by_gram(double uses) const {
    return size > kLargestGram ? kInfinity : forming / uses + kGramEntry * size * size;
  }

  // If so many sweeps are needed. To scale the data costs one more.
  double through_data(double sweeps) const { return (sweeps + 1) * sweep; }
};

}  // namespace splitting::linear::costs
