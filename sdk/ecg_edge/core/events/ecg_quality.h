/* The signal's state, from changes of contact and the screening model's verdicts. */
#ifndef ECG_QUALITY_H
#define ECG_QUALITY_H

#include "ecg_beat_log.h"

/* The screening model's verdict on the window from `start` to `end`. */
typedef struct {
    ecg_time start, end;
    int32_t noisy, vf, vt, quiet; /* chances; the last two are 0 from a model that lacks those classes */
    int32_t faint;                /* the chance of noise that has been moved to `quiet`, for its small size */
    int32_t detections;
    int32_t span; /* from the lowest to the highest count of the clean signal */
} ecg_screening;

typedef struct {
    ecg_outlet outlet;
    ecg_label declared, contact; /* as the front-end says, and as the waveform shows */
    bool is_noisy, in_vf;
    bool is_silent;       /* the electrodes are on, and the last window holds no QRS */
    bool was_readable;    /* at any time so far */
    bool has_window;      /* whether this stretch has been screened yet */
    ecg_screening window; /* the latest */

    int32_t usual_span;       /* a running mean over this stretch's readable windows */
    int32_t silent_span;      /* likewise, over the windows of a standstill */
    int32_t readable_windows; /* counts up until the usual span is known */
    int32_t silent_windows;   /* counts up in a standstill, and down again once beats return */
    ecg_time blocked_until;   /* the amplifier may pass no beats until then */

    int32_t lasting_noise; /* the mean chance of noise in about four windows before the latest */
    int32_t vf_chance;     /* in the last window that showed VF */
    int32_t evidence;      /* the sum over the windows in a row that contradict `in_vf` */
    ecg_time evidence_since, may_recur_until;
    ecg_label label;  /* of the last event */
    int64_t reported; /* its time in milliseconds */
} ecg_quality;

/* Whether there is no signal at all. */
static inline bool ecg_is_broken(const ecg_quality *quality) {
    return quality->declared != ECG_OK || quality->contact == ECG_LEAD_OFF;
}

/* Whether the amplifier may still be recovering from an overload, in the latest window. */
static inline bool ecg_is_blocked(const ecg_quality *quality) {
    return quality->window.end < quality->blocked_until;
}

/* Whether the latest window is small enough beside the patient's beats to be a still heart. That takes
 * earlier beats to compare with, and an amplifier that works. */
bool ecg_may_be_silent(const ecg_quality *quality);

/* Whether the ventricles stand still although the detector finds something: P waves, as a rule. */
static inline bool ecg_has_only_p_waves(const ecg_quality *quality) {
    return quality->is_silent && quality->window.detections > 0;
}

/* Whether the present detections are not beats, but waves of fibrillation or P waves. */
static inline bool ecg_is_beatless(const ecg_quality *quality) {
    return quality->in_vf || ecg_has_only_p_waves(quality);
}

/* Whether ecg_is_beatless holds, or this detection is a P wave that the last silent window did not reach. */
bool ecg_is_no_beat(const ecg_quality *quality, const ecg_fact *detection);

void ecg_quality_init(ecg_quality *quality, ecg_outlet outlet);
void ecg_quality_take_contact(ecg_quality *quality, ecg_label state, bool is_declared);

/* Takes the screening model's verdict on a window. Returns the time from which the new state dates. */
ecg_time ecg_quality_take_screening(ecg_quality *quality, const ecg_fact *window,
                                    const ecg_probability *verdict);

/* Forgets what held only for the stretch of signal that has ended. */
void ecg_quality_end_stretch(ecg_quality *quality);

/* Reports the state if it has changed, dated `time` unless that is before the last change. */
void ecg_quality_report(ecg_quality *quality, ecg_time time);

#endif
