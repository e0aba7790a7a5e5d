"""Parts of a mesh's boundary, named by measures such as ``ds(2)`` or ``ds((3, 4))``."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from dolfinx_divfree._arrays import SCALAR, FloatArray, IntArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._parallel.messages import allreduce, anywhere


def require_velocities(V: Any, user: str) -> None:
    """Refuse a space that is not one of continuous vector Lagrange elements."""
    is_whole = isinstance(V, fem.FunctionSpace) and not V.component()
    element = V.ufl_element() if is_whole else None
    if not (
        element
        and element.family_name == "P"
        and not element.discontinuous
        and V.value_shape == (V.mesh.topology.dim,)
    ):
        raise ValueError(
            f'{user} needs a space like ("Lagrange", degree, (dim,)). Of a mixed space, collapse '
            "the velocity's part."
        )


def boundary_facets(mesh: Mesh) -> IntArray:
    """Return the owned facets on the boundary. Collective."""
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return np.asarray(exterior_facet_indices(mesh.topology))


def facets_of(mesh: Mesh, measure: Any, name: str) -> IntArray:
    """Return the owned boundary facets of a measure, or raise if no rank has any. Collective.

    Args:
        mesh: The mesh that it must be on.
        measure: The user's argument.
        name: What it stands for, for an error.
    """
    is_ds = isinstance(measure, ufl.Measure) and measure.integral_type() == "exterior_facet"
    tags = measure.subdomain_data() if is_ds else None
    if not hasattr(tags, "find") or measure.subdomain_id() == "everywhere":
        raise ValueError(
            f'Give {name} as a measure such as ds(2), where ds = ufl.Measure("ds", mesh, '
            "subdomain_data=facet_tags)."
        )
    assert tags is not None
    facets_in_tags = tags.topology.index_map(tags.dim).size_global
    boundary = boundary_facets(mesh)
    if facets_in_tags != mesh.topology.index_map(mesh.topology.dim - 1).size_global:
        raise ValueError(
            f"The tags of {name} are not those of this mesh's facets. After barycentric_refine, "
            "carry them over by transfer_meshtag."
        )
    numbers = np.ravel(measure.subdomain_id()).tolist()
    by_number = [np.intersect1d(tags.find(number), boundary) for number in numbers]
    for number, facets in zip(numbers, by_number, strict=True):
        if not anywhere(mesh.comm, facets.size):
            raise ValueError(f"The tag {number} of {name} is on no facet of the boundary.")
    return np.unique(np.concatenate(by_number))


def facets_of_outlets(mesh: Mesh, outlets: Any) -> list[IntArray]:
    """Return :func:`facets_of` for each of a list of outlets. Collective."""
    if not isinstance(outlets, list | tuple) or not outlets:
        raise ValueError("Give the outlets as a list of measures, such as [ds(3), ds(4)].")
    return [facets_of(mesh, outlet, "an outlet") for outlet in outlets]


def require_apart(mesh: Mesh, openings: list[IntArray]) -> None:
    """Refuse openings, given by their owned facets, of which two overlap. Collective."""
    together = np.concatenate(openings)
    message = "Two openings share facets. Name each part of the boundary once."
    require(mesh.comm, np.unique(together).size == together.size, message)


def integrals(forms: list[fem.Form]) -> FloatArray:
    """Return the real part of each of some compiled functionals, over all ranks. Collective."""
    own = np.array([fem.assemble_scalar(form) for form in forms], dtype=SCALAR)
    return np.asarray(allreduce(forms[0].mesh.comm, own).real)
