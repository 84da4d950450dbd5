/* The closed loop: sensors, the controller's own exported step, and the zero-order hold. */

static inline double *log_row(const Loop *loop, int64_t sample)
{
    return loop->log + sample * (loop->measurements + loop->outputs + loop->states + 1);
}

static inline double sample_time(const Engine *e, int64_t sample)
{
    const Loop *loop = &e->sampling.loop;
    return sample < loop->samples ? loop->origin + (loop->earlier + sample) * loop->dt : INFINITY;
}

/* A reading with dead time is taken that long before its sample, and waits in the log, where it
   is added to the noise. This takes all that are due by time t, from e->record.values. */
static void capture(Engine *e, double t)
{
    e->sampling.next_capture = INFINITY;
    for (int m = 0; m < e->sampling.loop.measurements; m++) {
        SensorWiring *sensor = e->sampling.loop.sensors + m;
        const double latest = t + instant(e, fabs(t) + sensor->dead_time);
        double when;
        while ((when = sample_time(e, sensor->captured) - sensor->dead_time) <= latest)
            log_row(&e->sampling.loop, sensor->captured++)[m] += e->record.values[sensor->source];
        e->sampling.next_capture = smaller(e->sampling.next_capture, when);
    }
}

/* Runs the controller. Returns whether that changed any input. */
static int take_sample(Engine *e)
{
    const Loop *loop = &e->sampling.loop;
    const ActuatorWiring *actuators = loop->actuators;
    double *measured = log_row(loop, e->sampling.taken++), *outputs = measured + loop->measurements;
    double *states = outputs + loop->outputs;
    memcpy(states, loop->memory + loop->first_state, loop->states * sizeof *states);
    states[loop->states] = loop->step(loop->memory, measured, outputs);
    e->sampling.next_sample = sample_time(e, e->sampling.taken);
    e->control.attempts = 0;
    int changed = 0;
    for (int o = 0; o < loop->outputs; o++) {
        const int input = actuators[o].input;
        const double applied = clamp(outputs[o], actuators[o].min, actuators[o].max);
        if (applied != outputs[o] && !e->settings[SLOT_CLIPPED]) e->settings[SLOT_CLIPPED] = o + 1;
        changed |= applied != e->known[K_INPUTS + input];
        set_input(e, input, applied, 0);
    }
    return changed;
}

/* A lagged sensor that is new starts at rest, showing the true value. */
static int start_sensors(Engine *e)
{
    const SensorWiring *sensors = e->sampling.loop.sensors;
    TRY(observe(e, e->y));
    for (int m = 0; m < e->sampling.loop.measurements; m++)
        if (sensors[m].lag_state >= 0)
            e->y[sensors[m].lag_state] = e->record.values[sensors[m].lag_source];
    e->sampling.next_sample = sample_time(e, 0), e->sampling.next_capture = e->t;
    return FINE;
}
