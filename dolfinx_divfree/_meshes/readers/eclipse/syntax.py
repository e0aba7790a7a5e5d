"""A deck's text as a sequence of keywords with their records."""

import re
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._meshes.readers.eclipse import keywords
from dolfinx_divfree._meshes.readers.reading import RefusalError, numbers, require_room, text_of

_KEYWORD = re.compile(r"(?m)^[ \t]*([A-Za-z][\w+-]*)(.*)")
_RECORD = re.compile(r"([^/']*+(?:'[^'\n]*'[^/']*+)*+)/.*")
_NUMBERS = re.compile(r"[-+.\d][-+.\d*,eEdD\s]*+(/|\Z)")
_NEXT_DATA = re.compile(r"\s*+([-+.\d*'/]|.*/)")
_FILE = re.compile(r"""\s*(?:'([^']*)'|"([^"]*)"|(\S*[^\s/]))\s*/?.*""")
_OF_THE_GRID = "", "GRID", "EDIT"
_LATE = "PROPS", "REGIONS", "SOLUTION"
_SKIPPED = re.compile(r"(?ims)^[ \t]*SKIP(?:100)?(?!\S).*?(?:^[ \t]*ENDSKIP[^\n]*|(\Z))")


@dataclass(frozen=True)
class Statement:
    """A keyword in capitals, the text of each of its records, and the section that it is in."""

    keyword: str
    records: list[str]
    section: str

    @property
    def is_about_the_grid(self) -> bool:
        """Whether the section is one that gives the cells' arrays: GRID, EDIT or none."""
        return self.section in _OF_THE_GRID

    def items(self, count: int) -> Iterator[list[str | None]]:
        """Yield so many items of each record, without quotes. A defaulted one is ``None``."""
        for record in self.records:
            found: list[str | None] = []
            for word in re.findall(r"'[^']*'|[^\s,']+", record.upper()):
                repeats = re.fullmatch(r"(\d*)\*(.*)", word)
                times, word = (int(repeats[1] or 1), repeats[2]) if repeats else (1, word)
                found += [word.strip("' ") or None] * min(times, count + 1)
            if any(found[count:]):
                raise RefusalError(f"a record of {self.keyword} has too many items; correct it")
            yield (found + [None] * count)[:count]

    def values(self) -> FloatArray:
        """Return the numbers of an array, where ``3*7`` is three sevens, and ``3*`` three NaNs."""
        words = self.records[0].replace(",", " ").split()
        if "*" not in self.records[0]:
            return numbers(words, self.keyword)
        counts, _, values = np.char.rpartition(np.array(words), "*").T
        repeats = numbers(np.where(counts == "", "1", counts).tolist(), self.keyword)
        require_room(8 * float(repeats.sum()))
        values = np.where(values == "", "nan", values)
        return np.repeat(numbers(values.tolist(), self.keyword), repeats.astype(np.int64))

    def count(self) -> int:
        """Return how many numbers an array has, without converting them."""
        text = self.records[0].replace(",", " ")
        repeats = np.array(re.findall(r"(\d+)\*", text) if "*" in text else [], dtype=float)
        return len(text.split()) + int(repeats.sum()) - repeats.size


class Deck:
    """The statements of a file, and of those that it includes, up to its schedule.

    Args:
        path: The file.
        needs_all: Whether a missing file is refused after the sections of the grid too.
    """

    def __init__(self, path: Path, needs_all: bool) -> None:
        self._folder, self._needs_all, self._section = path.parent, needs_all, ""
        self._aliases: dict[str, str] = {}
        self.statements = list(self._read(path, 0))

    def _read(self, path: Path, depth: int) -> Generator[Statement, None, bool]:
        """Yield the statements of one file, and return whether the deck goes on after it."""
        text, position = _without_comments(text_of(path)), 0
        while found := _KEYWORD.search(text, position):
            keyword, rest = found[1].upper(), found[2].strip()
            # Words after a keyword are a remark. Only data may stand there, as some programs write.
            is_data = _NUMBERS.match(rest) or rest[:1] in ("'", '"')
            position = found.end(1) if is_data else found.end()
            if not is_data and self._is_no_keyword(found[1], rest):
                continue
            if keyword in (*keywords.LAST_SECTIONS, "ENDINC"):
                return keyword == "ENDINC"
            if keyword == "TITLE":
                position = (text + "\n\n").index("\n", found.end() + 1)
            elif keyword == "INCLUDE":
                if not (name := _FILE.match(text, position)):
                    raise RefusalError("INCLUDE is cut short: it names no file")
                position, other = name.end(), self._find("".join(name.groups("")), path, depth)
                if other and not (yield from self._read(other, depth + 1)):
                    return False
            else:
                self._section = keyword if keyword in keywords.SECTIONS else self._section
                records, position = self._records(keyword, text, position)
                if keyword == "PATHS":
                    pairs = (re.findall(r"'([^']*)'|(\S+)", each) for each in records)
                    self._aliases |= {"".join(each[0]): "".join(each[1]) for each in pairs}
                is_prose = len(rest.split()) > 1 and not (records or _is_known(keyword))
                if not is_prose:
                    yield Statement(keyword, records, self._section)
        return True

    def _is_no_keyword(self, word: str, rest: str) -> bool:
        """Return whether a line is prose or a table's row, though it begins like a flag."""
        if not (keywords.FLAGS.fullmatch(word.upper()) or word.upper() in keywords.LAST_SECTIONS):
            return False
        is_prose = not self._section and bool(rest) and word.istitle()
        return is_prose or (self._section in _LATE and "/" in rest)

    def _records(self, keyword: str, text: str, position: int) -> tuple[list[str], int]:
        """Return the records that follow a keyword, and where they end."""
        is_list, records = keywords.LISTS.fullmatch(keyword), list[str]()
        is_sure = is_list or keywords.RECORDS.fullmatch(keyword)
        if keywords.FLAGS.fullmatch(keyword) or not (is_sure or _NEXT_DATA.match(text, position)):
            return records, position
        if not is_sure and (line := _KEYWORD.match(text, text.find("\n", position) + 1)):
            if _is_known(line[1].upper()) and self._section not in _OF_THE_GRID:
                return records, position
        while found := _RECORD.match(text, position):
            position = found.end()
            if is_list and not found[1].strip():
                return records, position
            records.append(found[1])
            if not is_list:
                return records, position
        raise RefusalError(f"{keyword} is cut short: it does not end in a slash")

    def _find(self, name: str, including: Path, depth: int) -> Path | None:
        """Return an included file. Look in the deck's folder, and then beside ``including``."""
        name = re.sub(r"\$([\w-]+)", lambda alias: self._aliases.get(alias[1], alias[0]), name)
        name = name.strip().replace("\\", "/")
        found = [each / name for each in (self._folder, including.parent)]
        if depth > 20:
            raise RefusalError(f"{including.name} includes itself; remove that INCLUDE")
        if any(each.is_file() for each in found):
            return next(each for each in found if each.is_file())
        if self._needs_all or self._section not in _LATE:
            raise RefusalError(f"it includes {found[0]}, which is missing; put that there")
        return None


def _is_known(keyword: str) -> bool:
    kinds = keywords.FLAGS, keywords.LISTS, keywords.RECORDS
    changes = keywords.CHANGES_THE_GRID, keywords.CHANGES_THE_FLOW
    return keyword == "INCLUDE" or any(each.fullmatch(keyword) for each in (*kinds, *changes))


def _without_comments(text: str) -> str:
    def skipped(found: re.Match[str]) -> str:
        if found[1] is not None:
            raise RefusalError("a SKIP has no ENDSKIP in its file; add one")
        return ""

    return _SKIPPED.sub(skipped, re.sub(r"('[^'\n]*')|--.*", r"\1", text))
