"""Drawn files, which must be read as the library of their format reads them."""

import contextlib
import importlib
import itertools

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from drawn.decks import draw_deck, judge_deck
from scipy.spatial import KDTree
from support.domains import voxel_arrays

from dolfinx_divfree import io

pytestmark = pytest.mark.serial
TYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "i8", "f4", "f8"]


def library(name):
    try:
        return importlib.import_module(name)
    except (ImportError, OSError) as error:  # Gmsh's wheel needs libGLU.
        pytest.skip(f"needs {name}: {error}")


def assert_group(data, dim, number, centres):
    tags = data[1 + data.mesh.topology.dim - dim]
    found = mesh.compute_midpoints(data.mesh, dim, tags.find(number))[:, : centres.shape[1]]
    assert len(found) == len(centres) and KDTree(found).query(centres)[0].max() < 1e-5


def signed_permutation(rng):
    return np.eye(3)[rng.permutation(3)] * rng.choice([-1, 1], 3)


def test_decks_agree_with_opms_parser():
    verdicts = [judge_deck(draw_deck(seed)) for seed in (*range(100), 1225, 1690)]
    assert verdicts.count("right") > 60


def test_metaimages_agree_with_simpleitk(tmp_path):
    itk, rng = library("SimpleITK"), np.random.default_rng(0)
    for seed in range(60):
        dtype = np.dtype(rng.choice(TYPES))
        image = itk.GetImageFromArray((100 * rng.random(rng.integers(2, 5, 3))).astype(dtype))
        image.SetSpacing(rng.uniform(0.1, 9, 3))
        image.SetDirection(signed_permutation(rng).ravel())
        itk.WriteImage(
            image, path := tmp_path / f"{seed}.{rng.choice(['mhd', 'mha'])}", seed % 3 > 1
        )
        text = path.read_bytes().replace(b"= True", rng.choice([b"= 1", b"= true", b": T"]), 3)
        if dtype.kind != "f" and seed % 2:
            text = text.replace(b"MSB = False", rng.choice([b"MSB = 1", b"MSB = TRUE"]))
        path.write_bytes(
            text.replace(b"TransformMatrix", rng.choice([b"Rotation", b"TransformMatrix"]))
        )
        theirs, ours = itk.DICOMOrient(itk.ReadImage(path), "LPS"), io.read_voxels(path)
        assert np.array_equal(ours.values, itk.GetArrayFromImage(theirs).T)
        assert ours.spacing == pytest.approx(theirs.GetSpacing())
    image.SetDirection([0.6, 0.8, 0, -0.8, 0.6, 0, 0, 0, 1])
    itk.WriteImage(image, path)
    with pytest.warns(UserWarning, match="oblique"):
        assert np.array_equal(io.read_voxels(path).values, itk.GetArrayFromImage(image).T)


@pytest.mark.parametrize("suffix", [".nrrd", ".nhdr", ".nii", ".nii.gz"])
def test_scans_that_simpleitk_stores_along_any_axes_come_back_upright(suffix, tmp_path):
    itk, rng = library("SimpleITK"), np.random.default_rng(0)
    for seed in range(20):
        values = (100 * rng.random(rng.integers(2, 5, 3))).astype(rng.choice(TYPES))
        spacing = rng.uniform(0.1, 9, 3)
        axes, signs = rng.permutation(3), rng.choice([-1, 1], 3)
        stored = np.flip(values.transpose(axes), np.flatnonzero(signs < 0))
        image = itk.GetImageFromArray(np.ascontiguousarray(stored.T))
        image.SetSpacing(spacing[axes])
        image.SetDirection((np.eye(3)[:, axes] * signs).ravel())
        itk.WriteImage(image, path := tmp_path / f"{seed}{suffix}", seed % 2 > 0)
        scan = io.read_voxels(path)
        assert scan.values.dtype == values.dtype and np.array_equal(scan.values, values)
        # ITK writes millimetres to NIfTI, and no unit to NRRD.
        factor, unit = (1e-3, "m") if ".nii" in suffix else (1, None)
        assert (scan.spacing, scan.unit) == (pytest.approx(factor * spacing), unit)


def written_by_vtk(dataset, path, rng):
    if path.suffix == ".vtk":
        writer = library("vtkmodules.vtkIOLegacy").vtkDataSetWriter()
        writer.SetFileType(rng.integers(1, 3))
        writer.SetFileVersion(rng.choice([42, 51]))
    else:
        writer = library("vtkmodules.vtkIOXML").vtkXMLDataSetWriter()
        writer.SetDataMode(rng.integers(3))
        writer.SetCompressorType(rng.integers(4))
        writer.SetEncodeAppendedData(bool(rng.integers(2)))
        writer.SetHeaderType(rng.choice([32, 64]))
    writer.SetInputData(dataset)
    writer.SetFileName(str(path))
    writer.Write()
    return path


def named(values, name):
    array = library("vtkmodules.util.numpy_support").numpy_to_vtk(values, deep=True)
    array.SetName(name)
    return array


def test_images_have_the_values_that_vtk_finds_at_their_centres(tmp_path):
    model, rng = library("vtkmodules.vtkCommonDataModel"), np.random.default_rng(0)
    for seed, suffix in zip(range(45), itertools.cycle([".vti", ".vtr", ".vtk"])):
        counts, on_cells = rng.integers(3, 6, 3), suffix == ".vtr" or rng.random() < 0.5
        grid = model.vtkRectilinearGrid() if suffix == ".vtr" else model.vtkImageData()
        grid.SetDimensions(counts)
        if suffix == ".vtr":
            for axis, n in zip("XYZ", counts, strict=True):
                lines = rng.choice([-1, 1]) * rng.uniform(1, 2, n).cumsum()
                getattr(grid, f"Set{axis}Coordinates")(named(lines, axis))
        else:
            grid.SetSpacing(rng.integers(1, 9, 3) / 4)
            grid.SetDirectionMatrix(
                (signed_permutation(rng) if suffix == ".vti" else np.eye(3)).ravel()
            )
        values = rng.permutation(np.prod(counts - on_cells)).astype(rng.choice(TYPES))
        (grid.GetCellData() if on_cells else grid.GetPointData()).AddArray(named(values, "phase"))
        scan = io.read_voxels(written_by_vtk(grid, tmp_path / f"{seed}{suffix}", rng))
        widths = [
            np.broadcast_to(h, n) for h, n in zip(scan.spacing, scan.values.shape, strict=True)
        ]
        corners = np.array([grid.GetPoint(n) for n in range(grid.GetNumberOfPoints())])
        axes = [
            low + w.cumsum() - w * (1 - on_cells / 2)
            for low, w in zip(corners.min(0), widths, strict=True)
        ]
        if on_cells:
            (finder := library("vtkmodules.vtkFiltersCore").vtkCellCenters()).SetInputData(grid)
            finder.Update()
            corners = np.array([finder.GetOutput().GetPoint(n) for n in range(values.size)])
        places = [
            np.abs(x[:, None] - line).argmin(axis=1)
            for x, line in zip(corners.T, axes, strict=True)
        ]
        assert np.transpose(
            [line[n] for line, n in zip(axes, places, strict=True)]
        ) == pytest.approx(corners, abs=1e-4)
        assert np.array_equal(scan.values[tuple(places)], values)
    grid.GetCellData().AddArray(named(np.ones(grid.GetNumberOfCells()), "other"))
    path = written_by_vtk(grid, tmp_path / "two.vti", rng)
    with pytest.raises(ValueError, match="as the key: phase, other"):
        io.read_voxels(path)
    assert (io.read_voxels(path, key="other").values == 1).all()
    path.write_bytes(path.read_bytes()[:600])
    with pytest.raises(ValueError, match="cut short"):
        io.read_voxels(path, key="other")


def test_meshes_and_their_arrays_agree_with_vtk(tmp_path):
    model, rng = library("vtkmodules.vtkCommonDataModel"), np.random.default_rng(0)
    kinds = {(2, 3): [5], (2, 4): [8, 9], (3, 4): [10], (3, 8): [11, 12]}
    for seed in range(48):
        dim = rng.integers(2, 4)
        points, cells, _ = voxel_arrays(np.ones(rng.integers(2, 4, dim), bool), seed % 3 > 0, 0)
        kind = rng.choice(kinds[dim, cells.shape[1]])
        order = [0, 1, 3, 2, 4, 5, 7, 6][: cells.shape[1]] if kind in (9, 12) else slice(None)
        (nodes := library("vtkmodules.vtkCommonCore").vtkPoints()).SetData(
            named(np.pad(points, ((0, 0), (0, 3 - dim))), "x")
        )
        (grid := model.vtkUnstructuredGrid()).SetPoints(nodes)
        for each in cells[:, order].tolist():
            grid.InsertNextCell(kind, len(each), each)
        ids, data = (
            named(rng.permutation(len(cells)), rng.choice(["id", "elem_ids"])),
            grid.GetCellData(),
        )
        (data.SetGlobalIds if seed % 4 == 0 else data.AddArray)(ids)
        tags = {name: rng.integers(3, size=len(cells), dtype="i4") for name in ("rock", "zone")}
        for name, values in tags.items():
            data.AddArray(named(values, name))
        path = written_by_vtk(grid, tmp_path / f"{seed}.{rng.choice(['vtu', 'vtk'])}", rng)
        found = io.read_mesh(path, MPI.COMM_SELF)
        assert len(found.physical_groups) == sum(np.unique(x).size for x in tags.values())
        assert mesh.exterior_facet_indices(found.mesh.topology).size < cells.size
        for name, values in tags.items():
            for value in np.unique(values):
                expected = points[cells[values == value]].mean(axis=1)
                assert_group(found, *found.physical_groups[f"{name} {value}"], expected)
        origins = found.mesh.topology.original_cell_index
        assert np.array_equal(found.cell_tags.values, tags["rock"][origins])


def test_vtk_files_that_are_cut_short_are_refused_or_whole(tmp_path):
    rng, image = np.random.default_rng(0), library("vtkmodules.vtkCommonDataModel").vtkImageData()
    image.SetDimensions(4, 4, 4)
    image.GetCellData().AddArray(named(values := np.arange(27, dtype="i4") % 3, "rock"))
    (joiner := library("vtkmodules.vtkFiltersCore").vtkAppendFilter()).AddInputData(image)
    joiner.Update()
    for name in ["a.vti", "a.vtk", "b.vtu", "b.vtk"] * 4:
        path = written_by_vtk(image if name[0] == "a" else joiner.GetOutput(), tmp_path / name, rng)
        data = path.read_bytes()
        for size in rng.integers(1, len(data), 15):
            path.write_bytes(data[:size])
            with contextlib.suppress(ValueError):
                if name[0] == "a":
                    assert np.array_equal(io.read_voxels(path).values.ravel("F"), values)
                else:
                    assert io.read_mesh(path).mesh.topology.index_map(3).size_local == 27


@pytest.mark.parametrize("dim", [2, 3])
def test_meshes_and_their_groups_agree_with_gmsh(dim, tmp_path):
    gmsh, rng = library("gmsh"), np.random.default_rng(dim)
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        has_med = "Med" in gmsh.option.getString("General.BuildOptions").split()
        suffixes = itertools.cycle(["msh", "msh", "med" if has_med else "msh", "inp"])
        for seed, suffix in zip(range(24), suffixes, strict=False):
            gmsh.clear()
            shapes, model = gmsh.model.occ, gmsh.model
            add = shapes.addBox if dim == 3 else shapes.addRectangle
            parts = [(dim, add(x, 0, 0, *[1] * dim)) for x in (0, 1)]
            shapes.fragment(parts[:1], parts[1:])
            shapes.synchronize()
            groups = {}
            for d, name in ((dim, "all"), (dim, "part"), (dim - 1, "wall"), (dim - 1, "port")):
                entities = [tag for _, tag in model.getEntities(d)]
                chosen = (
                    entities if name == "all" else rng.permutation(entities)[: len(entities) // 2]
                )
                groups[name] = d, model.addPhysicalGroup(d, list(chosen), name=name)
            is_new = rng.random() < 0.5
            options = {"MeshSizeMin": 0.7, "MeshSizeMax": 0.7, "ElementOrder": rng.integers(1, 3)}
            options |= {"MshFileVersion": 4.1 if is_new else 2.2, "Binary": rng.integers(2)}
            options |= {"SaveParametric": rng.integers(2), "SaveAll": rng.integers(2) * is_new}
            for key, value in options.items():
                gmsh.option.setNumber(f"Mesh.{key}", value)
            model.mesh.generate(dim)
            gmsh.write(str(path := tmp_path / f"{seed}.{suffix}"))
            data = io.read_mesh(path, MPI.COMM_SELF)
            for name, (d, number) in groups.items():
                (kind,) = model.mesh.getElementTypes(d)
                parts = model.getEntitiesForPhysicalGroup(d, number)
                x = [model.mesh.getBarycenters(kind, tag, False, True) for tag in parts]
                assert_group(data, *data.physical_groups[name], np.concatenate(x).reshape(-1, 3))
    finally:
        gmsh.finalize()
