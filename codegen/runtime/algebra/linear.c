/* Linear solves with the Jacobian's pattern: unrolled where that is sound, else with pivoting. */

#ifdef LU_SIZE
#define LOOPED RARE
#else
#define LOOPED
#endif

/* Lists in reached[top..N) the rows that a column touches, each before those it updates. */
static LOOPED int reach(SparseLU *lu, int column, int step)
{
    int top = N;
    for (int slot = COLUMN_START[column]; slot < COLUMN_START[column + 1]; slot++) {
        if (lu->mark[ROW_OF[slot]] == step) continue;
        lu->path[0] = ROW_OF[slot];
        for (int depth = 0; depth >= 0;) {
            const int row = lu->path[depth], done = lu->step_of[row];
            if (lu->mark[row] != step) {
                lu->mark[row] = step;
                lu->resume[depth] = done < 0 ? 0 : lu->lower_start[done];
            }
            const int end = done < 0 ? 0 : lu->upper_start[done + 1];
            int next = lu->resume[depth];
            while (next < end && lu->mark[lu->entries[next].row] == step) next++;
            lu->resume[depth] = next + 1;
            if (next < end) lu->path[++depth] = lu->entries[next].row;
            else lu->reached[--top] = lu->path[depth--];
        }
    }
    return top;
}

/* Left-looking LU (Gilbert and Peierls, 1988) that prefers the diagonal, to keep fill low. */
static LOOPED int sparse_factor(Engine *e, SparseLU *lu, const double *matrix)
{
    double *x = lu->column;
    for (int i = 0; i < N; i++) {
        lu->row_scale[i] = x[i] = 0;
        lu->step_of[i] = lu->mark[i] = -1;
    }
    for (int slot = 0; slot < NNZ; slot++)
        lu->row_scale[ROW_OF[slot]] = larger(lu->row_scale[ROW_OF[slot]], fabs(matrix[slot]));
    int used = 0;
    for (int step = 0; step < N; step++) {
        if (used + N > lu->capacity) {
            Entry *grown =
                used < 1 << 27 ? realloc(lu->entries, 2 * (used + N) * sizeof *grown) : NULL;
            if (!grown) return NO_MEMORY;
            lu->entries = grown;
            lu->capacity = 2 * (used + N);
        }
        const int column = COLUMN_ORDER[step];
        lu->upper_start[step] = used;
        const int top = reach(lu, column, step);
        for (int slot = COLUMN_START[column]; slot < COLUMN_START[column + 1]; slot++)
            x[ROW_OF[slot]] = matrix[slot];
        int pivot = -1;
        double best = 0;
        for (int i = top; i < N; i++) {
            const int row = lu->reached[i], done = lu->step_of[row];
            if (done >= 0) {
                lu->entries[used++] = (Entry){row, x[row]};
                for (int j = lu->lower_start[done]; j < lu->upper_start[done + 1]; j++)
                    x[lu->entries[j].row] -= lu->entries[j].value * x[row];
            } else {
                const double size = fabs(x[row]) / lu->row_scale[row] * (row == column ? 100 : 1);
                if (size > best) best = size, pivot = row;
            }
        }
        if (pivot < 0) {
            e->culprit = column;
            return SINGULAR;
        }
        lu->step_of[pivot] = step;
        lu->pivot_row[step] = pivot;
        lu->inverse[step] = 1 / x[pivot];
        lu->lower_start[step] = used;
        for (int i = top; i < N; i++) {
            const int row = lu->reached[i];
            if (lu->step_of[row] < 0) lu->entries[used++] = (Entry){row, x[row] * lu->inverse[step]};
            x[row] = 0;
        }
    }
    lu->upper_start[N] = used;
    return FINE;
}

static LOOPED void sparse_solve(SparseLU *lu, double *b)
{
    double *x = lu->column;
    memcpy(x, b, N * sizeof *b);
    for (int step = 0; step < N; step++) {
        const double value = x[lu->pivot_row[step]];
        for (int j = lu->lower_start[step]; j < lu->upper_start[step + 1]; j++)
            x[lu->entries[j].row] -= lu->entries[j].value * value;
    }
    for (int step = N - 1; step >= 0; step--) {
        const double value = b[COLUMN_ORDER[step]] = x[lu->pivot_row[step]] * lu->inverse[step];
        for (int j = lu->upper_start[step]; j < lu->lower_start[step]; j++)
            x[lu->entries[j].row] -= lu->entries[j].value * value;
    }
}

static int factor(Engine *e, Factors *factors)
{
#ifdef LU_SIZE
    factors->pivoted = !unrolled_factor(factors->matrix, factors->unrolled);
    if (!factors->pivoted) return FINE;
#endif
    e->counts.pivoted++;
    if (!factors->sparse && !(factors->sparse = calloc(1, sizeof(SparseLU)))) return NO_MEMORY;
    return sparse_factor(e, factors->sparse, factors->matrix);
}

static SMALL_INLINE void solve(Factors *factors, double *b)
{
#ifdef LU_SIZE
    if (__builtin_expect(!factors->pivoted, 1)) {
        unrolled_solve(factors->unrolled, b);
        return;
    }
#endif
    sparse_solve(factors->sparse, b);
}

#if NZ
/* The pivot of each column, signed so that their product over a block is its determinant. */
static void signed_pivots(Factors *factors, double *pivots)
{
#ifdef LU_SIZE
    for (int i = 0; !factors->pivoted && i < N; i++) pivots[i] = 1 / factors->unrolled[DIAGONAL[i]];
    if (!factors->pivoted) return;
#endif
    SparseLU *lu = factors->sparse;
    int *row_of_column = lu->path;
    for (int step = 0; step < N; step++) {
        pivots[COLUMN_ORDER[step]] = 1 / lu->inverse[step];
        row_of_column[COLUMN_ORDER[step]] = lu->pivot_row[step];
    }
    for (int i = 0; i < N; i++)
        for (int other; (other = row_of_column[i]) != i; pivots[i] = -pivots[i])
            row_of_column[i] = row_of_column[other], row_of_column[other] = other;
}
#endif

static void release_factors(Factors *factors)
{
    if (factors->sparse) free(factors->sparse->entries);
    free(factors->sparse);
}
