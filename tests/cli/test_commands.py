import re
import subprocess
import sys

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from helpers import command, events, pixels
from PIL import Image


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(pixels(48, True, sigma=0.1)).save("noisy.png")
    return tmp_path


def error(array, reference, white=255):
    return np.sqrt(np.mean((np.asarray(array, float) - reference) ** 2)) / white


def test_restore_estimates_noise_reports_and_keeps_alpha(capsys):
    alpha = np.arange(64 * 64, dtype=np.uint16).reshape(64, 64, 1)
    imagecodecs.imwrite("été 1.PNG", np.dstack([pixels(64, True, np.uint16, 65535, 0.08), alpha]))
    code, out, _ = command(
        capsys, "restore", "été 1.PNG", "--out", "new/é.png", "--logdir", "logs", "--verbose"
    )
    result = imagecodecs.imread("new/é.png")
    assert code == 0
    assert all(
        word in out for word in ("Nothing is iterated", "one pass", "iterations", "residual")
    )
    assert float(re.search(r"estimated sigma ([\d.]+)", out)[1]) == pytest.approx(0.08, rel=0.15)
    assert result.dtype == np.uint16
    np.testing.assert_array_equal(result[..., 3:], alpha)
    assert error(result[..., :3], pixels(64, True, float, 65535), 65535) < 0.03
    assert events("logs").Scalars("solve/residual")


@pytest.mark.parametrize("sigma", [[], ["--sigma", "0.08"], ["--sigma", str(0.08 / 16)]])
def test_twelve_bit_data_is_restored_as_well_as_full_range(capsys, sigma):
    noisy = pixels(64, dtype=float, white=1, sigma=0.08).clip(0, 1)
    scores = []
    for white, options in ((65535, ["--sigma", "0.08"]), (4095, sigma)):
        tifffile.imwrite("in.tif", (noisy * white).round().astype(np.uint16))
        assert command(capsys, "restore", "in.tif", "--out", "out.tif", *options)[0] == 0
        scores.append(
            error(tifffile.imread("out.tif"), pixels(64, dtype=float, white=white), white)
        )
    assert scores[1] < 1.06 * scores[0]


@pytest.mark.parametrize(("black", "span"), [(-1000, 3000), (0, 1e-9), (273, 40)])
def test_floats_come_back_in_their_own_units(capsys, black, span):
    noisy, clean = (pixels(64, dtype=np.float64, white=1, sigma=sigma) for sigma in (0.08, 0))
    scores = []
    for offset, scale in ((0, 1), (black, span)):
        np.save("in.npy", offset + scale * noisy)
        assert command(capsys, "restore", "in.npy", "--out", "out.npy")[0] == 0
        result = np.load("out.npy")
        scores.append(error((result - offset) / scale, clean, 1))
    assert (result.shape, result.dtype) == ((64, 64), np.float64)
    assert scores[1] < 1.03 * scores[0] < 0.04


def test_inpainting_fills_the_nonzero_pixels_even_if_they_are_nan(capsys):
    clean, mask = pixels(dtype=np.float32, white=1), np.zeros((32, 32), np.uint8)
    mask[8:10] = 1
    np.save("in.npy", np.where(mask, np.nan, clean))
    Image.fromarray(mask).save("mask.png")
    assert command(capsys, "restore", "in.npy", "--out", "out.npy", "--mask", "mask.png")[0] == 0
    assert error(np.load("out.npy"), clean, 1) < 0.02


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        (["--task", "upscale", "--scale", "3"], (27, 33)),
        (["--task", "demosaic"], (9, 11, 3)),
        (["--kernel", "gaussian:1", "--model", "tv"], (9, 11)),
        (["--model", "convex-color"], (9, 11)),
    ],
)
def test_tasks_give_the_right_shape(capsys, options, shape):
    Image.fromarray(pixels()[:9, :11]).save("in.bmp")
    assert command(capsys, "restore", "in.bmp", "--out", "out.bmp", *options)[0] == 0
    assert np.asarray(Image.open("out.bmp")).shape == shape


def test_a_folder_run_goes_on_after_a_bad_file(capsys, folder):
    (folder / "in/deep").mkdir(parents=True)
    (folder / "in/notes.txt").write_text("not an image")
    (folder / "in/a.png").write_bytes((folder / "noisy.png").read_bytes()[:99])
    Image.fromarray(pixels(8)).save("in/deep/b.JPG")
    tifffile.imwrite("in/c.tif", np.stack([pixels(8)] * 2))
    code, _, err = command(capsys, "restore", "in", "--out", "out")
    assert code == 1
    assert "1 of 3 files failed" in err
    assert sorted(p.name for p in (folder / "out").rglob("*.*")) == ["b.JPG", "c.tif"]
    assert tifffile.imread("out/c.tif").shape == (2, 8, 8)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("gone.png --out o.png", "gone.png: no such"),
        ("nan.npy --out o.npy", "nan.npy: 4 values are NaN"),
        ("noisy.png --out noisy.png", "would replace an input"),
        ("noisy.png --out link.png", "would replace an input"),
        (". --out .", "would replace an input"),
        ("noisy.png --out zero.png --mask zero.png", "would replace an input"),
        ("noisy.png --out noisy.png/o.png", "cannot write"),
        ("noisy.png --out o.gif", "only read"),
        ("noisy.png --out o.xyz", "unknown format"),
        ("noisy.png --out o.png --sigma 25", "25/255"),
        ("noisy.png --out o.png --kernel zero.png", "zero.png: the kernel sums to zero"),
        ("noisy.png --out o.png --kernel gaussian", "gaussian:WIDTH"),
        ("noisy.png --out o.png --mask zero.png", "48×48 but zero.png is 3×3"),
        ("noisy.png --out o.png --task deblur", "smaller kernel size"),
        ("noisy.png --out o.png --na 1.4", "needs --kernel widefield"),
        ("noisy.png --out o.png --task inpaint", "needs --mask"),
        ("noisy.png --out o.png --task denoise --scale 2", "does not apply"),
        ("noisy.png --out o.png --model gone", "gone: no such model"),
        ("noisy.png --out o.png --device cuda", "no CUDA GPU"),
    ],
)
def test_bad_input_gets_one_line(capsys, folder, monkeypatch, line, message):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    np.save("nan.npy", np.full((2, 2), np.nan))
    Image.new("L", (3, 3)).save("zero.png")
    (folder / "link.png").hardlink_to("noisy.png")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    code, out, err = command(capsys, "restore", *line.split())
    assert (bool(code), out, err.count("\n")) == (True, "", 1)
    assert message in err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_solve_that_does_not_converge_says_so(capsys):
    code, out, err = command(
        capsys, "restore", "noisy.png", "--out", "o.png", "--model", "tv", "--max-iter", 2
    )
    assert code == 3
    assert "did not converge" in out
    assert "--max-iter" in err


def test_evaluate_is_repeatable_and_scores_what_it_restored(capsys):
    Image.fromarray(pixels(48)).save("clean.png")
    runs = [
        command(capsys, "evaluate", "--data", "clean.png", "--sigma", sigma)
        for sigma in ("25/255", "25/255", "5/255")
    ]
    scores = [float(re.search(r"mean PSNR ([\d.]+) dB, SSIM 0\.\d+", out)[1]) for _, out, _ in runs]
    assert 28 < scores[0] == scores[1] < scores[2] - 5


@pytest.mark.parametrize("model", ["guided-gray", "convex-gray", "averaged-color"])
def test_certify_prints_bounds_certificate_and_audit(capsys, model):
    code, out, _ = command(capsys, "certify", model)
    assert code == 0
    assert float(re.search(r"in use: ([\d.]+)", out)[1]) <= 1 + 1e-6
    assert "is guaranteed" in out
    assert out.count("No violation") == 3
    gain = float(re.search(r"not proved: .* up to ([\d.]+) times", out)[1])
    assert 0.8 < gain < (4 if "guided" in model else 1.02)


def test_demo(capsys, folder):
    code, out, _ = command(capsys, "demo", "--out", "demo", "--verbose")
    before, after = map(float, re.search(r"PSNR ([\d.]+) dB -> ([\d.]+)", out).groups())
    assert code == 0
    assert after > before + 7
    assert Image.open("demo/before-after.png").width > 700
    assert Image.open("demo/convergence.png").width > 300
    assert 'alt="kernel"' in (folder / "demo/report.html").read_text("utf-8")
    logged = events(folder / "demo/logs")
    assert logged.Scalars("solve/residual")[-1].value <= 1e-5
    assert (
        b"is guaranteed"
        in logged.Tensors("solve/certificate/text_summary")[0].tensor_proto.string_val[0]
    )


def test_help_does_not_import_torch():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchfp", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "restore" in result.stdout
    assert not re.search(r"\| +(torch|numpy)$", result.stderr, re.MULTILINE)
