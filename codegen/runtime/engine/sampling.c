/* The closed loop: sensors, the controller's own exported step, and the zero-order hold. */

static inline double *log_row(const Loop *loop, int64_t sample)
{
    return loop->log + sample * (loop->measurements + loop->outputs + loop->states + 2) + 1;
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

static void follow_schedules(const Loop *loop, int64_t sample)
{
    for (const ScheduleWiring *s = loop->schedules; s < loop->schedules + loop->scheduled; s++) {
        const double *now = s->values + sample;
        if (s->cell >= 0) loop->memory[s->cell] = *now;
        for (int64_t k = 0; k < s->ahead; k++) loop->memory[s->preview + k] = now[k + 1] - *now;
    }
}

/* Runs the controller. Returns whether that changed any input. */
static int take_sample(Engine *e)
{
    const Loop *loop = &e->sampling.loop;
    const ActuatorWiring *actuators = loop->actuators;
    follow_schedules(loop, e->sampling.taken);
    double *measured = log_row(loop, e->sampling.taken++), *outputs = measured + loop->measurements;
    double *states = outputs + loop->outputs;
    measured[-1] = e->sampling.next_sample;
    for (int m = 0; m < loop->measurements; m++) {
        const double resolution = loop->sensors[m].resolution;
        if (resolution) measured[m] = resolution * rint(measured[m] / resolution);
    }
    memcpy(states, loop->memory + loop->first_state, loop->states * sizeof *states);
    if ((states[loop->states] = loop->step(loop->memory, measured, outputs))) e->settings[SLOT_HAS_STATUS] = 1;
    e->sampling.next_sample = sample_time(e, e->sampling.taken);
    e->control.attempts = 0;
    int changed = 0;
    for (int o = 0; o < loop->outputs; o++) {
        const int input = actuators[o].input;
        if (input < 0) continue;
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
