"""`fp.freeze`, and exported graphs run in ONNX Runtime at sizes that the exporter never saw."""

import copy
import pickle

import onnxruntime
import pytest
import torch
from helpers import command, noisy, photo, tiny
from torch import nn

import torchfp as fp
from torchfp import layers
from torchfp.operators import AveragedNetwork


def network():
    return nn.Sequential(
        fp.spectral_norm(nn.Conv2d(1, 4, 3, padding=1), 0.9),
        layers.MaxMin(),
        layers.ResidualBlock(nn.Conv2d(4, 3, 3)),
        layers.OrthogonalConv2d(4, 4, 3),
        layers.OrthogonalConvTranspose2d(4, 1, 2),
    )


class Unrolled(nn.Module):
    def __init__(self):
        super().__init__()
        step = fp.GradientStep(lambda x, y: x - y, fp.Learnable(0.5), lipschitz=1.0)
        self.solver = fp.AffineHullIteration(
            [step, AveragedNetwork(network())], mode="unrolled", max_iter=3
        )

    def forward(self, y):
        return self.solver(y, y)


def run(model, **inputs):
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(model, options)
    return torch.from_numpy(session.run(None, {k: v.numpy() for k, v in inputs.items()})[0])


def test_a_frozen_copy_computes_the_same_with_plain_weights_and_leaves_the_original():
    net, x = network(), torch.randn(2, 1, 9, 8)
    before, frozen = net(x), fp.freeze(net)
    assert type(frozen[0]) is nn.Conv2d
    assert not any(weight.requires_grad for weight in frozen.parameters())
    for same in (frozen, fp.freeze(frozen), pickle.loads(pickle.dumps(frozen)), net):
        assert torch.allclose(same(x), before, atol=1e-6)
    net(x).sum().backward()
    assert all(weight.grad is not None for weight in net.parameters())


@pytest.mark.parametrize(
    "spoil",
    [lambda net: net[0].weight.data.mul_(2), nn.Module.half, lambda net: net.half().float()],
)
def test_a_frozen_layer_keeps_its_proof_until_its_weight_changes(spoil):
    frozen = fp.freeze(network())
    assert AveragedNetwork(copy.deepcopy(frozen).double(), 1.0).facts().contraction == 0.9
    spoil(frozen)
    with pytest.raises(ValueError, match="spectral_norm"):
        AveragedNetwork(frozen)


@pytest.mark.parametrize(
    "build", [Unrolled, lambda: layers.MonotoneConv2d(1, 2, mode="unrolled", max_iter=2)]
)
def test_frozen_layers_in_an_unrolled_solver_export(build):
    model, sizes = build(), ({2: "height", 3: "width"},)
    program = torch.onnx.export(
        fp.freeze(model), (torch.rand(1, 1, 9, 11),), input_names=["y"], dynamic_shapes=sizes
    )
    y = torch.rand(1, 1, 20, 7)
    assert torch.allclose(run(program.model_proto.SerializeToString(), y=y), model(y), atol=1e-5)


@pytest.mark.parametrize("kind", ["averaged", "convex", "pulled", "stable"])
def test_the_command_exports_each_kind_of_denoiser(kind, tmp_path, capsys):
    model, path = tiny(kind, 3 if kind == "stable" else 1), tmp_path / "model.onnx"
    fp.save(model, tmp_path / "model.safetensors")
    assert command(capsys, "export", tmp_path / "model.safetensors", "--out", path)[0] == 0
    for height, width in ((32, 21), (1, 6)):
        y = noisy(photo(32, model.channels == 3), 0.1)[..., :height, :width]
        found = run(str(path), image=y, sigma=torch.tensor([0.08]))
        assert torch.allclose(found, model(y, 0.08), atol=3e-4 if kind == "convex" else 1e-5)


@pytest.mark.parametrize(
    ("model", "out", "words"),
    [
        ("tv", "a.onnx", "learned"),
        ("guided", "a.onnx", "guided-gray"),
        ("convex-gray", "a", "onnx"),
    ],
)
def test_the_command_names_what_is_wrong(model, out, words, tmp_path, capsys):
    code, _, error = command(capsys, "export", model, "--out", tmp_path / out)
    assert code == 1
    assert words in error
    assert not list(tmp_path.iterdir())
