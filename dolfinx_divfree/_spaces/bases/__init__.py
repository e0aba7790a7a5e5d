"""Bases of the divergence-free fields, and of gauged vector potentials, by tree-cotree methods.

A basis is a sparse matrix ``Z`` whose columns span a subspace, such as ``{v : div v = 0}``. The
columns are chosen on graphs of the mesh, with no rank decision in floating point. Start with
``core``, the lowest-order construction that every divergence-free basis builds on.

Shared parts:
    * ``basis``: the type that every construction returns. ``selection`` is the simplest one.
    * ``cotree``, ``paths`` and ``cavities``: the edges off a spanning tree, flows along a tree, and
      the voids that a mesh encloses.
    * ``sweeps``: a field with a given divergence, and the pressure, without a linear solve.
    * ``levels``: the mean pressure that storage determines.

H(div) elements:
    * ``core``: the lowest-order fluxes on any topology.
    * ``local``, ``tree`` and ``curl``: the three bases of any degree.

Vector Lagrange elements on a barycentric split:
    * ``split``: the basis.
    * ``parent_fluxes``: the fluxes through the facets of the mesh before the split.
    * ``weak_facets``: facets that the boundary conditions nearly close.

Nedelec (N1curl) elements:
    * ``belted_tree`` and ``high_order_cotree``: the dofs that a gauge drops, and that it keeps.
    * ``curl_inverse``: the gauged potential of a given curl.
    * ``curl_free``: a basis of the fields that the gauge drops.
"""
