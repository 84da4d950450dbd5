/* Keeps the states on the constraints that index reduction differentiated.

   Each time, pivoting chooses afresh which states are solved from the constraints and which
   stay free, so no fixed choice can turn singular. */
#if N_CONSTRAINTS

/* Reduces the gradient to echelon form. Returns a constraint that no state can satisfy, or -1. */
static int choose_dependent(Engine *e)
{
    for (int row = 0; row < N_CONSTRAINTS; row++) {
        const double *slopes = e->constraints.gradient[row];
        int pivot = -1;
        double best = 0;
        for (int j = 0; j < N_CONSTRAINED; j++)
            if (fabs(slopes[j]) * e->constraints.freedom[j] > best) best = fabs(slopes[j]) * e->constraints.freedom[j], pivot = j;
        e->constraints.dependent[row] = pivot;
        if (pivot < 0 && e->constraints.violation[row] != 0) return row;
        for (int other = 0; pivot >= 0 && other < N_CONSTRAINTS; other++) {
            if (other == row || e->constraints.gradient[other][pivot] == 0) continue;
            const double ratio = e->constraints.gradient[other][pivot] / slopes[pivot];
            for (int j = 0; j < N_CONSTRAINED; j++) e->constraints.gradient[other][j] -= ratio * slopes[j];
            e->constraints.gradient[other][pivot] = 0;
            e->constraints.violation[other] -= ratio * e->constraints.violation[row];
        }
    }
    return -1;
}

static int project(Engine *e, double *y)
{
    int unsettled = 0;
    for (int j = 0; j < N_CONSTRAINED; j++) {
        const int i = CONSTRAINED[j];
        e->constraints.before[j] = y[i];
        e->constraints.freedom[j] = tolerance(e, i, y[i]) * (e->constraints.pinned[i] ? 1e-12 : 1);
    }
    for (int iteration = 0; unsettled >= 0; iteration++) {
        CONSTRAINTS(e, y, e->constraints.violation, e->constraints.gradient[0]);
        const int stuck = iteration < 50 ? choose_dependent(e) : unsettled;
        if (stuck >= 0) return fault(e, CONSTRAINT_LOST, stuck, y);
        unsettled = -1;
        for (int row = 0; row < N_CONSTRAINTS; row++) {
            if (e->constraints.dependent[row] < 0) continue;
            const int i = CONSTRAINED[e->constraints.dependent[row]];
            const double step = e->constraints.violation[row] / e->constraints.gradient[row][e->constraints.dependent[row]];
            y[i] -= step;
            if (!(fabs(step) <= 1e-8 * fabs(y[i]) + smaller(e->atol[i], 1e-10))) unsettled = row;
        }
    }
    for (int j = 0; j < N_CONSTRAINED; j++) {
        const int i = CONSTRAINED[j];
        if (e->constraints.pinned[i] && fabs(y[i] - e->constraints.before[j]) > 10 * tolerance(e, i, y[i]))
            return fault(e, RESET_BREAKS_CONSTRAINT, i, y);
    }
    return FINE;
}

#else
#define project(e, y) FINE
#endif
