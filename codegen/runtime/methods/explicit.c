/* One trial step of DOP853, an explicit method of the eighth order. Implicit variables are solved
   for at each stage. A Real is as in rodas.c. */
#if HAS_EXPLICIT
#include "dop853.h"

/* base + h times the weighted sum of the first stages. */
static ALWAYS_INLINE void combine(const Engine *e, const double *weights, int count, const Real *base, Real *restrict sum)
{
#if PADDED % 4 || defined(IN_LANES)
    SMALL_UNROLL
    for (int i = 0; i < NX; i++) {
        Real value = base ? base[i] : (Real){0};
        UNROLL
        for (int j = 0; j < count; j++)
            if (weights[j] != 0) value = MAD(e->h * weights[j], e->slopes[j][i], value);
        sum[i] = value;
    }
#else
    /* The newest stage was just written one by one. Read as a short vector, it would stall. */
    const int newest = count - 1, is_apart = N <= 10 && weights[newest] != 0;
    const double h = e->h;
    SMALL_UNROLL
    for (int i = 0; i < PADDED; i += WIDTH) {
        Wide value = base ? (Wide)WIDE(base + i) : SPREAD(0.0);
        UNROLL
        for (int j = 0; j < count - is_apart; j++)
            if (weights[j] != 0) value = WIDE_MAD(SPREAD(h * weights[j]), WIDE(e->slopes[j] + i), value);
        if (!is_apart) WIDE(sum + i) = value;
        UNROLL
        for (int k = 0; k < WIDTH * is_apart; k++) sum[i + k] = MAD(h * weights[newest], e->slopes[newest][i + k], ((double *)&value)[k]);
    }
#endif
}

/* Solves for the implicit variables of y, from those of the last point. NaN if they are far. */
static inline void follow_roots(Engine *e, Real *y)
{
#if NZ
    memcpy(y + NX, e->last_roots, sizeof e->last_roots);
    if (polish(e, y) && is_on_branch(e, y)) memcpy(e->last_roots, y + NX, sizeof e->last_roots);
    else y[NX] = NAN, e->choice.failures++;
#else
    (void)e, (void)y;
#endif
}

/* Fifteen copies of a longer model would only slow the build. */
#if EXPLICIT_COST > 2000 || N > 10 || !defined(__OPTIMIZE__)
static NOINLINE
#else
static SMALL_INLINE
#endif
void explicit_rates(Engine *e, Real t, Real *y, Real *f)
{
    set_time(e, t);
    follow_roots(e, y);
    rates(e, y, f);
}

static ALWAYS_INLINE void explicit_stage(Engine *e, int s, Real *restrict point)
{
    combine(e, EXPLICIT_POINT[s], s, e->y, point);
    explicit_rates(e, EXPLICIT_TIME[s] == 1 ? e->t1 : e->t + EXPLICIT_TIME[s] * e->h, point, e->slopes[s]);
}

#ifndef IN_LANES
/* Returns 0 if the model has no finite rates here. */
static inline int start_explicit(Engine *e, int has_final_slopes)
{
    if (has_final_slopes) {
        copy(e->f0, e->slopes[12]);
    } else if (!e->linearised) {
        set_time(e, e->t);
        rates_once(e, e->y, e->f0);
    }
    copy(e->slopes[0], e->f0);
    return all_finite(e->f0, N);
}
#endif

static void explicit_dense(Engine *e)
{
    UNROLL
    for (int s = 13; s < 16; s++) explicit_stage(e, s, e->other_work);
    combine(e, EXPLICIT_DENSE[0], 16, NULL, e->work);
    UNROLL
    for (int r = 0; r < 3; r++) combine(e, EXPLICIT_DENSE[r + 1], 16, NULL, e->tail[r]);
    SMALL_UNROLL
    for (int i = 0; i < NX; i += CHUNK_SIZE) {
        const Chunk rise = CHUNK(e->y1 + i) - CHUNK(e->y + i), early = e->h * CHUNK(e->slopes[0] + i) - rise;
        CHUNK(e->dense[0] + i) = rise, CHUNK(e->dense[1] + i) = early;
        CHUNK(e->dense[2] + i) = rise - e->h * CHUNK(e->slopes[12] + i) - early + CHUNK(e->work + i);
        CHUNK(e->dense[3] + i) = -CHUNK(e->work + i);
    }
}

#if NZ
/* A quartic through their values at the quarters. Returns its error, and theirs at the end. */
static double fit_roots(Engine *e)
{
    double bulges[3][NZ], error = 0;
    explicit_dense(e);
    for (int node = 0; node < 5; node++) {
        const double s = node < 3 ? 0.25 * (node + 1) : node == 3 ? 0.4 : 1;
        interpolate(e, s, e->point);
        for (int i = 0; node == 4 && i < NX; i++) e->point[i] -= e->k[7][i];
        copy(e->work, e->point);
        for (int i = NX; node < 3 && i < N; i++) e->work[i] = e->y[i] + s * (e->y1[i] - e->y[i]);
        memcpy(e->last_roots, e->work + NX, sizeof e->last_roots);
        set_time(e, node < 4 ? e->t + s * e->h : e->t1);
        follow_roots(e, e->point);
        for (int i = 0; i < N; i++) e->work[i] = i < NX ? 0 : e->point[i] - e->work[i];
        if (node >= 3) error += error_norm(e, e->work, node == 3 ? 0.01 : 1);
        for (int i = 0; node < 3 && i < NZ; i++) bulges[node][i] = e->work[NX + i] / (s * (1 - s));
        for (int i = 0; node == 2 && i < NZ; i++) {
            const double bend = 8 * (bulges[0][i] - 2 * bulges[1][i] + bulges[2][i]);
            const double slope = 2 * (bulges[2][i] - bulges[0][i]) - bend;
            e->dense[0][NX + i] = e->y1[NX + i] - e->y[NX + i];
            e->dense[1][NX + i] = bulges[1][i] - 0.5 * slope - 0.25 * bend;
            e->dense[2][NX + i] = slope, e->dense[3][NX + i] = bend;
            e->tail[0][NX + i] = e->tail[1][NX + i] = e->tail[2][NX + i] = 0;
        }
    }
    e->has_dense = 1;
    return error;
}
#endif

static Real take_explicit_stages(Engine *e)
{
    Real *fifth = e->k[7], *third = e->work;
    Chunk fifths = {0}, thirds = {0}, moved = {0}, changed = {0}, poison = {0};
#if NZ
    memcpy(e->last_roots, e->y + NX, sizeof e->last_roots);
#endif
    UNROLL
    for (int s = 1; s < 13; s++) explicit_stage(e, s, s < 12 ? e->point : e->y1);
    combine(e, EXPLICIT_ERROR[0], 12, NULL, fifth);
    combine(e, EXPLICIT_ERROR[1], 12, NULL, third);
    SMALL_UNROLL
    for (int i = 0; i < NX; i += CHUNK_SIZE) {
        const Chunk weight = 1 / step_tolerance(e, i);
        const Chunk change = CHUNK_SIZES(CHUNK(e->slopes[12] + i) - CHUNK(e->slopes[11] + i), i);
        fifths = CHUNK_LARGER(fifths, CHUNK_SIZES(CHUNK(fifth + i), i) * weight);
        thirds = CHUNK_LARGER(thirds, CHUNK_SIZES(CHUNK(third + i), i) * weight);
        moved = CHUNK_LARGER(moved, CHUNK_SIZES(CHUNK(e->y1 + i) - CHUNK(e->point + i), i) * weight);
        changed = CHUNK_LARGER(changed, change * weight);
        poison += change;
    }
    /* The last two stages are at one time, so they show the fastest rate of decay. */
    e->choice.stiffness = e->h * CHUNK_LARGEST(changed) / (CHUNK_LARGEST(moved) + 1e-300);
    const Real worst = CHUNK_LARGEST(fifths), lower = CHUNK_LARGEST(thirds);
    const Real share = worst / square_root(worst * worst + 0.01 * lower * lower + 1e-300);
    SMALL_UNROLL
    for (int i = 0; (NZ || N_SWITCHES || N_CAPACITIES) && i < N; i++) fifth[i] = i < NX ? share * fifth[i] : (Real){0};
    Real error = if_finite(CHUNK_SUM(poison) + zero_if_finite(e->y1, N), EXPLICIT_CAUTION * share * worst);
#if NZ
    if (error <= 1) error = larger(error, fit_roots(e));
#endif
    return error;
}

#else
#define start_explicit(e, has_final_slopes) 0
#define explicit_dense(e) ((void)0)
#define take_explicit_stages(e) NAN
#endif
