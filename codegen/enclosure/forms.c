/* Affine forms: centre + sum of slope[j] * symbol j + error, with each symbol in -1..1.

   A symbol is the same number in every form, which is what keeps a feedback loop from falling
   apart into independent intervals. Each operation adds its own rounding to the error. */

typedef struct {
    double centre, error;
    double spread; /* at least the sum of the slopes' sizes */
    Range range;   /* also holds the value, and may be narrower than the form */
    int length;    /* the slopes after this are zero */
    double *slope;
} Form;

static inline int is_exact(const Form *x) { return x->range.lo == x->range.hi; }
static inline double reach_of(const Form *x) { return up(x->spread + x->error); }
static inline double slope_of(const Form *x, int j) { return j < x->length ? x->slope[j] : 0; }

static inline double sum_of_sizes(const double *values, int first, int end)
{
    double sums[4] = {0};
    int j = first;
    for (; j + 4 <= end; j += 4)
        for (int k = 0; k < 4; k++) sums[k] += fabs(values[j + k]);
    for (; j < end; j++) sums[0] += fabs(values[j]);
    return (sums[0] + sums[1] + sums[2] + sums[3]) * (1 + (end - first + 8) * ULP);
}

static inline double spread_over(const Form *x, int first, int end)
{
    return first < x->length ? sum_of_sizes(x->slope, first, end < x->length ? end : x->length) : 0;
}

static inline void set_range(Form *x, Range range)
{
    x->range = is_defined(range) ? range : UNDEFINED;
    x->centre = middle(x->range), x->error = radius(x->range), x->spread = 0, x->length = 0;
}

/* After its slopes were written. `known` is another enclosure, or undefined if there is none. */
static inline void finish(Form *x, Range known)
{
    x->spread = sum_of_sizes(x->slope, 0, x->length);
    x->range = meet(around(x->centre, reach_of(x)), known);
    if (is_exact(x) || !(reach_of(x) <= DBL_MAX)) set_range(x, x->range);
}

static inline void assign(Form *to, const Form *from)
{
    double *slope = to->slope;
    if (to == from) return;
    memcpy(slope, from->slope, from->length * sizeof *slope);
    *to = *from, to->slope = slope;
}

static inline void lengthen(Form *x, int length)
{
    for (; x->length < length; x->length++) x->slope[x->length] = 0;
}

/* Gives the error a symbol, so that it is the same wherever the value is used. */
static inline void name_error(Form *x, int symbol)
{
    lengthen(x, symbol + 1);
    x->slope[symbol] = x->error, x->spread = up(x->spread + x->error), x->error = 0;
}

/* to = p a + q b + shift +- error, still to be finished. `to` may be a. */
static inline void combine(Form *to, double p, const Form *a, double q, const Form *b, double shift, double error)
{
    const int shared = a->length < b->length ? a->length : b->length;
    const double size = fabs(p) * (fabs(a->centre) + a->spread) + fabs(q) * (fabs(b->centre) + b->spread);
    double *slope = to->slope;
    const double *of_a = a->slope, *of_b = b->slope;
    for (int j = 0; j < shared; j++) slope[j] = p * of_a[j] + q * of_b[j];
    for (int j = shared; j < a->length; j++) slope[j] = p * of_a[j];
    for (int j = shared; j < b->length; j++) slope[j] = q * of_b[j];
    to->error = up(fabs(p) * a->error + fabs(q) * b->error + error + 2 * ULP * (size + fabs(shift))) + TINY;
    to->centre = p * a->centre + q * b->centre + shift;
    to->length = a->length + b->length - shared;
}

static const Form ZERO = {0, 0, 0, {0, 0}, 0, (double *)&ZERO};

/* `combine` allows for more rounding than a machine's own sum has, so this covers that too. */
static void add(Form *to, const Form *a, double sign, const Form *b)
{
    const Range range = plus(a->range, sign > 0 ? b->range : negated(b->range));
    if (!is_defined(range)) return set_range(to, UNDEFINED);
    if (is_zero(b->range) || (is_zero(a->range) && sign > 0)) return assign(to, is_zero(b->range) ? a : b);
    combine(to, 1, a, sign, b, 0, ULP * magnitude(range));
    finish(to, range);
}

static void multiply(Form *to, const Form *a, const Form *b)
{
    const Range range = times(a->range, b->range);
    if (!is_defined(range) || is_zero(range)) return set_range(to, range);
    /* A symbol's square lies in 0..1, not in -1..1. */
    const int shared = a->length < b->length ? a->length : b->length;
    double squares = 0, sizes = 0;
    for (int j = 0; j < shared; j++) squares += a->slope[j] * b->slope[j], sizes += fabs(a->slope[j] * b->slope[j]);
    const double product = a->centre * b->centre, whole = up(reach_of(a) * reach_of(b));
    const double rounding = ULP * ((shared + 8) * whole + fabs(product) + magnitude(range));
    combine(to, b->centre, a, a->centre, b, 0.5 * squares - product, whole - 0.5 * sizes + rounding);
    finish(to, range);
}

/* A limit that noise reaches moves a value no further than other noise could. So the symbols from
   `fresh` on give up half of the gap's overlap with zero, or all that they have if it is mostly
   below. Returns the size of the error that takes their place. Unlike scaling all symbols alike,
   this keeps the feedback whole. */
static double loosen_noise(Form *gap, int fresh)
{
    const double noise = spread_over(gap, fresh, gap->length), overlap = reach_of(gap) - gap->centre;
    const double share = gap->centre < 0 ? 1 : smaller(0.5 * overlap / noise, 1);
    if (!(noise > 0 && share > 0)) return 0;
    for (int j = fresh; j < gap->length; j++) gap->slope[j] *= 1 - share;
    finish(gap, UNDEFINED);
    return up((share + 4 * ULP) * noise);
}

/* A small step `a` that a wide value cuts short, as in anti-windup, only ends nearer its `edge`. */
static void cut_short(Form *to, const Form *a, double edge, double sign, Form *gap, int fresh)
{
    Form bound = ZERO;
    set_range(&bound, point(edge));
    add(gap, sign > 0 ? a : &bound, -1, sign > 0 ? &bound : a);
    const double slack = loosen_noise(gap, fresh), most = larger(-plus(gap->range, point(slack)).lo, 0);
    combine(to, 1, &bound, sign, gap, sign * 0.5 * most, up(0.5 * most + slack));
}

/* to = b + sign * max(gap, 0), by the chord over the gap's range. */
static void by_chord(Form *to, const Form *b, double sign, Form *gap, double slack, Range whole)
{
    /* The true gap lies between a lowered and a raised one. */
    const Range raised = slack ? plus(gap->range, point(slack)) : whole;
    const double lo = smaller(raised.lo, 0), hi = larger(raised.hi, whole.hi), share = hi / (hi - lo);
    const double below = slack ? larger(-minus(gap->range, point(slack)).hi, 0) : 0;
    const double most = up(larger((1 - share) * hi, -share * lo));
    const Range rest = {scaled(share, minus(point(below), point(slack))).lo, up(most + share * slack)};
    combine(to, 1, b, sign * share, gap, sign * middle(rest), radius(rest));
}

/* The larger of a and b, or with a `sign` of -1 the smaller. `gap` is work space, and the symbols
   from `fresh` on are those of the newest readings. */
static void extreme(Form *to, const Form *a, const Form *b, double sign, Form *gap, int fresh)
{
    if (!is_defined(a->range) || !is_defined(b->range)) return set_range(to, UNDEFINED);
    if (sign * a->centre < sign * b->centre) return extreme(to, b, a, sign, gap, fresh);
    add(gap, sign > 0 ? a : b, -1, sign > 0 ? b : a);
    double (*pick)(double, double) = sign > 0 ? larger : smaller;
    const Range range = {pick(a->range.lo, b->range.lo), pick(a->range.hi, b->range.hi)}, whole = gap->range;
    if (!is_defined(whole)) return set_range(to, range);
    if (whole.lo >= 0 || whole.hi <= 0) return assign(to, whole.lo >= 0 ? a : b);
    const double edge = sign > 0 ? b->range.hi : b->range.lo, far_end = sign > 0 ? a->range.lo : a->range.hi;
    const double noise[2] = {spread_over(a, fresh, a->length), spread_over(b, fresh, b->length)};
    if (b->length && !is_exact(a) && reach_of(b) > 2 * reach_of(a) && -2 * whole.lo > sign * (edge - far_end)) {
        cut_short(to, a, edge, sign, gap, fresh);
    } else if (noise[1] > 2 * noise[0]) {
        add(gap, sign > 0 ? b : a, -1, sign > 0 ? a : b);
        by_chord(to, a, sign, gap, loosen_noise(gap, fresh), negated(whole));
    } else {
        by_chord(to, b, sign, gap, noise[0] > 2 * noise[1] ? loosen_noise(gap, fresh) : 0, whole);
    }
    finish(to, range);
}

/* Either a or b. */
static void either(Form *to, const Form *a, const Form *b, Form *gap)
{
    const Range range = hull(a->range, b->range);
    add(gap, a, -1, b);
    if (!is_defined(range) || !is_defined(gap->range)) return set_range(to, range);
    combine(to, 0.5, a, 0.5, b, 0, 0.5 * magnitude(gap->range));
    finish(to, range);
}
