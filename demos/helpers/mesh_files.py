"""A user's Gmsh or XDMF mesh, with its groups of facets."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import basix.ufl
import numpy as np
from dolfinx import graph, io, mesh
from dolfinx.io.gmsh import cell_perm_array

from helpers import msh_format
from helpers.console import COMM, fail, on_first_rank
from helpers.grids import boundary_facets, bounding_box


@dataclass(frozen=True)
class Domain:
    """A mesh, the local facets of each numbered group, and the groups' names."""

    mesh: mesh.Mesh
    groups: dict[int, np.ndarray]
    names: dict[int, str]

    def facets(self, group: str) -> np.ndarray:
        """Return the owned boundary facets of a group, given by name or number. Collective."""
        numbers = [n for n in self.groups if self.names.get(n) == group]
        numbers = numbers or [n for n in self.groups if str(n) == group]
        if not numbers:
            known = [f"{n} ({self.names[n]})" if n in self.names else str(n) for n in self.groups]
            cure = f"Its groups are {', '.join(known)}." if known else "It has none: drop the flag."
            fail(f"The mesh has no group of facets {group!r}. {cure}")
        facets = np.intersect1d(self.groups[numbers[0]], boundary_facets(self.mesh))
        if not COMM.allreduce(facets.size):
            fail(f"The group {group!r} has no facet on the boundary. Choose one that has.")
        return facets

    def openings(self, inlet: str | None, outlet: str | None) -> tuple[np.ndarray, np.ndarray]:
        """Return two groups; by default, the two ends of the boundary in x. Collective."""
        msh, boundary = self.mesh, boundary_facets(self.mesh)
        x = mesh.compute_midpoints(msh, msh.topology.dim - 1, boundary)[:, 0]
        low, high = (corner[0] for corner in bounding_box(msh))
        named = [None if group is None else self.facets(group) for group in (inlet, outlet)]
        ends = []
        for facets, other, distance in zip(named, named[::-1], (x - low, high - x), strict=True):
            if facets is None:
                distance = np.where(
                    np.isin(boundary, [] if other is None else other), np.inf, distance
                )
                nearest = min(COMM.allgather(distance.min(initial=np.inf)))
                # A flat end is taken as it is; a round one to a tenth of the length.
                flat = nearest < 1e-9 * (high - low)
                facets = boundary[distance < nearest + (1e-9 if flat else 0.1) * (high - low)]
            ends.append(facets)
        if COMM.allreduce(np.intersect1d(*ends).size) or not all(
            COMM.allreduce(e.size) for e in ends
        ):
            fail("The inlet and the outlet must be two separate parts of the boundary.")
        return ends[0], ends[1]


def read_mesh(path: Path) -> Domain:
    """Read a ``.msh`` or ``.xdmf`` file. Collective."""
    readers = {".msh": _read_gmsh, ".xdmf": _read_xdmf}
    if not COMM.bcast(path.is_file()):
        fail(f"Cannot read {path}: there is no such file.")
    if not COMM.bcast(path.stat().st_size if COMM.rank == 0 else None):
        fail(f"Cannot read {path}: it is empty. Export it again.")
    if path.suffix.lower() not in readers:
        fail(f"Cannot read {path}: give a Gmsh (.msh) or XDMF (.xdmf) file.")
    return readers[path.suffix.lower()](path)


def _read_gmsh(path: Path) -> Domain:
    def load() -> tuple:
        try:
            return _gmsh_arrays(msh_format.parse(path.read_bytes()))
        except ValueError as error:
            raise ValueError(f"Cannot read {path}: {error}.") from None
        except (IndexError, KeyError):
            raise ValueError(f"Cannot read {path}: it is damaged. Export it again.") from None

    kind, names, points, cells, groups = on_first_rank(load) or (None, None, None, None, {})
    (cell, dim, degree, width), names, numbers = COMM.bcast((kind, names, sorted(groups)))
    if COMM.rank:
        points, cells = np.empty((0, dim)), np.empty((0, width), dtype=np.int64)
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", cell, degree, variant, shape=(dim,))
    msh = mesh.create_mesh(COMM, cells, element, points)
    msh.topology.create_connectivity(dim - 1, dim)
    none = np.empty((0, COMM.bcast(groups[numbers[0]].shape[1] if groups else 0)), dtype=np.int64)
    facets = {}
    for number in numbers:
        nodes = groups.get(number, none)
        nodes, ones = io.distribute_entity_data(msh, dim - 1, nodes, np.ones(len(nodes), np.int32))
        facets[number] = mesh.meshtags_from_entities(
            msh, dim - 1, graph.adjacencylist(nodes), ones
        ).indices
    return Domain(msh, facets, names)


def _gmsh_arrays(file: msh_format.MshFile) -> tuple:
    """Return the cells' kind, the facet groups' names, points, cells and the groups' nodes."""
    kinds = {msh_format.ELEMENTS[block.type] for block in file.blocks}
    dim = max((kind[1] for kind in kinds), default=0)
    top = [kind for kind in kinds if kind[1] == dim]
    if dim < 2 or len(top) > 1:
        raise ValueError("it must have 2D or 3D cells, all of one type")
    if not np.isfinite(file.points).all() or not file.points.size:
        raise ValueError("its coordinates are missing or not finite")
    if dim == 2 and np.ptp(file.points[:, 2]) > 1e-12 * np.ptp(file.points[:, :2]):
        raise ValueError("it is a surface in 3D; mesh the volume, and put that in a physical group")
    order = np.argsort(file.tags)

    def nodes(block: msh_format.Block) -> np.ndarray:
        index = order[np.searchsorted(file.tags, block.nodes, sorter=order) % order.size]
        if (file.tags[index] != block.nodes).any():
            raise ValueError("an element has a node that the file does not list")
        cell_type = mesh.to_type(msh_format.ELEMENTS[block.type][0])
        return index[:, cell_perm_array(cell_type, index.shape[1])]

    cells, groups = [], defaultdict(list)
    for block in file.blocks:
        if msh_format.ELEMENTS[block.type][1] == dim:
            cells.append(nodes(block))
        elif msh_format.ELEMENTS[block.type][1] == dim - 1 and block.group:
            groups[block.group].append(nodes(block))
    names = {group: name for (of, group), name in file.names.items() if of == dim - 1}
    # A cell that is in two groups is listed twice.
    cells = np.unique(np.vstack(cells), axis=0)
    facets = {group: np.ascontiguousarray(np.vstack(parts)) for group, parts in groups.items()}
    return top[0], names, file.points[:, :dim], cells, facets


def _read_xdmf(path: Path) -> Domain:
    grids = COMM.bcast(on_first_rank(lambda: _xdmf_grids(path)))
    with io.XDMFFile(COMM, path, "r") as file:
        msh = file.read_mesh(name=grids[0][0])
        dim = msh.topology.dim
        msh.topology.create_connectivity(dim - 1, dim)
        facet_words = ("polyline", "edge") if dim == 2 else ("triangle", "quadrilateral")
        groups = {}
        for name, topology in grids[1:]:
            if topology.lower().startswith(facet_words):
                tags = file.read_meshtags(msh, name)
                for number in np.unique(np.concatenate(COMM.allgather(np.unique(tags.values)))):
                    groups[int(number)] = tags.find(number)
    return Domain(msh, groups, {})


def _xdmf_grids(path: Path) -> list[tuple[str, str]]:
    """Return each grid's name and cell type, after the checks that HDF5 would fail noisily."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"Cannot read {path}: its XML is broken or cut short ({error}).") from None
    for name in {item.text.strip().split(":")[0] for item in root.iterfind(".//*[@Format='HDF']")}:
        heavy = path.parent / name
        if not heavy.is_file() or not _is_whole_hdf5(heavy):
            raise ValueError(f"Cannot read {path}: its data file {name} is missing or cut short.")
    grids = [(grid.get("Name", ""), grid.find("Topology")) for grid in root.iterfind("Domain/Grid")]
    found = [(name, cells.get("TopologyType", "")) for name, cells in grids if cells is not None]
    if not found:
        raise ValueError(f"Cannot read {path}: it holds no mesh.")
    return found


def _is_whole_hdf5(path: Path) -> bool:
    """Compare the size of a file with the end address in its superblock."""
    with path.open("rb") as file:
        head = file.read(56)
    if len(head) < 56 or not head.startswith(b"\x89HDF"):
        return False
    offset = {0: 40, 1: 44}.get(head[8], 28)
    return int.from_bytes(head[offset : offset + 8], "little") <= path.stat().st_size
