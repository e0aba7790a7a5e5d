/* Peeling and substitution on the rows of an incidence matrix C that one rank holds.
 *
 * To peel is to take a row of C x = b with one unknown left, and make it the pivot of that column.
 * If there is no such row, one column is declared a symbol, and counts as known. peeling.py has the
 * mathematics and all communication.
 *
 * entries  `width` local columns for each row, row after row, with -1 for none. The owned columns
 *          come before the ghosts.
 * signs    The values of those entries, +1 or -1, in the same layout.
 * steps    Pairs of numbers: steps[2 s] is a pivot row, and steps[2 s + 1] is the column that it
 *          determines. The row is -1 if the column is a symbol. */

/* The counters that `peel` keeps between calls, by their position in its array `counters`. */
enum {
  SINGLES_HEAD, /* The two ends of the queue of rows with one unknown. */
  SINGLES_TAIL,
  PAIRS_HEAD, /* The two ends of the queue of rows with two unknowns. */
  PAIRS_TAIL,
  NEXT_COLUMN, /* No owned column before this one is unknown. */
  NUM_STEPS
};

/* Return the first column of a row that is both owned and unknown, or -1 if it has none. */
static inline int32_t owned_unknown(const int32_t *row, int width, int32_t num_owned,
                                    const uint8_t *is_unknown) {
  for (int k = 0; k < width; k++)
    if (row[k] >= 0 && row[k] < num_owned && is_unknown[row[k]]) return row[k];
  return -1;
}

/* Return the owned column that is to be the next symbol, or -1 if none is unknown. The best symbol
 * leaves some row with a single unknown, so that peeling resumes. */
static inline int32_t next_symbol(const int32_t *entries, int width, int32_t num_owned,
                                  const int8_t *unknowns_in_row, const uint8_t *is_unknown,
                                  const int32_t *pairs, int64_t *counters) {
  while (counters[PAIRS_HEAD] < counters[PAIRS_TAIL]) {
    const int64_t row = pairs[counters[PAIRS_HEAD]++];
    if (unknowns_in_row[row] != 2) continue;
    const int32_t column = owned_unknown(entries + row * width, width, num_owned, is_unknown);
    if (column >= 0) return column;
  }
  while (counters[NEXT_COLUMN] < num_owned) {
    const int32_t column = counters[NEXT_COLUMN]++;
    if (is_unknown[column]) return column;
  }
  return -1;
}

/* Peel until no owned column is unknown, or until more than `max_symbols` new symbols are needed.
 * The steps that are taken are appended to `steps`.
 *
 * starts, slots    Column j stands in `entries` at the positions slots[starts[j]] up to
 *                  slots[starts[j + 1] - 1].
 * unknowns_in_row  The number of unknown columns in each row. It is kept up to date.
 * is_unknown       A flag for each local column. It is kept up to date.
 * singles, pairs   The queues of rows that have come down to one unknown, and to two. Each has room
 *                  for all rows.
 * known_ghosts     The ghost columns that their owners have determined since the last call. */
EXPORT void peel(const int32_t *entries, int width, int32_t num_owned, const int32_t *starts,
                 const int32_t *slots, int8_t *unknowns_in_row, uint8_t *is_unknown,
                 int32_t *singles, int32_t *pairs, int64_t *counters, int32_t *steps,
                 int64_t num_known_ghosts, const int32_t *known_ghosts, int64_t max_symbols) {
  for (;;) {
    /* Choose the next column to become known: a ghost, else a pivot's column, else a symbol. */
    int32_t column = -1;
    if (num_known_ghosts) {
      num_known_ghosts--;
      column = known_ghosts[num_known_ghosts];
    } else {
      int32_t pivot = -1;
      while (column < 0 && counters[SINGLES_HEAD] < counters[SINGLES_TAIL]) {
        pivot = singles[counters[SINGLES_HEAD]++];
        column = owned_unknown(entries + (int64_t)pivot * width, width, num_owned, is_unknown);
      }
      if (column < 0) {
        if (!max_symbols) return;
        max_symbols--;
        pivot = -1;
        column =
            next_symbol(entries, width, num_owned, unknowns_in_row, is_unknown, pairs, counters);
        if (column < 0) return;
      }
      steps[2 * counters[NUM_STEPS]] = pivot;
      steps[2 * counters[NUM_STEPS] + 1] = column;
      counters[NUM_STEPS]++;
    }

    /* Each row that has this column now has one unknown fewer. */
    is_unknown[column] = 0;
    for (int32_t k = starts[column]; k < starts[column + 1]; k++) {
      const int32_t row = slots[k] / width;
      const int8_t remaining = unknowns_in_row[row] - 1;
      unknowns_in_row[row] = remaining;
      if (remaining == 1) singles[counters[SINGLES_TAIL]++] = row;
      if (remaining == 2) pairs[counters[PAIRS_TAIL]++] = row;
    }
  }
}

/* Forward substitution: solve each step's row of C x = b for that step's column.
 *
 * right_side  The entry of b in each row.
 * x           A value for each local column. Those of the symbols and the ghosts are given. */
EXPORT void substitute(const int32_t *entries, const int8_t *signs, int width, int64_t num_steps,
                       const int32_t *steps, const scalar *right_side, scalar *x) {
  for (int64_t s = 0; s < num_steps; s++) {
    const int64_t row = steps[2 * s];
    const int32_t column = steps[2 * s + 1];
    if (row < 0) continue;
    scalar rest = right_side[row];
    int diagonal = 0;
    for (int64_t k = row * width; k < (row + 1) * width; k++) {
      if (entries[k] == column) diagonal = signs[k];
      else if (entries[k] >= 0) rest -= signs[k] * x[entries[k]];
    }
    /* The diagonal entry is its own inverse. */
    x[column] = diagonal * rest;
  }
}

/* The transpose of `substitute`: back substitution in C^T y = c, last step first.
 *
 * column_values  The entry of c in each local column. It is overwritten by c - C^T y.
 * row_values     A value for each row, to which y is added. */
EXPORT void substitute_transposed(const int32_t *entries, const int8_t *signs, int width,
                                  int64_t num_steps, const int32_t *steps, scalar *column_values,
                                  scalar *row_values) {
  for (int64_t s = num_steps - 1; s >= 0; s--) {
    const int64_t row = steps[2 * s];
    const int32_t column = steps[2 * s + 1];
    if (row < 0) continue;
    scalar y = 0;
    for (int64_t k = row * width; k < (row + 1) * width; k++)
      if (entries[k] == column) y = signs[k] * column_values[column];
    for (int64_t k = row * width; k < (row + 1) * width; k++)
      if (entries[k] >= 0) column_values[entries[k]] -= signs[k] * y;
    row_values[row] += y;
  }
}

/* Forward substitution in C x = 0, where each entry of x is an integer combination of the symbols.
 * Return the number of steps done, which is below `num_steps` if `terms` may be about to overflow.
 *
 * terms       Room for `capacity` pairs of a symbol and its coefficient. The first *num_terms pairs
 *             are in use, and each step appends those of its column.
 * first_term  For each local column, the first of its consecutive pairs.
 * term_count  For each local column, the number of its pairs. It is zero until its step is done.
 * sums        A zero for each symbol, on entry and on return. */
EXPORT int64_t substitute_symbols(const int32_t *entries, const int8_t *signs, int width,
                                  int64_t num_steps, const int32_t *steps, int64_t *first_term,
                                  int64_t *term_count, int64_t *terms, int64_t capacity,
                                  int64_t *num_terms, int64_t *sums) {
  for (int64_t s = 0; s < num_steps; s++) {
    const int64_t pivot = steps[2 * s];
    const int32_t column = steps[2 * s + 1];
    if (pivot < 0) continue;
    const int32_t *row = entries + pivot * width;
    const int8_t *sign = signs + pivot * width;

    int64_t diagonal = 0;
    int64_t max_new_terms = 0;
    for (int k = 0; k < width; k++) {
      if (row[k] == column) diagonal = sign[k];
      else if (row[k] >= 0) max_new_terms += term_count[row[k]];
    }
    if (!max_new_terms) continue;
    if (*num_terms + max_new_terms > capacity) return s;

    /* Add up the combinations of the row's other columns, symbol by symbol. */
    for (int k = 0; k < width; k++) {
      if (row[k] < 0) continue;
      for (int64_t t = 0; t < term_count[row[k]]; t++) {
        const int64_t *term = terms + 2 * (first_term[row[k]] + t);
        sums[term[0]] -= diagonal * sign[k] * term[1];
      }
    }

    /* Visit the same symbols again, to store the sums that are not zero and to clear them. */
    int64_t end = *num_terms;
    for (int k = 0; k < width; k++) {
      if (row[k] < 0) continue;
      for (int64_t t = 0; t < term_count[row[k]]; t++) {
        const int64_t symbol = terms[2 * (first_term[row[k]] + t)];
        if (!sums[symbol]) continue;
        terms[2 * end] = symbol;
        terms[2 * end + 1] = sums[symbol];
        end++;
        sums[symbol] = 0;
      }
    }
    first_term[column] = *num_terms;
    term_count[column] = end - *num_terms;
    *num_terms = end;
  }
  return num_steps;
}
