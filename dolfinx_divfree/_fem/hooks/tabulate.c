/* Loops over cells that compute element tensors and Jacobians, with no assembly.
 *
 * `tabulate` serves tensors.py, `contract` serves terms.py, and `determinants` serves geometry.py.
 * All arrays are stored by row, and all indices are local. As in DOLFINx, a point has three
 * coordinates in any dimension. */

/* The signature of the kernels that FFCx generates. A kernel adds to `tensor`. */
typedef void ufcx_kernel(scalar *tensor, const scalar *coefficients, const scalar *constants,
                         const double *coordinates, const int *facets, const uint8_t *permutations,
                         void *data);

/* For each k below `count`, add the tensor of entity chosen[k] to tensors[targets[k]].
 *
 *   address       that of the kernel.
 *   entities      `entity_width` integers for each entity. With 1 it is a cell, with 2 a cell and
 *                 the position of a facet in it, and with 4 the two such pairs of an interior facet.
 *   coefficients  `num_coefficients` packed values for each entity.
 *   constants     the packed constants.
 *   x             the coordinates of the geometry's nodes.
 *   nodes         `num_nodes` nodes for each cell.
 *   permutations  `facets_per_cell` codes for each cell, or NULL if the kernel reads none.
 *   tensors       `tensor_size` entries for each target. */
EXPORT void tabulate(uintptr_t address, int64_t count, const int64_t *chosen,
                     const int64_t *targets, const int32_t *entities, int entity_width,
                     const scalar *coefficients, int64_t num_coefficients, const scalar *constants,
                     const double *x, const int32_t *nodes, int num_nodes,
                     const uint8_t *permutations, int facets_per_cell, int64_t tensor_size,
                     scalar *tensors) {
  ufcx_kernel *kernel = (ufcx_kernel *)address;
  double coordinates[2 * 3 * num_nodes]; /* An entity has at most two cells. */
  for (int64_t k = 0; k < count; k++) {
    const int32_t *entity = entities + entity_width * chosen[k];
    int facets[2] = {0};
    uint8_t codes[2] = {0};
    for (int side = 0; 2 * side < entity_width; side++) {
      const int64_t cell = entity[2 * side];
      if (entity_width > 1) facets[side] = entity[2 * side + 1];
      if (permutations) codes[side] = permutations[cell * facets_per_cell + facets[side]];
      for (int i = 0; i < num_nodes; i++) {
        const int64_t node = nodes[cell * num_nodes + i];
        memcpy(coordinates + 3 * (side * num_nodes + i), x + 3 * node, 3 * sizeof(double));
      }
    }
    kernel(tensors + targets[k] * tensor_size, coefficients + chosen[k] * num_coefficients,
           constants, coordinates, facets, codes, NULL);
  }
}

/* Set C = A B, where A is m x depth and B is depth x n. `product` is in _parallel/product.h. */
EXPORT void contract(int64_t m, int n, int depth, const scalar *A, const scalar *B, scalar *C) {
  product(m, n, depth, 1, A, depth, 1, B, n, NULL, 0, C, n);
}

/* Compute the determinant of the Jacobian at some reference points of each cell.
 *
 *   nodes        cells x num_nodes: the geometry's nodes.
 *   x            their coordinates.
 *   derivatives  points x dim x num_nodes: those of the nodes' shape functions.
 *   values       cells x points: the result. */
EXPORT void determinants(int64_t cells, const int32_t *nodes, int num_nodes, const double *x,
                         int dim, int points, const double *derivatives, double *values) {
  double offsets[num_nodes][3];
  for (int64_t cell = 0; cell < cells; cell++, nodes += num_nodes) {
    /* Offsets from the first node: a mesh far from the origin then loses no more digits than its
     * input has. The shape functions sum to 1, so the Jacobian is the same. */
    const double *origin = x + 3 * (int64_t)nodes[0];
    for (int n = 1; n < num_nodes; n++)
      for (int i = 0; i < 3; i++) offsets[n][i] = x[3 * (int64_t)nodes[n] + i] - origin[i];
    for (int p = 0; p < points; p++) {
      /* The transposed Jacobian. In 2D, a unit third row lets the same formula serve. */
      double J[3][3] = {{0}, {0}, {0, 0, dim == 2}};
      for (int d = 0; d < dim; d++)
        for (int n = 1; n < num_nodes; n++)
          for (int i = 0; i < 3; i++)
            J[d][i] += derivatives[(p * dim + d) * num_nodes + n] * offsets[n][i];
      *values++ = J[2][0] * (J[0][1] * J[1][2] - J[0][2] * J[1][1]) +
                  J[2][1] * (J[0][2] * J[1][0] - J[0][0] * J[1][2]) +
                  J[2][2] * (J[0][0] * J[1][1] - J[0][1] * J[1][0]);
    }
  }
}
