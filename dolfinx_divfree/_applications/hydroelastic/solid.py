"""The stiffness and mass matrices of a linearly elastic solid, by Lagrange elements.

``elasticity.py`` has their forms, ``a`` and ``m``.

The stiffness matrix is made positive definite, so that it can be factored. The rows and columns of
the clamped dofs keep only their diagonal. And for each motion without strain that the clamps leave
free, a *pinning term* doubles one diagonal entry. Under a load that does no work on those motions,
the pinning terms carry no force: they only select one of the solutions.
"""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_divfree._applications.hydroelastic.elasticity import ElasticForms
from dolfinx_divfree._applications.hydroelastic.materials import ElasticMaterial
from dolfinx_divfree._applications.hydroelastic.parts import Part
from dolfinx_divfree._applications.hydroelastic.rigid import pinned_dofs, strain_free_motions
from dolfinx_divfree._arrays import (
    SCALAR,
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    ScalarArray,
    by_row,
)
from dolfinx_divfree._linalg.matrices import largest, matrix_from_rows
from dolfinx_divfree._linalg.multigrid.assembly import CellAssembler
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._linalg.sparse import Rows
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.numbering import GhostedNumbering, Numbering

_STRAIN_FREE = 1e-6
"""The force, relative to the largest diagonal entry, up to which a rigid motion of size 1 counts as
free of strain. That is far above round-off."""
_NEGLIGIBLE_WEIGHT = 1e-12
"""An interpolation weight below this is the round-off of a zero."""


class Solid:
    """An elastic solid at one degree of the elements. Construction is collective.

    Arrays of dofs hold the owned ones.

    Attributes:
        part: The solid's submesh and its marked facets.
        degree: The degree of the Lagrange elements.
        space: The vector space of the displacements.
        nodes: The numbering of that space's nodes.
        layout: The layout of its dofs, of which each node has one for each axis.
        free: Which dofs are not clamped.
        rigid: A basis of the motions without strain, of shape ``(dofs, motions)``. Each is of size
            about 1.
        stiffness: The positive definite stiffness matrix, with a block for each pair of nodes.
        can_rotate: Whether the elements describe those motions exactly. They do not on curved cells
            whose degree is above their own, where a rotation strains them.
        pinning_terms: What that matrix has on its diagonal beyond the form ``a`` on the free dofs:
            the pinning terms, and the whole entries of the clamped dofs.
    """

    def __init__(self, part: Part, degree: int, material: ElasticMaterial) -> None:
        mesh = part.mesh
        dim = part.complex.dim
        self.part = part
        self.degree = degree
        self.space = fem.functionspace(mesh, ("Lagrange", degree, (dim,)))
        self.nodes = Numbering.of(mesh.comm, self.space.dofmap.index_map)
        self.layout = Layout(mesh.comm, dim * self.nodes.layout.offsets)

        clamped_cells, clamped_sides = np.nonzero(part.clamped)
        element = self.space.ufl_element().basix_element
        nodes_of_side = np.array(element.entity_closure_dofs[-2])
        is_clamped = self.nodes.mark(
            self.space.dofmap.list[clamped_cells[:, None], nodes_of_side[clamped_sides]]
        )
        self.free = np.repeat(~is_clamped[: self.nodes.layout.size], dim)
        self.rigid = strain_free_motions(part.complex, self.space, self.nodes, clamped_cells)
        self.rigid = self.rigid * self.free[:, None]

        self._forms = ElasticForms(part, self.space, material)
        ids = self.nodes.ids[self.space.dofmap.list]
        self._assembler = CellAssembler(GhostedNumbering(self.nodes.layout, ids), ids)
        self.stiffness = self._assemble(is_clamped)
        self.can_rotate = self._are_rigid_motions_strain_free()
        self.pinning_terms = self._pin()

    @cached_property
    def _scalar_mass(self) -> SymmetricMatrix:
        """The mass matrix of one component. The first reading is collective."""
        return self._assembler.assemble(self._forms.mass_blocks())

    def momentum(self, values: Array) -> ScalarArray:
        """Return the mass matrix times owned dofs, with the clamped ones left in. Collective."""
        components = values.reshape(-1, self.part.complex.dim).T
        return by_row(self._scalar_mass.times)(components).T.ravel()

    def mass_diagonal(self) -> FloatArray:
        """Return the owned diagonal of that matrix. Collective."""
        return np.repeat(self._scalar_mass.scales, self.part.complex.dim)

    def petsc_mass(self) -> PETSc.Mat:
        """Return that matrix for PETSc. Collective."""
        identity = sparse.eye_array(self.part.complex.dim)
        return self._matrix(sparse.kron(self._scalar_mass.owned_rows(), identity, "csr"))

    def petsc_stiffness(self) -> PETSc.Mat:
        """Return a copy of :attr:`stiffness` for PETSc. Collective."""
        return self._matrix(self.stiffness.owned_rows())

    def function(self, values: Array) -> fem.Function:
        """Return the displacement that has these owned dofs, as a Function. Collective."""
        u = fem.Function(self.space, name="solid", dtype=SCALAR)
        u.x.array[: values.size] = values
        u.x.scatter_forward()
        return u

    def matrix_free_product(self, values: Array) -> ScalarArray:
        """Return the product of :attr:`stiffness` with owned dofs, by way of their strain.

        Collective. This is more accurate than the matrix on a thin wall. The matrix's entries lose
        the wall's bending to round-off, which grows like ``(span / thickness)^4``. The round-off of
        the strain grows only like the square.
        """
        forces = self._forms.forces(values * self.free)
        return np.asarray(forces * self.free + self.pinning_terms * values)

    def _matrix(self, rows: sparse.csr_array) -> PETSc.Mat:
        """Return the matrix on the dofs that has these owned rows. Collective."""
        matrix = matrix_from_rows(self.layout, self.layout, rows)
        matrix.setBlockSize(self.part.complex.dim)  # MUMPS then orders the nodes, not the dofs.
        return matrix

    def _assemble(self, is_clamped: BoolArray) -> SymmetricMatrix:
        """Return the matrix of ``a``, given which local nodes are clamped. Collective."""
        blocks_of = self._forms.stiffness_blocks()
        cell_nodes = self.space.dofmap.list
        same_node = np.eye(cell_nodes.shape[1], dtype=bool)
        on_diagonal = np.multiply.outer(same_node, np.eye(self.part.complex.dim, dtype=bool))

        def clamped_blocks(cells: slice | IntArray) -> ScalarArray:
            blocks = blocks_of(cells)
            is_free = ~is_clamped[cell_nodes[cells]]
            held = np.flatnonzero(~is_free.all(axis=1))
            both_free = is_free[held, :, None] & is_free[held, None, :]
            blocks[held] *= both_free[..., None, None] | on_diagonal
            return blocks

        return self._assembler.assemble(clamped_blocks)

    def _are_rigid_motions_strain_free(self) -> bool:
        """Return whether the matrix of ``a`` maps each rigid motion to zero. Collective."""
        comm = self.layout.comm
        limit = _STRAIN_FREE * largest(comm, self.stiffness.scales)
        return all(largest(comm, self.stiffness.times(motion)) <= limit for motion in self.rigid.T)

    def _pin(self) -> ScalarArray:
        """Make the stiffness matrix definite, in place, and return the terms that do that.

        Collective.
        """
        matrix = self.stiffness
        diagonal = np.einsum("bii->bi", matrix.diagonal).ravel()
        pinned = pinned_dofs(self.layout, self.rigid)
        nodes, axes = np.divmod(pinned, matrix.width)
        matrix.arrays.blocks[matrix.diagonal_positions[nodes], axes, axes] *= 2
        terms = diagonal * ~self.free
        terms[pinned] = diagonal[pinned]
        return np.asarray(terms)


class DegreeTransfer:
    """The interpolation ``P`` from one degree of a solid to a higher one, which is exact.

    Construction and every method are collective. Arrays have the shape ``(vectors, owned dofs)``.
    """

    def __init__(self, lower: Solid, higher: Solid) -> None:
        self._dim = lower.part.complex.dim
        self._is_free = lower.free
        cell_nodes = higher.space.dofmap.list
        num_owned = higher.nodes.layout.size
        # Any one cell of a node will do.
        occurrence = np.empty(higher.nodes.size, dtype=np.int64)
        occurrence[cell_nodes.ravel()] = np.arange(cell_nodes.size)
        cells, positions = np.divmod(occurrence[:num_owned], cell_nodes.shape[1])

        points = higher.space.ufl_element().basix_element.points
        table = lower.space.ufl_element().basix_element.tabulate(0, points)[0, ..., 0]
        rows, lower_positions = np.nonzero((np.abs(table) > _NEGLIGIBLE_WEIGHT)[positions])
        columns = lower.nodes.ids[lower.space.dofmap.list[cells[rows], lower_positions]]
        weights = table[positions[rows], lower_positions]
        shape = num_owned, lower.nodes.layout.total
        self._nodes = Rows.of(
            sparse.csr_array((weights, (rows, columns)), shape), lower.nodes.layout
        )

    def prolong(self, displacements: Array) -> ScalarArray:
        """Return the same displacements at the higher degree."""
        free = displacements * self._is_free
        return np.array([self._nodes.times(u.reshape(-1, self._dim)).ravel() for u in free])

    def restrict(self, forces: Array) -> ScalarArray:
        """Return ``P^T`` times some forces: the work that they do at the lower degree."""
        on_nodes = [self._nodes.transposed_times(f.reshape(-1, self._dim)).ravel() for f in forces]
        return np.asarray(np.array(on_nodes) * self._is_free)
