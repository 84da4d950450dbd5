/* The events of a model. */

typedef struct {
    double condition[SOME(N_EVENTS)];  /* at the point last read */
    double was_true[SOME(N_EVENTS)];   /* at the last point reached */
    double last_fired[SOME(N_EVENTS)]; /* a time */
    double new_values[SOME(N_RESETS)]; /* what each reset would give */
} Events;
