/* Steps for a model with delays: each leaves a piece of history, and one that is longer than a
   delay reads that piece, so it is repeated until the two agree. */
#if N_DELAYS

enum { MOST_PASSES = 12 };

/* cos(n pi / 5), which gives both the nodes of a piece and its coefficients. */
static const double COSINE[10] = {
    1, 0.8090169943749475, 0.30901699437494745, -0.30901699437494745, -0.8090169943749475,
    -1, -0.8090169943749475, -0.30901699437494745, 0.30901699437494745, 0.8090169943749475};

/* Fits the tentative piece to the trial step, and returns its error in units of the tolerance. */
static double fit_piece(Engine *e)
{
    History *past = &e->history;
    prepare_dense(e);
    for (int node = 0; node < NODES; node++) {
        const double s = 0.5 + 0.5 * COSINE[node];
        interpolate_at(e, node ? e->t + s * e->h : e->t1);
        interpolate(e, s, e->point);
        (void)complete(e, e->point); /* Beyond a switch there may be no solution. */
        DELAYED(e, e->point, past->nodes[node]);
        if (all_finite(past->nodes[node], N_DELAYS)) continue;
        e->known[K_HELD] = 0;
        DELAYED(e, within_limits(e, e->point), past->nodes[node]);
        e->known[K_HELD] = 1;
    }
    for (int d = 0; d < N_DELAYS; d++) past->floor[d] = e->least_atol;
    /* No piece, however short, follows an expression more closely than its rounding. */
    if (e->control.just_rejected || past->is_noisy) {
        DELAYED_ROUNDING(e, e->point, past->work);
        past->is_noisy = 0;
        for (int d = 0; d < N_DELAYS; d++) {
            if (isfinite(past->work[d])) past->floor[d] += 64 * DBL_EPSILON * past->work[d];
            past->is_noisy |= past->floor[d] > e->least_atol + 0.01 * e->rtol * fabs(past->nodes[0][d]);
        }
    }
    Piece *piece = past->pieces + past->count;
    piece->start = e->t, piece->length = e->h;
    past->tentative = 1;
    double worst = 0;
    for (int d = 0; d < N_DELAYS; d++) {
        double *series = piece->series[d], size = 1e-3 * past->peak[d];
        const double first = past->nodes[NODES - 1][d];
        for (int n = 0; n < NODES; n++) {
            /* Measured from the first value, so that a constant is kept exactly. */
            double sum = 0.5 * (past->nodes[0][d] - first);
            for (int node = 1; node < NODES - 1; node++)
                sum += (past->nodes[node][d] - first) * COSINE[n * node % 10];
            series[n] = sum * (n == 0 || n == NODES - 1 ? 0.2 : 0.4);
            size = larger(size, fabs(past->nodes[n][d]));
        }
        series[0] += first;
        past->peak[d] = larger(past->peak[d], fabs(first));
        if (!all_finite(series, NODES)) return NAN;
        const double tail = fabs(series[5]) + 0.02 * fabs(series[4]);
        worst = larger(worst, tail / (past->floor[d] + e->rtol * size));
    }
    return worst;
}

static double take_step(Engine *e)
{
    int overlaps = e->h > e->history.shortest + 2 * instant(e, e->t1);
    const Piece *piece = e->history.pieces + e->history.count;
    e->history.tentative = e->history.reads_ahead = 0;
    double last_change = INFINITY;
    for (int pass = 0; pass < MOST_PASSES; pass++) {
        const double error = try_stages(e);
        overlaps |= e->history.reads_ahead;
        if (isnan(error) || (!overlaps && error > 1)) return error;
        for (int d = 0; pass && d < N_DELAYS; d++) e->history.earlier[d] = piece->series[d][0];
        const double piece_error = fit_piece(e);
        if (isnan(piece_error)) return NAN;
        if (!overlaps) return larger(error, piece_error);
        for (int i = 0; i < N; i++) e->work[i] = e->y1[i] - e->history.previous_y1[i];
        memcpy(e->history.previous_y1, e->y1, sizeof e->y1);
        if (!pass) continue;
        double change = error_norm(e, e->work, 1);
        for (int d = 0; d < N_DELAYS; d++) {
            const double mean = piece->series[d][0];
            const double allowed =
                e->history.floor[d] + e->rtol * larger(fabs(mean), 1e-3 * e->history.peak[d]);
            change = larger(change, fabs(mean - e->history.earlier[d]) / allowed);
        }
        if (change <= 0.02) return larger(error, piece_error);
        if (pass > 2 && change > 0.7 * last_change) break;
        last_change = change;
    }
    return 30; /* an error that about halves the step */
}

/* How far the tentative piece is from what is delayed at e->point, the share s of the step. */
static RARE double piece_error_at(Engine *e, double s)
{
    History *past = &e->history;
    double worst = 0, slope;
    DELAYED(e, e->point, past->work);
    for (int d = 0; d < N_DELAYS; d++) {
        const double value = chebyshev(past->pieces[past->count].series[d], 2 * s - 1, &slope);
        const double allowed = past->floor[d] + e->rtol * larger(fabs(value), past->peak[d]);
        worst = larger(0.01 * fabs(past->work[d] - value) / allowed, worst);
    }
    return worst;
}

#define remember_rescue(e) ((void)fit_piece(e))

/* Iterating costs several steps, so it pays only well beyond the shortest delay. */
static inline double worthwhile_step(const Engine *e, double h)
{
    return h < 3 * e->history.shortest ? smaller(h, e->history.shortest) : h;
}

static inline void keep_piece(Engine *e)
{
    e->history.count += e->t1 > e->t;
    e->history.tentative = 0;
}

/* By default the past of an expression is its first value, which may itself need that past. */
static int settle_history(Engine *e)
{
    History *past = &e->history;
    for (int pass = 0, moving = 0; moving >= 0; pass++) {
        if (pass == 100000) return fault(e, NO_HISTORY, moving, e->y);
        set_time(e, e->t);
        const int outcome = solve_algebraic(e, e->y);
        if (outcome && pass) return outcome;
        DELAYED(e, e->y, past->work);
        moving = outcome ? 0 : -1;
        for (int d = 0; d < N_DELAYS; d++) {
            const double value = past->work[d];
            if (!isfinite(value)) return fault(e, NO_HISTORY, d, e->y);
            if (fabs(value - past->constant[d]) > 1e-14 * fabs(value) + 1e-300) moving = d;
            past->constant[d] = value;
        }
    }
    set_time(e, e->t);
    return FINE;
}

#else
#define take_step try_stages
#define piece_error_at(e, s) 0.0
#define remember_rescue(e) ((void)0)
#define worthwhile_step(e, h) (h)
#define reserve_piece(e) FINE
#define keep_piece(e) ((void)0)
#define settle_history(e) FINE
#endif
