"""DivFreeSpace(cells=...) holds the fields that vanish outside those cells."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import linalg
from support.darcy import BASES, forms, resistance
from support.domains import COMM, box, fixed_facets
from support.oracles import (
    assert_close,
    boundary_values,
    divergence,
    gathered,
    matrix,
    norm,
    vector,
    whole,
)

from dolfinx_divfree import DivFreeSpace, LinearProblem, flux_bc


def with_inactive_cells(dim, degree, simplex=True):
    """Return the space, its owned active cells, and the condition that holds the others at zero."""
    V = fem.functionspace(box(dim, 7 - dim, simplex=simplex, ghost=degree % 2), ("RT", degree))
    cells = np.arange(V.mesh.topology.index_map(dim).size_local, dtype=np.int32)
    # These frequencies scatter the cells as if at random, whatever the partition.
    active = np.sin(mesh.compute_midpoints(V.mesh, dim, cells) @ [311, 523, 709]) > -0.6
    marks = fem.Function(V)
    marks.x.array[V.dofmap.list[cells[~active]]] = 1
    marks.x.petsc_vec.ghostUpdate(addv=True, mode=True)
    marks.x.scatter_forward()
    at_rest = fem.dirichletbc(fem.Function(V), np.flatnonzero(marks.x.array).astype("i"))
    return V, cells[active], at_rest


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize(("dim", "degree"), [(2, 3), (3, 1)])
@pytest.mark.in_turn
def test_basis_spans_the_fields_that_vanish_on_inactive_cells(dim, degree, basis):
    V, cells, at_rest = with_inactive_cells(dim, degree)
    free = ~boundary_values(V, [at_rest])[0]
    V0 = DivFreeSpace(V, cells=cells, **BASES[basis])
    Z = gathered(V0.matrix).toarray()
    N = linalg.null_space(divergence(V)[:, free].toarray())
    assert not Z[~free].any()
    assert V0.dim == np.linalg.matrix_rank(Z) == N.shape[1]
    assert_close(N @ (N.conj().T @ Z[free]), Z[free], 1e-11)
    c = V0.matrix.createVecRight()
    c.setRandom()
    assert (V0.coefficients(V0.expand(c)) - c).norm() < 1e-9 * c.norm()


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize("value", [0, np.nan, np.inf])
@pytest.mark.parametrize(("dim", "degree", "simplex"), [(2, 2, True), (3, 1, True), (3, 1, False)])
@pytest.mark.in_turn
def test_coefficient_and_data_may_be_undefined_on_inactive_cells(
    dim, degree, simplex, value, method
):
    V, cells, at_rest = with_inactive_cells(dim, degree, simplex)
    r = resistance(V.mesh)
    walls = flux_bc(V, fixed_facets(V.mesh, "walls"))
    a, L = forms(V, r)
    L += ufl.inner(r, ufl.TestFunction(V)[0]) * ufl.dx
    inside = fem.Function(r.function_space)
    inside.x.array[r.function_space.dofmap.list[cells]] = 1
    inside.x.scatter_forward()

    # The expected flux comes from a dense null space, while the coefficient is still defined.
    free = ~boundary_values(V, [walls, at_rest])[0]
    N = linalg.null_space(divergence(V)[:, free].toarray())
    flux = 0 * vector(L)
    flux[free] = N @ np.linalg.solve(N.T @ matrix(a)[free][:, free] @ N, N.T @ vector(L)[free])

    r.x.array[inside.x.array == 0] = value
    V0 = DivFreeSpace(V, [walls], cells=cells)
    problem = LinearProblem(a, L, V0, source=r - r, method=method, rtol=1e-11)
    assert_close(whole(problem.solve()), flux, 1e-9)
    assert norm((1 - inside) * problem.pressure(), V.mesh) == 0 < norm(problem.pressure(), V.mesh)


def test_source_counts_in_the_active_cells_alone():
    V = fem.functionspace(box(2, 4, jiggle=0), ("RT", 2))
    cells = mesh.locate_entities(V.mesh, 2, lambda x: x[0] < 0.51)
    left = ufl.conditional(ufl.real(ufl.SpatialCoordinate(V.mesh)[0]) < 0.5, 3, 0)
    assert norm(ufl.div(DivFreeSpace(V, cells=cells).lift(3.0)) - left, V.mesh) < 1e-12


def test_bad_lists_of_cells_are_refused():
    V = fem.functionspace(box(2), ("RT", 1))
    for cells, message in (([], "empty on every rank"), ([99] * (COMM.rank == 0), "index outside")):
        with pytest.raises(ValueError, match=message):
            DivFreeSpace(V, cells=cells)
