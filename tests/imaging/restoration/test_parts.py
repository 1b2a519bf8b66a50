"""Physics × noise × prior: any three go together, in any units, with a true error bound."""

import math

import cvxpy as cp
import pytest
import torch
import torch.nn.functional as F
from helpers import dense, noisy, photo, tiny
from torch import nn

import torchfp as fp
from torchfp import physics
from torchfp.operators import Bound, Facts

SHAKE = physics.motion_kernel(7, 30)


class Scanline(physics.Physics):
    """Each row is the mean of itself and the next, and fades to the right."""

    def bind(self, x):
        gain = torch.linspace(1, 0.4, x.shape[-1], dtype=x.dtype)
        return physics.BoundPhysics(
            forward=lambda v: gain * (v + v.roll(1, -2)) / 2,
            adjoint=lambda y: gain * (y + y.roll(-1, -2)) / 2,
            norm=x.new_ones(1),
            inverse=lambda gamma: lambda v: v / (1 + gamma * gain**2),
            exact=False,
        )


class Speckle(fp.noise.Noise):
    def variance(self, signal):
        return (0.1 * signal).square() + 1e-4


class Smooth(fp.priors.Prior):
    """A gradient step on a Huber function of neighbours' differences."""

    def facts(self):
        return Facts(0.5, "declared", prox=True)

    def bind_prox(self, sigma, guide=None, task="denoise"):
        def step(x, n):
            pulls = [
                (x - x.roll(s, d)).clamp(-sigma / 2, sigma / 2) for s in (1, -1) for d in (-1, -2)
            ]
            return x - sum(pulls) / 8

        return Bound(step)

    def schedule(self, task, sigma):
        return [sigma], 0.12


def test_a_physics_a_noise_and_a_prior_from_outside_the_package():
    clean, operator, noise = photo(64), Scanline(), Speckle()
    y = noise.simulate(operator(clean))
    crude = fp.psnr(y / torch.linspace(1, 0.4, 64), clean)
    for model in (Smooth(), "guided", "tv"):
        solution = fp.restore(y, operator, noise=noise, model=model)
        assert (solution.certificate.guaranteed, solution.certificate.evidence) == (
            True,
            "declared",
        )
        assert solution.converged.all()
        assert fp.psnr(solution.x, clean) > crude + 2


@pytest.mark.usefixtures("double")
def test_a_users_prox_minimises_the_data_term_plus_its_function():
    operator, y = physics.Blur(3 * SHAKE, "open"), torch.rand(1, 1, 4, 4) - 0.3
    shrink = fp.Prox(lambda x, step: F.softshrink(x, 0.2 * step))
    solution = fp.restore(y, operator, model=shrink, tol=1e-10, max_iter=20_000)
    scene = solution.state
    matrix, u = dense(operator.prepared(y), scene).numpy(), cp.Variable(scene.numel())
    objective = cp.sum_squares(matrix @ u - y.flatten().numpy()) / 2 + 0.2 * cp.norm1(u)
    best, u.value = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL), scene.flatten().numpy()
    assert objective.value == pytest.approx(best, abs=1e-6)
    assert solution.certificate.evidence == "declared"


def test_a_users_operator_is_certified_as_far_as_its_facts_allow():
    y, blur = photo(16), physics.Blur(SHAKE)

    def soften(x):
        return 0.9 * F.avg_pool2d(x, 3, 1, 1) + 0.05

    plain = fp.restore(y, blur, model=fp.Averaged(soften, None))
    strict = fp.restore(y, blur, model=fp.Averaged(soften, None, contraction=0.9))
    assert (plain.certificate.guaranteed, strict.certificate.contraction) == (False, 0.9)
    assert (plain.x - strict.x).norm() < 0.01
    assert strict.error_bound < 0.01 < plain.error_bound


@pytest.fixture(scope="module")
def small_network():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            hidden = [m for _ in range(3) for m in (nn.Conv2d(16, 16, 3, padding=1), nn.ReLU())]
            self.body = nn.Sequential(
                nn.Conv2d(2, 16, 3, padding=1), nn.ReLU(), *hidden, nn.Conv2d(16, 1, 3, padding=1)
            )

        def forward(self, x, sigma):
            level = sigma.reshape(-1, 1, 1, 1)
            return x - level * self.body(torch.cat([5 * (x - 0.5), 5 * level.expand_as(x)], 1))

    torch.manual_seed(0)
    net, patches = (
        Net(),
        F.unfold(photo(256, top=250, left=150), 24, stride=8)[0].T.reshape(-1, 1, 24, 24),
    )
    optimiser = torch.optim.Adam(net.parameters(), 4e-3)
    for step in range(500):
        optimiser.param_groups[0]["lr"] = 4e-3 * (1 - step / 500)
        clean, sigma = patches[torch.randint(len(patches), (8,))], 0.01 + 0.15 * torch.rand(8) ** 2
        level = sigma.reshape(-1, 1, 1, 1)
        optimiser.zero_grad()
        (
            (net(clean + level * torch.randn_like(clean), sigma) - clean) / level
        ).square().mean().backward()
        optimiser.step()
    return net.requires_grad_(False)


@pytest.mark.parametrize("width", [None, 1.6])
def test_any_denoiser_guides_a_certified_solve_as_well_as_its_own_loop(small_network, width):
    blur, clean = (
        physics.Blur(SHAKE if width is None else physics.gaussian_kernel(width)),
        photo(96),
    )
    y = x = noisy(blur(clean), 0.01)
    for level in torch.logspace(math.log10(49 / 255), math.log10(0.01), 8):  # DPIR's loop
        step = physics.DataProx(blur, float(level / 0.01) ** 2 / 0.23)
        x = small_network(step(x, y), level[None])
    solution = fp.restore(y, blur, 0.01, model=fp.priors.GuidedBy(small_network))
    assert fp.psnr(solution.x, clean) > max(fp.psnr(x, clean) - 0.2, fp.psnr(y, clean) + 2)
    assert (solution.certificate.guaranteed, solution.certificate.contraction) == (True, 0.7)
    assert "Net only makes the guide" in str(solution.certificate)


def test_one_pass_of_a_network_cites_no_theorem(small_network):
    y = noisy(photo(32), 0.1)
    for model in ("guided", fp.priors.GuidedBy(small_network)):
        solution = fp.restore(y, sigma=0.1, model=model)
        claim = solution.certificate
        assert (claim.iterated, claim.guaranteed, claim.phi, claim.evidence) == (
            False,
            False,
            None,
            "unknown",
        )
        assert "one pass of a network" in str(solution.certificate)
        assert "Example" not in str(solution.certificate)
    torch.testing.assert_close(solution.x, small_network(y, torch.tensor([0.1])))


def problem(name):
    lines = (torch.arange(40) % 3 == 0) | (torch.fft.fftfreq(40).abs() < 0.1)
    operator = {
        "denoise": physics.Identity(),
        "deblur": physics.Blur(SHAKE, "open"),
        "inpaint": physics.Inpainting(torch.rand(40, 40) < 0.6),
        "mri": physics.Fourier(lines.expand(40, 40)),
    }[name]
    scene = photo(40) * (torch.exp(1j * torch.linspace(0, 1, 40)) if name == "mri" else 1)
    return noisy(operator(scene), 0.03), operator, scene


@pytest.mark.parametrize("model", ["guided", "stable", "averaged", "convex", "tv"])
@pytest.mark.parametrize("name", ["denoise", "deblur", "inpaint", "mri"])
def test_scaling_or_shifting_the_data_scales_or_shifts_the_result(name, model):
    y, operator, scene = problem(name)
    usual = fp.restore(y, operator, model=model).x
    for scale, shift in ((1e-12, 0.0), (65535.0, 50.0)):
        moved = fp.restore(
            scale * (y + operator(torch.full_like(scene, shift))), operator, model=model
        ).x
        assert (moved / scale - shift - usual).abs().square().mean().sqrt() < 1e-3


@pytest.mark.parametrize("model", ["guided", "tv"])
@pytest.mark.parametrize("gain", [1e-6, 1e4])
def test_scaling_the_operator_changes_nothing(model, gain):
    y, _, _ = problem("deblur")
    for build in (
        lambda g: physics.Blur(g * SHAKE, "open"),
        lambda g: physics.LinearFunction(
            lambda x: F.conv2d(x, g * SHAKE[None, None]), (1, 40, 40), nonnegative=True
        ),
    ):
        usual, scaled = (fp.restore(g * y, build(g), 0.03 * g, model=model).x for g in (1.0, gain))
        assert (scaled - usual).square().mean().sqrt() < 1e-3


@pytest.mark.parametrize("offset", [0.0, 200.0])
@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("denoise", "tv"),
        ("denoise", "convex"),
        ("deblur", "guided"),
        ("inpaint", "guided"),
        ("mri", "guided"),
    ],
)
def test_the_error_bound_holds_and_is_under_one_grey_level_by_default(name, model, offset):
    y, operator, scene = problem(name)
    y = y + operator(torch.full_like(scene, offset))
    solution = fp.restore(y, operator, 0.03, model=model)
    wide = y.to(torch.promote_types(y.dtype, torch.float64))
    tol = 1e-7 if model == "tv" else 1e-8
    exact = fp.restore(wide, operator, 0.03, model=model, tol=tol, max_iter=9000)
    assert (solution.x - exact.x).norm() <= solution.error_bound
    if offset == 0:
        assert solution.error_bound < solution.x.numel() ** 0.5 / 255
        wanted = float(solution.error_bound) / 3
        closer = fp.restore(wide, operator, 0.03, model=model, max_error=wanted, max_iter=9000)
        assert (closer.x - exact.x).norm() <= closer.error_bound <= wanted


def test_an_explicit_weight_gives_the_same_picture_in_any_units():
    y = noisy(photo(32), 0.1)
    usual = fp.restore(y, model=fp.priors.TotalVariation(0.08)).x
    for scale, shift in ((65535.0, 0.0), (1e-20, 0.0), (1.0, 300.0)):
        x = fp.restore(y * scale + shift, model=fp.priors.TotalVariation(0.08 * scale)).x
        torch.testing.assert_close((x - shift) / scale, usual, atol=2e-3, rtol=0)


def test_a_large_hole_is_filled_before_the_solve_says_converged():
    mask = torch.ones(72, 72)
    mask[12:60, 12:60] = 0
    holes, y = physics.Inpainting(mask), photo(72) * mask
    solution = fp.restore(y, holes, 0.0, model="tv", max_iter=20_000)
    limit = fp.restore(y.double(), holes, 0.0, model="tv", mode="unrolled", max_iter=12_000)
    assert (solution.x - limit.x).abs().max() < 10 / 255


@pytest.mark.usefixtures("double")
@pytest.mark.parametrize("options", [{"nonnegative": True}, {}])
def test_the_gradient_follows_a_computed_norm(options):
    y, model = torch.rand(1, 1, 6, 6), tiny("pulled")

    def run(gain):
        blur = physics.LinearFunction(
            lambda x: F.avg_pool2d(gain * x, 3, 1, 1), (1, 6, 6), **options
        )
        return fp.restore(y, blur, 0.05, model=model, mode="unrolled", max_iter=3).x

    assert torch.autograd.gradcheck(run, torch.tensor(1.3, requires_grad=True), fast_mode=True)


def test_one_pass_of_an_averaged_network_claims_only_what_holds():
    y = noisy(photo(16), 0.1)
    assert fp.restore(y, sigma=0.1, model="averaged").certificate.phi == 0.95
    for noise in (fp.noise.Gaussian(0.1 * y.abs()), fp.noise.PoissonGaussian(0.02)):
        assert fp.restore(y, noise=noise, model="averaged").certificate.phi is None


def test_a_guided_solve_says_that_no_proof_covers_its_guide():
    y, operator, _ = problem("deblur")
    assert "nearly all of the gain" in fp.restore(y, operator, 0.03).certificate.not_covered[0]
    assert not fp.restore(y, operator, 0.03, model="tv").certificate.not_covered


@pytest.mark.parametrize("model", ["tv", "convex"])
def test_the_error_bound_holds_for_denoising_with_weights(model):
    clean, sigma = photo(24), torch.linspace(0.02, 0.15, 24).expand(1, 1, 24, 24)
    y, options = clean + sigma * torch.randn_like(clean), {"model": model, "max_iter": 20_000}
    usual = fp.restore(y, noise=fp.noise.Gaussian(sigma), **options)
    exact = fp.restore(y.double(), noise=fp.noise.Gaussian(sigma), tol=1e-9, **options)
    assert (usual.x - exact.x).norm() <= usual.error_bound < 24 / 255
