/* The solve for the implicit variables. */

typedef struct {
    int phase, count;           /* how it is being sought, and for how many moves so far */
    double base, base_residual; /* the best point yet */
    double last_step;           /* the last move */
    double ends[2];             /* of the bracket, with residuals below and above zero */
    double worst;               /* the larger residual at the first bracket's ends */
} Search;

typedef struct {
    Factors factors;                        /* of dg/dz */
    double residuals[SOME(NZ)];             /* g */
    double slopes[SOME(N_ALGEBRAIC_SLOTS)]; /* the entries of dg/dz */
    double saved[SOME(NZ)];                 /* z before the solve */
    double correction[SOME(N)];             /* the Newton step */
    double retry[SOME(N)];                  /* the step that would follow it */
    Search search[SOME(NZ)];                /* for each unknown */
    char active[SOME(NZ)];                  /* the unknowns of the blocks being solved */
} Roots;
