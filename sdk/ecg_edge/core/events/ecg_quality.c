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

/* A window without detections is silent if it is this likely to be quiet, or if its span is under this share
 * of the last readable window's. */
#define QUIET ECG_CHANCE(0.5)
#define SILENT_PERCENT 50
/* Detections are taken for P waves once two windows in a row are surely quiet, and then until one is not. */
#define SURELY_QUIET ECG_CHANCE(0.9)
#define STILL_QUIET ECG_CHANCE(0.3)

void ecg_quality_init(ecg_quality *quality, ecg_outlet outlet) {
    *quality = (ecg_quality){.outlet = outlet, .declared = ECG_OK, .contact = ECG_OK};
}

void ecg_quality_take_contact(ecg_quality *quality, ecg_label state, bool is_declared) {
    *(is_declared ? &quality->declared : &quality->contact) = state;
}

static bool shows_silence(const ecg_quality *quality, const ecg_screening *window) {
    if (!ecg_can_see_silence(quality) || window->vf > VF_ENTER) return false;
    if (window->detections && quality->is_silent) return window->quiet > STILL_QUIET;
    if (window->detections) return ecg_min(window->quiet, quality->window.quiet) > SURELY_QUIET;
    return window->quiet > QUIET || 100 * window->span < SILENT_PERCENT * quality->readable_span;
}

/* Begins or ends VF once there is enough evidence. Returns the time of the first window that gave some
 * if it does, and otherwise `time`. */
static ecg_time weigh_vf(ecg_quality *quality, const ecg_screening *window, ecg_time time) {
    int32_t may_hide_vf = NOISE_IN_VF_PERCENT * window->noisy / 100;
    int32_t enter = VF_ENTER + AFTER_NOISE_PERCENT * quality->lasting_noise / 100;
    if (time < quality->may_recur_until) enter = VF_LEAVE;
    /* The model divides flutter between VT and VF, and flutter counts as VF. */
    int32_t flutter = ecg_min(window->vt, window->vf) / 2;
    int32_t contradiction =
        quality->in_vf ? VF_LEAVE - window->vf - may_hide_vf : window->vf + flutter - enter;
    if (quality->evidence == 0) quality->evidence_since = time;
    quality->evidence = contradiction > 0 ? quality->evidence + contradiction : 0;
    if (quality->evidence < (quality->in_vf ? VF_COUNTER_EVIDENCE : VF_EVIDENCE)) return time;
    quality->in_vf = !quality->in_vf;
    quality->evidence = 0;
    if (quality->in_vf) quality->is_noisy = false;
    if (!quality->in_vf) quality->may_recur_until = time + RECURRENCE;
    return quality->evidence_since;
}

ecg_time ecg_quality_take_screening(ecg_quality *quality, const ecg_fact *fact,
                                    const ecg_probability *verdict) {
    bool is_first = fact->tick <= ECG_SCREEN_TICKS, has_size = fact->about.screen.span >= LEAST_SPAN;
    ecg_screening window = {.start = fact->time - ecg_min64(fact->tick, ECG_SCREEN_TICKS) * ECG_TICK,
                            .end = fact->time,
                            .noisy = verdict[ECG_IS_NOISY],
                            .vf = has_size ? verdict[ECG_IS_VF] : 0,
                            .vt = has_size ? verdict[ECG_IS_VT] : 0,
                            .quiet = verdict[ECG_IS_QUIET],
                            .detections = fact->about.screen.detections,
                            .span = fact->about.screen.span};
    quality->is_silent = shows_silence(quality, &window);
    quality->lasting_noise =
        quality->has_window ? (3 * quality->lasting_noise + quality->window.noisy) / 4 : ECG_CERTAIN / 2;
    quality->window = window, quality->has_window = true;
    if (window.vf > (quality->in_vf ? VF_LEAVE : VF_ENTER)) {
        quality->vf_chance = window.vf;
    } else {
        /* A window that is half noise and half VF is no reason to trust the signal again. */
        int32_t doubt = window.detections ? window.noisy + (quality->is_noisy ? window.vf : 0) : ECG_CERTAIN;
        int32_t enter = quality->was_readable ? NOISY_ENTER : NOISY_AT_FIRST;
        quality->is_noisy = !quality->is_silent && doubt > (quality->is_noisy ? NOISY_LEAVE : enter);
        if (window.detections && !quality->is_noisy && !quality->is_silent)
            quality->readable_span = window.span, quality->was_readable = true;
    }
    /* Windows overlap by half, so a verdict dates from where the middle half of its window starts. */
    return weigh_vf(quality, &window,
                    is_first ? window.start : window.start + (window.end - window.start) / 4);
}

void ecg_quality_end_stretch(ecg_quality *quality) {
    quality->is_noisy = quality->in_vf = quality->is_silent = quality->has_window = false;
    quality->readable_span = quality->evidence = 0;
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
