/* A matrix that is a sum over *elements*, and its reduction to a basis Z, with no assembly between.
 *
 * An element is one cell or two (`span`), with `n` local dofs each. Its tensor is in the reference
 * frame. Row i of block turns[cell] of the sparse matrix T takes a cell's dofs to reference dof i. */

#define FRAME_ROW(t, e, i)                                                       \
  for (int32_t row = turns[cells[e * span + i / n]] * n + i % n, t = tstarts[row]; \
       t < tstarts[row + 1]; t++)
#define DOF(e, i, j) dofmap[(int64_t)cells[e * span + i / n] * n + j]

/* y += A x. */
EXPORT void apply(int64_t count, int span, const int32_t *cells, int n, const int32_t *dofmap,
                  const int32_t *turns, const int32_t *tstarts, const int32_t *tcolumns,
                  const double *tvalues, const scalar *tensors, const scalar *x, scalar *y) {
  const int size = span * n;
  scalar local[size];
  for (int64_t e = 0; e < count; e++) {
    for (int i = 0; i < size; i++) {
      local[i] = 0;
      FRAME_ROW(t, e, i) local[i] += tvalues[t] * x[DOF(e, i, tcolumns[t])];
    }
    for (int i = 0; i < size; i++, tensors += size) {
      scalar sum = 0;
      for (int j = 0; j < size; j++) sum += tensors[j] * local[j];
      FRAME_ROW(t, e, i) y[DOF(e, i, tcolumns[t])] += tvalues[t] * sum;
    }
  }
}

/* For each group of members, list the distinct items that those hold; with `items` NULL, only count
 * them. This is the pattern of a product of sparse matrices. `mark` holds -1 for each item. */
EXPORT void unite(int64_t groups, const int64_t *gstarts, const int32_t *members,
                  const int64_t *mstarts, const int32_t *held, int64_t *starts, int32_t *items,
                  int64_t *mark) {
  int64_t end = starts[0] = 0;
  for (int64_t g = 0; g < groups; starts[++g] = end)
    for (int64_t m = gstarts[g]; m < gstarts[g + 1]; m++)
      for (int64_t k = mstarts[members[m]]; k < mstarts[members[m] + 1]; k++) {
        if (mark[held[k]] == g) continue;
        if (items) items[end] = held[k];
        mark[held[k]] = g, end++;
      }
}

/* Add Z^T A Z to the sparse matrix (starts, columns, values), whose rows are sorted. Element e touches
 * the sorted columns touched[estarts[e]] and on. `where` has room for each column of Z, and `basis` and
 * `images` for the dofs of an element times its columns, and one more row. */
EXPORT void reduce(int64_t count, int span, const int32_t *cells, int n, const int32_t *dofmap,
                   const int32_t *turns, const int32_t *tstarts, const int32_t *tcolumns,
                   const double *tvalues, const scalar *tensors, const int64_t *zstarts,
                   const int32_t *zcolumns, const double *zvalues, const int64_t *estarts,
                   const int32_t *touched, const int64_t *starts, const int32_t *columns,
                   scalar *values, int32_t *where, double *basis, scalar *images) {
  const int64_t size = span * n;
  for (int64_t e = 0; e < count; e++, tensors += size * size) {
    const int32_t *mine = touched + estarts[e];
    const int64_t width = estarts[e + 1] - estarts[e];
    if (!width) continue;
    for (int c = 0; c < width; c++) where[mine[c]] = c;
    memset(basis, 0, size * width * sizeof(double));
    for (int i = 0; i < size; i++) FRAME_ROW(t, e, i) {
      const int32_t dof = DOF(e, i, tcolumns[t]);
      for (int64_t k = zstarts[dof]; k < zstarts[dof + 1]; k++)
        basis[i * width + where[zcolumns[k]]] += tvalues[t] * zvalues[k];
    }
    for (int i = 0; i < size; i++) {
      scalar *restrict image = images + i * width;
      memset(image, 0, width * sizeof(scalar));
      for (int j = 0; j < size; j++) {
        const scalar entry = tensors[i * size + j];
        if (entry != 0)
          for (int c = 0; c < width; c++) image[c] += entry * basis[j * width + c];
      }
    }
    for (int r = 0; r < width; r++) {
      scalar *restrict sum = images + size * width;
      memset(sum, 0, width * sizeof(scalar));
      for (int i = 0; i < size; i++) {
        const double entry = basis[i * width + r];
        if (entry != 0)
          for (int c = 0; c < width; c++) sum[c] += entry * images[i * width + c];
      }
      int64_t k = starts[mine[r]];
      for (int c = 0; c < width; c++) {
        while (columns[k] != mine[c]) k++;
        values[k] += sum[c];
      }
    }
  }
}
