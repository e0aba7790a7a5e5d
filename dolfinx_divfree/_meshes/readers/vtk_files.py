"""Reading through VTK's own library, which is optional."""

from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._meshes.readers.reading import RefusalError, library


def module(name: str) -> Any:
    """Return one of VTK's modules, or name the library as missing."""
    return library(f"vtkmodules.{name}", "vtk")


def dataset(path: Path) -> Any:
    """Return what a legacy or an XML file holds. VTK only logs a failure; this raises it."""
    core = module("vtkCommonCore")
    module("vtkCommonDataModel")
    if path.suffix.lower() == ".vtk":
        reader = module("vtkIOLegacy").vtkDataSetReader()
        for kind in ("Scalars", "Vectors", "ColorScalars", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
    else:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - 200))
            if b"</VTKFile>" not in file.read():
                raise RefusalError("it is cut short; export it again")
        reader = module("vtkIOXML").vtkXMLGenericDataObjectReader()
    before, window = core.vtkOutputWindow.GetInstance(), core.vtkStringOutputWindow()
    verbosity = core.vtkLogger.GetCurrentVerbosityCutoff()
    core.vtkOutputWindow.SetInstance(window)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    try:
        reader.SetFileName(str(path))
        reader.Update()
    finally:
        core.vtkOutputWindow.SetInstance(before)
        core.vtkLogger.SetStderrVerbosity(verbosity)
    found = reader.GetOutputDataObject(0)
    if (lines := window.GetOutput().strip().splitlines()) or found is None:
        said = (lines[1:2] or lines or ["no data"])[0].rpartition("): ")[2]
        raise RefusalError(f"VTK finds it damaged or cut short; export it again ({said})")
    if found.IsA("vtkPointSet") and not _is_complete(found):
        raise RefusalError("it lacks points or cells, so it is cut short; export it again")
    return found


def _is_complete(mesh: Any) -> bool:
    """Return whether a mesh has what VTK's filters take for granted. They crash without."""
    if mesh.GetPoints() is None or not mesh.IsA("vtkUnstructuredGrid"):
        return mesh.GetPoints() is not None
    cells, types = mesh.GetCells(), cell_types(mesh)
    if cells is None or types.size != cells.GetNumberOfCells() or not cells.IsValid():
        return False
    nodes = as_array(cells.GetConnectivityArray())
    return bool(((nodes >= 0) & (nodes < mesh.GetNumberOfPoints())).all())


def cell_types(grid: Any) -> Array:
    """Return the number of the type of each cell of an unstructured grid."""
    types = grid.GetCellTypesArray()
    return np.empty(0, dtype=int) if types is None else as_array(types).astype(int)


def as_array(array: Any) -> Array:
    """Return a copy of one of VTK's arrays."""
    if array.IsA("vtkBitArray"):
        (wider := module("vtkCommonCore").vtkUnsignedCharArray()).DeepCopy(array)
        array = wider
    return module("util.numpy_support").vtk_to_numpy(array).copy()


def arrays_of(data: Any) -> dict[str, Array]:
    """Return by name the arrays of numbers on the cells or on the points, but any lists of ids."""
    ids = {
        each.GetName() for each in (data.GetGlobalIds(), data.GetPedigreeIds()) if each is not None
    }
    found = [data.GetArray(n) for n in range(data.GetNumberOfArrays())]
    return {
        x.GetName() or "": as_array(x) for x in found if x is not None and x.GetName() not in ids
    }
