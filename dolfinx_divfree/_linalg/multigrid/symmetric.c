/* A Hermitian matrix of W x W blocks, held as its lower triangle (starts, columns, values).
 * The diagonal block is the last of its row. */

typedef scalar Block[W * W];

/* With memcpy, the compiler would keep a sum of one number in an integer register. */
static inline void copy(scalar *restrict y, const scalar *x) {
  for (int i = 0; i < W; i++) y[i] = x[i];
}

/* y += sign A x, and y += sign A^H x. */
static inline void add_times(scalar *restrict y, double sign, const scalar *a, const scalar *x) {
  for (int i = 0; i < W; i++) {
    scalar sum = a[i * W] * x[0];
    for (int j = 1; j < W; j++) sum += a[i * W + j] * x[j];
    y[i] += sign * sum;
  }
}

static inline void add_adjoint(scalar *restrict y, double sign, const scalar *a, const scalar *x) {
  scalar sum[W];
  for (int j = 0; j < W; j++) sum[j] = CONJ(a[j]) * x[0];
  for (int i = 1; i < W; i++)
    for (int j = 0; j < W; j++) sum[j] += CONJ(a[i * W + j]) * x[i];
  for (int j = 0; j < W; j++) y[j] += sign * sum[j];
}

#define BLOCK(array, k) ((array) + (int64_t)(k) * W * W)
#define PART(vector, i) ((vector) + (int64_t)(i) * W)

/* Find the pattern of cliques of `sides` rows each. Row i is at slots[first[i]] and on. */
EXPORT void pattern(int32_t size, const int32_t *cliques, int sides, const int32_t *first,
                    const int32_t *slots, int32_t *starts, int32_t *columns) {
  int32_t end = starts[0] = 0;
  for (int32_t i = 0; i < size; starts[++i] = end)
    for (int32_t k = first[i]; k < first[i + 1]; k++)
      for (int side = 0; side < sides; side++) {
        const int32_t j = cliques[slots[k] / sides * sides + side];
        int32_t at = end;
        if (j < 0 || j > i) continue;
        while (at > starts[i] && columns[at - 1] > j) at--;
        if (at > starts[i] && columns[at - 1] == j) continue;
        for (int32_t moved = end++; moved > at; moved--) columns[moved] = columns[moved - 1];
        columns[at] = j;
      }
}

EXPORT void add(const int32_t *starts, const int32_t *columns, scalar *values, int64_t count,
                const int32_t *cliques, int sides, const scalar *blocks) {
  for (int64_t c = 0; c < count; c++, cliques += sides)
    for (int f = 0; f < sides; f++)
      for (int e = 0; e < sides; e++, blocks += W * W) {
        if (cliques[e] < 0 || cliques[e] > cliques[f]) continue;
        int32_t k = starts[cliques[f]];
        while (columns[k] != cliques[e]) k++;
        for (int i = 0; i < W * W; i++) BLOCK(values, k)[i] += blocks[i];
      }
}

EXPORT void multiply(int32_t size, const int32_t *starts, const int32_t *columns,
                     const scalar *values, const scalar *x, scalar *y) {
  for (int32_t i = 0; i < size; i++) {
    scalar sum[W] = {0}, own[W];
    copy(own, PART(x, i));
    for (int32_t k = starts[i]; k < starts[i + 1] - 1; k++) {
      add_times(sum, 1, BLOCK(values, k), PART(x, columns[k]));
      add_adjoint(PART(y, columns[k]), 1, BLOCK(values, k), own);
    }
    add_times(sum, 1, BLOCK(values, starts[i + 1] - 1), own);
    copy(PART(y, i), sum);
  }
}

/* The smoother is Gauss-Seidel on *clusters* of adjacent rows; row i's begins at heads[i]. Each
 * cluster is factored as L D L^H, with L strictly below the diagonal in (lstarts, lcolumns,
 * lvalues) and `pivots` the inverses of D. With `heads` NULL, every row is a cluster. */

static int ascending(const void *a, const void *b) { return *(int32_t *)a - *(int32_t *)b; }

/* Find the pattern of L, or with `lcolumns` NULL its size alone. Return the number of block products
 * that factoring takes, if it is known. `parent` and `mark` are room for `size` numbers. */
EXPORT double analyse(int32_t size, const int32_t *starts, const int32_t *columns,
                      const int32_t *heads, int64_t *lstarts, int32_t *lcolumns, int32_t *parent,
                      int32_t *mark) {
  int64_t end = lstarts[0] = 0;
  double work = 0;
  for (int32_t i = 0; i < size; lstarts[++i] = end) {
    parent[i] = -1, mark[i] = i;
    for (int32_t k = starts[i]; k < starts[i + 1]; k++)
      for (int32_t j = columns[k]; j >= heads[i] && mark[j] != i; j = parent[j], end++) {
        if (parent[j] < 0) parent[j] = i;
        if (lcolumns) lcolumns[end] = j;
        mark[j] = i, work += 2 + lstarts[j + 1] - lstarts[j];
      }
    if (lcolumns && end - lstarts[i] > 1)
      qsort(lcolumns + lstarts[i], end - lstarts[i], sizeof(int32_t), ascending);
  }
  return work;
}

/* Invert a definite block in place. A pivot that round-off has swallowed is put back to the size
 * of that round-off, which keeps the smoother definite. */
static inline void invert(scalar *d, const scalar *original) {
  for (int p = 0; p < W; p++) {
    const double inverse = 1 / fmax(REAL(d[p * W + p]), 1e-15 * REAL(original[p * W + p]));
    d[p * W + p] = 1;
    for (int j = 0; j < W; j++) d[p * W + j] *= inverse;
    for (int i = 0; i < W; i++) {
      const scalar factor = d[i * W + p];
      if (i == p) continue;
      d[i * W + p] = 0;
      for (int j = 0; j < W; j++) d[i * W + j] -= factor * d[p * W + j];
    }
  }
}

/* `room` has a zero block for each row of a cluster. */
EXPORT void factor(int32_t size, const int32_t *starts, const int32_t *columns, const scalar *values,
                   const int32_t *heads, const int64_t *lstarts, const int32_t *lcolumns,
                   scalar *lvalues, scalar *pivots, scalar *room,
                   int32_t *mark) {
  for (int32_t i = 0; i < size; i++) {
    const scalar *diagonal = BLOCK(values, starts[i + 1] - 1);
    scalar *d = BLOCK(pivots, i);
    memcpy(d, diagonal, sizeof(Block));
    if (heads && heads[i] < i) {
      /* Row a of `room` block j becomes row a of L_ij D_j. */
      const int32_t head = heads[i];
      for (int32_t k = starts[i]; k < starts[i + 1] - 1; k++)
        if (columns[k] >= head) memcpy(BLOCK(room, columns[k] - head), BLOCK(values, k), sizeof(Block));
      for (int64_t k = lstarts[i]; k < lstarts[i + 1]; k++) {
        const int32_t j = lcolumns[k];
        Block y, l = {0};
        memcpy(y, BLOCK(room, j - head), sizeof y);
        for (int64_t t = lstarts[j]; t < lstarts[j + 1]; t++) {
          if (mark[lcolumns[t]] != i) continue;
          const scalar *left = BLOCK(room, lcolumns[t] - head), *right = BLOCK(lvalues, t);
          for (int a = 0; a < W; a++)
            for (int b = 0; b < W; b++)
              for (int c = 0; c < W; c++) y[a * W + b] -= left[a * W + c] * CONJ(right[b * W + c]);
        }
        for (int a = 0; a < W; a++)
          for (int c = 0; c < W; c++)
            for (int b = 0; b < W; b++) l[a * W + b] += y[a * W + c] * BLOCK(pivots, j)[c * W + b];
        for (int a = 0; a < W; a++)
          for (int b = 0; b < W; b++)
            for (int c = 0; c < W; c++) d[a * W + b] -= l[a * W + c] * CONJ(y[b * W + c]);
        memcpy(BLOCK(room, j - head), y, sizeof y);
        memcpy(BLOCK(lvalues, k), l, sizeof l);
        mark[j] = i;
      }
      for (int64_t k = lstarts[i]; k < lstarts[i + 1]; k++)
        memset(BLOCK(room, lcolumns[k] - head), 0, sizeof(Block));
    }
    invert(d, diagonal);
  }
}

/* Relax rows from `i` on in steps of 1 or -1, while each is an undamped cluster of its own. Return
 * the first that is not. Most rows are such, and a loop that does nothing else is a fifth faster. */
__attribute__((noinline)) static int32_t
relax_rows(int32_t i, int32_t end, int step, const int32_t *starts, const int32_t *columns,
           const scalar *values, const int32_t *heads, const scalar *pivots, const double *damping,
           const scalar *b, scalar *x, scalar *rest) {
  for (; i != end; i += step) {
    const int32_t next = step > 0 && i + 1 < end ? i + 1 : i;
    if ((heads && heads[next] != next) || (damping && damping[i] != 1)) break;
    const int64_t first = starts[i], diagonal = starts[i + 1] - 1;
    scalar sum[W], own[W] = {0};
    copy(sum, PART(b, i));
    for (int64_t k = first; k < diagonal; k++) add_times(sum, -1, BLOCK(values, k), PART(x, columns[k]));
    add_times(own, 1, BLOCK(pivots, i), sum);
    for (int64_t k = first; k < diagonal; k++) add_adjoint(PART(rest, columns[k]), -1, BLOCK(values, k), own);
    copy(PART(x, i), own);
    memset(PART(rest, i), 0, sizeof own);
  }
  return i;
}

/* One pass over the lower triangle does a whole sweep.
 *
 * Forwards: solve for x from zero, with the right side `b`, and leave the residual in `rest`.
 * Backwards: improve x, with the right side in `rest`, which is destroyed. `b` may be `rest`.
 * A cluster takes the fraction `damping` of its step, unless that is NULL. `room` holds two vectors
 * on the longest cluster. */
EXPORT void relax(int32_t size, const int32_t *starts, const int32_t *columns, const scalar *values,
                  const int32_t *heads, const int64_t *lstarts, const int32_t *lcolumns,
                  const scalar *lvalues, const scalar *pivots, const double *damping, scalar *room,
                  int forwards, const scalar *b, scalar *x, scalar *rest) {
  const int32_t end = forwards ? size : -1, step = forwards ? 1 : -1;
  for (int32_t row = forwards ? 0 : size - 1;;) {
    row = relax_rows(row, end, step, starts, columns, values, heads, pivots, damping, b, x, rest);
    if (row == end) return;
    const int32_t first = heads ? heads[row] : row;
    int32_t last = row + 1;
    while (heads && last < size && heads[last] == first) last++;
    row = forwards ? last : first - 1;
    const double omega = damping ? damping[first] : 1;
    scalar *below = room - (int64_t)first * W, *solution = below + (int64_t)(last - first) * W;
    for (int32_t i = first; i < last; i++) {
      scalar sum[W], own[W] = {0};
      copy(sum, PART(b, i));
      for (int32_t k = starts[i]; columns[k] < first; k++)
        add_times(sum, -1, BLOCK(values, k), PART(x, columns[k]));
      for (int a = 0; a < W; a++) PART(rest, i)[a] = (1 - omega) * sum[a];
      for (int64_t k = i > first ? lstarts[i] : 0; i > first && k < lstarts[i + 1]; k++)
        add_times(sum, -1, BLOCK(lvalues, k), PART(below, lcolumns[k]));
      add_times(own, 1, BLOCK(pivots, i), sum);
      copy(PART(below, i), sum);
      copy(PART(solution, i), own);
    }
    for (int32_t i = last - 1; i >= first; i--) {
      scalar own[W];
      copy(own, PART(solution, i));
      for (int64_t k = i > first ? lstarts[i] : 0; i > first && k < lstarts[i + 1]; k++)
        add_adjoint(PART(solution, lcolumns[k]), -1, BLOCK(lvalues, k), own);
      for (int a = 0; a < W; a++)
        own[a] = PART(x, i)[a] = omega * own[a] + (forwards ? 0 : (1 - omega) * PART(x, i)[a]);
      for (int32_t k = starts[i]; columns[k] < first; k++)
        add_adjoint(PART(rest, columns[k]), -1, BLOCK(values, k), own);
    }
  }
}

/* An interpolation P has W real weights for each entry of (pstarts, pcolumns). */

EXPORT void prolong(int32_t size, const int32_t *pstarts, const int32_t *pcolumns,
                    const double *weights, const scalar *coarse, scalar *fine) {
  for (int32_t i = 0; i < size; i++) {
    scalar sum[W] = {0};
    for (int32_t k = pstarts[i]; k < pstarts[i + 1]; k++)
      for (int a = 0; a < W; a++) sum[a] += PART(weights, k)[a] * coarse[pcolumns[k]];
    for (int a = 0; a < W; a++) PART(fine, i)[a] += sum[a];
  }
}

EXPORT void restrain(int32_t size, const int32_t *pstarts, const int32_t *pcolumns,
                     const double *weights, scalar *coarse, const scalar *fine) {
  for (int32_t i = 0; i < size; i++)
    for (int32_t k = pstarts[i]; k < pstarts[i + 1]; k++) {
      scalar sum = 0;
      for (int a = 0; a < W; a++) sum += PART(weights, k)[a] * PART(fine, i)[a];
      coarse[pcolumns[k]] += sum;
    }
}

/* Form C = P^T (L + D / 2) P from its row `row` on, so that the coarse matrix is C + C^H. Return the
 * row that does not fit into `capacity`. Column c of P is at slots[first[c]] and on, and entry k is in
 * row prows[k]. The two `where` hold -1, and `list` and `sums` have room for each fine row. */
EXPORT int32_t galerkin(const int32_t *starts, const int32_t *columns, const scalar *values,
                        const int32_t *pstarts, const int32_t *pcolumns, const double *weights,
                        const int32_t *first, const int32_t *slots, const int32_t *prows,
                        int32_t row, int32_t size, int64_t capacity, int32_t *cstarts,
                        int32_t *ccolumns, scalar *cvalues, int32_t *fine_where,
                        int32_t *coarse_where, int32_t *list, scalar *sums) {
  for (; row < size && cstarts[row] + (int64_t)size <= capacity; row++) {
    int32_t count = 0, end = cstarts[row];
    for (int32_t s = first[row]; s < first[row + 1]; s++) {
      const double *weight = PART(weights, slots[s]);
      const int32_t i = prows[slots[s]];
      for (int32_t k = starts[i]; k < starts[i + 1]; k++) {
        const int32_t j = columns[k];
        if (fine_where[j] < 0) {
          memset(PART(sums, count), 0, W * sizeof(scalar));
          list[fine_where[j] = count++] = j;
        }
        for (int a = 0; a < W; a++)
          for (int b = 0; b < W; b++)
            PART(sums, fine_where[j])[b] += (i == j ? 0.5 : 1) * weight[a] * BLOCK(values, k)[a * W + b];
      }
    }
    for (int32_t n = 0; n < count; fine_where[list[n++]] = -1)
      for (int32_t k = pstarts[list[n]]; k < pstarts[list[n] + 1]; k++) {
        const int32_t column = pcolumns[k];
        if (coarse_where[column] < cstarts[row]) {
          cvalues[end] = 0;
          ccolumns[coarse_where[column] = end++] = column;
        }
        for (int a = 0; a < W; a++) cvalues[coarse_where[column]] += PART(sums, n)[a] * PART(weights, k)[a];
      }
    cstarts[row + 1] = end;
  }
  return row;
}
