"""Bernstein moments and minimal weights on a simplex, and their Vandermonde matrices.

Lagrange, N1curl, RT and DG are the trimmed polynomial ``k``-forms of degree ``r + 1``. On an entity
of dimension ``d``, with its vertices sorted by global index, both kinds of dof have the same
labels: a multi-index ``eta`` of sum ``r - (d - k)``, and the ``k`` vertices among ``1..d`` that
span a direction with vertex 0.
"""

import itertools
from dataclasses import dataclass
from functools import cache, lru_cache
from math import factorial, perm, prod

import basix
import numpy as np

from dolfinx_divfree._arrays import FloatArray

_SIMPLICES = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)


@cache
def multi_indices(length: int, total: int) -> tuple[tuple[int, ...], ...]:
    """Return the tuples of non-negative integers with a given sum, ``(total, 0, ...)`` first."""
    candidates = itertools.product(range(total, -1, -1), repeat=length)
    return tuple(index for index in candidates if sum(index) == total)


@dataclass(frozen=True)
class Label:
    """One moment or weight of an entity.

    Attributes:
        eta: The multi-index of the moment's Bernstein polynomial.
        along: The vertices that, with vertex 0, span the direction in which the form is taken.
    """

    eta: tuple[int, ...]
    along: tuple[int, ...]

    @property
    def across(self) -> tuple[int, ...]:
        """The other vertices: those whose barycentric gradients are in the moment."""
        return tuple(i for i in range(1, len(self.eta)) if i not in self.along)

    @property
    def alpha(self) -> tuple[int, ...]:
        """The multi-index of the weight's small simplex."""
        return tuple(value + (i in self.across) for i, value in enumerate(self.eta))

    @property
    def in_local_tree(self) -> bool:
        """Whether this N1curl dof ties a lattice point inside the entity to one nearer vertex 0.

        These arcs reach every such point exactly once, so with a tree of the mesh's edges they
        make a spanning tree of the gradient's graph.
        """
        return self.along == (1,) and self.eta[0] > 0


@cache
def labels(dim: int, form: int, r: int) -> tuple[Label, ...]:
    """Return the dofs of a ``form``-form of degree ``r + 1`` inside an entity."""
    if dim < form:
        return ()
    directions = list(itertools.combinations(range(1, dim + 1), form))
    indices = multi_indices(dim + 1, r - dim + form)
    return tuple(Label(eta, along) for eta in indices for along in directions)


def form_degree(family: str, dim: int) -> int:
    """Return ``k`` for the ``k``-forms that a family represents."""
    return {"Lagrange": 0, "N1curl": 1, "RT": dim - 1, "DG": dim}[family]


@lru_cache(maxsize=1024)
def vandermonde(
    element: basix.finite_element.FiniteElement, family: str, kind: str, rank: tuple[int, ...]
) -> FloatArray:
    """Return the moments or weights (rows) of the basis functions (columns) on the reference cell.

    Args:
        element: The element. An entity's rows are at the positions of its dofs.
        family: Its family.
        kind: ``"moments"`` or ``"weights"``.
        rank: The place of each vertex of the cell in the global order.
    """
    vertices = np.asarray(basix.geometry(element.cell_type))
    form, r = form_degree(family, vertices.shape[1]), element.degree - (family != "DG")
    matrix = np.zeros((element.dim, element.dim))
    for dim, entities in enumerate(basix.topology(element.cell_type)):
        for entity, rows in zip(entities, element.entity_dofs[dim], strict=True):
            if rows:
                corners = vertices[sorted(entity, key=rank.__getitem__)]
                rule = _moments if kind == "moments" else _weights
                matrix[rows] = rule(element, family, corners, labels(dim, form, r), r)
    matrix.flags.writeable = False
    return matrix


def _moments(
    element: basix.finite_element.FiniteElement,
    family: str,
    corners: FloatArray,
    dofs: tuple[Label, ...],
    r: int,
) -> FloatArray:
    """Integrate ``r! / |eta|! B^eta dlambda_across ^ u``, a cell being oriented as space is."""
    barycentric, weights = _quadrature(len(corners) - 1, 2 * r + 1)
    values, tangents = element.tabulate(0, barycentric @ corners)[0], corners - corners[0]
    is_oriented_cell = family in ("N1curl", "RT") and len(corners) > corners.shape[1]
    orientation = np.sign(np.linalg.det(tangents[1:])) if is_oriented_cell else 1
    rows = []
    for dof in dofs:
        bernstein = np.prod(barycentric**dof.eta, axis=1) * factorial(sum(dof.eta))
        scale = perm(r, len(dof.across)) / prod(map(factorial, dof.eta))
        sign = (-1) ** sum(i > j for i in dof.across for j in dof.along) * orientation
        rows.append(sign * scale * (weights * bernstein) @ _apply(family, values, tangents, dof))
    return np.array(rows)


def _weights(
    element: basix.finite_element.FiniteElement,
    family: str,
    corners: FloatArray,
    dofs: tuple[Label, ...],
    r: int,
) -> FloatArray:
    """Integrate ``u`` over each small simplex."""
    barycentric, weights = _quadrature(len(dofs[0].along), r + 1)
    tangents = (corners - corners[0]) / (r + 1)
    small = [(dof.alpha @ corners + corners[[0, *dof.along]]) / (r + 1) for dof in dofs]
    values = element.tabulate(0, np.vstack([barycentric @ simplex for simplex in small]))[0]
    parts = zip(dofs, np.split(values, len(dofs)), strict=True)
    return np.array([weights @ _apply(family, part, tangents, dof) for dof, part in parts])


def _apply(family: str, values: FloatArray, tangents: FloatArray, dof: Label) -> FloatArray:
    """Apply tabulated forms to the tangents of a dof's direction: shape ``(points, functions)``."""
    span = tangents[list(dof.along)]
    if family == "RT":
        return values @ (np.cross(*span) if len(span) == 2 else span[0, ::-1] * [1, -1])
    if family == "N1curl":
        return values @ span[0]
    return values[..., 0] * (abs(np.linalg.det(span)) if family == "DG" else 1)


def _quadrature(dim: int, degree: int) -> tuple[FloatArray, FloatArray]:
    """Return barycentric points and weights on the reference simplex."""
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    rule = basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(_SIMPLICES[dim - 1], degree, rule)
    return np.column_stack([1 - points.sum(axis=1), points]), weights
