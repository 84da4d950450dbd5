/* A model as a Unit. `values` holds the time, the variables, the inputs, then the parameters. */

enum { FIRST_VARIABLE = 1, FIRST_INPUT = 1 + NV, FIRST_PARAMETER = FIRST_INPUT + NU };

typedef struct {
    double settings[AT_END], table[1 + N_RECORDED];
    Engine *engine;
    int stopped;
} Unit;

static void unit_release(Unit *unit)
{
    titrant_release(&unit->engine);
}

static const char *report(Unit *unit, int outcome, double *values, const char **name)
{
    unit->settings[SLOT_EVENTS] = 0;
    unit->stopped = outcome == STOPPED;
    if (outcome == FINE || outcome == STOPPED) {
        memcpy(values, unit->table, (1 + NV) * sizeof *values);
        return NULL;
    }
    const int culprit = unit->engine->culprit;
    values[0] = unit->engine->t;
    if (outcome == OUT_OF_RANGE) *name = NAMES[FIRST_VARIABLE + culprit];
    const int is_of_y = outcome == NO_SOLUTION || outcome == STEP_TOO_SMALL || outcome == SINGULAR;
    const int variable = is_of_y ? VARIABLE_OF[culprit + (outcome == NO_SOLUTION ? NX : 0)] : -1;
    if (is_of_y) *name = variable < 0 ? "a derivative" : NAMES[FIRST_VARIABLE + variable];
    return FAILURES[outcome];
}

static const char *unit_start(Unit *unit, double *values, double rtol, const char **name)
{
    double *settings = unit->settings, computed[SOME(NX)];
    unit_release(unit);
    memcpy(settings, DEFAULT_SETTINGS, sizeof unit->settings);
    memcpy(settings + AT_INPUTS, values + FIRST_INPUT, NU * sizeof *values);
    memcpy(settings + AT_PARAMETERS, values + FIRST_PARAMETER, NP * sizeof *values);
    settings[SLOT_RTOL] = rtol;
    for (int i = 0; i < N; i++) settings[AT_ATOL + i] = 1e-3 * rtol;
    start_values(settings + AT_PARAMETERS, computed);
    for (int i = 0; i < NX; i++) {
        const int at = FIRST_VARIABLE + VARIABLE_OF[i];
        settings[AT_Y + i] = IS_SETTABLE_STATE[i] ? values[at] : computed[i];
    }
    unit->table[0] = values[0];
    if (!(unit->engine = new_engine(settings, unit->table, 1))) return FAILURES[NO_MEMORY];
    return report(unit, start(unit->engine, NULL, NULL), values, name);
}

static const char *unit_step(Unit *unit, double *values, double end, int *stopped, const char **name)
{
    Engine *e = unit->engine;
    int outcome = FINE, changed = 0;
    if ((*stopped = unit->stopped)) return NULL;
    e->record.table[0] = e->t_end = end, e->record.count = 0;
    e->max_step = READS_TIME ? (end - e->t) / 10 : INFINITY;
    for (int i = 0; i < NU; i++) {
        if (values[FIRST_INPUT + i] == e->known[K_INPUTS + i]) continue;
        set_input(e, i, values[FIRST_INPUT + i], 0);
        changed = 1;
    }
    if (changed) outcome = inputs_changed(e);
    if (outcome == FINE && (changed || is_due(e, end))) outcome = arrive(e, changed);
    while (outcome == FINE && !e->record.count) {
        unit->settings[SLOT_EVENTS] = 0;
        outcome = take_one_step(e);
    }
    *stopped = outcome == STOPPED;
    return report(unit, outcome, values, name);
}
