"""Reading meshes and scans as other programs write them.

The first rank reads. A file that cannot be read right raises on every rank, with the cause:
``FileNotFoundError``, ``ImportError`` for a missing library, ``MemoryError``, or ``ValueError``.
"""

from dolfinx_divfree._meshes.readers.mesh_files import read_mesh
from dolfinx_divfree._meshes.readers.scans import Scan
from dolfinx_divfree._meshes.readers.voxel_files import read_voxels
from dolfinx_divfree._meshes.tags import GroupTags

__all__ = ["GroupTags", "Scan", "read_mesh", "read_voxels"]
