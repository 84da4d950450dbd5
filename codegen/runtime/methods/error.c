/* How every method measures an error. */

static ALWAYS_INLINE Chunk step_tolerance(const Engine *e, int i)
{
    const Chunk size = CHUNK_LARGER(CHUNK_SIZES(CHUNK(e->y + i), i), CHUNK_SIZES(CHUNK(e->y1 + i), i));
    return CHUNK_MAD(e->rtol, size, CHUNK(e->atol + i));
}

/* The largest entry, in units of the tolerance; NaN if any is not finite. */
static inline Real error_norm(const Engine *e, const Real *error, double algebraic_weight)
{
    Chunk worst = {0}, poison = {0};
    SMALL_UNROLL
    for (int i = 0; i < N; i += CHUNK_SIZE) {
        const Chunk allowed = step_tolerance(e, i), size = CHUNK_SIZES(CHUNK(error + i), i);
        worst = CHUNK_LARGER(worst, i < NX ? size / allowed : algebraic_weight * size / (allowed + CHUNK(e->noise + i)));
        poison += size;
    }
    return if_finite(CHUNK_SUM(poison), CHUNK_LARGEST(worst));
}
