"""The types of element of Abaqus and CalculiX: their shapes, and the numbers of their faces.

A type's name is a family, a number and any letters for its formulation, as in ``C3D10M``. The
number counts the nodes, except in beams.
"""

import re
from itertools import combinations

import numpy as np

from dolfinx_divfree._arrays import IntArray
from dolfinx_divfree._meshes.readers.raw_mesh import FACET_SHAPES, Elements, Group, unsupported_type
from dolfinx_divfree._meshes.readers.reading import RefusalError

NOT_IN_MESH = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|HEATCAP|DCOUP")
"""The starts of the names of point masses, springs and couplings, which are left out."""
_SHAPES_BY_FAMILY = {
    # Solids, and solid shells.
    r"(?:(?:[ADEFQ]|EM)?C3D|F3D|COH3D|SC|CSS)(\d+)": {
        4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 27: "hexahedron",
    },
    # Plane and axisymmetric solids, membranes and shells.
    r"(?:CP[SE]G?|[ADQ]?CAX|(?:[ADF]|EM)C2D|(?:SF)?M3D|[RF]3D|STRI|D?S)(\d)": {
        3: "triangle", 6: "triangle", 4: "quadrilateral", 9: "quadrilateral",
    },
    # Trusses and links.
    r"(?:T[23]D|[RF]2D|DC1D)(\d)": {2: "interval", 3: "interval"},
}  # fmt: skip
_BEAM = re.compile(r"B[23]([123])")
_BEAM_NODES = {"1": 2, "2": 3, "3": 2}
"""By a beam's degree. A cubic one has slopes at its two ends."""
_FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 3), (3, 2), (2, 0)],
    "tetrahedron": [(0, 1, 2), (0, 1, 3), (1, 2, 3), (0, 2, 3)],
    "hexahedron": [
        (0, 1, 2, 3),
        (4, 5, 6, 7),
        (0, 1, 4, 5),
        (1, 3, 5, 7),
        (2, 3, 6, 7),
        (0, 2, 4, 6),
    ],
}
"""The vertices of the faces S1, S2 and on, in DOLFINx's order of the nodes."""


def shape_and_size(type_name: str) -> tuple[str, int]:
    """Return the shape and the number of nodes of a type of element, or refuse it."""
    beam = _BEAM.match(type_name)
    if beam:
        return "interval", _BEAM_NODES[beam[1]]
    for pattern, shapes in _SHAPES_BY_FAMILY.items():
        family = re.match(pattern, type_name)
        if family and int(family[1]) in shapes:
            num_nodes = int(family[1])
            return shapes[num_nodes], num_nodes
    raise unsupported_type(type_name)


def shape_of_f3d4(nodes: IntArray) -> str:
    """Tell CalculiX's tetrahedra, which share faces, from Abaqus's surface cells of that name."""
    distinct = np.unique(np.sort(nodes), axis=0)
    for num_shared, shape in ((3, "tetrahedron"), (2, "quadrilateral")):
        subsets = distinct[:, list(combinations(range(4), num_shared))].reshape(-1, num_shared)
        if len(np.unique(subsets, axis=0)) < len(subsets):
            return shape
    raise RefusalError(
        "its elements of type F3D4 may be Abaqus's quadrilaterals or CalculiX's tetrahedra; "
        "rename the type to M3D4 for the first, or to C3D4"
    )


def faces_of(shape: str, nodes: IntArray, face: str, group: Group) -> Elements:
    """Return one face of each of some elements.

    Args:
        shape: The shape of the elements.
        nodes: A row for each, in DOLFINx's order.
        face: Such as ``S2``, or ``E2`` for an edge. ``SPOS`` and ``SNEG`` are a shell itself.
        group: The group of the ``*SURFACE``.
    """
    if face in ("SPOS", "SNEG"):
        return Elements(shape, nodes, group)
    faces = _FACES.get(shape, [])
    number = re.fullmatch(r"[SE]([1-6])", face)
    if not number or int(number[1]) > len(faces):
        raise RefusalError(f"*SURFACE {group.name} does not say which face; add S1, S2 and so on")
    vertices = faces[int(number[1]) - 1]
    return Elements(FACET_SHAPES[len(vertices)], nodes[:, vertices], group)
