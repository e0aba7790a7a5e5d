"""XDMF, VTK and MED files, read through meshio."""

import contextlib
import io
import math
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._meshes.readers.raw_mesh import (
    Elements,
    Group,
    RawMesh,
    in_dolfinx_order,
    unsupported,
)
from dolfinx_divfree._meshes.readers.reading import RefusalError, library, require_room

FORMATS = {".xdmf": "xdmf", ".xmf": "xdmf", ".vtu": "vtu", ".vtk": "vtk", ".med": "med"}

_NAMES = {"vertex": "point", "line": "interval", "curve": "interval"}
_NAMES |= {"quad": "quadrilateral", "tetra": "tetrahedron"}
_BOOKKEEPING = re.compile(r"vtk[A-Z]|(global|pedigree|original).*ids?$|med:|process_?id", re.I)
_MED_TYPES = {"PO1", "SE2", "SE3", "TR3", "TR6", "QU4", "TE4", "T10", "HE8"}


def read(path: Path) -> RawMesh:
    """Return a file's content, or say what is wrong."""
    kind, chatter, meshio = FORMATS[path.suffix.lower()], io.StringIO(), library("meshio")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(chatter),
        contextlib.redirect_stderr(chatter),
    ):
        paths = _PREPARE.get(kind, lambda path, _: [path])(path, Path(folder))
        parts = [getattr(meshio, kind).read(str(each)) for each in paths]
    if found := re.search(r"cannot handle \(type (\d+)\)", " ".join(chatter.getvalue().split())):
        raise unsupported(f"{found[1]} of VTK")
    if any(each.any() for each in parts[0].cell_data.get("vtkGhostType", ())):
        raise RefusalError("it is one rank's piece of a mesh; write the mesh as XDMF")
    points = np.asarray(parts[0].points, dtype=float)
    return RawMesh(points, [each for part in parts for each in _elements(part, points)])


def _vtu(path: Path, folder: Path) -> Iterator[Path]:
    """Yield a file whose version meshio knows. Later ones differ in the order of nodes alone."""
    data = path.read_bytes()
    (folder / "0.vtu").write_bytes(
        re.sub(rb'(<VTKFile[^>]*version=")2\.\d', rb"\g<1>1.0", data, count=1)
    )
    yield folder / "0.vtu"


def _med(path: Path, folder: Path) -> Iterator[Path]:
    """Yield the file, unless it has elements on which meshio would trip."""
    names: list[str] = []
    with library("h5py").File(path) as file:
        file.visit(names.append)
        require_room(sum(getattr(file[name], "nbytes", 0) for name in names))
        if len(file["ENS_MAA"]) > 1:
            raise RefusalError("it holds several meshes; export one alone")
    for kind in {
        name.rpartition("/")[2] for name in names if re.search(r"/MAI/\w+$", name)
    } - _MED_TYPES:
        raise unsupported(kind)
    yield path


def _xdmf(path: Path, folder: Path) -> Iterator[Path]:
    """Yield files with one grid each."""
    root: Any = ElementTree.parse(path).getroot()
    for item in root.iterfind(".//*[@Format='HDF']"):
        library("h5py")
        require_room(8 * math.prod(map(float, item.get("Dimensions", "").split())))
        name, _, dataset = item.text.strip().rpartition(":")
        item.text = f"{(path.parent / name).resolve()}:{dataset}"
    grids = [grid for grid in root.iterfind("Domain//Grid") if grid.find("Topology") is not None]
    # The first grid is the mesh. DOLFINx's tags follow it, and borrow its geometry.
    for index, grid in enumerate([grids[0], *(g for g in grids if g.find("Geometry") is None)]):
        topology = grid.find("Topology")
        shape = topology.attrib.pop("Type", None) or topology.get("TopologyType")
        topology.set("TopologyType", shape.capitalize())
        if index and topology[0].get("Dimensions").startswith("0"):
            continue
        alone = ElementTree.Element("Xdmf", Version="3.0")
        parts = [topology, grids[0].find("Geometry"), *grid.iterfind("Attribute[@Center='Cell']")]
        ElementTree.SubElement(ElementTree.SubElement(alone, "Domain"), "Grid").extend(parts)
        ElementTree.ElementTree(alone).write(folder / f"{index}.xdmf")
        yield folder / f"{index}.xdmf"


_PREPARE = {"vtu": _vtu, "med": _med, "xdmf": _xdmf}


def _elements(part: Any, points: Array) -> Iterator[Elements]:
    """Yield each block, and then its groups: from the first array of tags, and their names."""
    arrays = sorted(part.cell_data.items(), key=lambda item: "physical" not in item[0])
    tags = next((values for name, values in arrays if _are_tags(name, values)), None)
    names = getattr(part, "cell_tags", {})
    for index, block in enumerate(part.cells):
        stem = block.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
        shape = _NAMES.get(stem, stem)
        nodes = in_dolfinx_order(shape, np.asarray(block.data, dtype=np.int64), points, block.type)
        yield Elements(shape, nodes)
        if tags is None:
            continue
        order = np.argsort(values := tags[index].ravel(), kind="stable")
        numbers, starts = np.unique(values[order], return_index=True)
        for number, members in zip(map(int, numbers), np.split(order, starts[1:]), strict=False):
            # In MED, a number is a family, which is the part that some named groups share.
            own = names.get(number, [])
            is_alone = len(own) == 1 and sum(own[0] in each for each in names.values()) == 1
            groups = (
                [Group(number, own[0])]
                if is_alone
                else [Group(number), *(Group(None, n) for n in own)]
            )
            yield from (Elements(shape, nodes[members], group) for group in groups)


def _are_tags(name: str, blocks: list[Array]) -> bool:
    """Return whether cell data are whole numbers that many cells share, and so no ids."""
    if _BOOKKEEPING.match(name) or any(each.size != len(each) for each in blocks):
        return False
    values = np.concatenate([each.ravel() for each in blocks])
    is_whole = (values == values.round()).all() and np.abs(values).max(initial=0) < 2**31
    return bool(is_whole and np.unique(values).size <= max(16, values.size // 2))
