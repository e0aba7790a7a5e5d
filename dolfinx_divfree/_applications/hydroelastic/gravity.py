"""The two checks that keep a problem with gravity within the model.

Gravity acts on the free surface alone, with the energy ``rho g`` times the integral of the squared
elevation. The whole energy of the fluid's weight has a like term on the wet walls::

    rho g integral of (w . n) (w . up)

for the solid's displacement ``w``, and further terms for the walls' prestress. Together they vanish
when a tank is lifted whole, but the surface's term alone does not. So it would give a tank that is
free, or softly mounted, a stiffness that the real one lacks, and leave out a floating body's.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_divfree._applications.hydroelastic.materials import FluidMaterial
from dolfinx_divfree._applications.hydroelastic.shapes import ModeShapes
from dolfinx_divfree._applications.hydroelastic.solid import Solid
from dolfinx_divfree._arrays import SCALAR
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._parallel.messages import allreduce

_MOST_OMITTED = 0.03
"""The most by which the walls' term may change a frequency, relatively."""
_CURE = (
    "For the modes of the walls, leave gravity out. For the sloshing in a rigid tank, give a mesh "
    "of the fluid alone."
)


def require_held_solid(solid: Solid) -> None:
    """Refuse gravity if some piece of the solid can move without strain."""
    if solid.rigid.shape[1]:
        raise ValueError(
            "Under gravity the solid must be held, but it or a piece of it is free to move. Its "
            f"weight and its buoyancy are not modelled. List clamped_facets for each piece. {_CURE}"
        )


def require_negligible_weight(modes: ModeShapes, liquid: FluidMaterial) -> None:
    """Refuse modes whose frequencies the walls' term would change. Collective."""
    solid = modes.pencil.solid
    fluid = modes.pencil.fluid
    assert solid is not None and fluid is not None and fluid.up is not None
    part = solid.part
    comm = part.complex.comm
    wet = np.flatnonzero(part.complex.facets.mark(part.complex.cell_facets[part.wet]))
    tags = mesh.meshtags(part.mesh, part.complex.dim - 1, wet.astype(np.int32), 1)
    w = fem.Function(solid.space, dtype=SCALAR)
    up = fem.Constant(part.mesh, fluid.up.astype(SCALAR))
    integrand = ufl.inner(ufl.dot(w, ufl.FacetNormal(part.mesh)), ufl.dot(w, up))
    form = fem.form(integrand * ufl.ds(1, domain=part.mesh, subdomain_data=tags), dtype=SCALAR)

    integrals = []
    for dofs in modes.solid_dofs:
        w.x.array[:] = solid.function(dofs).x.array
        integrals.append(fem.assemble_scalar(form))
    weight = liquid.gravity * largest(comm, liquid.density)
    # A mode of unit mass has the energy omega^2. Its frequency changes by half as much.
    changes = weight * np.abs(allreduce(comm, np.array(integrals))) / (2 * modes.frequencies**2)
    if changes.max() > _MOST_OMITTED:
        worst = changes.argmax()
        raise ValueError(
            "The solid is too soft for gravity: the fluid's weight on it would change the mode "
            f"of {modes.frequencies[worst]:.4g} rad/s by about {changes[worst]:.0%}, and is not "
            f"modelled. {_CURE}"
        )
