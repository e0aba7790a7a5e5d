"""Unstructured meshes with a given number of cells, made by Gmsh and kept on disk."""

from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
from dolfinx import mesh
from helpers.console import COMM, on_first_rank

CACHE = Path("output/meshes")

# cells: boundary facets of the paper's balls, from its counts of cells and dofs
PAPER_BALLS = {7829: 3078, 128_609: 29_342}


def _solid(occ: Any, name: str) -> None:
    """Build a shape. The first four are those of the papers."""

    def hollow(outer: int, *inner: int) -> None:
        occ.cut([(3, outer)], [(3, tag) for tag in inner])

    def cube(x: float, y: float, z: float, side: float) -> int:
        return occ.addBox(x, y, z, side, side, side)

    if name in ("ball", "graded ball"):
        occ.addSphere(0, 0, 0, 0.62)
    elif name == "cube with a cavity":
        hollow(cube(0, 0, 0, 1), cube(0.3, 0.3, 0.3, 0.4))
    elif name == "torus with a toroidal cavity":
        hollow(occ.addTorus(0, 0, 0, 0.7, 0.3), occ.addTorus(0, 0, 0, 0.7, 0.13))
    elif name == "cube with two cavities":
        hollow(cube(0, 0, 0, 1), cube(0.15, 0.15, 0.15, 0.25), cube(0.6, 0.6, 0.6, 0.25))
    elif name == "vessel":
        occ.fragment([(3, cube(0, 0, 0, 1.5))], [(3, cube(0.25, 0.25, 0.25, 1))])
    elif name == "cube":
        cube(0, 0, 0, 1)
    else:
        occ.addRectangle(0, 0, 0, 1, 1)


def mesh_arrays(name: str, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and simplices of a shape, within a few per cent of ``cells``. One rank."""
    path = CACHE / f"{name.replace(' ', '_')}_{cells}.npz"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        points, simplices = _generate(name, cells)
        np.savez(path, points=points, simplices=simplices)
    with np.load(path) as arrays:
        return arrays["points"], arrays["simplices"]


def unstructured(name: str, cells: int) -> mesh.Mesh:
    """Return that mesh, distributed. Collective."""
    dim = 2 if name == "square" else 3
    empty = np.empty((0, dim)), np.empty((0, dim + 1), dtype=np.int64)
    points, simplices = on_first_rank(lambda: mesh_arrays(name, cells)) or empty
    element = basix.ufl.element("Lagrange", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    return mesh.create_mesh(COMM, simplices, element, points)


def _generate(name: str, cells: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        import gmsh
    except OSError as error:
        raise OSError(
            f"Gmsh does not load: {error}. On Debian: apt install libglu1-mesa libxcursor1 "
            "libxinerama1 libxft2."
        ) from None
    dim, large = 2 if name == "square" else 3, cells > 400_000
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.Algorithm3D", 1)
    _solid(gmsh.model.occ, name)
    gmsh.model.occ.synchronize()
    if name == "graded ball":
        surface = (4 * np.pi * 0.62**2 / 0.428 / PAPER_BALLS[cells]) ** 0.5
        field = gmsh.model.mesh.field.add("MathEval")
        gmsh.model.mesh.field.setString(field, "F", f"{surface} + 0.62 - Sqrt(x*x + y*y + z*z)")
        gmsh.model.mesh.field.setAsBackgroundMesh(field)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    size, best = ((2.32, 4.55)[dim - 2] / cells) ** (1 / dim), None
    if large and name == "vessel":
        size *= 1.5  # That guess is for a unit volume, and a large mesh gets one attempt.
    for attempt in range(1 if large else 8):
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0 if name == "graded ball" else size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.clear()
        gmsh.model.mesh.generate(dim)
        tags, points, _ = gmsh.model.mesh.getNodes()
        nodes = gmsh.model.mesh.getElementsByType((2, 4)[dim - 2])[1].reshape(-1, dim + 1)
        miss = abs(len(nodes) / cells - 1)
        if best is None or miss < best[0]:
            best = (
                miss,
                points.reshape(-1, 3)[np.argsort(tags), :dim],
                np.searchsorted(np.sort(tags), nodes),
            )
        if miss < 0.015:
            break
        size *= (len(nodes) / cells) ** (0.8**attempt / dim)
    gmsh.finalize()
    return best[1], best[2]
