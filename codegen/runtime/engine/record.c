/* Reads every variable at a consistent point, checks it, and writes the table of results. */

static RARE int observe_at_edge(Engine *e, const double *y)
{
    MEND_IF_EMPTY(OBSERVE, e, y, e->record.values, NV)
    return all_finite(e->record.values, NV) ? FINE : fault(e, NOT_FINITE, 0, y);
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
    return all_finite(e->record.values, NV) ? FINE : observe_at_edge(e, y);
}

/* Enough where only the inputs have changed since, and nothing else that is recorded reads them. */
static inline void observe_inputs(Engine *e)
{
    SMALL_UNROLL
    for (int u = 0; u < NU; u++) e->record.values[NV + u] = e->known[K_INPUTS + u];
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
static inline void record(Engine *e, const double *y)
{
    check_if_due(e, y);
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

#if RECORDS_STATES && N <= 16 && WIDTH == 4
/* Where the variables are the states, takes the outputs before `last` four at a time. What it writes
   past them is overwritten later. It stops at anything that `observe` would have to look into. */
static inline void record_in_fours(Engine *restrict e, double last)
{
    const int64_t stride = e->record.time_count;
    if (e->inputs.ramping || e->sampling.next_capture < last) return;
    for (double *cell; e->record.count + 4 <= stride && *(cell = e->record.table + e->record.count) < last;) {
        const WideBits is_inside = WIDE(cell) < last;
        const Wide s = (Wide)((WideBits)((WIDE(cell) - e->t) / e->h) & is_inside), rest = 1 - s;
        WideBits is_sound = {-1, -1, -1, -1};
        SMALL_UNROLL
        for (int i = 0; i < N; i++) {
            const Wide value = INTERPOLANT(WIDE_MAD, SPREAD, e, i, s, rest);
            is_sound &= (value >= larger(Y_MIN[i], -DBL_MAX)) & (value <= smaller(Y_MAX[i], DBL_MAX));
            WIDE(cell + (1 + VARIABLE_OF[i]) * stride) = value;
        }
        if (SUM_OF(is_sound) != -4) return;
        for (int u = 0; u < NU && !e->record.only_variables; u++) WIDE(cell + (1 + NV + u) * stride) = SPREAD(e->known[K_INPUTS + u]);
        e->record.count -= SUM_OF(is_inside), e->control.attempts = 0;
    }
}
#else
#define record_in_fours(e, last) ((void)0)
#endif
