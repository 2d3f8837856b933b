/* The operations of ecg_lanes_plain.h in AVX2, and the kernels built on them. Only these functions are
 * compiled for AVX2, so the library still runs on a processor without it. */
#include "ecg_instructions.h"

#if defined(ECG_KERNELS_AVX2)
#include <immintrin.h>
#include <string.h>

#define ECG_TARGET ECG_COMPILED_FOR("avx2")
#define ECG_TILE 4

typedef __m256i lanes;

typedef struct {
    lanes bias, multiplier, odd_multiplier, left, right, mask, nudge, rounds_twice;
} scaler;

ECG_TARGET ECG_INLINE lanes lanes_zero(void) { return _mm256_setzero_si256(); }
ECG_TARGET ECG_INLINE lanes lanes_add(lanes a, lanes b) { return _mm256_add_epi32(a, b); }
ECG_TARGET ECG_INLINE lanes lanes_multiply(lanes a, lanes b) { return _mm256_mullo_epi32(a, b); }
ECG_TARGET ECG_INLINE lanes lanes_max(lanes a, lanes b) { return _mm256_max_epi32(a, b); }
ECG_TARGET ECG_INLINE lanes lanes_add_bias(lanes sums, const scaler *by) { return lanes_add(sums, by->bias); }

ECG_TARGET ECG_INLINE lanes lanes_load(const int8_t *bytes) {
    return _mm256_cvtepi8_epi32(_mm_loadl_epi64((const void *)bytes));
}

ECG_TARGET ECG_INLINE void lanes_store(int8_t *bytes, lanes values, int32_t zero_point, int32_t low,
                                       int32_t high) {
    __m128i wide = _mm_packs_epi32(_mm256_castsi256_si128(values), _mm256_extracti128_si256(values, 1));
    wide = _mm_adds_epi16(wide, _mm_set1_epi16((int16_t)zero_point));
    wide = _mm_min_epi16(_mm_max_epi16(wide, _mm_set1_epi16((int16_t)low)), _mm_set1_epi16((int16_t)high));
    _mm_storel_epi64((void *)bytes, _mm_packs_epi16(wide, wide));
}

ECG_TARGET ECG_INLINE scaler scaler_load(const ecg_scale *scale, int32_t rounds_twice) {
    lanes one = _mm256_set1_epi32(1);
    scaler by;
    by.bias = _mm256_loadu_si256((const void *)scale->bias);
    by.multiplier = _mm256_loadu_si256((const void *)scale->multiplier);
    by.odd_multiplier = _mm256_srli_epi64(by.multiplier, 32);
    by.left = lanes_load(scale->left);
    by.right = lanes_load(scale->right);
    by.mask = _mm256_sub_epi32(_mm256_sllv_epi32(one, by.right), one);
    by.nudge = _mm256_set1_epi64x(rounds_twice << 30);
    by.rounds_twice = _mm256_set1_epi32(rounds_twice);
    return by;
}

ECG_TARGET ECG_INLINE lanes lanes_scale(lanes sums, const scaler *by) {
    sums = _mm256_sllv_epi32(lanes_add_bias(sums, by), by->left);
    /* A 64-bit product takes two lanes, so even and odd channels are multiplied apart. Bits 31 to 62 of each
     * product are then moved to the channel's own lane. */
    lanes even = _mm256_add_epi64(_mm256_mul_epi32(sums, by->multiplier), by->nudge);
    lanes odd =
        _mm256_add_epi64(_mm256_mul_epi32(_mm256_srli_epi64(sums, 32), by->odd_multiplier), by->nudge);
    lanes product = _mm256_blend_epi32(_mm256_srli_epi64(even, 31), _mm256_add_epi64(odd, odd), 0xAA);
    lanes negative = _mm256_and_si256(_mm256_srli_epi32(product, 31), by->rounds_twice);
    lanes below_half = lanes_add(_mm256_srli_epi32(by->mask, 1), negative);
    lanes minus_carry = _mm256_cmpgt_epi32(_mm256_and_si256(product, by->mask), below_half);
    return _mm256_sub_epi32(_mm256_srav_epi32(product, by->right), minus_carry);
}

/* VPMADDUBSW multiplies unsigned bytes by signed ones, so each input's sign is moved to its weight. It adds
 * pairs in 16 bits, which cannot saturate: 2 * 128 * 127 is less than 2^15. */
ECG_TARGET ECG_INLINE void lanes_dot(lanes *sums, int count, const int8_t *input, int32_t stride,
                                     const int8_t *weights, int32_t depth) {
    for (ptrdiff_t k = 0; k < depth; k += ECG_GROUP) {
        lanes factors = _mm256_loadu_si256((const void *)(weights + k * ECG_LANES));
        ECG_UNROLL
        for (int i = 0; i < count; i++) {
            int32_t word;
            memcpy(&word, input + (ptrdiff_t)i * stride + k, sizeof word);
            lanes group = _mm256_set1_epi32(word);
            lanes pairs = _mm256_maddubs_epi16(_mm256_abs_epi8(group), _mm256_sign_epi8(factors, group));
            sums[i] = lanes_add(sums[i], _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
        }
    }
}

#include "ecg_kernels.h"

/* A convolution at one position, as a dense layer is. `count` blocks share each group of inputs. */
ECG_TARGET ECG_INLINE void dense_blocks(const row *r, int32_t channel, int count) {
    const ptrdiff_t depth = r->step.groups * ECG_GROUP, block_size = depth * ECG_LANES;
    const int8_t *input = r->input + r->taps[0], *weights = r->table + channel * depth;
    lanes sums[4];
    ECG_UNROLL
    for (int i = 0; i < count; i++) sums[i] = lanes_zero();
    for (ptrdiff_t k = 0; k < depth; k += ECG_GROUP) {
        ECG_UNROLL
        for (int i = 0; i < count; i++)
            lanes_dot(sums + i, 1, input + k, 0, weights + i * block_size + k * ECG_LANES, ECG_GROUP);
    }
    ECG_UNROLL
    for (int i = 0; i < count; i++, channel += ECG_LANES) {
        scaler scale = scaler_load(r->scales + channel / ECG_LANES, r->step.rounds_twice);
        write_block(r, 0, channel, lanes_scale(sums[i], &scale));
    }
}

ECG_TARGET static void dense(const ecg_graph *graph, const ecg_step *step, int8_t *arena) {
    row r = first_row(graph, step, arena);
    int32_t channel = 0;
    for (; step->channels - channel > 3 * ECG_LANES; channel += 4 * ECG_LANES) dense_blocks(&r, channel, 4);
    for (; step->channels - channel > ECG_LANES; channel += 2 * ECG_LANES) dense_blocks(&r, channel, 2);
    if (channel < step->channels) dense_blocks(&r, channel, 1);
}

/* VPSHUFB looks up 16 entries, and gives zero for an index whose top bit is set. For each sixteenth of the
 * table in turn, a saturating addition sets that bit in all inputs that lie elsewhere. */
ECG_TARGET static void look_up_32(const int8_t *table, const int8_t *input, int8_t *output) {
    lanes indices = _mm256_xor_si256(_mm256_loadu_si256((const void *)input), _mm256_set1_epi8(INT8_MIN));
    lanes found = lanes_zero();
    for (int first = 0; first < 256; first += 16) {
        lanes entries = _mm256_broadcastsi128_si256(_mm_loadu_si128((const void *)(table + first)));
        lanes within = _mm256_adds_epu8(indices, _mm256_set1_epi8(0x70));
        found = _mm256_or_si256(found, _mm256_shuffle_epi8(entries, within));
        indices = _mm256_sub_epi8(indices, _mm256_set1_epi8(16));
    }
    _mm256_storeu_si256((void *)output, found);
}

/* Most steps of a small network have a single position. These kinds then need no loops over positions. */
ECG_TARGET static bool run_single_position(const ecg_graph *graph, const ecg_step *step, int8_t *arena) {
    const int8_t *input = arena + step->input.start;
    int8_t *output = arena + step->output.start;
    const int32_t channels = step->channels;
    if (step->kind == ECG_FILL) {
        memset(output, step->zero_point, (size_t)channels);
    } else if (step->kind == ECG_COPY) {
        memmove(output, input, (size_t)channels);
    } else if (step->kind == ECG_CONVOLVE && step->tap_count == 1) {
        dense(graph, step, arena);
    } else if (step->kind == ECG_LOOKUP && channels >= 32) {
        for (int32_t next = 0; next < channels; next += 32) {
            int32_t first = next < channels - 32 ? next : channels - 32;
            look_up_32(ecg_graph_constant(graph, step->table), input + first, output + first);
        }
    } else {
        return false;
    }
    return true;
}

void ecg_run_step_avx2(const ecg_graph *graph, const ecg_step *step, int8_t *arena) {
    if (step->rows == 1 && step->columns == 1 && run_single_position(graph, step, arena)) return;
    if (step->kind == ECG_CONVOLVE && ecg_convolve_avx2(graph, step, arena)) return;
    run_step(graph, step, arena);
}
#endif
