#include "ecg_db6.h"

#include <string.h>

#if defined(ECG_AVX2)
#include <immintrin.h>
#elif defined(ECG_NEON)
#include <arm_neon.h>
#endif

#define TAPS 12
#define FIRST_PAIRS 8

/* The scaling filter (Daubechies 1992, N = 6) in Q30. */
enum {
    H0 = 119765961,
    H1 = 531098358,
    H2 = 806523892,
    H3 = 338497488,
    H4 = -242949865,
    H5 = -139336113,
    H6 = 104691552,
    H7 = 29552452,
    H8 = -33910957,
    H9 = 594684,
    H10 = 5129541,
    H11 = -1156743,
};

/* AVX2 multiplies by four copies of a tap at once, and has too few registers to keep them all. */
/* clang-format off */
#if defined(ECG_AVX2)
typedef struct { int64_t copies[4]; } __attribute__((aligned(32))) tap_entry;
#define TAP(value) {{value, value, value, value}}
#else
typedef struct { int32_t copies[1]; } tap_entry;
#define TAP(value) {{value}}
#endif
/* clang-format on */
#define FILTER(a, b, c, d, e, f, g, h, i, j, k, l) \
    { TAP(a), TAP(b), TAP(c), TAP(d), TAP(e), TAP(f), TAP(g), TAP(h), TAP(i), TAP(j), TAP(k), TAP(l) }

typedef tap_entry filter_pair[2][TAPS];

static const filter_pair ANALYSIS = {
    FILTER(H0, H1, H2, H3, H4, H5, H6, H7, H8, H9, H10, H11),
    FILTER(H11, -H10, H9, -H8, H7, -H6, H5, -H4, H3, -H2, H1, -H0),
};
static const filter_pair SYNTHESIS = {
    FILTER(H10, H1, H8, H3, H6, H5, H4, H7, H2, H9, H0, H11),
    FILTER(H11, -H0, H9, -H2, H7, -H4, H5, -H6, H3, -H8, H1, -H10),
};

#if defined(ECG_AVX2)
ECG_FOR_AVX2 static inline __m256i weigh_avx2(__m256i even, __m256i odd, const tap_entry *taps) {
    return _mm256_add_epi64(_mm256_mul_epi32(even, _mm256_load_si256((const __m256i *)taps)),
                            _mm256_mul_epi32(odd, _mm256_load_si256((const __m256i *)(taps + 1))));
}

/* A vector holds four pairs. The windows that straddle two vectors are shuffled together in registers, since
 * a load that straddles two recent stores would stall. */
ECG_FOR_AVX2 static void filter_avx2(const filter_pair taps, const int32_t *history, const int32_t *input,
                                     int32_t *output, int pairs) {
    __m256i windows[TAPS / 2]; /* the last is the newest, and each begins a pair before the next */
    windows[4] = _mm256_loadu_si256((const __m256i *)history);
    windows[5] = _mm256_loadu_si256((const __m256i *)(history + 2));
    for (int k = 0; k < 2 * pairs; k += 8) {
        windows[0] = windows[4], windows[1] = windows[5];
        windows[5] = _mm256_loadu_si256((const __m256i *)(input + k));
        windows[3] = _mm256_permute2x128_si256(windows[1], windows[5], 0x21);
        windows[2] = _mm256_alignr_epi8(windows[3], windows[1], 8);
        windows[4] = _mm256_alignr_epi8(windows[5], windows[3], 8);
        __m256i first = _mm256_set1_epi64x(1 << 29), second = first;
        ECG_UNROLL_LOOP
        for (int pair = 0; pair < TAPS / 2; pair++) {
            __m256i odd = _mm256_srli_epi64(windows[pair], 32);
            first = _mm256_add_epi64(first, weigh_avx2(windows[pair], odd, taps[0] + 2 * pair));
            second = _mm256_add_epi64(second, weigh_avx2(windows[pair], odd, taps[1] + 2 * pair));
            __asm__(""
                    : "+x"(first), "+x"(second)); /* or GCC multiplies all first, and runs out of registers */
        }
        /* Bits 30 to 61 of the two sums make a pair. */
        __m256i both = _mm256_blend_epi32(_mm256_srli_epi64(first, 30), _mm256_slli_epi64(second, 2), 0xAA);
        _mm256_storeu_si256((__m256i *)(output + k), both);
    }
}
#endif

/* `input` starts with the history. */
#if defined(ECG_NEON)
static void filter_run(const filter_pair taps, const int32_t *input, int32_t *output, int pairs) {
    for (int k = 0; k < 2 * pairs; k += 8) {
        int32x4x2_t result;
        for (int side = 0; side < 2; side++) {
            int64x2_t low = vdupq_n_s64(0), high = low;
            for (int tap = 0; tap < TAPS; tap += 2) {
                int32x4x2_t split = vld2q_s32(input + k + tap);
                for (int odd = 0; odd < 2; odd++) {
                    low = vmlal_n_s32(low, vget_low_s32(split.val[odd]), taps[side][tap + odd].copies[0]);
                    high = vmlal_high_n_s32(high, split.val[odd], taps[side][tap + odd].copies[0]);
                }
            }
            result.val[side] = vcombine_s32(vrshrn_n_s64(low, 30), vrshrn_n_s64(high, 30));
        }
        vst2q_s32(output + k, result);
    }
}
#else
static void filter_run(const filter_pair taps, const int32_t *input, int32_t *output, int pairs) {
    for (int k = 0; k < 2 * pairs; k += 2) {
        int64_t first = 0, second = 0;
        for (int tap = 0; tap < TAPS; tap++) {
            first += (int64_t)taps[0][tap].copies[0] * input[k + tap];
            second += (int64_t)taps[1][tap].copies[0] * input[k + tap];
        }
        output[k] = (int32_t)ecg_round_shift(first, 30);
        output[k + 1] = (int32_t)ecg_round_shift(second, 30);
    }
}
#endif

static inline void filter(const filter_pair taps, const int32_t *history, const int32_t *input,
                          int32_t *output, int pairs) {
#if defined(ECG_AVX2)
    if (ECG_HAS_AVX2) {
        filter_avx2(taps, history, input, output, pairs);
        return;
    }
#endif
    if (pairs == 0) return;
    /* Only the first pairs reach back into the history. */
    int32_t start[ECG_DB6_HISTORY + 2 * FIRST_PAIRS];
    memcpy(start, history, ECG_DB6_HISTORY * sizeof *start);
    memcpy(start + ECG_DB6_HISTORY, input, 2 * FIRST_PAIRS * sizeof *start);
    filter_run(taps, start, output, FIRST_PAIRS);
    filter_run(taps, input + 2 * FIRST_PAIRS - ECG_DB6_HISTORY, output + 2 * FIRST_PAIRS,
               pairs - FIRST_PAIRS);
}

void ecg_db6_analyse(const int32_t *history, const int32_t *signal, int32_t *coefficients, int pairs) {
    filter(ANALYSIS, history, signal, coefficients, pairs);
}

void ecg_db6_synthesise(const int32_t *history, const int32_t *coefficients, int32_t *signal, int pairs) {
    filter(SYNTHESIS, history, coefficients, signal, pairs);
}
