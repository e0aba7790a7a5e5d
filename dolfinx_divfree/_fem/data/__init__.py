"""What a user gives beside the forms: boundary conditions, sources and storage coefficients.

Start with ``normal_flux.py``, which has the public ``flux_bc``.

Any data:
    ``values`` tells numbers, UFL expressions and callables apart, and evaluates them.
Boundary conditions:
    ``conditions`` checks a list of them and merges their values. ``facet_data`` evaluates a normal
    flux on facets. On RT and BDM spaces, ``flux_bc`` imposes it with the rules of ``traces``.
Slip walls, for Lagrange velocities:
    ``slip_bc`` is the condition, ``wall_normals`` finds the normal at each node, and ``walls``
    turns both into a change of basis.
The equation ``div u + c p = f``:
    ``source`` integrates ``f``, and ``storage`` integrates ``c``.
"""
