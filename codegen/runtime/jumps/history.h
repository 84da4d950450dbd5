/* The past of the delayed expressions. */

enum { NODES = 6 };

typedef struct {
    double start, length;                 /* of one step */
    double series[SOME(N_DELAYS)][NODES]; /* the Chebyshev coefficients over it */
} Piece;

typedef struct {
    double time; /* when a jump comes out of a delay */
    int depth;   /* through how many delays it has passed */
} Breakpoint;

typedef struct {
    Piece *pieces;
    size_t first, count, capacity;           /* pieces[first..count) are live */
    int tentative;                           /* whether pieces[count] is the step being tried */
    Breakpoint *queue;                       /* a heap, earliest first */
    size_t queued, queue_capacity;           /* its size and its room */
    int deepest;                             /* the depth at which breakpoints are dropped */
    double tau[SOME(N_DELAYS)];              /* each delay */
    double distinct[SOME(N_DELAYS)];         /* the same without repeats */
    int distinct_count;                      /* how many those are */
    double shortest, longest;                /* of them */
    double constant[SOME(N_DELAYS)];         /* the past, where no history is given */
    double peak[SOME(N_DELAYS)];             /* each expression's largest size so far */
    double earlier[SOME(N_DELAYS)];          /* its mean in the last pass over a step */
    double previous_y1[PADDED];              /* that pass's result */
    double nodes[NODES + 2][SOME(N_DELAYS)]; /* values at the nodes; a given history; its slope */
    double work[SOME(N_DELAYS)];
} History;
