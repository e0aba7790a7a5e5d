"""Readers of a user's meshes and scans. All parsing is serial, on rank 0.

``mesh_files.read_mesh`` picks the reader of a format, which returns a ``raw_mesh.RawMesh``.
``groups`` checks that and numbers its groups, and DOLFINx distributes the result.

``voxel_files.read_voxels`` picks a reader that returns a ``scans.Scan``, which each machine gets.

A reader raises ``reading.RefusalError`` with a cause and a cure, and never communicates.
"""
