"""The public class for the divergence-free subspace of an H(div) or a vector Lagrange space.

A mixed problem seeks ``u`` and ``p`` with ``a(u, v) - (p, div v) = L(v)`` and ``div u = f``. Let
the columns of ``Z`` be a basis of the fields with ``div v = 0``, and let the *lift* ``u0`` be any
field that has the boundary values and the divergence ``f``. Then ``u = u0 + Z c``, where::

    Z^H A Z c = Z^H (b - A u0)

Here ``A`` and ``b`` are the assembled ``a`` and ``L``, and the pressure has dropped out. This is
the null-space method. :class:`DivFreeSpace` gives users ``Z`` and ``u0``. It checks its arguments,
and leaves the work to a constraint: ``Divergence`` for RT and BDM, or ``SplitDivergence`` for
Lagrange.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from dolfinx_divfree._arrays import IntArray
from dolfinx_divfree._errors import require_choice
from dolfinx_divfree._fem.data.values import Data, as_scalars
from dolfinx_divfree._fem.hooks.elements import Dofs, family_of
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.hooks.forms import linear_form_values
from dolfinx_divfree._fem.hooks.indices import marked_cells
from dolfinx_divfree._fem.hooks.parts import own_space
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
            mesh from :func:`barycentric_refine`. It may be a view ``W.sub(i)`` into a mixed space.
        bcs: Conditions on ``V`` that cover whole facets, on the boundary or as barriers inside. The
            basis depends on their dofs alone, so their values may change later. On Lagrange
            elements, they may fix single components. With a view, the list may hold those of the
            other parts of ``W`` too, which a problem on ``W`` then takes from it.
        basis: ``"local"`` has the smallest supports and suits every element. The other two are for
            RT on triangles and tetrahedra. ``"tree"`` holds the cycles of the graph whose incidence
            matrix is the divergence. ``"curl"`` holds the curls of gauged vector potentials.
        dofs: For the last two alone, whether the graph is that of ``"moments"``, the default, or of
            ``"weights"``.
        search: For the tree basis alone, ``"bfs"`` (breadth first), the default, or ``"dfs"``.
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
        dofs: str | None = None,
        search: str | None = None,
        cells: npt.ArrayLike | None = None,
    ) -> None:
        require_choice("basis", basis, ("local", "tree", "curl"))
        dofs = _choice_for(basis, ("tree", "curl"), "dofs", dofs, KINDS)
        search = _choice_for(basis, ("tree",), "search", search, ("bfs", "dfs"))
        self._basis_choice = f"basis={basis!r}"
        if basis != "local":
            self._basis_choice += f", dofs={dofs!r}"
        if basis == "tree":
            self._basis_choice += f", search={search!r}"

        V = own_space(V)
        constraint: Solenoidal
        if family_of(V) == "vector Lagrange":
            if basis != "local":
                raise ValueError(f'basis={basis!r} is for RT spaces. Use the default, "local".')
            velocities = Dofs(V, ("vector Lagrange",), "DivFreeSpace")
            active = marked_cells(velocities.complex, cells)
            constraint = SplitDivergence(velocities, bcs, active)
            super().__init__(constraint)
        else:
            fluxes = FluxDofs(V, "DivFreeSpace")
            active = marked_cells(fluxes.complex, cells)
            constraint = Divergence(fluxes, bcs, basis, dofs, search, active)
            super().__init__(constraint)

    def __repr__(self) -> str:
        """Name the element, the basis and the global dimensions. Not collective; builds nothing."""
        dofs = self._dofs
        return (
            f"<DivFreeSpace of {dofs.family} degree {dofs.degree} on "
            f"{dofs.V.mesh.topology.cell_name()} cells, {self._basis_choice}: "
            f"dimension {self.dim:,} of {dofs.numbering.layout.total:,} dofs>"
        )

    @cached_property
    def pressure_space(self) -> fem.FunctionSpace:
        """The DG space of ``div V``. It is the same object each time.

        With this very object in a problem's list of spaces, the pressure stays an unknown. The
        forms are then the ordinary mixed ones, and hold the whole mass balance.
        """
        return self._constraint.pressures.space.clone()

    @property
    @collective
    def tree(self) -> IntArray:
        """The local facets of the basis's spanning tree of the dual graph. Collective.

        Its nodes are the cells, the cavities and the outside; on Lagrange elements, the cells
        before the split. The tree basis has a finer graph above degree 1, and these are then the
        facets that its tree crosses.
        """
        return np.flatnonzero(self._constraint.basis.tree()).astype(np.int32)

    @property
    def generators(self) -> IntArray:
        """Global indices of the columns that are no curls. They are the last ones of each rank.

        With no fixed flux, generator ``n`` carries a unit flux out of the mesh into cavity ``n``
        and none into the others, and no other column carries any. Fixed flux closes some cavities,
        and adds flows around handles and between openings; the tree basis does not single out
        those. On Lagrange elements, the columns are scaled to dofs of size 1 and not to unit flux.
        The first reading is collective, unless :attr:`matrix` has been read.
        """
        return self._constraint.basis.generators()

    @property
    def cavities(self) -> list[IntArray]:
        """The local facets around each cavity (in 2D, hole), ordered by lowest x, then y and z.

        Of two that tie, the larger comes first. The first reading is collective.
        """
        cavities = self._constraint.cavities
        facets: IntArray = np.argsort(cavities.of_facet, kind="stable").astype(np.int32)
        starts = np.searchsorted(cavities.of_facet[facets], np.arange(cavities.layout.total))
        # The first group holds the facets that are on no cavity.
        return np.split(facets, starts)[1:]

    @collective
    def harmonic_generators(self) -> list[fem.Function]:
        """Return the generators of the default basis, each less its L2 projection on the curls.

        These are the discrete harmonic fields. They carry unit fluxes. De Los Santos, in
        "Divergence-free finite elements in general topological domains and applications", scales
        them by their potentials instead.
        """
        constraint = self._constraint
        # The Riesz representatives of linear forms that vanish on the curls are orthogonal to them.
        harmonic = representatives(constraint, constraint.generator_loads())
        if not harmonic:
            return []
        # They are recombined so that each holds one generator, and none of the others.
        coefficients = [constraint.generator_coefficients(field) for field in harmonic]
        return [self._dofs.function(field) for field in np.linalg.solve(coefficients, harmonic)]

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
        evaluate_data = constraint.bind(source)
        targets = evaluate_data()
        if cavity_flux is None:
            u = constraint.lift(targets.boundary, targets)
        else:
            u = constraint.lift_with_cavities(targets, as_scalars(cavity_flux))
        return self._dofs.function(u)

    @collective
    def project(self, f: Data) -> fem.Function:
        """Return the divergence-free field with the values of bcs that is nearest to ``f`` in L2.

        Args:
            f: A vector: Function, UFL expression, Constant, tuple or callable.
        """
        return self._dofs.function(project(self._constraint, f), "u")

    @collective
    def pressure(self, residual: Any, **compiler: Any) -> fem.Function:
        """Return the ``p`` with ``-(p, div v) = residual(v)``, for a solution of your own.

        It takes one sweep along a tree, which sums the solver's error along each path. So solve
        some digits further than the pressure needs. Its mean is zero on each closed piece.

        Args:
            residual: ``L - a(u, .)`` for the whole solution ``u``, with its lift. It is a linear
                form on ``V``, or that form's vector.
            **compiler: ``form_compiler_options``, ``jit_options`` and ``entity_maps``.
        """
        constraint = self._constraint
        constraint.require_current_basis()
        forces = linear_form_values(
            residual, self._dofs, constraint.ignored, "residual", **compiler
        )
        return constraint.pressures.function(constraint.pressure_of(-forces))


def _choice_for(
    basis: str, bases: tuple[str, ...], name: str, value: str | None, choices: tuple[str, ...]
) -> str:
    """Return a keyword that some ``bases`` alone have, or else the first of its ``choices``."""
    if value is None:
        return choices[0]
    require_choice(name, value, choices)
    if basis not in bases:
        raise ValueError(
            f"{name}={value!r} has no effect on basis={basis!r}. Leave it out, or choose "
            f"{' or '.join(f'basis={each!r}' for each in bases)}."
        )
    return value
