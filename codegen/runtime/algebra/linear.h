/* The factors of a matrix with the Jacobian's pattern. */

typedef struct {
    int row;
    double value;
} Entry;

typedef struct {
    Entry *entries;                            /* for each column, its part of U and then of L */
    int capacity;                              /* of entries */
    int upper_start[N + 1], lower_start[N + 1]; /* where those two parts begin */
    int pivot_row[SOME(N)], step_of[SOME(N)];  /* the row order, and its inverse */
    int reached[SOME(N)], path[SOME(N)], resume[SOME(N)], mark[SOME(N)]; /* for reach() */
    double inverse[SOME(N)];                   /* of each pivot */
    double row_scale[SOME(N)];                 /* each row's largest entry */
    double column[SOME(N)];                    /* the column being eliminated */
} SparseLU;

typedef struct {
    double matrix[SOME(NNZ)]; /* what is to be factored, by columns */
#ifdef LU_SIZE
    double unrolled[LU_SIZE]; /* its factors on the diagonal */
#endif
    int pivoted;      /* whether those were unsound, so that `sparse` holds the factors */
    SparseLU *sparse; /* allocated when first needed */
} Factors;
