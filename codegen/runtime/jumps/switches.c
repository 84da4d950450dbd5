/* Finds the first time in a step at which a switch leaves the branch that it was held on. */
#if N_SWITCHES

enum { SCAN_START, SCAN_MIDDLE, SCAN_FINISH, SCAN_SHAKEN, SCAN_SPARE };
enum { MOST_STRIDES = 20000, MOST_QUICK_SWITCHES = 200 };

static int first_changed(const Engine *e)
{
    for (int s = 0; s < N_SWITCHES; s++)
        if (e->switches.natural[s] != e->known[K_MODES + s] && !isnan(e->switches.natural[s])) return s;
    return -1;
}

static void read_switches(Engine *e, const double *y, double *distance)
{
    SWITCHES(e, y, e->switches.natural, distance, e->events.condition);
    if (all_finite(distance, N_SWITCHES)) return;
    e->known[K_HELD] = 0;
    SWITCHES(e, within_limits(e, y), e->switches.natural, distance, e->events.condition);
    e->known[K_HELD] = 1;
}

/* The distances when each value in e->point moves by about the given amounts. */
static void shake(Engine *e, double relative, double share_of_tolerance)
{
    for (int i = 0; i < N; i++) {
        const double amount =
            relative * fabs(e->point[i]) + share_of_tolerance * tolerance(e, i, e->point[i]);
        e->other_work[i] = e->point[i] + amount * (0.5 + (i * 37 % 64) / 64.0) * (i % 2 ? -1 : 1);
    }
    const double t = e->known[K_TIME];
    set_time(e, t + relative * fabs(t));
    read_switches(e, e->other_work, e->switches.distance[SCAN_SHAKEN]);
    set_time(e, t);
}

/* A value resting at a kink crosses it by noise at every step. Such a crossing is let pass if it
   is no deeper than the tolerance, and changes neither an event nor the step's result. */
static int is_harmless(Engine *e, const double *distance)
{
    if (N_DELAYS) return 0;
    shake(e, 0, 1);
    read_switches(e, e->point, e->switches.distance[SCAN_SPARE]);
    for (int s = 0; s < N_SWITCHES; s++)
        if (e->switches.natural[s] != e->known[K_MODES + s] &&
            !(fabs(distance[s]) <= fabs(e->switches.distance[SCAN_SHAKEN][s] - distance[s])))
            return 0;
    e->known[K_HELD] = 0;
    SWITCHES(e, e->point, e->switches.natural, e->switches.distance[SCAN_SHAKEN], e->events.condition);
    rates_once(e, e->point, e->other_work);
    e->known[K_HELD] = 1;
    for (int v = 0; v < N_EVENTS; v++)
        if (e->events.condition[v] != e->events.was_true[v]) return 0;
    RATES(e, e->point, e->work);
    for (int i = 0; i < N; i++) e->work[i] -= e->other_work[i];
    solve(&e->stepper, e->work);
    return error_norm(e, e->work, 1) <= 0.002;
}

static int has_switched(Engine *e, double t, double *distance)
{
    (void)point_at(e, t); /* Beyond a switch there may be no solution on the held branch. */
    read_switches(e, e->point, distance);
    return first_changed(e) >= 0 && !is_harmless(e, distance);
}

/* How far the three distances are from a straight line, in units of what could hide a crossing.
   With `noise`, a bend within rounding does not count. */
static double bend(const Engine *e, double share, const double *noise)
{
    double worst = 0;
    for (int s = 0; s < N_SWITCHES; s++) {
        const double a = e->switches.distance[SCAN_START][s], m = e->switches.distance[SCAN_MIDDLE][s];
        const double b = e->switches.distance[SCAN_FINISH][s], off = fabs(m - a - share * (b - a));
        const double room = a * m > 0 && m * b > 0 ? smaller(fabs(m), smaller(fabs(a), fabs(b))) : 0;
        if (off > (noise ? fabs(noise[s] - b) : 0))
            worst = larger(worst, off / (0.05 * larger(room, fabs(b - a))));
    }
    return worst;
}

/* Shortens the accepted step to its first switch, if it has one; `end` is where it then ends.

   The scan has a stride of its own, because a condition such as sin(t) > 0.99 moves while the
   states rest and the steps grow long. */
static int find_switch(Engine *e, double *end, int *found)
{
    const double share = 0.45, least = larger(2 * instant(e, e->t1), 1e-15 * e->h);
    double a = e->t;
    if (e->switches.stride == 0) e->switches.stride = 1e-3 * e->h;
    for (int strides = 0; a < e->t1; strides++) {
        if (strides == MOST_STRIDES) return *end = a, FINE;
        const double b = smaller(a + larger(e->switches.stride, least), e->t1), m = a + share * (b - a);
        const int at_middle = has_switched(e, m, e->switches.distance[SCAN_MIDDLE]);
        const int at_finish = has_switched(e, b, e->switches.distance[SCAN_FINISH]);
        double bent = bend(e, share, NULL);
        if (bent > 0.25) {
            shake(e, 64 * DBL_EPSILON, 0);
            bent = bend(e, share, e->switches.distance[SCAN_SHAKEN]);
        }
        if (bent > 1 && e->switches.stride > least) {
            e->switches.stride = 0.5 * smaller(b - a, e->switches.stride);
            continue;
        }
        if (bent <= 0.25 || e->switches.stride <= least) e->switches.stride = larger(e->switches.stride, 2 * (b - a));
        if (!at_middle && !at_finish) {
            a = b;
            memcpy(e->switches.distance[SCAN_START], e->switches.distance[SCAN_FINISH], sizeof e->switches.distance[0]);
            continue;
        }
        double before = at_middle ? a : m, after = at_middle ? m : b;
        for (int halving = 0; halving < 80; halving++) {
            const double t = 0.5 * before + 0.5 * after;
            if (t <= before || t >= after) break;
            *(has_switched(e, t, e->switches.distance[SCAN_MIDDLE]) ? &after : &before) = t;
        }
        *end = after, *found = 1;
        e->counts.switches++;
        const int quick = after - e->switches.last_time <= same_moment(e, after);
        e->switches.in_a_row = quick ? e->switches.in_a_row + 1 : 0;
        e->switches.last_time = after;
        if (e->switches.in_a_row < MOST_QUICK_SWITCHES) return FINE;
        (void)point_at(e, after);
        read_switches(e, e->point, e->switches.distance[SCAN_MIDDLE]);
        return fault(e, ENDLESS_SWITCHING, first_changed(e), e->point);
    }
    return FINE;
}

/* Puts every switch on the branch that the current point is on, and reads the conditions. */
static void choose_branches(Engine *e)
{
    SWITCHES(e, e->y, e->switches.natural, e->switches.distance[SCAN_START], e->events.condition);
    for (int s = 0; s < N_SWITCHES; s++) e->known[K_MODES + s] = e->switches.natural[s];
}

#else
#define find_switch(e, end, found) FINE
#define choose_branches(e) SWITCHES(e, (e)->y, (e)->work, (e)->other_work, (e)->events.condition)
#endif
