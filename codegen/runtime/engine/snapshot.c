/* What a later run needs, besides y, to go on where this one ended. */
#if HAS_MEMORY

typedef struct {
    double *saved;        /* where values go; NULL if they are only counted, or are loaded */
    const double *loaded; /* where they come from, if so */
    int64_t count;        /* so far */
} Transfer;

static void transfer(Transfer *t, void *values, size_t bytes)
{
    if (t->saved && bytes) memcpy(t->saved + t->count, values, bytes);
    if (t->loaded && bytes) memcpy(values, t->loaded + t->count, bytes);
    t->count += bytes / sizeof(double);
}

/* Returns the list, which when loading is allocated here, and may so be NULL. */
static inline void *transfer_list(Transfer *t, void *list, size_t *count, size_t item_bytes)
{
    double length = *count;
    transfer(t, &length, sizeof length);
    if (t->loaded) list = malloc(((*count = (size_t)length) + 1) * item_bytes);
    if (list) transfer(t, list, *count * item_bytes);
    return list;
}

static RARE int transfer_memory(Engine *e, Transfer *t)
{
    transfer(t, e->known + K_INPUTS, NU * sizeof(double));
    transfer(t, e->events.was_true, N_EVENTS * sizeof(double));
    for (int j = 0; j < N_LEVELS; j++) transfer(t, e->known + K_MODES + LEVEL_SWITCH[j], sizeof(double));
#if N_DELAYS
    History *past = &e->history;
    size_t live = past->count - past->first;
    transfer(t, e->known + K_ORIGIN, sizeof(double));
    transfer(t, past->constant, sizeof past->constant);
    transfer(t, past->peak, sizeof past->peak);
    Piece *pieces = transfer_list(t, past->pieces ? past->pieces + past->first : NULL, &live, sizeof(Piece));
    if (t->loaded) past->pieces = pieces, past->count = past->capacity = live;
    Breakpoints *lists[2] = {&past->queue, &past->marks};
    for (int k = 0; k < 2; k++) {
        if (t->loaded) free(lists[k]->items);
        lists[k]->items = transfer_list(t, lists[k]->items, &lists[k]->count, sizeof(Breakpoint));
        if (t->loaded) lists[k]->capacity = lists[k]->count;
        if (t->loaded && !(pieces && lists[k]->items)) return NO_MEMORY;
    }
    if (t->loaded) return resume_history(e);
#endif
    return FINE;
}

/* Fills `snapshot`, unless it is NULL, and returns its length. */
EXPORT int64_t titrant_snapshot(Engine *e, double *snapshot)
{
    Transfer t = {snapshot, NULL, 0};
    transfer_memory(e, &t);
    return t.count;
}

/* The run begins under the inputs that the last one ended with, and they then jump. */
static RARE int load_snapshot(Engine *e, const double *snapshot)
{
    double inputs[SOME(NU)];
    const int ramping = e->inputs.ramping;
    Transfer t = {NULL, snapshot, 0};
    memcpy(inputs, e->known + K_INPUTS, NU * sizeof *inputs);
    TRY(transfer_memory(e, &t));
    e->inputs.ramping = 0;
    set_time(e, e->t);
    TRY(project(e, e->y));
    (void)solve_current(e);
    e->inputs.ramping = ramping;
    for (int i = 0; i < NU; i++) set_input(e, i, inputs[i], e->known[K_SLOPES + i]);
    return inputs_changed(e);
}

/* The same for a start from an operating point, whose inputs also fill the past of a delay. */
static RARE int leave_operating_point(Engine *e)
{
    double inputs[SOME(NU)], slopes[SOME(NU)];
    const int ramping = e->inputs.ramping;
    for (int i = 0; i < NU; i++) {
        const double past = e->settings[AT_PAST_INPUTS + i];
        inputs[i] = e->known[K_INPUTS + i], slopes[i] = e->known[K_SLOPES + i];
        if (!isnan(past)) e->known[K_INPUTS + i] = past, e->known[K_SLOPES + i] = 0;
    }
    e->inputs.ramping = 0;
    set_time(e, e->t);
    TRY(project(e, e->y));
    TRY(settle_history(e));
    e->inputs.ramping = ramping;
    for (int i = 0; i < NU; i++) set_input(e, i, inputs[i], slopes[i]);
    return inputs_changed(e);
}

#else
#define leave_operating_point(e) FINE
#define load_snapshot(e, snapshot) FINE
#endif
