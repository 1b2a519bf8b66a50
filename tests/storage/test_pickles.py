"""What version 1.2.0 pickled. A pickle names each class by the module that defined it then."""

import pickle
from pathlib import Path

import pytest
import torch

import torchfp as fp

PICKLED = Path(__file__).parents[1] / "fixtures/pickled-1.2.0.pt"


@pytest.fixture
def stored():
    return torch.load(PICKLED, weights_only=False)  # our own file


def test_pickled_models_compute_what_they_did(stored):
    assert len(stored["calls"]) == 12
    for name, (model, arguments, wanted) in stored["calls"].items():
        found = model(*arguments)
        torch.testing.assert_close(found, wanted, atol=1e-4, rtol=0, msg=f"{name}: {{}}".format)


def test_a_pickled_model_still_trains_and_stores_its_ranges(stored):
    model, arguments, _ = stored["calls"]["unrolled"]
    model(*arguments).square().sum().backward()
    assert all(weight.grad.abs().sum() > 0 for weight in model.parameters())
    assert "relaxation.range_bits" in model.state_dict()
    assert model.certificate().guaranteed


def test_pickled_noises_and_results_are_of_todays_classes(stored):
    noises = [fp.noise.Gaussian, fp.noise.PoissonGaussian, fp.noise.Camera]
    assert list(map(type, stored["noises"])) == noises
    assert type(stored["reconstructor"]) is fp.interop.Reconstructor
    assert type(stored["restoration"]) is fp.Restoration
    assert "of deviation" in str(stored["restoration"].found)


@pytest.mark.parametrize(
    ("module", "name", "wanted"),
    [
        ("files.models", "load", fp.load),
        ("jobs.api", "restore_file", fp.restore_file),
        ("noise.estimation", "estimate", fp.noise.estimate),
        ("physics.optics", "microscope_psf", fp.physics.microscope_psf),
        ("physics.shake.estimate", "estimate_kernel", fp.physics.estimate_kernel),
        ("priors.layers", "ResidualBlock", fp.layers.ResidualBlock),
        ("restoration.metrics", "psnr", fp.psnr),
        ("restoration.restore", "restore", fp.restore),
    ],
)
def test_a_pickled_function_is_found_where_it_has_moved(module, name, wanted):
    assert pickle.loads(f"ctorchfp.{module}\n{name}\n.".encode()) is wanted
