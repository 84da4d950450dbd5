/* One enclosure of a loop, as it is carried through time. */

typedef struct {
    const Problem *problem;
    int symbols;  /* how many are in use; the first stand for the uncertain values */
    int fresh; /* the first symbol of the newest sample */
    int capacity; /* how many a form has room for */
    double *storage;

    Form *rows;  /* all that the loop remembers: the set of its states */
    Form *given; /* the time, the inputs' pieces, the implicit variables and the readings */
    const Form **slots; /* what programs load: the rows or their paths, then what is given */

    /* programs.c and chains.c */
    Form *results;          /* a place for each instruction */
    const Form **registers; /* where each one's result is */
    Form gap;               /* work space */
    struct Jet *jets;       /* a value for each link of a chain */
    int has_constants[N_PROGRAMS];

    /* implicit.c */
    Form *linear, *newton; /* each implicit variable's guess, and its step */
    Range *last_implicit;  /* where each was at the last point */
    double *widths;        /* of the trial set around the guess */
    double *matrices;      /* work space */

    /* flow.c */
    Form *paths, *next; /* the plant's states during a step; the next iterate, or new rows */
    double *bounds;     /* work space */
    double h;           /* the next step */

    double time;
    Report *report;
} Run;
