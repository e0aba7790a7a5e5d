"""DOLFINx's dofs to and from Bernstein moments and weights."""
