"""Subspaces of finite element spaces: the divergence-free fields, and gauged vector potentials.

The files here hold what a user sees. Start with ``divfree``.

* ``divfree`` and ``gauge``: ``DivFreeSpace`` and ``CotreeGauge``, on the base in ``subspace``.
* ``potential``: ``vector_potential``, the inverse of the curl.
* ``membership``, ``projection`` and ``sheets``: a field's coefficients in a basis, L2 projections,
  and divergence-free currents on facets.
* ``columns`` and ``reduced_matrices``: what a column of a basis is, and ``Z^H A Z`` for a user.
* ``problem_checks`` and ``div_div_terms``: checks that the problems make on their mesh and form.

Two folders lie below them:

* ``constraints``: what the problems and the solvers see of a subspace. Start with ``interface``.
* ``bases``: the tree-cotree constructions behind the constraints. Start with ``core``.
"""
