/* Where the model holds der(u * x), a jump in u moves x; and so does a switch or a discrete
   variable inside der. Such a jump is followed as a ramp of no duration. */
#if USES_SLOPES || N_LEVELS || N_CARRIED

enum { OF_INPUTS = -1, OF_RESETS = -2 };

typedef struct {
    int slide;       /* the surface that is crossed, or OF_INPUTS, or OF_RESETS */
    double from, to; /* its share at either end */
} Path;

static void move_along(Engine *e, Path path, double fraction, double speed)
{
    for (int i = 0; path.slide == OF_INPUTS && i < NU; i++) {
        e->known[K_INPUTS + i] = e->inputs.from[i] - (1 - fraction) * e->inputs.jump[i];
        e->known[K_SLOPES + i] = speed * e->inputs.jump[i];
    }
    for (int c = 0; path.slide == OF_RESETS && c < N_CARRIED; c++)
        e->known[K_RESET_RATES + c] = speed * e->inputs.reset_jump[c];
#if N_LEVELS
    if (path.slide < 0) return;
    double *u = e->surfaces.u + 2 * path.slide;
    u[SHARE] = path.to - (1 - fraction) * (path.to - path.from);
    u[SHARE_RATE] = speed * (path.to - path.from);
    apply_shares(e, e->surfaces.u);
#endif
}

/* How fast the states move with the fraction of the jump that has been made. */
static RARE int jump_rates(Engine *e, Path path, double *y, double fraction, double *slope)
{
    double *f[3] = {e->work, e->other_work, slope}, steep = 0x1p20;
    /* So steep that the model's ordinary rates vanish beside it. */
    for (int level = 0; level < 3; level++) {
        move_along(e, path, fraction, level * steep);
        if (level) copy(e->point, y);
        TRY(solve_algebraic(e, level ? e->point : y));
        rates_once(e, level ? e->point : y, f[level]);
        for (int i = 0; !level && i < NX; i++)
            if (isfinite(f[0][i])) steep = larger(steep, fabs(f[0][i]) / tolerance(e, i, y[i]));
    }
    for (int i = 0; i < NX; i++) {
        const double once = f[1][i] - f[0][i], twice = f[2][i] - f[0][i];
        if (!(fabs(twice - 2 * once) <= 1e-6 * (fabs(twice) + fabs(f[0][i]))))
            return fault(e, IMPULSE, i, y);
        slope[i] = once / steep;
    }
    for (int i = NX; i < N; i++) slope[i] = 0;
    return FINE;
}

/* Classical Runge-Kutta on y, over a part of the jump, in `count` steps. */
static RARE int cross_part(Engine *e, Path path, double *y, double from, double length, int count)
{
    static const double TIME[4] = {0, 0.5, 0.5, 1}, WEIGHT[4] = {1, 2, 2, 1};
    double *trial = e->inputs.impulse[0], *slope = e->inputs.impulse[1], *sum = e->inputs.impulse[2];
    const double h = length / count;
    for (int step = 0; step < count; step++) {
        for (int s = 0; s < 4; s++) {
            for (int i = 0; i < N; i++) trial[i] = y[i] + (s ? TIME[s] * h * slope[i] : 0);
            TRY(jump_rates(e, path, trial, smaller(from + (step + TIME[s]) * h, 1), slope));
            for (int i = 0; i < N; i++) sum[i] = (s ? sum[i] : 0) + WEIGHT[s] * slope[i];
        }
        for (int i = 0; i < N; i++) y[i] = i < NX ? y[i] + sum[i] * h / 6 : trial[i];
    }
    return FINE;
}

/* Each part of the jump is made in one step and in two, and shortened until they agree. */
static RARE int follow_jump(Engine *e, Path path)
{
    double *coarse = e->inputs.impulse[3], *fine = e->inputs.impulse[4], slopes[SOME(NU)];
    memcpy(slopes, e->known + K_SLOPES, NU * sizeof *slopes);
    for (double done = 0, length = 1, turns = 0; done < 1; turns++) {
        length = smaller(length, 1 - done);
        copy(coarse, e->y), copy(fine, e->y);
        int outcome = cross_part(e, path, coarse, done, length, 1), worst = 0;
        if (!outcome) outcome = cross_part(e, path, fine, done, length, 2);
        double error = outcome ? INFINITY : 0;
        for (int i = 0; !outcome && i < NX; i++) {
            const double off = fabs(fine[i] - coarse[i]) / tolerance(e, i, fine[i]);
            if (!(off <= error)) error = isnan(off) ? INFINITY : off, worst = i;
        }
        if (length < 1e-15 || turns > 1e5) return outcome ? outcome : fault(e, IMPULSE, worst, e->y);
        if (error <= 1) {
            for (int i = 0; i < N; i++) e->y[i] = fine[i] + (i < NX ? (fine[i] - coarse[i]) / 15 : 0);
            done = length == 1 - done ? 1 : done + length;
        }
        length *= error <= 0.02 ? 2 : error <= 1 ? 1 : 0.4;
    }
    move_along(e, path, 1, 0);
    memcpy(e->known + K_SLOPES, slopes, NU * sizeof *slopes);
    e->solved = e->just_stepped = 0;
    return project(e, e->y);
}

#endif
