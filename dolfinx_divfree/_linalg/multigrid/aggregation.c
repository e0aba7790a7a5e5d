/* The row loops of smoothed aggregation, which aggregation.py describes and calls.
 *
 * Each function takes the `size` owned rows of a Laplace-like matrix in compressed sparse row format:
 * row i has columns[k] and values[k] for k from starts[i] up to starts[i + 1]. Columns are local, so
 * those from `size` on are ghosts. The strength of a coupling is minus its entry. */

#define FOR_ROW(k, i) for (int32_t k = starts[i]; k < starts[i + 1]; k++)
#define STRENGTH(k) (-REAL(values[k]))

/* If the couplings of a row sum to at most this fraction of its diagonal, the smoother alone reduces
 * its error about as much, and the row needs no coarse correction. */
#define NEGLIGIBLE_COUPLING 0.1

/* Set max_strength[i] to the greatest strength in owned row i, or to zero if its couplings are
 * negligible. */
EXPORT void max_strengths(int32_t size, const int32_t *starts, const int32_t *columns,
                          const scalar *values, double *max_strength) {
  for (int32_t i = 0; i < size; i++) {
    double greatest = 0, total = 0, diagonal = 0;
    FOR_ROW(k, i) {
      if (columns[k] == i) {
        diagonal = REAL(values[k]);
      } else {
        greatest = greatest > STRENGTH(k) ? greatest : STRENGTH(k);
        total += fabs(STRENGTH(k));
      }
    }
    max_strength[i] = total > NEGLIGIBLE_COUPLING * diagonal ? greatest : 0;
  }
}

/* Entry k is strong for row i if it has the fraction `theta` of that row's greatest strength. It is
 * mutually strong if its column is owned, and it is strong for that row too. */
#define IS_STRONG(k, i) (max_strength[i] > 0 && STRENGTH(k) >= theta * max_strength[i])
#define IS_MUTUAL(k, i) (columns[k] < size && IS_STRONG(k, i) && IS_STRONG(k, columns[k]))

/* Group the owned rows into aggregates, each of which is a tree.
 *
 *   max_strength, ids   the greatest strength and the global index of each local row
 *   parent              out: for each owned row, the local row that it joins. That is itself for the
 *                       root of an aggregate, and -1 for a row in none. All -1 on entry.
 *   is_taken            workspace for each owned row, all zero on entry */
EXPORT void aggregate(int32_t size, const int32_t *starts, const int32_t *columns,
                      const scalar *values, const double *max_strength, const int64_t *ids,
                      double theta, int32_t *parent, uint8_t *is_taken) {
  /* A row whose mutually strong neighbours are all free becomes a root, and takes them all. */
  for (int32_t i = 0; i < size; i++) {
    int all_free = !is_taken[i], neighbours = 0;
    for (int32_t k = starts[i]; all_free && k < starts[i + 1]; k++)
      if (IS_MUTUAL(k, i)) {
        all_free = !is_taken[columns[k]];
        neighbours++;
      }
    if (!all_free || !neighbours) continue;
    parent[i] = i;
    is_taken[i] = 1;
    FOR_ROW(k, i) {
      if (!IS_MUTUAL(k, i)) continue;
      parent[columns[k]] = i;
      is_taken[columns[k]] = 1;
    }
  }

  /* Each other row joins a strong neighbour, or else becomes a root. It prefers one that is taken.
   * Any other must come later in the order by (max_strength, ids), so that no cycle can form. */
  for (int32_t i = 0; i < size; i++) {
    if (is_taken[i] || !(max_strength[i] > 0)) continue;
    double best_score = 0;
    parent[i] = i;
    FOR_ROW(k, i) {
      const int32_t j = columns[k];
      const int is_later = max_strength[j] > max_strength[i] ||
                           (max_strength[j] == max_strength[i] && ids[j] > ids[i]);
      double preference = 0;
      if (j < size && is_taken[j]) preference = 1;
      else if (is_later) preference = theta;
      const double score = STRENGTH(k) * preference;
      if (IS_STRONG(k, i) && score > best_score) {
        best_score = score;
        parent[i] = j;
      }
    }
  }
}

/* Form the interpolation P: the aggregates' indicator functions after one Jacobi step, damped by
 * `omega`. The step uses the strong couplings alone, which keeps the coarse matrices sparse under any
 * anisotropy.
 *
 *   aggregates                     the local aggregate of each local row, or -1
 *   p_starts, p_columns, weights   out: the owned rows of P, with no more entries than the matrix
 *   entry_of                       workspace for each local aggregate, all -1 on entry */
EXPORT void smooth(int32_t size, const int32_t *starts, const int32_t *columns, const scalar *values,
                   const double *max_strength, double theta, double omega, const int32_t *aggregates,
                   int32_t *p_starts, int32_t *p_columns, double *weights, int32_t *entry_of) {
  int32_t end = 0;
  p_starts[0] = 0;
  for (int32_t i = 0; i < size; i++) {
    /* The weak couplings are lumped into the diagonal. It is then the sum of the strong ones, plus
     * the row sum if that is positive. */
    double strong_sum = 0, row_sum = 0;
    FOR_ROW(k, i) {
      strong_sum += IS_STRONG(k, i) ? STRENGTH(k) : 0;
      row_sum -= STRENGTH(k);
    }
    const double scale = omega / (strong_sum + (row_sum > 0 ? row_sum : 0));
    FOR_ROW(k, i) {
      const int32_t target = aggregates[columns[k]];
      if (target < 0 || !(columns[k] == i || IS_STRONG(k, i))) continue;
      if (entry_of[target] < p_starts[i]) { /* This row has no entry for it yet. */
        entry_of[target] = end;
        p_columns[end] = target;
        weights[end] = 0;
        end++;
      }
      weights[entry_of[target]] += columns[k] == i ? 1 - omega : scale * STRENGTH(k);
    }
    p_starts[i + 1] = end;
  }
}

/* Copy the lower triangle to (l_starts, l_columns, l_values), in the layout of symmetric.c: the
 * diagonal is the last entry of each row. One that is missing or not positive becomes 1. */
EXPORT void lower_triangle(int32_t size, const int32_t *starts, const int32_t *columns,
                           const scalar *values, int32_t *l_starts, int32_t *l_columns,
                           scalar *l_values) {
  int32_t end = 0;
  l_starts[0] = 0;
  for (int32_t i = 0; i < size; i++) {
    scalar diagonal = 0;
    FOR_ROW(k, i) {
      if (columns[k] == i) {
        diagonal += values[k];
      } else if (columns[k] < i) {
        l_columns[end] = columns[k];
        l_values[end] = values[k];
        end++;
      }
    }
    l_columns[end] = i;
    l_values[end] = REAL(diagonal) > 0 ? REAL(diagonal) : 1;
    end++;
    l_starts[i + 1] = end;
  }
}
