import pytest
import torch
from torch import nn

import torchfp as fp
from torchfp.lipschitz import audit, jacobian_penalty
from torchfp.operators import AveragedNetwork


class Net(nn.Module):
    def __init__(self, body):
        super().__init__()
        self.a, self.b = (fp.spectral_norm(nn.Linear(4, 4)) for _ in range(2))
        self.narrow, self.free = fp.spectral_norm(nn.Linear(4, 1)), nn.Linear(4, 4)
        self.body = body

    def forward(self, x, y):
        return self.body(self, x, y)


def test_a_proved_network_computes_what_it_was_and_passes_the_audit():
    net = Net(lambda m, x, y: (x - m.b(torch.relu(m.a(x) + 9 * m.free(y)))) / 2)
    operator, x, y = AveragedNetwork(net, 0.25), torch.randn(5, 4), torch.randn(5, 4)
    torch.testing.assert_close(operator(x, y), 0.75 * x + 0.25 * net(x, y))
    assert fp.AffineHullIteration([operator]).certificate().evidence == "proved"
    assert not audit(lambda x: operator(x, y), 0.25, x, steps=10).violated


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda m, x, y: m.free(x), r"free \(Linear\).*spectral_norm"),
        (lambda m, x, y: x + m.a(x), "bound is 2"),
        (lambda m, x, y: x * y, "mul"),
        (lambda m, x, y: y / x, "truediv"),
        (lambda m, x, y: 1 / x, "truediv"),
        (lambda m, x, y: torch.add(y, x, alpha=3), "add"),
        (lambda m, x, y: nn.functional.mish(x), "mish"),
        (lambda m, x, y: nn.functional.leaky_relu(x, 3.0), "bound is 3"),
        (lambda m, x, y: torch.cat([x, x], 1), "bound is 1.41"),
        (lambda m, x, y: x.mul_(2), "mul_"),
        (lambda m, x, y: x if x.sum() > 0 else -x, "cannot trace"),
    ],
)
def test_what_cannot_be_bounded_is_refused_by_name(body, message):
    with pytest.raises(ValueError, match=message):
        AveragedNetwork(Net(body))


def test_sequential_layers_are_named():
    with pytest.raises(ValueError, match=r"layer 1\.0 \(BatchNorm1d\)"):
        AveragedNetwork(nn.Sequential(nn.ReLU(), nn.Sequential(nn.BatchNorm1d(3))))


def test_a_sum_that_broadcasts_is_refused():
    with pytest.raises(ValueError, match="repeats a term"):
        AveragedNetwork(Net(lambda m, x, y: m.narrow(x) + y))(torch.ones(2, 4), torch.ones(2, 4))


def test_tampering_after_the_proof_is_noticed():
    for tamper in (
        lambda layer: layer.register_forward_hook(lambda module, x, out: 5 * out),
        lambda layer: nn.utils.parametrize.remove_parametrizations(layer, "weight"),
    ):
        layer = fp.spectral_norm(nn.Conv1d(1, 1, 3, padding=1))
        solver = fp.AffineHullIteration([AveragedNetwork(layer)])
        tamper(layer)
        with pytest.raises(ValueError, match="cannot bound layer"):
            solver.certificate()


def test_an_in_place_activation_leaves_the_iterate_alone():
    x = -torch.ones(1, 2)
    assert AveragedNetwork(nn.ReLU(inplace=True))(x).tolist() == [[-0.5, -0.5]]
    assert x.tolist() == [[-1, -1]]


def test_the_audit_finds_one_bad_direction_in_many_and_never_says_proved():
    gains = torch.cat([torch.linspace(0.1, 0.9, 499), torch.tensor([1.02])])
    found = audit(lambda x: x * gains, 0.5, torch.randn(2, 500))
    a, b = found.witness
    assert found.violated
    assert (((a - b) * (2 * gains - 1)).norm(dim=1) / (a - b).norm(dim=1)).max() == pytest.approx(
        1.04, abs=2e-3
    )
    assert "not a proof" in str(audit(torch.relu, 0.5, torch.randn(2, 9), steps=5))


def test_training_with_the_penalty_makes_a_layer_averaged():
    layer = nn.Linear(5, 5)
    layer.weight.data.mul_(3)
    norm = torch.linalg.matrix_norm(2 * layer.weight.detach() - torch.eye(5), 2)
    torch.testing.assert_close(
        jacobian_penalty(layer, 0.5, torch.randn(3, 5), steps=200), (norm - 0.95) ** 2
    )
    optimiser = torch.optim.Adam(layer.parameters(), 0.03)
    for _ in range(200):
        optimiser.zero_grad()
        jacobian_penalty(layer, 0.5, torch.randn(3, 5)).backward()
        optimiser.step()
    assert torch.linalg.matrix_norm(2 * layer.weight - torch.eye(5), 2) < 1
    assert not fp.AffineHullIteration([layer]).certificate().guaranteed
