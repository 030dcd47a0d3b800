// Two ways to hold the loss's Hessian H over a working set of weights: through the data, or as a matrix.
//
// Both follow a move d, of which `state` is a linear function: `slope(a)` is (H·d)[a], and `energy` is dᵀ·H·d. With
// one output the intercept is eliminated, which is to centre each column on its curvature-weighted mean.
#pragma once

#include <algorithm>
#include <numeric>
#include <unordered_map>

#include "cpu/linear/loss.h"

namespace splitting::linear {

using Indices = std::vector<int64_t>;

// Weight number v belongs to column v / outputs and to output v % outputs.
struct Data {
  Matrix matrix;
  Loss loss;
  bool intercept;
  Vector norms, masses;  // the 2-norm and the 1-norm of each column, under the sample weights

  bool centres() const { return intercept && loss.outputs == 1; }
  int64_t column_of(int64_t v) const { return loss.outputs == 1 ? v : v / loss.outputs; }
  int64_t offset_of(int64_t v) const { return loss.outputs == 1 ? 0 : v % loss.outputs * loss.samples; }
  Column column(int64_t v) const { return matrix[column_of(v)]; }
};

// H = Zᵀ·Z, less what centring or the other classes take away. Z is held in float32: only the gradient must be exact.
class ThroughData {
 public:
  Vector state, diagonal;

  void build(const Data& data, const Point& point, const Indices& variables) {
    samples_ = data.loss.samples, classes_ = data.loss.outputs > 1;
    const size_t size = point.bends.size();
    state.assign(size + (classes_ ? samples_ : 1), 0.0);  // Z·d, and then its part that H leaves out
    roots_.resize(size), rest_ = size;
    for (size_t i = 0; i < size; ++i) roots_[i] = std::sqrt(point.bends[i]);
    Vector scales(roots_);
    for (size_t i = 0; classes_ && i < size; ++i) scales[i] *= std::sqrt(data.loss.weights[i % samples_]);
    const double centring = data.centres() ? 1 / std::sqrt(dot(roots_.data(), roots_.data(), size)) : 0;

    size_t stored = 0;
    for (int64_t v : variables) stored += data.column(v).size;
    if (values_.size() < stored) values_.resize(stored + stored / 4);
    entries_.clear(), diagonal.clear();
    float* z = values_.data();
    for (int64_t v : variables) {
      const Column x = data.column(v);
      const int64_t offset = data.offset_of(v);
      const double norm = data.norms[data.column_of(v)], *scale = &scales[offset], inverse = norm > 0 ? 1 / norm : 0;
      double squares = 0, along = 0;
      const auto fill = [&](const auto& row) {
#pragma omp simd reduction(+ : squares, along)
        for (int64_t e = 0; e < x.size; ++e) {
          const double root = scale[row(e)], value = z[e] = float(x.values[e] * inverse * root);
          squares += value * value, along += value * root;
        }
      };
      x.rows ? fill([&](int64_t e) { return x.rows[e]; }) : fill([](int64_t e) { return e; });
      entries_.push_back({{z, x.rows, x.size}, offset, norm, along * centring});
      double lost = along * centring * along * centring;
      if (classes_)
        entries_.back().z.each([&](int64_t i, double value) { lost += value * value * point.bends[offset + i]; });
      diagonal.push_back(norm * norm * std::max(squares - lost, 1e-13 * squares + 1e-30));
      z += x.size;
    }
  }

  bool is_sparse() const { return entries_.front().z.rows; }
  int64_t stored(int64_t a) const { return entries_[a].z.size; }

  double slope(int64_t a) const {
    const Entry& entry = entries_[a];
    const double *own = &state[entry.offset], *roots = &roots_[entry.offset], *rest = &state[rest_];
    if (!classes_) return entry.norm * (entry.z.dot(own) - entry.mean * *rest);
    double total = 0;
    const auto sum = [&](const auto& row) {
#pragma omp simd reduction(+ : total)
      for (int64_t e = 0; e < entry.z.size; ++e)
        total += entry.z.values[e] * (own[row(e)] - roots[row(e)] * rest[row(e)]);
    };
    entry.z.rows ? sum([&](int64_t e) { return entry.z.rows[e]; }) : sum([](int64_t e) { return e; });
    return entry.norm * total;
  }

  void move(int64_t a, double step) {
    const Entry& entry = entries_[a];
    const double factor = step * entry.norm, *__restrict roots = &roots_[entry.offset];
    double* __restrict rest = &state[rest_];
    entry.z.add_to(&state[entry.offset], factor);
    if (classes_) entry.z.each([&](int64_t i, double value) { rest[i] += factor * value * roots[i]; });
    else *rest += factor * entry.mean;
  }

  double energy(const Vector&) const {
    return dot(state.data(), state.data(), rest_) - dot(&state[rest_], &state[rest_], state.size() - rest_);
  }

 private:
  struct Entry {
    ColumnOf<float> z;  // divided by the norm, so that it fits float32
    int64_t offset;
    double norm, mean;
  };
  std::vector<Entry> entries_;
  std::vector<float> values_;
  Vector roots_;
  int64_t samples_ = 0, rest_ = 0;
  bool classes_ = false;
};

// H itself. It keeps the curvature that it was first made with, and so can follow a working set that changes.
class Gram {
 public:
  static constexpr int kPanel = 8;  // the columns that are made together

  Vector state, diagonal;
  Indices variables;

  void reset(const Point& point) { bends_ = point.bends, variables.clear(); }
  bool is_set() const { return !bends_.empty(); }

  void build(const Data& data, const Indices& wanted) {
    state.assign(wanted.size(), 0.0);
    if (wanted == variables) return;
    std::unordered_map<int64_t, int64_t> places;
    for (size_t a = 0; a < variables.size(); ++a) places[variables[a]] = a;
    const int64_t size = wanted.size(), old_size = variables.size();
    Indices known, from, fresh;
    for (int64_t a = 0; a < size; ++a) {
      const auto found = places.find(wanted[a]);
      (found == places.end() ? fresh : known).push_back(a);
      if (found != places.end()) from.push_back(found->second);
    }
    Vector matrix(size * size), sums(size);
    for (size_t a = 0; a < known.size(); ++a) {
      for (size_t b = 0; b < known.size(); ++b)
        matrix[known[a] * size + known[b]] = matrix_[from[a] * old_size + from[b]];
      sums[known[a]] = sums_[from[a]];
    }
    matrix_.swap(matrix), sums_.swap(sums), variables = wanted;
    for (size_t a = 0; data.centres() && a < fresh.size(); ++a)
      sums_[fresh[a]] = data.column(wanted[fresh[a]]).dot(bends_.data());

    // Each panel meets itself and all that come after it, so the fullest columns go first, and are read least often.
    std::stable_sort(fresh.begin(), fresh.end(),
                     [&](int64_t a, int64_t b) { return data.column(wanted[a]).size > data.column(wanted[b]).size; });
    const int64_t count = fresh.size();
    fresh.insert(fresh.end(), known.begin(), known.end());
    for (int64_t first = 0; first < count; first += kPanel)
      add_panel(data, &fresh[first], std::min<int64_t>(kPanel, count - first), size - first);
    diagonal.resize(size);
    for (int64_t a = 0; a < size; ++a) diagonal[a] = at(a, a);
  }

  double at(int64_t a, int64_t b) const { return matrix_[a * variables.size() + b]; }
  double slope(int64_t a) const { return state[a]; }
  void move(int64_t a, double step) { add_scaled(state.data(), &matrix_[a * state.size()], step, state.size()); }
  double energy(const Vector& move) const { return dot(move.data(), state.data(), state.size()); }

 private:
  struct alignas(64) Lanes {
    double of[kPanel];
  };

  // The products of the first `width` of some places with all `count` of them.
  void add_panel(const Data& data, const int64_t* places, int width, int64_t count) {
    const int64_t samples = data.loss.samples, outputs = data.loss.outputs, size = variables.size();
    panel_.resize(samples * outputs);
    const auto fill = [&](double on) {  // H times each of the panel's columns, in the space of the margins
      for (int lane = 0; lane < width; ++lane) {
        const int64_t own = data.offset_of(variables[places[lane]]);
        const Column x = data.column(variables[places[lane]]);
        if (outputs == 1) x.each([&](int64_t i, double value) { panel_[i].of[lane] = on * value * bends_[i]; });
        for (int64_t k = 0; outputs > 1 && k < samples * outputs; k += samples) {
          x.each([&](int64_t i, double value) {
            panel_[k + i].of[lane] = on * value * data.loss.weights[i] * bends_[own + i] * ((k == own) - bends_[k + i]);
          });
        }
      }
    };
    fill(1);
    const double centring = data.centres() ? 1 / dot(bends_.data(), data.matrix.ones.data(), samples) : 0;
    for (int64_t done = 0; done < count;) {
      Lanes products[4];
      const bool four = outputs == 1 && !data.matrix.rows && done + 4 <= count;
      if (four) multiply_four(data, places + done, products);
      else
        products[0] = multiply(data.column(variables[places[done]]), &panel_[data.offset_of(variables[places[done]])]);
      for (int n = 0; n < (four ? 4 : 1); ++n, ++done) {
        for (int lane = 0; lane < width; ++lane) {
          const int64_t a = places[lane], b = places[done];
          const double whole = products[n].of[lane], entry = whole - sums_[a] * centring * sums_[b];
          const double norm = data.norms[data.column_of(variables[a])];
          matrix_[a * size + b] = matrix_[b * size + a] =
              a == b ? std::max(entry, 1e-13 * whole + 1e-30 * norm * norm) : entry;
        }
      }
    }
    if (data.matrix.rows) fill(0);
  }

  static void add(Lanes& total, const Lanes& line, double factor) {
#pragma omp simd
    for (int lane = 0; lane < kPanel; ++lane) total.of[lane] += factor * line.of[lane];
  }

  static Lanes multiply(const Column& x, const Lanes* panel) {
    Lanes even{}, odd{};
    const auto line = [&](int64_t e) -> const Lanes& { return panel[x.rows ? x.rows[e] : e]; };
    for (int64_t e = 1; e < x.size; e += 2) add(even, line(e - 1), x.values[e - 1]), add(odd, line(e), x.values[e]);
    if (x.size % 2) add(even, line(x.size - 1), x.values[x.size - 1]);
    add(even, odd, 1);
    return even;
  }

  void multiply_four(const Data& data, const int64_t* places, Lanes* products) const {
    const double* x[4];
    for (int n = 0; n < 4; ++n) x[n] = data.matrix[variables[places[n]]].values;
    Lanes a{}, b{}, c{}, d{};
    for (int64_t i = 0; i < data.loss.samples; ++i) {
      const Lanes& line = panel_[i];
      add(a, line, x[0][i]), add(b, line, x[1][i]), add(c, line, x[2][i]), add(d, line, x[3][i]);
    }
    products[0] = a, products[1] = b, products[2] = c, products[3] = d;
  }

  Vector bends_, matrix_, sums_;
  std::vector<Lanes> panel_;
};

}  // namespace splitting::linear
