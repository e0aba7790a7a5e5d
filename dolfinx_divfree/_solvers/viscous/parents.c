/* The dense matrices of the parents of a split mesh. Each has NODES nodes of W components, of which
 * the first RIM lie on its boundary, and BUBBLES divergence-free fields inside. */

/* Add the matrices of `count` children, on n nodes each, to those of their parents.
 * Child c belongs to wholes[parents[c]], and `places` has the parent's node for each of its own. The
 * entry for the components a, b at the nodes i, j is at `strides` times (i, a, j, b). */
static inline void merge(int width, int64_t count, const int64_t *parents, const int32_t *places,
                         int n, const int strides[4], const scalar *restrict parts,
                         scalar *restrict wholes) {
  const int64_t row = NODES * width;
  for (int64_t c = 0; c < count; c++, places += n, parts += n * n * width * width)
    for (int i = 0; i < n; i++)
      for (int j = 0; j < n; j++) {
        scalar *sums = wholes + (parents[c] * row + places[i] * width) * row + places[j] * width;
        const scalar *part = parts + i * strides[0] + j * strides[2];
        for (int a = 0; a < width; a++)
          for (int b = 0; b < width; b++) sums[a * row + b] += part[a * strides[1] + b * strides[3]];
      }
}

/* The children's matrices are on their nodes alone; in W x W such blocks; or on their dofs. */
EXPORT void merge_scalar(int64_t count, const int64_t *parents, const int32_t *places, int n,
                         const scalar *parts, scalar *wholes) {
  merge(1, count, parents, places, n, (int[]){n, 0, 1, 0}, parts, wholes);
}

EXPORT void merge_blocks(int64_t count, const int64_t *parents, const int32_t *places, int n,
                         const scalar *parts, scalar *wholes) {
  merge(W, count, parents, places, n, (int[]){n, W * n * n, 1, n * n}, parts, wholes);
}

EXPORT void merge_dofs(int64_t count, const int64_t *parents, const int32_t *places, int n,
                       const scalar *parts, scalar *wholes) {
  merge(W, count, parents, places, n, (int[]){W * W * n, W * n, W, 1}, parts, wholes);
}

/* Turn the right half of [A, I] into the inverse of A, and return whether that is regular. */
static inline int invert(scalar both[BUBBLES + 1][2 * BUBBLES + 1]) {
  for (int k = 0; k < BUBBLES; k++) {
    int best = k;
    for (int i = k + 1; i < BUBBLES; i++) best = SIZE(both[i][k]) > SIZE(both[best][k]) ? i : best;
    if (both[best][k] == 0) return 0;
    scalar row[2 * BUBBLES + 1];
    const scalar scale = 1 / both[best][k];
    for (int j = 0; j < 2 * BUBBLES; j++) row[j] = both[best][j] * scale;
    memmove(both[best], both[k], sizeof row);
    for (int i = 0; i < BUBBLES; i++) {
      const scalar factor = both[i][k];
      for (int j = 0; j < 2 * BUBBLES; j++) both[i][j] = i == k ? row[j] : both[i][j] - factor * row[j];
    }
  }
  return 1;
}

/* Condense each parent onto its R rim dofs, and return whether all were regular on their B bubbles.
 *
 * Its matrix is its `scalars` on each component, if given, plus wholes[slots[p]] if that slot is not
 * negative. `fields` gives by column the reference parent's inner dofs for each rim dof and each
 * bubble, and (to, from) are the Piola maps. The results are the `condensed` matrix, the bubbles'
 * inverse matrix with its products with their couplings, and the trace before and after they are
 * eliminated. `work` has room for four whole matrices. */
WIDE
EXPORT int condense(int64_t count, const scalar *scalars,
                    const int64_t *slots, const scalar *wholes, const uint8_t *active,
                    const double *restrict fields, const double *to, const double *from,
                    scalar *condensed, scalar *inverses, scalar *from_rim, scalar *to_rim,
                    double *traces, scalar *work) {
  enum { nodes = NODES, R = RIM * W, B = BUBBLES, N = nodes * W, M = N - R, C = R + B };
  scalar *restrict F = work, *restrict images = F + N * N, *restrict reduced = images + N * N;
  scalar *restrict sum = reduced + N * N, own[B + 1][2 * B + 1];
  double turned[W][C];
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
      product(N, C, M, 1, A + R, N, 1, F, C, NULL, 0, images, C);
      for (int i = 0; i < N; i++)
        for (int j = 0; j < R; j++) images[i * C + j] += A[i * N + j];
    } else {
      product(nodes, W * C, M / W, 1, S + R / W, nodes, 1, F, W * C, NULL, 0, images, W * C);
      for (int i = 0; i < N; i++)
        for (int j = 0; j < R / W; j++) images[i * C + j * W + i % W] += S[i / W * nodes + j];
    }
    product(R, C, M, 1, F, 1, C, images + R * C, C, images, C, reduced, C);
    product(B, C, M, 1, F + R, 1, C, images + R * C, C, NULL, 0, reduced + R * C, C);

    scalar *out = condensed + p * R * R, before = 0, after = 0;
    if (!B) memcpy(out, reduced, R * R * sizeof(scalar));
    else {
      scalar *inverse = inverses + p * B * B, *right = from_rim + p * B * R;
      for (int i = 0; i < B; i++)
        for (int j = 0; j < B; j++) {
          own[i][B + j] = i == j;
          own[i][j] = active[p] ? reduced[(R + i) * C + R + j] : i == j;
        }
      if (!invert(own)) return 0;
      for (int i = 0; i < B; i++) memcpy(inverse + i * B, own[i] + B, B * sizeof(scalar));
      product(B, R, B, 1, inverse, B, 1, reduced + R * C, C, NULL, 0, right, R);
      product(R, B, B, 1, reduced + R, C, 1, inverse, B, NULL, 0, to_rim + p * R * B, B);
      product(R, R, B, -1, reduced + R, C, 1, right, R, reduced, C, out, R);
    }
    for (int i = 0; i < R; i++) before += reduced[i * C + i], after += out[i * R + i];
    traces[0] = cabs(before), traces[1] = cabs(after);
  }
  return 1;
}
