"""Runs of `torchfp restore` and `evaluate`: batches, consoles, limits and noise options."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from helpers import command, events, free_port, pixels
from PIL import Image

import torchfp as fp
from torchfp.imaging.jobs import job
from torchfp.imaging.memory import is_out_of_memory

RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def fresh(restore):
    RNG.bit_generator.state = np.random.default_rng(0).bit_generator.state


def folder(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels(12, sigma=0.1)).save(name, "PNG")


def test_an_original_inside_the_output_folder_is_never_replaced(restore):
    folder("in/a.png", "in/s/a.png")
    before = Path("in/s/a.png").read_bytes()
    assert "would replace an input" in restore("in", "--out", "in/s", code=1)
    assert Path("in/s/a.png").read_bytes() == before
    restore("in", "--out", "in/results")
    assert restore("in", "--out", "in/results").count("replaces an earlier file") == 2
    assert "would both be written" in restore("in/a.png", "in/s/a.png", "--out", "o", code=1)


def test_a_batch_counts_what_it_skips(restore):
    folder("in/a.png", "in/b.png", "in/c.xyz", "other/d.png", "e.png")
    Path("in/link").symlink_to(Path("other").resolve())
    assert restore("in/a.png", "--out", "res_v1.2/", "--quiet") == ""
    said = restore("in", "e.png", "--out", "res_v1.2", "--skip-existing")
    assert "skipped 1 of unknown formats, 1 linked folders, 1 already restored" in said
    assert sorted(path.name for path in Path("res_v1.2").iterdir()) == ["a.png", "b.png", "e.png"]


def test_two_processes_share_the_files_and_give_what_one_does(restore):
    folder(*(f"in/{index}.png" for index in range(3)))
    restore("in", "--out", "one")
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
    ]
    arguments = ["-m", "torchfp", "restore", "in", "--out", "two", "--model", "tv"]
    done = subprocess.run(
        [*launcher, *arguments], check=True, capture_output=True, text=True, timeout=200
    )
    assert done.stdout.count("->") == 3
    assert all(
        path.read_bytes() == Path("two", path.name).read_bytes() for path in Path("one").iterdir()
    )


def test_names_stay_plain_text(restore):
    folder("in/a\x1b[2J\n.png", os.fsdecode(b"in/caf\xe9.png"))
    said = restore("in", "--out", "out", "--logdir", "logs")
    assert ("\x1b" in said, said.count("\n")) == (False, 2)
    assert all(tag.isprintable() for tag in events("logs").Tags()["images"])


def test_a_legacy_console_gets_one_line_or_a_spelled_certificate():
    folder("a.png")
    line = [
        sys.executable,
        "-m",
        "torchfp",
        "restore",
        "a.png",
        "--out",
        "b.png",
        "--model",
        "tv",
        "--verbose",
    ]
    out = subprocess.run(
        line, check=True, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    ).stdout.decode("cp1252")
    assert "phi-averaged" in out
    assert "\\u" not in out
    assert "proved within" in out.splitlines()[-1]


def test_out_of_memory_is_retried_in_tiles_and_then_said_in_a_line(restore, monkeypatch):
    def short_of_memory(y, *arguments, tile, **options):
        tried.append(tile)
        if tile != fits:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return fp.restore(y, *arguments, tile=tile, **options)

    monkeypatch.setattr(job, "restore", short_of_memory)
    Image.fromarray(pixels(300)).save("a.png")
    tried, fits = [], 128
    restore("a.png", "--out", "b.png")
    assert tried == [None, 256, 128]
    fits = 0
    assert restore("a.png", "--out", "b.png", code=1).count("\n") == 1


CAPPED = """
import resource, sys, torch
from torchfp.cli import main
resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
for line in sys.argv[1:]:
    assert main(line.split()) == 1, line
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with Linux's setrlimit")
def test_sizes_that_cannot_finish_are_refused_under_a_cap_on_memory_and_time():
    folder("a.png")
    Path("wide.toml").write_text("[model]\nwidths = [99999, 99999, 99999]")
    np.save("psf.npy", np.ones((200, 200, 200), "u1"))
    np.save("stack.npy", np.ones((60, 99, 99), "u1"))
    lines = [
        *(
            f"restore a.png --out b.png {more}"
            for more in ("--kernel gaussian:100", "--kernel box:9999", "--scale 100")
        ),
        "restore stack.npy --out b.npy --kernel psf.npy",
        "train wide.toml --data . --out run",
    ]
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *lines],
        check=True,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert [
        any(word in line for word in ("limit", "at most", "from 1 to"))
        for line in done.stderr.splitlines()
    ] == [True] * 5


def test_a_mask_goes_with_a_kernel_and_photon_options_are_in_the_files_units(restore):
    blur, clean = (
        fp.physics.Blur(fp.physics.gaussian_kernel(1.0)),
        pixels(48, dtype=float, white=400),
    )
    y = 100 + 2 * RNG.poisson(blur(torch.from_numpy(clean)[None, None])[0, 0].numpy())
    mask = np.zeros((48, 48), np.uint8)
    mask[20:23, 10:13], y[20:23, 10:13] = 255, 60_000
    tifffile.imwrite("in.tif", y.astype("u2"))
    Image.fromarray(mask).save("mask.png")
    said = restore(
        "in.tif",
        "--out",
        "out.tif",
        "--kernel",
        "gaussian:1",
        "--mask",
        "mask.png",
        "--gain",
        2,
        "--offset",
        100,
    )
    assert "photon noise, gain 2 and offset 100" in said
    assert np.abs((tifffile.imread("out.tif") - 100.0) / 2 - clean)[18:25, 8:15].mean() < 20
    Image.fromarray(0 * mask).save("mask.png")
    assert "mask.png is empty" in restore(
        "in.tif", "--out", "out.tif", "--mask", "mask.png", code=1
    )


@pytest.mark.parametrize(
    "options",
    [
        ["--inputs", "noisy"],
        ["--peak", "20", "--blind"],
        ["--noise", "camera", "--sigma", "30/255"],
    ],
)
def test_evaluate_scores_real_pairs_and_simulates_each_noise(capsys, options):
    for name, sigma in (("clean", 0), ("noisy", 0.1)):
        Path(name).mkdir()
        Image.fromarray(pixels(96, True, sigma=sigma)).save(f"{name}/a.png")
    code, out, _ = command(capsys, "evaluate", "--data", "clean", *options)
    after, before = (float(out.split(lead)[1].split()[0]) for lead in ("mean PSNR", "inputs score"))
    assert (code, after > before + 1.5) == (0, True)


def test_the_noise_is_printed_in_words_with_its_true_deviation(capsys):
    clean = pixels(128, dtype=np.float32, white=1)
    noise = np.random.default_rng(0).normal(0, 0.05, (128, 129))
    np.save("in.npy", clean + (noise[:, 1:] + noise[:, :-1]) / 2**0.5)
    said = command(capsys, "restore", "in.npy", "--out", "out.npy")[1]
    assert "correlated along rows" in said
    assert float(re.search(r"estimated sigma ([\d.]+)", said)[1]) == pytest.approx(0.05, rel=0.15)


def test_clipping_at_either_end_is_said_even_when_quiet(capsys):
    for shade in (25, 230):  # each bar is the blur of a line that 8 bits cannot hold
        bars = np.where(np.arange(32) % 12 // 3 == 1, shade, 128)
        Image.fromarray(np.random.default_rng(0).normal(bars, 2, (32, 32)).astype(np.uint8)).save(
            "in.png"
        )
        words = "restore in.png --out out.png --kernel box:3 --sigma 2/255 --model tv --quiet"
        assert "clipped" in command(capsys, *words.split())[1]


@pytest.mark.parametrize("text", ["cuFFT error: CUFFT_ALLOC_FAILED", "CUBLAS_STATUS_ALLOC_FAILED"])
def test_a_cuda_librarys_lack_of_memory_is_recognised(text):
    assert is_out_of_memory(RuntimeError(text))
    assert not is_out_of_memory(RuntimeError("CUBLAS_STATUS_INVALID_VALUE"))
