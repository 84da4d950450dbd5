/* A user's program, written against headers/dosing.h. */
#include <math.h>
#include <stdio.h>

#include "dosing.h"

static dosing_state state;

static void sample(double pH, double tau)
{
    const dosing_inputs in = {pH, tau};
    dosing_outputs out;
    const int status = dosing_step(&state, &in, &out);
    printf("%d %g %g\n", status, out.q, out.double_);
}

int main(void)
{
    dosing_init(&state);
    printf("%g %d\n", DOSING_DT, DOSING_MEASUREMENT_OUT_OF_RANGE);
    sample(6.5, 1);
    state.gains[0] = 1, state.recipe[1][0] = 1;
    sample(6.5, 2);
    sample(NAN, 3);
    sample(15, 3);
    state.q_manual = 1, state.q_manual_value = 2;
    sample(6.5, 3);
    state.set_point = 20;
    sample(6.5, 4);
    return 0;
}
