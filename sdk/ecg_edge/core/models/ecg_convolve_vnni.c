/* Convolutions with AVX-512's dot product, two blocks of channels at a time. Other steps go to AVX2. */
#include "ecg_instructions.h"

#if defined(ECG_KERNELS_VNNI)
#include <immintrin.h>
#include <string.h>

#define TARGET ECG_COMPILED_FOR("avx512f,avx512vl,avx512bw,avx512vnni")
#define MAX_INPUT_BYTES 65536 /* of stack; a larger input is left to AVX2 */

/* GCC copies each sum at every pass of a loop unless it is held in the type that VPDPBUSD works on. */
#if defined(__GNUC__)
typedef int32_t sixteen_sums __attribute__((vector_size(64)));
#define AS_SUMS (sixteen_sums)
#define AS_BITS (__m512i)
#else
typedef __m512i sixteen_sums;
#define AS_SUMS
#define AS_BITS
#endif

/* What two blocks need at every position. If the second does not exist, the first stands in for it. */
typedef struct {
    const int8_t *weights[2];
    __m512i bias, left, multiplier, odd_multiplier, nudge, right, mask, rounds_twice, low, high, zero_point;
    __mmask16 channels;
} block_pair;

TARGET ECG_INLINE __m512i load_halves(const void *low, const void *high) {
    return _mm512_inserti64x4(_mm512_castsi256_si512(_mm256_loadu_si256(low)), _mm256_loadu_si256(high), 1);
}

TARGET ECG_INLINE __m512i load_shifts(const void *low, const void *high) {
    return _mm512_cvtepi8_epi32(_mm_unpacklo_epi64(_mm_loadl_epi64(low), _mm_loadl_epi64(high)));
}

TARGET ECG_INLINE block_pair load_pair(const ecg_graph *graph, const ecg_step *step, int32_t channel) {
    int32_t remaining = step->channels - channel, has_second = remaining > ECG_LANES;
    ptrdiff_t weight_count = (ptrdiff_t)step->tap_count * step->groups * ECG_GROUP; /* for one channel */
    const ecg_scale *first = (const ecg_scale *)ecg_graph_constant(graph, step->scales) + channel / ECG_LANES;
    const ecg_scale *second = first + has_second;
    __m512i one = _mm512_set1_epi32(1), excess = _mm512_setzero_si512();
    block_pair pair;
    pair.weights[0] = (const int8_t *)ecg_graph_constant(graph, step->table) + channel * weight_count;
    pair.weights[1] = pair.weights[0] + has_second * ECG_LANES * weight_count;
    /* Each input has had 128 added, so 128 times the sum of the weights is taken off the bias. */
    for (ptrdiff_t at = 0; at < weight_count * ECG_LANES; at += ECG_GROUP * ECG_LANES) {
        __m512i factors = load_halves(pair.weights[0] + at, pair.weights[1] + at);
        __m512i sums = _mm512_dpbusd_epi32(_mm512_setzero_si512(), _mm512_set1_epi8(INT8_MIN), factors);
        excess = _mm512_add_epi32(excess, sums);
    }
    pair.bias = _mm512_sub_epi32(load_halves(first->bias, second->bias), excess);
    pair.left = load_shifts(first->left, second->left);
    pair.multiplier = load_halves(first->multiplier, second->multiplier);
    pair.odd_multiplier = _mm512_srli_epi64(pair.multiplier, 32);
    pair.nudge = _mm512_set1_epi64(step->rounds_twice << 30);
    pair.right = load_shifts(first->right, second->right);
    pair.mask = _mm512_sub_epi32(_mm512_sllv_epi32(one, pair.right), one);
    pair.rounds_twice = _mm512_set1_epi32(step->rounds_twice);
    pair.low = _mm512_set1_epi32(step->low - step->zero_point);
    pair.high = _mm512_set1_epi32(step->high - step->zero_point);
    pair.zero_point = _mm512_set1_epi32(step->zero_point);
    pair.channels = (__mmask16)(remaining < 16 ? (1 << remaining) - 1 : 0xFFFF);
    return pair;
}

/* The same arithmetic as lanes_scale and lanes_store in ecg_lanes_avx2.c. The sums include the bias. */
TARGET ECG_INLINE void scale_and_store(const block_pair *by, __m512i sums, int8_t *output) {
    sums = _mm512_sllv_epi32(sums, by->left);
    __m512i even = _mm512_add_epi64(_mm512_mul_epi32(sums, by->multiplier), by->nudge);
    __m512i odd =
        _mm512_add_epi64(_mm512_mul_epi32(_mm512_srli_epi64(sums, 32), by->odd_multiplier), by->nudge);
    __m512i product =
        _mm512_mask_blend_epi32(0xAAAA, _mm512_srli_epi64(even, 31), _mm512_add_epi64(odd, odd));
    __m512i negative = _mm512_and_si512(_mm512_srli_epi32(product, 31), by->rounds_twice);
    __m512i below_half = _mm512_add_epi32(_mm512_srli_epi32(by->mask, 1), negative);
    __mmask16 carry = _mm512_cmpgt_epi32_mask(_mm512_and_si512(product, by->mask), below_half);
    __m512i result = _mm512_srav_epi32(product, by->right);
    result = _mm512_mask_add_epi32(result, carry, result, _mm512_set1_epi32(1));
    result = _mm512_add_epi32(_mm512_min_epi32(_mm512_max_epi32(result, by->low), by->high), by->zero_point);
    _mm_mask_storeu_epi8(output, by->channels, _mm512_cvtepi32_epi8(result));
}

TARGET ECG_INLINE void convolve_tile(const ecg_step *step, const int32_t *taps, const block_pair *pair,
                                     int count, const int8_t *input, int8_t *output) {
    ptrdiff_t at = 0, input_stride = step->input.column_stride, output_stride = step->output.column_stride;
    sixteen_sums sums[8];
    ECG_UNROLL
    for (int i = 0; i < count; i++) sums[i] = AS_SUMS pair->bias;
    for (int32_t tap = 0; tap < step->tap_count; tap++) {
        const int8_t *group = input + taps[tap], *end = group + step->groups * ECG_GROUP;
        for (; group != end; group += ECG_GROUP, at += ECG_GROUP * ECG_LANES) {
            __m512i factors = load_halves(pair->weights[0] + at, pair->weights[1] + at);
            ECG_UNROLL
            for (int i = 0; i < count; i++) {
                int32_t word;
                memcpy(&word, group + i * input_stride, sizeof word);
                sums[i] = AS_SUMS _mm512_dpbusd_epi32(AS_BITS sums[i], _mm512_set1_epi32(word), factors);
            }
        }
    }
    ECG_UNROLL
    for (int i = 0; i < count; i++) scale_and_store(pair, AS_BITS sums[i], output + i * output_stride);
}

/* Each VPDPBUSD waits four cycles for the last into the same sum, so tiles of 8 keep the processor busy.
 * Where they do not come out even, the last tile goes back over some positions. */
TARGET ECG_INLINE void convolve(const ecg_graph *graph, const ecg_step *step, const int8_t *inputs,
                                int8_t *arena, int tile) {
    const int32_t *taps = ecg_graph_constant(graph, step->taps);
    for (int32_t channel = 0; channel < step->channels; channel += 2 * ECG_LANES) {
        block_pair pair = load_pair(graph, step, channel);
        for (int32_t row = 0; row < step->rows; row++) {
            const int8_t *input = inputs + row * step->input.row_stride;
            int8_t *output = arena + step->output.start + row * step->output.row_stride + channel;
            for (int32_t next = 0; next < step->columns; next += tile) {
                int32_t column = next < step->columns - tile ? next : step->columns - tile;
                convolve_tile(step, taps, &pair, tile, input + column * step->input.column_stride,
                              output + column * step->output.column_stride);
            }
        }
    }
}

TARGET void ecg_run_step_vnni(const ecg_graph *graph, const ecg_step *step, int8_t *arena) {
    int32_t span = step->kind == ECG_CONVOLVE && step->columns >= 6 ? ecg_input_span(graph, step) : 0;
    if (span == 0 || span > MAX_INPUT_BYTES) {
        ecg_run_step_avx2(graph, step, arena);
        return;
    }
    /* VPDPBUSD multiplies unsigned bytes by signed ones. Flipping an input's sign bit adds 128 to it. */
    int8_t flipped[MAX_INPUT_BYTES];
    for (int32_t at = 0; at < span; at += 64) {
        __mmask64 present = span - at < 64 ? ((uint64_t)1 << (span - at)) - 1 : UINT64_MAX;
        __m512i bytes = _mm512_maskz_loadu_epi8(present, arena + step->input.start + at);
        _mm512_storeu_si512(flipped + at, _mm512_xor_si512(bytes, _mm512_set1_epi8(INT8_MIN)));
    }
    /* A tile must fit in the row. Where tiles of 6 need no more passes than tiles of 8, they waste less. */
    if (step->columns < 8 || (step->columns + 5) / 6 == (step->columns + 7) / 8)
        convolve(graph, step, flipped, arena, 6);
    else
        convolve(graph, step, flipped, arena, 8);
}
#endif
