"""Split, periodic and voxel meshes, their tags, and the readers of files."""
