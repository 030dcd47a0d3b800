// The quadratic model of a Newton step, with its penalty, and a point that moves on it.
#pragma once

#include <cmath>

#include "cpu/linear/columns.h"

namespace splitting::linear {

// A run of weights whose penalty is l1·‖w‖ + l2·‖w‖²/2.
struct Block {
  int64_t first;
  int64_t size;
  double l1;
  double l2;
  bool positive;

  int64_t end() const { return first + size; }

  // Whether an extrapolation of a weight must end at zero instead: it may neither leave zero nor cross a kink there.
  bool stops_at_zero(double from, double to) const {
    const bool has_kink = positive || (size == 1 && l1 > 0);
    return from == 0 || (has_kink && from * to < 0);
  }

  double penalty(const double* w) const {
    if (size == 1) return (l1 + l2 / 2 * std::fabs(w[first])) * std::fabs(w[first]);
    const double squares = dot(w + first, w + first, size);
    return l1 * std::sqrt(squares) + l2 / 2 * squares;
  }
};

// gradientᵀ·(x − start) + (x − start)ᵀ·H·(x − start)/2 + the penalty of x. Its vectors have an entry for each variable.
struct Model {
  Indices variables;
  std::vector<Block> blocks;
  Vector start;
  Vector gradient;
  Vector x;

  double penalty_change(const Vector& to) const {
    double total = 0;
    for (const Block& block : blocks) total += block.penalty(to.data()) - block.penalty(start.data());
    return total;
  }
};

// A model's x, with a Hessian whose state follows x − start.
template <class Hessian>
struct Iterate {
  Model& model;
  Hessian& hessian;
  Vector& x = model.x;

  // The derivative of the smooth part.
  double slope(int64_t a) const { return model.gradient[a] + hessian.slope(a); }

  void set(int64_t a, double value) {
    if (value == x[a]) return;
    hessian.move(a, value - x[a]);
    x[a] = value;
  }

  void go_back(const Vector& old_x, const Vector& old_state) {
    x = old_x;
    hessian.state = old_state;
  }

  // How much higher the model is than at the start.
  double value() const {
    Vector move(x);
    add_scaled(move.data(), model.start.data(), -1, move.size());
    return dot(move.data(), model.gradient.data(), move.size()) + hessian.energy(move) / 2 + model.penalty_change(x);
  }

  double penalty() const {
    double total = 0;
    for (const Block& block : model.blocks) total += block.penalty(x.data());
    return total;
  }
};

}  // namespace splitting::linear
