#include "ecg_math.h"

#if defined(ECG_DESKTOP)
#include <math.h>
#endif
#if defined(ECG_AVX2)
#include <immintrin.h>
#endif

int32_t ecg_fine_log2(int64_t a) {
    /* A least-squares fit to log2(1 + x) / x from 0 to 1, in Q30, highest power first. */
    static const int32_t TERMS[] = {-9730758,   54842309,  -145955830, 258267169,
                                    -372247959, 513817354, -774326151, 1549075650};
    if (a < 1) return 0;
    int exponent = ecg_highest_bit((uint64_t)a);
    int_fast32_t x = (int32_t)(((uint64_t)a << (63 - exponent) >> 33) - (1u << 30)), sum = 0;
    for (int i = 0; i < ECG_COUNT(TERMS); i++) sum = (int_fast32_t)((int64_t)(sum + TERMS[i]) * x >> 30);
    return (exponent << 24) + (int32_t)((sum + 32) >> 6);
}

int64_t ecg_power_of_2(ecg_q16 exponent) {
    ecg_q16 x = exponent % ECG_ONE;
    ecg_q16 power = ecg_line(x, ecg_line(x, ECG_LINE(0.07802, x, 0.22607), ECG_Q16(0.69583)), ECG_ONE);
    return ecg_round_shift((int64_t)power << (exponent / ECG_ONE), 16);
}

uint32_t ecg_root(uint64_t a) {
    if (a == 0) return 0;
#ifdef ECG_DESKTOP
    if (a < (uint64_t)1 << 52) return (uint32_t)sqrt((double)(int64_t)a); /* exact in this range */
#endif
    /* Newton's method falls to the root from any start above it. This is its first step from a power of 2. */
    int half = (ecg_highest_bit(a) + 1) / 2;
    uint64_t root = (((uint64_t)1 << half) + (a >> half)) / 2;
    while (root > UINT32_MAX || root * root > a) root = (root + a / root) / 2;
    return (uint32_t)root;
}

#define RANKED_AT_ONCE 16

#if defined(ECG_AVX2)
ECG_FOR_AVX2 static void count_smaller_avx2(const int32_t *values, int count, int first, int32_t *smaller) {
    const __m256i lanes = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7);
    __m256i own[2], counts[2];
    for (int half = 0; half < 2; half++) {
        int start = ecg_min(first + 8 * half, count);
        own[half] = _mm256_maskload_epi32(values + start,
                                          _mm256_cmpgt_epi32(_mm256_set1_epi32(count - start), lanes));
        counts[half] = _mm256_setzero_si256();
    }
#pragma GCC unroll 4
    for (int other = 0; other < count; other++) {
        __m256i value = _mm256_set1_epi32(values[other]);
        for (int half = 0; half < 2; half++)
            counts[half] = _mm256_sub_epi32(counts[half], _mm256_cmpgt_epi32(own[half], value));
    }
    for (int half = 0; half < 2; half++) _mm256_storeu_si256((__m256i *)smaller + half, counts[half]);
}
#endif

/* For RANKED_AT_ONCE values from `first` on, or as many as exist, counts the values that are smaller. */
static inline void count_smaller(const int32_t *values, int count, int first, int32_t *smaller) {
#if defined(ECG_AVX2)
    if (ECG_HAS_AVX2) {
        count_smaller_avx2(values, count, first, smaller);
        return;
    }
#endif
    for (int i = 0; i < ecg_min(RANKED_AT_ONCE, count - first); i++) {
        int32_t sum = 0;
        for (int other = 0; other < count; other++) sum += values[other] < values[first + i];
        smaller[i] = sum;
    }
}

/* Each value goes to the place given by how many are smaller. That takes more comparisons than a sort, but
 * no branch depends on the data, and a processor with vectors makes eight at once. */
ECG_VECTORISED
void ecg_rank(ecg_ranking *ranking, const int32_t *values, int count) {
    int32_t *ordered = ranking->values, unknown = 0;
    for (int i = 0; i < count; i++) unknown += !ecg_known(values[i]);
    for (int first = 0; first < count; first += RANKED_AT_ONCE) {
        ECG_KEEP_LOOP
        for (int i = 0; i < RANKED_AT_ONCE; i++) ordered[first + i] = ECG_UNKNOWN;
    }
    for (int first = 0; first < count; first += RANKED_AT_ONCE) {
        int32_t smaller[RANKED_AT_ONCE];
        count_smaller(values, count, first, smaller);
        for (int i = 0; i < ecg_min(RANKED_AT_ONCE, count - first); i++)
            ordered[smaller[i]] = values[first + i];
    }
    /* ECG_UNKNOWN is the smallest number, so the known values follow the unknown ones. */
    ranking->first = unknown, ranking->count = count - unknown;
}
