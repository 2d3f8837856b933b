/* The default review model's inputs: a run of detections, seen with those before and after it. */
#include <string.h>

#include "ecg_review_view.h"

#define TIMING_COLUMNS 18
#define QRS_COLUMNS 8
#define P_COLUMNS 9 /* for each form */
#define P_FORMS 3
#define TRAIT_COLUMNS 15
#define COLUMNS (TIMING_COLUMNS + QRS_COLUMNS + P_FORMS * P_COLUMNS + TRAIT_COLUMNS)
#define SHOWN 80 /* samples of each shape, from ECG_WAVE_START on */
#define NEIGHBOURS 5
#define SLOW (ECG_SLOW_LENGTH + 1) /* with a zero at the end, which makes a whole vector */

/* What follows the view lies over memory that ecg_review_view needed only to make it. */
typedef struct {
    ecg_run_view view;
    ecg_q16 column[ECG_IN_VIEW];
    ecg_tail_finder finder;
    int32_t normal_tails[ECG_TAIL_LENGTH]; /* the sum of the normal beats' tails, if `has_normal_tails` */
    bool has_normal_tails;
    union {
        ecg_sample_pairs p_waves[SLOW / 2]; /* directions */
        ecg_q16 shape[SHOWN][3];
    } work;
} review_scratch;

/* beat_shapes may have row layers, which take the rest of the scratch memory. The array's size checks that.
 */
typedef char
    shapes_leave_room[offsetof(review_scratch, work) + sizeof(ecg_q16[SHOWN][3]) <= ECG_ROW_SCRATCH ? 1 : -1];

#define SCRATCH_SIZE \
    (sizeof(review_scratch) > sizeof(ecg_view_scratch) ? sizeof(review_scratch) : sizeof(ecg_view_scratch))

static review_scratch *prepare(ecg_moment *moment) {
    review_scratch *scratch = moment->scratch;
    if (moment->is_prepared) return scratch;
    ecg_review_view(moment);
    scratch->has_normal_tails = false;
    return scratch;
}

static inline bool is_in_view(const ecg_run_view *view, int32_t place) {
    return place >= view->first && place < view->end;
}

static inline ecg_q16 interval_in_view(const ecg_run_view *view, int32_t place) {
    return is_in_view(view, place) ? ecg_row_in_view(view, place)->interval : ECG_UNKNOWN;
}

static inline ecg_q16 step_in_view(const ecg_run_view *view, int32_t place) {
    return ecg_minus(interval_in_view(view, place), interval_in_view(view, place - 1));
}

/* The nearest normal detection before or after a place, by `direction`; NULL if none is in view. */
static const ecg_row *normal_neighbour(const ecg_run_view *view, int32_t place, int32_t direction) {
    for (place += direction; is_in_view(view, place); place += direction) {
        if (view->is_normal[place]) return ecg_row_in_view(view, place);
    }
    return NULL;
}

static ecg_q16 interval_between(const ecg_row *first, const ecg_row *second) {
    return first && second ? ecg_log_seconds(second->tick - first->tick) : ECG_UNKNOWN;
}

ECG_VECTORISED
static void put_timing(review_scratch *scratch, const ecg_tensor *tensor) {
    const ecg_run_view *view = &scratch->view;
    const int32_t first = view->first, count = view->end - first;
    ecg_q16 *column = scratch->column;
    ecg_ranking ranking;
    for (int32_t i = 0; i < count; i++) column[i] = interval_in_view(view, first + i);
    ecg_rank(&ranking, column, count);
    ecg_q16 middle = ecg_quantile(&ranking, 50, ECG_TYPICAL_INTERVAL);
    ecg_q16 longish = ecg_quantile(&ranking, 88, ECG_TYPICAL_INTERVAL);
    for (int32_t i = 0; i < count; i++) column[i] = ecg_size(step_in_view(view, first + i));
    ecg_rank(&ranking, column, count);
    ecg_q16 calm = ecg_quantile(&ranking, 25, ECG_Q16(0.05)) + ECG_Q16(0.015);
    ecg_q16 typical = ecg_quantile(&ranking, 50, ECG_Q16(0.05)) + ECG_Q16(0.015);
    ecg_q16 log_calm = ecg_log_q16(calm), log_typical = ecg_log_q16(typical);
    for (int32_t i = 0; i < count; i++) {
        const ecg_row *last = view->is_normal[first + i] ? normal_neighbour(view, first + i, -1) : NULL;
        column[i] = interval_between(last, ecg_row_in_view(view, first + i));
    }
    ecg_rank(&ranking, column, count);
    ecg_q16 normal_interval = ecg_quantile(&ranking, 40, ECG_TYPICAL_INTERVAL);

    for (int32_t place = first; place < view->end; place++) {
        const ecg_row *row = ecg_row_in_view(view, place);
        const ecg_row *last = normal_neighbour(view, place, -1),
                      *following = normal_neighbour(view, place, 1);
        ecg_q16 interval = row->interval, usual = view->usual[place], step = step_in_view(view, place);
        int32_t next_rr = place + 1 < view->end ? ecg_row_in_view(view, place + 1)->rr : 0;
        ecg_q16 pair = ecg_minus(ecg_pair_interval(row->rr, next_rr), usual);
        ecg_q16 values[TIMING_COLUMNS] = {
            row->rr ? 3 * ECG_ONE : -3 * ECG_ONE,
            ECG_LINE(2, interval, 0.7),
            ECG_LINE(2, middle, 0.7),
            ECG_LINE(4, ecg_minus(interval, usual), 0),
            ECG_LINE(3, ecg_minus(interval, middle), 0),
            ECG_LINE(3, ecg_minus(interval, longish), 0),
            4 * (longish - middle),
            ECG_LINE(5, step, 0),
            ECG_LINE(20, ecg_size(step), 0),
            ecg_over(step, 3 * typical),
            ECG_LINE(5, ecg_minus(interval, interval_in_view(view, place - 2)), 0),
            /* This is small while breathing swings the rate, and large at an early beat. */
            ECG_LINE(4, ecg_minus(step, step_in_view(view, place - 1)), 0),
            ECG_LINE(6, pair, -6), /* zero for a compensatory pause */
            ECG_LINE(4, pair, 0),
            log_calm + ECG_Q16(4.3),
            log_typical + ECG_Q16(3.7),
            ECG_LINE(3, ecg_minus(interval_between(last, row), normal_interval), 0),
            /* A false detection leaves the normal beats around it one interval apart; an ectopic beat, two.
             */
            ECG_LINE(3, ecg_minus(interval_between(last, following), normal_interval), -1.5),
        };
        ecg_put_squashed(tensor, place * COLUMNS, values, TIMING_COLUMNS);
    }
}

/* The direction of 30 samples, taken to 60 Hz: without their trend, or as slopes. Two more samples are read,
 * to make whole vectors. Returns log2 of its size. */
static inline ecg_q16 slow_direction(const ecg_q16 wave[2 * SLOW], bool as_slopes, ecg_q16 floor,
                                     int16_t direction[SLOW]) {
    ecg_q16 padded[2 + SLOW], *slow = padded + 2, slopes[SLOW];
    padded[0] = padded[1] = 0;
    ECG_KEEP_LOOP
    for (int i = 0; i < SLOW; i++) slow[i] = (wave[2 * i] + wave[2 * i + 1]) / 2 & -(i < ECG_SLOW_LENGTH);
    if (as_slopes) {
        ecg_q16 rise = slow[ECG_SLOW_LENGTH - 1] + slow[ECG_SLOW_LENGTH - 2] - slow[1] - slow[0];
        ECG_KEEP_LOOP
        for (int i = 0; i < SLOW; i++)
            slopes[i] =
                (slow[i] - slow[i - 2] - rise / (ECG_SLOW_LENGTH - 2)) & -(i >= 2 && i < ECG_SLOW_LENGTH);
    } else {
        ecg_detrend(slow, ECG_SLOW_LENGTH);
    }
    return ecg_direction(as_slopes ? slopes : slow, SLOW, floor, direction) - 16 * ECG_ONE;
}

ECG_VECTORISED
static void put_ventricles(review_scratch *scratch, const ecg_tensor *tensor) {
    const ecg_run_view *view = &scratch->view;
    const ecg_q16 *normal = view->normal + ECG_QRS_START;
    const ecg_q16 normal_size = view->normal_log_size;
    ecg_q16 wave[2 * SLOW], *errors = scratch->column;
    int16_t normal_t[SLOW], direction[ECG_QRS_LENGTH];
    slow_direction(view->normal + ECG_T_START, false, ECG_Q16(0.02), normal_t);

    int32_t normal_errors = 0, normal_count = 0;
    for (int32_t place = view->first; place < view->end; place++) {
        ecg_read_wave(view, place, ECG_QRS_START, ECG_QRS_LENGTH, wave);
        ECG_KEEP_LOOP
        for (int i = 0; i < ECG_QRS_LENGTH; i++) wave[i] -= normal[i];
        errors[place] = ecg_qrs_direction(wave, ECG_Q16(0.02), direction) - normal_size;
        if (view->is_normal[place]) normal_errors += errors[place], normal_count++;
    }
    ecg_q16 log_count = ecg_log(view->end - view->first);
    for (int32_t place = view->first; place < view->end; place++) {
        ecg_read_wave(view, place, ECG_T_START, 2 * SLOW, wave);
        slow_direction(wave, false, ECG_Q16(0.02), direction);
        ecg_q16 values[QRS_COLUMNS] = {
            ECG_LINE(8, view->qrs_likeness[place], -8 * 0.85),
            2 * (view->log_size[place] - normal_size),
            errors[place] + ECG_Q16(1.5),
            errors[place] - normal_errors / ecg_max(normal_count, 1),
            ECG_LINE(2, ecg_likeness(direction, normal_t, SLOW), -1),
            ECG_LINE(0.7, ecg_log_q16(view->kin_count[place] * ECG_ONE + ECG_Q16(0.1)) - log_count, 2),
            ECG_LINE(20, 4 * view->nearest[place], -20 * 0.94),
            5 * view->kin_timing[place],
        };
        ecg_put_squashed(tensor, place * COLUMNS + TIMING_COLUMNS, values, QRS_COLUMNS);
    }
}

/* Finds a detection's tail. The places must come in order, so that the normal beats' tails are added up. */
static inline void next_tail(review_scratch *scratch, int32_t place, int16_t *tail) {
    const ecg_run_view *view = &scratch->view;
    if (place == view->first) {
        memset(&scratch->finder, 0, sizeof scratch->finder);
        memset(scratch->normal_tails, 0, sizeof scratch->normal_tails);
    }
    ecg_find_tail(view, &scratch->finder, place, tail);
    if (view->is_normal[place]) {
        for (int i = 0; i < ECG_TAIL_LENGTH; i++) scratch->normal_tails[i] += tail[i];
    }
    scratch->has_normal_tails = place + 1 == view->end;
}

/* Fills the table of P waves in one of their forms, and the scratch column with their sizes. */
ECG_VECTORISED
static void find_p_waves(review_scratch *scratch, int form) {
    const ecg_run_view *view = &scratch->view;
    int16_t tail[ECG_TAIL_LENGTH + 2] = {0}, direction[SLOW];
    memset(scratch->work.p_waves, 0, sizeof scratch->work.p_waves);
    for (int32_t place = view->first; place < view->end; place++) {
        ecg_q16 wave[2 * SLOW];
        ecg_read_wave(view, place, ECG_P_START, ECG_COUNT(wave), wave);
        if (form == 2) {
            next_tail(scratch, place, tail);
            for (int i = 0; i < ECG_COUNT(wave); i++) wave[i] -= 8 * tail[ECG_P_START - ECG_WAVE_START + i];
        }
        scratch->column[place] = slow_direction(wave, form > 0, ECG_Q16(0.01), direction);
        ecg_store_direction(scratch->work.p_waves, place, direction, SLOW);
    }
}

/* The dot product of each P wave with the one `lag` places later; zero where there is none. */
static inline void dot_with_later(ecg_sample_pairs *p_waves, int lag, int32_t products[ECG_IN_VIEW]) {
    memset(products, 0, ECG_IN_VIEW * sizeof *products);
    for (int place = 0; place < ECG_IN_VIEW - lag; place++) {
        ECG_UNROLL_LOOP
        for (int pair = 0; pair < SLOW / 2; pair++) {
            const int16_t *own = p_waves[pair][place], *later = p_waves[pair][place + lag];
            products[place] += own[0] * later[0] + own[1] * later[1];
        }
    }
}

/* Writes the scratch column, whose values are likenesses, to the rows in view. */
static inline void put_likenesses(review_scratch *scratch, const ecg_tensor *tensor, int column) {
    const int32_t first = scratch->view.first, end = scratch->view.end;
    for (int32_t place = first; place < end; place++)
        scratch->column[place] = 5 * scratch->column[place] / 2 - ECG_ONE;
    ecg_put_column(tensor, first * COLUMNS + column, COLUMNS, scratch->column + first, end - first);
}

/* Three columns: each P wave's likeness to the last one, and its mean likeness to those of the normal beats
 * among its neighbours before it, and after it. */
ECG_VECTORISED
static void put_neighbours(review_scratch *scratch, const ecg_tensor *tensor, int column) {
    const ecg_run_view *view = &scratch->view;
    int32_t sums[2][ECG_IN_VIEW] = {{0}}, *products = scratch->column;
    uint8_t counts[2][ECG_IN_VIEW] = {{0}};
    const uint8_t *is_normal = (const uint8_t *)view->is_normal;
    for (int lag = NEIGHBOURS; lag >= 1; lag--) {
        const int32_t first = view->first, end = view->end - lag;
        dot_with_later(scratch->work.p_waves, lag, products);
        for (int32_t place = first; place < end; place++) {
            sums[0][place + lag] += is_normal[place] * ecg_as_likeness(products[place]);
            sums[1][place] += is_normal[place + lag] * ecg_as_likeness(products[place]);
            counts[0][place + lag] = (uint8_t)(counts[0][place + lag] + is_normal[place]);
            counts[1][place] = (uint8_t)(counts[1][place] + is_normal[place + lag]);
        }
    }
    memmove(products + 1, products, (ECG_IN_VIEW - 1) * sizeof *products);
    products[0] = 0;
    for (int32_t place = 0; place < ECG_IN_VIEW; place++) products[place] = ecg_as_likeness(products[place]);
    put_likenesses(scratch, tensor, column);
    for (int side = 0; side < 2; side++) {
        for (int32_t place = 0; place < ECG_IN_VIEW; place++)
            scratch->column[place] = ecg_quotient(sums[side][place], ecg_max(counts[side][place], 1));
        put_likenesses(scratch, tensor, column + 1 + side);
    }
}

/* Normal beats whose interval lies within some limits. */
typedef struct {
    int32_t count;
    int8_t has[ECG_IN_VIEW]; /* 1 for a member */
} p_group;

static void find_group(const ecg_run_view *view, ecg_q16 shortest, ecg_q16 longest, p_group *group) {
    memset(group, 0, sizeof *group);
    for (int32_t place = view->first; place < view->end; place++) {
        ecg_q16 interval = ecg_row_in_view(view, place)->interval;
        group->has[place] = view->is_normal[place] & (interval >= shortest) & (interval <= longest);
        group->count += group->has[place];
    }
}

/* Fills the scratch column with the mean likeness of each P wave to those of a group's members other than
 * itself. `squares` holds each one's dot product with itself. */
static inline void compare_with_group(review_scratch *scratch, const p_group *group, const int32_t *squares) {
    ecg_sample_pairs *p_waves = scratch->work.p_waves;
    /* The sum of the members is split at its twelfth bit, so that both parts fit 16. */
    int16_t high[SLOW], low[SLOW];
    for (int pair = 0; pair < SLOW / 2; pair++) {
        int32_t even = 0, odd = 0;
        for (int place = 0; place < ECG_IN_VIEW; place++)
            even += group->has[place] * p_waves[pair][place][0],
                odd += group->has[place] * p_waves[pair][place][1];
        high[2 * pair] = (int16_t)(even >> 12), low[2 * pair] = (int16_t)(even & 4095);
        high[2 * pair + 1] = (int16_t)(odd >> 12), low[2 * pair + 1] = (int16_t)(odd & 4095);
    }
    int32_t low_products[ECG_IN_VIEW], *column = scratch->column;
    ecg_dot_all(p_waves, high, SLOW, column);
    ecg_dot_all(p_waves, low, SLOW, low_products);
    const int32_t count = group->count;
    for (int place = 0; place < ECG_IN_VIEW; place++) {
        ecg_q16 sum =
            column[place] + ecg_as_likeness(low_products[place] - group->has[place] * squares[place]);
        column[place] = ecg_quotient(sum, ecg_max(count - group->has[place], 1));
    }
}

enum { LATE, EARLY, ALL, GROUPS };

/* The late and the early group are the normal beats with the longest and the shortest intervals. */
ECG_VECTORISED
static void find_groups(review_scratch *scratch, p_group *groups) {
    const ecg_run_view *view = &scratch->view;
    for (int32_t place = 0; place < ECG_IN_VIEW; place++) {
        bool is_normal = is_in_view(view, place) && view->is_normal[place];
        scratch->column[place] = is_normal ? interval_in_view(view, place) : ECG_UNKNOWN;
    }
    ecg_ranking ranking;
    ecg_rank(&ranking, scratch->column, ECG_IN_VIEW);
    find_group(view, ecg_quantile(&ranking, 70, 0), INT32_MAX, groups + LATE);
    find_group(view, ECG_UNKNOWN + 1, ecg_quantile(&ranking, 12, 0), groups + EARLY);
    find_group(view, ECG_UNKNOWN, INT32_MAX, groups + ALL);
}

/* Five columns: each P wave's likeness to each group, and then the late and the early group's to the late. */
ECG_VECTORISED
static void put_groups(review_scratch *scratch, const ecg_tensor *tensor, const p_group *groups, int column) {
    int32_t squares[ECG_IN_VIEW], to_late[2] = {0};
    dot_with_later(scratch->work.p_waves, 0, squares);
    for (int group = LATE; group < GROUPS; group++) {
        compare_with_group(scratch, groups + group, squares);
        for (int other = LATE; other <= EARLY && group == LATE; other++) {
            for (int place = 0; place < ECG_IN_VIEW; place++)
                to_late[other] += groups[other].has[place] * scratch->column[place];
        }
        put_likenesses(scratch, tensor, column + group);
    }
    for (int group = LATE; group <= EARLY; group++) {
        ecg_q16 mean = to_late[group] / ecg_max(groups[group].count, 1);
        for (int place = 0; place < ECG_IN_VIEW; place++) scratch->column[place] = mean;
        put_likenesses(scratch, tensor, column + GROUPS + group);
    }
}

/* The P wave in three forms (itself, its slopes, and its slopes without the last T wave), and for each its
 * likeness to those of several groups of normal beats, and its size. In sinus arrhythmia the early beats have
 * the late ones' P wave, in atrial ectopy they have another, and in AF no beat has that of its neighbours. */
ECG_VECTORISED
static void put_atria(review_scratch *scratch, const ecg_tensor *tensor) {
    const int32_t first = scratch->view.first, count = scratch->view.end - first;
    p_group groups[GROUPS];
    find_groups(scratch, groups);
    for (int form = 0; form < P_FORMS; form++) {
        int column = TIMING_COLUMNS + QRS_COLUMNS + form * P_COLUMNS;
        ecg_q16 *sizes = scratch->column + first;
        find_p_waves(scratch, form);
        for (int32_t i = 0; i < count; i++) sizes[i] = ECG_LINE(0.7, sizes[i], 2);
        ecg_put_column(tensor, first * COLUMNS + column + P_COLUMNS - 1, COLUMNS, sizes, count);
        put_neighbours(scratch, tensor, column);
        put_groups(scratch, tensor, groups, column + 3);
    }
}

ECG_VECTORISED
static void put_traits(const ecg_run_view *view, const ecg_tensor *tensor) {
    static const int TRAITS[TRAIT_COLUMNS] = {
        ECG_QRS_LIKENESS,       ECG_P_LIKENESS, ECG_T_LIKENESS,  ECG_OWN_LIKENESS, ECG_LOG_SHARPNESS,
        ECG_OWN_SHARE,          ECG_OWN_TIMING, ECG_LOG_P_SIZE,  ECG_LOG_P_ERROR,  ECG_LOG_ROUGHNESS,
        ECG_DOMINANT_SHARPNESS, ECG_OVER_LEVEL, ECG_OVER_VALLEY, ECG_OVER_NOISE,   ECG_STEEPNESS};
    for (int32_t place = view->first; place < view->end; place++) {
        ecg_q16 traits[ECG_TRAITS], values[TRAIT_COLUMNS];
        ecg_traits(ecg_row_in_view(view, place), traits);
        for (int i = 0; i < TRAIT_COLUMNS; i++) values[i] = traits[TRAITS[i]];
        ecg_put_squashed(tensor, (place + 1) * COLUMNS - TRAIT_COLUMNS, values, TRAIT_COLUMNS);
    }
}

/* A row for each detection in view: its timing, its QRS complex, its P wave, and its live traits. */
static void beat_run(ecg_moment *moment, const ecg_input *input, const ecg_tensor *tensor) {
    static const ecg_q16 ABSENT[COLUMNS] = {0};
    review_scratch *scratch = prepare(moment);
    const ecg_run_view *view = &scratch->view;
    (void)input;
    for (int32_t place = 0; place < ECG_IN_VIEW; place++) {
        if (!is_in_view(view, place)) ecg_put(tensor, place * COLUMNS, ABSENT, COLUMNS);
    }
    put_timing(scratch, tensor);
    put_ventricles(scratch, tensor);
    put_atria(scratch, tensor);
    put_traits(view, tensor);
}

/* 0.67 s at 120 Hz of each reviewed detection: itself, the normal beat, and what sets it apart. */
ECG_VECTORISED
static void beat_shapes(ecg_moment *moment, const ecg_input *input, const ecg_tensor *tensor) {
    review_scratch *scratch = prepare(moment);
    const ecg_run_view *view = &scratch->view;
    ecg_q16(*shape)[3] = scratch->work.shape;
    ecg_q16 normal_tail[ECG_TAIL_LENGTH], normal_count = 0, wave[SHOWN], difference[SHOWN];
    int16_t tail[ECG_TAIL_LENGTH];
    const ecg_q16 *normal = view->normal + ECG_WAVE_START;
    (void)input;
    for (int32_t place = view->first; place < view->end; place++) {
        if (!scratch->has_normal_tails) next_tail(scratch, place, tail);
        normal_count += view->is_normal[place];
    }
    for (int i = 0; i < ECG_TAIL_LENGTH; i++)
        normal_tail[i] = 8 * scratch->normal_tails[i] / ecg_max(normal_count, 1);

    for (int32_t place = ECG_REVIEW_BEFORE; place < ECG_REVIEW_BEFORE + ECG_REVIEWED; place++) {
        if (is_in_view(view, place)) {
            ecg_read_wave(view, place, ECG_WAVE_START, SHOWN, wave);
            ecg_find_tail(view, &scratch->finder, place, tail);
            for (int i = 0; i < SHOWN; i++) difference[i] = wave[i] - normal[i];
            for (int i = 0; i < ECG_TAIL_LENGTH; i++) difference[i] -= 8 * tail[i] - normal_tail[i];
            for (int i = 0; i < SHOWN; i++)
                shape[i][0] = 4 * wave[i], shape[i][1] = 4 * normal[i], shape[i][2] = 6 * difference[i];
        } else {
            memset(shape, 0, SHOWN * sizeof *shape);
        }
        ecg_put_squashed(tensor, (place - ECG_REVIEW_BEFORE) * 3 * SHOWN, (ecg_q16 *)shape, 3 * SHOWN);
    }
}

const ecg_feature ecg_beat_run = {beat_run, ECG_REVIEW_FACT, ECG_IN_VIEW *COLUMNS, SCRATCH_SIZE};
const ecg_feature ecg_beat_shapes = {beat_shapes, ECG_REVIEW_FACT, ECG_REVIEWED *SHOWN * 3, SCRATCH_SIZE};
