"""The divergence-free subspace of an H(div) space."""

from collections.abc import Iterable

from petsc4py import PETSc

from dolfinx import fem

from dolfinx_divfree._arrays import ScalarArray
from dolfinx_divfree._bases.core import Core
from dolfinx_divfree._bases.local import local_basis
from dolfinx_divfree._hooks.fluxes import FluxDofs
from dolfinx_divfree._hooks.matrices import require_indexable
from dolfinx_divfree._space.balance import balanced_moments
from dolfinx_divfree._space.conditions import Conditions
from dolfinx_divfree._space.data import Data
from dolfinx_divfree._space.source import Source
from dolfinx_divfree._space.subspace import Subspace
from dolfinx_divfree._space.sweeps import Sweeps


class DivFreeSpace(Subspace):
    """The fields of ``V`` with ``div v = 0`` that vanish on the dofs of ``bcs``.

    Construction and every method are collective.

    Args:
        V: An RT or BDM space.
        bcs: Conditions on ``V`` that cover whole facets, on the boundary or inside. The basis
            depends on their dofs alone, so their values may change later.
    """

    _dofs: FluxDofs
    _membership = (
        "It must be divergence-free and zero on the dofs of bcs: subtract lift(source) from it, "
        "or project it."
    )

    def __init__(
        self,
        V: fem.FunctionSpace,
        bcs: Iterable[fem.DirichletBC] | None = None,
    ) -> None:
        with PETSc.Log.Event("DivFreeBasis"):
            self._dofs = FluxDofs(V, "DivFreeSpace")
            complex = self._dofs.complex
            require_indexable(complex.comm, self._dofs.numbering.layout.total, "dofs")
            self._conditions = Conditions(self._dofs, bcs)
            self._conditions.fixed_entities(complex.dim)
            self._core = Core(complex, self._conditions.fixed_entities(complex.dim - 1))
            self._sweeps = Sweeps(self._dofs, self._core.forest)
            self._basis = local_basis(self._dofs, self._core)
            self._check_dimension()

    def lift(self, source: Data | None = None) -> fem.Function:
        """Return a field with the values of bcs whose divergence is the projected ``source``.

        It takes one sweep along a tree, and is far from smooth.

        Args:
            source: A number, Constant, Function, UFL scalar or callable. The default is zero.

        Raises:
            ValueError: If source and boundary flux do not balance in a closed piece of the mesh.
        """
        u, moments = self._data(Source(self._dofs, source))
        self._sweeps.correct(u, moments)
        return self._dofs.function(u)

    def project(self, f: Data) -> fem.Function:
        """Return the divergence-free field with the values of bcs that is nearest to ``f`` in L2.

        Args:
            f: A vector: Function, UFL expression, Constant, tuple or callable.
        """
        from dolfinx_divfree._solvers.projection import project  # Solvers import this module.

        return project(self, f)

    def _data(self, source: Source) -> tuple[ScalarArray, ScalarArray]:
        """Return the current boundary values on the local dofs, and the balanced source."""
        u = self._conditions.values()
        return u, balanced_moments(self._dofs, self._sweeps, self._conditions, u, source)

    def _check_dimension(self) -> None:
        """Compare the number of columns with the count that the dual graph gives."""
        dofs, layout = self._dofs, self._dofs.numbering.layout
        free = layout.comm.allreduce(int((~self._conditions.fixed[: layout.size]).sum()))
        rank = dofs.complex.cells.total * len(dofs.reference.matrix) - self._core.num_closed_pieces
        if self.dim != free - rank:
            raise RuntimeError(
                f"The basis has {self.dim} columns, but the subspace has dimension {free - rank}. "
                "Please report this with the mesh."
            )
