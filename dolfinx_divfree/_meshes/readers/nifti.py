"""NIfTI-1 and NIfTI-2 images (``.nii``, ``.nii.gz``), through NiBabel.

The header's affine map takes a voxel's index to coordinates that grow to the right, the anterior
and the superior (RAS). MetaIO and ITK count to the left and the posterior instead (LPS). A scan is
returned in LPS, so that it gives the same array in each of these formats.

SimpleITK is not used: it reads a file that is cut short without an error.
"""

import gzip
import math
import os
from pathlib import Path

import numpy as np

from dolfinx_divfree._meshes.readers.reading import RefusalError, optional_library, require_room
from dolfinx_divfree._meshes.readers.scans import Scan, align_with_axes, require_image_shape
from dolfinx_divfree._meshes.readers.units import spacing_in_metres

SUFFIXES = ".nii", ".nii.gz"
_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0])


def read(path: Path) -> Scan:
    """Return the image, scaled by its header's slope and intercept if it has any."""
    image = optional_library("nibabel").load(path, mmap=False)
    header = image.header
    shape = image.shape
    while len(shape) > 3 and shape[-1] == 1:  # One time, or one channel.
        shape = shape[:-1]
    require_image_shape(shape)
    stored_type = image.get_data_dtype()
    if stored_type.kind not in "iuf":
        raise RefusalError("it is in colour, or complex; save it as grey values or labels")
    is_scaled = image.dataobj.slope != 1 or image.dataobj.inter != 0
    require_room(math.prod(shape) * (8 if is_scaled else stored_type.itemsize))
    values = np.asarray(image.dataobj).reshape(shape)
    if path.suffix.lower() == ".gz":  # NiBabel stops at the last voxel, before gzip's checksum.
        with gzip.open(path) as file:
            file.seek(0, os.SEEK_END)
    values = values.astype(values.dtype.newbyteorder("="), copy=False)

    dim = len(shape)
    if header["sform_code"] or header["qform_code"]:
        steps = _RAS_TO_LPS @ image.affine[:3, :dim]
        lengths = np.linalg.norm(steps, axis=0)
        directions = steps[:dim] / lengths
    else:  # The file has no orientation, and NiBabel would make one up.
        lengths = header.get_zooms()[:dim]
        directions = np.eye(dim)
    unit, _ = header.get_xyzt_units()
    spacing, unit = spacing_in_metres(lengths, [unit] * dim)
    return align_with_axes(Scan(values, spacing, unit), directions)
