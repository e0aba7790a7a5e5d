"""A user's own PETSc and SLEPc solvers on ``V0.reduce(A)``, with our ``Preconditioner``."""

from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from scipy import linalg
from support import magnets
from support.darcy import BASES, balanced_data, forms, resistance
from support.domains import COMM, block, boundary_facets, box, named
from support.oracles import (
    assert_close,
    boundary_values,
    constant,
    divergence,
    function,
    gathered,
    matrix,
    mixed_solution,
    whole,
)
from support.split_domains import conditions, split, velocities
from support.viscous import energy_error, viscous_form

from dolfinx_divfree import CotreeGauge, DivFreeSpace, Preconditioner, flux_bc


def assembled(a, kind=None):
    A = petsc.assemble_matrix(fem.form(a), kind=kind)
    A.assemble()
    return A


def assembled_vector(L):
    b = petsc.assemble_vector(fem.form(L))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return b


def own_solver(a, V0, kind="fgmres", scale=1.0, method="iterative"):
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(V0.reduce(scale * assembled(a)))
    ksp.setType(kind)
    ksp.setTolerances(rtol=1e-10, atol=0, max_it=10)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Preconditioner(a, V0, method=method))
    return ksp


def solved(ksp, a, L, V0, lift, scale=1.0):
    c = V0.matrix.createVecRight()
    ksp.solve(V0.reduce(scale * assembled_vector(L - ufl.action(a, lift))), c)
    assert ksp.getConvergedReason() > 0
    u = V0.expand(c)
    u.x.array[:] += lift.x.array
    return u


def assert_gives_the_mixed_solution(a, L, V0, source=None, **options):
    ksp = own_solver(a, V0, **options)
    u = solved(ksp, a, L, V0, V0.lift(source), options.get("scale", 1.0))
    flux, pressure = mixed_solution(a, L, V0.function_space, V0.bcs, source)
    assert_close(whole(u), flux, 1e-7)
    residual = L - ufl.action(a, u)
    for given in (residual, assembled_vector(residual)):
        assert_close(whole(V0.pressure(given)), pressure, 1e-6)
    assert ksp.getPC().getPythonContext().report.method == "iterative"


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize(
    ("name", "degree", "condition"),
    [("two_holes", 3, "barriers"), ("hollow_torus", 1, "patches"), ("cavity", 2, "none")],
)
def test_darcy_flow_takes_few_steps_in_every_basis(name, degree, condition, basis):
    V = fem.functionspace(named(name, ranks="scatter"), ("RT", degree))
    bcs, source = balanced_data(V, condition)
    a, L = forms(V, resistance(V.mesh, 1e3))
    assert_gives_the_mixed_solution(a, L, DivFreeSpace(V, bcs, **BASES[basis]), source)


@pytest.mark.parametrize("kind", ["gmres", "cg", "gcr", "fcg", "preonly", "bcgs"])
def test_every_krylov_method_is_right_at_any_scale(kind):
    V = fem.functionspace(named("torus"), ("BDM", 1))
    bcs, source = balanced_data(V, "all")
    scale = 1e9 if "cg" in kind else -1e-9
    V0 = DivFreeSpace(V, bcs)
    assert_gives_the_mixed_solution(*forms(V), V0, source, kind=kind, scale=scale)


@pytest.mark.parametrize(
    ("name", "degree", "condition"),
    [("two_holes", 3, "walls"), ("island", 2, "all"), ("torus", 3, "some slip"), ("square", 2, "")],
)
@pytest.mark.in_turn
def test_viscous_flow_takes_few_steps(name, degree, condition):
    if condition:
        V = velocities(split(name, ranks="scatter"), degree)
        bcs = conditions(V, condition)
    else:
        V = fem.functionspace(box(2, 4, ghost=True), ("BDM", degree))
        bcs, _ = balanced_data(V, "none")
    mass, L = forms(V)
    assert_gives_the_mixed_solution(viscous_form(V) + mass, L, DivFreeSpace(V, bcs))


@pytest.mark.parametrize("conductors", ["none", "some", "all"])
@pytest.mark.parametrize(("degree", "dofs"), [(1, "moments"), (2, "weights")])
@pytest.mark.in_turn
def test_a_gauge_takes_few_steps(degree, dofs, conductors):
    msh = named("torus", ranks="scatter")
    N, bcs = magnets.potentials(msh, degree, "none" if conductors == "all" else "patches")
    limit = {"none": -1, "some": 0.3, "all": 2}[conductors]
    sigma, _, air = magnets.region(msh, lambda x: x[0] < limit)
    a, L = magnets.curl_curl(N) + magnets.mass(N, sigma), magnets.swirl(N)
    gauge = CotreeGauge(N, bcs, dofs=dofs, cells=air)
    u = solved(own_solver(a, gauge), a, L, gauge, fem.Function(N))
    exact = magnets.dense_solution(a, L, N, bcs, magnets.dense_range(a, N, bcs))
    # The two differ by a gradient, on which the matrix would leave its round-off.
    assert energy_error(a, u, function(N, exact)) <= 1e-7


def slip_walls(_):
    V = velocities(split(block((3, 3)), lambda x: x + 0.1 * x[:, ::-1] ** 2))
    return DivFreeSpace(V, [flux_bc(V, boundary_facets(V.mesh))])


def rough_walls(_):
    def roughen(points):
        noise = np.random.default_rng(0).uniform(-1e-3, 1e-3, points.shape)
        return np.round(3 * points) / 3 + noise

    V = velocities(split(block((3, 3)), roughen, ranks="scatter"))
    return DivFreeSpace(V, conditions(V, "one component"))


def inactive_cells(family):
    msh = named("two_holes", ranks="scatter")
    _, cells, _ = magnets.region(msh, lambda x: x[0] < 0.7)
    return DivFreeSpace(fem.functionspace(msh, ("RT", 2)), cells=cells, basis=family)


@pytest.mark.parametrize(
    ("build", "basis"),
    [
        (slip_walls, ""),
        (rough_walls, ""),
        *((inactive_cells, b) for b in ("local", "tree", "curl")),
    ],
)
def test_one_application_is_the_dense_inverse(build, basis):
    V0 = build(basis)
    a, _ = forms(V0.function_space)
    ksp = own_solver(a, V0, "preonly", method="direct")
    x, b = ksp.getOperators()[0].createVecs()
    b.array[:] = np.random.default_rng(COMM.rank).uniform(-1, 1, b.getLocalSize())
    ksp.solve(b, x)
    dense = gathered(ksp.getOperators()[0]).toarray()
    x, b = (np.concatenate(COMM.allgather(each.array)) for each in (x, b))
    assert_close(x, np.linalg.solve(dense, b), 1e-8)


def test_a_solver_follows_a_matrix_that_is_filled_again():
    V = fem.functionspace(named("two_holes"), ("RT", 2))
    r = resistance(V.mesh)
    a, L = forms(V, r)
    V0 = DivFreeSpace(V)
    ksp = own_solver(a, V0)
    A0, (c, b), u = ksp.getOperators()[0], ksp.getOperators()[0].createVecs(), fem.Function(V)
    for _ in range(2):
        r.x.array[:] **= 2
        assert V0.reduce(assembled(a), A0) is A0 and V0.reduce(assembled_vector(L), b) is b
        ksp.solve(b, c)
        assert V0.expand(c, u) is u and ksp.getConvergedReason() > 0
        assert_close(whole(u), mixed_solution(a, L, V)[0], 1e-7)


def test_slepc_finds_the_stokes_eigenvalues():
    V = velocities(split(block((3, 3))))
    V0 = DivFreeSpace(V, conditions(V, "all"))
    a, m = viscous_form(V), magnets.mass(V)
    eps = SLEPc.EPS().create(COMM)
    eps.setOperators(V0.reduce(assembled(a)), V0.reduce(assembled(m)))
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(3)
    eps.setTarget(0)
    eps.getST().setType("sinvert")
    pc = eps.getST().getKSP().getPC()
    pc.setType("python")
    pc.setPythonContext(Preconditioner(a, V0, method="iterative"))
    eps.solve()
    free = ~boundary_values(V, V0.bcs)[0]
    Z = linalg.null_space(divergence(V)[:, free].toarray())
    dense = (Z.conj().T @ matrix(form)[free][:, free] @ Z for form in (a, m))
    found = np.array([eps.getEigenvalue(n) for n in range(3)])
    assert_close(found, linalg.eigvalsh(*dense)[:3], 1e-8)


@pytest.mark.parametrize("kind", ["baij", "sbaij", "dense", "is", "nest", "csr"])
def test_reduce_takes_every_format_with_entries(kind):
    V = velocities(split(block((2, 2))))
    V0 = DivFreeSpace(V, conditions(V, "walls"))
    a, L = forms(V)
    if kind == "csr":
        A, b = fem.assemble_matrix(fem.form(a)), fem.assemble_vector(fem.form(L))
        A.scatter_reverse()
        b.scatter_reverse(la.InsertMode.add)
        assert (V0.reduce(b) - V0.reduce(assembled_vector(L))).norm() < 1e-14
    elif kind == "nest":
        A = PETSc.Mat().createNest([[assembled(a)]], comm=COMM)
        A.assemble()
    elif kind in ("is", "baij"):
        A = assembled(a, kind)
    else:
        A = assembled(a)
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        A = A.convert(kind)
    Z = gathered(V0.matrix)
    assert_close(gathered(V0.reduce(A)).toarray(), (Z.T @ matrix(a) @ Z).toarray(), 1e-13)


def test_a_result_takes_a_matrix_of_another_pattern():
    V = fem.functionspace(box(2, 3, ghost=True), ("RT", 1))
    V0, a = DivFreeSpace(V), viscous_form(V)
    A0, Z = V0.reduce(assembled(forms(V)[0])), gathered(V0.matrix)
    assert_close(gathered(V0.reduce(assembled(a), A0)).toarray(), Z.T @ matrix(a) @ Z, 1e-13)


def test_what_does_not_fit_is_named():
    V = velocities(split(block((2, 2))))
    V0, a = DivFreeSpace(V, conditions(V, "walls")), viscous_form(V)
    A, pc = assembled(a), PETSc.PC().create(COMM)
    with pytest.raises(TypeError, match="'python' has no entries"):
        V0.reduce(PETSc.Mat().createPython(A.getSizes(), None, COMM))
    with pytest.raises(TypeError, match="result must be a PETSc Mat"):
        V0.reduce(A, V0.matrix.createVecRight())
    with pytest.raises(ValueError, match="result must be laid out like the columns"):
        V0.reduce(A, A)
    with pytest.raises(ValueError, match="vector of another space"):
        V0.pressure(V0.matrix.createVecRight())
    pc.setOperators(A)
    with pytest.raises(ValueError, match=r"On Lagrange elements.*V0.reduce\(A\) alone"):
        Preconditioner(a, V0).setUp(pc)
    with pytest.raises(ValueError, match="storage is for"):
        Preconditioner(a, V0, storage=constant(V.mesh, 1))

    W = fem.functionspace(box(2, 6), ("RT", 2))
    a, _ = forms(W)
    pc = PETSc.PC().create(COMM)
    pc.setOperators(DivFreeSpace(W, basis="tree").reduce(assembled(a)))
    with pytest.raises(ValueError, match="this very subspace"):
        Preconditioner(a, DivFreeSpace(W)).setUp(pc)
