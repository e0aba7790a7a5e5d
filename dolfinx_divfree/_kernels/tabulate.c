/* Running a form's own kernel on some cells, with no assembly. */

typedef void ufcx_kernel(scalar *tensor, const scalar *coefficients, const scalar *constants,
                         const double *coordinates, const int *facet, const uint8_t *permutation,
                         void *data);

/* Add the tensors of the chosen entities, of `size` entries each, to those of their cells.
 * An entity is a cell, or with `stride` 2 a cell and one of its facets. tensors[0] is that of the
 * cell `first`. `permutations` has `sides` entries for each cell, or is NULL. */
EXPORT void tabulate(uintptr_t address, int64_t count, const int64_t *chosen,
                     const int32_t *entities, int stride, const scalar *coefficients,
                     int64_t num_coefficients, const scalar *constants, const double *x,
                     const int32_t *nodes, int num_nodes, const uint8_t *permutations, int sides,
                     int64_t first, int64_t size, scalar *tensors) {
  ufcx_kernel *kernel = (ufcx_kernel *)address;
  double coordinates[3 * num_nodes];
  for (int64_t k = 0; k < count; k++) {
    const int64_t entity = chosen[k], cell = entities[stride * entity];
    const int facet = stride == 2 ? entities[2 * entity + 1] : 0;
    const uint8_t permutation = permutations ? permutations[cell * sides + facet] : 0;
    for (int i = 0; i < num_nodes; i++)
      memcpy(coordinates + 3 * i, x + 3 * (int64_t)nodes[cell * num_nodes + i], 3 * sizeof(double));
    kernel(tensors + (cell - first) * size, coefficients + entity * num_coefficients, constants,
           coordinates, &facet, &permutation, NULL);
  }
}
