/* Runs an int8 network, with no floating point, heap or mutable global.
 *
 * A graph is one constant block of little-endian memory, aligned to 4 bytes, which may lie in flash: a
 * header, the ports, the steps, and then the steps' constants. ecg_edge.inference.native compiles it from
 * a TFLite file. All that changes lies in the arena, `arena_size` bytes that the caller owns. The arena needs
 * no alignment or initial value, and graphs that never run at the same time can share one.
 *
 *     if (ecg_graph_check(graph, size)) fail();
 *     memcpy(arena + ecg_graph_input(graph, 0)->start, features, ecg_graph_input(graph, 0)->size);
 *     ecg_graph_run(graph, arena, ecg_fastest_kernels());
 *     probabilities = arena + graph->output.start;
 *
 * A run overwrites the inputs. All sets of kernels give the same bytes, provided that no weight is -128,
 * which TFLite's quantisation also rules out.
 */
#ifndef ECG_GRAPH_H
#define ECG_GRAPH_H

#include <stddef.h>
#include <stdint.h>

#define ECG_GRAPH_MAGIC 0x31474345    /* "ECG1"; the digit is the format's version */
#define ECG_GRAPH_MAX_BYTES (1 << 28) /* for the graph, and for the arena */
#define ECG_GRAPH_MAX_WORK (1 << 30)  /* values read or multiplied in one run */
#define ECG_LANES 8                   /* channels that a kernel handles at once */
#define ECG_GROUP 4                   /* neighbouring inputs that a convolution multiplies at once */

/* An input or the output. A count c stands for (c - zero_point) * scale. */
typedef struct {
    int32_t start, size; /* bytes in the arena */
    int32_t zero_point;
    uint32_t scale_bits; /* an IEEE 754 single, for callers that have floating point */
} ecg_port;

typedef struct {
    int32_t magic, size, arena_size, input_count, step_count;
    ecg_port output;
} ecg_graph;

/* A step visits `rows` x `columns` positions, and writes `channels` neighbouring bytes at each. A view says
 * where in the arena each position lies. A stride may be zero, to repeat values, or negative. */
typedef struct {
    int32_t start, row_stride, column_stride;
} ecg_view;

/* Takes a sum for each of 8 channels to the output's scale:
 * ((sum + bias) << left) * multiplier / 2^31 / 2^right. Sums wrap at 32 bits. */
typedef struct {
    int32_t bias[ECG_LANES], multiplier[ECG_LANES];
    int8_t left[ECG_LANES], right[ECG_LANES]; /* 0 to 31 */
} ecg_scale;

/* A block is 8 channels; the last is filled up with zero weights. */
typedef enum {
    ECG_FILL,     /* writes `zero_point` */
    ECG_CONSTANT, /* writes `table`: int8 [channels] */
    ECG_COPY,     /* writes the input */
    ECG_LOOKUP,   /* `table`: int8 [256], the output for each input from -128 up */
    ECG_SOFTMAX,  /* `table`: uint32 [256], the exponential in Q20 of each distance below the largest input */
    ECG_ADD,      /* three `scales`: for the input, for `second`, and for their sum */
    ECG_MULTIPLY, /* three `scales` likewise; of the first two, only the bias is used */
    ECG_MAXIMUM,  /* the largest of the taps */
    ECG_SUM,      /* the sum of the taps; one of `scales` */
    ECG_DEPTHWISE, /* `table`: int8 [block][tap][8]; one of `scales` for each block */
    ECG_CONVOLVE,  /* `table`: int8 [block][tap][group][8][4]; one of `scales` for each block */
    ECG_STEP_KINDS
} ecg_step_kind;

typedef struct {
    int32_t kind, rows, columns, channels;
    ecg_view output, input, second;
    int32_t table, scales, taps; /* where these constants start, in bytes from the start of the graph */
    int32_t tap_count;           /* a tap is an int32: how far from the position a part of its window lies */
    int32_t groups;              /* a convolution reads 4 * groups neighbouring bytes at each tap */
    int32_t zero_point, low, high; /* added to a scaled result, and the limits that it is then held to */
    /* LiteRT's reference kernels differ in how they scale, and a count's difference grows in later layers.
     * 1: round after the multiplier, halves up, and after the right shift, halves away from zero.
     * 0: round only after the right shift, halves up. */
    int32_t rounds_twice;
} ecg_step;

/* The kernels for one instruction set. */
typedef struct {
    char name[16];
    void (*run_step)(const ecg_graph *graph, const ecg_step *step, int8_t *arena);
} ecg_kernels;

/* NULL if the `size` bytes are a graph that is safe to run, and otherwise what is wrong with them. A graph
 * that passes touches nothing outside itself and its arena, and ends within ECG_GRAPH_MAX_WORK. */
const char *ecg_graph_check(const ecg_graph *graph, size_t size);

/* On x86-64 this asks the processor, which is slow in a virtual machine, so keep the answer. */
ecg_kernels ecg_fastest_kernels(void);

/* The same, as if the processor had no AVX-512, to measure what the commoner processors would do. */
ecg_kernels ecg_kernels_without_avx512(void);

/* The graph must have passed ecg_graph_check. */
void ecg_graph_run(const ecg_graph *graph, int8_t *arena, ecg_kernels kernels);

static inline const ecg_port *ecg_graph_input(const ecg_graph *graph, int32_t index) {
    return (const ecg_port *)(graph + 1) + index;
}

static inline const ecg_step *ecg_graph_steps(const ecg_graph *graph) {
    return (const ecg_step *)ecg_graph_input(graph, graph->input_count);
}

static inline const void *ecg_graph_constant(const ecg_graph *graph, int32_t start) {
    return (const char *)graph + start;
}

#endif
