"""`AveragedNetwork` computes what the user wrote, and bounds it truly, or refuses by name."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchfp as fp
from torchfp import priors
from torchfp.lipschitz import audit
from torchfp.operators import AveragedNetwork


class Net(nn.Module):
    def __init__(self, body):
        super().__init__()
        self.a, self.b = (fp.spectral_norm(nn.Conv2d(4, 4, 3, padding=1), 0.9) for _ in range(2))
        self.mix, self.three = nn.Parameter(torch.tensor(0.3)), nn.Parameter(torch.randn(3))
        self.gate, self.share = nn.Parameter(torch.randn(4, 1, 1)), fp.Learnable(0.3, upper=1.0)
        self.pool, self.soft, self.drop = nn.AvgPool2d(2), nn.Softplus(), nn.Dropout()
        self.act, self.norm = nn.ReLU(inplace=True), nn.BatchNorm2d(4)
        self.norm.running_var.fill_(4.0)
        self.register_buffer("divisor", torch.ones(()))
        self.body = body
        self.eval()

    def forward(self, x, y):
        return self.body(self, x, y)


def statement(m, x, y):
    h = m.a(x) + y
    m.act(h)
    return h


def skip_sees_the_write(m, x, y):
    h = m.a(x) + y
    return (m.b(m.act(h)) + h) / 2


def second_name(m, x, y):
    h = m.a(x) / 2
    alias = h
    h += y
    return h + alias


def write_under_a_view(m, x, y):
    h = m.a(x)
    flat = h.flatten(1)
    m.act(h)
    return flat.view_as(x)


def blend(m, x, y):
    return torch.sigmoid(m.mix) * m.a(x) + (1 - torch.sigmoid(m.mix)) * m.b(x + y)


def softmax_blend(m, x, y):
    w = m.three.softmax(0)
    return w[0] * x + w[1] * m.a(x) + w[2] * m.b(x)


PROVED = [
    *(statement, skip_sees_the_write, second_name, blend, softmax_blend),
    lambda m, x, y: m.a(x).reshape(x.shape[0], -1).view(x.size()).permute(0, 1, 3, 2),
    lambda m, x, y: F.pad(m.a(x)[:, :, 1:, ::1], (0, 0, 0, 1)),
    lambda m, x, y: F.pixel_shuffle(torch.cat([m.pool(x)] * 4, 1), 2),
    lambda m, x, y: F.avg_pool2d(m.soft(m.drop(x)), 3, 1, 1) + y / m.divisor.sqrt(),
    lambda m, x, y: 2 * m.norm(F.softplus(x)),
    lambda m, x, y: torch.lerp(x, m.a(x), m.share()),
    lambda m, x, y: torch.sigmoid(m.gate) * m.a(x),
]


@pytest.mark.parametrize("body", PROVED)
def test_ordinary_code_is_proved_and_runs_as_written(body):
    net, x, y = Net(body), torch.randn(2, 4, 6, 6), torch.randn(2, 4, 6, 6)
    operator = AveragedNetwork(net, 1.0)
    torch.testing.assert_close(operator(x, y), net(x.clone(), y))
    assert operator.facts().evidence == "proved"
    assert (
        audit(lambda x: operator(x, y), 1.0, x, steps=8).ratio
        <= (operator.facts().contraction or 1) + 1e-4
    )


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (write_under_a_view, "in place on memory that is read again"),
        (lambda m, x, y: x[:, [0, 0, 0, 0]], "can repeat entries"),
        (lambda m, x, y: m.mix * x, "a factor must be"),
        (lambda m, x, y: m.mix.sigmoid() * x + m.mix.sigmoid() * x, "bound is 2"),
        (lambda m, x, y: m.mix.sigmoid() * x + (1 - m.three[0].sigmoid()) * x, "bound is 2"),
        (
            lambda m, x, y: m.gate.sigmoid() * x + (1 - m.gate.sigmoid()) * x.flip(1),
            "one weight per sample",
        ),
        (lambda m, x, y: F.pad(x[..., 1:], (1, 0, 0, 0), "reflect"), "above 1"),
        (lambda m, x, y: F.softplus(x, threshold=1), "jump"),
        (lambda m, x, y: F.avg_pool2d(x, 3, 1, 1, count_include_pad=False), "border"),
        (lambda m, x, y: 3 * m.norm(x), "bound is 1.5"),
        (lambda m, x, y: x.view(torch.int32), "dtype"),
        (lambda m, x, y: x.sub(4, x) / 2, "plain operands"),
        (lambda m, x, y: x * m.mix.clamp(max=0, min=1), "a factor must be"),
        (lambda m, x, y: x.lerp(x.flip(0), y.mean((1, 2, 3), True).sigmoid()), "mix the samples"),
        (lambda m, x, y: (2 * x.chunk(1))[0] / 2, "only on tensors"),
        (lambda m, x, y: x.mean(1, True) * y.sigmoid(), "repeats a term"),
    ],
)
def test_what_would_break_the_bound_is_refused(body, message):
    with pytest.raises(ValueError, match=message):
        AveragedNetwork(Net(body))(torch.randn(2, 4, 6, 6), torch.randn(2, 4, 6, 6))


def test_modes_buffers_attributes_and_hooks_are_those_of_the_moment():
    net = Net(lambda m, x, y: m.a(x) * m.factor + F.dropout(y, 0.5, m.training) / m.divisor)
    net.factor = 1.0
    operator, x, y = AveragedNetwork(net.train(), 1.0), *torch.randn(2, 1, 4, 6, 6)
    net.eval()
    net.divisor.fill_(5)
    net.factor = 0.5
    torch.testing.assert_close(operator(x, y), net(x, y))
    assert operator.facts().contraction == pytest.approx(0.45)
    net.register_forward_hook(lambda module, inputs, out: 9 * out)
    with pytest.raises(ValueError, match="hook"):
        operator(x, y)


def test_a_normalisation_is_proved_only_while_frozen():
    operator = AveragedNetwork(Net(lambda m, x, y: m.norm(x)))
    with pytest.raises(ValueError, match=r"norm \(BatchNorm2d\).*\.eval\(\)"):
        operator.train().facts()


def test_rules_for_real_numbers_are_refused_for_complex_ones():
    with pytest.raises(ValueError, match=r"Tanh.*only for real"):
        AveragedNetwork(nn.Tanh())(torch.ones(1, 2, dtype=torch.complex64))


def test_autocast_does_not_round_a_proved_layer():
    operator, x = AveragedNetwork(fp.spectral_norm(nn.Linear(8, 8))), torch.randn(3, 8)
    with torch.autocast("cpu", torch.bfloat16):
        found = operator(x)
    assert torch.equal(found, operator(x))


class Conditioned(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x, sigma):
        return self.layer(x, sigma)


PARTS = [
    priors.MaxMin,
    lambda: priors.MonotoneActivation(4),
    lambda: priors.NoiseThreshold(4, 5.0),
    lambda: priors.ResidualBlock(nn.Linear(7, 9)),
    lambda: priors.ResidualBlock(nn.Conv2d(4, 6, 3, padding=1), priors.MonotoneActivation(6)),
    lambda: priors.ResidualBlock(
        nn.Conv2d(4, 6, (2, 3), 2, (1, 0), groups=2), priors.NoiseThreshold(6, 9.0)
    ),
    lambda: priors.ResidualBlock(nn.Conv2d(4, 6, 3, padding="same", dilation=2), nn.Tanh()),
    lambda: priors.ShrinkageBlock(3, 5, 9.0),
]


@pytest.mark.usefixtures("double")
@pytest.mark.parametrize("build", PARTS)
@pytest.mark.parametrize("spread", [0.1, 30.0])
def test_each_part_has_a_jacobian_of_norm_at_most_one_for_any_weights(build, spread):
    part = build()
    for weight in part.parameters():
        weight.data.add_(spread * torch.randn_like(weight))
    operator = AveragedNetwork(Conditioned(part), 1.0)
    x = 0.1 * torch.randn(1, 3 if isinstance(part, priors.ShrinkageBlock) else 4, 6, 7)
    jacobian = torch.autograd.functional.jacobian(lambda x: operator(x, 0.1), x, vectorize=False)
    assert torch.linalg.matrix_norm(jacobian.reshape(x.numel(), -1), 2) <= 1 + 1e-9
    torch.testing.assert_close(operator(x, 0.1), part(x, 0.1))


@pytest.mark.usefixtures("double")
def test_the_residual_block_is_its_formula_and_maxmin_keeps_the_norm():
    block, x = (
        priors.ResidualBlock(nn.Conv2d(2, 5, 3, 2, 1)),
        torch.randn(1, 2, 8, 7, requires_grad=True),
    )
    (pull,) = torch.autograd.grad(block.layer(x).relu().square().sum() / 2, x)
    torch.testing.assert_close(block(x), x - 2 * pull)
    assert priors.MaxMin()(x).norm().item() == pytest.approx(float(x.detach().norm()))
    with pytest.raises(ValueError, match="GELU is not known"):
        priors.ResidualBlock(nn.Linear(2, 2), nn.GELU())


def test_a_hook_on_a_gate_is_refused():
    net = Net(lambda m, x, y: m.share() * x)
    net.share.register_forward_hook(lambda module, inputs, out: 9 * out)
    with pytest.raises(ValueError, match="a factor must be"):
        AveragedNetwork(net)


def test_what_forward_runs_without_gradients_gets_none():
    def body(m, x, y):
        with torch.no_grad():
            encoded = m.b(y)
        return m.a(x) + encoded

    net = Net(body)
    AveragedNetwork(net)(*torch.randn(2, 1, 4, 6, 6)).sum().backward()
    assert (net.a.bias.grad is None, net.b.bias.grad is None) == (False, True)


def test_a_compiled_solve_notices_that_a_normalisations_gain_has_grown():
    torch.compiler.reset()
    norm = nn.BatchNorm1d(3).eval()
    solver = fp.AffineHullIteration([AveragedNetwork(norm)], mode="unrolled", max_iter=1)
    compiled = torch.compile(solver, backend="eager")
    compiled(torch.ones(1, 3))
    norm.weight.data.fill_(3)
    with pytest.raises(ValueError, match="above 1"):
        compiled(torch.ones(1, 3))
