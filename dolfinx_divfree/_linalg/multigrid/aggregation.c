/* Smoothed aggregation on the owned rows (starts, columns, values) of a Laplace-like matrix, whose
 * columns from `size` on are ghosts. The strength of a coupling is minus its entry. */

#define ROW(k, i) for (int32_t k = starts[i]; k < starts[i + 1]; k++)
#define STRENGTH(k) (-REAL(values[k]))

/* Find each row's greatest strength, or zero if its diagonal makes that immaterial. */
EXPORT void strongest(int32_t size, const int32_t *starts, const int32_t *columns,
                      const scalar *values, double *most) {
  for (int32_t i = 0; i < size; i++) {
    double best = 0, total = 0, diagonal = 0;
    ROW(k, i) {
      if (columns[k] == i) diagonal = -STRENGTH(k);
      else best = best > STRENGTH(k) ? best : STRENGTH(k), total += fabs(STRENGTH(k));
    }
    most[i] = total > 0.1 * diagonal ? best : 0;
  }
}

/* A coupling is strong for a row if it has the fraction `theta` of that row's greatest. */
#define STRONG(k, i) (most[i] > 0 && STRENGTH(k) >= theta * most[i])
#define MUTUAL(k, i) (columns[k] < size && STRONG(k, i) && STRONG(k, columns[k]))

/* Give each row a parent: itself if it founds an aggregate, -1 if it needs none. A founder takes all
 * its mutually strong neighbours. The others follow a strong neighbour, and `ids` break ties, so
 * that they close no circle. `parent` holds -1 on entry, and `taken` zeros. */
EXPORT void aggregate(int32_t size, const int32_t *starts, const int32_t *columns,
                      const scalar *values, const double *most, const int64_t *ids, double theta,
                      int32_t *parent, uint8_t *taken) {
  for (int32_t i = 0; i < size; i++) {
    int free = !taken[i], neighbours = 0;
    for (int32_t k = starts[i]; free && k < starts[i + 1]; k++)
      if (MUTUAL(k, i)) free = !taken[columns[k]], neighbours++;
    if (!free || !neighbours) continue;
    parent[i] = i, taken[i] = 1;
    ROW(k, i) if (MUTUAL(k, i)) parent[columns[k]] = i, taken[columns[k]] = 1;
  }
  for (int32_t i = 0; i < size; i++) {
    if (taken[i] || !(most[i] > 0)) continue;
    double best = 0;
    parent[i] = i;
    ROW(k, i) {
      const int32_t j = columns[k];
      const int above = most[j] > most[i] || (most[j] == most[i] && ids[j] > ids[i]);
      const double offer = STRENGTH(k) * (j < size && taken[j] ? 1 : above ? theta : 0);
      if (STRONG(k, i) && offer > best) best = offer, parent[i] = j;
    }
  }
}

/* Smooth the aggregates' indicators by one Jacobi step along the strong couplings alone, which keeps
 * the coarse matrices sparse under any anisotropy. `where` holds -1 for each aggregate. */
EXPORT void smooth(int32_t size, const int32_t *starts, const int32_t *columns, const scalar *values,
                   const double *most, double theta, double omega, const int32_t *aggregates,
                   int32_t *pstarts, int32_t *pcolumns, double *weights, int32_t *where) {
  int32_t end = pstarts[0] = 0;
  for (int32_t i = 0; i < size; pstarts[++i] = end) {
    double strong = 0, leak = 0;
    ROW(k, i) strong += STRONG(k, i) ? STRENGTH(k) : 0, leak -= STRENGTH(k);
    const double scale = omega / (strong + (leak > 0 ? leak : 0));
    ROW(k, i) {
      const int32_t target = aggregates[columns[k]];
      if (target < 0 || !(columns[k] == i || STRONG(k, i))) continue;
      if (where[target] < pstarts[i]) weights[end] = 0, pcolumns[where[target] = end++] = target;
      weights[where[target]] += columns[k] == i ? 1 - omega : scale * STRENGTH(k);
    }
  }
}

/* Copy the lower triangle, with the diagonal last in each row. */
EXPORT void lower(int32_t size, const int32_t *starts, const int32_t *columns, const scalar *values,
                  int32_t *lstarts, int32_t *lcolumns, scalar *lvalues) {
  int32_t end = lstarts[0] = 0;
  for (int32_t i = 0; i < size; lstarts[++i] = end) {
    scalar diagonal = 0;
    ROW(k, i) {
      if (columns[k] == i) diagonal += values[k];
      else if (columns[k] < i) lcolumns[end] = columns[k], lvalues[end++] = values[k];
    }
    lcolumns[end] = i, lvalues[end++] = REAL(diagonal) > 0 ? REAL(diagonal) : 1;
  }
}
