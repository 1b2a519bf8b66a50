"""Kernels that are estimated, computed, measured or resampled, and series restored across time."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from helpers import command, noisy, photo, pixels
from scipy import ndimage

import torchfp as fp
from torchfp.imaging.files.kernels import read_kernel, read_kernels
from torchfp.imaging.jobs import time_series

QUICK = "--tol", 0.1, "--sigma", 0.05


def calibrated(name, values, axes, step=1.0, side=0.1):
    fields = {"axes": axes, "unit": "um"} | ({} if step == 1 else {"spacing": step})
    tifffile.imwrite(
        name, np.float32(values), imagej=True, resolution=(1 / side,) * 2, metadata=fields
    )


def gaussian(shape, widths, centre=None):
    centre = [size // 2 for size in shape] if centre is None else centre
    offsets = (np.indices(shape).T - centre) / widths
    return np.exp(-0.5 * np.square(offsets).sum(-1)).T


def assert_alike(found, widths, within):
    wanted = gaussian(found.shape, widths)
    assert np.abs(np.asarray(found) - wanted / wanted.sum()).max() < within / wanted.sum()


def test_deblurring_without_a_kernel_estimates_one_and_saves_it(restore):
    true = fp.physics.motion_kernel(9, 30)
    np.save("a.npy", noisy(fp.physics.Blur(true, "open")(photo(140)), 0.005)[0, 0])
    words = "--task", "deblur", "--kernel-size", 15, "--save-kernel", "k.csv", "--verbose", *QUICK
    assert "the kernel, which was estimated" in restore("a.npy", "--out", "b.npy", *words)
    assert (
        torch.cosine_similarity(read_kernel("k.csv")[2:-2, 2:-2].flatten(), true.flatten(), 0) > 0.8
    )


def test_a_psf_is_computed_for_each_channel_from_what_the_file_says(restore):
    fields = {
        f"PhysicalSize{axis}": side for axis, side in zip("ZYX", (0.4, 0.1, 0.1), strict=True)
    }
    fields |= {"axes": "ZCYX", "Channel": {"EmissionWavelength": [460, 670]}}
    tifffile.imwrite(
        "a.ome.tif", np.random.default_rng(0).random((4, 2, 12, 12), "f4"), metadata=fields
    )
    words = "a.ome.tif", "--out", "b.tif", "--kernel", "confocal", "--save-kernel", "k.tif", *QUICK
    assert "give --na; --immersion" in restore(*words, code=1)
    restore(*words, "--na", 1.2, "--immersion", "water")
    saved = read_kernels("k.tif")
    assert saved.optics.voxel == pytest.approx((0.4, 0.1, 0.1))
    for found, wavelength in zip(saved.channels, (0.46, 0.67), strict=True):
        lens = {"na": 1.2, "wavelength": wavelength, "immersion": 1.333, "kind": "confocal"}
        assert float(found.max()) == pytest.approx(
            float(fp.physics.microscope_psf((0.4, 0.1, 0.1), **lens).max()), 1e-3
        )


@pytest.mark.parametrize("step", [0.5, 2.0])
def test_a_psf_is_resampled_to_the_stacks_voxels(restore, step):
    calibrated("a.tif", np.random.default_rng(0).random((5, 12, 12)), "ZYX")
    # A voxel is a mean over its own size, which adds a twelfth to the variance.
    widths = np.hypot((2 / step, 2.4, 2.4), 12**-0.5)
    calibrated("psf.tif", gaussian((21, 17, 17), widths), "ZYX", step, 0.05)
    assert "resampled" in restore(
        "a.tif", "--out", "b.tif", "--kernel", "psf.tif", "--save-kernel", "k.npy", *QUICK
    )
    assert_alike(np.load("k.npy"), np.hypot((2, 1.2, 1.2), 12**-0.5), 0.04)


def test_each_channel_is_deblurred_by_its_own_psf(restore):
    scene, widths = pixels(40, dtype=float), (0.8, 1.6)
    calibrated("a.tif", [ndimage.gaussian_filter(scene, width) for width in widths], "CYX")
    calibrated("psf.tif", [gaussian((13, 13), width) for width in widths], "CYX")
    restore("a.tif", "--out", "b.tif", "--kernel", "psf.tif")
    for channel, width in enumerate(widths):
        np.save("one.npy", tifffile.imread("a.tif")[channel])
        restore("one.npy", "--out", "c.npy", "--kernel", f"gaussian:{width}")
        assert np.abs(np.load("c.npy") - tifffile.imread("b.tif")[channel]).mean() < 0.5
    calibrated("a.tif", [scene] * 3, "CYX")
    assert "3 channels, but there are 2" in restore(
        "a.tif", "--out", "b.tif", "--kernel", "psf.tif", code=1
    )


def test_beads_are_found_centred_and_averaged_without_their_clumps(restore):
    rng, shape, widths = np.random.default_rng(0), (25, 110, 110), (2, 1.3, 1.3)
    places = [(12, row, column) for row in (20, 55, 90) for column in (20, 55, 90)]
    places = [*(places + rng.uniform(-1, 1, (9, 3))), (12, 58, 57), (12, 1, 40)]
    beads = rng.poisson(100 + sum(900 * gaussian(shape, widths, place) for place in places))
    beads[3, 37, 37] = 9000
    calibrated("beads.tif", beads, "ZYX")
    calibrated("a.tif", rng.random((5, 12, 12)), "ZYX")
    words = "a.tif", "--out", "b.tif", "--save-kernel", "k.npy", *QUICK, "--kernel"
    assert "mean of 8" in restore(*words, "beads:beads.tif")
    assert_alike(np.load("k.npy"), widths, 0.05)
    assert "no bead" in restore(*words, "beads:a.tif", code=1)


def test_beads_that_touch_are_left_out_by_their_light(restore):
    shape, widths = (25, 110, 110), (2, 1.5, 1.5)
    places = [(12, row, column) for row in (20, 55, 90) for column in (20, 55, 90)]
    places += [(12, 55, column + 3) for column in (20, 55, 90)]
    beads = 100 + sum(900 * gaussian(shape, widths, place) for place in places)
    calibrated("beads.tif", np.random.default_rng(0).poisson(beads), "ZYX")
    calibrated("a.tif", beads[10:15, 14:26, 14:26], "ZYX")
    words = "a.tif", "--out", "b.tif", "--save-kernel", "k.npy", *QUICK
    assert "of 9 beads" in restore(*words, "--kernel", "beads:beads.tif")
    assert_alike(np.load("k.npy"), widths, 0.05)


def across_time(capsys, scenes, *more):
    """The gain in dB over restoring frame by frame, and the result."""
    calibrated("a.tif", np.random.default_rng(0).normal(scenes, 0.06), "TYX")
    errors = []
    for options in (more, ("--across-time", *more)):
        assert command(capsys, "restore", "a.tif", "--out", "b.tif", *options)[0] == 0
        errors.append(np.mean((tifffile.imread("b.tif") - scenes) ** 2))
    return 10 * np.log10(errors[0] / errors[1]), tifffile.imread("b.tif")


@pytest.mark.parametrize("more", [(), ("--sigma", 0.06)])
def test_a_still_scene_gains_and_a_flash_stays_in_its_frame(restore, capsys, more):
    scenes = np.stack([pixels(48, dtype=float, white=1)] * 12)
    scenes[5] += 0.7 * gaussian((48, 48), 2, (10, 10))
    gain, x = across_time(capsys, scenes, *more)
    assert gain > 4
    assert x[5, 10, 10] - scenes[4, 10, 10] > 0.8 * 0.7
    assert abs(x[4, 10, 10] - scenes[4, 10, 10]) < 0.05


def test_moving_particles_lose_nothing_through_a_short_window(restore, capsys, monkeypatch):
    monkeypatch.setattr(time_series, "_MOST_VALUES", 5 * 48 * 48)
    starts, speeds = np.random.default_rng(0).uniform(0, [[[48]], [[4]]], (2, 6, 2))
    frames = [sum(gaussian((48, 48), 1.3, p) for p in (starts + t * speeds) % 48) for t in range(9)]
    assert across_time(capsys, 0.1 + 0.5 * np.stack(frames), "--uncertainty", "u.tif")[0] > -0.2
    assert tifffile.imread("u.tif").shape == (9, 48, 48)


def test_across_time_needs_a_time_axis(restore):
    calibrated("a.tif", np.ones((3, 8, 8)), "ZYX")
    assert "needs a time axis" in restore("a.tif", "--out", "b.tif", "--across-time", code=1)
    assert not Path("b.tif").exists()


def test_at_strength_0_frames_are_not_merged(restore):
    calibrated("a.tif", y := np.random.default_rng(0).normal(0.5, 0.05, (4, 16, 16)), "TYX")
    restore("a.tif", "--out", "b.tif", "--across-time", "--strength", 0)
    np.testing.assert_allclose(tifffile.imread("b.tif"), y, atol=1e-5)
