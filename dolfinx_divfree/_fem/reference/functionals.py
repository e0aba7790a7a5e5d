"""Bernstein moments and minimal weights on a simplex, and their Vandermonde matrices.

These are two sets of dofs for Lagrange, N1curl, RT and DG elements, in which the gradient is the
incidence matrix of a graph. In moments, so is the divergence. The tree-cotree methods of high order
take spanning trees of those graphs.

The four families are the trimmed polynomial ``k``-forms ``u`` of degree ``r + 1``. Take an entity
of dimension ``d``, with vertices ``x_0, ..., x_d`` sorted by global index and barycentric
coordinates ``lambda_i``. Each of its dofs has a label with two parts: a multi-index ``eta`` of sum
``r - (d - k)``, and a set ``along`` of ``k`` vertices among ``1, ..., d``. The other vertices among
those are ``across``.

- The *moment* is the integral over the entity of ``r! / |eta|! B^eta dlambda_across ^ u``, where
  ``B^eta`` is the Bernstein polynomial and ``^`` the wedge product.
- The *weight* is the integral of ``u`` over a *small simplex*, whose vertices are
  ``(sum_j alpha_j x_j + x_i) / (r + 1)`` for ``i = 0`` and each ``i`` in ``along``. Here ``alpha``
  is ``eta`` plus 1 at each vertex of ``across``. The set is minimal: there is one for each dof.

For the moments, see Alonso Rodríguez, Camaño, De Los Santos and Rapetti, *A tree-cotree splitting
for the construction of divergence-free finite elements: the high order case*. For the weights, see
Alonso Rodríguez, Rapetti and Zappon, *New degrees of freedom for high-order Whitney approximations
of Darcy's flows*.
"""

import itertools
from dataclasses import dataclass
from functools import cache, lru_cache
from math import factorial, perm, prod

import basix
import numpy as np

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._fem.reference.polynomials import barycentric_coordinates, quadrature

_SIMPLICES = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)


@cache
def multi_indices(length: int, total: int) -> tuple[tuple[int, ...], ...]:
    """Return the tuples of non-negative integers with a given sum, ``(total, 0, ...)`` first."""
    candidates = itertools.product(range(total, -1, -1), repeat=length)
    return tuple(index for index in candidates if sum(index) == total)


@dataclass(frozen=True)
class Label:
    """The label of one moment or weight of an entity, whose vertices are numbered from 0.

    Attributes:
        eta: The multi-index of the moment's Bernstein polynomial.
        along: The vertices that, with vertex 0, span the direction in which the form is taken.
    """

    eta: tuple[int, ...]
    along: tuple[int, ...]

    @property
    def across(self) -> tuple[int, ...]:
        """The other vertices but 0: those whose barycentric gradients are in the moment."""
        return tuple(i for i in range(1, len(self.eta)) if i not in self.along)

    @property
    def alpha(self) -> tuple[int, ...]:
        """The multi-index of the weight's small simplex."""
        return tuple(value + (i in self.across) for i, value in enumerate(self.eta))

    @property
    def in_local_tree(self) -> bool:
        """Whether this N1curl dof ties a lattice point inside the entity to one nearer vertex 0.

        In the gradient's graph, the nodes are the Lagrange dofs and the arcs are the N1curl dofs.
        These arcs reach every node inside an entity exactly once, so with a spanning tree of the
        mesh's edges they make a spanning tree of that graph.
        """
        return self.along == (1,) and self.eta[0] > 0


@cache
def labels(dim: int, form: int, r: int) -> tuple[Label, ...]:
    """Return the labels of the dofs inside one entity, in the order in which they are stored.

    Args:
        dim: The dimension ``d`` of the entity.
        form: The order ``k`` of the differential form.
        r: One less than the degree of the trimmed space.
    """
    if dim < form:
        return ()
    directions = list(itertools.combinations(range(1, dim + 1), form))
    indices = multi_indices(dim + 1, r - dim + form)
    return tuple(Label(eta, along) for eta in indices for along in directions)


def form_degree(family: str, dim: int) -> int:
    """Return ``k`` for the ``k``-forms that a family represents on cells of a dimension."""
    return {"Lagrange": 0, "N1curl": 1, "RT": dim - 1, "DG": dim}[family]


def moment_degree(family: str, degree: int) -> int:
    """Return ``r`` for an element of a degree as Basix counts it, which starts from 0 for DG."""
    return degree if family == "DG" else degree - 1


@lru_cache(maxsize=1024)
def vandermonde(
    element: basix.finite_element.FiniteElement,
    family: str,
    kind: str,
    vertex_order: tuple[int, ...],
) -> FloatArray:
    """Return the moments or weights (rows) of the basis functions (columns) on the reference cell.

    Args:
        element: The element. An entity's rows are at the positions of its dofs.
        family: ``"Lagrange"``, ``"N1curl"``, ``"RT"`` or ``"DG"``.
        kind: ``"moments"`` or ``"weights"``.
        vertex_order: The position of each vertex of the cell, once sorted by global index.
    """
    vertices = np.asarray(basix.geometry(element.cell_type))
    form = form_degree(family, vertices.shape[1])
    r = moment_degree(family, element.degree)
    evaluate = _moments if kind == "moments" else _weights
    matrix = np.zeros((element.dim, element.dim))
    for dim, entities in enumerate(basix.topology(element.cell_type)):
        for entity, rows in zip(entities, element.entity_dofs[dim], strict=True):
            if rows:
                corners = vertices[sorted(entity, key=lambda vertex: vertex_order[vertex])]
                matrix[rows] = evaluate(element, family, corners, labels(dim, form, r), r)
    matrix.flags.writeable = False  # The cache hands the same array to every caller.
    return matrix


def _moments(
    element: basix.finite_element.FiniteElement,
    family: str,
    corners: FloatArray,
    entity_labels: tuple[Label, ...],
    r: int,
) -> FloatArray:
    """Return the moments (rows) of the basis functions on the entity with these sorted corners.

    An edge or a face is oriented by the order of its corners, and a cell as space is.
    """
    barycentric, weights = _barycentric_quadrature(len(corners) - 1, 2 * r + 1)
    values = element.tabulate(0, barycentric @ corners)[0]
    tangents = corners - corners[0]
    is_cell = len(corners) > corners.shape[1]
    orientation = 1
    if is_cell and family in ("N1curl", "RT"):
        orientation = np.sign(np.linalg.det(tangents[1:]))

    rows = []
    for label in entity_labels:
        # The Bernstein polynomial's divisor eta! is part of the scale.
        bernstein = np.prod(barycentric**label.eta, axis=1) * factorial(sum(label.eta))
        scale = perm(r, len(label.across)) / prod(map(factorial, label.eta))
        # Sorting the factors of the wedge product takes so many swaps.
        inversions = sum(i > j for i in label.across for j in label.along)
        sign = (-1) ** inversions * orientation
        integrands = _form_on_tangents(family, values, tangents, label)
        rows.append(sign * scale * (weights * bernstein) @ integrands)
    return np.array(rows)


def _weights(
    element: basix.finite_element.FiniteElement,
    family: str,
    corners: FloatArray,
    entity_labels: tuple[Label, ...],
    r: int,
) -> FloatArray:
    """Return the weights (rows) of the basis functions on the entity with these sorted corners."""
    form = len(entity_labels[0].along)
    barycentric, quadrature_weights = _barycentric_quadrature(form, r + 1)
    small_tangents = (corners - corners[0]) / (r + 1)
    small_simplices = [
        (label.alpha @ corners + corners[[0, *label.along]]) / (r + 1) for label in entity_labels
    ]
    points = np.vstack([barycentric @ simplex for simplex in small_simplices])
    values_by_simplex = np.split(element.tabulate(0, points)[0], len(entity_labels))
    rows = [
        quadrature_weights @ _form_on_tangents(family, values, small_tangents, label)
        for label, values in zip(entity_labels, values_by_simplex, strict=True)
    ]
    return np.array(rows)


def _form_on_tangents(
    family: str, values: FloatArray, tangents: FloatArray, label: Label
) -> FloatArray:
    """Apply each basis function, as a ``k``-form, to the ``k`` tangents that a label names.

    Args:
        family: The family, which says what kind of form the values stand for.
        values: The basis functions, with shape ``(points, functions, components)``.
        tangents: The vectors from vertex 0 of a simplex to each of its vertices.
        label: Its ``along`` chooses among the tangents.

    Returns:
        An array of shape ``(points, functions)``.
    """
    span = tangents[list(label.along)]
    if family == "RT":
        normal = np.cross(*span) if len(span) == 2 else span[0, ::-1] * [1, -1]
        return values @ normal
    if family == "N1curl":
        return values @ span[0]
    volume = abs(np.linalg.det(span)) if family == "DG" else 1
    return values[..., 0] * volume


def _barycentric_quadrature(dim: int, degree: int) -> tuple[FloatArray, FloatArray]:
    """Return the barycentric points and the weights of a rule on a reference simplex or point."""
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    points, weights = quadrature(_SIMPLICES[dim - 1], degree)
    return barycentric_coordinates(points), weights
