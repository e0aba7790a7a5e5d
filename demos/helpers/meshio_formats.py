"""XDMF, VTK, Abaqus, MED and Exodus files, read through meshio."""

import contextlib
import io
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from dolfinx import mesh
from dolfinx.io.utils import cell_perm_vtk

from helpers.msh_format import decoded
from helpers.raw_mesh import SHAPES, Elements, Group, RawMesh

FORMATS = {".xdmf": "xdmf", ".xmf": "xdmf", ".vtu": "vtu", ".vtk": "vtk", ".inp": "abaqus"}
FORMATS |= {".med": "med", ".e": "exodus", ".exo": "exodus", ".ex2": "exodus", ".g": "exodus"}

_NAMES = {"vertex": "point", "line": "interval", "quad": "quadrilateral", "tetra": "tetrahedron"}
# The vertices of an Exodus element's sides, in VTK's order of its nodes.
_SIDES = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetrahedron": [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)],
    "hexahedron": [
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (0, 4, 7, 3),
        (0, 3, 2, 1),
        (4, 5, 6, 7),
    ],
}


def read(path: Path) -> RawMesh:
    """Return a file's content, or raise a ``ValueError`` that says what is wrong."""
    kind, chatter = FORMATS[path.suffix.lower()], io.StringIO()
    try:
        import meshio

        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.redirect_stdout(chatter),
            contextlib.redirect_stderr(chatter),
        ):
            paths = _palatable(path, kind, Path(folder))
            parts = [getattr(meshio, kind).read(str(each)) for each in paths]
        sides = list(_side_sets(path, parts[0])) if kind == "exodus" else []
    except ImportError as error:
        raise ValueError(f"{error.name} is missing; pip install meshio h5py netCDF4") from None
    except Exception as error:  # The readers raise whatever they happen to meet.
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(
            f"it or its data file is missing, damaged or cut short ({cause})"
        ) from None
    elements = [each for part in parts for each in _elements(part)] + sides
    sets = {Group(None, name): np.asarray(nodes) for name, nodes in parts[0].point_sets.items()}
    return RawMesh(np.asarray(parts[0].points, dtype=float), elements, sets)


def _palatable(path: Path, kind: str, folder: Path) -> Iterator[Path]:
    """Yield files that meshio takes: text in UTF-8, and one XDMF grid in each."""
    if kind == "abaqus" and (text := decoded(path.read_bytes())) != path.read_bytes():
        path = folder / path.name
        path.write_bytes(text)
    if kind != "xdmf":
        yield path
        return
    root = ElementTree.parse(path).getroot()
    for item in root.iterfind(".//*[@Format='HDF']"):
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


def _shape(name: str) -> str:
    stem = name.rstrip("0123456789")
    return _NAMES.get(stem, stem)


def _elements(part: Any) -> Iterator[Elements]:
    """Yield each block, and then its groups: from the first array of tags, and from named sets."""
    tags = [
        arrays
        for _, arrays in sorted(part.cell_data.items(), key=lambda item: "physical" not in item[0])
        if all(each.size == len(each) and (each == each.round()).all() for each in arrays)
    ]
    for index, block in enumerate(part.cells):
        shape, width = _shape(block.type), np.shape(block.data)[-1]
        if shape not in SHAPES or width not in SHAPES[shape][2]:
            raise ValueError(
                f"it has elements of type {block.type}; use triangles, quadrilaterals, "
                "tetrahedra or hexahedra, with complete second-order nodes"
            )
        nodes = (
            block.data[:, cell_perm_vtk(mesh.to_type(shape), width)] if width > 1 else block.data
        )
        yield Elements(shape, nodes)
        values = tags[0][index].ravel() if tags else []
        for number in map(int, np.unique(values)):
            for name in getattr(part, "cell_tags", {}).get(number) or [None]:
                yield Elements(shape, nodes[values == number], Group(number, name))
        for name, members in part.cell_sets.items():
            if index < len(members) and members[index] is not None and len(members[index]):
                yield Elements(shape, nodes[members[index]], Group(None, name))


def _side_sets(path: Path, part: Any) -> Iterator[Elements]:
    """Yield an Exodus file's side sets, which meshio passes over."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        found = file.variables
        for index, number in enumerate(found["ss_prop1"][:] if "ss_prop1" in found else []):
            cells = np.vstack([block.data for block in part.cells])
            name = b"".join(found["ss_names"][index]).decode() if "ss_names" in found else ""
            corners = np.array(_SIDES[_shape(part.cells[0].type)])
            members, sides = (found[f"{key}_ss{index + 1}"][:] - 1 for key in ("elem", "side"))
            shape = ("interval", "triangle", "quadrilateral")[corners.shape[1] - 2]
            nodes = cells[members[:, None], corners[sides]]
            yield Elements(shape, nodes, Group(int(number), name or None))
