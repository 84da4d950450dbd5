/* One step of Rodas3 (Sandu et al., 1997), for a sample that is far shorter than Rodas5P could go.
   It evaluates the model once or twice, and Rodas5P seven times. */
#define SHORT_GAMMA 0.5

/* The interpolant's slope at the start, times the step. */
#define short_tangent(e, i) (5 * (e)->k[0][i] - (e)->k[1][i])

#if HAS_SHORT

static double take_short_stages(Engine *e)
{
    double (*k)[PADDED] = e->k, *error = k[7];
    const double h = e->h, inverse_h = 1 / h;
    SMALL_UNROLL
    for (int i = 0; i < N; i++) k[0][i] = e->f0[i] + (HAS_DRIFT ? 0.5 * h * e->drift[i] : 0);
    solve_stepper(e, k[0]);
    SMALL_UNROLL
    for (int i = 0; i < N; i++) {
        k[1][i] = e->f0[i] + (i < NX ? 4 * inverse_h * k[0][i] : 0) + (HAS_DRIFT ? 1.5 * h * e->drift[i] : 0);
        e->point[i] = e->y[i] + 2 * k[0][i];
    }
    solve_stepper(e, k[1]);
    set_time(e, e->t1);
    rates(e, e->point, k[2]);
    SMALL_UNROLL
    for (int i = 0; i < NX; i++) k[2][i] += inverse_h * (k[0][i] - k[1][i]);
    solve_stepper(e, k[2]);
    SMALL_UNROLL
    for (int i = 0; i < N; i++) e->y1[i] = e->point[i] += k[2][i];
    /* Over a move that is far below the tolerance, the Jacobian stands in for the model. */
    const double move = error_norm(e, k[2], 1);
    const int is_small = move < 0.1;
    if (!is_small) rates(e, e->point, error);
    SMALL_UNROLL
    for (int i = 0; i < N; i++) {
        if (is_small) error[i] = i < NX ? -2.0 / 3 * inverse_h * k[2][i] : 0;
        else if (i < NX) error[i] += inverse_h * (k[0][i] - k[1][i] - 8.0 / 3 * k[2][i]);
    }
    solve_stepper(e, error);
    SMALL_UNROLL
    for (int i = 0; i < N; i++) e->y1[i] += error[i];
    /* These steps are many, and their errors add up. */
    return if_finite(zero_if_finite(e->y1, N), 3 * error_norm(e, error, 1));
}

static inline void short_dense(Engine *e)
{
    SMALL_UNROLL
    for (int i = 0; i < N; i++) {
        e->dense[0][i] = e->y1[i] - e->y[i];
        e->dense[1][i] = short_tangent(e, i) - e->dense[0][i];
        e->dense[2][i] = e->dense[3][i] = 0;
    }
}

#else
#define take_short_stages(e) NAN
#define short_dense(e) ((void)0)
#endif
