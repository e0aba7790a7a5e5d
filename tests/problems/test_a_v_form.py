"""The A-V form of eddy currents, against the same forms with a Coulomb multiplier."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from support.blocks import Unknown, blocked_solution
from support.domains import block, boundary_facets, voxels
from support.oracles import IS_COMPLEX, constant, function
from support.scripts import side
from ufl import cross, curl, grad, inner

from dolfinx_divfree import CotreeGauge, LinearProblem, NonlinearProblem

NU, SIGMA, SIZE = 1 / (4e-7 * np.pi), 3.5e7, 0.1


class Bar:
    """A conductor in a box of air, in SI units, with a magnet beside it."""

    def __init__(self, rate, speed, ends=True, degrees=(1, 1), volts=0.0):
        msh = self.mesh = voxels(block((4, 4, 4)), jiggle=0, ranks="scatter")
        cell_map = msh.topology.index_map(3)
        cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
        centres = mesh.compute_midpoints(msh, 3, cells)
        is_bar = (abs(centres[:, 1:] - [0.5, 0.375]) < [0.25, 0.125]).all(axis=1)
        is_bar &= ends | (abs(centres[:, 0] - 0.5) < 0.25)
        is_magnet = (abs(centres - [0.375, 0.5, 0.625]) < [0.125, 0.25, 0.125]).all(axis=1)
        tags = mesh.meshtags(msh, 3, cells, (is_bar + 2 * is_magnet).astype(np.int32))
        dx = self.dx = ufl.Measure("dx", msh, subdomain_data=tags)
        self.air = cells[~is_bar]
        bar, entity_map, *_ = mesh.create_submesh(msh, 3, cells[is_bar])
        self.maps = {"entity_maps": [entity_map]}
        N = self.N = fem.functionspace(msh, ("N1curl", degrees[0]))
        S = self.S = fem.functionspace(bar, ("Lagrange", degrees[1]))
        self.bc = self._fixed(fem.Function(N), boundary_facets(msh))
        potential = fem.Function(S)
        potential.interpolate(lambda x: volts * x[0])
        terminals = np.r_[side(bar, 0, 0), side(bar, 0, 1)] if ends else side(bar, 0, 0.25)
        self.terminals = [self._fixed(potential, terminals)]
        for each in (msh, bar):
            each.geometry.x[:] *= SIZE

        A, V = map(ufl.TrialFunction, (N, S))
        v, w = map(ufl.TestFunction, (N, S))
        self.field = lambda A: cross(ufl.as_vector([speed, 0, 0]), curl(A)) - rate * A
        field = SIGMA * self.field(A)
        self.a = [
            [
                NU * inner(curl(A), curl(v)) * dx - inner(field, v) * dx(1),
                SIGMA * inner(grad(V), v) * dx(1),
            ],
            [-inner(field, grad(w)) * dx(1), SIGMA * inner(grad(V), grad(w)) * dx(1)],
        ]
        self.L = [inner(constant(msh, 1.2 * NU), curl(v)[2]) * dx(2), None]

    @staticmethod
    def _fixed(g, facets):
        V = g.function_space
        return fem.dirichletbc(g, fem.locate_dofs_topological(V, 2, facets))

    def ground_a_corner(self):
        corner = SIZE * np.array([[0.25], [0.25], [0.25]])
        held = fem.locate_dofs_geometrical(self.S, lambda x: np.isclose(x, corner).all(axis=0))
        self.terminals = [fem.dirichletbc(fem.Function(self.S), held)]

    def problem(self, gauged, **options):
        gauge = CotreeGauge(self.N, [self.bc], cells=self.air if gauged == "air" else None)
        options = {"bcs": self.terminals} | self.maps | options
        return LinearProblem(self.a, self.L, [gauge, self.S], **options)

    def expected(self):
        G = fem.functionspace(self.mesh, ("Lagrange", self.N.ufl_element().degree))
        g, h = ufl.TrialFunction(G), ufl.TestFunction(G)
        A, v = ufl.TrialFunction(self.N), ufl.TestFunction(self.N)
        a = [
            [*self.a[0], inner(grad(g), v) * self.dx],
            [*self.a[1], None],
            [inner(A, grad(h)) * self.dx, None, None],
        ]
        unknowns = [
            Unknown(self.N, [self.bc]),
            Unknown(self.S, self.terminals),
            Unknown(G, [self._fixed(fem.Function(G), boundary_facets(self.mesh))]),
        ]
        (A, V, _), _ = blocked_solution(a, [*self.L, None], unknowns, **self.maps)
        return function(self.N, A), function(self.S, V)

    def assert_has_the_fields(self, found, expected, tolerance=1e-7):
        (A, V), (right_A, right_V) = found, expected
        fields = [
            (curl(A), curl(right_A), self.dx),
            (self.field(A) - grad(V), self.field(right_A) - grad(right_V), self.dx(1)),
        ]
        for field, right, dx in fields:
            forms = [fem.form(inner(f, f) * dx, **self.maps) for f in (field - right, right)]
            error, size = (abs(self.mesh.comm.allreduce(fem.assemble_scalar(f))) for f in forms)
            assert error < tolerance**2 * size


RATE = 300j if IS_COMPLEX else 1e3
CASES = {
    "terminals": {"rate": RATE, "speed": 0, "volts": 0.1},
    "moving": {"rate": 0, "speed": 5},
    "moving, in a time step": {"rate": RATE, "speed": 5},
    "second degree": {"rate": RATE, "speed": 0, "volts": 0.1, "degrees": (2, 2)},
}


@pytest.mark.parametrize("gauged", ["air", "all cells"])
@pytest.mark.parametrize("case", CASES)
def test_either_gauge_gives_the_fields(case, gauged):
    bar = Bar(**CASES[case])
    bar.assert_has_the_fields(bar.problem(gauged).solve(), bar.expected())


@pytest.mark.parametrize("case", CASES)
def test_a_v_form_iterates(case):
    bar = Bar(**CASES[case])
    problem = bar.problem("air", method="iterative", rtol=1e-9)
    bar.assert_has_the_fields(problem.solve(), bar.expected())


def test_floating_conductor_needs_no_condition(method):
    bar = Bar(RATE, 0, ends=False)
    bar.terminals = []
    found = bar.problem("air").solve()
    gauge = CotreeGauge(bar.N, [bar.bc], cells=bar.air)
    alone = LinearProblem(bar.a[0][0], bar.L[0], gauge, **bar.maps).solve()
    bar.assert_has_the_fields(found, (alone, fem.Function(bar.S)))
    bar.ground_a_corner()
    bar.assert_has_the_fields(found, bar.expected())


def test_terminal_inside_the_air_is_refused_on_all_cells_with_a_cure():
    bar = Bar(RATE, 0, ends=False)
    bar.terminals[0].g.x.array[:] = bar.S.tabulate_dof_coordinates()[:, 1]
    for level, rtol in ((1e4, 1e-8), (-1e4, 1e-3)):
        bar.terminals[0].g.x.array[:] += level
        with pytest.raises(ValueError, match="gauge the air alone"):
            bar.problem("all cells", rtol=rtol).solve()
    A, V = bar.problem("air").solve()
    for row, test in zip(bar.a, (bar.bc, bar.terminals[0]), strict=True):
        forms = [ufl.action(form, u) for form, u in zip(row, (A, V), strict=True)]
        if test is bar.bc:
            forms.append(-bar.L[0])
        terms = [fem.assemble_vector(fem.form(form, **bar.maps)) for form in forms]
        for term in terms:
            term.scatter_reverse(la.InsertMode.add)
            term.scatter_forward()
            term.array[test.dof_indices()[0]] = 0
        sizes = [abs(each).max(initial=0) for each in (sum(t.array for t in terms), terms[1].array)]
        missed, size = np.max(bar.mesh.comm.allgather(sizes), axis=0)
        assert missed < 1e-9 * size


@pytest.mark.parametrize("gauged", ["air", "all cells"])
def test_current_with_a_source_in_the_air_is_refused(gauged):
    bar = Bar(**CASES["moving"])
    bar.L[0] += inner(1e5, ufl.TestFunction(bar.N)[0]) * bar.dx(2)
    with pytest.raises(ValueError, match="divergence-free"):
        bar.problem(gauged).solve()


def test_scalar_potential_of_a_higher_degree_is_refused():
    bar = Bar(RATE, 0, degrees=(1, 2), volts=0.1)
    with pytest.raises(ValueError, match="degree may not be above"):
        bar.problem("air").solve()


def test_coupled_potential_with_a_solution_of_its_own_is_left_alone():
    bar = Bar(**CASES["terminals"])
    bar.a[1][1] = 2 * bar.a[1][1]
    found = bar.problem("air").solve()
    inside = np.setdiff1d(np.arange(found[1].x.array.size), bar.terminals[0].dof_indices()[0])
    assert found[1].x.array[inside].all()


@pytest.mark.skipif(IS_COMPLEX, reason="the forms have no complex derivative")
@pytest.mark.parametrize("case", ["terminals", "moving"])
def test_newtons_method_takes_the_form(case):
    bar = Bar(**CASES[case])
    u = [fem.Function(bar.N), fem.Function(bar.S)]
    F = [sum(ufl.action(form, each) for form, each in zip(row, u, strict=True)) for row in bar.a]
    gauge = CotreeGauge(bar.N, [bar.bc], cells=bar.air)
    problem = NonlinearProblem(
        [F[0] - bar.L[0], F[1]], u, [gauge, bar.S], bcs=bar.terminals, **bar.maps
    )
    bar.assert_has_the_fields(problem.solve(), bar.expected())


@pytest.mark.parametrize(("rate", "gauged"), [(0, "air"), (RATE, "all cells"), (RATE, "air")])
def test_floating_potential_takes_a_nullspace_or_is_told_to(rate, gauged):
    bar = Bar(rate, 5, ends=False)
    bar.terminals = []
    if (rate, gauged) != (RATE, "air"):
        with pytest.raises(RuntimeError, match="Hold the scalar potential"):
            bar.problem(gauged).solve()
    level = fem.Function(bar.S)
    level.x.array[:] = 1
    found = bar.problem(gauged, nullspace=[level]).solve()
    bar.ground_a_corner()
    bar.assert_has_the_fields(found, bar.expected())
