/* Running a form's own kernel on some entities, with no assembly. */

typedef void ufcx_kernel(scalar *tensor, const scalar *coefficients, const scalar *constants,
                         const double *coordinates, const int *facets, const uint8_t *permutations,
                         void *data);

/* Add the tensor of entity chosen[k], of `size` entries, to tensors[targets[k]]. By its `stride` of
 * 1, 2 or 4, an entity is a cell, a cell with one of its facets, or two such pairs. `permutations`
 * has `sides` entries for each cell, or is NULL. */
EXPORT void tabulate(uintptr_t address, int64_t count, const int64_t *chosen, const int64_t *targets,
                     const int32_t *entities, int stride, const scalar *coefficients,
                     int64_t num_coefficients, const scalar *constants, const double *x,
                     const int32_t *nodes, int num_nodes, const uint8_t *permutations, int sides,
                     int64_t size, scalar *tensors) {
  ufcx_kernel *kernel = (ufcx_kernel *)address;
  double coordinates[2 * 3 * num_nodes];
  for (int64_t k = 0; k < count; k++) {
    const int32_t *entity = entities + stride * chosen[k];
    int facets[2] = {0};
    uint8_t turns[2] = {0};
    for (int side = 0; 2 * side < stride; side++) {
      const int64_t cell = entity[2 * side];
      if (stride > 1) facets[side] = entity[2 * side + 1];
      if (permutations) turns[side] = permutations[cell * sides + facets[side]];
      for (int i = 0; i < num_nodes; i++)
        memcpy(coordinates + 3 * (side * num_nodes + i), x + 3 * (int64_t)nodes[cell * num_nodes + i],
               3 * sizeof(double));
    }
    kernel(tensors + targets[k] * size, coefficients + chosen[k] * num_coefficients, constants,
           coordinates, facets, turns, NULL);
  }
}

/* Set C to the product of A, of m x depth, and B, of depth x n. */
EXPORT void contract(int64_t m, int n, int depth, const scalar *A, const scalar *B, scalar *C) {
  product(m, n, depth, 1, A, depth, 1, B, n, NULL, 0, C, n);
}

/* Give the determinant of the Jacobian at some points of each cell. `table` has the derivatives of
 * the nodes' functions: points x dim x nodes. */
EXPORT void determinants(int64_t cells, const int32_t *nodes, int num_nodes, const double *x, int dim,
                         int points, const double *table, double *values) {
  double arms[num_nodes][3];
  for (int64_t c = 0; c < cells; c++, nodes += num_nodes) {
    /* Differences first: a mesh far from the origin then loses no more digits than its input has. */
    for (int n = 1; n < num_nodes; n++)
      for (int i = 0; i < 3; i++) arms[n][i] = x[3 * (int64_t)nodes[n] + i] - x[3 * (int64_t)nodes[0] + i];
    for (int p = 0; p < points; p++) {
      double j[3][3] = {{0}, {0}, {0, 0, dim == 2}};
      for (int d = 0; d < dim; d++)
        for (int n = 1; n < num_nodes; n++)
          for (int i = 0; i < 3; i++) j[d][i] += table[(p * dim + d) * num_nodes + n] * arms[n][i];
      *values++ = j[2][0] * (j[0][1] * j[1][2] - j[0][2] * j[1][1]) +
                  j[2][1] * (j[0][2] * j[1][0] - j[0][0] * j[1][2]) +
                  j[2][2] * (j[0][0] * j[1][1] - j[0][1] * j[1][0]);
    }
  }
}
