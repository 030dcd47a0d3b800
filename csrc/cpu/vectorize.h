// VECTORIZED compiles a function for AVX2 and for the x86 baseline; the loader picks the one that runs.
#pragma once

#include <cstdint>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#include <immintrin.h>
#define X86_DISPATCH
#define VECTORIZED __attribute__((target_clones("avx2", "default"), flatten))
#define WIDE __attribute__((target("avx512f,avx512dq,popcnt"), flatten))
// Whether to call a function compiled as WIDE. The first processors with AVX-512 lower their clock after
// it, which slows the rest of the program. VBMI2 marks those that do not: Ice Lake, Zen 4 and later.
inline const bool kWidePays = (__builtin_cpu_init(), __builtin_cpu_supports("avx512vbmi2") && __builtin_cpu_supports("avx512dq"));
// For a kernel that is written once for each width. A dense product beside it would lower the clock as much.
#define AVX512 __attribute__((target("avx512f,avx512bw,avx512vl,fma"), flatten))
#define VBMI __attribute__((target("avx512f,avx512bw,avx512vl,avx512vbmi,fma"), flatten))
#define AVX2 __attribute__((target("avx2,fma"), flatten))
inline const bool kHasAvx2 = (__builtin_cpu_init(), __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"));
inline const bool kHasAvx512 = (__builtin_cpu_init(), __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"));
inline const bool kHasVbmi = kHasAvx512 && __builtin_cpu_supports("avx512vbmi");
#else
#define VECTORIZED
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

#if defined(__GNUC__)
#define PREFETCH(address) __builtin_prefetch(address)
#define UNROLLED _Pragma("GCC unroll 32")
#else
#define UNROLLED
#define PREFETCH(address) void(address)
#endif

// The address may lie beyond the array, which a prefetch allows.
inline void prefetch_after(const void* data, uintptr_t bytes = 512) {
  PREFETCH(reinterpret_cast<const void*>(uintptr_t(data) + bytes));
}
