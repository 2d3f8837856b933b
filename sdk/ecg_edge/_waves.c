/* Python binding of ecg_waves.h. Arrays come as contiguous buffers, whose sizes are checked here, and results
 * go back as bytes. It uses only the limited API. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>

#include "core/waves/ecg_waves.h"

#define COUNT(buffer, type) ((buffer).len / (Py_ssize_t)sizeof(type))
#define WINDOW_BYTES (ECG_WAVES_TICKS * (Py_ssize_t)sizeof(int32_t))

static PyObject *misfit(void) { return PyErr_Format(PyExc_ValueError, "the arrays do not fit each other"); }

static bool are_within(const int32_t *peaks, Py_ssize_t count, Py_ssize_t length) {
    for (Py_ssize_t i = 0; i < count; i++)
        if (peaks[i] < 0 || peaks[i] >= length) return false;
    return true;
}

static PyObject *beat_inputs(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer padded, peaks;
    int first, end, averaged;
    if (!PyArg_ParseTuple(arguments, "y*y*iip", &padded, &peaks, &first, &end, &averaged)) return NULL;
    Py_ssize_t length = COUNT(padded, int32_t) - 2 * ECG_WAVES_TICKS, count = COUNT(peaks, int32_t);
    bool fits = 0 <= first && first <= end && end <= count && length <= INT32_MAX && count <= INT32_MAX &&
                are_within(peaks.buf, count, length);
    PyObject *rows =
        fits ? PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(end - first) * ECG_WAVES_INPUT_SIZE) : misfit();
    if (rows) {
        int8_t *row = (int8_t *)PyBytes_AsString(rows);
        Py_BEGIN_ALLOW_THREADS
        for (int index = first; index < end; index++, row += ECG_WAVES_INPUT_SIZE)
            ecg_waves_input((const int32_t *)padded.buf + ECG_WAVES_TICKS, (int32_t)length, peaks.buf,
                            (int32_t)count, index, averaged, row);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&padded);
    PyBuffer_Release(&peaks);
    return rows;
}

/* A row of int16 for each beat: its marks, then whether it is a beat. */
static PyObject *mark(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer inputs, shares;
    if (!PyArg_ParseTuple(arguments, "y*y*", &inputs, &shares)) return NULL;
    int16_t row[ECG_MARKS + 1];
    Py_ssize_t count = inputs.len / ECG_WAVES_INPUT_SIZE, size = sizeof row;
    PyObject *rows = shares.len == count * ECG_WAVES_OUTPUT_SIZE
                         ? PyBytes_FromStringAndSize(NULL, count * size)
                         : misfit();
    for (Py_ssize_t i = 0; rows && i < count; i++) {
        row[ECG_MARKS] = ecg_waves_mark((const int8_t *)inputs.buf + i * ECG_WAVES_INPUT_SIZE,
                                        (const uint8_t *)shares.buf + i * ECG_WAVES_OUTPUT_SIZE, row);
        memcpy(PyBytes_AsString(rows) + i * size, row, sizeof row);
    }
    PyBuffer_Release(&inputs);
    PyBuffer_Release(&shares);
    return rows;
}

static PyMethodDef METHODS[] = {
    {"beat_inputs", beat_inputs, METH_VARARGS, NULL},
    {"mark", mark, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef MODULE = {
    .m_base = PyModuleDef_HEAD_INIT, .m_name = "_waves", .m_methods = METHODS};

PyMODINIT_FUNC PyInit__waves(void) {
    PyObject *module = PyModule_Create(&MODULE);
    if (module &&
        (PyModule_AddIntMacro(module, ECG_WAVES_BEFORE) || PyModule_AddIntMacro(module, ECG_WAVES_TICKS) ||
         PyModule_AddIntMacro(module, ECG_WAVES_STEPS) || PyModule_AddIntMacro(module, ECG_WAVES_CHANNELS) ||
         PyModule_AddIntMacro(module, ECG_WAVES_LONGEST_RR) || PyModule_AddIntMacro(module, ECG_ABSENT) ||
         PyModule_AddIntMacro(module, ECG_INTERVALS_PERIOD)))
        Py_CLEAR(module);
    return module;
}
