"""The change from DOLFINx's dofs to Bernstein moments or weights on a whole mesh, and back.

The tree and curl bases and the cotree gauge are defined in those dofs, which
``reference/functionals.py`` gives on one cell. Start with ``cardinal.py``, which computes the
change cell by cell. ``dof_mapping.py`` has the public class.
"""
