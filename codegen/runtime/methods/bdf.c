/* The backward differentiation formulas of orders 1 to 5, on differences at an even spacing
   (Shampine and Reichelt, 1997). One matrix serves many steps. A step of Rodas5P gives the first
   past, so nothing is lost after a jump. */
#if HAS_BDF

static const double HARMONIC[HIGHEST_ORDER + 1] = {0, 1, 1.5, 11.0 / 6, 25.0 / 12, 137.0 / 60};

static inline double weighted_size(const Engine *e, const double *v)
{
    double worst[8] = {0};
    int i = 0;
    for (; i + 8 <= N; i += 8) {
        UNROLL
        for (int j = 0; j < 8; j++) worst[j] = larger(worst[j], fabs(v[i + j]) * e->bdf.weight[i + j]);
    }
    for (; i < N; i++) worst[0] = larger(worst[0], fabs(v[i]) * e->bdf.weight[i]);
    for (int j = 1; j < 8; j++) worst[0] = larger(worst[0], worst[j]);
    return if_finite(zero_if_finite(v, N), worst[0]);
}

/* The j-th of Newton's backward polynomials, at so many steps after the last point. */
static inline double backward_basis(int j, double steps)
{
    double value = 1;
    for (int m = 0; m < j; m++) value *= (steps + m) / (m + 1);
    return value;
}

/* Turns values at even steps back into their backward differences. */
static inline void take_differences(double *values, int order)
{
    for (int j = 1; j <= order; j++)
        for (int m = order; m >= j; m--) values[m] = values[m - 1] - values[m];
}

static void change_spacing(Bdf *b, double h)
{
    double weights[HIGHEST_ORDER + 1][HIGHEST_ORDER + 1];
    for (int j = 1; j <= b->order; j++) {
        for (int m = 0; m <= b->order; m++) weights[j][m] = backward_basis(j, -m * h / b->spacing);
        take_differences(weights[j], b->order);
    }
    for (int m = 1; m <= b->order; m++)
        for (int i = 0; i < PADDED; i += WIDTH) {
            Wide sum = {0};
            for (int j = m; j <= b->order; j++) sum += weights[j][m] * WIDE(b->differences[j] + i);
            WIDE(b->differences[m] + i) = sum;
        }
    if (fabs(h - b->spacing) > 0.01 * h) b->equal_steps = 0;
    b->spacing = h;
}

/* From the interpolant of a step that has just been accepted. */
static void begin_past(Engine *e)
{
    Bdf *b = &e->bdf;
    b->order = 4, b->t = e->t1, b->spacing = e->h / 4, b->end = NAN;
    b->equal_steps = b->age = b->unchecked = 0, b->shift = 0;
    b->check_every = 2, b->checked_step = b->spacing;
    for (int m = 0; m <= 4; m++) interpolate(e, 1 - 0.25 * m, b->differences[m]);
    for (int j = 1; j <= 4; j++)
        for (int m = 4; m >= j; m--)
            for (int i = 0; i < N; i++) b->differences[m][i] = b->differences[m - 1][i] - b->differences[m][i];
}

/* Takes the last step into the past, and chooses the next order and step. */
static void extend_past(Engine *e)
{
    Bdf *b = &e->bdf;
    double (*d)[PADDED] = b->differences;
    const int order = b->order;
    for (int i = 0; i < PADDED; i += WIDTH) {
        Wide sum = WIDE(b->correction + i) + (WIDE(e->y + i) - WIDE(e->y1 + i));
        WIDE(d[order + 2] + i) = sum - WIDE(d[order + 1] + i), WIDE(d[order + 1] + i) = sum;
        for (int j = order; j > 0; j--) sum = WIDE(d[j] + i) += sum;
    }
    b->t = e->t, b->end = NAN, b->age++, b->unmeasured++;
    double growth = inverse_root(b->error, order + 1);
    if (++b->equal_steps <= order) {
        if (b->error > 0.7) e->control.proposed = 0.8 * growth * b->spacing;
        return;
    }
    for (int other = order - 1; other <= order + 1; other += 2) {
        if (other < 1 || other > HIGHEST_ORDER) continue;
        const double error = BDF_CAUTION * weighted_size(e, d[other + 1]) / (other + 1);
        const double allowed = (other > order ? 0.92 : 1) * inverse_root(error, other + 1);
        if (allowed > growth) growth = allowed, b->order = other, b->equal_steps = 0;
    }
    growth = smaller(0.78 * growth, 10);
    e->control.proposed = growth > 1.15 || growth < 0.9 ? growth * b->spacing : b->spacing;
}

/* Whether the past leads up to the current point. */
static inline int has_past(Engine *e)
{
    Bdf *b = &e->bdf;
    if (b->order && e->is_smooth && b->end == e->t) extend_past(e);
    b->order *= e->is_smooth && b->t == e->t;
    return b->order;
}

/* Returns whether the new point is in y1, and its distance from the prediction in `correction`. */
static int correct(Engine *e, double shift)
{
    Bdf *b = &e->bdf;
    /* A matrix for another step errs by their ratio where the model is slow, and not where it is fast. */
    const double scale = is_iterating(e) ? 1 : 2 * b->shift / (b->shift + shift);
    double last = 0, *step = e->work;
    for (int i = 0; i < PADDED; i += WIDTH) {
        Wide predicted = WIDE(e->y + i), memory = {0};
        for (int j = 1; j <= b->order; j++) {
            predicted += WIDE(b->differences[j] + i);
            memory += HARMONIC[j] / e->h * WIDE(b->differences[j] + i);
        }
        WIDE(e->y1 + i) = predicted, WIDE(b->memory + i) = memory, WIDE(b->correction + i) = SPREAD(0.0);
    }
    set_time(e, e->t1);
    for (int turn = 0; turn < 4; turn++) {
        rates(e, e->y1, step);
        for (int i = 0; i < NX / WIDTH * WIDTH; i += WIDTH) WIDE(step + i) -= shift * WIDE(b->correction + i) + WIDE(b->memory + i);
        for (int i = NX / WIDTH * WIDTH; i < NX; i++) step[i] -= shift * b->correction[i] + b->memory[i];
        solve_stepper_to(e, step, LINEAR_SHARE);
        for (int i = 0; i < PADDED; i += WIDTH) {
            const Wide move = WIDE(step + i) *= scale;
            WIDE(e->y1 + i) += move, WIDE(b->correction + i) += move;
        }
        const double size = BDF_CAUTION * weighted_size(e, step);
        if (turn) b->rate = larger(size / last, 0.2 * b->rate), b->unmeasured = 0;
        if (size < 1e-4) return 1;
        if (!(size < INFINITY) || (turn && b->rate > 0.9)) return 0;
        const double rate = b->rate + (turn ? 0 : fabs(1 - scale));
        if (b->unmeasured < 10 && size * smaller(rate / (1 - smaller(rate, 0.9)), 1) < NEWTON_SHARE * (b->order + 1)) return 1;
        last = size;
    }
    return 0;
}

/* Slopes that are far stiffer than the present ones freeze a variable, and its error too, unseen by
   Newton's method. So the diagonal is looked at now and then, and more often while it falls. */
static int has_faded(Engine *e)
{
    Bdf *b = &e->bdf;
    if (!b->shift || (++b->unchecked < b->check_every && e->h < 4 * b->checked_step)) return 0;
    if (!e->linearised && linearise(e)) return 1;
    int has_fallen = 0, has_plunged = 0;
    for (int i = 0; i < N; i++) {
        const double then = fabs(e->stepper.matrix[DIAGONAL[i]]);
        const double now = fabs(e->jacobian[DIAGONAL[i]]) + (i < NX ? b->shift : 0);
        has_fallen |= now < 0.3 * then, has_plunged |= now < 0.1 * then;
    }
    b->check_every = has_plunged ? 1 + b->check_every / 4 : b->check_every + (!has_fallen && b->check_every < 12);
    b->unchecked = 0, b->checked_step = e->h;
    return has_fallen;
}

static double take_bdf_step(Engine *e)
{
    Bdf *b = &e->bdf;
    const double shift = HARMONIC[b->order] / e->h;
    if (fabs(e->h - b->spacing) > 1e-10 * e->h) change_spacing(b, e->h);
    for (int i = 0; i < N; i++) b->weight[i] = 1 / (tolerance(e, i, e->y[i]) + (i < NX ? 0 : e->noise[i]));
    for (int is_stale = b->age > (is_iterating(e) ? 20 : 60) || has_faded(e);; is_stale = 1) {
        if (is_stale) {
            if (!e->linearised && linearise(e)) return NAN;
            b->age = 0, b->shift = 0, b->rate = 0.3;
        }
        if (!(b->shift > 0.65 * shift && b->shift < 1.5 * shift)) {
            e->counts.factored++;
            if (factor_shifted(e, b->shift = shift)) return b->shift = 0, NAN;
        }
#if HAS_KRYLOV
        e->krylov.added_shift = shift - b->shift;
#endif
        if (correct(e, shift)) break;
        if (!b->age && b->shift == shift) return 1e3;
    }
    for (int i = 0; i < PADDED; i += WIDTH) WIDE(e->k[7] + i) = WIDE(b->correction + i) * (1.0 / (b->order + 1));
    return b->error = BDF_CAUTION * weighted_size(e, e->k[7]);
}

/* The differences at the new point, as the polynomial of interpolant.c. */
static void bdf_dense(Engine *e)
{
    const Bdf *b = &e->bdf;
    for (int i = 0; i < PADDED; i += WIDTH) {
        Wide d[HIGHEST_ORDER + 1] = {0}, sum = WIDE(b->correction + i);
        for (int j = b->order; j > 0; j--) d[j] = sum += WIDE(b->differences[j] + i);
        WIDE(e->dense[0] + i) = WIDE(e->y1 + i) - WIDE(e->y + i);
        WIDE(e->dense[1] + i) = d[2] * (-1.0 / 2) - d[3] * (1.0 / 6) - d[4] * (2.0 / 24) - d[5] * (6.0 / 120);
        WIDE(e->dense[2] + i) = d[3] * (-1.0 / 6) - d[4] * (3.0 / 24) - d[5] * (11.0 / 120);
        WIDE(e->dense[3] + i) = d[4] * (-1.0 / 24) - d[5] * (7.0 / 120);
        WIDE(e->tail[0] + i) = d[5] * (1.0 / 120);
        WIDE(e->tail[1] + i) = WIDE(e->tail[2] + i) = SPREAD(0.0);
    }
}

#else
#define has_past(e) 0
#define take_bdf_step(e) NAN
#define bdf_dense(e) ((void)0)
#endif
