"""Telling whether data have changed on any rank, since something was last built from them."""

from collections.abc import Hashable

from mpi4py import MPI

from dolfinx_divfree._parallel.messages import anywhere


class ChangeDetector:
    """Compares each rank's hash of its data with the one that was last confirmed.

    A change stays pending until :meth:`confirm` is called. So work that raises half way is done
    again at the next call::

        if detector.has_changed(fingerprint(form)):
            assemble(form)
            detector.confirm()
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._seen: int | None = None
        self._confirmed: int | None = None

    def has_changed(self, *states: Hashable) -> bool:
        """Return whether the hashes of some data differ from the confirmed ones. Collective."""
        self._seen = hash(states)
        has_changed = anywhere(self._comm, self._seen != self._confirmed)
        if has_changed:
            self._confirmed = None
        return has_changed

    def confirm(self) -> None:
        """Note that all is up to date with the data that were last seen."""
        self._confirmed = self._seen
