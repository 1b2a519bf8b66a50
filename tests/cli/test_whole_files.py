"""What the next program needs survives `torchfp restore`."""

import re
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from helpers import pixels, script
from PIL import Image, PngImagePlugin

import torchfp as fp

RNG = np.random.default_rng(0)
APART = "--spacing", "1000,1,1"  # the planes of `levels` have nothing in common
GEO = [
    (33550, "d", 3, (30.0, 30.0, 0.0)),
    (33922, "d", 6, (2, 4, 0, 5e5, 4e6, 0)),
    (34735, "H", 4, (1, 1, 0, 0)),
]


@pytest.fixture(autouse=True)
def fresh(restore):
    RNG.bit_generator.state = np.random.default_rng(0).bit_generator.state


def levels(*shape):
    """Flat planes, each at a level of its own, so that any mix-up shows."""
    flat = 1000 + 500 * np.arange(np.prod(shape)).reshape(*shape, 1, 1) + np.zeros((20, 24))
    return flat, RNG.normal(flat, 20).astype(np.uint16)


def check_planes(found, flat):
    assert found.shape == flat.shape
    assert np.abs(found - flat).mean() < 8


def test_an_imagej_hyperstack_keeps_its_axes_spacing_and_tables(restore):
    flat, stack = levels(2, 3, 2)
    fields = {
        "spacing": 0.3,
        "unit": "um",
        "finterval": 5,
        "Labels": list("abcdefghijkl"),
        "mode": "composite",
    }
    tables = {"LUTs": [np.tile(np.arange(256, dtype="u1"), (3, 1))] * 2}
    tifffile.imwrite(
        "in.tif",
        stack,
        imagej=True,
        resolution=(8, 8),
        metadata={"axes": "TZCYX", **fields, **tables},
    )
    assert restore("in.tif", "--out", "out.tif", *APART).count("->") == 4
    with tifffile.TiffFile("out.tif") as file:
        assert (file.series[0].axes, file.pages[0].resolution) == ("TZCYX", (8, 8))
        assert fields.items() <= file.imagej_metadata.items()
        np.testing.assert_array_equal(file.imagej_metadata["LUTs"], tables["LUTs"])
        check_planes(file.asarray(), flat)


@pytest.mark.parametrize("scale", [1, 2])
def test_ome_keeps_its_images_channels_and_sizes(restore, scale):
    flat, stack = levels(2, 3)
    with tifffile.TiffWriter("in.ome.tif") as file:
        fields = {
            "axes": "CZYX",
            "PhysicalSizeX": 0.2,
            "PhysicalSizeY": 0.2,
            "Channel": {"Name": ["DAPI", "µ"]},
        }
        file.write(stack, photometric="minisblack", metadata=fields)
        file.write(stack[0, 0], metadata={"Name": "overview"})
    restore("in.ome.tif", "--out", "out.ome.tif", *APART, *(["--scale", 2] if scale > 1 else []))
    with tifffile.TiffFile("out.ome.tif") as file:
        assert [series.axes for series in file.series] == ["CZYX", "YX"]
        assert all(
            text in file.ome_metadata
            for text in ('"DAPI"', '"µ"', "overview", f'PhysicalSizeX="{0.2 / scale}"')
        )
        check_planes(file.series[0].asarray(), flat.repeat(scale, -1).repeat(scale, -2))


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "truncate": True},
        {"photometric": "rgb", "planarconfig": "separate"},
        {"photometric": "minisblack", "volumetric": True, "tile": (16, 16)},
    ],
)
def test_every_plane_of_an_unusual_stack_is_restored(restore, options):
    flat, stack = levels(4)
    tifffile.imwrite("in.tif", stack, **options)
    restore("in.tif", "--out", "out.tif", *APART)
    check_planes(tifffile.imread("out.tif"), flat)


@pytest.mark.parametrize("shape", [(3,), (2,), (40,), (2, 5)])
def test_arrays_come_back_in_their_layout(restore, shape):
    flat, stack = levels(*shape)
    flat, stack = (np.tile(array, 2) for array in (flat, stack))
    np.save("in.npy", stack)
    restore("in.npy", "--out", "out.npy", "--noise", "gaussian")
    check_planes(np.load("out.npy"), flat)


@pytest.mark.parametrize(
    ("dtype", "marker"), [(np.float32, -9999), (np.int16, -32768), (np.float32, np.nan)]
)
def test_georeferencing_and_missing_pixels_stay(restore, dtype, marker):
    ground = RNG.normal(500, 10, (24, 24)).astype(dtype)
    ground[:, :6] = marker
    tifffile.imwrite("in.tif", ground, extratags=[*GEO, (42113, "s", 0, str(marker))])
    for name, options in (
        ("out", []),
        ("large", ["--scale", 2, "--tol", 1e-3]),
        ("filled", ["--task", "inpaint"]),
    ):
        restore("in.tif", "--out", f"{name}.tif", *options)
    np.testing.assert_array_equal(tifffile.imread("out.tif")[:, :6], ground[:, :6])
    np.testing.assert_array_equal(tifffile.imread("large.tif")[::2, :12:2], ground[:, :6])
    assert np.abs(tifffile.imread("out.tif")[:, 6:] - 500.0).max() < 20
    assert np.abs(tifffile.imread("filled.tif") - 500.0).max() < 40
    with tifffile.TiffFile("large.tif") as file:
        tags = file.pages[0].tags
        assert (tags[33550].value, tags[33922].value, tags[42113].value) == (
            (15, 15, 0),
            (4, 8, 0, 5e5, 4e6, 0),
            str(marker),
        )
    assert "cannot hold the georeferencing" in restore("in.tif", "--out", "out.png")


def test_values_are_measurements_however_they_are_shown(restore):
    clean, table = (
        pixels(),
        np.stack([np.arange(256) * 257, np.zeros(256), np.arange(256)[::-1] * 257]).astype("u2"),
    )
    tifffile.imwrite("table.tif", clean, colormap=table)
    tifffile.imwrite("white.tif", clean, photometric="miniswhite")
    for name in ("table", "white"):
        restore(f"{name}.tif", "--out", "out.tif", "--sigma", 0)
        before, after = (tifffile.TiffFile(path).pages[0] for path in (f"{name}.tif", "out.tif"))
        np.testing.assert_array_equal(after.asarray(), clean)
        np.testing.assert_array_equal(after.colormap, before.colormap)
        assert after.photometric == before.photometric
    restore("table.tif", "--out", "table.png", "--sigma", 0)
    restore("table.png", "--out", "again.png", "--sigma", 0)
    np.testing.assert_array_equal(Image.open("again.png"), clean)
    assert "zero as white" in restore("white.tif", "--out", "out.png")


def test_a_bright_bead_keeps_its_light_and_only_the_type_clips(restore):
    scene = np.full((1, 1, 48, 48), 100.0)
    scene[..., 24, 24] = 20_000
    blurred = fp.physics.Blur(fp.physics.gaussian_kernel(1.0))(torch.from_numpy(scene))[
        0, 0
    ].numpy()
    tifffile.imwrite("in.tif", RNG.poisson(blurred).astype("u2"))
    restore("in.tif", "--out", "out.tif", "--kernel", "gaussian:1")
    assert (tifffile.imread("out.tif")[20:29, 20:29] - 100.0).sum() == pytest.approx(
        19_900, rel=0.05
    )
    assert tifffile.imread("out.tif").max() > 4095
    tifffile.imwrite("in.tif", RNG.poisson(blurred * 19).astype("u2"))
    words = "in.tif", "--out", "out.tif", "--kernel", "gaussian:1"
    assert "clipped at the limit of uint16" in restore(*words, "--dtype", "uint16")
    assert "float32" in restore(*words)
    assert tifffile.imread("out.tif").max() > 65535


@pytest.mark.parametrize("source", ["jpg", "png", "tif", "webp"])
@pytest.mark.parametrize("target", ["jpg", "png", "tif", "avif", "bmp"])
def test_authorship_and_resolution_are_kept_or_noted(restore, source, target):
    exif, xmp, info = Image.Exif(), b"<x:xmpmeta>rights</x:xmpmeta>", PngImagePlugin.PngInfo()
    exif.update({315: "An Author", 33432: "CC0", **({700: xmp} if source == "tif" else {})})
    info.add_itxt("XML:com.adobe.xmp", xmp.decode())
    Image.fromarray(pixels(16, True)).save(
        f"in.{source}", exif=exif, dpi=(300, 300), xmp=xmp, pnginfo=info
    )
    said = restore(f"in.{source}", "--out", f"out.{target}", "--scale", 2)
    image = Image.open(f"out.{target}")
    if target == "bmp":
        assert "cannot hold the EXIF data, the XMP data" in said
    else:
        assert (image.getexif()[315], image.getexif()[33432], image.info["xmp"]) == (
            "An Author",
            "CC0",
            xmp,
        )
    if source != "webp":
        assert (
            "the resolution" in said
            if target == "avif"
            else image.info["dpi"][0] == pytest.approx(600, abs=0.1)
        )


@pytest.mark.parametrize(
    ("name", "dtype", "channels"),
    [
        ("jp2", "u2", 3),
        ("jxl", "u2", 1),
        ("ppm", "u2", 3),
        ("pgm", "u1", 1),
        ("tga", "u1", 4),
        ("bmp", "u1", 4),
    ],
)
def test_other_formats_come_back_exactly(restore, name, dtype, channels):
    array = RNG.integers(1, np.iinfo(dtype).max, (9, 7, channels), dtype).squeeze()
    Path("in.png").write_bytes(imagecodecs.png_encode(array))
    restore("in.png", "--out", f"a.{name}", "--sigma", 0)
    restore(f"a.{name}", "--out", "b.png", "--sigma", 0)
    np.testing.assert_array_equal(imagecodecs.imread("b.png"), array, strict=True)


def test_odd_tiffs(restore):
    text = "蛍光".encode("shift_jis")
    tifffile.imwrite(
        "in.tif",
        RNG.integers(0, 255, (9, 9, 4), "u1"),
        photometric="rgb",
        extrasamples=[0],
        description=text,
        metadata=None,
    )
    restore("in.tif", "--out", "out.tif")
    assert tifffile.TiffFile("out.tif").pages[0].extrasamples == (0,)
    assert text in Path("out.tif").read_bytes()
    Image.fromarray(pixels() > 100).save("fax.tif", compression="group4")
    restore("fax.tif", "--out", "fax.png")
    tifffile.imwrite("raw.tif", pixels(), extratags=[(50706, "B", 4, (1, 4, 0, 0))])
    assert "camera raw" in restore("raw.tif", "--out", "out.tif", code=1)


def test_a_3d_kernel_deconvolves_each_channel_and_tiles_agree(restore):
    cells = script("benchmarks/volumes.py")
    psf, scene = cells["confocal"]()[3:-3, 2:-2, 2:-2], cells["cells"]((14, 140, 40))
    blur = fp.physics.Blur3d(psf / psf.sum())
    truth = np.stack([blur.frame(scene)[0, 0].numpy() * peak for peak in (200, 900)], 1)
    y = np.stack([RNG.poisson(blur(scene)[0, 0].clamp_min(0) * peak) for peak in (200, 900)], 1)
    tifffile.imwrite("psf.tif", psf.numpy())
    tifffile.imwrite("in.tif", y.astype("u2"), imagej=True, metadata={"axes": "ZCYX"})
    restore("in.tif", "--out", "whole.tif", "--kernel", "psf.tif")
    restore("in.tif", "--out", "tiled.tif", "--kernel", "psf.tif", "--tile", 128)
    whole, tiled = (tifffile.imread(name).astype(float) for name in ("whole.tif", "tiled.tif"))
    assert np.linalg.norm(whole - truth) < 0.8 * np.linalg.norm(y - truth)
    assert np.linalg.norm(tiled - whole) < 0.25 * np.linalg.norm(whole - truth)
    Image.fromarray(pixels()).save("flat.png")
    assert "no Z axis" in restore("flat.png", "--out", "o.png", "--kernel", "psf.tif", code=1)


def test_a_streamed_volume_in_tiles_keeps_the_error_that_was_asked(restore):
    y = RNG.normal(0.5, 0.1, (2, 140, 140)).astype("f4")
    tifffile.imwrite("in.tif", y, imagej=True, metadata={"axes": "ZYX"})
    words = "--sigma 0.1 --tile 128 --max-error 1/255"
    line = restore("in.tif", "--out", "out.tif", *words.split())
    assert float(re.search(r"within ([\d.]+)/255", line)[1]) <= 1


def test_a_streamed_volume_in_tiles_prints_the_sensitivity_of_all_tiles(restore):
    y = RNG.normal(0.5, 0.1, (3, 12, 200)).astype("f4")
    tifffile.imwrite("in.tif", y, imagej=True, metadata={"axes": "ZYX"})
    line = fp.restore_file("in.tif", "out.tif", model="stable", sigma=0.1, tile=128).lines[0]
    printed = re.search(r"sensitivity ([\d.]+) at this noise and range", line)[1]
    assert float(printed) == pytest.approx(2 * 2**0.5, rel=0.01)  # two tiles share a pixel
