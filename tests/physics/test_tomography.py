"""Tomography, against the line integrals of Gaussians."""

import copy
import math

import pytest
import torch

import torchfp as fp
from torchfp.physics import Tomography
from torchfp.physics.base import MismatchWarning
from torchfp.physics.scanners import projector

SIZE, PIXEL, WIDTH = 48, 0.5, 2.0
BLOBS = [(4.0, -2.0), (-3.0, 5.0)]  # X and Y
FAN = {"source_distance": 40.0, "detector_distance": 20.0}


def image():
    across = (torch.arange(SIZE) - (SIZE - 1) / 2) * PIXEL
    squares = [(across - x) ** 2 + (-across[:, None] - y) ** 2 for x, y in BLOBS]
    return sum(torch.exp(-square / (2 * WIDTH**2)) for square in squares)[None, None]


def sinogram(angles, cells, cell, center, fan):
    t, turn, total = (torch.arange(cells) - center) * cell, angles.deg2rad()[:, None], 0
    for x, y in BLOBS:
        u, v = x * turn.cos() + y * turn.sin(), y * turn.cos() - x * turn.sin()
        away = (u * 60 - t * (40 + v)) / (60**2 + t**2).sqrt() if fan else u - t
        total = total + math.sqrt(2 * math.pi) * WIDTH * torch.exp(-(away**2) / (2 * WIDTH**2))
    return total[None, None]


@pytest.mark.parametrize(
    ("angles", "fan", "center"),
    [
        (torch.arange(0.0, 180, 2), False, 44.5),
        (torch.arange(0.0, 181, 2) - 70, False, 38.2),
        (torch.arange(100) * 111.246 % 360, False, 44.5),
        (torch.arange(0.0, 360, 3), False, 12.0),  # each view sees half of the object
        (torch.arange(0.0, 361, 3), True, 44.5),
        (torch.arange(270) * 4.001, True, 44.5),  # three turns that drift
        (torch.cat([torch.arange(0, 30, 0.1), torch.arange(30, 180, 3)]), False, 44.5),
        (torch.arange(300.0, 60, -2), True, 48.0),  # a short scan
    ],
)
def test_projections_and_fbp(angles, fan, center):
    options = {"pixel_size": PIXEL, "detector_size": 0.6, "center": center} | (FAN if fan else {})
    physics, y = (
        Tomography(angles, SIZE, detectors=90, **options),
        sinogram(angles, 90, 0.6, center, fan),
    )
    assert (physics(image()) - y).norm() < 0.01 * y.norm()
    assert (physics.fbp(y) - image()).norm() < 0.04 * image().norm()
    assert not physics.doubts(y)


def test_large_geometries_give_the_same_without_a_matrix(monkeypatch, double):
    x, angles = torch.randn(2, 1, 9, 9), 360 * torch.rand(11)
    stored = Tomography(angles, 9, **FAN)
    y = stored(x)
    for name in ("_STORED", "_ON_CPU", "_BLOCK"):
        monkeypatch.setattr(projector, name, 200)
    streamed = Tomography(angles, 9, **FAN)
    monkeypatch.setattr(projector, "_STORED", 2**20)
    for other in (
        streamed,
        Tomography(angles, 9, **FAN),
        Tomography(angles.requires_grad_(), 9, **FAN),
    ):
        torch.testing.assert_close(other(x), y)
        torch.testing.assert_close(other.adjoint(y), stored.adjoint(y))


def test_gradients_reach_the_data_and_the_angles(double):
    def solved(angles, y):
        physics = Tomography(angles, 4)
        layers = [fp.physics.DataGradient(physics), fp.physics.DataProx(physics)]
        return fp.AffineHullIteration(layers, mode="unrolled", max_iter=2)(physics.fbp(y), y)

    angles, y = torch.tensor([10.0, 63, 131, 170]), torch.rand(1, 1, 4, 6, requires_grad=True)
    assert torch.autograd.gradcheck(lambda y: solved(angles, y), y, fast_mode=True)
    assert torch.autograd.gradcheck(solved, (angles.clone().requires_grad_(), y), fast_mode=True)
    jacobian = torch.func.jacrev(lambda y: solved(angles, y))(y.detach())
    torch.testing.assert_close(
        jacobian, torch.autograd.functional.jacobian(lambda y: solved(angles, y), y)
    )


def test_the_projector_follows_its_angles_and_stays_out_of_copies():
    x, physics, other = image(), Tomography([0, 30], SIZE), Tomography([50, 70], SIZE)
    with torch.inference_mode():
        physics.norm_bound(x)
    twin = copy.deepcopy(physics)
    physics.load_state_dict(other.state_dict())
    assert torch.equal(physics(x), other(x))
    fp.physics.DataGradient(twin)(x.requires_grad_(), other(x)).sum().backward()
    assert x.grad.isfinite().all()


def test_restoring_a_sinogram_is_proved_and_beats_fbp():
    x, physics = (image() > 0.5).float(), Tomography(torch.arange(0, 180, 12), SIZE)
    y = physics(x) + 0.05 * torch.randn_like(physics(x))
    found = fp.restore(y, physics, noise=fp.noise.Gaussian(0.05), model="tv")
    assert (found.certificate.guaranteed, found.certificate.evidence) == (True, "proved")
    assert (found.x - x).norm() < 0.3 * (physics.fbp(y) - x).norm()


def test_radians_and_an_axis_off_centre_draw_a_warning():
    with pytest.warns(MismatchWarning, match="radians"):
        Tomography(torch.linspace(0, math.pi, 30), 8)
    angles = torch.arange(0.0, 180, 2)
    with pytest.warns(MismatchWarning, match="cell 40.0"):
        Tomography(angles, SIZE, detectors=90).fbp(sinogram(angles, 90, 0.6, 40.0, False))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Tomography(60, 8), "list of degrees"),
        (lambda: Tomography([0, 90], 8).fbp(torch.ones(1, 1, 12, 2)), "transpose"),
        (lambda: Tomography([0, 90], 8).adjoint(torch.ones(1, 1, 2, 8)), "detectors="),
        (lambda: Tomography([0, 90], 8)(torch.ones(8, 8)), r"\(B, C, 8, 8\)"),
        (lambda: Tomography([0, 90], 8, source_distance=50), "both"),
        (lambda: Tomography([0, 90], 512, **FAN), "pixel_size"),
        (lambda: Tomography([0, 90], 8, center=-2), "center"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_the_data_prox_is_accurate_at_a_large_step_and_refuses_half_precision():
    physics = Tomography(torch.arange(0, 180, 12), 16).half()
    x, y = torch.rand(1, 1, 16, 16), physics(torch.rand(1, 1, 16, 16))
    prox = fp.physics.DataProx(physics, 100.0)
    assert (prox(x, y) - prox(x.double(), y.double())).norm() < 1e-4 * x.norm()
    assert physics.angles.dtype == torch.float32
    with pytest.raises(TypeError, match="float32 or wider"):
        prox(x.half(), y.half())
