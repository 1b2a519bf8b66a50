import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from helpers import pixels
from PIL import Image, ImageCms, ImageOps

from torchfp.imaging.files import images
from torchfp.imaging.files.kernels import read_kernel

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
RNG = np.random.default_rng(0)


def copied(source, name):
    with images.opened(source) as contents:
        images.write(target := source.with_name(name), contents)
    return target


def read(path):
    with images.opened(path) as contents:
        return [series.plane(index) for series in contents for index in range(series.count)]


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize(
    "shape", [(5, 3), (5, 3, 2), (5, 3, 3), (5, 3, 4), (1, 1), (1, 1, 3), (4, 4, 4)]
)
def test_png_keeps_every_depth_and_channel(tmp_path, dtype, shape):
    array = RNG.integers(0, np.iinfo(dtype).max, shape, dtype)
    (source := tmp_path / "a.png").write_bytes(imagecodecs.png_encode(array))
    np.testing.assert_array_equal(
        imagecodecs.png_decode(copied(source, "b.png").read_bytes()), array, strict=True
    )
    np.testing.assert_array_equal(tifffile.imread(copied(source, "b.tif")), array, strict=True)


@pytest.mark.parametrize(
    ("mode", "options", "shown"),
    [
        ("1", {}, "L"),
        ("P", {}, "RGB"),
        ("P", {"transparency": 3}, "RGBA"),
        ("L", {"transparency": 20}, "LA"),
    ],
)
def test_shallow_and_palette_png_reads_as_displayed(tmp_path, mode, options, shown):
    Image.fromarray(pixels(colour=True)).convert(mode).save(source := tmp_path / "a.png", **options)
    np.testing.assert_array_equal(
        read(source)[0].with_alpha().squeeze(), Image.open(source).convert(shown)
    )


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_and_profile_survive(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(pixels(colour=True)[:20]).save(
        source := tmp_path / f"a.{suffix}", exif=exif, icc_profile=PROFILE
    )
    before, after = (
        ImageOps.exif_transpose(Image.open(p)) for p in (source, copied(source, f"b.{suffix}"))
    )
    assert np.abs(np.asarray(after, float) - np.asarray(before)).mean() < 2
    assert after.info["icc_profile"] == PROFILE


def test_progressive_cmyk_jpeg_stays_cmyk(tmp_path):
    Image.fromarray(pixels(colour=True)).convert("CMYK").save(
        source := tmp_path / "a.jpg", progressive=True
    )
    assert (
        Image.open(copied(source, "b.jpg")).mode
        == Image.open(copied(source, "b.tif")).mode
        == "CMYK"
    )
    for name in ("c.jpg", "c.png"):
        shown = np.asarray(Image.open(copied(source, name)).convert("RGB"), float)
        assert np.abs(shown - pixels(colour=True)).mean() < 6


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (np.uint16, {"compression": "lzw"}),
        (np.float32, {"byteorder": ">"}),
        (np.int16, {}),
        (np.float64, {}),
    ],
)
def test_tiff_pages_and_depths(tmp_path, dtype, options):
    stack = (RNG.random((5, 6, 7)) * 3000).astype(dtype)
    tifffile.imwrite(source := tmp_path / "a.tif", stack, **options)
    np.testing.assert_array_equal(tifffile.imread(copied(source, "b.tif")), stack, strict=True)


def test_planar_and_inverted_tiff_keep_their_values(tmp_path):
    image = pixels(colour=True)
    tifffile.imwrite(
        tmp_path / "a.tif", image.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"
    )
    tifffile.imwrite(tmp_path / "b.tif", image[..., 0], photometric="miniswhite")
    np.testing.assert_array_equal(read(tmp_path / "a.tif")[0].pixels, image)
    np.testing.assert_array_equal(read(tmp_path / "b.tif")[0].pixels, image[..., :1])


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "bmp", "webp", "npy"])
@pytest.mark.parametrize("share", [0, 0.05, 0.7])
def test_truncated_files_are_refused_by_name(tmp_path, suffix, share):
    path, image = tmp_path / f"cut.{suffix}", pixels(64, True, sigma=0.1)
    np.save(path, image) if suffix == "npy" else Image.fromarray(image).save(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises((OSError, ValueError), match=f"cut.{suffix}: "):
        read(path)


def test_a_tiff_that_lost_later_pages_is_refused(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as file:
        for _ in range(3):
            file.write(pixels())
    path.write_bytes(path.read_bytes()[: tifffile.TiffFile(path).pages[2].offset - 1])
    with pytest.raises(ValueError, match="truncated"):
        read(path)


def test_a_huge_image_is_refused_from_its_header(tmp_path):
    header = b"IHDR" + struct.pack(">IIBBBBB", 50_000, 50_000, 8, 0, 0, 0, 0)
    (path := tmp_path / "a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + struct.pack(">I", zlib.crc32(header))
    )
    with pytest.raises(ValueError, match="2500 megapixels is over the limit of 300"):
        read(path)


def test_a_pickled_array_is_never_loaded(tmp_path):
    np.save(path := tmp_path / "a.npy", np.array([[{}]], dtype=object))
    with pytest.raises(ValueError, match="holds object"):
        read(path)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0.5,1,0\n2,0.5,4\n", "utf-8"),
        ("0.5,1,0\r\n2,0.5,4", "utf-8-sig"),
        ("0.5\t1\t0\r\n2\t0.5\t4\r\n", "utf-16"),
        ("0.5, 1, 0\n2, 0.5, 4", "utf-16-le"),
        ("Flou mesuré;;\n0,5;1;0\n;;\n2;0,5;4\n", "cp1252"),
        ("Kernel 1, 2 x 3\n\n 0,5  1 0\n\n2 5e-1 4\n\n", "utf-8"),
        ('"0,5","1","0"\n"2","0,5","4"\n', "utf-8"),
        ("sep=;\n0.5;1;0;\n2;0.5;4;\n", "utf-8"),
        ("# by numpy\n[[0.5 1. 0.]\n [2. 0.5 4.]]", "utf-8"),
        (",0,1,2\n0,0.5,1.0,0.0\n1,2.0,0.5,4.0\n", "utf-8"),
    ],
)
def test_kernels_as_people_save_them(tmp_path, text, encoding):
    (path := tmp_path / "k.csv").write_bytes(text.encode(encoding))
    torch.testing.assert_close(read_kernel(str(path)), torch.tensor([[0.5, 1, 0], [2, 0.5, 4]]) / 8)


def test_kernels_from_images_arrays_and_names(tmp_path):
    values = np.array([[0, 100], [200, 100]], np.uint8)
    Image.fromarray(values).save(tmp_path / "k.png")
    np.save(tmp_path / "k.npy", values / 7)
    for name in ("k.png", "k.npy"):
        torch.testing.assert_close(read_kernel(str(tmp_path / name)), torch.tensor(values) / 400)
    line = read_kernel("gaussian:1.5").sum(0)
    assert float((line * (torch.arange(len(line)) - len(line) // 2) ** 2).sum()) == pytest.approx(
        2.25, rel=1e-3
    )
    assert read_kernel("motion:5:90").count_nonzero(0).max() >= 5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0\n0,0", "sums to zero"),
        ("1,2\n3", "line 2 has 1"),
        ("1,2\n3,x", "line 2: 'x'"),
        ("#DIV/0!,2\n3,4", "line 1: '#DIV/0!'"),
        ("n/a 2\n3 4", "line 1: 'n/a'"),
        ("1,nan", "NaN"),
        ("hello", "no table"),
    ],
)
def test_bad_kernels_are_named(tmp_path, text, message):
    (path := tmp_path / "k.txt").write_text(text)
    with pytest.raises(ValueError, match=f"k.txt: .*{message}"):
        read_kernel(str(path))
