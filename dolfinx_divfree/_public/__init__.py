"""The public classes and functions: they check their arguments, and hand the work down."""
