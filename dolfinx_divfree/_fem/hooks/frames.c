/* Gathering the dofs of each cell from an array on the mesh, and the transpose of that.
 * These are the loops of the class FacetwiseMap in fluxes.py.
 *
 * A cell has CELL_DOFS values: FACET_DOFS on each of its FACETS facets, and then the interior ones.
 * Those three sizes are defined when the file is compiled. On each facet,
 *
 *   local values = sign * weight * table[permutation code] * (the facet's values in `global`).
 *
 * Both functions take:
 *   cells     the number of cells.
 *   indices   cells x CELL_DOFS: the index in `global` of each value. If `blocked`, it is instead
 *             cells x FACETS: the row of FACET_DOFS values for each facet, or -1 for none. There
 *             are then no interior values in `global`.
 *   codes     cells x FACETS: the permutation code of each facet.
 *   table     one FACET_DOFS x FACET_DOFS matrix for each code, by row.
 *   signs     cells x FACETS, or NULL for ones.
 *   weights   cells x FACETS, or NULL for ones.
 *   global    the array on the mesh, in this rank's local numbering.
 *   local     cells x CELL_DOFS: the cells' values. */

/* The factor on a facet, where `side` is cell * FACETS + facet. */
#define FACET_FACTOR(side) ((signs ? signs[side] : 1) * (weights ? weights[side] : 1.0))

/* The index in `global` of value j on a facet of a cell. It is negative if there is none. */
#define GLOBAL_INDEX(cell, facet, j)                                    \
  (blocked ? (int64_t)indices[cell * FACETS + facet] * FACET_DOFS + j \
           : indices[cell * CELL_DOFS + facet * FACET_DOFS + j])

/* Set `local` from `global`. */
EXPORT void pull(int64_t cells, const int32_t *indices, int blocked, const int8_t *codes,
                 const double *table, const int8_t *signs, const double *weights,
                 const scalar *global, scalar *local) {
  for (int64_t cell = 0; cell < cells; cell++, local += CELL_DOFS) {
    for (int facet = 0; facet < FACETS; facet++) {
      const int64_t side = cell * FACETS + facet;
      const double *matrix = table + codes[side] * FACET_DOFS * FACET_DOFS;
      const double factor = FACET_FACTOR(side);
      scalar values[FACET_DOFS];
      for (int j = 0; j < FACET_DOFS; j++) {
        const int64_t index = GLOBAL_INDEX(cell, facet, j);
        values[j] = index < 0 ? 0 : global[index];
      }
      for (int i = 0; i < FACET_DOFS; i++) {
        scalar sum = 0;
        for (int j = 0; j < FACET_DOFS; j++) sum += matrix[i * FACET_DOFS + j] * values[j];
        local[facet * FACET_DOFS + i] = factor * sum;
      }
    }
    for (int i = FACETS * FACET_DOFS; i < CELL_DOFS; i++)
      local[i] = blocked ? 0 : global[indices[cell * CELL_DOFS + i]];
  }
}

/* Apply the transpose of `pull` to `local`, and add the result to `global`. */
EXPORT void push(int64_t cells, const int32_t *indices, int blocked, const int8_t *codes,
                 const double *table, const int8_t *signs, const double *weights, scalar *global,
                 const scalar *local) {
  for (int64_t cell = 0; cell < cells; cell++, local += CELL_DOFS) {
    for (int facet = 0; facet < FACETS; facet++) {
      if (GLOBAL_INDEX(cell, facet, 0) < 0) continue;
      const int64_t side = cell * FACETS + facet;
      const double *matrix = table + codes[side] * FACET_DOFS * FACET_DOFS;
      const double factor = FACET_FACTOR(side);
      for (int j = 0; j < FACET_DOFS; j++) {
        scalar sum = 0;
        for (int i = 0; i < FACET_DOFS; i++)
          sum += matrix[i * FACET_DOFS + j] * local[facet * FACET_DOFS + i];
        global[GLOBAL_INDEX(cell, facet, j)] += factor * sum;
      }
    }
    if (blocked) continue;
    for (int i = FACETS * FACET_DOFS; i < CELL_DOFS; i++)
      global[indices[cell * CELL_DOFS + i]] += local[i];
  }
}
