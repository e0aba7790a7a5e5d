"""Text files in the encodings that editors save, and what the results print."""

import numpy as np
import pytest
from support.files import members, saved

from dolfinx_divfree import io

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]
TRIANGLES = {
    "a.inp": "*NODE\n1,0,0\n2,1,0\n3,0,1\n*ELEMENT,TYPE=CPS3,ELSET={}\n1,1,2,3\n",
    "a.msh": "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    '$PhysicalNames\n1\n2 7 "{}"\n$EndPhysicalNames\n'
    "$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0 1 0\n$EndNodes\n$Elements\n1\n1 2 1 7 1 2 3\n$EndElements\n",
}


@pytest.mark.serial
@pytest.mark.parametrize("file", TRIANGLES)
def test_a_groups_name_is_right_in_each_encoding(file, folder):
    cases = [(name, each) for name in ("ÄÖÜ", "þ", "Größe") for each in (*UNICODE, "latin-1")]
    cases += [(name, each) for name in ("вход", "入口", "Łódź") for each in UNICODE[:3]]
    for name, encoding in [*cases, ("cœur_5€", "cp1252")]:
        text = TRIANGLES[file].format(name).replace("\n", "\r\n")
        data = io.read_mesh(saved(folder, file, text.encode(encoding)))
        assert list(data.physical_groups) == [name] and members(data, name) == 1


@pytest.mark.parametrize(
    "content",
    [
        *("NTG\n2*.5/".encode(each) for each in UNICODE),
        "NTG -- µ ± 1 °\r2*.5/\x1a".encode("cp1252"),
        "-- 浸透率、单位\nNTG\n2*.5/".encode("gbk"),
        b"\xef\xbb\xbfNTG -- \xe9\x81\n2*.5/",
        "NTG\n2*.5/".encode("utf-16") + b"\n",
    ],
)
def test_a_short_included_file_has_an_encoding_of_its_own(content, folder):
    saved(folder, "ntg.inc", content)
    path = saved(folder, "a.grdecl", "DIMENS\n2 1 1 /\nPERMX\n2 6 /\nINCLUDE\n'ntg.inc' /\n")
    assert io.read_voxels(path).values.reshape(2, 3).tolist() == [[1, 1, 2], [3, 3, 6]]


def test_a_run_of_zero_bytes_is_damage(folder):
    text = TRIANGLES["a.inp"].format("all") + "\0" * 16
    with pytest.raises(ValueError, match="text where numbers belong"):
        io.read_mesh(saved(folder, "a.inp", text))


@pytest.mark.serial
def test_results_print_their_sizes_and_no_arrays(folder):
    scan = io.Scan(np.zeros((300, 2), np.uint8), (2e-6, np.array([1.0, 3.0])), "m")
    assert repr(scan) == "Scan(shape=(300, 2), dtype=uint8, spacing=(2e-06, 1 to 3), unit='m')"
    tags = io.read_mesh(saved(folder, "a.msh", TRIANGLES["a.msh"].format("all"))).cell_tags
    assert isinstance(tags, io.GroupTags)
    assert repr(tags) == "GroupTags(name='cell_tags', dim=2, numbers=[7], local_entities=1)"
