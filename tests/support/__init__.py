"""What the tests share: builders of meshes and problems, and oracles for expected values."""
