"""The mesh, spaces and forms of a recipe. All numbers are Constants, so few forms are compiled."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import ufl
from basix.ufl import real_element
from dolfinx import fem, mesh
from support.blocks import Unknown, blocked_newton
from support.domains import build, fixed_facets, voxel_arrays
from support.oracles import constant, function, matrix, pressure_space
from support.split_domains import conditions, split
from support.viscous import viscous_form

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem, flux_bc, periodic_mesh
from drawn.scripts import on_mixed_element


@dataclass
class Posed:
    """Blocks and their unknowns, with the matrices of each one's energy and L2 norm."""

    a: list
    L: list
    unknowns: list
    norms: list
    guide: ufl.Form | None
    frame: fem.Constant
    written: ufl.Form | None = None
    """The flow's own block as the package gets it, if the reference gets it otherwise."""

    def solve_earlier(self, problem, count, rate, seed):
        """Solve with other values of the flow's coefficients and load, and then restore those."""
        forms, rng = (self.written or self.a[0][0], self.L[0]), np.random.default_rng(seed)
        constants = dict.fromkeys(c for f in forms for c in f.constants() if c is not self.frame)
        arrays = [c.value for c in constants] + [k.x.array for k in forms[0].coefficients()]
        rates = rate * rng.uniform(-1, 1, len(arrays)) * rng.integers(0, 2, len(arrays))
        true = [each.copy() for each in arrays]
        for age in range(count, -1, -1):
            for n, (array, values, own) in enumerate(zip(arrays, true, rates, strict=True)):
                where = 1 if n < len(constants) else values != 1  # A contrast drifts.
                array[...] = values * np.exp(age * own * where)
            with suppress(ValueError, RuntimeError):
                _ = age and problem.solve()

    def solve_history(self, problem, drift, jitter, jump, burst, seed):
        """Solve ten times while the data drift, and then let them jump to their own values."""
        rng, source = np.random.default_rng(seed), self.unknowns[0].source
        forms = self.written or self.a[0][0], self.L[0], source * ufl.dx(self.unknowns[0].V.mesh)
        arrays = [[c.value for c in f.constants() if c is not self.frame] for f in forms]
        true = [[each.copy() for each in group] for group in arrays]
        rates = [rng.uniform(-3, 3, each.shape) for each in true[1]]
        for age in range(10, -1, -1):
            factor = 1 + bool(age) * (jitter * rng.random() + 1e-4 * age)
            for array, values in zip(arrays[0], true[0], strict=True):
                array[...] = values * factor
            for array, values, rate in zip(arrays[1], true[1], rates, strict=True):
                array[...] = values * np.exp(bool(age) * (jump + age * drift) * rate)
            for array, values in zip(arrays[2], true[2], strict=True):
                array[...] = values * (1 + burst * (age % 3 == 1))
            with suppress(ValueError, RuntimeError):
                _ = age and problem.solve()

    def problem(self, mass_row=0.0, cubic=None, script="", **keywords):
        """Return a linear problem; or with a ``cubic`` term for the flow, a nonlinear one."""
        flow, *others = self.unknowns
        V0 = DivFreeSpace(flow.V, flow.bcs)
        spaces, bcs = [V0, *(u.V for u in others)], [bc for u in others for bc in u.bcs]
        if self.guide:
            count = len(spaces) + bool(mass_row)
            blocks = [[None if i or j else self.guide for j in range(count)] for i in range(count)]
            keywords["P"] = blocks if count > 1 else self.guide
        Q = pressure_space(flow.V) if script else V0.pressure_space
        a, L = self._with_pressure(Q, mass_row) if mass_row else (self.a, self.L)
        a = [[self.written or a[0][0], *a[0][1:]], *a[1:]]
        if mass_row:
            spaces.append(Q)
        else:
            keywords |= {"source": flow.source, "storage": flow.storage}
        if script == "element":
            conditions = [flow.bcs, *(u.bcs for u in others), []]
            return on_mixed_element([flow.V, *spaces[1:]], conditions, a, L, cubic, **keywords)
        keywords |= {"bcs": bcs} if spaces[1:] else {}

        def given(items):
            return items if spaces[1:] else items[0]

        if not cubic:
            return LinearProblem(given(list(map(given, a))), given(L), given(spaces), **keywords)
        u = [fem.Function(V) for V in (flow.V, *spaces[1:])]
        F = [_residual(row, load, u) for row, load in zip(a, L, strict=True)]
        F[0] += cubic(u[0], F[0].arguments()[0])
        del keywords["rtol"]
        return NonlinearProblem(given(F), given(u), given(spaces), **keywords)

    def root_near(self, dofs, cubic):
        """Return the dofs and pressures that Newton's method on the mixed system reaches."""
        u = [function(each.V, x) for each, x in zip(self.unknowns, dofs, strict=True)]
        F = [_residual(row, load, u) for row, load in zip(self.a, self.L, strict=True)]
        F[0] += cubic(u[0], F[0].arguments()[0])
        return blocked_newton(F, u, self.unknowns)

    def _with_pressure(self, Q, factor):
        flow, gaps, row = self.unknowns[0], [None] * (len(self.a) - 1), constant(Q.mesh, factor)
        u, v, p, q = (f(S) for S in (flow.V, Q) for f in (ufl.TrialFunction, ufl.TestFunction))
        stored = None if flow.storage is None else row * ufl.inner(flow.storage * p, q) * ufl.dx
        column = [-ufl.inner(p, ufl.div(v)) * ufl.dx, *gaps]
        a = [[*blocks, last] for blocks, last in zip(self.a, column, strict=True)]
        a.append([row * ufl.inner(ufl.div(u), q) * ufl.dx, *gaps, stored])
        return a, [*self.L, row * ufl.inner(flow.source, q) * ufl.dx]


def _residual(blocks, load, u):
    """Return one row of equations in some Functions, with the test function of its first block."""
    pairs = [(a, w) for a, w in zip(blocks, u, strict=True) if a is not None]
    terms = [ufl.replace(a, {a.arguments()[1]: w}) for a, w in pairs] + [-load]
    test = terms[0].arguments()[0]
    return sum(ufl.replace(term, {term.arguments()[0]: test}) for term in terms)


def unit_mesh(recipe, rng):
    filled, simplex = np.ones(recipe.intervals, dtype=bool), recipe.cell.startswith("t")
    if min(recipe.intervals) >= 3:
        filled[tuple(rng.integers(1, n - 1, recipe.holes) for n in recipe.intervals)] = False
    options = {"seed": recipe.seed, "ghost": True, "ranks": "scatter" if recipe.scattered else None}
    jiggle = 0 if recipe.periodic or recipe.grading > 1 else 0.15
    if recipe.family == "Lagrange":
        msh = split(filled, lambda x: _graded(x, recipe), jiggle, **options)
    else:
        points, cells, name = voxel_arrays(filled, simplex, jiggle)
        msh = build(_graded(points, recipe), cells, name, **options)
    return periodic_mesh(msh, np.eye(1, filled.ndim)) if recipe.periodic else msh


def _graded(points, recipe):
    return np.c_[points[:, :-1], points[:, -1] ** recipe.grading]


def coefficient(msh, recipe, rng):
    values = rng.random((4, 4, 4))
    exponent = {
        "blocks": lambda x: values[tuple(np.clip((4 * x).astype(int), 0, 3))] < 0.5,
        "plate": lambda x: (x[1] > 0.7) & (abs(x[0] - 0.5) < 0.3),
        "inclusion": lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.25,
        "cells": lambda x: np.sin(1234.5 * x[0] + 2345.6 * x[1] + 345.7 * x[2]) > 0,
        "smooth": lambda x: (1 + np.sin(5 * x[0]) * np.sin(4 * x[1])) / 2,
    }[recipe.pattern]
    k = fem.Function(fem.functionspace(msh, ("DG", 0)))
    k.interpolate(lambda x: recipe.contrast ** (1.0 * exponent(x)))
    return k


def few_cells(msh, seed):
    """Return a coefficient that is 1 in about three cells, and otherwise 0."""
    marks = fem.Function(fem.functionspace(msh, ("DG", 0)))
    count = msh.topology.index_map(msh.topology.dim).size_global
    chosen = np.random.default_rng(seed).integers(count, size=3)
    marks.x.array[marks.function_space.dofmap.list[:, 0]] = np.isin(
        msh.topology.original_cell_index, chosen
    )
    return marks


def extracted(a):
    """Return a form as ``ufl.extract_blocks`` gives it, from one on a ``MixedFunctionSpace``."""
    V = a.arguments()[0].ufl_function_space()
    W = ufl.MixedFunctionSpace(V, fem.functionspace(V.mesh, ("DG", 0)))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    whole = ufl.replace(a, dict(zip(a.arguments(), (v, u), strict=True))) + ufl.inner(p, q) * ufl.dx
    return ufl.extract_blocks(whole)[0][0]


def placed(msh, recipe):
    """Flatten, turn and scale the unit mesh, and return the matrix of that."""
    dim, cos, sin = len(recipe.intervals), np.cos(recipe.angle), np.sin(recipe.angle)
    (turn := np.eye(dim))[:2, :2] = [[cos, -sin], [sin, cos]]
    frame = recipe.units[0] * turn * np.r_[np.ones(dim - 1), 1 / recipe.aspect]
    msh.geometry.x[:, :dim] = msh.geometry.x[:, :dim] @ frame.T
    return frame


def pose(recipe):
    rng, (length, stiffness, speed) = np.random.default_rng(recipe.seed), recipe.units
    msh, dim = unit_mesh(recipe, rng), len(recipe.intervals)
    shape = (dim,) if recipe.family == "Lagrange" else None
    V = fem.functionspace(msh, (recipe.family, recipe.degree, shape))
    k, is_slip = coefficient(msh, recipe, rng), "slip" in recipe.conditions
    few = few_cells(msh, recipe.seed)
    bcs = conditions(V, recipe.conditions) if is_slip else []
    walls = None if is_slip else fixed_facets(msh, recipe.conditions)
    floor = mesh.locate_entities_boundary(msh, dim - 1, lambda x: x[1] < 1e-9)

    back = np.linalg.inv(frame := placed(msh, recipe))
    s = (to_box := constant(msh, back)) * ufl.SpatialCoordinate(msh)  # In the unit box.

    # The data depend on the height alone, so they suit a periodic mesh and balance exactly.
    amplitudes = speed * recipe.inflow * rng.uniform(-1, 1, (2, dim)) @ frame.T / length
    source = ufl.dot(constant(msh, amplitudes @ back[1] * [1, 2]), ufl.as_vector([1, s[1]]))

    def inflow(x):
        height = back[1] @ x[:dim]
        return amplitudes.T @ [height, height**2]

    if shape and not is_slip:
        (g := fem.Function(V)).interpolate(inflow)
        bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, dim - 1, walls))]
    elif not shape:
        bcs = [flux_bc(V, walls, inflow)]

    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(msh)
    spin, wind = np.zeros((dim, dim)), rng.uniform(-1, 1, dim) @ frame.T / length
    spin[0, 1], spin[1, 0] = 1, -1

    def form(recipe, wrapper=""):
        scale, wrap = (
            recipe.sign * stiffness,
            ufl.variable if wrapper == "variable" else lambda f: f,
        )
        friction = constant(msh, scale * recipe.mass / length**2) * k
        drag = friction * wrap(u)
        if wrapper == "diff":
            drag = ufl.diff(friction / 2 * ufl.dot(w := ufl.variable(u), w), w)
        drag += wrap(constant(msh, scale * recipe.rotation / length**2 * spin)) * u
        if recipe.spot:
            tensor = (
                scale
                * recipe.spot
                * max(recipe.mass, 1)
                / length**2
                * np.diag([1, 0.01, 0.1][:dim])
            )
            drag += wrap(constant(msh, tensor) * few) * u
        a = ufl.inner(drag, v) * dx
        if recipe.facet_spot:
            thickness = ufl.avg(few * ufl.MinCellEdgeLength(msh))
            size = constant(msh, scale * recipe.facet_spot * recipe.mass / length**2)
            a += size * thickness * ufl.inner(ufl.jump(u), ufl.jump(v)) * ufl.dS
        if recipe.viscous:
            a += viscous_form(V, constant(msh, scale) * k, recipe.symmetric and bool(shape))
            b = wrap(constant(msh, scale * recipe.convection / length * wind))
            a += (ufl.inner(ufl.grad(u) * b, v) - ufl.inner(u, ufl.grad(v) * b)) * dx
        return extracted(a) if wrapper == "extract_blocks" else a

    push = recipe.sign * stiffness * speed / length**2
    force = constant(msh, push * recipe.force * rng.uniform(-1, 1, (dim, 2))) * ufl.as_vector(
        [s[1] ** 2, s[0] * s[1]]
    )
    force += constant(msh, push * recipe.weight * length * back[1])
    storage = constant(msh, recipe.storage / stiffness) if recipe.storage else None
    flow = Unknown(V, bcs, flow=True, source=source, storage=storage)
    positive = {
        "sign": 1.0,
        "rotation": 0.0,
        "convection": 0.0,
        "facet_spot": abs(recipe.facet_spot),
    }
    energy = matrix(form(replace(recipe, **positive)))
    norms = energy, matrix(ufl.inner(u, v) * dx)
    posed = Posed([[form(recipe)]], [ufl.inner(force, v) * dx], [flow], [norms], None, to_box)
    if recipe.wrapper:
        posed.written = form(recipe, recipe.wrapper)
    if recipe.at_rest:  # The openings bear the fluid's weight.
        pressure = constant(msh, push * recipe.weight * length) * s[1]
        posed.L[0] -= ufl.inner(pressure * ufl.FacetNormal(msh), v) * ufl.ds
    if recipe.guide:
        posed.guide = constant(msh, recipe.guide) * form(
            replace(recipe, rotation=0.0, convection=0.0)
        )
    if recipe.heat:
        buoyancy, advection, heating, unit, factor = recipe.heat
        W = fem.functionspace(msh, ("Lagrange", recipe.heat_degree))
        T, w = ufl.TrialFunction(W), ufl.TestFunction(W)
        cold = fem.dirichletbc(fem.Function(W), fem.locate_dofs_topological(W, dim - 1, floor))
        conduction = constant(msh, length**2) * ufl.inner(ufl.grad(T), ufl.grad(w)) * dx
        up = length * back[1] / np.linalg.norm(length * back[1])
        posed.a[0].append(ufl.inner(T * constant(msh, push * buoyancy / unit * up), v) * dx)
        carried = ufl.dot(u, constant(msh, -factor * advection / speed * up))
        posed.a.append([ufl.inner(carried, w) * dx, constant(msh, factor / unit) * conduction])
        posed.L.append(ufl.inner(constant(msh, factor * heating), w) * dx)
        posed.unknowns.append(Unknown(W, [cold]))
        posed.norms.append((matrix(conduction), matrix(ufl.inner(T, w) * dx)))
    if recipe.resistance:
        (compliance, unit), R = recipe.resistance, fem.functionspace(msh, real_element(recipe.cell))
        P, S, along = (
            ufl.TrialFunction(R),
            ufl.TestFunction(R),
            s[1] * constant(msh, frame[:, 0] / length),
        )
        gaps = [None] * (len(posed.a) - 1)
        for row, last in zip(
            posed.a,
            [-constant(msh, push / unit) * ufl.inner(P * along, v) * dx, *gaps],
            strict=True,
        ):
            row.append(last)
        through = constant(msh, 1 / speed) * ufl.inner(ufl.dot(u, along), S) * dx
        posed.a.append([through, *gaps, constant(msh, compliance / unit) * ufl.inner(P, S) * dx])
        posed.L.append(ufl.inner(constant(msh, 1.0), S) * dx)
        posed.unknowns.append(Unknown(R))
        posed.norms.append((matrix(ufl.inner(P, S) * dx),) * 2)
    return posed
