"""Salome's MED files. meshio loses their groups of nodes, and trips on those of Gmsh."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._meshes.readers.cell_data import by_value
from dolfinx_divfree._meshes.readers.raw_mesh import (
    Elements,
    Group,
    RawMesh,
    in_dolfinx_order,
    unsupported,
)
from dolfinx_divfree._meshes.readers.reading import RefusalError, library, require_room

_TYPES = {
    "point": {"PO1": 1},
    "interval": {"SE2": 2, "SE3": 3, "SE4": 4},
    "triangle": {"TR3": 3, "TR6": 6},
    "quadrilateral": {"QU4": 4, "QU9": 9},
    "tetrahedron": {"TE4": 4, "T10": 10},
    "hexahedron": {"HE8": 8, "H27": 27},
}
"""For each shape, its types with their numbers of nodes."""


def read(path: Path) -> RawMesh:
    """Return a file's content, or say what is wrong.

    Each node and each element has the number of a *family*, which is in some named groups.
    """
    with library("h5py").File(path) as file:
        if len(meshes := file.get("ENS_MAA", {})) != 1:
            raise RefusalError(f"it holds {len(meshes)} meshes; export one alone")
        ((name, whole),) = meshes.items()
        step, families = _step(whole), whole.get("FAS") or file.get(f"FAS/{name}", {})
        points = _array(step["NOE/COO"]).reshape(int(whole.attrs["ESP"]), -1).T
        names, elements = _group_names(families.get("ELEME", {})), []
        for kind, block in step.get("MAI", {}).items():
            shape = next((shape for shape, kinds in _TYPES.items() if kind in kinds), None)
            if shape is None:
                raise unsupported(kind)
            if "NOD" not in block:
                raise RefusalError("its connectivity is descending; export it with the nodal one")
            listed = _array(block["NOD"]).astype(np.int64).reshape(_TYPES[shape][kind], -1).T - 1
            elements.append(Elements(shape, nodes := in_dolfinx_order(shape, listed, points, kind)))
            for number, members in by_value(_array(block["FAM"])) if "FAM" in block else ():
                elements += [Elements(shape, nodes[members], g) for g in _groups(number, names)]
        node_sets, names = defaultdict(list), _group_names(families.get("NOEUD", {}))
        for number, members in by_value(_array(step["NOE/FAM"])) if "NOE/FAM" in step else ():
            for each in names.get(number, []):
                node_sets[Group(None, each, "nodes")].append(members)
    return RawMesh(points, elements, {group: np.concatenate(x) for group, x in node_sets.items()})


def _step(whole: Any) -> Any:
    """Return the part of a mesh that has its nodes and elements."""
    if whole.attrs.get("TYP", 0) or whole.attrs.get("REP", 0):
        raise RefusalError("its mesh is structured, or not Cartesian; export it as a plain one")
    if "NOE" not in whole and len(whole) != 1:
        raise RefusalError(f"its mesh has {len(whole)} time steps; export one alone")
    step = whole if "NOE" in whole else next(iter(whole.values()))
    for name in {"FAC", "ARE", "ELS"} & set(step):
        raise RefusalError(f"it has entities of the kind {name}; export them as plain elements")
    return step


def _array(dataset: Any) -> Array:
    require_room(dataset.nbytes)
    return np.asarray(dataset[()])


def _group_names(families: Any) -> dict[int, list[str]]:
    """Return the names of the groups of each family."""
    return {
        int(family.attrs["NUM"]): [
            row.tobytes().partition(b"\0")[0].decode(errors="replace").strip()
            for row in (_array(family["GRO/NOM"]).reshape(-1, 80) if "GRO" in family else ())
        ]
        for family in families.values()
    }


def _groups(number: int, names: dict[int, list[str]]) -> list[Group]:
    """Return a family's groups. It is one itself, and takes the name of one that it fills."""
    own = names.get(number, [])
    if len(own) == 1 and sum(own[0] in each for each in names.values()) == 1:
        return [Group(number, own[0])]
    return [Group(number), *(Group(None, name) for name in own)]
