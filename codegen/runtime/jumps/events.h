/* The events of a model. */

typedef struct {
    double condition[SOME(N_EVENTS)];  /* at the point last read */
    double was_true[SOME(N_EVENTS)];   /* at the last point reached */
    double last_fired[SOME(N_EVENTS)]; /* a time */
    double interval[SOME(N_EVENTS)];   /* between its last two firings */
    double longest[SOME(N_EVENTS)];    /* of those intervals */
    int shrinking[SOME(N_EVENTS)];     /* about how many in a row were shorter than the last */
    double new_values[SOME(N_RESETS)]; /* what each reset would give */
    char firing[SOME(N_EVENTS)];       /* at this instant */
    char setters[SOME(N_EVENTS ? N : 0)]; /* how many of those reset each state, up to 2 */

    /* For each time that an event is given. */
    double first[SOME(N_TIMES)], period[SOME(N_TIMES)]; /* the period is infinite if it has none */
    double passed[SOME(N_TIMES)];                       /* how often it has come */
    double next_time;                                   /* when the next of any comes */
} Events;
