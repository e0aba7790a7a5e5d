"""All uses of DOLFINx's private attributes, and of what differs between its versions."""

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

from dolfinx_divfree._arrays import FloatArray, IntArray, ranges

_FFI = cffi.FFI()
_MODULES: dict[str, Any] = {}
"""The compiled expressions, whose kernels are known by their addresses alone."""


def unwrapped(thing: Any) -> Any:
    """Return the C++ object of a mesh, space or Function, which DOLFINx may hand out either way."""
    return getattr(thing, "_cpp_object", thing)


def condition_arguments(g: fem.Function, dofs: IntArray) -> tuple[Any, ...]:
    """Return the arguments of ``DirichletBC.__init__`` that give some dofs the values of ``g``."""
    bc = fem.dirichletbc(g, dofs)._cpp_object
    takes_space = "V" in inspect.signature(fem.DirichletBC.__init__).parameters
    return (bc, g.function_space, g) if takes_space else (bc,)


def condition_dtype(bc: fem.DirichletBC) -> np.dtype:
    """Return the scalar type of a condition."""
    g = unwrapped(bc.g)
    return (g.x.array if holds_function(bc) else g.value).dtype


def contains(V: fem.FunctionSpace, bc: fem.DirichletBC) -> bool:
    """Return whether a condition is on a space or one of its parts, and not on a clone."""
    return bool(unwrapped(V).contains(unwrapped(bc.function_space)))


def holds_function(bc: fem.DirichletBC) -> bool:
    """Return whether a condition's values are those of a Function, and not a constant."""
    return hasattr(unwrapped(bc.g), "x")


def fixed_partitioner(ranks: IntArray, starts: IntArray) -> Callable[..., Any]:
    """Return a partitioner that sends cell ``i`` to ``ranks[starts[i]:starts[i + 1]]``."""
    destinations = graph.adjacencylist(ranks.astype(np.int32), starts.astype(np.int32))
    return lambda *_: unwrapped(destinations)


def ghosting_partitioner() -> Callable[..., Any]:
    """Return DOLFINx's default partitioner, with a layer of ghost cells."""
    return mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)


def index_map(comm: MPI.Comm, size: int, ghosts: IntArray, owners: IntArray) -> Any:
    """Return the index map with ``size`` owned indices and these ghosts. Collective."""
    return IndexMap(comm, size, ghosts.astype(np.int64), owners.astype(np.int32), 1217)


def mesh_of_parts(comm: MPI.Comm, topology: Any, geometry: Any, domain: ufl.Mesh) -> mesh.Mesh:
    """Return the mesh of a topology and a geometry that were made apart. Collective."""
    kind = cpp.mesh.Mesh_float64 if geometry.x.dtype == np.float64 else cpp.mesh.Mesh_float32
    return mesh.Mesh(kind(comm, unwrapped(topology), unwrapped(geometry)), domain)


class _RenamedTopology(mesh.Topology):
    """A topology whose ``original_cell_index`` is not that of its C++ object."""

    def __init__(self, topology: mesh.Topology, names: IntArray) -> None:
        super().__init__(unwrapped(topology))
        self._names = np.array(names, dtype=np.int64)
        self._names.flags.writeable = False

    @property
    def original_cell_index(self) -> IntArray:
        """The index of each local cell in the input, which does not depend on the partition."""
        return self._names


def rename_cells(msh: mesh.Mesh, names: IntArray) -> None:
    """Set ``topology.original_cell_index`` as Python sees it, where checkpoint libraries read it.

    The C++ object keeps its own, in which each rank's cells are consecutive. DOLFINx's
    ``transfer_meshtag`` indexes an array by those, and would write past its end with any others.
    """
    msh._topology = _RenamedTopology(msh.topology, names)


def coefficients(form: fem.Form) -> list[Any]:
    """Return the C++ object of each Function in a compiled form."""
    return list(form._cpp_object.coefficients)


def integration_entities(form: fem.Form, kind: fem.IntegralType, index: int) -> IntArray:
    """Return the local cells, or pairs of cell and facet, of one of a form's integrals."""
    return form._cpp_object.domains(kind, index)


def needs_facet_permutations(form: fem.Form) -> bool:
    """Return whether a form's kernels read how their facets are turned."""
    return bool(form._cpp_object.needs_facet_permutations)


def kernel_addresses(form: fem.Form) -> dict[fem.IntegralType, list[int]] | None:
    """Return the kernels of each kind of integral, or ``None`` if FFCx did not make them."""
    compiled = form.ufcx_form
    if compiled is None or isinstance(compiled, list):
        return None
    offsets, name = compiled.form_integral_offsets, f"tabulate_tensor_{form.dtype}"
    return {
        kind: [
            int(_FFI.cast("uintptr_t", getattr(compiled.form_integrals[index], name)))
            for index in range(offsets[kind.value], offsets[kind.value + 1])
        ]
        for kind in fem.IntegralType
    }


def cell_integral_numbers(form: fem.Form) -> list[int]:
    """Return the subdomain of each cell integral of a form that FFCx made; -1 is the whole mesh."""
    compiled, kind = form.ufcx_form, fem.IntegralType.cell.value
    first, last = compiled.form_integral_offsets[kind], compiled.form_integral_offsets[kind + 1]
    return [compiled.form_integral_ids[index] for index in range(first, last)]


def expression_kernel(
    form: fem.Form, origin: ufl.Form, expression: Any, points: FloatArray, options: dict[str, Any]
) -> tuple[int, IntArray, IntArray]:
    """Compile an expression in a form's data. Collective.

    Args:
        form: The compiled form.
        origin: The UFL form that it was made from.
        expression: It is to be evaluated in each cell.
        points: Where, in the reference cell.
        options: The keywords that ``fem.form`` was given.

    Returns:
        The kernel's address, and the columns that it reads of the form's packed coefficients and
        of its packed constants.
    """
    compiler = {"scalar_type": form.dtype}
    compiled, module, _ = jit.ffcx_jit(
        form.mesh.comm, (expression, points), compiler, options.get("jit_options")
    )
    _MODULES[module.__name__] = module

    def functions(each: Any, given: Any) -> list[Any]:
        return [given[each.original_coefficient_positions[n]] for n in range(each.num_coefficients)]

    def columns(wanted: list[Any], packed: list[Any], sizes: list[int]) -> IntArray:
        chosen, ends = [packed.index(each) for each in wanted], np.cumsum([0, *sizes])
        return ranges(ends[chosen], np.diff(ends)[chosen])

    packed, constants = functions(form.ufcx_form, origin.coefficients()), origin.constants()
    wanted = functions(compiled, ufl.algorithms.extract_coefficients(expression))
    return (
        int(_FFI.cast("uintptr_t", getattr(compiled, f"tabulate_tensor_{form.dtype}"))),
        columns(wanted, packed, [f.function_space.element.space_dimension for f in packed]),
        columns(extract_constants(expression), constants, [c.value.size for c in constants]),
    )
