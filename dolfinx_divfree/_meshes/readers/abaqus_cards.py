"""An Abaqus input file as the sequence of those of its keywords that define the mesh."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from dolfinx_divfree._meshes.readers.reading import RefusalError, text_of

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
"""The keywords that are read, and their parameters. Abaqus ignores the blanks in a name."""
_REFUSED = (
    *("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system", "include", "import"),
    *("imperfection", "symmetricmodelgeneration", "adjust", "manifest", "refinemesh"),
)
"""The other keywords that make or move nodes or elements."""


@dataclass(frozen=True)
class Card:
    """A keyword and the names of its parameters, in small letters and in full, and its data."""

    keyword: str
    parameters: dict[str, str]
    data: str

    @property
    def words(self) -> list[str]:
        """The data, of all lines together."""
        if '"' not in self.data:
            return self.data.replace(",", " ").split()
        return [each.replace('"', "") for each in re.findall(r'(?:"[^"]*"|[^,\s])+', self.data)]

    def needed(self, name: str) -> str:
        """Return a parameter that must be given."""
        if not self.parameters.get(name):
            raise RefusalError(f"a *{self.keyword.upper()} has no {name.upper()}; add that")
        return self.parameters[name]


def cards(path: Path) -> Iterator[Card]:
    """Yield the cards of a file and of those that it includes. Any name may be abbreviated."""
    for part in re.split(r"(?m)^[ \t]*\*", _whole_text(path))[1:]:
        line, _, data = _CONTINUED.sub(lambda lines: lines[0].replace("\n", ""), part).partition(
            "\n"
        )
        name, *pairs = re.findall(r'(?:"[^"]*"|[^,])+', line) or [""]
        spelt = "".join(name.lower().split())
        keyword = _in_full(spelt, [*_PARAMETERS, *_REFUSED]) if len(spelt) > 2 else None
        if keyword in _REFUSED and (data.strip() or keyword != "system"):
            raise RefusalError(
                f"*{name.strip().upper()} is not supported; list the nodes and elements"
            )
        if keyword not in _PARAMETERS:
            continue
        if found := re.search(r"<\w+>", re.sub('".*?"', "", part)) if "<" in part else None:
            raise RefusalError(f"its mesh uses the *PARAMETER {found[0]}; write in the value")
        parameters = {}
        for given, _, value in (each.partition("=") for each in pairs if each.strip()):
            if not (key := _in_full("".join(given.lower().split()), _PARAMETERS[keyword].split())):
                raise RefusalError(
                    f"*{keyword.upper()} with {given.strip().upper()} is not supported; list its "
                    "data plainly"
                )
            parameters[key] = value.strip().strip('"')
        yield Card(keyword, parameters, data)


_CONTINUED = re.compile(r"(?i)\A(?:.*,[ \t]*\n(?=.*=|[ \t]*(?:gen|generate|internal)[ \t]*[,\n]))+")
"""Lines of a keyword that go on in the next. Some programs end a complete one with a comma too."""


def _in_full(name: str, known: list[str]) -> str | None:
    fits = [each for each in known if each.startswith(name)]
    return name if name in known else fits[0] if len(fits) == 1 else None


def _whole_text(path: Path) -> str:
    """Return the text with the included files, and without comments and blank lines."""

    def included(found: re.Match[str]) -> str:
        other = path.parent / found[1].strip().strip('"').replace("\\", "/")
        if not other.is_file() or depth > 8:
            raise RefusalError(f"it includes {other}, which is missing or includes itself")
        return text_of(other)

    text, depth = text_of(path), 0
    pattern = re.compile(r"(?im)^[ \t]*\*inc\w*[ \t]*,\s*i\w*[ \t]*=(.*)$")
    while pattern.search(text):
        text, depth = pattern.sub(included, text), depth + 1
    return re.sub(r"(?m)^[ \t]*(\*\*.*)?(\n|\Z)", "", text)
