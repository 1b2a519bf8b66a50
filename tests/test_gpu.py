"""A GPU against the host. `scripts/check_gpu.py` runs these with the library's packages alone."""

import contextlib

import pytest
import torch
import torch.nn.functional as F
from helpers import Cell, tiny
from parts import HULLS, LAYERS, PHYSICS
from torch import nn

import torchfp as fp

pytestmark = pytest.mark.gpu


def scene(side, channels=1, shift=0):
    """Waves with an edge across them."""
    place = (torch.arange(side) + shift) / 20
    waves = (3 * place[:, None] + place * torch.arange(1, channels + 1)[:, None, None]).sin()
    return (0.35 + 0.2 * waves + 0.3 * (place[:, None] > place))[None]


@contextlib.contextmanager
def without_waiting(device):
    if device != "cpu":
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        if device != "cpu":
            torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize("hull", HULLS, ids=repr)
def test_hulls_agree_with_the_host_and_never_wait(hull, device):
    solver = fp.AffineHullIteration(LAYERS[:-2], hull, mode="unrolled", max_iter=9)
    x0 = torch.randn(3, 8)
    moved = x0.to(device)
    with without_waiting(device):
        x = solver(moved)
    torch.testing.assert_close(x.cpu(), solver(x0), atol=1e-4, rtol=0)


def test_a_proved_cell_has_the_hosts_answer_and_gradient(device):
    solver = fp.AffineHullIteration([fp.operators.AveragedNetwork(Cell())], tol=1e-6)
    y, found = torch.randn(3, 4), []
    for where in ("cpu", device):
        x = solver.to(where)(y.to(where), y.to(where))
        gradients = torch.autograd.grad(x.square().sum(), list(solver.parameters()))
        found.append([value.cpu() for value in (x, *gradients)])
    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-4)


def test_a_part_of_the_state_may_be_left_out_of_the_loss(device):
    solver = fp.AffineHullIteration([lambda z, y: (z[1] / 2 + y, z[0] / 2)], tol=1e-6)
    y = torch.ones(2, 3, device=device, requires_grad=True)
    solver((0 * y, 0 * y), y)[1].sum().backward()
    torch.testing.assert_close(y.grad.cpu(), torch.full((2, 3), 2 / 3), atol=1e-4, rtol=0)


def test_a_write_through_data_is_kept_and_running_a_layer_never_waits(device):
    layer, x = fp.spectral_norm(nn.Linear(3, 3, bias=False)).to(device), torch.eye(3).to(device)
    layer.weight.data.copy_(x)
    torch.testing.assert_close(layer(x), x, atol=2e-3, rtol=0)
    with without_waiting(device):
        layer(layer(x))


class Attending(nn.Module):
    def forward(self, x):
        return F.scaled_dot_product_attention(x, x, x)


@pytest.mark.parametrize(
    "layer",
    [nn.RMSNorm(8), nn.LayerNorm(8), nn.BatchNorm2d(4).eval(), nn.Dropout(), Attending()],
    ids=lambda layer: type(layer).__name__,
)
def test_an_energy_has_the_hosts_proof_and_answer_in_inference_mode(layer, device):
    """A GPU runs these layers as other operations than the host does."""
    model = fp.networks.Variational(
        nn.Sequential(nn.Conv2d(1, 4, 3), layer), mode="unrolled", max_iter=3
    )
    y = torch.rand(2, 1, 10, 10)
    wanted = model.solve(y)
    model.to(device)
    with torch.inference_mode():
        found = model.solve(y.to(device))
    assert found.certificate.reason == wanted.certificate.reason
    assert (wanted.certificate.evidence == "proved") != isinstance(layer, nn.Dropout)
    if wanted.certificate.evidence == "proved":
        torch.testing.assert_close(found.x.cpu(), wanted.x, atol=1e-4, rtol=0)


@pytest.mark.parametrize("model", ["tv", "convex", "guided"])
@pytest.mark.parametrize("operator", PHYSICS, ids=lambda p: type(p).__name__)
def test_restorations_and_their_gradients_agree_with_the_hosts(operator, model, device):
    """With missing pixels, total variation may have many minimisers and then no gradient."""
    options = {"mode": "unrolled", "max_iter": 50} if model == "tv" else {"max_iter": 50_000}
    found = []
    for where in ("cpu", device):
        y = operator(scene(8, 3).double().to(where)).requires_grad_()
        x = fp.restore(y, operator, 0.05, model=model, tol=1e-7, **options).x
        found.append([x.cpu(), torch.autograd.grad(x.abs().square().sum(), y)[0].cpu()])
    torch.testing.assert_close(*found, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("sigma", [0.1, None])
def test_bfloat16_gives_the_hosts_picture(sigma, device):
    clean = scene(160)
    y = clean + 0.1 * torch.randn_like(clean)
    exact, found = (fp.restore(v, sigma=sigma).x.cpu().float() for v in (y.double(), y.to(device)))
    assert abs(fp.psnr(found, clean) - fp.psnr(exact, clean)) < 0.05


def test_training_follows_the_host(tmp_path, device):
    data, scores = [scene(24, shift=9 * k)[0] for k in range(6)], []
    for run, where in enumerate(("cpu", device)):
        torch.manual_seed(0)
        model, moved = tiny("pulled"), [image.to(where) for image in data]
        fp.train(model, moved, tmp_path / str(run), steps=5, device=where)
        scores.append(model.cpu()(data[0][None], 0.1))
    torch.testing.assert_close(*scores, atol=2e-3, rtol=0)


def test_a_run_resumes_to_the_same_weights_up_to_rounding(tmp_path, device):
    def trained(name, steps, **options):
        torch.manual_seed(0)
        model = fp.networks.HalfQuadratic(fp.networks.ProvedDenoiser(1, width=8), tol=1e-5)
        data = [scene(24, shift=9 * k)[0] for k in range(6)]
        return fp.train(model, data, tmp_path / name, steps, device=device, **options).state_dict()

    trained("parts", 2)
    parts = trained("parts", 5, resume=True)
    torch.testing.assert_close(parts, trained("whole", 5), atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", ["coils", "radial", "fan"])
def test_scanners_have_the_hosts_answer_and_gradient(kind, device):
    maps, x = torch.randn(3, 16, 16, dtype=torch.cfloat) / 3, scene(16)
    if kind == "radial":
        pytest.importorskip("finufft")
    physics = {
        "coils": lambda: fp.physics.MultiCoil(torch.arange(16) % 2, maps),
        "radial": lambda: fp.physics.NonCartesian(6 * torch.rand(200, 2) - 3, (16, 16), maps),
        "fan": lambda: fp.physics.Tomography(
            torch.arange(0, 360, 20), 16, pixel_size=0.1, source_distance=5, detector_distance=3
        ),
    }[kind]()
    layers, found = [fp.physics.DataProx(physics), fp.operators.SquaredL2()], []
    for where in ("cpu", device):
        y = physics.to(where)(x.to(where)).requires_grad_()
        answer = fp.AffineHullIteration(layers)(physics.first_guess(y), y)
        found.append([answer.cpu(), torch.autograd.grad(answer.abs().square().sum(), y)[0].cpu()])
    torch.testing.assert_close(*found, atol=1e-3, rtol=1e-3)
