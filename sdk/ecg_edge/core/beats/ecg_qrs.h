/* Streaming QRS detector: decides which envelope peaks are beats, and marks each on its R peak.
 *
 * It descends from Pan and Tompkins 1985 and Hamilton 2002: a threshold between running beat and noise
 * levels, T-wave rejection by slope, and a search back when a beat is overdue. It departs from them in
 * looking 333 ms ahead to reject P waves, in raising the threshold for early peaks, in losing no beat
 * while it learns, and in learning again after 2 s without a beat. It also remembers the size and shape of
 * the patient's QRS, so that in a silence P waves and noise do not become beats. Every test is a ratio, so
 * it is blind to gain and polarity.
 *
 * Format: within ECG_STAGE_MAX in. Ticks are 64-bit and count the input from 0.
 * Delay:  a beat is reported 0.43 to 0.61 s after its R peak; one found by search-back or while learning
 *         within 2.7 s. Beats come in order. The work for a block is bounded by ECG_QRS_WAITING^2 tests.
 * State:  3 KB, all zero at the start.
 */
#ifndef ECG_QRS_H
#define ECG_QRS_H

#include "ecg_envelope.h"

#define ECG_QRS_KEPT 256 /* ticks: enough to reach past the oldest peak that a block can report */
#define ECG_QRS_WAITING 16
#define ECG_QRS_RECENT 8
#define ECG_QRS_MAX_BEATS (ECG_QRS_WAITING + 1)

typedef struct {
    int64_t tick;                  /* of the R peak */
    int32_t height, slope, valley; /* of its ecg_peak */
    int32_t level, noise;          /* the detector's running heights of beats and of other peaks */
    int32_t middle;                /* of the complex, in ticks after the R peak */
} ecg_beat;

typedef struct {
    int32_t values[ECG_QRS_RECENT], sorted[ECG_QRS_RECENT], next;
} ecg_recent;

/* The patient's own QRS complex. Only clear beats that repeat teach it, so it outlasts noise and silence. */
typedef struct {
    int32_t beats; /* that have taught it, up to a limit */
    int32_t height, frequency;
    int16_t sums[ECG_SHAPE]; /* 16 times the shape */
    int8_t shape[ECG_SHAPE];
} ecg_own_qrs;

typedef struct {
    ecg_envelope envelope;
    int32_t signal[ECG_QRS_KEPT];      /* the latest, oldest first */
    ecg_peak waiting[ECG_QRS_WAITING]; /* passed over since the last beat, oldest first */
    ecg_peak last;                     /* the last beat's peak; its height is 0 before the first */
    ecg_own_qrs own;
    ecg_recent heights, intervals;
    int32_t waiting_count, earlier_height, noise;
    int32_t t_wave, earlier_t_wave; /* tallest peak soon after the last beat, and after the one before */
    bool last_is_doubtful;          /* early and small enough to have been a T wave */
    int32_t beats;                  /* found so far, up to a few */
    int32_t hum;        /* the caller's ecg_hum.level; peaks under a sixteenth of it are its residue */
    int32_t sharpness;  /* running slope / height of beats, Q8 */
    int32_t polarity;   /* running mean of the peaks' upward_excess */
    int32_t direction;  /* 1 or -1: the deflection that is marked when both are of a size */
    int64_t first, end; /* peaks outside first <= tick < end are edge effects; an end of 0 is none yet */
} ecg_qrs;

/* Returns the number of beats written. */
int ecg_qrs_detect(ecg_qrs *state, const int32_t block[ECG_BLOCK], ecg_beat beats[ECG_QRS_MAX_BEATS]);

#endif
