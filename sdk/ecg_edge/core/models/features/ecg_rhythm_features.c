/* The default rhythm model's inputs: the beats of the last 30 s, their mean shape, and statistics of both.
 * Above 128 beats a minute the window holds more than ECG_RHYTHM_BEATS, and the oldest are left out. */
#include <string.h>

#include "ecg_features.h"

#define BEATS ECG_RHYTHM_BEATS
#define SEQUENCE_WIDTH 16
#define SEQUENCE_BYTES (BEATS * SEQUENCE_WIDTH * sizeof(ecg_q16))
#define TIMING_STATISTICS 21

static int32_t first_row(const ecg_moment *moment) {
    const ecg_fact *fact = moment->fact;
    return ecg_first_row_from(moment->history, fact->tick - ECG_RHYTHM_TICKS, fact->row, BEATS);
}

/* Whether the beat is of the dominant template's kind. */
static bool is_normal(const ecg_row *row) { return ecg_measure(row, ECG_QRS_LIKENESS) >= ECG_Q16(0.9); }

/* A row for each beat, with zeros before the first: its interval in five forms, and some of its traits. */
static void beat_sequence(ecg_moment *moment, const ecg_input *input, const ecg_tensor *tensor) {
    static const int TRAITS[] = {ECG_QRS_LIKENESS,  ECG_OWN_LIKENESS, ECG_OWN_SHARE,  ECG_LOG_SIZE,
                                 ECG_LOG_SHARPNESS, ECG_P_LIKENESS,   ECG_P_REPEATS,  ECG_LOG_P_ERROR,
                                 ECG_T_LIKENESS,    ECG_OVER_LEVEL,   ECG_OVER_VALLEY};
    int32_t first = first_row(moment);
    (void)input;
    ecg_q16 *rows = memset(moment->scratch, 0, SEQUENCE_BYTES);
    for (int32_t place = 0; place < BEATS; place++) {
        int32_t row = moment->fact->row + 1 - BEATS + place;
        ecg_q16 *next = rows + place * SEQUENCE_WIDTH;
        if (row >= first) {
            const ecg_row *beat = ecg_row_at(moment->history, row);
            ecg_q16 step = ecg_minus(beat->interval, ecg_interval_at(moment->history, row - 1));
            *next++ = beat->rr ? 3 * ECG_ONE : 0;
            *next++ = ECG_LINE(2, beat->interval, 0.7);
            *next++ = ECG_LINE(6, step, 0);
            *next++ = ECG_LINE(20, ecg_size(step), 0);
            *next++ = ECG_LINE(5, ecg_minus(beat->interval, ecg_usual_interval(beat->usual_rr)), 0);
            ecg_q16 traits[ECG_TRAITS];
            ecg_traits(beat, traits);
            for (int i = 0; i < ECG_COUNT(TRAITS); i++) *next++ = traits[TRAITS[i]];
        }
    }
    ecg_put_squashed(tensor, 0, rows, BEATS * SEQUENCE_WIDTH);
}

/* The mean of the window's normal beats, and how far they stray from their template. */
ECG_VECTORISED
static void mean_beat(ecg_moment *moment, const ecg_input *input, const ecg_tensor *tensor) {
    int16_t shapes[ECG_SEGMENT_LENGTH] = {0}, strays[ECG_SEGMENT_LENGTH] = {0};
    int32_t count = 0;
    (void)input;
    for (int32_t row = first_row(moment); row <= moment->fact->row; row++) {
        if (!is_normal(ecg_row_at(moment->history, row))) continue;
        const ecg_outline *outline = &moment->history->outlines[row % BEATS];
        for (int i = 0; i < ECG_SEGMENT_LENGTH; i++) {
            shapes[i] = (int16_t)(shapes[i] + outline->beat[i]);
            strays[i] = (int16_t)(strays[i] + ecg_abs(outline->difference[i]));
        }
        count++;
    }
    ecg_q16 *values = moment->scratch;
    int32_t share = (1 << 22) / ecg_max(count, 1); /* Q22; each product is at most 127 times 2^22 */
    for (int i = 0; i < ECG_SEGMENT_LENGTH; i++) {
        values[2 * i] = shapes[i] * share / (127 * 64);
        values[2 * i + 1] = ecg_min(strays[i] * share / (64 * 64), ECG_ONE);
    }
    ecg_put(tensor, 0, values, 2 * ECG_SEGMENT_LENGTH);
}

static ecg_q16 smaller(ecg_q16 a, ecg_q16 b) {
    return ecg_known(a) && ecg_known(b) ? ecg_min(a, b) : ecg_or(a, b);
}

/* Adds the logarithms of some quantiles of changes. The list of percentages ends with 0. */
static ecg_q16 *add_changes(ecg_q16 *next, const ecg_q16 *changes, int count, const int *percents) {
    ecg_ranking ranking;
    ecg_rank(&ranking, changes, count);
    for (; *percents; percents++) {
        ecg_q16 change = ecg_quantile(&ranking, *percents, ECG_Q16(0.05));
        *next++ = ECG_LINE(0.7, ecg_log_q16(change + ECG_Q16(0.008)), 2.5);
    }
    return next;
}

/* Quantiles of the intervals and of their changes, then the means of the beats' traits. */
static void rhythm_statistics(ecg_moment *moment, const ecg_input *input, const ecg_tensor *tensor) {
    static const int SPREAD[] = {0, 10, 25, 75, 90, 100};
    int32_t first = first_row(moment), count = moment->fact->row + 1 - first, normal_count = 0,
            normal_run = 0;
    ecg_q16 *intervals = moment->scratch, *steps = intervals + BEATS;
    ecg_q16 *normal_steps = steps + BEATS, *repeats = normal_steps + BEATS;
    (void)input;
    for (int32_t i = 0; i < count; i++) {
        const ecg_row *beat = ecg_row_at(moment->history, first + i);
        normal_count += is_normal(beat);
        normal_run = is_normal(beat) ? normal_run + 1 : 0;
        intervals[i] = beat->interval;
        steps[i] = i > 0 ? ecg_size(ecg_minus(intervals[i], intervals[i - 1])) : ECG_UNKNOWN;
        normal_steps[i] = normal_run >= 3 ? steps[i] : ECG_UNKNOWN;
        /* In bigeminy and trigeminy an interval differs from the last but repeats the second or third last.
         */
        repeats[i] = i + BEATS - count >= 3 ? steps[i] : ECG_UNKNOWN;
        for (int32_t back = 2; back <= ecg_min(i, 3) && i + BEATS - count >= 3; back++)
            repeats[i] = smaller(repeats[i], ecg_size(ecg_minus(intervals[i], intervals[i - back])));
    }

    ecg_q16 values[TIMING_STATISTICS], *next = values;
    ecg_ranking ranking;
    ecg_rank(&ranking, intervals, count);
    ecg_q16 middle = ecg_quantile(&ranking, 50, ECG_TYPICAL_INTERVAL);
    for (int i = 0; i < ECG_COUNT(SPREAD); i++)
        *next++ = 5 * (ecg_quantile(&ranking, SPREAD[i], middle) - middle);
    next = add_changes(next, steps, count, (const int[]){25, 50, 75, 90, 100, 0});
    next = add_changes(next, normal_steps, count, (const int[]){25, 50, 100, 0});
    next = add_changes(next, repeats, count, (const int[]){50, 80, 0});
    *next++ = ECG_LINE(6, middle, 6 * 0.736965594);  /* zero at 100 a minute, where tachycardia begins */
    *next++ = ECG_LINE(6, middle, 6 * -0.263034406); /* and at 50, bradycardia */
    *next++ = ECG_LINE(2, middle, 0.7);
    *next++ = count * ECG_ONE / 16 - 2 * ECG_ONE;
    *next++ = 8 * (ECG_ONE - ecg_ratio(normal_count, ecg_max(count, 1)));
    ecg_put_squashed(tensor, 0, values, TIMING_STATISTICS);
    ecg_mean_traits(moment->history, first, moment->fact->row, values);
    ecg_put(tensor, TIMING_STATISTICS, values, ECG_TRAITS);
}

const ecg_feature ecg_beat_sequence = {beat_sequence, ECG_RHYTHM_FACT, BEATS *SEQUENCE_WIDTH, SEQUENCE_BYTES};
const ecg_feature ecg_mean_beat = {mean_beat, ECG_RHYTHM_FACT, 2 * ECG_SEGMENT_LENGTH,
                                   8 * ECG_SEGMENT_LENGTH};
const ecg_feature ecg_rhythm_statistics = {rhythm_statistics, ECG_RHYTHM_FACT, TIMING_STATISTICS + ECG_TRAITS,
                                           16 * BEATS};
