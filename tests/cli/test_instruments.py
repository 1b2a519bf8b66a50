"""CZI, ND2, LIF and DICOM, which become OME-TIFF or NIfTI."""

from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from pylibCZIrw import czi
from vendor_files import write_lif, write_nd2

import torchfp as fp
from torchfp.imaging.files import images

STACK = np.random.default_rng(0).poisson(400, (3, 2, 18, 22)).astype(np.uint16)
SAME = "--strength", 0, "--sigma", 0.01
SAMPLES = Path(pydicom.__file__).parent / "data/test_files"


def write_czi(path, values, scenes=1):
    with czi.create_czi(path, compression_options="zstd1:ExplicitLevel=1") as file:
        for scene, z, channel in np.ndindex(scenes, *values.shape[:2]):
            plane = values[z, channel] + np.uint16(scene)
            file.write(plane, (100 * scene, 0), {"Z": z, "C": channel}, scene=scene)
        file.write_metadata(
            channel_names={0: "dye 0", 1: "dye 1"}, scale_x=1e-7, scale_y=1e-7, scale_z=5e-7
        )


@pytest.mark.parametrize(
    ("suffix", "write"), [("czi", write_czi), ("nd2", write_nd2), ("lif", write_lif)]
)
def test_a_vendors_stack_becomes_ome_with_its_axes_and_optics(restore, suffix, write):
    Path("in").mkdir()
    write(f"in/a.{suffix}", STACK)
    assert "lacks" in restore("in", "--out", "out", *SAME)
    with tifffile.TiffFile(result := Path(f"out/a.{suffix}.ome.tif")) as file:
        assert (file.is_ome, file.series[0].axes) == (True, "ZCYX")
        np.testing.assert_array_equal(file.asarray(), STACK)
    optics = images.read_first(result)[1].optics
    assert optics.voxel == pytest.approx((0.5, 0.1, 0.1))
    assert suffix == "czi" or (optics.na, optics.immersion) == (1.4, 1.515)
    assert suffix == "lif" or [channel.name for channel in optics.channels] == ["dye 0", "dye 1"]
    assert "only read" in restore(f"in/a.{suffix}", "--out", f"b.{suffix}", code=1)


def test_each_scene_is_a_series(restore):
    write_czi("a.czi", STACK, scenes=2)
    restore("a.czi", "--out", "b.tif", *SAME)
    np.testing.assert_array_equal(tifffile.imread("b.tif", series=1), STACK + 1)


def dicom_series(folder, depths):
    """Slices of pydicom's CT sample, each brighter than the last, in files named out of order."""
    Path(folder).mkdir()
    for n, depth in enumerate(depths):
        image = pydicom.dcmread(SAMPLES / "CT_small.dcm")
        image.PatientName, image.ImagePositionPatient = "Hidden^Name", [10, 20, depth]
        image.PixelSpacing = [0.5, 0.75]
        image.PixelData = (image.pixel_array + np.int16(10 * n)).tobytes()
        image.save_as(f"{folder}/IM{9 - n}")
    return pydicom.dcmread(SAMPLES / "CT_small.dcm").pixel_array - 1024.0


def test_a_dicom_series_becomes_one_volume_in_real_units_without_its_patient(restore):
    first = dicom_series("scan", [30, 32, 34])
    said = restore("scan", "--out", "a.nii", "--report", "a.html", "--verbose", *SAME)
    result = nibabel.load("a.nii")
    np.testing.assert_allclose(result.get_fdata().T, [first, first + 10, first + 20], atol=0.01)
    np.testing.assert_allclose(result.affine @ [4, 2, 1, 1], [-13, -21, 32, 1])
    assert not any(b"Hidden" in Path(name).read_bytes() for name in ("a.nii", "a.html"))
    assert "Hidden" not in said


def test_a_folder_holds_series_beside_other_files_and_gaps_are_named(restore):
    dicom_series("scan", [30, 32, 38])
    tifffile.imwrite("scan/other.tif", STACK[0, 0])
    Path("scan/bad.dcm").write_bytes(bytes(128) + b"DICM")
    said = restore("scan", "--out", "out", *SAME, code=1)
    assert "uneven positions" in said
    assert "bad.dcm: this DICOM file holds no image" in said
    assert sorted(path.name for path in Path("out").iterdir()) == ["other.tif", "series-1.nii.gz"]


def test_python_restores_a_series_too(restore):
    dicom_series("scan", [30, 32])
    with pytest.warns(UserWarning, match="lacks the DICOM tags"):
        done = fp.restore_file("scan", "a.ome.tif", model="tv")
    assert images.read_first(done.path)[1].optics.voxel == pytest.approx((2000, 500, 750))


@pytest.mark.parametrize(
    "name",
    [
        "MR_small_RLE.dcm",
        "MR_small_bigendian.dcm",
        "MR_small_jp2klossless.dcm",
        "SC_rgb_rle_2frame.dcm",
    ],
)
def test_pydicoms_samples_keep_their_values(restore, name):
    restore(SAMPLES / name, "--out", "a.tif", *SAME)
    np.testing.assert_array_equal(
        tifffile.imread("a.tif"), pydicom.dcmread(SAMPLES / name).pixel_array
    )


def test_a_series_is_done_again_once_a_broken_slice_is_mended(restore):
    dicom_series("scan", [30, 32, 34])
    whole = Path("scan/IM7").read_bytes()
    Path("scan/IM7").write_bytes(whole[:200])
    restore("scan", "--out", "out", "--report", "r.html", *SAME, code=1)
    Path("scan/IM7").write_bytes(whole)
    Path("scan/colour.dcm").write_bytes((SAMPLES / "SC_rgb_small_odd.dcm").read_bytes())
    restore("scan", "--out", "out", "--skip-existing", *SAME)
    assert nibabel.load("out/series-1.nii.gz").shape[2] == 3
    Path("out/colour.dcm.ome.tif").unlink()
    assert "r.2.html" in restore(
        "scan", "--out", "out", "--skip-existing", "--report", "r.html", *SAME
    )
    restore("scan/colour.dcm", "--out", "alone", *SAME)
    assert Path("alone/colour.dcm.ome.tif").exists()


def test_a_dynamic_series_is_in_the_order_of_time_and_its_padding_is_no_data(restore):
    Path("scan").mkdir()
    for name, (time, depth) in zip("fbdace", np.ndindex(3, 2), strict=True):
        image = pydicom.dcmread(SAMPLES / "CT_small.dcm")
        image.ImagePositionPatient, image.InstanceNumber = [0, 0, depth], depth + 1
        image.AcquisitionNumber, image.Rows, image.Columns = time, 18, 22
        values = np.random.default_rng(0).poisson(1124 + 300 * time, (18, 22)).astype("i2")
        values[:4] = image.PixelPaddingValue
        image.PixelData = values.tobytes()
        image.save_as(f"scan/{name}.dcm")
    restore("scan", "--out", "a.nii")
    result = nibabel.load("a.nii").get_fdata()
    np.testing.assert_allclose(result[:, 4:].mean((0, 1)), [[100, 400, 700]] * 2, atol=10)
    np.testing.assert_array_equal(result[:, :4], -2000 - 1024)


def test_a_dose_grid_keeps_its_place(restore):
    restore(SAMPLES / "rtdose.dcm", "--out", "a.nii", *SAME)
    dose = pydicom.dcmread(SAMPLES / "rtdose.dcm")
    last = np.add(dose.ImagePositionPatient, [0, 0, dose.GridFrameOffsetVector[-1]]) * [-1, -1, 1]
    np.testing.assert_allclose((nibabel.load("a.nii").affine @ [0, 0, 14, 1])[:3], last, 1e-5)
