#include "ecg_baseline.h"

#include <string.h>

#define KNOTS ECG_BASELINE_KNOTS
#define SPACING (ECG_BLOCK / KNOTS)

/* Medians of the KNOTS overlapping windows of `width` in `values`. The median is the largest value
 * with at most width / 2 below it; counting has no branch, and the windows fill a vector's lanes. */
static inline void medians_of(const int32_t *values, int width, int32_t medians[KNOTS]) {
    int32_t best[KNOTS] = {INT32_MIN, INT32_MIN, INT32_MIN, INT32_MIN};
    for (int i = 0; i < width; i++) {
        int32_t below[KNOTS] = {0};
        for (int j = 0; j < width; j++) {
            for (int k = 0; k < KNOTS; k++) below[k] += values[j + k] < values[i + k];
        }
        for (int k = 0; k < KNOTS; k++) best[k] = ecg_max(best[k], below[k] <= width / 2 ? values[i + k] : INT32_MIN);
    }
    memcpy(medians, best, sizeof best);
}

ECG_VECTORISED
void ecg_baseline_remove(ecg_baseline *state, int32_t block[ECG_BLOCK]) {
    int32_t means[ECG_BASELINE_SHORT - 1 + KNOTS], medians[ECG_BASELINE_LONG - 1 + KNOTS], knots[1 + KNOTS];
    memcpy(means, state->means, sizeof state->means);
    memcpy(medians, state->medians, sizeof state->medians);
    for (int k = 0; k < KNOTS; k++) {
        int32_t sum = SPACING / 2;
        for (int i = 0; i < SPACING; i++) sum += block[k * SPACING + i];
        means[ECG_BASELINE_SHORT - 1 + k] = sum >> 4;
    }
    knots[0] = state->knot;
    medians_of(means, ECG_BASELINE_SHORT, medians + ECG_BASELINE_LONG - 1);
    medians_of(medians, ECG_BASELINE_LONG, knots + 1);
    memcpy(state->means, means + KNOTS, sizeof state->means);
    memcpy(state->medians, medians + KNOTS, sizeof state->medians);
    state->knot = knots[KNOTS];

    int32_t oldest[ECG_BLOCK];
    memcpy(oldest, state->delayed, sizeof oldest);
    memmove(state->delayed, state->delayed + ECG_BLOCK, sizeof state->delayed - sizeof oldest);
    memcpy(state->delayed + ECG_BASELINE_DELAY - ECG_BLOCK, block, sizeof oldest);
    for (int k = 0; k < KNOTS; k++) {
        for (int i = 0; i < SPACING; i++) {
            int32_t line = knots[k] + (((knots[k + 1] - knots[k]) * (2 * i + 1) + SPACING) >> 5);
            block[k * SPACING + i] = ecg_saturate(oldest[k * SPACING + i] - line, ECG_SAMPLE_MAX);
        }
    }
}
