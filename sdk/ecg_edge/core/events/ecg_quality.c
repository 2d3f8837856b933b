#include "ecg_quality.h"

/* The signal becomes noisy when a window's chance of noise exceeds NOISY_ENTER, and stays so while it exceeds
 * NOISY_LEAVE. Until something has been readable there may be no heart at all, so less is enough. */
#define NOISY_ENTER ECG_CHANCE(0.95)
#define NOISY_AT_FIRST ECG_CHANCE(0.85)
#define NOISY_LEAVE ECG_CHANCE(0.6)

/* A window is evidence for VF by as much as its chance exceeds VF_ENTER, and against it by as much as that
 * falls short of VF_LEAVE. Evidence adds up over windows in a row, so that two sure ones begin VF and three
 * clear ones end it. */
#define VF_ENTER ECG_CHANCE(0.5)
#define VF_LEAVE ECG_CHANCE(0.3)
#define VF_EVIDENCE ECG_CHANCE(0.6)
#define VF_COUNTER_EVIDENCE ECG_CHANCE(0.6)
/* Noise may hide VF, so once VF has begun, this share of a window's noise counts for it. */
#define NOISE_IN_VF_PERCENT 15
/* Slow drift now and then looks like VF for a window or two, so lasting noise raises VF_ENTER by this. */
#define AFTER_NOISE_PERCENT 45
/* VF often recurs, so for this long after it, what would have kept it going is enough to begin it again. */
#define RECURRENCE ECG_SECONDS(30)
/* A span of fewer counts, 1/256 of the raw signal's, is what the filters left of interference, and not VF. */
#define LEAST_SPAN 128

/* The patient's usual span is learnt from windows this likely to hold beats. It takes several, since the
 * first may be swollen by the electrodes going on. */
#define HOLDS_BEATS ECG_CHANCE(0.5)
#define LEARNING_WINDOWS 3
/* In percent of that span: a still heart's P waves and noise are smaller than the first, and in a trace
 * smaller than the second a QRS complex would show, however noisy it is. */
#define MOST_SILENT_PERCENT 70
#define HIDES_NO_QRS_PERCENT 50
/* After the baseline has leapt by this share of it, an amplifier may pass nothing for some seconds. */
#define OVERLOAD_PERCENT 65
#define OVERLOAD_TIME ECG_SECONDS(5)
/* A window this likely to be quiet is silent: without detections, with some, and after a silent one. */
#define QUIET ECG_CHANCE(0.5)
#define QUIET_DESPITE_DETECTIONS ECG_CHANCE(0.7)
#define STILL_QUIET ECG_CHANCE(0.15)
/* In a silence, a detection under 0.42 of the usual beat's height is a P wave. This is log2 of that, in Q8.
 */
#define P_WAVE_SIZE (-320)
/* In a long standstill the features come to take P waves for the patient's usual beats. After so many silent
 * windows, the model can therefore end it only in a trace that has grown by this factor. */
#define LONG_STANDSTILL 5
#define GROWTH 2
#define RECOVERY_PACE 3 /* a window of beats takes back so many silent ones */

void ecg_quality_init(ecg_quality *quality, ecg_outlet outlet) {
    *quality = (ecg_quality){.outlet = outlet, .declared = ECG_OK, .contact = ECG_OK};
}

void ecg_quality_take_contact(ecg_quality *quality, ecg_label state, bool is_declared) {
    *(is_declared ? &quality->declared : &quality->contact) = state;
}

/* ---- A still heart ---- */

static bool knows_patient(const ecg_quality *quality) {
    return quality->readable_windows == LEARNING_WINDOWS;
}

static bool is_under(const ecg_quality *quality, int32_t span, int32_t percent) {
    return knows_patient(quality) && 100 * (int64_t)span < percent * (int64_t)quality->usual_span;
}

bool ecg_may_be_silent(const ecg_quality *quality) {
    return is_under(quality, quality->window.span, MOST_SILENT_PERCENT) && quality->contact != ECG_CLIPPED &&
           !ecg_is_blocked(quality);
}

bool ecg_is_no_beat(const ecg_quality *quality, const ecg_fact *detection) {
    return ecg_is_beatless(quality) || (quality->is_silent && detection->about.beat.log_size < P_WAVE_SIZE);
}

static bool shows_silence(const ecg_quality *quality) {
    const ecg_screening *window = &quality->window;
    if (!window->detections)
        return window->quiet > QUIET || is_under(quality, window->span, HIDES_NO_QRS_PERCENT);
    return window->quiet > (quality->is_silent ? STILL_QUIET : QUIET_DESPITE_DETECTIONS);
}

static int32_t running_mean(int32_t mean, int32_t latest) { return (3 * mean + latest) / 4; }

static void note_silence(ecg_quality *quality, int32_t span) {
    quality->silent_span = quality->silent_windows ? running_mean(quality->silent_span, span) : span;
    quality->silent_windows = ecg_min(quality->silent_windows + 1, 4 * LONG_STANDSTILL);
}

static void note_beats(ecg_quality *quality, int32_t span) {
    quality->usual_span = quality->readable_windows ? running_mean(quality->usual_span, span) : span;
    quality->readable_windows = ecg_min(quality->readable_windows + 1, LEARNING_WINDOWS);
    quality->silent_windows = ecg_max(quality->silent_windows - RECOVERY_PACE, 0);
}

/* Noise that is too small to hide the patient's QRS is a still heart. It can hide fine VF, though. */
static void discount_faint_noise(ecg_quality *quality) {
    ecg_screening *window = &quality->window;
    if (quality->in_vf || !is_under(quality, window->span, HIDES_NO_QRS_PERCENT)) return;
    window->faint = window->noisy;
    window->quiet += window->faint;
    window->noisy = 0;
}

static void watch_for_silence(ecg_quality *quality, int32_t leap) {
    const ecg_screening *window = &quality->window;
    if (knows_patient(quality) && !quality->is_silent && !is_under(quality, leap, OVERLOAD_PERCENT))
        quality->blocked_until = window->end + OVERLOAD_TIME;

    bool may_be_silent = ecg_may_be_silent(quality) && window->vf <= VF_ENTER;
    bool is_shown = may_be_silent && shows_silence(quality);
    bool goes_on = quality->silent_windows >= LONG_STANDSTILL && window->span < GROWTH * quality->silent_span;
    quality->is_silent = is_shown || (may_be_silent && goes_on);

    int32_t holds_beats = window->detections ? ECG_CERTAIN - window->noisy - window->quiet - window->vf : 0;
    if (is_shown) note_silence(quality, window->span);
    if (!quality->is_silent && holds_beats > HOLDS_BEATS) note_beats(quality, window->span);
}

/* ---- Fibrillation and noise ---- */

/* Begins or ends VF once there is enough evidence. Returns the time of the first window that gave some
 * if it does, and otherwise `time`. */
static ecg_time weigh_vf(ecg_quality *quality, ecg_time time) {
    const ecg_screening *window = &quality->window;
    int32_t may_hide_vf = NOISE_IN_VF_PERCENT * window->noisy / 100;
    int32_t enter = VF_ENTER + AFTER_NOISE_PERCENT * quality->lasting_noise / 100;
    if (time < quality->may_recur_until) enter = VF_LEAVE;
    /* The model divides flutter between VT and VF, and flutter counts as VF. */
    int32_t flutter = ecg_min(window->vt, window->vf) / 2;
    int32_t contradiction =
        quality->in_vf ? VF_LEAVE - window->vf - may_hide_vf : window->vf + flutter - enter;
    if (window->vf > (quality->in_vf ? VF_LEAVE : VF_ENTER)) quality->vf_chance = window->vf;
    if (quality->evidence == 0) quality->evidence_since = time;
    quality->evidence = contradiction > 0 ? quality->evidence + contradiction : 0;
    if (quality->evidence < (quality->in_vf ? VF_COUNTER_EVIDENCE : VF_EVIDENCE)) return time;
    quality->in_vf = !quality->in_vf;
    quality->evidence = 0;
    if (!quality->in_vf) quality->may_recur_until = time + RECURRENCE;
    return quality->evidence_since;
}

static void watch_for_noise(ecg_quality *quality) {
    const ecg_screening *window = &quality->window;
    if (quality->in_vf) quality->is_noisy = false;
    if (quality->in_vf || window->vf > VF_ENTER) return;
    /* A window that is half noise and half VF is no reason to trust the signal again. */
    int32_t doubt = window->detections ? window->noisy + (quality->is_noisy ? window->vf : 0) : ECG_CERTAIN;
    int32_t limit = quality->is_noisy ? NOISY_LEAVE : quality->was_readable ? NOISY_ENTER : NOISY_AT_FIRST;
    quality->is_noisy = !quality->is_silent && doubt > limit;
    quality->was_readable |= !quality->is_noisy && !quality->is_silent;
}

/* ---- Screenings ---- */

static ecg_screening screening_of(const ecg_fact *fact, const ecg_probability *verdict) {
    int32_t span = fact->about.screen.span;
    return (ecg_screening){.start = fact->time - ecg_min64(fact->tick, ECG_SCREEN_TICKS) * ECG_TICK,
                           .end = fact->time,
                           .noisy = verdict[ECG_IS_NOISY],
                           .vf = span >= LEAST_SPAN ? verdict[ECG_IS_VF] : 0,
                           .vt = span >= LEAST_SPAN ? verdict[ECG_IS_VT] : 0,
                           .quiet = verdict[ECG_IS_QUIET],
                           .detections = fact->about.screen.detections,
                           .span = span};
}

ecg_time ecg_quality_take_screening(ecg_quality *quality, const ecg_fact *fact,
                                    const ecg_probability *verdict) {
    const ecg_screening *window = &quality->window;
    quality->lasting_noise = quality->has_window
                                 ? running_mean(quality->lasting_noise, window->noisy + window->faint)
                                 : ECG_CERTAIN / 2;
    quality->window = screening_of(fact, verdict), quality->has_window = true;

    /* Windows overlap by half, so a verdict dates from where the middle half of its window starts. */
    bool is_first = fact->tick <= ECG_SCREEN_TICKS;
    ecg_time since = weigh_vf(quality, window->start + (is_first ? 0 : (window->end - window->start) / 4));
    discount_faint_noise(quality);
    watch_for_silence(quality, fact->about.screen.leap);
    watch_for_noise(quality);
    return since;
}

void ecg_quality_end_stretch(ecg_quality *quality) {
    quality->is_noisy = quality->in_vf = quality->is_silent = quality->has_window = false;
    quality->readable_windows = quality->silent_windows = quality->evidence = 0;
}

void ecg_quality_report(ecg_quality *quality, ecg_time time) {
    ecg_label label = quality->is_noisy ? ECG_NOISY : ECG_OK;
    if (quality->contact != ECG_OK) label = quality->contact;
    if (quality->declared != ECG_OK) label = quality->declared;
    if (label == quality->label) return;
    int64_t date = ecg_max64(ecg_milliseconds(time), quality->reported);
    if (quality->label == ECG_NO_LABEL) { /* the events tile the stream, so the first is at 0 */
        if (label == ECG_OK) date = 0;
        if (date > 0) ecg_emit(&quality->outlet, (ecg_event){.type = ECG_SIGNAL_EVENT, .label = ECG_OK});
    }
    quality->label = label, quality->reported = date;
    ecg_emit(&quality->outlet, (ecg_event){.type = ECG_SIGNAL_EVENT, .time = date, .label = (uint8_t)label});
}
