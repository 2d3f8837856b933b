/* The kernels, written once for all instruction sets. Each handles one row of a step's positions.
 *
 * Include this after one of the ecg_lanes_*.h files, which define `lanes` (8 channels of 32 bits), `scaler`
 * and the operations on them. ecg_lanes_plain.h says what each operation means.
 */
#include <string.h>

/* One row of a step, with its places turned into pointers. */
typedef struct {
    ecg_step step; /* a copy, since the compiler must assume that a byte written may change the original */
    const int8_t *input, *second, *table;
    int8_t *output;
    const int32_t *taps;
    const ecg_scale *scales;
} row;

ECG_TARGET ECG_INLINE const int8_t *input_at(const row *r, int32_t column) {
    return r->input + column * r->step.input.column_stride;
}

ECG_TARGET ECG_INLINE int8_t *output_at(const row *r, int32_t column) {
    return r->output + column * r->step.output.column_stride;
}

/* Writes the block that starts at `channel`, or as much of it as exists. */
ECG_TARGET ECG_INLINE void write_block(const row *r, int32_t column, int32_t channel, lanes values) {
    int8_t *output = output_at(r, column) + channel, last[ECG_LANES];
    int32_t remaining = r->step.channels - channel;
    if (remaining >= ECG_LANES) {
        lanes_store(output, values, r->step.zero_point, r->step.low, r->step.high);
    } else {
        lanes_store(last, values, r->step.zero_point, r->step.low, r->step.high);
        memcpy(output, last, (size_t)remaining);
    }
}

ECG_TARGET ECG_INLINE void copy(const row *r) {
    if (r->step.channels == 1) { /* as in a transposition, where a call for each byte would be slow */
        for (int32_t column = 0; column < r->step.columns; column++)
            *output_at(r, column) = *input_at(r, column);
        return;
    }
    for (int32_t column = 0; column < r->step.columns; column++)
        memmove(output_at(r, column), input_at(r, column), (size_t)r->step.channels);
}

ECG_TARGET ECG_INLINE void look_up(const row *r, const int8_t *input, int8_t *output) {
    for (int32_t channel = 0; channel < r->step.channels; channel++)
        output[channel] = r->table[input[channel] - INT8_MIN];
}

/* Probabilities come out in steps of 1/256, from -128 up. The sums fit in 32 bits for up to 2048 classes. */
ECG_TARGET ECG_INLINE void softmax(const row *r, const int8_t *input, int8_t *output) {
    const uint32_t *exponentials = (const void *)r->table;
    int8_t largest = INT8_MIN;
    uint32_t sum = 0;
    for (int32_t channel = 0; channel < r->step.channels; channel++)
        if (input[channel] > largest) largest = input[channel];
    for (int32_t channel = 0; channel < r->step.channels; channel++)
        sum += exponentials[largest - input[channel]];
    if (sum == 0) sum = 1;
    for (int32_t channel = 0; channel < r->step.channels; channel++) {
        /* The cast keeps the index in the table even if a graph lets the output overwrite the input. */
        uint32_t share = (exponentials[(uint8_t)(largest - input[channel])] * 256 + sum / 2) / sum;
        output[channel] = (int8_t)((int32_t)(share < 255 ? share : 255) + INT8_MIN);
    }
}

ECG_TARGET ECG_INLINE void add_or_multiply(const row *r) {
    scaler for_first = scaler_load(r->scales, r->step.rounds_twice);
    scaler for_second = scaler_load(r->scales + 1, r->step.rounds_twice);
    scaler for_result = scaler_load(r->scales + 2, r->step.rounds_twice);
    for (int32_t column = 0; column < r->step.columns; column++) {
        const int8_t *firsts = input_at(r, column),
                     *seconds = r->second + column * r->step.second.column_stride;
        for (int32_t channel = 0; channel < r->step.channels; channel += ECG_LANES) {
            lanes first = lanes_load(firsts + channel), second = lanes_load(seconds + channel);
            lanes result =
                r->step.kind == ECG_ADD
                    ? lanes_add(lanes_scale(first, &for_first), lanes_scale(second, &for_second))
                    : lanes_multiply(lanes_add_bias(first, &for_first), lanes_add_bias(second, &for_second));
            write_block(r, column, channel, lanes_scale(result, &for_result));
        }
    }
}

ECG_TARGET ECG_INLINE void maximum(const row *r) {
    for (int32_t column = 0; column < r->step.columns; column++) {
        for (int32_t channel = 0; channel < r->step.channels; channel += ECG_LANES) {
            const int8_t *input = input_at(r, column);
            lanes largest = lanes_load(input + r->taps[0] + channel);
            for (int32_t tap = 1; tap < r->step.tap_count; tap++)
                largest = lanes_max(largest, lanes_load(input + r->taps[tap] + channel));
            write_block(r, column, channel, largest);
        }
    }
}

/* Adds up each channel's taps: with a weight for each in a depthwise convolution, and otherwise as they are.
 */
ECG_TARGET ECG_INLINE void sum_taps(const row *r, int weighted) {
    for (int32_t channel = 0; channel < r->step.channels; channel += ECG_LANES) {
        scaler scale = scaler_load(r->scales + (weighted ? channel / ECG_LANES : 0), r->step.rounds_twice);
        for (int32_t column = 0; column < r->step.columns; column++) {
            lanes sums = lanes_zero();
            for (int32_t tap = 0; tap < r->step.tap_count; tap++) {
                lanes values = lanes_load(input_at(r, column) + r->taps[tap] + channel);
                if (weighted) {
                    const int8_t *weights = r->table + channel * r->step.tap_count + tap * ECG_LANES;
                    values = lanes_multiply(values, lanes_load(weights));
                }
                sums = lanes_add(sums, values);
            }
            write_block(r, column, channel, lanes_scale(sums, &scale));
        }
    }
}

/* One block of channels at `count` neighbouring positions, which share each weight that is loaded. */
ECG_TARGET ECG_INLINE void convolve_tile(const row *r, int32_t column, int count, int32_t channel,
                                         const scaler *scale) {
    int32_t depth = r->step.groups * ECG_GROUP;
    const int8_t *weights = r->table + channel * r->step.tap_count * depth;
    lanes sums[ECG_TILE];
    ECG_UNROLL
    for (int i = 0; i < count; i++) sums[i] = lanes_zero();
    for (int32_t tap = 0; tap < r->step.tap_count; tap++, weights += depth * ECG_LANES)
        lanes_dot(sums, count, input_at(r, column) + r->taps[tap], r->step.input.column_stride, weights,
                  depth);
    ECG_UNROLL
    for (int i = 0; i < count; i++) write_block(r, column + i, channel, lanes_scale(sums[i], scale));
}

/* A dense layer is a convolution with one tap. Padding has been written beforehand by other steps, and the
 * input's zero point is part of the bias, so the inner loop is nothing but products. */
ECG_TARGET ECG_INLINE void convolve(const row *r) {
    for (int32_t channel = 0; channel < r->step.channels; channel += ECG_LANES) {
        scaler scale = scaler_load(r->scales + channel / ECG_LANES, r->step.rounds_twice);
        int32_t column = 0;
        for (; column + ECG_TILE <= r->step.columns; column += ECG_TILE)
            convolve_tile(r, column, ECG_TILE, channel, &scale);
        for (; column < r->step.columns; column++) convolve_tile(r, column, 1, channel, &scale);
    }
}

ECG_TARGET ECG_INLINE void run_position(const row *r, const int8_t *input, int8_t *output) {
    switch (r->step.kind) {
        case ECG_FILL: memset(output, r->step.zero_point, (size_t)r->step.channels); break;
        case ECG_CONSTANT: memcpy(output, r->table, (size_t)r->step.channels); break;
        case ECG_LOOKUP: look_up(r, input, output); break;
        default: softmax(r, input, output); break;
    }
}

ECG_TARGET ECG_INLINE row first_row(const ecg_graph *graph, const ecg_step *step, int8_t *arena) {
    return (row){.step = *step,
                 .input = arena + step->input.start,
                 .second = arena + step->second.start,
                 .output = arena + step->output.start,
                 .table = ecg_graph_constant(graph, step->table),
                 .taps = ecg_graph_constant(graph, step->taps),
                 .scales = ecg_graph_constant(graph, step->scales)};
}

ECG_TARGET static void run_step(const ecg_graph *graph, const ecg_step *step, int8_t *arena) {
    row r = first_row(graph, step, arena);
    for (int32_t index = 0; index < step->rows; index++) {
        r.input = arena + step->input.start + index * step->input.row_stride;
        r.second = arena + step->second.start + index * step->second.row_stride;
        r.output = arena + step->output.start + index * step->output.row_stride;
        switch (step->kind) {
            case ECG_COPY: copy(&r); break;
            case ECG_ADD:
            case ECG_MULTIPLY: add_or_multiply(&r); break;
            case ECG_MAXIMUM: maximum(&r); break;
            case ECG_SUM: sum_taps(&r, 0); break;
            case ECG_DEPTHWISE: sum_taps(&r, 1); break;
            case ECG_CONVOLVE: convolve(&r); break;
            default:
                for (int32_t column = 0; column < step->columns; column++)
                    run_position(&r, input_at(&r, column), output_at(&r, column));
        }
    }
}
