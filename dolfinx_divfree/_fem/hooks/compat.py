"""All uses of DOLFINx's private attributes, and of the calls that differ between its releases.

Each function is a thin wrapper, so that a new release of DOLFINx needs changes in this file alone.
They come in three groups: boundary conditions, meshes, and the kernels and data of compiled forms.
A *kernel* is the C function that FFCx generates to compute one cell's or one facet's tensor.
"""

import inspect
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import cffi
import numpy as np
import ufl
from dolfinx import cpp, fem, graph, jit, mesh
from dolfinx.common import IndexMap
from ufl.algorithms.analysis import extract_constants

from dolfinx_divfree._arrays import Array, FloatArray, IntArray, ranges

_FFI = cffi.FFI()

_EXPRESSION_MODULES: dict[str, Any] = {}
"""The modules of compiled expressions. They must stay loaded, as callers hold bare addresses."""

_MAX_CELLS_PER_FACET = 2
"""The partitioner asks for this, since a branching manifold mesh would have more."""

_INDEX_MAP_TAG = 1217
"""The MPI tag of the messages that set up an index map. Its value is arbitrary."""


def unwrapped(wrapper: Any) -> Any:
    """Return the C++ object of a mesh, space or Function, which DOLFINx may hand out either way."""
    return getattr(wrapper, "_cpp_object", wrapper)


def shares_values(first: fem.Function, second: fem.Function) -> bool:
    """Return whether two Functions have one vector, as a Function and its ``sub(i)`` do."""
    return unwrapped(first.x) is unwrapped(second.x)


def has_element_of(space: Any, V: fem.FunctionSpace) -> bool:
    """Return whether a space, or its C++ object, has the mesh and the element of another."""
    first, second = unwrapped(space), unwrapped(V)
    return first.mesh is second.mesh and first.element.signature == second.element.signature


# Boundary conditions


def condition_arguments(
    g: fem.Function, dofs: IntArray | list[IntArray], view: fem.FunctionSpace | None = None
) -> tuple[Any, ...]:
    """Return the arguments of ``DirichletBC.__init__``, given those of ``fem.dirichletbc``."""
    bc = fem.dirichletbc(g, dofs, view)._cpp_object
    # DOLFINx 0.11 takes the C++ object alone. Its next release takes the space and values too.
    if "V" in inspect.signature(fem.DirichletBC.__init__).parameters:
        return bc, view or g.function_space, g
    return (bc,)


def condition_values(bc: fem.DirichletBC) -> Array:
    """Return the very array from which a condition takes its values."""
    g = unwrapped(bc.g)
    return g.x.array if holds_function(bc) else g.value


def contains(V: fem.FunctionSpace, bc: fem.DirichletBC) -> bool:
    """Return whether a condition is on a space or one of its subspaces, and not on a clone."""
    return bool(unwrapped(V).contains(unwrapped(bc.function_space)))


def holds_function(bc: fem.DirichletBC) -> bool:
    """Return whether a condition's values are those of a Function, and not a constant."""
    return hasattr(unwrapped(bc.g), "x")


# Meshes


def cell_permutations(msh: mesh.Mesh) -> IntArray:
    """Create all entities of a mesh, and return each local cell's permutation bits. Collective."""
    msh.topology.create_entity_permutations()
    return msh.topology.get_cell_permutation_info()


def facet_permutations(msh: mesh.Mesh) -> IntArray:
    """Return the code by which kernels permute the quadrature points on each local cell's facets.

    :func:`cell_permutations` must have been called on the mesh.
    """
    return msh.topology.get_facet_permutations()


def fixed_partitioner(ranks: IntArray, starts: IntArray) -> Callable[..., Any]:
    """Return a partitioner that sends cell ``i`` to ``ranks[starts[i]:starts[i + 1]]``.

    The first of those ranks owns the cell, and the others get it as a ghost.
    """
    destinations = graph.adjacencylist(ranks.astype(np.int32), starts.astype(np.int32))
    return lambda *_: unwrapped(destinations)


def ghosting_partitioner() -> Callable[..., Any]:
    """Return DOLFINx's default partitioner, with a layer of ghost cells."""
    return mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, _MAX_CELLS_PER_FACET)


def index_map(comm: MPI.Comm, size: int, ghosts: IntArray, owners: IntArray) -> Any:
    """Return a DOLFINx index map. Collective.

    Args:
        comm: Its communicator.
        size: The number of indices that this rank owns.
        ghosts: The global index of each ghost.
        owners: The rank that owns each ghost.
    """
    return IndexMap(comm, size, ghosts.astype(np.int64), owners.astype(np.int32), _INDEX_MAP_TAG)


def mesh_of_parts(comm: MPI.Comm, topology: Any, geometry: Any, domain: ufl.Mesh) -> mesh.Mesh:
    """Return the mesh of a topology and a geometry that were made separately. Collective."""
    is_double = geometry.x.dtype == np.float64
    cpp_class = cpp.mesh.Mesh_float64 if is_double else cpp.mesh.Mesh_float32
    return mesh.Mesh(cpp_class(comm, unwrapped(topology), unwrapped(geometry)), domain)


class _RenumberedTopology(mesh.Topology):
    """A topology whose ``original_cell_index`` is not that of its C++ object."""

    def __init__(self, topology: mesh.Topology, original_indices: IntArray) -> None:
        super().__init__(unwrapped(topology))
        self._original_indices = np.array(original_indices, dtype=np.int64)
        self._original_indices.flags.writeable = False

    @property
    def original_cell_index(self) -> IntArray:
        """The index of each local cell in the input, which does not depend on the partition."""
        return self._original_indices


def set_original_cell_index(msh: mesh.Mesh, original_indices: IntArray) -> None:
    """Set ``topology.original_cell_index`` as Python sees it, where checkpoint libraries read it.

    The C++ object keeps its own, in which each rank's cells are consecutive. DOLFINx's
    ``transfer_meshtag`` indexes an array by those, and would write past its end with any others.
    """
    msh._topology = _RenumberedTopology(msh.topology, original_indices)


# Compiled forms


def coefficients(form: fem.Form) -> list[Any]:
    """Return the C++ object of each Function in a compiled form."""
    return list(form._cpp_object.coefficients)


def integration_entities(form: fem.Form, kind: fem.IntegralType, index: int) -> IntArray:
    """Return what a form's integral number ``index`` of one kind runs over on this rank.

    An entity is a local cell, a local cell with the position of a facet in it, or two such pairs.
    """
    return form._cpp_object.domains(kind, index)


def needs_facet_permutations(form: fem.Form) -> bool:
    """Return whether a form's kernels read the :func:`facet_permutations`."""
    return bool(form._cpp_object.needs_facet_permutations)


def kernel_addresses(form: fem.Form) -> dict[fem.IntegralType, list[int]] | None:
    """Return the kernels of each kind of integral, or ``None`` if FFCx did not make them."""
    compiled = form.ufcx_form
    if compiled is None or isinstance(compiled, list):
        return None
    return {
        kind: [
            _kernel_address(compiled.form_integrals[index], form.dtype)
            for index in _integral_indices(compiled, kind)
        ]
        for kind in fem.IntegralType
    }


def cell_subdomain_ids(form: fem.Form) -> list[int]:
    """Return the subdomain of each cell integral of a form that FFCx made; -1 is the whole mesh."""
    compiled = form.ufcx_form
    indices = _integral_indices(compiled, fem.IntegralType.cell)
    return [compiled.form_integral_ids[index] for index in indices]


def expression_kernel(
    form: fem.Form, origin: ufl.Form, expression: Any, points: FloatArray, options: dict[str, Any]
) -> tuple[int, IntArray, IntArray]:
    """Compile a UFL expression in the coefficients and constants of a form. Collective.

    Args:
        form: The compiled form.
        origin: The UFL form that it was made from.
        expression: The expression, which is to be evaluated in each cell.
        points: The points of the reference cell at which it is evaluated.
        options: The keywords that ``fem.form`` was given.

    Returns:
        The kernel's address, the columns of the form's packed coefficients that the kernel reads,
        and the entries of the form's packed constants that it reads.
    """
    compiler_options = {"scalar_type": form.dtype}
    compiled, module, _ = jit.ffcx_jit(
        form.mesh.comm, (expression, points), compiler_options, options.get("jit_options")
    )
    _EXPRESSION_MODULES[module.__name__] = module

    form_functions = _packed_functions(form.ufcx_form, origin.coefficients())
    used_functions = _packed_functions(compiled, ufl.algorithms.extract_coefficients(expression))
    function_sizes = [f.function_space.element.space_dimension for f in form_functions]
    form_constants = origin.constants()
    constant_sizes = [constant.value.size for constant in form_constants]
    return (
        _kernel_address(compiled, form.dtype),
        _packed_positions(used_functions, form_functions, function_sizes),
        _packed_positions(extract_constants(expression), form_constants, constant_sizes),
    )


def _integral_indices(ufcx_form: Any, kind: fem.IntegralType) -> range:
    """Return where the integrals of one kind stand in FFCx's list of all of a form's."""
    offsets = ufcx_form.form_integral_offsets
    return range(offsets[kind.value], offsets[kind.value + 1])


def _kernel_address(compiled: Any, dtype: np.dtype) -> int:
    """Return the address of the kernel of one of FFCx's integrals or expressions."""
    return int(_FFI.cast("uintptr_t", getattr(compiled, f"tabulate_tensor_{dtype}")))


def _packed_functions(compiled: Any, functions: Any) -> list[Any]:
    """Return those Functions of a UFL form or expression that FFCx has kept, in its order."""
    positions = compiled.original_coefficient_positions
    return [functions[positions[n]] for n in range(compiled.num_coefficients)]


def _packed_positions(wanted: list[Any], packed: list[Any], sizes: list[int]) -> IntArray:
    """Return where some items' values are, if all items are packed end to end with these sizes."""
    chosen = [packed.index(item) for item in wanted]
    offsets = np.cumsum([0, *sizes])
    return ranges(offsets[chosen], np.diff(offsets)[chosen])
