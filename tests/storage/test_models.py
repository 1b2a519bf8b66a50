import json
import pickle
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch
from helpers import photo, tiny

import torchfp as fp
from torchfp.imaging.recipes.recipe import read_recipe
from torchfp.priors.learned import SHIPPED
from torchfp.storage.models import shipped_folder
from torchfp.storage.tensors import write_tensors

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_models_are_small_carded_and_match_their_recipes(name):
    model, recipe = fp.load(name), read_recipe(name)
    assert (shipped_folder("models") / f"{name}.safetensors").stat().st_size < 10e6
    assert (shipped_folder("models") / f"{name}.md").is_file()
    assert recipe.model.build(0).config() == model.config()
    clean = photo(64, model.channels == 3)
    for sigma, gain in ((5 / 255, 1.5), (25 / 255, 7), (50 / 255, 10)):
        noisy = clean + sigma * torch.randn_like(clean)
        before = -10 * (noisy - clean).square().mean().log10()
        assert fp.psnr(fp.restore(noisy, sigma=sigma, model=name).x, clean) > before + gain


@pytest.mark.parametrize("kind", ["guided", "convex"])
def test_format_1_models_still_give_the_same_picture(kind):
    stored = safetensors.torch.load_file(FIXTURES / "results-v1.safetensors")
    model = fp.load(FIXTURES / f"{kind}-v1.safetensors")
    x = fp.restore(stored["y"], fp.physics.Blur(stored["kernel"]), 0.05, model=model, tol=1e-6).x
    torch.testing.assert_close(x, stored[kind], atol=2e-4, rtol=0)


@pytest.mark.parametrize("kind", ["guided", "averaged", "convex"])
def test_format_2_models_still_give_the_same_picture(kind):
    stored = safetensors.torch.load_file(FIXTURES / "results-v2.safetensors")
    x = fp.load(FIXTURES / f"{kind}-v2.safetensors")(stored["y"], 0.1)
    torch.testing.assert_close(x, stored[kind], atol=2e-4, rtol=0)


def test_format_3_models_still_give_the_same_picture():
    stored = safetensors.torch.load_file(FIXTURES / "results-v3.safetensors")
    model, y = fp.load(FIXTURES / "guided-v3.safetensors"), stored["y"]
    x = model.blind(y, y.isfinite(), model.reader(y), model.bank())
    torch.testing.assert_close(x, stored["guided"], atol=2e-4, rtol=0)


def test_a_stable_model_of_format_3_still_gives_the_same_picture():
    stored = safetensors.torch.load_file(FIXTURES / "results-stable-v3.safetensors")
    x = fp.load(FIXTURES / "stable-v3.safetensors")(stored["y"], 0.1)
    torch.testing.assert_close(x, stored["stable"], atol=2e-4, rtol=0)


def test_a_learnable_that_was_stored_without_its_range_still_loads(tmp_path):
    write_tensors(tmp_path / "old", {"raw": torch.ones(())}, "model", 2, {"kind": "module"})
    assert fp.load(tmp_path / "old", into=fp.Learnable(0.5)).raw == 1


def test_constraints_come_from_the_weights(tmp_path):
    model = tiny("guided")
    model.filters.data.mul_(1000)
    fp.save(model, tmp_path / "m.safetensors")
    loaded, x = fp.load(tmp_path / "m.safetensors"), photo(16)
    assert torch.equal(loaded(x, 0.1), model(x, 0.1))
    assert not fp.lipschitz.audit(fp.LearnedProx(loaded, 0.1, x), 0.5, x, steps=10).violated


@pytest.mark.parametrize(
    ("header", "weights", "message"),
    [
        ({"format_version": 5}, {}, "version 5 is newer"),
        ({"format_version": 4}, {}, "checksum"),
        ({"kind": "os.system"}, {}, "configuration is invalid"),
        ({"config": {"widths": [10**5] * 3}}, {}, "do not match"),
        ({"format": "checkpoint"}, {}, "not a torchfp model"),
        ({}, {"task_settings": torch.full((4, 4), torch.nan)}, "NaN"),
    ],
)
def test_altered_files_get_a_clear_message(tmp_path, header, weights, message):
    with safetensors.safe_open(source := FIXTURES / "guided-v1.safetensors", "pt") as file:
        info = json.loads(file.metadata()["torchfp"]) | header
    safetensors.torch.save_file(
        safetensors.torch.load_file(source) | weights, tmp_path / "m", {"torchfp": json.dumps(info)}
    )
    with pytest.raises(ValueError, match=message):
        fp.load(tmp_path / "m")


def test_truncated_and_pickled_files_are_refused(tmp_path):
    for content in ((FIXTURES / "guided-v1.safetensors").read_bytes()[:-9], pickle.dumps({}), b""):
        (tmp_path / "m").write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            fp.load(tmp_path / "m")


def test_a_changed_byte_anywhere_is_found(tmp_path):
    fp.save(tiny("convex"), path := tmp_path / "caf\udce9")
    whole = path.read_bytes()
    assert fp.load(path).config() == tiny("convex").config()
    for content in (whole[:-40] + bytes(40), whole.replace(b'softness\\": 0', b'softness\\": 1')):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="checksum"):
            fp.load(path)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_sparse_buffers_are_stored(tmp_path, layout):
    models = [torch.nn.Linear(1, 1) for _ in range(2)]
    for gain, model in enumerate(models, 1):
        model.register_buffer("matrix", (gain * torch.eye(3)).to_sparse(layout=layout))
    fp.save(models[0], tmp_path / "m")
    assert torch.equal(fp.load(tmp_path / "m", into=models[1]).matrix.to_dense(), torch.eye(3))


def test_a_mask_that_the_file_replaces_is_named(tmp_path):
    old, new = (fp.physics.DataProx(fp.physics.Inpainting(torch.eye(2) == k)) for k in range(2))
    fp.save(old, tmp_path / "m")
    with pytest.warns(UserWarning, match=r"replaced physics\.observed"):
        fp.load(tmp_path / "m", into=new)
