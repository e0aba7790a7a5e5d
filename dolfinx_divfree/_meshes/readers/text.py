"""From bytes to text, and from words to numbers, for the readers of text formats."""

import math
import re
from pathlib import Path

import charset_normalizer
import numpy as np

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._meshes.readers.reading import RefusalError

_PADDING = re.compile(r"\0(?<!\0\0)(?!\0)")
"""A lone zero byte, as UTF-16 with no byte-order mark leaves beside each Latin letter."""
_MISREAD_MARK = re.compile("^(ï»¿|ÿþ|þÿ)")
"""What a byte-order mark reads as, in a file whose later bytes contradict it."""


def decode(data: bytes) -> str:
    """Return the text of bytes in UTF-8, UTF-16, Windows-1252 or Latin-1."""
    # A table of numbers is no prose, and the library's statistics on prose misjudge the few names
    # in it. With a sample of one byte, it takes the first encoding in which all bytes are valid.
    matches = charset_normalizer.from_bytes(
        data,
        cp_isolation=["utf_8", "utf_16", "cp1252", "latin_1"],
        steps=1,
        chunk_size=1,
        threshold=math.inf,
        preemptive_behaviour=False,
    )
    text = _MISREAD_MARK.sub("", str(matches.best()))
    return _PADDING.sub("", text)


def read_text(path: Path) -> str:
    """Return a file's text with Unix line ends and plain spaces, and without DOS's end mark."""
    text = decode(path.read_bytes())
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")


def parse_numbers(words: list[str], where: str) -> FloatArray:
    """Return the values of words, which may have Fortran's exponents, as in ``1.5D+1``.

    Args:
        words: The text of each number.
        where: The part of the file that they are from, for the refusal.
    """
    try:
        return np.array(" ".join(words).upper().replace("D", "E").split(), dtype=float)
    except ValueError as error:
        raise RefusalError(f"{where} has text where numbers belong ({error}); correct it") from None
