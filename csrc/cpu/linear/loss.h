// The squared, logistic and multinomial losses, as functions of the margins.
//
// Arrays hold all the samples of one output, and then those of the next. A residual is the derivative of the
// weighted loss with respect to a margin.
#pragma once

#include <algorithm>
#include <cmath>

#include "cpu/linear/columns.h"
#include "cpu/linear/series.h"

namespace splitting::linear {

// A loss at some margins.
struct Point {
  Vector margins;
  Vector residuals;
  Vector curvatures;  // each sample's weighted second derivative, or its probabilities if there are several outputs
  double loss = 0;
};

struct Loss {
  bool squared;
  int64_t samples;
  int64_t outputs;
  const double* targets;  // a label is a number from 0
  const double* weights;

  // Fills in a point, given its margins.
  void evaluate(Point& point) const {
    point.residuals.resize(point.margins.size());
    point.curvatures.resize(point.margins.size());
    if (outputs > 1) {
      evaluate_multinomial(point);
    } else if (squared) {
      evaluate_squared(point);
    } else {
      evaluate_logistic(point);
    }
  }

  // Adds to `residuals` how they change, to first order, if the margins move by `shift`.
  void add_response(const Point& point, const Vector& shift, Vector& residuals) const {
    if (outputs == 1) {
      for (int64_t i = 0; i < samples; ++i) residuals[i] += point.curvatures[i] * shift[i];
      return;
    }
    const Vector& p = point.curvatures;  // a sample's Hessian is its weight times diag(p) − p·pᵀ
    for (int64_t i = 0; i < samples; ++i) {
      double mean = 0;
      for (int64_t k = i; k < samples * outputs; k += samples) mean += p[k] * shift[k];
      for (int64_t k = i; k < samples * outputs; k += samples) residuals[k] += weights[i] * p[k] * (shift[k] - mean);
    }
  }

  // Moves residuals into the domain of the dual function: those that some margins could give. Returns whether any
  // may have moved.
  bool clamp_to_domain(Vector& residuals) const {
    if (squared) return false;
    if (outputs == 1) return clamp_logistic(residuals);
    clamp_multinomial(residuals);
    return true;
  }

  // The loss's share of the duality gap at the dual point u = factor·dual. It is loss(m) + loss*(u) − uᵀm, where loss*
  // is the conjugate, and so is 0 if u is the point's own residual.
  double gap(const Point& point, const Vector& dual, double factor) const {
    if (squared) return squared_gap(point, dual, factor);
    const double product = factor * dot(dual.data(), point.margins.data(), dual.size());
    return std::max(point.loss + negative_entropy(dual, factor) - product, 0.0);
  }

 private:
  void evaluate_squared(Point& point) const {
    const double* __restrict margin = point.margins.data();
    const double* __restrict target = targets;
    const double* __restrict weight = weights;
    double* __restrict residual = point.residuals.data();
    double* __restrict curvature = point.curvatures.data();
    double total = 0;
#pragma omp simd reduction(+ : total)
    for (int64_t i = 0; i < samples; ++i) {
      const double error = margin[i] - target[i];
      residual[i] = weight[i] * error;
      curvature[i] = weight[i];
      total += residual[i] * error / 2;
    }
    point.loss = total;
  }

  // A sample's loss is log(1 + exp(z)), where z is the log-odds of the wrong class.
  void evaluate_logistic(Point& point) const {
    const double* __restrict margin = point.margins.data();
    const double* __restrict label = targets;
    const double* __restrict weight = weights;
    double* __restrict residual = point.residuals.data();
    double* __restrict curvature = point.curvatures.data();
    double total = 0;
#pragma omp simd reduction(+ : total)
    for (int64_t i = 0; i < samples; ++i) {
      const double sign = 1 - 2 * label[i];
      const double z = sign * margin[i];
      const double odds = series::exp(-std::fabs(z));  // of the less likely class
      const double likelier = 1 / (1 + odds);          // the probability of the other
      residual[i] = sign * weight[i] * (z > 0 ? likelier : odds * likelier);
      curvature[i] = weight[i] * odds * likelier * likelier;
      total += weight[i] * (series::log1p(odds) + (z > 0 ? z : 0));
    }
    point.loss = total;
  }

  void evaluate_multinomial(Point& point) const {
    const double* margin = point.margins.data();
    double* p = point.curvatures.data();
    double* residual = point.residuals.data();
    Vector largest(margin, margin + samples);
    for (int64_t k = 1; k < outputs; ++k) {
      const double* own = margin + k * samples;
      for (int64_t i = 0; i < samples; ++i) largest[i] = own[i] > largest[i] ? own[i] : largest[i];
    }

    // The odds of the wrong classes are summed apart, since 1 − p loses a confident sample's digits.
    Vector wrong(samples, 0.0);
    for (int64_t k = 0; k < outputs; ++k) {
#pragma omp simd
      for (int64_t i = 0; i < samples; ++i) {
        const double odds = series::exp(margin[k * samples + i] - largest[i]);
        p[k * samples + i] = odds;
        wrong[i] += targets[i] == double(k) ? 0 : odds;
      }
    }

    point.loss = 0;
    for (int64_t i = 0; i < samples; ++i) {
      const int64_t right = int64_t(targets[i]) * samples + i;
      const double normaliser = 1 / (p[right] + wrong[i]);
      point.loss += weights[i] * (std::log1p(wrong[i] + (p[right] - 1)) + (largest[i] - margin[right]));
      for (int64_t k = i; k < samples * outputs; k += samples) {
        p[k] *= normaliser;
        residual[k] = weights[i] * p[k];
      }
      residual[right] = -weights[i] * wrong[i] * normaliser;
    }
  }

  // A residual is ± the sample's weight times the probability of the wrong class.
  bool clamp_logistic(Vector& residuals) const {
    int64_t moved = 0;
    for (int64_t i = 0; i < samples; ++i) {
      const double sign = 1 - 2 * targets[i];
      const double wrong = sign * residuals[i];
      const double inside = std::min(std::max(wrong, 0.0), weights[i]);
      moved += inside != wrong;
      residuals[i] = sign * inside;
    }
    return moved;
  }

  // The wrong classes have residuals of 0 or more, which sum to at most the weight. The right one has minus that sum.
  void clamp_multinomial(Vector& residuals) const {
    for (int64_t i = 0; i < samples; ++i) {
      double& right = residuals[int64_t(targets[i]) * samples + i];
      right = 0;
      double wrong = 0;
      for (int64_t k = i; k < samples * outputs; k += samples) {
        residuals[k] = std::max(residuals[k], 0.0);
        wrong += residuals[k];
      }
      if (wrong > weights[i]) {
        for (int64_t k = i; k < samples * outputs; k += samples) residuals[k] *= weights[i] / wrong;
      }
      right = -std::min(wrong, weights[i]);
    }
  }

  // Σ (residual − u)²/(2·weight).
  double squared_gap(const Point& point, const Vector& dual, double factor) const {
    const double* __restrict u = dual.data();
    const double* __restrict residual = point.residuals.data();
    const double* __restrict weight = weights;
    double total = 0;
#pragma omp simd reduction(+ : total)
    for (int64_t i = 0; i < samples; ++i) {
      const double difference = residual[i] - factor * u[i];
      total += difference * difference / (2 * weight[i]);
    }
    return total;
  }

  // Σ weight·p·log(p) over the classes. With q = |u|/weight, a wrong class has p = q and the right one p = 1 − q. One
  // output stands for both classes. Each term is computed from the smaller of p and 1 − p, which keeps its digits.
  double negative_entropy(const Vector& dual, double factor) const {
    const double* __restrict label = targets;
    const double* __restrict weight = weights;
    const double has_both = outputs == 1;
    double total = 0;
    for (int64_t k = 0; k < outputs; ++k) {
      const double* __restrict u = &dual[k * samples];
      const double own_label = double(k);
#pragma omp simd reduction(+ : total)
      for (int64_t i = 0; i < samples; ++i) {
        const double q = factor * std::fabs(u[i]) / weight[i];
        const double small = std::max(std::min(q, 1 - q), 0.0);
        const double side = q < 0.5 ? 1 : -1;  // numbers in place of flags let the loop vectorise
        const double is_large = (label[i] == own_label ? side : -side) > 0 ? 1 : 0;
        const double of_small = std::max(has_both, 1 - is_large) * small * series::log(small);
        const double of_large = std::max(has_both, is_large) * (1 - small) * series::log1p(-small);
        total += weight[i] * (of_small + of_large);
      }
    }
    return total;
  }
};

}  // namespace splitting::linear
