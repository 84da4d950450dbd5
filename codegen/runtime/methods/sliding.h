/* The unknowns that sliding adds to a step. They border the stepper's matrix W. */
#if N_SLIDING

enum { MOST_BORDER = 2 * (MOST_SLIDES + 1) };

typedef struct {
    double entry[MOST_BORDER][MOST_BORDER];
    double row_scale[MOST_BORDER]; /* each row's largest entry */
    int swapped[MOST_BORDER];      /* the row that each pivot came from */
} Dense;

typedef struct {
    int count, place[MOST_BORDER];        /* where each unknown lies in surfaces.u */
    double first[MOST_BORDER];            /* surfaces.u at the step's start */
    double k[8][MOST_BORDER];             /* the stages, by unknown */
    double dense[4][MOST_BORDER];         /* and the interpolant */
    double drift[MOST_BORDER];            /* of each one's equation with time */
    double response[MOST_BORDER][PADDED]; /* of y to each: W^-1 df/du */
    Dense complement;                     /* of W in the bordered matrix */
    Dense newton;                         /* for solving the unknowns at one point */
    double y[PADDED], f[2][PADDED];       /* work space for differences */
} Border;

#endif
