/* The first half of QRS detection: peaks of the signal's activity in the QRS band.
 *
 * The signal is taken down to 90 Hz (one step is 4 ticks), band-passed, rectified and smoothed. A peak
 * is the envelope's highest point within 200 ms to either side.
 *
 * Format: within ECG_STAGE_MAX in; heights lie in 0 to 2^27, in a unit proportional to the input's.
 * Delay:  a peak is reported 160 to 220 ticks after it.
 * State:  0.8 KB, all zero at the start.
 */
#ifndef ECG_ENVELOPE_H
#define ECG_ENVELOPE_H

#include "../ecg_fixed.h"

#define ECG_STEP 4
#define ECG_STEPS (ECG_BLOCK / ECG_STEP)
#define ECG_PEAK_AHEAD 30 /* steps seen past a peak: 333 ms, more than a long PR interval */
#define ECG_ENVELOPE_KEPT 56
#define ECG_SHAPE 20 /* steps around a peak: 222 ms, a wide QRS complex */
/* Ticks after which a peak has surely been reported. */
#define ECG_PEAK_LAG (ECG_STEP * ECG_PEAK_AHEAD + 40)

typedef struct {
    int64_t tick; /* of the middle of the complex, counted in the input */
    int32_t height;
    int32_t slope;     /* steepest change in a step: high in QRS, low in P and T */
    int32_t valley;    /* the higher of the lowest points to the left and to the right */
    int32_t floor;     /* the lower of them */
    int32_t following; /* highest point after the peak's reach, up to ECG_PEAK_AHEAD */
    int32_t frequency; /* mean square of the bends over that of the slopes, Q8: 256 at 15 Hz, 60 at 7 Hz */
    int8_t shape[ECG_SHAPE]; /* the slope at each step, scaled to the steepest */

    /* The detector fills in the rest. */
    int8_t likeness; /* to the patient's own QRS complex, in per cent */
    bool is_faint;
    uint8_t top_at, bottom_at; /* where the signal around the peak is highest and lowest */
    int16_t upward_excess;     /* Q8: by how much the upward deflection is the larger, as a share of both */
} ecg_peak;

typedef struct {
    int64_t ticks;  /* taken so far */
    int32_t rising; /* the last four ticks, weighted for the next step */
    int32_t slow[ECG_ENVELOPE_KEPT + ECG_STEPS], envelope[ECG_ENVELOPE_KEPT + ECG_STEPS];
    int32_t activity[16 + ECG_STEPS];
} ecg_envelope;

/* True if a peak was written. Peaks are further apart than a block is long. */
bool ecg_envelope_peak(ecg_envelope *state, const int32_t block[ECG_BLOCK], ecg_peak *peak);

#endif
