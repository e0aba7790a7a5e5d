"""Small problems drawn at random, each held against the mixed system by LU."""
