/* Convolutions along a row of positions in AVX2.
 *
 * AVX2's product of bytes can saturate, and guarding against that doubles its cost. So the input is widened
 * to 16 bits once, and VPMADDWD does the rest. A vector of weights is then 4 channels by 4 inputs, which
 * leaves each channel's sum in two neighbouring lanes until the end.
 */
#include "ecg_instructions.h"

#if defined(ECG_KERNELS_AVX2)
#include <immintrin.h>
#include <string.h>

#define TARGET ECG_COMPILED_FOR("avx2")
#define MAX_INPUTS 32768 /* 64 KB of stack */
#define LONG_TILE 6      /* positions: their 12 sums, 2 vectors of weights and an input fill the registers */
#define SHORT_TILE 4

/* GCC copies each sum at every pass of a loop unless it is held in the type that VPADDD works on. */
#if defined(__GNUC__)
typedef uint32_t eight_sums __attribute__((vector_size(32)));
#define AS_SUMS (eight_sums)
#define AS_BITS (__m256i)
#else
typedef __m256i eight_sums;
#define AS_SUMS
#define AS_BITS
#endif

/* What a block of channels needs at every position. */
typedef struct {
    __m256i bias[2], multiplier[2]; /* of four channels each, in the even lanes */
    __m256i nudge, negative_below, right_less_one, zero_point, low, high;
    const int8_t *weights;
    const int32_t *taps;
    ptrdiff_t tap_count, depth, input_stride, output_stride, channels;
} block;

TARGET ECG_INLINE __m256i load_shifts(const int8_t *shifts) {
    return _mm256_cvtepi8_epi32(_mm_loadl_epi64((const void *)shifts));
}

/* Whether every channel has a right shift and no left one, as those of trained layers nearly always do. */
TARGET ECG_INLINE bool only_shifts_right(const ecg_scale *scales, int32_t channels) {
    __m256i zero = _mm256_setzero_si256(), faults = zero;
    for (const ecg_scale *scale = scales; channels > 0; scale++, channels -= ECG_LANES) {
        __m256i is_unused = _mm256_cmpeq_epi32(_mm256_loadu_si256((const void *)scale->multiplier), zero);
        __m256i lacks_right = _mm256_cmpeq_epi32(load_shifts(scale->right), zero);
        faults = _mm256_or_si256(
            faults, _mm256_andnot_si256(is_unused, _mm256_or_si256(lacks_right, load_shifts(scale->left))));
    }
    return _mm256_testz_si256(faults, faults);
}

TARGET ECG_INLINE void load_scale(block *by, const ecg_scale *scale) {
    for (int half = 0; half < 2; half++) {
        by->bias[half] = _mm256_cvtepu32_epi64(_mm_loadu_si128((const void *)(scale->bias + 4 * half)));
        by->multiplier[half] =
            _mm256_cvtepu32_epi64(_mm_loadu_si128((const void *)(scale->multiplier + 4 * half)));
    }
    by->right_less_one =
        _mm256_permute4x64_epi64(_mm256_sub_epi32(load_shifts(scale->right), _mm256_set1_epi32(1)), 0xD8);
}

/* The arithmetic of lanes_scale, but for its last halving. The channels come out as 0 1 4 5 2 3 6 7. */
TARGET ECG_INLINE __m256i scale_to_halves(const block *by, const eight_sums sums[2]) {
    __m256 products[2];
    for (int half = 0; half < 2; half++) {
        __m256i whole = _mm256_add_epi32(AS_BITS sums[half], _mm256_shuffle_epi32(AS_BITS sums[half], 0xB1));
        __m256i product = _mm256_add_epi64(_mm256_mul_epi32(whole, by->multiplier[half]), by->nudge);
        products[half] = _mm256_castsi256_ps(_mm256_add_epi64(product, product));
    }
    __m256i product = _mm256_castps_si256(_mm256_shuffle_ps(products[0], products[1], 0xDD));
    /* Taking 1 from a negative product makes its halves round away from zero. */
    product = _mm256_add_epi32(product, _mm256_cmpgt_epi32(by->negative_below, product));
    return _mm256_srav_epi32(product, by->right_less_one);
}

/* Writes the block at two neighbouring positions. */
TARGET ECG_INLINE void store_two(const block *by, eight_sums sums[2][2], int8_t *output) {
    __m256i words = _mm256_packs_epi32(scale_to_halves(by, sums[0]), scale_to_halves(by, sums[1]));
    words = _mm256_add_epi16(_mm256_mulhrs_epi16(words, _mm256_set1_epi16(1 << 14)), by->zero_point);
    words = _mm256_packs_epi16(words, words);
    __m128i bytes = _mm_unpacklo_epi16(_mm256_castsi256_si128(words), _mm256_extracti128_si256(words, 1));
    bytes =
        _mm_min_epi8(_mm_max_epi8(bytes, _mm256_castsi256_si128(by->low)), _mm256_castsi256_si128(by->high));
    int8_t both[2 * ECG_LANES];
    _mm_storeu_si128((void *)both, bytes);
    if (by->channels >= ECG_LANES) {
        memcpy(output, both, ECG_LANES);
        memcpy(output + by->output_stride, both + ECG_LANES, ECG_LANES);
    } else {
        for (ptrdiff_t i = 0; i < ECG_LANES && i < by->channels; i++)
            output[i] = both[i], output[by->output_stride + i] = both[ECG_LANES + i];
    }
}

TARGET ECG_INLINE void convolve_tile(const block *by, int count, const int16_t *input, int8_t *output) {
    const int8_t *weights = by->weights;
    const ptrdiff_t stride = by->input_stride;
    eight_sums sums[LONG_TILE][2];
    ECG_UNROLL
    for (int i = 0; i < count; i++) sums[i][0] = AS_SUMS by->bias[0], sums[i][1] = AS_SUMS by->bias[1];
    const int32_t *tap = by->taps;
    do {
        const int16_t *group = input + *tap, *end = group + by->depth;
        do {
            __m256i low = _mm256_cvtepi8_epi16(_mm_loadu_si128((const void *)weights));
            __m256i high = _mm256_cvtepi8_epi16(_mm_loadu_si128((const void *)(weights + 16)));
            ECG_UNROLL
            for (int i = 0; i < count; i++) {
                int64_t four;
                memcpy(&four, group + i * stride, sizeof four);
                __m256i inputs = _mm256_set1_epi64x(four);
                sums[i][0] = AS_SUMS _mm256_add_epi32(AS_BITS sums[i][0], _mm256_madd_epi16(inputs, low));
                sums[i][1] = AS_SUMS _mm256_add_epi32(AS_BITS sums[i][1], _mm256_madd_epi16(inputs, high));
            }
            weights += ECG_GROUP * ECG_LANES;
        } while ((group += ECG_GROUP) != end);
    } while (++tap != by->taps + by->tap_count);
    ECG_UNROLL
    for (int i = 0; i < count; i += 2) store_two(by, sums + i, output + i * by->output_stride);
}

/* Where the tiles do not come out even, the last goes back over some positions. */
TARGET static void convolve_row(const block *by, ptrdiff_t columns, const int16_t *input, int8_t *output) {
    for (ptrdiff_t next = 0; next < columns;) {
        ptrdiff_t left = columns - next;
        if (left >= LONG_TILE && left != 2 * SHORT_TILE && left != 2 * SHORT_TILE - 1) {
            convolve_tile(by, LONG_TILE, input + next * by->input_stride, output + next * by->output_stride);
            next += LONG_TILE;
        } else if (left == LONG_TILE - 1 && next > 0) {
            next--;
        } else {
            if (left < SHORT_TILE) next = columns - SHORT_TILE;
            convolve_tile(by, SHORT_TILE, input + next * by->input_stride, output + next * by->output_stride);
            next += SHORT_TILE;
        }
    }
}

TARGET bool ecg_convolve_avx2(const ecg_graph *graph, const ecg_step *step, int8_t *arena) {
    const ecg_scale *scales = ecg_graph_constant(graph, step->scales);
    const int32_t span = step->columns >= SHORT_TILE ? ecg_input_span(graph, step) : 0;
    if (span < 16 || span > MAX_INPUTS || !only_shifts_right(scales, step->channels)) return false;

    int16_t inputs[MAX_INPUTS];
    const int8_t *bytes = arena + step->input.start;
    for (int32_t next = 0; next < span; next += 16) {
        int32_t first = next < span - 16 ? next : span - 16;
        _mm256_storeu_si256((void *)(inputs + first),
                            _mm256_cvtepi8_epi16(_mm_loadu_si128((const void *)(bytes + first))));
    }

    block by;
    by.nudge = _mm256_set1_epi64x(step->rounds_twice << 30);
    by.negative_below = _mm256_set1_epi32(step->rounds_twice ? 0 : INT32_MIN);
    by.zero_point = _mm256_set1_epi16((int16_t)step->zero_point);
    by.low = _mm256_set1_epi8((int8_t)step->low), by.high = _mm256_set1_epi8((int8_t)step->high);
    by.taps = ecg_graph_constant(graph, step->taps);
    by.tap_count = step->tap_count, by.depth = step->groups * ECG_GROUP;
    by.input_stride = step->input.column_stride, by.output_stride = step->output.column_stride;
    for (int32_t channel = 0; channel < step->channels; channel += ECG_LANES) {
        load_scale(&by, scales + channel / ECG_LANES);
        by.weights =
            (const int8_t *)ecg_graph_constant(graph, step->table) + channel * by.tap_count * by.depth;
        by.channels = step->channels - channel;
        for (int32_t row = 0; row < step->rows; row++)
            convolve_row(&by, step->columns, inputs + row * step->input.row_stride,
                         arena + step->output.start + row * step->output.row_stride + channel);
    }
    return true;
}
#endif
