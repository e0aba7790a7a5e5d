/* The local problems of the hybridised mixed method, which cells.py describes and calls. For each
 * cell, A is the form's matrix, and the columns of Z are a basis of the divergence-free fields.
 *
 * The macros are N, the number of dofs in a cell; F, that of its facets; W, that of the dofs on one
 * facet; and K, that of the columns of Z. A field or a force is an array [cells][N].
 *
 * (starts, rows, values) is a real N x (K + F) matrix in compressed sparse column format, the same for
 * all cells. The first K of its columns are Z. In order, they are:
 *
 *   F - 1       lowest-order fields that flow in through the last facet, and out through another
 *   F (W - 1)   fields of the facets' other basis functions, which have no net flux
 *   the rest    fields that have no flux on any facet
 *
 * The F columns after those are the lowest-order fields with a unit flux through one facet each. */

/* A Hermitian matrix is packed by the rows of its lower triangle. Entry (i, j), with j <= i, is at
 * PACKED(i, j). */
#define PACKED(i, j) ((i) * ((i) + 1) / 2 + (j))
#define PACKED_SIZE(n) PACKED(n, 0)

/* This many cells are inverted side by side, one in each lane of the vector unit. */
enum { LANES = 8 };
typedef scalar Lanes[LANES];
#define EACH_LANE(l) for (int l = 0; l < LANES; l++)

/* The statuses of invert_cells. */
enum { FINE, NOT_DEFINITE, NOT_FINITE };

/* Beside the trace of A, a smaller sum of the entries of A - A^H is round-off, and a smaller pivot of
 * Z^T A Z counts as zero. */
#define SKEW_TOLERANCE 1e-11
#define PIVOT_TOLERANCE 1e-13

/* Make step p of symmetric Gauss-Jordan elimination (the "sweep operator") on the packed K x K
 * matrices g. After steps 0 to p, the leading p + 1 rows hold minus the inverse of that leading block. */
static inline void eliminate_pivot(Lanes *restrict g, int p) {
  Lanes column[K], scaled[K], inverse;
  EACH_LANE(l) inverse[l] = 1 / REAL(g[PACKED(p, p)][l]);
  for (int i = 0; i < K; i++) {
    const scalar *entry = g[i < p ? PACKED(p, i) : PACKED(i, p)];
    EACH_LANE(l) column[i][l] = i < p ? CONJ(entry[l]) : entry[l];
    EACH_LANE(l) scaled[i][l] = column[i][l] * inverse[l];
  }
  for (int i = 0; i < K; i++)
    for (int j = 0; j <= i; j++) EACH_LANE(l) g[PACKED(i, j)][l] -= scaled[i][l] * CONJ(column[j][l]);
  for (int i = 0; i < p; i++) EACH_LANE(l) g[PACKED(p, i)][l] = CONJ(scaled[i][l]);
  for (int i = p + 1; i < K; i++) EACH_LANE(l) g[PACKED(i, p)][l] = scaled[i][l];
  EACH_LANE(l) g[PACKED(p, p)][l] = -inverse[l];
}

/* Pack each A, and invert Z^T A Z. Return the worst status of any cell.
 *
 *   matrices       [cells][N][N]: A
 *   packed         out, [cells][PACKED_SIZE(N)]: A
 *   inverses       out, [cells][PACKED_SIZE(K)]: (Z^T A Z)^-1
 *   resistances    out, [cells][F]: the energy of the unit flux through each facet
 *   conductances   out, [cells][F]: the lowest-order flux through each facet, for a unit pressure on it
 *   workspace      room for N (N + K + F) Lanes */
EXPORT int invert_cells(int64_t cells, const int32_t *starts, const int32_t *rows,
                        const double *values, const scalar *matrices, scalar *packed,
                        scalar *inverses, double *resistances, double *conductances,
                        scalar *workspace) {
  Lanes *restrict a = (Lanes *)workspace;
  Lanes *restrict images = a + N * N;
  Lanes *restrict g = a; /* Z^T A Z takes the place of A, once the images are known. */
  int status = FINE;
  for (int64_t first = 0; first < cells; first += LANES) {
    /* Load A, test that it is Hermitian, and pack it. Spare lanes repeat the last cell. */
    int64_t cell[LANES];
    double trace[LANES] = {0}, skew[LANES] = {0};
    EACH_LANE(l) cell[l] = first + l < cells ? first + l : cells - 1;
    for (int i = 0; i < N * N; i++) EACH_LANE(l) a[i][l] = matrices[cell[l] * N * N + i];
    for (int i = 0; i < N; i++) {
      EACH_LANE(l) trace[l] += REAL(a[i * N + i][l]);
      for (int j = 0; j <= i; j++)
        EACH_LANE(l) skew[l] += SIZE(a[i * N + j][l] - CONJ(a[j * N + i][l]));
    }
    EACH_LANE(l) {
      if (!isfinite(skew[l])) return NOT_FINITE;
      if (!(skew[l] <= SKEW_TOLERANCE * trace[l])) status = NOT_DEFINITE;
      for (int i = 0; i < N; i++)
        memcpy(packed + cell[l] * PACKED_SIZE(N) + PACKED(i, 0), matrices + (cell[l] * N + i) * N,
               (i + 1) * sizeof(scalar));
    }

    /* images[k] is A times column k of the basis. */
    for (int k = 0; k < K + F; k++)
      for (int i = 0; i < N; i++) {
        Lanes sum = {0};
        for (int t = starts[k]; t < starts[k + 1]; t++)
          EACH_LANE(l) sum[l] += values[t] * a[i * N + rows[t]][l];
        EACH_LANE(l) images[k * N + i][l] = sum[l];
      }

    /* Form Z^T A Z. Of the last F columns, only their own energies are needed. */
    for (int k = 0; k < K + F; k++)
      for (int j = k < K ? 0 : k; j <= k; j++) {
        Lanes sum = {0};
        for (int t = starts[k]; t < starts[k + 1]; t++)
          EACH_LANE(l) sum[l] += values[t] * images[j * N + rows[t]][l];
        if (k < K) EACH_LANE(l) g[PACKED(k, j)][l] = sum[l];
        else EACH_LANE(l) resistances[cell[l] * F + k - K] = REAL(sum[l]);
      }

    for (int p = 0; p < K; p++) {
      EACH_LANE(l) {
        if (!(REAL(g[PACKED(p, p)][l]) > PIVOT_TOLERANCE * trace[l])) status = NOT_DEFINITE;
      }
      eliminate_pivot(g, p);
      /* After F - 1 steps, g holds minus the inverse on the lowest-order fields. The diagonal of that
       * inverse has the conductances of all facets but the last. Every one of those fields passes
       * through the last facet, whose conductance is therefore the sum of all entries. */
      if (p == F - 2) EACH_LANE(l) {
        double *conductance = conductances + cell[l] * F;
        double total = 0;
        for (int i = 0; i <= p; i++) {
          conductance[i] = -REAL(g[PACKED(i, i)][l]);
          total += conductance[i];
          for (int j = 0; j < i; j++) total -= 2 * REAL(g[PACKED(i, j)][l]);
        }
        conductance[F - 1] = total;
      }
    }
    EACH_LANE(l) {
      for (int i = 0; i < PACKED_SIZE(K); i++) inverses[cell[l] * PACKED_SIZE(K) + i] = -g[i][l];
    }
  }
  return status;
}

/* y = M x, for a packed Hermitian matrix M with `size` rows. */
static inline void packed_times(int size, const scalar *packed, const scalar *x, scalar *restrict y) {
  for (int i = 0; i < size; i++) {
    scalar sum = packed[i] * x[i];
    for (int j = 0; j < i; j++) {
      sum += packed[j] * x[j];
      y[j] += CONJ(packed[j]) * x[i];
    }
    y[i] = sum;
    packed += i + 1;
  }
}

/* Overwrite each cell's field u with A u. */
EXPORT void multiply(int64_t cells, const scalar *packed, scalar *fields) {
  for (int64_t c = 0; c < cells; c++) {
    scalar image[N];
    packed_times(N, packed + c * PACKED_SIZE(N), fields + c * N, image);
    memcpy(fields + c * N, image, sizeof image);
  }
}

/* Overwrite each cell's force g with base + sign Z (Z^T A Z)^-1 Z^T g. A `base` of NULL is zero. */
EXPORT void solve(int64_t cells, const int32_t *starts, const int32_t *rows, const double *values,
                  const scalar *inverses, double sign, const scalar *base, scalar *forces) {
  for (int64_t c = 0; c < cells; c++, forces += N) {
    scalar reduced[K], coefficients[K];
    for (int k = 0; k < K; k++) {
      scalar sum = 0;
      for (int t = starts[k]; t < starts[k + 1]; t++) sum += values[t] * forces[rows[t]];
      reduced[k] = sign * sum;
    }
    packed_times(K, inverses + c * PACKED_SIZE(K), reduced, coefficients);
    for (int i = 0; i < N; i++) forces[i] = base ? base[c * N + i] : 0;
    for (int k = 0; k < K; k++)
      for (int t = starts[k]; t < starts[k + 1]; t++) forces[rows[t]] += values[t] * coefficients[k];
  }
}

/* Add the energies v^H A v of v = u and of v = u - w, over all cells, to sums[0] and sums[1]. Add the
 * same with each cell's energy times weights[cell] to sums[2] and sums[3]. */
EXPORT void energies(int64_t cells, const scalar *packed, const double *weights, const scalar *u,
                     const scalar *w, double *sums) {
  for (int64_t c = 0; c < cells; c++)
    for (int is_difference = 0; is_difference < 2; is_difference++) {
      scalar field[N], image[N];
      double energy = 0;
      for (int i = 0; i < N; i++) field[i] = u[c * N + i] - (is_difference ? w[c * N + i] : 0);
      packed_times(N, packed + c * PACKED_SIZE(N), field, image);
      for (int i = 0; i < N; i++) energy += REAL(CONJ(field[i]) * image[i]);
      sums[is_difference] += energy;
      sums[2 + is_difference] += weights[c] * energy;
    }
}

/* The number of basis functions on all facets of a cell. */
enum { M = F * W };

/* Return the column of Z whose coefficient is the outflow in basis function a of facet f. The net flux
 * through the last facet has no such column, and gets the index M - 1. */
static inline int outflow_index(int f, int a) {
  if (a > 0) return (F - 1) + f * (W - 1) + (a - 1);
  return f < F - 1 ? f : M - 1;
}

/* Form `scale` times each cell's matrix from the pressures on its facets to the inflows.
 *
 *   inverses    [cells][PACKED_SIZE(K)]: (Z^T A Z)^-1
 *   turns       [cells][F]: the orientation of each facet
 *   to_global   [orientations][W][W]: from a facet's reference basis functions to its global ones
 *   blocks      out, [cells][F][F][W][W]: the matrices, in the global basis functions */
EXPORT void couplings(int64_t cells, const scalar *inverses, const int8_t *turns,
                      const double *to_global, double scale, scalar *blocks) {
  for (int64_t c = 0; c < cells; c++, inverses += PACKED_SIZE(K), turns += F, blocks += M * M) {
    /* The matrix on the reference cell, indexed by outflow_index, is the leading part of the inverse.
     * Its last row and column follow from the balance of the net fluxes. */
    scalar s[M][M];
    for (int i = 0; i < M - 1; i++)
      for (int j = 0; j <= i; j++) {
        s[i][j] = scale * inverses[PACKED(i, j)];
        s[j][i] = CONJ(s[i][j]);
      }
    for (int j = 0; j < M; j++) {
      scalar sum = 0;
      for (int i = 0; i < F - 1; i++) sum -= s[i][j];
      s[M - 1][j] = sum;
      s[j][M - 1] = CONJ(sum);
    }

    /* Block (f, e) is left * s_fe * right^T, and block (e, f) is its adjoint. */
    for (int f = 0; f < F; f++)
      for (int e = 0; e <= f; e++) {
        const double *left = to_global + turns[f] * W * W;
        const double *right = to_global + turns[e] * W * W;
        scalar left_s[W][W] = {0};
        for (int a = 0; a < W; a++)
          for (int i = 0; i < W; i++)
            for (int j = 0; j < W; j++)
              left_s[a][j] += left[a * W + i] * s[outflow_index(f, i)][outflow_index(e, j)];
        for (int a = 0; a < W; a++)
          for (int b = 0; b < W; b++) {
            scalar sum = 0;
            for (int j = 0; j < W; j++) sum += left_s[a][j] * right[b * W + j];
            blocks[((e * F + f) * W + b) * W + a] = CONJ(sum);
            blocks[((f * F + e) * W + a) * W + b] = sum;
          }
      }
  }
}
