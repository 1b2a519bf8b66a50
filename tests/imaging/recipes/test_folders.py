"""Training on folders: pairs, a fixed kernel, and images that do not fit in memory."""

import pytest
import torch
from helpers import command, events, pixels
from PIL import Image

from torchfp.imaging import image_folder as folders
from torchfp.imaging.recipes.recipe import parse
from torchfp.training import batches
from torchfp.training.stream import stream
from torchfp.training.world import World

RECIPE = (
    "[model]\nsize = 5\nwidths = [4, 4, 4]\npull = 0.1\nguide_steps = 2\n"
    "[[stage]]\nsteps = 20\npatch = 18\nbatch = 2\n"
)


IDLE = "steps = 1\nlearning_rate = 1e-9\nfilter_learning_rate = 0\nsettings_learning_rate = 0"


@pytest.mark.parametrize(
    ("options", "more", "tag"),
    [
        (["--inputs", "noisy"], "", "pairs"),
        (["--inputs", "small"], "", "pairs"),
        (["--kernel", "box:3"], "", "fixed"),
        ([], 'noise = ["photon", "camera"]\ntasks = ["deblur", "denoise"]', "denoise_camera"),
    ],
)
def test_the_command_takes_pairs_a_kernel_and_noise_models(
    tmp_path, monkeypatch, capsys, options, more, tag
):
    monkeypatch.chdir(tmp_path)
    for name, image in (
        ("clean", pixels(40)),
        ("noisy", pixels(40, sigma=0.1)),
        ("small", pixels(40)[::2, ::2]),
    ):
        (tmp_path / name).mkdir()
        for stem in "abc":
            Image.fromarray(image).save(f"{name}/{stem}.{'png' if name == 'clean' else 'tif'}")
    (tmp_path / "r.toml").write_text(RECIPE + more)
    assert command(capsys, "train", "r.toml", "--data", "clean", "--out", "run", *options)[0] == 0
    (tmp_path / "idle.toml").write_text(RECIPE.replace("steps = 20", IDLE) + more)
    assert (
        command(capsys, "train", "idle.toml", "--data", "clean", "--out", "idle", *options)[0] == 0
    )
    before, after = (
        events(f"{run}/logs").Scalars(f"validation/psnr_{tag}")[0].value for run in ("idle", "run")
    )
    assert after > before + 0.1
    (tmp_path / "noisy/b.tif").unlink()
    assert (
        "has no image of this name"
        in command(capsys, "train", "r.toml", "--data", "clean", "--out", "x", "--inputs", "noisy")[
            2
        ]
    )


def test_large_images_serve_several_steps_and_a_resume_sees_the_same_batches(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "_CACHE_BYTES", 10)
    monkeypatch.setattr(folders, "_LARGE_IMAGE", 10)
    for index in range(40):
        Image.fromarray(pixels(24) // 2 + index).save(tmp_path / f"{index}.png")
    source, reads = folders.ImageFolder(tmp_path, 1, 2), []
    monkeypatch.setattr(folders, "_CACHE_BYTES", 3000)
    monkeypatch.setattr(
        folders,
        "read_pixels",
        lambda path, plane, real=folders.read_pixels: (reads.append(path), real(path, plane))[1],
    )
    recipe, world = parse({"stage": {"patch": 16}}), World(0, 1, torch.device("cpu"))
    plan = batches.Batches(source=source, schedule=recipe, world=world, fixed_physics=False)
    whole = [batch.y for (batch,) in stream(plan, 0, 32, 0)]
    assert len(reads) <= 8
    torch.testing.assert_close(
        [batch.y for (batch,) in stream(plan, 13, 32, 0)], whole[13:], atol=0, rtol=0
    )


def test_a_large_folder_is_read_lazily_and_validation_is_held_out(tmp_path, monkeypatch):
    import random

    monkeypatch.setattr(folders, "_CACHE_BYTES", 800)
    for i in range(30):
        Image.new("L", (16, 16), i).save(tmp_path / f"{i}.png")
    folder = folders.ImageFolder(tmp_path, 1, 3)
    seen = {float(folder.example(rng := random.Random(i), 16, rng).clean.max()) for i in range(300)}
    assert len(folder._cache) <= 3
    assert len(seen) == 27
    assert not seen & {float(example.clean.max()) for example in folder.validation}
