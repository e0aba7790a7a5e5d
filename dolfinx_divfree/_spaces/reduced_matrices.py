"""The product ``Z^H A Z`` for a user's own matrix, in any format that stores its entries.

PETSc forms it for AIJ matrices, so the others are converted first.
"""

from typing import Any

from petsc4py import PETSc

from dolfinx import la

from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks.forms import owned_values, rows_of
from dolfinx_divfree._fem.hooks.spaces import Space, check_dtype
from dolfinx_divfree._linalg.matrices import matrix_from_rows, petsc_comm

REDUCED = "dolfinx_divfree.reduced"
"""The attribute that marks a product. It may have just as many rows as ``A``."""
_STORED = ("aij", "baij", "sbaij", "sell", "dense", "is", "nest")
"""The formats that store their entries, as PETSc names them after any ``seq`` or ``mpi``."""


def as_petsc(thing: Any, dofs: Space) -> Any:
    """Return a PETSc copy of one of DOLFINx's matrices or vectors, and else the thing itself.

    Collective.
    """
    layout = dofs.numbering.layout
    if isinstance(thing, la.Vector):
        values = owned_values(thing).copy()
        check_dtype(values.dtype, "The vector")
        return PETSc.Vec().createWithArray(values, comm=petsc_comm(dofs.comm))
    if not isinstance(thing, la.MatrixCSR):
        return thing
    check_dtype(thing.data.dtype, "The matrix")
    sizes = [thing.index_map(side).size_local * thing.block_size[side] for side in (0, 1)]
    require(dofs.comm, sizes == [layout.size] * 2, "The matrix must be one of a form on V alone.")
    return matrix_from_rows(layout, layout, rows_of(thing).copy())


def triple_product(A: PETSc.Mat, Z: PETSc.Mat, result: PETSc.Mat | None) -> PETSc.Mat:
    """Return ``Z^H A Z`` for a real ``Z``: in ``result``, if there is one. Collective."""
    kind = A.getType()
    if not kind.removeprefix("seq").removeprefix("mpi").startswith(_STORED):
        raise TypeError(
            f"A matrix of the type {kind!r} has no entries to reduce. Assemble one, or multiply "
            "by V0.matrix, by your operator and by V0.matrix's transpose in a shell of your own."
        )
    if not A.assembled:
        raise ValueError("The matrix is not assembled. Call A.assemble() first.")
    if kind != Z.getType():
        A = A.convert("aij", PETSc.Mat())
    product = A.ptap(Z)
    if result is None:
        result = product
    elif result.getType() != product.getType():
        raise TypeError(
            f"result must be an AIJ matrix, as reduce returns, not {result.getType()!r}."
        )
    else:
        # The new matrix may have entries where the old one had none, and may be less symmetric.
        result.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        product.copy(result, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        product.destroy()
    result.setAttr(REDUCED, True)
    return result
