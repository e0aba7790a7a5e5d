"""Reading a mesh file, with its groups."""

from os import PathLike
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh
from dolfinx.io.gmsh import MeshData, PhysicalGroup

from dolfinx_divfree._arrays import IntArray, ranges
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._meshes.readers import abaqus, exodus, med, msh, vtk_meshes, xdmf
from dolfinx_divfree._meshes.readers.groups import Content
from dolfinx_divfree._meshes.readers.raw_mesh import SHAPES
from dolfinx_divfree._meshes.readers.reading import RefusalError, on_first_rank
from dolfinx_divfree._meshes.tags import GroupTags
from dolfinx_divfree._parallel.exchange import Halo, Layout

_READERS = {".msh": msh.read, ".inp": abaqus.read, ".med": med.read}
_READERS |= {suffix: each.read for each in (exodus, xdmf, vtk_meshes) for suffix in each.SUFFIXES}


def read_mesh(path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> MeshData:
    """Return a file's mesh, with ghost cells, and its groups. Collective.

    A flat mesh in any plane gets two coordinates. A set of nodes becomes the boundary facets that
    it covers, or if there are none its vertices. Groups may overlap: ``find`` and the measures see
    each one whole, while ``values`` has one number for each entity.

    Args:
        path: Gmsh's ``.msh``, Abaqus's ``.inp``, Exodus, ``.xdmf``, ``.vtu``, ``.vtk`` or ``.med``.
        comm: The ranks.

    Returns:
        DOLFINx's ``MeshData``. Its tags are ``None`` in a dimension with no groups, and otherwise
        list the numbers of all their groups as ``numbers``. A group keeps the file's number if no
        earlier one has that, and ``physical_groups`` gives the number of each name. Where names
        repeat, the later has its dimension added, as in ``"wall (1D)"``.
    """
    file = Path(path)
    content = on_first_rank(comm, file, lambda: _read(file))
    shape, width, numbers, names = comm.bcast(
        content
        and (
            content.shape,
            content.cells.shape[1],
            {dim: labels.numbers for dim, labels in content.labels.items()},
            content.names,
        )
    )
    top, _, degrees = SHAPES[shape]
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", shape, degrees[width], variant, shape=(top,))
    cells = content.cells if content else np.empty((0, width), dtype=np.int64)
    points = content.points if content else np.empty((0, top))
    made = mesh.create_mesh(comm, cells, element, points, compat.ghosting_partitioner())
    made.topology.create_connectivity(top - 1, top)

    origins = Halo(Layout.of(comm, len(cells)), made.topology.original_cell_index)
    tags: list[mesh.MeshTags | None] = [None] * 4
    for dim, lists in numbers.items():
        count = len(basix.topology(made.basix_cell())[dim])
        classes = content.labels[dim].of_cells if content else np.empty((0, count), np.int32)
        tags[top - dim] = _tags(made, dim, origins.pull(classes), lists)
    return MeshData(made, *tags, {name: PhysicalGroup(*each) for name, each in names.items()})


def _read(path: Path) -> Content:
    if path.suffix.lower() in (".pvd", ".pvtu"):
        raise RefusalError("it only lists other files; give the .vtu of a run on one rank")
    if path.suffix.lower() not in _READERS or path.is_dir():
        raise RefusalError(f"it must be a file whose name ends in one of {', '.join(_READERS)}")
    return Content.of(_READERS[path.suffix.lower()](path))


def _tags(made: mesh.Mesh, dim: int, of_cells: IntArray, numbers: list[list[int]]) -> mesh.MeshTags:
    """Return the tags of the local entities, given the class of those of each local cell."""
    topology, top = made.topology, made.topology.dim
    topology.create_connectivity(dim, top)
    topology.create_connectivity(top, dim)
    local = topology.index_map(dim)
    classes = np.zeros(local.size_local + local.num_ghosts, dtype=np.int32)
    classes[topology.connectivity(top, dim).array] = of_cells.ravel()
    sizes = np.array(list(map(len, numbers)))
    values = np.array([number for each in numbers for number in each], dtype=np.int32)
    places = ranges((np.cumsum(sizes) - sizes)[classes], sizes[classes])
    entities = np.arange(classes.size, dtype=np.int32).repeat(sizes[classes])
    tags = GroupTags(made, dim, entities, values[places])
    tags.name = ("cell", "facet", "ridge", "peak")[top - dim] + "_tags"
    return tags
