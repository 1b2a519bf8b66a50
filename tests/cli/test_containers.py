"""FITS, MRC, NIfTI, HDF5 and Zarr: only the image changes. At strength 0, not even that."""

import importlib.util
import json
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS

from torchfp.imaging.files import images

STACK = np.random.default_rng(0).poisson(400, (5, 18, 22)).astype(np.uint16)
SAME = "--strength", 0, "--sigma", 0.01


def test_fits_keeps_its_headers_tables_and_quality_planes(restore):
    science = fits.ImageHDU(STACK[0], fits.Header({"BUNIT": "adu", "CRPIX1": 3.5}), name="SCI")
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.0, 2.0])])
    units = [fits.PrimaryHDU(header=fits.Header({"OBJECT": "M13"})), science]
    fits.HDUList([*units, fits.ImageHDU(STACK[1], name="DQ"), table]).writeto(
        "a.fits", checksum=True
    )
    assert "DQ" in restore("a.fits", "--out", "b.fits", "--uncertainty", "u.fits")
    with fits.open("b.fits", checksum=True) as result:
        result.verify("exception")
        assert (result[0].header["OBJECT"], result["SCI"].header["CRPIX1"]) == ("M13", 3.5)
        assert result["SCI"].data.dtype == np.uint16
        assert result["SCI"].data.mean() == pytest.approx(400, rel=0.01)
        assert result["SCI"].data.std() < STACK[0].std() / 2
        np.testing.assert_array_equal(result["DQ"].data, STACK[1])
        assert list(result[3].data["flux"]) == [1, 2]
    assert 0 < fits.getdata("u.fits", "SCI").mean() < 20


@pytest.mark.parametrize("kind", ["u1", "i1", "i2", "u4", "f4", "f8", "scaled", "tiled", "gz"])
def test_fits_values_stay_in_real_units(restore, kind):
    name = "a.fits.gz" if kind == "gz" else "a.fits"
    values = STACK // 5 if len(kind) == 2 and kind != "gz" else STACK
    unit = fits.PrimaryHDU(values.astype(kind if values is not STACK else "f4"))
    if kind == "scaled":
        unit.scale("int16", bscale=0.25, bzero=100)
    fits.HDUList(
        [fits.PrimaryHDU(), fits.CompImageHDU(STACK)] if kind == "tiled" else [unit]
    ).writeto(name)
    restore(name, "--out", f"b{name}", *SAME)
    np.testing.assert_allclose(fits.getdata(f"b{name}"), values, atol=1e-3)


def test_fits_blanks_stay_blank_and_an_enlargement_keeps_the_sky(restore):
    sky = WCS(naxis=2)
    sky.wcs.ctype, sky.wcs.crpix, sky.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [4, 7], [1e-3, 2e-3]
    header, values = sky.to_header(), STACK[0].astype("i2")
    header["BLANK"] = values[3, 4] = -99
    fits.writeto("a.fits", values, header)
    restore("a.fits", "--out", "b.fits", "--scale", 3)
    result = fits.getdata("b.fits")
    assert (np.isnan(result).sum(), np.isnan(result[10, 13])) == (9, True)
    found = WCS(fits.getheader("b.fits")).pixel_to_world_values(16, 7)
    np.testing.assert_allclose(found, sky.pixel_to_world_values(5, 2))


@pytest.mark.parametrize("dtype", ["i2", "f4", "f2"])
def test_mrc_keeps_its_geometry_and_extended_header(restore, dtype):
    with mrcfile.new("a.mrc", STACK.astype(dtype)) as file:
        file.voxel_size, file.header.origin, file.header.exttyp = (1.5, 1.5, 4), (1, 2, 3), b"SERI"
        file.set_extended_header(np.frombuffer(b"tilt" * 8, "V1"))
    restore("a.mrc", "--out", "b.mrc", *SAME)
    assert dtype == "f2" or mrcfile.validate("b.mrc")  # whose own sums overflow in float16
    with mrcfile.open("b.mrc") as file:
        np.testing.assert_allclose(file.data, STACK, atol=0.3)
        assert (file.voxel_size.item(), file.header.origin.item()) == ((1.5, 1.5, 4), (1, 2, 3))
        assert (file.extended_header.tobytes(), file.data.dtype) == (b"tilt" * 8, dtype)


@pytest.mark.parametrize("name", ["anatomical.nii", "example_nifti2.nii.gz", "functional.nii"])
def test_nibabels_samples_keep_their_values_and_geometry(restore, name):
    source = Path(nibabel.__file__).parent / "tests/data" / name
    restore(source, "--out", name, *SAME)
    before, after = nibabel.load(source), nibabel.load(name)
    np.testing.assert_allclose(after.get_fdata(), before.get_fdata(), rtol=1e-5, atol=1e-3)
    np.testing.assert_array_equal(after.affine, before.affine)
    assert (type(after), after.header.extensions) == (type(before), before.header.extensions)


def test_an_enlarged_nifti_covers_the_same_space(restore):
    affine = np.array([[0, 2, 0, 5], [3, 0, 0, 6], [0, 0, 4, 7], [0, 0, 0, 1.0]])
    nibabel.save(nibabel.Nifti1Image(STACK.T, affine), "a.nii")
    restore("a.nii", "--out", "b.nii", "--scale", 3, "--tol", 0.01)
    np.testing.assert_allclose(
        nibabel.load("b.nii").affine @ [4, 7, 2, 1], affine @ [1, 2, 2, 1], 1e-5
    )


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_hdf5_lists_its_images_and_keeps_all_else(restore, dtype):
    with h5py.File("a.h5", "w") as file:
        file.attrs["lab"], file["dark"], file["depth"] = "B", STACK[0], np.arange(5.0)
        file["elsewhere"] = h5py.ExternalLink("secret.h5", "data")
        image = file.create_dataset("scan/data", data=STACK, chunks=(2, 8, 8), compression="gzip")
        image.attrs["element_size_um"] = 2, 1, 1
        image.dims[0].attach_scale(file["depth"])
        file["view/data"], file.attrs["main"] = image, image.ref
    with h5py.File("secret.h5", "w") as file:
        file["data"] = STACK
    assert "--array: dark, scan/data\n" in restore("a.h5", "--out", "b.h5", code=1)
    assert "no image elsewhere" in restore("a.h5", "--out", "b.h5", "--array", "elsewhere", code=1)
    restore("a.h5", "--out", "b.h5", "--array", "/scan/data", "--dtype", dtype)
    with h5py.File("b.h5") as file:
        image = file["scan/data"]
        assert (file.attrs["lab"], image.compression, image.dtype) == ("B", "gzip", dtype)
        assert (list(image.attrs["element_size_um"]), image.dims[0][0].name) == (
            [2, 1, 1],
            "/depth",
        )
        assert file["view/data"] == file[file.attrs["main"]] == image
        assert np.std(image) < STACK.std() / 2
        np.testing.assert_array_equal(file["dark"], STACK[0])


def test_arrays_whose_values_lie_in_other_files_are_not_read(restore):
    Path("secret").write_bytes(STACK.tobytes())
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("raw", STACK.shape, "u2", external=[("secret", 0, STACK.nbytes)])
        layout = h5py.VirtualLayout(STACK.shape, "u2")
        layout[...] = h5py.VirtualSource("other.h5", "data", STACK.shape)
        file.create_virtual_dataset("virtual", layout)
    assert "not followed" in restore("a.h5", "--out", "b.h5", code=1)


def ome_zarr(name, version):
    group = zarr.open_group(name, mode="w", zarr_format=version)
    group.create_array("0", data=STACK, chunks=(2, 8, 8))
    group.create_array("1", data=STACK[:, ::2, ::2])
    group.create_group("labels").create_array("cells", data=STACK > 400)
    levels = [
        {"path": f"{n}", "coordinateTransformations": [{"type": "scale", "scale": [2, s, s]}]}
        for n, s in enumerate((0.5, 1))
    ]
    axes = [{"name": axis, "type": "space", "unit": "micrometer"} for axis in "zyx"]
    image = {"multiscales": [{"axes": axes, "datasets": levels}]}
    group.attrs.update({"ome": image} if version == 3 else image, lab="B")
    return group


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_gets_new_levels_and_keeps_its_labels(restore, version):
    before = ome_zarr("a.zarr", version)
    for _ in range(2):
        restore("a.zarr", "--out", "b.zarr", "--dtype", "float32", "--uncertainty", "u.zarr")
    after = zarr.open_group("b.zarr", mode="r")
    assert (after.attrs.asdict(), after.metadata.zarr_format) == (before.attrs.asdict(), version)
    assert after["0"][:].std() < STACK.std() / 2
    np.testing.assert_allclose(
        after["1"][:], after["0"][:].reshape(5, 9, 2, 11, 2).mean((2, 4)), 1e-5
    )
    np.testing.assert_array_equal(after["labels/cells"][:], STACK > 400)
    assert images.read_first(Path("u.zarr"))[1].optics.voxel == (2, 0.5, 0.5)
    assert sorted(path.name for path in Path().iterdir()) == ["a.zarr", "b.zarr", "u.zarr"]
    assert "would replace an input" in restore("a.zarr", "--out", "a.zarr/c.tif", code=1)


def test_a_zarr_store_cannot_reach_outside_or_unpickle(restore):
    ome_zarr("a.zarr", 2), ome_zarr("other.zarr", 2)
    described = Path("a.zarr/.zattrs").read_text()
    Path("a.zarr/.zattrs").write_text(described.replace('"0"', '"../other.zarr/0"'))
    assert "not followed" in restore("a.zarr", "--out", "b.zarr", code=1)
    Path("a.zarr/.zattrs").write_text(described)
    array = json.loads(Path("a.zarr/0/.zarray").read_text())
    Path("a.zarr/0/.zarray").write_text(json.dumps(array | {"filters": [{"id": "pickle"}]}))
    assert "pickled" in restore("a.zarr", "--out", "b.zarr", code=1)
    Path("other.zarr/link").symlink_to(Path("a.zarr").resolve())
    assert "not followed" in restore("other.zarr", "--out", "b.zarr", code=1)


def test_declared_sizes_past_the_limit_are_refused(restore):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", (10**6, 10**6), "u2", chunks=(8, 8))
    zarr.create_array("a.zarr", shape=(10**6, 10**4, 10**4), dtype="u2", chunks=(1, 8, 8))
    header = fits.PrimaryHDU(STACK[0]).header
    header["NAXIS1"] = header["NAXIS2"] = 10**6
    Path("a.fits").write_text(header.tostring())
    header = nibabel.Nifti1Header()
    header.set_data_shape((30_000, 30_000, 9))
    Path("a.nii").write_bytes(header.binaryblock + bytes(4))
    with mrcfile.new("a.mrc", STACK) as file:
        file.header.nx = file.header.ny = 10**6
    for name in ("a.h5", "a.zarr", "a.fits", "a.nii", "a.mrc"):
        assert "over the limit" in restore(name, "--out", "b.tif", code=1)


@pytest.mark.parametrize("suffix", [".h5", ".zarr", ".mrc", ".nii.gz", ".fits", ".ome.tif"])
def test_a_tiff_goes_through_each_format_and_back(restore, suffix):
    calibration = {"axes": "ZYX", "spacing": 2, "unit": "um"}
    tifffile.imwrite("a.tif", STACK, imagej=True, resolution=(4, 4), metadata=calibration)
    restore("a.tif", "--out", f"b{suffix}", *SAME)
    restore(f"b{suffix}", "--out", "c.tif", *SAME)
    np.testing.assert_array_equal(tifffile.imread("c.tif"), STACK)
    voxel = images.read_first(Path("c.tif"))[1].optics.voxel
    assert suffix == ".fits" or voxel == pytest.approx((2, 0.25, 0.25))


def test_without_its_extra_a_format_is_named_with_the_command(restore, monkeypatch):
    fits.writeto("a.fits", STACK)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    said = restore("a.fits", "--out", "b.tif", code=1)
    assert "FITS" in said
    assert 'pip install ".[astronomy]"' in said


@pytest.mark.parametrize("version", [2, 3])
def test_a_plain_zarr_keeps_its_colours_and_its_missing_values(restore, version):
    values = STACK[:3].transpose(1, 2, 0).astype("f4") * np.float32([1, 1, 0.3])
    values[4:9, 4:9] = -9999
    zarr.create_array("a.zarr", data=values, fill_value=-9999, zarr_format=version)
    restore("a.zarr", "--out", "b.zarr")
    result, present = zarr.open_array("b.zarr"), values[..., 0] > 0
    assert result.fill_value == -9999
    np.testing.assert_array_equal(result[:] == -9999, values == -9999)
    np.testing.assert_allclose(result[:][present].mean(0), [400, 400, 120], 0.02)


def test_zarr_levels_are_means_of_whole_blocks_and_an_enlargement_stays_in_place(restore):
    values, group = STACK[:4, :17].astype("f4"), zarr.create_group("a.zarr", zarr_format=2)
    group.create_array("0", data=values), group.create_array("1", shape=(2, 8, 11), dtype="f4")
    levels = [
        {"path": str(n), "coordinateTransformations": [{"type": "scale", "scale": [2.0**n] * 3}]}
        for n in (0, 1)
    ]
    group.attrs["multiscales"] = [{"axes": ["z", "y", "x"], "datasets": levels}]
    restore("a.zarr", "--out", "b.zarr", *SAME)
    blocks = values[:, :16].reshape(2, 2, 8, 2, 11, 2).mean((1, 3, 5))
    np.testing.assert_allclose(zarr.open_array("b.zarr/1")[:], blocks, 1e-5)
    restore("a.zarr", "--out", "c.zarr", "--scale", 2)
    finest = zarr.open_group("c.zarr").attrs["multiscales"][0]["datasets"][0]
    scale, shift = finest["coordinateTransformations"]
    assert (scale["scale"], shift["translation"]) == ([1, 0.5, 0.5], [0, -0.25, -0.25])


def test_the_time_step_and_channel_names_go_through_zarr(restore):
    stated = {"axes": "TCYX", "TimeIncrement": 5, "Channel": {"Name": ["red", "green"]}}
    tifffile.imwrite("a.ome.tif", STACK[:4].reshape(2, 2, 18, 22), metadata=stated)
    restore("a.ome.tif", "--out", "b.zarr", *SAME)
    optics = images.read_first(Path("b.zarr"))[1].optics
    assert (optics.interval, [channel.name for channel in optics.channels]) == (5, ["red", "green"])


def test_a_big_endian_mrc_with_turned_axes_keeps_its_angles_and_its_cell(restore):
    with mrcfile.new("a.mrc", STACK.astype(">f4")) as file:
        file.set_extended_header(np.array([-60, -57], ">f4").view("V1"))
        file.header.mapc, file.header.mapr, file.header.maps, file.voxel_size = 3, 1, 2, 4
    restore("a.mrc", "--out", "b.mrc", "--scale", 2)
    with mrcfile.open("b.mrc") as file:
        assert list(np.frombuffer(file.extended_header, file.data.dtype)) == [-60, -57]
        assert file.voxel_size.tolist() == (2, 4, 2)
        assert file.data.mean() == pytest.approx(400, rel=0.01)


def test_bytes_from_another_format_stay_positive_in_mrc(restore):
    tifffile.imwrite("a.tif", values := (STACK[0] // 2).astype("u1"))
    assert "uint16" in restore("a.tif", "--out", "b.mrc", *SAME)
    np.testing.assert_array_equal(mrcfile.read("b.mrc"), values)


def test_an_enlargement_keeps_a_sky_that_is_given_by_its_matrix_alone(restore):
    keys = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 5, "CRPIX2": 7}
    header = fits.Header(keys | {"PC1_1": -1e-3, "PC1_2": 2e-4, "PC2_1": 2e-4, "PC2_2": 1e-3})
    fits.writeto("a.fits", STACK[0], header)
    restore("a.fits", "--out", "b.fits", "--scale", 2)
    before, after = (WCS(fits.getheader(name)) for name in ("a.fits", "b.fits"))
    np.testing.assert_allclose(
        after.pixel_to_world_values(40.5, 30.5), before.pixel_to_world_values(20, 15)
    )


def test_no_data_follows_the_type_of_the_result(restore):
    values = STACK[0].astype("i2")
    values[:3] = -9999
    tifffile.imwrite("a.tif", values, extratags=[(42113, "s", 0, "-9999")])
    for dtype, tag in (("float32", "-9999"), ("float16", "nan"), ("uint16", None)):
        restore("a.tif", "--out", "b.tif", "--dtype", dtype)
        with tifffile.TiffFile("b.tif") as file:
            assert file.pages[0].tags.valueof(42113) == tag
            np.testing.assert_array_equal(file.asarray()[:3], float(tag or 0))
    restore("a.tif", "--out", "b.fits", "--dtype", "float32")
    np.testing.assert_array_equal(np.isnan(fits.getdata("b.fits")), values < 0)
