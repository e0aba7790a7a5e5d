"""Each demo gives its number."""

import pytest
from demo_runner import run_demo


@pytest.mark.parametrize(("dim", "betti"), [(2, (1, 2)), (3, (1, 1, 1))])
def test_darcy_demo_conserves_mass_and_writes_its_files(dim, betti, folder):
    found = run_demo("darcy", folder, "--size", 5, "--dim", dim)
    assert found["betti"] == betti
    assert found["inflow"] == pytest.approx(found["outflow"], rel=1e-12)
    assert 0.1 < found["inflow"] < 10
    assert found["divergence"] < 1e-11
    assert (folder / "darcy.pvd").stat().st_size > 0
    assert (folder / "darcy.png").read_bytes().startswith(b"\x89PNG")
