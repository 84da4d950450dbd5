/* A chain is a part of an expression that is a smooth function of one value, such as a titration
   curve. It is linearised as a whole, which loses far less than doing so step by step. */

/* Over a range of the argument: the function, its two derivatives, and how far from the function
   the result can be if each step is rounded to a double. */
typedef struct Jet {
    Range value, slope, bend;
    double slip;
} Jet;

static inline Range blurred(const Jet *a) { return a->slip ? plus(a->value, (Range){-a->slip, a->slip}) : a->value; }

static inline Jet rounded(Jet result, double inherited, double share)
{
    result.slip = up(inherited + share * (magnitude(result.value) + inherited)) + TINY;
    return result;
}

static Jet product(const Jet *a, const Jet *b)
{
    const Range cross = scaled(2, times(a->slope, b->slope));
    return (Jet){times(a->value, b->value), plus(times(a->slope, b->value), times(a->value, b->slope)),
                 plus(plus(times(a->bend, b->value), times(a->value, b->bend)), cross), 0};
}

static inline double product_slip(const Jet *a, const Jet *b)
{
    return magnitude(a->value) * b->slip + (magnitude(b->value) + b->slip) * a->slip;
}

/* A function and its derivatives on the range x. */
static Jet elementary(int operation, Range x, double exponent)
{
    const Range one = point(1);
    Range y, r;
    switch (operation) {
    case OP_SQ: return (Jet){squared(x), scaled(2, x), point(2), 0};
    case OP_INV: return y = inverse(x), (Jet){y, negated(squared(y)), scaled(2, times(y, squared(y))), 0};
    case OP_EXP: return y = rising(exp, x, 1), (Jet){y, y, y, 0};
    case OP_LOG: return r = inverse(x), (Jet){rising(log, x, x.lo >= 1), r, negated(squared(r)), 0};
    case OP_SQRT:
        y = rising(sqrt, x, 1), r = inverse(y);
        return (Jet){y, scaled(0.5, r), scaled(-0.25, times(r, squared(r))), 0};
    case OP_POW:
        y = power(x, exponent), r = holds_zero(x) ? UNDEFINED : inverse(x);
        if (exponent >= 2 && exponent < 1e15 && holds_zero(x))
            return (Jet){y, scaled(exponent, power(x, exponent - 1)),
                         times(scaled(exponent, point(exponent - 1)), power(x, exponent - 2)), 0};
        return (Jet){y, scaled(exponent, times(y, r)),
                     times(scaled(exponent, minus(point(exponent), one)), times(y, squared(r))), 0};
    case OP_SIN: return y = wave(sin, 0.25, x), (Jet){y, wave(cos, 0, x), negated(y), 0};
    case OP_COS: return y = wave(cos, 0, x), (Jet){y, negated(wave(sin, 0.25, x)), negated(y), 0};
    case OP_TANH:
        y = rising(tanh, x, x.lo >= 0), r = minus(one, squared(y));
        return (Jet){y, r, scaled(-2, times(y, r)), 0};
    case OP_ATAN:
        r = inverse(plus(one, squared(x)));
        return (Jet){rising(atan, x, x.lo >= 0), r, scaled(-2, times(x, squared(r))), 0};
    case OP_ERF:
        r = times((Range){1.128379167095512, 1.128379167095513}, rising(exp, negated(squared(x)), 1));
        return (Jet){rising(erf, x, x.lo >= 0), r, scaled(-2, times(x, r)), 0};
    default: return (Jet){widened(x, LIBRARY_ERROR), one, point(0), 0};
    }
}

static Jet composed(int operation, const Jet *a, double exponent, int rounds)
{
    const Jet f = elementary(operation, rounds ? blurred(a) : a->value, exponent);
    const Jet result = {f.value, times(f.slope, a->slope),
                        plus(times(f.bend, squared(a->slope)), times(f.slope, a->bend)), 0};
    if (!rounds) return result;
    const double share = operation == OP_SQ || operation == OP_INV || operation == OP_SQRT ? ULP : LIBRARY_ERROR;
    const double inherited = a->slip ? magnitude(f.slope) * a->slip : 0;
    /* Where the slope is unbounded, the two values still lie in one range. */
    return rounded(result, smaller(inherited, f.value.hi - f.value.lo), share);
}

/* `rounds` says whether the chain is a controller's, which a machine evaluates in doubles. */
static Jet run_chain(Run *run, const Instruction *chain, Range argument, int rounds)
{
    const Instruction *steps = run->problem->links + chain->b;
    Jet *jets = run->jets;
    jets[0] = (Jet){argument, point(1), point(0), 0};
    for (int k = 0; k < chain->c; k++) {
        const Instruction *step = steps + k;
        Jet *to = jets + k + 1, other;
        if (step->operation == OP_LOAD) {
            *to = (Jet){run->registers[step->a]->range, point(0), point(0), 0};
            continue;
        }
        const Jet *a = jets + step->a, *b = jets + step->b;
        switch (step->operation) {
        case OP_NEG: *to = (Jet){negated(a->value), negated(a->slope), negated(a->bend), a->slip}; break;
        case OP_SUB:
            other = (Jet){negated(b->value), negated(b->slope), negated(b->bend), b->slip}, b = &other;
            /* fall through */
        case OP_ADD:
            *to = (Jet){plus(a->value, b->value), plus(a->slope, b->slope), plus(a->bend, b->bend), 0};
            if (rounds) *to = rounded(*to, a->slip + b->slip, ULP);
            break;
        case OP_DIV:
            other = composed(OP_INV, b, 0, rounds), b = &other;
            /* fall through */
        case OP_MUL:
            *to = product(a, b);
            if (rounds) *to = rounded(*to, product_slip(a, b), ULP);
            break;
        default: *to = composed((int)step->operation, a, step->value, rounds);
        }
    }
    return jets[chain->c];
}

/* With exact values throughout, a machine's result is known to the bit. NaN if they are not. */
static double run_exactly(Run *run, const Instruction *chain, double argument)
{
    const Instruction *steps = run->problem->links + chain->b;
    Jet *jets = run->jets;
    jets[0].slip = argument;
    for (int k = 0; k < chain->c; k++) {
        const int is_load = steps[k].operation == OP_LOAD;
        const Form *loaded = is_load ? run->registers[steps[k].a] : NULL;
        const double a = is_load ? 0 : jets[steps[k].a].slip, b = is_load ? 0 : jets[steps[k].b].slip;
        double *to = &jets[k + 1].slip;
        switch (steps[k].operation) {
        case OP_LOAD: *to = is_exact(loaded) ? loaded->range.lo : NAN; break;
        case OP_NEG: *to = -a; break;
        case OP_ADD: *to = a + b; break;
        case OP_SUB: *to = a - b; break;
        case OP_MUL: *to = a * b; break;
        case OP_DIV: *to = a / b; break;
        case OP_SQ: *to = a * a; break;
        case OP_INV: *to = 1 / a; break;
        case OP_SQRT: *to = sqrt(a); break;
        default: return NAN;
        }
        if (!isfinite(*to)) return NAN;
    }
    return jets[chain->c].slip;
}

enum { MOST_PARTS = 64 };

/* f(x) - slope * (x - centre) over `parts` parts of the range, each by Taylor's theorem. */
static Range linearise_chain(Run *run, const Instruction *chain, Range x, int parts, int rounds,
                             double *slope, Range *values)
{
    Jet over[MOST_PARTS], at[MOST_PARTS];
    Range part[MOST_PARTS], rest = UNDEFINED;
    const double centre = middle(x);
    for (int k = 0; k < parts; k++) {
        part[k].lo = k ? part[k - 1].hi : x.lo;
        part[k].hi = k == parts - 1 ? x.hi : smaller(x.lo + (x.hi - x.lo) * (k + 1) / parts, x.hi);
        over[k] = run_chain(run, chain, part[k], rounds);
        at[k] = run_chain(run, chain, point(middle(part[k])), 0);
    }
    const double rise = middle(at[parts - 1].value) - middle(at[0].value);
    *slope = parts > 1 ? rise / (middle(part[parts - 1]) - middle(part[0])) : middle(at[0].slope);
    if (!isfinite(*slope)) *slope = 0;
    for (int k = 0; k < parts; k++) {
        const double m = middle(part[k]);
        const Range offset = minus(part[k], point(m)), slip = {-over[k].slip, over[k].slip};
        const Range curved = plus(at[k].value, scaled(0.5, times(over[k].bend, squared(offset))));
        const Range tilted = plus(curved, times(minus(at[k].slope, point(*slope)), offset));
        if (!is_defined(over[k].value) || !is_defined(slip)) return UNDEFINED;
        Range value = meet(over[k].value, plus(curved, times(at[k].slope, offset)));
        Range off = meet(minus(value, scaled(*slope, offset)), tilted);
        off = plus(minus(off, scaled(*slope, minus(point(m), point(centre)))), slip);
        /* Ranges that are rounded outwards hold a machine's result too. */
        value = meet(plus(value, slip), over[k].value);
        rest = k ? hull(rest, off) : off, *values = k ? hull(*values, value) : value;
    }
    return rest;
}

static void apply_chain(Run *run, const Instruction *chain, const Form *x, int rounds, Form *to)
{
    if (!is_defined(x->range)) return set_range(to, UNDEFINED);
    if (is_exact(x)) {
        const double exact = rounds ? run_exactly(run, chain, x->range.lo) : NAN;
        return set_range(to, isnan(exact) ? run_chain(run, chain, x->range, rounds).value : point(exact));
    }
    Range rest, values = UNDEFINED;
    double slope;
    for (int parts = 1;; parts *= 4) {
        rest = linearise_chain(run, chain, x->range, parts, rounds, &slope, &values);
        const double linear = fabs(slope) * radius(x->range) + 1e-11 * magnitude(values);
        if (parts == MOST_PARTS || radius(rest) <= (parts == 1 ? 0.02 : 0.04 * parts) * linear) break;
        if (parts > 1 && radius(rest) <= 1e-3 * magnitude(values)) break;
    }
    if (!is_defined(rest)) return set_range(to, UNDEFINED);
    rest = minus(rest, scaled(slope, point(middle(x->range))));
    combine(to, slope, x, 0, &ZERO, middle(rest), radius(rest));
    finish(to, values);
}
