/* Peeling the rows that one rank holds. A row has `width` local columns, with -1 for none.
 *
 * A *step* is a pair of a row and the column that it settles. A symbol's row is -1. */

/* The positions in `state`: both ends of the queues of rows with one and with two unknown columns,
 * the first owned column that may be unknown, and the number of steps. */
enum { ONE_HEAD, ONE_TAIL, TWO_HEAD, TWO_TAIL, SCAN, STEPS };

static inline int32_t owned_unknown(const int32_t *row, int width, int32_t owned,
                                    const uint8_t *unknown) {
  for (int k = 0; k < width; k++)
    if (row[k] >= 0 && row[k] < owned && unknown[row[k]]) return row[k];
  return -1;
}

/* Take the `news` as known, and peel as far as at most `symbols` new symbols allow. */
EXPORT void peel(const int32_t *entries, int width, int32_t owned, const int32_t *starts,
                 const int32_t *slots, int8_t *count, uint8_t *unknown, int32_t *ones,
                 int32_t *twos, int64_t *state, int32_t *steps, int64_t num_news,
                 const int32_t *news, int64_t symbols) {
  for (;;) {
    int32_t row = -1, column = -1;
    if (num_news) {
      column = news[--num_news];
    } else {
      while (column < 0 && state[ONE_HEAD] < state[ONE_TAIL]) {
        row = ones[state[ONE_HEAD]++];
        column = owned_unknown(entries + (int64_t)row * width, width, owned, unknown);
      }
      if (column < 0) {
        if (!symbols--) return;
        /* The best symbol leaves some row with a single unknown, so that peeling resumes. */
        for (row = -1; column < 0 && state[TWO_HEAD] < state[TWO_TAIL];) {
          const int64_t pair = twos[state[TWO_HEAD]++];
          if (count[pair] == 2) column = owned_unknown(entries + pair * width, width, owned, unknown);
        }
        for (; column < 0 && state[SCAN] < owned; state[SCAN]++)
          if (unknown[state[SCAN]]) column = state[SCAN];
        if (column < 0) return;
      }
      steps[2 * state[STEPS]] = row;
      steps[2 * state[STEPS]++ + 1] = column;
    }
    unknown[column] = 0;
    for (int32_t k = starts[column]; k < starts[column + 1]; k++) {
      const int32_t touched = slots[k] / width, left = --count[touched];
      if (left == 1) ones[state[ONE_TAIL]++] = touched;
      if (left == 2) twos[state[TWO_TAIL]++] = touched;
    }
  }
}

/* Solve each step's row for its column, whose entry of x is zero. x[-1] is never read. */
EXPORT void substitute(const int32_t *entries, const int8_t *signs, int width, int64_t count,
                       const int32_t *steps, const scalar *right_side, scalar *x) {
  for (const int32_t *step = steps; step < steps + 2 * count; step += 2) {
    if (step[0] < 0) continue;
    scalar rest = right_side[step[0]];
    int sign = 0;
    for (int64_t k = (int64_t)step[0] * width, end = k + width; k < end; k++) {
      if (entries[k] == step[1]) sign = signs[k];
      else if (entries[k] >= 0) rest -= signs[k] * x[entries[k]];
    }
    x[step[1]] = sign * rest;
  }
}

/* Its transpose, last step first: `load` has a value for each column, and is used up. */
EXPORT void substitute_back(const int32_t *entries, const int8_t *signs, int width, int64_t count,
                            const int32_t *steps, scalar *load, scalar *rows) {
  for (int64_t s = count - 1; s >= 0; s--) {
    if (steps[2 * s] < 0) continue;
    const int64_t start = (int64_t)steps[2 * s] * width, column = steps[2 * s + 1];
    scalar value = 0;
    for (int64_t k = start; k < start + width; k++)
      if (entries[k] == column) value = signs[k] * load[column];
    for (int64_t k = start; k < start + width; k++)
      if (entries[k] >= 0) load[entries[k]] -= signs[k] * value;
    rows[steps[2 * s]] += value;
  }
}

/* Substitute integer combinations of symbols. Column j has length[j] pairs of a symbol and a
 * value in `terms`, from start[j] on. `sums` has a zero for each symbol. Return the number of steps
 * that fit into `capacity` terms, of which `used` are taken. */
EXPORT int64_t substitute_symbols(const int32_t *entries, const int8_t *signs, int width,
                                  int64_t count, const int32_t *steps, int64_t *start,
                                  int64_t *length, int64_t *terms, int64_t capacity, int64_t *used,
                                  int64_t *sums) {
  for (int64_t s = 0; s < count; s++) {
    if (steps[2 * s] < 0) continue;
    const int32_t *row = entries + (int64_t)steps[2 * s] * width, column = steps[2 * s + 1];
    const int8_t *sign = signs + (row - entries);
    int64_t most = 0, own = 0, end = *used;
    for (int k = 0; k < width; k++) {
      if (row[k] == column) own = sign[k];
      else if (row[k] >= 0) most += length[row[k]];
    }
    if (!most) continue;
    if (end + most > capacity) return s;
    for (int pass = 0; pass < 2; pass++)
      for (int k = 0; k < width; k++)
        for (int64_t t = 0; row[k] >= 0 && t < length[row[k]]; t++) {
          const int64_t *term = terms + 2 * (start[row[k]] + t);
          if (!pass) {
            sums[term[0]] -= own * sign[k] * term[1];
          } else if (sums[term[0]]) {
            terms[2 * end] = term[0];
            terms[2 * end++ + 1] = sums[term[0]];
            sums[term[0]] = 0;
          }
        }
    start[column] = *used;
    length[column] = end - *used;
    *used = end;
  }
  return count;
}
