/* Inputs for users' own models on a microcontroller: plain windows of the clean signal, and RR intervals.
 * Python computes these in floating point (features/plain.py), since a float model may want more digits. */
#include "ecg_features.h"

static void resample(ecg_resampler *resampler, const ecg_input *input, const int32_t *ticks,
                     int32_t *samples) {
    size_t used, room = (size_t)input->length;
    ecg_resampler_init(resampler, input->inputs, input->outputs);
    ecg_resampler_prime(resampler, ticks[0]);
    size_t made = ecg_resample(resampler, ticks, (size_t)input->ticks, &used, samples, room);
    while (made < room) /* the last tick is held */
        made += ecg_resample(resampler, ticks + input->ticks - 1, 1, &used, samples + made, room - made);
}

static void normalize(int32_t *samples, int32_t count, ecg_normalization method) {
    int64_t sum = 0, squares = 0;
    int32_t low = INT32_MAX, high = INT32_MIN;
    for (int32_t i = 0; i < count; i++) {
        sum += samples[i];
        low = ecg_min(low, samples[i]), high = ecg_max(high, samples[i]);
    }
    int64_t origin = method == ECG_ZSCORE ? ecg_divide(sum, count) : method == ECG_MINMAX ? low : 0;
    for (int32_t i = 0; i < count; i++) squares += (samples[i] - origin) * (samples[i] - origin);
    int64_t unit = method == ECG_ZSCORE ? ecg_root((uint64_t)(squares / count) << 8) /* Q4 */
                                        : 16 * ecg_max64(high - origin, origin - low);
    for (int32_t i = 0; i < count; i++)
        samples[i] = ecg_ratio(16 * (samples[i] - origin), ecg_max64(unit, 16));
}

static void window(ecg_moment *moment, const ecg_input *input, const ecg_tensor *tensor) {
    ecg_resampler *resampler = moment->scratch;
    int32_t *ticks = (int32_t *)(resampler + 1), *samples = ticks + input->ticks;
    ecg_history_read(moment->history, moment->fact->tick - input->before, input->ticks, ticks);
    resample(resampler, input, ticks, samples);
    normalize(samples, input->length, input->normalization);
    ecg_put(tensor, 0, samples, input->length);
}

/* The intervals around a beat, in seconds. One that is unknown, as at the start or across a break, takes the
 * patient's usual length. */
static void rr_intervals(ecg_moment *moment, const ecg_input *input, const ecg_tensor *tensor) {
    const ecg_fact *fact = moment->fact;
    for (int32_t i = 0; i < input->length; i++) {
        int32_t row = fact->row + input->later + 1 - input->length + i;
        int32_t rr = row >= 0 && row <= fact->row + fact->later ? ecg_row_at(moment->history, row)->rr : 0;
        int32_t half_ticks = rr ? 2 * rr : ecg_row_at(moment->history, fact->row)->usual_rr;
        ecg_q16 seconds = ecg_ratio(ecg_min(half_ticks, 1 << 24), 2 * ECG_RATE);
        ecg_put(tensor, i, &seconds, 1);
    }
}

const ecg_feature ecg_beat_window = {window, ECG_BEAT_FACT, 0, sizeof(ecg_resampler)};
const ecg_feature ecg_signal_window = {window, ECG_RHYTHM_FACT, 0, sizeof(ecg_resampler)};
const ecg_feature ecg_rr_intervals = {rr_intervals, ECG_BEAT_FACT, 0, 0};
