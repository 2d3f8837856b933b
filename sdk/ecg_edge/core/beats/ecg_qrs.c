#include "ecg_qrs.h"

#include <string.h>

#include "../ecg_math.h"

#define MS(milliseconds) ((milliseconds)*ECG_RATE / 1000)

#define REFRACTORY MS(200)      /* physiology: the ventricles cannot fire again sooner */
#define LEARNING MS(2000)       /* holds a beat at 30 a minute */
#define OLDEST (14 * ECG_BLOCK) /* 2.5 s: the age up to which a peak may still become a beat */
#define LOST MS(10000)          /* without a beat, after which the patient's QRS is no longer trusted */
#define LATEST_T_WAVE MS(500)   /* physiology: from the R peak, with a long QT at a slow rate */
#define FIRST_INTERVAL MS(800)
#define TRUSTED 4       /* beats */
#define SHIFTS 2        /* steps by which the envelope may misplace a complex */
#define PADDED_SHAPE 24 /* whole vectors */
#define ALIKE 80        /* a likeness, so a correlation of 0.9 */
/* The patient's QRS is forgotten after a silence of this long for each beat that taught it, 10 minutes at
 * most. So a few artifacts, learnt while the electrodes went on, cannot hide a heart for long. */
#define MEMORY_PER_BEAT MS(4000)
#define MOST_OWN_BEATS 150
#define MARK_REACH MS(70)
#define SMALLEST_HEIGHT 16 /* below this a peak is rounding error */

/* The percentages below come from a search on the training records of the MIT-BIH Arrhythmia and
 * Supraventricular Arrhythmia databases: clean, with noise or tall T waves added, shrunken, and with their
 * QRS complexes cut out. */

typedef struct {
    ecg_beat *beats;
    int count;
} found_beats;

static int64_t percent(int64_t value, int32_t share) { return value * share / 100; }

static void remember(ecg_recent *recent, int32_t value) {
    ecg_replace_sorted(recent->sorted, ECG_QRS_RECENT, recent->values[recent->next], value);
    recent->values[recent->next] = value;
    recent->next = (recent->next + 1) % ECG_QRS_RECENT;
}

static void forget(ecg_recent *recent, int32_t value) {
    for (int i = 0; i < ECG_QRS_RECENT; i++) recent->values[i] = recent->sorted[i] = value;
}

static int32_t sharpness(const ecg_peak *peak) {
    return (int32_t)((int64_t)peak->slope * 256 / peak->height);
}
static int32_t beat_level(const ecg_qrs *state) {
    return (state->heights.sorted[7] + state->heights.sorted[4]) / 2;
}
static int32_t usual_interval(const ecg_qrs *state) {
    return (state->intervals.sorted[2] + state->intervals.sorted[4]) / 2;
}

static int32_t since_last(const ecg_qrs *state, int64_t tick) {
    return tick - state->last.tick < LOST ? (int32_t)(tick - state->last.tick) : LOST;
}

typedef struct {
    int32_t percent; /* the square of the correlation, or 0 if that is negative */
    int shift;       /* steps by which the second shape is later */
} likeness;

static likeness compare(const int8_t *first, const int8_t *second) {
    likeness best = {0, 0};
    int32_t product = 0, first_power = 1, second_power = 1;
    int16_t one[PADDED_SHAPE] = {0}, other[PADDED_SHAPE] = {0};
    for (int i = 0; i < ECG_SHAPE; i++) one[i] = first[i], other[i] = second[i];
    ECG_KEEP_LOOP
    for (int i = 0; i < PADDED_SHAPE; i++)
        first_power += one[i] * one[i], second_power += other[i] * other[i];
    for (int shift = -SHIFTS; shift <= SHIFTS; shift++) {
        int32_t sum = 0;
        ECG_KEEP_LOOP
        for (int i = SHIFTS; i < ECG_SHAPE - SHIFTS; i++) sum += one[i] * other[i + shift];
        if (sum > product) {
            product = sum;
            best.shift = shift;
        }
    }
    best.percent = (int32_t)((int64_t)product * product * 100 / ((int64_t)first_power * second_power));
    return best;
}

/* Updates the patient's own QRS complex with a clear beat that is like it. A beat that is like the one before
 * counts too, so that a new shape can take over. */
ECG_VECTORISED
static void learn_own_qrs(ecg_qrs *state, const ecg_peak *peak) {
    ecg_own_qrs *own = &state->own;
    if (peak->height < percent(peak->floor, 500)) return;
    if (peak->likeness < ALIKE && compare(state->last.shape, peak->shape).percent < ALIKE) return;
    if (own->beats > 0 && peak->height > 3 * own->height) {
        /* Steps and taps repeat as well as beats do, so a height that has been confirmed rises slowly. */
        own->height += own->height / (own->beats < TRUSTED ? 1 : 128) + 1;
        return;
    }
    own->beats += own->beats < MOST_OWN_BEATS;
    int32_t weight = ecg_min(own->beats, 16);
    int shift = compare(own->shape, peak->shape).shift;
    own->height += (peak->height - own->height) / (peak->height < own->height / 4 ? 2 : weight);
    own->frequency += (peak->frequency - own->frequency) / weight;
    int8_t shape[ECG_SHAPE];
    memcpy(shape + SHIFTS, peak->shape + SHIFTS + shift, ECG_SHAPE - 2 * SHIFTS);
    ECG_KEEP_LOOP
    for (int i = SHIFTS; i < ECG_SHAPE - SHIFTS; i++) {
        own->sums[i] = (int16_t)(own->sums[i] + ecg_quotient(16 * shape[i] - own->sums[i], weight));
        own->shape[i] = (int8_t)(own->sums[i] / 16);
    }
}

static bool is_sharp(const ecg_peak *peak) {
    return peak->frequency >= 200 && peak->height >= percent(peak->valley, 700);
}

/* Whether the peak is what a still heart leaves: a P wave or noise, far smaller than the patient's QRS. If
 * the whole signal has shrunk instead, its beats keep their shape, or at least are sharp and repeat. */
static bool is_faint(const ecg_qrs *state, const ecg_peak *peak) {
    const ecg_own_qrs *own = &state->own;
    if (own->beats < TRUSTED || peak->height >= percent(own->height, 16)) return false;
    if (peak->likeness >= 80 && peak->frequency >= percent(own->frequency, 70) &&
        peak->height >= percent(peak->floor, 400))
        return false;
    if (!is_sharp(peak) || peak->height < percent(own->height, 2)) return true;
    for (int i = -1; i < state->waiting_count; i++) {
        const ecg_peak *earlier = i < 0 ? &state->last : &state->waiting[i];
        if (is_sharp(earlier) && earlier->height < 2 * peak->height &&
            compare(earlier->shape, peak->shape).percent >= 93)
            return false;
    }
    return true;
}

/* Finds the largest deflection to each side around a new peak, while its signal is still kept. */
static inline void find_deflections(const ecg_qrs *state, ecg_peak *peak) {
    enum { SPAN = 2 * MARK_REACH + 1, PADDED = (SPAN + 7) / 8 * 8 };
    const int32_t *signal = state->signal + ECG_QRS_KEPT - (state->envelope.ticks - peak->tick) - MARK_REACH;
    int32_t top = INT32_MIN, bottom = INT32_MAX, top_at = SPAN, bottom_at = SPAN;
    for (int i = 0; i < SPAN; i++) top = ecg_max(top, signal[i]), bottom = ecg_min(bottom, signal[i]);
    for (int i = 0; i < PADDED; i++) {
        top_at = ecg_min(top_at, i + PADDED * (signal[i] != top));
        bottom_at = ecg_min(bottom_at, i + PADDED * (signal[i] != bottom));
    }
    int32_t base = (2 * signal[-MS(20)] + signal[0] + signal[SPAN - 1 + MS(20)]) / 4;
    int32_t upward_excess = (int32_t)(((int64_t)top + bottom - 2 * base) * 256 / (top - bottom + 1));
    peak->top_at = (uint8_t)top_at, peak->bottom_at = (uint8_t)bottom_at;
    peak->upward_excess = (int16_t)ecg_saturate(upward_excess, 256);
}

ECG_VECTORISED
static void describe_peak(const ecg_qrs *state, ecg_peak *peak) {
    peak->likeness = (int8_t)compare(state->own.shape, peak->shape).percent;
    find_deflections(state, peak);
}

/* The R peak is the largest deflection. Where both directions are of a size the patient's usual one
 * is kept, or marks would jump between R and S. */
static int64_t mark(ecg_qrs *state, const ecg_peak *peak) {
    const int32_t upward_excess = peak->upward_excess, top_at = peak->top_at, bottom_at = peak->bottom_at;
    if (state->direction == 0) { /* R comes before S, so an even contest goes to the earlier */
        state->direction = (ecg_abs(upward_excess) > 64 ? upward_excess > 0 : top_at < bottom_at) ? 1 : -1;
    }
    state->polarity += (upward_excess - state->polarity) / 16;
    if (state->polarity * state->direction < -64) state->direction = -state->direction;
    return peak->tick - MARK_REACH + (upward_excess + 112 * state->direction > 0 ? top_at : bottom_at);
}

/* Where the last beat's T wave falls, and far blunter than that beat, however tall. So is a very early
 * ventricular beat, but it has no like in the cycle before. */
static bool has_t_wave_form(const ecg_qrs *state, const ecg_peak *peak) {
    return since_last(state, peak->tick) < MS(320) + percent(usual_interval(state), 10) &&
           peak->frequency < ecg_min(70, (int32_t)percent(state->last.frequency, 35)) &&
           peak->slope < percent(state->last.slope, 150);
}

static void accept(ecg_qrs *state, const ecg_peak *peak, found_beats *found) {
    int64_t tick = mark(state, peak);
    if (state->last.height > 0) {
        remember(&state->intervals, ecg_min(since_last(state, peak->tick), LEARNING));
    }
    int32_t middle = (int32_t)(peak->tick - tick);
    found->beats[found->count++] =
        (ecg_beat){tick, peak->height, peak->slope, peak->valley, beat_level(state), state->noise, middle};
    /* Capped, so that one spike cannot raise the threshold over the beats that follow it. */
    remember(&state->heights, ecg_min(peak->height, 2 * beat_level(state)));
    state->sharpness += ecg_saturate(sharpness(peak) - state->sharpness, state->sharpness / 4) / 8;
    state->beats += state->beats < TRUSTED;
    learn_own_qrs(state, peak);
    state->earlier_height = state->last.height;
    int32_t t_wave = ecg_max(state->t_wave, state->last_is_doubtful ? state->last.height : 0);
    state->earlier_t_wave = state->last.height > 0 ? t_wave : peak->height;
    state->last_is_doubtful =
        has_t_wave_form(state, peak) ||
        (since_last(state, peak->tick) < LATEST_T_WAVE && peak->height < percent(state->last.height, 70));
    state->t_wave = 0;
    state->last = *peak;
    state->waiting_count = 0;
}

/* A small, blunt peak early in a long cycle, where the cycle before had its like. This holds even if that
 * one was taken for a beat, which is the way out once tall T waves have halved the usual interval. */
static bool repeats_t_wave(const ecg_qrs *state, const ecg_peak *peak, int32_t elapsed) {
    int32_t cycle = state->intervals.values[(state->intervals.next + ECG_QRS_RECENT - 1) % ECG_QRS_RECENT];
    if (elapsed >= MS(480) || elapsed >= percent(cycle, 80)) return false;
    if (peak->slope >= percent(state->last.slope, 45) || peak->height >= percent(state->last.height, 50))
        return false;
    return peak->height < percent(state->earlier_t_wave, 140);
}

/* Whether the peak belongs to the last beat (its tail or T wave) or to the next (its P wave). */
static bool is_part_of_a_beat(const ecg_qrs *state, const ecg_peak *peak) {
    if (peak->height < percent(peak->following, 35)) return true;
    if (state->last.height == 0) return false;
    int32_t elapsed = since_last(state, peak->tick);
    if (elapsed < REFRACTORY) return true;
    int32_t interval = usual_interval(state);
    if (elapsed < MS(340) && elapsed < percent(interval, 36) &&
        peak->height < percent(state->last.height, 78))
        return true;
    if (repeats_t_wave(state, peak, elapsed)) return true;
    if (has_t_wave_form(state, peak) && peak->height < percent(state->earlier_t_wave, 160)) return true;
    /* Physiology: the QT interval lengthens with the RR interval. */
    if (elapsed >= MS(235) + percent(interval, 14)) return false;
    int64_t usual_slope = (int64_t)beat_level(state) * state->sharpness / 256;
    return peak->slope < percent(state->last.slope, 56) && peak->slope < percent(usual_slope, 84);
}

static int64_t threshold(const ecg_qrs *state, const ecg_peak *peak) {
    int32_t level = beat_level(state);
    int32_t noise = ecg_min(state->noise, (int32_t)percent(level, 42));
    int64_t height = percent(level, 34) + percent(noise, 60) + percent(ecg_min(peak->valley, level), 32);
    /* After a jump in gain the last two beats know better than the level. */
    int64_t after_rise = percent(ecg_min(state->last.height, state->earlier_height), 20);
    if (height < after_rise) height = after_rise;
    int32_t earliness = ecg_max(0, 83 - 100 * since_last(state, peak->tick) / usual_interval(state));
    height += percent(height + noise / 2, earliness);
    /* In heavy noise the patient's own shape has the benefit of the doubt, and blunt or odd ones pay for it.
     */
    if (state->own.beats < TRUSTED) return height;
    int64_t heavy_noise = ecg_max(0, noise - (int32_t)percent(level, 12));
    if (peak->likeness >= ALIKE) height -= percent(heavy_noise, 40);
    if (peak->likeness < 35) height += percent(heavy_noise, 120);
    if (peak->frequency < percent(state->own.frequency, 70)) height += percent(heavy_noise, 60);
    return height;
}

static void consider(ecg_qrs *state, const ecg_peak *peak, found_beats *found) {
    bool learnt = state->heights.sorted[0] > 0;
    bool is_part = learnt && is_part_of_a_beat(state, peak);
    if (learnt && !is_part && !peak->is_faint && peak->height > threshold(state, peak)) {
        state->noise -= state->noise / 32;
        accept(state, peak, found);
        return;
    }
    if (since_last(state, peak->tick) < LATEST_T_WAVE) state->t_wave = ecg_max(state->t_wave, peak->height);
    if (is_part) return;
    if (learnt) state->noise += (int32_t)percent(peak->height - state->noise, 15);
    if (state->waiting_count < ECG_QRS_WAITING) state->waiting[state->waiting_count++] = *peak;
}

/* Puts the waiting peaks from `first` on through the tests again. */
static void reconsider(ecg_qrs *state, int first, int count, found_beats *found) {
    state->waiting_count = 0;
    for (int i = first; i < count; i++) {
        ecg_peak peak = state->waiting[i];
        consider(state, &peak, found);
    }
}

static int tallest_waiting(const ecg_qrs *state, int64_t from, int64_t to) {
    int best = -1;
    for (int i = 0; i < state->waiting_count; i++) {
        const ecg_peak *peak = &state->waiting[i];
        if (peak->tick >= from && peak->tick <= to &&
            (best < 0 || peak->height > state->waiting[best].height) && !peak->is_faint)
            best = i;
    }
    return best;
}

static void search_back(ecg_qrs *state, int64_t now, found_beats *found) {
    int32_t interval = usual_interval(state);
    if (state->last.height == 0 || since_last(state, now) < percent(interval, 140)) return;
    int64_t latest = now - percent(interval, 30), after_t_wave = state->last.tick + LATEST_T_WAVE;
    int best = tallest_waiting(state, state->last.tick + percent(interval, 34), latest);
    /* A peak where the beat before had one as tall is the T wave. Taking it would halve the interval, and
     * so have it taken ever after. At fast rates such a peak is more likely every other beat. */
    if (best >= 0 && interval >= FIRST_INTERVAL && state->waiting[best].tick < after_t_wave &&
        state->waiting[best].height < percent(state->earlier_t_wave, 130)) {
        best = tallest_waiting(state, after_t_wave, latest);
    }
    if (best < 0) return;
    ecg_peak peak = state->waiting[best];
    if (peak.height < percent(beat_level(state), 14) + percent(peak.floor, 150)) return;
    int count = state->waiting_count;
    accept(state, &peak, found);
    reconsider(state, best + 1, count, found);
}

/* In a pause the tallest peak is a P wave or noise: blunter than the patient's QRS, or not standing out. */
static bool is_shrunken_beat(const ecg_qrs *state, const ecg_peak *peak, bool lost) {
    int64_t valleys = 0;
    for (int i = 0; i < state->waiting_count; i++) valleys += state->waiting[i].valley;
    if (peak->height < percent(valleys / state->waiting_count, lost ? 500 : 550)) return false;
    if (state->beats < TRUSTED) return true; /* the levels may have been learnt from a spike */
    if (sharpness(peak) < percent(state->sharpness, lost ? 50 : 80)) return false;
    return lost || peak->height >= percent(beat_level(state), 3);
}

/* Sets the levels from the tallest waiting peak: at the start, and when the signal has shrunk. */
static void learn(ecg_qrs *state, int64_t now, found_beats *found) {
    bool learnt = state->heights.sorted[0] > 0, ended = state->end > 0 && now >= state->end;
    if (since_last(state, now) < LEARNING && (learnt || !ended)) return;
    int best = tallest_waiting(state, learnt ? state->last.tick + MS(500) : 0, now);
    if (best < 0) return;
    const ecg_peak *peak = &state->waiting[best];
    if (learnt && !is_shrunken_beat(state, peak, since_last(state, now) == LOST)) return;
    if (!learnt) forget(&state->intervals, FIRST_INTERVAL);
    if (state->beats < TRUSTED) state->sharpness = sharpness(peak);
    forget(&state->heights, peak->height);
    state->noise = state->earlier_height = 0;
    reconsider(state, 0, state->waiting_count, found);
}

/* False for an edge effect, rounding error, what the notches left of hum, or steady interference. */
static bool stands_out(const ecg_qrs *state, const ecg_peak *peak) {
    if (peak->tick < state->first || (state->end > 0 && peak->tick >= state->end)) return false;
    return peak->height >= SMALLEST_HEIGHT + state->hum / 16 && peak->height >= percent(peak->valley, 140);
}

int ecg_qrs_detect(ecg_qrs *state, const int32_t block[ECG_BLOCK], ecg_beat beats[ECG_QRS_MAX_BEATS]) {
    found_beats found = {beats, 0};
    ecg_peak peak;
    memmove(state->signal, state->signal + ECG_BLOCK, (ECG_QRS_KEPT - ECG_BLOCK) * sizeof *block);
    memcpy(state->signal + ECG_QRS_KEPT - ECG_BLOCK, block, ECG_BLOCK * sizeof *block);
    bool has_peak = ecg_envelope_peak(&state->envelope, block, &peak);

    while (state->waiting_count > 0 && state->envelope.ticks - state->waiting[0].tick > OLDEST) {
        memmove(state->waiting, state->waiting + 1, (size_t)--state->waiting_count * sizeof peak);
    }
    if (has_peak && stands_out(state, &peak)) {
        if (peak.tick - state->last.tick > state->own.beats * MEMORY_PER_BEAT) state->own.beats = 0;
        describe_peak(state, &peak);
        peak.is_faint = is_faint(state, &peak);
        search_back(state, peak.tick, &found);
        consider(state, &peak, &found);
    }
    int64_t now = state->envelope.ticks - ECG_PEAK_LAG;
    if (state->end == 0 || now < state->end) search_back(state, now, &found);
    learn(state, now, &found);
    return found.count;
}
