"""Drawn Eclipse decks, held against OPM's parser."""

import logging
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_divfree import io

MILLIDARCY = 9.869232667160128e-16
PERMEABILITIES = ["PERMX", "PERMY", "PERMZ"]
HARMLESS = [
    "INIT",
    "NOECHO",
    "RPTISOL",
    "NEWTRAN",
    "GRIDFILE\n 0 1 /",
    "RPTGRID\n PERMX\n MULTZ=1 BOX\n/",
    "MAPUNITS\n METRES /",
    "FAULTS\n 'BOX' 1 1 1 1 1 1 'X' /\n/",
    "PINCH\n/",
    "MINPV\n 1e-9 /",
    "-- BOX, it's a comment\n",
    "SKIP\nMULTIPLY\n PERMX 7 /\n/\nENDSKIP",
    "SKIP100\nBOX\n 1 1 1 1 1 1 /\nENDSKIP",
]
LATER = [
    "EDIT\nMULTPV\n {count}*2 /",
    "EDIT\nMULTIPLY\n PORV 0 1 1 1 1 1 1 /\n/",
    "PROPS\nRPTPROPS\n FIELD /",
]
UNSUPPORTED = [
    "MULTZ\n {count}*0.5 /",
    "EQUALS\n MULTX 0 /\n/",
    "OPERATE\n PERMX 6* MULTA PERMX 2 1 /\n/",
    "NNC\n 1 1 1 1 1 1 0.5 /\n/",
    "MINPV\n 1e9 /",
]


@dataclass(frozen=True)
class Files:
    """The texts by name, of which the first is the deck, and the array to ask for."""

    texts: dict
    key: str | None

    def __str__(self):
        return f"key={self.key}\n" + "".join(f"== {n}\n{text}\n" for n, text in self.texts.items())


class _Writer:
    """Draws the statements of a grid section, and one of the ways to write each."""

    def __init__(self, rng):
        self.rng, self.shape = rng, rng.integers(1, 4, 3)
        self.box, self.count = self.shape, int(self.shape.prod())

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def keyword(self, name):
        return self.pick(
            *[name] * 6, name.lower(), f"  {name}", f"{name}  top layer", f"{name} --/"
        )

    def end(self):
        return self.pick(" /", " /", "/", "\n/", " / FIELD 7", " / -- it's done")

    def array(self, name, values):
        values = np.ravel(values, order="F")
        starts = np.flatnonzero(np.r_[True, np.diff(values) != 0])
        words = [
            f"{n}*{x!r}" if n > 1 or self.rng.random() < 0.1 else self.pick(f"{x!r}", f"{x:.16E}")
            for n, x in zip(np.diff([*starts, values.size]), values[starts].tolist(), strict=True)
        ]
        if values.dtype.kind == "i":
            words = list(map(str, values))
        gap = self.pick(" ", " ", "\n ", ", ", "\t", " -- 5\n")
        text = gap.join(words).replace("E", self.pick("E", "D"))
        return f"{self.keyword(name)}\n {text}{self.end()}"

    def values(self, name, shape):
        choices = {"PORO": [0.2, 0.3, 0.3, 0.1, 0.0], "NTG": [1.0, 1.0, 0.5, 0.8, 0.0]}
        choices |= {"ACTNUM": [1, 1, 1, 0], "MULTNUM": [1, 2], "FLUXNUM": [1, 2]}
        return self.rng.choice(choices.get(name, [0.5, 3.0, 20.0, 700.0]), shape)

    def limits(self):
        bounds = np.sort(self.rng.integers(1, self.shape + 1, (2, 3)), axis=0).T
        return bounds[:, 1] - bounds[:, 0] + 1, list(map(str, bounds.ravel()))

    def geometry(self):
        widths = [self.rng.choice([1.0, 2.5, 10.0], n) for n in self.shape]
        (nx, ny, nz), kind = self.shape, self.pick("cells", "cells", "vectors", "corners")
        slope = self.pick(*[0.0] * 19, 0.3)
        if kind == "corners":
            x, y, z = (np.r_[0, each.cumsum()] for each in widths)
            pillars = [[a, b, 0.0, a, b, 50.0] for b in y for a in x]
            rises = np.tile(slope * x.repeat(2)[1:-1], 2 * ny)
            depths = np.add.outer(z.repeat(2)[1:-1], rises)
            return [self.array("COORD", np.transpose(pillars)), self.array("ZCORN", depths.T)]
        tops = self.array("TOPS", 100 + slope * np.arange(nx * ny))
        if kind == "vectors":
            level = self.array("DEPTHZ", 100 + slope * np.arange((nx + 1) * (ny + 1)))
            vectors = [self.array(f"D{a}V", w) for a, w in zip("XYZ", widths, strict=True)]
            return [*vectors, self.pick(tops, level)]
        sizes = zip("XYZ", np.meshgrid(*widths, indexing="ij"), strict=True)
        return [*(self.array(f"D{a}", w[..., : self.pick(nz, nz, 1)]) for a, w in sizes), tops]

    def edit(self):
        keyword = self.pick("EQUALS", "MULTIPLY", "MULTIPLY", "ADD", "COPY", "MINVALUE", "MAXVALUE")
        by_region = {
            "EQUALS": "EQUALREG",
            "MULTIPLY": "MULTIREG",
            "ADD": "ADDREG",
            "COPY": "COPYREG",
        }
        is_regional, records = keyword in by_region and self.rng.random() < 0.2, []
        for _ in range(self.rng.integers(1, 4)):
            name = self.pick(*PERMEABILITIES * 2, "PORO", "NTG")
            operand = self.pick(0.5, 0.25, 0.0) if name[:4] != "PERM" else self.pick(2, 0.1, 15.0)
            if keyword == "COPY":
                name, operand = self.rng.permutation(PERMEABILITIES)[:2]
            elif keyword == "EQUALS" and not is_regional and self.rng.random() < 0.15:
                name, operand = "ACTNUM", 0
            limits = self.limits()[1]
            place = self.pick([], [], ["6*"], limits, limits, limits, ["4*", *limits[4:]])
            if is_regional:
                place = [self.pick("1", "2"), self.pick("M", "'F'", "M", "")]
            quoted = self.pick(name, f"'{name}'")
            records.append(f" {quoted} {operand} {' '.join(place)}{self.end()}\n")
        return (
            f"{self.keyword(by_region[keyword] if is_regional else keyword)}\n{''.join(records)}/"
        )

    def statement(self):
        kind = self.pick(*["edit"] * 8, *["array"] * 4, *["box"] * 3, "end", *["other"] * 4)
        if kind == "edit":
            return self.edit()
        if kind == "array":
            name = self.pick(*PERMEABILITIES, "PORO", "NTG", "ACTNUM")
            return self.array(name, self.values(name, self.box))
        if kind == "other":
            others = UNSUPPORTED if self.rng.random() < 0.1 else HARMLESS
            return self.pick(*others).format(count=self.box.prod())
        self.box, limits = self.limits() if kind == "box" else (self.shape, [])
        return f"{self.keyword('BOX')}\n {' '.join(limits)}{self.end()}" if limits else "ENDBOX"


def draw_deck(seed):
    writer, texts = _Writer(rng := np.random.default_rng(seed)), {"DECK.DATA": ""}
    pick, shape = writer.pick, writer.shape
    names = [
        "PORO",
        *PERMEABILITIES,
        "NTG",
        *rng.permutation(["MULTNUM", "FLUXNUM"])[: pick(1, 2, 2)],
    ]
    grid = writer.geometry() + [writer.array(name, writer.values(name, shape)) for name in names]
    grid += [writer.statement() for _ in range(rng.integers(9))]
    for name in ("inc/inner.inc", "inc/outer.inc")[: rng.integers(3)]:
        start, stop = np.sort(rng.integers(len(grid) + 1, size=2))
        texts[name] = "\n".join([*grid[start:stop], pick("", "", "ENDINC\nPERMX\n 1 /")]) + "\n"
        spelt = pick(name, f"./{name}", name.replace("/", "\\"), name.replace("inc/", "$HERE/"))
        grid[start:stop] = [f"{writer.keyword('INCLUDE')}\n '{spelt}'{writer.end()}"]
    head = ["RUNSPEC", "TITLE\n " + pick("Field", "Box 3 of the flank", "Lab test", "END of day")]
    head += [f"DIMENS\n {' '.join(map(str, shape))}{writer.end()}", "OIL", "RPTRUNSP"]
    head += [
        pick("", "METRIC", "FIELD", "LAB"),
        "PATHS\n 'HERE' 'inc' /\n/",
        "START\n 1 JAN 2020 /",
    ]
    head += [pick("", "", "GRIDOPTS\n YES 2 /"), "GRID"]
    unit = pick(*[""] * 6, "GRIDUNIT\n FEET /", "GRIDUNIT\n 'METRES' 1* /")
    tail = [
        pick("", *LATER).format(count=writer.count),
        "REGIONS",
        writer.array("FIPNUM", 1 + np.arange(writer.count)),
    ]
    tail += [pick("", "SCHEDULE\nGCONPROD\n FIELD 'ORAT' 500 /\n/", "END\nMULTIPLY\n PERMX 3 /\n/")]
    texts["DECK.DATA"] = "\n".join([*head, unit, *grid, *tail]) + "\n"
    return Files(texts, pick(None, None, None, "PERMY", "PORO"))


def by_opm(path):
    """Return OPM's arrays, with zeros in inactive cells, and the cells' volumes and depths."""
    pytest.importorskip("opm")
    from opm.io.ecl_state import EclipseState
    from opm.io.parser import Parser

    state = EclipseState(Parser().parse(str(path)))
    grid, fields = state.grid(), state.field_props()
    shape, active = (grid.nx, grid.ny, grid.nz), fields.get_int_array("FIPNUM") - 1
    found = {"volume": grid.getCellVolume(), "depth": grid.getCellDepth()}
    for name in filter(fields.__contains__, (*PERMEABILITIES, "PORO", "NTG")):
        found[name] = np.zeros(grid.cartesianSize)
        found[name][active] = fields.get_double_array(name) / (MILLIDARCY if "PERM" in name else 1)
    return {name: values.reshape(shape, order="F") for name, values in found.items()}


def assert_agrees(scan, theirs, key=None):
    volumes = theirs["volume"]
    widths = (np.broadcast_to(h, n) for h, n in zip(scan.spacing, volumes.shape, strict=True))
    assert np.einsum("i,j,k", *widths) == pytest.approx(volumes) and scan.unit == "m"
    assert np.ptp(theirs["depth"], axis=(0, 1)).max() < 1e-9
    if key:
        assert scan.values == pytest.approx(theirs[key])
        return
    factors = [theirs.get("NTG", 1)] * 2 + [1]
    expected = [
        f * theirs.get(n, theirs["PERMX"]) for f, n in zip(factors, PERMEABILITIES, strict=True)
    ]
    ours = np.broadcast_to(scan.values.reshape(*volumes.shape, -1), (*volumes.shape, 3))
    assert ours == pytest.approx(np.stack(expected, axis=-1))


def judge_deck(files):
    """Return "right", "refused" or "refused by OPM", or raise ``AssertionError``."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "inc").mkdir()
        for name, text in files.texts.items():
            Path(folder, name).write_text(text)
        try:
            theirs = by_opm(path := Path(folder, "DECK.DATA"))
        except (RuntimeError, ValueError, IndexError) as error:
            logging.getLogger("drawn").info("OPM: %s", " ".join(str(error).split()))
            return "refused by OPM"
        try:
            scan = io.read_voxels(path, key=files.key, comm=MPI.COMM_SELF)
        except ValueError as error:
            reason = str(error).partition(": ")[2]
            logging.getLogger("drawn").info(reason)
            named = [
                each for each in re.findall(r"[A-Z]{2,}", reason) if each in str(files).upper()
            ]
            assert named or "layers dip" in reason, f"Refused with no name: {reason}"
            return "refused"
    assert_agrees(scan, theirs, files.key)
    return "right"
