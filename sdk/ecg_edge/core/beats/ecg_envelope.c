#include "ecg_envelope.h"

#include <string.h>

#define KEPT ECG_ENVELOPE_KEPT
#define BAND_LAG 4   /* steps */
#define SMOOTH_LAG 5 /* steps */
#define REACH 18     /* steps: the refractory period, 200 ms */
#define VALLEY_REACH 22

static inline void extend(ecg_envelope *restrict state, const int32_t *restrict block) {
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
