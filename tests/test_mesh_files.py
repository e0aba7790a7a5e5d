"""The demo's --mesh flag. The files in tests/meshes are one plate with a hole, saved by Gmsh."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from demo_runner import run_demo
from dolfinx import io, mesh
from domains import COMM
from helpers.mesh_files import read_mesh
from oracles import integral

MESHES = Path(__file__).parent / "meshes"
FORMATS = ["plate_22_ascii", "plate_22_binary", "plate_41_ascii", "plate_41_binary"]


def saved(folder, name, data):
    if COMM.rank == 0:
        (folder / name).write_bytes(data)
    COMM.barrier()
    return folder / name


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


def write_xdmf(folder):
    domain = read_mesh(MESHES / "plate_41_ascii.msh")
    with io.XDMFFile(COMM, folder / "plate.xdmf", "w") as file:
        file.write_mesh(domain.mesh)
        file.write_meshtags(
            mesh.meshtags(domain.mesh, 1, domain.facets("2"), 7), domain.mesh.geometry
        )
    return folder / "plate.xdmf"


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
    demo = Path(__file__).parents[1] / "demos" / "demo_darcy.py"
    command = ["mpirun", "-n", "2", sys.executable, demo, "--mesh", "absent.msh"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, cwd=tmp_path)
    assert done.returncode != 0
    assert done.stderr == "error: Cannot read absent.msh: there is no such file.\n"
