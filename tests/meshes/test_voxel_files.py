"""Scans and reservoir files, as other programs write them."""

import sys
import zlib
from io import BytesIO

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from support.files import mutants, saved, written

from dolfinx_divfree import io

SCAN = np.arange(60, dtype=np.uint16).reshape(3, 4, 5) * 1000
HEADER = "NDims = 3\nDimSize = 3 4 5\nElementType = MET_USHORT\nElementSpacing = 1 2 0.5\n"


def tiff(folder, name, pages, **options):
    options = options or {"photometric": "minisblack"}
    return written(folder / name, lambda path: tifffile.imwrite(path, pages, **options))


def assert_is_the_scan(scan):
    assert scan.values.dtype == SCAN.dtype and np.array_equal(scan.values, SCAN)


def test_x_runs_fastest_in_every_kind_of_stack(folder):
    assert_is_the_scan(plain := io.read_voxels(str(tiff(folder, "a.TIF", SCAN.T))))
    assert plain.spacing is None
    metadata = {"spacing": 3, "unit": "um", "axes": "ZYX"}
    scan = io.read_voxels(
        tiff(folder, "b.tiff", SCAN.T, imagej=True, resolution=(0.5, 1), metadata=metadata)
    )
    assert_is_the_scan(scan)
    assert (scan.spacing, scan.unit) == (pytest.approx((2e-6, 1e-6, 3e-6)), "m")
    written(folder / "slices", lambda path: path.mkdir())
    for z, page in enumerate(SCAN.T):
        tiff(folder, "pages.tif", page, append=True)
        tiff(folder, f"slices/z{z + 8}.tif", page)
    assert_is_the_scan(io.read_voxels(folder / "pages.tif"))
    assert_is_the_scan(io.read_voxels(folder / "slices"))
    assert np.array_equal(io.read_voxels(folder / "slices/z8.tif").values, SCAN[..., 0])
    grey = np.stack([SCAN.T] * 3, axis=-1)
    assert_is_the_scan(io.read_voxels(tiff(folder, "grey.tif", grey, photometric="rgb")))

    written(folder / "slices/z10.tif", lambda path: path.unlink())
    for path, message in (
        (folder / "slices", "have a gap"),
        (
            tiff(folder, "colour.tif", grey * np.array([1, 1, 0], np.uint16), photometric="rgb"),
            "in colour",
        ),
        (tiff(folder, "pages.tif", SCAN[0], append=True), "differ in size"),
        (tiff(folder, "times.tif", np.stack([SCAN.T] * 2)), "one channel at one time"),
    ):
        with pytest.raises(ValueError, match=message):
            io.read_voxels(path)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ([f"slice_z{z:03}_ch00" for z in range(8, 13)], None),
        ([f"{z}_of_5_at_{z**2}um" for z in range(1, 6)], None),
        ([f"Rec{5 * z}" for z in range(5)], None),
        ([f"rec-{z}" for z in range(5)], None),
        ([f"2026-01-05-{z:03}" for z in range(5)], None),
        ([f"z{z}" for z in range(-2, 3)], None),
        ([f"pos_{z}" for z in range(-12, -7)], None),
        ([f"z_{z / 2}mm" for z in range(5)], None),
        ([f"slice_{z}_z={z / 4 - 1:.4f}um" for z in range(5)], None),
        ([f"tile_{round(62.5 * z):06}" for z in range(5)], None),
        (["s1_0", "s1_1", "s1_2", "s1_3", "s2_4"], "s2_4.tif is not named like"),
        ([f"s_z00_ch{n:02}" for n in range(5)], "several channels"),
        ([f"slice_z{z:03}_ch00" for z in (1, 2, 5, 6, 7)], "gap after slice_z002"),
        (["rec0000", "rec0001", "rec0002", "rec0003", "rec_spr"], "rec_spr.tif is not named like"),
        (["a_preview1", "rec1", "rec2", "rec3", "rec4"], "a_preview1.tif is not named like"),
        (["z0_c0", "z0_c1", "z1_c0", "z1_c1", "z2_c0"], "several channels"),
        (["rec1", "rec2", "rec3", "rec4", "rec4 (1)"], "is not named like"),
    ],
)
def test_a_folder_is_one_run_of_slices_or_is_refused_by_name(names, message, folder):
    for name, page in zip(names, SCAN.T, strict=True):
        tiff(folder, f"{name}.tif", page)
    if message is None:
        assert_is_the_scan(io.read_voxels(folder))
        return
    with pytest.raises(ValueError, match=message):
        io.read_voxels(folder)


def test_an_ome_image_may_have_a_file_for_each_slice(folder):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="s{z}.ome.tif">urn:uuid:{z}'
        "</UUID></TiffData>"
        for z in range(5)
    )
    for z, page in enumerate(SCAN.T):
        description = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{z}"><Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint16" '
            'DimensionOrder="XYZCT" SizeX="3" SizeY="4" SizeZ="5" SizeC="1" SizeT="1"><Channel '
            f'ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )
        tiff(folder, f"s{z}.ome.tif", page, description=description, metadata=None, ome=False)
    assert_is_the_scan(io.read_voxels(folder))
    written(folder / "s4.ome.tif", lambda path: path.unlink())
    with pytest.raises(ValueError, match="Cannot read"):
        io.read_voxels(folder)


@pytest.mark.parametrize("axes", ["XYZ", "ZXY", "YXZ", "XZY", "ZYX"])
def test_a_stack_that_names_its_axes_is_read_by_them(axes, folder):
    pages = SCAN.transpose(["XYZ".index(axis) for axis in axes])
    options = {"photometric": "minisblack", "metadata": {"axes": axes}}
    assert_is_the_scan(io.read_voxels(tiff(folder, "a.tif", pages, **options)))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_tag_orientation_is_applied_as_a_viewer_does(orientation, folder):
    path = tiff(folder, "a.tif", SCAN[..., 0].T, extratags=[(274, "H", 1, orientation, True)])
    with Image.open(BytesIO(path.read_bytes())) as image:
        assert np.array_equal(io.read_voxels(path).values.T, ImageOps.exif_transpose(image))


def test_one_of_several_stacks_is_chosen_by_its_number(folder):
    for pages in (0 * SCAN.T, SCAN.T):
        path = tiff(folder, "a.tif", pages, append=True, photometric="minisblack")
    with pytest.raises(ValueError, match="choose one of its stacks as the key: 0, 1"):
        io.read_voxels(path)
    assert_is_the_scan(io.read_voxels(path, key="1"))


def test_raw_file_needs_its_shape_and_a_wrong_one_is_told_by_its_size(folder):
    path = saved(folder, "scan.raw", SCAN.tobytes("F"))
    assert_is_the_scan(io.read_voxels(path, shape=(3, 4, 5), dtype="uint16"))
    for options, message in (
        ({}, "needs its shape .* 120 bytes"),
        ({"shape": (3, 4, 5)}, "takes 60; give a dtype of 2 bytes"),
        ({"shape": (3, 4, 7), "dtype": "u2"}, "120 bytes.* takes 168; correct the shape"),
        ({"shape": (3, -4, 5)}, "whole numbers above zero"),
    ):
        with pytest.raises(ValueError, match=message):
            io.read_voxels(path, **options)


def test_metaimage_in_each_layout(folder):
    data = SCAN.tobytes("F")
    for name, lines, content in (
        ("plain", "", data),
        ("big", "BinaryDataByteOrderMSB = True\n", SCAN.astype(">u2").tobytes("F")),
        ("packed", "CompressedData = True\n", zlib.compress(data)),
        ("headed", "HeaderSize = -1\n", b"head" + data),
    ):
        saved(folder, f"{name} data.raw", content)
        text = f"{HEADER}{lines}ElementDataFile = {name} data.raw\n".replace("\n", "\r\n")
        assert_is_the_scan(
            scan := io.read_voxels(saved(folder, f"{name}.mhd", text.encode("utf-16")))
        )
        assert (scan.spacing, scan.unit) == ((1, 2, 0.5), None)
    assert_is_the_scan(
        io.read_voxels(saved(folder, "a.mha", f"{HEADER}ElementDataFile = LOCAL\n".encode() + data))
    )
    with pytest.raises(ValueError, match=r"absent\.raw is missing"):
        io.read_voxels(saved(folder, "a.mhd", f"{HEADER}ElementDataFile = absent.raw"))


def test_numpy_arrays_keep_their_axes(folder):
    path = written(folder / "two.npz", lambda path: np.savez(path, a=SCAN, b=SCAN[0], size=1.0))
    assert_is_the_scan(io.read_voxels(path, key="a"))
    with pytest.raises(ValueError, match="as the key: a, b"):
        io.read_voxels(path)
    assert_is_the_scan(
        io.read_voxels(written(folder / "a.npy", lambda path: np.save(path, SCAN[None])))
    )
    with pytest.raises(ValueError, match="type object"):
        io.read_voxels(written(folder / "b.npy", lambda path: np.save(path, SCAN.astype(object))))
    with pytest.raises(ValueError, match="true format"):
        io.read_voxels(saved(folder, "c.npy", "1 2 3"))


def corner_points(x=(0, 1, 3), y=(5, 6), z=(100, 101, 104), lean=0.0, dip=0.0):
    pillars = [f"{a} {b} 0 {a + lean} {b} 1" for b in y for a in x]
    depths = np.add.outer(np.repeat(z, 2)[1:-1], np.tile(dip * np.repeat(x, 2)[1:-1], 2))
    return "SPECGRID\n2 1 2 1 F /\nCOORD\n{} /\nZCORN\n{} /\n".format(
        "\n".join(pillars), " ".join(map(str, depths.ravel()))
    )


PERMX = "-- in mD\nPERMX\n 1.5D+1 2*7 -- a comment\n 4/\n"
DECK = (
    corner_points()
    + PERMX
    + "ACTNUM\n3*1 0 /\nCOPY\n PERMX PERMY /\n 'PERMX' 'PERMZ' /\n/\n"
    + "MULTIPLY\n PERMZ 0.1 /\n/\n"
)


def test_eclipse_grids_includes_and_edits(folder):
    expected = np.array([[15, 7], [7, 4]])[:, None]
    include = saved(folder, "perm.INC", PERMX)
    assert np.array_equal(io.read_voxels(include, shape=(2, 1, 2)).values, expected)
    scan = io.read_voxels(saved(folder, "a.grdecl", "GRIDUNIT\n'FEET' /\n" + DECK))
    assert np.allclose(scan.values, (expected * (expected != 4))[..., None] * [1, 1, 0.1])
    assert np.hstack(scan.spacing) / 0.3048 == pytest.approx([1, 2, 1, 1, 3]) and scan.unit == "m"
    blocks = "DIMENS\n2 1 2 /\nDX\n1 2 1 2 /\nDY\n4*3 /\nDZV\n5 5 /\n"
    blocks += "INCLUDE\n 'perm.INC' /\nPORO\n4*0.2 /\n"
    scan = io.read_voxels(saved(folder, "b.grdecl", blocks))
    assert np.array_equal(scan.values, expected) and np.hstack(scan.spacing).tolist() == [
        1,
        2,
        3,
        5,
    ]
    sealed = saved(folder, "sealed.grdecl", blocks + "MULTZ\n4*0 /\n")
    assert np.array_equal(io.read_voxels(sealed, key="PERMX").values, expected)
    assert (io.read_voxels(folder / "b.grdecl", key="poro").values == 0.2).all()
    for text, message in (
        (PERMX, "4 values and no SPECGRID"),
        (corner_points(lean=0.01) + PERMX, "not one of boxes.*pillars are slanted"),
        (corner_points(dip=0.01) + PERMX, "not one of boxes.*dip or have faults"),
        (corner_points() + PERMX[:-2], "PERMX is cut short"),
        (corner_points() + PERMX.replace("2*7", "7"), "3 values, and the shape"),
        (corner_points() + PERMX + "MULTZ\n4*0 /\n", "MULTZ is not supported"),
        (corner_points() + PERMX + "MULTIPLY\nPERMX 2 1 3 1 1 1 1 /\n/\n", "not inside the grid"),
        (corner_points() + PERMX + "NEWFANGL\n1 2 /\n", "NEWFANGL is not understood"),
        (corner_points() + PERMX + "MULTX\n4*0.5 /\nEDIT\nMULTX\n4*1 /\n", "MULTX is not"),
        (corner_points() + PERMX + "EDIT\nADD\nPORV -1 /\n/\n", "negative pore volume"),
        (corner_points(dip=5e-4) + PERMX, "by up to 0.0015"),
        (corner_points() + PERMX + "CARFIN\n'A' 1 1 1 1 1 1 /\n", "CARFIN is not supported"),
        (corner_points() + PERMX + "EDIT\nEQUALS\nTRANX 0 /\n/\n", "TRANX is not supported"),
        (corner_points() + PERMX + "EDIT\nADD\nPERMX 1 /\n/\n", "move that into GRID"),
        (corner_points() + "BOX\n1 2 1 1 1 1 /\nPERMX\n1 2 /\n", "PERMX leaves values"),
        (corner_points() + PERMX + "OPERATE\nPERMX 6* INV PERMX /\n/\n", "OPERATE is not"),
        (corner_points() + PERMX + PERMX.replace("X", "Z"), "PERMX and PERMZ alone"),
        (corner_points(), "no PERMX"),
    ):
        with pytest.raises(ValueError, match=message):
            io.read_voxels(saved(folder, "c.grdecl", text))
    assert io.read_voxels(
        saved(folder, "d.grdecl", corner_points(lean=5e-4, dip=2e-4) + PERMX)
    ).spacing


def test_a_decks_own_arrays_and_remarks_change_nothing(folder):
    text = "Field data of a tool\nEnd of the header\n"
    text += "NNC\n/\nPINCH\n/\nFACIES\n2*1 2 3 /\nMULTZ\n4*1 /\n"
    text += "EQUALS\nDX 5 /\nDY 2 /\nDZ 1 /\nDZ 3 4* 2 2 /\n/\nNTG 2*1 2*0.5 /\nMINPV\n1 /\n"
    later = "PROPS\nINCLUDE\n'absent.inc' /\nREGIONS\nSATNUM\n4*2 /\n"
    scan = io.read_voxels(saved(folder, "a.DATA", "DIMENS 2 1 2 /\n" + text + PERMX + later))
    assert scan.values[1, 0].tolist() == [[7, 7, 7], [2, 2, 4]]
    assert np.hstack(scan.spacing).tolist() == [5, 2, 1, 3]
    with pytest.raises(ValueError, match=r"absent\.inc, which is missing"):
        io.read_voxels(folder / "a.DATA", key="SATNUM")
    saved(folder, "absent.inc", "SWOF\n0 0 1 0\n1 1 0 0 /\n")
    assert (io.read_voxels(folder / "a.DATA", key="SATNUM").values == 2).all()


@pytest.mark.parametrize(("units", "metre"), [("METRIC", 1), ("FIELD", 0.3048), ("LAB", 0.01)])
def test_cells_that_a_simulator_would_remove_or_bridge_are_refused(units, metre, folder):
    head = f"{units}\nDIMENS\n1 1 3 /\nDXV\n2 /\nDYV\n5 /\nDZV\n1 0.01 1 /\nPERMX\n3*1 /\n"
    volume = 0.05 / (5.614583 if units == "FIELD" else 1)
    for text, limit, cure in (
        ("PORO\n3*0.5 /\nMINPV\n{} /\n", volume, "ACTNUM\n1 0 1 /\n"),
        ("ACTNUM\n1 0 1 /\nPINCH\n{} /\n", 0.01, None),
    ):
        scan = io.read_voxels(saved(folder, "a.DATA", head + text.format(0.99 * limit)))
        assert scan.spacing[0] == 2 * metre
        with pytest.raises(ValueError, match=r"(MINPV|PINCH) would"):
            io.read_voxels(saved(folder, "a.DATA", head + text.format(1.01 * limit)))
        if cure:
            path = saved(folder, "a.DATA", head + text.format(1.01 * limit) + cure)
            assert io.read_voxels(path).values.ravel().tolist() == [1, 0, 1]


def test_public_files(data_folder):
    tube = io.read_voxels(
        data_folder / "voxels/ptube_54_54_50_vs_2e-05.raw", shape=(54, 54, 50)
    ).values
    assert (
        1 / (tube == 0).mean() == pytest.approx(1.476, abs=1e-3) and (tube == tube[..., :1]).all()
    )
    model = io.read_voxels(data_folder / "spe10/model1/PERM_SPE10MODEL1.INC", shape=(100, 1, 20))
    assert model.values.shape == (100, 1, 20) and model.values.mean() == pytest.approx(
        162.897, abs=1e-3
    )


@pytest.mark.serial
def test_files_that_are_cut_short_or_claim_too_much_are_refused(folder):
    paths = [
        tiff(folder, "a.tif", SCAN.T),
        tiff(folder, "b.tif", SCAN.T, photometric="minisblack", compression="zlib", metadata=None),
        tiff(folder, "c.tif", SCAN.T, imagej=True),
        written(folder / "a.npy", lambda path: np.save(path, SCAN)),
        written(folder / "a.npz", lambda path: np.savez_compressed(path, SCAN)),
        saved(folder, "a.mha", f"{HEADER}ElementDataFile = LOCAL\n".encode() + SCAN.tobytes("F")),
    ]
    for path in paths:
        data = path.read_bytes()
        for size in np.linspace(0, len(data) - 1, 40).astype(int):
            try:
                scan = io.read_voxels(saved(folder, "cut" + path.suffix, data[:size]))
            except ValueError as error:
                assert str(error).startswith("Cannot read")
            else:
                assert_is_the_scan(scan)
    huge = (
        HEADER.replace("3 4 5", "90000 90000 90000")
        + "CompressedData = True\nElementDataFile = LOCAL\nx"
    )
    for name, text in (("b.mha", huge), ("a.inc", "PERMX\n99999999999999*1 /")):
        with pytest.raises(MemoryError, match="GB of memory"):
            io.read_voxels(saved(folder, name, text))
    with pytest.raises(ValueError, match="cut short of the shape"):
        io.read_voxels(
            saved(
                folder,
                "b.npy",
                paths[3].read_bytes().replace(b"(3, 4, 5), }    ", b"(3, 4, 99999), }"),
            )
        )


@pytest.mark.serial
@pytest.mark.parametrize("name", ["a.grdecl", "a.mha"])
def test_mutants_are_read_or_refused(name, folder):
    data = (
        DECK.encode()
        if name == "a.grdecl"
        else f"{HEADER}ElementDataFile = LOCAL\n".encode() + bytes(120)
    )
    for mutant in mutants(data):
        try:
            scan = io.read_voxels(saved(folder, name, mutant))
        except (ValueError, MemoryError) as error:
            assert str(error).startswith("Cannot read")
        else:
            assert scan.values.ndim in (2, 3, 4) and all(np.all(h > 0) for h in scan.spacing or ())


def test_missing_file_and_missing_library_are_named_on_every_rank(folder, monkeypatch):
    with pytest.raises(FileNotFoundError, match="no such file"):
        io.read_voxels(folder / "absent.tif")
    path = tiff(folder, "a.tif", SCAN.T)
    monkeypatch.setitem(sys.modules, "tifffile", None)
    with pytest.raises(ImportError, match="pip install tifffile"):
        io.read_voxels(path)
