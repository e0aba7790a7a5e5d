"""The tools of ``dolfinx_divfree.flow``, against closed forms."""

import logging

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from support.domains import COMM, block, boundary_facets
from support.files import saved
from support.oracles import integral
from support.split_domains import split, velocities

from dolfinx_divfree import DivFreeSpace, NonlinearProblem, barycentric_refine
from dolfinx_divfree.flow import Inflow, WallShear, Waveform, Windkessels

ROWS = "1 2\n2 3\n3 1\n5 2\n"


def tagged(msh, tag_of):
    """Return the measure of the boundary, whose facets get a tag by their midpoints."""
    boundary, dim = boundary_facets(msh), msh.topology.dim - 1
    values = tag_of(mesh.compute_midpoints(msh, dim, boundary).T).astype(np.int32)
    return ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, dim, boundary, values))


def two_channels(unit=1.0, **options):
    """Return velocities on channels of widths 1/6 and 2/6, with inlet 2 and outlets 3 and 4."""
    msh = split(block((3, 12), np.s_[:, 2:8]), jiggle=0, **options)
    ds = tagged(msh, lambda x: 1 + (x[0] < 1e-9) + (x[0] > 1 - 1e-9) * (2 + (x[1] > 0.5)))
    msh.geometry.x[:] *= unit
    return velocities(msh, 2), ds


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (ROWS, None),
        ('\ufeff"t (s)";"Q"\r\n1,0;2\r\n2;3,0\r\n# note\r\n3;1\r\n5;2\r\n;\r\n', None),
        ("1\t2\n2\t3\n3\t1\n5\t2".encode("utf-16"), None),
        ("t (µs);Débit (m³/s)\r1;2\r2;3\r3;1\r5;2".encode("cp1252"), None),
        (b"\xef\xbb\xbf1 2\n2 3 # \x81\x85 x\n3 1\n5 2", None),
        ("Patient 12\nt,Q\n-,10^-6 m3/s\n1,2\n2,3\n3,1\n5,2", None),
        (",t,,Q,\n,1,,2,\n,2,,3,peak\n,3,,1,\n,5,,2,", None),
        ("1, 2.0\n2, 3\n3, 1\n5, 2", None),
        ("Patient 12 at 75 bpm\nHeart rate,75\n1,\t2\n2;\t3\n\t3,1\t# low\n5 2;", None),
        ("1\t\t2\n2\t3\n\t3\t1\n5\t2", None),
        ("# t\t\tQ\tp\n1\t\t2\t7\n2\t\t3\t8\n3\t\t1\t9\n5\t\t2\t7", ("t", "Q")),
        ("1,0 2,0\n2,0 3,0\n3,0 1,0\n0,5D1 2", None),
        ("4 16\n1 -2\n2 -3\n3 -1\n5 -2", None),
        (",t,p,Q\n0,1,7,2\n1,2,8,3\n2,3,9,1\n3,5,7,2", ("t", "Q")),
        ("#,t (s),Q\n0,1,2\n1,2,3\n2,3,1\n3,5,2", ("t (s)", "Q")),
        ("2 7 1\n3 8 2\n1 9 3\n2 7 5", (2, 0)),
    ],
)
def test_waveform_files_give_the_clean_files_rates(text, columns, folder):
    waveform = Waveform.read(saved(folder, "pulse.txt", text), columns)
    assert [waveform(t) for t in (0, 1, 2, 5)] == pytest.approx([2, 3, 1, 3])
    assert 1 <= min(rates := [waveform(t / 50) for t in range(200)]) < max(rates) <= 3
    scaled = waveform.scaled(0.8, 1e-6)
    assert np.mean([scaled(t) for t in np.arange(1000) * 0.0008]) == pytest.approx(1e-6, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n2 3\n3 1\n5 1\n", "one whole period"),
        ("t Q\n1 2\n3 3\n2 1\n5 2\n", "line 4 has 2 after 3"),
        ("1 2\n2 3 4\n3 1\n5 2\n", "line 2 has more than two"),
        ("1 2 7\n2 3 8\n3 1 9\n5 2 7\n", r"columns \[0, 1, 2\].*columns="),
        ("1,2\n2,\n3,1\n4,3\n5,2\n", "line 2 has nothing where its flow rate"),
        ("Pulse\nt,Q\n(s),(m3/s)\n#VALUE! 3\n" + ROWS, "line 4 has '#VALUE!' where its time"),
        ('1.5,"1,200"\n2,3\n3,1\n5,"1,200"', "line 1 has a comma"),
        ("NaN,2\n" + ROWS, "line 1 has 'NaN'"),
        ("t,Q\nabout 0,2\n" + ROWS, "line 2 has 'about 0'"),
        ("2 1\n3 2\n1 3\n2 5", r"columns=\(1, 0\)"),
        ("0.0s,2\n" + ROWS, "line 1 has '0.0s'"),
        ("0\t400\n200\t1,250\n400\t900\n800\t400", "line 2 has a comma"),
        ('0,"1,000"\n100,"1,353"\n200,647\n300,"1,000"', "line 1 has a comma"),
        ("9 16\n" + ROWS, "counts 9 rows, and 4 follow"),
        ("1\n2\n3\n4\n", "two columns"),
        ("t,Q\n", "four rows"),
    ],
)
def test_waveform_files_are_refused_with_the_cause(text, message, folder):
    with pytest.raises(ValueError, match=message):
        Waveform.read(saved(folder, "pulse.flow", text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t\tQ\tp\n1\t2\t7\n2\t\t8\n3\t1\t9\n5\t2\t7", "line 3 has nothing"),
        ("t Q p\n1 2 7\n2 8\n3 1 9\n5 2 7", "line 3 has 2 fields"),
        ("t [s] Q [ml/s] p\n1 2 7\n2 3 8\n3 1 9\n5 2 7", "no one column 't'"),
        ("t,Q,Q\n1,2,7\n2,3,8\n3,1,9\n5,2,7", "no one column 'Q'"),
    ],
)
def test_columns_are_never_mistaken(text, message, folder):
    with pytest.raises(ValueError, match=message):
        Waveform.read(saved(folder, "pulse.txt", text), ("t", "Q"))


def test_sign_is_turned_for_simvascular_alone(folder):
    negative = ROWS.replace(" ", " -")
    for text in (ROWS, negative):
        assert Waveform.read(saved(folder, "inflow.flow", text))(1) == pytest.approx(3)
    with pytest.warns(UserWarning, match="end its name in .flow"):
        leaving = Waveform.read(saved(folder, "inflow.txt", negative))
    assert leaving(1) == pytest.approx(-3)
    with pytest.raises(ValueError, match="not positive"):
        leaving.scaled(mean=1)


@pytest.mark.parametrize("gap", [0.009, 0.011, 0.049, 0.051])
def test_ends_that_differ_a_little_are_closed(gap, caplog):
    times = np.linspace(0, 1, 201)
    clean = 1e-6 * (1 + np.sin(2 * np.pi * times) / 2)
    rates = clean + gap * np.ptp(clean) * (times - 0.5)
    rates[[50, 150]] = clean[[50, 150]]
    if gap > 0.05:
        with pytest.raises(ValueError, match="whole period"):
            Waveform(times, rates * 1.0)
        return
    with caplog.at_level(logging.INFO, "dolfinx_divfree"):
        waveform = Waveform(times, rates)
    assert COMM.rank or ("Closed" in caplog.text) == (gap > 0.01)
    assert waveform.mean == pytest.approx(1e-6, rel=1e-4)
    assert waveform(0.995) == pytest.approx(clean[-2], abs=1e-14 if gap > 0.01 else 1e-8)


def test_published_waveforms(data_folder, folder):
    files = data_folder / "waveforms"
    lumen = (files / "svmp_lumen_inlet.flow").read_text()
    for text in (lumen, lumen.partition("\n")[2]):
        assert Waveform.read(saved(folder, "a.flow", text)).mean == pytest.approx(62.83, abs=0.005)
    for name, period in (("vampy_PV_values", 0.951), ("openbf_cca_inlet.dat", 1.1)):
        mean = np.trapezoid(*np.loadtxt(files / name).T[::-1]) / period
        assert Waveform.read(files / name).mean == pytest.approx(mean, rel=1e-4)
    with pytest.raises(ValueError, match="line 15 "):
        Waveform.read(files / "openbf_circle_of_willis_inlet.dat")


@pytest.mark.parametrize(("unit", "ranks"), [(1.0, None), (1e-5, "scatter")])
def test_pieces_of_an_inlet_share_as_channels_do_and_have_womersleys_profiles(unit, ranks):
    V, ds = two_channels(unit, ranks=ranks)
    viscosity, waveform = 0.1 * unit**2, Waveform.sine(1.0, 9 * unit**2)
    inflow = Inflow(V, ds(2), [ds(3), ds(4)], waveform, viscosity)
    inflow.update(0.3)
    inflow.bc.set((u := fem.Function(V)).x.array)

    x, y, _ = V.tabulate_dof_coordinates().T / unit
    half, centre, rate = (np.where(y < 0.5, *each) for each in ((1, 2), (1, 10), (1, 8)))
    half, y, k = half / 12, y - centre / 12, np.sqrt(2j * np.pi / 0.1)
    swing = (1 - np.cosh(k * y) / np.cosh(k * half)) / (1 - np.tanh(k * half) / (k * half))
    speed = rate / (2 * half) * (1.5 * (1 - (y / half) ** 2) - swing * np.exp(0.6j * np.pi)).real
    expected = np.outer(speed * (x < 1e-9), [unit, 0])
    assert u.x.array == pytest.approx(expected.ravel(), abs=1e-3 * 50 * unit)
    assert integral(u[0] * ds(2)) == pytest.approx(waveform(0.3), rel=1e-12)


@pytest.mark.parametrize("method", ["direct", "iterative"])
def test_steady_outlets_follow_their_resistances_and_shares(method):
    msh = split(block((3, 3), (2, 1)), jiggle=0)
    V = velocities(msh, 2)
    ds = tagged(msh, lambda x: 1 + (x[0] < 1e-9) + (x[0] > 1 - 1e-9) * (2 + (x[1] > 0.5)))
    outlets, u, v = [ds(3), ds(4)], fem.Function(V), ufl.TestFunction(V)
    wall = fem.locate_dofs_topological(V, 1, ds.subdomain_data().find(1))
    V0 = DivFreeSpace(
        V, [fem.dirichletbc(fem.Function(V), wall), Inflow(V, ds(2), outlets, 2.0).bc]
    )
    F = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + ufl.inner(ufl.grad(u) * u, v) * ufl.dx
    for circuits, shares, flows in (
        ([(1e8, 1, 2e8), (1e8, 0, 0)], None, [0.5, 1.5]),
        ([(0, 0, 0), (5, 0, 0)], [0.333, 0.666], [2 / 3, 4 / 3]),
        ([(7, 0, 0), (5, 0, 0)], [None, 0.1], [1.8, 0.2]),
    ):
        laws = Windkessels(V, outlets, circuits, shares)
        unknowns = [u, laws.pressures]
        NonlinearProblem(laws.residuals(F, u), unknowns, [V0, laws.space], method=method).solve()
        assert laws.flows(u) == pytest.approx(flows, rel=1e-5)
        n = 0 if shares and shares[0] is None else 1
        pressure = integral(laws.pressures[n] * outlets[n]) * 3
        assert pressure == pytest.approx(circuits[n][0] * flows[n], rel=1e-5)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_capacity_discharges_at_the_order_of_the_steps(order):
    V, ds = two_channels()
    errors = []
    for steps in (20, 40):
        laws = Windkessels(V, [ds(3)], [(1, 2, 0.5)], dt=1 / steps, order=order)
        laws.stored = np.exp(np.arange(order) / steps)
        for _ in range(steps):
            laws.advance(fem.Function(V))
        errors.append(abs(laws.stored[0, 0] - np.exp(-1)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def test_wall_shear_of_a_swinging_couette_flow_on_each_rank_by_itself():
    comm = COMM.Split(COMM.rank)
    msh = barycentric_refine(mesh.create_unit_square(comm, 2, 2))[0]
    u, ds = fem.Function(velocities(msh, 2)), tagged(msh, lambda x: 1 + (x[1] > 1e-9))
    shear = WallShear(u, ds(1), 0.5)
    with pytest.raises(ValueError, match="nothing to average"):
        shear.time_average()
    for slope, dt in ((4 + 4 * COMM.rank, 1.0), (-1 - COMM.rank, 2.0)):
        u.interpolate(lambda x, slope=slope: np.array([slope * x[1], 0 * x[1]]))
        shear.accumulate(dt)
    on_wall = shear.stress().function_space.tabulate_dof_coordinates()[:, 1] < 1e-9
    assert shear.stress().x.array[::2] == pytest.approx(-0.5 * (1 + COMM.rank) * on_wall)
    assert shear.time_average().x.array == pytest.approx((1 + COMM.rank) * on_wall)
    assert shear.oscillatory_index().x.array == pytest.approx(on_wall / 3)


def test_bad_arguments_are_refused_with_a_cure():
    V, ds = two_channels()
    sine, outlets = Waveform.sine(1, 1), [ds(3), ds(4)]
    coarse = mesh.create_unit_square(COMM, 2, 2)
    for call, message in [
        (lambda: Inflow(V, ds(7), outlets, 1), "tag 7"),
        (lambda: Inflow(V, ds, outlets, 1), "such as ds"),
        (lambda: Inflow(V, ds(2), ds(3), 1), "list of measures"),
        (lambda: Inflow(V, ds(2), [ds((2, 3))], 1), "share facets"),
        (lambda: Inflow(V, ds(3), [ds(4)], 1), "No path"),
        (lambda: Inflow(V, ds(2), [ds(1), *outlets], 1), "whole boundary"),
        (lambda: Inflow(V, ds(2), outlets, sine), "kinematic_viscosity"),
        (lambda: Inflow(V, ds(2), outlets, "pulse.csv"), "Waveform or"),
        (
            lambda: Inflow(V, tagged(coarse, lambda x: 2 + 0 * x[0])(2), outlets, 1),
            "transfer_meshtag",
        ),
        (lambda: Inflow(fem.functionspace(V.mesh, ("RT", 1)), ds(2), outlets, 1), "Lagrange"),
        (lambda: Windkessels(V, outlets, [1e3, 2e3]), "plain resistance"),
        (lambda: Windkessels(V, outlets, shares=[30, 70]), "sum to 100"),
        (lambda: Windkessels(V, outlets, shares=[0.3, 0.6]), "sum to 0.9"),
        (lambda: Windkessels(V, outlets, dt=0), "dt must be a positive"),
        (lambda: Windkessels(V, outlets, mean_flow=np.nan), "mean_flow must be"),
        (lambda: Inflow(V, ds(2), outlets, sine, fem.Function(V)[0]), "kinematic_viscosity"),
        (lambda: Waveform.sine(-1, 1), "period must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_constants_stand_for_their_values_and_a_changed_step_is_refused():
    V, ds = two_channels()
    dt = fem.Constant(V.mesh, default_scalar_type(0.25))
    waveform = Waveform.sine(dt, dt).scaled(4 * dt, 8 * dt)
    assert waveform(2 * dt) == pytest.approx(4)
    assert waveform(np.array([0, 0.25, 1.5])) == pytest.approx([0, 2, 4])
    inflow, u = Inflow(V, ds(2), [ds(3), ds(4)], waveform, dt / 2), fem.Function(V)
    inflow.update(2 * dt)
    inflow.bc.set(u.x.array)
    assert integral(u[0] * ds(2)) == pytest.approx(4)
    laws = Windkessels(V, [ds(3)], [(0, 1, 1)], dt=dt, order=1, mean_flow=5)
    laws.advance(u)
    assert laws.stored[0, 0] == pytest.approx(4)
    dt.value = 0.1
    with pytest.raises(ValueError, match="dt has changed"):
        laws.advance(u)


def test_inlet_that_goes_right_round_takes_a_constant_rate_alone():
    msh = split(block((3, 3), (1, 1)), jiggle=0)
    ds = tagged(msh, lambda x: 1 + (abs(x[:2] - 0.5).max(axis=0) < 0.4) + 2 * (x[0] > 1 - 1e-9))
    V = velocities(msh, 2)
    with pytest.raises(ValueError, match="give a constant rate"):
        Inflow(V, ds(2), [ds(3)], Waveform.sine(1, 1), 1.0)
    Inflow(V, ds(2), [ds(3)], 3.0).bc.set((u := fem.Function(V)).x.array)
    assert integral(ufl.dot(u, ufl.FacetNormal(msh)) * ds(2)) == pytest.approx(-3)
