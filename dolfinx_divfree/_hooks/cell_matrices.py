"""The matrices of a bilinear form on each cell, before assembly."""

import numpy as np
from dolfinx import fem
from dolfinx.fem.forms import form_cpp_class

from dolfinx_divfree._arrays import ScalarArray
from dolfinx_divfree._hooks.elements import SCALAR, Dofs

_WITHIN_CELLS = (fem.IntegralType.cell, fem.IntegralType.exterior_facet)


def is_cellwise(a: fem.Form, dofs: Dofs) -> bool:
    """Return whether a form is a sum over the cells of the space's mesh, coupling no two."""
    offsets = a.ufcx_form.form_integral_offsets
    used = {kind for kind in fem.IntegralType if offsets[kind.value + 1] > offsets[kind.value]}
    return a.mesh is dofs.complex.mesh._cpp_object and used <= set(_WITHIN_CELLS)


def cell_matrices(a: fem.Form, dofs: Dofs) -> ScalarArray:
    """Return the owned cells' matrices in the reference frame: ``(cells, dofs, dofs)``. Collective.

    A kernel only adds numbers to an array. So DOLFINx runs the kernels of ``a`` as those of a
    linear form on a DG0 space with one component for each entry, and no sparse matrix is built.
    """
    mesh, size, compiled = dofs.complex.mesh, dofs.element.dim, a.ufcx_form
    entries = fem.functionspace(mesh, ("DG", 0, (size * size,)))
    integrals: dict[fem.IntegralType, list[tuple]] = {}
    for kind in _WITHIN_CELLS:
        first, last = (compiled.form_integral_offsets[kind.value + i] for i in (0, 1))
        for index in range(last - first):
            kernel = getattr(
                compiled.form_integrals[first + index], f"tabulate_tensor_{np.dtype(SCALAR)}"
            )
            address = int(a.module.ffi.cast("uintptr_t", kernel))
            domain = a._cpp_object.domains(kind, index).ravel()
            integrals.setdefault(kind, []).append((index, address, domain, np.empty(0, np.int8)))
    permutes = a._cpp_object.needs_facet_permutations
    form = form_cpp_class(SCALAR)(
        [entries._cpp_object], integrals, [], [], permutes, [], mesh._cpp_object
    )

    nodes = entries.dofmap.list[:, 0]
    values = np.zeros((nodes.size, size, size), dtype=SCALAR)
    fem.assemble_vector(
        values.reshape(-1), fem.Form(form), fem.pack_constants(a), fem.pack_coefficients(a)
    )
    owned = nodes[: dofs.complex.num_cells]
    return values[: owned.size] if np.array_equal(owned, np.arange(owned.size)) else values[owned]
