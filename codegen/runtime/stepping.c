/* Step-size control: tries steps until one is accepted. */

enum { MOST_TINY_STEPS = 600 };

static double first_step(const Engine *e)
{
    const double span = e->t_end - e->t_start;
    double size = 1, speed = 0;
    for (int i = 0; i < NX; i++) {
        const double allowed = tolerance(e, i, e->y[i]);
        size = larger(size, fabs(e->y[i]) / allowed);
        speed = larger(speed, fabs(e->f0[i]) / allowed);
    }
    return speed > 0 ? smaller(0.01 * size / speed, span) : 1e-4 * span;
}

/* error ^ -1/5 to about 1%, from the bits of the number: pow would be a tenth of a small step. */
static inline double fifth_root_inverse(double error)
{
    int64_t bits;
    memcpy(&bits, &error, sizeof bits);
    bits = INT64_C(0x4CB8A3D70A3D7000) - bits / 5;
    double root;
    memcpy(&root, &bits, sizeof root);
    const double square = root * root;
    return root * (1.2 - 0.2 * (error * root) * (square * square));
}

/* The next step after an accepted one, by the predictive rule of Gustafsson (1994). */
static void propose_step(Engine *e, double error, int was_cut)
{
    const double root = fifth_root_inverse(larger(error, 1e-10));
    double growth = 0.9 * root;
    if (e->previous_h > 0 && !was_cut)
        growth = smaller(growth, growth * e->h / e->previous_h * root / e->previous_root);
    growth = clamp(growth, 0.2, e->just_rejected ? 1 : 6);
    e->proposed = was_cut && growth >= 1 ? larger(e->proposed, growth * e->h) : growth * e->h;
    e->previous_h = was_cut ? 0 : e->h;
    e->previous_root = smaller(root, 2.5);
}

/* Takes one step towards `stop`. Values inside it will be needed from time `first_needed` on. */
static int advance(Engine *e, double stop, double first_needed)
{
    e->known[K_HELD] = 1;
    if (!e->linearised) TRY(linearise(e));
    TRY(reserve_piece(e));
    if (e->proposed == 0) e->proposed = first_step(e);
    for (e->just_rejected = 0;; e->just_rejected = 1, e->rejected++) {
        const double wanted = worthwhile_step(e, smaller(e->proposed, e->max_step));
        const double left = stop - e->t;
        const int is_free = wanted == e->proposed;
        const int lands = left <= (is_free ? 1.05 * wanted : wanted + instant(e, stop));
        /* Two even steps are better than a full one and a sliver. */
        e->h = lands ? left : is_free && left < 2 * wanted ? 0.5 * left : wanted;
        e->t1 = lands ? stop : e->t + e->h;
        /* A transient can be faster than the clock resolves. It may pass, but not go on. */
        const int tiny = !lands && e->h <= larger(4 * instant(e, e->t), 1e-280);
        if (!tiny) e->h = e->t1 - e->t;

        const int outcome = factor_step(e);
        if (outcome == NO_MEMORY) return outcome;
        double error = outcome ? NAN : take_step(e);
        if (error <= 1 && (N_SWITCHES || N_DELAYS || first_needed < e->t1 - instant(e, e->t1)))
            error = larger(error, interpolation_error(e));

        e->tiny_steps += tiny;
        if (e->tiny_steps > MOST_TINY_STEPS || e->h < 1e-290) {
            set_time(e, e->t);
            return outcome ? fault(e, SINGULAR, e->culprit, e->y) : blame_stage(e);
        }
        if (++e->attempts > e->settings[SLOT_MAX_STEPS]) {
            blame_stage(e);
            return TOO_MANY_STEPS;
        }
        if (error <= 1) {
            if (e->h > 1e3 * instant(e, e->t)) e->tiny_steps = 0;
            propose_step(e, error, e->h < e->proposed - 2 * instant(e, e->t1));
            e->steps++;
            return FINE;
        }
        e->proposed = e->h * (error < 1e4 ? larger(0.9 * fifth_root_inverse(error), 0.2) : 0.2);
    }
}
