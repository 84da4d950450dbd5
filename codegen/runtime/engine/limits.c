/* Checks the variables against their min and max, at the ends of each step and inside it. */

static inline double slack_of(const Engine *e, int v)
{
    return 10 * (e->record.slack[v] + e->rtol * e->record.peak[v]);
}

/* A variable that was solved for symbolically has the error that the tolerances in y give it. */
static RARE void widen_slack(Engine *e, const double *y)
{
#if N_LIMITED
    double (*values)[N_LIMITED] = e->features.limited + 4, *moved = e->substitute;
    for (int round = 0; round < 4; round++) {
        for (int i = 0; i < N; i++) {
            const double shift = round ? tolerance(e, i, y[i]) * scattered(i, round) : 0;
            moved[i] = clamp(y[i] + shift, Y_MIN[i], Y_MAX[i]);
        }
        LIMITED(e, moved, values[round > 0]);
        for (int j = 0; round && j < N_LIMITED; j++) {
            double *slack = e->record.slack + LIMITED_VARIABLE[j];
            const double change = fabs(values[1][j] - values[0][j]);
            /* A jump is no error. */
            if (change > *slack) *slack = smaller(change, e->record.widest_atol + 1e3 * e->rtol * e->record.peak[LIMITED_VARIABLE[j]]);
        }
    }
#else
    (void)e, (void)y;
#endif
}

/* The first variable that is outside its limits by more than the solver's error, or -1. */
static NOINLINE int first_out_of_range(Engine *e, const double *y)
{
    OBSERVE(e, within_limits(e, y), e->record.values);
    SMALL_UNROLL
    for (int i = 0; i < N; i++)
        if (y[i] < Y_MIN[i] || y[i] > Y_MAX[i]) e->record.values[VARIABLE_OF[i]] = y[i];
    SMALL_UNROLL
    for (int v = 0; v < NV; v++) {
        const double value = e->record.values[v], inside = clamp(value, VARIABLE_MIN[v], VARIABLE_MAX[v]);
        if (__builtin_expect(value < VARIABLE_MIN[v] || value > VARIABLE_MAX[v], 0)) {
            if (N_LIMITED && fabs(value - inside) > slack_of(e, v)) widen_slack(e, y);
            if (fabs(value - inside) > slack_of(e, v)) return v;
            e->record.values[v] = inside;
        }
        e->record.peak[v] = larger(fabs(inside), e->record.peak[v]);
    }
    return -1;
}

static void start_limits(Engine *e)
{
    if (!HAS_LIMITS) return;
    e->record.widest_atol = e->least_atol;
    for (int i = 0; i < N; i++) e->record.widest_atol = larger(e->record.widest_atol, e->atol[i]);
    for (int v = 0; v < NV; v++) e->record.slack[v] = e->least_atol;
    for (int i = 0; i < N; i++)
        if (VARIABLE_OF[i] >= 0) e->record.slack[VARIABLE_OF[i]] = e->atol[i];
}

/* The step ends with variable v outside its limits. Moves `end` back to where the first left. */
static RARE int find_exit(Engine *e, int v, double *end)
{
    double inside = e->t;
    prepare_dense(e);
    for (int halving = 0; halving < 60; halving++) {
        const double t = 0.5 * inside + 0.5 * *end;
        interpolate_at(e, t);
        const int outside = first_out_of_range(e, e->point);
        if (outside >= 0) v = outside, *end = t;
        else inside = t;
    }
    return v;
}

/* How far variable v is outside its limits at the share s of the step; negative if inside. */
static RARE double excess(Engine *e, int v, double s)
{
    double *values = e->substitute;
    interpolate_at(e, e->t + s * e->h);
    OBSERVE(e, e->point, values);
    return larger(VARIABLE_MIN[v] - values[v], values[v] - VARIABLE_MAX[v]);
}

/* The time, before `end`, at which variable v is furthest outside its limits; `end` if it never is. */
static RARE double worst_time(Engine *e, int v, double end)
{
    const double last = (end - e->t) / e->h;
    double best = 0, worst = -INFINITY, width = last / 16;
    for (int k = 1; k < 16; k++) {
        const double value = excess(e, v, k * width);
        if (value > worst) worst = value, best = k * width;
    }
    for (int halving = 0; halving < 12; halving++) {
        const double middle = best;
        width /= 2;
        for (int side = -1; side < 2; side += 2) {
            const double value = excess(e, v, middle + side * width);
            if (value > worst) worst = value, best = middle + side * width;
        }
    }
    return worst > 1.1 * slack_of(e, v) && best < 0.999 * last ? e->t + best * e->h : end;
}

static inline int may_leave(const Engine *e, int v, double least, double greatest)
{
    return (least < VARIABLE_MIN[v] || greatest > VARIABLE_MAX[v]) &&
           larger(VARIABLE_MIN[v] - least, greatest - VARIABLE_MAX[v]) > slack_of(e, v);
}

/* A short step's interpolant is a parabola, which lies between its ends and where their tangents meet. */
static inline int is_far_inside(const Engine *e)
{
    int is_inside = 1;
    SMALL_UNROLL
    for (int i = 0; i < N; i++) {
        const double corner = e->y[i] + 0.5 * short_tangent(e, i);
        if (Y_MIN[i] > -INFINITY) is_inside &= smaller(corner, e->y1[i]) >= Y_MIN[i];
        if (Y_MAX[i] < INFINITY) is_inside &= larger(corner, e->y1[i]) <= Y_MAX[i];
    }
    return is_inside;
}

/* A time inside the step at which a variable seems to be outside its limits, or else `end`.
   The step is then taken again to there, because its end is known better than its inside. */
static inline double suspected_exit(Engine *e, double end)
{
    double first = smaller(end, e->features.suspect);
    if (is_short(e) && !N_LIMITED && is_far_inside(e)) return first;
    if (!e->has_dense) prepare_dense(e);
    SMALL_UNROLL
    for (int i = 0; i < N; i++) {
        if (Y_MIN[i] == -INFINITY && Y_MAX[i] == INFINITY) continue;
        /* The interpolant lies between its Bernstein coefficients. */
        const double y = e->y[i], rise = e->dense[0][i], a = e->dense[1][i], b = e->dense[2][i];
        const double early = y + 0.25 * (rise + a), middle = y + 0.5 * rise + (2 * a + b) * (1.0 / 6);
        const double late = y + 0.25 * (3 * rise + a + b + e->dense[3][i]);
        double beyond = 0;
#if HAS_TAIL
        if (has_tail(e)) beyond = 0.035 * fabs(e->tail[0][i]) + 0.016 * (fabs(e->tail[1][i]) + fabs(e->tail[2][i]));
#endif
        if (may_leave(e, VARIABLE_OF[i], smaller(early, smaller(middle, late)) - beyond,
                      larger(early, larger(middle, late)) + beyond))
            first = smaller(first, worst_time(e, VARIABLE_OF[i], end));
    }
#if N_LIMITED
    double (*values)[N_LIMITED] = e->features.limited;
    for (int k = 0; k < 4; k++) {
        interpolate_at(e, e->t + (end - e->t) * k / 3);
        LIMITED(e, e->point, values[k]);
    }
    for (int j = 0; j < N_LIMITED; j++) {
        const double a = values[0][j], b = values[1][j], c = values[2][j], d = values[3][j];
        const double bend = larger(fabs(a - 2 * b + c), fabs(b - 2 * c + d));
        if (may_leave(e, LIMITED_VARIABLE[j], smaller(smaller(a, b), smaller(c, d)) - bend,
                      larger(larger(a, b), larger(c, d)) + bend))
            first = smaller(first, worst_time(e, LIMITED_VARIABLE[j], end));
    }
#endif
    return first;
}
