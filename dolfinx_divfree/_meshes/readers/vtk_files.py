"""VTK's own library, which is optional, as the readers of its images and meshes need it.

VTK logs its errors and goes on. Here they become refusals, and its arrays become NumPy's.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._meshes.readers.reading import RefusalError, optional_library

_TAIL_BYTES = 200
"""How near to the end of an XML file its closing tag must be. Only blanks may follow that."""


def module(name: str) -> Any:
    """Return one of VTK's modules, or name the library as missing."""
    return optional_library(f"vtkmodules.{name}", "vtk")


def read_dataset(path: Path) -> Any:
    """Return the ``vtkDataSet`` of a legacy or an XML file, or refuse a damaged one."""
    module("vtkCommonDataModel")  # Its import gives the result its Python class.
    reader = _reader_for(path)
    with _captured_log() as log:
        reader.SetFileName(str(path))
        reader.Update()
    dataset = reader.GetOutputDataObject(0)
    lines = log.GetOutput().strip().splitlines()
    if lines or dataset is None:
        # A message's first line says where in VTK it arose. The second is "class (address): text".
        line = (lines[1:2] or lines or ["no data"])[0]
        reason = line.rpartition("): ")[2]
        raise RefusalError(f"VTK finds it damaged or cut short; export it again ({reason})")
    if dataset.IsA("vtkPointSet") and not _is_complete(dataset):
        raise RefusalError("it lacks points or cells, so it is cut short; export it again")
    return dataset


def _reader_for(path: Path) -> Any:
    """Return a reader that takes all arrays of this kind of file."""
    if path.suffix.lower() == ".vtk":
        reader = module("vtkIOLegacy").vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllVectorsOn()
        reader.ReadAllColorScalarsOn()
        reader.ReadAllFieldsOn()
        return reader
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
        if b"</VTKFile>" not in file.read():
            raise RefusalError("it is cut short; export it again")
    return module("vtkIOXML").vtkXMLGenericDataObjectReader()


@contextmanager
def _captured_log() -> Iterator[Any]:
    """Yield a ``vtkStringOutputWindow`` that takes VTK's messages in place of the terminal."""
    core = module("vtkCommonCore")
    old_window = core.vtkOutputWindow.GetInstance()
    old_verbosity = core.vtkLogger.GetCurrentVerbosityCutoff()
    window = core.vtkStringOutputWindow()
    core.vtkOutputWindow.SetInstance(window)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    try:
        yield window
    finally:
        core.vtkOutputWindow.SetInstance(old_window)
        core.vtkLogger.SetStderrVerbosity(old_verbosity)


def _is_complete(mesh: Any) -> bool:
    """Return whether a mesh has what VTK's filters take for granted. They crash without."""
    if mesh.GetPoints() is None:
        return False
    if not mesh.IsA("vtkUnstructuredGrid"):
        return True
    cells = mesh.GetCells()
    if cells is None or cell_types(mesh).size != cells.GetNumberOfCells() or not cells.IsValid():
        return False
    nodes = as_array(cells.GetConnectivityArray())
    return bool(((nodes >= 0) & (nodes < mesh.GetNumberOfPoints())).all())


def cell_types(grid: Any) -> Array:
    """Return VTK's number for the type of each cell of an unstructured grid."""
    types = grid.GetCellTypesArray()
    return np.empty(0, dtype=int) if types is None else as_array(types).astype(int)


def as_array(array: Any) -> Array:
    """Return a copy of one of VTK's arrays. Bits become bytes."""
    if array.IsA("vtkBitArray"):
        as_bytes = module("vtkCommonCore").vtkUnsignedCharArray()
        as_bytes.DeepCopy(array)
        array = as_bytes
    return module("util.numpy_support").vtk_to_numpy(array).copy()


def named_arrays(data: Any) -> dict[str, Array]:
    """Return the numeric arrays of a ``vtkCellData`` or ``vtkPointData``, but its lists of ids."""
    id_arrays = data.GetGlobalIds(), data.GetPedigreeIds()
    id_names = {array.GetName() for array in id_arrays if array is not None}
    arrays = {}
    for index in range(data.GetNumberOfArrays()):
        array = data.GetArray(index)
        if array is not None and array.GetName() not in id_names:
            arrays[array.GetName() or ""] = as_array(array)
    return arrays
