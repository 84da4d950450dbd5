/* One trial step of Rodas5P from (t, y) over h, its error estimates, and its dense output. */
#include "rodas5p.h"

static int factor_step(Engine *e)
{
    const double shift = 1 / (e->h * GAMMA);
    SMALL_UNROLL
    for (int slot = 0; slot < NNZ; slot++) e->stepper.matrix[slot] = -e->jacobian[slot];
    SMALL_UNROLL
    for (int i = 0; i < NX; i++) e->stepper.matrix[DIAGONAL[i]] += shift;
    return factor(e, &e->stepper);
}

static SMALL_INLINE void stage(Engine *e, const int s, double *restrict point)
{
    double (*k)[SOME(N)] = e->k;
    const double h = e->h, inverse_h = 1 / h;
    SMALL_UNROLL
    for (int i = 0; i < N; i++) {
        double sum = e->y[i];
        SMALL_UNROLL
        for (int j = 0; j < s; j++) sum = MAD(STAGE_POINT[s][j], k[j][i], sum);
        point[i] = sum;
    }
    set_time(e, STAGE_TIME[s] == 1 ? e->t1 : e->t + STAGE_TIME[s] * h);
    if (s) rates(e, point, k[s]);
    else memcpy(k[0], e->f0, sizeof e->f0);
    SMALL_UNROLL
    for (int i = 0; i < N; i++) {
        double carried = 0;
        SMALL_UNROLL
        for (int j = 0; j < s; j++) carried = MAD(STAGE_CARRY[s][j], k[j][i], carried);
        if (i < NX) k[s][i] = MAD(carried, inverse_h, k[s][i]);
        if (HAS_DRIFT) k[s][i] = MAD(h * STAGE_DRIFT[s], e->drift[i], k[s][i]);
    }
    solve(&e->stepper, k[s]);
}

/* The largest entry, in units of the tolerance; NaN if any is not finite. */
static inline double error_norm(const Engine *e, const double *error, double algebraic_weight)
{
    double worst = 0, poison = 0;
    SMALL_UNROLL
    for (int i = 0; i < N; i++) {
        const double allowed = tolerance(e, i, larger(fabs(e->y[i]), fabs(e->y1[i])));
        const double size = i < NX ? fabs(error[i]) / allowed
                                   : algebraic_weight * fabs(error[i]) / (allowed + e->noise[i]);
        worst = larger(worst, size);
        poison += 0 * size;
    }
    return worst + poison;
}

static double take_stages(Engine *e)
{
    SMALL_UNROLL
    for (int s = 0; s < 8; s++) stage(e, s, e->point);
    SMALL_UNROLL
    for (int i = 0; i < N; i++) e->y1[i] = e->point[i] + e->k[7][i];
    e->has_dense = 0;
    return all_finite(e->y1, N) ? error_norm(e, e->k[7], 1) : NAN;
}

/* Finds the first stage of a failed trial at which the model had no value. */
static RARE int blame_stage(Engine *e)
{
    for (int s = 1; s < 8; s++) {
        for (int i = 0; i < N; i++) {
            e->point[i] = e->y[i];
            for (int j = 0; j < s; j++) e->point[i] += STAGE_POINT[s][j] * e->k[j][i];
        }
        if (!all_finite(e->point, N)) break;
        set_time(e, e->t + STAGE_TIME[s] * e->h);
        rates_once(e, e->point, e->work);
        if (!all_finite(e->work, N)) return fault(e, NOT_FINITE, 0, e->point);
    }
    int fastest = 0;
    for (int i = 1; i < N; i++)
        if (fabs(e->k[0][i]) / tolerance(e, i, e->y[i]) >
            fabs(e->k[0][fastest]) / tolerance(e, fastest, e->y[fastest]))
            fastest = i;
    set_time(e, e->t);
    return fault(e, STEP_TOO_SMALL, fastest, e->y);
}

static void prepare_dense(Engine *e)
{
    if (e->has_dense) return;
    e->has_dense = 1;
    for (int i = 0; i < N; i++) e->dense[0][i] = e->y1[i] - e->y[i];
    for (int r = 0; r < 3; r++)
        for (int i = 0; i < N; i++) {
            double sum = 0;
            _Pragma("GCC unroll 8")
            for (int j = 0; j < 8; j++) sum = MAD(DENSE_WEIGHT[r][j], e->k[j][i], sum);
            e->dense[r + 1][i] = sum;
        }
}

/* y at the fraction s of the step. */
static inline void interpolate(const Engine *e, double s, double *restrict y)
{
    for (int i = 0; i < N; i++) {
        const double bulge = MAD(s, MAD(s, e->dense[3][i], e->dense[2][i]), e->dense[1][i]);
        y[i] = MAD(s, MAD(1 - s, bulge, e->dense[0][i]), e->y[i]);
    }
}

/* A stiff variable ends any step on its slow path, so the usual estimate stays small however
   poor the values in between. This one maps the interpolant's defect through the step's matrix. */
static double interpolation_error(Engine *e)
{
    const double s = 0.4, inverse_h = 1 / e->h;
    prepare_dense(e);
    interpolate(e, s, e->point);
    set_time(e, e->t + s * e->h);
    rates(e, e->point, e->work);
    for (int i = 0; i < NX; i++) {
        const double slope = e->dense[0][i] + (1 - 2 * s) * e->dense[1][i] +
                             s * (2 - 3 * s) * e->dense[2][i] + s * s * (3 - 4 * s) * e->dense[3][i];
        e->work[i] -= slope * inverse_h;
    }
    solve(&e->stepper, e->work);
    /* Algebraic values are solved again where they are used, and need only be near. */
    return error_norm(e, e->work, 0.01);
}

/* The consistent point at time t inside the step, in e->point. */
static inline int point_at(Engine *e, double t)
{
    set_time(e, t);
    interpolate(e, (t - e->t) / e->h, e->point);
    TRY(project(e, e->point));
    return solve_algebraic(e, e->point);
}
