"""Salome's MED files, which are HDF5 files.

A mesh under ``ENS_MAA`` has its nodes in ``NOE`` and its elements, by type, in ``MAI``. Arrays are
stored by column, and count nodes from 1. Each node and each element has the number of a *family*,
in ``FAM``. ``FAS`` lists the named groups that each family is in.

meshio is not used: it loses the groups of nodes, and trips on the files of Gmsh.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, IntArray
from dolfinx_divfree._meshes.readers.cell_data import indices_by_value
from dolfinx_divfree._meshes.readers.raw_mesh import (
    Elements,
    Group,
    RawMesh,
    in_dolfinx_order,
    unsupported_type,
)
from dolfinx_divfree._meshes.readers.reading import RefusalError, optional_library, require_room
from dolfinx_divfree._meshes.readers.text import decode

type _GroupNames = dict[int, list[str]]
"""By a family's number, the names of the groups that it is in."""

SUFFIXES = (".med",)
_ELEMENT_TYPES = {
    "PO1": ("point", 1),
    "SE2": ("interval", 2),
    "SE3": ("interval", 3),
    "SE4": ("interval", 4),
    "TR3": ("triangle", 3),
    "TR6": ("triangle", 6),
    "QU4": ("quadrilateral", 4),
    "QU9": ("quadrilateral", 9),
    "TE4": ("tetrahedron", 4),
    "T10": ("tetrahedron", 10),
    "HE8": ("hexahedron", 8),
    "H27": ("hexahedron", 27),
}
"""By a type's name, its shape and its number of nodes."""
_NAME_BYTES = 80
"""The format pads each group's name to this length."""


def read(path: Path) -> RawMesh:
    """Return a file's content, or say what is wrong."""
    with optional_library("h5py").File(path) as file:
        meshes = file.get("ENS_MAA", {})
        if len(meshes) != 1:
            raise RefusalError(f"it holds {len(meshes)} meshes; export one alone")
        name, mesh = next(iter(meshes.items()))
        step = _only_step(mesh)
        families = mesh.get("FAS") or file.get(f"FAS/{name}", {})
        gdim = int(mesh.attrs["ESP"])
        points = _read_array(step["NOE/COO"]).reshape(gdim, -1).T
        elements = list(_elements(step, points, _group_names(families.get("ELEME", {}))))
        node_sets = _node_sets(step, _group_names(families.get("NOEUD", {})))
    return RawMesh(points, elements, node_sets)


def _only_step(mesh: Any) -> Any:
    """Return the HDF5 group with a mesh's nodes and elements: its one time step, or itself."""
    if mesh.attrs.get("TYP", 0) or mesh.attrs.get("REP", 0):
        raise RefusalError("its mesh is structured, or not Cartesian; export it as a plain one")
    if "NOE" not in mesh and len(mesh) != 1:
        raise RefusalError(f"its mesh has {len(mesh)} time steps; export one alone")
    step = mesh if "NOE" in mesh else next(iter(mesh.values()))
    for name in ("FAC", "ARE", "ELS"):  # Faces, edges and structural elements.
        if name in step:
            raise RefusalError(f"it has entities of the kind {name}; export them as plain elements")
    return step


def _elements(step: Any, points: FloatArray, names: _GroupNames) -> Iterator[Elements]:
    """Yield all elements of each type in a time step, and then those of each of their groups."""
    for type_name, block in step.get("MAI", {}).items():
        if type_name not in _ELEMENT_TYPES:
            raise unsupported_type(type_name)
        if "NOD" not in block:
            raise RefusalError("its connectivity is descending; export it with the nodal one")
        shape, num_nodes = _ELEMENT_TYPES[type_name]
        listed = _read_array(block["NOD"]).astype(np.int64).reshape(num_nodes, -1).T - 1
        nodes = in_dolfinx_order(shape, listed, points, type_name)
        yield Elements(shape, nodes)
        if "FAM" in block:
            for family, members in indices_by_value(_read_array(block["FAM"])):
                for group in _groups_of(family, names):
                    yield Elements(shape, nodes[members], group)


def _node_sets(step: Any, names: _GroupNames) -> dict[Group, IntArray]:
    """Return the nodes of each named group in a time step."""
    parts = defaultdict(list)
    if "NOE/FAM" in step:
        for family, members in indices_by_value(_read_array(step["NOE/FAM"])):
            for name in names.get(family, []):
                parts[Group(None, name, "nodes")].append(members)
    return {group: np.concatenate(members) for group, members in parts.items()}


def _read_array(dataset: Any) -> Array:
    require_room(dataset.nbytes)
    return np.asarray(dataset[()])


def _group_names(families: Any) -> _GroupNames:
    """Return the names that the HDF5 group of the nodes' or the elements' families lists."""
    names = {}
    for family in families.values():
        rows = _read_array(family["GRO/NOM"]).reshape(-1, _NAME_BYTES) if "GRO" in family else ()
        unpadded = [row.tobytes().partition(b"\0")[0] for row in rows]
        names[int(family.attrs["NUM"])] = [decode(name).strip() for name in unpadded]
    return names


def _groups_of(family: int, names: _GroupNames) -> list[Group]:
    """Return a family's groups. It is one itself, and takes the name of one that it fills."""
    own_names = names.get(family, [])
    if len(own_names) == 1 and sum(own_names[0] in each for each in names.values()) == 1:
        return [Group(family, own_names[0])]
    return [Group(family), *(Group(None, name) for name in own_names)]
