"""A bilinear form on vector Lagrange elements, as coefficients that multiply fixed tables.

At a point, any integrand in values and gradients is ``sum C[i, a, j, b] D_a v_i D_b u_j``, where
``D_0`` is the value and the other ``D`` are the derivatives. UFL gives each entry of ``C`` as an
expression. A cell's matrix is then the product of those entries at the quadrature points with a
table of the reference cell, which takes far less time than the form's own kernel.

Two facts, which are read off the expressions, make that product small. An entry that is constant in
each cell needs one point. And what acts on all components alike, as mass, diffusion and transport
do, is one scalar matrix.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import product
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, jit
from ufl import classes
from ufl.algorithms import compute_form_data, extract_elements
from ufl.algorithms.expand_indices import IndexExpander
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_divfree._arrays import IS_COMPLEX, FloatArray, IntArray
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.forms import ORIGINS

_REORDERING = [
    "-ftree-vectorize",
    "-funroll-loops",
    "-fassociative-math",
    "-fno-signed-zeros",
    "-fno-trapping-math",
]
"""Unlike ``-ffast-math``, these keep NaN and denormal numbers."""

type _Factors = dict[tuple[tuple[int, int, int], ...], Any]
"""Coefficients, by the arguments that they multiply: each one's number, component and ``D``."""


@dataclass(frozen=True)
class Term:
    """Some entries of ``C`` in one integral, times the cell's volume and in its reference frame.

    Attributes:
        kernel: The address of a kernel that gives them, with the shape ``(points, blocks, slots)``.
        shape: That shape. There is one block for all components, or one for each pair of them.
        integrals: The form's cell integrals in which it stands.
        coefficients: The columns of the form's packed coefficients that the kernel reads.
        constants: Likewise those of its packed constants.
        table: From ``(points, slots)`` to a block's matrix, both flat.
    """

    kernel: int
    shape: tuple[int, ...]
    integrals: list[int]
    coefficients: IntArray
    constants: IntArray
    table: FloatArray


class _UnsuitableError(Exception):
    """An integrand has second derivatives, or some other part that has no factors here."""


class _Expander(IndexExpander):
    """UFL's ``expand_indices``, in a time that is linear in the number of distinct subexpressions.

    UFL's own visits a subexpression once for each path to it, and gives all components of a
    ``variable`` the value of the first.
    """

    def __init__(self) -> None:
        super().__init__()
        self._expanded: dict[tuple[Any, ...], Any] = {}

    def visit(self, node: Any) -> Any:
        """Return the present component of a node, for the present values of its free indices."""
        if isinstance(node, classes.MultiIndex):
            return super().visit(node)
        is_scalar = not (isinstance(node, classes.Condition) or node.ufl_shape)
        if is_scalar and not (node.ufl_free_indices or _has_argument(node)):
            return node
        indices = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = node, self.component(), *(self._index2value[classes.Index(n)] for n in indices)
        if key not in self._expanded:
            self._expanded[key] = super().visit(node)
        return self._expanded[key]

    def variable(self, node: Any) -> Any:
        """Return the expression that it wraps. Any ``diff`` has been taken by now."""
        return self.visit(node.ufl_operands[0])


def pointwise_terms(a: fem.Form) -> list[Term] | None:
    """Return the terms of all cell integrals of a form on straight simplices. Collective.

    The result is ``None`` unless the form came from UFL, and has Basix's own quadrature rules.
    """
    form, options = ORIGINS.get(a, (None, {}))
    if form is None or options.get("form_compiler_options") or options.get("entity_maps"):
        return None
    numbers = compat.cell_integral_numbers(a)
    data = compute_form_data(form, do_append_everywhere_integrals=False, complex_mode=IS_COMPLEX)
    if len(set(numbers)) < len(numbers):
        return None
    try:
        return [
            term
            for group in data.integral_data
            if group.integral_type == "cell"
            for integral in group.integrals
            for term in _terms(a, integral, [_place(n, numbers) for n in group.subdomain_id])
        ]
    except _UnsuitableError:
        return None


def vectorised(options: dict[str, Any]) -> dict[str, Any]:
    """Return a form's keywords, with flags that let the compiler reorder the sums of a kernel."""
    given = options.get("jit_options") or {}
    flags = [*jit.get_options(given)["cffi_extra_compile_args"], *_REORDERING]
    return options | {"jit_options": given | {"cffi_extra_compile_args": flags}}


def _place(subdomain: int | str, numbers: list[int]) -> int:
    return numbers.index(-1 if subdomain == "otherwise" else int(subdomain))


def _terms(a: fem.Form, integral: ufl.Integral, integrals: list[int]) -> list[Term]:
    """Return an integral's terms: scalar or in blocks, and constant in each cell or not."""
    domain, element = integral.ufl_domain(), a.function_spaces[0].element.basix_element
    dim, (points, weights) = a.mesh.topology.dim, _rule(integral, element.cell_type)
    factors = _factors(_Expander().visit(integral.integrand()), {})
    C = np.full((dim, dim + 1, dim, dim + 1), classes.Zero(), dtype=object)
    for ((_, i, m), (_, j, n)), value in factors.items():
        C[i, m, j, n] = value
    maps = np.full((dim + 1, dim + 1), classes.Zero(), dtype=object)
    maps[0, 0], inverse = ufl.as_ufl(1), ufl.JacobianInverse(domain)
    for m, n in np.ndindex(dim, dim):
        maps[m + 1, n + 1] = inverse[m, n]

    # The entries in the reference frame, by slot, for each kind of term.
    kinds: dict[tuple[bool, bool], dict[tuple[int, int], list[Any]]] = defaultdict(dict)
    volume, pairs = abs(ufl.JacobianDeterminant(domain)), list(np.ndindex(dim, dim))
    for rows, columns in product((range(1), range(1, dim + 1)), repeat=2):
        slots = list(product(rows, columns))
        blocks = [[C[i, m, j, n] for m, n in slots] for i, j in pairs]
        zeros = [classes.Zero()] * len(slots)
        if is_scalar := blocks == [blocks[0] if i == j else zeros for i, j in pairs]:
            blocks = blocks[:1]
        if blocks == [zeros]:
            continue
        is_uniform = all(is_cellwise_constant(each) for block in blocks for each in block)
        for m, n in slots:
            turns = [maps[m, k] * maps[n, j] * volume for k, j in slots]
            kinds[is_scalar, is_uniform][m, n] = [
                sum(turn * each for turn, each in zip(turns, block, strict=True))
                for block in blocks
            ]

    values = element.tabulate(1, points)[..., 0]
    terms = []
    for (_, is_uniform), entries in kinds.items():
        test, trial = (values[list(each)] for each in zip(*entries, strict=True))
        table = np.einsum("q,sqm,sqn->qsmn", weights, test, trial)
        table = table.sum(axis=0, keepdims=True) if is_uniform else table
        tensor = ufl.as_matrix(list(zip(*entries.values(), strict=True)))
        form, options = ORIGINS[a]
        try:
            compiled = compat.expression_kernel(
                a, form, tensor, points[: len(table)], vectorised(options)
            )
        except Exception as error:  # FFCx has no one kind for what only its forms may hold.
            raise _UnsuitableError from error
        shape, flat = (len(table), *tensor.ufl_shape), table.reshape(-1, values.shape[2] ** 2)
        terms.append(Term(compiled[0], shape, integrals, *compiled[1:], flat))
    return terms


def _rule(integral: ufl.Integral, cell: basix.CellType) -> tuple[FloatArray, FloatArray]:
    """Return the points and weights that FFCx takes for an integral."""
    given = integral.metadata()
    name, degree = given.get("quadrature_rule", "default"), given.get("quadrature_degree", -1)
    elements = extract_elements(integral)
    if name in ("custom", "vertex") or any(each.has_custom_quadrature for each in elements):
        raise _UnsuitableError
    if any(each.polyset_type != basix.PolysetType.standard for each in elements):
        raise _UnsuitableError
    degree = degree if degree >= 0 else np.max(given["estimated_polynomial_degree"])
    return basix.make_quadrature(cell, int(degree), basix.quadrature.string_to_type(name))


def _factors(node: Any, known: dict[Any, _Factors]) -> _Factors:
    """Return a scalar expression with no free indices as a sum over products of arguments."""
    if node not in known:
        if isinstance(node, ufl.Argument):
            known[node] = {((node.number(), -1, 0),): node}
        elif not _has_argument(node):
            known[node] = {} if isinstance(node, classes.Zero) else {(): node}
        else:
            known[node] = _combined(node, [_factors(each, known) for each in node.ufl_operands])
    return known[node]


def _has_argument(node: Any) -> bool:
    return any(isinstance(each, ufl.Argument) for each in traverse_unique_terminals(node))


def _combined(node: Any, parts: list[_Factors]) -> _Factors:
    """Return the factors of an expression, given those of its operands."""
    operands, total = node.ufl_operands, defaultdict[Any, Any](classes.Zero)
    if isinstance(node, classes.Grad) and isinstance(operands[0], ufl.Argument):
        return parts[0]
    if isinstance(node, classes.Indexed) and isinstance(operands[0], ufl.Argument | classes.Grad):
        (((number, _, _),),), (component, *axis) = parts[0], map(int, operands[1])
        return {((number, component, axis[0] + 1 if axis else 0),): ufl.as_ufl(1)}
    if isinstance(node, classes.Sum):
        for key, value in (*parts[0].items(), *parts[1].items()):
            total[key] += value
    elif isinstance(node, classes.Product):
        for (left, first), (right, second) in product(parts[0].items(), parts[1].items()):
            total[tuple(sorted(left + right))] += first * second
    elif isinstance(node, classes.Division):
        total.update({key: value / operands[1] for key, value in parts[0].items()})
    elif isinstance(node, classes.Conj):
        total.update({key: ufl.conj(value) for key, value in parts[0].items()})
    elif isinstance(node, classes.Conditional):
        for key in sorted(parts[1] | parts[2]):
            total[key] = ufl.conditional(operands[0], *(each.get(key, 0) for each in parts[1:]))
    else:
        raise _UnsuitableError
    return dict(total)
