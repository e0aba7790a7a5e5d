"""The mixed form of a blocked problem, assembled by DOLFINx and solved by SciPy."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc
from scipy import sparse
from scipy.sparse.linalg import splu

from support.oracles import (
    boundary_values,
    closed_pieces,
    divergence,
    function,
    gathered,
    pressure_space,
    whole,
)


@dataclass
class Unknown:
    """A space with its conditions. A flow has a pressure; ``rows`` are further equations on it."""

    V: fem.FunctionSpace
    bcs: tuple = ()
    flow: bool = False
    source: object = None
    storage: object = None
    closed: bool = True
    rows: tuple | None = None


def _assembled(form, **options):
    compiled = fem.form(form, **options)
    if compiled.rank == 2:
        (A := petsc.assemble_matrix(compiled)).assemble()
        values = gathered(A)
        A.destroy()
        return values
    b = fem.Function(form.arguments()[0].ufl_function_space())
    fem.assemble_vector(b.x.array, compiled)
    b.x.scatter_reverse(la.InsertMode.add)
    return whole(b)


def equilibrated_solve(K, b):
    rows = columns = np.ones(b.size)
    for _ in range(30):
        scaled = abs(sparse.diags_array(rows) @ K @ sparse.diags_array(columns))
        rows, columns = (
            each / np.sqrt(scaled.max(axis=axis).toarray().ravel())
            for each, axis in ((rows, 1), (columns, 0))
        )
    lu, x = splu((sparse.diags_array(rows) @ K @ sparse.diags_array(columns)).tocsc()), 0 * b
    for _ in range(4):
        x = x + columns * lu.solve(rows * (b - K @ x))
    return x


def _whole_nodes(u):
    sizes = abs(u.rows[0]).sum(axis=0).reshape(-1, u.V.dofmap.bs).sum(axis=1)
    return np.repeat(sizes > 1e-9 * sizes.max(), u.V.dofmap.bs)


def blocked_solution(a, L, unknowns, **options):
    """Return the global dofs of each unknown, and those of each flow's pressure."""
    return mixed_system(a, L, unknowns, **options)()


def mixed_system(a, L, unknowns, homogeneous=False, **options):
    """Return a function that solves, with any relative noise on the entries and the loads."""
    blocks = {
        (i, j): _assembled(form, **options)
        for i, row in enumerate(a)
        for j, form in enumerate(row)
        if form is not None
    }
    fixed, known = map(list, zip(*(boundary_values(u.V, u.bcs) for u in unknowns), strict=True))
    loads = [
        0 * x if f is None else _assembled(f, **options) for f, x in zip(L, known, strict=True)
    ]

    def add(n, rows, values):
        blocks[len(loads), n], blocks[n, len(loads)] = rows, rows.T
        loads.append(values)
        return len(loads) - 1

    pressures = []
    for n, u in enumerate(unknowns):
        if u.rows is not None:
            add(n, *u.rows)
        if not u.flow:
            continue
        Q, B = pressure_space(u.V), divergence(u.V)
        p, q, dx = ufl.TrialFunction(Q), ufl.TestFunction(Q), ufl.dx(u.V.mesh)
        f = np.zeros(B.shape[0]) if u.source is None else _assembled(ufl.inner(u.source, q) * dx)
        pressures.append(m := add(n, -B, -f))
        held = fixed[n] if u.rows is None else fixed[n] | _whole_nodes(u)
        pieces = closed_pieces(u.V, B, held)
        if u.storage is not None:
            blocks[m, m] = -_assembled(ufl.inner(u.storage * p, q) * dx)
            pieces = pieces[:, np.flatnonzero((blocks[m, m] @ pieces).sum(axis=0) == 0)]
        if u.closed and pieces.shape[1]:
            volumes = sparse.diags_array(_assembled(ufl.conj(q) * dx))
            add(m, (volumes @ pieces).T, np.zeros(pieces.shape[1]))
    count, comm = len(loads), unknowns[0].V.mesh.comm
    K = sparse.block_array(
        [[blocks.get((i, j)) for j in range(count)] for i in range(count)]
    ).tocsr()
    more = K.shape[0] - sum(map(len, known))
    given, free = (
        np.r_[*known, np.zeros(more)] * (not homogeneous),
        ~np.r_[*fixed, np.zeros(more, bool)],
    )

    def solve(noise=0.0):
        x, rng, noisy = given.copy(), np.random.default_rng(0), K.copy()
        if comm.rank == 0:
            noisy.data *= 1 + noise * rng.uniform(-1, 1, K.nnz)
            b = np.r_[*loads] * (1 + noise * rng.uniform(-1, 1, x.size))
            try:
                x[free] = equilibrated_solve(noisy[free][:, free], (b - noisy @ x)[free])
            except RuntimeError:  # Singular. The other ranks must not be left waiting.
                x[free] = np.nan
        parts = np.split(comm.bcast(x), np.cumsum(list(map(len, loads)))[:-1])
        return parts[: len(unknowns)], [parts[m] for m in pressures]

    return solve


def blocked_newton(F, functions, unknowns, **options):
    """Iterate on the mixed system from the Functions' values, which are then restored."""
    before = [u.x.array.copy() for u in functions]
    J = [[ufl.derivative(f, u) if u in f.coefficients() else None for u in functions] for f in F]
    L = [
        sum((ufl.action(block, u) for block, u in zip(row, functions, strict=True) if block), -f)
        for row, f in zip(J, F, strict=True)
    ]
    for _ in range(25):
        values, pressures = blocked_solution(J, L, unknowns, **options)
        steps = [
            abs(x - whole(u)).max() / abs(x).max() for x, u in zip(values, functions, strict=True)
        ]
        is_done = max(steps) <= 1e-7
        for u, x, old in zip(functions, values, before, strict=True):
            u.x.array[:] = old if is_done else function(u.function_space, x).x.array
        if is_done:
            return values, pressures
    raise AssertionError("Newton's method on the mixed system did not converge")


def normal_rows(V, facets, bcs=(), g=None):
    """Return equations that say ``u.n = g.n`` at every point of some outer facets, and no more."""
    tags = mesh.meshtags(V.mesh, V.mesh.topology.dim - 1, np.unique(facets), 1)
    n, ds = ufl.FacetNormal(V.mesh), ufl.Measure("ds", V.mesh, subdomain_data=tags)(1)
    gram = _assembled(
        ufl.inner(ufl.dot(ufl.TrialFunction(V), n) * n, ufl.TestFunction(V)) * ds
    ).real
    used = np.flatnonzero(gram.diagonal() > 1e-14 * gram.max())
    used = used[~boundary_values(V, bcs)[0][used]]
    sizes, vectors = np.linalg.eigh(gram[used][:, used].toarray())
    rows = sparse.csr_array(vectors[:, sizes > 1e-10 * sizes[-1]].T) @ gram[used]
    return rows, np.zeros(rows.shape[0]) if g is None else rows @ whole(g)
