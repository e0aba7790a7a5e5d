"""Files whose elements are of several types in any order."""

import itertools

import numpy as np
import pytest
from support.domains import COMM, voxel_arrays
from support.files import measures, saved

from dolfinx_divfree import io
from dolfinx_divfree._meshes.readers import records


@pytest.fixture(params=[7, 2**18], autouse=True)
def window(request, monkeypatch):
    monkeypatch.setattr(records, "_WINDOW", request.param)


def shuffled_elements():
    """Return a square's points, and in random order its triangles, edges on x = 0 and a vertex."""
    points, cells, _ = voxel_arrays(np.ones((4, 4), bool), True, 0)
    points = points / points.max()
    side = np.flatnonzero(points[:, 0] == 0)
    side = side[np.argsort(points[side, 1])]
    elements = [(2 - (points[each, 0].mean() < 0.25), list(each)) for each in cells]
    elements += [(5, list(each)) for each in itertools.pairwise(side)] + [(6, [side[0]])]
    return points, [elements[n] for n in np.random.default_rng(0).permutation(len(elements))]


def xdmf(points, elements, before=(), after=()):
    def item(values, kind="Int"):
        shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
        return f'<DataItem Dimensions="{shape}" NumberType="{kind}" Precision="8">{text}</DataItem>'

    heads = {1: [1, 1], 2: [2, 2], 3: [4]}
    mixed = [n for _, nodes in elements for n in (*heads[len(nodes)], *nodes)]
    tags = np.array([tag for tag, _ in elements])
    return (
        f'<Xdmf><Domain><Grid><Geometry Type="XY">{item(points, "Float")}</Geometry>'
        f'<Topology Type="Mixed">{item([*before, *mixed, *after])}</Topology>'
        f'<Attribute Name="tags" Center="Cell">{item(tags)}</Attribute>'
        f'<Set Name="strip" SetType="Cell">{item(np.flatnonzero(tags == 1))}</Set>'
        "</Grid></Domain></Xdmf>"
    )


def msh(points, elements, is_binary):
    def packed(*row, kind="i4"):
        return (
            np.array(row, kind).tobytes() if is_binary else f"{' '.join(map(str, row))} ".encode()
        )

    text = b"$MeshFormat\n2.2 %d 8\n%b\n$EndMeshFormat\n" % (is_binary, packed(1) * is_binary)
    text += b"$Nodes\n%d\n" % len(points)
    text += b"".join(packed(n + 1) + packed(*x, 0, kind="f8") for n, x in enumerate(points))
    text += b"\n$EndNodes\n$Elements\n%d\n" % len(elements)
    for n, (tag, nodes) in enumerate(elements, 1):
        kind = {1: 15, 2: 1, 3: 2}[len(nodes)]
        tags = tag, *[9] * (n % 3)  # Partitions add tags.
        head = (kind, 1, len(tags), n) if is_binary else (n, kind, len(tags))
        text += packed(*head, *tags, *np.add(nodes, 1))
    return text + b"\n$EndElements\n"


@pytest.mark.parametrize("kind", ["xdmf", "text", "binary"])
def test_elements_in_any_order_keep_their_groups_and_cells_their_order(kind, folder):
    points, elements = shuffled_elements()
    if kind == "xdmf":
        data = io.read_mesh(saved(folder, "a.xdmf", xdmf(points, elements)))
        assert measures(data, "strip") == [0.25, 0.125, 0.5]
    else:
        data = io.read_mesh(saved(folder, "a.msh", msh(points, elements, kind == "binary")))
    assert measures(data, (2, 1)) == [0.25, 0.125, 0.5]
    assert measures(data, (2, 2)) == [0.75, 0.625, 0.5]
    assert measures(data, (1, 5)) == [1, 0, 0.5]
    tags = np.array([tag for tag, nodes in elements if len(nodes) == 3])
    origins = data.mesh.topology.original_cell_index
    assert COMM.allreduce(np.count_nonzero(data.cell_tags.values != tags[origins])) == 0


@pytest.mark.parametrize(
    ("before", "cause"),
    [
        ([], "last record is cut short"),
        ([8, 0, 1, 2, 3, 4, 5], "type Wedge"),
        ([77, 2, -9], "type 77 of XDMF"),
    ],
)
def test_an_unknown_type_is_named_before_the_rest_is_called_cut_short(before, cause, folder):
    with pytest.raises(ValueError, match=cause):
        io.read_mesh(saved(folder, "a.xdmf", xdmf(*shuffled_elements(), before, [4])))


def test_named_groups_that_no_element_is_in_give_a_warning(folder):
    points, elements = shuffled_elements()
    text = msh(points, [(0, nodes) for _, nodes in elements], False)
    names = b'$PhysicalNames\n1\n1 5 "inlet"\n$EndPhysicalNames\n'
    with pytest.warns(UserWarning, match="SaveAll"):
        assert io.read_mesh(saved(folder, "a.msh", text + names)).facet_tags is None
    data = io.read_mesh(saved(folder, "a.msh", msh(points, elements, False) + names))
    assert measures(data, "inlet") == [1, 0, 0.5]
