/* The closed loop. */

typedef struct {
    Loop loop;           /* all zero in an open loop */
    int64_t taken;       /* samples so far */
    double next_sample;  /* a time */
    double next_capture; /* when a sensor is next read */
} Sampling;
