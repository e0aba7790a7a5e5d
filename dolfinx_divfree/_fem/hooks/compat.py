"""All uses of DOLFINx's private attributes, and of what differs between its versions."""

import inspect
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import cffi
import numpy as np
import ufl
from dolfinx import cpp, fem, graph, mesh
from dolfinx.common import IndexMap

from dolfinx_divfree._arrays import Array, IntArray

_FFI = cffi.FFI()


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


def set_original_cells(msh: mesh.Mesh, indices: IntArray) -> None:
    """Set ``topology.original_cell_index``."""
    unwrapped(msh.topology).original_cell_index = np.ascontiguousarray(indices, np.int64)


def coefficient_values(form: fem.Form) -> list[Array]:
    """Return the local dofs of each Function in a compiled form."""
    return [u.x.array for u in form._cpp_object.coefficients]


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
