#include "ecg_envelope.h"

#include <string.h>

#if defined(ECG_AVX2)
#include <immintrin.h>
#endif

#define KEPT ECG_ENVELOPE_KEPT
#define BAND_LAG 4   /* steps */
#define SMOOTH_LAG 5 /* steps */
#define REACH 18     /* steps: the refractory period, 200 ms */
#define VALLEY_REACH 22

#if defined(ECG_AVX2)
#define LOAD(values) _mm256_loadu_si256((const __m256i *)(values))
#define STORE(values, vector) _mm256_storeu_si256((__m256i *)(values), vector)

/* back[n] becomes the eight steps that begin n before `now`. Loading them would stall, as a load does that
 * straddles two recent stores. */
ECG_FOR_AVX2 static inline void look_back(__m256i before, __m256i now, __m256i back[8]) {
    back[0] = now, back[4] = _mm256_permute2x128_si256(before, now, 0x21);
    back[1] = _mm256_alignr_epi8(now, back[4], 12), back[5] = _mm256_alignr_epi8(back[4], before, 12);
    back[2] = _mm256_alignr_epi8(now, back[4], 8), back[6] = _mm256_alignr_epi8(back[4], before, 8);
    back[3] = _mm256_alignr_epi8(now, back[4], 4), back[7] = _mm256_alignr_epi8(back[4], before, 4);
}

/* `extend`, eight steps at a time. GCC's vector type lets the sums be written as they are there. */
ECG_FOR_AVX2 static void extend_avx2(ecg_envelope *restrict state, const int32_t *restrict block) {
    typedef int32_t eight __attribute__((vector_size(32)));
#define BACK(steps) ((eight)back[steps])
#define SIZE(values) ((eight)_mm256_abs_epi32((__m256i)(values)))
    __m256i back[16], earlier_rising = _mm256_set1_epi32(state->rising);
    ECG_UNROLL_LOOP
    for (int k = 0; k < KEPT; k += 8) {
        STORE(state->slow + k, LOAD(state->slow + ECG_STEPS + k));
        STORE(state->envelope + k, LOAD(state->envelope + ECG_STEPS + k));
    }
    STORE(state->activity, LOAD(state->activity + ECG_STEPS));
    STORE(state->activity + 8, LOAD(state->activity + ECG_STEPS + 8));
    ECG_UNROLL_LOOP
    for (int k = 0; k < ECG_STEPS; k += 8) {
        __m256 rows[4]; /* row n holds the ticks of steps n and n + 4 */
        for (int n = 0; n < 4; n++) {
            const float *ticks = (const void *)(block + ECG_STEP * (k + n));
            __m256 lower = _mm256_castps128_ps256(_mm_loadu_ps(ticks));
            rows[n] = _mm256_insertf128_ps(lower, _mm_loadu_ps(ticks + 4 * ECG_STEP), 1);
        }
        __m256 early[2] = {_mm256_unpacklo_ps(rows[0], rows[1]), _mm256_unpacklo_ps(rows[2], rows[3])};
        __m256 late[2] = {_mm256_unpackhi_ps(rows[0], rows[1]), _mm256_unpackhi_ps(rows[2], rows[3])};
        eight x[4] = {(eight)_mm256_shuffle_ps(early[0], early[1], 0x44),
                      (eight)_mm256_shuffle_ps(early[0], early[1], 0xEE),
                      (eight)_mm256_shuffle_ps(late[0], late[1], 0x44),
                      (eight)_mm256_shuffle_ps(late[0], late[1], 0xEE)};
        eight rising = x[1] + 2 * x[2] + 3 * x[3];
        look_back(earlier_rising, (__m256i)rising, back);
        earlier_rising = (__m256i)rising, state->rising = rising[7];
        __m256i slow = (__m256i)((BACK(1) + 4 * (x[0] + x[1] + x[2] + x[3]) - rising) >> 4);
        STORE(state->slow + KEPT + k, slow);

        look_back(LOAD(state->slow + KEPT + k - 8), slow, back);
        eight slope = BACK(3) - BACK(5), twice = 2 * BACK(BAND_LAG);
        eight odd = 2 * SIZE(slope) + SIZE(3 * slope - BACK(1) + BACK(7));
        eight even = 2 * SIZE(twice - BACK(2) - BACK(6)) + 5 * SIZE(twice - BACK(1) - BACK(7));
        __m256i activity = (__m256i)((odd + even) >> 4);
        STORE(state->activity + 16 + k, activity);

        look_back(LOAD(state->activity + 8 + k), activity, back);
        look_back(LOAD(state->activity + k), LOAD(state->activity + 8 + k), back + 8);
        eight middle = BACK(2) + BACK(3) + BACK(4) + BACK(SMOOTH_LAG) + BACK(6) + BACK(7) + BACK(8);
        STORE(state->envelope + KEPT + k,
              (__m256i)((BACK(0) + BACK(10) + 2 * (BACK(1) + BACK(9)) + 3 * middle) >> 3));
    }
}
#endif

static inline void extend(ecg_envelope *restrict state, const int32_t *restrict block) {
#if defined(ECG_AVX2)
    if (ECG_HAS_AVX2) {
        extend_avx2(state, block);
        return;
    }
#endif
    memmove(state->slow, state->slow + ECG_STEPS, KEPT * sizeof *block);
    memmove(state->envelope, state->envelope + ECG_STEPS, KEPT * sizeof *block);
    memcpy(state->activity, state->activity + ECG_STEPS, 16 * sizeof *block);

    /* A step is a triangular mean of seven ticks: the rising side comes from the four ticks before its own.
     */
    int32_t rising[1 + ECG_STEPS], falling[ECG_STEPS];
    rising[0] = state->rising;
    ECG_KEEP_LOOP
    for (int k = 0; k < ECG_STEPS; k++) {
        const int32_t *x = block + ECG_STEP * k;
        rising[k + 1] = x[1] + 2 * x[2] + 3 * x[3];
        falling[k] = 4 * (x[0] + x[1] + x[2] + x[3]) - rising[k + 1];
    }
    state->rising = rising[ECG_STEPS];
    ECG_KEEP_LOOP
    for (int k = 0; k < ECG_STEPS; k++) state->slow[KEPT + k] = (rising[k] + falling[k]) >> 4;
    for (int k = 0; k < ECG_STEPS; k++) {
        const int32_t *x = state->slow + KEPT + k - BAND_LAG;
        /* Odd and even filters together answer to a slope and to a peak, so a complex gives one hump.
         * Three centre on 22 Hz; the last, on 15 Hz, keeps wide ventricular beats. */
        int32_t slope = x[1] - x[-1];
        int32_t odd = 2 * ecg_abs(slope) + ecg_abs(3 * slope - x[3] + x[-3]);
        int32_t even = 2 * ecg_abs(2 * x[0] - x[2] - x[-2]) + 5 * ecg_abs(2 * x[0] - x[3] - x[-3]);
        state->activity[16 + k] = (odd + even) >> 4;
    }
    for (int k = 0; k < ECG_STEPS; k++) {
        const int32_t *x = state->activity + 16 + k - SMOOTH_LAG;
        int32_t middle = x[-3] + x[-2] + x[-1] + x[0] + x[1] + x[2] + x[3];
        state->envelope[KEPT + k] = (x[-5] + x[5] + 2 * (x[-4] + x[4]) + 3 * middle) >> 3;
    }
}

/* Both take 8 values or more. The last eight go back over some, so that all make whole vectors. */
static inline int32_t highest(const int32_t *values, int count) {
    int32_t result = 0;
    ECG_KEEP_LOOP
    for (int i = 0; i < 8; i++) {
        int32_t best = values[count - 8 + i];
        ECG_UNROLL_LOOP
        for (int first = 0; first < count - 8; first += 8) best = ecg_max(best, values[first + i]);
        result = ecg_max(result, best);
    }
    return result;
}

static inline int32_t lowest(const int32_t *values, int count) {
    int32_t result = INT32_MAX;
    ECG_KEEP_LOOP
    for (int i = 0; i < 8; i++) {
        int32_t best = values[count - 8 + i];
        ECG_UNROLL_LOOP
        for (int first = 0; first < count - 8; first += 8) best = ecg_min(best, values[first + i]);
        result = ecg_min(result, best);
    }
    return result;
}

/* Sets the peak's shape and frequency from the signal around `slow`. */
static inline void describe(ecg_peak *peak, const int32_t *slow) {
    const int32_t *x = slow - ECG_SHAPE / 2;
    int32_t steepest = 1, slopes = 1, bends = 0, steps[ECG_SHAPE + 1];
    for (int i = 0; i <= ECG_SHAPE; i++) steepest = ecg_max(steepest, ecg_abs(x[i] - x[i - 1]));
    int64_t gain = ((int64_t)127 << 32) / steepest;
    for (int i = 0; i <= ECG_SHAPE; i++) steps[i] = (int32_t)ecg_round_shift((x[i] - x[i - 1]) * gain, 32);
    for (int i = 0; i < ECG_SHAPE; i++) peak->shape[i] = (int8_t)((steps[i] + steps[i + 1]) / 2);
    for (int i = 4; i < ECG_SHAPE - 3; i++) {
        int32_t bend = peak->shape[i] - peak->shape[i - 1];
        slopes += peak->shape[i] * peak->shape[i];
        bends += bend * bend;
    }
    peak->frequency = bends * 256 / slopes;
}

ECG_VECTORISED
bool ecg_envelope_peak(ecg_envelope *state, const int32_t block[ECG_BLOCK], ecg_peak *peak) {
    extend(state, block);
    const int32_t *envelope = state->envelope + KEPT - ECG_PEAK_AHEAD;
    state->ticks += ECG_BLOCK;
    /* A block is shorter than the reach, so only its highest step can be a peak. Of equals the first wins. */
    int32_t height = highest(envelope, ECG_STEPS), at = ECG_STEPS;
    ECG_KEEP_LOOP
    for (int k = 0; k < ECG_STEPS; k++) at = ecg_min(at, k + ECG_STEPS * (envelope[k] != height));
    if (ecg_max(highest(envelope + at - REACH, REACH) + 1, highest(envelope + at + 1, REACH)) > height)
        return false;

    int step = at - ECG_PEAK_AHEAD - BAND_LAG - SMOOTH_LAG;
    const int32_t *slow = state->slow + KEPT + step;
    int32_t left = lowest(envelope + at - VALLEY_REACH, VALLEY_REACH);
    int32_t right = lowest(envelope + at + 1, VALLEY_REACH);
    int32_t slope = 0;
    for (int i = -4; i < 4; i++) slope = ecg_max(slope, ecg_abs(slow[i + 1] - slow[i]));
    *peak = (ecg_peak){
        .tick = state->ticks - ECG_BLOCK + ECG_STEP * step,
        .height = height,
        .slope = slope,
        .valley = ecg_max(left, right),
        .floor = ecg_min(left, right),
        .following = highest(envelope + at + REACH, ECG_PEAK_AHEAD - REACH + 1),
    };
    describe(peak, slow);
    return true;
}
