/* Makes the current point consistent, and fires the events that have turned true at it. */

static inline int solve_current(Engine *e)
{
    if (!e->solved) TRY(solve_algebraic(e, e->y));
    e->solved = 1;
    return FINE;
}

#if N_EVENTS

/* Fires each event whose condition has just turned true. `fired` says whether there was one. */
static int fire_events(Engine *e, int *fired, int *stopped)
{
    *fired = 0;
    for (int v = 0; v < N_EVENTS; v++) {
        if (!e->events.condition[v] || e->events.was_true[v]) continue;
        if (e->t - e->events.last_fired[v] <= same_moment(e, e->t)) return fault(e, ENDLESS_EVENT, v, e->y);
        if (!*fired) RESETS(e, e->y, e->events.new_values);
        *fired = 1;
        *stopped |= EVENT_STOPS[v];
        e->events.last_fired[v] = e->t;
        double *entry = e->settings + AT_EVENT_LOG + 2 * (int)e->settings[SLOT_EVENTS]++;
        entry[0] = e->t, entry[1] = v;
        for (int r = 0; r < N_RESETS; r++) {
            if (RESET_EVENT[r] != v) continue;
            if (!isfinite(e->events.new_values[r])) return fault(e, RESET_NOT_FINITE, v, e->y);
            e->y[RESET_STATE[r]] = e->events.new_values[r];
            e->constraints.pinned[RESET_STATE[r]] = 1;
        }
    }
    memcpy(e->events.was_true, e->events.condition, sizeof e->events.condition);
    if (!*fired) return FINE;
    TRY(project(e, e->y));
    memset(e->constraints.pinned, 0, sizeof e->constraints.pinned);
    e->solved = e->just_stepped = 0;
    return FINE;
}

#endif

/* One event can set off another, so this goes on until none fires. */
static int settle(Engine *e, int *jumped, int *stopped)
{
    if (!N_SWITCHES && !N_EVENTS) return FINE;
    for (int fired = 1; fired;) {
        TRY(solve_current(e));
        choose_branches(e);
        fired = 0;
#if N_EVENTS
        TRY(fire_events(e, &fired, stopped));
#endif
        *jumped |= fired;
    }
    return FINE;
}

/* A reset waits for its condition to turn true, but a stop applies from the start. */
static void arm_events(Engine *e)
{
    if (N_EVENTS) choose_branches(e);
    for (int v = 0; v < N_EVENTS; v++) {
        e->events.was_true[v] = e->events.condition[v] && !EVENT_STOPS[v];
        e->events.last_fired[v] = -INFINITY;
    }
}
