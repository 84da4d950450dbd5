/* The past of each delayed expression, as one Chebyshev series a step, and the breakpoints that
   delays carry forward. Only the last `longest` of time is kept. */
#if N_DELAYS

enum { MOST_BREAKPOINTS = 1 << 20 };
#define MOST_HISTORY_BYTES ((size_t)1 << 30)

static const Piece *piece_at(const History *past, double t)
{
    size_t low = past->first, high = past->count + past->tentative;
    if (low == high) return NULL;
    while (high - low > 1) {
        const size_t middle = (low + high) / 2;
        if (past->pieces[middle].start <= t) low = middle;
        else high = middle;
    }
    return past->pieces + low;
}

static void read_delayed(Engine *e, double t)
{
    History *past = &e->history;
    double *values = e->known + K_DELAYED, *slopes = e->known + K_DELAYED_SLOPES;
    /* At a jump in the history, the start of a step takes the later side and its end the earlier. */
    const double margin = 4 * instant(e, fabs(t) + past->longest);
    const double side = larger(t - margin, e->t + margin);
    double *given = past->nodes[NODES], *given_slopes = past->nodes[NODES + 1];
    if (side - past->longest < e->t_start) PAST(e, e->y, past->work, given, given_slopes);
    for (int d = 0; d < N_DELAYS; d++) {
        const int early = side - past->tau[d] < e->t_start;
        const Piece *piece = early ? NULL : piece_at(past, side - past->tau[d]);
        if (!piece) {
            values[d] = early && HAS_HISTORY[d] ? given[d] : past->constant[d];
            slopes[d] = early && HAS_HISTORY[d] ? given_slopes[d] : 0;
            continue;
        }
        /* Past the newest piece this only seeds an iteration, and must not run wild. */
        const double x = clamp(2 * (t - past->tau[d] - piece->start) / piece->length - 1, -1, 7);
        double next = 0, after = 0, next_slope = 0, after_slope = 0;
        for (int n = NODES - 1; n > 0; n--) {
            const double term = piece->series[d][n] + 2 * x * next - after;
            const double slope = 2 * next + 2 * x * next_slope - after_slope;
            after = next, next = term, after_slope = next_slope, next_slope = slope;
        }
        values[d] = piece->series[d][0] + x * next - after;
        slopes[d] = (next + x * next_slope - after_slope) * 2 / piece->length;
    }
}

/* Makes room for pieces[count], dropping what no delay can reach any more. */
static int reserve_piece(Engine *e)
{
    History *past = &e->history;
    const double oldest = e->t - 1.000001 * past->longest;
    while (past->first + 1 < past->count && past->pieces[past->first + 1].start < oldest)
        past->first++;
    const size_t live = past->count - past->first;
    e->settings[SLOT_HISTORY] = larger(e->settings[SLOT_HISTORY], live);
    if (past->count < past->capacity) return FINE;
    if (past->first) memmove(past->pieces, past->pieces + past->first, live * sizeof(Piece));
    past->first = 0, past->count = live, past->capacity = 2 * live + 16;
    const size_t bytes = past->capacity * sizeof(Piece);
    Piece *grown = bytes <= MOST_HISTORY_BYTES ? realloc(past->pieces, bytes) : NULL;
    if (!grown) return NO_MEMORY;
    past->pieces = grown;
    return FINE;
}

static int push_breakpoint(History *past, Breakpoint added)
{
    if (past->queued == past->queue_capacity) {
        Breakpoint *grown = past->queued < MOST_BREAKPOINTS
            ? realloc(past->queue, (2 * past->queued + 16) * sizeof *grown) : NULL;
        if (!grown) return NO_MEMORY;
        past->queue = grown, past->queue_capacity = 2 * past->queued + 16;
    }
    size_t at = past->queued++;
    for (; at && past->queue[(at - 1) / 2].time > added.time; at = (at - 1) / 2)
        past->queue[at] = past->queue[(at - 1) / 2];
    past->queue[at] = added;
    return FINE;
}

static Breakpoint pop_breakpoint(History *past)
{
    const Breakpoint earliest = past->queue[0], last = past->queue[--past->queued];
    size_t at = 0;
    for (size_t child = 1; child < past->queued; at = child, child = 2 * at + 1) {
        child += child + 1 < past->queued && past->queue[child + 1].time < past->queue[child].time;
        if (past->queue[child].time >= last.time) break;
        past->queue[at] = past->queue[child];
    }
    past->queue[at] = last;
    return earliest;
}

static inline double next_breakpoint(const Engine *e)
{
    return e->history.queued ? e->history.queue[0].time : INFINITY;
}

/* Passes on the breakpoints that are due, and a new one if something has just jumped. */
static int propagate_breakpoints(Engine *e, int jumped)
{
    History *past = &e->history;
    int depth = jumped ? 0 : past->deepest;
    while (is_due(e, next_breakpoint(e))) {
        const int due_depth = pop_breakpoint(past).depth;
        if (due_depth < depth) depth = due_depth;
    }
    for (int d = 0; depth < past->deepest && d < past->distinct_count; d++)
        TRY(push_breakpoint(past, (Breakpoint){e->t + past->distinct[d], depth + 1}));
    return FINE;
}

static int start_history(Engine *e)
{
    History *past = &e->history;
    e->known[K_TIME] = e->t;
    PAST(e, e->y, past->tau, past->nodes[0], past->nodes[1]);
    past->shortest = INFINITY;
    for (int d = 0; d < N_DELAYS; d++) {
        const double tau = past->tau[d];
        if (!(tau > 64 * instant(e, e->t_end) && isfinite(tau))) return fault(e, BAD_DELAY, d, e->y);
        past->shortest = smaller(past->shortest, tau), past->longest = larger(past->longest, tau);
        past->constant[d] = e->settings[AT_DELAYED + d];
        int seen = 0;
        while (seen < past->distinct_count && past->distinct[seen] != tau) seen++;
        if (seen == past->distinct_count) past->distinct[past->distinct_count++] = tau;
    }
    /* Each pass through a state smooths a jump by one order, and the method's order is 5. With
       many different delays their sums multiply, so the later ones are left to the error test. */
    double sums = past->distinct_count + 1;
    for (past->deepest = 1; past->deepest < (DELAY_FEEDS_DELAY ? 2000 : 5); past->deepest++) {
        sums *= (past->distinct_count + past->deepest + 1.0) / (past->deepest + 1);
        if (sums > 2000) break;
    }
    return FINE;
}

#else
#define read_delayed(e, t) ((void)0)
#define next_breakpoint(e) INFINITY
#define propagate_breakpoints(e, jumped) FINE
#define start_history(e) FINE
#endif
