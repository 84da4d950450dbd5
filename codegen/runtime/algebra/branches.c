/* Keeps the implicit variables on the branch of roots that the run began on. */
#if NZ

static inline double *moving_known(Engine *e, int k)
{
    return e->known + (k == 0 ? K_TIME : k <= 2 * NU ? K_INPUTS + k - 1 : K_DELAYED + k - 1 - 2 * NU);
}

/* The point last solved, y, becomes the one that later solves continue from. */
static inline void anchor_at(Engine *e, const double *y)
{
    Roots *r = &e->roots;
    r->branch = r->found, r->has_anchor = 1;
    copy(r->anchor, y);
    for (int k = 0; k < N_MOVING; k++) r->anchor_known[k] = *moving_known(e, k);
}

/* At the start, the guess says on which side of each pole the root lies. */
static inline void start_branch(Engine *e)
{
    if (N_POLES) POLES(e, e->y, e->roots.branch.marks + N_BLOCKS);
}

/* Follows the root while all that it depends on moves from the anchor to the target. */
static RARE int follow_branch(Engine *e, double *y)
{
    Roots *r = &e->roots;
    double known[N_MOVING], done = 0, stride = 1;
    for (int k = 0; k < N_MOVING; k++) known[k] = *moving_known(e, k);
    memcpy(r->followed, r->anchor + NX, sizeof r->followed);
    for (int turn = 0; turn < 400 && done < 1 && stride > 1e-17; turn++) {
        const double share = smaller(done + stride, 1), rest = 1 - share;
        for (int i = 0; i < NX; i++) y[i] = r->target[i] + rest * (r->anchor[i] - r->target[i]);
        for (int k = 0; k < N_MOVING; k++)
            *moving_known(e, k) = known[k] + rest * (r->anchor_known[k] - known[k]);
        memcpy(y + NX, r->followed, sizeof r->followed);
        if (polish(e, y) && is_on_branch(e, y)) {
            memcpy(r->followed, y + NX, sizeof r->followed);
            done = share, stride *= 2;
        } else {
            stride /= 4;
        }
    }
    memcpy(y, r->target, NX * sizeof *y);
    for (int k = 0; k < N_MOVING; k++) *moving_known(e, k) = known[k];
    return done == 1;
}

/* A root of another branch is the last resort; the caller can tell it by roots.is_off. */
static RARE int search_roots(Engine *e, double *y)
{
    Roots *r = &e->roots;
    if (r->has_anchor && follow_branch(e, y)) return FINE;
    if (solve_by_levels(e, y, r->has_anchor ? r->anchor : r->target, 1) ||
        solve_by_levels(e, y, r->target, 0)) {
        ALGEBRAIC(e, y, r->residuals, r->slopes);
        is_on_branch(e, y);
        return FINE;
    }
    copy(y, r->target);
    return fault(e, NO_SOLUTION, e->culprit, y);
}

/* At the start, a root of another sign than the guess is the second choice. */
static RARE int has_guessed_signs(const Engine *e, const double *y)
{
    for (int i = 0; i < NZ; i++)
        if (IS_HINTED[i] && !IS_SCALAR[i] && have_opposite_signs(y[NX + i], e->roots.target[NX + i])) return 0;
    return 1;
}

/* On failure y is left as it was. */
static int solve_algebraic(Engine *e, double *y)
{
    copy(e->roots.target, y);
    return polish(e, y) && is_on_branch(e, y) && (e->roots.has_anchor || has_guessed_signs(e, y)) ? FINE : search_roots(e, y);
}

static inline int is_within(const Engine *e, int i, double a, double b, double tolerances)
{
    return fabs(a - b) <= tolerances * (tolerance(e, i, larger(fabs(a), fabs(b))) + e->noise[i]);
}

/* Whether a block that is marked off its branch has moved by more than the tolerance. If none
   has, two branches cross here, or lie closer than the user asked to resolve. */
static int has_left_branch(const Engine *e, const double *y)
{
    for (int i = 0; i < NZ; i++)
        if (e->roots.is_off[BLOCK_OF[i]] && !is_within(e, NX + i, y[NX + i], e->y[NX + i], 1)) return 1;
    return 0;
}

#else
#define solve_algebraic(e, y) FINE
#define anchor_at(e, y) ((void)0)
#define start_branch(e) ((void)0)
#endif
