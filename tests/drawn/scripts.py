"""A drawn problem's blocks, written again as a script on one mixed element."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree import DivFreeSpace, LinearProblem, NonlinearProblem


def places(view, V):
    """Return the dof of the mixed space that each local dof of an equal space is."""
    own = (V.dofmap.bs * V.dofmap.list[..., None] + np.arange(V.dofmap.bs)).reshape(-1)
    found = np.empty(fem.Function(V).x.array.size, dtype=np.int32)
    found[own] = view.dofmap.list.reshape(-1)
    return found


def parts_of(w, spaces):
    functions = [fem.Function(V) for V in spaces]
    for n, u in enumerate(functions):
        u.x.array[:] = w.x.array[places(w.function_space.sub(n), u.function_space)]
    return functions


def condition_on(view, V, bc):
    g, dofs = fem.Function(V), bc.dof_indices()[0]
    bc.set(g.x.array)
    whole = places(view, V)[dofs]
    order = np.argsort(whole)
    return fem.dirichletbc(g, [whole[order], np.array(dofs[order])], view)


def on_mixed_element(spaces, conditions, a, L, cubic, **keywords):
    """Return the problem, given a list of conditions for each space."""
    element = basix.ufl.mixed_element([V.ufl_element() for V in spaces])
    W = fem.functionspace(spaces[0].mesh, element)
    bcs = [condition_on(W.sub(n), V, bc) for n, V in enumerate(spaces) for bc in conditions[n]]
    w = fem.Function(W)
    unknowns, tests = ufl.split(w) if cubic else ufl.TrialFunctions(W), ufl.TestFunctions(W)

    def written(form, *functions):
        return ufl.replace(form, dict(zip(form.arguments(), functions, strict=True)))

    blocks = [(form, i, j) for i, row in enumerate(a) for j, form in enumerate(row) if form]
    left = sum(written(form, tests[i], unknowns[j]) for form, i, j in blocks)
    right = sum(map(written, L, tests))
    V0 = DivFreeSpace(W.sub(0), bcs)
    if not cubic:
        return LinearProblem(left, right, V0, **keywords)
    del keywords["rtol"]
    return NonlinearProblem(left - right + cubic(unknowns[0], tests[0]), w, V0, **keywords)
