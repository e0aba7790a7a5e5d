"""Static condensation of Lagrange velocities onto the rims of the parents.

What is left is the Lagrange space of the unsplit mesh, with other cell matrices.
"""

from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_divfree._arrays import (
    SCALAR,
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    ScalarArray,
    unrolled,
)
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.data.walls import Walls
from dolfinx_divfree._linalg.sparse import Entries, product, transposed
from dolfinx_divfree._meshes.parents import mapped
from dolfinx_divfree._parallel.exchange import Layout, anywhere
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.numbering import Ghosted
from dolfinx_divfree._parallel.spanning import positions
from dolfinx_divfree._solvers.viscous.blocks import BlockMatrix, Pattern
from dolfinx_divfree._solvers.viscous.condensation import Cells, Condensed, Linears
from dolfinx_divfree._solvers.viscous.parent_matrices import ParentMatrices
from dolfinx_divfree._solvers.viscous.stars import joined_stars
from dolfinx_divfree._spaces.bases.pivots import Pivots
from dolfinx_divfree._spaces.constraints.interface import Targets


class RimCondensation:
    """The unknowns are the dofs on the rims. Construction and every method are collective.

    A parent's inner dofs are a field that follows its rim and leaves a constant divergence, plus
    divergence-free *bubbles*, which are eliminated. The parents' whole matrices would take ten
    times the memory of the condensed one, so they are computed again when they are needed.
    """

    def __init__(
        self,
        pivots: Pivots,
        free: BoolArray,
        active: BoolArray,
        closed_roots: BoolArray,
        walls: Walls | None,
    ) -> None:
        """Take the free local dofs, the active owned parents, and one in each closed piece.

        On any slip ``walls``, the unknowns are the slots.
        """
        parents = self._parents = pivots.parents
        self._walls, slots = walls, walls.slots(free) if walls else free
        reference, numbering, dim = parents.reference, parents.dofs.numbering, parents.dim
        self._active, comm = active, numbering.layout.comm
        self._rim = slice(dim * reference.num_rim)
        self._inner = slice(self._rim.stop, None)
        self._follow = -reference.inverse @ reference.divergence[:, self._rim]

        on_rims = parents.push(np.ones(parents.ids[:, self._rim].shape, dtype=bool), self._rim)
        self._dofs = np.flatnonzero(on_rims[: numbering.layout.size])
        self.free, layout = slots[self._dofs], Layout.of(comm, self._dofs.size // dim)
        unknown = np.full(numbering.layout.size, -1)
        unknown[self._dofs] = unrolled(layout.owned, dim)
        self._nodes = Ghosted(layout, parents.pull(unknown)[:, self._rim][:, ::dim] // dim)
        self.cells = self._cells(pivots, np.where(slots[: unknown.size], unknown, -1), closed_roots)
        self.linears = self._linears(pivots, parents.pull(free)[:, self._rim])

        cliques, size, library = self._nodes.indices, self._nodes.size, load(comm, "blocks", W=dim)
        by_row = size, cliques, cliques.shape[1], *positions(comm, cliques, size)
        starts = np.empty(size + 1, dtype=np.int64)
        library.pattern(*by_row, starts, None, None, np.full(size, -1))
        columns = np.empty(starts[-1], dtype=np.int32)
        places = np.empty((len(cliques), cliques.shape[1] ** 2), dtype=np.int32)
        library.pattern(*by_row, starts, columns, places, np.full(size, -1))
        pattern = Pattern(self._nodes, starts, columns)
        self.matrix = BlockMatrix(pattern, dim, self.linears.patches.indices)
        self._places = self.matrix.places[places]

        bubbles, rim = reference.bubbles.shape[1], self._rim.stop
        # The bubbles' inverse matrix, and its products with their coupling to and from the rim.
        self._inverses = np.empty((len(cliques), bubbles, bubbles), dtype=SCALAR)
        self._from_rim = np.empty((len(cliques), bubbles, rim), dtype=SCALAR)
        self._to_rim = np.empty((len(cliques), rim, bubbles), dtype=SCALAR)

    def update(self, a: fem.Form) -> None:
        """Take the form's current data."""
        parents, matrix, rim = self._parents, self.matrix, self._rim
        is_wanted, is_regular = "_matrices" in vars(self) and self._matrices.is_wanted, True
        self._matrices: ParentMatrices = ParentMatrices(a, parents, self._active, is_wanted)
        matrix.arrays[2][:], traces = 0, np.zeros((self._active.size, 2))
        reference, library = parents.reference, self._matrices.library
        fields = np.ascontiguousarray(np.c_[self._follow, reference.bubbles])
        work = np.empty(4 * parents.ids.shape[1] ** 2, SCALAR)
        for wholes in self._matrices:
            with PETSc.Log.Event("DivFreeReduce"):
                part, count = wholes.part, wholes.slots.size
                condensed = np.empty((count, rim.stop, rim.stop), dtype=SCALAR)
                given = wholes.scalars, wholes.slots, wholes.matrices, self._active[part], fields
                maps = parents.to_reference[part], parents.from_reference[part]
                found = self._inverses[part], self._from_rim[part], self._to_rim[part], traces[part]
                if not library.condense(count, *given, *maps, condensed, *found, work):
                    is_regular = False
                    break
                if self._walls:
                    _turn(condensed, parents.ids[part, rim], self._walls)
                places = self._places[part]
                matrix.library.add(count, reference.num_rim, places, condensed, matrix.arrays[2])
        if anywhere(matrix.layout.comm, not is_regular):
            raise NotApplicableError("the form vanishes on some fields")
        matrix.assemble()
        ratios = np.divide(*traces[traces[:, 0] > 0].T[::-1])
        total, count = matrix.layout.comm.allreduce(np.array([ratios.sum(), ratios.size]))
        self.stiffening = float(total / max(count, 1))
        self._units = np.abs(np.einsum("pii->pi", self._inverses))[..., None] ** 0.5

    def condense(self, targets: Targets, load: Array) -> Condensed:
        """Return the data of a solve, given the load on the local dofs."""
        parents, rim, inner = self._parents, self._rim, self._inner
        reference = parents.reference
        comm, moments = self.matrix.layout.comm, parents.moments(targets.source)
        # The inner field that has the part of the source which varies within a parent.
        varying = np.ptp(moments.real, axis=1) + np.ptp(moments.imag, axis=1)
        varying = varying > 1e-14 * np.abs(moments[:, 0])
        known, size = np.zeros(parents.ids[:, inner].shape, dtype=SCALAR), 0.0
        (forces, on_bubbles), walls = self._restrict(load), self._walls
        given = (walls.apply(walls.backward, targets.boundary) if walls else targets.boundary)[
            self._dofs
        ]
        coupling, on_known = self.matrix.multiply(given) / self.matrix.sign, 0 * on_bubbles
        size += np.vdot(given, coupling)
        if anywhere(comm, varying.any()):
            known = mapped(parents.from_reference, moments @ reference.inverse.T)
            own = self.forces(parents.push(known, inner))()
            on_rims, on_known = self._restrict(own)
            size += np.vdot(known, parents.pull(own)[:, inner]) + 2 * np.vdot(given, on_rims)
            coupling += on_rims
        boundary = mapped(parents.to_reference, parents.pull(targets.boundary)[:, rim])
        sources = moments.sum(axis=1) - boundary @ reference.divergence[:, rim].sum(axis=0)
        bubbles = self._inverses @ (on_bubbles - on_known)
        size, forces = (
            comm.allreduce(size + np.vdot(bubbles, on_bubbles + on_known)),
            forces - coupling,
        )

        def expand(change: Array) -> ScalarArray:
            return self._extend(given + change, bubbles, known)

        return Condensed(forces * self.free, sources * self._active, expand, size, coupling)

    def restrict(self, load: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return a load's forces on the owned unknowns, and the bubbles that it drives."""
        forces, on_bubbles = self._restrict(load)
        return forces * self.free, (self._inverses @ on_bubbles / self._units).ravel()

    def extend(self, change: Array, amplitudes: Array) -> ScalarArray:
        """Return the local dofs of owned unknowns and of bubbles."""
        return self._extend(change, amplitudes.reshape(self._units.shape) * self._units, 0.0)

    def keep_form(self) -> FloatArray:
        """Keep the parents' whole matrices, and return the size of the owned diagonal."""
        return self._matrices.keep()[: self._parents.dofs.numbering.layout.size]

    def embed(self, forces: Array) -> ScalarArray:
        """Return the linear form on the local dofs that is zero inside the parents."""
        values = self._parents.dofs.zeros()
        values[self._dofs] = forces
        if self._walls:
            values = self._walls.apply(self._walls.backward.T, values)
        return self._parents.dofs.numbering.update(values)

    def forces(self, u: Array) -> Callable[[], ScalarArray]:
        """Return what gives ``a(u, v)`` on the local dofs, at the cost of an assembly."""
        return partial(self._matrices.apply, u)

    def _restrict(self, load: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return a linear form's condensed values on the owned unknowns, and on the bubbles."""
        parents, walls = self._parents, self._walls
        inside = mapped(
            parents.from_reference.transpose(0, 2, 1), parents.pull(load)[:, self._inner]
        )
        inside[~self._active] = 0
        on_bubbles = (inside @ parents.reference.bubbles)[..., None]
        on_rim = mapped(parents.to_reference.transpose(0, 2, 1), inside @ self._follow)
        forces = load + parents.push(on_rim - (self._to_rim @ on_bubbles)[..., 0], self._rim)
        return (walls.apply(walls.forward.T, forces) if walls else forces)[self._dofs], on_bubbles

    def _extend(self, rims: Array, bubbles: Array, known: Array | float) -> ScalarArray:
        """Return the local dofs for the owned unknowns, the bubbles, and a known inner field."""
        parents, walls, u = self._parents, self._walls, self._parents.dofs.zeros()
        u[self._dofs] = rims
        u = walls.apply(walls.forward, u) if walls else u
        values = parents.pull(u)[:, self._rim]
        following = mapped(parents.to_reference, values) @ self._follow.T
        bubbles = (bubbles - self._from_rim @ values[..., None])[..., 0]
        following += bubbles @ parents.reference.bubbles.T
        following = (known + mapped(parents.from_reference, following)) * self._active[:, None]
        return parents.dofs.numbering.extend(u) + parents.push(following, self._inner)

    def _cells(self, pivots: Pivots, unknown: Array, closed_roots: BoolArray) -> Cells:
        """Return the parents, given the free unknown that each owned dof is, or -1."""
        coarse, layout = pivots.coarse, self._nodes.layout
        facets = slice(coarse.complex.facets.layout.size)
        carries = (pivots.weak.is_open | pivots.weak.is_weak)[facets]

        def by_facet(rows: sparse.csr_array) -> sparse.csr_array:
            dofs, walls = self._parents.dofs.numbering.layout, self._walls
            entries = (
                product(rows, walls.on_space(walls.forward), dofs) if walls else rows
            ).tocoo()
            used = Ghosted(dofs, entries.col)
            columns = used.extend(unknown)[used.indices]
            facet = np.full(coarse.numbering.size, -1)
            facet[coarse.of_facets[:, 0]] = coarse.complex.facets.ids
            values = entries.data / coarse.reference.modes[0, 0]
            entries = Entries(facet[entries.row], columns, values).where(columns >= 0)
            rows = entries.owned_rows(
                coarse.complex.facets.layout, self._parents.dim * layout.total
            )
            return sparse.csr_array(sparse.diags_array(1.0 * carries) @ rows)

        fluxes, carriers = by_facet(pivots.fluxes), by_facet(pivots.inside)
        openness = pivots.openness[facets] * carries
        kinds = self._active, closed_roots, ~pivots.fixed[facets]
        return Cells(coarse.complex, *kinds, fluxes, carriers, openness)

    def _linears(self, pivots: Pivots, free: BoolArray) -> Linears:
        """Return the parents' linear elements, given which dofs on each rim are free."""
        complex, nodes, parents = pivots.coarse.complex, self._nodes, self._parents
        vertices, shapes, dim = complex.numbering[0], parents.reference.rim_shapes, complex.dim
        corners, free = complex.cell_entities(0), free.reshape(len(free), len(shapes), dim)
        points, is_free = np.zeros((vertices.size, dim)), np.zeros((vertices.size, dim), dtype=bool)
        points[corners], is_free[corners] = parents.corners, free[:, shapes.argmax(axis=0)]

        # One parent on each rank speaks for a node.
        slots = np.full(nodes.size, -1)
        slots[nodes.indices.ravel()] = np.arange(nodes.indices.size)
        parent, place = np.divmod(slots[slots >= 0], len(shapes))
        ids = nodes.ids[slots >= 0, None], vertices.ids[corners[parent]]
        entries = Entries.of(*ids, shapes[place] * free[parent, place].any(axis=1)[:, None])
        entries = entries.where(entries.values != 0)
        rows = entries.owned_rows(nodes.layout, vertices.layout.total)
        rows.data /= rows.sum(axis=1).repeat(np.diff(rows.indptr))
        stars = joined_stars(complex, transposed(rows, nodes.layout, vertices.layout))
        owned, rows = vertices.layout.size, sparse.kron(rows, sparse.eye_array(dim), "csr")
        used = Ghosted(Layout(complex.comm, dim * vertices.layout.offsets), rows.indices)
        rows.data *= used.extend(is_free[:owned].ravel())[used.indices]
        if self._walls:
            start = parents.dofs.numbering.layout.start
            frames = self._walls.on_space(self._walls.frames.T)
            rows = frames[self._dofs][:, start + self._dofs] @ rows
        rows.data *= self.free.repeat(np.diff(rows.indptr))
        rows.eliminate_zeros()
        return Linears(vertices.layout, points[:owned], rows, stars)


def _turn(matrices: Array, ids: IntArray, walls: Walls) -> None:
    """Put the slots in place of the walls' dofs, in matrices on the global dofs ``ids``."""
    places, size = walls.places(ids), ids.shape[1]
    touched = np.flatnonzero((places >= 0).any(axis=1))
    parent, row = np.nonzero(places[touched] >= 0)
    own = places[touched[parent], row]
    entries, keys = walls.forward[own].tocoo(), parent * walls.ids.size + own
    order = np.argsort(keys)
    wanted = parent[entries.row] * walls.ids.size + entries.col
    maps = np.eye(size) * (places[touched, None] < 0)
    columns = row[order[np.searchsorted(keys[order], wanted)]]
    maps[parent[entries.row], row[entries.row], columns] = entries.data
    matrices[touched] = maps.transpose(0, 2, 1) @ matrices[touched] @ maps
