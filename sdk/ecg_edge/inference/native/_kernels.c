/* Python binding of the int8 kernels: rows of float32 go in and come out. It uses only the limited API. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdlib.h>
#include <string.h>

#include "../../_kernel_choice.h"
#include "../../core/ecg_fixed.h"

#define CAPSULE "ecg_edge.graph"

/* The graph is a private copy, so that nothing can change it after the check. */
typedef struct {
    ecg_kernels kernels;
    int32_t words[];
} loaded_graph;

static void release(PyObject *capsule) { free(PyCapsule_GetPointer(capsule, CAPSULE)); }

static PyObject *load(PyObject *Py_UNUSED(module), PyObject *arguments) {
    const char *bytes;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(arguments, "y#", &bytes, &size)) return NULL;
    loaded_graph *loaded = malloc(sizeof *loaded + (size_t)size);
    if (!loaded) return PyErr_NoMemory();
    loaded->kernels = chosen_kernels();
    memcpy(loaded->words, bytes, (size_t)size);
    const char *fault = ecg_graph_check((const ecg_graph *)loaded->words, (size_t)size);
    PyObject *capsule =
        fault ? PyErr_Format(PyExc_ValueError, "%s", fault) : PyCapsule_New(loaded, CAPSULE, release);
    if (!capsule) free(loaded);
    return capsule;
}

static float scale_of(const ecg_port *port) {
    float scale;
    memcpy(&scale, &port->scale_bits, sizeof scale);
    return scale;
}

/* Gives the same counts as `quantizer` in tflite_runner.py. */
ECG_VECTORISED
static void quantise(const float *values, const ecg_port *port, int8_t *counts) {
    const float scale = scale_of(port), zero_point = (float)port->zero_point;
    const float rounder = 12582912.0f; /* adding 1.5 * 2^23 leaves the nearest integer in the lowest bits */
    for (int32_t i = 0, size = port->size; i < size; i++) {
        float count = values[i] / scale + zero_point;
        count = count > INT8_MIN ? count : INT8_MIN; /* also catches NaN */
        count = (count < INT8_MAX ? count : INT8_MAX) + rounder;
        int32_t bits;
        memcpy(&bits, &count, sizeof bits);
        counts[i] = (int8_t)bits;
    }
}

static void run_rows(const loaded_graph *loaded, const Py_buffer *inputs, Py_ssize_t rows, int8_t *arena,
                     float *outputs) {
    const ecg_graph *graph = (const ecg_graph *)loaded->words;
    const float scale = scale_of(&graph->output);
    for (Py_ssize_t row = 0; row < rows; row++) {
        for (int32_t index = 0; index < graph->input_count; index++) {
            const ecg_port *port = ecg_graph_input(graph, index);
            quantise((const float *)inputs[index].buf + row * port->size, port, arena + port->start);
        }
        ecg_graph_run(graph, arena, loaded->kernels);
        for (int32_t i = 0; i < graph->output.size; i++)
            *outputs++ = (float)(arena[graph->output.start + i] - graph->output.zero_point) * scale;
    }
}

/* Returns false, with an exception set and nothing to release, unless `array` holds `rows` rows for the port.
 */
static bool get_rows(PyObject *array, const ecg_port *port, Py_ssize_t rows, int flags, Py_buffer *buffer) {
    if (PyObject_GetBuffer(array, buffer, flags | PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)) return false;
    Py_ssize_t row_bytes = port->size * (Py_ssize_t)sizeof(float);
    if (!strcmp(buffer->format, "f") && buffer->len % row_bytes == 0 && buffer->len / row_bytes == rows)
        return true;
    PyBuffer_Release(buffer);
    PyErr_Format(PyExc_ValueError, "give %zd rows of %d float32 values", rows, (int)port->size);
    return false;
}

static PyObject *run(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *capsule, *arrays, *result;
    Py_ssize_t rows;
    if (!PyArg_ParseTuple(arguments, "OnO!O", &capsule, &rows, &PyTuple_Type, &arrays, &result)) return NULL;
    const loaded_graph *loaded = PyCapsule_GetPointer(capsule, CAPSULE);
    if (!loaded) return NULL;
    const ecg_graph *graph = (const ecg_graph *)loaded->words;
    int32_t count = graph->input_count, held = 0;
    if (PyTuple_Size(arrays) != count) return PyErr_Format(PyExc_ValueError, "give %d inputs", (int)count);

    /* Each call has its own arena, after the buffers, so threads can share a graph. */
    Py_buffer output, *inputs = calloc(1, (size_t)count * sizeof(Py_buffer) + (size_t)graph->arena_size);
    if (!inputs) return PyErr_NoMemory();
    while (held < count &&
           get_rows(PyTuple_GetItem(arrays, held), ecg_graph_input(graph, held), rows, 0, inputs + held))
        held++;
    bool ready = held == count && get_rows(result, &graph->output, rows, PyBUF_WRITABLE, &output);
    if (ready) {
        Py_BEGIN_ALLOW_THREADS
        run_rows(loaded, inputs, rows, (int8_t *)(inputs + count), output.buf);
        Py_END_ALLOW_THREADS
        PyBuffer_Release(&output);
    }
    while (held) PyBuffer_Release(inputs + --held);
    free(inputs);
    return ready ? Py_BuildValue("") : NULL;
}

static PyObject *instruction_set(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(arguments)) {
    ecg_kernels kernels = chosen_kernels();
    return PyUnicode_FromString(kernels.name);
}

static PyMethodDef METHODS[] = {
    {"load", load, METH_VARARGS, NULL},
    {"run", run, METH_VARARGS, NULL},
    {"instruction_set", instruction_set, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef MODULE = {
    .m_base = PyModuleDef_HEAD_INIT, .m_name = "_kernels", .m_methods = METHODS};

PyMODINIT_FUNC PyInit__kernels(void) { return PyModule_Create(&MODULE); }
