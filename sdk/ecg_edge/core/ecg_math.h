/* The engine's numbers: times, probabilities, and fractions with logarithms and quantiles.
 *
 * The macros that take a decimal are for constants alone, so the compiler works them out and no floating
 * point is left in the program.
 */
#ifndef ECG_MATH_H
#define ECG_MATH_H

#include "ecg_fixed.h"

#define ECG_COUNT(array) ((int)(sizeof(array) / sizeof *(array)))

/* Marks a function whose result depends only on its arguments, so that needless calls are dropped. */
#if defined(__GNUC__)
#define ECG_PURE __attribute__((const))
#else
#define ECG_PURE
#endif

static inline int64_t ecg_min64(int64_t a, int64_t b) { return a < b ? a : b; }
static inline int64_t ecg_max64(int64_t a, int64_t b) { return a > b ? a : b; }

/* a / b to the nearest integer, halves to the even one, for a positive b. */
static inline int64_t ecg_divide(int64_t a, int64_t b) {
    int64_t quotient = a / b, rest = a - quotient * b;
    if (rest < 0) quotient--, rest += b;
    return quotient + (2 * rest > b || (2 * rest == b && quotient % 2 != 0));
}

/* a / b, in a form that vector units can work out. They divide only floats, but doubles are exact for this.
 */
static inline int32_t ecg_quotient(int32_t a, int32_t b) {
#ifdef ECG_DESKTOP
    return (int32_t)((double)a / b);
#else
    return a / b;
#endif
}

/* Time since the first sample. The unit divides a tick, a millisecond, and a sample at the common rates. */
typedef int64_t ecg_time;
#define ECG_SECOND ((ecg_time)7200000)
#define ECG_MILLISECOND (ECG_SECOND / 1000)
#define ECG_TICK (ECG_SECOND / ECG_RATE)
#define ECG_SECONDS(decimal) ((ecg_time)((decimal)*ECG_SECOND + 0.5))
#define ECG_NEVER (INT64_MAX / 4) /* leaves room to add to it */

static inline int64_t ecg_milliseconds(ecg_time time) { return ecg_divide(time, ECG_MILLISECOND); }

/* Q15, from 0 to ECG_CERTAIN. */
typedef uint16_t ecg_probability;
#define ECG_CERTAIN 32768
#define ECG_CHANCE(decimal) ((int32_t)((decimal)*ECG_CERTAIN + 0.5))

static inline int32_t ecg_thousandths(int64_t part, int64_t whole) {
    return (int32_t)ecg_divide(1000 * part, ecg_max64(whole, 1));
}

/* A fraction with 16 bits after the point, or ECG_UNKNOWN, which spreads through sums as NaN does. */
typedef int32_t ecg_q16;
#define ECG_ONE 65536
#define ECG_UNKNOWN INT32_MIN
#define ECG_Q16(decimal) ((ecg_q16)((decimal)*ECG_ONE + ((decimal) < 0 ? -0.5 : 0.5)))

static inline bool ecg_known(ecg_q16 a) { return a != ECG_UNKNOWN; }
/* These are `a` if it is known, its magnitude, and a - b. */
static inline ecg_q16 ecg_or(ecg_q16 a, ecg_q16 otherwise) { return ecg_known(a) ? a : otherwise; }
static inline ecg_q16 ecg_size(ecg_q16 a) { return ecg_known(a) ? ecg_abs(a) : a; }
static inline ecg_q16 ecg_minus(ecg_q16 a, ecg_q16 b) {
    return ecg_known(a) && ecg_known(b) ? a - b : ECG_UNKNOWN;
}
/* a / b: of two whole numbers, and of two fractions. */
static inline ecg_q16 ecg_ratio(int64_t a, int64_t b) { return (ecg_q16)(a * ECG_ONE / b); }
static inline ecg_q16 ecg_over(ecg_q16 a, ecg_q16 b) { return ecg_known(a) ? ecg_ratio(a, b) : a; }
/* gain * a + offset. The macro takes the gain and offset as decimals. */
static inline ecg_q16 ecg_line(ecg_q16 a, ecg_q16 gain, ecg_q16 offset) {
    return ecg_known(a) ? (ecg_q16)ecg_round_shift((int64_t)a * gain, 16) + offset : a;
}
#define ECG_LINE(gain, a, offset) ecg_line(a, ECG_Q16(gain), ECG_Q16(offset))

/* a / (1 + |a|): fine near zero and coarse far from it. What is unknown becomes zero. */
static inline ecg_q16 ecg_squash(ecg_q16 a) {
    int32_t size = ECG_ONE + ecg_min(ecg_abs(ecg_or(a, 0)), 1 << 30);
    ecg_q16 squashed = ECG_ONE - 1 - (ecg_q16)(UINT32_MAX / (uint32_t)size);
    return a < 0 ? -squashed : squashed;
}

/* log2 in Q24, within 10^-6; 0 for a below 1. */
ECG_PURE int32_t ecg_fine_log2(int64_t a);

/* log2 of a whole number, of a fraction, and of a number of ticks as seconds (unknown for none). */
static inline ecg_q16 ecg_log(int64_t a) { return (ecg_fine_log2(a) + 128) >> 8; }
static inline ecg_q16 ecg_log_q16(ecg_q16 a) { return ecg_log(a) - 16 * ECG_ONE; }
static inline ecg_q16 ecg_log_seconds(int64_t ticks) {
    return ticks > 0 ? ecg_log(ticks) - ECG_Q16(8.491853096) : ECG_UNKNOWN;
}

/* 2 to a power from 0 to 31, within 0.02%. */
int64_t ecg_power_of_2(ecg_q16 exponent);

/* The square root, rounded down. */
ECG_PURE uint32_t ecg_root(uint64_t a);

/* The known values among some, in rising order, for ecg_quantile. Equal values share the first of their
 * places and leave the others ECG_UNKNOWN. */
#define ECG_MOST_RANKED 112 /* a multiple of 16 */
typedef struct {
    int32_t first, count, values[ECG_MOST_RANKED];
} ecg_ranking;

void ecg_rank(ecg_ranking *ranking, const int32_t *values, int count);

/* The nearest-rank quantile, or `otherwise` if no value was known. */
static inline int32_t ecg_quantile(const ecg_ranking *ranking, int percent, int32_t otherwise) {
    if (ranking->count == 0) return otherwise;
    const int32_t *value = ranking->values + ranking->first + (percent * (ranking->count - 1) + 50) / 100;
    while (!ecg_known(*value)) value--;
    return *value;
}

#endif
