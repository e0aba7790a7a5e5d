"""The function spaces that the package constrains: which it accepts, and where their dofs lie.

The dofs on an edge or a face depend on its orientation, so a cell's dofs have two *frames*. In the
*global frame*, which DOLFINx stores, all cells round an entity agree on its dofs. In the *reference
frame* they multiply Basix's basis functions, so that one reference matrix serves every cell. With
``T`` a cell's dof transformation, ``u_reference = T^T u_global``. The vector of a linear form goes
the other way: ``b_global = T b_reference``.
"""

from functools import cached_property

from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_divfree._arrays import (
    SCALAR,
    Array,
    FloatArray,
    IntArray,
    chunks,
    drop_round_off,
    unrolled,
)
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.spaces import Space

_FAMILY_NAMES = {
    basix.ElementFamily.P: "Lagrange",
    basix.ElementFamily.N1E: "N1curl",
    basix.ElementFamily.RT: "RT",
    basix.ElementFamily.BDM: "BDM",
}


class Dofs(Space):
    """The dofs of a space by cell and by entity, in both frames. Construction is collective.

    Attributes:
        element: The space's Basix element; for a vector Lagrange space, that of one component.
        family: The name that :func:`family_of` gives it.
        degree: The element's degree.
        complex: The mesh.
        of_cells: The local dofs of each local cell, with shape ``(local cells, dofs of a cell)``.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        families: tuple[str, ...],
        caller: str,
        complex: CellComplex | None = None,
    ) -> None:
        """Read a space, or refuse it.

        Args:
            V: The user's space.
            families: The families that are accepted.
            caller: The public function or class that an error names.
            complex: The complex of the space's mesh, if it has been built already.
        """
        self.family = _checked_family(V, families, caller)
        self.complex = complex or CellComplex(V.mesh)
        self.element = V.ufl_element().basix_element
        self.degree: int = self.element.degree
        super().__init__(V)
        self._complex_if_supported = self.complex  # Else Space would build a second one.
        self.of_cells = unrolled(V.dofmap.list, V.dofmap.bs)

    def summary(self) -> str:
        """Return the family, the degree and the global size, for a ``repr``. Not collective."""
        return f"{self.family} of degree {self.degree}, {self.numbering.layout.total} dofs"

    def owned_sums(self, values: FloatArray) -> FloatArray:
        """Return for each owned dof the sum of what the cells of all ranks give it. Collective.

        Args:
            values: Real numbers with shape ``(owned cells, dofs of a cell)``. They are summed as
                they are, with no transformation.
        """
        indices = self.of_cells[: len(values)].ravel()
        # On a rank with no cells, bincount returns integers.
        local_sums = 1.0 * np.bincount(indices, values.ravel(), self.numbering.size)
        return self.numbering.reduce(local_sums)

    def transform(self, operation: str, values: Array, permutations: Array) -> Array:
        """Return a copy of some cells' values after a dof transformation.

        Args:
            operation: ``"Tt_apply"`` takes dofs to the reference frame, and ``"Tt_inv_apply"``
                takes them back. ``"T_apply"`` takes the vector of a linear form from the reference
                frame to the global one.
            values: An array of shape ``(cells, dofs of a cell, ...)``.
            permutations: DOLFINx's permutation bits of each of those cells.
        """
        values = np.array(values, order="C")
        if self.V.element.needs_dof_transformations and values.size:
            values_per_dof = values[0, 0].size
            apply_in_place = getattr(self.V.element, operation)
            apply_in_place(values.reshape(-1), permutations, values_per_dof)
        return values

    @cached_property
    def reference_frames(self) -> tuple[IntArray, IntArray, IntArray, FloatArray]:
        """The matrices ``T^T`` of all local cells, in the form that a C kernel reads.

        The distinct matrices are stacked into one sparse matrix in CSR format. The four arrays are
        each local cell's number in that stack, and the stack's row starts, columns and values.
        """
        size = self.of_cells.shape[1]
        permutations = self.complex.permutations
        if not self.V.element.needs_dof_transformations:
            permutations = np.zeros_like(permutations)
        distinct, matrix_of_cell = np.unique(permutations, return_inverse=True)
        parts = [sparse.csr_array((0, size))]
        for chunk in chunks(distinct.size, size**2):
            identities = np.tile(np.eye(size), (distinct[chunk].size, 1, 1))
            matrices = drop_round_off(self.transform("Tt_apply", identities, distinct[chunk]))
            parts.append(sparse.csr_array(matrices.reshape(-1, size)))
        stack = sparse.vstack(parts, format="csr")
        return (
            matrix_of_cell.astype(np.int32),
            stack.indptr.astype(np.int32),
            stack.indices.astype(np.int32),
            stack.data,
        )

    def of_entities(self, dim: int, of_cells: IntArray | None = None) -> IntArray:
        """Return the local dofs inside each local entity of a dimension, one entity a row.

        Args:
            dim: The dimension. The dofs on an entity's boundary are not included.
            of_cells: A rearranged dofmap to read in place of :attr:`of_cells`.
        """
        if of_cells is None:
            of_cells = self.of_cells
        entities = self.complex.cell_entities(dim)
        nodes = np.array(self.element.entity_dofs[dim], dtype=np.int64)
        positions = unrolled(nodes, self.V.dofmap.bs)
        dofs = np.empty((self.complex.numbering[dim].size, positions.shape[1]), dtype=np.int32)
        dofs[entities] = of_cells[:, positions]
        return dofs


def family_of(V: object) -> str | None:
    """Return the family of a function space, or ``None`` if the package does not know it.

    The families are ``"Lagrange"`` and ``"DG"`` for scalars, ``"N1curl"``, ``"RT"``, ``"BDM"``, and
    ``"vector Lagrange"``, which is continuous and has a component for each axis.
    """
    if not isinstance(V, fem.FunctionSpace) or V.ufl_element().is_mixed:
        return None
    element = V.ufl_element()
    family = None if element.is_quadrature else _FAMILY_NAMES.get(element.element_family)
    if family == "Lagrange" and element.discontinuous:
        family = "DG"
    if family == "Lagrange" and V.value_shape == (V.mesh.geometry.dim,):
        return "vector Lagrange"
    return family if element.block_size == 1 else None


def _checked_family(V: fem.FunctionSpace, families: tuple[str, ...], caller: str) -> str:
    """Return the family of a space, or say in the name of ``caller`` why it is not accepted."""
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"{caller} needs a dolfinx.fem.FunctionSpace, not {type(V).__name__}.")
    advice = f"Use a space such as fem.functionspace(mesh, ({families[0]!r}, 1))."
    element = V.ufl_element()
    if element.is_mixed:
        raise ValueError(f"{caller} needs one part of a mixed space W. Pass W.sub(i).")
    if V.component():
        raise ValueError(f"{caller} needs a space of its own. Pass W.sub(i).collapse()[0].")
    family = family_of(V)
    if family is None or family not in families:
        if caller == "DivFreeSpace":
            advice += " Vector Lagrange elements serve too, on barycentric_refine(mesh)."
        kind = "an H(div) space" if families == ("RT", "BDM") else "a space"
        raise ValueError(
            f"{caller} needs {kind} of family {' or '.join(families)}, not {element}. {advice}"
        )
    if family != "DG" and element.discontinuous:
        raise ValueError(
            f"{caller} needs a conforming space, not a broken (discontinuous) one. {advice}"
        )
    if family == "BDM" and not V.mesh.ufl_cell().is_simplex:
        raise ValueError(f"BDM is supported on triangles and tetrahedra only. {advice}")
    if V.mesh.geometry.x.dtype != np.float64 or np.dtype(PETSc.RealType) != np.float64:
        raise TypeError(
            f"The mesh has dtype {V.mesh.geometry.x.dtype} and PETSc {np.dtype(SCALAR)}; both must "
            "be in double precision. Create the mesh with dtype=numpy.float64."
        )
    return family
