/* The inputs. Each is on a straight line, whose slope is among the K_SLOPES of `known`. */

typedef struct {
    const double *piece[SOME(NU)];      /* the next (time, value, slope) of each */
    const double *pieces_end[SOME(NU)]; /* where its pieces end */
    double from[SOME(NU)];              /* the value at which its line begins */
    double since[SOME(NU)];             /* and the time */
    double next_time;                   /* when the next piece of any is due */
    int ramping;                        /* whether any slope is not zero */
    double jump[SOME(NU)];              /* how far each has jumped at this instant */
    double reset_jump[SOME(N_CARRIED)]; /* and each discrete variable inside der */
#if USES_SLOPES || N_LEVELS || N_CARRIED
    double impulse[6][PADDED]; /* work space for following a jump */
#endif
} Inputs;
