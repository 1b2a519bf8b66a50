"""`fp.train` with dicts, a physics from the batch, and a user's loss and optimiser."""

import argparse
import copy
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import events, photo
from PIL import Image
from torch import nn
from torch.optim.lr_scheduler import OneCycleLR, StepLR

import torchfp as fp
from torchfp.networks import HalfQuadratic, ProvedDenoiser
from torchfp.physics import Inpainting
from torchfp.training.checkpoint import read_checkpoint
from torchfp.training.identity import identity, is_same

FIXTURES = Path(__file__).parents[1] / "fixtures"
CLEAN = torch.cat([photo(12, top=60 + 15 * k) for k in range(8)])
MASKS = torch.rand(8, 1, 12, 12, generator=torch.Generator().manual_seed(0)) < 0.7
ITEMS = [
    {"y": x * m, "x": x, "mask": m.numpy(), "name": "a"} for x, m in zip(CLEAN, MASKS, strict=True)
]


def network():
    return HalfQuadratic(ProvedDenoiser(width=8, depth=1), mode="unrolled", max_iter=2)


def run(out, steps, model=None, data=ITEMS, **options):
    options = {"physics": lambda batch: Inpainting(batch["mask"]), "workers": 0} | options
    options["device"] = "cpu"  # where runs repeat bit for bit
    return fp.train(network() if model is None else model, data, out, steps, **options)


def l1(x, batch):
    return (x - batch["x"]).abs().mean()


def test_it_is_the_literal_loop(tmp_path):
    model, batches, losses = network(), [], []
    twin = copy.deepcopy(model)

    def loss(x, batch):
        batches.append(batch)
        return l1(x, batch)

    def made(weights):
        return torch.optim.SGD(weights, 5.0, momentum=0.9)

    options = {"optimizer": made, "scheduler": lambda part: StepLR(part, 2), "clip": None}
    options |= {"callback": lambda step, loss: losses.append(float(loss)) or step == 3}
    run(tmp_path, 99, model, loss=loss, accumulate=2, average=0.15, **options)
    optimiser = made(twin.parameters())
    schedule, average = StepLR(optimiser, 2), [w.detach().clone() for w in twin.parameters()]
    for step in range(3):
        optimiser.zero_grad()
        total = sum(l1(twin(b["y"], b["physics"]), b) for b in batches[2 * step :][:2]) / 2
        total.backward()
        optimiser.step()
        schedule.step()
        assert losses[step] == pytest.approx(total.item())
        for kept, weight in zip(average, twin.parameters(), strict=True):
            kept.lerp_(weight.detach(), 0.85 if step else 0.9)
    for found in (model, fp.load(tmp_path, into=network())):
        torch.testing.assert_close(list(found.parameters()), average)


def own_method(model, rate=1e-2):
    optimiser = torch.optim.AdamW(model.parameters(), rate)
    schedule = OneCycleLR(optimiser, rate, total_steps=9)
    return {
        "model": model,
        "optimizer": optimiser,
        "scheduler": schedule,
        "average": 0.9,
        "loss": l1,
    }


def test_a_resume_is_exact(tmp_path):
    whole = run(tmp_path / "whole", 6, **own_method(network()))
    run(tmp_path / "parts", 2, **own_method(network()), workers=1)
    parts = run(tmp_path / "parts", 6, **own_method(network()), resume=True)
    torch.testing.assert_close(parts.state_dict(), whole.state_dict(), atol=0, rtol=0)


def test_a_checkpoint_of_format_4_resumes(tmp_path):
    shutil.copy(FIXTURES / "checkpoint-v4.safetensors", tmp_path / "checkpoint.safetensors")
    resumed = run(tmp_path, 4, **own_method(network()), resume=True)
    stored = fp.load(FIXTURES / "network-v4.safetensors", into=network())
    torch.testing.assert_close(resumed.state_dict(), stored.state_dict(), atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"loss": lambda x, batch: (x - batch["x"]).square().mean()}, "the loss"),
        ({"noise": fp.noise.Gaussian(0.2)}, "the noise"),
        ({"physics": fp.physics.Blur(torch.tensor([[0.3, 0.7]]))}, "the physics"),
        ({"data": list(CLEAN.flip(2) / 2)}, "the data"),
        ({"optimizer": torch.optim.RMSprop}, "the optimizer"),
        ({"learning_rate": 1.0}, "learning_rate"),
        ({"loss": lambda x, batch: (x - batch["y"]).abs().mean()}, "the loss"),
        ({"physics": fp.physics.Blur(torch.tensor([[0.5, -0.5]]))}, "the physics"),
        ({"scheduler": lambda part: StepLR(part, 1)}, "the scheduler"),
        ({"model": fp.networks.ADMM(ProvedDenoiser(width=8, depth=1))}, "the model"),
    ],
)
def test_a_resume_refuses_another_problem(tmp_path, change, cause):
    first = {"loss": l1, "noise": fp.noise.Gaussian(0.1), "data": list(CLEAN)}
    first |= {"physics": fp.physics.Blur(torch.tensor([[0.5, 0.5]]))}
    run(tmp_path, 1, **first)
    with pytest.raises(ValueError, match=cause):
        run(tmp_path, 2, resume=True, **first | change)


def test_a_function_is_known_by_what_it_reads_and_not_by_what_it_counts():
    def made(power=1, mask=MASKS, criterion=nn.L1Loss, rate=0.1, steps=0, calls=0):
        config, measure = argparse.Namespace(rate=rate, steps=steps), criterion()

        def loss(x, batch):
            nonlocal calls
            calls += 1
            return config.rate * measure(x * mask, batch["x"]) ** power

        return json.loads(json.dumps(identity(loss)))

    assert is_same(made(steps=9, calls=4), made())
    for change in ({"power": 2}, {"mask": ~MASKS}, {"criterion": nn.MSELoss}, {"rate": 0.2}):
        assert not is_same(made(**change), made()), change


def test_a_resume_with_the_same_objects_keeps_frozen_layers_and_the_schedule(tmp_path):
    found = []
    for name, stops in (("whole", [5]), ("parts", [2, 5])):
        torch.manual_seed(0)
        free = nn.Sequential(nn.Conv2d(1, 1, 1), nn.BatchNorm2d(1).eval())
        model = HalfQuadratic(free, mode="unrolled", max_iter=2)
        options = {"optimizer": torch.optim.SGD(model.parameters(), 0.1), "resume": True}
        for stop in stops:
            run(
                tmp_path / name, stop, model, scheduler=lambda part: StepLR(part, 1, 0.5), **options
            )
        found.append(model.state_dict())
    torch.testing.assert_close(*found, atol=0, rtol=0)


class Root(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(1))

    def forward(self, y):
        return self.gain.sqrt() * y


def test_a_run_that_has_diverged_resumes_at_a_lower_rate(tmp_path):
    options = {"data": [(9 * x, x) for x in CLEAN], "physics": None, "checkpoint_every": 1}
    with pytest.raises(FloatingPointError, match="lower learning rate"):
        run(tmp_path, 99, Root(), learning_rate=0.5, **options)
    step = read_checkpoint(tmp_path / "checkpoint.safetensors").step
    assert 0 < run(tmp_path, step + 3, Root(), learning_rate=1e-3, resume=True, **options).gain < 1


def test_it_trains_without_truth_under_deepinvs_splitting_loss(tmp_path):
    import deepinv as dinv

    splitting, model = dinv.loss.SplittingLoss(split_ratio=0.7, eval_n_samples=1), network()
    adapted, before = splitting.adapt_model(model), copy.deepcopy(model.state_dict())
    run(
        tmp_path,
        3,
        adapted,
        [{"y": item["y"], "mask": item["mask"]} for item in ITEMS],
        physics=lambda batch: dinv.physics.Inpainting((1, 12, 12), batch["mask"].float()),
        loss=lambda x, batch: splitting(x, batch["y"], batch["physics"], adapted),
    )
    assert not torch.equal(
        model.denoisers[0].denoiser.level.raw, before["denoisers.0.denoiser.level.raw"]
    )
    assert events(tmp_path / "logs").Scalars("validation/loss_pairs")[0].value > 0


def test_a_mask_that_the_model_holds_trains_through_the_simulation(tmp_path):
    model = network()
    model.mask = nn.Parameter(torch.full((12, 12), 0.5))
    run(tmp_path, 2, model, [{"x": x} for x in CLEAN], physics=lambda batch: Inpainting(model.mask))
    assert (model.mask != 0.5).all()


def test_own_modules_get_their_pairs_as_given_and_are_scored_on_them(tmp_path):
    for name, value in (("clean", 200), ("dark", 50)):
        (tmp_path / name).mkdir()
        for n in range(3):
            pixels = np.linspace(0, value, 256).reshape(16, 16).astype(np.uint8)
            Image.fromarray(pixels).save(tmp_path / name / f"{n}.png")
    options = {"inputs": tmp_path / "dark", "physics": None, "patch": 16, "learning_rate": 1e-9}
    run(tmp_path / "run", 1, Root(), tmp_path / "clean", **options)
    for tag in ("train/psnr_pairs", "validation/psnr_pairs"):
        assert events(tmp_path / "run/logs").Scalars(tag)[0].value == pytest.approx(9.4, abs=0.1)


def test_bare_solvers_compiled_models_arrays_and_noise_that_is_no_data(tmp_path):
    class Law(fp.noise.Noise):
        def variance(self, signal):
            return 0.01 * signal.abs() + 1e-4

    blur, arrays = fp.physics.Blur(torch.ones(2, 2) / 4), list(CLEAN.numpy())
    solver = fp.AffineHullIteration(
        [fp.physics.DataGradient(blur), ProvedDenoiser(width=8)], tol=1e-2
    )
    run(tmp_path / "solver", 1, solver, arrays, physics=blur)
    model = Root()
    run(
        tmp_path / "compiled",
        2,
        torch.compile(model, backend="eager"),
        arrays,
        physics=None,
        noise=Law(),
        workers=1,
    )
    assert 1 != fp.load(tmp_path / "compiled", into=Root()).gain == model.gain


def test_solves_that_do_not_converge_are_spoken_of(tmp_path, capsys):
    run(tmp_path, 2, HalfQuadratic(ProvedDenoiser(width=8), max_iter=2))
    assert "100% of the solves did not converge" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"data": [{"y": x} for x in CLEAN]}, "a loss of your own"),
        ({"data": [{"image": x} for x in CLEAN]}, 'a measurement "y"'),
        ({"loss": lambda x, batch: 1.0}, "real tensor"),
        ({"loss": lambda x, batch: x.detach().sum()}, "no weight"),
        ({"optimizer": torch.optim.Adam(Root().parameters())}, "not the model's"),
        ({"scheduler": torch.optim.lr_scheduler.ReduceLROnPlateau}, "step alone"),
        ({"average": 1.0}, "decay"),
    ],
)
def test_bad_input_is_named(tmp_path, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        run(tmp_path, 1, **options)
