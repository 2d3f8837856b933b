#include "ecg_resample.h"

#include <string.h>

#define ZERO_CROSSINGS 8
#define TABLE_STEPS 32 /* entries between zero crossings */
#define ONE 16384

/* The right half of sinc(x) under a Kaiser window (beta 6.5, 8 zero crossings), in Q15. */
static const int16_t PROTOTYPE[ZERO_CROSSINGS * TABLE_STEPS + 2] = {
    32767, 32713, 32551, 32282, 31908, 31431, 30854, 30181, 29415, 28561, 27625, 26612, 25528, 24380, 23174, 21917,
    20618, 19282, 17919, 16535, 15139, 13737, 12338, 10950, 9578, 8231, 6915, 5636, 4401, 3215, 2083, 1010,
    0, -943, -1816, -2617, -3343, -3994, -4567, -5063, -5483, -5826, -6094, -6288, -6412, -6467, -6457, -6385,
    -6255, -6070, -5836, -5556, -5236, -4880, -4493, -4081, -3647, -3198, -2737, -2271, -1803, -1337, -879, -432,
    0, 414, 806, 1175, 1516, 1828, 2110, 2360, 2576, 2759, 2907, 3021, 3101, 3147, 3161, 3143,
    3095, 3019, 2916, 2789, 2639, 2469, 2282, 2080, 1865, 1641, 1408, 1172, 932, 693, 457, 225,
    0, -216, -422, -616, -796, -961, -1111, -1243, -1358, -1456, -1535, -1596, -1639, -1664, -1671, -1662,
    -1637, -1596, -1542, -1474, -1394, -1304, -1205, -1097, -983, -864, -741, -616, -490, -364, -240, -118,
    0, 113, 220, 321, 414, 499, 575, 643, 701, 750, 790, 819, 839, 850, 852, 846,
    831, 809, 779, 743, 701, 654, 602, 547, 489, 429, 367, 304, 241, 178, 117, 57,
    0, -55, -106, -154, -198, -238, -273, -304, -331, -352, -369, -382, -389, -393, -392, -387,
    -379, -367, -352, -334, -314, -291, -267, -241, -215, -187, -159, -131, -103, -76, -50, -24,
    0, 23, 44, 63, 81, 97, 110, 122, 132, 140, 145, 149, 151, 151, 150, 147,
    142, 137, 130, 122, 114, 105, 95, 85, 75, 65, 55, 45, 35, 25, 16, 8,
    0, -7, -14, -20, -25, -29, -33, -36, -38, -40, -41, -41, -41, -40, -39, -38,
    -36, -34, -32, -29, -26, -24, -21, -18, -16, -13, -11, -9, -6, -5, -3, -1,
    0, 0,
};

/* The prototype at a distance in Q16 zero crossings. */
static int32_t prototype_at(int64_t distance) {
    int64_t position = (distance < 0 ? -distance : distance) * TABLE_STEPS;
    if (position >> 16 >= ZERO_CROSSINGS * TABLE_STEPS) return 0;
    const int16_t *entry = PROTOTYPE + (position >> 16);
    return entry[0] + (int32_t)ecg_round_shift((entry[1] - entry[0]) * (position & 65535), 16);
}

static void design_phase(ecg_resampler *state, int32_t phase, int64_t stretch) {
    int16_t *row = state->bank + phase * state->taps;
    int32_t centre = state->taps / 2 - 1, sum = 0, total = 0;
    for (int32_t tap = 0; tap < state->taps; tap++) {
        int64_t distance = (int64_t)(tap - centre) * state->phases - phase;
        row[tap] = (int16_t)prototype_at(distance * 65536 * 65536 / (state->phases * stretch));
        sum += row[tap];
    }
    for (int32_t tap = 0; tap < state->taps; tap++) {
        row[tap] = (int16_t)ecg_round_shift((int64_t)row[tap] * ONE * 256 / sum, 8);
        total += row[tap];
    }
    centre += 2 * phase > state->phases;
    row[centre] = (int16_t)(row[centre] + ONE - total);
}

bool ecg_resampler_init(ecg_resampler *state, uint32_t inputs, uint32_t outputs) {
    if (inputs == 0 || outputs == 0 || inputs > INT32_MAX || outputs > INT32_MAX) return false;
    if (inputs > (uint64_t)8 * outputs || outputs > (uint64_t)8 * inputs) return false;
    memset(state, 0, sizeof *state);
    state->inputs = inputs;
    state->outputs = outputs;
    state->reciprocal = ((uint64_t)1 << 62) / outputs;

    /* Going down, the kernel widens (Q16) to cut at the output's Nyquist rate, and fewer phases do. */
    int64_t stretch = inputs > outputs ? (int64_t)inputs * 65536 / outputs : 65536;
    state->taps = (int32_t)((2 * ZERO_CROSSINGS * stretch + 8 * 65536 - 1) / (8 * 65536)) * 8;
    state->phases = ECG_RESAMPLE_BANK / state->taps - 1;
    state->needed = state->taps / 2 + 1;
    for (int32_t phase = 0; phase <= state->phases; phase++) design_phase(state, phase, stretch);
    return true;
}

void ecg_resampler_prime(ecg_resampler *state, int32_t sample) {
    for (int i = 0; i < 2 * ECG_RESAMPLE_MAX_TAPS; i++) state->history[i] = ecg_saturate(sample, ECG_SAMPLE_MAX);
}

static inline int32_t interpolate(const ecg_resampler *state) {
    int32_t position = (int32_t)((state->remainder * state->reciprocal) >> 46) * state->phases; /* Q16 */
    const int16_t *row = state->bank + (position >> 16) * state->taps;
    const int32_t *window = state->history + state->oldest;
    int32_t between = position & 65535;
    int64_t sum = 0;
    for (int32_t tap = 0; tap < state->taps; tap++) {
        int32_t weight = row[tap] * 65536 + (row[tap + state->taps] - row[tap]) * between; /* Q30 */
        sum += (int64_t)weight * window[tap];
    }
    return ecg_saturate((int32_t)ecg_round_shift(sum, 30), ECG_SAMPLE_MAX);
}

ECG_VECTORISED
size_t ecg_resample(ecg_resampler *state, const int32_t *input, size_t count, size_t *used, int32_t *output,
                    size_t room) {
    size_t taken = 0, made = 0;
    if (state->inputs == state->outputs) {
        *used = made = count < room ? count : room;
        for (size_t i = 0; i < made; i++) output[i] = ecg_saturate(input[i], ECG_SAMPLE_MAX);
        return made;
    }
    while (made < room) {
        for (; state->needed > 0 && taken < count; state->needed--) {
            int32_t sample = ecg_saturate(input[taken++], ECG_SAMPLE_MAX);
            state->history[state->oldest] = state->history[state->oldest + state->taps] = sample;
            if (++state->oldest == state->taps) state->oldest = 0;
        }
        if (state->needed > 0) break;
        output[made++] = interpolate(state);
        state->remainder += state->inputs;
        for (; state->remainder >= state->outputs; state->needed++) state->remainder -= state->outputs;
    }
    *used = taken;
    return made;
}
