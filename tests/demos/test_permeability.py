"""The demo on voxels gives the means that layers must have."""

import warnings

import nibabel
import numpy as np
import pytest
import tifffile
from support.demo_runner import run_demo
from support.domains import COMM
from support.files import written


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
    assert 0 < found["effective"][2] < found["effective"][0]
    assert COMM.rank or found["effective"][0] < found["values"].mean()


@pytest.mark.parametrize("values", [-np.ones((2, 2)), np.zeros((2, 2)), np.ones(4)])
def test_bad_arrays_give_one_line(values, folder, capsys):
    with pytest.raises(SystemExit, match="1"):
        effective(folder, values)
    assert len(COMM.bcast(capsys.readouterr().err).splitlines()) == 1


def saved_scan(folder):
    """Return a TIFF of a duct of 8 x 8 voxels along x, where 0 is pore and 255 grain."""
    scan = np.full((3, 10, 10), 255, dtype=np.uint8)
    scan[:, 1:9, 1:9] = 0
    if COMM.rank == 0:
        tifffile.imwrite(folder / "duct.tif", scan.T, photometric="minisblack")
    COMM.barrier()
    return folder / "duct.tif"


def test_a_compressed_nifti_is_an_image_whose_pores_must_be_named(folder, capsys):
    image = nibabel.Nifti1Image(np.eye(3, dtype=np.uint8), np.eye(4))
    with pytest.raises(SystemExit):
        run_demo("permeability", folder, written(folder / "a.nii.gz", image.to_filename))
    assert "Say which values are pore" in COMM.bcast(capsys.readouterr().err)


@pytest.mark.slow
def test_image_needs_its_pores_named_and_the_message_lists_the_labels(folder, capsys):
    with pytest.raises(SystemExit):
        run_demo("permeability", folder, saved_scan(folder))
    assert (
        "--pore 0" in (line := COMM.bcast(capsys.readouterr().err))
        and "0 (64.0%), 255 (36.0%)" in line
    )
    for pore in ("0", "0:100", ":5"):
        found = run_demo("permeability", folder, folder / "duct.tif", "--pore", pore)
        assert found["effective"] == pytest.approx({0: 0.64, 1: 0, 2: 0})
    assert "The pore space is the values 0 to 100\n" in COMM.bcast(capsys.readouterr().out)


def test_cropped_and_refined_duct_in_millidarcy(folder, capsys):
    flags = "--pore", 0, "--stokes", "--crop", 2, "1:9", "1:9", "--refine", 3, "--spacing", 1e-6
    found = run_demo("permeability", folder, saved_scan(folder), *flags, "--axes", 0)
    assert found["effective"][0] == pytest.approx(0.0351442537 * 8e-6**2, rel=1e-2, abs=0)
    printed = COMM.bcast(capsys.readouterr().out)
    assert "Porosity: 100.00%" in printed and " = 229" in printed and "mD" in printed


def test_a_few_small_integers_may_be_labels_and_the_same_floats_are_permeabilities(folder, capsys):
    values, flags = np.array([[1, 2]] * 3), ("--periodic", "--degree", 1)
    with pytest.raises(SystemExit):
        effective(folder, values, *flags)
    with warnings.catch_warnings(action="always"):
        found = effective(folder, values.astype(float), *flags)
    assert found == pytest.approx({0: 1.5, 1: 4 / 3})
    assert "warning: The values 1 (50.0%), 2 (50.0%)" in COMM.bcast(capsys.readouterr().out)
