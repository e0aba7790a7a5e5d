"""Darcy flow on public data: a reservoir, a rock and a CAD mesh, each with walls."""

import os
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers.grids import boundary_facets
from helpers.mesh_files import read_mesh
from scipy import ndimage

from dolfinx_divfree import voxel_mesh
from timings.spe10 import MILLIDARCY

NAMES = ("SPE10", "Berea", "Palace")


def real_problem(
    name: str, degree: int
) -> tuple[fem.FunctionSpace, ufl.Form, ufl.Form, np.ndarray]:
    """Return the space, ``a``, ``L`` and the walls, for a unit drop of pressure."""
    folder = Path(os.environ["DIVFREE_DATA"])
    if name == "Palace":
        domain = read_mesh(folder / "meshes" / "palace_cpw_wave.msh")
        msh, (inlet, outlet) = domain.mesh, domain.openings("port1", "port2")
        resistance = 1.0
    else:
        if name == "SPE10":
            with np.load(folder / "spe10" / "model2.npz") as file:
                permeability = MILLIDARCY * np.stack(
                    [file[k].T for k in ("kx", "kx", "kz")], axis=3
                )
            conducts, spacing, axis = permeability[..., 0] > 0, np.array([6.096, 3.048, 0.6096]), 1
        else:
            with np.load(folder / "rock" / "berea_200.npz") as file:
                conducts, spacing, axis = file["im"], np.full(3, 5.345e-6), 0
            # Sealed pores would make the mixed system singular.
            pores = ndimage.label(conducts)[0]
            conducts &= np.isin(pores, pores[[0, -1]])
        msh, voxel = voxel_mesh(conducts, spacing)
        boundary = boundary_facets(msh)
        along = mesh.compute_midpoints(msh, 2, boundary)[:, axis] / spacing[axis]
        inlet, outlet = boundary[along < 0.1], boundary[along > conducts.shape[axis] - 0.1]
        resistance = 1e-3 / permeability[voxel].astype(float) if name == "SPE10" else 1.0

    V = fem.functionspace(msh, ("RT", degree))
    r = fem.Function(fem.functionspace(msh, ("DG", 0, (3,) if name == "SPE10" else ())))
    r.x.array.reshape(-1, r.ufl_element().block_size)[r.function_space.dofmap.list[:, 0]] = (
        resistance
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner((ufl.diag(r) if r.ufl_shape else r) * u, v) * ufl.dx(degree=2 * degree)
    ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 2, inlet, 1))
    walls = np.setdiff1d(boundary_facets(msh), np.r_[inlet, outlet])
    return V, a, -ufl.inner(ufl.FacetNormal(msh), v) * ds(1), walls
