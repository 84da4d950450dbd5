/* A controller as a Unit. `values` holds the time, the outputs, the status, the measurements, then
 * the parameters. The controller's structs hold only doubles, in that same order. */
#include <stdlib.h>
#include <string.h>

enum { STATUS = 1 + N_OUTPUTS, FIRST_INPUT, FIRST_PARAMETER = FIRST_INPUT + N_INPUTS };

typedef struct {
    CONTROLLER(state) state;
    double start, samples;
} Unit;

static void unit_release(Unit *unit) { (void)unit; }

static void take_sample(Unit *unit, double *values)
{
    CONTROLLER(inputs) in = {0};
    CONTROLLER(outputs) out;
    memcpy(&unit->state, values + FIRST_PARAMETER, N_PARAMETERS * sizeof *values);
    memcpy(&in, values + FIRST_INPUT, N_INPUTS * sizeof *values);
    values[STATUS] = CONTROLLER(step)(&unit->state, &in, &out);
    memcpy(values + 1, &out, sizeof out);
}

/* The outputs at the start are those that the first sample is about to give. */
static const char *unit_start(Unit *unit, double *values, double tolerance, const char **name)
{
    (void)tolerance, (void)name;
    CONTROLLER(init)(&unit->state);
    take_sample(unit, values);
    CONTROLLER(init)(&unit->state);
    unit->start = values[0], unit->samples = 0;
    return NULL;
}

/* Takes each sample from now until just before `end`. */
static const char *unit_step(Unit *unit, double *values, double end, int *stopped, const char **name)
{
    (void)stopped, (void)name;
    for (; unit->samples < (end - unit->start) / SAMPLE_TIME - 1e-6; unit->samples++) take_sample(unit, values);
    values[0] = end;
    return NULL;
}
