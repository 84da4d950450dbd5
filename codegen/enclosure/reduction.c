/* Keeps the number of symbols bounded, by enclosing the set in one that has fewer. */

/* Drops the symbols that no row holds, and names the errors that have grown. */
static void tidy_symbols(Run *run)
{
    const int rows = (int)run->problem->rows;
    int kept = (int)run->problem->uncertain;
    for (int i = 0; i < rows; i++)
        if (run->rows[i].length) lengthen(run->rows + i, run->symbols);
    for (int j = kept; j < run->symbols; j++) {
        int is_used = 0;
        for (int i = 0; i < rows && !is_used; i++) is_used = slope_of(run->rows + i, j) != 0;
        for (int i = 0; is_used && kept < j && i < rows; i++)
            if (run->rows[i].length) run->rows[i].slope[kept] = run->rows[i].slope[j];
        kept += is_used;
    }
    run->symbols = kept;
    for (int i = 0; i < rows; i++) {
        Form *row = run->rows + i;
        if (row->length) row->length = kept;
        if (row->error > 1e-7 * row->spread + 1e-13 * fabs(row->centre) + 1e-100) name_error(row, run->symbols++);
    }
}

static inline double dot(const double *a, const double *b, int n)
{
    double sum = 0;
    for (int i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

/* A lower triangular basis in which these vectors are spread evenly in all directions. */
static void whitening_basis(const double *vectors, int count, int n, double *basis)
{
    memset(basis, 0, n * n * sizeof *basis);
    for (int j = 0; j < count; j++)
        for (int i = 0; i < n; i++)
            for (int k = 0; k <= i; k++) basis[i * n + k] += vectors[j * n + i] * vectors[j * n + k];
    for (int i = 0; i < n; i++) {
        const double least = 1e-12 * basis[i * n + i] + 1e-280;
        for (int k = 0; k <= i; k++) {
            const double rest = basis[i * n + k] - dot(basis + i * n, basis + k * n, k);
            basis[i * n + k] = k < i ? rest / basis[k * n + k] : sqrt(larger(rest, 0) + least);
        }
    }
}

/* A vector that is dropped is split into a part along the kept vector that points most nearly its
   way, and a rest that is boxed. Both are measured where the set is round, because a direction in
   which it is thin may matter most: a pH follows a small difference of large amounts. */
static int reduce(Run *run)
{
    const Problem *problem = run->problem;
    const int first = (int)problem->uncertain, count = run->symbols - first;
    int *active = malloc((problem->rows + count) * sizeof *active), n = 0;
    if (!active) return NO_MEMORY;
    for (int i = 0; i < problem->rows; i++)
        if (spread_over(run->rows + i, first, run->symbols) > 0) active[n++] = i;
    int *nearest = active + n;
    double *vectors = calloc(2 * count * n + n * n + 4 * count + 3 * n, sizeof *vectors);
    if (!vectors) return free(active), NO_MEMORY;
    double *white = vectors + count * n, *basis = white + count * n, *square = basis + n * n;
    double *rest = square + count, *share = rest + count, *gain = share + count;
    double *box = gain + count, *part = box + n, *missed = part + n;
    for (int j = 0; j < count; j++)
        for (int i = 0; i < n; i++) vectors[j * n + i] = slope_of(run->rows + active[i], first + j);
    whitening_basis(vectors, count, n, basis);
    for (int j = 0; j < count; j++) {
        double *w = white + j * n;
        for (int i = 0; i < n; i++) w[i] = (vectors[j * n + i] - dot(basis + i * n, w, i)) / basis[i * n + i];
        rest[j] = square[j] = dot(w, w, n), nearest[j] = -1;
    }
    for (int turn = 0; turn < problem->kept_symbols; turn++) {
        int k = 0;
        for (int j = 1; j < count; j++)
            if (rest[j] > rest[k]) k = j;
        if (!(rest[k] > 1e-20)) break;
        rest[k] = 0, gain[k] = 1;
        for (int j = 0; j < count; j++) {
            const double along = gain[j] ? 0 : dot(white + j * n, white + k * n, n);
            const double left = square[j] - along * along / square[k];
            if (!gain[j] && left < rest[j]) rest[j] = left, nearest[j] = k, share[j] = along / square[k];
        }
    }
    for (int j = 0; j < count; j++) {
        if (gain[j]) continue;
        const int k = nearest[j] < 0 ? j : nearest[j];
        if (k != j) gain[k] = up(gain[k] + fabs(share[j]));
        for (int i = 0; i < n; i++) {
            part[i] = white[j * n + i] - share[j] * white[k * n + i];
            box[i] = up(box[i] + fabs(part[i]));
            /* What the split misses by rounding is bounded here, so nothing above need be exact. */
            double left = vectors[j * n + i] - share[j] * vectors[k * n + i];
            double size = fabs(vectors[j * n + i]) + fabs(share[j] * vectors[k * n + i]);
            for (int m = 0; m <= i; m++) left -= basis[i * n + m] * part[m], size += fabs(basis[i * n + m] * part[m]);
            missed[i] = up(missed[i] + fabs(left) + (n + 4) * ULP * size);
        }
    }
    for (int i = 0; i < n; i++) {
        Form *row = run->rows + active[i];
        int length = first;
        lengthen(row, first);
        for (int j = 0; j < count; j++)
            if (gain[j]) row->slope[length++] = gain[j] * vectors[j * n + i];
        for (int m = 0; m < n; m++) row->slope[length++] = basis[i * n + m] * box[m];
        row->length = run->symbols = length;
        row->error = up(row->error + missed[i] + ULP * sum_of_sizes(row->slope, first, length)) + TINY;
        finish(row, row->range);
    }
    for (int i = 0, next = 0; i < problem->rows; i++)
        if (next < n && active[next] == i) next++;
        else if (run->rows[i].length > first) run->rows[i].length = first;
    free(vectors), free(active);
    return FINE;
}

static int limit_symbols(Run *run)
{
    tidy_symbols(run);
    return run->symbols > run->problem->most_symbols ? reduce(run) : FINE;
}
