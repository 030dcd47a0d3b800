// VECTORIZED(call) compiles a call for AVX2 and for the x86 baseline, and makes the one that the processor can run.
// The function that it calls is marked INLINED. clang cannot clone a template, so this does not use target_clones.
#pragma once

#include <cstdint>

#if defined(__GNUC__)
#define INLINED inline __attribute__((always_inline))
#define PREFETCH(address) __builtin_prefetch(address)
#define UNROLLED _Pragma("GCC unroll 32")
#else
#define INLINED inline
#define PREFETCH(address) void(address)
#define UNROLLED
#endif

#if defined(__x86_64__) && defined(__GNUC__) && !defined(_WIN32)
#include <immintrin.h>
#define X86_DISPATCH
#define SUPPORTS(feature) (__builtin_cpu_init(), __builtin_cpu_supports(feature))
inline const bool kHasAvx2 = SUPPORTS("avx2") && SUPPORTS("fma");
inline const bool kHasAvx512 = SUPPORTS("avx512bw") && SUPPORTS("avx512vl");
inline const bool kHasVbmi = kHasAvx512 && SUPPORTS("avx512vbmi");

template <class F>
__attribute__((target("avx2"), flatten)) auto for_avx2(const F& f) {
  return f();
}
template <class F>
__attribute__((flatten, noinline)) auto for_baseline(const F& f) {
  return f();
}
template <class F>
auto dispatched(const F& f) {
  return kHasAvx2 ? for_avx2(f) : for_baseline(f);
}
#define VECTORIZED(...) dispatched([&]() __attribute__((always_inline)) { return __VA_ARGS__; })

// Whether to call a function compiled as WIDE. The first processors with AVX-512 lower their clock after
// it, which slows the rest of the program. VBMI2 marks those that do not: Ice Lake, Zen 4 and later.
#define WIDE __attribute__((target("avx512f,avx512dq,popcnt"), flatten))
inline const bool kWidePays = SUPPORTS("avx512vbmi2") && SUPPORTS("avx512dq");

// For a kernel that is written once for each width. A dense product beside it would lower the clock as much.
#define AVX2 __attribute__((target("avx2,fma"), flatten))
#define AVX512 __attribute__((target("avx512f,avx512bw,avx512vl,fma"), flatten))
#define VBMI __attribute__((target("avx512f,avx512bw,avx512vl,avx512vbmi,fma"), flatten))
#else
#define VECTORIZED(...) (__VA_ARGS__)
#define WIDE
constexpr bool kWidePays = false;
#endif

// Precedes a loop whose iterations touch different memory.
#if defined(__clang__)
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#elif defined(__GNUC__)
#define INDEPENDENT _Pragma("GCC ivdep")
#else
#define INDEPENDENT
#endif

// The address may lie beyond the array, which a prefetch allows.
inline void prefetch_after(const void* data, uintptr_t bytes = 512) {
  PREFETCH(reinterpret_cast<const void*>(uintptr_t(data) + bytes));
}
