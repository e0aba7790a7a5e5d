"""The manual's recipe for checkpoints, from one number of ranks to another."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from support.domains import COMM
from support.vessels import restart_recipe

from dolfinx_divfree import barycentric_refine, periodic_mesh

MESHES = {
    "split": lambda msh: barycentric_refine(msh)[0],
    "periodic": lambda msh: periodic_mesh(msh, [[1, 0, 0]]),
    "split, then periodic": lambda msh: periodic_mesh(barycentric_refine(msh)[0], [[1, 0, 0]]),
    "periodic, then split": lambda msh: barycentric_refine(periodic_mesh(msh, [[1, 0, 0]]))[0],
}


@pytest.mark.parametrize("kind", MESHES)
def test_functions_are_read_back_on_other_ranks(kind, folder):
    pytest.importorskip("io4dolfinx")
    exec(restart_recipe(), recipe := {})

    def fields(comm):
        msh = MESHES[kind](mesh.create_unit_cube(comm, 3, 2, 2))
        elements = ("Lagrange", 3, (3,)), ("RT", 2), ("N1curl", 2)
        found = [fem.Function(fem.functionspace(msh, each)) for each in elements]
        for each in found:
            each.interpolate(lambda x: np.array([np.sin(2 * np.pi * x[0]), x[1] * x[2], x[1] ** 3]))
        return found

    # All ranks write, and then the first reads alone, and the others together.
    recipe["save"](folder / "state.h5", fields(COMM), step=7)
    comm = COMM.Split(min(COMM.rank, 1))
    expected = fields(comm)
    found = [fem.Function(each.function_space) for each in expected]
    for turn in (0, 1):
        if min(COMM.rank, 1) == turn:
            assert recipe["load"](folder / "state.h5", found)["step"] == [7]
        COMM.barrier()
    for read, each in zip(found, expected, strict=True):
        assert read.x.array == pytest.approx(each.x.array, abs=1e-12)
