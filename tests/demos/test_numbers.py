"""Each demo gives its number."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from helpers.grids import grid_mesh
from support.blocks import Unknown, blocked_solution
from support.demo_runner import run_demo
from support.domains import COMM, boundary_facets
from support.oracles import IS_COMPLEX, function, integral


@pytest.mark.parametrize(("dim", "betti"), [(2, (1, 2)), (3, (1, 1, 1))])
def test_darcy_demo_conserves_mass_and_writes_its_files(dim, betti, folder):
    found = run_demo("darcy", folder, "--size", 5, "--dim", dim)
    assert found["betti"] == betti
    assert found["inflow"] == pytest.approx(found["outflow"], rel=1e-12)
    assert 0.1 < found["inflow"] < 10
    assert found["divergence"] < 1e-11
    assert (folder / "darcy.pvd").stat().st_size > 0
    assert (folder / "darcy.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_darcy_demo_gives_one_flow_in_every_basis(folder):
    choices = [("local",), ("tree", "--dofs", "weights"), ("curl", "--dofs", "moments")]
    flags = [("--size", 5, "--dim", 2, "--basis", *each) for each in choices]
    flows = [run_demo("darcy", folder, *each)["inflow"] for each in flags]
    assert flows == pytest.approx(flows[:1] * 3, rel=1e-9)


@pytest.mark.large
@pytest.mark.in_turn
def test_convection_demo_has_the_published_nusselt_numbers(folder):
    found = run_demo("convection", folder, "--size", 12)
    assert found["nusselts"] == pytest.approx([1.118, 2.243, 4.519, 8.800 * 1.003], rel=2e-3)
    assert (folder / "convection.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_curl_div_demo_converges_at_the_optimal_order(folder):
    assert run_demo("curl_div", folder, "--degree", 1)["order"] > 0.95


def test_magnetostatics_demo_matches_the_multiplier_gauge(folder):
    assert run_demo("magnetostatics", folder, "--size", 5)["difference"] < 1e-9


@pytest.mark.parametrize(
    ("flags", "expected", "tolerance"),
    [
        ((), [1536.9, 1537.0, 2461.9, 3473.4, 4158.7], 3e-3),
        (("--geometry", "ring"), [*np.repeat([1967, 2152, 5163, 5524], 2), 6017, 7720], 5e-3),
    ],
)
@pytest.mark.two_ranks
def test_hydroelastic_demo_gives_the_checked_frequencies(flags, expected, tolerance, folder):
    modes = run_demo("hydroelastic", folder, *flags)["modes"]
    assert modes.frequencies == pytest.approx(expected, rel=tolerance)
    assert (modes.dry_frequencies > modes.frequencies).all()


@pytest.mark.two_ranks
def test_stokes_demo_is_pressure_robust_and_finds_the_lowest_eigenvalue(folder):
    found = run_demo("stokes", folder)
    assert found["errors"] == pytest.approx([found["errors"][0]] * 3, rel=1e-6)
    assert found["errors"][0] < 1e-4
    assert round(found["pairs"].values[0], 4) == 52.3447


def test_projection_demo_removes_the_divergence(folder):
    found = run_demo("projection", folder, "--size", 10)
    assert found["after"] < 1e-12 * found["before"]


@pytest.mark.parametrize(
    ("space", "dim", "degree", "size"),
    [("lagrange", 2, 5, 6), ("lagrange", 3, 3, 2), ("rt", 3, 2, 4)],
)
@pytest.mark.in_turn
@pytest.mark.slow
def test_stokes_demo_in_other_spaces(space, dim, degree, size, folder):
    flags = "--space", space, "--dim", dim, "--degree", degree, "--size", size
    found = run_demo("stokes", folder, *flags)
    assert found["errors"] == pytest.approx([found["errors"][0]] * 3, rel=1e-5)
    assert found["errors"][0] < (1e-3 if dim == 2 else 0.5)


@pytest.mark.large
@pytest.mark.in_turn
def test_navier_stokes_demo_gives_the_published_forces(folder):
    found = run_demo("navier_stokes", folder)
    assert [found["drag"], found["drop"]] == pytest.approx([5.57953523, 0.11752017], rel=1e-3)
    assert found["lift"] == pytest.approx(0.0106189, rel=2e-2)


@pytest.mark.large
@pytest.mark.two_ranks
def test_navier_stokes_demo_in_3d_nears_the_published_drag(folder):
    found = run_demo("navier_stokes", folder, "--dim", 3, "--size", 4)
    assert found["drag"] == pytest.approx(6.18533, rel=3e-2)


@pytest.mark.large
@pytest.mark.in_turn
@pytest.mark.parametrize("dim", [2, 3])
def test_navier_stokes_demo_gives_poiseuille_flow_in_a_mesh_file(dim, folder):
    """The mean wall stress of a straight channel is the drop in pressure, times area over wall."""
    axes = [np.linspace(0, 2e-3, 4)] + [np.linspace(0, 1e-3, 4)] * (dim - 1)
    with io.XDMFFile(COMM, folder / "channel.xdmf", "w") as file:
        file.write_mesh(grid_mesh(axes))
    rate = 1e-6 * 1e-3 ** (dim - 2)
    flags = "--flow-rate", rate, "--viscosity", 1e-3, "--density", 1000
    found = run_demo("navier_stokes", folder, "--mesh", folder / "channel.xdmf", *flags)
    assert found["flows"] == pytest.approx([-rate, rate], rel=1e-12)
    slope = 1e-3 * rate / (1e-9 / 12 if dim == 2 else 0.0351442537e-12)
    ds, volume = ufl.ds(found["msh"]), 2e-3 * 1e-3 ** (dim - 1)
    wall = 1 - ufl.FacetNormal(found["msh"])[0] ** 2
    drag = integral(found["shear"].stress()[0] * wall * ds)
    assert drag == pytest.approx(slope * volume, rel=(1e-6, 2e-2)[dim - 2])
    assert (folder / "channel.png").read_bytes().startswith(b"\x89PNG")
    assert "wall_shear_stress" in next(folder.glob("channel*.vtu")).read_text()


@pytest.mark.large
@pytest.mark.in_turn
def test_unsteady_navier_stokes_demo_starts_as_a_potential_flow(folder):
    flags = "--unsteady", "--end", 0.02, "--steps", 5, "--size", 6
    drag = run_demo("navier_stokes", folder, *flags)["history"][-1, 1]
    # Buoyancy and added mass give 2 pi r^2 dU/dt, with U between the mean and the peak inflow.
    inviscid = 20 * 2 * np.pi * 0.05**2 * np.pi / 8
    assert inviscid < drag < 2 * inviscid
    assert (folder / "unsteady.pvd").read_text().count("timestep") == 5
    assert (folder / "forces.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.large
@pytest.mark.in_turn
@pytest.mark.slow
def test_taylor_green_demo_loses_energy_at_the_spectral_rate(folder):
    found = run_demo("taylor_green", folder, "--size", 4, "--end", 2)
    assert 0.125 - found["energies"][-1] == pytest.approx(0.125 - 0.12391677, rel=0.1)
    assert (folder / "taylor_green.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit):
        run_demo("taylor_green", folder, "--size", 4, "--end", 4, "--courant", 5)


@pytest.mark.in_turn
def test_iron_core_saturates(folder):
    first, second, _, last = run_demo(
        "magnetostatics", folder, "--size", 5, "--degree", 1, "--iron"
    )["densities"]
    assert second / first == pytest.approx(3, rel=0.02)
    assert 2 < last < 0.5 * 30 * first


@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex scalars")
@pytest.mark.large
def test_eddy_current_demo_meets_the_measurements(folder):
    assert run_demo("eddy_currents", folder, "--method", "iterative")["gap"] < 0.05


@pytest.mark.in_turn
@pytest.mark.slow
def test_hydroelastic_demo_sloshes_in_its_open_tank(folder):
    flags = "--geometry", "tank", "--gravity", 9.81, "--modes", 2
    waves = np.pi / np.array([1, 0.8])
    exact = np.sqrt(9.81 * waves * np.tanh(waves / 2))
    given = run_demo("hydroelastic", folder, *flags, "--degree", 2)["modes"]
    assert given.frequencies == pytest.approx(exact, rel=1e-3)
    chosen = run_demo("hydroelastic", folder, *flags)["modes"]
    assert (abs(chosen.frequencies / exact - 1) <= chosen.errors).all()
    assert chosen.errors.max() < 0.02


@pytest.mark.large
@pytest.mark.in_turn
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The solid's cells")  # For the modes with many waves round it.
def test_hydroelastic_demo_gives_the_tall_tank_of_shell_theory(folder, capsys):
    found = run_demo(
        "hydroelastic", folder, "--geometry", "haroun", "--degree", 3, "--fluid-degree", 2
    )
    hertz, modes = found["modes"].frequencies / (2 * np.pi), found["modes"]
    assert hertz[0] == pytest.approx(1.076, rel=0.03)
    assert list(found["driven"]) == [28, 29] and hertz[28] == pytest.approx(5.30, rel=0.02)
    assert modes.errors[[0, 28]].max() < 0.02
    water, steel = np.pi * 7.32 * 21.95 * np.array([1000 * 7.32, 7840 * 2 * 0.0254])
    movable = modes.effective_masses.sum(axis=0) + modes.residual_mass
    assert movable == pytest.approx([0.8423 * water + steel] * 2 + [water + steel], rel=0.01)
    printed = capsys.readouterr().out
    assert COMM.rank or printed.count("%  <-") == 2


@pytest.mark.filterwarnings("ignore:The solid locks")  # In bending; the mode that is held is not.
def test_hydroelastic_demo_reads_groups_and_materials(folder, capsys):
    """Water stands on two layers of solid with no Poisson effect, which move like springs."""
    path = folder / "column.msh"
    if COMM.rank == 0:
        nodes = [f"{n + 1} {0.01 * (n % 2)} {n // 2} 0" for n in range(8)]
        quads = [f"3 2 {k + 1} 1 {2 * k + 1} {2 * k + 2} {2 * k + 4} {2 * k + 3}" for k in range(3)]
        elements = [
            f"{n} {each}" for n, each in enumerate([*quads, "1 2 4 1 1 2", "1 2 5 1 7 8"], 1)
        ]
        names = ['2 1 "soft"', '2 2 "hard"', '2 3 "water"', '1 4 "base"', '1 5 "top"']
        sections = {"PhysicalNames": names, "Nodes": nodes, "Elements": elements}
        text = [f"${k}\n{len(v)}\n" + "\n".join(v) + f"\n$End{k}" for k, v in sections.items()]
        path.write_text("\n".join(["$MeshFormat\n2.2 0 8\n$EndMeshFormat", *text, ""]))
    COMM.barrier()
    flags = ["--mesh", path, "--fluid", "water", "--clamped", 4, "--free-surface", "top"]
    flags += ["--poisson", 0, "--solid-density", 1e-3, "--degree", 1, "--modes", 4]
    modes = run_demo("hydroelastic", folder, *flags, "--young", "soft=1e6", "2=3e6")["modes"]
    assert np.isclose(modes.frequencies, np.sqrt(0.75e6 / 1000), rtol=1e-3).sum() == 1
    assert (folder / "column.png").exists()
    for wrong, message in [
        (["--young", "soft=1e6"], "young=nan"),
        (["--fluid", "oil"], "3 (water)"),
    ]:
        with pytest.raises(SystemExit):
            run_demo("hydroelastic", folder, *flags, *wrong)
        assert COMM.rank or message in capsys.readouterr().err


@pytest.mark.slow
def test_diffuser_loses_the_power_that_taylor_hood_finds_in_it(folder):
    found = run_demo("topology_optimisation", folder, "--size", 18, "--steps", 10)
    msh, density = found["msh"], found["density"]
    V, Q = (fem.functionspace(msh, ("Lagrange", *each)) for each in ((2, (2,)), (1,)))
    u, v, p, q = (f(S) for S in (V, Q) for f in (ufl.TrialFunction, ufl.TestFunction))
    given = fem.Function(V)
    given.interpolate(found["profiles"])
    walls = fem.dirichletbc(given, fem.locate_dofs_topological(V, 1, boundary_facets(msh)))
    a = [
        [found["energy"](u, v), ufl.inner(p, ufl.div(v)) * ufl.dx],
        [ufl.inner(ufl.div(u), q) * ufl.dx, 1e-12 * ufl.inner(p, q) * ufl.dx],
    ]
    (flow, _), _ = blocked_solution(a, [None, None], [Unknown(V, [walls]), Unknown(Q)])
    power = integral(found["energy"](*[function(V, flow)] * 2)).real / 2
    assert found["power"] == pytest.approx(power, rel=0.02)
    # The optimum is mostly black and white, and has the volume that was asked for.
    assert integral(density * (1 - density) * ufl.dx).real < 0.02
    assert integral(density * ufl.dx).real == pytest.approx(0.5)
    assert (folder / "topology_optimisation.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.large
@pytest.mark.slow
def test_ducts_have_the_flow_rates_of_shercliff_and_hunt(folder):
    found = run_demo("mhd", folder, "--size", 16, "--method", "iterative")
    expected = {"Shercliff": 3.621760e-2, "Hunt": 1.561100e-3}
    assert found["rates"] == pytest.approx(expected, rel=0.04)
    series = [found["duct_flow_rate"](100, conducts) for conducts in (False, True)]
    assert series == pytest.approx(list(expected.values()), rel=1e-6)
    assert max(found["divergences"]) < 1e-10
    assert found["problem"].report.iterations < 160
    assert (folder / "mhd.png").read_bytes().startswith(b"\x89PNG")
