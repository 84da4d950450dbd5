/* Ends a flow that has all but stopped. Through q |q| = drop it stops in a finite time, at a root
   without a slope. The steps would follow it to ever smaller values, until rounding defeats them. */
#if NZ

static inline int has_dwindled(const Engine *e, int i, const double *y)
{
    const double size = fabs(y[i]);
    if (size > fabs(e->y[i])) return 0;
    if (size < 1e-9 * e->atol[i]) return 1;
    /* Between two levels that are not zero, rounding sets in far earlier. */
    return size < e->noise[i] && !(HAS_DRIFT && e->drift[i] != 0) && size < 1e4 * e->atol[i] && e->h < 1e-6 * (e->t_end - e->t_start);
}

/* Moves the last state of each marked block's equations by no more than rounding, so that they hold. */
static RARE int evens_out(Engine *e, double *y, const double *is_resting)
{
    Roots *r = &e->roots;
    int has_moved = 0;
    for (int j = NX - 1; j >= 0; j--)
        for (int slot = COLUMN_START[j], is_free = 1; slot < COLUMN_START[j + 1]; slot++) {
            const int row = ROW_OF[slot] - NX;
            if (row < 0 || !is_resting[BLOCK_OF[row]]) continue;
            const double move = -r->residuals[row] / e->jacobian[slot];
            if (!(move != 0 && fabs(move) <= 32 * DBL_EPSILON * fabs(y[j]))) continue;
            if (is_free) y[j] += move, has_moved = 1;
            r->residuals[row] = is_free = 0;
        }
    return has_moved;
}

/* Zeroes what has dwindled in y, if that is a root of a block without a slope. */
static RARE int comes_to_rest(Engine *e, double *y)
{
    Roots *r = &e->roots;
    double *rest = e->point, *is_resting = e->work;
    int any = 0, sweeps = 0;
    for (int i = 0; i < N; i++) rest[i] = has_dwindled(e, i, y) ? 0 : y[i];
    ALGEBRAIC(e, rest, r->residuals, r->slopes);
    read_determinants(e, is_resting);
    for (int b = 0; b < N_BLOCKS; b++) is_resting[b] = is_resting[b] == 0 || !isfinite(is_resting[b]);
    while (evens_out(e, rest, is_resting)) {
        ALGEBRAIC(e, rest, r->residuals, r->slopes);
        if (++sweeps > 50) return 0;
    }
    ROUNDING(e, rest, r->sizes);
    for (int i = 0; i < NZ; i++) is_resting[BLOCK_OF[i]] *= is_rounding(r, i);
    for (int j = 0; j < N; j++)
        for (int slot = COLUMN_START[j]; rest[j] != y[j] && slot < COLUMN_START[j + 1]; slot++)
            if (ROW_OF[slot] >= NX && is_resting[BLOCK_OF[ROW_OF[slot] - NX]]) y[j] = rest[j], any = 1;
    return any;
}

/* For the point y, which a step from e->y has reached at time t. Returns whether it was changed. */
static inline int stops_flowing(Engine *e, double t, double *y)
{
    int any = 0;
    for (int i = NX; i < N; i++) any |= has_dwindled(e, i, y) && y[i] != 0;
    return any && (set_time(e, t), comes_to_rest(e, y));
}

#else
#define stops_flowing(e, t, y) 0
#endif
