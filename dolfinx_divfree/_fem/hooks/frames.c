/* Moving values between a global array and the cells' reference frames.
 *
 * A cell has N values: W on each of its F facets, then the others. `indices` has N entries a cell,
 * or if `blocked` one for each facet, which names W adjacent values; -1 names none. On each facet,
 * the W x W matrix table[turn] applies, times `signs` and `weights` unless those are NULL. */

#define FACET_FACTOR(side) ((signs ? signs[side] : 1) * (weights ? weights[side] : 1.0))
#define GLOBAL(c, f, j) \
  (blocked ? (int64_t)indices[c * F + f] * W + j : indices[c * N + f * W + j])

EXPORT void pull(int64_t cells, const int32_t *indices, int blocked, const int8_t *turns,
                 const double *table, const int8_t *signs, const double *weights,
                 const scalar *global, scalar *local) {
  for (int64_t c = 0; c < cells; c++, local += N) {
    for (int f = 0; f < F; f++) {
      const double *matrix = table + turns[c * F + f] * W * W, factor = FACET_FACTOR(c * F + f);
      scalar values[W];
      for (int j = 0; j < W; j++) values[j] = GLOBAL(c, f, j) < 0 ? 0 : global[GLOBAL(c, f, j)];
      for (int i = 0; i < W; i++) {
        scalar sum = 0;
        for (int j = 0; j < W; j++) sum += matrix[i * W + j] * values[j];
        local[f * W + i] = factor * sum;
      }
    }
    for (int i = F * W; i < N; i++) local[i] = blocked ? 0 : global[indices[c * N + i]];
  }
}

/* The transpose, added to `global`. */
EXPORT void push(int64_t cells, const int32_t *indices, int blocked, const int8_t *turns,
                 const double *table, const int8_t *signs, const double *weights, scalar *global,
                 const scalar *local) {
  for (int64_t c = 0; c < cells; c++, local += N) {
    for (int f = 0; f < F; f++) {
      const double *matrix = table + turns[c * F + f] * W * W, factor = FACET_FACTOR(c * F + f);
      for (int j = 0; j < W && GLOBAL(c, f, 0) >= 0; j++) {
        scalar sum = 0;
        for (int i = 0; i < W; i++) sum += matrix[i * W + j] * local[f * W + i];
        global[GLOBAL(c, f, j)] += factor * sum;
      }
    }
    for (int i = F * W; i < N && !blocked; i++) global[indices[c * N + i]] += local[i];
  }
}
