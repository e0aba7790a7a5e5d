/* The dense matrices of the parents of a barycentrically split mesh: their assembly from the children's
 * (called from parent_matrices.py), and their static condensation (lagrange.py).
 *
 * The macros are NODES, the number of Lagrange nodes in a parent; BOUNDARY_NODES, how many of the first
 * of those lie on its boundary; W, the number of components; and BUBBLES, the number of divergence-free
 * fields that vanish on its boundary. Component a at node i is dof i * W + a. Matrices are stored by
 * row. */

/* ---- Assembly ----
 *
 * Each function adds the matrices of `count` children, with n nodes each, to those of their parents.
 *
 *   parents           [count]: the index in parent_matrices of each child's parent
 *   parent_nodes      [count][n]: the parent's node for each node of each child
 *   child_matrices    [count] matrices, in the layout that each function states
 *   parent_matrices   in and out, [parents][NODES * width][NODES * width] */

/* A child's entry for components a and b at its nodes i and j is at `strides` times (i, a, j, b). */
static inline void add_children(int width, int64_t count, const int64_t *parents,
                                const int32_t *parent_nodes, int n, const int strides[4],
                                const scalar *restrict child_matrices,
                                scalar *restrict parent_matrices) {
  const int64_t size = NODES * width;
  for (int64_t c = 0; c < count; c++, parent_nodes += n, child_matrices += n * n * width * width)
    for (int i = 0; i < n; i++)
      for (int j = 0; j < n; j++) {
        const int64_t row = parents[c] * size + parent_nodes[i] * width;
        scalar *target = parent_matrices + row * size + parent_nodes[j] * width;
        const scalar *source = child_matrices + i * strides[0] + j * strides[2];
        for (int a = 0; a < width; a++)
          for (int b = 0; b < width; b++)
            target[a * size + b] += source[a * strides[1] + b * strides[3]];
      }
}

/* The children's matrices are [n][n], and the parents' have the width 1. */
EXPORT void add_scalar(int64_t count, const int64_t *parents, const int32_t *parent_nodes, int n,
                       const scalar *child_matrices, scalar *parent_matrices) {
  const int strides[4] = {n, 0, 1, 0};
  add_children(1, count, parents, parent_nodes, n, strides, child_matrices, parent_matrices);
}

/* The children's matrices are [W][W][n][n], and the parents' have the width W. */
EXPORT void add_by_component(int64_t count, const int64_t *parents, const int32_t *parent_nodes, int n,
                             const scalar *child_matrices, scalar *parent_matrices) {
  const int strides[4] = {n, W * n * n, 1, n * n};
  add_children(W, count, parents, parent_nodes, n, strides, child_matrices, parent_matrices);
}

/* The children's matrices are [n][W][n][W], and the parents' have the width W. */
EXPORT void add_by_dof(int64_t count, const int64_t *parents, const int32_t *parent_nodes, int n,
                       const scalar *child_matrices, scalar *parent_matrices) {
  const int strides[4] = {W * W * n, W * n, W, 1};
  add_children(W, count, parents, parent_nodes, n, strides, child_matrices, parent_matrices);
}

/* ---- Static condensation ---- */

/* Turn the right half of [A, I] into the inverse of A, by Gauss-Jordan elimination with partial
 * pivoting. Return whether A is regular. The spare row and column keep the array valid if BUBBLES is
 * zero. */
static inline int invert(scalar augmented[BUBBLES + 1][2 * BUBBLES + 1]) {
  for (int k = 0; k < BUBBLES; k++) {
    int best = k;
    for (int i = k + 1; i < BUBBLES; i++)
      best = SIZE(augmented[i][k]) > SIZE(augmented[best][k]) ? i : best;
    if (augmented[best][k] == 0) return 0;
    scalar pivot_row[2 * BUBBLES + 1];
    const scalar scale = 1 / augmented[best][k];
    for (int j = 0; j < 2 * BUBBLES; j++) pivot_row[j] = augmented[best][j] * scale;
    memmove(augmented[best], augmented[k], sizeof pivot_row);
    for (int i = 0; i < BUBBLES; i++) {
      const scalar factor = augmented[i][k];
      for (int j = 0; j < 2 * BUBBLES; j++)
        augmented[i][j] = i == k ? pivot_row[j] : augmented[i][j] - factor * pivot_row[j];
    }
  }
  return 1;
}

enum {
  N = NODES * W,          /* the dofs of a parent */
  R = BOUNDARY_NODES * W, /* those on its boundary, which come first */
  M = N - R,              /* those inside it */
  B = BUBBLES,
  C = R + B /* the fields with a constant divergence: one for each boundary dof, then the bubbles */
};

/* Condense each parent's matrix A onto its boundary dofs. Return 0 as soon as one is singular on its
 * bubbles, and else 1.
 *
 * The M x C matrix F holds the inner dofs of the fields with a constant divergence. In their basis,
 *
 *         [I  0]                  [G_rr  G_rb]
 *     E = [ F  ],   E^T A E = G = [G_br  G_bb],   and the result is   G_rr - G_rb G_bb^-1 G_br.
 *
 * A is the sum of a scalar matrix that acts on each component alike, and of a full one. A parent may
 * lack either.
 *
 *   scalar_matrices    [count][NODES][NODES], or NULL
 *   full_index         [count]: each parent's index in full_matrices, or -1
 *   full_matrices      [][N][N]
 *   active             [count]: an inactive parent gets the identity for G_bb
 *   reference_fields   [M][C]: F on the reference parent
 *   to_reference, from_reference   [count][W][W]: the Piola map of a velocity, and its inverse
 *   condensed          out, [count][R][R]: the result
 *   inverses           out, [count][B][B]: G_bb^-1
 *   from_boundary      out, [count][B][R]: G_bb^-1 G_br
 *   to_boundary        out, [count][R][B]: G_rb G_bb^-1
 *   traces             out, [count][2]: the moduli of the traces of G_rr and of the result
 *   workspace          room for 4 N N values
 *
 * product(m, n, depth, sign, X, ..., Y, ..., start, ..., Z, ...) sets the m x n matrix Z to
 * start + sign X Y. Each matrix is followed by its strides; see product.h. */
WIDE
EXPORT int condense(int64_t count, const scalar *scalar_matrices, const int64_t *full_index,
                    const scalar *full_matrices, const uint8_t *active,
                    const double *restrict reference_fields, const double *to_reference,
                    const double *from_reference, scalar *condensed, scalar *inverses,
                    scalar *from_boundary, scalar *to_boundary, double *traces, scalar *workspace) {
  scalar *restrict F = workspace;
  scalar *restrict AE = F + N * N;
  scalar *restrict G = AE + N * N;
  scalar *restrict summed = G + N * N;
  scalar augmented[B + 1][2 * B + 1];
  double node_rows[W][C];
  for (int64_t p = 0; p < count; p++, to_reference += W * W, from_reference += W * W, traces += 2) {
    /* Form F, one inner node at a time. The boundary values go to the reference parent, and the inner
     * values come back from it. */
    for (int i = 0; i < M; i += W) {
      for (int c = 0; c < W; c++) {
        const double *row = reference_fields + (i + c) * C;
        for (int j = 0; j < R; j += W)
          for (int b = 0; b < W; b++) {
            double entry = 0;
            for (int e = 0; e < W; e++) entry += row[j + e] * to_reference[e * W + b];
            node_rows[c][j + b] = entry;
          }
        for (int j = R; j < C; j++) node_rows[c][j] = row[j];
      }
      for (int a = 0; a < W; a++)
        for (int j = 0; j < C; j++) {
          double entry = 0;
          for (int c = 0; c < W; c++) entry += from_reference[a * W + c] * node_rows[c][j];
          F[(i + a) * C + j] = entry;
        }
    }

    /* Form the N x C matrix A E: the inner columns of A times F, plus its boundary columns. */
    const scalar *S = scalar_matrices ? scalar_matrices + p * NODES * NODES : NULL;
    if (full_index[p] >= 0) {
      const scalar *A = full_matrices + full_index[p] * N * N;
      if (S) {
        memcpy(summed, A, N * N * sizeof(scalar));
        for (int i = 0; i < N; i++)
          for (int j = 0; j < NODES; j++) summed[i * N + j * W + i % W] += S[i / W * NODES + j];
        A = summed;
      }
      product(N, C, M, 1, A + R, N, 1, F, C, NULL, 0, AE, C);
      for (int i = 0; i < N; i++)
        for (int j = 0; j < R; j++) AE[i * C + j] += A[i * N + j];
    } else {
      /* The W rows of F at a node count as one long row, on which the scalar matrix acts. */
      product(NODES, W * C, M / W, 1, S + BOUNDARY_NODES, NODES, 1, F, W * C, NULL, 0, AE, W * C);
      for (int i = 0; i < N; i++)
        for (int j = 0; j < BOUNDARY_NODES; j++) AE[i * C + j * W + i % W] += S[i / W * NODES + j];
    }

    /* Form G = E^T (A E): first its boundary rows, then those of the bubbles. */
    product(R, C, M, 1, F, 1, C, AE + R * C, C, AE, C, G, C);
    product(B, C, M, 1, F + R, 1, C, AE + R * C, C, NULL, 0, G + R * C, C);

    /* Eliminate the bubbles. */
    scalar *result = condensed + p * R * R;
    if (!B) {
      memcpy(result, G, R * R * sizeof(scalar));
    } else {
      const scalar *G_rb = G + R, *G_br = G + R * C;
      scalar *inverse = inverses + p * B * B;
      scalar *response = from_boundary + p * B * R;
      for (int i = 0; i < B; i++)
        for (int j = 0; j < B; j++) {
          augmented[i][B + j] = i == j;
          augmented[i][j] = active[p] ? G[(R + i) * C + R + j] : i == j;
        }
      if (!invert(augmented)) return 0;
      for (int i = 0; i < B; i++) memcpy(inverse + i * B, augmented[i] + B, B * sizeof(scalar));
      product(B, R, B, 1, inverse, B, 1, G_br, C, NULL, 0, response, R);
      product(R, B, B, 1, G_rb, C, 1, inverse, B, NULL, 0, to_boundary + p * R * B, B);
      product(R, R, B, -1, G_rb, C, 1, response, R, G, C, result, R);
    }

    scalar trace_before = 0, trace_after = 0;
    for (int i = 0; i < R; i++) {
      trace_before += G[i * C + i];
      trace_after += result[i * R + i];
    }
    traces[0] = cabs(trace_before);
    traces[1] = cabs(trace_after);
  }
  return 1;
}
