"""The keywords of Eclipse that are known here, by what they do and by the data that they take.

Most tables are regular expressions, to be used with ``fullmatch`` on a keyword in capitals. The
last three tell the parser where a keyword's data end. The others tell the interpreter whether to
carry a keyword out, to ignore it or to refuse it.
"""

import re


def _any_of(*alternatives: str) -> re.Pattern[str]:
    """Return the pattern that matches any of some patterns. Blanks also part alternatives."""
    return re.compile("|".join(" ".join(alternatives).split()))


SECTIONS = "RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION"
LAST_SECTIONS = "SUMMARY", "SCHEDULE", "END"
"""Nothing from these on changes the initial arrays."""
METRES = {"METRIC": 1.0, "PVT-M": 1.0, "FIELD": 0.3048, "LAB": 0.01}
"""The unit of length in each system of units."""

BOX_EDITS = "EQUALS", "ADD", "MULTIPLY", "COPY", "MINVALUE", "MAXVALUE"
"""These change an array within limits on its three indices."""
REGION_EDITS = {"EQUALREG": "EQUALS", "ADDREG": "ADD", "MULTIREG": "MULTIPLY", "COPYREG": "COPY"}
"""These change an array where a region array has some number, as the edit of a box would."""
UNSUPPORTED_EDITS = {"OPERATE": 0, "OPERATER": 0, "COPYBOX": 7}
"""Edits that are not carried out, and which item of a record names the array that each changes."""

MULTIPLIERS = _any_of("MULT[XYZ]-?")
"""Arrays of factors on the transmissibility of one face of each cell."""
FLOW_ARRAYS = _any_of(
    "PERM[XYZ] ACTNUM PORO NTG PORV MULTPV MINPVV D[XYZ] TOPS (MULT|FLUX|OPER)NUM",
    MULTIPLIERS.pattern,
)
"""The keywords of the arrays with a value for each cell that decide the flow."""
GRID_LISTS = "COORD", "ZCORN", "DXV", "DYV", "DZV", "DEPTHZ"
"""Arrays of the geometry that do not have one value for each cell."""

CHANGES_THE_GRID = _any_of(
    """RADIAL SPIDER DUALPORO DUALPERM DPGRID IMPORT GDFILE ADDZCORN EQLZCORN MIDS COLUMNS PYINPUT
    CARFIN RADFIN4? REFINE DRV? DTHETAV? (IN|OUT)RAD"""
)
"""These are always refused."""
CHANGES_THE_FLOW = _any_of(
    """MULT(R|THT)-? MULT(FLT|REG[TP]) PERM(R|THT|[XYZ][XYZ]|AVE) TRAN([XYZR]|THT|GL) DZNET COARSEN
    (EDIT)?NNCR? AQU(NUM|CON|NNC) (ISOL|RESV)NUM PINCH(XY|REG) HM(MULT|MLT|MMREG).*"""
)
"""These leave every array as it is, so they matter only where the permeabilities are asked for."""

WITHOUT_DATA = _any_of(
    *SECTIONS,
    *METRES,
    "ENDBOX PINCHOUT",
    # The rest change nothing that is read here.
    """(NO)?ECHO (NO)?WARN INIT NEWTRAN OLDTRANR? NOGGF NONNC NOSIM DUMPFLUX ENDSKIP SKIP300 CART
    OIL WATER GAS DISGAS VAPOIL (UNIF|FMT)(IN|OUT) NOINSPEC NORSSPEC NOCASC (NO)?MONITOR?
    NOHYST NODPPM RPT(RUNSP|ISOL|ONLYO?) RUNSUM SEPARATE EXCEL""",
)
WITH_ONE_RECORD = _any_of(
    FLOW_ARRAYS.pattern,
    *GRID_LISTS,
    "DIMENS SPECGRID GRIDUNIT BOX MINPV MINPORV PINCH GRIDOPTS",
    # The rest change nothing that is read here.
    """RPT.* GRIDFILE MAPAXES MAPUNITS GDORIENT COORDSYS FILEUNIT MESSAGES? DEBUG EXTRAPMS JFUNCR?
    FLUXTYPE FLUXREG PETGRID PETOPTS START RESTART NUMRES [A-Z]+DIMS NSTACK ROCKFRAC FORMFEED
    THCON.* HEATCR.* DIFFM?[XYZ]-? DEPTH [A-Z]{3,5}NUM(MF|[XYZ]-?)?""",
)
WITH_RECORD_LIST = _any_of(
    *BOX_EDITS,
    *REGION_EDITS,
    *UNSUPPORTED_EDITS,
    "PATHS MULT(FLT|REG[TP]) (EDIT)?NNCR? AQU(NUM|CON|NNC) COARSEN TRANGL",
    # The rest change nothing that is read here.
    "FAULTS THPRESFT BCCON MULTREG[DH] AQUANCON AQUCT AQUFETP",
)
"""Keywords with any number of records, and then an empty one."""


def is_known(keyword: str) -> bool:
    """Return whether some table has a keyword."""
    tables = WITHOUT_DATA, WITH_ONE_RECORD, WITH_RECORD_LIST, CHANGES_THE_GRID, CHANGES_THE_FLOW
    return keyword == "INCLUDE" or any(table.fullmatch(keyword) for table in tables)
