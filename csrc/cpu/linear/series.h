// exp and log as power series, since libm's do not vectorise. They are accurate to a few units in the last place.
#pragma once

#include <cstdint>
#include <cstring>

#include "cpu/vectorize.h"

namespace splitting::linear::series {

template <class To, class From>
To bits(From from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

constexpr double kLn2 = 0.6931471805599453;
// ln 2 in two parts. The first ends in zeros, so its product with a small integer is exact.
constexpr double kLn2High = 0.6931471803691238;
constexpr double kLn2Low = 1.9082149292705877e-10;
constexpr double kLeastExponent = -345;  // exp gives about 1e-150 there, whose square is still a normal number
constexpr double kRounder = 0x1.8p52;    // adding this rounds to an integer, and leaves that in the lowest bits
constexpr int kBias = 1023;              // of a double's exponent
constexpr int kMantissaBits = 52;

// For x ≤ 0. With x = k·ln 2 + r, exp(x) = 2ᵏ·(cosh r + sinh r).
inline double exp(double x) {
  x = x > kLeastExponent ? x : kLeastExponent;
  const double rounded = x * (1 / kLn2) + kRounder;
  const double k = rounded - kRounder;
  const double r = (x - k * kLn2High) - k * kLn2Low;
  double even = 1;  // cosh r
  double odd = 1;   // sinh r / r
  UNROLLED for (int n = 12; n > 0; n -= 2) {
    even = 1 + even * (r * r * (1.0 / (n * (n - 1))));
    odd = 1 + odd * (r * r * (1.0 / (n * (n + 1))));
  }
  const double two_to_the_k = bits<double>((bits<uint64_t>(rounded) + kBias) << kMantissaBits);
  return (even + r * odd) * two_to_the_k;
}

// For x in [-1/2, 1]. With s = x/(2 + x), log(1 + x) = 2·(s + s³/3 + s⁵/5 + …), summed as two interleaved series.
inline double log1p(double x) {
  const double s = x / (2 + x);
  const double t = s * s;
  double even = 0;
  double odd = 0;
  UNROLLED for (int n = 29; n > 0; n -= 4) {
    even = even * (t * t) + 1.0 / n;
    odd = odd * (t * t) + 1.0 / (n + 2);
  }
  return 2 * s * (even + t * odd);
}

// For x ≥ 0. With x = 2ᵉ·m and m in [1, 2), log x = e·ln 2 + log m. It is finite at 0.
inline double log(double x) {
  const uint64_t word = bits<uint64_t>(x);
  const double exponent = bits<double>(word >> kMantissaBits | bits<uint64_t>(0x1p52)) - (0x1p52 + kBias);
  const uint64_t fraction = word & ((uint64_t(1) << kMantissaBits) - 1);
  const double mantissa = bits<double>(fraction | bits<uint64_t>(1.0));
  return exponent * kLn2 + log1p(mantissa - 1);
}

}  // namespace splitting::linear::series
