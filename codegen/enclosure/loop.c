/* Encloses all runs of a sampled loop: at each stop the sensors and the controller, then the flow. */
#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "protocol.h"

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT
#endif

#define TRY(call)                      \
    do {                               \
        const int outcome_ = (call);   \
        if (outcome_) return outcome_; \
    } while (0)

#include "ranges.c"
#include "forms.c"
#include "run.h"
#include "chains.c"
#include "programs.c"
#include "implicit.c"
#include "reduction.c"
#include "flow.c"

static int solve_point(Run *run)
{
    forget_guess(run);
    TRY(enclose_implicit(run));
    TRY(confirm_branch(run));
    note_implicit(run);
    return FINE;
}

/* Runs a program whose outputs are the next values of the rows from `first` on. */
static int update_rows(Run *run, int program, int first_output, int first, int count)
{
    for (int i = 0; i < count; i++) {
        const Form *value = output_of(run, program, first_output + i);
        if (!is_defined(value->range)) return lose(run, NO_VALUE, first + i);
        assign(run->next + first + i, value);
    }
    for (int i = first; i < first + count; i++) assign(run->rows + i, run->next + i);
    return FINE;
}

/* Readings wait in a queue of rows for each measurement, for as long as its dead time. */
static int capture(Run *run, const int64_t *places)
{
    run_program(run, SENSED);
    for (int m = 0; m < run->problem->measurements; m++) {
        const Form *value = output_of(run, SENSED, m);
        if (places[2 * m] < places[2 * m + 1] && !is_defined(value->range)) return lose(run, NO_READING, m);
        for (int64_t row = places[2 * m]; row < places[2 * m + 1]; row++) assign(run->rows + row, value);
    }
    return FINE;
}

static int take_readings(Run *run)
{
    const Problem *problem = run->problem;
    for (int m = 0; m < problem->measurements; m++) {
        Form *reading = given_slot(run, problem->first_reading + m);
        const double *sensor = problem->sensors + 3 * m;
        const int64_t first = problem->queues[m], last = problem->queues[m + 1] - 1;
        const Range range = plus(run->rows[first].range, (Range){-sensor[0], sensor[0]});
        assign(reading, run->rows + first);
        if (!is_exact(reading) || sensor[0]) {
            reading->error = up(reading->error + sensor[0] + ULP * magnitude(range));
            name_error(reading, run->symbols++);
            finish(reading, widened(range, 2 * ULP));
        }
        run->report->low = reading->range.lo, run->report->high = reading->range.hi;
        if (!(reading->range.lo >= sensor[1] && reading->range.hi <= sensor[2])) return lose(run, NO_READING, m);
        for (int64_t row = first; row < last; row++) assign(run->rows + row, run->rows + row + 1);
        set_range(run->rows + last, point(0));
    }
    return FINE;
}

/* The program gives the held inputs and the states, then for each ring a row and its values. */
static int take_sample(Run *run)
{
    const Problem *problem = run->problem;
    const int count = (int)problem->controlled, first = (int)problem->states;
    run->fresh = run->symbols;
    TRY(take_readings(run));
    run_program(run, CONTROL);
    if (first_undefined(run, CONTROL) >= 0) return lose(run, NO_CONTROL, first_undefined(run, CONTROL));
    for (int pass = 0; pass < 2; pass++) {
        if (pass) TRY(update_rows(run, CONTROL, 0, first, count));
        for (int r = 0, output = count; r < problem->rings; r++) {
            const int64_t *ring = problem->ring_shapes + 3 * r;
            const Range row = output_of(run, CONTROL, output++)->range;
            if (!pass && !(row.lo == row.hi && row.lo >= 0 && row.lo < ring[1])) return lose(run, NO_CONTROL, output - 1);
            /* What is stored may be a row that the update replaces, so it is copied first. */
            if (!pass) run->bounds[r] = row.lo;
            for (int64_t j = 0, cell = ring[0] + (int64_t)run->bounds[r] * ring[2]; j < ring[2]; j++, output++)
                if (pass) assign(run->rows + cell + j, run->next + cell + j);
                else assign(run->next + cell + j, output_of(run, CONTROL, output));
        }
    }
    return FINE;
}

static int start_states(Run *run)
{
    const int states = (int)run->problem->states;
    run_program(run, START);
    TRY(update_rows(run, START, 0, 0, states + (int)run->problem->controlled));
    TRY(solve_point(run));
    /* A lagged sensor starts at rest. */
    run_program(run, AT_REST);
    return update_rows(run, AT_REST, 0, 0, states);
}

static int arrive(Run *run, const Stop *stop, int64_t number, double *envelope)
{
    const Problem *problem = run->problem;
    const int64_t pieces = 3 * problem->inputs;
    set_range(given_slot(run, problem->rows), point(run->time));
    for (int k = 0; k < pieces; k++)
        set_range(given_slot(run, problem->rows + 1 + k), point(problem->pieces[number * pieces + k]));
    if (stop->starts) TRY(start_states(run));
    TRY(solve_point(run));
    TRY(capture(run, problem->captures + 2 * problem->measurements * number));
    if (stop->samples) {
        TRY(take_sample(run));
        if (problem->implicit_reads_inputs) TRY(solve_point(run));
    }
    TRY(check_requirements(run, stop->required_here));
    if (stop->output >= 0) {
        const int outer = run->symbols;
        run_program(run, RECORDED);
        run->symbols = outer;
        for (int k = 0; k < problem->signals; k++)
            memcpy(envelope + 2 * (stop->output * problem->signals + k), &output_of(run, RECORDED, k)->range, sizeof(Range));
    }
    return limit_symbols(run);
}

EXPORT void release(Run *run)
{
    free(run->storage), free(run->rows), free(run->slots), free(run->jets), free(run->last_implicit), free(run->widths);
    free(run);
}

/* `set` has a row for each of the problem's: the centre, the error, the range, then the slopes. */
EXPORT Run *create(const Problem *problem, const double *set, int64_t symbols, Report *report)
{
    Run *run = calloc(1, sizeof *run);
    if (!run) return NULL;
    const int64_t rows = problem->rows, n = problem->implicit, steps = problem->first_instruction[N_PROGRAMS];
    const int64_t slots = problem->first_reading + problem->measurements, forms = slots + 2 * rows + 2 * n + steps;
    /* Programs may name errors until only room for the symbols that are needed is left. */
    run->capacity = (int)(2 * (symbols + problem->most_symbols + rows) + 400);
    const int64_t stride = run->capacity + 4 * (rows + n + problem->measurements) + 16;
    run->storage = malloc((forms + 1) * stride * sizeof(double));
    run->rows = calloc(forms, sizeof(Form));
    run->slots = calloc(slots + steps, sizeof(Form *));
    run->jets = calloc(problem->longest_chain + 1, sizeof(Jet));
    run->last_implicit = calloc(n + 1, sizeof(Range));
    run->widths = calloc(n + 2 * n * n + 2 * rows + 1, sizeof(double));
    if (!(run->storage && run->rows && run->slots && run->jets && run->last_implicit && run->widths))
        return release(run), NULL;
    for (int64_t k = 0; k < forms; k++) run->rows[k].slope = run->storage + k * stride;
    run->gap.slope = run->storage + forms * stride;
    run->given = run->rows + rows, run->paths = run->rows + slots, run->next = run->paths + rows;
    run->linear = run->next + rows, run->newton = run->linear + n, run->results = run->newton + n;
    run->registers = run->slots + slots, run->matrices = run->widths + n, run->bounds = run->matrices + 2 * n * n;
    for (int64_t k = 0; k < slots; k++) run->slots[k] = run->rows + k;
    run->problem = problem, run->report = report, run->symbols = (int)symbols, run->h = DBL_MAX;
    for (int64_t i = 0; i < rows + n; i++, set += 4 + symbols) {
        Form *row = run->rows + i;
        if (i >= rows) {
            run->last_implicit[i - rows] = (Range){set[2], set[3]};
            continue;
        }
        row->centre = set[0], row->error = set[1], row->length = (int)symbols;
        memcpy(row->slope, set + 4, symbols * sizeof *set);
        finish(row, (Range){set[2], set[3]});
    }
    return run;
}

/* Fills `set`, unless it is NULL, as `create` takes it, and returns the number of symbols. */
EXPORT int64_t read_set(const Run *run, double *set)
{
    const int64_t rows = run->problem->rows;
    for (int64_t i = 0; set && i < rows + run->problem->implicit; i++, set += 4 + run->symbols) {
        const Form *row = i < rows ? run->rows + i : &ZERO;
        const Range range = i < rows ? row->range : run->last_implicit[i - rows];
        set[0] = row->centre, set[1] = row->error, set[2] = range.lo, set[3] = range.hi;
        for (int j = 0; j < run->symbols; j++) set[4 + j] = slope_of(row, j);
    }
    return run->symbols;
}

/* Does what is due at the stops from `first` to before `end`, and flows on from each to the next. */
EXPORT int advance(Run *run, int64_t first, int64_t end, double *envelope)
{
    int outcome = FINE;
    for (int64_t number = first; number < end && !outcome; number++) {
        const Stop *stop = run->problem->stops + number;
        run->time = stop->time;
        outcome = arrive(run, stop, number, envelope);
        if (!outcome && stop->next_time > stop->time) outcome = flow(run, stop->next_time, stop->required_after);
    }
    run->report->time = run->time;
    return outcome;
}
