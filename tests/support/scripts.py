"""Mixed scripts as DOLFINx's users write them, in both styles, and SciPy's solution of them."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import sparse
from ufl import avg, div, dot, ds, dx, grad, inner, jump

from dolfinx_divfree import DivFreeSpace
from support.blocks import _assembled, equilibrated_solve
from support.oracles import boundary_values, constant, function, whole

STYLES = ("mixed element", "mixed function space")


def side(msh, axis, value):
    dim = msh.topology.dim
    return mesh.locate_entities_boundary(msh, dim - 1, lambda x: np.isclose(x[axis], value))


def element(msh, family, degree, is_vector=False):
    shape = (msh.topology.dim,) if is_vector else None
    return basix.ufl.element(family, msh.basix_cell(), degree, shape=shape)


class Script:
    """The spaces of a script, by name. The flow is ``u``, and the order is that of ``elements``."""

    def __init__(self, style, msh, **elements):
        self.mesh, self.names, self.bcs = msh, list(elements), []
        self.is_element = style == "mixed element"
        if self.is_element:
            self.W = fem.functionspace(msh, basix.ufl.mixed_element(list(elements.values())))
            spaces = [self.W.sub(n) for n in range(len(elements))]
            self.w = fem.Function(self.W)
            functions = ufl.split(self.w)
        else:
            spaces = [fem.functionspace(msh, each) for each in elements.values()]
            self.W = ufl.MixedFunctionSpace(*spaces)
            self.w = functions = [fem.Function(V) for V in spaces]
        self.spaces, self.trial, self.test, self.unknown = (
            dict(zip(elements, each, strict=True))
            for each in (spaces, ufl.TrialFunctions(self.W), ufl.TestFunctions(self.W), functions)
        )
        self._own_bcs = {name: [] for name in elements}

    def fix(self, name, entities, values=None, dim=None, first_only=False):
        """Add a condition on facets, or on one dof of the cells that a marker finds."""
        V = self.spaces[name]
        own = V.collapse()[0] if self.is_element else V
        g = fem.Function(own)
        if values:
            g.interpolate(values)
        dim = self.mesh.topology.dim - 1 if dim is None else dim
        self.mesh.topology.create_connectivity(dim, self.mesh.topology.dim)
        spaces = (V, own) if self.is_element else V
        dofs = np.atleast_2d(fem.locate_dofs_topological(spaces, dim, entities, not first_only))
        dofs = np.ascontiguousarray(dofs[:, :1] if first_only else dofs)
        bc = fem.dirichletbc(g, list(dofs), V) if self.is_element else fem.dirichletbc(g, dofs[0])
        self.bcs.append(bc)
        self._own_bcs[name].append(bc)

    def pin(self, name, value):
        """Hold one dof of the first cell."""
        cells = np.arange(self.mesh.comm.rank == 0, dtype=np.int32)
        self.fix(name, cells, lambda x: value + 0 * x[0], self.mesh.topology.dim, first_only=True)

    def converted(self, flows=("u",), kind=DivFreeSpace, **options):
        """Return the third argument of a problem, and its keywords."""
        if self.is_element:
            subspaces = [kind(self.spaces[name], self.bcs, **options) for name in flows]
            return subspaces[0] if len(flows) == 1 else subspaces, {}
        spaces = [
            kind(V, self._own_bcs[name], **options) if name in flows else V
            for name, V in self.spaces.items()
        ]
        return spaces, {"bcs": self.bcs}

    def blocks(self, form):
        return form if self.is_element else ufl.extract_blocks(form)

    def values(self, w):
        """Return the global dofs of a solution, end to end."""
        return whole(w) if self.is_element else np.concatenate([whole(u) for u in w])

    def fields(self, values):
        """Return each field's share of such dofs."""
        if not self.is_element:
            return np.split(values, np.cumsum([whole(u).size for u in self.w])[:-1])
        w = function(self.W, values)
        return [whole(w.sub(n).collapse()) for n in range(len(self.names))]

    def assert_close(self, w, expected, tolerance):
        pairs = zip(self.fields(self.values(w)), self.fields(expected), self.names, strict=True)
        for found, wanted, name in pairs:
            assert abs(found - wanted).max() <= tolerance * abs(wanted).max(), name

    def matrix(self, a):
        if self.is_element:
            return _assembled(a)
        blocks = ufl.extract_blocks(a)
        return sparse.block_array([[b and _assembled(b) for b in row] for row in blocks]).tocsr()

    def vector(self, L):
        if self.is_element:
            return _assembled(L)
        blocks = [ufl.extract_blocks(L, n) if self._has(L, n) else None for n in range(len(self.w))]
        pairs = zip(blocks, self.w, strict=True)
        return np.concatenate([_assembled(form) if form else 0 * whole(u) for form, u in pairs])

    def solution(self, a, L, adjoint=False):
        """Return the global dofs that solve the script's own system, or its adjoint."""
        K, b = self.matrix(a), self.vector(L)
        fixed, x = self._boundary_values()
        if adjoint:
            K, x = K.conj().T.tocsr(), 0 * x
        x[~fixed] = equilibrated_solve(K[~fixed][:, ~fixed], (b - K @ x)[~fixed])
        return x

    def jacobian(self, F):
        if self.is_element:
            return ufl.derivative(F, self.w)
        pairs = zip(self.w, self.trial.values(), strict=True)
        return ufl.algorithms.expand_derivatives(sum(ufl.derivative(F, *pair) for pair in pairs))

    def root(self, F):
        """Return the global dofs from Newton's method. The Functions are left at zero."""
        J = self.jacobian(F)
        fixed, x = self._boundary_values()
        for _ in range(20):
            self.assign(x)
            step = equilibrated_solve(self.matrix(J)[~fixed][:, ~fixed], self.vector(F)[~fixed])
            x[~fixed] -= step
            if abs(step).max() <= 1e-11 * abs(x).max():
                self.assign(0 * x)
                return x
        raise AssertionError("Newton's method on the script's own system did not converge")

    def assign(self, values):
        pairs = zip([self.w], [values], strict=True)
        for u, own in pairs if self.is_element else zip(self.w, self.fields(values), strict=True):
            u.x.array[:] = function(u.function_space, own).x.array

    def _boundary_values(self):
        if self.is_element:
            return boundary_values(self.W, self.bcs)
        pairs = [boundary_values(V, self._own_bcs[name]) for name, V in self.spaces.items()]
        return map(np.concatenate, zip(*pairs, strict=True))

    @staticmethod
    def _has(form, part):
        return any(argument.part() == part for argument in form.arguments())


def poisson(style, msh, degree=2, order="up", signs=(1, 1)):
    """Return a script for mixed Poisson, and its forms."""
    family = "RT" if msh.ufl_cell().is_simplex else "RTCF"
    elements = {"u": element(msh, family, degree), "p": element(msh, "DG", degree - 1)}
    script = Script(style, msh, **{name: elements[name] for name in order})
    (u, p), (v, q) = ((each["u"], each["p"]) for each in (script.trial, script.test))
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    script.factors = alpha, beta = [constant(msh, each) for each in signs]
    a = inner((1 + x[0]) * u, v) * dx + alpha * inner(p, div(v)) * dx + beta * inner(div(u), q) * dx
    L = -beta * inner(x[0] * x[1], q) * dx + inner(x[1] * n, v) * ds
    script.fix("u", side(msh, 1, 0), lambda x: np.sin(3 * x[: msh.topology.dim] + 1))
    return script, a, L


def viscous_terms(u, v, msh, g=None):
    """Return an interior penalty form of the Laplacian, with the boundary value ``g``."""
    n, h = ufl.FacetNormal(msh), ufl.CellDiameter(msh)
    gap = u if g is None else u - g
    jumps = [2 * avg(ufl.outer(ufl.conj(w), n)) for w in (u, v)]
    form = inner(grad(u), grad(v)) * dx + 40 / avg(h) * inner(*jumps) * ufl.dS
    form -= (inner(avg(grad(u)), jumps[1]) + inner(jumps[0], avg(grad(v)))) * ufl.dS
    return form + (40 / h * inner(gap, v) - inner(grad(u) * n, v) - inner(gap, grad(v) * n)) * ds


def transport(T, s, wind, msh):
    """Return an upwind form of the transport of a DG scalar, with some decay."""
    n = ufl.FacetNormal(msh)
    out = (dot(wind, n) + ufl.sqrt(dot(wind, n) ** 2 + 1)) / 2
    flux = out("+") * T("+") - out("-") * T("-")
    return (
        inner(5 * T, s) * dx
        - inner(T * wind, grad(s)) * dx
        + inner(flux, jump(s)) * ufl.dS
        + inner(out * T, s) * ds
    )


def cavity(style, msh, family="BDM", nonlinear=False, pin=True, degree=2):
    """Return a script for a closed box that a force stirs, and its form in the unknowns."""
    velocity = element(msh, family, degree, is_vector=family == "Lagrange")
    script = Script(style, msh, u=velocity, p=element(msh, "DG", degree - 1))
    own = script.unknown if nonlinear else script.trial
    u, p, v, q = own["u"], own["p"], script.test["u"], script.test["p"]
    x = ufl.SpatialCoordinate(msh)
    a = viscous_terms(u, v, msh) if family == "BDM" else inner(grad(u), grad(v)) * dx
    a += -inner(p, div(v)) * dx - inner(div(u), q) * dx
    if nonlinear:
        a += inner(grad(u) * u, v) * dx
    L = inner(300 * x[1] * x[0] * ufl.unit_vector(0, len(x)), v) * dx
    L += inner(constant(msh, 0), q) * dx
    msh.topology.create_connectivity(len(x) - 1, len(x))
    script.fix("u", mesh.exterior_facet_indices(msh.topology))
    if pin:
        script.pin("p", 3.0)
    return script, a, L
