/* Replays logged measurements through the exported alumina controller; prints ns a step. */
#include <stdio.h>
#include <time.h>

#include "alumina.h"

int main(void)
{
    static alumina_inputs logged[10000];
    int count = 0;
    while (count < 10000 && scanf("%lf %lf", &logged[count].pH, &logged[count].V) == 2) count++;
    double least = 1e300;
    for (int round = 0; round < 200; round++) {
        alumina_state state;
        alumina_outputs outputs;
        struct timespec from, to;
        alumina_init(&state);
        clock_gettime(CLOCK_MONOTONIC, &from);
        for (int i = 0; i < count; i++)
            if (alumina_step(&state, logged + i, &outputs)) return 1;
        clock_gettime(CLOCK_MONOTONIC, &to);
        const double taken = 1e9 * (to.tv_sec - from.tv_sec) + (to.tv_nsec - from.tv_nsec);
        if (taken < least) least = taken;
    }
    printf("%f\n", least / count);
    return 0;
}
