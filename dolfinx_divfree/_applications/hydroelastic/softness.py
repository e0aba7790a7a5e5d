"""The softest motions of a solid, and how much stiffer other elements make them.

Forces and motions are constant in each cell here, so that they mean the same at every degree. They
have the shape ``(fields, cells, dim)``.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_divfree._applications.hydroelastic.admissible import pseudo_inverse
from dolfinx_divfree._applications.hydroelastic.stiffness import Stiffness
from dolfinx_divfree._applications.hydroelastic.walls import at_vertices
from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.reference.polynomials import quadrature

FIELDS, _STEPS = 8, 3
"""The width and the length of the subspace iteration."""


class Softness:
    """A factored solid under the inertia of its softest motions. Every method is collective.

    Attributes:
        stiffness: The solid.
    """

    def __init__(self, stiffness: Stiffness, masses: FloatArray) -> None:
        """Take each cell's mass."""
        self.stiffness, self._masses = stiffness, masses[:, None]
        solid = self._solid = stiffness.solid
        self._complex, self._element = solid.part.complex, solid.space.ufl_element().basix_element
        points, weights = quadrature(self._complex.reference.type, solid.degree)
        means = weights @ self._element.tabulate(0, points)[0, ..., 0] / weights.sum()
        nodes = solid.space.dofmap.list
        arrays = np.tile(means, len(nodes)), nodes.ravel(), means.size * np.arange(len(nodes) + 1)
        self._means = sparse.csr_array(arrays, shape=(len(nodes), solid.nodes.size))

    def excess_of(self, coarse: "Softness", count: int) -> float:
        """Return the most by which a lower degree raises one of the ``count`` lowest frequencies.

        The work of a force is ``1 / omega^2`` of its mode, and is 1 at this degree.
        """
        forces = self.softest[0][:count]
        work = self._products(forces, coarse.motions(coarse.respond(forces))).diagonal()
        return float(np.max(np.maximum(work, 1e-300) ** -0.5, initial=1) - 1)

    def bending(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return two ratios for each of the softest motions, given each cell's ``2 mu volume``.

        Returns:
            The square of its rotation in each cell, times that weight, over its strain energy; and
            the sum over all cells of the same for the rotation's change across a cell.
        """
        solid, complex = self._solid, self._complex
        centre = complex.reference.vertices.mean(axis=0, keepdims=True)
        jacobian = geometry.jacobians(complex.mesh, slice(None), centre)[..., 0].transpose(2, 0, 1)
        slopes = self._element.tabulate(1, centre)[1:, 0, :, 0].T @ np.linalg.inv(jacobian)
        total, pairs = at_vertices(solid.part, weights)[..., None], np.triu_indices(complex.dim, 1)
        squares, changes = [], []
        for u in self._at_nodes(self.softest[1]).transpose(1, 0, 2):
            gradient = u[solid.space.dofmap.list].transpose(0, 2, 1) @ slopes
            turn = (gradient - gradient.transpose(0, 2, 1))[:, *pairs] / 2**0.5
            change = at_vertices(solid.part, weights[:, None] * turn) / total - turn[:, None]
            squares.append(weights * (turn**2).sum(axis=1))
            changes.append(weights @ (change**2).sum(axis=2).mean(axis=1))
        return np.reshape(squares, (len(squares), weights.size)), complex.comm.allreduce(
            np.array(changes)
        )

    @cached_property
    def softest(self) -> tuple[FloatArray, FloatArray]:
        """The forces of a few such motions, softest first, and their owned dofs of unit energy."""
        mesh, dim = self._complex.mesh, self._complex.dim
        # Noise that depends on the place alone gives the same on any number of ranks.
        low, high = geometry.bounding_box(mesh)
        x = (geometry.node_coordinates(mesh, slice(None)).mean(axis=1) - low) / (high - low).max()
        waves = np.random.default_rng(0).normal(0, 1e4, (FIELDS, dim, dim))
        motions: Array = np.cos(x @ waves) / np.sqrt(self._masses)
        rigid = self.motions(self._solid.rigid.T)
        gram = self._products(rigid, self._masses * rigid)
        duals = np.tensordot(pseudo_inverse(gram), self._masses * rigid, 1)
        for _ in range(_STEPS):
            motions = motions - np.tensordot(self._products(motions, duals), rigid, 1)
            forces = self._masses * motions
            dofs = self.respond(forces)
            dofs -= self._products(self.motions(dofs), duals) @ self._solid.rigid.T
            motions = self.motions(dofs)
            energies, axes = np.linalg.eigh(self._products(forces, motions))
            kept = energies > 1e-10 * energies.max(initial=0)
            axes = axes[:, kept] / np.sqrt(energies[kept])
            inertias, turns = np.linalg.eigh(
                axes.T @ self._products(motions, self._masses * motions) @ axes
            )
            factors, inertias = self._complex.comm.bcast(((axes @ turns).T[::-1], inertias[::-1]))
            if not len(factors):
                break
            motions = np.tensordot(factors / np.sqrt(np.abs(inertias))[:, None], motions, 1)
        return np.tensordot(factors, forces, 1), factors @ dofs

    def respond(self, forces: FloatArray) -> FloatArray:
        """Return the owned dofs under forces that no rigid motion feels, by row."""
        solid, (fields, cells, dim) = self._solid, forces.shape
        if not fields:
            return np.empty((0, solid.layout.size))
        loads = solid.nodes.reduce(
            self._means.T @ forces.transpose(1, 0, 2).reshape(cells, fields * dim)
        )
        loads = loads.reshape(-1, fields, dim).transpose(1, 0, 2).reshape(fields, -1)
        return self.stiffness.estimate(loads * solid.free).real

    def motions(self, dofs: FloatArray) -> FloatArray:
        """Return the mean in each cell of owned dofs by row."""
        nodes, fields, dim = (values := self._at_nodes(dofs)).shape
        means = self._means @ values.reshape(nodes, fields * dim)
        return np.asarray(means.reshape(len(means), fields, dim).transpose(1, 0, 2))

    def _at_nodes(self, dofs: Array) -> Array:
        """Return owned dofs by row as an array of shape ``(local nodes, fields, dim)``."""
        nodes = self._solid.nodes
        return nodes.extend(
            dofs.reshape(len(dofs), nodes.layout.size, self._complex.dim).transpose(1, 0, 2)
        )

    def _products(self, left: Array, right: Array) -> Array:
        return np.asarray(self._complex.comm.allreduce(np.tensordot(left, right, ([1, 2], [1, 2]))))
