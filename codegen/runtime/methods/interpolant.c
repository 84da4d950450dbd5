/* The polynomial through a step. At the share s it is y + s (d0 + (1 - s) b), where b is
   d1 + s (d2 + s d3), and for a method of high order also s^2 (1 - s) (t0 + (1 - s) (t1 + s t2)). */

/* One formula for a value, for neighbours in y, and for several times, so that all round alike.
   READ makes an operand of a coefficient, and `rest` is 1 - s. */
#define QUARTIC(FMA, READ, e, i, s) FMA(s, FMA(s, READ(e->dense[3][i]), READ(e->dense[2][i])), READ(e->dense[1][i]))
#if HAS_TAIL
#define TAIL(FMA, READ, e, i, s, rest) FMA(rest, FMA(s, READ(e->tail[2][i]), READ(e->tail[1][i])), READ(e->tail[0][i]))
#define BULGE(FMA, READ, e, i, s, rest) \
    (has_tail(e) ? FMA(s * s * rest, TAIL(FMA, READ, e, i, s, rest), QUARTIC(FMA, READ, e, i, s)) : QUARTIC(FMA, READ, e, i, s))
#else
#define BULGE(FMA, READ, e, i, s, rest) QUARTIC(FMA, READ, e, i, s)
#endif
#define INTERPOLANT(FMA, READ, e, i, s, rest) \
    FMA(s, FMA(rest, BULGE(FMA, READ, e, i, s, rest), READ(e->dense[0][i])), READ(e->y[i]))
#define NEIGHBOURS(first) WIDE(&(first))

/* y at the fraction s of the step. */
static SMALL_INLINE void interpolate(const Engine *e, double s, Real *restrict y)
{
#if PADDED % 4 == 0 && !defined(IN_LANES)
    const Wide share = SPREAD(s), rest = SPREAD(1 - s);
    for (int i = 0; i < PADDED; i += WIDTH) WIDE(y + i) = INTERPOLANT(WIDE_MAD, NEIGHBOURS, e, i, share, rest);
#else
    SMALL_UNROLL
    for (int i = 0; i < N; i++) y[i] = INTERPOLANT(MAD, , e, i, s, (1 - s));
#endif
}

static ALWAYS_INLINE Chunk interpolant_slopes(const Engine *e, int i, double s)
{
    Chunk slope = CHUNK_MAD(1 - 2 * s, CHUNK(e->dense[1] + i), CHUNK(e->dense[0] + i));
    slope = CHUNK_MAD(s * (2 - 3 * s), CHUNK(e->dense[2] + i), slope);
    slope = CHUNK_MAD(s * s * (3 - 4 * s), CHUNK(e->dense[3] + i), slope);
#if HAS_TAIL
    const double common = s * s * (1 - s);
    if (!has_tail(e)) return slope;
    slope = CHUNK_MAD(common * (3 - 5 * s), CHUNK(e->tail[0] + i), slope);
    slope = CHUNK_MAD(common * (1 - s) * (3 - 6 * s), CHUNK(e->tail[1] + i), slope);
    slope = CHUNK_MAD(common * (1 - s) * s * (4 - 7 * s), CHUNK(e->tail[2] + i), slope);
#endif
    return slope;
}

#ifndef IN_LANES
static inline double interpolant_slope(const Engine *e, int i, double s)
{
    const Chunk slopes = interpolant_slopes(e, i - i % CHUNK_SIZE, s);
    return ((const double *)&slopes)[i % CHUNK_SIZE];
}
#endif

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
    for (int i = 0; i < NX; i += CHUNK_SIZE) CHUNK(e->work + i) -= interpolant_slopes(e, i, s) * inverse_h;
    as_change_in_step(e, e->work);
    /* Algebraic values are solved again where they are used, and need only be near. */
    return error_norm(e, e->work, 0.01);
}

static Real interpolation_error(Engine *e) { return defect_error(e, 0.4); }
