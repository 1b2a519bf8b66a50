"""Nothing is lost without a word: types, white levels, alpha, further pictures, other files."""

import io
import os
import random
import subprocess
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from helpers import command, free_port, pixels
from PIL import Image

import torchfp as fp
from torchfp.imaging.image_folder import ImageFolder
from torchfp.storage.atomic import hidden_beside

SAME = "--strength", 0, "--sigma", 0.01


def counts(rate, offset=0):
    rates = rate * (1 + 0.5 * np.sin(np.arange(64) / 6)) * np.ones((64, 1))
    return (offset + np.random.default_rng(0).poisson(rates)).astype(np.uint16)


@pytest.mark.parametrize(("rate", "offset"), [(0.05, 0), (0.3, 0), (0.3, 100), (2, 0)])
def test_counts_that_rounding_would_ruin_become_floats(restore, rate, offset):
    tifffile.imwrite("a.ome.tif", y := counts(rate, offset))
    assert "float32" in restore(
        "a.ome.tif", "--out", "b.ome.tif", "--gain", 1, "--offset", offset, "--quiet"
    )
    with tifffile.TiffFile("b.ome.tif") as file:
        assert 'Type="float"' in file.ome_metadata
        assert file.asarray().mean() - offset == pytest.approx(y.mean() - offset, rel=0.02)


def test_where_floats_are_not_possible_or_not_wanted_rounding_draws_a_warning(restore):
    Image.fromarray(counts(0.3)).save("a.png")
    assert "warning" in restore("a.png", "--out", "b.png", "--gain", 1)
    assert "warning" in restore("a.png", "--out", "b.tif", "--gain", 1, "--dtype", "uint16")
    tifffile.imwrite("bright.tif", counts(200))
    assert "warning" not in restore("bright.tif", "--out", "b.tif", "--gain", 1)
    assert tifffile.imread("b.tif").dtype == np.uint16


def test_another_type_keeps_measurements_as_numbers_and_pictures_as_bright(restore):
    Image.fromarray(y := pixels()).save("a.png")
    restore("a.png", "--out", "b.tif", "--dtype", "float32", *SAME)
    restore("a.png", "--out", "b.png", "--dtype", "uint16", *SAME)
    np.testing.assert_allclose(tifffile.imread("b.tif"), y, atol=1e-3)
    np.testing.assert_allclose(np.asarray(Image.open("b.png")), 257.0 * y, atol=1)
    np.save("c.npy", y / 255)
    assert "0 to 1 became" in restore("c.npy", "--out", "d.npy", "--dtype", "uint8", *SAME)
    np.testing.assert_array_equal(np.load("d.npy"), y)
    assert "cannot hold float32" in restore("a.png", "--out", "c.png", "--dtype", "float32", code=1)


@pytest.mark.parametrize("white", [100, 1023])
@pytest.mark.parametrize("suffix", ["pgm", "png"])
def test_a_white_level_keeps_its_meaning(restore, white, suffix):
    values = np.full((16, 16), white // 2, ">u2" if white > 255 else "u1")
    Path("a.pgm").write_bytes(b"P5 16 16 %d\n" % white + values.tobytes())
    restore("a.pgm", "--out", f"b.{suffix}")
    assert np.mean(Image.open(f"b.{suffix}")) / (65535 if white > 255 else 255) == pytest.approx(
        0.5, abs=0.005
    )


def test_premultiplied_colours_are_divided_for_a_format_that_has_none(restore):
    values = np.tile(np.uint8([80, 40, 10, 102]), (16, 16, 1))
    tifffile.imwrite("a.tif", values, photometric="rgb", extrasamples=["assocalpha"])
    restore("a.tif", "--out", "b.png", *SAME), restore("a.tif", "--out", "b.tif", *SAME)
    assert Image.open("b.png").getpixel((3, 3)) == (200, 100, 25, 102)
    np.testing.assert_array_equal(tifffile.imread("b.tif"), values)


def test_a_deep_avif_keeps_its_depth_and_colour_space_or_they_are_named(restore):
    ramp = np.tile(np.linspace(200, 3800, 32).astype("u2")[:, None, None], (1, 32, 3))
    content = imagecodecs.avif_encode(ramp, level=100, bitspersample=12, primaries=9, transfer=18)
    Path("a.avif").write_bytes(content)
    restore("a.avif", "--out", "b.avif", *SAME)
    result = Path("b.avif").read_bytes()
    assert b"nclx\0\x09\0\x12" in result
    np.testing.assert_allclose(imagecodecs.avif_decode(result), ramp, atol=25)
    assert "colour space" in restore("a.avif", "--out", "b.png", *SAME)
    assert float(imagecodecs.imread("b.png").max()) == pytest.approx(3800 * 16, rel=0.01)


def test_masks_levels_and_gain_maps_are_named(restore):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(pixels(), metadata=None, subifds=1)
        file.write(pixels()[::2, ::2], metadata=None, subfiletype=1)
        file.write(pixels() > 9, metadata=None, subfiletype=4, photometric="mask")
    assert "lacks the validity mask, the reduced levels" in restore("a.tif", "--out", "b.tif")
    picture = Image.fromarray(pixels())
    picture.save(content := io.BytesIO(), "MPO", save_all=True, append_images=[picture])
    Path("a.jpg").write_bytes(content.getvalue())
    assert "gain map" in restore("a.jpg", "--out", "b.jpg")


def test_imagej_pages_without_an_axis_are_written(restore):
    movie = np.stack([counts(200)] * 3)
    tifffile.imwrite(
        "a.tif", movie, description="ImageJ=1.48v\nmax=9", metadata=None, photometric="minisblack"
    )
    restore("a.tif", "--out", "b.tif", *SAME)
    with tifffile.TiffFile("b.tif") as file:
        np.testing.assert_array_equal(file.asarray(), movie)
        assert file.imagej_metadata.get("channels", 1) == 1


def test_a_rerun_finishes_what_did_not_converge_and_clears_partial_files(restore):
    Image.fromarray(pixels(sigma=0.1)).save("a.png")
    restore("a.png", "--out", "out/", "--max-iter", 1, code=3)
    hidden_beside(Path("out/a.png"), "-killed.partial").write_text("half")
    assert "converged in" in restore("a.png", "--out", "out/", "--skip-existing")
    assert "1 already restored" in restore("a.png", "--out", "out/", "--skip-existing")
    assert os.listdir("out") == ["a.png"]  # noqa: PTH208


def test_one_process_with_a_bad_file_waits_for_the_other(restore):
    Path("in").mkdir()
    Path("in/a.tif").touch()
    tifffile.imwrite("in/b.tif", np.stack([counts(200)] * 40))
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    words = [sys.executable, "-m", "torch.distributed.run", *launch, "-m", "torchfp", "restore"]
    done = subprocess.run(
        [*words, "in", "--out", "out"], capture_output=True, text=True, timeout=200
    )
    assert (done.returncode, "the file is empty" in done.stderr) == (1, True)
    assert tifffile.imread("out/b.tif").shape == (40, 64, 64)


def test_restore_file_writes_what_the_command_does(restore):
    tifffile.imwrite("a.tif", np.stack([counts(200)] * 2), imagej=True, metadata={"axes": "TYX"})
    restore("a.tif", "--out", "b.tif", "--kernel", "gaussian:1", "--sigma", "9/255")
    done = fp.restore_file("a.tif", Path("c.tif"), kernel="gaussian:1", sigma="9/255", model="tv")
    assert (done.converged, len(done.lines)) == (True, 2)
    assert Path("b.tif").read_bytes() == Path("c.tif").read_bytes()
    with pytest.raises(ValueError, match="would replace an input"):
        fp.restore_file("a.tif", "a.tif")
    with pytest.raises(ValueError, match="device must be auto, cpu"):
        fp.restore_file("a.tif", "d.tif", device="gpu")
    with pytest.raises(TypeError, match="sigmma"):
        fp.restore_file("a.tif", "d.tif", sigmma=0.1)
    with pytest.raises(TypeError, match="uncertainty must be the name of a file"):
        fp.restore_file("a.tif", "d.tif", uncertainty=True)
    with pytest.raises(ValueError, match="max_iter must be an integer"):
        fp.restore_file("a.tif", "d.tif", max_iter=2.5, model="tv")
    assert fp.restore_file("a.tif", "d.tif", max_iter=np.int64(9)).converged  # one pass ignores it


def test_a_sigma_whose_range_the_noise_cannot_tell_draws_a_warning(restore):
    points = np.random.default_rng(0).random((64, 64)) ** 9
    np.save("a.npy", (300 + 1500 * (points + np.roll(points, 1, 1))).astype(np.uint16))
    assert "give --range" in restore("a.npy", "--out", "b.npy", "--sigma", "0.005")
    assert "--range" not in restore(
        "a.npy", "--out", "b.npy", "--sigma", "0.005", "--range", "4095"
    )


def test_noise_that_does_not_grow_with_the_light_is_not_printed_as_photons(restore):
    np.save("a.npy", pixels(64, dtype=np.float32, white=1, sigma=0.1))
    assert "nearly white noise" in restore("a.npy", "--out", "b.npy", "--noise", "photon")


def test_training_and_evaluate_take_every_plane_at_one_brightness(restore, capsys):
    scenes = np.stack([np.rot90(pixels(48, dtype=float, white=1), n) for n in range(3)])
    for name, photons in (("long", 4000), ("short", 80)):
        Path(name).mkdir()
        for n in range(2):
            values = 100 + np.random.default_rng(n).poisson(photons * scenes).astype("u2")
            tifffile.imwrite(f"{name}/{n}.tif", values, imagej=True, metadata={"axes": "ZYX"})
    folder = ImageFolder(Path("long"), 1, 1, inputs=Path("short"), matches=True)
    held, seen = folder.validation[0], folder.example(rng := random.Random(0), 32, rng)
    assert (len(folder.planes), "brightness" in folder.notes[0]) == (3, True)
    assert (seen.measured - seen.clean).mean().abs() < 0.01
    assert held.measured.mean() < held.clean.mean() / 5  # a score takes nothing from the target
    said = command(capsys, "evaluate", "--data", "long", "--inputs", "short")[1]
    assert "over 6 images" in said
    assert float(said.split("mean PSNR")[1].split()[0]) > 27


@pytest.mark.parametrize("dtype", ["i4", "f8"])
def test_detail_on_a_huge_offset_keeps_its_digits(restore, dtype):
    values = (10**9 + np.random.default_rng(0).integers(0, 200, (16, 16))).astype(dtype)
    tifffile.imwrite("a.tif", values)
    restore("a.tif", "--out", "b.tif", "--strength", 0, "--sigma", 0.01)
    np.testing.assert_allclose(tifffile.imread("b.tif"), values, rtol=0, atol=1e-3)
