"""Abaqus input files with one part. meshio shifts, halves or loses their sets without a word."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import numpy as np

from dolfinx_divfree._arrays import FloatArray, IntArray, ranges
from dolfinx_divfree._meshes.readers.abaqus_cards import Card, cards
from dolfinx_divfree._meshes.readers.raw_mesh import (
    Elements,
    Group,
    RawMesh,
    in_dolfinx_order,
    unsupported,
)
from dolfinx_divfree._meshes.readers.reading import RefusalError, numbers, require_room

_TYPES = {
    r"(?:(?:[ADEFQ]|EM)?C3D|F3D|COH3D|SC|CSS)(\d+)": {
        4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 27: "hexahedron",
    },
    r"(?:CP[SE]G?|[ADQ]?CAX|(?:[ADF]|EM)C2D|(?:SF)?M3D|[RF]3D|STRI|D?S)(\d)": {
        3: "triangle", 6: "triangle", 4: "quadrilateral", 9: "quadrilateral",
    },
    r"(?:T[23]D|[RF]2D|DC1D)(\d)": {2: "interval", 3: "interval"},
    r"B[23]([123])": {1: "interval", 2: "interval", 3: "interval"},
}  # fmt: skip
_NO_CELLS = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|HEATCAP|DCOUP")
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


type _Name = tuple[bool, str]
"""Whether a set is the part's and not the assembly's, and its name in capitals."""


def read(path: Path) -> RawMesh:
    """Return a file's content, or say what is wrong."""
    model = _Model()
    for card in cards(path):
        model.take(card)
    return model.mesh()


def _type_of(kind: str) -> tuple[int, str]:
    """Return the number of nodes and the shape of a type of element, or refuse it."""
    for pattern, shapes in _TYPES.items():
        if (found := re.match(pattern, kind)) and (count := int(found[1])) in shapes:
            return (2, 3, 2)[count - 1] if kind[0] == "B" else count, shapes[count]
    raise unsupported(kind)


def _shape_of_f3d4(nodes: IntArray) -> str:
    """Tell CalculiX's tetrahedra, which share faces, from Abaqus's surface cells of that name."""
    nodes = np.unique(np.sort(nodes), axis=0)
    for size, shape in ((3, "tetrahedron"), (2, "quadrilateral")):
        parts = nodes[:, list(combinations(range(4), size))].reshape(-1, size)
        if len(np.unique(parts, axis=0)) < len(parts):
            return shape
    raise RefusalError(
        "its elements of type F3D4 may be Abaqus's quadrilaterals or CalculiX's tetrahedra; "
        "rename the type to M3D4 for the first, or to C3D4"
    )


class _Model:
    """The nodes, elements and sets so far, by their numbers in the file."""

    def __init__(self) -> None:
        self._nodes: list[FloatArray] = []
        self._blocks: list[tuple[str, str, IntArray]] = []
        self._others = [np.empty(0, dtype=np.int64)]  # Elements that are no part of a mesh.
        self._sets: dict[tuple[str, _Name], list[IntArray]] = defaultdict(list)
        self._faces: list[tuple[_Name, str, IntArray]] = []
        self._names: dict[_Name, str] = {}
        self._outside: set[tuple[str, str]] = set()  # Sets of the assembly's own nodes or elements.
        self._scope, self._instance, self._instances, self._parts = "", "", 0, 0
        self._shift = np.zeros(3)

    def take(self, card: Card) -> None:
        """Add one keyword's data."""
        keyword, given = card.keyword, card.parameters
        if keyword.removeprefix("end") in ("part", "assembly", "instance"):
            after = {"endpart": "", "endassembly": "", "endinstance": "assembly"}
            self._scope = after.get(keyword, keyword)
            self._enter(card)
        # An assembly's own nodes are reference points with numbers of their own, and rods may
        # tie those.
        elif self._scope == "assembly" and keyword in ("node", "element"):
            kind = card.needed("type").upper() if keyword == "element" else ""
            if kind and not _NO_CELLS.match(kind) and _type_of(kind)[1] != "interval":
                raise RefusalError(f"the assembly has cells of its own; {_FLATTEN}")
            if name := given.get(kind := "nset" if keyword == "node" else "elset"):
                self._outside.add((kind, name.upper()))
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
        if self._scope:
            raise RefusalError(f"it is cut short in its *{self._scope.upper()}; export it again")
        if not self._nodes:
            raise RefusalError("it has no *NODE; give the file that has the mesh")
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
        for kind, group, members in self._grouped_sets():
            if kind != "elset":
                node_sets[group] = np.flatnonzero(np.isin(labels, members))
            else:
                pairs = zip(blocks, ids, strict=True)
                elements += [
                    Elements(b.shape, b.nodes[np.isin(i, members)], group) for b, i in pairs
                ]
        for key, face, members in self._faces:
            for block, its in zip(blocks, ids, strict=True):
                if len(nodes := block.nodes[np.isin(its, members)]):
                    elements.append(_face(block.shape, nodes, face, self._group(key, "surface")))
        return RawMesh(points, elements, node_sets)

    def _grouped_sets(self) -> Iterator[tuple[str, Group, IntArray]]:
        """Yield the sets in the order of their names, and last those whose names are taken."""
        sets = {key: np.unique(np.concatenate(parts)) for key, parts in self._sets.items()}
        later = []
        for kind, name in dict.fromkeys((kind, name) for kind, (_, name) in sets):
            own, *others = (key for key in ((False, name), (True, name)) if (kind, key) in sets)
            yield kind, self._group(own, kind), sets[kind, own]
            later += [
                (kind, k) for k in others if not np.array_equal(sets[kind, k], sets[kind, own])
            ]
        yield from ((kind, self._group(key, kind), sets[kind, key]) for kind, key in later)

    def _group(self, key: _Name, source: str) -> Group:
        """Return a set's group. Where the assembly has a part's name too, that gets a prefix."""
        is_hidden = key[0] and (False, key[1]) in self._names
        return Group(None, f"{self._instance}." * is_hidden + self._names[key], source)

    def _enter(self, card: Card) -> None:
        if card.keyword in ("part", "instance"):
            self._instance = card.parameters.get("name", card.keyword)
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

    def _take_nodes(self, card: Card) -> IntArray:
        # A coordinate that is left out is zero.
        data = re.sub(r",(?=[ \t]*,)", ",0", card.data)
        widths, values = _widths(data), numbers(data.replace(",", " ").split(), "*NODE")
        if values.size != widths.sum():
            raise RefusalError("a line of *NODE lacks a comma; correct it")
        table, kept = np.zeros((widths.size, 4)), np.minimum(widths, 4)
        table[np.arange(4) < kept[:, None]] = values[ranges(np.cumsum(widths) - widths, kept)]
        self._nodes.append(table)
        return table[:, 0].astype(np.int64)

    def _take_elements(self, card: Card) -> IntArray:
        kind = card.needed("type").upper()
        if _NO_CELLS.match(kind):
            self._others.append(np.array(re.findall(r"(?m)^\s*(\d+)", card.data), dtype=np.int64))
            return self._others[-1]
        count, shape = _type_of(kind)
        values = numbers(card.words, "*ELEMENT")
        ends, widths = np.arange(1 + count, values.size + 1, 1 + count), _widths(card.data)
        is_in_lines = widths.sum() != values.size or np.isin(ends, np.cumsum(widths)).all()
        if values.size % (1 + count) or not is_in_lines or (values != values.round()).any():
            raise RefusalError(
                f"an element of type {kind} is cut short, or has not {count} nodes; correct it"
            )
        rows = values.astype(np.int64).reshape(-1, 1 + count)
        shape = _shape_of_f3d4(rows[:, 1:]) if kind == "F3D4" else shape
        self._blocks.append(
            (shape, kind, rows[:, [0, 1, 3, 2]] if (shape, count) == ("interval", 3) else rows)
        )
        return rows[:, 0]

    def _take_set(self, card: Card) -> None:
        kind, given = card.keyword, card.parameters
        is_parts = self._is_in_part or "instance" in given
        # Bare numbers in an assembly are those of its reference points.
        has_numbers = is_parts or self._scope != "assembly"
        if kind == "nset" and "elset" in given:
            members = self._members("elset", [given["elset"]], is_parts)
            parts = [rows[np.isin(rows[:, 0], members), 1:].ravel() for *_, rows in self._blocks]
        elif "generate" in given:
            parts = []
            for line in card.data.strip().splitlines() if has_numbers else ():
                first, last, step = (
                    *numbers(line.replace(",", " ").split(), f"*{kind.upper()}"),
                    1,
                )[:3]
                require_room(8 * (last - first) / step)
                parts.append(np.arange(int(first), int(last) + 1, int(step)))
        else:
            words = card.words if has_numbers else [x for x in card.words if not x.isdigit()]
            parts = [self._members(kind, words, is_parts)]
        self._sets[kind, self._key(card.needed(kind))] += [np.empty(0, dtype=np.int64), *parts]

    def _take_surface(self, card: Card) -> None:
        key, kind = self._key(card.needed("name")), card.parameters.get("type", "ELEMENT").upper()
        if not ("ELEMENT".startswith(kind) or "NODE".startswith(kind)):
            raise RefusalError(f"*SURFACE {self._names[key]} is not a list of faces; make it one")
        text = "\n".join(card.data.splitlines())
        lines = np.array(re.findall(r'(?m)^,*((?:"[^"\n]*"|[^,\n])+),*([^,\n]*)', text), dtype=str)
        listed, faces = np.char.strip(lines.reshape(-1, 2)).T
        faces = np.char.upper(faces)
        for face in dict.fromkeys(faces.tolist()):
            names = np.char.replace(listed[faces == face], '"', "").tolist()
            if kind[0] == "N":
                self._sets["surface", key].append(self._members("nset", names, self._is_in_part))
            else:
                self._faces.append((key, face, self._members("elset", names, self._is_in_part)))

    def _members(self, kind: str, words: list[str], is_parts: bool) -> IntArray:
        """Return what numbers and names of sets stand for, in the part or else in the assembly."""
        listed = np.array(words, dtype=str)
        is_number = np.char.isdigit(listed)
        parts: list[IntArray] = [listed[is_number].astype(np.int64)]
        for word in listed[~is_number].tolist():
            inner = word.upper().partition(".")[2]
            names = (is_parts, word.upper()), (True, inner), (not is_parts, word.upper())
            if name := next((each for each in names if (kind, each) in self._sets), None):
                parts += self._sets[kind, name]
            elif inner.isdigit():
                parts.append(np.array([int(inner)]))
            elif (kind, word.upper()) not in self._outside:
                raise RefusalError(
                    f"it uses the set {word}, which is not defined above; define it there"
                )
        return np.concatenate(parts)

    @property
    def _is_in_part(self) -> bool:
        return self._scope in ("part", "instance")

    def _key(self, name: str) -> _Name:
        """Return a name that is defined here as it is compared, and keep its first spelling."""
        self._names.setdefault(key := (self._is_in_part, name.upper()), name)
        return key


def _widths(data: str) -> IntArray:
    """Return how many items each line has."""
    lines = np.array(re.findall(r"(?m)^.*\S.*$", data), dtype=str)
    return np.char.count(np.char.rstrip(lines, ", \t"), ",") + 1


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
