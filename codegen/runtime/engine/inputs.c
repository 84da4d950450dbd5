/* Scheduled inputs. Each is a list of pieces (time, value, slope), and steps land on them all. */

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
    if (INPUTS_REACH_ALGEBRAIC || N_VARYING_DELAYS || is_sliding(e)) e->solved = 0;
#if USES_SLOPES
    int any = 0;
    for (int i = 0; i < NU; i++) {
        any |= e->inputs.jump[i] != 0;
        e->inputs.from[i] = e->known[K_INPUTS + i], e->inputs.since[i] = e->t;
    }
    if (any) TRY(follow_jump(e, (Path){OF_INPUTS, 0, 0}));
    memset(e->inputs.jump, 0, sizeof e->inputs.jump);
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
