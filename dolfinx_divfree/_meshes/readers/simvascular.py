"""SimVascular's folder ``mesh-complete``: a volume mesh, and a file for each of its faces.

The volume is the folder's one ``*.mesh.vtu``. The folder ``mesh-surfaces`` beside it has a ``.vtp``
or a ``.vtu`` for each face. The array ``GlobalNodeID`` ties a face's points to the volume's, and
``ModelFaceID`` is the face's number.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dolfinx_divfree._arrays import IntArray
from dolfinx_divfree._meshes.readers import vtk_meshes
from dolfinx_divfree._meshes.readers.raw_mesh import Elements, Group, RawMesh
from dolfinx_divfree._meshes.readers.reading import RefusalError, warn_on_all_ranks
from dolfinx_divfree._meshes.readers.vtk_meshes import Grid

_FACES = "mesh-surfaces"
_VOLUME_SUFFIX = ".mesh.vtu"
_SAME_POINT = 1e-5
"""The distance, over the largest coordinate, within which a face's point is the volume's. Faces may
be in single precision."""


def has_faces(path: Path) -> bool:
    """Return whether a path is such a folder, or the volume in one."""
    is_volume = path.name.lower().endswith(_VOLUME_SUFFIX)
    return (path / _FACES).is_dir() or (is_volume and (path.parent / _FACES).is_dir())


def read(path: Path) -> RawMesh:
    """Return the volume, with a group of facets for each face, named as its file is."""
    volumes = _files(path, _VOLUME_SUFFIX) if path.is_dir() else [path]
    if len(volumes) != 1:
        raise RefusalError(
            f"it holds {len(volumes)} files whose names end in {_VOLUME_SUFFIX}; give the path of "
            "the volume's, with such a name"
        )
    volume = vtk_meshes.read_grid(volumes[0])
    raw = vtk_meshes.raw_mesh(volume)
    faces = []
    try:
        for file in _files(volumes[0].parent / _FACES, ".vtp", ".vtu"):
            faces += _face(file, volume)
    except ImportError:
        if path.is_dir():
            raise
        warn_on_all_ranks(f"the faces in {_FACES} are left out; to read them, pip install vtk")
    return replace(raw, elements=[*raw.elements, *faces])


def _files(folder: Path, *suffixes: str) -> list[Path]:
    """Return a folder's files that end in some way, without hidden ones such as macOS adds."""
    names = (each for each in folder.iterdir() if each.name.lower().endswith(suffixes))
    return sorted(each for each in names if not each.name.startswith("."))


def _face(file: Path, volume: Grid) -> list[Elements]:
    """Return the facets of one face, on the volume's nodes."""
    try:
        face = vtk_meshes.read_grid(file)
        nodes = _nodes_in_volume(face, volume)
    except RefusalError as error:
        raise RefusalError(f"as for its face {file.name}, {error}") from None
    numbers = np.unique(face.arrays.get("ModelFaceID", []))
    group = Group(int(numbers[0]) if numbers.size == 1 else None, file.stem)
    blocks = (vtk_meshes.elements(name, cells, face.points) for name, cells in face.blocks)
    return [Elements(block.shape, nodes[block.nodes], group) for block in blocks]


def _nodes_in_volume(face: Grid, volume: Grid) -> IntArray:
    """Return the volume's index of each of a face's points."""
    if face.node_ids is None:
        raise RefusalError("it has no array GlobalNodeID; export the mesh again")
    # SimVascular counts the volume's points from 1.
    ids = np.arange(1, len(volume.points) + 1) if volume.node_ids is None else volume.node_ids
    by_id = np.argsort(ids.ravel())
    places = np.searchsorted(ids.ravel(), face.node_ids.ravel(), sorter=by_id)
    nodes = by_id[np.minimum(places, ids.size - 1)]
    distance = np.abs(volume.points[nodes] - face.points).max(initial=0)
    if distance > _SAME_POINT * np.abs(volume.points).max():
        raise RefusalError(
            "its points are not those of the volume with the same GlobalNodeID, so it is from "
            "another mesh, or only one of the two was scaled; export the mesh again"
        )
    return np.asarray(nodes)
