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
