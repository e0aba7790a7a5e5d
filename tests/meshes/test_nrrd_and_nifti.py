"""NRRD and NIfTI scans, held against the array from which each file is written."""

import gzip
import sys

import nibabel
import numpy as np
import pytest
from support.files import mutants, saved, written

from dolfinx_divfree import io

SCAN = np.arange(60, dtype=np.uint16).reshape(3, 4, 5) * 1000
DATA = SCAN.tobytes("F")


def nrrd(*lines, data=DATA, sizes="3 4 5", encoding="raw", endian="little"):
    head = ["NRRD0004", "type: unsigned short", f"dimension: {len(sizes.split())}"]
    head += [f"sizes: {sizes}", f"encoding: {encoding}", f"endian: {endian}"]
    return "\n".join([*head, *lines, "", ""]).encode() + data


def nifti(values, affine, unit="unknown", kind=nibabel.Nifti1Image, endian="<"):
    image = kind(values, affine, kind.header_class(endianness=endian), dtype=values.dtype)
    image.header.set_xyzt_units(unit)
    return image


def assert_is_the_scan(scan, spacing=None, unit=None):
    assert scan.values.dtype == SCAN.dtype and np.array_equal(scan.values, SCAN)
    assert (scan.spacing, scan.unit) == (spacing and pytest.approx(spacing), unit)


def test_nrrd_in_each_layout(folder):
    saved(folder, "my data.raw", DATA)
    for name, content in (
        ("a.nrrd", nrrd()),
        ("b.NRRD", nrrd(data=SCAN.astype(">u2").tobytes("F"), endian="big")),
        ("c.nrrd", nrrd(data=gzip.compress(DATA), encoding="gzip")),
        ("d.nrrd", nrrd(data=" ".join(map(str, SCAN.ravel("F"))).encode(), encoding="ascii")),
        ("e.nhdr", nrrd("# é", "data file: my data.raw", data=b"").replace(b"\n", b"\r\n")),
    ):
        assert_is_the_scan(io.read_voxels(saved(folder, name, content)))
    plane = io.read_voxels(saved(folder, "f.nrrd", nrrd("spacings: 2 3", sizes="3 20")))
    assert np.array_equal(plane.values, SCAN.reshape(3, 20, order="F")) and plane.spacing == (2, 3)


def test_nrrd_spacing_is_in_metres_if_it_has_units(folder):
    def read(*lines):
        return io.read_voxels(saved(folder, "a.nrrd", nrrd(*lines)))

    assert_is_the_scan(read("spacings: 1 2 3"), (1, 2, 3))
    assert_is_the_scan(read("spacings: 1 2 nan"))
    assert_is_the_scan(
        read("spacings: 1 2 3", 'units: "µm" "microns" "mm"'), (1e-6, 2e-6, 3e-3), "m"
    )
    directions = "space dimension: 3", "space directions: (1,0,0) (0,2,0) (0,0,3)"
    assert_is_the_scan(read(*directions, 'space units: "nm" "nm" "nm"'), (1e-9, 2e-9, 3e-9), "m")


@pytest.mark.parametrize(
    ("space", "directions"),
    [
        ("left-posterior-superior", "(0,0,3) (-1,0,0) (0,2,0)"),
        ("right-anterior-superior", "(0,0,3) (1,0,0) (0,-2,0)"),
        ("LAS", "(0,0,3) (-1,0,0) (0,-2,0)"),
    ],
)
def test_nrrd_axes_run_to_the_left_the_posterior_and_the_superior(space, directions, folder):
    stored = SCAN[::-1].transpose(2, 0, 1).tobytes("F")
    content = nrrd(f"space: {space}", f"space directions: {directions}", data=stored, sizes="5 3 4")
    assert_is_the_scan(io.read_voxels(saved(folder, "a.nrrd", content)), (1, 2, 3))


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_axes_run_to_the_left_the_posterior_and_the_superior(kind, folder):
    def read(name, image):
        return io.read_voxels(written(folder / name, image.to_filename))

    image = nifti(SCAN[::-1, ::-1], np.diag([1, 2, 3, 1]), "micron", kind, ">")
    assert_is_the_scan(read("a.nii", image), (1e-6, 2e-6, 3e-6), "m")
    affine = [[0, -1, 0, 7], [0, 0, -2, 8], [3, 0, 0, 9], [0, 0, 0, 1]]
    image = nifti(SCAN.transpose(2, 0, 1)[..., None], np.array(affine), kind=kind)
    assert_is_the_scan(read("b.NII.GZ", image), (1, 2, 3))
    image = nifti(SCAN, None, "mm", kind)
    image.header.set_zooms((1, 2, 3))
    assert_is_the_scan(read("c.nii.gz", image), (1e-3, 2e-3, 3e-3), "m")
    image.header.set_slope_inter(0.5, -1)
    assert np.array_equal(read("d.nii", image).values, 0.5 * SCAN - 1)


def test_oblique_axes_are_kept_with_a_warning(folder):
    affine = np.eye(4)
    affine[:2, :2] = [[3, -4], [4, 3]]
    for name, content in (
        ("a.nii", nifti(SCAN, affine).to_bytes()),
        ("a.nrrd", nrrd("space: LPS", "space directions: (3,4,0) (-4,3,0) (0,0,1)")),
    ):
        with pytest.warns(UserWarning, match="oblique"):
            assert_is_the_scan(io.read_voxels(saved(folder, name, content)), (5, 5, 1))


def test_what_is_no_single_scan_is_refused_with_a_cure(folder):
    colours = np.zeros((2, 2, 2), [(letter, "u1") for letter in "RGB"])
    for name, content, message in (
        ("a.nrrd", nrrd(sizes="3 2 2 5"), "one channel at one time"),
        ("a.nrrd", nrrd("kinds: RGB-color domain domain"), "not in space"),
        (
            "a.nrrd",
            nrrd("space dimension: 2", "space directions: none (1,0) (0,1)"),
            "not in space",
        ),
        ("a.nhdr", nrrd("data file: absent.raw", data=b""), r"absent\.raw is missing"),
        ("a.nrrd", nrrd(sizes="3 4 4"), "Size of the data"),
        ("a.nii", nifti(SCAN.reshape(3, 2, 2, 5), np.eye(4)).to_bytes(), "one channel at one time"),
        ("a.nii", nifti(colours, np.eye(4)).to_bytes(), "in colour"),
    ):
        with pytest.raises(ValueError, match=message):
            io.read_voxels(saved(folder, name, content))
    with pytest.raises(ValueError, match="leave the key out"):
        io.read_voxels(folder / "a.nii", key="a")
    with pytest.raises(MemoryError, match="GB of memory"):
        io.read_voxels(saved(folder, "a.nrrd", nrrd(sizes="90000 90000 90000")))


@pytest.mark.serial
@pytest.mark.parametrize("name", ["a.nrrd", "gzip.nrrd", "a.nii", "a.nii.gz"])
def test_damaged_files_are_refused_or_whole(name, folder):
    image = nifti(SCAN, np.diag([-1, -1, 1, 1])).to_bytes()
    data = {
        "a.nrrd": nrrd("spacings: 1 1 1"),
        "gzip.nrrd": nrrd("spacings: 1 1 1", data=gzip.compress(DATA), encoding="gzip"),
        "a.nii": image,
        "a.nii.gz": gzip.compress(image),
    }[name]
    for size in np.linspace(1, len(data) - 1, 40).astype(int):
        try:
            scan = io.read_voxels(saved(folder, name, data[:size]))
        except ValueError as error:
            assert str(error).startswith("Cannot read")
        else:
            assert_is_the_scan(scan, (1, 1, 1))
    for mutant in mutants(data):
        try:
            scan = io.read_voxels(saved(folder, name, mutant))
        except (ValueError, MemoryError, UserWarning) as error:
            assert str(error).startswith("Cannot read") or "oblique" in str(error)
        else:
            assert scan.values.ndim in (2, 3) and all(h > 0 for h in scan.spacing or ())


@pytest.mark.parametrize(
    ("name", "module", "package"), [("a.nrrd", "nrrd", "pynrrd"), ("a.nii", "nibabel", "nibabel")]
)
def test_a_missing_library_is_named_with_its_command(name, module, package, folder, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        io.read_voxels(saved(folder, name, b"x"))


def test_a_flipped_bit_in_a_compressed_nifti_is_refused(folder):
    values = np.random.default_rng(0).integers(0, 2, (40, 40, 40), dtype=np.uint8)
    data = bytearray(gzip.compress(nifti(values, np.eye(4)).to_bytes(), compresslevel=0))
    data[5000] ^= 1
    with pytest.raises(ValueError, match=r"Cannot read.*CRC"):
        io.read_voxels(saved(folder, "a.nii.gz", bytes(data)))
