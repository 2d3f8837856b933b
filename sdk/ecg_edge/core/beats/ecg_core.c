#include "ecg_core.h"

#include <string.h>

/* Where a signal starts or stops the filters see a step, which must not pass for a beat. */
#define EDGE (ECG_RATE / 20)

bool ecg_core_init(ecg_core *core, uint32_t inputs, uint32_t ticks) {
    memset(core, 0, sizeof *core);
    core->qrs.first = ECG_DENOISE_DELAY + EDGE;
    return ecg_resampler_init(&core->resampler, inputs, ticks);
}

static void output_samples(ecg_core *core, ecg_output *output) {
    /* The detector keeps the latest denoised signal, which reaches back as far as the baseline filter lags.
     */
    ecg_baseline_remove(&core->baseline, core->qrs.signal + ECG_QRS_KEPT - ECG_BLOCK, output->samples);
    int64_t start = core->ticks - ECG_CORE_DELAY, end = start + ECG_BLOCK, first = start < 0 ? 0 : start;
    if (core->length > 0 && end > core->length) end = core->length;
    if (end > first) {
        output->sample_count = (int)(end - first);
        if (first > start)
            memmove(output->samples, output->samples + (first - start),
                    (size_t)(end - first) * sizeof *output->samples);
    }
}

ECG_VECTORISED
static void process_block(ecg_core *core, ecg_output *output) {
    const int32_t origin = core->origin;
    for (int i = 0; i < ECG_BLOCK; i++)
        core->block[i] = ecg_saturate(core->block[i], ECG_SAMPLE_MAX) - origin;
    ecg_hum_reject(&core->hum, core->block);
    ecg_denoise(&core->denoiser, core->block);
    core->qrs.hum = core->hum.level;
    output->beat_count = ecg_qrs_detect(&core->qrs, core->block, output->beats);
    for (int i = 0; i < output->beat_count; i++) {
        int64_t tick = output->beats[i].tick - ECG_DENOISE_DELAY;
        output->beats[i].tick = tick < 0                                   ? 0
                                : core->length > 0 && tick >= core->length ? core->length - 1
                                                                           : tick;
    }
    if (!core->beats_only) output_samples(core, output);
    core->ticks += ECG_BLOCK;
    core->filled = 0;
}

static size_t fill_block(ecg_core *core, const int32_t *samples, size_t count, ecg_output *output) {
    size_t room = ECG_BLOCK - core->filled, used = count < room ? count : room;
    if (core->resampler.inputs == core->resampler.outputs) {
        memcpy(core->block + core->filled, samples, used * sizeof *samples);
        core->filled += used;
    } else {
        core->filled +=
            ecg_resample(&core->resampler, samples, count, &used, core->block + core->filled, room);
    }
    if (core->filled == ECG_BLOCK) process_block(core, output);
    return used;
}

size_t ecg_core_push(ecg_core *core, const int32_t *samples, size_t count, ecg_output *output) {
    output->sample_count = output->beat_count = 0;
    if (count == 0 || core->length > 0) return count;
    if (core->taken == 0) { /* every filter then starts as if the first sample had always been there */
        core->origin = ecg_saturate(samples[0], ECG_SAMPLE_MAX);
        ecg_resampler_prime(&core->resampler, core->origin);
    }
    size_t used = fill_block(core, samples, count, output);
    if (used > 0) core->latest = samples[used - 1];
    core->taken += used;
    return used;
}

bool ecg_core_finish(ecg_core *core, ecg_output *output) {
    output->sample_count = output->beat_count = 0;
    if (core->taken == 0) return false;
    if (core->length == 0) {
        uint64_t inputs = core->resampler.inputs, ticks = core->resampler.outputs;
        core->length =
            (int64_t)(core->taken / inputs * ticks + (core->taken % inputs * ticks + inputs - 1) / inputs);
        core->qrs.end = core->length + ECG_DENOISE_DELAY - EDGE;
    }
    if (core->ticks >= core->length + ECG_DENOISE_DELAY + ECG_PEAK_LAG) return false;
    for (int64_t before = core->ticks; core->ticks == before;) fill_block(core, &core->latest, 1, output);
    return true;
}
