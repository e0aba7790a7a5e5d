/* Each cell's own problem, in its basis of divergence-free fields.
 *
 * A cell has N dofs, W on each of its F facets, and K such fields. They are the first columns of a
 * sparse matrix (starts, rows, values); the next F have a unit flux through one facet each. The
 * first F - 1 fields flow in through the last facet and out through another. The next F (W - 1) are
 * the facets' other modes. A Hermitian matrix is packed by the rows of its lower triangle. */

#define AT(i, j) ((i) * ((i) + 1) / 2 + (j))
#define EACH(lane) for (int lane = 0; lane < LANES; lane++)

/* So many cells are eliminated side by side, one in each lane of the vector unit. */
enum { LANES = 8 };
typedef scalar Lanes[LANES];

/* Eliminate pivot p. After all K, the matrix is minus its inverse. */
static inline void sweep(Lanes *restrict g, int p) {
  Lanes column[K], scaled[K], inverse;
  EACH(l) inverse[l] = 1 / REAL(g[AT(p, p)][l]);
  for (int i = 0; i < K; i++) {
    const scalar *entry = g[i < p ? AT(p, i) : AT(i, p)];
    EACH(l) column[i][l] = i < p ? CONJ(entry[l]) : entry[l];
    EACH(l) scaled[i][l] = column[i][l] * inverse[l];
  }
  for (int i = 0; i < K; i++)
    for (int j = 0; j <= i; j++) EACH(l) g[AT(i, j)][l] -= scaled[i][l] * CONJ(column[j][l]);
  for (int i = 0; i < p; i++) EACH(l) g[AT(p, i)][l] = CONJ(scaled[i][l]);
  for (int i = p + 1; i < K; i++) EACH(l) g[AT(i, p)][l] = scaled[i][l];
  EACH(l) g[AT(p, p)][l] = -inverse[l];
}

enum { FINE, NOT_DEFINITE, NOT_FINITE };

/* Pack the matrices, and invert them on the divergence-free fields. Also give, at lowest order, each
 * facet's resistance and conductance. Return the worst verdict. `room` holds N (N + K + F) Lanes. */
EXPORT int condense(int64_t cells, const int32_t *starts, const int32_t *rows, const double *values,
                    const scalar *matrices, scalar *packed, scalar *inverses, double *resistances,
                    double *conductances, scalar *room) {
  Lanes *restrict m = (Lanes *)room, *restrict images = m + N * N, *restrict g = m;
  int verdict = FINE;
  for (int64_t first = 0; first < cells; first += LANES) {
    int64_t cell[LANES];
    double trace[LANES] = {0}, skew[LANES] = {0};
    EACH(l) cell[l] = first + l < cells ? first + l : cells - 1;
    for (int i = 0; i < N * N; i++) EACH(l) m[i][l] = matrices[cell[l] * N * N + i];
    for (int i = 0; i < N; i++) {
      EACH(l) trace[l] += REAL(m[i * N + i][l]);
      for (int j = 0; j <= i; j++) EACH(l) skew[l] += SIZE(m[i * N + j][l] - CONJ(m[j * N + i][l]));
    }
    EACH(l) {
      if (!isfinite(skew[l])) return NOT_FINITE;
      if (!(skew[l] <= 1e-11 * trace[l])) verdict = NOT_DEFINITE;
      for (int i = 0; i < N; i++)
        memcpy(packed + cell[l] * AT(N, 0) + AT(i, 0), matrices + (cell[l] * N + i) * N,
               (i + 1) * sizeof(scalar));
    }

    for (int k = 0; k < K + F; k++)
      for (int i = 0; i < N; i++) {
        Lanes sum = {0};
        for (int t = starts[k]; t < starts[k + 1]; t++) EACH(l) sum[l] += values[t] * m[i * N + rows[t]][l];
        EACH(l) images[k * N + i][l] = sum[l];
      }
    for (int k = 0; k < K + F; k++)
      for (int j = k < K ? 0 : k; j <= k; j++) {
        Lanes sum = {0};
        for (int t = starts[k]; t < starts[k + 1]; t++) EACH(l) sum[l] += values[t] * images[j * N + rows[t]][l];
        if (k < K) EACH(l) g[AT(k, j)][l] = sum[l];
        else EACH(l) resistances[cell[l] * F + k - K] = REAL(sum[l]);
      }

    for (int p = 0; p < K; p++) {
      EACH(l) if (!(REAL(g[AT(p, p)][l]) > 1e-13 * trace[l])) verdict = NOT_DEFINITE;
      sweep(g, p);
      if (p == F - 2) EACH(l) {
        double *conductance = conductances + cell[l] * F, last = 0;
        for (int i = 0; i <= p; i++) {
          last += conductance[i] = -REAL(g[AT(i, i)][l]);
          for (int j = 0; j < i; j++) last -= 2 * REAL(g[AT(i, j)][l]);
        }
        conductance[F - 1] = last;
      }
    }
    EACH(l) for (int i = 0; i < AT(K, 0); i++) inverses[cell[l] * AT(K, 0) + i] = -g[i][l];
  }
  return verdict;
}

static inline void times(int size, const scalar *packed, const scalar *x, scalar *restrict y) {
  for (int i = 0; i < size; packed += ++i) {
    scalar sum = packed[i] * x[i];
    for (int j = 0; j < i; j++) {
      sum += packed[j] * x[j];
      y[j] += CONJ(packed[j]) * x[i];
    }
    y[i] = sum;
  }
}

/* Replace each field by its product with the cell's matrix. */
EXPORT void stiffen(int64_t cells, const scalar *packed, scalar *fields) {
  for (int64_t c = 0; c < cells; c++) {
    scalar image[N];
    times(N, packed + c * AT(N, 0), fields + c * N, image);
    memcpy(fields + c * N, image, sizeof image);
  }
}

/* Replace each force by `sign` times the divergence-free response to it, plus `base` if any. */
EXPORT void respond(int64_t cells, const int32_t *starts, const int32_t *rows, const double *values,
                    const scalar *inverses, double sign, const scalar *base, scalar *forces) {
  for (int64_t c = 0; c < cells; c++, forces += N) {
    scalar reduced[K], amounts[K];
    for (int k = 0; k < K; k++) {
      scalar sum = 0;
      for (int t = starts[k]; t < starts[k + 1]; t++) sum += values[t] * forces[rows[t]];
      reduced[k] = sign * sum;
    }
    times(K, inverses + c * AT(K, 0), reduced, amounts);
    for (int i = 0; i < N; i++) forces[i] = base ? base[c * N + i] : 0;
    for (int k = 0; k < K; k++)
      for (int t = starts[k]; t < starts[k + 1]; t++) forces[rows[t]] += values[t] * amounts[k];
  }
}

/* Sum the energies of u and of u - w, then the same with each cell's weight. */
EXPORT void energies(int64_t cells, const scalar *packed, const double *weights, const scalar *u,
                     const scalar *w, double *sums) {
  for (int64_t c = 0; c < cells; c++)
    for (int which = 0; which < 2; which++) {
      scalar field[N], image[N];
      double energy = 0;
      for (int i = 0; i < N; i++) field[i] = u[c * N + i] - (which ? w[c * N + i] : 0);
      times(N, packed + c * AT(N, 0), field, image);
      for (int i = 0; i < N; i++) energy += REAL(CONJ(field[i]) * image[i]);
      sums[which] += energy;
      sums[2 + which] += weights[c] * energy;
    }
}

/* Give each cell's matrix from facet pressures to outflows, as F x F blocks in the facets' global
 * frames, times `scale`. table[turn] takes reference modes to global ones. */
EXPORT void couplings(int64_t cells, const scalar *inverses, const int8_t *turns,
                      const double *table, double scale, scalar *blocks) {
  enum { M = F * W };
  for (int64_t c = 0; c < cells; c++, inverses += AT(K, 0), turns += F, blocks += M * M) {
    /* The outflows in the order of the fields, then the last facet's flux, which balances. */
    scalar s[M][M];
    for (int i = 0; i < M - 1; i++)
      for (int j = 0; j <= i; j++) s[j][i] = CONJ(s[i][j] = scale * inverses[AT(i, j)]);
    for (int j = 0; j < M; j++) {
      scalar sum = 0;
      for (int i = 0; i < F - 1; i++) sum -= s[i][j];
      s[j][M - 1] = CONJ(s[M - 1][j] = sum);
    }
#define MODE(f, a) (a ? F - 2 + f * (W - 1) + a : f < F - 1 ? f : M - 1)
    for (int f = 0; f < F; f++)
      for (int e = 0; e <= f; e++) {
        const double *left = table + turns[f] * W * W, *right = table + turns[e] * W * W;
        scalar half[W][W] = {0};
        for (int a = 0; a < W; a++)
          for (int i = 0; i < W; i++)
            for (int j = 0; j < W; j++) half[a][j] += left[a * W + i] * s[MODE(f, i)][MODE(e, j)];
        for (int a = 0; a < W; a++)
          for (int b = 0; b < W; b++) {
            scalar sum = 0;
            for (int j = 0; j < W; j++) sum += half[a][j] * right[b * W + j];
            blocks[((e * F + f) * W + b) * W + a] = CONJ(sum);
            blocks[((f * F + e) * W + a) * W + b] = sum;
          }
      }
  }
}
