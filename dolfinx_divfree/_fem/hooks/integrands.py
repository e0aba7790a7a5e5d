"""A bilinear form on vector Lagrange elements, as coefficients that multiply fixed tables.

At a point, any integrand in the values and gradients of a test function ``v`` and a trial function
``u`` is ``sum C[i, m, j, n] D_m v_i D_n u_j``. Here ``i`` and ``j`` are components, ``D_0`` is the
value, and ``D_1`` to ``D_dim`` are the partial derivatives. UFL gives each entry of ``C`` as an
expression. Once the Jacobian is absorbed into ``C``, the block ``(i, j)`` of a cell's matrix is

    A[k, l] = sum over q, m, n of C[i, m, j, n](x_q) * (w_q D_m phi_k(X_q) D_n phi_l(X_q)),

with ``phi`` the scalar basis functions, ``X_q`` and ``w_q`` the quadrature rule on the reference
cell, and ``x_q`` the image of ``X_q``. The second factor is one table for all cells. So the cell
matrices are one product of dense matrices, which takes far less time than the form's own kernel.

Two facts, which are read off the expressions, make that product small. An entry that is constant in
each cell needs one point. And what acts on all components alike, as mass, diffusion and transport
do, is one scalar matrix. The entries of ``C`` are grouped by those two facts into *terms*.

This module derives the terms symbolically and compiles them. ``terms.py`` evaluates them.
"""

from collections import defaultdict
from collections.abc import Collection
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
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from dolfinx_divfree._arrays import IS_COMPLEX, Array, FloatArray, IntArray
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.forms import ORIGINS

_VECTORISATION_FLAGS = [
    "-ftree-vectorize",
    "-funroll-loops",
    "-fassociative-math",
    "-fno-signed-zeros",
    "-fno-trapping-math",
]
"""These let a C compiler reorder sums. Unlike ``-ffast-math``, they keep NaN and denormals."""

type _Monomials = dict[tuple[tuple[int, int, int], ...], Any]
"""A scalar UFL expression as a polynomial in the ``D_m v_i`` and the ``D_n u_j``.

A key lists the factors of a monomial, and its value is the UFL coefficient. A factor is a triple:
0 for ``v`` or 1 for ``u``, the component, and the number of ``D``.
"""

type _TermEntries = dict[tuple[int, int], list[Any]]
"""The entries of ``C`` in one term: for each pair ``(m, n)``, the UFL expression of each block."""


@dataclass(frozen=True)
class Term:
    """Some entries of ``C`` in one integral, with the Jacobian absorbed, and their table.

    Attributes:
        kernel: The address of a compiled kernel that evaluates the entries in one cell.
        shape: The shape ``(points, blocks, pairs (m, n))`` of the kernel's result. There is one
            block for all components, or one for each pair ``(i, j)``.
        integrals: The indices of the compiled form's cell integrals that contain the term.
        coefficients: The columns of the form's packed coefficients that the kernel reads.
        constants: The entries of the form's packed constants that the kernel reads.
        table: The reference table, with shape ``(points * pairs (m, n), nodes * nodes)``.
    """

    kernel: int
    shape: tuple[int, ...]
    integrals: list[int]
    coefficients: IntArray
    constants: IntArray
    table: FloatArray

    @property
    def num_blocks(self) -> int:
        """The number of blocks: 1 if the term acts on all components alike, else ``dim**2``."""
        return self.shape[1]


class _UnsuitableError(Exception):
    """An integral cannot be written as terms, for example because it has second derivatives."""


def pointwise_terms(a: fem.Form) -> list[Term] | None:
    """Return the terms of all cell integrals of a form on straight simplices. Collective.

    The result is ``None`` unless the package compiled the form from UFL with FFCx's default
    options, and every cell integral has one of Basix's quadrature rules and first derivatives at
    most.
    """
    form, options = ORIGINS.get(a, (None, {}))
    if form is None or options.get("form_compiler_options") or options.get("entity_maps"):
        return None
    subdomain_ids = compat.cell_subdomain_ids(a)
    data = compute_form_data(form, do_append_everywhere_integrals=False, complex_mode=IS_COMPLEX)
    if len(set(subdomain_ids)) < len(subdomain_ids):
        return None  # A subdomain would not identify its compiled integral.
    terms = []
    try:
        for group in data.integral_data:
            if group.integral_type != "cell":
                continue
            for integral in group.integrals:
                indices = [_integral_index(each, subdomain_ids) for each in group.subdomain_id]
                terms += _terms_of_integral(a, integral, indices)
    except _UnsuitableError:
        return None
    return terms


def with_vectorisation(options: dict[str, Any]) -> dict[str, Any]:
    """Return keywords for ``fem.form``, with flags added that let the compiler reorder sums."""
    jit_options = options.get("jit_options") or {}
    flags = [*jit.get_options(jit_options)["cffi_extra_compile_args"], *_VECTORISATION_FLAGS]
    return options | {"jit_options": jit_options | {"cffi_extra_compile_args": flags}}


def monomials_of(integrand: Any, without: Collection[fem.Function] = ()) -> _Monomials:
    """Return an integrand as a polynomial in its arguments; with second derivatives, nothing.

    Its derivatives must have been expanded. A scalar argument has the component -1, and its
    gradient the axis as its component. Terms that hold one of some Functions are left out.
    """
    expanded = _Expander().visit(integrand)
    left_out: dict[Any, _Monomials] = {}
    holds_argument: set[Any] = set()
    holds_function: set[Any] = set()
    for node in unique_post_traversal(expanded):
        if isinstance(node, ufl.Argument) or holds_argument.intersection(node.ufl_operands):
            holds_argument.add(node)
        elif any(node is each for each in without) or holds_function.intersection(
            node.ufl_operands
        ):
            holds_function.add(node)
            left_out[node] = {}
    try:
        return _monomials(expanded, left_out)
    except _UnsuitableError:
        return {}


def _integral_index(subdomain: int | str, subdomain_ids: list[int]) -> int:
    """Return which of a compiled form's cell integrals is over a subdomain, as UFL names it."""
    return subdomain_ids.index(-1 if subdomain == "otherwise" else int(subdomain))


def _terms_of_integral(a: fem.Form, integral: ufl.Integral, indices: list[int]) -> list[Term]:
    """Derive and compile the terms of one UFL integral, of which there are at most four.

    Args:
        a: The compiled form.
        integral: One of its cell integrals, after UFL's preprocessing.
        indices: The compiled form's cell integrals that contain it.
    """
    element = a.function_spaces[0].element.basix_element
    points, weights = _rule(integral, element.cell_type)
    C = _coefficient_tensor(integral.integrand(), a.mesh.topology.dim)
    entries_by_kind = _entries_on_reference_cell(C, integral.ufl_domain())

    form, options = ORIGINS[a]
    basis = element.tabulate(1, points)[..., 0]
    num_nodes = basis.shape[2]
    terms = []
    for (_, is_constant), entries in entries_by_kind.items():
        test = basis[[m for m, _ in entries]]
        trial = basis[[n for _, n in entries]]
        table = np.einsum("q,sqm,sqn->qsmn", weights, test, trial)
        if is_constant:
            table = table.sum(axis=0, keepdims=True)
        num_points = len(table)
        entries_by_block = list(zip(*entries.values(), strict=True))
        expression = ufl.as_matrix(entries_by_block)
        try:
            kernel, coefficients, constants = compat.expression_kernel(
                a, form, expression, points[:num_points], with_vectorisation(options)
            )
        except Exception as error:
            # FFCx raises errors of many types for what a form may hold and an expression may not.
            raise _UnsuitableError from error
        shape = (num_points, *expression.ufl_shape)
        flat_table = table.reshape(-1, num_nodes**2)
        terms.append(Term(kernel, shape, indices, coefficients, constants, flat_table))
    return terms


def _rule(integral: ufl.Integral, cell: basix.CellType) -> tuple[FloatArray, FloatArray]:
    """Return the quadrature points and weights that FFCx takes for an integral."""
    metadata = integral.metadata()
    name = metadata.get("quadrature_rule", "default")
    elements = extract_elements(integral)
    if name in ("custom", "vertex") or any(element.has_custom_quadrature for element in elements):
        raise _UnsuitableError
    if any(element.polyset_type != basix.PolysetType.standard for element in elements):
        raise _UnsuitableError
    degree = metadata.get("quadrature_degree", -1)
    if degree < 0:
        degree = np.max(metadata["estimated_polynomial_degree"])
    return basix.make_quadrature(cell, int(degree), basix.quadrature.string_to_type(name))


def _coefficient_tensor(integrand: Any, dim: int) -> Array:
    """Return ``C[i, m, j, n]`` for physical derivatives, as an array of UFL expressions."""
    monomials = _monomials(_Expander().visit(integrand), {})
    C = np.full((dim, dim + 1, dim, dim + 1), classes.Zero(), dtype=object)
    for ((_, i, m), (_, j, n)), coefficient in monomials.items():
        C[i, m, j, n] = coefficient
    return C


def _entries_on_reference_cell(C: Array, domain: ufl.Mesh) -> dict[tuple[bool, bool], _TermEntries]:
    """Absorb the Jacobian into ``C``, and group its entries into terms.

    Returns:
        The entries of each term. The key says whether it acts on all components alike, and whether
        it is constant in each cell.
    """
    dim = len(C)
    # The physical D_k is the sum over m of chain_rule[m, k] times the reference D_m.
    chain_rule = np.full((dim + 1, dim + 1), classes.Zero(), dtype=object)
    chain_rule[0, 0] = ufl.as_ufl(1)
    inverse_jacobian = ufl.JacobianInverse(domain)
    for m, k in np.ndindex(dim, dim):
        chain_rule[m + 1, k + 1] = inverse_jacobian[m, k]
    volume = abs(ufl.JacobianDeterminant(domain))

    entries_by_kind: dict[tuple[bool, bool], _TermEntries] = defaultdict(dict)
    component_pairs = list(np.ndindex(dim, dim))
    value = range(1)
    gradient = range(1, dim + 1)
    # The chain rule mixes the derivatives of a gradient, so those stay in one term.
    for on_test, on_trial in product((value, gradient), repeat=2):
        derivative_pairs = list(product(on_test, on_trial))
        blocks = [[C[i, m, j, n] for m, n in derivative_pairs] for i, j in component_pairs]
        zero_block = [classes.Zero()] * len(derivative_pairs)
        is_scalar = blocks == [blocks[0] if i == j else zero_block for i, j in component_pairs]
        if is_scalar:
            blocks = blocks[:1]
        if blocks == [zero_block]:
            continue
        is_constant = all(is_cellwise_constant(entry) for block in blocks for entry in block)
        for m, n in derivative_pairs:
            factors = [
                chain_rule[m, physical_m] * chain_rule[n, physical_n] * volume
                for physical_m, physical_n in derivative_pairs
            ]
            entries_by_kind[is_scalar, is_constant][m, n] = [
                sum(factor * entry for factor, entry in zip(factors, block, strict=True))
                for block in blocks
            ]
    return entries_by_kind


class _Expander(IndexExpander):
    """UFL's ``expand_indices``, in a time that is linear in the number of distinct subexpressions.

    It writes out the sums over indices, so that only scalar operations act on the test and trial
    functions. UFL's own visits a subexpression once for each path to it, and gives all components
    of a ``variable`` the value of the first.
    """

    def __init__(self) -> None:
        super().__init__()
        self._expanded: dict[tuple[Any, ...], Any] = {}

    def visit(self, node: Any) -> Any:
        """Return the current component of a node, for the current values of its free indices."""
        if isinstance(node, classes.MultiIndex):
            return super().visit(node)
        free_indices: tuple[int, ...] = ()
        # A condition has neither a shape nor indices to ask for.
        if not isinstance(node, classes.Condition):
            free_indices = node.ufl_free_indices
            if not (node.ufl_shape or free_indices or _has_argument(node)):
                return node  # A scalar coefficient can stay as it is.
        index_values = [self._index2value[classes.Index(count)] for count in free_indices]
        key = (node, self.component(), *index_values)
        if key not in self._expanded:
            self._expanded[key] = super().visit(node)
        return self._expanded[key]

    def variable(self, node: Any) -> Any:
        """Return the expression that a ``variable`` wraps. Any ``diff`` has been taken by now."""
        return self.visit(node.ufl_operands[0])


def _has_argument(node: Any) -> bool:
    """Return whether an expression contains a test or a trial function."""
    return any(isinstance(terminal, ufl.Argument) for terminal in traverse_unique_terminals(node))


def _monomials(node: Any, cache: dict[Any, _Monomials]) -> _Monomials:
    """Return an expanded expression as a polynomial in the test and trial functions.

    Args:
        node: The expression, which has no free indices.
        cache: The results for the subexpressions that have been visited. It is added to.
    """
    if node not in cache:
        if isinstance(node, ufl.Argument):
            # The component is not known yet. The Indexed node above this one sets it.
            cache[node] = {((node.number(), -1, 0),): node}
        elif isinstance(node, classes.Zero):
            cache[node] = {}
        elif not _has_argument(node):
            cache[node] = {(): node}
        else:
            of_operands = [_monomials(operand, cache) for operand in node.ufl_operands]
            cache[node] = _apply_operator(node, of_operands)
    return cache[node]


def _apply_operator(node: Any, of_operands: list[_Monomials]) -> _Monomials:
    """Return the monomials of an expression, given those of each of its operands."""
    operands = node.ufl_operands
    if isinstance(node, classes.Grad) and isinstance(operands[0], ufl.Argument):
        return of_operands[0]  # The Indexed node above this one sets the derivative.
    if isinstance(node, classes.Indexed) and isinstance(operands[0], ufl.Argument | classes.Grad):
        (only_monomial,) = of_operands[0]
        ((argument_number, _, _),) = only_monomial
        component, *axes = map(int, operands[1])
        derivative = axes[0] + 1 if axes else 0
        return {((argument_number, component, derivative),): ufl.as_ufl(1)}

    result = defaultdict[Any, Any](classes.Zero)
    if isinstance(node, classes.Sum):
        for summand in of_operands:
            for monomial, coefficient in summand.items():
                result[monomial] += coefficient
    elif isinstance(node, classes.Product):
        left, right = of_operands
        for left_monomial, left_coefficient in left.items():
            for right_monomial, right_coefficient in right.items():
                monomial = tuple(sorted(left_monomial + right_monomial))
                result[monomial] += left_coefficient * right_coefficient
    elif isinstance(node, classes.Division):
        for monomial, coefficient in of_operands[0].items():
            result[monomial] = coefficient / operands[1]
    elif isinstance(node, classes.Conj):
        # The basis functions are real.
        for monomial, coefficient in of_operands[0].items():
            result[monomial] = ufl.conj(coefficient)
    elif isinstance(node, classes.Conditional):
        _, if_true, if_false = of_operands
        for monomial in sorted(if_true | if_false):
            result[monomial] = ufl.conditional(
                operands[0], if_true.get(monomial, 0), if_false.get(monomial, 0)
            )
    else:
        raise _UnsuitableError
    return dict(result)
