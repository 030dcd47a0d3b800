// The loss's Hessian H over a working set of weights, as a matrix. It has the methods of `ThroughData`.
#pragma once

#include <algorithm>
#include <unordered_map>

#include "cpu/linear/data.h"

namespace splitting::linear {

// It keeps the curvatures of its last `reset`, and so can follow a working set that changes.
class Gram {
 public:
  static constexpr int kPanel = 8;  // the columns that are made together, which fill a cache line for each sample

  Vector state;  // H·d
  Vector diagonal;

  void reset(const Point& point) {
    curvatures_ = point.curvatures;
    variables_.clear();
  }

  bool is_set() const { return !curvatures_.empty(); }

  // Makes the matrix over these weights. Only the rows of the new ones are computed.
  void build(const Data& data, const Indices& wanted) {
    state.assign(wanted.size(), 0.0);
    if (wanted == variables_) return;
    Indices known;
    Indices fresh;
    keep_known_entries(wanted, known, fresh);
    if (data.centres()) {
      for (int64_t a : fresh) sums_[a] = data.column(wanted[a]).dot(curvatures_.data());
    }

    // Each panel meets itself and all that come after it, so the fullest columns go first, and are read least often.
    const auto is_fuller = [&](int64_t a, int64_t b) {
      return data.column(wanted[a]).size > data.column(wanted[b]).size;
    };
    Indices order = fresh;
    std::stable_sort(order.begin(), order.end(), is_fuller);
    order.insert(order.end(), known.begin(), known.end());
    const int64_t size = wanted.size();
    const int64_t count = fresh.size();
    for (int64_t first = 0; first < count; first += kPanel) {
      add_panel(data, &order[first], std::min<int64_t>(kPanel, count - first), size - first);
    }

    diagonal.resize(size);
    for (int64_t a = 0; a < size; ++a) diagonal[a] = at(a, a);
  }

  double at(int64_t a, int64_t b) const { return matrix_[a * variables_.size() + b]; }
  double slope(int64_t a) const { return state[a]; }
  void move(int64_t a, double step) { add_scaled(state.data(), &matrix_[a * state.size()], step, state.size()); }
  double energy(const Vector& move) const { return dot(move.data(), state.data(), state.size()); }

 private:
  struct alignas(64) Lanes {
    double of[kPanel];
  };

  // Goes over to the wanted weights, and lists the places of those that it had and of the others.
  void keep_known_entries(const Indices& wanted, Indices& known, Indices& fresh) {
    const int64_t size = wanted.size();
    const int64_t old_size = variables_.size();
    std::unordered_map<int64_t, int64_t> places;
    for (int64_t a = 0; a < old_size; ++a) places[variables_[a]] = a;
    Indices old_places;
    for (int64_t a = 0; a < size; ++a) {
      const auto found = places.find(wanted[a]);
      if (found == places.end()) {
        fresh.push_back(a);
      } else {
        known.push_back(a);
        old_places.push_back(found->second);
      }
    }

    Vector matrix(size * size);
    Vector sums(size);
    for (size_t a = 0; a < known.size(); ++a) {
      const double* old_row = &matrix_[old_places[a] * old_size];
      for (size_t b = 0; b < known.size(); ++b) matrix[known[a] * size + known[b]] = old_row[old_places[b]];
      sums[known[a]] = sums_[old_places[a]];
    }
    matrix_.swap(matrix);
    sums_.swap(sums);
    variables_ = wanted;
  }

  // Computes the entries of the first `width` of some places with all `count` of them.
  void add_panel(const Data& data, const int64_t* places, int width, int64_t count) {
    fill_panel(data, places, width, 1);
    const double centring = data.centres() ? 1 / data.sum(curvatures_) : 0;
    const bool takes_four = data.loss.outputs == 1 && !data.matrix.rows;
    for (int64_t done = 0; done < count;) {
      Lanes products[4];
      const int together = takes_four && done + 4 <= count ? 4 : 1;
      if (together == 4) {
        multiply_four(data, places + done, products);
      } else {
        const int64_t v = variables_[places[done]];
        products[0] = multiply(data.column(v), &panel_[data.offset_of(v)]);
      }
      for (int n = 0; n < together; ++n, ++done) {
        for (int lane = 0; lane < width; ++lane)
          store(data, places[lane], places[done], products[n].of[lane], centring);
      }
    }
    if (data.matrix.rows) fill_panel(data, places, width, 0);  // the next sparse panel writes only its own rows
  }

  // Sets each lane of the panel to factor × the loss's Hessian in the margins × the column of a place.
  void fill_panel(const Data& data, const int64_t* places, int width, double factor) {
    const int64_t samples = data.loss.samples;
    const int64_t outputs = data.loss.outputs;
    panel_.resize(samples * outputs);
    for (int lane = 0; lane < width; ++lane) {
      const Column x = data.column(variables_[places[lane]]);
      if (outputs == 1) {
        x.each([&](int64_t i, double value) { panel_[i].of[lane] = factor * value * curvatures_[i]; });
        continue;
      }
      const int64_t own = data.offset_of(variables_[places[lane]]);
      const Vector& p = curvatures_;  // a sample's Hessian is its weight times diag(p) − p·pᵀ
      for (int64_t k = 0; k < samples * outputs; k += samples) {
        x.each([&](int64_t i, double value) {
          panel_[k + i].of[lane] = factor * value * data.loss.weights[i] * p[own + i] * ((k == own) - p[k + i]);
        });
      }
    }
  }

  // H[a, b] = Σ curvature·x[a]·x[b] − sums[a]·sums[b]/Σ curvature.
  void store(const Data& data, int64_t a, int64_t b, double uncentred, double centring) {
    double entry = uncentred - sums_[a] * centring * sums_[b];
    if (a == b) {
      const double norm = data.norm(variables_[a]);
      entry = std::max(entry, kCancellation * uncentred + kLeastCurvature * norm * norm);
    }
    const int64_t size = variables_.size();
    matrix_[a * size + b] = entry;
    matrix_[b * size + a] = entry;
  }

  static void add(Lanes& total, const Lanes& line, double factor) {
#pragma omp simd
    for (int lane = 0; lane < kPanel; ++lane) total.of[lane] += factor * line.of[lane];
  }

  // Two sums hide the latency of an addition.
  static Lanes multiply(const Column& x, const Lanes* panel) {
    Lanes even{};
    Lanes odd{};
    const auto line = [&](int64_t e) -> const Lanes& { return panel[x.rows ? x.rows[e] : e]; };
    for (int64_t e = 1; e < x.size; e += 2) {
      add(even, line(e - 1), x.values[e - 1]);
      add(odd, line(e), x.values[e]);
    }
    if (x.size % 2) add(even, line(x.size - 1), x.values[x.size - 1]);
    add(even, odd, 1);
    return even;
  }

  // Four dense columns share one reading of the panel.
  void multiply_four(const Data& data, const int64_t* places, Lanes* products) const {
    const double* x[4];
    for (int n = 0; n < 4; ++n) x[n] = data.matrix[variables_[places[n]]].values;
    Lanes a{}, b{}, c{}, d{};
    for (int64_t i = 0; i < data.loss.samples; ++i) {
      const Lanes& line = panel_[i];
      add(a, line, x[0][i]);
      add(b, line, x[1][i]);
      add(c, line, x[2][i]);
      add(d, line, x[3][i]);
    }
    products[0] = a;
    products[1] = b;
    products[2] = c;
    products[3] = d;
  }

  Indices variables_;
  Vector curvatures_;
  Vector matrix_;
  Vector sums_;  // Σ curvature·x of each column
  std::vector<Lanes> panel_;
};

}  // namespace splitting::linear
