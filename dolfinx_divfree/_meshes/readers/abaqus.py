"""Abaqus input files with one part. meshio shifts, halves or loses their sets without a word."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_divfree._arrays import FloatArray, IntArray, ranges
from dolfinx_divfree._meshes.readers.raw_mesh import (
    Elements,
    Group,
    RawMesh,
    in_dolfinx_order,
    unsupported,
)
from dolfinx_divfree._meshes.readers.reading import RefusalError, numbers, require_room, text_of

_TYPES = {
    r"(?:[ADFQ]|EM)?C3D(\d+)": {
        4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 27: "hexahedron",
    },
    r"(?:CP[SE]G?|[ADQ]?CAX|(?:[ADF]|EM)C2D|(?:SF)?M3D|R3D|STRI|D?S)(\d)": {
        3: "triangle", 6: "triangle", 4: "quadrilateral", 9: "quadrilateral",
    },
    r"(?:T[23]D|R2D|DC1D)(\d)": {2: "interval", 3: "interval"},
    r"B[23]([123])": {1: "interval", 2: "interval", 3: "interval"},
}  # fmt: skip
_NO_CELLS = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|HEATCAP|DCOUP")
_GENERATORS = {"ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system", "parameter"}
_FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 3), (3, 2), (2, 0)],
    "tetrahedron": [(0, 1, 2), (0, 1, 3), (1, 2, 3), (0, 2, 3)],
    "hexahedron": [
        (0, 1, 2, 3),
        (4, 5, 6, 7),
        (0, 1, 4, 5),
        (1, 3, 5, 7),
        (2, 3, 6, 7),
        (0, 2, 4, 6),
    ],
}
"""The vertices of the faces S1, S2 and on, in DOLFINx's order of the nodes."""
_FLATTEN = "write it without parts and assemblies"


@dataclass(frozen=True)
class _Card:
    """A keyword in lower case, its parameters, and the data lines that follow it."""

    keyword: str
    parameters: dict[str, str]
    data: str

    @property
    def words(self) -> list[str]:
        """The data, of all lines together."""
        if '"' not in self.data:
            return self.data.replace(",", " ").split()
        return [each.strip('"') for each in re.findall(r'"[^"]*"|[^,\s]+', self.data)]


def read(path: Path) -> RawMesh:
    """Return a file's content, or say what is wrong."""
    model = _Model()
    for card in _cards(path):
        model.take(card)
    return model.mesh()


def _cards(path: Path) -> Iterator[_Card]:
    def included(found: re.Match[str]) -> str:
        other = path.parent / found[1].strip().strip('"')
        if not other.is_file() or depth > 8:
            raise RefusalError(f"it includes {other}, which is missing or includes itself")
        return text_of(other)

    text, depth = text_of(path), 0
    pattern = re.compile(r"(?im)^[ \t]*\*include[ \t]*,[ \t]*input[ \t]*=(.*)$")
    while pattern.search(text):
        text, depth = pattern.sub(included, text), depth + 1
    text = re.sub(r"(?m)^[ \t]*(\*\*.*)?(\n|\Z)", "", text)  # Comments and blank lines.
    for part in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        line, _, data = re.sub(r"\A(.*,)[ \t]*\n(?=.*=)", r"\1", part).partition("\n")
        keyword, *pairs = (each.partition("=") for each in line.split(","))
        parameters = {name.strip().lower(): value.strip().strip('"') for name, _, value in pairs}
        yield _Card(" ".join(keyword[0].lower().split()), parameters, data)


class _Model:
    """The nodes, elements and sets so far, by their numbers in the file."""

    def __init__(self) -> None:
        self._nodes: list[FloatArray] = []
        self._blocks: list[tuple[str, str, IntArray]] = []
        self._others = [np.empty(0, dtype=np.int64)]  # Elements that are no part of a mesh.
        self._sets: dict[tuple[str, str], list[IntArray]] = defaultdict(list)
        self._faces: list[tuple[str, str, IntArray]] = []
        self._names: dict[str, str] = {}
        self._scope, self._instances, self._parts = "", 0, 0
        self._shift = np.zeros(3)

    def take(self, card: _Card) -> None:
        """Add one keyword's data."""
        keyword, given = card.keyword, card.parameters
        if keyword in _GENERATORS and card.words:
            raise RefusalError(f"*{keyword.upper()} is not supported; list the nodes and elements")
        if keyword in ("part", "assembly", "instance", "end part", "end instance", "end assembly"):
            self._scope = {"end part": "", "end assembly": "", "end instance": "assembly"}.get(
                keyword, keyword
            )
            self._enter(card)
        # An assembly's own nodes are reference points, and have numbers of their own.
        elif self._scope == "assembly" and keyword in ("node", "element"):
            return
        elif keyword in ("node", "element"):
            if "input" in given or given.get("system", "R").upper() != "R":
                raise RefusalError(
                    f"*{keyword.upper()} with INPUT or SYSTEM is not supported; list its data"
                )
            ids = self._take_nodes(card) if keyword == "node" else self._take_elements(card)
            if name := given.get(kind := "nset" if keyword == "node" else "elset"):
                self._sets[kind, self._key(name)].append(ids)
        elif keyword in ("nset", "elset"):
            self._take_set(card)
        elif keyword == "surface":
            self._take_surface(card)

    def mesh(self) -> RawMesh:
        """Return what has been read."""
        if self._scope or not self._nodes:
            raise RefusalError("it is cut short, or has no *NODE; export it again")
        table = np.vstack(self._nodes)
        labels, points = table[:, 0].astype(np.int64), table[:, 1:] + self._shift
        ids = [rows[:, 0] for *_, rows in self._blocks]
        every = np.concatenate([*ids, *self._others])
        if np.unique(labels).size < labels.size or np.unique(every).size < every.size:
            raise RefusalError(f"two nodes or elements have one number; {_FLATTEN}")
        blocks = [
            Elements(shape, in_dolfinx_order(shape, _places(labels, rows[:, 1:]), points, kind))
            for shape, kind, rows in self._blocks
        ]
        elements, node_sets = list(blocks), {}
        for (kind, key), parts in self._sets.items():
            members, group = np.concatenate(parts), Group(None, self._names[key])
            if kind == "nset":
                node_sets[group] = np.flatnonzero(np.isin(labels, members))
            else:
                pairs = zip(blocks, ids, strict=True)
                elements += [
                    Elements(b.shape, b.nodes[np.isin(i, members)], group) for b, i in pairs
                ]
        for key, face, members in self._faces:
            for block, its in zip(blocks, ids, strict=True):
                if len(nodes := block.nodes[np.isin(its, members)]):
                    elements.append(_face(block.shape, nodes, face, Group(None, self._names[key])))
        return RawMesh(points, elements, node_sets)

    def _enter(self, card: _Card) -> None:
        self._parts += card.keyword == "part"
        self._instances += card.keyword == "instance"
        if self._parts > 1 or self._instances > 1:
            raise RefusalError(
                f"it has more than one *PART or *INSTANCE; merge them, or {_FLATTEN}"
            )
        if card.keyword == "instance" and (moves := numbers(card.words, "*INSTANCE")).size:
            if moves.size > 3 and moves[-1]:
                raise RefusalError(f"its *INSTANCE is rotated; {_FLATTEN}")
            self._shift[: min(moves.size, 3)] = moves[:3]

    def _take_nodes(self, card: _Card) -> IntArray:
        lines = np.array(re.findall(r"(?m)^.*\S.*$", card.data), dtype=str)
        widths = np.char.count(np.char.rstrip(lines, ", \t"), ",") + 1
        values = numbers(card.words, "*NODE")
        if values.size != widths.sum() or widths.min(initial=3) < 3:
            raise RefusalError("a line of *NODE is cut short, or lacks a comma; export it again")
        table, kept = np.zeros((widths.size, 4)), np.minimum(widths, 4)
        table[np.arange(4) < kept[:, None]] = values[ranges(np.cumsum(widths) - widths, kept)]
        self._nodes.append(table)
        return table[:, 0].astype(np.int64)

    def _take_elements(self, card: _Card) -> IntArray:
        kind = card.parameters.get("type", "").upper()
        if _NO_CELLS.match(kind):
            self._others.append(np.array(re.findall(r"(?m)^\s*(\d+)", card.data), dtype=np.int64))
            return self._others[-1]
        for pattern, shapes in _TYPES.items():
            if (found := re.match(pattern, kind)) and int(found[1]) in shapes:
                count, shape = int(found[1]), shapes[int(found[1])]
                break
        else:
            raise unsupported(kind)
        count = (2, 3, 2)[count - 1] if kind[0] == "B" else count
        values = numbers(card.words, "*ELEMENT")
        if values.size % (1 + count) or (values != values.round()).any():
            raise RefusalError(f"its elements of type {kind} are cut short; export it again")
        rows = values.astype(np.int64).reshape(-1, 1 + count)
        self._blocks.append(
            (shape, kind, rows[:, [0, 1, 3, 2]] if (shape, count) == ("interval", 3) else rows)
        )
        return rows[:, 0]

    def _take_set(self, card: _Card) -> None:
        kind, given = card.keyword, card.parameters
        if kind == "nset" and "elset" in given:
            members = self._members("elset", [given["elset"]])
            parts = [rows[np.isin(rows[:, 0], members), 1:].ravel() for *_, rows in self._blocks]
        elif "generate" in given:
            parts = []
            for line in card.data.strip().splitlines():
                first, last, step = (
                    *numbers(line.replace(",", " ").split(), f"*{kind.upper()}"),
                    1,
                )[:3]
                require_room(8 * (last - first) / step)
                parts.append(np.arange(int(first), int(last) + 1, int(step)))
        else:
            parts = [
                self._members(
                    kind, card.words, self._scope == "assembly" and "instance" not in given
                )
            ]
        self._sets[kind, self._key(given[kind])] += [np.empty(0, dtype=np.int64), *parts]

    def _take_surface(self, card: _Card) -> None:
        key, kind = (
            self._key(card.parameters["name"]),
            card.parameters.get("type", "ELEMENT").upper(),
        )
        if kind not in ("ELEMENT", "NODE") or {"combine", "crop"} & card.parameters.keys():
            raise RefusalError(f"*SURFACE {self._names[key]} is not a list of faces; make it one")
        by_face = defaultdict(list)
        for name, face in re.findall(
            r'(?m)^[ \t]*"?([^,"\n]+?)"?[ \t]*(?:,[ \t]*([\w.]*).*)?$', card.data
        ):
            by_face[face.upper()].append(name)
        for face, names in by_face.items():
            if kind == "NODE":
                self._sets["nset", key].append(self._members("nset", names))
            else:
                self._faces.append((key, face, self._members("elset", names)))

    def _members(self, kind: str, words: list[str], is_assemblys: bool = False) -> IntArray:
        """Return what numbers and names of sets stand for, less an assembly's own numbers."""
        listed = np.array(words, dtype=str)
        is_number = np.char.isdigit(listed)
        parts: list[IntArray] = [listed[is_number & (not is_assemblys)].astype(np.int64)]
        for word in listed[~is_number].tolist():
            name = word if (kind, word.upper()) in self._sets else word.partition(".")[2]
            if name.isdigit():
                parts.append(np.array([int(name)]))
            elif (kind, name.upper()) in self._sets:
                parts += self._sets[kind, name.upper()]
            else:
                raise RefusalError(f"it uses the set {word} before defining it; move that up")
        return np.concatenate(parts)

    def _key(self, name: str) -> str:
        """Return a name as it is compared, and keep its first spelling."""
        self._names.setdefault(name.upper(), name)
        return name.upper()


def _places(labels: IntArray, wanted: IntArray) -> IntArray:
    """Return where node numbers stand in the list of them; -1 if nowhere."""
    order = np.argsort(labels)
    places = order[np.searchsorted(labels, wanted, sorter=order) % labels.size]
    return np.where(labels[places] == wanted, places, -1)


def _face(shape: str, nodes: IntArray, face: str, group: Group) -> Elements:
    """Return one face of some elements. A shell's own sides are the shell."""
    if face in ("SPOS", "SNEG"):
        return Elements(shape, nodes, group)
    found, faces = re.fullmatch(r"[SE]([1-6])", face), _FACES.get(shape, [])
    if not found or int(found[1]) > len(faces):
        raise RefusalError(f"*SURFACE {group.name} does not say which face; add S1, S2 and so on")
    corners = faces[int(found[1]) - 1]
    return Elements(
        ("interval", "triangle", "quadrilateral")[len(corners) - 2], nodes[:, corners], group
    )
