/* The detections in view of a review, and the patient's normal beat among them.
 *
 * The live beat model compares a beat with templates of the past. Here the normal beat is found among all the
 * detections in view, so the first beats of a recording are judged as well as any.
 *
 * Format: waves are Q16 heights of the normal QRS complex, which points up. Directions have length 1 in Q14.
 * State:  10 KB, in the scratch memory.
 */
#ifndef ECG_REVIEW_VIEW_H
#define ECG_REVIEW_VIEW_H

#include <string.h>

#include "ecg_features.h"

#define ECG_IN_VIEW (ECG_REVIEW_BEFORE + ECG_REVIEWED + ECG_REVIEW_AFTER)

/* Physiology, in samples at 120 Hz of a wave whose R peak is at ECG_SEGMENT_PEAK. */
#define ECG_P_START 10
#define ECG_P_END 40
#define ECG_QRS_START 37
#define ECG_QRS_LENGTH 24
#define ECG_T_START 64
#define ECG_SLOW_LENGTH 15 /* of a P or T wave, at 60 Hz */
#define ECG_TAIL_LENGTH (ECG_P_END - ECG_WAVE_START)

#define ECG_KIN_WORDS ((ECG_IN_VIEW + 31) / 32)

/* Two neighbouring samples of a direction, for every place. A table of directions is an array of these, which
 * lets one direction be compared with all the others at once. A place that is not in view holds zeros. */
typedef int16_t ecg_sample_pairs[ECG_IN_VIEW][2];

/* A weighted sum of what follows the R peak, over some of the detections in view. */
typedef struct {
    int64_t sums[ECG_SEGMENT_LENGTH - ECG_SEGMENT_PEAK], weight;
    uint32_t members[ECG_KIN_WORDS];
} ecg_t_wave_sum;

/* The sums that ecg_find_tail made last, since the next is mostly like one of them. All zero at the start. */
typedef struct {
    ecg_t_wave_sum sums[2];
} ecg_tail_finder;

/* Each array has a place for each detection in view. Only the places from `first` up to `end` are filled. */
typedef struct {
    const ecg_history *history;
    int32_t first_row; /* that of place 0, which may lie before the stretch */
    int32_t first, end;
    ecg_q16 normal_log_size;  /* of the normal QRS complex, in heights */
    int32_t gain, gain_shift; /* from the clean signal to heights; 16 bits and a sign, so that products fit */
    ecg_q16 normal[ECG_SEGMENT_LENGTH];
    ecg_q16 usual[ECG_IN_VIEW];        /* log2 of the usual interval of the twelve around it */
    ecg_q16 kin_timing[ECG_IN_VIEW];   /* how late its kin come, on average */
    ecg_q16 log_size[ECG_IN_VIEW];     /* of its QRS complex, in heights */
    ecg_q16 qrs_likeness[ECG_IN_VIEW]; /* to the normal beat */
    int16_t nearest[ECG_IN_VIEW];      /* Q14: its likeness to the most similar other */
    uint8_t kin_count[ECG_IN_VIEW];
    bool is_normal[ECG_IN_VIEW];
    uint32_t kin[ECG_IN_VIEW][ECG_KIN_WORDS]; /* a bit for each detection of its QRS shape, itself included */
} ecg_run_view;

/* The start of the scratch memory while the view is made. Afterwards all but the view is free for features.
 */
typedef struct {
    ecg_run_view view;
    ecg_sample_pairs qrs[ECG_QRS_LENGTH / 2];
} ecg_view_scratch;

const ecg_run_view *ecg_review_view(ecg_moment *moment);

/* Writes what the beat before adds to a detection's wave: Q13, from ECG_WAVE_START on. An early P wave lies
 * hidden under this. It is quickest for one place after another. */
void ecg_find_tail(const ecg_run_view *view, ecg_tail_finder *finder, int32_t place,
                   int16_t tail[ECG_TAIL_LENGTH]);

/* The dot product of each direction in a table with a vector. Both have `length` samples. */
void ecg_dot_all(ecg_sample_pairs *table, const int16_t *vector, int length, int32_t products[ECG_IN_VIEW]);

static inline void ecg_store_direction(ecg_sample_pairs *table, int32_t place, const int16_t *direction,
                                       int length) {
    for (int pair = 0; pair < length / 2; pair++) memcpy(table[pair][place], direction + 2 * pair, 4);
}

static inline void ecg_load_direction(ecg_sample_pairs *table, int32_t place, int16_t *direction,
                                      int length) {
    for (int pair = 0; pair < length / 2; pair++) memcpy(direction + 2 * pair, table[pair][place], 4);
}

static inline const ecg_row *ecg_row_in_view(const ecg_run_view *view, int32_t place) {
    return ecg_row_at(view->history, view->first_row + place);
}

static inline const ecg_wave *ecg_wave_in_view(const ecg_run_view *view, int32_t place) {
    return &view->history->waves[(uint32_t)(view->first_row + place) % ECG_KEPT_WAVES];
}

/* Writes `count` samples of a detection's wave, from sample `start` on. They stay within 2^11 heights. */
static inline void ecg_read_wave(const ecg_run_view *view, int32_t place, int start, int count,
                                 ecg_q16 *wave) {
    const ecg_wave *kept = ecg_wave_in_view(view, place);
    const int32_t gain = view->gain, shift = ecg_max(view->gain_shift - kept->shift, 4);
    ECG_KEEP_LOOP
    for (int i = 0; i < count; i++) wave[i] = (kept->values[start - ECG_WAVE_START + i] * gain + 8) >> shift;
}

/* Removes the mean and the slope, which is most of what motion adds to a short segment. If `count` is odd, a
 * zero must follow the values, to make a whole vector. */
static inline void ecg_detrend(int32_t *values, int count) {
    /* The bits above and below the eighth are worked on apart, so that 32 bits are enough for each. */
    const int padded = count + count % 2;
    int32_t high_sum = 0, low_sum = 0, high_moment = 0, low_moment = 0;
    ECG_KEEP_LOOP
    for (int i = 0; i < padded; i++) {
        int32_t high = values[i] >> 8, low = values[i] & 255, distance = 2 * i - count + 1;
        high_sum += high, low_sum += low, high_moment += high * distance, low_moment += low * distance;
    }
    int64_t sum = (int64_t)256 * high_sum + low_sum, moment = (int64_t)256 * high_moment + low_moment;
    int64_t mean = 256 * sum / count, slope = 256 * 3 * moment / (count * (count * count - 1));
    const int32_t high_mean = (int32_t)(mean >> 8), low_mean = (int32_t)(mean & 255) + 128;
    const int32_t high_slope = (int32_t)(slope >> 8), low_slope = (int32_t)(slope & 255);
    ECG_KEEP_LOOP
    for (int i = 0; i < padded; i++) {
        int32_t distance = 2 * i - count + 1;
        int32_t trend = high_mean + high_slope * distance + ((low_mean + low_slope * distance) >> 8);
        values[i] -= i < count ? trend : 0;
    }
}

/* Writes a vector's direction, and returns log2 of its length in its own unit. A vector shorter than `floor`
 * keeps a short direction, and so resembles nothing. */
static inline ecg_q16 ecg_direction(const int32_t *values, int count, int32_t floor, int16_t *direction) {
    uint64_t squares = (uint64_t)((int64_t)floor * floor);
    ECG_KEEP_LOOP
    for (int i = 0; i < count; i++) squares += (uint64_t)((int64_t)values[i] * values[i]);
    int64_t length = ecg_root(squares), inverse = ((int64_t)1 << 46) / length;
    /* The inverse is split into two 32-bit factors, which vector units and small processors can multiply by.
     */
    const int32_t high = (int32_t)ecg_round_shift(inverse, 32),
                  low = (int32_t)(inverse - ((int64_t)high << 32));
    ECG_KEEP_LOOP
    for (int i = 0; i < count; i++) {
        uint64_t fraction = (uint64_t)((int64_t)values[i] * low) + (1u << 31);
        direction[i] = (int16_t)(values[i] * high + (int32_t)(fraction >> 32));
    }
    return ecg_log(length);
}

/* The direction of a QRS complex without its trend. Returns log2 of its size in heights. */
static inline ecg_q16 ecg_qrs_direction(ecg_q16 *qrs, ecg_q16 floor, int16_t *direction) {
    ecg_detrend(qrs, ECG_QRS_LENGTH);
    return ecg_direction(qrs, ECG_QRS_LENGTH, floor, direction) - 16 * ECG_ONE;
}

/* The likeness of two directions, from their dot product. */
static inline ecg_q16 ecg_as_likeness(int32_t product) { return product >> 12; }

static inline ecg_q16 ecg_likeness(const int16_t *a, const int16_t *b, int count) {
    int32_t sum = 0;
    ECG_KEEP_LOOP
    for (int i = 0; i < count; i++) sum += a[i] * b[i];
    return ecg_as_likeness(sum);
}

#endif
