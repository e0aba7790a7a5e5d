"""The keywords of Eclipse that are known here, by what they do and by the data that they take."""

import re


def _any(pattern: str) -> re.Pattern[str]:
    return re.compile("|".join(pattern.split()))


SECTIONS = "RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION"
LAST_SECTIONS = "SUMMARY", "SCHEDULE", "END"
"""Nothing from these on changes the initial arrays."""
METRES = {"METRIC": 1.0, "PVT-M": 1.0, "FIELD": 0.3048, "LAB": 0.01}
"""The length's unit in each system of units."""
BOX_EDITS = "EQUALS", "ADD", "MULTIPLY", "COPY", "MINVALUE", "MAXVALUE"
REGION_EDITS = {"EQUALREG": "EQUALS", "ADDREG": "ADD", "MULTIREG": "MULTIPLY", "COPYREG": "COPY"}
OTHER_EDITS = {"OPERATE": 0, "OPERATER": 0, "COPYBOX": 7}
"""Edits that are not carried out, and the place in a record of the array that each changes."""
MULTIPLIERS = _any("MULT[XYZ]-?")
ARRAYS = _any(
    f"""PERM[XYZ] ACTNUM PORO NTG PORV MULTPV MINPVV D[XYZ] TOPS (MULT|FLUX|OPER)NUM
    {MULTIPLIERS.pattern}"""
)
"""Those of the arrays with a value for each cell that decide the flow."""
GRID_LISTS = "COORD", "ZCORN", "DXV", "DYV", "DZV", "DEPTHZ"
"""Arrays of other sizes."""
CHANGES_THE_GRID = _any(
    """RADIAL SPIDER DUALPORO DUALPERM DPGRID IMPORT GDFILE ADDZCORN EQLZCORN MIDS COLUMNS PYINPUT
    CARFIN RADFIN4? REFINE DRV? DTHETAV? (IN|OUT)RAD"""
)
CHANGES_THE_FLOW = _any(
    """MULT(R|THT)-? MULT(FLT|REG[TP]) PERM(R|THT|[XYZ][XYZ]|AVE) TRAN([XYZR]|THT|GL) DZNET COARSEN
    (EDIT)?NNCR? AQU(NUM|CON|NNC) (ISOL|RESV)NUM PINCH(XY|REG) HM(MULT|MLT|MMREG).*"""
)
"""These leave every array as it is, so they matter only where the permeabilities are asked for."""
HARMLESS_FLAGS = _any(
    """(NO)?ECHO (NO)?WARN INIT NEWTRAN OLDTRANR? NOGGF NONNC NOSIM DUMPFLUX ENDSKIP SKIP300 CART
    OIL WATER GAS DISGAS VAPOIL (UNIF|FMT)(IN|OUT) NOINSPEC NORSSPEC NOCASC (NO)?MONITOR?
    NOHYST NODPPM RPT(RUNSP|ISOL|ONLYO?) RUNSUM SEPARATE EXCEL"""
)
HARMLESS_RECORDS = _any(
    """RPT.* GRIDFILE MAPAXES MAPUNITS GDORIENT COORDSYS FILEUNIT MESSAGES? DEBUG EXTRAPMS JFUNCR?
    FLUXTYPE FLUXREG PETGRID PETOPTS START RESTART GRIDOPTS NUMRES [A-Z]+DIMS NSTACK ROCKFRAC
    FORMFEED
    THCON.* HEATCR.* DIFFM?[XYZ]-? DEPTH [A-Z]{3,5}NUM(MF|[XYZ]-?)?"""
)
HARMLESS_LISTS = _any("FAULTS THPRESFT BCCON MULTREG[DH] AQUANCON AQUCT AQUFETP")

FLAGS = _any(f"{' '.join((*SECTIONS, *METRES))} ENDBOX PINCHOUT {HARMLESS_FLAGS.pattern}")
"""Keywords with no data."""
LISTS = _any(
    f"""{" ".join((*BOX_EDITS, *REGION_EDITS, *OTHER_EDITS))} PATHS {HARMLESS_LISTS.pattern}
    MULT(FLT|REG[TP]) (EDIT)?NNCR? AQU(NUM|CON|NNC) COARSEN TRANGL"""
)
"""Keywords with any number of records, and then an empty one."""
RECORDS = _any(
    f"""{ARRAYS.pattern} {" ".join(GRID_LISTS)} DIMENS SPECGRID GRIDUNIT BOX MINPV MINPORV PINCH
    {HARMLESS_RECORDS.pattern}"""
)
"""Keywords with one record."""
