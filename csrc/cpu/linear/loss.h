// The squared, logistic and multinomial losses, as functions of the margins.
//
// Arrays hold all the samples of one output, and then those of the next. A residual is the derivative of the
// weighted loss with respect to a margin.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>

#include "cpu/linear/columns.h"

namespace splitting::linear {

// libm's functions do not vectorise. These are accurate to a few units in the last place.
namespace series {

template <class To, class From>
To bits(From from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

constexpr double kLn2 = 0.6931471805599453, kLn2High = 0.6931471803691238, kLn2Low = 1.9082149292705877e-10;

// For x ≤ 0. It stops at about 1e-150, whose square is still a normal number.
inline double exp(double x) {
  x = x > -345 ? x : -345;
  const double rounded = x * (1 / kLn2) + 0x1.8p52, k = rounded - 0x1.8p52, r = (x - k * kLn2High) - k * kLn2Low;
  double even = 1, odd = 1;
  UNROLLED for (int n = 12; n > 0; n -= 2) {
    even = 1 + even * (r * r * (1.0 / (n * (n - 1))));
    odd = 1 + odd * (r * r * (1.0 / (n * (n + 1))));
  }
  return (even + r * odd) * bits<double>((bits<uint64_t>(rounded) + 1023) << 52);
}

// For x in [-1/2, 1].
inline double log1p(double x) {
  const double s = x / (2 + x), t = s * s;
  double even = 0, odd = 0;
  UNROLLED for (int n = 29; n > 0; n -= 4) even = even * (t * t) + 1.0 / n, odd = odd * (t * t) + 1.0 / (n + 2);
  return 2 * s * (even + t * odd);
}

// For x ≥ 0. It is finite at 0.
inline double log(double x) {
  const uint64_t word = bits<uint64_t>(x);
  const double exponent = bits<double>(word >> 52 | 0x4330000000000000) - (0x1p52 + 1023);
  return exponent * kLn2 + log1p(bits<double>((word & 0xfffffffffffff) | 0x3ff0000000000000) - 1);
}

}  // namespace series

// A loss at some margins.
struct Point {
  Vector margins, residuals;
  Vector bends;  // each sample's weighted second derivative, or its probabilities if there are several outputs
  double loss = 0;
};

struct Loss {
  bool squared;
  int64_t samples, outputs;
  const double *targets, *weights;  // a label is a number from 0

  void evaluate(Point& point) const {
    point.residuals.resize(point.margins.size()), point.bends.resize(point.margins.size());
    if (outputs > 1) return evaluate_classes(point);
    const double* __restrict m = point.margins.data(), * __restrict y = targets, * __restrict w = weights;
    double* __restrict r = point.residuals.data(), * __restrict h = point.bends.data(), total = 0;
    if (squared) {
#pragma omp simd reduction(+ : total)
      for (int64_t i = 0; i < samples; ++i) r[i] = w[i] * (m[i] - y[i]), h[i] = w[i], total += r[i] * (m[i] - y[i]) / 2;
    } else {
#pragma omp simd reduction(+ : total)
      for (int64_t i = 0; i < samples; ++i) {
        const double sign = 1 - 2 * y[i], lag = sign * m[i], odds = series::exp(-std::fabs(lag)),
                     share = 1 / (1 + odds);
        r[i] = sign * w[i] * (lag > 0 ? share : odds * share);
        h[i] = w[i] * odds * share * share;
        total += w[i] * (series::log1p(odds) + (lag > 0 ? lag : 0));
      }
    }
    point.loss = total;
  }

  // Adds to `residuals` how they change, to first order, if the margins move by `shift`.
  void respond(const Point& point, const Vector& shift, Vector& residuals) const {
    for (int64_t i = 0; i < samples; ++i) {
      double mean = 0;
      for (int64_t k = i; outputs > 1 && k < samples * outputs; k += samples) mean += point.bends[k] * shift[k];
      for (int64_t k = i; k < samples * outputs; k += samples) {
        residuals[k] += (outputs > 1 ? weights[i] : 1) * point.bends[k] * (shift[k] - mean);
      }
    }
  }

  // Moves residuals to the nearest that some margins could give, which the dual function needs. Returns whether any
  // moved.
  bool confine(Vector& residuals) const {
    int64_t moved = 0;
    for (int64_t i = 0; !squared && outputs == 1 && i < samples; ++i) {
      const double sign = 1 - 2 * targets[i], wrong = sign * residuals[i];
      const double inside = wrong < 0 ? 0 : wrong > weights[i] ? weights[i] : wrong;
      moved += inside != wrong, residuals[i] = sign * inside;
    }
    for (int64_t i = 0; outputs > 1 && i < samples; ++i) {
      double &own = residuals[int64_t(targets[i]) * samples + i], others = own = 0;
      for (int64_t k = i; k < samples * outputs; k += samples) others += residuals[k] = std::max(residuals[k], 0.0);
      for (int64_t k = i; others > weights[i] && k < samples * outputs; k += samples)
        residuals[k] *= weights[i] / others;
      own = -std::min(others, weights[i]), moved = 1;
    }
    return moved;
  }

  // The loss's share of the duality gap, for the dual point factor·dual: 0 where that is the point's own residual.
  double gap(const Point& point, const Vector& dual, double factor) const {
    const double* __restrict d = dual.data(), * __restrict r = point.residuals.data(), * __restrict w = weights;
    double total = 0;
    if (squared) {
#pragma omp simd reduction(+ : total)
      for (int64_t i = 0; i < samples; ++i) total += (r[i] - factor * d[i]) * (r[i] - factor * d[i]) / (2 * w[i]);
      return total;
    }
    const double* __restrict y = targets;
    for (int64_t k = 0; k < outputs; ++k, d += samples) {
      const double both = outputs == 1, label = double(k);
#pragma omp simd reduction(+ : total)
      for (int64_t i = 0; i < samples; ++i) {  // q·log(q) over the classes. The sample's own class has 1 − q.
        const double q = factor * std::fabs(d[i]) / w[i], small = std::max(std::min(q, 1 - q), 0.0);
        const double side = q < 0.5 ? 1 : -1, is_large = (y[i] == label ? side : -side) > 0 ? 1 : 0;
        total += w[i] * (std::max(both, 1 - is_large) * small * series::log(small) +
                         std::max(both, is_large) * (1 - small) * series::log1p(-small));
      }
    }
    return std::max(point.loss + total - factor * dot(dual.data(), point.margins.data(), dual.size()), 0.0);
  }

 private:
  void evaluate_classes(Point& point) const {
    const double* m = point.margins.data();
    double *p = point.bends.data(), *r = point.residuals.data();
    Vector best(m, m + samples), others(samples, 0.0);
    for (int64_t k = 1; k < outputs; ++k) {
      for (int64_t i = 0; i < samples; ++i) best[i] = m[k * samples + i] > best[i] ? m[k * samples + i] : best[i];
    }
    for (int64_t k = 0; k < outputs; ++k) {
#pragma omp simd
      for (int64_t i = 0; i < samples;
           ++i) {  // the others are summed apart, since 1 − p loses a confident sample's digits
        const double odds = p[k * samples + i] = series::exp(m[k * samples + i] - best[i]);
        others[i] += targets[i] == double(k) ? 0 : odds;
      }
    }
    point.loss = 0;
    for (int64_t i = 0; i < samples; ++i) {
      const int64_t own = int64_t(targets[i]) * samples + i;
      const double share = 1 / (p[own] + others[i]);
      point.loss += weights[i] * (std::log1p(others[i] + (p[own] - 1)) + (best[i] - m[own]));
      for (int64_t k = i; k < samples * outputs; k += samples) r[k] = weights[i] * (p[k] *= share);
      r[own] = -weights[i] * others[i] * share;
    }
  }
};

}  // namespace splitting::linear
