"""The forms of linear elasticity, as a matrix for each cell and as a product with no matrix.

For displacements ``u`` and ``v``, with the strain ``eps(u) = sym(grad u)``, the forms are::

    a(u, v) = (2 mu eps(u), eps(v)) + (lambda div u, div v)
    m(u, v) = (rho u, v)

Here ``mu`` and ``lambda`` are Lamé's constants, and ``rho`` is the density. In 2D this is plane
strain.

On a straight simplex, a cell's matrix is a fixed table times a few numbers from its shape and its
material. That is several times as fast as FFCx's quadrature at degree 2, gains more at each higher
degree, and needs no compiler. Other cells take FFCx's kernels.
"""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_divfree._applications.hydroelastic.materials import ElasticMaterial, as_function
from dolfinx_divfree._applications.hydroelastic.parts import Part
from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.tensors import Tensors
from dolfinx_divfree._fem.reference.polynomials import quadrature
from dolfinx_divfree._linalg.multigrid.assembly import CellBlocks


class ElasticForms:
    """The two forms on one space of displacements. Every method is collective."""

    def __init__(self, part: Part, space: fem.FunctionSpace, material: ElasticMaterial) -> None:
        self._part = part
        self._space = space
        self._element = space.ufl_element().basix_element
        poisson = material.poisson
        self._mu = material.young / (2 + 2 * poisson)
        self._lambda = 2 * self._mu * poisson / (1 - 2 * poisson)
        self._density = material.density

    def stiffness_blocks(self) -> CellBlocks:
        """Return what gives the cells' matrices of ``a``, with a block for each pair of nodes."""
        mesh = self._part.mesh
        dim = self._part.complex.dim
        if not geometry.is_affine(mesh):
            return self._by_kernel(self._stiffness_form(ufl.TrialFunction(self._space)), dim)
        means, basis = self._tabulated()
        num_nodes = self._element.dim
        # The mean over a cell of the product of two basis functions' reference derivatives.
        table = np.einsum("q,rqi,sqj->ijrs", means, basis[1:], basis[1:], optimize=True)
        table = table.reshape(num_nodes**2, dim**2)
        jacobians = geometry.jacobians(mesh, slice(None), np.zeros((1, dim)))[..., 0]
        all_inverses = np.linalg.inv(jacobians.transpose(2, 0, 1))

        def blocks(cells: slice | IntArray) -> ScalarArray:
            # Entry (r, s, a, b) turns the reference derivatives r and s into those along a and b.
            inverses = all_inverses[cells]
            pairs = inverses[:, :, None, :, None] * inverses[:, None, :, None, :]
            laplacian = np.einsum("crsaa->crs", pairs)[..., None, None] * np.eye(dim)
            volumes = self._part.volumes[cells]
            shape = (-1, 1, 1, 1, 1)
            factors = (volumes * self._lambda[cells]).reshape(shape) * pairs
            factors += (volumes * self._mu[cells]).reshape(shape) * (
                pairs.swapaxes(3, 4) + laplacian
            )
            products = table @ factors.reshape(-1, dim**2, dim**2)
            return products.reshape(-1, num_nodes, num_nodes, dim, dim).astype(SCALAR, copy=False)

        return blocks

    def mass_blocks(self) -> CellBlocks:
        """Return what gives the cells' matrices of ``m`` for one component, in blocks of 1."""
        mesh = self._part.mesh
        if not geometry.is_affine(mesh):
            scalars = fem.functionspace(mesh, ("Lagrange", self._element.degree))
            product = ufl.inner(ufl.TrialFunction(scalars), ufl.TestFunction(scalars))
            return self._by_kernel(as_function(self._part, self._density) * product * ufl.dx, 1)
        means, basis = self._tabulated()
        table = (basis[0].T * means @ basis[0])[..., None, None].astype(SCALAR)
        masses = self._density * self._part.volumes
        return lambda cells: np.multiply.outer(masses[cells], table)

    def forces(self, values: Array) -> ScalarArray:
        """Return ``a(u, v)`` on the owned dofs, for the ``u`` with these, by way of its strain."""
        u, action = self._action_form
        u.x.array[: values.size] = values
        u.x.scatter_forward()
        forces = fem.assemble_vector(action)
        forces.scatter_reverse(la.InsertMode.add)
        return np.asarray(forces.array[: values.size])

    @cached_property
    def _action_form(self) -> tuple[fem.Function, fem.Form]:
        """A Function ``u``, and the compiled linear form ``a(u, v)``."""
        u = fem.Function(self._space, dtype=SCALAR)
        return u, fem.form(self._stiffness_form(u))

    def _stiffness_form(self, u: ufl.core.expr.Expr) -> ufl.Form:
        """Return ``a(u, v)``, where ``u`` is the trial function or a Function."""
        v = ufl.TestFunction(self._space)
        two_mu, lame = (as_function(self._part, each) for each in (2 * self._mu, self._lambda))
        shear = two_mu * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
        return (shear + lame * ufl.inner(ufl.div(u), ufl.div(v))) * ufl.dx

    def _tabulated(self) -> tuple[FloatArray, FloatArray]:
        """Return weights that give a mean over a cell, and the basis with its derivatives there."""
        points, weights = quadrature(self._element.cell_type, 2 * self._element.degree)
        return weights / weights.sum(), self._element.tabulate(1, points)[..., 0]

    def _by_kernel(self, form: ufl.Form, width: int) -> CellBlocks:
        """Return what gives a form's cell matrices, in blocks of some width, by FFCx's kernel."""
        dofs = Dofs(self._space, ("vector Lagrange",), "vibration_modes", self._part.complex)
        tensors = Tensors(fem.form(form), dofs)
        num_nodes = self._element.dim

        def blocks(cells: slice | IntArray) -> ScalarArray:
            by_node = tensors.on_cells(cells).reshape(-1, num_nodes, width, num_nodes, width)
            return np.ascontiguousarray(by_node.transpose(0, 1, 3, 2, 4))

        return blocks
