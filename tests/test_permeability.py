"""The demo on voxels gives the means that layers must have."""

import numpy as np
import pytest
from support.demo_runner import run_demo
from support.domains import COMM


def effective(folder, values, *flags):
    if COMM.rank == 0:
        np.savez(folder / "field.npz", values=values, size=1.0)
    COMM.barrier()
    return run_demo("permeability", folder, folder / "field.npz", *flags)["effective"]


@pytest.mark.parametrize("dim", [2, 3])
def test_layers_give_the_harmonic_mean_across_and_the_arithmetic_one_along(dim, folder):
    k = 1e-15 * np.array([1, 30, 0.2, 500, 7])
    values = np.broadcast_to(k, (3, 4, 5)[3 - dim :])
    found = effective(folder, values, "--spacing", *(2e-6, 5e-6, 1e-7)[:dim])
    assert list(found.values()) == pytest.approx(
        [k.mean()] * (dim - 1) + [1 / (1 / k).mean()], 1e-7, 0
    )
    assert (folder / "permeability.png").read_bytes().startswith(b"\x89PNG")


def test_straight_pore_has_the_porosity_as_its_conductance_and_closed_ones_add_nothing(folder):
    pores = np.zeros((6, 5, 5), dtype=bool)
    pores[:, 1, 1:3] = pores[2:4, 3, 3] = True
    assert effective(folder, pores) == pytest.approx({0: 2 / 25, 1: 0, 2: 0})


def test_default_field_conducts_best_along_its_layers(folder):
    found = run_demo("permeability", folder, "--size", 12)
    assert 0 < found["effective"][2] < found["effective"][0] < found["values"].mean()


@pytest.mark.parametrize("values", [-np.ones((2, 2)), np.zeros((2, 2)), np.ones(4)])
def test_bad_arrays_give_one_line(values, folder, capsys):
    with pytest.raises(SystemExit, match="1"):
        effective(folder, values)
    assert len(COMM.bcast(capsys.readouterr().err).splitlines()) == 1
