"""MRI, against the literal sums and against simulated coils."""

import math

import pytest
import torch

import torchfp as fp
from torchfp.physics import DataGradient, DataProx, MultiCoil, NonCartesian, coil_maps
from torchfp.physics.base import MismatchWarning


def noise(*shape):
    return torch.randn(*shape, dtype=torch.get_default_dtype().to_complex())


def head(height, width, coils=6):
    """An ellipse with texture and phase, smooth maps around it, and where it is."""
    v, u = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in (height, width)), indexing="ij")
    inside = torch.hypot(u, v) < 0.8
    x = inside * (1 + 0.5 * (u * v > 0.05)) * torch.exp(1j * u)
    turn = 2 * math.pi * torch.arange(coils)[:, None, None] / coils
    maps = torch.exp(
        -((u - turn.cos()) ** 2) - (v - turn.sin()) ** 2 + 1j * (turn + u * turn.sin())
    )
    return x[None, None], maps / maps.abs().square().sum(0).sqrt(), inside


def spokes(count, side):
    turn, radii = math.pi * torch.arange(count)[:, None] / count, torch.arange(-side, side) / side
    return math.pi * torch.stack([turn.cos() * radii, turn.sin() * radii], -1).flatten(0, 1)


def literal(x, maps, points):
    places = torch.cartesian_prod(*(torch.arange(n) - n // 2 for n in x.shape[2:])).to(points)
    return (maps * x).flatten(2) @ torch.exp(-1j * (places @ points.mT)) / len(places) ** 0.5


@pytest.mark.parametrize("shape", [(4, 6), (5, 3)])
def test_both_scanners_are_the_centred_orthonormal_sum(shape, double):
    x, maps, points = noise(2, 1, *shape), noise(2, 3, *shape), 6 * torch.rand(2, 9, 2) - 3
    torch.testing.assert_close(NonCartesian(points, shape, maps)(x), literal(x, maps, points))
    grid = torch.cartesian_prod(*(2 * math.pi * (torch.arange(n) - n // 2) / n for n in shape))
    masks = torch.rand(2, *shape)
    expected = masks[:, None] * literal(x, maps, grid).unflatten(2, shape)
    torch.testing.assert_close(MultiCoil(masks, maps)(x), expected)


@pytest.mark.parametrize("shape", [(6,), (1, 6), (1, 1, 1, 6), (1, 1, 1, 6, 1)])
def test_a_mask_of_lines_stands_for_whole_columns(shape):
    x, maps, lines = noise(2, 1, 6, 6), noise(3, 6, 6), torch.tensor([1, 0, 1, 1, 0, 0]).bool()
    assert torch.equal(
        MultiCoil(lines.view(shape), maps)(x), MultiCoil(lines.expand(6, 6), maps)(x)
    )


def through(kind, mode, physics, y):
    step = DataGradient(physics) if kind == "gradient" else DataProx(physics, 0.7)
    options = {"max_iter": 3} if mode == "unrolled" else {"tol": 1e-11}
    solver = fp.AffineHullIteration([step, fp.operators.SquaredL2(2.0)], mode=mode, **options)
    return solver(physics.adjoint(y), y)


@pytest.mark.parametrize("mode", ["unrolled", "equilibrium"])
@pytest.mark.parametrize("kind", ["gradient", "prox"])
def test_gradients_reach_masks_maps_trajectories_and_data(kind, mode, double):
    def cartesian(mask, maps, y):
        return through(kind, mode, MultiCoil(mask, maps), y)

    def free(points, maps, y):
        return through(kind, mode, NonCartesian(points, (3, 4), maps), y)

    cases = {
        cartesian: (torch.rand(2, 3, 4), noise(2, 2, 3, 4), noise(2, 2, 3, 4)),
        free: (6 * torch.rand(7, 2) - 3, noise(2, 2, 3, 4), noise(2, 2, 7)),
    }
    for fn, inputs in cases.items():
        assert torch.autograd.gradcheck(fn, [v.requires_grad_() for v in inputs], fast_mode=True)


def test_the_transform_and_the_inner_solve_have_derivatives_of_every_kind(double):
    def prox(points, x, y):
        return DataProx(NonCartesian(points, (2, 3)), 2.0)(x, y)

    inputs = [v.requires_grad_() for v in (torch.randn(2, 4, 2), noise(2, 1, 2, 3), noise(2, 1, 4))]
    assert torch.autograd.gradcheck(prox, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(prox, inputs, fast_mode=True)


def test_an_inner_solve_is_proved_with_a_true_error_bound_at_any_accuracy():
    x, maps, _ = head(16, 16)
    physics = MultiCoil(torch.rand(16) < 0.5, maps)
    y, shrink = physics(1e-6 * x), fp.operators.SquaredL2(0.3)
    with torch.no_grad():
        wide = y.cdouble()
        exact = fp.AffineHullIteration([shrink, DataProx(physics, 5.0)], tol=1e-12)(
            0 * x.cdouble(), wide
        )
    for accuracy in (None, 0.1):
        solver = fp.AffineHullIteration([shrink, DataProx(physics, 5.0, accuracy=accuracy)])
        found = solver.solve(0 * x, y)
        assert (found.certificate.guaranteed, found.certificate.evidence) == (True, "proved")
        assert (found.x - exact).norm() <= found.error_bound < 1e-3 * exact.norm()
    with pytest.warns(fp.ConvergenceWarning, match="conjugate gradients"):
        DataProx(physics, 100.0, max_iter=2)(x, y)


@pytest.mark.parametrize(
    ("shape", "coils", "level"), [((48, 41), 6, 0), ((40, 40), 2, 0), ((48, 48), 8, 0.1)]
)
def test_espirit_finds_the_maps_up_to_a_phase(shape, coils, level):
    x, maps, inside = head(*shape, coils)
    kspace = MultiCoil(torch.ones(shape), maps)(x)
    found = coil_maps(1e-7 * (kspace + level * torch.randn_like(kspace)))
    assert (found[0].conj() * maps).sum(0).abs()[inside].quantile(0.02) > 0.99
    torch.testing.assert_close(found.abs().square().sum(1), torch.ones(1, *shape))


def test_gridding_and_restoring_a_radial_scan():
    x, maps, _ = head(32, 32)
    whole, few = (NonCartesian(spokes(count, 32), (32, 32), maps) for count in (51, 12))
    assert (whole.first_guess(whole(x)) - x).norm() < 0.1 * x.norm()
    y = few(x) + 0.01 * torch.randn_like(few(x))
    for model in ("tv", "guided"):
        found = fp.restore(y, few, 0.007, model=model)
        assert found.certificate.evidence == "proved"
        assert (found.x - x).norm() < 0.5 * (few.first_guess(y) - x).norm()


@pytest.mark.parametrize("axes", [(-1,), (-2,), (-2, -1)])
def test_kspace_that_is_not_centred_is_named(axes):
    x, maps, _ = head(32, 32)
    physics = MultiCoil(torch.ones(32), maps)
    shifted = torch.fft.ifftshift(physics(x), axes)
    with pytest.raises(ValueError, match="not centred"):
        coil_maps(shifted)
    with pytest.warns(MismatchWarning, match="not centred"):
        DataGradient(physics)(x, shifted)


def test_other_likely_mistakes_draw_a_warning():
    (x, maps, _), lines, points = head(32, 32), torch.arange(32) % 4 == 0, spokes(20, 32)
    with pytest.warns(MismatchWarning, match="transposed"):
        MultiCoil(lines, maps).adjoint(MultiCoil(lines[:, None], maps)(x))
    with pytest.warns(MismatchWarning, match="mask is not centred"):
        shifted = MultiCoil(torch.fft.ifftshift(lines | ((torch.arange(32) - 16).abs() < 5)), maps)
        shifted.adjoint(shifted(x))
    with pytest.warns(MismatchWarning, match="cycles per pixel"):
        NonCartesian(points / (2 * math.pi), (32, 32))
    with pytest.warns(MismatchWarning, match="not centred"):
        NonCartesian(points, (32, 32)).adjoint(NonCartesian(points, (32, 32))(x).roll(32, 2))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: MultiCoil(torch.ones(4), noise(2, 4, 6)), "does not fit maps"),
        (lambda: MultiCoil(torch.ones(6), torch.ones(2, 4, 6, 2)), "view_as_complex"),
        (
            lambda: MultiCoil(torch.ones(6), noise(2, 4, 6)).adjoint(noise(1, 3, 4, 6)),
            "coils, H, W",
        ),
        (lambda: MultiCoil(torch.ones(6), noise(2, 4, 6))(torch.ones(1, 2, 4, 6)), "torch.complex"),
        (lambda: MultiCoil(torch.ones(3, 4, 6), noise(2, 4, 6))(noise(2, 1, 4, 6)), "3 samples"),
        (lambda: coil_maps(noise(1, 2, 32, 32) * (torch.arange(32) % 2)), "fully sampled"),
        (lambda: coil_maps(noise(2, 32, 32)), "B, coils, H, W"),
        (lambda: NonCartesian(16 * torch.ones(5, 2), (32, 32)), "radians per pixel"),
        (lambda: NonCartesian(torch.ones(4, 5, 2), (8, 8))(noise(1, 1, 8, 8)), "spokes"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_a_cast_keeps_the_maps_complex_and_a_slices_mask_lies_along_the_width():
    x, maps, lines = noise(1, 1, 4, 6), noise(2, 4, 6), torch.arange(6) % 2
    cast = MultiCoil(lines.view(1, 6, 1), maps).to(torch.float64)
    torch.testing.assert_close(cast(x), MultiCoil(lines, maps)(x))
