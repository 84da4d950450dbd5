/* The projection onto the constraints. Columns are the states that occur in one. */

typedef struct {
    double violation[SOME(N_CONSTRAINTS)];                     /* each residual */
    double gradient[SOME(N_CONSTRAINTS)][SOME(N_CONSTRAINED)]; /* and its slopes */
    double freedom[SOME(N_CONSTRAINED)];                       /* how far a state may well move */
    double before[SOME(N_CONSTRAINED)];                        /* where it was */
    int dependent[SOME(N_CONSTRAINTS)];                        /* the column that each row moves */
    char pinned[SOME(N)];                                      /* states just set by a reset */
} Constraints;
