/* Scheduled inputs. Each is a list of pieces (time, value, slope), and steps land on them all. */

#if USES_SLOPES

/* How fast the states move with the fraction of a jump in the inputs that has been made. */
static int jump_rates(Engine *e, const double *y, double fraction, double *slope)
{
    /* So steep that the model's ordinary rates vanish beside it. */
    const double steep = 0x1p20;
    double *f[3] = {e->work, e->other_work, slope};
    for (int level = 0; level < 3; level++) {
        for (int i = 0; i < NU; i++) {
            e->known[K_INPUTS + i] = e->inputs.from[i] - (1 - fraction) * e->inputs.jump[i];
            e->known[K_SLOPES + i] = level * steep * e->inputs.jump[i];
        }
        memcpy(e->point, y, sizeof e->y);
        TRY(solve_algebraic(e, e->point));
        rates_once(e, e->point, f[level]);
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

/* Where the model holds der(u * x), a jump in u moves x. This follows the jump as a ramp of no
   duration, with classical Runge-Kutta steps that are halved until the result stands. */
static RARE int follow_jump(Engine *e)
{
    static const double TIME[4] = {0, 0.5, 0.5, 1}, WEIGHT[4] = {1, 2, 2, 1};
    double *y = e->inputs.impulse[0], *trial = e->inputs.impulse[1], *slope = e->inputs.impulse[2];
    double *sum = e->inputs.impulse[3], *coarse = e->inputs.impulse[4], slopes[SOME(NU)];
    memcpy(slopes, e->known + K_SLOPES, NU * sizeof *slopes);
    for (int count = 1, unsettled = 0; unsettled >= 0; count *= 2) {
        if (count > 1 << 16) return fault(e, IMPULSE, unsettled, e->y);
        memcpy(y, e->y, sizeof e->y);
        for (int step = 0; step < count; step++) {
            for (int s = 0; s < 4; s++) {
                for (int i = 0; i < N; i++) trial[i] = y[i] + (s ? TIME[s] / count * slope[i] : 0);
                TRY(jump_rates(e, trial, (step + TIME[s]) / count, slope));
                for (int i = 0; i < N; i++) sum[i] = (s ? sum[i] : 0) + WEIGHT[s] * slope[i];
            }
            for (int i = 0; i < N; i++) y[i] += sum[i] / (6 * count);
        }
        unsettled = count == 1 ? 0 : -1;
        for (int i = 0; i < NX; i++)
            if (!(fabs(y[i] - coarse[i]) <= tolerance(e, i, y[i]))) unsettled = i;
        memcpy(coarse, y, sizeof e->y);
    }
    memcpy(e->y, y, sizeof e->y);
    memcpy(e->known + K_SLOPES, slopes, NU * sizeof *slopes);
    memset(e->inputs.jump, 0, sizeof e->inputs.jump);
    e->solved = e->just_stepped = 0;
    return project(e, e->y);
}

#endif

static inline void set_input(Engine *e, int i, double value, double slope)
{
#if USES_SLOPES
    e->inputs.jump[i] += value - e->known[K_INPUTS + i];
#endif
    e->known[K_INPUTS + i] = e->inputs.from[i] = value;
    e->known[K_SLOPES + i] = slope;
    e->inputs.since[i] = e->t;
}

/* To be called once after any inputs were set. */
static inline int inputs_changed(Engine *e)
{
    if (INPUTS_REACH_ALGEBRAIC) e->solved = 0;
#if USES_SLOPES
    int any = 0;
    for (int i = 0; i < NU; i++) {
        any |= e->inputs.jump[i] != 0;
        e->inputs.from[i] = e->known[K_INPUTS + i], e->inputs.since[i] = e->t;
    }
    if (any) return follow_jump(e);
#endif
    return FINE;
}

static void take_due_pieces(Engine *e)
{
    e->inputs.next_time = INFINITY;
    e->inputs.ramping = 0;
    for (int i = 0; i < NU; i++) {
        const double *piece = e->inputs.piece[i];
        for (; piece < e->inputs.pieces_end[i] && is_due(e, piece[0]); piece += 3) {
            const double since = e->t - piece[0];
            set_input(e, i, piece[1] + (since > instant(e, e->t) ? piece[2] * since : 0), piece[2]);
        }
        e->inputs.piece[i] = piece;
        if (piece < e->inputs.pieces_end[i]) e->inputs.next_time = smaller(e->inputs.next_time, piece[0]);
        e->inputs.ramping |= e->known[K_SLOPES + i] != 0;
    }
}

/* `signals` holds, for each input, the number of its pieces and then the pieces. */
static void start_inputs(Engine *e, const double *signals)
{
    for (int i = 0; i < NU; i++) {
        set_input(e, i, e->settings[AT_INPUTS + i], 0);
        if (!signals) continue;
        e->inputs.piece[i] = signals + 1;
        e->inputs.pieces_end[i] = signals = signals + 1 + 3 * (int64_t)signals[0];
    }
    take_due_pieces(e);
#if USES_SLOPES
    memset(e->inputs.jump, 0, sizeof e->inputs.jump);
#endif
}
