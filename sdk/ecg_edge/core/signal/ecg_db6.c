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

/* The second filter of a pair is the first backwards, with every other sign changed. So an even sample x and
 * the odd one y that mirrors it add a x + b y to the first sum and b x - a y to the second. AVX2 gets both
 * from three products: b (x + y), (a - b) x and -(a + b) y. It multiplies by four copies of a factor. */
typedef struct {
    int32_t taps[2][TAPS];
#if defined(ECG_AVX2)
    int64_t folded[TAPS / 2][3][4] __attribute__((aligned(32)));
#endif
} filter_pair;

/* clang-format off */
#if defined(ECG_AVX2)
#define FOUR(value) {value, value, value, value}
#define FOLD(a, b) {FOUR(b), FOUR(a - b), FOUR(-a - b)}
#define FOLDED(...) {__VA_ARGS__}
#else
#define FOLDED(...)
#endif
#define FILTER_PAIR(a, b, c, d, e, f, g, h, i, j, k, l) {                                   \
    {{a, b, c, d, e, f, g, h, i, j, k, l}, {l, -k, j, -i, h, -g, f, -e, d, -c, b, -a}},     \
    FOLDED(FOLD(a, l), FOLD(c, j), FOLD(e, h), FOLD(g, f), FOLD(i, d), FOLD(k, b))}
/* clang-format on */

static const filter_pair ANALYSIS = FILTER_PAIR(H0, H1, H2, H3, H4, H5, H6, H7, H8, H9, H10, H11);
static const filter_pair SYNTHESIS = FILTER_PAIR(H10, H1, H8, H3, H6, H5, H4, H7, H2, H9, H0, H11);

#if defined(ECG_AVX2)
ECG_FOR_AVX2 static inline __m256i add_product(__m256i sum, __m256i values, const int64_t factor[4]) {
    return _mm256_add_epi64(sum, _mm256_mul_epi32(values, _mm256_load_si256((const __m256i *)factor)));
}

/* A vector holds four pairs. The windows that straddle two vectors are shuffled together in registers, since
 * a load that straddles two recent stores would stall. */
ECG_FOR_AVX2 static void filter_avx2(const filter_pair *filters, const int32_t *history, const int32_t *input,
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
        __m256i shared = _mm256_set1_epi64x(1 << 29), first = _mm256_setzero_si256(), second = first;
        ECG_UNROLL_LOOP
        for (int pair = 0; pair < TAPS / 2; pair++) {
            __m256i even = windows[pair], odd = _mm256_srli_epi64(windows[TAPS / 2 - 1 - pair], 32);
            shared = add_product(shared, _mm256_add_epi32(even, odd), filters->folded[pair][0]);
            first = add_product(first, even, filters->folded[pair][1]);
            second = add_product(second, odd, filters->folded[pair][2]);
            /* Or GCC multiplies all first, and runs out of registers. */
            __asm__("" : "+x"(shared), "+x"(first), "+x"(second));
        }
        first = _mm256_add_epi64(first, shared), second = _mm256_add_epi64(second, shared);
        /* Bits 30 to 61 of the two sums make a pair. */
        __m256i both = _mm256_blend_epi32(_mm256_srli_epi64(first, 30), _mm256_slli_epi64(second, 2), 0xAA);
        _mm256_storeu_si256((__m256i *)(output + k), both);
    }
}
#endif

/* `input` starts with the history. */
#if defined(ECG_NEON)
static void filter_run(const filter_pair *filters, const int32_t *input, int32_t *output, int pairs) {
    for (int k = 0; k < 2 * pairs; k += 8) {
        int32x4x2_t result;
        for (int side = 0; side < 2; side++) {
            int64x2_t low = vdupq_n_s64(0), high = low;
            for (int tap = 0; tap < TAPS; tap += 2) {
                int32x4x2_t split = vld2q_s32(input + k + tap);
                for (int odd = 0; odd < 2; odd++) {
                    low = vmlal_n_s32(low, vget_low_s32(split.val[odd]), filters->taps[side][tap + odd]);
                    high = vmlal_high_n_s32(high, split.val[odd], filters->taps[side][tap + odd]);
                }
            }
            result.val[side] = vcombine_s32(vrshrn_n_s64(low, 30), vrshrn_n_s64(high, 30));
        }
        vst2q_s32(output + k, result);
    }
}
#else
static void filter_run(const filter_pair *filters, const int32_t *input, int32_t *output, int pairs) {
    for (int k = 0; k < 2 * pairs; k += 2) {
        int64_t first = 0, second = 0;
        for (int tap = 0; tap < TAPS; tap++) {
            first += (int64_t)filters->taps[0][tap] * input[k + tap];
            second += (int64_t)filters->taps[1][tap] * input[k + tap];
        }
        output[k] = (int32_t)ecg_round_shift(first, 30);
        output[k + 1] = (int32_t)ecg_round_shift(second, 30);
    }
}
#endif

static inline void filter(const filter_pair *filters, const int32_t *history, const int32_t *input,
                          int32_t *output, int pairs) {
#if defined(ECG_AVX2)
    if (ECG_HAS_AVX2) {
        filter_avx2(filters, history, input, output, pairs);
        return;
    }
#endif
    if (pairs == 0) return;
    /* Only the first pairs reach back into the history. */
    int32_t start[ECG_DB6_HISTORY + 2 * FIRST_PAIRS];
    memcpy(start, history, ECG_DB6_HISTORY * sizeof *start);
    memcpy(start + ECG_DB6_HISTORY, input, 2 * FIRST_PAIRS * sizeof *start);
    filter_run(filters, start, output, FIRST_PAIRS);
    filter_run(filters, input + 2 * FIRST_PAIRS - ECG_DB6_HISTORY, output + 2 * FIRST_PAIRS,
               pairs - FIRST_PAIRS);
}

void ecg_db6_analyse(const int32_t *history, const int32_t *signal, int32_t *coefficients, int pairs) {
    filter(&ANALYSIS, history, signal, coefficients, pairs);
}

void ecg_db6_synthesise(const int32_t *history, const int32_t *coefficients, int32_t *signal, int pairs) {
    filter(&SYNTHESIS, history, coefficients, signal, pairs);
}
