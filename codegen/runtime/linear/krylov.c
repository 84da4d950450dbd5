/* GMRES (Saad and Schultz, 1986) for the stepper's matrix, so that it need not be factored. The
   preconditioner is an incomplete LU that changes only the diagonal. */
#if HAS_KRYLOV

/* The pattern by rows, without the diagonal. */
static RARE void list_rows(Krylov *k)
{
    int *next = k->upper_start;
    for (int slot = 0; slot < NNZ; slot++) next[ROW_OF[slot]]++;
    for (int i = 0; i < N; i++) k->row_start[i + 1] = k->row_start[i] + next[i] - 1, next[i] = k->row_start[i];
    for (int j = 0; j < N; j++)
        for (int slot = COLUMN_START[j]; slot < COLUMN_START[j + 1]; slot++)
            if (ROW_OF[slot] != j) k->column[next[ROW_OF[slot]]] = j, k->slot[next[ROW_OF[slot]]++] = slot;
    for (int i = 0; i < N; i++)
        while (next[i] > k->row_start[i] && k->column[next[i] - 1] > i) next[i]--;
}

/* Where entries are like those of transport, the fill that is dropped goes to the diagonal
   (Gustafsson, 1978), so that smooth errors are removed too. Returns 0 if a pivot vanishes. */
static int prepare_iteration(Engine *e)
{
    Krylov *k = &e->krylov;
    const double *matrix = e->stepper.matrix;
    double *outflow = k->basis[0], *mirror = k->basis[1];
    if (!k->is_listed++) list_rows(k);
    for (int at = 0; at < NNZ - N; at++) k->value[at] = matrix[k->slot[at]];
    memset(mirror, 0, sizeof k->basis[1]);
    for (int i = 0; i < N; i++) {
        double pivot = k->diagonal[i] = matrix[DIAGONAL[i]], dropped = 0;
        for (int slot = COLUMN_START[i]; slot < DIAGONAL[i]; slot++) mirror[ROW_OF[slot]] = matrix[slot];
        for (int at = k->row_start[i]; at < k->upper_start[i]; at++) {
            const int j = k->column[at];
            const double ratio = k->value[at] * k->inverse[j];
            pivot -= ratio * mirror[j];
            if (ratio < 0 && mirror[j] < 0) dropped += ratio * (outflow[j] - mirror[j]);
        }
        for (int slot = COLUMN_START[i]; slot < DIAGONAL[i]; slot++) mirror[ROW_OF[slot]] = 0;
        if (pivot > 0) pivot -= clamp(MODIFIED * dropped, 0, 0.6 * pivot);
        if (!(fabs(pivot) > 1e-8 * fabs(k->diagonal[i]))) return 0;
        k->inverse[i] = 1 / pivot, outflow[i] = 0;
        for (int at = k->upper_start[i]; at < k->row_start[i + 1]; at++)
            if (k->value[at] < 0 && -k->value[at] < k->diagonal[i]) outflow[i] += k->value[at];
    }
    for (int i = 0; i < N; i++)
        for (int at = k->row_start[i]; at < k->row_start[i + 1]; at++) k->value[at] *= k->inverse[i];
    k->added_shift = 0;
    return 1;
}

/* With L and U scaled by the pivots: x = (1 + L)^-1 x, and x = (1 + U)^-1 b. */
static void solve_lower(const Krylov *k, double *restrict x)
{
    for (int i = 0; i < N; i++) {
        double sum = x[i];
        for (int at = k->row_start[i]; at < k->upper_start[i]; at++) sum = MAD(-k->value[at], x[k->column[at]], sum);
        x[i] = sum;
    }
}

static void solve_upper(const Krylov *k, const double *b, double *x)
{
    for (int i = N - 1; i >= 0; i--) {
        double sum = b[i];
        for (int at = k->row_start[i + 1] - 1; at >= k->upper_start[i]; at--) sum = MAD(-k->value[at], x[k->column[at]], sum);
        x[i] = sum;
    }
}

/* Factors that amplify a rough vector make a small residual say nothing of the error (Elman, 1986). */
static int has_stable_factors(Engine *e)
{
    Krylov *k = &e->krylov;
    double *v = k->basis[0];
    for (int i = 0; i < N; i++) v[i] = scattered(i, 0) * tolerance(e, i, e->y[i]);
    solve_upper(k, v, v);
    solve_lower(k, v);
    double growth = 0, size = 0;
    for (int i = 0; i < N; i++) growth += fabs(v[i]), size += tolerance(e, i, e->y[i]);
    return growth < 300 * size;
}

static inline double dot(const double *a, const double *b)
{
    Wide sums[4] = {0};
    int i = 0;
    for (; i + 4 * WIDTH <= KRYLOV_SIZE; i += 4 * WIDTH) {
        UNROLL
        for (int j = 0; j < 4; j++) sums[j] = WIDE_MAD(WIDE(a + i + j * WIDTH), WIDE(b + i + j * WIDTH), sums[j]);
    }
    const Wide total = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    return SUM_OF(total);
}

static inline void add_multiple(double *x, double factor, const double *v)
{
    for (int i = 0; i < KRYLOV_SIZE; i += WIDTH) WIDE(x + i) = WIDE_MAD(SPREAD(factor), WIDE(v + i), WIDE(x + i));
}

/* The preconditioned matrix times v, for the price of the two solves alone (Eisenstat, 1981).
   Vectors of the basis are in units of the tolerance. */
static void apply_matrix(Krylov *k, const double *v, double *result)
{
    double *t = k->spare;
    for (int i = 0; i < KRYLOV_SIZE; i += WIDTH) WIDE(result + i) = WIDE(v + i) * WIDE(k->unit + i);
    solve_upper(k, result, t);
    for (int i = 0; i < KRYLOV_SIZE; i += WIDTH) WIDE(result + i) += WIDE(k->rest + i) * WIDE(t + i);
    solve_lower(k, result);
    for (int i = 0; i < KRYLOV_SIZE; i += WIDTH) WIDE(result + i) = (WIDE(result + i) + WIDE(t + i)) * WIDE(k->weight + i);
}

/* Replaces b by the solution, to about this share of the tolerance. Returns 0 if it does not converge. */
static int iterate(Engine *e, double *b, double share)
{
    Krylov *k = &e->krylov;
    double triangle[LARGEST_BASIS][LARGEST_BASIS], cosine[LARGEST_BASIS], sine[LARGEST_BASIS], right[LARGEST_BASIS + 1];
    double *first = k->basis[0];
    memset(first, 0, sizeof k->basis[0]);
    for (int i = 0; i < N; i++) {
        k->weight[i] = 1 / (k->unit[i] = tolerance(e, i, e->y[i]));
        k->rest[i] = (k->diagonal[i] + (i < NX) * k->added_shift) * k->inverse[i] - 2;
        first[i] = b[i] * k->inverse[i];
    }
    solve_lower(k, first);
    for (int i = 0; i < N; i++) first[i] *= k->weight[i];
    double size = right[0] = sqrt(dot(first, first));
    /* An implicit equation's diagonal need not dominate, so its residual says less of the error. */
    const double enough = larger((NZ ? 1e-3 : 1) * smaller(share * sqrt(N), REDUCTION * size), 1e-13 * size);
    int count = 0;
    for (; fabs(right[count]) > enough; count++, e->counts.iterations++) {
        if (count == LARGEST_BASIS) return 0;
        double *next = k->basis[count + 1], *column = triangle[count];
        for (int i = 0; i < KRYLOV_SIZE; i += WIDTH) WIDE(k->basis[count] + i) *= 1 / size;
        apply_matrix(k, k->basis[count], next);
        for (int j = 0; j <= count; j++) add_multiple(next, -(column[j] = dot(next, k->basis[j])), k->basis[j]);
        size = sqrt(dot(next, next));
        for (int j = 0; j < count; j++) {
            const double upper = cosine[j] * column[j] + sine[j] * column[j + 1];
            column[j + 1] = cosine[j] * column[j + 1] - sine[j] * column[j], column[j] = upper;
        }
        const double length = sqrt(column[count] * column[count] + size * size);
        cosine[count] = column[count] / length, sine[count] = size / length, column[count] = length;
        right[count + 1] = -sine[count] * right[count], right[count] *= cosine[count];
    }
    k->lately += 0.02 * (count - k->lately);
    memset(k->spare, 0, sizeof k->spare);
    for (int j = count - 1; j >= 0; j--) {
        const double weight = right[j] / triangle[j][j];
        for (int i = 0; i < j; i++) right[i] -= weight * triangle[j][i];
        add_multiple(k->spare, weight, k->basis[j]);
    }
    /* What is not finite is passed on, for the step to be rejected. */
    for (int i = 0; i < N; i++) b[i] = k->spare[i] * k->unit[i] + 0 * right[count];
    solve_upper(k, b, b);
    return 1;
}

#endif
