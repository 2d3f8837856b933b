/* Python binding of the engine; part of the module _core. It uses only the limited API.
 *
 * When the engine can run every model itself, a push goes straight through it, as on a microcontroller. If
 * Python must answer for any, the push only scans: the facts are recorded, `take` hands Python the questions
 * with the history that they need, and `decide` replays the facts with the answers. That is possible because
 * scanning does not depend on the answers, and it lets an interpreter work on whole batches. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "_kernel_choice.h"
#include "core/ecg_engine.h"

#define CAPSULE "ecg_edge.engine"

typedef struct {
    char *bytes;
    size_t size, room;
} growing;

/* What Python takes, stretch by stretch. Each task has rows of questions, and rows of their features. */
enum {
    CLEAN,
    SECOND,
    DETECTIONS,
    QUESTIONS,
    FEATURES = QUESTIONS + ECG_TASKS,
    COLUMNS = FEATURES + ECG_TASKS
};

typedef struct {
    long long start, end; /* samples; the end is -1 while the stretch runs */
    double offset, scale;
    size_t sizes[COLUMNS]; /* of each column, up to the end of this part */
} stretch_part;

typedef struct {
    ecg_engine engine; /* first, so that the engine's context is also the binding */
    ecg_models models;
    bool is_asked[ECG_TASKS];
    bool keeps_signal, keeps_detections, defers, decides;
    bool is_busy, has_failed;
    PyObject *substitute, *mark_waves;
    stretch_part running;
    growing columns[COLUMNS], parts, facts, events;
    ecg_summary summary;
    bool is_finished;
    ecg_stage stage;
    double stage_began, seconds[ECG_STAGES];
} binding;

/* ---- Recording. The GIL may be released here. ---- */

/* Returns where `size` new bytes start, or NULL if memory has run out. */
static void *grow(binding *self, growing *buffer, size_t size) {
    if (buffer->size + size > buffer->room) {
        size_t room = 2 * (buffer->size + size);
        char *bytes = self->has_failed ? NULL : realloc(buffer->bytes, room);
        if (!bytes) return self->has_failed = true, NULL;
        buffer->bytes = bytes, buffer->room = room;
    }
    buffer->size += size;
    return buffer->bytes + buffer->size - size;
}

static void append(binding *self, growing *buffer, const void *bytes, size_t size) {
    void *place = size ? grow(self, buffer, size) : NULL;
    if (place) memcpy(place, bytes, size);
}

static void keep_event(void *context, const ecg_event *event) {
    binding *self = context;
    append(self, &self->events, event, sizeof *event);
}

static void keep_signal(void *context, int lead, const int32_t *ticks, int32_t count) {
    binding *self = context;
    append(self, &self->columns[CLEAN + lead], ticks, (size_t)count * sizeof *ticks);
}

static void close_part(binding *self) {
    for (int column = 0; column < COLUMNS; column++) self->running.sizes[column] = self->columns[column].size;
    append(self, &self->parts, &self->running, sizeof self->running);
}

static void keep_question(binding *self, const ecg_fact *fact) {
    const int64_t row[] = {fact->tick, fact->row, fact->later, fact->count};
    const ecg_input *inputs = self->models.tasks[fact->kind].inputs;
    ecg_moment moment = {&self->engine.scanner.history, fact, self->models.workspace, false};
    append(self, &self->columns[QUESTIONS + fact->kind], row, sizeof row);
    ecg_enter_stage(&self->engine.scanner, ECG_FEATURE_STAGE);
    for (const ecg_input *input = inputs; input < inputs + ECG_MOST_INPUTS && input->feature; input++) {
        size_t size = (size_t)ecg_input_size(input) * sizeof(ecg_q16);
        ecg_tensor tensor = {.values = grow(self, &self->columns[FEATURES + fact->kind], size)};
        if (tensor.values) input->feature->compute(&moment, input, &tensor);
    }
}

/* A fact is followed by its answer if the engine has one, and a beat by the window for the intervals. */
static void defer(binding *self, const ecg_fact *fact) {
    append(self, &self->facts, fact, sizeof *fact);
    if (fact->kind < ECG_TASKS && self->models.tasks[fact->kind].graph) {
        size_t size = (size_t)ecg_answer_size(fact->kind) * sizeof(ecg_probability);
        append(self, &self->facts, ecg_engine_answer(&self->engine, fact), size);
    }
    if (fact->kind == ECG_BEAT_FACT) {
        ecg_meter_window window = {.before = 0};
        ecg_meter_read(&self->engine.scanner, fact, &window);
        append(self, &self->facts, &window, sizeof window);
    }
}

static void take_fact(void *context, const ecg_fact *fact) {
    binding *self = context;
    const ecg_scanner *scanner = &self->engine.scanner;
    if (fact->kind == ECG_STRETCH_BEGIN_FACT) {
        const ecg_intake *intake = &scanner->intake;
        self->running = (stretch_part){intake->start, -1, intake->offset[0], ECG_SPAN / intake->span[0], {0}};
    } else if (fact->kind == ECG_STRETCH_END_FACT && (self->keeps_signal || self->keeps_detections)) {
        self->running.end = scanner->intake.assigned;
        close_part(self);
    } else if (fact->kind == ECG_DETECTION_FACT && self->keeps_detections) {
        const ecg_row *row = ecg_row_at(&scanner->history, fact->row);
        const int64_t figures[] = {fact->tick, row->rr, row->usual_rr};
        append(self, &self->columns[DETECTIONS], figures, sizeof figures);
    } else if (fact->kind < ECG_TASKS && self->is_asked[fact->kind]) {
        keep_question(self, fact);
    }
    if (self->defers) {
        defer(self, fact);
    } else if (self->decides) {
        ecg_engine_take(&self->engine, fact);
    }
}

static double seconds_now(void) {
    struct timespec now;
#ifdef _WIN32
    timespec_get(&now, TIME_UTC);
    now.tv_sec %= 86400 * 64; /* or a double could not hold the nanoseconds */
#else
    clock_gettime(CLOCK_MONOTONIC, &now);
#endif
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

/* ECG_STAGES stands for the time outside the engine. */
static void time_stage(void *context, ecg_stage stage) {
    binding *self = context;
    if (stage == self->stage) return;
    double now = seconds_now();
    if (self->stage < ECG_STAGES) self->seconds[self->stage] += now - self->stage_began;
    self->stage = stage, self->stage_began = now;
}

/* ---- Calls back into Python. The GIL is held for these. ---- */

static void substitute_block(void *context, ecg_output *output) {
    binding *self = context;
    const ecg_core *core = &self->engine.scanner.cores[0];
    if (self->has_failed) return;
    Py_ssize_t size = output->sample_count * (Py_ssize_t)sizeof *output->samples, clean_size, beats_size;
    int is_last = core->length > 0 && core->ticks >= core->length + ECG_DENOISE_DELAY + ECG_PEAK_LAG;
    PyObject *result = PyObject_CallFunction(self->substitute, "y#Li", (char *)output->samples, size,
                                             (long long)core->ticks, is_last);
    const char *clean, *beats;
    self->has_failed = !result || !PyArg_ParseTuple(result, "y#y#", &clean, &clean_size, &beats, &beats_size);
    if (!self->has_failed) {
        int64_t row[7]; /* as native.DETECTION */
        memcpy(output->samples, clean, (size_t)(clean_size < size ? clean_size : size));
        output->beat_count = (int)ecg_min64(beats_size / (Py_ssize_t)sizeof row, ECG_QRS_MAX_BEATS);
        for (int i = 0; i < output->beat_count; i++) {
            memcpy(row, beats + i * sizeof row, sizeof row);
            output->beats[i] = (ecg_beat){
                row[0], (int32_t)row[2], (int32_t)row[3], (int32_t)row[4], (int32_t)row[5], (int32_t)row[6],
                0};
        }
    }
    Py_XDECREF(result);
}

static bool mark_waves(void *context, const int8_t *input, uint8_t *shares) {
    binding *self = context;
    if (self->has_failed) return false;
    PyObject *result =
        PyObject_CallFunction(self->mark_waves, "y#", (const char *)input, (Py_ssize_t)ECG_WAVES_INPUT_SIZE);
    self->has_failed = !result || PyBytes_Size(result) != ECG_WAVES_OUTPUT_SIZE;
    if (!self->has_failed) memcpy(shares, PyBytes_AsString(result), ECG_WAVES_OUTPUT_SIZE);
    Py_XDECREF(result);
    return !self->has_failed;
}

/* ---- Making an engine ---- */

#define NAMED(name) \
    { #name, &ecg_##name }
static const struct {
    const char *name;
    const ecg_feature *feature;
} FEATURE_NAMES[] = {
    NAMED(beat_templates),    NAMED(beat_context),  NAMED(beat_sequence),  NAMED(mean_beat),
    NAMED(rhythm_statistics), NAMED(signal_strip),  NAMED(strip_channels), NAMED(strip_detections),
    NAMED(strip_statistics),  NAMED(beat_run),      NAMED(beat_shapes),    NAMED(beat_window),
    NAMED(rr_intervals),      NAMED(signal_window),
};

static bool refuse(const char *fault) {
    if (fault) PyErr_SetString(PyExc_ValueError, fault);
    return !fault;
}

static bool parse_input(PyObject *fields, int task, ecg_input *input) {
    const char *name;
    int length, before, ticks, normalization, later;
    unsigned int inputs, outputs;
    if (!PyArg_ParseTuple(fields, "siiiIIii", &name, &length, &before, &ticks, &inputs, &outputs,
                          &normalization, &later))
        return false;
    *input =
        (ecg_input){NULL, length, before, ticks, inputs, outputs, (ecg_normalization)normalization, later};
    for (int i = 0; i < ECG_COUNT(FEATURE_NAMES); i++) {
        if (!strcmp(name, FEATURE_NAMES[i].name)) input->feature = FEATURE_NAMES[i].feature;
    }
    return refuse(input->feature && (int)input->feature->task == task ? NULL
                                                                      : "the task has no such feature");
}

/* The graph is a private copy, so that nothing can change it after its check. The caller frees it. */
static bool copy_graph(const char *bytes, Py_ssize_t size, const ecg_graph **graph, size_t *graph_size) {
    if (size == 0) return true;
    void *copy = malloc((size_t)size);
    if (!copy) return PyErr_NoMemory(), false;
    *graph = memcpy(copy, bytes, (size_t)size), *graph_size = (size_t)size;
    return true;
}

/* From (graph, inputs, classes). With an empty graph, Python answers and gets those inputs. Returns the bytes
 * of workspace that are needed, or -1. */
static Py_ssize_t parse_model(PyObject *fields, int task, ecg_model *model) {
    const char *graph, *classes;
    Py_ssize_t graph_size, class_count, workspace = 0;
    PyObject *inputs;
    if (!PyArg_ParseTuple(fields, "y#O!y#", &graph, &graph_size, &PyTuple_Type, &inputs, &classes,
                          &class_count))
        return -1;
    if (PyTuple_Size(inputs) > ECG_MOST_INPUTS || class_count > ECG_REVIEW_CLASSES)
        return refuse("a model has too many inputs or classes"), -1;
    for (Py_ssize_t i = 0; i < PyTuple_Size(inputs); i++) {
        if (!parse_input(PyTuple_GetItem(inputs, i), task, &model->inputs[i])) return -1;
        workspace = (Py_ssize_t)ecg_max64(workspace, ecg_scratch_size(&model->inputs[i]));
    }
    memcpy(model->classes, classes, (size_t)class_count);
    model->class_count = (int32_t)class_count;
    if (!copy_graph(graph, graph_size, &model->graph, &model->graph_size)) return -1;
    if (!model->graph) return workspace;
    return refuse(ecg_model_check(model, (ecg_fact_kind)task)) ? (Py_ssize_t)ecg_model_workspace(model) : -1;
}

static PyObject *model_workspace(PyObject *Py_UNUSED(module), PyObject *arguments) {
    int task;
    PyObject *fields;
    ecg_model model = {.graph = NULL};
    if (!PyArg_ParseTuple(arguments, "iO", &task, &fields)) return NULL;
    Py_ssize_t size = refuse(task >= 0 && task < ECG_TASKS ? NULL : "no such task")
                          ? parse_model(fields, task, &model)
                          : -1;
    free((void *)model.graph);
    return size < 0 ? NULL : PyLong_FromSsize_t(size);
}

static void release(PyObject *capsule) {
    binding *self = PyCapsule_GetPointer(capsule, CAPSULE);
    for (int task = 0; task < ECG_TASKS; task++) free((void *)self->models.tasks[task].graph);
    for (int column = 0; column < COLUMNS; column++) free(self->columns[column].bytes);
    free(self->parts.bytes), free(self->facts.bytes), free(self->events.bytes);
    free((void *)self->models.waves), free(self->models.workspace);
    Py_XDECREF(self->substitute);
    Py_XDECREF(self->mark_waves);
    free(self);
}

static bool parse_models(binding *self, PyObject *tasks, PyObject *waves) {
    ecg_models *models = &self->models;
    if (PyBytes_Check(waves)) {
        if (!copy_graph(PyBytes_AsString(waves), PyBytes_Size(waves), &models->waves, &models->waves_size))
            return false;
        if (models->waves && !refuse(ecg_graph_check(models->waves, models->waves_size))) return false;
    } else {
        Py_INCREF(waves);
        self->mark_waves = waves;
        self->defers = self->decides;
    }
    models->workspace_size = ecg_meter_workspace(models->waves);
    for (int task = 0; task < ECG_TASKS; task++) {
        PyObject *fields = PyTuple_GetItem(tasks, task);
        if (!fields) return false;
        if (fields == Py_None && !self->decides) continue;
        Py_ssize_t size = parse_model(fields, task, &models->tasks[task]);
        if (size < 0) return false;
        if ((size_t)size > models->workspace_size) models->workspace_size = (size_t)size;
        self->is_asked[task] = !models->tasks[task].graph;
        self->defers |= self->is_asked[task] && self->decides;
    }
    models->workspace = malloc(models->workspace_size);
    return models->workspace || PyErr_NoMemory();
}

static bool configure(binding *self, PyObject *arguments) {
    unsigned int rate, seconds, off;
    int after, later, rhythm_ticks, skips, whole, second, low, high, corrects_beats, corrects_rhythm;
    int decides, keeps_signal, keeps_detections, is_timed;
    PyObject *tasks, *waves, *substitute;
    if (!PyArg_ParseTuple(arguments, "(II)(iiippp)O!O(pp)(iiI)(pppp)O", &rate, &seconds, &after, &later,
                          &rhythm_ticks, &skips, &whole, &second, &PyTuple_Type, &tasks, &waves,
                          &corrects_beats, &corrects_rhythm, &low, &high, &off, &decides, &keeps_signal,
                          &keeps_detections, &is_timed, &substitute))
        return false;
    self->models.needs = (ecg_needs){after, later, rhythm_ticks, skips, whole, second};
    self->models.corrects_beats = corrects_beats, self->models.corrects_rhythm = corrects_rhythm;
    self->decides = decides, self->keeps_signal = keeps_signal, self->keeps_detections = keeps_detections;
    self->stage = ECG_STAGES;
    ecg_settings settings = {rate, seconds, low, high, off, keep_event, NULL, self};
    if (!parse_models(self, tasks, waves) ||
        !refuse(ecg_engine_init(&self->engine, &settings, &self->models)))
        return false;

    self->engine.kernels = chosen_kernels();
    ecg_scanner *scanner = &self->engine.scanner;
    scanner->listener = (ecg_scanner_listener){take_fact, keeps_signal ? keep_signal : NULL, NULL,
                                               is_timed ? time_stage : NULL, self};
    if (substitute != Py_None) {
        Py_INCREF(substitute);
        self->substitute = substitute;
        scanner->listener.substitute = substitute_block;
    }
    if (self->mark_waves) self->engine.mark_waves = mark_waves;
    bool has_questions = decides;
    for (int task = 0; task < ECG_TASKS; task++) has_questions |= self->is_asked[task];
    scanner->intake.ignores_contact = !decides;
    scanner->asks_nothing = !has_questions;
    scanner->skips_signal = !has_questions && !keeps_signal;
    return true;
}

static PyObject *new_engine(PyObject *Py_UNUSED(module), PyObject *arguments) {
    binding *self = calloc(1, sizeof *self);
    if (!self) return PyErr_NoMemory();
    PyObject *capsule = PyCapsule_New(self, CAPSULE, release);
    if (!capsule) free(self);
    if (capsule && !configure(self, arguments)) Py_CLEAR(capsule);
    return capsule;
}

/* ---- Running it ---- */

static binding *idle_binding(PyObject *capsule) {
    binding *self = PyCapsule_GetPointer(capsule, CAPSULE);
    if (!self || !(self->is_busy || self->has_failed)) return self;
    PyErr_SetString(PyExc_RuntimeError, self->is_busy
                                            ? "another thread is using this analyzer: give each its own"
                                            : "this analyzer has failed before: make a new one");
    return NULL;
}

/* Ends a call that may have made events, and returns them. */
static PyObject *leave(binding *self) {
    ecg_enter_stage(&self->engine.scanner, ECG_STAGES);
    self->is_busy = false;
    if (self->has_failed) return PyErr_Occurred() ? NULL : PyErr_NoMemory();
    Py_ssize_t size = (Py_ssize_t)self->events.size;
    self->events.size = 0;
    return PyBytes_FromStringAndSize(self->events.bytes, size);
}

static void finish_timeline(binding *self) {
    const ecg_intake *intake = &self->engine.scanner.intake;
    ecg_timeline_finish(&self->engine.timeline, ecg_intake_time(intake, intake->received), &self->summary);
}

/* `flags` has one for each sample, or one for all. */
static void feed(binding *self, const double *samples, size_t count, const char *flags, bool has_one_flag,
                 bool is_final) {
    ecg_intake *intake = &self->engine.scanner.intake;
    ecg_enter_stage(&self->engine.scanner, ECG_SIGNAL_STAGE);
    for (size_t first = 0, end; first < count; first = end) {
        for (end = has_one_flag ? count : first + 1; end < count && !flags[end] == !flags[first];) end++;
        if (flags[first]) {
            ecg_intake_skip(intake, end - first, ECG_LEAD_OFF);
        } else {
            ecg_intake_push(intake, samples + first * (size_t)intake->leads, end - first);
        }
    }
    if (!is_final) return;
    ecg_scanner_finish(&self->engine.scanner);
    self->is_finished = true;
    if (self->decides && !self->defers) finish_timeline(self);
}

static PyObject *push(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *capsule, *result = NULL;
    Py_buffer samples, flags;
    int is_final;
    if (!PyArg_ParseTuple(arguments, "Oy*y*p", &capsule, &samples, &flags, &is_final)) return NULL;
    binding *self = idle_binding(capsule);
    size_t count =
        self ? (size_t)samples.len / sizeof(double) / (size_t)self->engine.scanner.intake.leads : 0;
    bool fits =
        (flags.len == 1 || (size_t)flags.len == count) && (uintptr_t)samples.buf % sizeof(double) == 0;
    if (self && refuse(self->is_finished ? "the stream has ended"
                       : fits || !count  ? NULL
                                         : "give aligned samples, and their flags")) {
        self->is_busy = true;
        PyThreadState *thread = self->substitute ? NULL : PyEval_SaveThread();
        feed(self, samples.buf, count, flags.buf, flags.len == 1, is_final);
        if (thread) PyEval_RestoreThread(thread);
        result = leave(self);
    }
    PyBuffer_Release(&samples);
    PyBuffer_Release(&flags);
    return result;
}

static PyObject *part_as_tuple(const binding *self, const stretch_part *part, const size_t *earlier_sizes) {
    PyObject *columns = PyTuple_New(COLUMNS);
    for (int column = 0; columns && column < COLUMNS; column++) {
        size_t first = earlier_sizes[column], size = part->sizes[column] - first;
        PyObject *bytes =
            PyBytes_FromStringAndSize(size ? self->columns[column].bytes + first : "", (Py_ssize_t)size);
        if (!bytes || PyTuple_SetItem(columns, column, bytes)) Py_CLEAR(columns);
    }
    return Py_BuildValue("LLddN", part->start, part->end, part->offset, part->scale, columns);
}

/* What has been recorded since the last call: (start, end, offset, scale, columns) for each stretch. */
static PyObject *take(PyObject *Py_UNUSED(module), PyObject *capsule) {
    static const size_t NOTHING[COLUMNS] = {0};
    binding *self = idle_binding(capsule);
    if (!self) return NULL;
    if (self->engine.scanner.intake.is_running) close_part(self);
    const stretch_part *parts = (const stretch_part *)(const void *)self->parts.bytes;
    Py_ssize_t count = (Py_ssize_t)(self->parts.size / sizeof *parts);
    PyObject *list = self->has_failed ? PyErr_NoMemory() : PyList_New(count);
    for (Py_ssize_t i = 0; list && i < count; i++) {
        PyObject *part = part_as_tuple(self, parts + i, i ? parts[i - 1].sizes : NOTHING);
        if (!part || PyList_SetItem(list, i, part)) Py_CLEAR(list);
    }
    self->parts.size = 0;
    for (int column = 0; column < COLUMNS; column++) self->columns[column].size = 0;
    return list;
}

typedef struct {
    const char *next;
    Py_ssize_t left;
} reader;

static bool read_into(reader *from, void *place, size_t size) {
    if ((size_t)from->left < size) return false;
    memcpy(place, from->next, size);
    from->next += size, from->left -= (Py_ssize_t)size;
    return true;
}

/* For a question that Python was interrupted in answering. */
static void answer_unreadable(ecg_fact_kind task, ecg_probability *answer, size_t size) {
    memset(answer, 0, size);
    if (task == ECG_BEAT_FACT) answer[ECG_ARTIFACT] = ECG_CERTAIN;
    if (task == ECG_RHYTHM_FACT) answer[ECG_UNREADABLE - ECG_SINUS] = ECG_CERTAIN;
    if (task == ECG_SCREEN_FACT) answer[ECG_IS_NOISY] = ECG_CERTAIN;
}

/* Replays the recorded facts. Each task's answers are its probabilities in Q15, question after question. */
static PyObject *decide(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *capsule;
    reader given[ECG_TASKS];
    if (!PyArg_ParseTuple(arguments, "O(y#y#y#y#)", &capsule, &given[0].next, &given[0].left, &given[1].next,
                          &given[1].left, &given[2].next, &given[2].left, &given[3].next, &given[3].left))
        return NULL;
    binding *self = idle_binding(capsule);
    if (!self) return NULL;
    reader recorded = {self->facts.bytes, (Py_ssize_t)self->facts.size};
    ecg_probability answer[ECG_LONGEST_ANSWER];
    ecg_meter_window window;
    self->is_busy = true;
    for (ecg_fact fact; !self->has_failed && read_into(&recorded, &fact, sizeof fact);) {
        if (fact.kind < ECG_TASKS) {
            reader *source = self->is_asked[fact.kind] ? &given[fact.kind] : &recorded;
            size_t size = (size_t)ecg_answer_size(fact.kind) * sizeof *answer;
            if (!read_into(source, answer, size)) answer_unreadable(fact.kind, answer, size);
        }
        if (fact.kind == ECG_BEAT_FACT) read_into(&recorded, &window, sizeof window);
        ecg_engine_decide(&self->engine, &fact, answer, &window);
    }
    if (self->is_finished && self->facts.size && !self->has_failed) finish_timeline(self);
    self->facts.size = 0;
    return leave(self);
}

/* ---- Asking about it ---- */

static PyObject *status(PyObject *Py_UNUSED(module), PyObject *capsule) {
    const binding *self = PyCapsule_GetPointer(capsule, CAPSULE);
    if (!self) return NULL;
    ecg_status now = ecg_engine_status(&self->engine);
    return Py_BuildValue("iii", (int)now.heart_rate, (int)now.rhythm, (int)now.signal);
}

static PyObject *summary(PyObject *Py_UNUSED(module), PyObject *capsule) {
    const binding *self = idle_binding(capsule);
    if (!self) return NULL;
    const ecg_summary *all = &self->summary;
    return Py_BuildValue("iiiy#y#", (int)all->heart_rate, (int)all->rhythm, (int)all->af_burden,
                         (const char *)all->beats, (Py_ssize_t)sizeof all->beats, (const char *)all->alarms,
                         (Py_ssize_t)sizeof all->alarms);
}

/* The seconds of each stage since the last call, as doubles. */
static PyObject *take_seconds(PyObject *Py_UNUSED(module), PyObject *capsule) {
    binding *self = idle_binding(capsule);
    if (!self) return NULL;
    PyObject *seconds = PyBytes_FromStringAndSize((const char *)self->seconds, sizeof self->seconds);
    memset(self->seconds, 0, sizeof self->seconds);
    return seconds;
}

static PyObject *label_name(PyObject *Py_UNUSED(module), PyObject *arguments) {
    int label;
    return PyArg_ParseTuple(arguments, "i", &label) ? Py_BuildValue("z", ecg_label_name((ecg_label)label))
                                                    : NULL;
}

static PyMethodDef METHODS[] = {
    {"model_workspace", model_workspace, METH_VARARGS, NULL},
    {"new_engine", new_engine, METH_VARARGS, NULL},
    {"push", push, METH_VARARGS, NULL},
    {"take", take, METH_O, NULL},
    {"decide", decide, METH_VARARGS, NULL},
    {"status", status, METH_O, NULL},
    {"summary", summary, METH_O, NULL},
    {"take_seconds", take_seconds, METH_O, NULL},
    {"label_name", label_name, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

/* Returns nonzero on failure. */
int ecg_add_engine(PyObject *module) {
    return PyModule_AddFunctions(module, METHODS) || PyModule_AddIntMacro(module, ECG_LABELS) ||
           PyModule_AddIntMacro(module, ECG_KEPT_TICKS) ||
           PyModule_AddIntConstant(module, "EVENT_SIZE", sizeof(ecg_event));
}
