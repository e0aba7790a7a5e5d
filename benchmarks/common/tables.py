"""Markdown tables and the description of the machine, for pasting into the manual."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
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
