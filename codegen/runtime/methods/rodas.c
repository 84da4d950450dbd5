/* One trial step of Rodas5P from (t, y) over h, its error estimates, and its dense output.
   A Real is a double in a single run, and one double for each lane in lanes.c. */
#include "rodas5p.h"

static Truth factor_step(Engine *e)
{
    const Real shift = 1 / (e->h * GAMMA);
    SMALL_UNROLL
    for (int slot = 0; slot < NNZ; slot++) e->stepper.matrix[slot] = -e->jacobian[slot];
    SMALL_UNROLL
    for (int i = 0; i < NX; i++) e->stepper.matrix[DIAGONAL[i]] += shift;
    return factor(e, &e->stepper);
}

/* Always inlined, so that the sums over earlier stages have a fixed length. */
static ALWAYS_INLINE void stage(Engine *e, const int s, Real *restrict point)
{
    Real (*k)[PADDED] = e->k, *restrict stage_memory = e->stage_memory;
    const Real h = e->h, inverse_h = 1 / h;
    SMALL_UNROLL
    for (int i = 0; i < PADDED; i++) {
        Real sum = e->y[i], carry = {0};
        UNROLL
        for (int j = 0; j < s; j++) {
            sum = MAD(STAGE_POINT[s][j], k[j][i], sum);
            carry = MAD(STAGE_CARRY[s][j], k[j][i], carry);
        }
        point[i] = sum, stage_memory[i] = carry;
    }
    set_time(e, STAGE_TIME[s] == 1 ? e->t1 : e->t + STAGE_TIME[s] * h);
    if (s) rates(e, point, k[s]);
    else copy(k[0], e->f0);
    SMALL_UNROLL
    for (int i = 0; i < (NZ ? NX : PADDED); i++) k[s][i] = MAD(stage_memory[i], inverse_h, k[s][i]);
    SMALL_UNROLL
    for (int i = 0; HAS_DRIFT && i < N; i++) k[s][i] = MAD(h * STAGE_DRIFT[s], e->drift[i], k[s][i]);
    solve(&e->stepper, k[s]);
}

/* The largest entry, in units of the tolerance; NaN if any is not finite. */
static inline Real error_norm(const Engine *e, const Real *error, double algebraic_weight)
{
    Real worst[2] = {0}, poison = {0};
    SMALL_UNROLL
    for (int i = 0; i < N; i++) {
        const Real allowed = tolerance(e, i, larger(fabs(e->y[i]), fabs(e->y1[i])));
        const Real size = i < NX ? fabs(error[i]) / allowed
                                   : algebraic_weight * fabs(error[i]) / (allowed + e->noise[i]);
        worst[i % 2] = larger(worst[i % 2], size);
        poison += error[i];
    }
    return if_finite(poison, larger(worst[0], worst[1]));
}

static Real take_stages(Engine *e)
{
    UNROLL
    for (int s = 0; s < 8; s++) stage(e, s, e->point);
    SMALL_UNROLL
    for (int i = 0; i < N; i++) e->y1[i] = e->point[i] + e->k[7][i];
    e->has_dense = 0;
    return if_finite(zero_if_finite(e->y1, N), error_norm(e, e->k[7], 1));
}

static void prepare_dense(Engine *e)
{
    if (e->has_dense) return;
    e->has_dense = 1;
    SMALL_UNROLL
    for (int i = 0; i < PADDED; i++) e->dense[0][i] = e->y1[i] - e->y[i];
    for (int r = 0; r < 3; r++)
        SMALL_UNROLL
        for (int i = 0; i < PADDED; i++) {
            Real sum = {0};
            UNROLL
            for (int j = 0; j < 8; j++) sum = MAD(DENSE_WEIGHT[r][j], e->k[j][i], sum);
            e->dense[r + 1][i] = sum;
        }
}

/* y at the fraction s of the step. */
static SMALL_INLINE void interpolate(const Engine *e, double s, Real *restrict y)
{
    SMALL_UNROLL
    for (int i = 0; i < N; i++) {
        const Real bulge = MAD(s, MAD(s, e->dense[3][i], e->dense[2][i]), e->dense[1][i]);
        y[i] = MAD(s, MAD(1 - s, bulge, e->dense[0][i]), e->y[i]);
    }
}

static SMALL_INLINE Real interpolant_slope(const Engine *e, int i, double s)
{
    return e->dense[0][i] + (1 - 2 * s) * e->dense[1][i] + s * (2 - 3 * s) * e->dense[2][i] +
           s * s * (3 - 4 * s) * e->dense[3][i];
}

/* How far the interpolant is from obeying the equations at the share s, mapped through the step's
   matrix. A stiff variable ends any step on its slow path, so the usual estimate stays small
   however poor the values in between. */
static ALWAYS_INLINE Real defect_error(Engine *e, double s)
{
    const Real inverse_h = 1 / e->h;
    prepare_dense(e);
    interpolate(e, s, e->point);
    set_time(e, e->t + s * e->h);
    rates(e, e->point, e->work);
    SMALL_UNROLL
    for (int i = 0; i < NX; i++) e->work[i] -= interpolant_slope(e, i, s) * inverse_h;
    solve(&e->stepper, e->work);
    /* Algebraic values are solved again where they are used, and need only be near. */
    return error_norm(e, e->work, 0.01);
}

static Real interpolation_error(Engine *e) { return defect_error(e, 0.4); }
