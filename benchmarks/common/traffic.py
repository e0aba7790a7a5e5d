"""What the package's communication brings to one rank, as its log tells."""

import logging
from collections import Counter
from typing import Self

_LOGGER = logging.getLogger("dolfinx_divfree.exchange")
_BYTES_PER_NUMBER = 8


class Traffic(logging.Handler):
    """Counts within a ``with`` block.

    Attributes:
        counts: The ``collectives``; the ``exchanges`` with neighbours, and the ``messages`` in
            them; and the ``bytes`` that both have brought. A delivery, whose receivers do not know
            the senders, counts as an exchange and as a collective. Some collectives are
            ``layouts``, which gather a number from each rank.
        largest: By calling function, the most numbers in one of its collectives. Multigrid's
            coarsest level, whose size is fixed, is left out.
    """

    def __enter__(self) -> Self:
        """Begin to count."""
        self.counts: Counter[str] = Counter()
        self.largest: Counter[str] = Counter()
        self._state = _LOGGER.level, _LOGGER.propagate
        _LOGGER.setLevel(logging.DEBUG)
        _LOGGER.propagate = False
        _LOGGER.addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        """Leave the log as it was."""
        _LOGGER.removeHandler(self)
        level, _LOGGER.propagate = self._state
        _LOGGER.setLevel(level)

    def emit(self, record: logging.LogRecord) -> None:
        """Count one round."""
        kind, size, *senders = record.args
        if senders:
            self.counts.update(exchanges=1, messages=senders[0], bytes=size)
            self.counts["collectives"] += kind == "delivery"
            return
        self.counts.update(collectives=1, bytes=_BYTES_PER_NUMBER * size)
        self.counts["layouts"] += (record.module, record.funcName) == ("exchange", "of")
        if record.module != "coarsest":
            self.largest |= {f"{record.module}.{record.funcName}": size}
