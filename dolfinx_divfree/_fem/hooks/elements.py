"""Which function spaces the package accepts, and their dofs."""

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

FAMILIES = {
    basix.ElementFamily.P: "Lagrange",
    basix.ElementFamily.N1E: "N1curl",
    basix.ElementFamily.RT: "RT",
    basix.ElementFamily.BDM: "BDM",
}


class Dofs(Space):
    """The dofs of a space that the package constrains. Construction is collective.

    A cell's dofs are in the *global frame* of its edges and faces, as DOLFINx stores them, or in
    the *reference frame*, where they multiply Basix's basis functions.

    Attributes:
        element: Its Basix element; for a vector space, that of a component.
        family: One of :data:`FAMILIES`, ``"DG"`` or ``"vector Lagrange"``.
        degree: The element's degree.
        complex: The mesh.
        of_cells: Local dofs of each local cell.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        families: tuple[str, ...],
        caller: str,
        complex: CellComplex | None = None,
    ) -> None:
        """Read ``V``, or refuse it in the name of ``caller`` if it is not of these families."""
        self.family = _checked_family(V, families, caller)
        self.complex = complex or CellComplex(V.mesh)
        self.element = V.ufl_element().basix_element
        self.degree: int = self.element.degree
        super().__init__(V)
        self._cells = self.complex
        self.of_cells = unrolled(V.dofmap.list, V.dofmap.bs)

    def owned_sums(self, values: FloatArray) -> FloatArray:
        """Return for each owned dof the sum of what the owned cells give it. Collective."""
        indices = self.of_cells[: len(values)].ravel()
        return self.numbering.reduce(
            1.0 * np.bincount(indices, values.ravel(), self.numbering.size)
        )

    def transform(self, operation: str, values: Array, permutations: Array) -> Array:
        """Return ``values[cell, dof, ...]`` after a transformation of the element.

        ``"Tt_apply"`` takes dofs to the reference frame and ``"Tt_inv_apply"`` back. ``"T_apply"``
        takes the values of a linear form from the reference frame to the global one.
        """
        values = np.array(values, order="C")
        if self.V.element.needs_dof_transformations and values.size:
            width = values[0, 0].size
            getattr(self.V.element, operation)(values.reshape(-1), permutations, width)
        return values

    @cached_property
    def reference_frames(self) -> tuple[IntArray, IntArray, IntArray, FloatArray]:
        """Each local cell's matrix to the reference frame, as a block of rows of a sparse matrix.

        The arrays are each cell's block, and that matrix's starts, columns and values.
        """
        size, codes = self.of_cells.shape[1], self.complex.permutations
        turned = self.V.element.needs_dof_transformations
        codes, blocks = np.unique(codes if turned else 0 * codes, return_inverse=True)
        parts = [sparse.csr_array((0, size))]
        for part in chunks(codes.size, size**2):
            identity = np.tile(np.eye(size), (codes[part].size, 1, 1))
            matrices = drop_round_off(self.transform("Tt_apply", identity, codes[part]))
            parts.append(sparse.csr_array(matrices.reshape(-1, size)))
        rows = sparse.vstack(parts, format="csr")
        indices = (each.astype(np.int32) for each in (blocks, rows.indptr, rows.indices))
        return next(indices), next(indices), next(indices), rows.data

    def of_entities(self, dim: int, of_cells: IntArray | None = None) -> IntArray:
        """Return the local dofs inside each local entity, by the dofmap or a rearranged one."""
        entities = self.complex.cell_entities(dim)
        nodes = np.array(self.element.entity_dofs[dim], dtype=np.int64)
        positions = unrolled(nodes, self.V.dofmap.bs)
        dofs = np.empty((self.complex.numbering[dim].size, positions.shape[1]), dtype=np.int32)
        dofs[entities] = (self.of_cells if of_cells is None else of_cells)[:, positions]
        return dofs


def family_of(V: object) -> str | None:
    """Return the family of a function space, if it is one that the package knows."""
    if not isinstance(V, fem.FunctionSpace) or V.ufl_element().is_mixed:
        return None
    element = V.ufl_element()
    family = None if element.is_quadrature else FAMILIES.get(element.element_family)
    if family == "Lagrange" and element.discontinuous:
        family = "DG"
    if family == "Lagrange" and V.value_shape == (V.mesh.geometry.dim,):
        return "vector Lagrange"
    return family if element.block_size == 1 else None


def _checked_family(V: fem.FunctionSpace, families: tuple[str, ...], caller: str) -> str:
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"{caller} needs a dolfinx.fem.FunctionSpace, not {type(V).__name__}.")
    cure = f"Use a space such as fem.functionspace(mesh, ({families[0]!r}, 1))."
    element = V.ufl_element()
    if V.component() or element.is_mixed:
        raise ValueError(
            f"{caller} needs a space of its own, not a mixed space or a view into one. "
            "Pass W.sub(i).collapse()[0]."
        )
    family = family_of(V)
    if family is None or family not in families:
        if caller == "DivFreeSpace":
            cure += " Vector Lagrange elements serve too, on barycentric_refine(mesh)."
        kind = "an H(div) space" if families == ("RT", "BDM") else "a space"
        raise ValueError(
            f"{caller} needs {kind} of family {' or '.join(families)}, not {element}. {cure}"
        )
    if family != "DG" and element.discontinuous:
        raise ValueError(
            f"{caller} needs a conforming space, not a broken (discontinuous) one. {cure}"
        )
    if family == "BDM" and not V.mesh.ufl_cell().is_simplex:
        raise ValueError(f"BDM is supported on triangles and tetrahedra only. {cure}")
    if V.mesh.geometry.x.dtype != np.float64 or np.dtype(PETSc.RealType) != np.float64:
        raise TypeError(
            f"The mesh has dtype {V.mesh.geometry.x.dtype} and PETSc {np.dtype(SCALAR)}; both must "
            "be in double precision. Create the mesh with dtype=numpy.float64."
        )
    return family
