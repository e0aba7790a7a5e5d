/* Products with a finite element matrix A, and its reduction Z^T A Z to a basis Z, straight from the
 * element tensors. A itself is never assembled. reduction.py calls these.
 *
 * An element is one cell, or the two cells of an interior facet. `apply` and `reduce` take a list of
 * elements by the same first ten arguments:
 *
 *   count, span   the number of elements, and of cells in each: 1 or 2
 *   cells         [count][span]: the local cells of each element
 *   n, dofmap     the number of dofs in a cell, and [cell][n]: their local indices
 *   turns         for each local cell, which of the dof transformations it has
 *   t_starts, t_columns, t_values
 *                 those transformations, stacked as one matrix T in compressed sparse row format. Its
 *                 row turns[cell] * n + i takes the cell's dofs to dof i of the reference element.
 *   tensors       [count][span * n][span * n]: the element tensors, on the reference dofs */

/* The cell that holds reference dof i of element e, the row of T for that dof, and the local dof that
 * entry t of that row multiplies. */
#define CELL(e, i) cells[(e) * span + (i) / n]
#define T_ROW(e, i) (turns[CELL(e, i)] * n + (i) % n)
#define DOF(e, i, t) dofmap[(int64_t)CELL(e, i) * n + t_columns[t]]
/* Loop over the entries t of that row. */
#define FOR_T_ROW(t, e, i) \
  for (int32_t row = T_ROW(e, i), t = t_starts[row]; t < t_starts[row + 1]; t++)

/* y += A x, or y += A^T x if `transposed`. Both vectors are on the local dofs. */
EXPORT void apply(int64_t count, int span, const int32_t *cells, int n, const int32_t *dofmap,
                  const int32_t *turns, const int32_t *t_starts, const int32_t *t_columns,
                  const double *t_values, const scalar *tensors, int transposed, const scalar *x,
                  scalar *y) {
  const int size = span * n;
  scalar reference_x[size];
  for (int64_t e = 0; e < count; e++, tensors += size * size) {
    for (int i = 0; i < size; i++) {
      reference_x[i] = 0;
      FOR_T_ROW(t, e, i) reference_x[i] += t_values[t] * x[DOF(e, i, t)];
    }
    for (int i = 0; i < size; i++) {
      scalar sum = 0;
      if (transposed)
        for (int j = 0; j < size; j++) sum += tensors[j * size + i] * reference_x[j];
      else
        for (int j = 0; j < size; j++) sum += tensors[i * size + j] * reference_x[j];
      FOR_T_ROW(t, e, i) y[DOF(e, i, t)] += t_values[t] * sum;
    }
  }
}

/* Find the sparsity pattern (starts, columns) of a product of two matrices, given theirs. All three
 * are in compressed sparse row format, and the rows of the result are not sorted. If `columns` is
 * NULL, find `starts` alone. `last_row` is workspace for each column, all -1 on entry. */
EXPORT void unite(int64_t num_rows, const int64_t *left_starts, const int32_t *left_columns,
                  const int64_t *right_starts, const int32_t *right_columns, int64_t *starts,
                  int32_t *columns, int64_t *last_row) {
  int64_t end = 0;
  starts[0] = 0;
  for (int64_t i = 0; i < num_rows; i++) {
    for (int64_t m = left_starts[i]; m < left_starts[i + 1]; m++) {
      const int32_t middle = left_columns[m];
      for (int64_t k = right_starts[middle]; k < right_starts[middle + 1]; k++) {
        const int32_t j = right_columns[k];
        if (last_row[j] == i) continue;
        last_row[j] = i;
        if (columns) columns[end] = j;
        end++;
      }
    }
    starts[i + 1] = end;
  }
}

/* Add Z^T A Z to a sparse matrix, one element at a time.
 *
 *   z_starts, z_columns, z_values   the real matrix Z, with a row for each local dof
 *   touched_starts, touched         for each element, the sorted columns of Z that are nonzero on it
 *   starts, columns, values         in and out: the matrix, whose sorted pattern must hold the result
 *   position                        workspace for each column of Z
 *   basis, images                   workspace of (span * n + 1) * (most touched columns) values each */
EXPORT void reduce(int64_t count, int span, const int32_t *cells, int n, const int32_t *dofmap,
                   const int32_t *turns, const int32_t *t_starts, const int32_t *t_columns,
                   const double *t_values, const scalar *tensors, const int64_t *z_starts,
                   const int32_t *z_columns, const double *z_values, const int64_t *touched_starts,
                   const int32_t *touched, const int64_t *starts, const int32_t *columns,
                   scalar *values, int32_t *position, double *basis, scalar *images) {
  const int64_t size = span * n;
  for (int64_t e = 0; e < count; e++, tensors += size * size) {
    const int32_t *element_columns = touched + touched_starts[e];
    const int64_t width = touched_starts[e + 1] - touched_starts[e];
    if (!width) continue;

    /* basis[size][width] = T Z, on this element's reference dofs and its columns. */
    for (int c = 0; c < width; c++) position[element_columns[c]] = c;
    memset(basis, 0, size * width * sizeof(double));
    for (int i = 0; i < size; i++) FOR_T_ROW(t, e, i) {
      const int32_t dof = DOF(e, i, t);
      for (int64_t k = z_starts[dof]; k < z_starts[dof + 1]; k++)
        basis[i * width + position[z_columns[k]]] += t_values[t] * z_values[k];
    }

    /* images[size][width] = tensor * basis. */
    for (int i = 0; i < size; i++) {
      scalar *restrict image = images + i * width;
      memset(image, 0, width * sizeof(scalar));
      for (int j = 0; j < size; j++) {
        const scalar entry = tensors[i * size + j];
        if (entry != 0)
          for (int c = 0; c < width; c++) image[c] += entry * basis[j * width + c];
      }
    }

    /* Form each row of basis^T * images in the spare row of `images`, and add it to the matrix. */
    for (int r = 0; r < width; r++) {
      scalar *restrict sum = images + size * width;
      memset(sum, 0, width * sizeof(scalar));
      for (int i = 0; i < size; i++) {
        const double entry = basis[i * width + r];
        if (entry != 0)
          for (int c = 0; c < width; c++) sum[c] += entry * images[i * width + c];
      }
      int64_t k = starts[element_columns[r]];
      for (int c = 0; c < width; c++) {
        while (columns[k] != element_columns[c]) k++;
        values[k] += sum[c];
      }
    }
  }
}
