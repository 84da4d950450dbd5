/* The inputs. Each is on a straight line, whose slope is among the K_SLOPES of `known`. */

typedef struct {
    const double *piece[SOME(NU)];      /* the next (time, value, slope) of each */
    const double *pieces_end[SOME(NU)]; /* where its pieces end */
    double from[SOME(NU)];              /* the value at which its line begins */
    double since[SOME(NU)];             /* and the time */
    double next_time;                   /* when the next piece of any is due */
    int ramping;                        /* whether any slope is not zero */
#if USES_SLOPES
    double jump[SOME(NU)];     /* how far each has jumped at this instant */
    double impulse[7][PADDED]; /* work space for following that jump */
#endif
} Inputs;
