"""Solvers for a few eigenpairs of ``A x = lambda B x``, with ``A`` Hermitian and ``B`` positive.

Start with ``pairs.py``, which describes such a problem by its operators and checks a result.

- ``block_lanczos.py`` is the entry point where a matrix has been factored. On large problems it
  runs the block Lanczos method, and it hands all others to ``lanczos.py``.
- ``lanczos.py`` runs SLEPc's Krylov-Schur method, and a dense solver on small problems.
- ``davidson.py`` runs SLEPc's Davidson method, where there is only a preconditioner.
"""
