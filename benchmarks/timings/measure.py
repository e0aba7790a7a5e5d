"""Measurements on the Darcy problems."""

from dataclasses import astuple
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import numpy as np
import ufl
from common.isolation import Figures, fastest, isolated, timed
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_divfree import DivFreeSpace, LinearProblem
from timings.cases import Case
from timings.mixed import Mixed
from timings.ngsolve_peer import Hybridised
from timings.real_cases import NAMES, real_problem

ERROR = 1e-6
REFERENCE = Path("output/reference.npy")
STAGES = ("Basis", "Assemble", "Reduce", "SetUp", "Tree", "Solve")


def measure(task: str, case: Case, *arguments: object, **options: Any) -> Figures:
    """Run one of the functions below in a new process."""
    return isolated(f"{__name__}.dispatch", task, astuple(case), arguments, **options)


def dispatch(task: str, fields: list, arguments: list) -> Figures:
    """Run it in this one."""
    REFERENCE.parent.mkdir(exist_ok=True)
    return globals()[task](Case(*fields), *arguments)


class Darcy:
    """A case with its space and forms, and the energy norm."""

    def __init__(self, case: Case) -> None:
        if case.shape in NAMES:
            self.V, self.a, self.L, walls = real_problem(case.shape, case.degree)
            dofs = fem.locate_dofs_topological(self.V, 2, walls)
            self.bcs = [fem.dirichletbc(fem.Function(self.V), dofs)]
        else:
            self.V, self.bcs = fem.functionspace(case.mesh(), ("RT", case.degree)), []
            self.a, self.L = case.forms(self.V)
        self.V.mesh.topology.create_entity_permutations()
        self._w = fem.Function(self.V)
        self._energy = fem.form(ufl.action(ufl.action(self.a, self._w), self._w))

    def norm(self, flux: np.ndarray) -> float:
        """Return the energy norm, on one rank."""
        self._w.x.array[:] = flux
        return float(np.sqrt(abs(fem.assemble_scalar(self._energy))))

    def error(self, flux: np.ndarray) -> float:
        """Return the relative distance from the solution that :func:`lu` saved."""
        reference, size = self._reference
        return self.norm(flux - reference) / size

    @cached_property
    def _reference(self) -> tuple[np.ndarray, float]:
        reference = np.load(REFERENCE)
        return reference, self.norm(reference)


def lu(case: Case) -> Figures:
    """Solve the mixed system by LU, and save the flux."""
    darcy = Darcy(case)
    system = Mixed(darcy.V, darcy.a, darcy.L, darcy.bcs)

    def run() -> Figures:
        flux, _, seconds = system.solve()
        np.save(REFERENCE, flux)
        return {"seconds": seconds}

    (resistance,) = darcy.a.coefficients()
    unit = np.exp(np.log(resistance.x.array).mean())
    return fastest(run) | {"norm": darcy.norm(np.load(REFERENCE)) * unit**0.5}


def fieldsplit(case: Case, variant: str) -> Figures:
    """Solve the mixed system by GMRES, up to the first iterate that is accurate enough."""
    darcy = Darcy(case)
    system = Mixed(darcy.V, darcy.a, darcy.L, darcy.bcs)

    def run() -> Figures:
        flux, iterations, seconds = system.solve(variant, lambda flux: darcy.error(flux) / ERROR)
        return {"seconds": seconds, "iterations": iterations, "error": darcy.error(flux)}

    return fastest(run)


def ngsolve(case: Case, variant: str) -> Figures:
    """Solve with NGSolve, up to the first iterate that is accurate enough."""
    peer, keys = Hybridised(case, variant), ("seconds", "iterations", "norm")
    return fastest(lambda: dict(zip(keys, peer.run(ERROR), strict=True)))


def mass(case: Case) -> Figures:
    """Assemble the RT mass matrix with DOLFINx."""
    V = fem.functionspace(case.mesh(), ("RT", case.degree))
    form = fem.form(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)

    def assemble() -> None:
        matrix = petsc.assemble_matrix(form)
        matrix.assemble()
        matrix.destroy()

    return fastest(lambda: {"seconds": timed(assemble)[1]})


def reduced(case: Case, method: str, reference: str = "") -> Figures:
    """Build the basis and solve with this package, which stops by its own test.

    With ``reference="compare"``, also find the error; with ``"save"``, save a more accurate flux.
    """
    darcy = Darcy(case)
    a, L = fem.form(darcy.a), fem.form(darcy.L)
    PETSc.Log.begin()

    def stages() -> np.ndarray:
        return np.array(
            [PETSc.Log.Event(f"DivFree{name}").getPerfInfo()["time"] for name in STAGES]
        )

    def run() -> Figures:
        before = stages()
        V0, build = timed(lambda: DivFreeSpace(darcy.V, darcy.bcs))
        problem, setting = timed(lambda: LinearProblem(a, L, V0, method=method, rtol=ERROR))
        flux, solve = timed(problem.solve)
        return {
            "seconds": build + setting + solve,
            "stages": (stages() - before).tolist(),
            "iterations": problem.solver.getIterationNumber(),
            "error": darcy.error(flux.x.array) if reference == "compare" else None,
            "cells": darcy.V.mesh.topology.index_map(darcy.V.mesh.topology.dim).size_global,
            "dofs": darcy.V.dofmap.index_map.size_global,
        }

    figures = fastest(run)
    if reference == "save":
        accurate = LinearProblem(a, L, DivFreeSpace(darcy.V, darcy.bcs), rtol=1e-9)
        np.save(REFERENCE, accurate.solve().x.array)
    return figures


def basis(case: Case) -> Figures:
    """Build the matrix of the default basis."""
    V = fem.functionspace(case.mesh(), ("RT", case.degree))
    return fastest(lambda: {"seconds": timed(lambda: DivFreeSpace(V).matrix)[1]})


def again(case: Case, deviation: float) -> Figures:
    """Solve, multiply the coefficient by a smooth log-normal field, and solve again."""
    darcy = Darcy(case)
    a, L, (r,) = fem.form(darcy.a), fem.form(darcy.L), darcy.a.coefficients()
    waves = np.sin(9 * r.function_space.tabulate_dof_coordinates()).sum(axis=1)
    start, factor = r.x.array.copy(), np.exp(deviation * waves / waves.std())

    def run() -> Figures:
        r.x.array[:] = start
        problem, setting = timed(lambda: LinearProblem(a, L, DivFreeSpace(darcy.V), rtol=ERROR))
        first = setting + timed(problem.solve)[1]
        r.x.array[:] = start * factor
        second = timed(problem.solve)[1]
        return {"seconds": first + second, "ratio": second / first}

    return fastest(run)
