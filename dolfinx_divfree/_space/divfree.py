"""The divergence-free subspace of an H(div) space.

Two methods need a solver. They import it when called, since the solvers import this module.
"""

from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_divfree._arrays import Array, IntArray, ScalarArray
from dolfinx_divfree._bases.core import Core
from dolfinx_divfree._bases.curl import Curls, curl_basis
from dolfinx_divfree._bases.local import local_basis
from dolfinx_divfree._bases.tree import tree_basis
from dolfinx_divfree._errors import require, require_choice, shown
from dolfinx_divfree._hooks.fluxes import FluxDofs
from dolfinx_divfree._hooks.matrices import require_indexable
from dolfinx_divfree._mapping.cardinal import KINDS
from dolfinx_divfree._space.balance import ROUND_OFF, balanced_moments
from dolfinx_divfree._space.conditions import Conditions
from dolfinx_divfree._space.data import Data, as_scalars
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
        basis: ``"local"`` has the smallest supports and suits every element. ``"tree"`` holds the
            cycles of the divergence's graph. ``"curl"`` holds curls off a belted tree.
        dofs: For the last two, whether the graph is that of ``"moments"`` or of ``"weights"``.
        search: For the tree basis, ``"bfs"`` (breadth first) or ``"dfs"`` (depth first).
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
        *,
        basis: str = "local",
        dofs: str = "moments",
        search: str = "bfs",
    ) -> None:
        require_choice("basis", basis, ("local", "tree", "curl"))
        require_choice("dofs", dofs, KINDS)
        require_choice("search", search, ("bfs", "dfs"))
        with PETSc.Log.Event("DivFreeBasis"):
            self._dofs = FluxDofs(V, "DivFreeSpace")
            complex = self._dofs.complex
            require_indexable(complex.comm, self._dofs.numbering.layout.total, "dofs")
            self._conditions = Conditions(self._dofs, bcs)
            self._conditions.fixed_entities(complex.dim)
            self._core = Core(complex, self._conditions.fixed_entities(complex.dim - 1))
            self._sweeps = Sweeps(self._dofs, self._core.forest)
            if basis == "tree":
                self._basis = tree_basis(self._dofs, self._core, dofs, search)
            elif basis == "curl":
                self._basis = curl_basis(Curls(self._dofs, self._core, dofs))
            else:
                self._basis = local_basis(self._dofs, self._core)
            self._check_dimension()

    @property
    def generators(self) -> IntArray:
        """Global indices of the columns that are no curls: the last ones.

        With no fixed flux, generator ``n`` carries a unit flux out of the mesh into cavity ``n``
        and none into the others, and no other column carries any. Fixed flux closes some cavities,
        and adds flows around handles and between openings; the tree basis does not single out
        those.
        """
        return self._basis.generators.copy()

    @property
    def cavities(self) -> list[IntArray]:
        """The local facets around each cavity (in 2D, hole), ordered by lowest x, then y and z."""
        of_facet = self._core.cavities.of_facet
        order: IntArray = np.argsort(of_facet, kind="stable").astype(np.int32)
        starts = np.searchsorted(of_facet[order], np.arange(self._core.cavities.count))
        return np.split(order, starts)[1:]

    def harmonic_generators(self) -> list[fem.Function]:
        """Return the generators of the default basis, each less its L2 projection on the curls."""
        from dolfinx_divfree._solvers.projection import harmonic_generators

        return harmonic_generators(DivFreeSpace(self.function_space, self.bcs))

    def lift(
        self, source: Data | None = None, *, cavity_flux: npt.ArrayLike | None = None
    ) -> fem.Function:
        """Return a field with the values of bcs whose divergence is the projected ``source``.

        It takes one sweep along a tree, and is far from smooth.

        Args:
            source: A number, Constant, Function, UFL scalar or callable. The default is zero.
            cavity_flux: The flux out of the mesh into each of :attr:`cavities`.

        Raises:
            ValueError: If the data do not balance in a closed piece of the mesh.
        """
        u, moments = self._data(Source(self._dofs, source))
        if cavity_flux is None:
            self._sweeps.correct(u, moments)
        else:
            self._correct_with_cavities(u, moments, as_scalars(cavity_flux))
        return self._dofs.function(u)

    def project(self, f: Data) -> fem.Function:
        """Return the divergence-free field with the values of bcs that is nearest to ``f`` in L2.

        Args:
            f: A vector: Function, UFL expression, Constant, tuple or callable.
        """
        from dolfinx_divfree._solvers.projection import project

        return project(self, f)

    def _data(self, source: Source) -> tuple[ScalarArray, ScalarArray]:
        """Return the current boundary values on the local dofs, and the balanced source."""
        u = self._conditions.values()
        return u, balanced_moments(self._dofs, self._sweeps, self._conditions, u, source)

    def _correct_with_cavities(self, u: Array, moments: Array, wanted: Array) -> None:
        core, comm = self._core, self._dofs.complex.comm
        require(
            comm,
            wanted.shape == (core.cavities.count,) and np.isfinite(wanted).all(),
            f"cavity_flux must hold one finite number for each of the {core.cavities.count} "
            "cavities, in the order of V0.cavities.",
        )
        wanted = comm.bcast(wanted)
        self._sweeps.correct(u, moments, wanted - core.cavity_fluxes(self._dofs.fluxes(u)))
        fluxes = self._dofs.fluxes(u)
        found = core.cavity_fluxes(fluxes)
        scale = comm.allreduce(np.abs(fluxes[self._dofs.complex.on_boundary]).sum())
        scale += comm.allreduce(np.abs(moments).sum())
        for n in np.flatnonzero(np.abs(found - wanted) > ROUND_OFF * scale):
            raise ValueError(
                f"Cavity {n} cannot take the flux {shown(wanted[n])}: the boundary conditions, the "
                f"source and the other cavities leave it {shown(found[n], 12)}. Ask for that."
            )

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
