/* The state of one run. y holds the NX states, then the NZ implicit variables. */

typedef struct {
    int (*step)(double *memory, const double *measured, double *outputs);
    double *memory;
    double *log; /* a row for each sample: measurements, outputs, states, status */
    double *wiring;
    double dt;
    int64_t samples, measurements, outputs, first_state, states;
} Loop;

typedef struct {
    int row;
    double value;
} Entry;

typedef struct {
    Entry *entries;
    int capacity;
    int upper_start[N + 1], lower_start[N + 1], pivot_row[SOME(N)], step_of[SOME(N)];
    int reached[SOME(N)], path[SOME(N)], resume[SOME(N)], mark[SOME(N)];
    double inverse[SOME(N)], row_scale[SOME(N)], column[SOME(N)];
} SparseLU;

typedef struct {
    double matrix[SOME(NNZ)];
#ifdef LU_SIZE
    double unrolled[LU_SIZE];
#endif
    int pivoted;
    SparseLU *sparse;
} Factors;

enum { NODES = 6 };

typedef struct {
    double start, length;
    double series[SOME(N_DELAYS)][NODES];
} Piece;

typedef struct {
    double time;
    int depth;
} Breakpoint;

typedef struct {
    Piece *pieces;
    size_t first, count, capacity; /* pieces[first..count) are live */
    int tentative;                 /* whether pieces[count] describes the step being tried */
    Breakpoint *queue;
    size_t queued, queue_capacity;
    int deepest, distinct_count;
    double shortest, longest;
    double tau[SOME(N_DELAYS)], distinct[SOME(N_DELAYS)], constant[SOME(N_DELAYS)];
    double peak[SOME(N_DELAYS)], earlier[SOME(N_DELAYS)], unused[SOME(N_DELAYS)];
    double nodes[NODES + 2][SOME(N_DELAYS)];
} History;

typedef struct {
    int phase, count;
    double base, base_residual, last_step, below, above, worst;
} Search;

typedef struct {
    double *settings, *table;
    const double *atol;
    int64_t time_count, recorded;
    double rtol, least_atol, max_step, t_start, t_end;
    int culprit, only_variables;

    /* The current point, and the step that leaves it. */
    double t, t1, h, proposed, previous_h, previous_root;
    double y[PADDED], y1[PADDED], k[8][PADDED], dense[4][PADDED];
    double f0[PADDED], drift[PADDED], jacobian[SOME(NNZ)], noise[PADDED];
    double point[PADDED], work[PADDED], spare[PADDED], inside[PADDED], carried[PADDED];
    int solved, linearised, has_dense, just_stepped, just_rejected, tiny_steps;
    int64_t steps, rejected, jacobians, pivoted, switches, attempts;
    Factors stepper;

    double known[K_END], values[N_RECORDED], peak[SOME(NV)], slack[SOME(NV)];
    double constants[SOME(N_CONSTANTS)], scratch[SOME(N_SCRATCH)];

    const double *piece[SOME(NU)], *pieces_end[SOME(NU)];
    double input_from[SOME(NU)], input_since[SOME(NU)], next_input;
    int ramping;

    Loop loop;
    int64_t sample;
    double next_sample, next_capture;

#if NZ
    Factors newton;
    double g[NZ], slopes[N_ALGEBRAIC_SLOTS], saved[NZ], correction[N], retry[N];
    Search search[NZ];
    char active[NZ];
#endif
#if N_CONSTRAINTS
    double violation[N_CONSTRAINTS], gradient[N_CONSTRAINTS][SOME(N_CONSTRAINED)];
    double freedom[SOME(N_CONSTRAINED)], before[SOME(N_CONSTRAINED)];
    int dependent[N_CONSTRAINTS];
#endif
#if N_SWITCHES
    double natural[N_SWITCHES], distance[5][N_SWITCHES], stride, last_switch;
    int quick_switches;
#endif
    double condition[SOME(N_EVENTS)], was_true[SOME(N_EVENTS)], last_fired[SOME(N_EVENTS)];
    double new_values[SOME(N_RESETS)];
    char pinned[SOME(N)]; /* states that a reset has just set */
#if N_DELAYS
    History history;
    double previous_y1[PADDED];
#endif
#if USES_SLOPES
    double jump[SOME(NU)], impulse[7][PADDED];
#endif
} Engine;

/* Times closer than this are one instant: 3 * 0.1 is the sample at 0.3. */
static inline double instant(const Engine *e, double t)
{
    return 4 * DBL_EPSILON * larger(fabs(t), fabs(e->t_start));
}

/* What keeps happening at shorter intervals than this would never let the run finish. */
static inline double same_moment(const Engine *e, double t)
{
    return 1e-9 * (t - e->t_start) + 16 * instant(e, t);
}

static inline int is_due(const Engine *e, double t) { return t <= e->t + instant(e, e->t); }

static inline double tolerance(const Engine *e, int i, double size)
{
    return MAD(e->rtol, fabs(size), e->atol[i]);
}

/* Remembers where something failed, so that Python can name the equation. */
static RARE int fault(Engine *e, int outcome, int culprit, const double *y)
{
    e->culprit = culprit;
    e->settings[SLOT_TIME] = e->known[K_TIME];
    memcpy(e->settings + AT_Y, y, N * sizeof *y);
    memcpy(e->settings + AT_INPUTS, e->known + K_INPUTS, 2 * NU * sizeof *y);
    memcpy(e->settings + AT_DELAYED, e->known + K_DELAYED, N_DELAYS * sizeof *y);
    return outcome;
}

#define TRY(call)                          \
    do {                                   \
        const int outcome_ = (call);       \
        if (outcome_) return outcome_;     \
    } while (0)
