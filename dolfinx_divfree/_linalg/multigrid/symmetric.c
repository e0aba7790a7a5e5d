/* Multigrid kernels for the part of a Hermitian block matrix A that lies within one rank: assembly
 * (called from assembly.py), the product (symmetric.py), Gauss-Seidel (smoother.py), and the transfer
 * to a coarse level (transfer.py).
 *
 * The macro W is the width of a block. A has `size` block rows, and only its lower triangle is stored:
 * row i has the blocks k from starts[i] up to starts[i + 1], in the columns columns[k], and the
 * diagonal block is the last of them. Block k is values[k][W][W]. A vector is x[size][W]. */

typedef scalar Block[W * W];

/* Block k of an array of blocks, and the W values of a vector in block row i. */
#define BLOCK(array, k) ((array) + (int64_t)(k) * W * W)
#define PART(vector, i) ((vector) + (int64_t)(i) * W)

/* y = x, for W values. With memcpy, the compiler would keep a sum of one number in an integer
 * register. */
static inline void copy(scalar *restrict y, const scalar *x) {
  for (int i = 0; i < W; i++) y[i] = x[i];
}

/* y += sign a x, for one block a. */
static inline void add_times(scalar *restrict y, double sign, const scalar *a, const scalar *x) {
  for (int i = 0; i < W; i++) {
    scalar sum = a[i * W] * x[0];
    for (int j = 1; j < W; j++) sum += a[i * W + j] * x[j];
    y[i] += sign * sum;
  }
}

/* y += sign a^H x, for one block a. */
static inline void add_adjoint(scalar *restrict y, double sign, const scalar *a, const scalar *x) {
  scalar sum[W];
  for (int j = 0; j < W; j++) sum[j] = CONJ(a[j]) * x[0];
  for (int i = 1; i < W; i++)
    for (int j = 0; j < W; j++) sum[j] += CONJ(a[i * W + j]) * x[i];
  for (int j = 0; j < W; j++) y[j] += sign * sum[j];
}

/* ---- Assembly and the product ----
 *
 * cell_rows[cells][n] lists the n block rows that each cell couples. A row of -1 is left out. */

/* Find the pattern (starts, columns) of the lower triangle, with sorted rows. Row i stands in the
 * flattened cell_rows at occurrences[k], for k from first[i] up to first[i + 1]. */
EXPORT void pattern(int32_t size, const int32_t *cell_rows, int n, const int32_t *first,
                    const int32_t *occurrences, int32_t *starts, int32_t *columns) {
  int32_t end = 0;
  starts[0] = 0;
  for (int32_t i = 0; i < size; i++) {
    for (int32_t k = first[i]; k < first[i + 1]; k++) {
      const int32_t cell = occurrences[k] / n;
      for (int position = 0; position < n; position++) {
        const int32_t j = cell_rows[cell * n + position];
        if (j < 0 || j > i) continue;
        /* Insert j into the sorted row, unless it is there already. */
        int32_t at = end;
        while (at > starts[i] && columns[at - 1] > j) at--;
        if (at > starts[i] && columns[at - 1] == j) continue;
        for (int32_t moved = end; moved > at; moved--) columns[moved] = columns[moved - 1];
        columns[at] = j;
        end++;
      }
    }
    starts[i + 1] = end;
  }
}

/* Add the cell matrices blocks[count][n][n][W][W] to A, whose pattern must hold them. */
EXPORT void add_cells(const int32_t *starts, const int32_t *columns, scalar *values, int64_t count,
                      const int32_t *cell_rows, int n, const scalar *blocks) {
  for (int64_t cell = 0; cell < count; cell++, cell_rows += n)
    for (int row = 0; row < n; row++)
      for (int column = 0; column < n; column++, blocks += W * W) {
        if (cell_rows[column] < 0 || cell_rows[column] > cell_rows[row]) continue;
        int32_t k = starts[cell_rows[row]];
        while (columns[k] != cell_rows[column]) k++;
        for (int i = 0; i < W * W; i++) BLOCK(values, k)[i] += blocks[i];
      }
}

/* y = A x. Each block below the diagonal also acts, as its adjoint, on an earlier row of y. */
EXPORT void multiply(int32_t size, const int32_t *starts, const int32_t *columns,
                     const scalar *values, const scalar *x, scalar *y) {
  for (int32_t i = 0; i < size; i++) {
    scalar sum[W] = {0}, x_i[W];
    copy(x_i, PART(x, i));
    for (int32_t k = starts[i]; k < starts[i + 1] - 1; k++) {
      add_times(sum, 1, BLOCK(values, k), PART(x, columns[k]));
      add_adjoint(PART(y, columns[k]), 1, BLOCK(values, k), x_i);
    }
    add_times(sum, 1, BLOCK(values, starts[i + 1] - 1), x_i);
    copy(PART(y, i), sum);
  }
}

/* ---- Gauss-Seidel on patches ----
 *
 * A patch is a run of consecutive rows that is solved exactly. That of row i begins at row
 * first_rows[i]. If first_rows is NULL, each row is a patch. Otherwise the rows of A must be sorted.
 *
 * The matrix of each patch is factored as L D L^H. The blocks of all L below their unit diagonal are
 * one sparse matrix (l_starts, l_columns, l_values), numbered like A. The inverses of the blocks of D
 * are inverse_diagonal[size][W][W]. */

static int ascending(const void *a, const void *b) { return *(int32_t *)a - *(int32_t *)b; }

/* The symbolic factorisation: find l_starts, and the sorted l_columns unless that is NULL. Return
 * about the number of block products that the numerical factorisation takes.
 *
 * Row i of L holds the paths in the elimination tree from the columns of row i of A up to i.
 * `parent` receives that tree. It and `mark` are workspace for each row. */
EXPORT double analyse(int32_t size, const int32_t *starts, const int32_t *columns,
                      const int32_t *first_rows, int64_t *l_starts, int32_t *l_columns,
                      int32_t *parent, int32_t *mark) {
  int64_t end = 0;
  double work = 0;
  l_starts[0] = 0;
  for (int32_t i = 0; i < size; i++) {
    parent[i] = -1;
    mark[i] = i;
    for (int32_t k = starts[i]; k < starts[i + 1]; k++)
      for (int32_t j = columns[k]; j >= first_rows[i] && mark[j] != i; j = parent[j]) {
        if (parent[j] < 0) parent[j] = i;
        if (l_columns) l_columns[end] = j;
        end++;
        mark[j] = i;
        work += 2 + l_starts[j + 1] - l_starts[j];
      }
    if (l_columns && end - l_starts[i] > 1)
      qsort(l_columns + l_starts[i], end - l_starts[i], sizeof(int32_t), ascending);
    l_starts[i + 1] = end;
  }
  return work;
}

/* The round-off in a pivot, over the diagonal entry of A from which it was computed. */
#define PIVOT_ROUND_OFF 1e-15

/* Invert the definite block d in place, by Gauss-Jordan elimination. `original` is the diagonal block
 * of A. A pivot that round-off has swallowed is put back to the size of that round-off, which keeps
 * the smoother definite. */
static inline void invert(scalar *d, const scalar *original) {
  for (int p = 0; p < W; p++) {
    const double inverse = 1 / fmax(REAL(d[p * W + p]), PIVOT_ROUND_OFF * REAL(original[p * W + p]));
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

/* The numerical factorisation, row by row: fill l_values and inverse_diagonal.
 *
 *   dense_row   workspace with a block for each row of the longest patch, all zero on entry
 *   mark        workspace for each row, all -1 on entry */
EXPORT void factor(int32_t size, const int32_t *starts, const int32_t *columns, const scalar *values,
                   const int32_t *first_rows, const int64_t *l_starts, const int32_t *l_columns,
                   scalar *l_values, scalar *inverse_diagonal, scalar *dense_row, int32_t *mark) {
  for (int32_t i = 0; i < size; i++) {
    const scalar *diagonal = BLOCK(values, starts[i + 1] - 1);
    scalar *d = BLOCK(inverse_diagonal, i);
    memcpy(d, diagonal, sizeof(Block));
    if (first_rows && first_rows[i] < i) {
      /* Block j - first of dense_row starts as A_ij, and becomes Y_ij = L_ij D_j. */
      const int32_t first = first_rows[i];
      for (int32_t k = starts[i]; k < starts[i + 1] - 1; k++)
        if (columns[k] >= first)
          memcpy(BLOCK(dense_row, columns[k] - first), BLOCK(values, k), sizeof(Block));
      for (int64_t k = l_starts[i]; k < l_starts[i + 1]; k++) {
        const int32_t j = l_columns[k];
        Block y, l = {0};
        /* Y_ij = A_ij - sum of Y_im L_jm^H, over the columns m that rows i and j of L share. */
        memcpy(y, BLOCK(dense_row, j - first), sizeof y);
        for (int64_t t = l_starts[j]; t < l_starts[j + 1]; t++) {
          if (mark[l_columns[t]] != i) continue;
          const scalar *y_im = BLOCK(dense_row, l_columns[t] - first);
          const scalar *l_jm = BLOCK(l_values, t);
          for (int a = 0; a < W; a++)
            for (int b = 0; b < W; b++)
              for (int c = 0; c < W; c++) y[a * W + b] -= y_im[a * W + c] * CONJ(l_jm[b * W + c]);
        }
        /* L_ij = Y_ij D_j^-1. */
        for (int a = 0; a < W; a++)
          for (int c = 0; c < W; c++)
            for (int b = 0; b < W; b++)
              l[a * W + b] += y[a * W + c] * BLOCK(inverse_diagonal, j)[c * W + b];
        /* D_i -= L_ij Y_ij^H. */
        for (int a = 0; a < W; a++)
          for (int b = 0; b < W; b++)
            for (int c = 0; c < W; c++) d[a * W + b] -= l[a * W + c] * CONJ(y[b * W + c]);
        memcpy(BLOCK(dense_row, j - first), y, sizeof y);
        memcpy(BLOCK(l_values, k), l, sizeof l);
        mark[j] = i;
      }
      for (int64_t k = l_starts[i]; k < l_starts[i + 1]; k++)
        memset(BLOCK(dense_row, l_columns[k] - first), 0, sizeof(Block));
    }
    invert(d, diagonal);
  }
}

/* The fast path of `relax`. Relax the rows from i towards `end`, in steps of 1 or -1, while each is an
 * undamped patch of its own. Return the first row that is not. Most rows are such, and a loop that
 * does nothing else is a fifth faster. */
__attribute__((noinline)) static int32_t
relax_single_rows(int32_t i, int32_t end, int step, const int32_t *starts, const int32_t *columns,
                  const scalar *values, const int32_t *first_rows, const scalar *inverse_diagonal,
                  const double *damping, const scalar *b, scalar *x, scalar *residual) {
  for (; i != end; i += step) {
    /* Going forwards, row i begins a patch, and is alone in it if the next row begins one too. Going
     * backwards, row i ends a patch, and is alone in it if it also begins it. */
    const int32_t next = step > 0 && i + 1 < end ? i + 1 : i;
    if ((first_rows && first_rows[next] != next) || (damping && damping[i] != 1)) break;
    const int64_t first = starts[i], diagonal = starts[i + 1] - 1;
    scalar sum[W], x_i[W] = {0};
    copy(sum, PART(b, i));
    for (int64_t k = first; k < diagonal; k++)
      add_times(sum, -1, BLOCK(values, k), PART(x, columns[k]));
    add_times(x_i, 1, BLOCK(inverse_diagonal, i), sum);
    for (int64_t k = first; k < diagonal; k++)
      add_adjoint(PART(residual, columns[k]), -1, BLOCK(values, k), x_i);
    copy(PART(x, i), x_i);
    memset(PART(residual, i), 0, sizeof x_i);
  }
  return i;
}

/* Make one Gauss-Seidel sweep for A x = b, in a single pass over the lower triangle. As soon as a
 * row's x is known, its products with the upper triangle are subtracted from the earlier rows of
 * `residual`.
 *
 * Forwards, the sweep starts from zero, and `residual` ends as b - A x. Backwards, it improves the
 * given x. Then `b` and `residual` must be one array, so that each row sees the new x of the later
 * rows, and that array is destroyed.
 *
 *   damping     the fraction of its step that a patch takes, stored at its first row; or NULL
 *   workspace   room for two vectors on the longest patch */
EXPORT void relax(int32_t size, const int32_t *starts, const int32_t *columns, const scalar *values,
                  const int32_t *first_rows, const int64_t *l_starts, const int32_t *l_columns,
                  const scalar *l_values, const scalar *inverse_diagonal, const double *damping,
                  scalar *workspace, int forwards, const scalar *b, scalar *x, scalar *residual) {
  const int32_t end = forwards ? size : -1, step = forwards ? 1 : -1;
  int32_t row = forwards ? 0 : size - 1;
  for (;;) {
    row = relax_single_rows(row, end, step, starts, columns, values, first_rows, inverse_diagonal,
                            damping, b, x, residual);
    if (row == end) return;

    /* The next patch has the rows from `first` up to `last`. */
    const int32_t first = first_rows ? first_rows[row] : row;
    int32_t last = row + 1;
    while (first_rows && last < size && first_rows[last] == first) last++;
    row = forwards ? last : first - 1;
    const double omega = damping ? damping[first] : 1;
    /* These two vectors are offset, so that they are indexed by the rows of A. */
    scalar *y = workspace - (int64_t)first * W;
    scalar *z = y + (int64_t)(last - first) * W;

    /* Solve L y = b - (the couplings to earlier patches) x, and set z = D^-1 y. The first row of a
     * patch has no entries in L, whose arrays may be NULL. */
    for (int32_t i = first; i < last; i++) {
      scalar sum[W], z_i[W] = {0};
      copy(sum, PART(b, i));
      for (int32_t k = starts[i]; columns[k] < first; k++)
        add_times(sum, -1, BLOCK(values, k), PART(x, columns[k]));
      for (int a = 0; a < W; a++) PART(residual, i)[a] = (1 - omega) * sum[a];
      if (i > first)
        for (int64_t k = l_starts[i]; k < l_starts[i + 1]; k++)
          add_times(sum, -1, BLOCK(l_values, k), PART(y, l_columns[k]));
      add_times(z_i, 1, BLOCK(inverse_diagonal, i), sum);
      copy(PART(y, i), sum);
      copy(PART(z, i), z_i);
    }

    /* Solve with L^H, take the damped step, and update the residual of the earlier patches. */
    for (int32_t i = last - 1; i >= first; i--) {
      scalar x_i[W];
      copy(x_i, PART(z, i));
      if (i > first)
        for (int64_t k = l_starts[i]; k < l_starts[i + 1]; k++)
          add_adjoint(PART(z, l_columns[k]), -1, BLOCK(l_values, k), x_i);
      for (int a = 0; a < W; a++) {
        x_i[a] = omega * x_i[a] + (forwards ? 0 : (1 - omega) * PART(x, i)[a]);
        PART(x, i)[a] = x_i[a];
      }
      for (int32_t k = starts[i]; columns[k] < first; k++)
        add_adjoint(PART(residual, columns[k]), -1, BLOCK(values, k), x_i);
    }
  }
}

/* ---- The transfer to a coarse level ----
 *
 * The interpolation P takes scalar coarse unknowns to the block rows of A. Its row i has the entries k
 * from p_starts[i] up to p_starts[i + 1], each with the coarse unknown p_columns[k] and the real
 * weights[k][W]. */

/* fine += P coarse. */
EXPORT void add_prolongation(int32_t size, const int32_t *p_starts, const int32_t *p_columns,
                             const double *weights, const scalar *coarse, scalar *fine) {
  for (int32_t i = 0; i < size; i++) {
    scalar sum[W] = {0};
    for (int32_t k = p_starts[i]; k < p_starts[i + 1]; k++)
      for (int a = 0; a < W; a++) sum[a] += PART(weights, k)[a] * coarse[p_columns[k]];
    for (int a = 0; a < W; a++) PART(fine, i)[a] += sum[a];
  }
}

/* coarse += P^T fine. */
EXPORT void add_restriction(int32_t size, const int32_t *p_starts, const int32_t *p_columns,
                            const double *weights, scalar *coarse, const scalar *fine) {
  for (int32_t i = 0; i < size; i++)
    for (int32_t k = p_starts[i]; k < p_starts[i + 1]; k++) {
      scalar sum = 0;
      for (int a = 0; a < W; a++) sum += PART(weights, k)[a] * PART(fine, i)[a];
      coarse[p_columns[k]] += sum;
    }
}

/* Form the rows of C = P^T H P from `row` on, where H is the lower triangle of A with its diagonal
 * blocks halved. Then P^T A P = C + C^H. Return the first row that might not fit into `capacity`
 * entries, or num_coarse if all are done. The caller may enlarge the arrays, and go on from that row.
 *
 *   first, p_entries                 column c of P has the entries p_entries[s], for s from first[c]
 *                                    up to first[c + 1]
 *   p_rows                           the row of each entry of P
 *   c_starts, c_columns, c_values    out: C, whose rows are not sorted
 *   fine_position, coarse_position   workspace for each fine and each coarse row, all -1 at first
 *   fine_columns, sums               workspace of one index and of W values for each fine row */
EXPORT int32_t half_galerkin(const int32_t *starts, const int32_t *columns, const scalar *values,
                             const int32_t *p_starts, const int32_t *p_columns,
                             const double *weights, const int32_t *first, const int32_t *p_entries,
                             const int32_t *p_rows, int32_t row, int32_t num_coarse,
                             int64_t capacity, int32_t *c_starts, int32_t *c_columns,
                             scalar *c_values, int32_t *fine_position, int32_t *coarse_position,
                             int32_t *fine_columns, scalar *sums) {
  for (; row < num_coarse && c_starts[row] + (int64_t)num_coarse <= capacity; row++) {
    /* Gather this row of P^T H. It has sums[n] in the column fine_columns[n], for n below `count`. */
    int32_t count = 0;
    for (int32_t s = first[row]; s < first[row + 1]; s++) {
      const double *weight = PART(weights, p_entries[s]);
      const int32_t i = p_rows[p_entries[s]];
      for (int32_t k = starts[i]; k < starts[i + 1]; k++) {
        const int32_t j = columns[k];
        if (fine_position[j] < 0) {
          memset(PART(sums, count), 0, W * sizeof(scalar));
          fine_position[j] = count;
          fine_columns[count] = j;
          count++;
        }
        const double share = i == j ? 0.5 : 1;
        for (int a = 0; a < W; a++)
          for (int b = 0; b < W; b++)
            PART(sums, fine_position[j])[b] += share * weight[a] * BLOCK(values, k)[a * W + b];
      }
    }

    /* Multiply it by P. */
    int32_t end = c_starts[row];
    for (int32_t n = 0; n < count; n++) {
      const int32_t j = fine_columns[n];
      for (int32_t k = p_starts[j]; k < p_starts[j + 1]; k++) {
        const int32_t column = p_columns[k];
        if (coarse_position[column] < c_starts[row]) { /* This row has no entry there yet. */
          coarse_position[column] = end;
          c_columns[end] = column;
          c_values[end] = 0;
          end++;
        }
        for (int a = 0; a < W; a++)
          c_values[coarse_position[column]] += PART(sums, n)[a] * PART(weights, k)[a];
      }
      fine_position[j] = -1;
    }
    c_starts[row + 1] = end;
  }
  return row;
}
