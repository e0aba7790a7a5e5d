"""The one place that reads the numberings, orientations and geometry of DOLFINx."""
