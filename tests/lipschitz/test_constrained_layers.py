"""A layer under a constraint is initialised, cast, frozen and compiled as a plain one is."""

import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchfp as fp
from torchfp.operators import AveragedNetwork

X = torch.randn(4, 3, generator=torch.Generator().manual_seed(0))


def direction(weight):
    return weight.detach() / weight.detach().norm()


@pytest.mark.parametrize(
    "init",
    [nn.init.xavier_normal_, nn.init.orthogonal_, nn.init.dirac_, lambda w: w.data.uniform_()],
)
@pytest.mark.parametrize("inferring", ["never", "to write", "to build and write"])
def test_an_initialiser_works_after_the_constraint(init, inferring):
    with torch.inference_mode("build" in inferring):
        plain, layer = nn.Conv1d(3, 3, 3), fp.spectral_norm(nn.Conv1d(3, 3, 3))
    for each in (plain, layer):
        torch.manual_seed(1)
        with torch.inference_mode("write" in inferring):
            init(each.weight)
    for found in (layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        torch.testing.assert_close(direction(found.weight), direction(plain.weight))


def test_layers_are_reset_and_assigned():
    for layer in (fp.spectral_norm(nn.Linear(3, 3)), fp.layers.OrthogonalConv2d(2, 4, 3)):
        before = layer.weight.detach().clone()
        layer.reset_parameters()
        assert not torch.allclose(layer.weight, before, atol=1e-2)
    with pytest.warns(UserWarning, match="no effect"):
        nn.init.zeros_(layer.weight)
    layer = fp.layers.OrthogonalLinear(3, 3)
    nn.init.eye_(layer.weight)
    torch.testing.assert_close(layer(X), X)
    layer = fp.spectral_norm(nn.Linear(3, 3, bias=False), scale_up=False)
    layer.weight = torch.eye(3) / 4
    torch.testing.assert_close(layer(X), X / 4)


@pytest.mark.parametrize("afterwards", [False, True])
def test_a_layer_starts_at_zero_trains_and_is_stored(afterwards, tmp_path):
    layer = nn.Linear(3, 3, bias=False)
    if afterwards:
        nn.init.zeros_(fp.spectral_norm(layer, 0.9).weight)
    else:
        nn.init.zeros_(layer.weight)
        fp.spectral_norm(layer, 0.9)
    assert not layer(X).any()
    optimiser = torch.optim.Adam(layer.parameters(), 0.02)
    for _ in range(150):
        optimiser.zero_grad()
        (layer.weight - 0.3 * torch.eye(3)).square().sum().backward()
        optimiser.step()
    torch.testing.assert_close(layer(X), 0.3 * X, atol=1e-3, rtol=0)
    fp.save(layer, tmp_path / "layer")
    fresh = fp.load(tmp_path / "layer", into=fp.spectral_norm(nn.Linear(3, 3, bias=False), 0.9))
    torch.testing.assert_close(fresh(X), layer(X))


def test_the_bound_follows_a_changed_stride_or_padding():
    layer, x = nn.Conv1d(1, 1, 3, 3, bias=False), torch.ones(1, 1, 90)
    nn.init.ones_(layer.weight)
    fp.spectral_norm(layer).stride = (1,)
    assert 0.9 < layer(x).norm() / x.norm() <= 1
    layer.padding_mode, layer.padding = "replicate", (2,)
    assert layer(x).norm() / x.norm() <= 5**-0.5


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_in_sixteen_bits_the_bound_holds_and_the_scale_stays(dtype):
    torch.manual_seed(0)
    for layer in (fp.spectral_norm(nn.Linear(300, 300)), fp.layers.OrthogonalLinear(300, 300)):
        assert 0.98 < torch.linalg.matrix_norm(layer.to(dtype).weight.double(), 2) <= 1
    weight = fp.layers.OrthogonalConv2d(16, 16, 3).to(dtype).weight.detach().double()
    values = torch.linalg.svdvals(torch.fft.fft2(weight, (9, 9)).permute(2, 3, 0, 1))
    assert 0.98 < values.min() <= values.max() <= 1


def test_a_checkpoint_inside_a_layer_keeps_the_gradient():
    layer = fp.spectral_norm(nn.Linear(3, 3), 0.5)
    found = [
        torch.autograd.grad(fp.AffineHullIteration([step])(X, X).sum(), list(layer.parameters()))
        for step in (
            lambda z, y: y + layer(z),
            lambda z, y: y + checkpoint(layer, z, use_reentrant=False),
        )
    ]
    torch.testing.assert_close(*found)


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.mix = fp.spectral_norm(nn.Linear(3, 3), 0.5)
        proved = nn.Sequential(fp.layers.OrthogonalLinear(3, 3), fp.spectral_norm(nn.Linear(3, 3)))
        layers = [lambda z, y: self.mix(z) + y, AveragedNetwork(proved)]
        self.solver = fp.AffineHullIteration(layers)

    def forward(self, y):
        return self.solver(y, y)


def test_a_frozen_copy_is_independent_and_loads_another():
    model = Model()
    frozen, wanted = fp.freeze(model), model(X).detach()
    model.mix.bias.data += 1
    torch.testing.assert_close(frozen(X), wanted)
    other = fp.freeze(Model())
    other.load_state_dict(frozen.state_dict())
    torch.testing.assert_close(other(X), wanted)
    other.solver.layers[1].network[0].weight[0] *= 2
    with pytest.raises(ValueError, match="changed or rounded"):
        other(X)


@pytest.mark.parametrize("whole", [False, True])
def test_a_compiled_proof_notices_new_statistics(whole):
    torch.compiler.reset()
    norm = nn.BatchNorm1d(3, affine=False).eval()
    solver = fp.AffineHullIteration([AveragedNetwork(norm)], mode="unrolled", max_iter=2)
    compiled = torch.compile(solver, backend="eager", fullgraph=whole)
    torch.testing.assert_close(compiled(X), solver(X))
    norm.running_var = torch.full((3,), 0.01)
    with pytest.raises((ValueError, RuntimeError), match=r"above 1|have changed"):
        compiled(X)


class Written(nn.Module):
    def __init__(self, fn):
        super().__init__()
        self.fn = fn

    def forward(self, x):
        return self.fn(x)


@pytest.mark.parametrize(
    ("fn", "constant"),
    [
        (lambda x: x - x.mean((2, 3), keepdim=True), 1),
        (lambda x: x.unflatten(1, (1, 2)).sort(2).values.flatten(1, 2), 1),
        (lambda x: F.avg_pool2d(F.pad(x, (1,) * 4, "reflect"), 3, 1), 3),
        (lambda x: F.pad(x, (2, 0, 0, 0), "replicate")[..., :4], 3**0.5),
        (lambda x: F.interpolate(F.lp_pool2d(x, 2, 2), scale_factor=2), 2),
        (lambda x: torch.complex(x.imag.relu(), x.real.tanh()), 1),
    ],
)
def test_more_of_what_people_write_is_proved(fn, constant):
    x = torch.randn(2, 2, 4, 4, dtype=torch.cfloat if "imag" in fn.__code__.co_names else None)
    layer = AveragedNetwork(Written(lambda x: fn(x) * (0.9 / constant)), 1.0)
    assert layer.facts().contraction == pytest.approx(0.9)
    torch.testing.assert_close(layer(x), fn(x) * (0.9 / constant))


def test_a_compiled_network_is_read_through_its_wrapper():
    inner = nn.Sequential(fp.spectral_norm(nn.Linear(3, 3), 0.5), nn.ReLU())
    for network in (torch.compile(inner), nn.Sequential(torch.compile(inner))):
        layer = AveragedNetwork(network, 1.0)
        assert layer.facts().contraction == 0.5
        torch.testing.assert_close(layer(X), inner(X))


def test_a_custom_backward_that_would_be_lost_draws_a_warning():
    class Half(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: x / 2)

    with pytest.warns(UserWarning, match="Half"):
        AveragedNetwork(Written(Half.apply))(X)


def test_the_searches_find_the_same_in_inference_mode():
    net, found = nn.Sequential(nn.Linear(3, 3), nn.Tanh()), []
    for mode in (torch.no_grad, torch.inference_mode):
        torch.manual_seed(0)
        with mode():
            penalty = fp.lipschitz.jacobian_penalty(net, 0.2, X + 1).detach()
            found.append((float(penalty), fp.lipschitz.audit(net, 1, X + 1, steps=5).ratio))
    assert found[0][0] > 0
    assert found[1] == pytest.approx(found[0])
