"""The stiffness and mass matrices of a linearly elastic solid, by Lagrange elements.

For displacements ``u`` and ``v``, with the strain ``eps(u) = sym(grad u)``, the forms are::

    a(u, v) = (2 mu eps(u), eps(v)) + (lambda div u, div v)
    m(u, v) = (rho u, v)

Here ``mu`` and ``lambda`` are Lamé's constants, and ``rho`` is the density. In 2D this is plane
strain.

The stiffness matrix is made positive definite, so that it can be factored. The rows and columns of
the clamped dofs keep only their diagonal. And for each motion without strain that the clamps leave
free, a *pinning term* doubles one diagonal entry. Under a load that does no work on those motions,
the pinning terms carry no force: they only select one of the solutions.
"""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse

from dolfinx_divfree._applications.hydroelastic.materials import ElasticMaterial, as_function
from dolfinx_divfree._applications.hydroelastic.parts import Part
from dolfinx_divfree._applications.hydroelastic.rigid import pinned_dofs, strain_free_motions
from dolfinx_divfree._arrays import SCALAR, Array, ScalarArray
from dolfinx_divfree._fem.hooks.forms import assemble_rows
from dolfinx_divfree._linalg.matrices import largest, matrix_from_rows, multiply
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.numbering import Numbering

_STRAIN_FREE = 1e-6
"""The force, relative to the largest diagonal entry, up to which a rigid motion of size 1 counts as
free of strain. That is far above round-off."""


class RotationError(ValueError):
    """The elements cannot describe a rigid motion that the solid is free to make.

    That happens on curved cells whose degree is above that of the displacements.
    """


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
        stiffness: The positive definite stiffness matrix.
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

        young = material.young
        poisson = material.poisson
        self._density = material.density
        self._two_mu = as_function(part, young / (1 + poisson))
        self._lambda = as_function(part, young * poisson / (1 + poisson) / (1 - 2 * poisson))
        a = self._stiffness_form(ufl.TrialFunction(self.space))
        self.stiffness = self._matrix(assemble_rows(fem.form(a)))
        self._require_rigid_motions_strain_free()
        self.pinning_terms = self._clamp_and_pin()

    @cached_property
    def mass(self) -> PETSc.Mat:
        """The mass matrix, with the clamped dofs left in. The first reading is collective."""
        # The components do not couple, and the space of one component numbers the nodes alike.
        scalars = fem.functionspace(self.part.mesh, ("Lagrange", self.degree))
        product = ufl.inner(ufl.TrialFunction(scalars), ufl.TestFunction(scalars))
        density = as_function(self.part, self._density)
        scalar_mass = assemble_rows(fem.form(density * product * ufl.dx))
        identity = sparse.eye_array(self.part.complex.dim)
        return self._matrix(sparse.kron(scalar_mass, identity, "csr"))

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
        u, action = self._action_form
        u.x.array[: values.size] = values * self.free
        u.x.scatter_forward()
        forces = fem.assemble_vector(action)
        forces.scatter_reverse(la.InsertMode.add)
        return np.asarray(forces.array[: values.size] * self.free + self.pinning_terms * values)

    @cached_property
    def _action_form(self) -> tuple[fem.Function, fem.Form]:
        """A Function ``u``, and the compiled linear form ``a(u, v)``."""
        u = fem.Function(self.space, dtype=SCALAR)
        return u, fem.form(self._stiffness_form(u))

    def _stiffness_form(self, u: ufl.core.expr.Expr) -> ufl.Form:
        """Return ``a(u, v)``, where ``u`` is the trial function or a Function."""
        v = ufl.TestFunction(self.space)
        shear = self._two_mu * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
        dilatation = self._lambda * ufl.inner(ufl.div(u), ufl.div(v))
        return (shear + dilatation) * ufl.dx

    def _matrix(self, rows: sparse.csr_array) -> PETSc.Mat:
        """Return the matrix on the dofs that has these owned rows. Collective."""
        matrix = matrix_from_rows(self.layout, self.layout, rows)
        matrix.setBlockSize(self.part.complex.dim)  # MUMPS then orders the nodes, not the dofs.
        return matrix

    def _require_rigid_motions_strain_free(self) -> None:
        """Raise unless the matrix of ``a`` maps each rigid motion to zero. Collective."""
        comm = self.layout.comm
        scale = largest(comm, self.stiffness.getDiagonal().array)
        for motion in self.rigid.T:
            if largest(comm, multiply(self.stiffness, motion)) > _STRAIN_FREE * scale:
                raise RotationError(
                    "The solid can rotate, but displacements of this degree cannot describe a "
                    "rotation of its curved cells. Raise degree to that of the mesh, or clamp the "
                    "solid."
                )

    def _clamp_and_pin(self) -> ScalarArray:
        """Make the stiffness matrix definite, in place, and return the terms that do that.

        Collective.
        """
        diagonal = self.stiffness.getDiagonal()
        is_free = diagonal.duplicate()
        is_free.array[:] = self.free
        self.stiffness.diagonalScale(is_free, is_free)

        pinned = pinned_dofs(self.layout, self.rigid)
        terms = diagonal.array * ~self.free
        terms[pinned] = diagonal.array[pinned]
        diagonal.array[pinned] *= 2
        self.stiffness.setDiagonal(diagonal)
        return terms
