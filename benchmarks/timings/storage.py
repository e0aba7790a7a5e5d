"""Twenty implicit steps of Darcy flow with storage, against a fieldsplit that keeps its set-up."""

import argparse
import os
from collections.abc import Iterator
from functools import partial

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from common.isolation import Figures, fastest, isolated, timed
from common.tables import machine, table
from dolfinx import fem
from helpers.grids import boundary_facets

from dolfinx_divfree import DivFreeSpace, LinearProblem
from timings.cases import Case
from timings.measure import ERROR, REFERENCE, Darcy
from timings.mixed import VARIANTS, Mixed

STEPS = 20
CASES = {"cube 1": ("cube", 150_000, 1), "cube 2": ("cube", 50_000, 2), "SPE10": ("SPE10", 0, 1)}
PATH = REFERENCE.with_suffix(".npz")


class Pumping(Darcy):
    """A sealed box at rest, with an injector in the middle and a producer in each corner.

    In the cube, the pressure spreads right across in the twenty steps. SPE10 has a compressibility
    of 1e-9 / Pa, a porosity of 0.2, water's viscosity, and steps of a day.
    """

    def __init__(self, name: str) -> None:
        super().__init__(Case(*CASES[name]))
        msh, V = self.V.mesh, self.V
        self.bcs = [
            fem.dirichletbc(
                fem.Function(V), fem.locate_dofs_topological(V, 2, boundary_facets(msh))
            )
        ]
        self.L, self.storage = fem.Constant(msh, 0.0) * ufl.TestFunction(V)[0] * ufl.ds, 100.0
        self.source = fem.Function(fem.functionspace(msh, ("DG", V.ufl_element().degree - 1)))
        centres = msh.geometry.x[msh.geometry.dofmaps[0]].mean(axis=1)[:, :2]
        offsets = np.abs(centres / np.ptp(msh.geometry.x, axis=0)[:2] - 0.5)
        width = np.full(2, 0.1)
        if name == "SPE10":
            self.storage, width = 0.2e-9 / 86400, 1 / np.array([60, 220])
        self.wells = np.zeros(self.source.x.array.size)
        rates = 1.0 * (offsets < width).all(axis=1) - (offsets > 0.5 - width).all(axis=1)
        self.wells[self.source.function_space.dofmap.list] = rates[:, None]

    def steps(self, a: fem.Form, rtol: float) -> Iterator[LinearProblem]:
        """Yield the problem after each step."""
        options = {"source": self.source, "storage": self.storage, "rtol": rtol}
        problem, p = LinearProblem(a, None, DivFreeSpace(self.V, self.bcs), **options), 0
        for _ in range(STEPS):
            self.source.x.array[:] = self.wells + self.storage * p
            problem.solve()
            p = problem.pressure().x.array
            yield problem


def reference(name: str) -> Figures:
    """Save the source and an accurate flux of each step."""
    case = Pumping(name)
    found = [(case.source.x.array.copy(), s.u.x.array.copy()) for s in case.steps(case.a, 1e-8)]
    np.savez(PATH, *(array for pair in found for array in pair))
    return {}


def ours(name: str) -> Figures:
    """Take the steps with this package."""
    case = Pumping(name)
    a = fem.form(case.a)

    def run() -> Figures:
        found, seconds = timed(
            lambda: [(s, s.solver.getIterationNumber()) for s in case.steps(a, ERROR)]
        )
        exact = np.load(PATH)[f"arr_{2 * STEPS - 1}"]
        error = case.norm(found[-1][0].u.x.array - exact) / case.norm(exact)
        return {"seconds": seconds, "iterations": sum(n for _, n in found), "error": error}

    return fastest(run)


def fieldsplit(name: str, variant: str, count: int, projects: bool) -> Figures:
    """Take some of them on the mixed form, each up to its first iterate that is accurate enough."""
    case, saved, now = Pumping(name), dict(np.load(PATH)), {}
    system = Mixed(case.V, case.a, case.L, case.bcs, case.storage)

    def sources() -> Iterator[np.ndarray]:
        for step in range(count):
            now.clear()
            now["flux"] = saved[f"arr_{2 * step + 1}"]
            yield saved[f"arr_{2 * step}"]

    def error(flux: np.ndarray) -> float:
        now["size"] = now.get("size") or case.norm(now["flux"])
        return case.norm(flux - now["flux"]) / now["size"]

    options = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "1,20"} if projects else {}
    flux, steps, seconds = system.solve(variant, lambda u: error(u) / ERROR, sources(), **options)
    return {"seconds": seconds, "iterations": steps, "error": error(flux)}


def row(name: str, variants: list[str]) -> list[str]:
    """Return one case's figures. The variants compete on the first step."""
    isolated("timings.storage.reference", name, limit=3600)
    peer = partial(isolated, "timings.storage.fieldsplit", name, limit=3600)
    best = variants[0]
    if variants[1:]:
        best = min(variants, key=lambda each: peer(each, 1, False).get("seconds", np.inf))
    found = [isolated("timings.storage.ours", name), *(peer(best, STEPS, b) for b in (False, True))]
    if not all(each["error"] <= 2 * ERROR for each in found):
        raise RuntimeError(f"A method has missed the error: {found}")
    texts = [f"{f['seconds']:.1f} s, {f['iterations']} its, error {f['error']:.0e}" for f in found]
    ratios = ", ".join(f"{each['seconds'] / found[0]['seconds']:.1f}" for each in found[1:])
    return [name, *texts, best, ratios]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    names = list(CASES)[: 3 if "DIVFREE_DATA" in os.environ else 2]
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=VARIANTS)
    args = parser.parse_args()
    header = ["", "this package", "fieldsplit", "with Fischer's guess", "variant", "speed-up"]
    table(f"One core of: {machine()}", header, (row(name, args.variants) for name in args.cases))
