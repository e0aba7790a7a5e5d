"""Markdown tables and the description of the machine, for pasting into the manual."""

import os
import platform
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from helpers.console import say


def table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Print a table, each row as soon as it is known."""
    say(f"\n{title}\n\n| " + " | ".join(map(str, header)) + " |\n|" + "---|" * len(header))
    for row in rows:
        say("| " + " | ".join(map(str, row)) + " |")


def machine() -> str:
    """Return the processor, its cores and the memory."""
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores, {memory:.0f} GiB"
    )


def ratio_rows(case: str, found: dict[str, dict], formats: dict[str, str]) -> Iterator[list[str]]:
    """Yield a row of each method's figures in some formats, and its time over the first one's."""
    first = next(iter(found.values()))
    for method, each in found.items():
        texts = [format(each[key], form) if key in each else "" for key, form in formats.items()]
        ratio = f"{each['seconds'] / first['seconds']:.2f}" if each else "no result"
        yield [case * (each is first), method, *texts, ratio]
