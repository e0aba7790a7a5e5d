"""The problems on dolfinx-adjoint's tape. Only ``dolfinx_divfree.adjoint`` imports this folder.

``problems.py`` has the classes. Each solve adds a ``block.py`` to the tape, which replays it on the
data that ``data.py`` has recorded, and gets its gradients from ``lagrangian.py``.
"""
