"""Reference elements: dense matrices on one cell. Knows of NumPy and Basix."""
