"""``read_mesh``: rank 0 reads a file by the reader of its suffix, and DOLFINx distributes it.

The groups travel as labels on the cells. Each rank fetches those of its local cells from rank 0, by
their ``original_cell_index``, and makes its tags from them.
"""

from os import PathLike
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh
from dolfinx.io.gmsh import MeshData, PhysicalGroup

from dolfinx_divfree._arrays import IntArray, ranges
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._meshes.readers import abaqus, exodus, med, msh, simvascular, vtk_meshes, xdmf
from dolfinx_divfree._meshes.readers.checked_mesh import CheckedMesh, check_mesh
from dolfinx_divfree._meshes.readers.raw_mesh import SHAPES
from dolfinx_divfree._meshes.readers.reading import RefusalError, on_first_rank
from dolfinx_divfree._meshes.tags import GroupTags
from dolfinx_divfree._parallel.exchange import Halo, Layout
from dolfinx_divfree._parallel.messages import broadcast

_READERS = {
    suffix: module.read
    for module in (msh, abaqus, med, exodus, xdmf, vtk_meshes)
    for suffix in module.SUFFIXES
}
_TAG_NAMES = "cell_tags", "facet_tags", "ridge_tags", "peak_tags"
"""The fields of ``MeshData``, by codimension."""


def read_mesh(path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> MeshData:
    """Return a file's mesh, with ghost cells, and its groups. Collective.

    A flat mesh in any plane gets two coordinates. A set of nodes becomes the boundary facets that
    it covers, or if there are none its vertices. Groups may overlap: ``find`` and the measures see
    each one whole, while ``values`` has one number for each entity.

    Args:
        path: Gmsh's ``.msh``, Abaqus's ``.inp``, Exodus, ``.xdmf``, ``.vtu``, ``.vtk`` or ``.med``;
            or SimVascular's folder ``mesh-complete``, whose faces become named groups.
        comm: The ranks.

    Returns:
        DOLFINx's ``MeshData``. Its tags are ``None`` in a dimension with no groups, and otherwise
        list the numbers of all their groups as ``numbers``. A group keeps the file's number if no
        earlier one has that, and ``physical_groups`` gives the number of each name. Where names
        repeat, the later has its dimension added, as in ``"wall (1D)"``.
    """
    file = Path(path)
    whole = on_first_rank(comm, file, lambda: _read(file))
    description = None
    if whole:
        class_numbers = {dim: labels.numbers for dim, labels in whole.labels.items()}
        description = whole.shape, whole.cells.shape[1], class_numbers, whole.names
    shape, nodes_per_cell, class_numbers, names = broadcast(comm, description)

    tdim, _, degrees = SHAPES[shape]
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", shape, degrees[nodes_per_cell], variant, shape=(tdim,))
    cells = whole.cells if whole else np.empty((0, nodes_per_cell), dtype=np.int64)
    points = whole.points if whole else np.empty((0, tdim))
    domain = mesh.create_mesh(comm, cells, element, points, compat.ghosting_partitioner())
    domain.topology.create_connectivity(tdim - 1, tdim)

    from_file_order = Halo(Layout.of(comm, len(cells)), domain.topology.original_cell_index)
    tags: list[mesh.MeshTags | None] = [None] * len(_TAG_NAMES)
    for dim, numbers in class_numbers.items():
        entities_per_cell = len(basix.topology(domain.basix_cell())[dim])
        classes = whole.labels[dim].classes if whole else np.empty((0, entities_per_cell), np.int32)
        tags[tdim - dim] = _make_tags(domain, dim, from_file_order.pull(classes), numbers)
    groups = {name: PhysicalGroup(dim, number) for name, (dim, number) in names.items()}
    return MeshData(domain, *tags, groups)


def _read(path: Path) -> CheckedMesh:
    if simvascular.has_faces(path):
        return check_mesh(simvascular.read(path))
    suffix = path.suffix.lower()
    if suffix in (".pvd", ".pvtu"):
        raise RefusalError("it only lists other files; give the .vtu of a run on one rank")
    if suffix not in _READERS or path.is_dir():
        raise RefusalError(
            f"it must be a file whose name ends in one of {', '.join(_READERS)}; or SimVascular's "
            "folder mesh-complete, which holds mesh-surfaces"
        )
    return check_mesh(_READERS[suffix](path))


def _make_tags(
    domain: mesh.Mesh, dim: int, cell_classes: IntArray, numbers: list[list[int]]
) -> GroupTags:
    """Return the tags of the local entities of one dimension. Collective.

    Args:
        domain: The distributed mesh.
        dim: That dimension.
        cell_classes: For each entity of each local cell, an index into ``numbers``.
        numbers: The lists of groups that an entity may be in.
    """
    topology = domain.topology
    tdim = topology.dim
    topology.create_connectivity(dim, tdim)
    topology.create_connectivity(tdim, dim)
    index_map = topology.index_map(dim)
    classes = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    classes[topology.connectivity(tdim, dim).array] = cell_classes.ravel()

    # With the lists end to end, each entity takes the range of its class.
    all_numbers = np.array([number for each in numbers for number in each], dtype=np.int32)
    lengths = np.array([len(each) for each in numbers])
    starts = np.cumsum(lengths) - lengths
    values = all_numbers[ranges(starts[classes], lengths[classes])]
    entities = np.arange(classes.size, dtype=np.int32).repeat(lengths[classes])
    tags = GroupTags(domain, dim, entities, values)
    tags.name = _TAG_NAMES[tdim - dim]
    return tags
