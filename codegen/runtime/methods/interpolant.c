/* The polynomial through a step. At the share s it is y + s (d0 + (1 - s) b), where b is
   d1 + s (d2 + s d3), and for a method of high order also s^2 (1 - s) (t0 + (1 - s) (t1 + s t2)). */

/* y at the fraction s of the step. */
static SMALL_INLINE void interpolate(const Engine *e, double s, Real *restrict y)
{
#if PADDED % 4 == 0 && !defined(IN_LANES)
    for (int i = 0; i < PADDED; i += WIDTH) {
        Wide bulge = WIDE_MAD(SPREAD(s), WIDE_MAD(SPREAD(s), WIDE(e->dense[3] + i), WIDE(e->dense[2] + i)), WIDE(e->dense[1] + i));
#if HAS_TAIL
        if (has_tail(e)) {
            const Wide inner = WIDE_MAD(SPREAD(s), WIDE(e->tail[2] + i), WIDE(e->tail[1] + i));
            bulge = WIDE_MAD(SPREAD(s * s * (1 - s)), WIDE_MAD(SPREAD(1 - s), inner, WIDE(e->tail[0] + i)), bulge);
        }
#endif
        WIDE(y + i) = WIDE_MAD(SPREAD(s), WIDE_MAD(SPREAD(1 - s), bulge, WIDE(e->dense[0] + i)), WIDE(e->y + i));
    }
#else
    SMALL_UNROLL
    for (int i = 0; i < N; i++) {
        Real bulge = MAD(s, MAD(s, e->dense[3][i], e->dense[2][i]), e->dense[1][i]);
#if HAS_TAIL
        if (has_tail(e)) bulge = MAD(s * s * (1 - s), MAD(1 - s, MAD(s, e->tail[2][i], e->tail[1][i]), e->tail[0][i]), bulge);
#endif
        y[i] = MAD(s, MAD(1 - s, bulge, e->dense[0][i]), e->y[i]);
    }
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
