/* A sparse matrix of W x W blocks (starts, columns, values), and a smoother on patches of its rows.
 * A row need not be sorted, and its blocks in one column add up. */

#if IS_COMPLEX
typedef float _Complex single;
#else
typedef float single;
#endif

#define BLOCK(array, k) ((array) + (int64_t)(k) * W * W)
#define PART(vector, i) ((vector) + (int64_t)(i) * W)

/* Find the pattern of cliques of `n` rows each, and the place of each of their blocks in it. Row i
 * is at slots[first[i]] and on. With `columns` NULL, only count. `mark` holds -1 for each row. */
EXPORT void pattern(int32_t size, const int32_t *cliques, int n, const int32_t *first,
                    const int32_t *slots, int64_t *starts, int32_t *columns, int32_t *places,
                    int64_t *mark) {
  int64_t end = starts[0] = 0;
  for (int32_t i = 0; i < size; starts[++i] = end)
    for (int32_t s = first[i]; s < first[i + 1]; s++)
      for (int b = 0; b < n; b++) {
        const int32_t j = cliques[slots[s] / n * n + b];
        if (mark[j] < starts[i]) mark[j] = end++;
        if (columns) columns[places[(int64_t)slots[s] * n + b] = mark[j]] = j;
      }
}

/* Add dense matrices of n x n blocks to their places. */
EXPORT void add(int64_t count, int n, const int32_t *places, const scalar *matrices,
                scalar *values) {
  for (int64_t row = 0; row < count * n; row++, matrices += W * W * n)
    for (int b = 0; b < n; b++) {
      if (row + 2 < count * n) {
        __builtin_prefetch(BLOCK(values, places[2 * n]), 1);
        __builtin_prefetch(BLOCK(values, places[2 * n] + 1) - 1, 1);
      }
      scalar *restrict block = BLOCK(values, *places++);
      for (int i = 0; i < W; i++)
        for (int j = 0; j < W; j++) block[i * W + j] += matrices[(i * n + b) * W + j];
    }
}

/* Set y to the product of x with the blocks range[0] up to range[1], in either precision. */
#define ROW_TIMES(range, columns, values, x, y)                                  \
  do {                                                                           \
    scalar sums[W] = {0};                                                        \
    for (int64_t k = (range)[0]; k < (range)[1]; k++)                            \
      for (int a = 0; a < W; a++) {                                              \
        scalar sum = BLOCK(values, k)[a * W] * PART(x, columns[k])[0];           \
        for (int c = 1; c < W; c++)                                              \
          sum += BLOCK(values, k)[a * W + c] * PART(x, columns[k])[c];           \
        sums[a] += sum;                                                          \
      }                                                                          \
    memcpy(y, sums, sizeof sums);                                                \
  } while (0)

WIDE
EXPORT void multiply(int32_t size, const int64_t *starts, const int32_t *columns,
                     const scalar *values, const scalar *x, scalar *y) {
  for (int32_t i = 0; i < size; i++) ROW_TIMES(starts + i, columns, values, x, PART(y, i));
}

/* Add B^T diag(weights) B, and return whether the pattern holds it. The real B is given by its rows
 * (b...) and columns (t...), in blocks of 1 x W. `where` holds -1 for each row of the matrix. */
WIDE
EXPORT int augment(int32_t size, const int64_t *starts, const int32_t *columns, scalar *values,
                   const int32_t *bstarts, const int32_t *bcolumns, const double *restrict bvalues,
                   const int32_t *tstarts, const int32_t *trows, const double *tvalues,
                   const double *weights, int32_t *where) {
  for (int32_t i = 0; i < size; i++) {
    for (int64_t k = starts[i]; k < starts[i + 1]; k++) {
      where[columns[k]] = k;
      __builtin_prefetch(BLOCK(values, k), 1);
    }
    for (int32_t t = tstarts[i]; t < tstarts[i + 1]; t++) {
      double factors[W];
      for (int a = 0; a < W; a++) factors[a] = PART(tvalues, t)[a] * weights[trows[t]];
      for (int32_t k = bstarts[trows[t]]; k < bstarts[trows[t] + 1]; k++) {
        if (where[bcolumns[k]] < starts[i]) return 0;
        scalar *restrict block = BLOCK(values, where[bcolumns[k]]);
        for (int a = 0; a < W; a++)
          for (int b = 0; b < W; b++) block[a * W + b] += factors[a] * PART(bvalues, k)[b];
      }
    }
  }
  return 1;
}

/* Fill the values of C = P^T A P, whose pattern (cstarts, ccolumns) is known. The real P is given
 * by its rows (p...) and columns (t...), which are those of numbers.
 * `fine_where` holds -1, and `list` and `sums` have room for each row of blocks. */
EXPORT void galerkin(const int64_t *starts, const int32_t *columns, const scalar *values,
                     const int32_t *pstarts, const int32_t *pcolumns, const double *pvalues,
                     const int32_t *tstarts, const int32_t *trows, const double *tvalues,
                     int32_t size, const int32_t *cstarts, const int32_t *ccolumns, scalar *cvalues,
                     int32_t *coarse_where, int32_t *fine_where, int32_t *list, scalar *sums) {
  for (int32_t row = 0; row < size; row++) {
    int32_t count = 0;
    for (int32_t t = tstarts[row]; t < tstarts[row + 1]; t++)
      for (int64_t k = starts[trows[t] / W]; k < starts[trows[t] / W + 1]; k++) {
        const int32_t j = columns[k];
        if (fine_where[j] < 0) {
          memset(PART(sums, count), 0, W * sizeof(scalar));
          list[fine_where[j] = count++] = j;
        }
        for (int b = 0; b < W; b++)
          PART(sums, fine_where[j])[b] += tvalues[t] * BLOCK(values, k)[trows[t] % W * W + b];
      }
    for (int32_t k = cstarts[row]; k < cstarts[row + 1]; k++) coarse_where[ccolumns[k]] = k;
    for (int32_t n = 0; n < count; fine_where[list[n++]] = -1)
      for (int b = 0; b < W; b++)
        for (int32_t k = pstarts[list[n] * W + b]; k < pstarts[list[n] * W + b + 1]; k++)
          cvalues[coarse_where[pcolumns[k]]] += pvalues[k] * PART(sums, n)[b];
  }
}

/* Patch p has the rows members[pstarts[p]] and on. Its matrix is scaled on both sides by `scale`,
 * which is zero for an unknown that is left out, and factored by LAPACK. The factors are padded and
 * cut into *panels* of LANES rows, each stored by column, so that a substitution runs through memory
 * in whole vector registers. From factors[fstarts[p]] on, in single precision, come the panels of L
 * up to the diagonal tile. Unless the matrix is `definite`, those of U after it follow, from the last
 * up. The diagonal tiles are inverted, and kept in that order from inverses[istarts[p]] on.
 *
 * A sweep starts from zero, so a patch sees only the rows outside it that are solved before it. Those
 * blocks are copied too, scaled and in single precision, in the order in which a sweep reads them:
 * (ostarts, ocolumns, outer) has a row for each member of each patch. */

#define LANES 8
#define TILE (LANES * LANES)
#define PADDED(length) (((length) + LANES - 1) / LANES * LANES)
#define EACH_LANE(r) _Pragma("omp simd") for (int r = 0; r < LANES; r++)

/* Find where those rows begin. Row j is first solved in patch turns[j]. `where` holds -1. */
EXPORT void count_outer(const int64_t *starts, const int32_t *columns, int32_t count,
                        const int32_t *pstarts, const int32_t *members, const int32_t *turns,
                        int64_t *ostarts, int32_t *where) {
  int64_t end = ostarts[0] = 0;
  for (int32_t p = 0; p < count; p++) {
    for (int32_t m = pstarts[p]; m < pstarts[p + 1]; m++) where[members[m]] = p;
    for (int32_t m = pstarts[p]; m < pstarts[p + 1]; ostarts[++m] = end)
      for (int64_t k = starts[members[m]]; k < starts[members[m] + 1]; k++)
        end += where[columns[k]] != p && turns[columns[k]] < p;
  }
}

typedef void cholesky_routine(char *triangle, int *n, scalar *a, int *lda, int *info);
typedef void lu_routine(int *m, int *n, scalar *a, int *lda, int *pivots, int *info);

/* Invert the `lower` or upper triangle of the diagonal tile at `first`, whose diagonal may be `unit`. */
static inline void invert_tile(const scalar *dense, int64_t n, int first, int lower, int unit,
                               scalar *inverse) {
  const int size = n - first < LANES ? n - first : LANES, step = lower ? 1 : -1;
  memset(inverse, 0, TILE * sizeof(scalar));
  dense += first * n + first;
  for (int c = 0; c < size; c++)
    for (int i = c; i >= 0 && i < size; i += step) {
      scalar sum = i == c;
      for (int j = c; j != i; j += step) sum -= dense[j * n + i] * inverse[c * LANES + j];
      inverse[c * LANES + i] = unit ? sum : sum / dense[i * n + i];
    }
}

/* Return whether all were regular. `where` holds -1 for each row; `dense` has room for a patch. */
WIDE
EXPORT int factor(const int64_t *starts, const int32_t *columns, const scalar *values,
                  const double *scale, const int32_t *turns, int32_t count, const int32_t *pstarts,
                  const int32_t *members, int32_t *ocolumns, single *outer, int definite,
                  const int64_t *fstarts, single *factors, const int64_t *istarts, scalar *inverses,
                  int32_t *pivots, uintptr_t routine, int32_t *where, scalar *dense) {
  for (int32_t p = 0; p < count; p++) {
    const int32_t *rows = members + pstarts[p], size = pstarts[p + 1] - pstarts[p];
    int n = size * W, info = 0;
    memset(dense, 0, (size_t)n * n * sizeof(scalar));
    for (int r = 0; r < size; r++) where[rows[r]] = r;
    for (int r = 0; r < size; r++)
      for (int64_t k = starts[rows[r]]; k < starts[rows[r] + 1]; k++) {
        const int32_t c = where[columns[k]];
        if (c < 0 ? turns[columns[k]] >= p : definite && c > r) continue;
        if (c < 0) *ocolumns++ = columns[k];
        for (int i = 0; i < W; i++)
          for (int j = 0; j < W; j++) {
            const scalar entry =
                PART(scale, rows[r])[i] * BLOCK(values, k)[i * W + j] * PART(scale, columns[k])[j];
            if (c < 0) *outer++ = entry;
            else dense[(int64_t)(c * W + j) * n + r * W + i] += entry;
          }
      }
    for (int r = 0; r < size; r++) where[rows[r]] = -1;
    for (int64_t i = 0; i < n; i++)
      if (!PART(scale, rows[i / W])[i % W]) dense[i * n + i] = 1;
    if (definite) ((cholesky_routine *)routine)("L", &n, dense, &n, &info);
    else ((lu_routine *)routine)(&n, &n, dense, &n, PART(pivots, pstarts[p]), &info);
    if (info) return 0;
    single *out = factors + fstarts[p];
    scalar *inverse = inverses + istarts[p];
    for (int i = 0; i < n; i += LANES, inverse += TILE) {
      invert_tile(dense, n, i, 1, !definite, inverse);
      for (int64_t j = 0; j < i; j++)
        for (int r = i; r < i + LANES; r++) *out++ = r < n ? dense[j * n + r] : 0;
    }
    for (int i = PADDED(n) - LANES; i >= 0 && !definite; i -= LANES, inverse += TILE) {
      invert_tile(dense, n, i, 0, 0, inverse);
      for (int64_t j = i + LANES; j < PADDED(n); j++)
        for (int r = i; r < i + LANES; r++) *out++ = j < n ? dense[j * n + r] : 0;
    }
  }
  return 1;
}

/* Set a tile of y to the inverse tile times what a panel leaves of it, for the `known` values. */
static inline __attribute__((always_inline)) void substitute(
    const single *restrict panel, int length, const scalar *known, const scalar *restrict inverse,
    scalar *y) {
  scalar sums[4][LANES] = {0}, rest[LANES], found[LANES] = {0};
  for (int j = 0; j < length; j += 4, panel += 4 * LANES) {
    __builtin_prefetch(panel + 512), __builtin_prefetch(panel + 512 + 2 * LANES);
    _Pragma("GCC unroll 4") for (int c = 0; c < 4; c++)
      EACH_LANE(r) sums[c][r] += panel[c * LANES + r] * known[j + c];
  }
  EACH_LANE(r) rest[r] = y[r] - (sums[0][r] + sums[1][r]) - (sums[2][r] + sums[3][r]);
  for (int c = 0; c < LANES; c++) EACH_LANE(r) found[r] += inverse[c * LANES + r] * rest[c];
  memcpy(y, found, sizeof found);
}

/* Solve in turn on the patches from `first` up to `last`; b and x are scaled. The workspace y has
 * room for the largest padded patch. */
WIDE
EXPORT void relax(int32_t first, int32_t last, const int64_t *ostarts, const int32_t *pstarts,
                  const int32_t *members, const int32_t *ocolumns, const single *outer, int definite,
                  const int64_t *fstarts, const single *factors, const int64_t *istarts,
                  const scalar *inverses, const int32_t *pivots, const scalar *b, scalar *x,
                  scalar *y) {
  for (int32_t p = first; p < last; p++) {
    const int32_t *rows = members + pstarts[p], size = pstarts[p + 1] - pstarts[p];
    const int n = PADDED(size * W);
    for (int r = 0; r < size; r++) {
      ROW_TIMES(ostarts + pstarts[p] + r, ocolumns, outer, x, PART(y, r));
      for (int a = 0; a < W; a++) PART(y, r)[a] = PART(b, rows[r])[a] - PART(y, r)[a];
    }
    for (int i = size * W; i < n; i++) y[i] = 0;
    for (int i = 0; i < size * W && !definite; i++) {
      const int j = PART(pivots, pstarts[p])[i] - 1;
      const scalar other = y[j];
      y[j] = y[i], y[i] = other;
    }
    const single *f = factors + fstarts[p];
    const scalar *inverse = inverses + istarts[p];
    for (int i = 0; i < n; f += LANES * i, i += LANES, inverse += TILE)
      substitute(f, i, y, inverse, y + i);
    for (int i = n - LANES; i >= 0 && !definite; f += LANES * (n - i - LANES), i -= LANES, inverse += TILE)
      substitute(f, n - i - LANES, y + i + LANES, inverse, y + i);
    for (int i = n - LANES; i >= 0 && definite; i -= LANES) { /* The same panels, transposed. */
      scalar sums[LANES][LANES] = {0}, rest[LANES];
      for (int64_t k = i + LANES; k < n; k += LANES) {
        const single *tile = factors + fstarts[p] + k * (k - LANES) / 2 + LANES * i;
        _Pragma("GCC unroll 8") for (int c = 0; c < LANES; c++)
          EACH_LANE(r) sums[c][r] += CONJ(tile[c * LANES + r]) * y[k + r];
      }
      for (int c = 0; c < LANES; c++) {
        scalar sum = 0;
        SIMD_SUM for (int r = 0; r < LANES; r++) sum += sums[c][r];
        rest[c] = y[i + c] - sum;
      }
      inverse -= TILE;
      for (int c = 0; c < LANES; c++) {
        scalar sum = 0;
        SIMD_SUM for (int r = 0; r < LANES; r++) sum += CONJ(inverse[c * LANES + r]) * rest[r];
        y[i + c] = sum;
      }
    }
    for (int r = 0; r < size; r++) memcpy(PART(x, rows[r]), PART(y, r), W * sizeof(scalar));
  }
}
