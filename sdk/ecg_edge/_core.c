/* Python binding of the fixed-point core. Buffers come in and bytes go out; native.py gives them types. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <string.h>

#include "core/beats/ecg_core.h"
#include "core/events/ecg_patterns.h"

#define PIECE 1024 /* samples quantised at a time */

/* State lives in a bytearray that Python owns, so it is freed, copied and pickled like any other. */
static bool holds(const Py_buffer *buffer, size_t size, const char *name) {
    if ((size_t)buffer->len >= size) return true;
    PyErr_Format(PyExc_ValueError, "%s has %zd bytes but needs %zu", name, buffer->len, size);
    return false;
}

static PyObject *new_core(PyObject *Py_UNUSED(module), PyObject *arguments) {
    unsigned int inputs, ticks;
    int beats_only;
    ecg_core core;
    if (!PyArg_ParseTuple(arguments, "IIp", &inputs, &ticks, &beats_only)) return NULL;
    if (!ecg_core_init(&core, inputs, ticks))
        return PyErr_Format(PyExc_ValueError, "the ratio of rates must lie between 1/8 and 8");
    core.beats_only = beats_only;
    return PyByteArray_FromStringAndSize((const char *)&core, sizeof core);
}

ECG_VECTORISED
static void quantise(const double *samples, size_t count, double offset, double scale, int32_t *counts) {
    for (size_t i = 0; i < count; i++) {
        double value = (samples[i] - offset) * scale;
        value = value > -ECG_SAMPLE_MAX ? value : -ECG_SAMPLE_MAX; /* also catches NaN */
        value = value < ECG_SAMPLE_MAX ? value : ECG_SAMPLE_MAX;
        counts[i] = (int32_t)(value + copysign(0.5, value));
    }
}

typedef struct {
    int64_t tick, decided, height, slope, valley, level, noise;
} beat_row;

typedef struct {
    int32_t *samples;
    beat_row *beats;
    Py_ssize_t sample_count, beat_count;
} collected;

static void collect(const ecg_core *core, const ecg_output *output, collected *all) {
    memcpy(all->samples + all->sample_count, output->samples, (size_t)output->sample_count * sizeof(int32_t));
    all->sample_count += output->sample_count;
    for (const ecg_beat *beat = output->beats; beat < output->beats + output->beat_count; beat++) {
        all->beats[all->beat_count++] = (beat_row){beat->tick,   core->ticks, beat->height, beat->slope,
                                                   beat->valley, beat->level, beat->noise};
    }
}

static void feed(ecg_core *core, const double *samples, size_t count, double offset, double scale,
                 bool finish, collected *all) {
    ecg_output output;
    int32_t counts[PIECE];
    for (size_t start = 0; start < count; start += PIECE) {
        size_t length = count - start < PIECE ? count - start : PIECE;
        quantise(samples + start, length, offset, scale, counts);
        for (size_t used = 0; used < length;) {
            used += ecg_core_push(core, counts + used, length - used, &output);
            collect(core, &output, all);
        }
    }
    while (finish && ecg_core_finish(core, &output)) collect(core, &output, all);
}

static PyObject *run_core(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer state, samples;
    double offset, scale;
    int finish;
    if (!PyArg_ParseTuple(arguments, "w*y*ddp", &state, &samples, &offset, &scale, &finish)) return NULL;
    PyObject *result = NULL, *clean = NULL, *beats = NULL;
    if (holds(&state, sizeof(ecg_core), "state")) {
        ecg_core *core = state.buf;
        size_t count = (size_t)samples.len / sizeof(double);
        Py_ssize_t room =
            (Py_ssize_t)((double)count * core->resampler.outputs / core->resampler.inputs) + 1024;
        clean = PyBytes_FromStringAndSize(NULL, core->beats_only ? 0 : room * (Py_ssize_t)sizeof(int32_t));
        beats = PyBytes_FromStringAndSize(
            NULL, (room / ECG_BLOCK + ECG_QRS_MAX_BEATS) * (Py_ssize_t)sizeof(beat_row));
        if (clean && beats) {
            collected all = {(int32_t *)PyBytes_AsString(clean), (beat_row *)PyBytes_AsString(beats), 0, 0};
            Py_BEGIN_ALLOW_THREADS
            feed(core, samples.buf, count, offset, scale, finish, &all);
            Py_END_ALLOW_THREADS
            result = Py_BuildValue("OnOnL", clean, all.sample_count, beats, all.beat_count,
                                   (long long)core->ticks);
        }
    }
    Py_XDECREF(clean);
    Py_XDECREF(beats);
    PyBuffer_Release(&state);
    PyBuffer_Release(&samples);
    return result;
}

static PyObject *resample(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer samples, output;
    unsigned int inputs, outputs;
    if (!PyArg_ParseTuple(arguments, "y*IIw*", &samples, &inputs, &outputs, &output)) return NULL;
    ecg_resampler state;
    const int32_t *input = samples.buf;
    size_t count = (size_t)samples.len / sizeof(int32_t), room = (size_t)output.len / sizeof(int32_t), used;
    bool usable = count > 0 && ecg_resampler_init(&state, inputs, outputs);
    if (usable) {
        ecg_resampler_prime(&state, input[0]);
        size_t made = ecg_resample(&state, input, count, &used, output.buf, room);
        while (made < room)
            made +=
                ecg_resample(&state, input + count - 1, 1, &used, (int32_t *)output.buf + made, room - made);
    }
    PyBuffer_Release(&samples);
    PyBuffer_Release(&output);
    if (!usable)
        return PyErr_Format(PyExc_ValueError, "resampling needs a sample, and a ratio between 1/8 and 8");
    Py_RETURN_NONE;
}

static PyObject *shrink(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer samples;
    ecg_denoiser state = {.fixed = true};
    int thresholds[ECG_DENOISE_LEVELS];
    if (!PyArg_ParseTuple(arguments, "w*(iii)", &samples, thresholds, thresholds + 1, thresholds + 2))
        return NULL;
    for (int i = 0; i < ECG_DENOISE_LEVELS; i++)
        state.thresholds[i] = ecg_min(ecg_max(thresholds[i], 0), 1 << 28);
    int32_t *signal = samples.buf;
    size_t count = (size_t)samples.len / sizeof(int32_t);
    for (size_t i = 0; i < count; i++) signal[i] = ecg_saturate(signal[i], ECG_STAGE_MAX);
    for (size_t start = 0; start + ECG_BLOCK <= count; start += ECG_BLOCK)
        ecg_denoise(&state, signal + start);
    PyBuffer_Release(&samples);
    Py_RETURN_NONE;
}

/* The detector alone, on whole blocks of a denoised signal. Peaks count from tick `first` to `end`. */
static PyObject *detect(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer samples;
    long long first, end;
    if (!PyArg_ParseTuple(arguments, "y*LL", &samples, &first, &end)) return NULL;
    ecg_core core = {.qrs = {.first = first, .end = end}};
    Py_ssize_t blocks = samples.len / (Py_ssize_t)sizeof core.block;
    PyObject *result =
        PyBytes_FromStringAndSize(NULL, (blocks + ECG_QRS_MAX_BEATS) * (Py_ssize_t)sizeof(beat_row));
    if (result) {
        collected all = {core.block, (beat_row *)PyBytes_AsString(result), 0, 0};
        ecg_output output = {.sample_count = 0};
        for (const int32_t *next = samples.buf; blocks > 0; blocks--) {
            for (int i = 0; i < ECG_BLOCK; i++) core.block[i] = ecg_saturate(*next++, ECG_STAGE_MAX);
            output.beat_count = ecg_qrs_detect(&core.qrs, core.block, output.beats);
            core.ticks += ECG_BLOCK;
            collect(&core, &output, &all);
        }
        result = Py_BuildValue("Nn", result, all.beat_count);
    }
    PyBuffer_Release(&samples);
    return result;
}

static PyObject *new_segmenter(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(arguments)) {
    ecg_segmenter segmenter = {0};
    return PyByteArray_FromStringAndSize((const char *)&segmenter, sizeof segmenter);
}

static PyObject *segment(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer state, signal, peaks, timings;
    if (!PyArg_ParseTuple(arguments, "w*y*y*y*", &state, &signal, &peaks, &timings)) return NULL;
    size_t count = (size_t)peaks.len / sizeof(int32_t);
    const int32_t *peak = peaks.buf, *timing = timings.buf;
    PyObject *result = NULL;
    if (holds(&state, sizeof(ecg_segmenter), "state") && holds(&timings, (size_t)peaks.len, "timings")) {
        result = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(count * sizeof(ecg_segment)));
    }
    for (size_t i = 0; result && i < count; i++) {
        if (peak[i] < ECG_SEGMENT_BEFORE ||
            peak[i] > signal.len / (Py_ssize_t)sizeof(int32_t) - ECG_SEGMENT_AFTER) {
            PyErr_Format(PyExc_ValueError, "the window around sample %d leaves the signal", (int)peak[i]);
            Py_CLEAR(result);
        } else {
            ecg_segment_beat(state.buf, (const int32_t *)signal.buf + peak[i], timing[i],
                             (ecg_segment *)PyBytes_AsString(result) + i);
        }
    }
    PyBuffer_Release(&state);
    PyBuffer_Release(&signal);
    PyBuffer_Release(&peaks);
    PyBuffer_Release(&timings);
    return result;
}

static PyObject *db6(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer input;
    int inverse;
    if (!PyArg_ParseTuple(arguments, "y*p", &input, &inverse)) return NULL;
    Py_ssize_t pairs = (input.len / (Py_ssize_t)sizeof(int32_t) - ECG_DB6_HISTORY) / 2;
    PyObject *result = pairs < 0 || pairs % 8 || pairs > INT_MAX / 2
                           ? PyErr_Format(PyExc_ValueError, "give the history and a multiple of 8 pairs")
                           : PyBytes_FromStringAndSize(NULL, 2 * pairs * (Py_ssize_t)sizeof(int32_t));
    const int32_t *history = input.buf;
    if (result)
        (inverse ? ecg_db6_synthesise : ecg_db6_analyse)(history, history + ECG_DB6_HISTORY,
                                                         (int32_t *)PyBytes_AsString(result), (int)pairs);
    PyBuffer_Release(&input);
    return result;
}

typedef struct {
    ecg_event events[2 * (ECG_PAUSE - ECG_VENTRICULAR_BIGEMINY + 1)]; /* each pattern may end, and begin */
    Py_ssize_t count;
} found_patterns;

static void keep_pattern(void *context, const ecg_event *event) {
    found_patterns *found = context;
    found->events[found->count++] = *event;
}

static PyObject *patterns(PyObject *Py_UNUSED(module), PyObject *arguments) {
    enum { TAKE, SILENCE, INTERRUPT, CLOSE };
    Py_buffer state;
    int action, label;
    long long time, rr;
    if (!PyArg_ParseTuple(arguments, "w*iLiL", &state, &action, &time, &label, &rr)) return NULL;
    found_patterns found = {.count = 0};
    bool is_usable = holds(&state, sizeof(ecg_patterns), "state");
    if (is_usable) {
        ecg_patterns *finder = state.buf;
        finder->outlet = (ecg_outlet){keep_pattern, &found};
        if (action == TAKE) ecg_patterns_take(finder, time, (ecg_label)label, rr);
        if (action == SILENCE) ecg_patterns_silence(finder, time);
        if (action == INTERRUPT) ecg_patterns_interrupt(finder, time);
        if (action == CLOSE) ecg_patterns_close(finder);
    }
    PyBuffer_Release(&state);
    if (!is_usable) return NULL;
    return PyBytes_FromStringAndSize((const char *)found.events, found.count * (Py_ssize_t)sizeof(ecg_event));
}

static PyMethodDef METHODS[] = {
    {"patterns", patterns, METH_VARARGS, NULL},
    {"new_core", new_core, METH_VARARGS, NULL},
    {"run_core", run_core, METH_VARARGS, NULL},
    {"resample", resample, METH_VARARGS, NULL},
    {"shrink", shrink, METH_VARARGS, NULL},
    {"db6", db6, METH_VARARGS, NULL},
    {"new_segmenter", new_segmenter, METH_NOARGS, NULL},
    {"segment", segment, METH_VARARGS, NULL},
    {"detect", detect, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

int ecg_add_engine(PyObject *module); /* in _engine.c */

static struct PyModuleDef MODULE = {.m_base = PyModuleDef_HEAD_INIT, .m_name = "_core", .m_methods = METHODS};

PyMODINIT_FUNC PyInit__core(void) {
    PyObject *module = PyModule_Create(&MODULE);
    if (module &&
        (ecg_add_engine(module) || PyModule_AddIntConstant(module, "PATTERNS_SIZE", sizeof(ecg_patterns)) ||
         PyModule_AddIntMacro(module, ECG_BLOCK) || PyModule_AddIntMacro(module, ECG_SAMPLE_MAX) ||
         PyModule_AddIntMacro(module, ECG_DENOISE_DELAY) || PyModule_AddIntMacro(module, ECG_CORE_DELAY) ||
         PyModule_AddIntMacro(module, ECG_SEGMENT_LENGTH) ||
         PyModule_AddIntMacro(module, ECG_SEGMENT_AFTER) || PyModule_AddIntMacro(module, ECG_CHANNELS) ||
         PyModule_AddIntMacro(module, ECG_MEASURES) || PyModule_AddIntMacro(module, ECG_DB6_HISTORY))) {
        Py_CLEAR(module);
    }
    return module;
}
