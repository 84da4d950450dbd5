/* The closed loop: sensors, the controller's own exported step, and the zero-order hold. */

/* The wiring has one of these for each measurement, then an Actuator for each output. */
typedef struct {
    double source, dead_time, lag_state, lag_source, captured;
} Sensor;

typedef struct {
    double input, min, max;
} Actuator;

static inline double *log_row(const Loop *loop, int64_t sample)
{
    return loop->log + sample * (loop->measurements + loop->outputs + loop->states + 1);
}

static inline double sample_time(const Engine *e, int64_t sample)
{
    return sample < e->loop.samples ? e->t_start + sample * e->loop.dt : INFINITY;
}

/* A reading with dead time is taken that long before its sample, and waits in the log, where it
   is added to the noise. This takes all that are due by time t, from e->values. */
static void capture(Engine *e, double t)
{
    Sensor *sensors = (Sensor *)e->loop.wiring;
    e->next_capture = INFINITY;
    for (int m = 0; m < e->loop.measurements; m++) {
        Sensor *sensor = sensors + m;
        const double latest = t + instant(e, fabs(t) + sensor->dead_time);
        double when;
        while ((when = sample_time(e, (int64_t)sensor->captured) - sensor->dead_time) <= latest)
            log_row(&e->loop, (int64_t)sensor->captured++)[m] += e->values[(int)sensor->source];
        e->next_capture = smaller(e->next_capture, when);
    }
}

/* Runs the controller. Returns whether that changed any input. */
static int take_sample(Engine *e)
{
    const Loop *loop = &e->loop;
    const Actuator *actuators = (const Actuator *)((Sensor *)loop->wiring + loop->measurements);
    double *measured = log_row(loop, e->sample++), *outputs = measured + loop->measurements;
    double *states = outputs + loop->outputs;
    memcpy(states, loop->memory + loop->first_state, loop->states * sizeof *states);
    states[loop->states] = loop->step(loop->memory, measured, outputs);
    e->next_sample = sample_time(e, e->sample);
    e->attempts = 0;
    int changed = 0;
    for (int o = 0; o < loop->outputs; o++) {
        const int input = (int)actuators[o].input;
        const double applied = clamp(outputs[o], actuators[o].min, actuators[o].max);
        if (applied != outputs[o] && !e->settings[SLOT_CLIPPED]) e->settings[SLOT_CLIPPED] = o + 1;
        changed |= applied != e->known[K_INPUTS + input];
        set_input(e, input, applied, 0);
    }
    return changed;
}

/* A lagged sensor starts at rest, showing the true value. */
static int start_sensors(Engine *e)
{
    const Sensor *sensors = (const Sensor *)e->loop.wiring;
    TRY(observe(e, e->y));
    for (int m = 0; m < e->loop.measurements; m++)
        if (sensors[m].lag_state >= 0)
            e->y[(int)sensors[m].lag_state] = e->values[(int)sensors[m].lag_source];
    e->next_sample = e->next_capture = e->t;
    return FINE;
}
