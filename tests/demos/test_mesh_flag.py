"""The demo's --mesh flag. The files in tests/plates are one plate with a hole, saved by Gmsh."""

import re
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import meshio
import netCDF4
import numpy as np
import pytest
import ufl
from dolfinx import io, mesh
from helpers.mesh_files import read_mesh
from scipy.spatial.transform import Rotation
from support.demo_runner import run_demo
from support.domains import COMM
from support.files import saved, written
from support.oracles import integral

MESHES = Path(__file__).parents[1] / "plates"
FORMATS = ["plate_22_ascii", "plate_22_binary", "plate_41_ascii", "plate_41_binary"]


def assert_is_the_plate(domain, groups):
    msh = domain.mesh
    assert integral(1 * ufl.dx(msh)) == pytest.approx(1.75)
    for group, expected in groups.items():
        x = np.concatenate(
            COMM.allgather(mesh.compute_midpoints(msh, 1, domain.facets(group))[:, 0])
        )
        assert sorted(x) == pytest.approx(expected)


def refusal(capsys, action):
    with pytest.raises(SystemExit, match="1"):
        action()
    (line,) = COMM.bcast(capsys.readouterr().err).splitlines()
    return line


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_cells_and_groups_by_name_or_number(name):
    groups = {"left end": [0, 0], "1": [0, 0], "2": [2, 2], "ends": [0, 0, 2, 2]}
    assert_is_the_plate(read_mesh(MESHES / f"{name}.msh"), groups)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", FORMATS[::2])
def test_files_saved_on_windows(name, encoding, folder):
    text = (MESHES / f"{name}.msh").read_text().replace("\n", "\r\n")
    domain = read_mesh(saved(folder, "plate.MSH", text.encode(encoding)))
    assert_is_the_plate(domain, {"left end": [0, 0]})


def write_ascii_xdmf(folder):
    if COMM.rank == 0:
        msh = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 0.875]], [2, 2])
        end = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] > 1.9)
        msh.topology.create_connectivity(1, 2)
        with io.XDMFFile(msh.comm, folder / "text.xdmf", "w", io.XDMFFile.Encoding.ASCII) as file:
            file.write_mesh(msh)
            file.write_meshtags(mesh.meshtags(msh, 1, end, 7), msh.geometry)
    return folder / "text.xdmf"


def write_xdmf(folder):
    domain = read_mesh(MESHES / "plate_41_ascii.msh")
    with io.XDMFFile(COMM, folder / "plate.xdmf", "w") as file:
        file.write_mesh(domain.mesh)
        file.write_meshtags(
            mesh.meshtags(domain.mesh, 1, domain.facets("2"), 7), domain.mesh.geometry
        )
    return folder / "plate.xdmf"


@pytest.mark.slow
def test_xdmf_and_a_file_without_groups_give_the_same_flow(folder):
    flows = [
        run_demo("darcy", folder, "--mesh", *flags)["inflow"]
        for flags in (
            [MESHES / "plate_22_binary.msh", "--inlet", "left end", "--outlet", 2],
            [MESHES / "no_groups.msh"],
            [write_xdmf(folder), "--outlet", 7],
        )
    ]
    assert flows == pytest.approx(flows[:1] * 3, rel=1e-9)


def test_unknown_group_lists_those_that_exist(capsys):
    line = refusal(capsys, lambda: read_mesh(MESHES / "plate_41_binary.msh").facets("inlet"))
    assert line.endswith("'inlet'. Its groups are 1 (left end), 2, 3 (ends).")


@pytest.mark.parametrize("name", FORMATS)
def test_missing_empty_and_truncated_gmsh_files_give_one_line(name, folder, capsys):
    data = (MESHES / f"{name}.msh").read_bytes()
    assert "no such file" in refusal(capsys, lambda: read_mesh(folder / "absent.msh"))
    for fraction in np.linspace(0, 0.99, 12):
        path = saved(folder, "cut.msh", data[: int(fraction * len(data))])
        line = refusal(capsys, lambda path=path: read_mesh(path))
        assert ("cut short" if fraction else "empty") in line


@pytest.mark.parametrize("suffix", [".xdmf", ".h5"])
def test_truncated_xdmf_gives_one_line(suffix, folder, capsys):
    path = write_xdmf(folder)
    data = COMM.bcast(path.with_suffix(suffix).read_bytes() if COMM.rank == 0 else None)
    saved(folder, "plate" + suffix, data[: len(data) // 2])
    assert "cut short" in refusal(capsys, lambda: read_mesh(path))


@pytest.mark.serial
def test_demo_on_two_ranks_ends_with_one_line_for_a_missing_file(tmp_path):
    demo = Path(__file__).parents[2] / "demos" / "demo_darcy.py"
    command = ["mpirun", "-n", "2", sys.executable, demo, "--mesh", "absent.msh"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, cwd=tmp_path)
    assert done.returncode != 0
    # Open MPI's launcher adds a box of its own to any failure.
    ours = re.sub(r"-{70,}\s+(prterun|mpirun|Primary job).*", "", done.stderr, flags=re.DOTALL)
    assert ours == "error: Cannot read absent.msh: there is no such file.\n"


def test_ascii_xdmf_of_dolfinx_keeps_its_tags(folder):
    domain = read_mesh(write_ascii_xdmf(folder))
    assert_is_the_plate(domain, {"7": [2, 2]})


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "inp", "med", "exo", "xdmf"])
@pytest.mark.parametrize("turn", [(0, 0, 0), (90, 0, 0), (0, 90, 0), (30, 20, 0)])
def test_flat_mesh_in_any_plane_and_format(suffix, turn, folder):
    points = np.array([[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0], [9, 9, 9]]) + 3.0
    points = Rotation.from_euler("xyz", turn, degrees=True).apply(points)
    content = meshio.Mesh(points, [("triangle", [[0, 1, 2], [0, 2, 3]])])
    msh = read_mesh(written(folder / f"flat.{suffix}", content.write)).mesh
    assert msh.geometry.dim == 2
    assert (integral(1 * ufl.dx(msh)), integral(1 * ufl.ds(msh))) == pytest.approx((2, 6))


@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_plane_with_rounded_coordinates_keeps_its_axes_and_a_bent_one_is_refused(
    unit, folder, capsys
):
    def read(noise):
        points = unit * np.array([[0, 0, 0], [noise, 2, 0], [0, 2, 1], [-noise / 3, 0, 1]])
        content = meshio.Mesh(points, [("triangle", [[0, 1, 2], [0, 2, 3]])])
        return read_mesh(written(folder / f"{noise}.vtu", content.write)).mesh

    x = ufl.SpatialCoordinate(read(1e-7))
    assert [integral(each * ufl.dx) / unit**3 for each in x] == pytest.approx([2, 1])
    assert "curved surface" in refusal(capsys, lambda: read(1e-4))


@pytest.mark.parametrize("suffix", ["vtu", "inp", "med", "exo", "sides.exo"])
def test_groups_of_a_hexahedron_in_each_format(suffix, folder):
    corners = [[0, 0], [2, 0], [2, 1], [0, 1]]
    points, cells = (
        [[x, y, z] for z in (0.0, 3.0) for x, y in corners],
        [("hexahedron", [range(8)])],
    )
    if suffix in ("vtu", "med"):
        cells += [("quad", [[1, 2, 6, 5]])]
        content = meshio.Mesh(points, cells, cell_data={"cell_tags": [[-1], [-4]]})
        content.cell_tags, group = {-4: ["end"]}, "end" if suffix == "med" else "-4"
    else:
        sets = {} if suffix == "sides.exo" else {"end": np.array([1, 2, 5, 6])}
        content, group = meshio.Mesh(points, cells, point_sets=sets), "end" if sets else "12"
    path = written(folder / f"box.{suffix}", content.write)
    if suffix == "sides.exo" and COMM.rank == 0:
        with netCDF4.Dataset(path, "a") as file:
            file.createDimension("one", 1)
            for name, value in (("ss_prop1", 12), ("elem_ss1", 1), ("side_ss1", 2)):
                file.createVariable(name, "i4", "one")[:] = value
    domain = read_mesh(path)
    assert integral(1 * ufl.dx(domain.mesh)) == pytest.approx(6)
    found = COMM.allgather(mesh.compute_midpoints(domain.mesh, 2, domain.facets(group)))
    assert np.vstack(found).ravel() == pytest.approx([2, 0.5, 1.5])
