#include "ecg_scanner.h"

#include <string.h>

#include "ecg_gate.h"

#define SCREEN_HOP (2 * ECG_RATE)
#define RHYTHM_HOP (5 * ECG_RATE)
#define DETECTION_LAG 230 /* ticks from an R peak until the detector has had its chance to report it */
/* A beat is on time from this share of the usual interval. Only an earlier one needs the next interval, which
 * shows whether it came from the atria or the ventricles. */
#define ON_TIME_PERCENT 93
#define ON_TIME_WAIT 378            /* ticks, so 1.05 s: the longest that a beat on time waits for the next */
#define REVIEW_WAIT (90 * ECG_RATE) /* the longest that a detection waits, however slow the heart */
/* The signal that must follow the last detection that an overdue review labels. */
#define REVIEW_HINDSIGHT (25 * ECG_RATE)
#define PAUSE_TICKS (ECG_PAUSE_MS * ECG_RATE / 1000 + 1)
#define BREAK_EDGE ECG_SECONDS(0.06)      /* half a QRS complex: the step at a break's edge is not a beat */
#define MARK_MARGIN ECG_SECONDS(0.03)     /* by which the samples that place a mark reach past BREAK_EDGE */
#define WAVE_REACH ECG_SECONDS(0.25)      /* physiology: from a QRS complex's edge to its P or T wave */
#define SHORTEST_STRETCH ECG_SECONDS(1.5) /* less has too little context to tell a beat from a bump */

static int64_t whole_blocks(int64_t ticks) { return (ticks + ECG_BLOCK - 1) / ECG_BLOCK * ECG_BLOCK; }

static ecg_time time_of(const ecg_scanner *scanner, int64_t tick) { return scanner->start + tick * ECG_TICK; }

/* The core's clock at which the clean signal has reached `tick`. */
static int64_t clean_due(int64_t tick) { return whole_blocks(tick + ECG_CORE_DELAY); }

static void report(ecg_scanner *scanner, ecg_fact *fact) {
    fact->due = scanner->clock;
    fact->is_steady = fact->kind < ECG_TASKS && ecg_is_steady(&scanner->history, fact);
    scanner->listener.fact(scanner->listener.context, fact);
}

static ecg_fact fact_at(const ecg_scanner *scanner, ecg_fact_kind kind, int64_t tick, int32_t row) {
    return (ecg_fact){.kind = kind, .row = row, .tick = tick, .time = time_of(scanner, tick)};
}

/* ---- Breaks and changes of contact ---- */

static void note_break(ecg_scanner *scanner, const ecg_change *change) {
    ecg_break *last = &scanner->breaks[(scanner->break_count - 1) % ECG_KEPT_BREAKS];
    if (change->state == ECG_OK) {
        last->end = change->time;
    } else if (scanner->break_count > 0 && change->time <= last->end + 2 * BREAK_EDGE) {
        last->end = ECG_NEVER; /* no beat could be clear of both, so they count as one */
    } else {
        scanner->breaks[scanner->break_count++ % ECG_KEPT_BREAKS] = (ecg_break){change->time, ECG_NEVER};
    }
}

/* An epoch is the time between two breaks. Returns whether `time` is clear of the breaks on both sides. */
static bool find_epoch(const ecg_scanner *scanner, ecg_time time, int32_t *epoch) {
    uint32_t begun = scanner->break_count;
    bool is_clear = true;
    for (int looked = 0; begun > 0 && looked < ECG_KEPT_BREAKS; looked++, begun--) {
        const ecg_break *latest = &scanner->breaks[(begun - 1) % ECG_KEPT_BREAKS];
        if (latest->start >= time + BREAK_EDGE) continue;
        is_clear = time > latest->end + BREAK_EDGE;
        break;
    }
    *epoch = (int32_t)((begun + scanner->stretch_count) & INT32_MAX);
    return is_clear;
}

/* Whether a detection in `epoch` is only what a break has left of a beat: part of its QRS complex, which
 * gets the wrong mark, or its P or T wave, which no longer has a taller peak beside it. */
static bool is_remnant(const ecg_scanner *scanner, const ecg_beat *beat, int32_t epoch) {
    ecg_time middle = time_of(scanner, beat->tick + beat->middle);
    ecg_time reach = beat->height < beat->level / 2 ? WAVE_REACH : MARK_MARGIN;
    int32_t before, after;
    return !find_epoch(scanner, middle - reach, &before) || !find_epoch(scanner, middle + reach, &after) ||
           before != epoch || after != epoch;
}

static void report_first_change(ecg_scanner *scanner) {
    ecg_change *changes = scanner->changes;
    ecg_fact fact = {.kind = ECG_CONTACT_FACT, .time = changes->time};
    fact.about.contact.state = changes->state;
    fact.about.contact.is_declared = changes->is_declared;
    memmove(changes, changes + 1, (size_t)--scanner->change_count * sizeof *changes);
    report(scanner, &fact);
}

/* Moves the clock on to `until`, past the changes that fall due before then. */
static void advance(ecg_scanner *scanner, ecg_time until) {
    while (scanner->change_count > 0 && scanner->changes[0].due < until) {
        scanner->clock = ecg_max64(scanner->clock, scanner->changes[0].due);
        report_first_change(scanner);
    }
    scanner->clock = ecg_max64(scanner->clock, until);
}

static void report_clock(ecg_scanner *scanner) { report(scanner, &(ecg_fact){.kind = ECG_CLOCK_FACT}); }

static void take_change(void *context, const ecg_change *change) {
    ecg_scanner *scanner = context;
    if (change->is_declared) note_break(scanner, change);
    /* Only a contact that flickers fills the queue. Its changes then come early, and none is lost. */
    if (scanner->change_count == ECG_WAITING_CHANGES) report_first_change(scanner);
    scanner->changes[scanner->change_count++] = *change;
}

/* ---- What falls due in a stretch ----
 *
 * `now` is the core's clock. When the stretch is over it is ECG_NEVER, so that nothing is waited for. */

/* When a detection has been reported and its whole window of clean signal has come. */
static int64_t cut_due(const ecg_history *history, int32_t row) {
    return ecg_max64(ecg_reported_at(history, row),
                     clean_due(ecg_row_at(history, row)->tick + ECG_SEGMENT_AFTER));
}

/* When a detection starts to count as one of the later beats of those before it. */
static int64_t later_beat_due(const ecg_scanner *scanner, int32_t row) {
    const ecg_history *history = &scanner->history;
    if (row >= history->detected) return ECG_NEVER;
    int64_t whole = clean_due(ecg_row_at(history, row)->tick + scanner->needs.after);
    return ecg_max64(ecg_reported_at(history, row), scanner->needs.waits_for_whole ? whole : 0);
}

/* A beat waits for its own signal, and for its later beats until they are overdue. */
static int64_t beat_due(const ecg_scanner *scanner, int32_t row) {
    const ecg_needs *needs = &scanner->needs;
    const ecg_row *beat = ecg_row_at(&scanner->history, row);
    bool is_on_time = (int64_t)200 * beat->rr >= (int64_t)ON_TIME_PERCENT * beat->usual_rr;
    int32_t wait = needs->skips_on_time && is_on_time ? ON_TIME_WAIT : needs->later_beats * ECG_LONGEST_WAIT;
    int64_t overdue = whole_blocks(beat->tick + wait + DETECTION_LAG);
    int64_t has_later_beats = ecg_min64(later_beat_due(scanner, row + needs->later_beats), overdue);
    int64_t has_signal = ecg_max64(cut_due(&scanner->history, row), clean_due(beat->tick + needs->after));
    return ecg_max64(has_signal, has_later_beats);
}

static void ask_about_beats(ecg_scanner *scanner, int64_t now) {
    while (scanner->next_beat < scanner->history.cut) {
        int64_t due = beat_due(scanner, scanner->next_beat);
        if (due > now) return;
        const ecg_row *beat = ecg_row_at(&scanner->history, scanner->next_beat);
        ecg_fact fact = fact_at(scanner, ECG_BEAT_FACT, beat->tick, scanner->next_beat++);
        while (fact.later < scanner->needs.later_beats &&
               later_beat_due(scanner, fact.row + fact.later + 1) <= due)
            fact.later++;
        fact.about.beat.epoch = beat->epoch;
        fact.about.beat.p_likeness = beat->measures[ECG_P_LIKENESS];
        fact.about.beat.log_size = beat->measures[ECG_LOG_SIZE];
        report(scanner, &fact);
    }
}

/* A run of detections is reviewed once enough later ones follow it, or it has waited long enough for them. */
static void ask_for_reviews(ecg_scanner *scanner, int64_t now) {
    const ecg_history *history = &scanner->history;
    while (scanner->next_review < history->cut) {
        int32_t first = scanner->next_review, count = ECG_REVIEWED;
        int32_t known = first + ECG_REVIEWED + ECG_REVIEW_AFTER; /* one past the last row in view */
        int64_t tick = ecg_row_at(history, first)->tick, overdue = tick + REVIEW_WAIT;
        if (known > history->cut || cut_due(history, known - 1) > overdue) {
            if (now < overdue) return;
            known = ecg_min(known, history->cut);
            int32_t end = known;
            if (scanner->cores[0].ticks >= overdue) {
                while (cut_due(history, known - 1) > overdue) known--;
                end = ecg_first_row_from(history, overdue - REVIEW_HINDSIGHT, known - 1, ECG_KEPT_BEATS);
            }
            count = ecg_min(count, end - first);
        }
        if (scanner->next_beat < first + count) return; /* a beat model may wait for very late signal */
        ecg_fact fact = fact_at(scanner, ECG_REVIEW_FACT, tick, first);
        fact.count = count;
        fact.later = known - 1 - first;
        fact.about.following =
            fact.later >= count ? time_of(scanner, ecg_row_at(history, first + count)->tick) : ECG_NEVER;
        scanner->next_review += count;
        report(scanner, &fact);
    }
}

/* Beats are asked about as they are cut, so that the templates of only a few need to be kept. */
static void cut_beats(ecg_scanner *scanner, int64_t now) {
    ecg_history *history = &scanner->history;
    ask_about_beats(scanner, now);
    while (history->cut < history->detected && cut_due(history, history->cut) <= now) {
        /* This beat's wave may overwrite the oldest that the next review reads, so that review goes first. */
        if (history->cut == scanner->next_review + ECG_REVIEWED + ECG_REVIEW_AFTER)
            ask_for_reviews(scanner, now);
        ecg_enter_stage(scanner, ECG_SEGMENT_STAGE);
        ecg_history_cut_next(history);
        ask_about_beats(scanner, now);
    }
}

static ecg_fact window_fact(const ecg_scanner *scanner, ecg_fact_kind kind, int64_t end) {
    const ecg_history *history = &scanner->history;
    return fact_at(scanner, kind, end,
                   ecg_first_row_from(history, end, history->cut - 1, ECG_KEPT_BEATS) - 1);
}

ECG_VECTORISED
static int32_t span_of_window(const ecg_history *history, int64_t end) {
    int32_t ticks[ECG_SCREEN_TICKS / 6], low = INT32_MAX, high = INT32_MIN;
    for (int64_t first = end - ECG_SCREEN_TICKS; first < end; first += ECG_COUNT(ticks)) {
        ecg_history_read(history, first, ECG_COUNT(ticks), ticks);
        for (int i = 0; i < ECG_COUNT(ticks); i++)
            low = ecg_min(low, ticks[i]), high = ecg_max(high, ticks[i]);
    }
    return high - low;
}

static void ask_to_screen(ecg_scanner *scanner, int64_t end) {
    const ecg_history *history = &scanner->history;
    ecg_fact fact = window_fact(scanner, ECG_SCREEN_FACT, end);
    int32_t first = ecg_first_row_from(history, end - ECG_SCREEN_TICKS, fact.row, ECG_SCREEN_BEATS);
    fact.about.screen.detections = fact.row + 1 - first;
    fact.about.screen.span = span_of_window(history, end);
    fact.about.screen.leap = scanner->leap;
    scanner->leap = 0;
    report(scanner, &fact);
}

static void ask_about_rhythm(ecg_scanner *scanner, int64_t end, bool is_last) {
    const ecg_history *history = &scanner->history;
    ecg_fact fact = window_fact(scanner, ECG_RHYTHM_FACT, end);
    int32_t first = ecg_first_row_from(history, end - ECG_RHYTHM_TICKS, fact.row, ECG_RHYTHM_BEATS);
    for (int32_t row = first; row <= fact.row; row++)
        fact.about.rhythm.covered += ecg_row_at(history, row)->rr;
    fact.about.rhythm.is_last = is_last;
    report(scanner, &fact);
}

/* Windows end at every hop. One more ends with the stretch, and waits until all its beats are known. */
static void ask_about_windows(ecg_scanner *scanner, int64_t now) {
    int64_t length = scanner->history.length;
    if (now == ECG_NEVER) {
        ask_to_screen(scanner, length);
        ask_about_rhythm(scanner, length, true);
        return;
    }
    int64_t latest = length == scanner->cores[0].length ? length - 1 : length;
    for (; scanner->next_screen <= latest; scanner->next_screen += SCREEN_HOP)
        ask_to_screen(scanner, scanner->next_screen);
    for (; scanner->next_rhythm <= latest; scanner->next_rhythm += RHYTHM_HOP)
        ask_about_rhythm(scanner, scanner->next_rhythm, false);
}

static void report_silences(ecg_scanner *scanner, int64_t now) {
    const ecg_history *history = &scanner->history;
    for (; scanner->next_silence < history->detected; scanner->next_silence++) {
        int32_t row = scanner->next_silence;
        int64_t until = ecg_row_at(history, row)->tick + PAUSE_TICKS;
        if (row + 1 < history->detected && ecg_row_at(history, row + 1)->tick < until) continue;
        int64_t due = whole_blocks(until + DETECTION_LAG);
        if (due > now || time_of(scanner, due) > scanner->end) return;
        ecg_fact fact = fact_at(scanner, ECG_SILENCE_FACT, until, row);
        find_epoch(scanner, fact.time, &fact.about.epoch);
        report(scanner, &fact);
    }
}

static bool is_too_short(const ecg_scanner *scanner) {
    return scanner->end - scanner->start < SHORTEST_STRETCH;
}

/* The order here is that of facts which fall due together. */
static void report_what_is_due(ecg_scanner *scanner, int64_t now) {
    if (scanner->only_detects || is_too_short(scanner)) return;
    cut_beats(scanner, now);
    while (scanner->change_count > 0 && scanner->changes[0].due <= scanner->clock)
        report_first_change(scanner);
    ask_about_windows(scanner, now);
    report_silences(scanner, now);
    ask_for_reviews(scanner, now);
}

/* ---- Stretches ---- */

static void watch_baseline(ecg_scanner *scanner) {
    int32_t level = scanner->cores[0].baseline.knot, *earlier = scanner->baselines;
    scanner->leap = ecg_max(scanner->leap, ecg_abs(level - earlier[0]));
    memmove(earlier, earlier + 1, (ECG_LEAP_BLOCKS - 1) * sizeof *earlier);
    earlier[ECG_LEAP_BLOCKS - 1] = level;
}

static void take_block(ecg_scanner *scanner) {
    const ecg_scanner_listener *listener = &scanner->listener;
    ecg_output *output = &scanner->output;
    int64_t now = scanner->cores[0].ticks;
    if (listener->substitute) listener->substitute(listener->context, output);
    if (listener->signal && output->sample_count > 0)
        listener->signal(listener->context, 0, output->samples, output->sample_count);
    ecg_history_extend(&scanner->history, output->samples, output->sample_count);
    watch_baseline(scanner);

    /* While the filters empty, their clock runs past the end of the stretch, but the stream's does not. */
    advance(scanner, ecg_min64(time_of(scanner, now), scanner->end + 1));
    for (int i = 0; i < output->beat_count && !is_too_short(scanner); i++) {
        ecg_fact fact =
            fact_at(scanner, ECG_DETECTION_FACT, output->beats[i].tick, scanner->history.detected);
        int32_t epoch;
        if (!find_epoch(scanner, fact.time, &epoch) || is_remnant(scanner, &output->beats[i], epoch))
            continue;
        if (!scanner->only_detects) ecg_history_add(&scanner->history, &output->beats[i], now, epoch);
        fact.about.beat.epoch = epoch;
        report(scanner, &fact);
    }
    report_what_is_due(scanner, now);
    report_clock(scanner);
    ecg_enter_stage(scanner, ECG_SIGNAL_STAGE);
}

/* A second lead is only cleaned, for the beat model. The first alone gives beats and rhythm. */
static void take_output(ecg_scanner *scanner, int lead) {
    const ecg_scanner_listener *listener = &scanner->listener;
    if (lead == 0) {
        take_block(scanner);
    } else if (listener->signal) {
        listener->signal(listener->context, lead, scanner->output.samples, scanner->output.sample_count);
    }
}

static void take_counts(void *context, int32_t counts[ECG_LEADS][ECG_LONGEST_FRAME], int32_t count) {
    ecg_scanner *scanner = context;
    for (int lead = 0; lead < scanner->intake.leads; lead++) {
        ecg_core *core = &scanner->cores[lead];
        for (size_t used = 0; used < (size_t)count;) {
            int64_t before = core->ticks;
            used += ecg_core_push(core, counts[lead] + used, (size_t)count - used, &scanner->output);
            if (core->ticks > before) take_output(scanner, lead);
        }
    }
}

static void pass_frame(void *context) {
    ecg_scanner *scanner = context;
    advance(scanner, ecg_intake_time(&scanner->intake, scanner->intake.assigned) + 1);
    report_clock(scanner);
}

static void begin_stretch(void *context) {
    ecg_scanner *scanner = context;
    const ecg_intake *intake = &scanner->intake;
    for (int lead = 0; lead < intake->leads; lead++) {
        ecg_core_init(&scanner->cores[lead], intake->inputs, intake->ticks);
        scanner->cores[lead].beats_only = scanner->skips_signal;
    }
    ecg_history_restart(&scanner->history);
    scanner->stretch_count++;
    scanner->start = ecg_intake_time(intake, intake->start);
    scanner->end = ECG_NEVER;
    scanner->next_beat = scanner->next_silence = scanner->next_review = scanner->leap = 0;
    memset(scanner->baselines, 0, sizeof scanner->baselines);
    scanner->next_screen = 2 * SCREEN_HOP;
    scanner->next_rhythm =
        ecg_max(2, (scanner->needs.rhythm_ticks + RHYTHM_HOP - 1) / RHYTHM_HOP) * RHYTHM_HOP;
    report(scanner, &(ecg_fact){.kind = ECG_STRETCH_BEGIN_FACT, .time = scanner->start});
}

static void end_stretch(void *context) {
    ecg_scanner *scanner = context;
    scanner->end = ecg_intake_time(&scanner->intake, scanner->intake.assigned);
    for (int lead = 0; lead < scanner->intake.leads; lead++) {
        while (ecg_core_finish(&scanner->cores[lead], &scanner->output)) take_output(scanner, lead);
    }
    report_what_is_due(scanner, ECG_NEVER);
    report(scanner, &(ecg_fact){.kind = ECG_STRETCH_END_FACT, .time = scanner->end});
}

bool ecg_scanner_init(ecg_scanner *scanner, uint32_t inputs, uint32_t ticks, const ecg_needs *needs,
                      const ecg_scanner_listener *listener) {
    static const ecg_intake_listener FROM_INTAKE = {take_change, pass_frame, begin_stretch, take_counts,
                                                    end_stretch};
    int32_t leads = 1 + needs->reads_second_lead;
    memset(scanner, 0, sizeof *scanner);
    if (leads > ECG_LEADS || (uint64_t)inputs * ECG_RATE > (uint64_t)ticks * ECG_HIGHEST_RATE) return false;
    if (!ecg_core_init(&scanner->cores[0], inputs, ticks)) return false;
    scanner->listener = *listener;
    scanner->needs = *needs;
    ecg_intake_init(&scanner->intake, inputs, ticks, leads, &FROM_INTAKE, scanner);
    return true;
}

void ecg_scanner_finish(ecg_scanner *scanner) {
    ecg_intake_finish(&scanner->intake);
    advance(scanner, ecg_intake_time(&scanner->intake, scanner->intake.received));
    while (scanner->change_count > 0) report_first_change(scanner);
    report_clock(scanner);
}
