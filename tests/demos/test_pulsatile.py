"""The pulsatile flow of the Navier-Stokes demo: Womersley's solution, outlets, and checkpoints."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from dolfinx import io
from helpers.grids import grid_mesh
from support.demo_runner import DEMOS, run_demo
from support.domains import COMM
from support.files import saved

WIDTH, LENGTH, VISCOSITY, DENSITY, PERIOD, RATE = 4e-3, 6e-3, 3.5e-3, 1060, 0.8, 1e-5
OMEGA = 2 * np.pi / PERIOD
FLUID = "--unsteady", "--viscosity", VISCOSITY, "--density", DENSITY


def channel(folder, across=5):
    lines = [
        np.linspace(0, LENGTH, 3),
        WIDTH / 2 * np.sin(np.linspace(-1, 1, across + 1) * np.pi / 2),
    ]
    with io.XDMFFile(COMM, folder / "channel.xdmf", "w") as file:
        file.write_mesh(grid_mesh(lines))
    return "--mesh", folder / "channel.xdmf", *FLUID


@pytest.mark.large
@pytest.mark.in_turn
def test_a_channel_has_womersleys_pressure_and_stress_before_a_windkessel(folder):
    """The flow rate is ``RATE (1 + 2 sin(omega t))``, so the fluid comes back in at the outlet."""
    times, (r, C, R) = np.linspace(0, PERIOD, 41), (3e3, 3e-6, 2e4)
    rows = "".join(f"{t},{1 + 2 * np.sin(OMEGA * t)}\n" for t in times)
    flags = "--waveform", saved(folder, "pulse.csv", "time,rate\n" + rows), "--flow-rate", RATE
    flags += "--windkessels", f"{r},{C},{R}", "--steps", 40, "--order", 3
    record = run_demo("navier_stokes", folder, *channel(folder), *flags)["record"]
    t, inflow, outflow, inlet, outlet = record.rows[-40:].T
    wave, half = -2j * RATE * np.exp(1j * OMEGA * t), WIDTH / 2
    assert outflow == pytest.approx(RATE + wave.real, abs=1e-5 * RATE)
    assert inflow == pytest.approx(-outflow, abs=1e-13 * RATE)

    k = np.sqrt(1j * OMEGA * DENSITY / VISCOSITY)
    slope = 1j * OMEGA * DENSITY / (WIDTH * (1 - np.tanh(k * half) / (k * half)))
    drop = LENGTH * (12 * VISCOSITY / WIDTH**3 * RATE + (slope * wave).real)
    beyond = (r + R) * RATE + ((r + R / (1 + 1j * OMEGA * R * C)) * wave).real
    assert inlet - outlet == pytest.approx(drop, abs=0.01 * abs(drop).max())
    assert outlet == pytest.approx(beyond, abs=0.01 * abs(beyond).max())

    stress = 6 * VISCOSITY * RATE / WIDTH**2 + (slope * np.tanh(k * half) / k * wave).real
    mean, index = record.averages.values()
    x = mean.function_space.tabulate_dof_coordinates()
    middle = (abs(abs(x[:, 1]) - half) < 1e-9) & (x[:, 0] < 0.6 * LENGTH)
    assert COMM.allreduce(middle.sum()) >= 4
    assert mean.x.array[middle] == pytest.approx(abs(stress).mean(), rel=0.02)
    assert index.x.array[middle] == pytest.approx(
        (1 - stress.mean() / abs(stress).mean()) / 2, rel=0.02
    )
    assert (folder / "channel_series.pvd").read_text().count("timestep") == 40
    assert "oscillatory_shear_index" in next(folder.glob("channel_averages*.vtu")).read_text()


@pytest.mark.serial
def test_a_run_that_is_interrupted_goes_on_with_other_ranks_to_the_same_result(folder):
    flags = *channel(folder, 3), "--period", PERIOD, "--flow-rate", RATE, "--steps", 100
    flags += "--windkessels", "3e3,3e-6,2e4", "--degree", 2, "--end", PERIOD
    whole = run_demo("navier_stokes", folder / "whole", *flags)["record"]

    demo = [sys.executable, DEMOS / "demo_navier_stokes.py", *flags, "--output", folder / "parts"]
    keywords = {"env": os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}, "text": True}
    demo = list(map(str, demo))
    with subprocess.Popen(["mpirun", "-n", "2", *demo], stdout=subprocess.PIPE, **keywords) as run:
        next(line for line in run.stdout if " left" in line)
        run.send_signal(signal.SIGINT)
        assert "Stopped after step" in run.communicate(timeout=120)[0]
    more = ["mpirun", "-n", "3", *demo, "--resume", "--end", "0.6"]
    subprocess.run(more, timeout=120, check=True, **keywords)
    parts = run_demo("navier_stokes", folder / "parts", *flags, "--resume")["record"]

    assert (abs(parts.rows - whole.rows) <= 1e-6 * abs(whole.rows).max(axis=0)).all()
    for name, field in whole.averages.items():
        assert parts.averages[name].x.array == pytest.approx(field.x.array, abs=1e-6)
    assert (folder / "parts/channel_series.pvd").read_text().count("timestep") == 20


def test_a_default_outlet_that_is_not_flat_is_refused(folder, capsys):
    (wedge := grid_mesh([np.linspace(0, 1, 21), np.linspace(0, 1, 3)])).geometry.x[:, 0] *= 10
    wedge.geometry.x[:, 0] *= 1 + 0.03 * wedge.geometry.x[:, 1]
    with io.XDMFFile(COMM, folder / "wedge.xdmf", "w") as file:
        file.write_mesh(wedge)
    flags = "--mesh", folder / "wedge.xdmf", "--flow-rate", 1, "--viscosity", 1, "--degree", 2
    with pytest.raises(SystemExit):
        run_demo("navier_stokes", folder, *flags)
    assert COMM.rank or "not flat, so it is no outlet" in capsys.readouterr().err


@pytest.mark.slow
def test_a_checkpoint_is_neither_lost_nor_taken_for_that_of_another_run(folder, capsys):
    flags = *channel(folder, 3), "--period", PERIOD, "--degree", 2
    flags += "--steps", 4, "--end", PERIOD / 2, "--tolerance", 9

    def run(*more, rate=RATE):
        return run_demo("navier_stokes", folder, *flags, "--flow-rate", rate, *more)

    def refuse(message, *more, rate=RATE):
        with pytest.raises(SystemExit):
            run(*more, rate=rate)
        assert COMM.rank or message in capsys.readouterr().err

    refuse("There is no", "--resume")
    refuse("for each of the 1 outlet", "--resistances", 1, 2)
    refuse("nothing negative", "--windkessels", "1,-1,1")
    run()
    whole = (path := folder / "channel.checkpoint").read_bytes()
    refuse("holds an earlier run")
    refuse("other --resistances", "--resume", "--resistances", 1)
    refuse("with --order 2.", "--resume", "--order", 3)
    refuse("named twice", "--resume", "--outlets", 3, "--outlets", 3)
    refuse("other flow rates", "--resume", rate=1.001 * RATE)
    assert path.read_bytes() == whole
    saved(folder, path.name, whole[:-8])
    refuse("damaged", "--resume")
    saved(folder, path.name, whole)
    channel(folder, 4)
    refuse("another mesh", "--resume")
    channel(folder, 3)
    assert len(run("--resume", "--end", PERIOD)["record"].rows) == 4
