"""Eclipse decks and GRDECL files, for grids of boxes."""
