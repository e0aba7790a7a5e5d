"""SimVascular's folder, as VTK's own writers make it."""

import sys

import numpy as np
import pytest
import ufl
from support.demo_runner import run_demo
from support.domains import COMM, block, voxel_arrays
from support.files import written
from support.oracles import integral

from dolfinx_divfree import io

pytest.importorskip("vtkmodules")
from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkIOXML
from vtkmodules.util import numpy_support

FACES = {"wall_aorta": 1, "inflow": 2, "cap_aorta": 5}


def write_dataset(path, points, cells, node_ids, **arrays):
    is_volume = cells.shape[1] == 4
    data = (
        vtkCommonDataModel.vtkUnstructuredGrid() if is_volume else vtkCommonDataModel.vtkPolyData()
    )
    data.SetPoints(vtkCommonCore.vtkPoints())
    data.GetPoints().SetData(numpy_support.numpy_to_vtk(points, deep=True))
    connectivity = vtkCommonDataModel.vtkCellArray()
    connectivity.SetData(cells.shape[1], numpy_support.numpy_to_vtkIdTypeArray(cells.ravel(), True))
    data.SetCells(10, connectivity) if is_volume else data.SetPolys(connectivity)
    for name, values in {"GlobalNodeID": node_ids, **arrays}.items():
        (array := numpy_support.numpy_to_vtk(values.astype(np.int32), deep=True)).SetName(name)
        (data.GetPointData() if name == "GlobalNodeID" else data.GetCellData()).AddArray(array)
    writer = (
        vtkIOXML.vtkXMLUnstructuredGridWriter() if is_volume else vtkIOXML.vtkXMLPolyDataWriter()
    )
    writer.SetInputData(data)
    writer.SetFileName(str(path))
    writer.Write()


def write_folder(path, face_scale=1.0):
    """Write a duct along z, whose section is a square that stands on a corner."""
    points, cells, _ = voxel_arrays(block((2, 2, 3)))
    ids = 1 + np.random.default_rng(0).permutation(len(points))
    triangles = np.sort(np.vstack([np.delete(cells, n, axis=1) for n in range(4)]), axis=1)
    triangles, counts = np.unique(triangles, axis=0, return_counts=True)
    triangles = triangles[counts == 1]
    z = points[triangles, 2].mean(axis=1)
    numbers = np.select([z < 1e-9, z > 1 - 1e-9], [2, 5], 1)
    points = points @ np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 2]])
    (path / "mesh-surfaces").mkdir(parents=True)
    cell_ids = {"GlobalElementID": 1 + np.arange(len(cells)), "ModelRegionID": np.ones(len(cells))}
    write_dataset(path / "mesh-complete.mesh.vtu", points, cells, ids, **cell_ids)
    for name, number in FACES.items():
        used, own = np.unique(triangles[numbers == number], return_inverse=True)
        x, own = (face_scale * points[used]).astype(np.float32), own.reshape(-1, 3)
        file = path / "mesh-surfaces" / f"{name}.vtp"
        write_dataset(file, x, own, ids[used], ModelFaceID=np.full(len(own), number))
    (path / "mesh-surfaces" / "._inflow.vtp").write_bytes(b"\0\5\26\7")


@pytest.mark.parametrize("within", ["", "mesh-complete.mesh.vtu"])
def test_faces_become_named_groups(within, folder):
    data = io.read_mesh(written(folder / "mesh-complete", write_folder) / within)
    assert {name: data.physical_groups[name].tag for name in FACES} == FACES
    ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    z = ufl.SpatialCoordinate(data.mesh)[2]
    assert [integral((1 + z) * ds(n)) for n in FACES.values()] == pytest.approx([16, 1, 3])


def test_faces_of_another_mesh_are_refused(folder):
    path = written(folder / "mesh-complete", lambda path: write_folder(path, 10.0))
    with pytest.raises(ValueError, match=r"face cap_aorta\.vtp, its points are not"):
        io.read_mesh(path)


def test_volume_is_read_without_vtk_and_the_folder_asks_for_it(folder, monkeypatch):
    path = written(folder / "mesh-complete", write_folder)
    monkeypatch.setitem(sys.modules, "vtkmodules.vtkFiltersCore", None)
    with pytest.raises(ImportError, match="pip install vtk"):
        io.read_mesh(path)
    with pytest.warns(UserWarning, match="faces in mesh-surfaces are left out"):
        assert io.read_mesh(path / "mesh-complete.mesh.vtu").facet_tags is None


@pytest.mark.large
@pytest.mark.in_turn
def test_demo_takes_the_faces_by_name_and_guesses_none(folder, capsys):
    flags = "--mesh", written(folder / "mesh-complete", write_folder), "--viscosity", 1
    flags += "--flow-rate", 1
    with pytest.raises(SystemExit):
        run_demo("navier_stokes", folder, *flags)
    assert COMM.rank or "2 (inflow)" in capsys.readouterr().err
    found = run_demo("navier_stokes", folder, *flags, "--inlet", "inflow", "--outlets", "cap_aorta")
    assert found["flows"] == pytest.approx([-1, 1])
