/* Executes a program of the plant or the controller on forms. */

static inline Range truth(Range a)
{
    return !is_defined(a) ? UNDEFINED : (Range){!holds_zero(a), !is_zero(a)};
}

/* The operations whose result moves in steps, and so is only a range. */
static Range stepwise(Run *run, int operation, const Form *a, const Form *b)
{
    const Range x = a->range, y = b->range;
    if (!is_defined(x) || !is_defined(y)) return UNDEFINED;
    switch (operation) {
    case OP_FLOOR: return (Range){floor(x.lo), floor(x.hi)};
    case OP_CEIL: return (Range){ceil(x.lo), ceil(x.hi)};
    case OP_SIGN: return (Range){(x.lo > 0) - (x.lo < 0), (x.hi > 0) - (x.hi < 0)};
    case OP_NOT: return (Range){1 - truth(x).hi, 1 - truth(x).lo};
    case OP_AND: return (Range){truth(x).lo * truth(y).lo, truth(x).hi * truth(y).hi};
    case OP_OR: return (Range){larger(truth(x).lo, truth(y).lo), larger(truth(x).hi, truth(y).hi)};
    case OP_FMOD:
        if (holds_zero(y)) return UNDEFINED;
        if (is_exact(b) && x.lo >= 0 && x.hi - x.lo < 0.5 * fabs(y.lo) && fmod(x.lo, y.lo) <= fmod(x.hi, y.lo))
            return (Range){fmod(x.lo, y.lo), fmod(x.hi, y.lo)};
        return (Range){x.lo < 0 ? -magnitude(y) : 0, x.hi > 0 ? magnitude(y) : 0};
    }
    add(&run->gap, a, -1, b);
    const Range gap = run->gap.range;
    if (!is_defined(gap)) return UNDEFINED;
    if (operation == OP_LT) return (Range){gap.hi < 0, gap.lo < 0};
    if (operation == OP_LE) return (Range){gap.hi <= 0, gap.lo <= 0};
    return operation == OP_NE ? truth(gap) : (Range){is_zero(gap), holds_zero(gap)};
}

/* One column of a table, which is a list of numbers or, for a delay's ring, of rows of the set. */
static const Form *look_up(Run *run, const Instruction *step, Form *to)
{
    const Range index = run->registers[step->a]->range;
    if (!is_defined(index)) return set_range(to, UNDEFINED), to;
    const int64_t last = (int64_t)smaller(larger(index.hi, 0), step->c - 1);
    const int64_t first = (int64_t)smaller(larger(index.lo, 0), step->c - 1), stride = (int64_t)step->value;
    const int is_ring = step->operation == OP_RING;
    if (is_ring && first == last) return run->slots[step->b + first * stride];
    Range all = UNDEFINED;
    for (int64_t row = first; row <= last; row++) {
        const int64_t cell = step->b + row * stride;
        const Range one = is_ring ? run->slots[cell]->range : point(run->problem->tables[cell]);
        all = row > first ? hull(all, one) : one;
    }
    return set_range(to, all), to;
}

static const Form *execute(Run *run, const Instruction *step, int rounds, Form *to)
{
    const int operation = (int)step->operation;
    if (operation == OP_CONST) return set_range(to, point(step->value)), to;
    if (operation == OP_LOAD) return run->slots[step->a];
    if (operation == OP_TABLE || operation == OP_RING) return look_up(run, step, to);
    const Form *a = step->a < 0 ? &ZERO : run->registers[step->a];
    if (operation == OP_CHAIN) return apply_chain(run, step, a, rounds, to), to;
    const Form *b = run->registers[step->b];
    const int is_machine_exact = rounds && is_exact(a) && is_exact(b);
    const double x = a->range.lo, y = b->range.lo;
    switch (operation) {
    case OP_ADD:
    case OP_SUB:
        if (is_machine_exact) set_range(to, point(operation == OP_ADD ? x + y : x - y));
        else add(to, a, operation == OP_ADD ? 1 : -1, b);
        break;
    case OP_MUL:
        if (is_machine_exact) set_range(to, point(x * y));
        else multiply(to, a, b);
        break;
    case OP_FMAX:
    case OP_FMIN: extreme(to, a, b, operation == OP_FMAX ? 1 : -1, &run->gap, rounds ? run->fresh : run->symbols); break;
    case OP_IF_ELSE: {
        const Range condition = truth(a->range);
        if (condition.lo == 1 || condition.hi == 0) return condition.lo == 1 ? b : run->registers[step->c];
        if (is_defined(condition)) either(to, b, run->registers[step->c], &run->gap);
        else set_range(to, UNDEFINED);
        break;
    }
    default: set_range(to, stepwise(run, operation, a, b));
    }
    return to;
}

static inline const Form *output_of(const Run *run, int program, int number)
{
    return run->registers[run->problem->outputs[run->problem->first_output[program] + number]];
}

static void run_program(Run *run, int program)
{
    const Problem *problem = run->problem;
    for (int64_t k = problem->first_instruction[program]; k < problem->first_instruction[program + 1]; k++) {
        const Instruction *step = problem->instructions + k;
        Form *to = run->results + k;
        if (step->is_constant && run->has_constants[program]) continue;
        run->registers[k] = execute(run, step, program == CONTROL, to);
        if (run->registers[k] == to && step->is_shared && !step->is_constant &&
            to->error > 1e-9 * to->spread + 1e-13 * fabs(to->centre) + 1e-100 && run->symbols < run->capacity)
            name_error(to, run->symbols++);
    }
    run->has_constants[program] = 1;
}

/* The first output that may have no value, or -1. */
static int first_undefined(const Run *run, int program)
{
    const int64_t *first = run->problem->first_output + program;
    for (int k = 0; k < first[1] - first[0]; k++)
        if (!is_defined(output_of(run, program, k)->range)) return k;
    return -1;
}

static inline Form *given_slot(Run *run, int64_t slot) { return run->given + (slot - run->problem->rows); }

static int lose(Run *run, int outcome, int culprit)
{
    run->report->culprit = culprit;
    return outcome;
}
