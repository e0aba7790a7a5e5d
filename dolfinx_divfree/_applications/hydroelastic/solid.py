"""The elastic solid: its matrices, and the motions that cost no energy."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from scipy import linalg, sparse

from dolfinx_divfree._applications.hydroelastic.materials import Elastic, as_function
from dolfinx_divfree._applications.hydroelastic.parts import Part
from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, IntArray, ScalarArray, accumulate
from dolfinx_divfree._fem.hooks.forms import assemble_rows
from dolfinx_divfree._fem.hooks.geometry import physical_points, rigid_motions
from dolfinx_divfree._linalg.matrices import largest, matrix_from_rows, multiply
from dolfinx_divfree._meshes.seams import cell_shifts
from dolfinx_divfree._parallel.exchange import Halo, Layout, gather
from dolfinx_divfree._parallel.numbering import Numbering
from dolfinx_divfree._parallel.spanning import spanning_forest


class RotationError(ValueError):
    """The elements cannot describe a rigid motion that the solid is free to make."""


class Solid:
    """Lagrange displacements. Construction is collective.

    In 2D the state is plane strain. Arrays hold the owned dofs.

    Attributes:
        part: Its mesh.
        degree: That of its elements.
        space: The displacements.
        nodes: The numbering of its nodes.
        layout: That of its dofs.
        free: Which dofs are not clamped.
        rigid: The motions without strain, by column, each of size about 1.
        stiffness: A definite stiffness matrix. Clamped dofs are uncoupled, and a spring on one dof
            for each rigid motion holds the body in place.
        springs: The stiffness of those springs, and of the clamped dofs.
    """

    def __init__(self, part: Part, degree: int, elastic: Elastic) -> None:
        mesh, dim, young, poisson = part.mesh, part.complex.dim, elastic.young, elastic.poisson
        self.part, self.degree, self._density = part, degree, elastic.density
        self.space = fem.functionspace(mesh, ("Lagrange", degree, (dim,)))
        self.nodes = Numbering.of(mesh.comm, self.space.dofmap.index_map)
        self.layout = Layout(mesh.comm, dim * self.nodes.layout.offsets)
        cell, position = np.nonzero(part.clamped)
        closures = np.array(self.space.ufl_element().basix_element.entity_closure_dofs[-2])
        clamped = self.nodes.mark(self.space.dofmap.list[cell[:, None], closures[position]])
        self.free = np.repeat(~clamped[: self.nodes.layout.size], dim)
        self.rigid = self._rigid_motions(cell) * self.free[:, None]

        self._shear = as_function(part, young / (1 + poisson))
        self._bulk = as_function(part, young * poisson / (1 + poisson) / (1 - 2 * poisson))
        energy = self._energy(ufl.TrialFunction(self.space))
        self.stiffness = self._matrix(assemble_rows(fem.form(energy)))
        self._require_strainless()
        diagonal = self.stiffness.getDiagonal()
        mask = diagonal.duplicate()
        mask.array[:] = self.free
        self.stiffness.diagonalScale(mask, mask)
        pins, self.springs = self._pins(), diagonal.array * ~self.free
        self.springs[pins] = diagonal.array[pins]
        diagonal.array[pins] *= 2
        self.stiffness.setDiagonal(diagonal)

    @cached_property
    def mass(self) -> PETSc.Mat:
        """The mass matrix, of the clamped dofs too. Collective."""
        # The components do not couple. One component's space numbers the nodes alike.
        scalars = fem.functionspace(self.part.mesh, ("Lagrange", self.degree))
        inertia = ufl.inner(ufl.TrialFunction(scalars), ufl.TestFunction(scalars))
        rows = assemble_rows(fem.form(as_function(self.part, self._density) * inertia * ufl.dx))
        return self._matrix(sparse.kron(rows, sparse.eye_array(self.part.complex.dim), "csr"))

    def function(self, values: Array) -> fem.Function:
        """Return the displacement with these owned dofs. Collective."""
        u = fem.Function(self.space, name="solid", dtype=SCALAR)
        u.x.array[: values.size] = values
        u.x.scatter_forward()
        return u

    def forces(self, values: Array) -> ScalarArray:
        """Return the product of the stiffness with owned dofs, by way of their strain. Collective.

        The matrix's entries have lost the bending of a thin wall to round-off, which grows like
        ``(span / thickness)^4``. That of the strain grows like the square.
        """
        u, form = self._action
        u.x.array[: values.size] = values * self.free
        u.x.scatter_forward()
        forces = fem.assemble_vector(form)
        forces.scatter_reverse(la.InsertMode.add)
        return np.asarray(forces.array[: values.size] * self.free + self.springs * values)

    @cached_property
    def _action(self) -> tuple[fem.Function, fem.Form]:
        u = fem.Function(self.space, dtype=SCALAR)
        return u, fem.form(self._energy(u))

    def _energy(self, u: ufl.core.expr.Expr) -> ufl.Form:
        v = ufl.TestFunction(self.space)
        energy = self._shear * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
        return (energy + self._bulk * ufl.inner(ufl.div(u), ufl.div(v))) * ufl.dx

    def _matrix(self, rows: sparse.csr_array) -> PETSc.Mat:
        matrix = matrix_from_rows(self.layout, self.layout, rows)
        matrix.setBlockSize(self.part.complex.dim)  # MUMPS then orders the nodes, not the dofs.
        return matrix

    def _rigid_motions(self, clamped_cells: IntArray) -> FloatArray:
        """Move each piece that holds together by facets, as far as shared nodes let it."""
        complex = self.part.complex
        comm, dim = complex.comm, complex.dim
        forest = spanning_forest(complex.dual_graph(~complex.on_boundary))
        clamps = np.bincount(clamped_cells, minlength=complex.num_cells)
        loose = (forest.parent_arc < 0) & (forest.tree_sums(clamps) == 0)
        pieces = Layout.of(comm, int(loose.sum()))
        if not pieces.total:
            return np.empty((self.layout.size, 0))
        number = np.zeros(complex.num_cells, dtype=np.int64)
        number[loose] = pieces.owned + 1
        # Piece 0 stands for all clamped ones.
        cell_nodes = self.space.dofmap.list
        node, piece = cell_nodes.ravel(), np.repeat(forest.spread(number), cell_nodes.shape[1])
        first = np.full(self.nodes.size, pieces.total)
        np.minimum.at(first, node, piece)
        self.nodes.combine(first, np.minimum)

        # On a periodic mesh a node has several places, and a piece may be joined to itself.
        points = self.space.element.interpolation_points
        x = physical_points(complex.mesh, slice(complex.num_cells), points)
        x = (x + cell_shifts(complex, forest)[:, None]).reshape(-1, dim)
        counts = np.maximum(comm.allreduce(np.bincount(piece, minlength=pieces.total + 1)), 1)
        centres = (
            comm.allreduce(accumulate(np.zeros((counts.size, dim)), piece, x)) / counts[:, None]
        )
        distances = np.linalg.norm(x - centres[piece], axis=1)
        radii = comm.allreduce(np.bincount(piece, distances, counts.size)) / counts
        arms = (x - centres[piece]) / radii[piece, None]

        # Each node moves as one of its copies in its first piece does.
        copies = Layout.of(comm, node.size)
        chosen = np.full(self.nodes.size, -1)
        chosen[node[piece == first[node]]] = copies.owned[piece == first[node]]
        own_arms = Halo(copies, self.nodes.combine(chosen, np.maximum)).pull(arms)

        def motions(at: FloatArray, pieces_of: IntArray) -> sparse.csr_array:
            """Return the dofs of points (rows) under each rigid motion of each loose piece."""
            blocks = rigid_motions(at)
            shape = at.size, blocks.shape[2] * counts.size
            matrix = sparse.bsr_array((blocks, pieces_of, np.arange(len(at) + 1)), shape)
            return matrix.tocsr()[:, blocks.shape[2] :]

        joints = (piece != first[node]) | (np.abs(arms - own_arms[node]).max(axis=1) > 1e-3)
        gaps = motions(arms[joints], piece[joints])
        gaps -= motions(own_arms[node[joints]], first[node[joints]])
        strains, allowed = np.linalg.eigh(comm.allreduce((gaps.T @ gaps).toarray()))
        owned = slice(self.nodes.layout.size)
        return motions(own_arms[owned], first[owned]) @ allowed[:, strains <= 1e-12 * strains[-1]]

    def _require_strainless(self) -> None:
        comm = self.layout.comm
        scale = largest(comm, self.stiffness.getDiagonal().array)
        if any(largest(comm, multiply(self.stiffness, r)) > 1e-6 * scale for r in self.rigid.T):
            raise RotationError(
                "The solid can rotate, but displacements of this degree cannot describe a rotation "
                "of its curved cells. Raise degree to that of the mesh, or clamp the solid."
            )

    def _pins(self) -> IntArray:
        """Return owned dofs, one for each rigid motion over all ranks, that tell them all apart."""

        def most_telling(rows: FloatArray) -> IntArray:
            if not rows.size:
                return np.empty(0, dtype=np.int64)
            return linalg.qr(rows.T, mode="r", pivoting=True)[1][: rows.shape[1]]

        comm, mine = self.layout.comm, most_telling(self.rigid)
        ids = gather(comm, self.layout.start + mine.astype(np.int64))
        pins = ids[most_telling(gather(comm, self.rigid[mine]))]
        return pins[self.layout.owns(pins)] - self.layout.start
