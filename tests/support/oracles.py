"""Expected values that do not come from the package: gathered SciPy matrices from DOLFINx."""

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, la
from dolfinx.fem import petsc
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

IS_COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)


def constant(msh, value):
    return fem.Constant(msh, np.asarray(value, dtype=default_scalar_type))


def gathered(matrix):
    """Return a PETSc matrix whole, on every rank."""
    starts, columns, values = matrix.getValuesCSR()
    rows = sparse.csr_array((values, columns, starts), shape=(starts.size - 1, matrix.getSize()[1]))
    return sparse.vstack(matrix.comm.tompi4py().allgather(rows), format="csr")


def whole(u):
    """Return the dofs of a Function, on every rank."""
    V = u.function_space
    size = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    return np.concatenate(V.mesh.comm.allgather(u.x.array[:size]))


def function(V, values):
    """Return the Function with these global dofs."""
    u, dofs = fem.Function(V), V.dofmap.index_map
    nodes = np.r_[np.arange(*dofs.local_range), dofs.ghosts]
    u.x.array[:] = values.reshape(-1, V.dofmap.index_map_bs)[nodes].ravel()
    return u


def matrix(form):
    """Return the matrix of a form whole, on every rank."""
    A = petsc.assemble_matrix(fem.form(form))
    A.assemble()
    values = gathered(A)
    A.destroy()
    return values


def vector(form):
    b = fem.assemble_vector(fem.form(form))
    b.scatter_reverse(la.InsertMode.add)
    comm = form.ufl_domain().ufl_cargo().comm
    return np.concatenate(comm.allgather(b.array[: b.index_map.size_local * b.block_size]))


def integral(form):
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(fem.form(form)))


def norm(f, msh):
    return np.sqrt(abs(integral(ufl.inner(f, f) * ufl.dx(msh))))


def boundary_values(V, bcs):
    """Return which global dofs the conditions fix, and their values."""
    marks, values = fem.Function(V), fem.Function(V)
    for bc in bcs:
        marks.x.array[bc.dof_indices()[0]] = 1
        bc.set(values.x.array)
    return whole(marks) != 0, whole(values)


def pressure_space(V):
    return fem.functionspace(V.mesh, ("DG", V.ufl_element().degree - 1))


def divergence(V):
    div, q = ufl.div(ufl.TrialFunction(V)), ufl.TestFunction(pressure_space(V))
    return matrix(ufl.inner(div, q) * ufl.dx)


def closed_pieces(V, B, fixed):
    """Return, by column, the indicators of the DG dofs of pieces that no free dof drains."""
    Q = pressure_space(V)
    owned = V.mesh.topology.index_map(V.mesh.topology.dim).size_local
    dofs = Q.dofmap.index_map.local_range[0] + Q.dofmap.list[:owned]
    dofs = np.concatenate(V.mesh.comm.allgather(dofs))
    cell = np.empty(dofs.size, dtype=int)
    cell[dofs] = np.arange(len(dofs))[:, None]
    cells_of = sparse.csr_array((np.ones(cell.size), (cell, np.arange(cell.size))))
    totals = cells_of @ B[:, ~fixed]
    touches = (abs(totals) > 1e-9 * abs(B).max()).astype(float)
    if V.dofmap.bs > 1:  # Of the Lagrange dofs, those inside a facet link its cells.
        sharing = np.bincount(
            sparse.coo_array(cells_of @ abs(B[:, ~fixed])).col, minlength=totals.shape[1]
        )
        touches = touches[:, sharing <= 2]
    count, piece = csgraph.connected_components(touches @ touches.T)
    drained = piece[touches @ (touches.sum(axis=0) == 1) > 0]
    indicators = sparse.csr_array((np.ones(cell.size), (np.arange(cell.size), piece[cell])))
    return indicators[:, np.setdiff1d(np.arange(count), drained)]


def assert_spans_kernel(V0, bcs=()):
    """Check that the columns are divergence-free, zero on bcs, independent, and enough."""
    V = V0.function_space
    Z, B = gathered(V0.matrix), divergence(V)
    fixed, _ = boundary_values(V, bcs)
    assert V0.matrix.getLocalSize()[0] == V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    assert V0.matrix.getType().endswith("aij")
    assert Z[fixed].count_nonzero() == 0
    rank = B.shape[0] - closed_pieces(V, B, fixed).shape[1]
    if B.shape[0] < 200:
        assert rank == np.linalg.matrix_rank(B[:, ~fixed].toarray(), 1e-9 * abs(B).max())
    assert V0.dim == Z.shape[1] == (~fixed).sum() - rank
    if V0.dim:
        Z = Z @ sparse.diags_array(1 / abs(Z).max(axis=0).toarray().ravel())
        assert abs(B @ Z).max() <= 1e-12 * abs(B).max()
        assert_independent(V0, Z)


def assert_independent(V0, Z):
    """A random combination can be recovered only if the columns are independent."""
    comm, c = V0.function_space.mesh.comm, V0.matrix.createVecRight()
    c.array[:] = np.random.default_rng(comm.rank).standard_normal(c.getLocalSize())
    assert (V0.coefficients(V0.expand(c)) - c).norm() <= 1e-9 * c.norm()
    # Least squares does it without the package, where the Gram matrix is sparse enough to factor.
    if np.square(np.diff(Z.indptr), dtype=float).sum() < 1e6:
        c = np.random.default_rng(0).standard_normal(Z.shape[1])
        gram = splu(
            (Z.T @ Z).real.tocsc().copy(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
        )
        assert np.abs(gram.solve((Z.T @ (Z @ c)).real) - c).max() < 1e-4


def mixed_solution(a, L, V, bcs=(), source=None, closed=True):
    """Solve the saddle-point system, with a multiplier for each closed piece's mean pressure.

    With ``closed=False``, no piece is taken for closed.
    """
    q = ufl.TestFunction(pressure_space(V))
    A, B, b = matrix(a), divergence(V), vector(L)
    f = np.zeros(B.shape[0]) if source is None else vector(ufl.inner(source, q) * ufl.dx)
    fixed, u = boundary_values(V, bcs)
    means = sparse.diags_array(vector(ufl.conj(q) * ufl.dx)) @ closed_pieces(V, B, fixed)
    means, x = means[:, : None if closed else 0], None
    if V.mesh.comm.rank == 0:
        scale = abs(A).max() / abs(B).max()
        free = scale * B[:, ~fixed]
        means = means * (abs(A).max() / (abs(means).max() if means.nnz else 1))
        K = sparse.block_array(
            [[A[~fixed][:, ~fixed], -free.T, None], [-free, None, means], [None, means.T, None]]
        ).tocsc()
        rhs = np.r_[(b - A @ u)[~fixed], scale * (B @ u - f), np.zeros(means.shape[1])]
        lu = splu(K)
        x = lu.solve(rhs)
        x += lu.solve(rhs - K @ x)
        x[free.shape[1] :] *= scale
    x = V.mesh.comm.bcast(x)
    u[~fixed] = x[: (~fixed).sum()]
    return u, x[(~fixed).sum() :][: B.shape[0]]


def mixed_newton(F, u, bcs=(), source=None):
    """Iterate on the saddle-point system from ``u``, and return its dofs and the pressure's."""
    V, J = u.function_space, ufl.derivative(F, u)
    for _ in range(20):
        values, pressure = mixed_solution(J, ufl.action(J, u) - F, V, bcs, source)
        step, u.x.array[:] = values - whole(u), function(V, values).x.array
        if np.abs(step).max() <= 1e-7 * np.abs(values).max():
            return values, pressure
    raise AssertionError("Newton's method on the mixed system did not converge")


def assert_close(found, expected, tolerance):
    error, size = np.abs(found - expected).max(), np.abs(expected).max()
    assert error <= tolerance * size, f"off by {error:.2e} in {size:.2e}"


def assert_solves_mixed_system(problem, a, L, bcs=(), source=None, tolerance=1e-9):
    u = problem.solve()
    flux, pressure = mixed_solution(a, L, u.function_space, bcs, source)
    assert_close(whole(u), flux, tolerance)
    assert_close(whole(problem.pressure()), pressure, tolerance)
    assert np.array_equal(u.x.array, function(u.function_space, whole(u)).x.array)
