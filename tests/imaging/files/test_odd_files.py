"""Files that are unusual, packed or damaged, as instruments and other programs write them."""

import base64
import gzip
import resource
import struct
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import zarr
from astropy.io import fits
from pylibCZIrw import czi
from vendor_files import write_lif, write_nd2

import torchfp as fp
from torchfp.imaging.files import images
from torchfp.imaging.files.tables import parse_table

CUBE = np.random.default_rng(0).poisson(400, (3, 10, 12)).astype(np.int16)
CT = Path(pydicom.__file__).parent / "data/test_files/CT_small.dcm"
SAME = {"model": "tv", "sigma": 0.01, "strength": 0}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def planes(name):
    with images.opened(Path(name)) as (series,):
        return np.stack([series.plane(n).pixels[..., 0] for n in range(series.count)])


def metadata(name):
    return images.read_first(Path(name))[1]


def copied(source, target):
    with images.opened(Path(source)) as contents:
        images.write(Path(target), contents)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,1,2\n1,2,1\n2,4,2\n1,2,1", [[1, 2, 1], [2, 4, 2], [1, 2, 1]]),
        ("0,1,2,3\n1,3,3,1", [[1, 3, 3, 1]]),
        ("0,1,2\n1,4,1\n2,1,0", [[0, 1, 2], [1, 4, 1], [2, 1, 0]]),
        ("12\t1,200\n1,234,567\t0", [[12, 1200], [1234567, 0]]),
        ('"1,200",12\n5,"2,500.5"', [[1200, 12], [5, 2500.5]]),
        ("497;3.000\n12,5;1.200", [[497, 3000], [12.5, 1200]]),
        ("0,125;1,250\n2;0", [[0.125, 1.25], [2, 0]]),
        ("1.250 2\n0 3.125", [[1.25, 2], [0, 3.125]]),
    ],
)
def test_tables_with_numbered_columns_or_grouped_thousands(text, expected):
    np.testing.assert_array_equal(parse_table(text), expected)


@pytest.mark.parametrize("name", ["a.map.gz", "a.mrc.gz", "a.fits.gz", "a.nii.gz"])
def test_a_packed_volume_is_written_packed_and_read_back(name):
    mrcfile.write("a.map", CUBE)
    copied("a.map", name)
    assert gzip.decompress(Path(name).read_bytes())
    np.testing.assert_array_equal(planes(name), CUBE)
    assert {path.name for path in Path().iterdir()} == {"a.map", name}


def test_a_packed_dicom_file_is_read():
    Path("a.dcm.gz").write_bytes(gzip.compress(CT.read_bytes()))
    np.testing.assert_array_equal(planes("a.dcm.gz"), planes(CT))


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("a.fits", 170, b"%20d" % 10**7),
        ("a.fits", 410, b"%20d" % 10**6),
        ("a.mrc", 8, struct.pack("<i", 10**6)),
        ("a.mrc", 92, struct.pack("<i", 10**9)),
        ("a.nii", 46, struct.pack("<h", 30000)),
    ],
)
def test_a_header_that_overstates_is_refused_on_opening(name, place, value):
    mrcfile.write("a.map", CUBE)
    copied("a.map", name)
    with Path(name).open("r+b") as file:
        file.seek(place)
        file.write(value)
    with pytest.raises(ValueError, match=r"truncated|damaged"):
        metadata(name)


@pytest.mark.parametrize("length", [3 * 2880 + 4, 3 * 2880 + 900, 4 * 2880 + 100])
def test_a_fits_file_that_is_cut_in_a_later_extension_is_refused(length):
    chips = [fits.ImageHDU(plane, name="SCI") for plane in CUBE]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto("a.fits")
    Path("a.fits").write_bytes(Path("a.fits").read_bytes()[:length])
    with pytest.raises(ValueError, match="truncated"):
        metadata("a.fits")


@pytest.mark.parametrize("key", ["AMDX1", "CPDIS1"])
def test_a_sky_solution_in_pixels_is_not_enlarged(key):
    fits.writeto("a.fits", CUBE[0], fits.Header({key: 1}))
    with pytest.raises(ValueError, match="distortion"):
        fp.restore_file("a.fits", "b.fits", scale=2, model="tv", sigma=0.01)


def test_a_czi_whose_indices_start_late_has_its_own_planes():
    with czi.create_czi("a.czi") as file:
        for n, plane in enumerate(CUBE.astype("u2")):
            file.write(plane, plane={"T": 4 + n, "C": 1})
    np.testing.assert_array_equal(planes("a.czi"), CUBE)


def test_the_gaps_of_a_mosaic_are_missing_and_its_zeros_are_not():
    with czi.create_czi("a.czi") as file:
        for place in (-4, 0), (12, 10):
            file.write(np.zeros((10, 12), "u2"), place)
    covered = np.zeros((1, 20, 28), bool)
    covered[0, :10, :12] = covered[0, 10:, 16:] = True
    np.testing.assert_array_equal(planes("a.czi"), np.where(covered, 0, np.nan))


@pytest.mark.parametrize("depth", [1, 3])
def test_a_leica_scan_of_xz_planes_keeps_every_voxel(depth):
    write_lif("a.lif", CUBE[:depth, None].astype("u2"), rows=3, slices=2)
    np.testing.assert_array_equal(planes("a.lif"), CUBE[:depth])
    assert metadata("a.lif").optics.voxel[1:] == pytest.approx((0.1, 0.1))
    assert "XZ" in metadata("a.lif").warnings[0]


def test_an_nd2_series_has_the_interval_that_it_measured():
    times = {"uiCount": 3, "dStart": 0.0, "dPeriod": 100.0, "dDuration": 0.0}
    times |= {f"d{which}PeriodDiff": 180.0 for which in ("Avg", "Max", "Min")}
    write_nd2("a.nd2", CUBE[:, None].astype("u2"), {"eType": 1, "uLoopPars": times})
    assert metadata("a.nd2").optics.interval == pytest.approx(0.18)


def test_a_radiograph_keeps_its_pixel_and_claims_no_orientation_and_a_mosaic_is_refused():
    image = pydicom.dcmread(CT)
    del image.PixelSpacing, image.ImageOrientationPatient
    image.ImagerPixelSpacing = [0.2, 0.1]
    image.save_as("a.dcm")
    copied("a.dcm", "a.nii")
    header = nibabel.load("a.nii").header
    assert header.get_zooms() == pytest.approx((0.1, 0.2))
    assert header["sform_code"] == header["qform_code"] == 0
    image.ImageType = ["ORIGINAL", "PRIMARY", "M", "MOSAIC"]
    image.save_as("a.dcm")
    with pytest.raises(ValueError, match="mosaic"):
        metadata("a.dcm")


def test_a_single_slice_keeps_its_thickness():
    copied(CT, "a.nii")
    copied("a.nii", "b.nii")
    assert nibabel.load("b.nii").header["pixdim"][3] == 5


def test_a_resizable_array_stays_so_in_another_type():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", data=CUBE, maxshape=(None, 10, 12), chunks=(64, 10, 12))
    fp.restore_file("a.h5", "b.h5", dtype="float32", **SAME)
    with h5py.File("b.h5") as file:
        assert (file["x"].dtype, file["x"].maxshape) == (np.float32, (None, 10, 12))


def test_a_full_disk_under_hdf5_is_one_error_and_leaves_nothing():
    np.save("a.npy", np.zeros((200, 200), "f4"))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with images.opened(Path("a.npy")) as contents, pytest.raises(OSError, match="cannot write"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
        try:
            images.write(Path("a.h5"), contents)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.name for path in Path().iterdir()] == ["a.npy"]


def test_xarrays_marker_in_zarr_3_is_read_and_kept():
    marker = {"_FillValue": base64.b64encode(struct.pack("<d", -1.0)).decode()}
    zarr.create_array("a.zarr", data=CUBE[0].astype("f4"), attributes=marker)
    copied("a.zarr", "b.zarr")
    assert metadata("b.zarr").no_data == -1
    assert zarr.open("b.zarr").attrs.asdict() == marker


def test_a_name_that_promises_ome_in_vain_gets_a_note():
    tifffile.imwrite("a.tif", CUBE[:2], metadata=None)
    with pytest.warns(UserWarning, match="plain TIFF"):
        fp.restore_file("a.tif", "b.ome.tif", **SAME)
