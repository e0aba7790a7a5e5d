"""The vessel demo with several openings, with long steps, and when its files fail it."""

import importlib.metadata
import os
import re
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import heartbeats
from support.demo_runner import run_demo
from support.domains import COMM
from support.files import saved, written
from support.manual import ROOT, value_at
from support.oracles import integral, whole
from support.vessels import cross, guides_script, pulse_file

STORED = Path(__file__).parents[1] / "checkpoints"
BLOOD = "--viscosity", 3.5e-3, "--density", 1060
PULSE = *BLOOD, "--unsteady", "--degree", 2, "--period", 0.8, "--inlet", 2, "--outlets", 3, 4
RELEASED = *PULSE, "--flow-rate", 3e-6, "--steps", 40
RELEASED += "--windkessels", "2e4,5e-7,3e5", "3e4,4e-7,4e5"
"""The flags with which release 0.4.0 wrote the stored checkpoint, on two ranks, and the table."""
FORK = {"left": 2, "top": 3, "right": 4}


@pytest.fixture(autouse=True)
def few_frames(monkeypatch):
    monkeypatch.setattr(heartbeats, "_FRAMES", 2)


def run(folder, mesh, *flags):
    return run_demo("navier_stokes", folder, "--mesh", mesh, *flags)


def refused(capsys, message, *arguments):
    capsys.readouterr()
    with pytest.raises(SystemExit):
        run(*arguments)
    printed = COMM.bcast(capsys.readouterr().err)
    assert message in printed
    return printed


@pytest.mark.in_turn
@pytest.mark.parametrize("ends", [("left", "right", "top"), ("left", "right")])
def test_pieces_of_one_inlet_carry_a_slow_pulse_as_they_do_a_steady_flow(ends, folder):
    mesh = cross(folder, dict.fromkeys(ends, 2) | {"bottom": 3}, width=1.0)
    flags = "--inlet", 2, "--outlets", 3, "--viscosity", 1, "--flow-rate", 1
    steady = run(folder, mesh, *flags)["u"]
    pulsed = run(folder, mesh, *flags, "--unsteady", "--period", 1e4, "--steps", 20, "--end", 2500)
    assert whole(pulsed["u"]) == pytest.approx(whole(steady), abs=2e-3)
    assert value_at(pulsed["u"].sub(0).collapse(), 3, 0.5) < -0.48


@pytest.mark.in_turn
@pytest.mark.parametrize("inlets", [("--inlet", 2, 3), ("--inlet", 2, "--inlet", 3)])
def test_inlets_have_their_own_rates_and_outlets_their_shares(inlets, folder):
    mesh = cross(folder, {"left": 2, "right": 3, "top": 4, "bottom": 5}, across=1)
    flags = *BLOOD, "--degree", 2, *inlets, "--outlets", 4, 5, "--shares", 0.3, 0.7
    found = run(folder, mesh, *flags, "--flow-rate", 1e-5, 3e-5)["flows"]
    assert found == pytest.approx([-1e-5, -3e-5, 1.2e-5, 2.8e-5], rel=1e-7)
    found = run(folder, mesh, *flags, "--flow-rate", 1e-5)["flows"]
    assert found[2:] == pytest.approx([3e-6, 7e-6], rel=1e-7)

    level = saved(folder, "level.flow", "4 2\n0 -1e-6\n0.2 -1e-6\n0.4 -1e-6\n0.8 -1e-6")
    flags += "--unsteady", "--waveform", pulse_file(folder), level, "--flow-rate", 2e-6, 1e-6
    t, *flows = run(folder, mesh, *flags, "--steps", 40, "--end", 0.2)["record"].rows.T[:5]
    first = 2e-6 * (1 + 0.8 * np.sin(2.5 * np.pi * t) + 0.3 * np.sin(5 * np.pi * t))
    expected = [-first, -1e-6 + 0 * t, 0.3 * (first + 1e-6), 0.7 * (first + 1e-6)]
    assert np.array(flows) == pytest.approx(np.array(expected), rel=1e-5)


def test_a_dot_in_the_meshs_name_loses_no_ranks_piece(folder):
    mesh = saved(folder, "vessel_0.5mm.msh", cross(folder, FORK, across=1).read_bytes())
    run(folder, mesh, *BLOOD, "--degree", 2, "--inlet", 2, "--outlets", 3, "--flow-rate", 1e-6)
    listed = re.search(r'file="(.*?)"', (folder / "vessel_0.5mm.pvd").read_text())[1]
    pieces = set(re.findall(r'Source="(.*?)"', (folder / listed).read_text()))
    assert len(pieces) == COMM.size and all((folder / each).stat().st_size for each in pieces)


@pytest.mark.slow
def test_long_steps_of_third_order_are_stable_and_the_estimate_bounds_the_error(folder, capsys):
    """Without Newton's term, 40 steps are 13% off; with a wind of third order, 12 are 50% off."""
    flags = cross(folder, FORK, across=3), *PULSE, "--flow-rate", 6e-4, "--end", 0.6
    exact = whole(run(folder / "fine", *flags, "--steps", 120, "--order", 3)["u"])
    for order, steps, bound, most in ((2, 40, 1e-2, 0.03), (3, 40, 1e-3, 0.03), (3, 12, 0.05, 0.3)):
        more = "--steps", steps, "--order", order, "--tolerance", most
        found = run(folder / f"{order} {steps}", *flags, *more)
        error = np.linalg.norm(whole(found["u"]) - exact) / np.linalg.norm(exact)
        assert error < bound and error < found["record"].error < most

    message = refused(capsys, "do not resolve", folder / "coarse", *flags, "--steps", 12)
    steps = re.search(r"--steps (\d+)", message)[1]
    assert run(folder / "cured", *flags, "--steps", steps)["record"].error < 0.1
    more = "--steps", 12, "--tolerance", 1
    resumed = run(folder / "coarse", *flags, *more, "--resume")["record"].rows
    assert resumed == pytest.approx(run(folder / "as is", *flags, *more)["record"].rows, abs=1e-5)


def test_checkpoint_of_version_1_resumes_to_the_table_of_its_release(folder, capsys):
    mesh, stored = cross(folder, FORK, across=1), (STORED / "version_1.checkpoint").read_bytes()
    flags = folder, mesh, *RELEASED, "--resume", "--end", 0.8
    saved(folder, "vessel.checkpoint", stored[:4096] + bytes(4096) + stored[8192:])
    refused(capsys, "damaged", *flags)
    saved(folder, "vessel.checkpoint", stored)
    record = run(*flags)["record"]
    expected = np.loadtxt(STORED / "version_1_whole.csv", delimiter=",", skiprows=1)
    assert (abs(record.rows - expected) <= 1e-6 * abs(expected).max(axis=0)).all()
    fresh = run(folder / "fresh", mesh, *RELEASED, "--end", 0.8)["record"]
    for name, field in fresh.averages.items():
        assert whole(record.averages[name]) == pytest.approx(whole(field), abs=1e-6)


@pytest.mark.slow
def test_damage_anywhere_in_a_checkpoint_is_refused_and_a_short_table_is_mended(folder, capsys):
    flags = folder, cross(folder, FORK, across=1), *RELEASED, "--end", 0.1
    run(*flags)
    good, table = ((folder / name).read_bytes() for name in ("vessel.checkpoint", "vessel.csv"))
    starts = [found.start() for found in re.finditer((1211214).to_bytes(4, "big"), good)]
    zeroed = [good[:n] + bytes(64) + good[n + 64 :] for n in (0, 8, starts[4] + 8, starts[6] + 800)]
    for data in (*zeroed, good[: starts[-1]], good[: starts[1]], b""):
        saved(folder, "vessel.checkpoint", data)
        refused(capsys, "damaged", *flags, "--resume")

    saved(folder, "vessel.checkpoint", good)
    saved(folder, "vessel.csv", table[: table.rindex(b"\n", 0, -1) + 1])
    run(*flags, "--resume")
    assert (folder / "vessel.csv").read_bytes() == table


@pytest.mark.slow
def test_a_file_that_cannot_be_written_ends_all_ranks_and_spares_the_checkpoint(folder, capsys):
    flags = folder, cross(folder, FORK, across=1), *RELEASED
    run(*flags, "--end", 0.1)
    good, limits = (
        (folder / "vessel.checkpoint").read_bytes(),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    # The last rank alone finds the disk full: for the checkpoint, and then for a frame.
    for end, name in ((0.2, "vessel.checkpoint"), (0.4, "step_20_.pvd")):
        resource.setrlimit(
            resource.RLIMIT_FSIZE, (3000, limits[1]) if COMM.rank == COMM.size - 1 else limits
        )
        try:
            printed = refused(capsys, "Cannot write", *flags, "--resume", "--end", end)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert name in printed and (folder / "vessel.checkpoint").read_bytes() == good
    assert not list(folder.glob("*.partial"))

    written(folder / "vessel_averages_p0_000000.vtu", Path.mkdir)
    refused(capsys, "vessel_averages.pvd", *flags, "--resume", "--end", 0.8)
    written(folder / "vessel_averages_p0_000000.vtu", Path.rmdir)
    assert len(run(*flags, "--resume", "--end", 0.8)["record"].rows) == 40


@pytest.mark.serial
def test_guides_script_restarts_on_other_ranks_and_gives_the_demos_numbers(folder):
    pytest.importorskip("io4dolfinx")
    mesh = cross(folder, {"left": 2, "right": 3, "top": 4, "bottom": 5}, across=1)
    flags = *BLOOD, "--unsteady", "--inlet", 2, 3, "--outlets", 4, 5, "--steps", 100, "--end", 0.16
    flags += "--waveform", pulse_file(folder), "--flow-rate", 2e-6, 1e-6
    expected = run(folder, mesh, *flags, "--windkessels", "2e4,5e-7,3e5", "3e4,4e-7,4e5")

    # The script sees the installed package or else a copy, and nothing of the checkout.
    if not list(importlib.metadata.distributions(name="dolfinx_divfree")):
        shutil.copytree(ROOT / "dolfinx_divfree", folder / "dolfinx_divfree")
    total = "msh.comm.allreduce(fem.assemble_scalar(fem.form(averages[0] * ds(1))))"
    saved(folder, "dolfinx_jit_options.json", '{"cffi_extra_compile_args": ["-O0", "-g0"]}')
    saved(folder, "pulse.py", f"{guides_script()}\nnp.save('total.npy', {total})\n")
    kept = [each for each in sys.path if not Path(each).is_relative_to(ROOT) or ".venv" in each]
    options = {
        "env": os.environ | {"PYTHONPATH": os.pathsep.join(kept)},
        "cwd": folder,
        "text": True,
    }
    printed = ""
    for ranks, steps in ((2, ["0", "10"]), (3, ["10", "20"])):
        command = ["mpirun", "-n", str(ranks), sys.executable, "pulse.py", *steps]
        printed += subprocess.check_output(command, timeout=120, **options)
    found = np.loadtxt(printed.splitlines(), usecols=(0, 1, 2))
    assert found == pytest.approx(expected["record"].rows[:, [0, 3, 4]], rel=1e-5)
    average = integral(expected["shear"].time_average() * expected["duct"].wall)
    assert np.load(folder / "total.npy") == pytest.approx(average, rel=1e-5)
