/* Linear solves with the Jacobian's pattern: on the diagonal where that is sound, else with pivoting. */

#include "band.c"
#include "full.c"
#include "krylov.c"
#include "sparse.c"

static int factor_with_pivots(Engine *e, Factors *factors)
{
    factors->pivoted = 1;
    if (!factors->sparse && !(factors->sparse = calloc(1, sizeof(SparseLU)))) return NO_MEMORY;
    SparseLU *lu = factors->sparse;
    lu->is_algebraic = factors != &e->stepper;
    return lu->has_pattern && sparse_refactor(lu, factors->matrix) ? FINE : sparse_factor(e, lu, factors->matrix);
}

static int factor(Engine *e, Factors *factors)
{
#ifdef LU_SIZE
    if (unrolled_factor(factors->matrix, factors->unrolled)) return factors->pivoted = 0, FINE;
#elif HAS_QUICK_FACTORS
    if (factors == &e->stepper && quick_factor(factors->matrix, &e->quick)) return factors->pivoted = 0, FINE;
#endif
    return factor_with_pivots(e, factors);
}

static SMALL_INLINE void solve(Engine *e, Factors *factors, double *b)
{
    (void)e;
    if (__builtin_expect(!HAS_QUICK_FACTORS || factors->pivoted, 0)) sparse_solve(factors->sparse, b);
#ifdef LU_SIZE
    else unrolled_solve(factors->unrolled, b);
#elif HAS_QUICK_FACTORS
    else quick_solve(&e->quick, b);
#endif
}

#if HAS_KRYLOV
#define is_iterating(e) (!(e)->krylov.is_given_up)

/* Factors take over for good once they seem cheaper, or the iteration has failed. */
static int factor_stepper(Engine *e)
{
    Krylov *k = &e->krylov;
    k->is_given_up |= !PREFERS_KRYLOV && k->lately > 1.5 * DIRECT_COST;
    /* What the iteration leaves can keep a switch chattering. */
    k->is_given_up |= e->switches.in_a_row > 20;
    if (is_iterating(e) && prepare_iteration(e) && has_stable_factors(e)) return FINE;
    k->is_given_up = 1;
    return k->has_failed = factor(e, &e->stepper);
}

static void solve_stepper_to(Engine *e, double *b, double share)
{
    Krylov *k = &e->krylov;
    if (is_iterating(e) && iterate(e, b, share)) return;
    if (is_iterating(e)) {
        for (int i = 0; i < NX; i++) e->stepper.matrix[DIAGONAL[i]] += k->added_shift;
        k->is_given_up = 1, k->has_failed = factor(e, &e->stepper), e->bdf.shift = 0;
    }
    if (k->has_failed) b[0] = NAN;
    else solve(e, &e->stepper, b);
}
#else
#define is_iterating(e) 0
#define factor_stepper(e) factor(e, &(e)->stepper)
#define solve_stepper_to(e, b, share) solve(e, &(e)->stepper, b)
#endif
#define solve_stepper(e, b) solve_stepper_to(e, b, 1e-4)

#if NZ
/* The pivot of each column, signed so that their product over a block is its determinant. */
static void signed_pivots(Factors *factors, double *pivots)
{
#ifdef LU_SIZE
    for (int i = 0; !factors->pivoted && i < N; i++) pivots[i] = 1 / factors->unrolled[DIAGONAL[i]];
    if (!factors->pivoted) return;
#endif
    SparseLU *lu = factors->sparse;
    int *row_of_column = lu->path;
    for (int step = 0; step < N; step++) {
        pivots[COLUMN_ORDER[step]] = 1 / lu->inverse[step];
        row_of_column[COLUMN_ORDER[step]] = lu->pivot_row[step];
    }
    for (int i = 0; i < N; i++)
        for (int other; (other = row_of_column[i]) != i; pivots[i] = -pivots[i])
            row_of_column[i] = row_of_column[other], row_of_column[other] = other;
}
#endif

static void release_factors(Factors *factors)
{
    if (factors->sparse) free(factors->sparse->entries);
    free(factors->sparse);
    factors->sparse = NULL;
}
