/* Kernels for the velocity's matrix A in the iteration for viscous flow: its assembly and products
 * (called from blocks.py and lagrange.py), its coarse matrix (coarse.py), and the smoother on
 * overlapping patches (patches.py).
 *
 * The macro W is the width of a block. Block row i of A has the blocks k from starts[i] up to
 * starts[i + 1], in the local columns columns[k]. Block k is values[k][W][W]. A row need not be sorted,
 * and its blocks in the same column add up. A vector is x[nodes][W]. */

#if IS_COMPLEX
typedef float _Complex single;
#else
typedef float single;
#endif

/* Block k of an array of blocks, and the W values of a vector in block row i. */
#define BLOCK(array, k) ((array) + (int64_t)(k) * W * W)
#define PART(vector, i) ((vector) + (int64_t)(i) * W)

/* ---- Assembly and products ---- */

/* Find the pattern (starts, columns) of `size` rows, in which each cell couples all its n nodes. If
 * `columns` is NULL, find `starts` alone.
 *
 *   cell_nodes           [cells][n]: the local nodes of each cell
 *   first, occurrences   node i stands in the flattened cell_nodes at occurrences[s], for s from
 *                        first[i] up to first[i + 1]
 *   positions            out, [cells][n][n]: the position in the pattern of each block of each cell
 *   position_of          workspace for each node, all -1 on entry */
EXPORT void pattern(int32_t size, const int32_t *cell_nodes, int n, const int32_t *first,
                    const int32_t *occurrences, int64_t *starts, int32_t *columns,
                    int32_t *positions, int64_t *position_of) {
  int64_t end = 0;
  starts[0] = 0;
  for (int32_t i = 0; i < size; i++) {
    for (int32_t s = first[i]; s < first[i + 1]; s++) {
      const int32_t cell = occurrences[s] / n;
      for (int b = 0; b < n; b++) {
        const int32_t j = cell_nodes[cell * n + b];
        if (position_of[j] < starts[i]) position_of[j] = end++; /* It is new in this row. */
        if (!columns) continue;
        columns[position_of[j]] = j;
        positions[(int64_t)occurrences[s] * n + b] = position_of[j];
      }
    }
    starts[i + 1] = end;
  }
}

/* Add the cell matrices matrices[count][n W][n W] to the blocks of A at positions[count][n][n]. */
EXPORT void add_cells(int64_t count, int n, const int32_t *positions, const scalar *matrices,
                      scalar *values) {
  for (int64_t row = 0; row < count * n; row++, matrices += W * W * n)
    for (int b = 0; b < n; b++, positions++) {
      if (row + 2 < count * n) { /* Fetch both ends of the block that is due two rows later. */
        __builtin_prefetch(BLOCK(values, positions[2 * n]), 1);
        __builtin_prefetch(BLOCK(values, positions[2 * n] + 1) - 1, 1);
      }
      scalar *restrict block = BLOCK(values, *positions);
      for (int i = 0; i < W; i++)
        for (int j = 0; j < W; j++) block[i * W + j] += matrices[(i * n + b) * W + j];
    }
}

/* Set the W values y to the product of x with one block row, which has the blocks from range[0] up to
 * range[1]. This is a macro, so that the blocks may have either precision. */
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

/* y = A x, in the first `size` block rows. */
WIDE
EXPORT void multiply(int32_t size, const int64_t *starts, const int32_t *columns,
                     const scalar *values, const scalar *x, scalar *y) {
  for (int32_t i = 0; i < size; i++) ROW_TIMES(starts + i, columns, values, x, PART(y, i));
}

/* The same for four vectors x[nodes][W][4], in one pass over A. Reading A is most of the cost. */
WIDE
EXPORT void multiply_four(int32_t size, const int64_t *starts, const int32_t *columns,
                          const scalar *values, const scalar *x, scalar *y) {
  for (int32_t i = 0; i < size; i++) {
    scalar sums[W][4] = {{0}};
    for (int64_t k = starts[i]; k < starts[i + 1]; k++) {
      const scalar *restrict part = x + (int64_t)columns[k] * W * 4;
#pragma GCC unroll 4
      for (int a = 0; a < W; a++)
#pragma GCC unroll 4
        for (int c = 0; c < W; c++)
          for (int n = 0; n < 4; n++) sums[a][n] += BLOCK(values, k)[a * W + c] * part[c * 4 + n];
    }
    memcpy(y + (int64_t)i * W * 4, sums, sizeof sums);
  }
}

/* Add B^T diag(weights) B to the first `size` block rows of A, for a real matrix B with a row for each
 * cell. Return 0 as soon as a block is missing from the pattern of A, and else 1.
 *
 *   b_starts, b_nodes, b_values      the rows of B, with W values for each entry
 *   bt_starts, bt_cells, bt_values   the block rows of B^T, likewise
 *   position_of                      workspace for each local node, all -1 on entry */
WIDE
EXPORT int augment(int32_t size, const int64_t *starts, const int32_t *columns, scalar *values,
                   const int32_t *b_starts, const int32_t *b_nodes, const double *restrict b_values,
                   const int32_t *bt_starts, const int32_t *bt_cells, const double *bt_values,
                   const double *weights, int32_t *position_of) {
  for (int32_t i = 0; i < size; i++) {
    for (int64_t k = starts[i]; k < starts[i + 1]; k++) {
      position_of[columns[k]] = k;
      __builtin_prefetch(BLOCK(values, k), 1);
    }
    for (int32_t t = bt_starts[i]; t < bt_starts[i + 1]; t++) {
      const int32_t cell = bt_cells[t];
      double weighted[W];
      for (int a = 0; a < W; a++) weighted[a] = PART(bt_values, t)[a] * weights[cell];
      for (int32_t k = b_starts[cell]; k < b_starts[cell + 1]; k++) {
        if (position_of[b_nodes[k]] < starts[i]) return 0;
        scalar *restrict block = BLOCK(values, position_of[b_nodes[k]]);
        for (int a = 0; a < W; a++)
          for (int b = 0; b < W; b++) block[a * W + b] += weighted[a] * PART(b_values, k)[b];
      }
    }
  }
  return 1;
}

/* Add the Galerkin product P^T A P to a matrix C, whose pattern must hold it. The real matrix P and C
 * are scalar matrices: row i * W + a of P belongs to component a of node i.
 *
 *   p_starts, p_columns, p_values    the rows of P for all local nodes
 *   pt_starts, pt_rows, pt_values    the rows of P^T, on the owned nodes alone
 *   c_starts, c_columns, c_values    C, which has num_coarse rows
 *   coarse_position                  workspace for each coarse unknown
 *   fine_position                    workspace for each local node, all -1 on entry
 *   fine_columns, sums               workspace of one index and of W values for each local node */
EXPORT void galerkin(const int64_t *starts, const int32_t *columns, const scalar *values,
                     const int32_t *p_starts, const int32_t *p_columns, const double *p_values,
                     const int32_t *pt_starts, const int32_t *pt_rows, const double *pt_values,
                     int32_t num_coarse, const int32_t *c_starts, const int32_t *c_columns,
                     scalar *c_values, int32_t *coarse_position, int32_t *fine_position,
                     int32_t *fine_columns, scalar *sums) {
  for (int32_t row = 0; row < num_coarse; row++) {
    /* Gather this row of P^T A. It has sums[n] at the node fine_columns[n], for n below `count`. */
    int32_t count = 0;
    for (int32_t t = pt_starts[row]; t < pt_starts[row + 1]; t++) {
      const int32_t i = pt_rows[t] / W, a = pt_rows[t] % W;
      for (int64_t k = starts[i]; k < starts[i + 1]; k++) {
        const int32_t j = columns[k];
        if (fine_position[j] < 0) {
          memset(PART(sums, count), 0, W * sizeof(scalar));
          fine_position[j] = count;
          fine_columns[count] = j;
          count++;
        }
        for (int b = 0; b < W; b++)
          PART(sums, fine_position[j])[b] += pt_values[t] * BLOCK(values, k)[a * W + b];
      }
    }

    /* Multiply it by P. */
    for (int32_t k = c_starts[row]; k < c_starts[row + 1]; k++) coarse_position[c_columns[k]] = k;
    for (int32_t n = 0; n < count; n++) {
      const int32_t j = fine_columns[n];
      for (int b = 0; b < W; b++)
        for (int32_t k = p_starts[j * W + b]; k < p_starts[j * W + b + 1]; k++)
          c_values[coarse_position[p_columns[k]]] += p_values[k] * PART(sums, n)[b];
      fine_position[j] = -1;
    }
  }
}

/* ---- Gauss-Seidel on overlapping patches ----
 *
 * Patch p has the nodes members[m], for m from patch_starts[p] up to patch_starts[p + 1]. The smoother
 * works on S A S, where the diagonal matrix S is `scale`. That is zero for an unknown that is left out.
 *
 * The factors. LAPACK factors each patch's matrix, by Cholesky if `definite` and else by LU, with its
 * row exchanges in pivots[member][W]. The factors are padded to a multiple of LANES rows, and cut into
 * panels of LANES rows. A panel is stored by column, so that a substitution runs through memory in
 * whole vector registers.
 *
 *   - From panels[panel_starts[p]] on come the panels of L from the top down, each up to its diagonal
 *     tile of LANES x LANES. For LU, those of U follow from the bottom up, each after its diagonal
 *     tile. They are in single precision.
 *   - From inverse_tiles[tile_starts[p]] on come the inverses of the diagonal tiles, in the same order
 *     and in double precision.
 *
 * The outer blocks. These couple a patch to the nodes outside it. A sweep starts from zero, so only the
 * nodes that an earlier patch has solved for count: node j is first solved for in patch first_patch[j].
 * Those blocks are copied, scaled and in single precision, in the order in which a sweep reads them.
 * They form the matrix (outer_starts, outer_columns, outer_blocks), with a row for each m. */

#define LANES 8
#define TILE (LANES * LANES)
#define PADDED(length) (((length) + LANES - 1) / LANES * LANES)
#define EACH_LANE(r) _Pragma("omp simd") for (int r = 0; r < LANES; r++)

/* Find outer_starts for `count` patches. `last_patch` is workspace for each node, all -1 on entry. */
EXPORT void count_outer(const int64_t *starts, const int32_t *columns, int32_t count,
                        const int32_t *patch_starts, const int32_t *members,
                        const int32_t *first_patch, int64_t *outer_starts, int32_t *last_patch) {
  int64_t end = 0;
  outer_starts[0] = 0;
  for (int32_t p = 0; p < count; p++) {
    for (int32_t m = patch_starts[p]; m < patch_starts[p + 1]; m++) last_patch[members[m]] = p;
    for (int32_t m = patch_starts[p]; m < patch_starts[p + 1]; m++) {
      for (int64_t k = starts[members[m]]; k < starts[members[m] + 1]; k++) {
        const int is_outside = last_patch[columns[k]] != p;
        end += is_outside && first_patch[columns[k]] < p;
      }
      outer_starts[m + 1] = end;
    }
  }
}

/* LAPACK's potrf and getrf. */
typedef void cholesky_routine(char *triangle, int *n, scalar *a, int *lda, int *info);
typedef void lu_routine(int *m, int *n, scalar *a, int *lda, int *pivots, int *info);

/* Invert one triangle of the diagonal tile that begins in row `first` of the n x n matrix `dense`. Both
 * that matrix and `inverse` are stored by column, and the inverse is padded with zeros. */
static inline void invert_tile(const scalar *dense, int64_t n, int first, int is_lower,
                               int has_unit_diagonal, scalar *inverse) {
  const int size = n - first < LANES ? n - first : LANES;
  const int step = is_lower ? 1 : -1;
  memset(inverse, 0, TILE * sizeof(scalar));
  dense += first * n + first;
  for (int c = 0; c < size; c++)
    for (int i = c; i >= 0 && i < size; i += step) {
      scalar sum = i == c ? 1 : 0;
      for (int j = c; j != i; j += step) sum -= dense[j * n + i] * inverse[c * LANES + j];
      inverse[c * LANES + i] = has_unit_diagonal ? sum : sum / dense[i * n + i];
    }
}

/* Fill the factors and the outer blocks of `count` patches. Return 0 as soon as a factorisation fails,
 * and else 1.
 *
 *   routine          the address of LAPACK's potrf if `definite`, and else of its getrf
 *   index_in_patch   workspace for each local node, all -1 on entry
 *   dense            workspace for the matrix of the largest patch */
WIDE
EXPORT int factor(const int64_t *starts, const int32_t *columns, const scalar *values,
                  const double *scale, const int32_t *first_patch, int32_t count,
                  const int32_t *patch_starts, const int32_t *members, int32_t *outer_columns,
                  single *outer_blocks, int definite, const int64_t *panel_starts, single *panels,
                  const int64_t *tile_starts, scalar *inverse_tiles, int32_t *pivots,
                  uintptr_t routine, int32_t *index_in_patch, scalar *dense) {
  for (int32_t p = 0; p < count; p++) {
    const int32_t *rows = members + patch_starts[p];
    const int32_t size = patch_starts[p + 1] - patch_starts[p];
    int n = size * W, info = 0;

    /* Copy each scaled block to the patch's matrix, which is stored by column, or to the outer blocks.
     * Cholesky needs the lower triangle alone. */
    memset(dense, 0, (size_t)n * n * sizeof(scalar));
    for (int r = 0; r < size; r++) index_in_patch[rows[r]] = r;
    for (int r = 0; r < size; r++)
      for (int64_t k = starts[rows[r]]; k < starts[rows[r] + 1]; k++) {
        const int32_t c = index_in_patch[columns[k]];
        const int is_outer = c < 0;
        if (is_outer && first_patch[columns[k]] >= p) continue;
        if (!is_outer && definite && c > r) continue;
        if (is_outer) *outer_columns++ = columns[k];
        for (int i = 0; i < W; i++)
          for (int j = 0; j < W; j++) {
            const scalar entry =
                PART(scale, rows[r])[i] * BLOCK(values, k)[i * W + j] * PART(scale, columns[k])[j];
            if (is_outer) *outer_blocks++ = entry;
            else dense[(int64_t)(c * W + j) * n + r * W + i] += entry;
          }
      }
    for (int r = 0; r < size; r++) index_in_patch[rows[r]] = -1;
    /* An unknown that is left out gets a row of the identity. */
    for (int64_t i = 0; i < n; i++)
      if (!PART(scale, rows[i / W])[i % W]) dense[i * n + i] = 1;

    if (definite) ((cholesky_routine *)routine)("L", &n, dense, &n, &info);
    else ((lu_routine *)routine)(&n, &n, dense, &n, PART(pivots, patch_starts[p]), &info);
    if (info) return 0;

    /* Cut L, and then any U, into panels. */
    single *out = panels + panel_starts[p];
    scalar *inverse = inverse_tiles + tile_starts[p];
    for (int i = 0; i < n; i += LANES, inverse += TILE) {
      invert_tile(dense, n, i, 1, !definite, inverse);
      for (int64_t j = 0; j < i; j++)
        for (int r = i; r < i + LANES; r++) *out++ = r < n ? dense[j * n + r] : 0;
    }
    if (definite) continue;
    for (int i = PADDED(n) - LANES; i >= 0; i -= LANES, inverse += TILE) {
      invert_tile(dense, n, i, 0, 0, inverse);
      for (int64_t j = i + LANES; j < PADDED(n); j++)
        for (int r = i; r < i + LANES; r++) *out++ = j < n ? dense[j * n + r] : 0;
    }
  }
  return 1;
}

/* How many entries ahead of the substitution the panels are fetched from memory. */
#define PREFETCH_DISTANCE 512

/* One step of a substitution: y = inverse (y - panel known), for LANES values y. The panel has `length`
 * columns. Four sums run side by side, so that no addition waits for the one before it. */
static inline __attribute__((always_inline)) void substitute(
    const single *restrict panel, int length, const scalar *known, const scalar *restrict inverse,
    scalar *y) {
  scalar sums[4][LANES] = {0}, rest[LANES], solution[LANES] = {0};
  for (int j = 0; j < length; j += 4, panel += 4 * LANES) {
    __builtin_prefetch(panel + PREFETCH_DISTANCE);
    __builtin_prefetch(panel + PREFETCH_DISTANCE + 2 * LANES);
    _Pragma("GCC unroll 4") for (int c = 0; c < 4; c++)
      EACH_LANE(r) sums[c][r] += panel[c * LANES + r] * known[j + c];
  }
  EACH_LANE(r) rest[r] = y[r] - (sums[0][r] + sums[1][r]) - (sums[2][r] + sums[3][r]);
  for (int c = 0; c < LANES; c++) EACH_LANE(r) solution[r] += inverse[c * LANES + r] * rest[c];
  memcpy(y, solution, sizeof solution);
}

/* Solve (S A S) x = b on each patch from `first` up to `last` in turn, with x held outside the patch.
 * Both vectors are on the local nodes. The workspace y has room for the largest padded patch. */
WIDE
EXPORT void relax(int32_t first, int32_t last, const int64_t *outer_starts,
                  const int32_t *patch_starts, const int32_t *members, const int32_t *outer_columns,
                  const single *outer_blocks, int definite, const int64_t *panel_starts,
                  const single *panels, const int64_t *tile_starts, const scalar *inverse_tiles,
                  const int32_t *pivots, const scalar *b, scalar *x, scalar *y) {
  for (int32_t p = first; p < last; p++) {
    const int32_t *rows = members + patch_starts[p];
    const int32_t size = patch_starts[p + 1] - patch_starts[p];
    const int n = PADDED(size * W);

    /* y = b - (the outer blocks) x, with any row exchanges of LU. */
    for (int r = 0; r < size; r++) {
      ROW_TIMES(outer_starts + patch_starts[p] + r, outer_columns, outer_blocks, x, PART(y, r));
      for (int a = 0; a < W; a++) PART(y, r)[a] = PART(b, rows[r])[a] - PART(y, r)[a];
    }
    for (int i = size * W; i < n; i++) y[i] = 0;
    for (int i = 0; i < size * W && !definite; i++) {
      const int j = PART(pivots, patch_starts[p])[i] - 1; /* LAPACK counts from 1. */
      const scalar other = y[j];
      y[j] = y[i];
      y[i] = other;
    }

    /* Solve with L. */
    const single *panel = panels + panel_starts[p];
    const scalar *inverse = inverse_tiles + tile_starts[p];
    for (int i = 0; i < n; i += LANES) {
      substitute(panel, i, y, inverse, y + i);
      panel += LANES * i;
      inverse += TILE;
    }

    /* For LU, solve with U. */
    for (int i = n - LANES; i >= 0 && !definite; i -= LANES) {
      substitute(panel, n - i - LANES, y + i + LANES, inverse, y + i);
      panel += LANES * (n - i - LANES);
      inverse += TILE;
    }

    /* For Cholesky, solve with L^H. That goes back through the same panels and tiles, transposed. */
    for (int i = n - LANES; i >= 0 && definite; i -= LANES) {
      scalar sums[LANES][LANES] = {0}, rest[LANES];
      for (int64_t k = i + LANES; k < n; k += LANES) {
        /* The panel of row k begins after k (k - LANES) / 2 entries. This is its tile in column i. */
        const single *tile = panels + panel_starts[p] + k * (k - LANES) / 2 + LANES * i;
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
