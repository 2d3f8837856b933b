#include "ecg_review_view.h"

#if defined(ECG_AVX2)
#include <immintrin.h>
#endif

#define KIN ECG_Q16(0.88)   /* likeness of QRS complexes from which they are one shape */
#define NORMAL ECG_Q16(0.8) /* and from which one is normal */
#define AFTER_PEAK (ECG_SEGMENT_LENGTH - ECG_SEGMENT_PEAK)
#define TAIL_FADE 16 /* samples over which a T wave is taken to die away after its wave ends */
#define WHOLE_WEIGHT (1 << 24)

#if defined(ECG_AVX2)
ECG_FOR_AVX2 static void dot_all_avx2(ecg_sample_pairs *table, const int16_t *vector, int length,
                                      int32_t *products) {
    __m256i sums[ECG_IN_VIEW / 8];
    for (int i = 0; i < ECG_COUNT(sums); i++) sums[i] = _mm256_setzero_si256();
    for (int pair = 0; pair < length / 2; pair++) {
        int32_t both;
        memcpy(&both, vector + 2 * pair, sizeof both);
        for (int i = 0; i < ECG_COUNT(sums); i++) {
            __m256i eight = _mm256_loadu_si256((const __m256i *)table[pair][8 * i]);
            sums[i] = _mm256_add_epi32(sums[i], _mm256_madd_epi16(eight, _mm256_set1_epi32(both)));
        }
    }
    ECG_UNROLL_LOOP
    for (int i = 0; i < ECG_COUNT(sums); i++) _mm256_storeu_si256((__m256i *)products + i, sums[i]);
}

ECG_FOR_AVX2 static void mark_kin_avx2(const int32_t *products, uint32_t *kin) {
    const __m256i least = _mm256_set1_epi32((KIN + 1) * 4096 - 1);
    for (int first = 0; first < ECG_IN_VIEW; first += 8) {
        __m256i is_kin = _mm256_cmpgt_epi32(_mm256_loadu_si256((const __m256i *)(products + first)), least);
        kin[first / 32] |= (uint32_t)_mm256_movemask_ps(_mm256_castsi256_ps(is_kin)) << first % 32;
    }
}
#endif

void ecg_dot_all(ecg_sample_pairs *table, const int16_t *vector, int length, int32_t products[ECG_IN_VIEW]) {
#if defined(ECG_AVX2)
    if (ECG_IN_VIEW % 8 == 0 && ECG_HAS_AVX2) {
        dot_all_avx2(table, vector, length, products);
        return;
    }
#endif
    memset(products, 0, ECG_IN_VIEW * sizeof *products);
    for (int pair = 0; pair < length / 2; pair++) {
        const int32_t even = vector[2 * pair], odd = vector[2 * pair + 1];
        for (int place = 0; place < ECG_IN_VIEW; place++)
            products[place] += table[pair][place][0] * even + table[pair][place][1] * odd;
    }
}

/* Sets a bit for each dot product of QRS directions that shows them to be one shape. */
static inline void mark_kin(const int32_t *products, uint32_t *kin) {
    memset(kin, 0, ECG_KIN_WORDS * sizeof *kin);
#if defined(ECG_AVX2)
    if (ECG_IN_VIEW % 8 == 0 && ECG_HAS_AVX2) {
        mark_kin_avx2(products, kin);
        return;
    }
#endif
    for (int other = 0; other < ECG_IN_VIEW; other++)
        kin[other / 32] |= (uint32_t)(ecg_as_likeness(products[other]) > KIN) << other % 32;
}

static inline int32_t raw_sample(const ecg_wave *kept, int sample) {
    return kept->values[sample - ECG_WAVE_START] * (1 << kept->shift);
}

static inline void describe_each(ecg_run_view *view, ecg_sample_pairs *directions) {
    memset(directions, 0, ECG_QRS_LENGTH / 2 * sizeof *directions);
    for (int32_t place = view->first; place < view->end; place++) {
        const ecg_wave *kept = ecg_wave_in_view(view, place);
        int32_t qrs[ECG_QRS_LENGTH]; /* times 4, for the sake of faint signals */
        int16_t direction[ECG_QRS_LENGTH];
        ECG_KEEP_LOOP
        for (int i = 0; i < ECG_QRS_LENGTH; i++) qrs[i] = 4 * raw_sample(kept, ECG_QRS_START + i);
        view->log_size[place] = ecg_qrs_direction(qrs, 4, direction) + (16 - 2) * ECG_ONE;
        ecg_store_direction(directions, place, direction, ECG_QRS_LENGTH);
        int32_t from = ecg_max(place - 5, view->first), to = ecg_min(place + 6, view->end - 1);
        view->usual[place] =
            ecg_usual_interval(ecg_usual_rr(view->history, view->first_row + from, view->first_row + to));
    }
}

/* Finds each detection's kin, and returns the most typical normal one. As in the segmenter, the normal beat
 * is frequent, on time and narrow. The likenesses are used a row at a time, so that they need no table. */
static inline int32_t find_kin(ecg_run_view *view, ecg_sample_pairs *directions) {
    const int32_t first = view->first, end = view->end;
    ecg_q16 timing[ECG_IN_VIEW] = {0}, best_merit = INT32_MIN;
    int16_t sharpness[ECG_IN_VIEW] = {0};
    int32_t best = first, *products = view->qrs_likeness; /* which is not needed yet */
    for (int32_t place = first; place < end; place++) {
        const ecg_row *row = ecg_row_in_view(view, place);
        timing[place] = ecg_saturate(ecg_or(ecg_minus(row->interval, view->usual[place]), 0), ECG_Q16(0.4));
        sharpness[place] =
            (int16_t)(row->measures[ECG_LOG_SHARPNESS] + row->measures[ECG_DOMINANT_SHARPNESS]);
    }
    for (int32_t place = first; place < end; place++) {
        int32_t count = 0, timings = 0, sharpnesses = 0, nearest = 0;
        int16_t own[ECG_QRS_LENGTH];
        ecg_load_direction(directions, place, own, ECG_QRS_LENGTH);
        ecg_dot_all(directions, own, ECG_QRS_LENGTH, products);
        mark_kin(products, view->kin[place]);
        for (int32_t other = 0; other < ECG_IN_VIEW; other++) {
            ecg_q16 likeness = ecg_as_likeness(products[other]);
            int32_t if_kin = -(likeness > KIN);
            count -= if_kin, timings += if_kin & timing[other], sharpnesses += if_kin & sharpness[other];
            nearest = ecg_max(nearest, other == place ? 0 : likeness);
        }
        view->kin_count[place] = (uint8_t)count;
        view->nearest[place] = (int16_t)(nearest >> 2);
        ecg_q16 late = view->kin_timing[place] = timings / ecg_max(count, 1);
        ecg_q16 merit = ecg_log_q16(count * ECG_ONE + ECG_Q16(0.01)) + ecg_min(late, 3 * late) +
                        384 * sharpnesses / ecg_max(count, 1);
        if (merit > best_merit) best_merit = merit, best = place;
    }
    return best;
}

/* The gain is given in Q21. */
static inline void set_gain(ecg_run_view *view, int64_t gain) {
    int64_t size = gain < 0 ? -gain : gain;
    for (view->gain_shift = 21; size >> 16; size >>= 1) view->gain_shift--;
    view->gain = (int32_t)(gain < 0 ? -size : size);
}

static inline void find_normal_beat(ecg_run_view *view, ecg_sample_pairs *directions, int32_t typical) {
    int64_t sums[ECG_SEGMENT_LENGTH] = {0}, count = 0, low = INT64_MAX, high = INT64_MIN;
    int16_t direction[ECG_QRS_LENGTH];
    ecg_load_direction(directions, typical, direction, ECG_QRS_LENGTH);
    ecg_dot_all(directions, direction, ECG_QRS_LENGTH, view->qrs_likeness);
    for (int32_t place = view->first; place < view->end; place++) {
        view->is_normal[place] = ecg_as_likeness(view->qrs_likeness[place]) > NORMAL;
        if (!view->is_normal[place]) continue;
        const ecg_wave *kept = ecg_wave_in_view(view, place);
        for (int i = ECG_WAVE_START; i < ECG_SEGMENT_LENGTH; i++) sums[i] += raw_sample(kept, i);
        count++;
    }
    for (int i = ECG_QRS_START; i < ECG_QRS_START + ECG_QRS_LENGTH; i++)
        low = ecg_min64(low, sums[i]), high = ecg_max64(high, sums[i]);
    count = ecg_max64(count, 1);
    int64_t heights = ecg_max64(high - low, count), sign = sums[ECG_SEGMENT_PEAK] < 0 ? -1 : 1;
    set_gain(view, sign * (count << 37) / heights);
    for (int i = 0; i < ECG_SEGMENT_LENGTH; i++)
        view->normal[i] =
            (ecg_q16)ecg_max64(ecg_min64(sign * sums[i] * ECG_ONE / heights, 1 << 27), -(1 << 27));
    for (int32_t place = view->first; place < view->end; place++)
        view->log_size[place] -= ecg_log(heights) - ecg_log(count);
}

static inline void compare_with_normal(ecg_run_view *view, ecg_sample_pairs *directions) {
    ecg_q16 qrs[ECG_QRS_LENGTH];
    int16_t direction[ECG_QRS_LENGTH];
    memcpy(qrs, view->normal + ECG_QRS_START, sizeof qrs);
    view->normal_log_size = ecg_qrs_direction(qrs, ECG_Q16(0.001), direction);
    ecg_dot_all(directions, direction, ECG_QRS_LENGTH, view->qrs_likeness);
    for (int32_t place = 0; place < ECG_IN_VIEW; place++)
        view->qrs_likeness[place] = (view->gain < 0 ? -1 : 1) * ecg_as_likeness(view->qrs_likeness[place]);
}

ECG_VECTORISED
const ecg_run_view *ecg_review_view(ecg_moment *moment) {
    ecg_view_scratch *scratch = moment->scratch;
    ecg_run_view *view = &scratch->view;
    if (moment->is_prepared) return view;
    moment->is_prepared = true;
    view->history = moment->history;
    view->first_row = moment->fact->row - ECG_REVIEW_BEFORE;
    view->first = ecg_max(-view->first_row, 0);
    view->end = ECG_REVIEW_BEFORE + moment->fact->later + 1;
    describe_each(view, scratch->qrs);
    find_normal_beat(view, scratch->qrs, find_kin(view, scratch->qrs));
    compare_with_normal(view, scratch->qrs);
    return view;
}

/* ---- Tails ---- */

/* A T wave is seen best where the next P wave came late, so the weight is the sixth power of the next
 * interval, up to a second. */
static inline int32_t t_wave_weight(const ecg_run_view *view, int32_t place) {
    int32_t rr = place + 1 < view->end ? ecg_row_in_view(view, place + 1)->rr : 0;
    int64_t ticks = rr ? ecg_min(rr, ECG_RATE) : ECG_RATE / 2;
    int64_t cube = ticks * ticks * ticks * WHOLE_WEIGHT / (ECG_RATE * ECG_RATE * ECG_RATE);
    return (int32_t)(cube * cube / WHOLE_WEIGHT);
}

static inline int32_t count_differences(const uint32_t *some, const uint32_t *others) {
    uint32_t count = 0;
    for (int word = 0; word < ECG_KIN_WORDS; word++) {
        uint32_t bits = some[word] ^ others[word]; /* counted in twos, fours, and then bytes */
        bits -= bits >> 1 & 0x55555555;
        bits = (bits & 0x33333333) + (bits >> 2 & 0x33333333);
        count += ((bits + (bits >> 4)) & 0x0F0F0F0F) * 0x01010101 >> 24;
    }
    return (int32_t)count;
}

/* The sum over a detection's kin. It starts from the kept sum that is nearest, or from nothing in place of
 * the lighter one, and visits only the detections that join or leave. */
static inline const ecg_t_wave_sum *sum_kin(const ecg_run_view *view, ecg_tail_finder *finder,
                                            int32_t place) {
    const uint32_t *members = view->kin[place];
    ecg_t_wave_sum *sums = finder->sums;
    int32_t first = count_differences(members, sums[0].members),
            second = count_differences(members, sums[1].members);
    ecg_t_wave_sum *total = sums + (second < first);
    if (view->kin_count[place] <= ecg_min(first, second))
        total = memset(sums + (sums[1].weight < sums[0].weight), 0, sizeof *total);
    for (int32_t word = 0; word < ECG_KIN_WORDS; word++) {
        for (uint32_t changed = members[word] ^ total->members[word]; changed; changed &= changed - 1) {
            int32_t bit = ecg_highest_bit(changed & (0 - changed));
            int32_t weight = t_wave_weight(view, 32 * word + bit) * (members[word] >> bit & 1 ? 1 : -1);
            ecg_q16 wave[AFTER_PEAK];
            ecg_read_wave(view, 32 * word + bit, ECG_SEGMENT_PEAK, AFTER_PEAK, wave);
            for (int i = 0; i < AFTER_PEAK; i++) total->sums[i] += (int64_t)weight * wave[i];
            total->weight += weight;
        }
        total->members[word] = members[word];
    }
    return total;
}

/* A detection's tail is the mean of the last beat's kin, as far as it reaches into this one's wave. */
ECG_VECTORISED
void ecg_find_tail(const ecg_run_view *view, ecg_tail_finder *finder, int32_t place,
                   int16_t tail[ECG_TAIL_LENGTH]) {
    int32_t rr = ecg_row_in_view(view, place)->rr, start = (rr + 1) / 3 + ECG_WAVE_START;
    int32_t reach = ECG_SEGMENT_LENGTH + TAIL_FADE - start;
    memset(tail, 0, ECG_TAIL_LENGTH * sizeof *tail);
    if (place == view->first || rr == 0 || reach <= 0) return;
    const ecg_t_wave_sum *total = sum_kin(view, finder, place - 1);
    int64_t inverse = ((int64_t)1 << 45) / ecg_max64(total->weight, WHOLE_WEIGHT / 1000);
    for (int32_t i = ecg_max(ECG_SEGMENT_PEAK - start, 0); i < ecg_min(reach, ECG_TAIL_LENGTH); i++) {
        int32_t sample = ecg_min(start + i, ECG_SEGMENT_LENGTH - 1), left = ecg_min(reach - i, TAIL_FADE);
        int32_t mean = (int32_t)ecg_round_shift((total->sums[sample - ECG_SEGMENT_PEAK] >> 14) * inverse, 34);
        tail[i] = (int16_t)ecg_saturate(mean * left / TAIL_FADE, INT16_MAX);
    }
}
