/* Conventions and integer arithmetic shared by the core.
 *
 * The core is C99 with no floating point, heap or mutable global; the caller owns all state.
 * It assumes that >> of a negative value is an arithmetic shift, as GCC, Clang and MSVC define it.
 * Samples are plain integers in any unit. Each stage rounds to the nearest unit, so shift a narrow
 * converter's samples left until a QRS complex spans 2^13 or more.
 */
#ifndef ECG_FIXED_H
#define ECG_FIXED_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define ECG_RATE 360           /* Hz, after resampling; a tick is one sample at this rate */
#define ECG_BLOCK 64           /* ticks that each stage handles at once */
#define ECG_SAMPLE_MAX 8388607 /* input and output saturate at plus and minus this: 24 bits */
#define ECG_STAGE_MAX 16777215 /* bound between stages, where the first sample is subtracted */

/* Vector code is bit-exact with the portable code, which -DECG_PORTABLE selects. On x86-64 the
 * choice is made at run time; NEON is part of every 64-bit ARM processor. */
#if !defined(ECG_PORTABLE) && defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define ECG_AVX2 1
#define ECG_VECTORISED __attribute__((target_clones("avx2", "default"), flatten))
/* A function that is marked ECG_FOR_AVX2 may be called only if ECG_HAS_AVX2 is true. */
#define ECG_FOR_AVX2 __attribute__((target("avx2")))
#define ECG_HAS_AVX2 __builtin_cpu_supports("avx2")
#elif defined(__GNUC__)
/* These functions have large arrays. Inlined, those would stay on the stack throughout their callers. */
#define ECG_VECTORISED __attribute__((noinline))
#else
#define ECG_VECTORISED
#endif
#if !defined(ECG_PORTABLE) && defined(__aarch64__)
#define ECG_NEON 1
#endif

/* GCC unrolls a short loop before it tries to vectorise it, and then no longer can. ECG_KEEP_LOOP prevents
 * that. ECG_UNROLL_LOOP does the opposite, so that the loop around this one can be vectorised. */
#if defined(__GNUC__) && __GNUC__ >= 8 && !defined(__clang__)
#define ECG_KEEP_LOOP _Pragma("GCC unroll 3")
#define ECG_UNROLL_LOOP _Pragma("GCC unroll 32")
#else
#define ECG_KEEP_LOOP
#define ECG_UNROLL_LOOP
#endif

static inline int32_t ecg_min(int32_t a, int32_t b) { return a < b ? a : b; }
static inline int32_t ecg_max(int32_t a, int32_t b) { return a > b ? a : b; }
static inline int32_t ecg_abs(int32_t a) { return a < 0 ? -a : a; }
static inline int32_t ecg_saturate(int32_t a, int32_t limit) { return ecg_min(ecg_max(a, -limit), limit); }

/* a / 2^bits, halves rounded up. */
static inline int64_t ecg_round_shift(int64_t a, int bits) {
    return (a + ((int64_t)1 << (bits - 1))) >> bits;
}

/* The position of the highest set bit; `a` must not be zero. */
static inline int ecg_highest_bit(uint64_t a) {
#if defined(__GNUC__)
    return 63 - __builtin_clzll(a);
#else
    int position = 0;
    for (int bits = 32; bits > 0; bits /= 2) position += a >> (position + bits) ? bits : 0;
    return position;
#endif
}

/* log2(a) in Q8, within 0.01; 0 for a below 1. */
static inline int32_t ecg_log2(int32_t a) {
    uint32_t mantissa = (uint32_t)ecg_max(a, 1);
    int32_t exponent = ecg_highest_bit(mantissa);
    int32_t fraction = (int32_t)((mantissa << (31 - exponent) >> 23) & 255);
    return exponent * 256 + fraction + ((fraction * (256 - fraction) * 89) >> 16);
}

/* Replaces `leaving`, which must be present, with `entering` in an ascending array. No branch on data. */
static inline void ecg_replace_sorted(int32_t *sorted, int count, int32_t leaving, int32_t entering) {
    int32_t below = INT32_MIN;
    for (int i = 0; i < count - 1; i++) {
        int32_t kept = sorted[i + (sorted[i] >= leaving)];
        sorted[i] = ecg_max(below, ecg_min(kept, entering));
        below = kept;
    }
    sorted[count - 1] = ecg_max(below, entering);
}

#endif
