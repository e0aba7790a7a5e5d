"""Numbers and ParaView files from a solution."""

from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, io

from helpers.console import COMM, on_every_rank, on_first_rank


def integrate(form: ufl.Form) -> float:
    """Return the real part of an integral over all ranks. Collective."""
    compiled = fem.form(form)
    return float(np.real(compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))))


def norm(field: ufl.core.expr.Expr, degree: int | None = None) -> float:
    """Return the L2 norm of a field, by a rule of the given degree if there is one. Collective."""
    dx = ufl.dx if degree is None else ufl.dx(degree=degree)
    return float(np.sqrt(integrate(ufl.inner(field, field) * dx)))


class RelativeSize:
    """The L2 norm of a Function's values over that of some given ones, by one compiled form."""

    def __init__(self, V: fem.FunctionSpace, unit: np.ndarray) -> None:
        self._field = fem.Function(V)
        self._form = fem.form(ufl.inner(self._field, self._field) * ufl.dx)
        self._unit = self._norm(unit)

    def __call__(self, values: np.ndarray) -> float:
        """Return that ratio. Collective."""
        return self._norm(values) / self._unit

    def _norm(self, values: np.ndarray) -> float:
        self._field.x.array[:] = values
        return abs(COMM.allreduce(fem.assemble_scalar(self._form))) ** 0.5


def num_dofs(V: fem.FunctionSpace) -> int:
    """Return the size of a space over all ranks."""
    return V.dofmap.index_map.size_global * V.dofmap.index_map_bs


def write_fields(path: Path, **fields: fem.Function) -> None:
    """Write Functions on one mesh to a ``.pvd`` file, under the given names. Collective."""
    msh = next(iter(fields.values())).function_space.mesh
    degree = max(msh.geometry.cmaps[0].degree, *(u.ufl_element().degree for u in fields.values()))
    spaces = {
        shape: fem.functionspace(msh, ("DG", min(degree, 2), shape))
        for shape in sorted({u.ufl_shape for u in fields.values()})
    }
    copies = [fem.Function(spaces[u.ufl_shape], name=name) for name, u in fields.items()]
    for copy, u in zip(copies, fields.values(), strict=True):
        copy.interpolate(u)

    # DOLFINx does not notice a write that fails. So old files go first, and new ones are checked.
    # It also cuts the names of its pieces at a dot, with the number of the rank.
    plain = path.with_stem(path.stem.replace(".", "_"))
    files = [path.with_name(f"{plain.stem}_p{COMM.rank}_000000.vtu")]
    files += [path.with_name(f"{plain.stem}000000.pvtu"), plain] * (COMM.rank == 0)
    on_first_rank(lambda: path.parent.mkdir(exist_ok=True), writing=path)
    on_every_rank(lambda: [file.write_bytes(b"") for file in files], writing=path)
    with io.VTKFile(msh.comm, plain, "w") as file:
        file.write_function(copies)
    on_every_rank(lambda: [_require_whole(file) for file in files], writing=path)
    on_first_rank(lambda: plain.replace(path), writing=path)


def _require_whole(path: Path) -> None:
    """Refuse a VTK file that lacks its closing tag."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 20))
        if b"</VTKFile>" not in file.read():
            raise OSError(f"{path.name} is cut short")


class Series:
    """Frames for ParaView, in a folder beside their ``.pvd`` file. A later run may add to them."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def write(self, step: int, time: float, **fields: fem.Function) -> None:
        """Write a frame, and list it in place of any from that time on. Collective."""
        frame = self._path.with_suffix("") / f"step_{step}_.pvd"
        write_fields(frame, **fields)
        on_first_rank(lambda: self._list(frame, time), writing=self._path)

    def _list(self, frame: Path, time: float) -> None:
        tree = ElementTree.parse(frame)
        (entry,) = entries = tree.find("Collection")
        entry.attrib |= {
            "timestep": repr(float(time)),
            "file": f"{frame.parent.name}/{entry.get('file')}",
        }
        earlier = ElementTree.parse(self._path).find("Collection") if self._path.exists() else []
        entries[:0] = [each for each in earlier if float(each.get("timestep")) < time]
        tree.write(frame)
        frame.replace(self._path)
