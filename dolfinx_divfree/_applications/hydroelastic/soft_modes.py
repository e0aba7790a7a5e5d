"""Rough lowest modes of a solid, by which ``locking.py`` finds those that a low degree misses.

A few steps of subspace iteration approximate the lowest modes of ``K u = omega^2 M u``. Here ``K``
is the stiffness matrix, and ``M`` is a lumped mass that acts on the mean displacement of each cell.
A mode's inertial force ``f`` is then constant in each cell, and so means the same at every degree.

The work ``f^T K^-1 f`` of that force is proportional to ``1 / omega^2``. So applying the same ``f``
to the solid at a lower degree tells how much higher its frequency is, for the price of one solve.

Forces and mean displacements are *cell fields*, of shape ``(fields, cells, dim)``. The solid's
submesh has no ghost cells. Dofs have the shape ``(fields, owned dofs)``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_divfree._applications.hydroelastic.admissible import pseudo_inverse
from dolfinx_divfree._applications.hydroelastic.materials import ElasticMaterial, FluidMaterial
from dolfinx_divfree._applications.hydroelastic.parts import Part
from dolfinx_divfree._applications.hydroelastic.stiffness import Stiffness
from dolfinx_divfree._applications.hydroelastic.walls import facet_area_vectors
from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.reference.polynomials import quadrature
from dolfinx_divfree._parallel.messages import allreduce, broadcast

NUM_SOFT_MODES = 8
"""The number of vectors in the subspace iteration, and so the most modes that are compared."""
_NUM_ITERATIONS = 3
"""Its number of steps. Few are needed, since both degrees are compared under the same forces."""
_SOLVE_ERROR = 1e-2
"""The relative error of its solves by iteration. The work of a force has the square of that."""
_ADDED_MASS_DEPTH_RATIO = 10
"""The layer of fluid that stands in for the added mass is at least this many times thinner than the
solid is large. Only the fluid near a wall moves with it, however much there is."""
_NULL_ENERGY = 1e-10
"""A combination of the vectors with at most this share of the largest energy is dropped as
dependent. That happens where the mesh has fewer modes than there are vectors."""
_NOISE_WAVENUMBER = 1e4
"""The typical wavenumber of the starting vectors, in radians over the size of the mesh. It is so
high that the values in neighbouring cells are unrelated."""


@dataclass(frozen=True)
class _Modes:
    """Approximate modes, softest first, each with ``u^T K u = 1``.

    Attributes:
        forces: Their inertial forces, as cell fields.
        dofs: The displacements under those forces.
    """

    forces: FloatArray
    dofs: FloatArray


class SoftModes:
    """A solid, with its lowest modes found roughly when they are first needed.

    Every method is collective.

    Attributes:
        stiffness: The solid, with its solver.
    """

    def __init__(self, stiffness: Stiffness, masses: FloatArray) -> None:
        """Take the solid, and the mass that moves with each of its cells."""
        solid = stiffness.solid
        self.stiffness = stiffness
        self._solid = solid
        self._masses = masses[:, None]
        self._complex = solid.part.complex
        self._element = solid.space.ufl_element().basix_element
        self._averaging = self._averaging_matrix()

    def frequency_excess(self, lower_degree: "SoftModes", count: int) -> float:
        """Return the most by which a lower degree raises one of the lowest frequencies, relatively.

        Args:
            lower_degree: The same solid with elements of a lower degree.
            count: The number of modes to compare. At most ``NUM_SOFT_MODES`` are.
        """
        forces = self._modes.forces[:count]
        displacements = lower_degree.cell_means(lower_degree.solve(forces))
        # At this degree the work of each force is 1.
        work = self._products(forces, displacements).diagonal()
        frequency_ratios = np.maximum(work, 1e-300) ** -0.5
        return float(np.max(frequency_ratios, initial=1) - 1)

    def solve(self, forces: FloatArray) -> FloatArray:
        """Return the dofs of the displacements under cell fields of force, to about two digits.

        The forces must do no work on the rigid motions.
        """
        num_fields, num_cells, dim = forces.shape
        solid = self._solid
        if not num_fields:
            return np.empty((0, solid.layout.size))
        loads = self._averaging.T @ forces.transpose(1, 0, 2).reshape(num_cells, num_fields * dim)
        loads = solid.nodes.reduce(loads)
        loads = loads.reshape(-1, num_fields, dim).transpose(1, 0, 2).reshape(num_fields, -1)
        return self.stiffness.solve(loads * solid.free, _SOLVE_ERROR).real

    def cell_means(self, dofs: FloatArray) -> FloatArray:
        """Return the mean of some displacements in each cell, as cell fields."""
        values = self._nodal_values(dofs)
        num_nodes, num_fields, dim = values.shape
        means = self._averaging @ values.reshape(num_nodes, num_fields * dim)
        return np.asarray(means.reshape(len(means), num_fields, dim).transpose(1, 0, 2))

    @cached_property
    def _modes(self) -> _Modes:
        """The result of the subspace iteration, which stays orthogonal to the rigid motions."""
        motions = self._noise()
        rigid_dofs = self._solid.rigid.T
        rigid = self.cell_means(rigid_dofs)
        # A motion's products with these are the coefficients of its rigid part.
        gram = self._products(rigid, self._masses * rigid)
        rigid_duals = np.tensordot(pseudo_inverse(gram), self._masses * rigid, 1)

        for _ in range(_NUM_ITERATIONS):
            motions = motions - np.tensordot(self._products(motions, rigid_duals), rigid, 1)
            forces = self._masses * motions
            dofs = self.solve(forces)
            dofs -= self._products(self.cell_means(dofs), rigid_duals) @ rigid_dofs
            motions = self.cell_means(dofs)
            coefficients, modal_masses = self._rayleigh_ritz(forces, motions)
            if not len(coefficients):
                break
            to_unit_mass = coefficients / np.sqrt(np.abs(modal_masses))[:, None]
            motions = np.tensordot(to_unit_mass, motions, 1)
        return _Modes(np.tensordot(coefficients, forces, 1), coefficients @ dofs)

    def _noise(self) -> Array:
        """Return the starting vectors, as cell fields.

        They depend on the place alone, and so are the same on any number of ranks.
        """
        mesh = self._complex.mesh
        dim = self._complex.dim
        low, high = geometry.bounding_box(mesh)
        x = (geometry.node_coordinates(mesh, slice(None)).mean(axis=1) - low) / (high - low).max()
        rng = np.random.default_rng(0)
        wave_vectors = rng.normal(0, _NOISE_WAVENUMBER, (NUM_SOFT_MODES, dim, dim))
        return np.cos(x @ wave_vectors) / np.sqrt(self._masses)

    def _rayleigh_ritz(self, forces: Array, motions: Array) -> tuple[FloatArray, FloatArray]:
        """Return the best approximate modes in the span of the motions that some forces cause.

        Returns:
            The coefficients of each mode, by row, for unit energy and with the softest first; and
            their modal masses, which are ``1 / omega^2``.
        """
        energies, directions = np.linalg.eigh(self._products(forces, motions))
        is_kept = energies > _NULL_ENERGY * energies.max(initial=0)
        unit_energy = directions[:, is_kept] / np.sqrt(energies[is_kept])
        mass = unit_energy.T @ self._products(motions, self._masses * motions) @ unit_energy
        modal_masses, eigenvectors = np.linalg.eigh(mass)
        coefficients = (unit_energy @ eigenvectors).T
        # The broadcast makes all ranks agree on the signs, and on the basis of an eigenspace.
        return broadcast(self._complex.comm, (coefficients[::-1], modal_masses[::-1]))

    def _averaging_matrix(self) -> sparse.csr_array:
        """Return the matrix from values at the local nodes to their mean on each reference cell."""
        points, weights = quadrature(self._complex.reference.type, self._solid.degree)
        basis_means = weights @ self._element.tabulate(0, points)[0, ..., 0] / weights.sum()
        cell_nodes = self._solid.space.dofmap.list
        num_cells = len(cell_nodes)
        row_starts = basis_means.size * np.arange(num_cells + 1)
        return sparse.csr_array(
            (np.tile(basis_means, num_cells), cell_nodes.ravel(), row_starts),
            shape=(num_cells, self._solid.nodes.size),
        )

    def _nodal_values(self, dofs: Array) -> Array:
        """Return dofs as an array of shape ``(local nodes, fields, dim)``."""
        nodes = self._solid.nodes
        by_node = dofs.reshape(len(dofs), nodes.layout.size, self._complex.dim).transpose(1, 0, 2)
        return nodes.extend(by_node)

    def _products(self, left: Array, right: Array) -> Array:
        """Return the inner product of each cell field in ``left`` with each in ``right``."""
        on_this_rank = np.tensordot(left, right, ([1, 2], [1, 2]))
        return np.asarray(allreduce(self._complex.comm, on_this_rank))


def moving_masses(
    solid: Part, material: ElasticMaterial, fluid: Part, liquid: FluidMaterial
) -> FloatArray:
    """Return each solid cell's mass, plus that of a layer of fluid on its wet facets. Collective.

    The layer is a rough stand-in for the added mass, so that the modes of wet walls count as lower
    than those of dry ones. It is the whole fluid spread over the interface, up to a greatest depth.

    Args:
        solid: The solid's submesh.
        material: The solid's constants.
        fluid: The fluid's submesh.
        liquid: The fluid's constants.
    """
    comm = solid.complex.comm
    low, high = geometry.bounding_box(solid.mesh)
    wet_areas = (np.linalg.norm(facet_area_vectors(solid), axis=2) * solid.wet).sum(axis=1)
    sums = np.array([liquid.density @ fluid.volumes, fluid.volumes.sum(), wet_areas.sum()])
    fluid_mass, fluid_volume, interface_area = allreduce(comm, sums)
    depth = min(fluid_volume / interface_area, (high - low).max() / _ADDED_MASS_DEPTH_RATIO)
    mean_density = fluid_mass / fluid_volume
    return material.density * solid.volumes + mean_density * depth * wet_areas
