/* Solves the implicit equations for z, at given states. */
#if NZ

enum { NEWTON, SEARCHING, BRACKETED, SOLVED, FAILED };
enum { MOST_NEWTON = 60, MOST_PROBES = 160, MOST_ITERATIONS = 600 };

/* A last step of relative size 1e-7 leaves an error of about its square. A step that is small
   only in absolute terms must also be shrinking: from z = 1e-20, log(z) = 3 takes tiny steps. */
static inline int has_converged(const Engine *e, int i, double z, double step, double last_step)
{
    return fabs(step) <= 1e-7 * fabs(z) ||
           fabs(step) <= smaller(1e-3 * smaller(e->atol[NX + i], 1e-8), fabs(last_step));
}

/* Factors dg/dz for the active unknowns, with the rest held by rows of the identity. */
static int factor_algebraic(Engine *e, int all)
{
    double *matrix = e->roots.factors.matrix;
    memset(matrix, 0, sizeof e->roots.factors.matrix);
    for (int i = 0; i < N; i++) matrix[DIAGONAL[i]] = 1;
    for (int j = 0; j < N_ALGEBRAIC_SLOTS; j++) {
        const int row = ROW_OF[ALGEBRAIC_SLOT[j]] - NX;
        const int is_diagonal = j == ALGEBRAIC_DIAGONAL[row];
        if (!all && !e->roots.active[row]) continue;
        if (isfinite(e->roots.slopes[j])) matrix[ALGEBRAIC_SLOT[j]] = e->roots.slopes[j];
        else if (e->roots.residuals[row] == 0) matrix[ALGEBRAIC_SLOT[j]] = is_diagonal;
        else return 0;
    }
    return factor(e, &e->roots.factors) == FINE;
}

static void newton_step(Engine *e, int all, double *step)
{
    memset(step, 0, NX * sizeof *step);
    for (int i = 0; i < NZ; i++) step[NX + i] = all || e->roots.active[i] ? -e->roots.residuals[i] : 0;
    solve(&e->roots.factors, step);
}

/* Plain Newton on everything at once, which is all that a value from the stepper needs. */
static int polish(Engine *e, double *y)
{
    double *z = y + NX, *step = e->roots.correction + NX, *last_step = e->roots.retry;
    for (int iteration = 0; iteration < 4; iteration++) {
        ALGEBRAIC(e, y, e->roots.residuals, e->roots.slopes);
#if N_ALGEBRAIC_SLOTS == NZ
        for (int i = 0; i < NZ; i++)
            step[i] = e->roots.residuals[i] == 0 ? 0 : isfinite(e->roots.slopes[i]) ? -e->roots.residuals[i] / e->roots.slopes[i] : NAN;
#else
        if (!factor_algebraic(e, 1)) return 0;
        newton_step(e, 1, e->roots.correction);
#endif
        int converged = 1;
        for (int i = 0; i < NZ; i++) {
            if (!isfinite(step[i])) return 0;
            converged &= has_converged(e, i, z[i], step[i], iteration ? last_step[i] : 0);
            last_step[i] = step[i];
            z[i] = clamp(z[i] + step[i], Y_MIN[NX + i], Y_MAX[NX + i]);
        }
        if (converged) return 1;
    }
    return 0;
}

/* One move of a scalar solve, given the residual at z. Returns the next z to try.
   Damped Newton comes first, so that the guess selects the root. If it stalls, probes move
   outwards as far as the limits. Any change of sign gives a bracket, which is never left. */
static RARE double advance_scalar(Engine *e, int i, double z, double g, double slope)
{
    Search *s = &e->roots.search[i];
    const double low = Y_MIN[NX + i], high = Y_MAX[NX + i];
    const double step = isfinite(slope) ? -g / slope : NAN;
    if (g == 0) return s->phase = SOLVED, z;
    if (s->phase != BRACKETED && isfinite(g) && isfinite(s->base_residual) &&
        (g < 0) != (s->base_residual < 0)) {
        s->phase = BRACKETED;
        s->ends[0] = s->ends[1] = s->base;
        s->last_step = 2 * (z - s->base);
        s->worst = larger(fabs(g), fabs(s->base_residual));
    }
    if (s->phase == BRACKETED) {
        const int converged = has_converged(e, i, z, step, s->last_step);
        const double next = bracketed_move(s->ends, &s->last_step, z, g, step);
        const double left = smaller(s->ends[0], s->ends[1]), right = larger(s->ends[0], s->ends[1]);
        /* A pole changes sign too, but there the residual grows. */
        if (fabs(g) <= s->worst && converged) return s->phase = SOLVED, clamp(z + step, left, right);
        if (isnan(g) || next <= left || next >= right) s->phase = FAILED;
        return next;
    }
    if (s->phase == NEWTON && s->count++ < MOST_NEWTON) {
        if (isfinite(step) && has_converged(e, i, z, step, s->last_step))
            return s->phase = SOLVED, clamp(z + step, low, high);
        if (isfinite(g) && !(fabs(g) >= fabs(s->base_residual))) {
            s->base = z, s->base_residual = g, s->last_step = step;
            if (isfinite(step) && clamp(z + step, low, high) != z) return clamp(z + step, low, high);
        } else if (isfinite(s->base_residual) && z != s->base) {
            return 0.5 * z + 0.5 * s->base;
        }
    }
    if (s->phase == NEWTON) s->phase = SEARCHING, s->count = 0;
    if (isfinite(g) && !isfinite(s->base_residual)) {
        s->base = z, s->base_residual = g, s->last_step = 0;
        s->phase = NEWTON, s->count = 0;
        return isfinite(step) ? clamp(z + step, low, high) : z;
    }
    if (s->count == MOST_PROBES) s->phase = FAILED;
    const double reach = ldexp(s->base ? fabs(s->base) : 1, s->count / 2 - 10);
    return clamp(s->base + (s->count++ % 2 ? -reach : reach), low, high);
}

/* The scalar blocks of one level are independent, so they share each evaluation. */
static RARE int solve_scalars(Engine *e, double *y, int level)
{
    int open = 0;
    for (int i = 0; i < NZ; i++) {
        const int wanted = LEVEL[i] == level && IS_SCALAR[i];
        e->roots.search[i] = (Search){wanted ? NEWTON : SOLVED, 0, y[NX + i], NAN, 0, {0, 0}, 0};
        open += wanted;
    }
    for (int iteration = 0; open; iteration++) {
        ALGEBRAIC(e, y, e->roots.residuals, e->roots.slopes);
        for (int i = 0; i < NZ; i++) {
            if (e->roots.search[i].phase == SOLVED) continue;
            y[NX + i] = advance_scalar(e, i, y[NX + i], e->roots.residuals[i], e->roots.slopes[ALGEBRAIC_DIAGONAL[i]]);
            open -= e->roots.search[i].phase == SOLVED;
            if (e->roots.search[i].phase == FAILED || iteration == MOST_ITERATIONS) return e->culprit = i, 0;
        }
    }
    return 1;
}

static RARE double step_size(const Engine *e, const double *step)
{
    double sum = 0;
    for (int i = 0; i < NZ; i++) {
        const double scaled = step[NX + i] / (fabs(e->roots.search[i].base) + 1e-6);
        sum += scaled * scaled;
    }
    return sum;
}

/* Damped Newton. Progress is measured through the Jacobian, so that units do not matter. */
static RARE int solve_coupled(Engine *e, double *y, int level)
{
    double *z = y + NX, *step = e->roots.correction + NX;
    int first = -1;
    for (int i = NZ - 1; i >= 0; i--) {
        e->roots.active[i] = LEVEL[i] == level && !IS_SCALAR[i];
        e->roots.search[i].last_step = 0;
        if (e->roots.active[i]) first = i;
    }
    if (first < 0) return 1;
    ALGEBRAIC(e, y, e->roots.residuals, e->roots.slopes);
    for (int iteration = 0; iteration < 200 && factor_algebraic(e, 0); iteration++) {
        newton_step(e, 0, e->roots.correction);
        int converged = 1;
        for (int i = 0; i < NZ; i++) {
            converged &= has_converged(e, i, z[i], step[i], e->roots.search[i].last_step);
            e->roots.search[i].base = z[i], e->roots.search[i].last_step = step[i];
        }
        const double full = step_size(e, e->roots.correction);
        for (double share = 1;; share /= 2) {
            if (share < 1e-12) return e->culprit = first, 0;
            for (int i = 0; i < NZ; i++)
                z[i] = clamp(e->roots.search[i].base + share * step[i], Y_MIN[NX + i], Y_MAX[NX + i]);
            if (converged) return 1;
            ALGEBRAIC(e, y, e->roots.residuals, e->roots.slopes);
            newton_step(e, 0, e->roots.retry);
            if (step_size(e, e->roots.retry) < full) break;
        }
    }
    return e->culprit = first, 0;
}

static RARE int solve_by_levels(Engine *e, double *y)
{
    int deepest = 0, solved = 1;
    for (int i = 0; i < NZ; i++) {
        y[NX + i] = clamp(e->roots.saved[i], Y_MIN[NX + i], Y_MAX[NX + i]);
        if (LEVEL[i] > deepest) deepest = LEVEL[i];
    }
    for (int level = 0; solved && level <= deepest; level++)
        solved = solve_scalars(e, y, level) && solve_coupled(e, y, level);
    if (solved) return FINE;
    memcpy(y + NX, e->roots.saved, sizeof e->roots.saved);
    return fault(e, NO_SOLUTION, e->culprit, y);
}

/* On failure y is left as it was. */
static int solve_algebraic(Engine *e, double *y)
{
    memcpy(e->roots.saved, y + NX, sizeof e->roots.saved);
    return polish(e, y) ? FINE : solve_by_levels(e, y);
}

#else
#define solve_algebraic(e, y) FINE
#endif
