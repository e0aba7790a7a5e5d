"""Drawn curl-curl problems, held against LU in a gauge that Cholesky's pivots choose."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import ufl
from scipy import linalg
from support.blocks import equilibrated_solve
from support.magnets import RATE, curl_curl, mass, potentials, region
from support.oracles import boundary_values, constant, matrix, vector, whole

from dolfinx_divfree import CotreeGauge, EigenProblem, LinearProblem
from drawn.problems import coefficient, placed, unit_mesh
from drawn.recipes import Recipe, draw_equations
from drawn.verdicts import NOISE, PLAIN, REGULAR, allowance, norm_in, refusal

ELEMENTS = [
    ("N1curl", 1, "triangle", 2, 0),
    ("N1curl", 2, "triangle", 2, 0),
    ("N1curl", 3, "triangle", 1, 0),
    ("N1curl", 1, "tetrahedron", 6, 0),
    ("N1curl", 2, "tetrahedron", 2, 0),
]
CONDUCTORS = {
    "none": lambda x: x[0] > 2,
    "all": lambda x: x[0] < 2,
    "floating": lambda x: abs(x[:2] - 0.5).max(axis=0) < 0.26,
    "ring": lambda x: (abs(abs(x[:2] - 0.5).max(axis=0) - 0.25) < 0.12) & (x[2] < 0.7),
    "half": lambda x: x[0] + x[1] > 1.1,
    "cells": lambda x: np.sin(987.6 * x[0] + 876.5 * x[1] + 765.4 * x[2]) > 0.5,
}


@dataclass(frozen=True)
class Magnet:
    """A flow's mesh, contrast, units and method, with conductors or with a count of modes."""

    common: Recipe
    conductors: str
    conductivity: float
    count: int

    def __str__(self):
        return " ".join(f"{name}={value}" for name, value in vars(self).items())


def draw_gauge(seed, elements=ELEMENTS):
    rng = np.random.default_rng([seed, 1])
    conductors, conductivity = rng.choice(list(CONDUCTORS)), 10 ** rng.uniform(-5, 6)
    count = int(rng.integers(1, 9)) * (rng.random() < 0.25)
    return Magnet(
        draw_equations(seed, elements), "none" if count else str(conductors), conductivity, count
    )


def judge_gauge(magnet):
    """Return "right", "refused" or "singular", or raise ``AssertionError``. Collective."""
    recipe, rng = magnet.common, np.random.default_rng(magnet.common.seed)
    msh, (length, reluctivity, size) = unit_mesh(recipe, rng), recipe.units
    slopes, k = size * recipe.inflow * rng.uniform(-1, 1, 3), coefficient(msh, recipe, rng)
    N, bcs = potentials(
        msh, recipe.degree, recipe.conditions, lambda x: np.outer(slopes, x[1] ** 2)
    )
    sigma, _, air = region(msh, CONDUCTORS[magnet.conductors])
    fixed, given = boundary_values(N, bcs)
    free = np.flatnonzero(~fixed)
    if not free.size:
        return "singular"
    # The null space does not depend on the geometry, and is plain to see in the unit box.
    unit = matrix(curl_curl(N) + mass(N, sigma))[free][:, free].toarray().real
    pivots, rank = linalg.lapack.dpstrf(unit, 1e-9 * unit.max())[1:3]
    back = np.linalg.inv(placed(msh, recipe))
    gauge = CotreeGauge(N, bcs, cells=None if magnet.conductors == "none" else air)
    assert gauge.dim == rank, f"The gauge has {gauge.dim} fields of {rank}"
    if not rank:
        return "singular"
    if magnet.count:
        return _judge_modes(magnet, gauge, free, k)

    x, v = constant(msh, back) * ufl.SpatialCoordinate(msh), ufl.TestFunction(N)
    nu, rate = constant(msh, reluctivity) * k, magnet.conductivity * reluctivity / length**2
    sign, weight, curl = constant(msh, recipe.sign), constant(msh, rate * RATE), ufl.curl(v)
    a = sign * (curl_curl(N, nu) + mass(N, weight * sigma))
    push = size * reluctivity / length
    field = constant(msh, push * recipe.force * rng.uniform(-1, 1, curl.ufl_shape)) * x[1] ** 2
    current = constant(msh, size * rate * rng.uniform(-1, 1, v.ufl_shape)) * x[1] * sigma
    L = (ufl.inner(field, curl) + ufl.inner(current, v)) * ufl.dx
    A, b, kept = matrix(a), vector(L), free[pivots[:rank] - 1]
    energy = matrix(curl_curl(N, nu) + mass(N, constant(msh, rate) * sigma))
    norms = energy, matrix(curl_curl(N)), matrix(mass(N, sigma))

    def solve(noise):
        u, noisy = given.copy(), A.copy()
        noisy.data *= 1 + noise * rng.uniform(-1, 1, A.nnz)
        u[kept] = equilibrated_solve(noisy[kept][:, kept], (b - noisy @ u)[kept])
        return u

    try:
        exact = solve(0)
        sizes, floors = (
            np.array([norm_in(B, u) for B in norms]) for u in (exact, solve(NOISE) - exact)
        )
    except RuntimeError:
        return "singular"
    try:
        problem = LinearProblem(a, L, gauge, method=recipe.method, rtol=recipe.rtol)
        for age in range(recipe.earlier[0] if recipe.earlier else 0, 0, -1):
            weight.value = rate * RATE * np.exp(-age * recipe.earlier[1] / 4)
            with suppress(ValueError, RuntimeError):
                problem.solve()
        weight.value = rate * RATE
        found = whole(problem.solve())
    except (ValueError, RuntimeError) as error:
        return refusal(recipe, error, (floors <= REGULAR * sizes).all() and sizes.any(), energy)
    errors = np.array([norm_in(B, found - exact) for B in norms])
    # These norms are semidefinite, and their roots magnify the round-off on curl-free fields.
    floors += [1e-8 * norm_in(abs(B), abs(found - exact)) for B in norms]
    allowed = allowance(max(recipe.rtol, 1e-10) * np.array([1, PLAIN, PLAIN]), sizes, floors)
    assert (errors <= allowed).all(), f"Errors {errors} in {sizes}; round-off explains {floors}"
    return "right"


def _judge_modes(magnet, gauge, free, k):
    recipe, N, count = magnet.common, gauge.function_space, min(magnet.count, gauge.dim)
    if free.size > 1500:
        return "singular"
    a, m = (
        curl_curl(N, constant(N.mesh, recipe.units[1])),
        mass(N, constant(N.mesh, recipe.units[2]) * k),
    )
    K, M = (matrix(form)[free][:, free] for form in (a, m))
    values = linalg.eigvalsh(K.toarray(), M.toarray())
    exact, floor = values[free.size - gauge.dim :][:count], NOISE * values[-1]
    try:
        found = EigenProblem(a, m, gauge, recipe.method).solve(count)
    except (ValueError, RuntimeError) as error:
        return refusal(recipe, error, floor < REGULAR * exact[0], M)
    assert (abs(found.values - exact) <= 1e-8 * exact + floor).all(), f"{found.values} for {exact}"
    vectors = np.array([whole(u)[free] for u in found.functions]).T
    assert abs(vectors.conj().T @ M @ vectors - np.eye(count)).max() < 1e-6, "Not orthonormal"
    return "right"
