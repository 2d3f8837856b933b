#include "ecg_hum.h"

/* A notch is the input less the band-pass g (1 - z^-2) / (1 - c z^-1 + (1 - 2g) z^-2), in which g sets
 * the width and c = 2 (1 - g) cos(2 pi f / 360) the centre. */
#define WIDTH 3             /* g in 64ths */
#define CENTRE_50 328917690 /* c in Q28 */
#define CENTRE_60 61        /* c in 64ths, which is exact */
#define DAMPING (64 - 2 * WIDTH)

/* Stops GCC from regrouping a sum or turning a product into shifts. Either makes each sample wait longer for
 * the one before. */
static inline int64_t as_written(int64_t value) {
#if defined(ECG_AVX2)
    __asm__("" : "+r"(value));
#endif
    return value;
}

ECG_VECTORISED
void ecg_hum_reject(ecg_hum *state, int32_t block[ECG_BLOCK]) {
    /* Each sample must wait for the last one's result, so the loop in the middle cannot use vectors. All that
     * does not feed back is done before it and after it. */
    int32_t drives[ECG_BLOCK], bands[ECG_BLOCK], removed = 0;
    for (int i = 0; i < 2; i++) drives[i] = WIDTH * (block[i] - state->input[1 - i]) + 32;
    for (int i = 2; i < ECG_BLOCK; i++) drives[i] = WIDTH * (block[i] - block[i - 2]) + 32;
    state->input[0] = block[ECG_BLOCK - 1], state->input[1] = block[ECG_BLOCK - 2];

    int64_t last_50 = state->band_50[0], earlier_50 = state->band_50[1];
    int64_t last_60 = state->band_60[0], earlier_60 = state->band_60[1];
    const int64_t centre_60 = as_written(CENTRE_60);
    ECG_UNROLL_LOOP
    for (int i = 0; i < ECG_BLOCK; i++) {
        int64_t known_50 = (drives[i] - DAMPING * earlier_50) * (1 << 22);
        int64_t band_50 = (as_written(known_50) + CENTRE_50 * last_50) >> 28;
        /* The second notch reads what the first has left, so the first band is taken off its drive. */
        int64_t known_60 = drives[i] - DAMPING * earlier_60 - as_written(WIDTH * (band_50 - earlier_50));
        int64_t band_60 = (as_written(known_60) + centre_60 * last_60) >> 6;
        earlier_50 = last_50, last_50 = band_50;
        earlier_60 = last_60, last_60 = band_60;
        bands[i] = (int32_t)(band_50 + band_60);
    }
    state->band_50[0] = last_50, state->band_50[1] = earlier_50;
    state->band_60[0] = last_60, state->band_60[1] = earlier_60;

    for (int i = 0; i < ECG_BLOCK; i++) {
        removed += ecg_abs(bands[i]) >> 6;
        block[i] = ecg_saturate(block[i] - bands[i], ECG_STAGE_MAX);
    }
    int32_t steady = ecg_min(removed, ecg_min(state->removed[0], state->removed[1]));
    state->removed[1] = state->removed[0], state->removed[0] = removed;
    state->level = ecg_max(steady, state->level - state->level / 8);
}
