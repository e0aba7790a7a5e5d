"""The parser of an Abaqus input file: from its text to the *cards* that define the mesh.

A card is a line ``*KEYWORD, PARAMETER=value, ...`` and the lines of data below it. A line that
begins with ``**`` is a comment. Case and blanks in a name do not count, and a name may be cut to
any start that is unique. A keyword that leaves the mesh alone is skipped.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from dolfinx_divfree._meshes.readers.reading import RefusalError
from dolfinx_divfree._meshes.readers.text import read_text

_PARAMETERS = {
    "node": "nset input system",
    "element": "type elset input",
    "nset": "nset elset generate instance internal unsorted",
    "elset": "elset generate instance internal unsorted",
    "surface": "name type internal trim property maxratio nooffset nothick scalethick regiontype",
    "part": "name",
    "assembly": "name",
    "instance": "name part",
    "endpart": "",
    "endassembly": "",
    "endinstance": "",
}
"""The keywords that are read, and their parameters."""
_REFUSED = (
    *("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system", "include", "import"),
    *("imperfection", "symmetricmodelgeneration", "adjust", "manifest", "refinemesh"),
)
"""The other keywords that make or move nodes or elements."""
_SHORTEST_KEYWORD = 3
"""A shorter name may be the start of some keyword that is not listed here."""
_DEEPEST_INCLUDE = 8
"""Files that are nested deeper than this are taken to include themselves."""

_CARD_START = re.compile(r"(?m)^[ \t]*\*")
_CONTINUED = re.compile(r"(?i)\A(?:.*,[ \t]*\n(?=.*=|[ \t]*(?:gen|generate|internal)[ \t]*[,\n]))+")
"""Lines of a keyword that go on in the next. Some programs end a complete one with a comma too."""
_BETWEEN_COMMAS = re.compile(r'(?:"[^"]*"|[^,])+')
_WORD = re.compile(r'(?:"[^"]*"|[^,\s])+')
_INCLUDE = re.compile(r"(?im)^[ \t]*\*inc\w*[ \t]*,\s*i\w*[ \t]*=(?P<name>.*)$")
_COMMENT_OR_BLANK_LINE = re.compile(r"(?m)^[ \t]*(\*\*.*)?(\n|\Z)")


@dataclass(frozen=True)
class Card:
    """A keyword and the names of its parameters, in small letters and in full, and its data."""

    keyword: str
    parameters: dict[str, str]
    data: str

    @property
    def words(self) -> list[str]:
        """The items of the data, of all lines together, and without quotes."""
        if '"' not in self.data:
            return self.data.replace(",", " ").split()
        return [word.replace('"', "") for word in _WORD.findall(self.data)]

    def required(self, name: str) -> str:
        """Return a parameter that must be given."""
        if not self.parameters.get(name):
            raise RefusalError(f"a *{self.keyword.upper()} has no {name.upper()}; add that")
        return self.parameters[name]


def parse_cards(path: Path) -> Iterator[Card]:
    """Yield the cards of a file and of those that it includes."""
    for text in _CARD_START.split(_text_with_includes(path))[1:]:
        joined = _CONTINUED.sub(lambda lines: lines[0].replace("\n", ""), text)
        line, _, data = joined.partition("\n")
        name, *assignments = _BETWEEN_COMMAS.findall(line) or [""]
        if len(_normalised(name)) < _SHORTEST_KEYWORD:
            continue
        keyword = _in_full(name, [*_PARAMETERS, *_REFUSED])
        # With no data, *SYSTEM only returns to the global coordinates.
        if keyword in _REFUSED and (keyword != "system" or data.strip()):
            raise RefusalError(
                f"*{name.strip().upper()} is not supported; list the nodes and elements"
            )
        if keyword in _PARAMETERS:
            _refuse_placeholders(text)
            yield Card(keyword, _parse_parameters(keyword, assignments), data)


def _refuse_placeholders(text: str) -> None:
    """Refuse a card with a ``<name>`` outside quotes, whose value ``*PARAMETER`` would compute."""
    if "<" in text:
        placeholder = re.search(r"<\w+>", re.sub('".*?"', "", text))
        if placeholder:
            raise RefusalError(f"its mesh uses the *PARAMETER {placeholder[0]}; write in the value")


def _parse_parameters(keyword: str, assignments: list[str]) -> dict[str, str]:
    """Return the values of a keyword's parameters by their full names. A flag's is empty."""
    parameters = {}
    for assignment in filter(str.strip, assignments):
        spelling, _, value = assignment.partition("=")
        name = _in_full(spelling, _PARAMETERS[keyword].split())
        if not name:
            raise RefusalError(
                f"*{keyword.upper()} with {spelling.strip().upper()} is not supported; list its "
                "data plainly"
            )
        parameters[name] = value.strip().strip('"')
    return parameters


def _normalised(name: str) -> str:
    """Return a name in small letters and without blanks."""
    return "".join(name.lower().split())


def _in_full(spelling: str, known: list[str]) -> str | None:
    """Return the known name that is spelt so, or else the only one that starts so."""
    name = _normalised(spelling)
    if name in known:
        return name
    candidates = [each for each in known if each.startswith(name)]
    return candidates[0] if len(candidates) == 1 else None


def _text_with_includes(path: Path) -> str:
    """Return the text with the included files, and without comments and blank lines."""

    def included_text(card: re.Match[str]) -> str:
        included = path.parent / card["name"].strip().strip('"').replace("\\", "/")
        if not included.is_file() or depth > _DEEPEST_INCLUDE:
            raise RefusalError(f"it includes {included}, which is missing or includes itself")
        return read_text(included)

    text = read_text(path)
    depth = 0
    while _INCLUDE.search(text):
        text = _INCLUDE.sub(included_text, text)
        depth += 1
    return _COMMENT_OR_BLANK_LINE.sub("", text)
