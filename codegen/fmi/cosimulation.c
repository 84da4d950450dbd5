/* FMI 3.0 for Co-Simulation, around a Unit: a model's engine or a controller's step.
 * Every variable is a Float64, and its value reference is its place in `values`; 0 is the time. */
#include <stdio.h>

#include "fmi3Functions.h"

enum { INSTANTIATED, INITIALISING, STEPPING, TERMINATED };

typedef struct {
    int mode, started, logging;
    double tolerance, values[N_VALUES];
    fmi3InstanceEnvironment environment;
    fmi3LogMessageCallback log;
    Unit unit;
} Instance;

static fmi3Status refuse(Instance *m, const char *message, const char *name)
{
    if (!m) return fmi3Error;
    char text[600];
    snprintf(text, sizeof text, "At t = %.9g: %s%s", m->values[0], message, name);
    if (m->log && m->logging) m->log(m->environment, fmi3Error, "logStatusError", text);
    m->mode = TERMINATED;
    return fmi3Error;
}

#define EXPECT(condition, function) \
    if (!m || !(condition)) return refuse(m, "this is not allowed now: ", function)

/* While initialising, the start is worked out again after any value was set. */
static fmi3Status start_unit(Instance *m)
{
    if (m->started) return fmi3OK;
    const char *name = "", *failure = unit_start(&m->unit, m->values, m->tolerance, &name);
    m->started = 1;
    return failure ? refuse(m, failure, name) : fmi3OK;
}

const char *fmi3GetVersion(void) { return "3.0"; }

fmi3Status fmi3SetDebugLogging(fmi3Instance instance, fmi3Boolean on, size_t count, const fmi3String categories[])
{
    Instance *m = instance;
    EXPECT(1, "fmi3SetDebugLogging");
    for (size_t i = 0; i < count; i++)
        if (!categories || !categories[i] || strcmp(categories[i], "logStatusError"))
            return refuse(m, "the only log category is ", "logStatusError");
    m->logging = on;
    return fmi3OK;
}

fmi3Status fmi3Reset(fmi3Instance instance)
{
    Instance *m = instance;
    EXPECT(1, "fmi3Reset");
    unit_release(&m->unit);
    memcpy(m->values, START, sizeof m->values);
    m->mode = INSTANTIATED, m->started = 0;
    return fmi3OK;
}

fmi3Instance fmi3InstantiateCoSimulation(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible, fmi3Boolean logging,
    fmi3Boolean event_mode, fmi3Boolean early_return, const fmi3ValueReference intermediates[], size_t count,
    fmi3InstanceEnvironment environment, fmi3LogMessageCallback log, fmi3IntermediateUpdateCallback update)
{
    (void)name, (void)resources, (void)visible, (void)early_return, (void)intermediates, (void)count, (void)update;
    const int fits = token && !strcmp(token, TOKEN) && !event_mode;
    Instance *m = fits ? calloc(1, sizeof *m) : NULL;
    if (!m) {
        const char *why = fits ? "Out of memory." : "The token is wrong, or event mode was asked for.";
        if (log && logging) log(environment, fmi3Error, "logStatusError", why);
        return NULL;
    }
    m->environment = environment, m->log = log, m->logging = logging;
    fmi3Reset(m);
    return m;
}

void fmi3FreeInstance(fmi3Instance instance)
{
    if (instance) unit_release(&((Instance *)instance)->unit);
    free(instance);
}

fmi3Status fmi3EnterInitializationMode(fmi3Instance instance, fmi3Boolean has_tolerance, fmi3Float64 tolerance,
                                       fmi3Float64 start_time, fmi3Boolean has_stop, fmi3Float64 stop_time)
{
    Instance *m = instance;
    (void)has_stop, (void)stop_time;
    EXPECT(m->mode == INSTANTIATED && isfinite(start_time), "fmi3EnterInitializationMode");
    if (has_tolerance && !(tolerance >= 1e-14 && tolerance < 1))
        return refuse(m, "the tolerance must be at least 1e-14 and below ", "1");
    m->tolerance = has_tolerance ? tolerance : 1e-6;
    m->values[0] = start_time;
    m->mode = INITIALISING;
    return fmi3OK;
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance instance)
{
    Instance *m = instance;
    EXPECT(m->mode == INITIALISING, "fmi3ExitInitializationMode");
    m->mode = STEPPING;
    return start_unit(m);
}

fmi3Status fmi3Terminate(fmi3Instance instance)
{
    Instance *m = instance;
    EXPECT(m->mode == STEPPING, "fmi3Terminate");
    m->mode = TERMINATED;
    return fmi3OK;
}

fmi3Status fmi3GetFloat64(fmi3Instance instance, const fmi3ValueReference references[], size_t count,
                          fmi3Float64 values[], size_t value_count)
{
    Instance *m = instance;
    EXPECT(count == value_count, "fmi3GetFloat64 with two different counts");
    if (m->mode == INITIALISING && start_unit(m) != fmi3OK) return fmi3Error;
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= N_VALUES) return refuse(m, "a value reference is unknown in ", "fmi3GetFloat64");
        values[i] = m->values[references[i]];
    }
    return fmi3OK;
}

fmi3Status fmi3SetFloat64(fmi3Instance instance, const fmi3ValueReference references[], size_t count,
                          const fmi3Float64 values[], size_t value_count)
{
    Instance *m = instance;
    EXPECT(count == value_count && m->mode != TERMINATED, "fmi3SetFloat64");
    for (size_t i = 0; i < count; i++) {
        const fmi3ValueReference at = references[i];
        if (at >= N_VALUES) return refuse(m, "a value reference is unknown in ", "fmi3SetFloat64");
        if (ACCESS[at] < (m->mode == STEPPING ? ALWAYS : AT_FIRST))
            return refuse(m, "this cannot be set now: ", NAMES[at]);
        if (ACCESS[at] != UNCHECKED && !(isfinite(values[i]) && values[i] >= LEAST[at] && values[i] <= GREATEST[at]))
            return refuse(m, "the value is outside the range of ", NAMES[at]);
        m->values[at] = values[i];
        m->started &= m->mode == STEPPING;
    }
    return fmi3OK;
}

fmi3Status fmi3DoStep(fmi3Instance instance, fmi3Float64 now, fmi3Float64 step, fmi3Boolean no_going_back,
                      fmi3Boolean *needs_event_mode, fmi3Boolean *terminate, fmi3Boolean *early, fmi3Float64 *reached)
{
    Instance *m = instance;
    (void)no_going_back;
    EXPECT(m->mode == STEPPING, "fmi3DoStep");
    if (!(step > 0 && isfinite(step)) || !(fabs(now - m->values[0]) <= 1e-6 * step + 1e-12 * fabs(now)))
        return refuse(m, "a step must be positive, and begin where the last ended: ", "fmi3DoStep");
    int stopped = 0;
    const char *name = "", *failure = unit_step(&m->unit, m->values, now + step, &stopped, &name);
    *needs_event_mode = *early = 0, *terminate = stopped, *reached = m->values[0];
    return failure ? refuse(m, failure, name) : fmi3OK;
}

#include "unsupported.c"
