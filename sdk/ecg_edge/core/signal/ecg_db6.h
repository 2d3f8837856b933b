/* One level of the Daubechies-6 wavelet transform, in either direction.
 *
 * Both functions read `pairs` pairs, and the five before them from `history`, and write `pairs` pairs;
 * `pairs` is a multiple of 8. Signal pairs are (even, odd) samples and coefficient pairs (approximation,
 * detail). Coefficients have PyWavelets' phase and sign. Analysis then synthesis delays a signal by 10
 * samples.
 *
 * Format: taps are Q30, sums 64-bit, results rounded. A result is at most 2.2 times the largest
 *         input, so inputs must lie within 2^29.
 */
#ifndef ECG_DB6_H
#define ECG_DB6_H

#include "../ecg_fixed.h"

#define ECG_DB6_HISTORY 10

void ecg_db6_analyse(const int32_t *history, const int32_t *signal, int32_t *coefficients, int pairs);
void ecg_db6_synthesise(const int32_t *history, const int32_t *coefficients, int32_t *signal, int pairs);

#endif
