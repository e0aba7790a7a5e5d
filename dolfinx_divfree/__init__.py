"""Divergence-free subspaces and gauges for DOLFINx, by tree-cotree methods."""

try:
    # The binary wheels of DOLFINx load only after mpi4py has loaded the MPI library.
    import petsc4py as _petsc4py  # noqa: F401
    from mpi4py import MPI as _MPI  # noqa: F401

    import dolfinx as _dolfinx
except ImportError as _error:
    raise ImportError(
        f"dolfinx_divfree needs DOLFINx 0.11 with petsc4py, but: {_error}. Get it from conda-forge "
        "(fenics-dolfinx), Spack or the image dolfinx/dolfinx:v0.11.0; or, on x86-64 Linux, "
        "install this package with its extra 'wheels': pip install '.[wheels]' in a checkout."
    ) from _error

if not _dolfinx.__version__.startswith("0.11."):
    raise ImportError(
        f"This release of dolfinx_divfree supports DOLFINx 0.11 alone, and {_dolfinx.__file__} is "
        f"version {_dolfinx.__version__}. Use an environment with DOLFINx 0.11: on x86-64 Linux, "
        "pip install '.[wheels]' in a checkout brings it into a new one. Keep the other version "
        "off PYTHONPATH."
    )

from dolfinx_divfree import io as io
from dolfinx_divfree._applications.hydroelastic.modes import VibrationModes, vibration_modes
from dolfinx_divfree._applications.permeability.tensors import (
    darcy_permeability,
    stokes_permeability,
)
from dolfinx_divfree._applications.permeability.upscaled import Permeability
from dolfinx_divfree._fem.data.flux_bc import FluxBC
from dolfinx_divfree._fem.data.normal_flux import flux_bc
from dolfinx_divfree._fem.data.slip_bc import SlipBC
from dolfinx_divfree._fem.mapping.dof_mapping import DofMapping, Functional
from dolfinx_divfree._meshes.moving import move_split_mesh
from dolfinx_divfree._meshes.periodic import periodic_mesh
from dolfinx_divfree._meshes.refine import barycentric_refine
from dolfinx_divfree._meshes.tags import transfer_meshtag
from dolfinx_divfree._meshes.voxel_mesh import voxel_mesh
from dolfinx_divfree._problems.eigen import Eigenpairs, EigenProblem
from dolfinx_divfree._problems.linear import LinearProblem
from dolfinx_divfree._problems.nonlinear import NonlinearProblem
from dolfinx_divfree._problems.preconditioner import Preconditioner
from dolfinx_divfree._solvers.report import Report
from dolfinx_divfree._spaces.bases.core import betti_numbers
from dolfinx_divfree._spaces.columns import Column
from dolfinx_divfree._spaces.divfree import DivFreeSpace
from dolfinx_divfree._spaces.gauge import CotreeGauge
from dolfinx_divfree._spaces.potential import vector_potential

__version__ = "0.5.0"

__all__ = [
    "Column",
    "CotreeGauge",
    "DivFreeSpace",
    "DofMapping",
    "EigenProblem",
    "Eigenpairs",
    "FluxBC",
    "Functional",
    "LinearProblem",
    "NonlinearProblem",
    "Permeability",
    "Preconditioner",
    "Report",
    "SlipBC",
    "VibrationModes",
    "barycentric_refine",
    "betti_numbers",
    "darcy_permeability",
    "flux_bc",
    "move_split_mesh",
    "periodic_mesh",
    "stokes_permeability",
    "transfer_meshtag",
    "vector_potential",
    "vibration_modes",
    "voxel_mesh",
]
