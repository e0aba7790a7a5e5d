"""vibration_modes gives the modes of Problem 4 in De Los Santos's thesis.

That problem couples solid and fluid by a multiplier on their interface. ``support.problem4`` solves
it densely, without the package. In the pictures of the bodies, ``#`` is solid and ``~`` is fluid.
"""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers.grids import grid_mesh
from support.domains import COMM, block, voxels
from support.oracles import integral
from support.problem4 import assert_equals_problem4, picture, problem4, voxel_body

from dolfinx_divfree import vibration_modes
from dolfinx_divfree._shortcuts import lowered

# The meshes are coarse on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:The (solid|fluid)'s cells are too large")

# name: (voxels, fluid voxels, clamped at the bottom)
CASES = {
    "vessel": (*picture("####", "#~~#", "#~~#", "####"), True),
    "free_chambers": (*picture("######", "#~#~~#", "######"), False),
    "floating_core": (*picture("#####", "#~~~#", "#~#~#", "#~~~#", "#####"), True),
    "open_tank": (*picture("#~~#", "#~~#", "####"), True),
    "free_piston": (*picture("~~#~", "~~#~"), False),
    "hinged_solids": (*picture("  ##", "##~~", "##~~"), True),
    "cube": (block((3, 3, 3)), ~block((3, 3, 3), (1, 1, 1)), True),
    "free_ring": (
        block((3, 3, 2)),
        ~block((3, 3, 2), np.s_[:, :, 1]) & block((3, 3, 2), (1, 1)),
        False,
    ),
}


def set_up(name, **options):
    """Return the mesh, the fluid's cells and the clamped facets of a case."""
    return voxel_body(*CASES[name], **options)


def assert_solves_problem4(name, degree, sound_speed=None, **options):
    """Compare the modes of a case with those of the dense problem."""

    def arguments(**mesh_options):
        return set_up(name, **mesh_options), {"degree": degree, "sound_speed": sound_speed}

    assert_equals_problem4(arguments, **options)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.in_turn
def test_modes_equal_those_with_an_interface_multiplier(name, degree):
    assert_solves_problem4(
        name, degree, ghost=degree == 2, ranks="scatter" if degree == 1 else None
    )


@pytest.mark.parametrize("basis", ["local", "tree", "curl"])
@pytest.mark.in_turn
def test_every_basis_gives_the_same_modes(basis):
    assert_solves_problem4("floating_core", 3, basis=basis)
    assert_solves_problem4("free_ring", 1, basis=basis)


@pytest.mark.parametrize(("name", "degree"), [("vessel", 2), ("free_piston", 2), ("free_ring", 1)])
@pytest.mark.in_turn
def test_compressible_modes_equal_those_with_a_multiplier(name, degree):
    assert_solves_problem4(name, degree, sound_speed=1430.0)


@pytest.mark.parametrize(
    "options", [{"eps_type": "arnoldi"}, {"pc_type": "lu"}, {"ksp_type": "cg", "pc_type": "jacobi"}]
)
def test_options_leave_the_modes_right(options):
    assert_solves_problem4("floating_core", 2, petsc_options=options)


def test_options_reach_the_eigensolver():
    with pytest.raises(RuntimeError, match=r"converged on \d of 5 pairs"):
        vibration_modes(*set_up("cube"), degree=1, petsc_options={"eps_max_it": 1, "eps_ncv": 6})


def test_compressible_frequencies_rise_to_the_incompressible_ones():
    problem = set_up("cube")
    limit = vibration_modes(*problem, degree=1).frequencies
    gaps = [
        1 - vibration_modes(*problem, degree=1, sound_speed=c).frequencies / limit
        for c in (1e5, 1e6, 1e10)
    ]
    # The gap falls like the inverse square of the speed of sound.
    assert gaps[0] / gaps[1] == pytest.approx(100, rel=0.05)
    assert gaps[1].min() > 0
    assert np.abs(gaps[2]).max() < 1e-9


def test_pressure_gradient_accelerates_the_fluid():
    """With -grad p = -omega^2 rho u, the sign of the pressure is fixed."""
    modes = vibration_modes(*set_up("vessel"), count=1, degree=3)
    u = modes.fluid[0]
    p = modes.pressure[0]
    work = integral(ufl.inner(ufl.grad(p), u) * ufl.dx) / integral(ufl.inner(u, u) * ufl.dx)
    assert work == pytest.approx(1000 * modes.frequencies[0] ** 2, rel=0.05)


def test_double_modes_of_a_symmetric_free_body_are_all_found():
    def square(comm):
        msh = grid_mesh([np.linspace(-1, 1, 9)] * 2, comm=comm)
        return msh, mesh.locate_entities(msh, 2, lambda x: np.abs(x).max(axis=0) < 0.51), []

    expected = COMM.bcast(problem4(*square(MPI.COMM_SELF), 1)[0] if COMM.rank == 0 else None)
    assert np.isclose(expected[1:], expected[:-1], rtol=1e-9).sum() >= 2
    for block_lanczos in (0, np.inf):
        with lowered(block_lanczos=block_lanczos):
            found = vibration_modes(*square(COMM), count=12, degree=1).frequencies
        assert found == pytest.approx(expected, rel=1e-8)


def test_frequencies_scale_with_the_size_of_the_body():
    msh, fluid, clamped = set_up("free_chambers")
    expected = vibration_modes(msh, fluid, clamped).frequencies
    msh.geometry.x[:, :2] = 1e-5 * (msh.geometry.x[:, :2] + 1e3)
    assert vibration_modes(msh, fluid, clamped).frequencies == pytest.approx(
        1e5 * expected, rel=1e-8
    )


def test_repr_shows_the_frequencies_and_the_sizes_on_one_rank_alone():
    modes = vibration_modes(*set_up("vessel"), count=2, degree=2, dry=True)
    many = vibration_modes(*set_up("vessel"), count=12, degree=2)
    msh = voxels(block((3, 3)))
    everything = np.arange(msh.topology.index_map(2).size_local)
    rigid_tank = vibration_modes(msh, everything, [], sound_speed=1.0, count=1, degree=1)
    if COMM.rank > 0:
        return

    first, second = modes.frequencies
    first_dry, second_dry = modes.dry_frequencies
    solid_dofs = 2 * modes.solid[0].function_space.dofmap.index_map.size_global
    fluid_dofs = modes.fluid[0].function_space.dofmap.index_map.size_global
    assert repr(modes) == (
        f"<VibrationModes: count=2, frequencies=[{first:.6g}, {second:.6g}] rad/s, "
        f"errors up to {modes.errors.max():.1%}, "
        f"dry_frequencies=[{first_dry:.6g}, {second_dry:.6g}] rad/s, "
        f"solid of degree 2 with {solid_dofs} dofs, fluid of degree 2 with {fluid_dofs} dofs>"
    )
    assert f"{many.frequencies[4]:.6g}, ..., {many.frequencies[7]:.6g}" in repr(many)
    assert rigid_tank.degree is None
    assert "solid" not in repr(rigid_tank)


def test_bad_input_is_refused_on_every_rank():
    msh, fluid, clamped = set_up("open_tank")
    everything = np.arange(msh.topology.index_map(2).size_local)
    top = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] > 0.99)
    for arguments, options, message in [
        (([], clamped), {}, "no fluid cells"),
        ((everything, []), {}, "no solid cells"),
        ((fluid, top), {}, "not on the solid"),
        (([10**6] * (COMM.rank == 0), clamped), {}, "index outside"),
        ((fluid, clamped), {"poisson": 0.5}, "poisson=0.5 is not physical"),
        ((fluid, clamped), {"young": np.nan}, "young=nan is not physical"),
        ((fluid, clamped), {"fluid_density": 0}, "fluid_density=0 is not physical"),
        ((fluid, clamped), {"sound_speed": -1}, "sound_speed=-1 is not physical"),
        ((fluid, clamped), {"count": 0}, "count must be"),
        ((fluid, clamped), {"count": 35, "degree": 1}, "is more than the"),
        ((fluid, clamped), {"method": "fast"}, "Unknown method"),
        ((fluid, clamped), {"method": "iterative", "target": 1.0}, "lowest modes alone"),
    ]:
        with pytest.raises(ValueError, match=message):
            vibration_modes(msh, *arguments, **options)
    apart = voxels(block((3, 2), np.s_[1, :]))
    with pytest.raises(ValueError, match="no interface"):
        vibration_modes(apart, mesh.locate_entities(apart, 2, lambda x: x[0] < 0.5), [])
