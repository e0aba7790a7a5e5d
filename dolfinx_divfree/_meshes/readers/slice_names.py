"""The order of a folder's slices, found from their file names for the TIFF reader.

A name is split into texts and numbers: ``rec_z012_ch00`` has the texts ``rec_z`` and ``_ch``, and
the numbers 12 and 0. All names must have the same texts, and one of the numbers must run through
them in even steps. So a missing slice or a stray file is refused, and does not distort the scan.
"""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import pairwise
from pathlib import Path

from dolfinx_divfree._meshes.readers.reading import RefusalError

_NUMBER = re.compile(r"(\d+(?:\.\d+(?=[a-z\u00b5\u03bc]|$))?)")
"""Digits, with decimals only before a unit or at the end. Elsewhere a dot parts two numbers."""
_CHANNEL = re.compile(r"(?<![a-z])ch(annel)?_?$")
"""The text before the number of a channel, which does not count slices."""
_LARGEST_STEP_RATIO = 1.5
"""Of the largest step to the least: between 1 for even steps and 2 for a missing slice, since
positions in names are rounded."""
_MOST_STRAYS = 2
_LEAST_MAJORITY = 3
"""A number is meant to be the same in all names if at most ``_MOST_STRAYS`` names differ in it, and
at least this many agree."""
_RENAME = "give all slices one name with a running number"


def sort_slices(files: list[Path]) -> list[Path]:
    """Return the files in the order of the first number that runs through them in even steps."""
    files = sorted(files)
    # Each list of tokens alternates between a text and a number, and begins and ends with a text.
    tokens = [_NUMBER.split(file.stem.lower()) for file in files]
    texts = [tuple(text.removesuffix("-") for text in each[::2]) for each in tokens]
    _refuse_strays(files, texts)
    if len(files) == 1:
        return files

    runs = []
    nearly_constant = []
    for position, prefix in enumerate(texts[0][:-1]):
        numbers = _signed_numbers(tokens, position, prefix)
        _, majority = Counter(numbers).most_common(1)[0]
        if majority == 1 and not _CHANNEL.search(prefix):
            runs.append(sorted(zip(numbers, files, strict=True)))
        elif majority >= max(len(files) - _MOST_STRAYS, _LEAST_MAJORITY):
            nearly_constant.append(numbers)
    if not runs:
        raise RefusalError(
            f"no number runs through the names from {files[0].name} to {files[-1].name}, so they "
            f"may be several channels, times or samples; keep one in a folder, or {_RENAME}"
        )
    for numbers in nearly_constant:
        _refuse_strays(files, numbers)

    for run in runs:  # One is enough. The others may be times, which need not run evenly.
        steps = [after - before for (before, _), (after, _) in pairwise(run)]
        if max(steps) < _LARGEST_STEP_RATIO * min(steps):
            return [file for _, file in run]
    _, before_gap = run[steps.index(max(steps))]
    raise RefusalError(
        f"the numbers of its slices have a gap after {before_gap.name}; add those that are "
        f"missing, or if none is, {_RENAME}"
    )


def _signed_numbers(tokens: list[list[str]], position: int, prefix: str) -> list[float]:
    """Return one number of each name, negative if the dash before it is a minus sign.

    Args:
        tokens: The texts and numbers of each name.
        position: Which of a name's numbers, from 0.
        prefix: The text before that number, without any final dash.
    """
    numbers = [float(each[2 * position + 1]) for each in tokens]
    has_dash = [each[2 * position].endswith("-") for each in tokens]
    # A dash is a hyphen if no text precedes it, or if it follows a word in every name.
    is_hyphen = not prefix or (all(has_dash) and prefix[-1].isalnum())
    if is_hyphen:
        return numbers
    return [-number if dash else number for number, dash in zip(numbers, has_dash, strict=True)]


def _refuse_strays(files: list[Path], parts: Sequence[Hashable]) -> None:
    """Refuse the files unless ``parts``, which has one part of each name, are all equal."""
    usual, _ = Counter(parts).most_common(1)[0]
    for file, part in zip(files, parts, strict=True):
        if part != usual:
            raise RefusalError(
                f"{file.name} is not named like {files[parts.index(usual)].name}; move it "
                f"elsewhere, or if it is a slice, {_RENAME}"
            )
