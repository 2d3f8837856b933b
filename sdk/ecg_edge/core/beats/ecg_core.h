/* The whole fixed-point chain: resample, reject hum, denoise, then detect beats and remove the baseline.
 *
 *     static ecg_core core;
 *     static ecg_output output;
 *     ecg_core_init(&core, 250, 360);
 *     for (size_t used = 0; used < count;) {
 *         used += ecg_core_push(&core, samples + used, count - used, &output);
 *         ... output.samples, output.beats ...
 *     }
 *
 * Format: 24-bit samples in and out, saturating; see ecg_fixed.h for the scale to use.
 * Timing: output sample n and a beat's tick n are both n / 360 s after the first input sample. Samples
 *         appear ECG_CORE_DELAY ticks late, plus the wait for a block; see ecg_qrs.h for beats.
 *         The output does not depend on how the input is divided between calls.
 * State:  about 8 KB, and 0.9 KB for an ecg_output.
 */
#ifndef ECG_CORE_H
#define ECG_CORE_H

#include "../signal/ecg_baseline.h"
#include "../signal/ecg_denoise.h"
#include "../signal/ecg_hum.h"
#include "../signal/ecg_resample.h"
#include "ecg_qrs.h"
#include "ecg_segment.h"

#define ECG_CORE_DELAY (ECG_DENOISE_DELAY + ECG_BASELINE_DELAY)

typedef struct {
    int32_t samples[ECG_BLOCK]; /* denoised and baseline-free, continuing from the last output */
    ecg_beat beats[ECG_QRS_MAX_BEATS];
    int sample_count, beat_count;
} ecg_output;

typedef struct {
    ecg_resampler resampler;
    ecg_hum hum;
    ecg_denoiser denoiser;
    ecg_baseline baseline;
    ecg_qrs qrs;
    int32_t block[ECG_BLOCK];
    size_t filled;
    uint64_t taken; /* input samples */
    int64_t ticks;  /* in the blocks processed */
    int64_t length; /* ticks in the whole signal; known once it is finishing */
    int32_t origin, latest;
    bool beats_only; /* set after ecg_core_init to skip the baseline filter and output no samples */
} ecg_core;

/* `inputs` samples take as long as `ticks`: (250, 360) for 250 Hz, (4109, 2880) for 513.625 Hz.
 * False unless that is 45 to 2880 Hz. */
bool ecg_core_init(ecg_core *core, uint32_t inputs, uint32_t ticks);

/* Takes samples until they are used up or a block is complete, and returns how many it took.
 * Always sets the output's counts. */
size_t ecg_core_push(ecg_core *core, const int32_t *samples, size_t count, ecg_output *output);

/* Ends the signal. Call it, reading the output each time, until it returns false. */
bool ecg_core_finish(ecg_core *core, ecg_output *output);

#endif
