import errno
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import command, events, free_port, pixels, tiny
from PIL import Image

import torchfp as fp
from torchfp.imaging.recipes.batches import RecipeBatches
from torchfp.imaging.recipes.recipe import ModelTable, read_recipe
from torchfp.storage.tensors import read_tensors
from torchfp.training.checkpoint import read_checkpoint

FIXTURES = Path(__file__).parents[2] / "fixtures"
RECIPE = FIXTURES / "recipe-v1.toml"
ON_HOST = "--device=cpu"  # where runs repeat bit for bit


def make_images(folder):
    folder.mkdir()
    Image.fromarray(pixels(40, True)).save(folder / "a.jpg")
    Image.fromarray(pixels(12)).save(folder / "small.PNG")
    Image.fromarray(pixels(36, dtype=np.uint16, white=4095)).save(folder / "deep.tif")
    np.save(folder / "b.npy", pixels(30, dtype=np.float32, white=1))
    (folder / "notes.txt").write_text("not an image")
    return folder


@pytest.fixture
def train(tmp_path, capsys):
    images = make_images(tmp_path / "images")
    return lambda out, *options, recipe=RECIPE: command(
        capsys, "train", recipe, "--data", images, "--out", tmp_path / out, ON_HOST, *options
    )


def weights(folder):
    return fp.load(folder).state_dict()


def test_a_run_writes_a_model_and_its_curves(train, tmp_path):
    (tmp_path / "images/broken.png").write_bytes(b"\x89PNG")
    code, out, err = train("run")
    logged = events(tmp_path / "run/logs")
    assert code == 0
    assert "validation PSNR" in out
    assert "skipping" in err
    assert [event.step for event in logged.Scalars("train/loss")] == list(range(1, 9))
    assert logged.Scalars("train/phi")[0].value == 0.5
    assert logged.Scalars("norm_bound/filters")[-1].value <= 1 + 1e-6
    assert max(event.value for event in logged.Scalars("train/backward_iterations")) > 1
    assert {"train/forward_iterations", "validation/psnr_deblur"} <= set(logged.Tags()["scalars"])
    assert "train/deblur_input_result_truth" in logged.Tags()["images"]
    assert "train/certificate/text_summary" in logged.Tags()["tensors"]
    code, _, err = train("run")
    assert (code, "--resume" in err) == (1, True)


def test_the_quick_recipe_learns(train, tmp_path):
    scores = [
        float(train(steps, "--steps", steps, recipe="quick")[1].split("PSNR ")[-1].split()[0])
        for steps in ("1", "40")
    ]
    assert scores[1] > scores[0] + 1


@pytest.mark.parametrize("stop", [2, 3, 5])
def test_resuming_gives_the_same_weights(train, tmp_path, stop):
    train("whole")
    train("parts", "--steps", stop)
    assert train("parts", "--resume")[0] == 0
    torch.testing.assert_close(
        weights(tmp_path / "parts"), weights(tmp_path / "whole"), atol=0, rtol=0
    )


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_killed_run_resumes_to_the_same_weights_and_curves(train, tmp_path, how):
    arguments = [
        "train",
        RECIPE,
        "--data",
        tmp_path / "images",
        "--out",
        tmp_path / "cut",
        "--steps=30",
        ON_HOST,
    ]
    process = subprocess.Popen(
        [sys.executable, "-m", "torchfp", *arguments], stderr=subprocess.DEVNULL
    )
    path = tmp_path / "cut/checkpoint.safetensors"
    while process.poll() is None and not (path.exists() and read_checkpoint(path).step >= 4):
        time.sleep(0.02)
    process.send_signal(how)
    assert process.wait(60) in (130, -signal.SIGKILL)
    assert train("cut", "--steps", 30, "--resume")[0] == train("whole", "--steps", 30)[0] == 0
    torch.testing.assert_close(
        weights(tmp_path / "cut"), weights(tmp_path / "whole"), atol=0, rtol=0
    )
    curves = [
        [(e.step, e.value) for e in events(tmp_path / name / "logs").Scalars("train/loss")]
        for name in ("cut", "whole")
    ]
    assert curves[0] == curves[1]


def test_any_number_of_processes_equals_one_with_the_same_global_batch(train, tmp_path):
    """Three share a batch of two, so one of them has no sample."""
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=3",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
    ]
    arguments = [
        "-m",
        "torchfp",
        "train",
        RECIPE,
        "--data",
        tmp_path / "images",
        "--out",
        tmp_path / "two",
        "--device",
        "cpu",
    ]
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    subprocess.run(
        [*launcher, *arguments],
        check=True,
        timeout=240,
        env=os.environ | {"GLOO_SOCKET_IFNAME": loopback},
    )
    train("one", "--device", "cpu")
    torch.testing.assert_close(
        weights(tmp_path / "two"), weights(tmp_path / "one"), atol=1e-4, rtol=0
    )


def test_a_non_finite_loss_leaves_the_last_good_checkpoint(train, tmp_path, monkeypatch):
    real = RecipeBatches.batch

    def poisoned(self, step, piece):
        batch = real(self, step, piece)
        batch.truth.mul_(torch.nan if step == 5 else 1)
        return batch

    monkeypatch.setattr(RecipeBatches, "batch", poisoned)
    code, _, err = train("run")
    assert (code, "not finite at step 6" in err) == (1, True)
    assert read_checkpoint(tmp_path / "run/checkpoint.safetensors").step == 4


def test_a_full_disk_leaves_the_last_good_checkpoint(train, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    train("run", "--steps", 2)
    monkeypatch.setattr(os, "fsync", full)
    code, _, err = train("run", "--resume")
    assert (code, "No space left" in err) == (1, True)
    assert read_checkpoint(tmp_path / "run/checkpoint.safetensors").step == 2
    assert not list((tmp_path / "run").glob("*.partial"))


def test_resuming_with_another_recipe_or_data_is_refused(train, tmp_path):
    train("run", "--steps", 2)
    (other := tmp_path / "other.toml").write_text(
        RECIPE.read_text().replace("seed = 3", "seed = 4")
    )
    assert "seed = 4" in train("run", "--resume", recipe=other)[2]
    (tmp_path / "images/a.jpg").unlink()
    assert "not the images" in train("run", "--resume")[2]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_checkpoint_of_each_format_still_resumes(train, tmp_path, version):
    (tmp_path / "run").mkdir()
    stored = FIXTURES / f"checkpoint-v{version}.safetensors"
    shutil.copy(stored, tmp_path / "run/checkpoint.safetensors")
    assert train("run", "--resume", recipe=FIXTURES / f"recipe-v{version}.toml")[0] == 0
    logged = events(tmp_path / "run/logs").Scalars("train/loss")
    assert [event.step for event in logged] == [6, 7, 8]


def test_a_new_specialist_starts_as_a_copy_and_then_trains_alone(train, tmp_path):
    fp.save(start := tiny("pulled"), tmp_path / "start.safetensors")
    (recipe := tmp_path / "grow.toml").write_text(
        f"[model]\ninit = '{tmp_path / 'start.safetensors'}'\nspecialist = true\n"
        "[[stage]]\nsteps = 2\npatch = 18\nbatch = 1"
    )
    y = torch.rand(1, 1, 12, 12)
    assert torch.equal(read_recipe(recipe).model.build(0)(y, 0.1), start(y, 0.1))
    assert train("run", recipe=recipe)[0] == 0
    grown = fp.load(tmp_path / "run")
    torch.testing.assert_close(
        grown.network.state_dict(), start.network.state_dict(), atol=0, rtol=0
    )
    assert not torch.equal(grown.specialist.slopes.weight, start.network.slopes.weight)


@pytest.mark.parametrize("name", ["guided-gray", "convex-color"])
def test_fine_tuning_a_shipped_model_in_mixed_precision(train, tmp_path, name):
    (recipe := tmp_path / "tune.toml").write_text(
        f'mixed_precision = true\n[model]\ninit = "{name}"\n'
        "[[stage]]\nsteps = 1\npatch = 18\nbatch = 1"
    )
    assert train("run", recipe=recipe)[0] == 0
    assert 0 < (fp.load(tmp_path / "run").filters - fp.load(name).filters).abs().max() < 1e-3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_recipe_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "r.toml").write_bytes(RECIPE.read_text().replace("\n", "\r\n").encode(encoding))
    assert read_recipe(tmp_path / "r.toml") == read_recipe(RECIPE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[stage]]\nlearnig_rate = 1", r"stage\[1\].learnig_rate; did you mean learning_rate"),
        ("steps = 3", r"belongs in \[\[stage\]\]"),
        ("[modle]", "did you mean model"),
        ("[[stage]]\nmode = 'unroled'", "mode: .*nearest is unrolled"),
        ("[[stage]]\nsteps = -1", "steps: must be an integer of at least 1"),
        ("[[stage]]\nsigma = [5, 50]", "sigma: .*5/255"),
        ("[model]\nkind = 'convex'\nwidths = [1, 2, 3]", "widths does not apply"),
        ("version = 4", "newer"),
        ("", "the recipe is empty"),
        ("[[stage]]\nmode = 'EQUILIBRIUM'", "nearest is equilibrium"),
        ("[model]\nwidths = [100000, 1, 1]", "widths: must be at most 512"),
        ("[[stage]]\nbatch = 60000\npatch = 4000", "batch·patch²"),
        ("[[stage]]\nsteps = true", "steps: must be a valid integer, got True"),
        ("[[stage]]\ntol = nan", "tol: must be a finite number"),
        ("[[stage]]\n[[stage]]\npeak = [9, 3]", r"stage\[2\].peak: must be \[low, high\]"),
        ("[model]\nblocks = [1, 2]", "model.blocks: must have at least 3 items"),
        ("model = 3", "model: must be a table"),
        ("seed = ", "r.toml: Invalid value"),
    ],
)
def test_bad_recipes_name_the_key(tmp_path, text, message):
    (tmp_path / "r.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_recipe(tmp_path / "r.toml")


def test_any_noise_trains_the_reader_and_then_the_blind_network(train, tmp_path):
    recipe = FIXTURES / "recipe-v3.toml"
    start = read_recipe(recipe).model.build(3).half().float().state_dict()

    def changed(steps):
        assert train("run", "--steps", steps, "--resume", recipe=recipe)[0] == 0
        now = weights(tmp_path / "run")
        return {
            name.split(".")[0]
            for name in now
            if "." in name and not torch.equal(now[name], start[name])
        }

    assert changed(3) == {"reader"}
    assert changed(8) == {"reader", "blind", "network"}
    assert events(tmp_path / "run/logs").Scalars("validation/psnr_denoise_any")
    stored = read_tensors(tmp_path / "run/model.safetensors", "model", 4)[0]
    assert (stored["blind.slopes.weight"].dtype, stored["filters"].dtype) == (
        torch.half,
        torch.float,
    )


def test_a_fixed_kernel_trains_the_network_that_deblurs(train, tmp_path):
    (recipe := tmp_path / "tune.toml").write_text(
        f"[model]\ninit = '{FIXTURES / 'guided-v2.safetensors'}'\n[[stage]]\nsteps = 2\npatch = 18"
    )
    assert train("run", "--kernel", "box:3", recipe=recipe)[0] == 0
    before, after = fp.load(FIXTURES / "guided-v2.safetensors"), fp.load(tmp_path / "run")
    assert not torch.equal(before.network.slopes.weight, after.network.slopes.weight)


@pytest.mark.parametrize(
    ("name", "total"), [("guided-gray", 54630.043046003935), ("guided-color", 54685.834245382764)]
)
def test_a_recipe_starts_from_the_weights_of_its_release_without_git(name, total, monkeypatch):
    """`total` is the sum of the absolute weights in that release's file."""
    monkeypatch.setenv("PATH", "")
    start = read_recipe(name).model._start()
    assert start.reader is start.blind is None
    found = sum(weight.double().abs().sum() for weight in start.state_dict().values())
    assert float(found) == pytest.approx(total, rel=1e-12)
    with pytest.raises(FileNotFoundError, match="only a full clone"):
        ModelTable(init=name, release="28db7d9").build(0)
