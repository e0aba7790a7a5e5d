"""The divergence-free subspace of an H(div) or a vector Lagrange space."""

from collections.abc import Iterable
from functools import cached_property, partial

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_divfree._arrays import IntArray
from dolfinx_divfree._errors import require_choice
from dolfinx_divfree._fem.data.values import Data, as_scalars
from dolfinx_divfree._fem.hooks.elements import Dofs, family_of
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.hooks.indices import marked_cells
from dolfinx_divfree._fem.mapping.cardinal import KINDS
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.lagrange import SplitDivergence
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal
from dolfinx_divfree._spaces.projection import project, representatives
from dolfinx_divfree._spaces.subspace import Subspace


class DivFreeSpace(Subspace):
    """The fields of ``V`` with ``div v = 0`` that vanish on the dofs of ``bcs``.

    Construction and every method are collective.

    Args:
        V: An RT or BDM space; or a vector Lagrange space, of degree at least the dimension, on a
            mesh from :func:`barycentric_refine`.
        bcs: Conditions on ``V`` that cover whole facets, on the boundary or as barriers inside. The
            basis depends on their dofs alone, so their values may change later. On Lagrange
            elements, they may fix single components.
        basis: ``"local"`` has the smallest supports and suits every element. ``"tree"`` holds the
            cycles of the divergence's graph. ``"curl"`` holds curls off a belted tree.
        dofs: For the last two, whether the graph is that of ``"moments"`` or of ``"weights"``.
        search: For the tree basis, ``"bfs"`` (breadth first) or ``"dfs"`` (depth first).
        cells: Local indices of the active cells; by default all. The others carry no flux and
            have zero pressure. Their coefficients, loads, sources and boundary values are ignored,
            and may be NaN.
    """

    _constraint: Solenoidal

    @collective
    def __init__(
        self,
        V: fem.FunctionSpace,
        bcs: Iterable[fem.DirichletBC] | None = None,
        *,
        basis: str = "local",
        dofs: str = "moments",
        search: str = "bfs",
        cells: npt.ArrayLike | None = None,
    ) -> None:
        require_choice("basis", basis, ("local", "tree", "curl"))
        require_choice("dofs", dofs, KINDS)
        require_choice("search", search, ("bfs", "dfs"))
        constraint: Solenoidal
        if family_of(V) == "vector Lagrange":
            if basis != "local":
                raise ValueError(f'basis={basis!r} is for RT spaces. Use the default, "local".')
            nodes = Dofs(V, ("vector Lagrange",), "DivFreeSpace")
            constraint = SplitDivergence(nodes, bcs, marked_cells(nodes.complex, cells))
            super().__init__(constraint)
        else:
            fluxes = FluxDofs(V, "DivFreeSpace")
            active = marked_cells(fluxes.complex, cells)
            constraint = Divergence(fluxes, bcs, basis, dofs, search, active)
            super().__init__(constraint)

    @cached_property
    def pressure_space(self) -> fem.FunctionSpace:
        """The DG space of ``div V``. It is the same object each time.

        With this very object in a problem's list of spaces, the pressure is an unknown. The forms
        are then the ordinary mixed ones, and hold the whole mass balance.
        """
        return self._constraint.pressures.space.clone()

    @property
    def generators(self) -> IntArray:
        """Global indices of the columns that are no curls. They are the last ones.

        With no fixed flux, generator ``n`` carries a unit flux out of the mesh into cavity ``n``
        and none into the others, and no other column carries any. Fixed flux closes some cavities,
        and adds flows around handles and between openings; the tree basis does not single out
        those. On Lagrange elements, the columns are scaled to dofs of size 1 and not to unit flux.
        """
        return self._constraint.basis.generators.copy()

    @property
    def cavities(self) -> list[IntArray]:
        """The local facets around each cavity (in 2D, hole), ordered by lowest x, then y and z."""
        cavities = self._constraint.cavities
        order: IntArray = np.argsort(cavities.of_facet, kind="stable").astype(np.int32)
        starts = np.searchsorted(cavities.of_facet[order], np.arange(cavities.count))
        return np.split(order, starts)[1:]

    @collective
    def harmonic_generators(self) -> list[fem.Function]:
        """Return the generators of the default basis, each less its L2 projection on the curls.

        They carry unit fluxes, where the thesis scales them by their potentials.
        """
        constraint = self._constraint
        if not (fields := representatives(constraint, constraint.generator_loads())):
            return []
        strengths = [constraint.strengths(field) for field in fields]
        return [self._dofs.function(field) for field in np.linalg.solve(strengths, fields)]

    @collective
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
        constraint = self._constraint
        targets = constraint.bind(source)()
        if cavity_flux is None:
            return self._dofs.function(constraint.lift(targets.boundary, targets))
        return self._dofs.function(constraint.lift_with_cavities(targets, as_scalars(cavity_flux)))

    @collective
    def project(self, f: Data) -> fem.Function:
        """Return the divergence-free field with the values of bcs that is nearest to ``f`` in L2.

        Args:
            f: A vector: Function, UFL expression, Constant, tuple or callable.
        """
        return self._dofs.function(project(self._constraint, f), "u")
