/* The past of the delayed expressions. */

enum { NODES = 6 };

typedef struct {
    double start, length;                 /* of one step */
    double series[SOME(N_DELAYS)][NODES]; /* the Chebyshev coefficients over it */
} Piece;

typedef struct {
    double time;  /* of a jump */
    double depth; /* through how many delays it has passed */
} Breakpoint;

typedef struct {
    Breakpoint *items;
    size_t count, capacity;
} Breakpoints;

typedef struct {
    Piece *pieces;
    size_t first, count, capacity;           /* pieces[first..count) are live */
    int tentative;                           /* whether pieces[count] is the step being tried */
    Breakpoints queue;                       /* when jumps come out of fixed delays; a heap */
    Breakpoints marks;                       /* when they went in, in order, for varying delays */
    size_t marks_passed[SOME(N_DELAYS)];     /* how many of those each delay reads beyond */
    double passed_depth;                     /* the least depth of one passed at this instant */
    int passes;                              /* of marks at this instant */
    int deepest;                             /* the depth at which breakpoints are dropped */
    double tau[SOME(N_DELAYS)];              /* each delay, where it was last read */
    double argument[SOME(N_DELAYS)];         /* the time that it reached back to there */
    int reads_ahead;                         /* whether one reached into the step being tried */
    double distinct[SOME(N_DELAYS)];         /* the fixed delays, without repeats */
    int distinct_count;                      /* how many those are */
    double shortest, longest;                /* of all; a varying one may get any length */
    double longest_fixed;                    /* of those that do not vary */
    double constant[SOME(N_DELAYS)];         /* the past, where no history is given */
    double peak[SOME(N_DELAYS)];             /* each expression's largest size so far */
    double floor[SOME(N_DELAYS)];            /* the error that it is allowed at any size */
    int is_noisy;                            /* whether rounding made up much of one of those */
    double earlier[SOME(N_DELAYS)];          /* its mean in the last pass over a step */
    double previous_y1[PADDED];              /* that pass's result */
    double nodes[NODES + 2][SOME(N_DELAYS)]; /* values at the nodes; a given history; its slope */
    double work[SOME(N_DELAYS)];
} History;
