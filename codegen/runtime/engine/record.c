/* Reads every variable at a consistent point, checks it, and writes the table of results. */

/* The first variable that is outside its limits by more than the solver's error, or -1. */
static int first_out_of_range(Engine *e, const double *y)
{
    OBSERVE(e, within_limits(e, y), e->record.values);
    for (int i = 0; i < N; i++)
        if (y[i] < Y_MIN[i] || y[i] > Y_MAX[i]) e->record.values[VARIABLE_OF[i]] = y[i];
    for (int v = 0; v < NV; v++) {
        const double value = e->record.values[v], inside = clamp(value, VARIABLE_MIN[v], VARIABLE_MAX[v]);
        if (fabs(value - inside) > 10 * (e->record.slack[v] + e->rtol * e->record.peak[v])) return v;
        e->record.values[v] = inside;
        if (fabs(inside) > e->record.peak[v]) e->record.peak[v] = fabs(inside);
    }
    return -1;
}

static void start_limits(Engine *e)
{
    if (!HAS_LIMITS) return;
    double widest = e->least_atol;
    for (int i = 0; i < N; i++) widest = larger(widest, e->atol[i]);
    for (int v = 0; v < NV; v++) e->record.slack[v] = widest;
    for (int i = 0; i < N; i++) e->record.slack[VARIABLE_OF[i]] = e->atol[i];
}

/* Fills e->record.values with the variables, the inputs, and what else defines the point. */
static SMALL_INLINE int observe(Engine *e, const double *y)
{
    if (HAS_LIMITS) {
        const int outside = first_out_of_range(e, y);
        if (outside >= 0) return fault(e, OUT_OF_RANGE, outside, y);
    } else {
        OBSERVE(e, y, e->record.values);
    }
    return all_finite(e->record.values, NV) ? FINE : fault(e, NOT_FINITE, 0, y);
}

static inline double next_output(const Engine *e)
{
    return e->record.count < e->record.time_count ? e->record.table[e->record.count] : INFINITY;
}

static inline int64_t table_size(const double *settings, int64_t time_count)
{
    return (1 + (settings[SLOT_ONLY_VARIABLES] ? NV : N_RECORDED)) * time_count;
}

/* The table has a row of times, then a row for each of e->record.values. */
static inline void record(Engine *e)
{
    const int64_t stride = e->record.time_count;
    double *cell = e->record.table + stride + e->record.count++;
    SMALL_UNROLL
    for (int v = 0; v < NV; v++) cell[v * stride] = e->record.values[v];
    if (!e->record.only_variables) {
        SMALL_UNROLL
        for (int v = NV; v < N_RECORDED; v++) cell[v * stride] = e->record.values[v];
    }
    e->control.attempts = 0;
}

/* The step ends with variable v outside its limits. Moves `end` back to where the first left. */
static RARE int find_exit(Engine *e, int v, double *end)
{
    double inside = e->t;
    prepare_dense(e);
    for (int halving = 0; halving < 60; halving++) {
        const double t = 0.5 * inside + 0.5 * *end;
        set_time(e, t);
        interpolate(e, (t - e->t) / e->h, e->point);
        const int outside = first_out_of_range(e, e->point);
        if (outside >= 0) v = outside, *end = t;
        else inside = t;
    }
    return v;
}
