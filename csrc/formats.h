// The 16-bit formats, and their conversions to and from float, rounding to nearest even.
//
// They are written without branches, which torch's are not, so that loops over them vectorise.
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>

#include "catalogue.h"

namespace splitting {

enum class BFloat16 : uint16_t {};
enum class Float16 : uint16_t {};

// The type that arithmetic and state have when parameters are stored as S.
template <class S>
using Compute = std::conditional_t<std::is_same_v<S, double>, double, float>;

template <class To, class From>
HOST_DEVICE inline To reinterpret(From value) {
  static_assert(sizeof(To) == sizeof(From));
  To result;
  memcpy(&result, &value, sizeof(To));
  return result;
}

HOST_DEVICE inline uint32_t select(bool condition, uint32_t yes, uint32_t no) {
  return no ^ ((yes ^ no) & (0u - condition));
}

HOST_DEVICE inline float widen(float x) { return x; }
HOST_DEVICE inline double widen(double x) { return x; }
HOST_DEVICE inline float widen(BFloat16 x) { return reinterpret<float>(uint32_t(x) << 16); }

HOST_DEVICE inline float widen(Float16 x) {
  const uint32_t sign = (uint32_t(x) & 0x8000) << 16, size = uint32_t(x) & 0x7fff;
  const uint32_t normal = (size << 13) + select(size >= 0x7c00, 224u << 23, 112u << 23);
  const uint32_t tiny = reinterpret<uint32_t>(float(int32_t(size)) * 0x1p-24f);
  return reinterpret<float>(sign | select(size < 0x400, tiny, normal));
}

HOST_DEVICE inline BFloat16 narrow(float x, BFloat16) {
  const uint32_t bits = reinterpret<uint32_t>(x);
  return BFloat16((x != x ? 0x7fc00000 : bits + 0x7fff + (bits >> 16 & 1)) >> 16);
}

HOST_DEVICE inline Float16 narrow(float x, Float16) {
  const uint32_t bits = reinterpret<uint32_t>(x), size = bits & 0x7fffffff;
  const uint32_t normal = (size - (112u << 23) + 0xfff + (size >> 13 & 1)) >> 13;
  // A float in [0.5, 1) counts in units of 2^-24, as a denormal Float16 does.
  const uint32_t tiny = reinterpret<uint32_t>(reinterpret<float>(size) + 0.5f) - (126u << 23);
  const uint32_t finite = select(size < 113u << 23, tiny, normal);
  const uint32_t beyond = select(size > 255u << 23, 0x7e00, 0x7c00);
  return Float16((bits >> 16 & 0x8000) | select(size >= 143u << 23, beyond, finite));
}

}  // namespace splitting
