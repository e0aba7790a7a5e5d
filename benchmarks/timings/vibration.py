"""Time and memory of the vessel's five lowest modes, against two forms under SLEPc."""

from operator import itemgetter

from mpi4py import MPI  # noqa: F401

from common.isolation import isolated
from common.tables import machine, table
from common.unstructured import mesh_arrays

CELLS, ROUNDS = 298_547, 3

if __name__ == "__main__":
    cells = len(mesh_arrays("vessel", CELLS)[1])
    methods = "vibration_modes", "multiplier", "added mass"
    # The methods take turns, so that a slow spell of the machine does not fall on one alone.
    rounds = [
        {name: isolated("timings.vibration_cases.run", name, CELLS) for name in methods}
        for _ in range(ROUNDS)
    ]
    found = {
        name: min((each[name] for each in rounds), key=itemgetter("seconds")) for name in methods
    }
    rows = (
        [
            name,
            *(f"{w:.2f}" for w in each["frequencies"]),
            f"{each['seconds']:.1f}",
            f"{each['memory']:.1f}",
            f"{each['seconds'] / found[methods[0]]['seconds']:.1f}",
        ]
        for name, each in found.items()
    )
    header = ["", *(f"w{n}" for n in range(1, 6)), "seconds", "GB", "time / ours"]
    table(f"{cells:,} cells, on one core of: {machine()}", header, rows)
