// Turns a range of a 16-bit parameter into its true float values, and back.
//
// The true value is the parameter plus its compensation, and is worked on in the compensation's place.
// So the sweeps are compiled for float and double alone.
#pragma once

#include "cpu/vectorize.h"
#include "formats.h"

namespace splitting {

template <class S>
INLINED void widen_portably(const S* param, const S* grad, float* value, float* wide_grad, int64_t size) {
  INDEPENDENT
  for (int64_t i = 0; i < size; ++i) value[i] += widen(param[i]), wide_grad[i] = widen(grad[i]);
}

template <class S>
INLINED void narrow_portably(S* param, float* value, int64_t size) {
  INDEPENDENT
  for (int64_t i = 0; i < size; ++i) param[i] = narrow(value[i], S()), value[i] -= widen(param[i]);
}

#ifdef X86_DISPATCH
// Compilers do not vectorise with the instructions for float16. These return how many elements they did.
// Every processor with AVX2 has them.
__attribute__((target("avx,f16c"))) inline int64_t widen_f16c(const Float16* param, const Float16* grad, float* value,
                                                              float* wide_grad, int64_t size) {
  int64_t i = 0;
  for (; i + 8 <= size; i += 8) {
    const __m256 stored = _mm256_cvtph_ps(_mm_loadu_si128(reinterpret_cast<const __m128i*>(param + i)));
    _mm256_storeu_ps(value + i, _mm256_add_ps(stored, _mm256_loadu_ps(value + i)));
    _mm256_storeu_ps(wide_grad + i, _mm256_cvtph_ps(_mm_loadu_si128(reinterpret_cast<const __m128i*>(grad + i))));
  }
  return i;
}

__attribute__((target("avx,f16c"))) inline int64_t narrow_f16c(Float16* param, float* value, int64_t size) {
  int64_t i = 0;
  for (; i + 8 <= size; i += 8) {
    const __m256 z = _mm256_loadu_ps(value + i);
    const __m128i rounded = _mm256_cvtps_ph(z, _MM_FROUND_TO_NEAREST_INT);
    _mm_storeu_si128(reinterpret_cast<__m128i*>(param + i), rounded);
    _mm256_storeu_ps(value + i, _mm256_sub_ps(z, _mm256_cvtph_ps(rounded)));
  }
  return i;
}
#endif

// Adds the parameter to its compensation, `value`, and copies the gradient.
template <class S>
void widen_range(const S* param, const S* grad, float* value, float* wide_grad, int64_t size) {
  int64_t done = 0;
#ifdef X86_DISPATCH
  if constexpr (std::is_same_v<S, Float16>) done = kHasAvx2 ? widen_f16c(param, grad, value, wide_grad, size) : 0;
#endif
  if (done < size) VECTORIZED(widen_portably(param + done, grad + done, value + done, wide_grad + done, size - done));
}

// Rounds `value` into the parameter, and leaves the remainder in its place.
template <class S>
void narrow_range(S* param, float* value, int64_t size) {
  int64_t done = 0;
#ifdef X86_DISPATCH
  if constexpr (std::is_same_v<S, Float16>) done = kHasAvx2 ? narrow_f16c(param, value, size) : 0;
#endif
  if (done < size) VECTORIZED(narrow_portably(param + done, value + done, size - done));
}

}  // namespace splitting
