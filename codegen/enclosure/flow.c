/* Validated integration of the plant between two stops, by Picard iteration.

   Within a step, s runs from -1 to 1 with the time. A path is a form in the set's symbols, in s
   times each of them, in s itself, and in symbols that may change freely with time. If integrating
   the rates along a set of paths gives paths inside that set, every solution is among them. */

static int check_requirements(Run *run, int64_t active)
{
    const Problem *problem = run->problem;
    const int outer = run->symbols;
    if (!active) return FINE;
    run_program(run, REQUIRED);
    run->symbols = outer;
    for (int r = 0; r < problem->requirements; r++) {
        const Range value = output_of(run, REQUIRED, r)->range;
        if (!(active >> r & 1) || (value.lo >= problem->limits[2 * r] && value.hi <= problem->limits[2 * r + 1])) continue;
        run->report->low = value.lo, run->report->high = value.hi;
        return lose(run, OUTSIDE, r);
    }
    return FINE;
}

/* Integrates the rate f from the state x into the path `to`, and returns the size of what a path
   cannot follow: the bend of the odd terms, and all that changes freely with time. */
static double integrate(Form *to, const Form *x, const Form *f, double h, int count, double *bend, double *free_part)
{
    const int s = 2 * count;
    to->length = s + 1;
    for (int j = 0; j < count; j++) {
        to->slope[count + j] = 0.5 * h * slope_of(f, j);
        to->slope[j] = slope_of(x, j) + to->slope[count + j] - 0.125 * h * slope_of(f, count + j);
    }
    to->slope[s] = 0.5 * h * f->centre;
    to->centre = x->centre + to->slope[s] - 0.125 * h * slope_of(f, s);
    *bend = 0.125 * h * spread_over(f, count, s + 1);
    *free_part = h * (spread_over(f, s + 1, f->length) + f->error);
    const double size = fabs(x->centre) + x->spread + 2 * h * (fabs(f->centre) + reach_of(f));
    return up(x->error + *bend + *free_part + 4 * ULP * size) + TINY;
}

static double distance(const Form *a, const Form *b, int length)
{
    double sum = fabs(a->centre - b->centre);
    for (int j = 0; j < length; j++) sum += fabs(slope_of(a, j) - slope_of(b, j));
    return sum * (1 + (length + 8) * ULP);
}

/* Finds paths that hold every solution over h. `roughness` compares what the step's length costs
   with what is allowed. On success, the rates along them are the outputs of RATES. */
static int find_paths(Run *run, double h, int count, double *roughness)
{
    const Problem *problem = run->problem;
    const int n = (int)problem->states, s = 2 * count;
    double *width = run->bounds, *at_rest = width + n;
    for (int i = 0; i < n; i++) {
        assign(run->next + i, run->rows + i);
        width[i] = run->rows[i].error;
        run->slots[i] = run->paths + i;
    }
    forget_guess(run);
    for (int turn = 0; turn < 14 + n; turn++) {
        for (int i = 0; i < n; i++) {
            Form *path = run->paths + i;
            assign(path, run->next + i);
            path->error = width[i];
            name_error(path, s + 1 + i);
            finish(path, turn ? UNDEFINED : run->rows[i].range);
        }
        run->symbols = s + 1 + n;
        TRY(enclose_implicit(run));
        run_program(run, RATES);
        const int undefined = first_undefined(run, RATES);
        if (undefined >= 0) return lose(run, NO_RATE, undefined);
        int is_inside = turn > 0, worst = 0;
        *roughness = 0;
        for (int i = 0; i < n; i++) {
            const Form *x = run->rows + i, *f = output_of(run, RATES, i);
            double bend, free_part;
            const double needed = integrate(run->next + i, x, f, h, count, &bend, &free_part);
            const double moved = distance(run->next + i, run->paths + i, s + 1);
            is_inside &= up(needed + moved) < width[i];
            width[i] = 1.25 * needed + (turn ? 0.02 * smaller(moved, 10 * needed) : 0);
            /* The set's own width leaves a remainder too, which no shorter step lowers. */
            if (!turn) at_rest[i] = h * spread_over(f, s + 1 + n, f->length) + h * f->error;
            if (!turn && problem->rates_read_time) at_rest[i] = 0;
            const double size = reach_of(x) + h * spread_over(f, 0, count) + 1e-3 * problem->swings[i];
            const double rough = (bend + larger(free_part - at_rest[i], 0)) / (problem->coarseness * size);
            if (!(rough <= *roughness)) *roughness = rough, worst = i;
        }
        if (is_inside) return confirm_branch(run);
        if (turn && !(*roughness < 100)) return lose(run, NO_STEP, worst);
    }
    return lose(run, NO_STEP, 0);
}

/* Over a whole step the odd terms cancel, and a symbol that changes with time gives its mean. */
static void finish_step(Run *run, double h, int count)
{
    const int n = (int)run->problem->states, s = 2 * count, added = run->symbols - s - 1;
    for (int i = 0; i < n; i++) {
        const Form *x = run->rows + i, *f = output_of(run, RATES, i);
        Form *to = run->next + i;
        if (is_zero(f->range)) {
            assign(to, x);
            continue;
        }
        for (int j = 0; j < count; j++) to->slope[j] = slope_of(x, j) + h * slope_of(f, j);
        for (int j = 0; j < added; j++) to->slope[count + j] = h * slope_of(f, s + 1 + j);
        const double size = fabs(x->centre) + x->spread + h * (fabs(f->centre) + reach_of(f));
        to->centre = x->centre + h * f->centre, to->length = count + added;
        to->error = up(x->error + h * f->error + 4 * ULP * size) + TINY;
        finish(to, plus(x->range, times(widened(point(h), 2 * ULP), f->range)));
    }
    for (int i = 0; i < n; i++) assign(run->rows + i, run->next + i);
    run->symbols = count + added;
}

static int flow(Run *run, double end, int64_t active)
{
    const Problem *problem = run->problem;
    const double whole = end - run->time;
    Form *time = given_slot(run, problem->rows);
    int outcome = FINE;
    while (run->time < end) {
        const double left = end - run->time, parts = ceil(left / run->h * (1 - 1e-9));
        const double next = parts > 1 ? run->time + left / parts : end, h = next - run->time;
        const int count = run->symbols;
        if (++run->report->steps > problem->most_steps) return outcome ? outcome : TOO_MANY_STEPS;
        if (!(h > 1e-14 * whole)) return outcome ? outcome : NO_STEP;
        set_range(time, (Range){run->time, next});
        name_error(time, 2 * count);
        time->slope[2 * count] = 0.5 * h, time->error = 8 * ULP * magnitude(time->range);
        double roughness = 0;
        outcome = find_paths(run, h, count, &roughness);
        if (!outcome && roughness <= 2) outcome = check_requirements(run, active);
        for (int i = 0; i < problem->states; i++) run->slots[i] = run->rows + i;
        if (outcome || roughness > 2) {
            run->symbols = count;
            if (outcome == OUTSIDE && h < 1e-3 * whole) return outcome;
            run->h = h * (outcome ? 0.3 : larger(0.9 / sqrt(roughness), 0.2));
            continue;
        }
        note_implicit(run);
        finish_step(run, h, count);
        run->time = next;
        run->h = larger(h * smaller(0.9 / sqrt(roughness + 1e-9), 2), roughness < 0.8 ? run->h : 0);
        TRY(limit_symbols(run));
    }
    return FINE;
}
