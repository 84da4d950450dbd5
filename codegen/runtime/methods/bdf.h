/* The past that the multistep method keeps. */

enum { HIGHEST_ORDER = 5 };

typedef struct {
    double differences[HIGHEST_ORDER + 3][PADDED]; /* y, and its backward differences */
    double t, spacing;       /* the time of that y, and the step between its forerunners */
    int order;               /* 0 while there is no past */
    int equal_steps;         /* since the order or the spacing changed */
    double correction[PADDED]; /* of the last trial, from its prediction */
    double error, end;       /* of the last accepted step, which is not yet among the differences */
    double memory[PADDED];   /* the part of the slope that the past gives */
    double weight[PADDED];   /* the inverse of each tolerance */
    double shift;            /* on the diagonal of the matrix, when it was factored; 0 if it is not */
    double rate;             /* at which Newton's method converges */
    int age, unmeasured;     /* the steps since the Jacobian was taken, and since the rate was */
    int unchecked, check_every; /* the trials since its diagonal was compared, and until that is due */
    double checked_step;     /* the step at that time */
} Bdf;
