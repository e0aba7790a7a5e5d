"""Eclipse decks and GRDECL files, for grids of boxes.

A deck is a sequence of keywords, each followed by records that end in a slash. ``syntax`` splits
the text into these statements, with the help of the tables in ``keywords``. ``arrays`` carries
them out, ``geometry`` finds the cells' widths, and ``fields.read`` returns the scan.

OPM's Python package checks this reader in the tests, and does not replace it. Version 2026.4 reads
a complete deck, and a bare include file inside a made-up one. But it refuses these ordinary files:

- a grid whose DX, DY or DZ comes from EQUALS or COPY or is edited, or that has no TOPS;
- data on the keyword's own line, as in ``NTG 4*0.5 /``;
- an array of the user's own, such as FACIES, unless it is declared beforehand. One that is
  declared is then ignored as the source of a COPY;
- a byte-order mark, or UTF-16.

It also ignores ``MULTIPLY 'PERMX' 2 /`` on one line without a word, never returns from a file that
includes itself, and tells a cell's volume and depth but not its widths.
"""
