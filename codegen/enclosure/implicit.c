/* Encloses the implicit variables, for every value of the symbols. */

/* An approximate inverse, by Gauss and Jordan. `a` is used up. Nothing relies on its accuracy. */
static int invert(double *a, double *inverse, int n)
{
    for (int i = 0; i < n; i++) {
        double size = 0;
        for (int j = 0; j < n; j++) size = larger(size, fabs(a[i * n + j]));
        for (int j = 0; j < n; j++) a[i * n + j] /= size, inverse[i * n + j] = (i == j) / size;
    }
    for (int k = 0; k < n; k++) {
        int best = k;
        for (int i = k; i < n; i++)
            if (fabs(a[i * n + k]) > fabs(a[best * n + k])) best = i;
        const double pivot = a[best * n + k];
        if (!(fabs(pivot) > 0)) return 0;
        for (double *m = a; m; m = m == a ? inverse : NULL)
            for (int j = 0; j < n; j++) {
                const double value = m[best * n + j] / pivot;
                m[best * n + j] = m[k * n + j], m[k * n + j] = value;
            }
        for (int i = 0; i < n; i++) {
            const double ratio = i == k ? 0 : a[i * n + k];
            for (int j = 0; j < n; j++) a[i * n + j] -= ratio * a[k * n + j], inverse[i * n + j] -= ratio * inverse[k * n + j];
        }
    }
    return 1;
}

/* Tries z = guess + width * (new symbols), as Krawczyk does. If Newton's map sends that set into
   its inside, it holds a root (Brouwer), and each root in it lies in the image. */
static int newton_enclosure(Run *run)
{
    const int n = (int)run->problem->implicit, outer = run->symbols;
    Form *z = given_slot(run, run->problem->first_implicit);
    double *matrix = run->matrices, *inverse = matrix + n * n;
    for (int turn = 0; turn < 25; turn++) {
        run->symbols = outer + n;
        for (int i = 0; i < n; i++) {
            assign(z + i, run->linear + i);
            z[i].error = run->widths[i] + 1e-13 * fabs(z[i].centre) + 1e-60;
            run->widths[i] = z[i].error;
            name_error(z + i, outer + i);
            finish(z + i, UNDEFINED);
        }
        run_program(run, RESIDUALS);
        if (first_undefined(run, RESIDUALS) >= 0) break;
        for (int k = 0; k < n * n; k++) matrix[k] = slope_of(output_of(run, RESIDUALS, k / n), outer + k % n);
        if (!invert(matrix, inverse, n)) break;
        int is_inside = 1;
        for (int i = 0; i < n; i++) {
            Form *step = run->newton + i;
            set_range(step, point(0));
            for (int j = 0; j < n; j++) {
                combine(step, 1, step, -inverse[i * n + j], output_of(run, RESIDUALS, j), 0, 0);
                finish(step, UNDEFINED);
            }
            lengthen(step, outer + n);
            step->slope[outer + i] += 1, step->error = up(step->error + ULP * (1 + fabs(step->slope[outer + i])));
            finish(step, UNDEFINED);
            is_inside &= magnitude(step->range) < 1;
        }
        for (int i = 0; i < n; i++) {
            Form *guess = run->linear + i;
            const Form *step = run->newton + i;
            const double rest = spread_over(step, outer, run->symbols) + step->error;
            const double move = fabs(step->centre) + spread_over(step, 0, outer);
            if (is_inside) combine(z + i, 1, guess, run->widths[i], step, 0, 0), finish(z + i, UNDEFINED);
            combine(guess, 1, guess, run->widths[i], step, 0, 0);
            guess->length = guess->length < outer ? guess->length : outer, guess->error = 0;
            finish(guess, UNDEFINED);
            /* Once the guess has settled, the width must make room for the remainder. */
            run->widths[i] *= turn < 1 && !is_inside && move > 4 * rest ? 1.3 * rest : 1.3 * rest + 0.02 * smaller(move, 10 * rest);
        }
        if (is_inside) return 1;
    }
    run->symbols = outer;
    return 0;
}

/* The sign that the one residual has at z for all symbols, or 0. */
static int residual_sign(Run *run, double z)
{
    const int outer = run->symbols;
    set_range(given_slot(run, run->problem->first_implicit), point(z));
    run_program(run, RESIDUALS);
    run->symbols = outer;
    const Range g = output_of(run, RESIDUALS, 0)->range;
    return (g.lo > 0) - (g.hi < 0);
}

/* Two values at which a single residual has opposite signs. This holds no correlation, but works
   where the set spans an equivalence point. */
static Range bracket(Run *run)
{
    double ends[2], inner[2];
    int signs[2];
    const double centre = middle(run->last_implicit[0]), scale = run->problem->swings[run->problem->states];
    for (double least = 1e-3 * scale; least < 1e3 * scale; least *= 8) {
        for (int side = 0; side < 2; side++) {
            double distance = (side ? 1 : -1) * least;
            for (int turn = 0; !(signs[side] = residual_sign(run, ends[side] = centre + distance)); turn++, distance *= 1.5)
                if (turn == 50) return UNDEFINED;
        }
        if (signs[0] == signs[1]) continue;
        for (int side = 0; side < 2; side++) {
            inner[side] = ends[!side];
            for (int halving = 0; halving < 14; halving++) {
                const double z = 0.5 * ends[side] + 0.5 * inner[side];
                *(residual_sign(run, z) == signs[side] ? ends + side : inner + side) = z;
            }
        }
        return (Range){ends[0], ends[1]};
    }
    return UNDEFINED;
}

static void forget_guess(Run *run)
{
    for (int i = 0; i < run->problem->implicit; i++) {
        set_range(run->linear + i, point(middle(run->last_implicit[i])));
        run->widths[i] = 0;
    }
}

static int enclose_implicit(Run *run)
{
    if (!run->problem->implicit || newton_enclosure(run)) return FINE;
    const Range found = run->problem->implicit == 1 ? bracket(run) : UNDEFINED;
    if (!is_defined(found)) return lose(run, NO_ROOT, 0);
    set_range(run->linear, point(middle(found)));
    run->widths[0] = 0;
    if (newton_enclosure(run)) return FINE;
    Form *z = given_slot(run, run->problem->first_implicit);
    set_range(z, found);
    name_error(z, run->symbols++);
    forget_guess(run);
    run->report->brackets++;
    return FINE;
}

/* Whether the Jacobian is regular all over the box in `trial`. */
static int is_regular(Run *run, const Form *trial)
{
    const int n = (int)run->problem->implicit, outer = run->symbols;
    double *matrix = run->matrices, *inverse = matrix + n * n;
    for (int i = 0; i < n; i++) run->slots[run->problem->first_implicit + i] = trial + i;
    run_program(run, JACOBIAN);
    run->symbols = outer;
    for (int i = 0; i < n; i++) run->slots[run->problem->first_implicit + i] = given_slot(run, run->problem->first_implicit + i);
    if (first_undefined(run, JACOBIAN) >= 0) return 0;
    if (n == 1) return !holds_zero(output_of(run, JACOBIAN, 0)->range);
    for (int k = 0; k < n * n; k++) matrix[k] = middle(output_of(run, JACOBIAN, k)->range);
    if (!invert(matrix, inverse, n)) return 0;
    for (int i = 0; i < n; i++) {
        double sum = 0;
        for (int j = 0; j < n; j++) {
            Range entry = point(-(i == j));
            for (int k = 0; k < n; k++) entry = plus(entry, scaled(inverse[i * n + k], output_of(run, JACOBIAN, k * n + j)->range));
            sum = up(sum + magnitude(entry) * (radius(trial[j].range) / radius(trial[i].range)));
        }
        if (!(sum < 1)) return 0;
    }
    return 1;
}

/* The root that was enclosed is the one that the plant is on, if there is no other root between it
   and where the plant last was. */
static int confirm_branch(Run *run)
{
    const int n = (int)run->problem->implicit;
    const Form *z = given_slot(run, run->problem->first_implicit);
    Form *trial = run->newton;
    for (int parts = 1; n && parts <= (n == 1 ? 64 : 1); parts *= 4) {
        int all = 1;
        for (int k = 0; all && k < parts; k++) {
            for (int i = 0; i < n; i++) {
                /* A little wider, so that no root can leave between two steps. */
                const Range both = hull(z[i].range, run->last_implicit[i]);
                const Range whole = around(middle(both), 1.01 * radius(both) + 1e-12 * magnitude(both) + 1e-60);
                const double width = (whole.hi - whole.lo) / parts;
                set_range(trial + i, (Range){whole.lo + k * width, k + 1 < parts ? whole.lo + (k + 1) * width : whole.hi});
            }
            all = is_regular(run, trial);
        }
        if (all) return FINE;
    }
    return n ? lose(run, NO_ROOT, 0) : FINE;
}

static void note_implicit(Run *run)
{
    for (int i = 0; i < run->problem->implicit; i++)
        run->last_implicit[i] = given_slot(run, run->problem->first_implicit + i)->range;
}
