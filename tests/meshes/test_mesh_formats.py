"""``io.read_mesh`` on Exodus, Abaqus, MED and VTK files."""

import re
import sys
from pathlib import Path

from mpi4py import MPI

import h5py
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from dolfinx.io import VTKFile
from dolfinx.io.gmsh import MeshData
from helpers.grids import grid_mesh
from scipy.io import netcdf_file
from support.domains import COMM, boundary_facets
from support.files import AWKWARD, measures, mutants, saved, written
from support.oracles import integral

from dolfinx_divfree import barycentric_refine, io, transfer_meshtag

MESHES = Path(__file__).parents[1] / "plates"
CUBE = np.array([[x, y, z] for z in (0.0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


def exodus(folder, points, blocks, sides=()):
    """Write blocks ``(type, nodes)``, and side sets ``(elements, sides)``, all counted from 1."""

    def write(path):
        with netcdf_file(path, "w") as file:

            def put(name, values):
                values = np.asarray(values)
                for axis, size in enumerate(values.shape):
                    file.createDimension(f"{name}_{axis}", size)
                axes = [f"{name}_{axis}" for axis in range(values.ndim)]
                variable = file.createVariable(name, "d" if name == "coord" else "i", axes)
                variable[:] = values
                return variable

            put("eb_prop1", 10 + np.arange(len(blocks)))
            for n, (kind, nodes) in enumerate(blocks, 1):
                put(f"connect{n}", nodes).elem_type = kind
            if sides:
                put("ss_prop1", 1 + np.arange(len(sides)))
            for n, pair in enumerate(sides, 1):
                put(f"elem_ss{n}", pair[0]), put(f"side_ss{n}", pair[1])
            put("coord", points.T)

    return written(folder / "mesh.exo", write)


def test_result_is_dolfinxs_and_overlapping_groups_stay_whole():
    data = io.read_mesh(str(MESHES / "plate_41_binary.msh"))
    assert isinstance(data, MeshData) and data.physical_groups["ends"] == (1, 3)
    fine, *parents = barycentric_refine(data.mesh)
    for msh, tags in (
        (data.mesh, data.facet_tags),
        (fine, transfer_meshtag(data.facet_tags, fine, *parents)),
    ):
        ds = ufl.Measure("ds", msh, subdomain_data=tags)
        assert [integral(1 * ds(n)) for n in (1, 2, 3)] == pytest.approx([1, 1, 2])
        assert (np.diff(tags.indices) > 0).all() and set(tags.values) <= {1, 2}
        assert tags.numbers.tolist() == [1, 2, 3]
    assert io.read_mesh(AWKWARD / "square.msh", MPI.COMM_SELF).mesh.comm.size == 1


def test_exodus_hex27_with_each_side(folder):
    edges = [
        (0, 1),
        (1, 2),
        (2, 3),
        (3, 0),
        (0, 4),
        (1, 5),
        (2, 6),
        (3, 7),
        (4, 5),
        (5, 6),
        (6, 7),
        (7, 4),
    ]
    middles = 0.5 + 0.5 * np.array(
        [[0, 0, 0], [0, 0, -1], [0, 0, 1], [-1, 0, 0], [1, 0, 0], [0, -1, 0], [0, 1, 0]]
    )
    points = np.vstack([CUBE, CUBE[edges].mean(axis=1), middles])
    data = io.read_mesh(
        exodus(folder, points, [("HEX27", [range(1, 28)])], [([1], [n]) for n in range(1, 7)])
    )
    assert measures(data, "block 10") == [1, 0.5, 0.5, 0.5]
    for number, middle in enumerate(middles[[5, 4, 6, 3, 1, 2]], 1):
        assert measures(data, (2, number)) == [1, *middle]


def test_exodus_blocks_are_groups_and_sides_count_through_them(folder):
    blocks = [("TETRA4", [[1, 2, 4, 5]]), ("tetra", [[2, 4, 5, 7]])]
    data = io.read_mesh(exodus(folder, CUBE, blocks, [([1], [4]), ([2], [2])]))
    assert (measures(data, (3, 10)), measures(data, (3, 11))) == (
        [1 / 6, *[0.25] * 3],
        [1 / 3, *[0.5] * 3],
    )
    assert measures(data, "side set 1") == [0.5, 1 / 3, 1 / 3, 0]
    assert measures(data, "side set 2") == [0.75**0.5, 1 / 3, 2 / 3, 2 / 3]
    with pytest.raises(ValueError, match="WEDGE6"):
        io.read_mesh(exodus(folder, CUBE, [("WEDGE6", [[1, 2, 3, 5, 6, 7]])]))


@pytest.mark.parametrize(
    ("kind", "dim", "cells", "side"),
    [
        ("SHELL4", 2, [[1, 2, 3, 4]], 4),
        ("SHELL4", 3, [[1, 2, 3, 4]], 4),
        ("QUAD4", 3, [[1, 2, 3, 4]], 2),
        ("TRI3", 2, [[1, 2, 3], [1, 3, 4]], 2),
        ("TRI3", 3, [[1, 2, 3], [1, 3, 4]], 4),
        ("TRI3", 3, [[2, 3, 1], [1, 3, 4]], 3),
        ("TRI3", 3, [[3, 1, 2], [1, 3, 4]], 3),
    ],
)
def test_exodus_edges_of_plane_cells_and_shells(kind, dim, cells, side, folder):
    data = io.read_mesh(exodus(folder, CUBE[:4, :dim], [(kind, cells)], [([1], [side])]))
    assert measures(data, (1, 1)) == [1, 1, 0.5]


def test_cubits_files(data_folder):
    ring = io.read_mesh(data_folder / "exodus" / "annulus-20.exo")
    outer = boundary_facets(ring.mesh)
    assert [COMM.allreduce(np.isin(outer, ring.facet_tags.find(n)).sum()) for n in (100, 101)] == [
        32,
        94,
    ]
    plate = io.read_mesh(data_folder / "exodus" / "Rect-tri3.exo")
    assert [plate.physical_groups[f"node set {n}"] for n in (100, 200)] == [(1, 100), (1, 200)]
    assert measures(plate, "node set 100") != measures(plate, "node set 200").expected
    assert {plate.physical_groups[f"block {n}"] for n in (1, 2)} == {(2, 1), (2, 2)}


NODES = "*Node\n11, 0., 0.\n12, 1., 0.\n13, 3., 0.\n21, 0., 1.\n22, 1., 1.\n23, 3., 1.\n"
STRIP = (
    NODES
    + "*Element, type=CPE4\n7, 11, 12,\n 22, 21\n"
    + "*ELEMENT, TYPE=CPS4R, ELSET=Right\n5, 12, 13, 23, 22\n"
)
MODEL = f"""*Heading
** A comment
*Part, name=P
{STRIP}*Elset, elset=both
7,
*Elset, elset=BOTH, generate
5, 5, 1
*Nset, nset=left
11, 21
*End Part
*Assembly, name=A
*Instance, name=P-1, part=P
 10., 0., 0.
*End Instance
*Node
11, 9., 9., 9.
*Nset, nset=reference
11,
*Nset, nset=end, instance=P-1
13, 23
*Nset, nset=ends
end, P-1.left
*Elset, elset=_top, internal, instance=P-1
5, 7
*Surface, type=ELEMENT, name="top side"
_top, S3
*Surface, name=end
"P-1".Right, S2
*End Assembly
*Step
*Static
"""


def test_abaqus_sets_surfaces_and_reference_nodes(folder):
    saved(folder, "model.inp", MODEL.replace("\n", "\r\n  \r\n").encode("utf-16"))
    data = io.read_mesh(saved(folder, "job.inp", "*Include, input=model.inp\n"))
    assert measures(data, "Right") == [2, 12, 0.5] and measures(data, "both") == [3, 11.5, 0.5]
    assert measures(data, "left") == [1, 10, 0.5] and measures(data, "ends") == [2, 11.5, 0.5]
    assert measures(data, "top side") == [3, 11.5, 1] and measures(data, "end") == [1, 13, 0.5]
    assert not COMM.allreduce(0 if data.ridge_tags is None else data.ridge_tags.indices.size)


def test_empty_fields_in_an_abaqus_surface_lose_no_face(folder):
    text = "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*ELEMENT,TYPE=CPS3\n1,1,2,3\n2,1,3,4\n"
    data = io.read_mesh(saved(folder, "a.inp", text + "*SURFACE,NAME=ends\n,1,S1\n2,,S2,\n"))
    assert measures(data, "ends") == [2, 0.5, 0.5]


def test_abaqus_sets_of_one_name_and_different_kinds_stay_apart(folder):
    text = STRIP.replace("11, 0., 0.", "11,,0.") + "*NS ET, NS=a,\n GEN\n11, 21, 10\n"
    data = io.read_mesh(saved(folder, "a.inp", text + "*Surf, name=a\n5, S2\n"))
    assert (measures(data, "a"), measures(data, "a (1D)")) == ([1, 3, 0.5], [1, 0, 0.5])


def xdmf(folder, *grids):
    item = '<DataItem Dimensions="{}" NumberType="Int" Format="XML">{}</DataItem>'.format
    parts = {
        "SQUARE": f'<Geometry Type="X_Y">{item(4, "0 1 1 0")}{item(4, "0 0 1 1")}</Geometry>',
        "OTHER": f'<Geometry GeometryType="XY">{item("4 2", "0 0 2 0 2 2 0 2")}</Geometry>',
        "CELLS": f'<Topology Type="Triangle" BaseOffset="1">{item(6, "1 2 3 1 3 4")}</Topology>',
        "UPPER": f'<Set Name="upper" SetType="Cell">{item(1, 1)}</Set>',
        "LEFT": f'<Set Name="left" SetType="Node">{item(2, "0 3")}</Set>',
    }
    text = re.sub("|".join(parts), lambda name: parts[name[0]], "".join(grids))
    return saved(folder, "a.xdmf", f"<Xdmf><Domain>{text}</Domain></Xdmf>")


def test_xdmf_sets_offsets_and_further_meshes(folder):
    first, second = "<Grid>SQUARE CELLS UPPER LEFT</Grid>", '<Grid Name="b">OTHER CELLS</Grid>'
    with pytest.warns(UserWarning, match="'b' is on another mesh"):
        data = io.read_mesh(xdmf(folder, first, second))
    assert (measures(data, "upper"), measures(data, "left")) == ([0.5, 1 / 3, 2 / 3], [1, 0, 0.5])
    collection = f'<Grid GridType="Collection" CollectionType="{{}}">{first}{second}</Grid>'
    assert len(io.read_mesh(xdmf(folder, collection.format("Temporal"))).physical_groups) == 2
    with pytest.raises(ValueError, match="collection of pieces"):
        io.read_mesh(xdmf(folder, collection.format("Spatial")))


def test_abaqus_faces_of_solids_and_second_order_cells(folder):
    nodes = "*NODE\n" + "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(CUBE, 1))
    surfaces = "".join(f"*SURFACE, NAME=F{n}\n1, S{n}\n" for n in range(1, 7))
    data = io.read_mesh(
        saved(folder, "a.inp", f"{nodes}*ELEMENT, TYPE=C3D8R\n1,1,2,3,4,5,6,7,8\n{surfaces}")
    )
    for n, (axis, end) in enumerate([(2, 0), (2, 1), (1, 0), (0, 1), (1, 1), (0, 0)], 1):
        assert measures(data, f"F{n}") == [1, *np.where(np.arange(3) == axis, end, 0.5)]
    curved = "*NODE\n1,0,0,0\n2,1,0,0\n3,0,1,0\n4,.5,-.15,0\n5,.5,.5,0\n6,0,.5,0\n"
    curved += "*ELEMENT, type=T3D3, ELSET=Line1\n1,1,6,3\n"
    curved += "*ELEMENT, type=CPS6, ELSET=Surface1\n2,1,2,3,4,5,6\n"
    data = io.read_mesh(saved(folder, "b.inp", curved))
    assert integral(1 * ufl.dx(data.mesh)) == pytest.approx(0.6) and measures(data, "Line1") == [
        1,
        0,
        0.5,
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            f"*Part, name=a\n{STRIP}*End Part\n*Part, name=b\n{STRIP}*End Part\n",
            r"more than one \*PART",
        ),
        (MODEL.replace(" 10., 0., 0.", "0,0,0\n0,0,0,0,0,1,90"), "is rotated"),
        (STRIP.replace("CPE4", "CPE8"), "type CPE8, which are not supported"),
        (STRIP + "*Imperfection, file=a\n1, 0.1\n", "IMPERFECTION is not supported"),
        (STRIP + "*Nset, nset=a, fuzzy\n11\n", "NSET with FUZZY is not supported"),
        (STRIP.replace("3., 1.", "<length>, 1."), "PARAMETER <length>"),
        (STRIP + "*Ngen\n11, 13\n", "NGEN is not supported"),
        (STRIP + "*Surface, name=skin\nRight,\n", "does not say which face"),
        (STRIP + "*Elset, elset=a\nb\n", "uses the set b"),
        (STRIP.replace("CPS4R", "CPS3").replace("23, 22", "23"), "mixes the cells"),
        (STRIP[:-4], "cut short"),
        (MODEL[: MODEL.index("*End Part")], "cut short"),
    ],
)
def test_abaqus_files_that_are_refused_by_name(text, message, folder):
    with pytest.raises(ValueError, match=message):
        io.read_mesh(saved(folder, "a.inp", text))


@pytest.mark.parametrize("kind", ["triangles", "curved", "hexahedra"])
def test_vtu_of_dolfinx(kind, folder):
    def write(path):
        msh = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 1, mesh.CellType.hexahedron)
        if kind != "hexahedra":
            msh = grid_mesh(
                [np.linspace(0, 1, 4)] * 2, order=1 + (kind == "curved"), comm=MPI.COMM_SELF
            )
        msh.geometry.x[:, 1] *= 1 + msh.geometry.x[:, 0] ** 2 * (kind == "curved") * 3
        with VTKFile(MPI.COMM_SELF, path, "w") as file:
            file.write_mesh(msh)

    with pytest.raises(ValueError, match=r"give the \.vtu"):
        io.read_mesh(written(folder / "a.pvd", write))
    data = io.read_mesh(next(folder.glob("a_p0_*.vtu")))
    assert (
        integral(1 * ufl.dx(data.mesh)) == pytest.approx(1 + (kind == "curved"))
        and not data.cell_tags
    )


def test_the_pieces_of_a_vtu_are_joined(folder):
    pytest.importorskip("vtkmodules")
    array = '<DataArray type="{}" Name="{}" NumberOfComponents="{}">{}</DataArray>'.format
    lists = ("connectivity", "0 1 2"), ("offsets", 3), ("types", 5)
    piece = (
        '<Piece NumberOfPoints="3" NumberOfCells="1"><Points>{}</Points><Cells>{}</Cells></Piece>'
    )
    pieces = "".join(
        piece.format(
            array("Float64", "x", 3, x), "".join(array("Int32", a, 1, b) for a, b in lists)
        )
        for x in ("0 0 0 1 0 0 1 1 0", "0 0 0 1 1 0 0 1 0")
    ).replace('" Name', '" format="ascii" Name')
    text = (
        f'<VTKFile type="UnstructuredGrid"><UnstructuredGrid>{pieces}</UnstructuredGrid></VTKFile>'
    )
    assert integral(1 * ufl.ds(io.read_mesh(saved(folder, "a.vtu", text)).mesh)) == pytest.approx(4)


def test_ids_in_a_vtu_are_no_groups(folder):
    points = np.c_[np.indices((2, 41)).reshape(2, -1).T, np.zeros(82)]
    cells, ids = [("quad", np.arange(40)[:, None] + [0, 1, 42, 41])], np.arange(40)
    content = meshio.Mesh(points, cells, cell_data={"id": [ids], "material": [ids // 30]})
    assert measures(io.read_mesh(written(folder / "a.vtu", content.write)), (2, 1)) == [10, 0.5, 35]


def test_med_groups_that_share_families_and_an_incomplete_type(folder):
    cells = [("triangle", [[0, 1, 2], [0, 2, 3]])]
    content = meshio.Mesh(CUBE[:4], cells, cell_data={"cell_tags": [[-1, -2]]})
    content.cell_tags = {-1: ["all", "lower"], -2: ["all"]}
    data = io.read_mesh(path := written(folder / "a.med", content.write))
    assert measures(data, "all") == [1, 0.5, 0.5] and measures(data, "lower") == [0.5, 2 / 3, 1 / 3]

    def rename(path):
        with h5py.File(path, "a") as file:
            next(iter(file["ENS_MAA/mesh"].values())).move("MAI/TR3", "MAI/QU8")

    with pytest.raises(ValueError, match="type QU8, which are not supported"):
        io.read_mesh(written(path, rename))


def test_a_negative_number_has_a_twin_that_a_measure_takes(folder):
    cells = [("triangle", [[0, 1, 2], [0, 2, 3]])]
    content = meshio.Mesh(CUBE[:4], cells, cell_data={"cell_tags": [[-1, -2]]})
    content.cell_tags = {-1: ["lower"]}
    data = io.read_mesh(written(folder / "a.med", content.write))
    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
    for name, number in (("lower", -1), ("family -2", -2)):
        assert integral(1 * dx(data.physical_groups[name].tag)) == pytest.approx(0.5)
        assert measures(data, name) == measures(data, (2, number)).expected


def test_missing_library_is_named(monkeypatch):
    for library, name in (("meshio", "global_ids.vtk"), ("h5py", "meshio_z0.xdmf")):
        monkeypatch.setitem(sys.modules, library, None)
        with pytest.raises(ImportError, match=f"pip install {library}"):
            io.read_mesh(AWKWARD / name)


@pytest.mark.serial
@pytest.mark.parametrize(
    "name",
    [
        "plate_22_ascii.msh",
        "plate_22_binary.msh",
        "plate_41_ascii.msh",
        "plate_41_binary.msh",
        "a.inp",
        "a.exo",
    ],
)
@pytest.mark.filterwarnings("ignore:In .* no element is in any")
def test_mutants_are_read_or_refused(name, folder):
    if name == "a.exo":
        data = exodus(folder, CUBE, [("HEX8", [range(1, 9)])], [([1], [2])]).read_bytes()
        with pytest.raises(ValueError, match="cut short"):
            io.read_mesh(saved(folder, name, data[:-8]))
    else:
        data = MODEL.encode() if name == "a.inp" else (MESHES / name).read_bytes()
    for mutant in mutants(data):
        try:
            msh = io.read_mesh(saved(folder, name, mutant)).mesh
        except (ValueError, MemoryError) as error:
            assert str(error).startswith("Cannot read")
        else:
            assert np.isfinite(msh.geometry.x).all() and msh.topology.index_map(0).size_global > 2


@pytest.mark.parametrize(
    ("elements", "outcome"),
    [
        ("*ELEMENT,TYPE=F3D4\n1,1,2,5,4\n2,2,3,6,5", "quadrilateral"),
        ("*ELEMENT,TYPE=F3D4\n1,1,2,4,7\n2,2,4,5,7", "tetrahedron"),
        ("*ELEMENT,TYPE=F3D3\n1,1,2,4", "triangle"),
        ("*ELEMENT,TYPE=S4R\n1,1,2,5,4\n*ELEMENT,TYPE=F3D4\n2,1,2,5,4", "rename the type to M3D4"),
        ("*ELEMENT,TYPE=S4R\n1,1,2,5,4\n*ELEMENT,TYPE=M3D4\n2,1,2,5,4", "quadrilateral"),
    ],
)
def test_a_fluid_cavitys_shell_is_not_read_as_a_solid(elements, outcome, folder):
    nodes = "1,0,0,0\n2,1,0,0\n3,2,0,0\n4,0,1,0\n5,1,1,0\n6,2,1,0\n7,0,0,1"
    path = saved(folder, "cavity.inp", f"*NODE\n{nodes}\n{elements}\n".encode())
    if " " in outcome:
        with pytest.raises(ValueError, match=outcome):
            io.read_mesh(path)
    else:
        assert io.read_mesh(path).mesh.topology.cell_name() == outcome


@pytest.mark.parametrize(("kind", "nodes"), [("B31", "1,2"), ("S3", "1,2,3")])
def test_an_assembly_may_have_rods_of_its_own_but_no_cells(kind, nodes, folder):
    points = "*NODE\n1,0,0\n2,1,0\n3,0,1\n"
    text = (
        f"*PART,NAME=A\n{points}*ELEMENT,TYPE=CPS3\n1,1,2,3\n*END PART\n*ASSEMBLY,NAME=B\n"
        f"*INSTANCE,NAME=C,PART=A\n*END INSTANCE\n{points}*ELEMENT,TYPE={kind}\n1,{nodes}\n"
        "*END ASSEMBLY\n"
    )
    path = saved(folder, "assembly.inp", text.encode())
    if kind == "B31":
        assert io.read_mesh(path).mesh.topology.index_map(2).size_global == 1
        return
    with pytest.raises(ValueError, match="cells of its own"):
        io.read_mesh(path)
