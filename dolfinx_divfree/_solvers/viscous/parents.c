/* The dense matrices of the parents of a split mesh, whose nodes have W components each. */

/* Add the matrices of `count` children, on n nodes each, to those of their parents, on `size` nodes.
 * Child c belongs to wholes[parents[c]], and `places` has the parent's node for each of its own. The
 * entry for the components a, b at the nodes i, j is at `strides` times (i, a, j, b). */
static inline void merge(int width, int64_t count, const int64_t *parents, const int32_t *places,
                         int n, const int strides[4], const scalar *restrict parts, int size,
                         scalar *restrict wholes) {
  const int64_t row = size * width;
  for (int64_t c = 0; c < count; c++, places += n, parts += n * n * width * width)
    for (int i = 0; i < n; i++)
      for (int a = 0; a < width; a++) {
        scalar *sums = wholes + (parents[c] * row + places[i] * width + a) * row;
        const scalar *part = parts + i * strides[0] + a * strides[1];
        for (int j = 0; j < n; j++)
          for (int b = 0; b < width; b++)
            sums[places[j] * width + b] += part[j * strides[2] + b * strides[3]];
      }
}

/* The children's matrices are on their nodes alone; in W x W such blocks; or on their dofs. */
EXPORT void merge_scalar(int64_t count, const int64_t *parents, const int32_t *places, int n,
                         const scalar *parts, int size, scalar *wholes) {
  merge(1, count, parents, places, n, (int[]){n, 0, 1, 0}, parts, size, wholes);
}

EXPORT void merge_blocks(int64_t count, const int64_t *parents, const int32_t *places, int n,
                         const scalar *parts, int size, scalar *wholes) {
  merge(W, count, parents, places, n, (int[]){n, W * n * n, 1, n * n}, parts, size, wholes);
}

EXPORT void merge_dofs(int64_t count, const int64_t *parents, const int32_t *places, int n,
                       const scalar *parts, int size, scalar *wholes) {
  merge(W, count, parents, places, n, (int[]){W * W * n, W * n, W, 1}, parts, size, wholes);
}

typedef void product_routine(char *, char *, int *, int *, int *, scalar *, const scalar *, int *,
                             const scalar *, int *, scalar *, scalar *, int *);
typedef void solve_routine(int *, int *, scalar *, int *, int *, scalar *, int *, int *);

/* C = alpha A B + beta C, of m x n, or the same with A transposed. All are stored by row. */
static void product(uintptr_t gemm, char *transposed, int m, int n, int k, scalar alpha,
                    const scalar *A, int lda, const scalar *B, int ldb, scalar beta, scalar *C,
                    int ldc) {
  ((product_routine *)gemm)("N", transposed, &n, &m, &k, &alpha, B, &ldb, A, &lda, &beta, C, &ldc);
}

/* Condense each parent onto its R rim dofs, and return whether all were regular on their B bubbles.
 *
 * Its matrix is its `scalars` on each component, if given, plus wholes[slots[p]] if that slot is not
 * negative. `fields` gives by column the reference parent's inner dofs for each rim dof and each
 * bubble, and (to, from) are the Piola maps. The results are the `condensed` matrix, the bubbles'
 * inverse matrix with its products with their couplings, and the trace before and after they are
 * eliminated. `work` has room for four whole matrices. */
WIDE
EXPORT int condense(int64_t count, int nodes, int R, int B, const scalar *scalars,
                    const int64_t *slots, const scalar *wholes, const uint8_t *active,
                    const double *restrict fields, const double *to, const double *from,
                    scalar *condensed, scalar *inverses, scalar *from_rim, scalar *to_rim,
                    double *traces, uintptr_t gemm, uintptr_t gesv, scalar *work) {
  const int N = nodes * W, M = N - R, C = R + B;
  scalar *restrict F = work, *restrict images = F + N * N, *restrict reduced = images + N * N;
  scalar *restrict sum = reduced + N * N, own[B * B + 1];
  double turned[W][C];
  int pivots[B + 1], info = 0;
  for (int64_t p = 0; p < count; p++, to += W * W, from += W * W, traces += 2) {
    for (int i = 0; i < M; i += W) {
      for (int c = 0; c < W; c++) {
        const double *row = fields + (i + c) * C;
        for (int j = 0; j < R; j += W)
          for (int b = 0; b < W; b++) {
            double entry = 0;
            for (int e = 0; e < W; e++) entry += row[j + e] * to[e * W + b];
            turned[c][j + b] = entry;
          }
        for (int j = R; j < C; j++) turned[c][j] = row[j];
      }
      for (int a = 0; a < W; a++)
        for (int j = 0; j < C; j++) {
          double entry = 0;
          for (int c = 0; c < W; c++) entry += from[a * W + c] * turned[c][j];
          F[(i + a) * C + j] = entry;
        }
    }

    const scalar *S = scalars ? scalars + p * nodes * nodes : NULL;
    if (slots[p] >= 0) {
      const scalar *A = wholes + slots[p] * N * N;
      if (S) {
        A = memcpy(sum, A, N * N * sizeof(scalar));
        for (int i = 0; i < N; i++)
          for (int j = 0; j < nodes; j++) sum[i * N + j * W + i % W] += S[i / W * nodes + j];
      }
      product(gemm, "N", N, C, M, 1, A + R, N, F, C, 0, images, C);
      for (int i = 0; i < N; i++)
        for (int j = 0; j < R; j++) images[i * C + j] += A[i * N + j];
    } else {
      product(gemm, "N", nodes, W * C, M / W, 1, S + R / W, nodes, F, W * C, 0, images, W * C);
      for (int i = 0; i < N; i++)
        for (int j = 0; j < R / W; j++) images[i * C + j * W + i % W] += S[i / W * nodes + j];
    }
    product(gemm, "T", C, C, M, 1, F, C, images + R * C, C, 0, reduced, C);
    scalar *out = condensed + p * R * R, before = 0, after = 0;
    for (int i = 0; i < R; i++) {
      for (int j = 0; j < R; j++) out[i * R + j] = reduced[i * C + j] + images[i * C + j];
      for (int j = R; j < C; j++) reduced[i * C + j] += images[i * C + j];
      before += out[i * R + i];
    }

    if (B) {
      scalar *inverse = inverses + p * B * B, *right = from_rim + p * B * R;
      for (int i = 0; i < B * B; i++) {
        inverse[i] = i / B == i % B;
        own[i] = active[p] ? reduced[(R + i / B) * C + R + i % B] : inverse[i];
      }
      ((solve_routine *)gesv)(&B, &B, own, &B, pivots, inverse, &B, &info);
      if (info) return 0;
      product(gemm, "N", B, R, B, 1, inverse, B, reduced + R * C, C, 0, right, R);
      product(gemm, "N", R, B, B, 1, reduced + R, C, inverse, B, 0, to_rim + p * R * B, B);
      product(gemm, "N", R, R, B, -1, reduced + R, C, right, R, 1, out, R);
    }
    for (int i = 0; i < R; i++) after += out[i * R + i];
    traces[0] = cabs(before), traces[1] = cabs(after);
  }
  return 1;
}
