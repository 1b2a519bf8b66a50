"""Estimating a photograph's kernel."""

import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import noisy, photo, script
from PIL import Image
from skimage import data

import torchfp as fp
from torchfp.imaging.shake.checks import misses_a_part
from torchfp.imaging.shake.regions import best_patches
from torchfp.imaging.shake.wiener import wiener
from torchfp.physics import Blur, estimate_kernel, motion_kernel

CAMERA = script("shake/photographs.py")
SHAKE = CAMERA["_shake"](21, random.Random(3))
SHAKE = SHAKE / SHAKE.sum()


def likeness(found, true):
    products = F.conv2d(found[None, None], true[None, None], padding=8)
    return float(products.max() / found.norm() / true.norm())


@pytest.mark.parametrize("fault", ["colour", "jpeg", "lamps", "missing", "units", "defocus"])
def test_the_kernel_is_found(fault):
    true = fp.physics.disk_kernel(3) if fault == "defocus" else SHAKE
    scene = photo(220, fault == "colour")
    if fault == "lamps":
        scene[..., 30::70, 40::60] = 150
    y = noisy(Blur(true, "open")(scene), 0.01).clamp(0, 1)
    y = CAMERA["as_jpeg"](y, 85) if fault == "jpeg" else 4e4 * y + 900 if fault == "units" else y
    if fault == "missing":
        y[..., 50:60, 50:90] = torch.nan
    found = estimate_kernel(y, 25)
    assert (found.shape, float(found.sum())) == ((25, 25), pytest.approx(1))
    assert likeness(found, true) > 0.85


def test_the_picture_improves_and_the_certificate_says_that_the_kernel_was_estimated():
    scene, blur = photo(200), Blur(motion_kernel(11, 30), "open")
    y, truth = noisy(blur(scene), 0.005), blur.frame(scene)
    result = fp.restore(y, Blur(estimate_kernel(y, 21), "open"))
    assert fp.psnr(result.x, truth) > fp.psnr(y, truth) + 3
    assert (result.certificate.guaranteed, "estimated" in str(result.certificate)) == (True, True)


@pytest.mark.filterwarnings("ignore::torchfp.MismatchWarning")
@pytest.mark.parametrize("name", ["camera", "brick", "rocket"])
def test_a_sharp_picture_comes_back_as_it_was(name):
    values = torch.from_numpy(getattr(data, name)()[60:260, 100:300] / 255).float()
    x = values.reshape(200, 200, -1).mean(2)[None, None]
    assert fp.psnr(fp.restore(x, Blur(estimate_kernel(x), "open")).x, x) > 35


def test_two_blurs_in_one_picture_draw_a_warning():
    first, second = (
        Blur(motion_kernel(13, angle), "open")(photo(220, True)) for angle in (20, 110)
    )
    y = noisy(torch.cat([first[..., :103], second[..., 103:]], 3), 0.005)
    with pytest.warns(fp.MismatchWarning, match="no single kernel"):
        estimate_kernel(y, 21)


def test_a_large_picture_is_searched_where_it_has_edges_both_ways():
    y = (torch.arange(900) // 20 % 2).float().expand(1, 1, 700, 900).clone()
    y[..., 400:600, 100:300] = photo(200)
    rows, columns = best_patches(y, 0 * y, 192)[0]
    assert (abs(rows.start - 400) < 60, abs(columns.start - 100) < 60) == (True, True)


@pytest.mark.parametrize(
    ("y", "size", "cause"),
    [(torch.rand(2, 1, 80, 80), 31, "one"), (photo(80), 10, "odd"), (photo(40), 31, "smaller")],
)
def test_bad_input_is_named(y, size, cause):
    with pytest.raises(ValueError, match=cause):
        estimate_kernel(y, size)


@pytest.mark.parametrize("turned", [False, True])
def test_a_scenes_own_lines_do_not_ruin_it_without_a_word(turned):
    scene = torch.from_numpy(data.brick()[200:460, 200:460] / 255).float()[None, None]
    blur = Blur(fp.physics.gaussian_kernel(1.5), "open")
    scene = scene.mT if turned else scene
    y, truth = noisy(blur(scene), 0.01), blur.frame(scene)
    with pytest.warns(fp.MismatchWarning):
        kernel = estimate_kernel(y)
    assert fp.psnr(fp.restore(y, Blur(kernel, "open")).x, truth) > fp.psnr(y, truth) - 1


@pytest.mark.filterwarnings("ignore::torchfp.MismatchWarning")
@pytest.mark.parametrize("name", ["grass", "gravel", "coins"])
def test_a_sharp_texture_gets_no_blur(name):
    x = torch.from_numpy(getattr(data, name)()[:220, :220] / 255).float()[None, None]
    assert estimate_kernel(x).max() == 1


def test_a_shake_longer_than_the_kernel_draws_a_warning():
    y = noisy(Blur(motion_kernel(35, 60), "open")(photo(240)), 0.003)
    with pytest.warns(fp.MismatchWarning, match="larger kernel size"):
        estimate_kernel(y, 17)


def test_a_sharp_subject_on_a_soft_background_draws_a_warning():
    scene = torch.from_numpy(data.coffee().mean(2)[80:320, 180:420] / 255).float()[None, None]
    y = Blur(fp.physics.disk_kernel(4))(scene)
    y[..., 85:155, 85:155] = scene[..., 85:155, 85:155]
    with pytest.warns(fp.MismatchWarning, match="no single kernel"):
        estimate_kernel(noisy(y, 0.004)[..., 5:-5, 5:-5], 17)


def test_detail_in_a_plain_scene_is_not_taken_for_another_blur():
    scene = torch.full((1, 1, 240, 240), 0.5)
    scene[..., 20:84, 20:84] = photo(64)
    y, nearly = noisy(Blur(SHAKE, "open")(scene), 0.001), SHAKE.lerp(SHAKE.roll(1, 1), 0.1)
    for picture, is_sharp in ((y, False), (noisy(scene, 0.001), True)):
        missed = wiener(picture, nearly)[1]
        assert misses_a_part(picture, missed, 0 * picture, len(nearly)) == is_sharp


def test_the_softness_of_a_lens_in_focus_is_no_blur():
    y = noisy(Blur(fp.physics.gaussian_kernel(0.7), "open")(photo(160)), 0.004)
    assert estimate_kernel(y, 15).max() == 1


def deblurred_file(y, name, folder):
    pixels = (255 * y[0].clamp(0, 1)).round().byte().permute(1, 2, 0).numpy()
    Image.fromarray(pixels).save(folder / name, quality=92)
    (line,) = fp.restore_file(folder / name, folder / "x.png", kernel="motion:11:30").lines
    return torch.from_numpy(np.array(Image.open(folder / "x.png"))).permute(2, 0, 1)[
        None
    ] / 255, line


@pytest.mark.parametrize("gamma", [1, 2.2])
def test_a_blur_is_undone_in_the_values_in_which_it_happened(gamma, tmp_path):
    scene, blur = photo(130, True), Blur(motion_kernel(11, 30), "open")
    y, truth = noisy(blur(scene**gamma).clamp_min(0) ** (1 / gamma), 0.004), blur.frame(scene)
    x, line = deblurred_file(y, "y.png", tmp_path)
    assert ("linear light" in line) == (gamma > 1)
    assert fp.psnr(x, truth) > fp.psnr(fp.restore(y, blur).x, truth) + (2 if gamma > 1 else -0.3)


def test_a_printed_bound_leaves_out_the_lights_that_were_put_back(tmp_path):
    scene = photo(64, True)
    scene[..., 30:34, 30:34] = 20
    y = noisy(Blur(motion_kernel(11, 30), "open")(scene), 0.004)
    x, line = deblurred_file(y, "y.png", tmp_path)
    assert "apart from the clipped highlights" in line
    assert x[..., 25:29, 25:29].mean() > 0.9


def test_deblurring_a_jpeg_does_not_amplify_its_grain(tmp_path):
    scene = photo(130, True)
    scene[..., 70:] = 0.6
    y = noisy(Blur(motion_kernel(11, 30), "open")(scene), 0.02)
    x, _ = deblurred_file(y, "y.jpg", tmp_path)
    assert x[..., 10:-10, 85:-10].std() < 0.005


def test_the_kernel_of_a_shake_in_linear_light_is_found_there(tmp_path):
    y = noisy(Blur(SHAKE, "open")(photo(200) ** 2.2).clamp_min(0) ** (1 / 2.2), 0.003)
    Image.fromarray((255 * y[0, 0].clamp(0, 1)).round().byte().numpy()).save(tmp_path / "y.png")
    options = {"kernel": "auto", "kernel_size": 25, "save_kernel": tmp_path / "k.npy"}
    done = fp.restore_file(tmp_path / "y.png", tmp_path / "x.png", **options)
    assert "linear light" in done.lines[0]
    assert likeness(torch.from_numpy(np.load(tmp_path / "k.npy")), SHAKE) > 0.93
