"""The files in tests/awkward, each of which has one trait of another program's output."""

import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from drawn.decks import assert_agrees, by_opm
from helpers.mesh_files import read_mesh
from support.demo_runner import run_demo
from support.domains import COMM
from support.files import AWKWARD, measures, members, saved
from support.oracles import integral

from dolfinx_divfree import io

SQUARES = ["square.msh", "size4.msh", "loose_fracture.msh", "ascii.xdmf"]
SQUARES += [f"meshio_{kind}.xdmf" for kind in ("default", "z0", "mixed")]
MESHES = {
    # The cells, their volume, and some groups with their size and centre.
    "same_name_in_part_and_assembly.inp": (
        2,
        2,
        {"Set-1": [1, 0.5, 0.5], "Set-1 (1D)": [1, 0, 0.5], "Plate-1.Set-1": [2, 1, 0.5]},
    ),
    "gen.inp": (4, 4, {"LEFT": [2, 0, 1], "A": [3, 7 / 6, 7 / 6]}),
    "fluid_brick.inp": (1, 2, {"Water": [2, 1, 0.5, 0.5]}),
    "parameter_for_material.inp": (1, 2, {"Water": [2, 1, 0.5, 0.5]}),
    "two_cell_tags.xdmf": (
        32,
        1,
        {(2, 1): [0.5, 0.25, 0.5], "material 2": [0.5, 0.75, 0.5]}
        | {"layer 1": [0.75, 0.5, 0.375], "layer 2": [0.25, 0.5, 0.875]},
    ),
    "legacy_fenics_tags.xdmf": (2, 1, {(1, 7): [1, 0, 0.5], (1, 8): [1, 1, 0.5]}),
    "ogs_style.xdmf": (1, 2, {}),
    "nodes.med": (2, 1, {"left": [1, 0, 0.5], "body": [1, 0.5, 0.5]}),
    "gmsh_save_all.med": (4, 1, {"water": [1, 0.5, 0.5], "inlet": [1, 0, 0.5]}),
    "global_ids.vtk": (1, 1 / 6, {}),
    "rectilinear.vtk": (2, 3, {(3, 2): [2, 2, 0.5, 0.5]}),
}
SPACINGS = {
    "z_in_other_unit.tif": (5e-7, 5e-7, 2.5e-7),
    "neg.tif": (5e-7, 5e-7, 5e-7),
    "aniso.ome.tif": (1e-6, 1e-6, 5e-6),
    "frames.tif": None,
    "t.tif": None,
}
REFUSED_DECKS = {"depthz": "DEPTHZ is not level", "trailing_multz": "MULTZ", "minpv": "MINPV"}


@pytest.mark.serial
def test_each_file_is_tested_here():
    text = Path(__file__).read_text() + " ".join(SQUARES)
    files = [each for each in AWKWARD.iterdir() if each.suffix not in ("", ".h5", ".raw", ".gz")]
    assert len(files) > 25 and not [each.name for each in files if each.name not in text]


@pytest.mark.parametrize("name", SQUARES)
def test_squares_as_other_tools_write_them(name):
    domain = read_mesh(AWKWARD / name)
    assert integral(1 * ufl.dx(domain.mesh)) == pytest.approx(1)
    assert [COMM.allreduce(end.size) for end in domain.openings(None, None)] == [1, 1]


def test_demo_says_when_no_path_joins_the_openings(folder, capsys):
    with pytest.raises(SystemExit, match="1"):
        run_demo("darcy", folder, "--mesh", AWKWARD / "unfused.msh")
    assert "No path joins the inlet and the outlet" in COMM.bcast(capsys.readouterr().err)


@pytest.mark.parametrize("name", MESHES)
def test_meshes_have_their_cells_and_groups(name):
    if name.endswith(".vtk"):
        pytest.importorskip("vtkmodules")
    (cells, volume, groups), data = MESHES[name], io.read_mesh(AWKWARD / name)
    assert data.mesh.topology.index_map(data.mesh.topology.dim).size_global == cells
    assert integral(1 * ufl.dx(data.mesh)) == pytest.approx(volume)
    assert groups or data.cell_tags is None
    for group, expected in groups.items():
        assert measures(data, group) == expected, group


def test_without_vtk_a_file_that_needs_it_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "vtkmodules.vtkFiltersCore", None)
    with pytest.raises(ValueError, match="pip install vtk"):
        io.read_mesh(AWKWARD / "global_ids.vtk")


def test_parametric_nodes_lie_on_the_ball():
    data = io.read_mesh(AWKWARD / "param22.msh")
    radii = np.linalg.norm(data.mesh.geometry.x, axis=1)
    assert radii.max() == pytest.approx(1) and 3.5 < integral(1 * ufl.dx(data.mesh)).real < 4.19
    assert members(data, "ball") + members(data, "skin") == 279


@pytest.mark.parametrize("name", SPACINGS)
def test_a_stacks_spacing_is_what_its_file_gives(name):
    scan, spacing = io.read_voxels(AWKWARD / name), SPACINGS[name]
    assert scan.values.shape == (7, 6, 5)
    assert (scan.spacing, scan.unit) == ((pytest.approx(spacing), "m") if spacing else (None, None))


def test_two_samples_in_one_file_stay_apart():
    with pytest.raises(ValueError, match="as the key: sample A, sample B"):
        io.read_voxels(AWKWARD / "two.ome.tif")
    assert io.read_voxels(AWKWARD / "two.ome.tif", key="sample B").values.shape == (7, 6, 5)


def test_metaimages_byte_order_axes_and_data_files():
    plain, turned = (io.read_voxels(AWKWARD / name).values for name in ("msb1.mhd", "turned.mhd"))
    assert plain.ravel("F").tolist() == list(range(1, 25))
    assert np.array_equal(turned, plain.transpose(2, 0, 1))
    for name in ("gz.mhd", "t.mhd"):
        scan = io.read_voxels(AWKWARD / name)
        assert (scan.values.shape, scan.values.sum(), scan.spacing) == ((7, 6, 5), 70, (2.5,) * 3)


@pytest.mark.parametrize("name", sorted(each.stem for each in AWKWARD.glob("eclipse/*.DATA")))
def test_decks_agree_with_opm_or_are_refused_by_name(name, folder):
    path = AWKWARD / "eclipse" / f"{name}.DATA"
    if name in REFUSED_DECKS:
        with pytest.raises(ValueError, match=REFUSED_DECKS[name]):
            io.read_voxels(path)
        return
    # OPM lists the active cells alone, so a copy numbers them.
    scan, text = io.read_voxels(path), path.read_text().replace("\nEND\n", "\nSCHEDULE\n")
    numbers = " ".join(map(str, 1 + np.arange(np.prod(scan.values.shape[:3]))))
    text = text.partition("SCHEDULE")[0] + f"REGIONS\nFIPNUM\n{numbers} /\n"
    if COMM.rank == 0:
        (folder / "inc").symlink_to(path.parent / "inc")
    theirs = by_opm(saved(folder, "copy.DATA", text))
    assert_agrees(scan, theirs)
    assert_agrees(io.read_voxels(path, key="permx"), theirs, "PERMX")


def test_a_keyword_of_more_than_eight_letters():
    scan = io.read_voxels(AWKWARD / "eclipse" / "long_keyword.grdecl", key="PERMX_UPSCALED")
    assert scan.values.ravel().tolist() == [10, 20]
