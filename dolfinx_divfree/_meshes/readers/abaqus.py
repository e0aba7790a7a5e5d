"""Abaqus and CalculiX input files (``.inp``) with one part.

``*NODE`` and ``*ELEMENT`` list nodes and elements under *labels*, numbers that the user chooses.
``*NSET`` and ``*ELSET`` name sets of those, and ``*SURFACE`` names faces of elements. A file is
either flat, or has a ``*PART`` that an ``*INSTANCE`` places in an ``*ASSEMBLY``. The part and the
assembly each have their own labels, and their own names of sets.

meshio is not used: it shifts, halves or loses the sets without a word.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_divfree._arrays import FloatArray, IntArray, ranges
from dolfinx_divfree._meshes.readers.abaqus_cards import Card, parse_cards
from dolfinx_divfree._meshes.readers.abaqus_elements import (
    NOT_IN_MESH,
    faces_of,
    shape_and_size,
    shape_of_f3d4,
)
from dolfinx_divfree._meshes.readers.raw_mesh import Elements, Group, RawMesh, in_dolfinx_order
from dolfinx_divfree._meshes.readers.reading import RefusalError, require_room
from dolfinx_divfree._meshes.readers.text import parse_numbers

SUFFIXES = (".inp",)
_SCOPE_AFTER = {
    "part": "part",
    "assembly": "assembly",
    "instance": "instance",
    "endpart": "",
    "endassembly": "",
    "endinstance": "assembly",
}
_SET_KINDS = {"node": "nset", "element": "elset"}
"""The parameter by which each of these keywords adds what it lists to a set."""
_SURFACE_LINE = re.compile(r'(?m)^,*((?:"[^"\n]*"|[^,\n])+),*([^,\n]*)')
"""A label or the name of a set, and any face."""
_FLATTEN = "write it without parts and assemblies"


class _SetName(NamedTuple):
    """Whether a set is the part's and not the assembly's, and its name in capitals."""

    is_in_part: bool
    name: str


@dataclass(frozen=True)
class _Block:
    """The elements of one ``*ELEMENT`` card, with their labels and those of their nodes."""

    shape: str
    type_name: str
    labels: IntArray
    node_labels: IntArray


def read(path: Path) -> RawMesh:
    """Return a file's content, or say what is wrong."""
    model = _Model()
    for card in parse_cards(path):
        model.add(card)
    return model.mesh()


class _Model:
    """The nodes, elements and sets of the cards so far, by their labels."""

    def __init__(self) -> None:
        self._nodes: list[FloatArray] = []
        """Tables with a label and three coordinates in each row."""
        self._blocks: list[_Block] = []
        self._ignored_elements = [np.empty(0, dtype=np.int64)]
        self._sets: dict[tuple[str, _SetName], list[IntArray]] = defaultdict(list)
        """Labels, by a set's kind and name. The kind ``"surface"`` is for one given by nodes."""
        self._surfaces: list[tuple[_SetName, str, IntArray]] = []
        """A surface's name, a face such as ``S1``, and the elements that have it on that face."""
        self._spellings: dict[_SetName, str] = {}
        self._ignored_sets: set[tuple[str, str]] = set()
        """The kind and name of each set of the assembly's own nodes or elements."""
        self._scope = ""
        self._instance_name = ""
        self._num_instances = 0
        self._num_parts = 0
        self._translation = np.zeros(3)

    def add(self, card: Card) -> None:
        """Take one card's data."""
        if card.keyword in _SCOPE_AFTER:
            self._change_scope(card)
        elif card.keyword in _SET_KINDS and self._scope == "assembly":
            self._skip_reference_points(card)
        elif card.keyword in _SET_KINDS:
            self._add_nodes_or_elements(card)
        elif card.keyword in ("nset", "elset"):
            self._add_set(card)
        elif card.keyword == "surface":
            self._add_surface(card)

    def mesh(self) -> RawMesh:
        """Return what has been read, with indices in place of labels."""
        if self._scope:
            raise RefusalError(f"it is cut short in its *{self._scope.upper()}; export it again")
        if not self._nodes:
            raise RefusalError("it has no *NODE; give the file that has the mesh")
        table = np.vstack(self._nodes)
        node_labels = table[:, 0].astype(np.int64)
        points = table[:, 1:] + self._translation
        block_labels = [block.labels for block in self._blocks]
        for labels in (node_labels, np.concatenate(block_labels + self._ignored_elements)):
            if np.unique(labels).size < labels.size:
                raise RefusalError(f"two nodes or elements have one number; {_FLATTEN}")
        blocks = []
        for block in self._blocks:
            nodes = _indices_of(block.node_labels, node_labels)
            nodes = in_dolfinx_order(block.shape, nodes, points, block.type_name)
            blocks.append(Elements(block.shape, nodes))

        def select(members: IntArray) -> Iterator[tuple[str, IntArray]]:
            """Yield each block's shape, and the nodes of its elements with these labels."""
            for block, labels in zip(blocks, block_labels, strict=True):
                yield block.shape, block.nodes[np.isin(labels, members)]

        elements = list(blocks)
        node_sets = {}
        for kind, group, members in self._groups_of_sets():
            if kind == "elset":
                elements += [Elements(shape, nodes, group) for shape, nodes in select(members)]
            else:
                node_sets[group] = np.flatnonzero(np.isin(node_labels, members))
        for name, face, members in self._surfaces:
            for shape, nodes in select(members):
                if len(nodes):
                    elements.append(faces_of(shape, nodes, face, self._group(name, "surface")))
        return RawMesh(points, elements, node_sets)

    def _groups_of_sets(self) -> Iterator[tuple[str, Group, IntArray]]:
        """Yield each set's kind, group and labels, in the order in which the names first appear.

        Where the assembly has a set of the same name as the part, the part's comes after all
        others, and only if it differs.
        """
        sets = {key: np.unique(np.concatenate(parts)) for key, parts in self._sets.items()}
        shadowed = []
        for kind, name in dict.fromkeys((kind, set_name.name) for kind, set_name in sets):
            in_assembly = _SetName(False, name)
            in_part = _SetName(True, name)
            visible = in_assembly if (kind, in_assembly) in sets else in_part
            members = sets[kind, visible]
            yield kind, self._group(visible, kind), members
            if not np.array_equal(sets.get((kind, in_part), members), members):
                shadowed.append((kind, in_part))
        for kind, in_part in shadowed:
            yield kind, self._group(in_part, kind), sets[kind, in_part]

    def _group(self, name: _SetName, kind: str) -> Group:
        """Return a set's group. Where the assembly has a part's name too, that gets a prefix."""
        is_shadowed = name.is_in_part and _SetName(False, name.name) in self._spellings
        prefix = f"{self._instance_name}." if is_shadowed else ""
        return Group(None, prefix + self._spellings[name], kind)

    def _change_scope(self, card: Card) -> None:
        """Enter or leave a part, an assembly or an instance."""
        self._scope = _SCOPE_AFTER[card.keyword]
        if card.keyword in ("part", "instance"):
            self._instance_name = card.parameters.get("name", card.keyword)
        self._num_parts += card.keyword == "part"
        self._num_instances += card.keyword == "instance"
        if self._num_parts > 1 or self._num_instances > 1:
            raise RefusalError(
                f"it has more than one *PART or *INSTANCE; merge them, or {_FLATTEN}"
            )
        if card.keyword == "instance":
            # Its data are a translation, and then an axis and an angle.
            placement = parse_numbers(card.words, "*INSTANCE")
            if placement.size > 3 and placement[-1]:
                raise RefusalError(f"its *INSTANCE is rotated; {_FLATTEN}")
            self._translation[: min(placement.size, 3)] = placement[:3]

    def _skip_reference_points(self, card: Card) -> None:
        """Pass over the assembly's own nodes, and any rods that tie those. Refuse its own cells."""
        if card.keyword == "element":
            type_name = card.required("type").upper()
            if not NOT_IN_MESH.match(type_name) and shape_and_size(type_name)[0] != "interval":
                raise RefusalError(f"the assembly has cells of its own; {_FLATTEN}")
        kind = _SET_KINDS[card.keyword]
        if card.parameters.get(kind):
            self._ignored_sets.add((kind, card.parameters[kind].upper()))

    def _add_nodes_or_elements(self, card: Card) -> None:
        """Take a ``*NODE`` or an ``*ELEMENT``, and add its labels to any set that it names."""
        if "input" in card.parameters or card.parameters.get("system", "R").upper() != "R":
            raise RefusalError(
                f"*{card.keyword.upper()} with INPUT or SYSTEM is not supported; list its data"
            )
        labels = self._add_nodes(card) if card.keyword == "node" else self._add_elements(card)
        kind = _SET_KINDS[card.keyword]
        if card.parameters.get(kind):
            self._sets[kind, self._define(card.parameters[kind])].append(labels)

    def _add_nodes(self, card: Card) -> IntArray:
        """Take lines of a label and its coordinates, and return the labels."""
        # A coordinate that is left out is zero. Any numbers after the third give a normal.
        data = re.sub(r",(?=[ \t]*,)", ",0", card.data)
        counts = _items_per_line(data)
        values = parse_numbers(data.replace(",", " ").split(), "*NODE")
        if values.size != counts.sum():
            raise RefusalError("a line of *NODE lacks a comma; correct it")
        line_starts = np.cumsum(counts) - counts
        num_kept = np.minimum(counts, 4)
        table = np.zeros((counts.size, 4))
        table[np.arange(4) < num_kept[:, None]] = values[ranges(line_starts, num_kept)]
        self._nodes.append(table)
        return table[:, 0].astype(np.int64)

    def _add_elements(self, card: Card) -> IntArray:
        """Take records of a label and those of its nodes, and return the elements' labels."""
        type_name = card.required("type").upper()
        if NOT_IN_MESH.match(type_name):
            labels = np.array(re.findall(r"(?m)^\s*(\d+)", card.data), dtype=np.int64)
            self._ignored_elements.append(labels)
            return labels
        shape, num_nodes = shape_and_size(type_name)
        values = parse_numbers(card.words, "*ELEMENT")
        # A record may take several lines, but must end with one. Without commas there is no check.
        record_size = 1 + num_nodes
        record_ends = np.arange(record_size, values.size + 1, record_size)
        counts = _items_per_line(card.data)
        ends_with_lines = counts.sum() != values.size or np.isin(record_ends, counts.cumsum()).all()
        if values.size % record_size or not ends_with_lines or (values != values.round()).any():
            raise RefusalError(
                f"an element of type {type_name} is cut short, or has not {num_nodes} nodes; "
                "correct it"
            )
        records = values.astype(np.int64).reshape(-1, record_size)
        labels = records[:, 0]
        node_labels = records[:, 1:]
        if type_name == "F3D4":
            shape = shape_of_f3d4(node_labels)
        if shape == "interval" and num_nodes == 3:  # Its middle node is listed second.
            node_labels = node_labels[:, [0, 2, 1]]
        self._blocks.append(_Block(shape, type_name, labels, node_labels))
        return labels

    def _add_set(self, card: Card) -> None:
        """Take a ``*NSET`` or an ``*ELSET``. A second card of one name adds to its set."""
        kind = card.keyword
        refers_to_part = self._is_in_part or "instance" in card.parameters
        # Bare labels in an assembly are those of its reference points.
        has_mesh_labels = refers_to_part or self._scope != "assembly"
        if kind == "nset" and "elset" in card.parameters:
            elements = self._resolve("elset", [card.parameters["elset"]], refers_to_part)
            parts = [
                block.node_labels[np.isin(block.labels, elements)].ravel() for block in self._blocks
            ]
        elif "generate" in card.parameters:
            parts = list(_generated_labels(card)) if has_mesh_labels else []
        else:
            words = card.words
            if not has_mesh_labels:
                words = [word for word in words if not word.isdigit()]
            parts = [self._resolve(kind, words, refers_to_part)]
        name = self._define(card.required(kind))
        self._sets[kind, name] += [np.empty(0, dtype=np.int64), *parts]

    def _add_surface(self, card: Card) -> None:
        """Take lines of elements with one of their faces, or of nodes."""
        name = self._define(card.required("name"))
        surface_type = card.parameters.get("type", "ELEMENT").upper()
        if not ("ELEMENT".startswith(surface_type) or "NODE".startswith(surface_type)):
            raise RefusalError(
                f"*SURFACE {self._spellings[name]} is not a list of faces; make it one"
            )
        lines = np.array(_SURFACE_LINE.findall("\n".join(card.data.splitlines())), dtype=str)
        members, faces = np.char.strip(lines.reshape(-1, 2)).T
        faces = np.char.upper(faces)
        for face in dict.fromkeys(faces.tolist()):
            words = np.char.replace(members[faces == face], '"', "").tolist()
            if surface_type[0] == "N":
                self._sets["surface", name].append(self._resolve("nset", words, self._is_in_part))
            else:
                self._surfaces.append((name, face, self._resolve("elset", words, self._is_in_part)))

    def _resolve(self, kind: str, words: list[str], refers_to_part: bool) -> IntArray:
        """Return the labels that some words stand for.

        Args:
            kind: ``"nset"`` or ``"elset"``.
            words: Each is a label or the name of a set, perhaps after an instance's name and a dot.
            refers_to_part: Whether a name is sought in the part before the assembly.
        """
        items = np.array(words, dtype=str)
        is_label = np.char.isdigit(items)
        parts: list[IntArray] = [items[is_label].astype(np.int64)]
        for word in items[~is_label].tolist():
            name = word.upper()
            _, _, name_in_instance = name.partition(".")
            candidates = (
                _SetName(refers_to_part, name),
                _SetName(True, name_in_instance),
                _SetName(not refers_to_part, name),
            )
            defined = [each for each in candidates if (kind, each) in self._sets]
            if defined:
                parts += self._sets[kind, defined[0]]
            elif name_in_instance.isdigit():
                parts.append(np.array([int(name_in_instance)]))
            elif (kind, name) not in self._ignored_sets:
                raise RefusalError(
                    f"it uses the set {word}, which is not defined above; define it there"
                )
        return np.concatenate(parts)

    @property
    def _is_in_part(self) -> bool:
        return self._scope in ("part", "instance")

    def _define(self, spelling: str) -> _SetName:
        """Return the name of a set that is defined in this scope, and keep its first spelling."""
        name = _SetName(self._is_in_part, spelling.upper())
        self._spellings.setdefault(name, spelling)
        return name


def _generated_labels(card: Card) -> Iterator[IntArray]:
    """Yield the range that each line gives by its first label, its last, and any step."""
    for line in card.data.strip().splitlines():
        numbers = parse_numbers(line.replace(",", " ").split(), f"*{card.keyword.upper()}")
        first, last, step = [*numbers, 1][:3]
        require_room(8 * (last - first) / step)
        yield np.arange(int(first), int(last) + 1, int(step))


def _items_per_line(data: str) -> IntArray:
    """Return how many items, between commas, each line that is not blank has."""
    lines = np.array(re.findall(r"(?m)^.*\S.*$", data), dtype=str)
    return np.char.count(np.char.rstrip(lines, ", \t"), ",") + 1


def _indices_of(wanted: IntArray, labels: IntArray) -> IntArray:
    """Return where each wanted label stands in ``labels``; -1 if nowhere."""
    order = np.argsort(labels)
    indices = order[np.searchsorted(labels, wanted, sorter=order) % labels.size]
    return np.where(labels[indices] == wanted, indices, -1)
