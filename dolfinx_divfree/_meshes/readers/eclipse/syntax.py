"""The parser of an Eclipse deck: from its text to a list of keywords with their records.

A keyword begins a line. A record is a list of items that ends in a slash, and the rest of that line
is a remark, as is anything after ``--``. ``3*7`` stands for three sevens, and ``3*`` for three
items that are left to their defaults. How many records follow depends on the keyword.
"""

import re
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._meshes.readers.eclipse import keywords
from dolfinx_divfree._meshes.readers.reading import RefusalError, require_room
from dolfinx_divfree._meshes.readers.text import parse_numbers, read_text

_KEYWORD_LINE = re.compile(r"(?m)^[ \t]*(?P<word>[A-Za-z][\w+-]*)(?P<rest>.*)")
_RECORD = re.compile(r"([^/']*+(?:'[^'\n]*'[^/']*+)*+)/.*")
"""The text up to the first slash outside quotes, and the rest of that slash's line."""
_ITEM = re.compile(r"'[^']*'|[^\s,']+")
_REPEATED_ITEM = re.compile(r"(?P<count>\d*)\*(?P<item>.*)")
_ONLY_NUMBERS = re.compile(r"[-+.\d][-+.\d*,eEdD\s]*+(/|\Z)")
_START_OF_DATA = re.compile(r"\s*+([-+.\d*'/]|.*/)")
"""The next line begins with a number or a quote, or has a slash."""
_FILE_NAME = re.compile(r"""\s*(?:'([^']*)'|"([^"]*)"|(\S*[^\s/]))\s*/?.*""")
"""The record of INCLUDE. One of the three groups is the name, by how it is quoted."""
_QUOTE_OR_COMMENT = re.compile(r"('[^'\n]*')|--.*")
_SKIPPED = re.compile(r"(?ims)^[ \t]*SKIP(?:100)?(?!\S).*?(?:^[ \t]*ENDSKIP[^\n]*|(?P<open>\Z))")

_GRID_SECTIONS = "", "GRID", "EDIT"
"""The sections that give the cells' arrays. A GRDECL file has no sections, and so is all in
``""``."""
_LATER_SECTIONS = "PROPS", "REGIONS", "SOLUTION"
_DEEPEST_INCLUDE = 20
"""Files that are nested deeper than this are taken to include themselves."""


@dataclass(frozen=True)
class Statement:
    """A keyword in capitals, the text of each of its records, and the section that it is in."""

    keyword: str
    records: list[str]
    section: str

    @property
    def is_about_the_grid(self) -> bool:
        """Whether the section is one that gives the cells' arrays: GRID, EDIT or none."""
        return self.section in _GRID_SECTIONS

    def items(self, count: int) -> Iterator[list[str | None]]:
        """Yield ``count`` items for each record, without quotes. A defaulted one is ``None``."""
        for record in self.records:
            items: list[str | None] = []
            for word in _ITEM.findall(record.upper()):
                repeated = _REPEATED_ITEM.fullmatch(word)
                times = int(repeated["count"] or 1) if repeated else 1
                item = repeated["item"] if repeated else word
                items += [item.strip("' ") or None] * min(times, count + 1)
            if any(items[count:]):
                raise RefusalError(f"a record of {self.keyword} has too many items; correct it")
            yield (items + [None] * count)[:count]

    def values(self) -> FloatArray:
        """Return the numbers of an array, where ``3*7`` is three sevens, and ``3*`` three NaNs."""
        words = self.records[0].replace(",", " ").split()
        if "*" not in self.records[0]:
            return parse_numbers(words, self.keyword)
        counts, _, values = np.char.rpartition(np.array(words), "*").T
        repeats = parse_numbers(np.where(counts == "", "1", counts).tolist(), self.keyword)
        require_room(8 * float(repeats.sum()))
        values = np.where(values == "", "nan", values)
        return np.repeat(parse_numbers(values.tolist(), self.keyword), repeats.astype(np.int64))

    def num_values(self) -> int:
        """Return how many numbers an array has, without converting them."""
        text = self.records[0].replace(",", " ")
        repeats = np.array(re.findall(r"(\d+)\*", text) if "*" in text else [], dtype=float)
        return len(text.split()) + int(repeats.sum()) - repeats.size


def parse_deck(path: Path, needs_every_file: bool) -> list[Statement]:
    """Return the statements of a file, and of those that it includes, up to its schedule.

    Args:
        path: The file.
        needs_every_file: Whether a missing file is refused after the sections of the grid too.
    """
    return list(_Parser(path.parent, needs_every_file).statements(path, depth=0))


class _Parser:
    """What carries over from one file of a deck to the next: the section, and PATHS' aliases."""

    def __init__(self, folder: Path, needs_every_file: bool) -> None:
        self._folder = folder
        self._needs_every_file = needs_every_file
        self._section = ""
        self._aliases: dict[str, str] = {}

    def statements(self, path: Path, depth: int) -> Generator[Statement, None, bool]:
        """Yield the statements of a file inside ``depth`` others; return whether more follow."""
        text = _without_comments(read_text(path))
        position = 0
        while True:
            line = _KEYWORD_LINE.search(text, position)
            if not line:
                return True
            keyword = line["word"].upper()
            rest = line["rest"].strip()
            # Words after a keyword are a remark. Only data may stand there, as some programs write.
            has_data = _ONLY_NUMBERS.match(rest) or rest.startswith(("'", '"'))
            position = line.end("word") if has_data else line.end()
            if not has_data and self._only_looks_like_keyword(line["word"], rest):
                continue
            if keyword in keywords.LAST_SECTIONS:
                return False
            if keyword == "ENDINC":
                return True
            if keyword == "TITLE":  # Its data are the next line, with no slash.
                position = (text + "\n\n").index("\n", line.end() + 1)
            elif keyword == "INCLUDE":
                record = _FILE_NAME.match(text, position)
                if not record:
                    raise RefusalError("INCLUDE is cut short: it names no file")
                position = record.end()
                included = self._find_file("".join(record.groups("")), path, depth)
                if included:
                    goes_on = yield from self.statements(included, depth + 1)
                    if not goes_on:
                        return False
            else:
                if keyword in keywords.SECTIONS:
                    self._section = keyword
                records, position = self._read_records(keyword, text, position)
                if keyword == "PATHS":
                    self._add_aliases(records)
                is_prose = len(rest.split()) > 1 and not (records or keywords.is_known(keyword))
                if not is_prose:
                    yield Statement(keyword, records, self._section)

    def _only_looks_like_keyword(self, word: str, rest: str) -> bool:
        """Return whether a line is prose or a table's row, though it begins like FIELD or END."""
        keyword = word.upper()
        if not (keywords.WITHOUT_DATA.fullmatch(keyword) or keyword in keywords.LAST_SECTIONS):
            return False
        is_prose = not self._section and bool(rest) and word.istitle()
        is_row = self._section in _LATER_SECTIONS and "/" in rest
        return is_prose or is_row

    def _read_records(self, keyword: str, text: str, position: int) -> tuple[list[str], int]:
        """Return the records of a keyword, which begin at ``position``, and where they end."""
        records: list[str] = []
        if not self._has_records(keyword, text, position):
            return records, position
        is_list = keywords.WITH_RECORD_LIST.fullmatch(keyword)
        while True:
            record = _RECORD.match(text, position)
            if not record:
                raise RefusalError(f"{keyword} is cut short: it does not end in a slash")
            position = record.end()
            if not is_list:
                return [record[1]], position
            if not record[1].strip():
                return records, position
            records.append(record[1])

    def _has_records(self, keyword: str, text: str, position: int) -> bool:
        """Return whether a keyword has data: by the tables, or else by the text that follows."""
        if keywords.WITHOUT_DATA.fullmatch(keyword):
            return False
        if keywords.WITH_RECORD_LIST.fullmatch(keyword):
            return True
        if keywords.WITH_ONE_RECORD.fullmatch(keyword):
            return True
        if not _START_OF_DATA.match(text, position):
            return False
        if self._section in _GRID_SECTIONS:
            return True
        # The slash on the next line may be that of another keyword, with its data beside it.
        next_line = _KEYWORD_LINE.match(text, text.find("\n", position) + 1)
        return not (next_line and keywords.is_known(next_line["word"].upper()))

    def _add_aliases(self, records: list[str]) -> None:
        """Take the records of PATHS, each of which has an alias and the folder that it names."""
        for record in records:
            items = [quoted or bare for quoted, bare in re.findall(r"'([^']*)'|(\S+)", record)]
            self._aliases[items[0]] = items[1]

    def _find_file(self, name: str, including: Path, depth: int) -> Path | None:
        """Return an included file, or ``None`` if it is missing and not needed.

        Args:
            name: As the deck spells it. It is sought from the deck's folder first.
            including: The file with the INCLUDE. Its folder is tried next.
            depth: How many files that one is inside of.
        """
        if depth > _DEEPEST_INCLUDE:
            raise RefusalError(f"{including.name} includes itself; remove that INCLUDE")
        name = re.sub(r"\$([\w-]+)", lambda alias: self._aliases.get(alias[1], alias[0]), name)
        name = name.strip().replace("\\", "/")
        for folder in (self._folder, including.parent):
            if (folder / name).is_file():
                return folder / name
        if self._needs_every_file or self._section not in _LATER_SECTIONS:
            raise RefusalError(
                f"it includes {self._folder / name}, which is missing; put that there"
            )
        return None


def _without_comments(text: str) -> str:
    """Return the text without what follows ``--``, or stands between SKIP and ENDSKIP."""

    def drop(skipped: re.Match[str]) -> str:
        if skipped["open"] is not None:
            raise RefusalError("a SKIP has no ENDSKIP in its file; add one")
        return ""

    return _SKIPPED.sub(drop, _QUOTE_OR_COMMENT.sub(r"\1", text))
