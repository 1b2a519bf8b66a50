import pytest
import torch
from helpers import operator_for, photo, tiny

import torchfp as fp
from torchfp import physics
from torchfp.imaging.noise.measuring import measure

SHAKE = physics.motion_kernel(9, 30)
TASKS = {
    "denoise": (lambda n: physics.Identity(), 0.1),
    "deblur": (lambda n: physics.Blur(SHAKE), 0.01),
    "open deblur": (lambda n: physics.Blur(SHAKE, "open"), 0.01),
    "inpaint": (lambda n: physics.Inpainting(torch.rand(n, n) < 0.5), 0.0),
    "upscale": (lambda n: physics.Downsample(2, boundary="open"), 0.002),
    "demosaic": (lambda n: physics.Mosaic(), 0.06),
}


def problem(task, side=64, colour=True):
    build, sigma = TASKS[task]
    operator, scene = build(side), photo(side, colour)
    y = operator(scene)
    return y + sigma * torch.randn_like(y), operator, sigma, operator.frame(scene)


@pytest.mark.parametrize("task", TASKS)
def test_every_task_improves_under_a_certificate_with_every_prior(task):
    y, operator, sigma, truth = problem(task)
    scores = {"start": fp.psnr(operator.frame(operator.first_guess(y)), truth)}
    for model in ("tv", "convex", "guided"):
        solution = fp.restore(y, operator, sigma, model=model)
        claim = (False, "unknown") if (task, model) == ("denoise", "guided") else (True, "proved")
        assert (solution.certificate.guaranteed, solution.certificate.evidence) == claim
        assert solution.converged.all()
        assert not solution.x.requires_grad
        scores[model] = fp.psnr(solution.x, truth)
    assert min(scores["tv"], scores["convex"]) > scores["start"]
    assert scores["guided"] > scores["tv"] + 0.5


@pytest.mark.parametrize("model", ["tv", "convex", "guided"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (3, 2), (9, 13)])
def test_every_size(model, shape):
    y = torch.rand(1, 1, *shape)
    for operator in (
        None,
        physics.Blur(SHAKE, "open"),
        physics.Mosaic(),
        physics.Downsample(2, boundary="open"),
    ):
        x = fp.restore(y, operator, model=model, max_iter=5000).x
        assert x.isfinite().all()
        assert x.shape[2:] == tuple(n * getattr(operator, "scale", 1) for n in shape)


@pytest.mark.parametrize("seed", range(3))
def test_the_convex_prior_does_not_crawl_to_values_that_lie_far_from_the_first_guess(seed):
    y = torch.rand(1, 1, 3, 2, generator=torch.Generator().manual_seed(seed))
    assert fp.restore(y, physics.Mosaic(), model="convex").converged


def test_an_open_boundary_costs_little_and_wrapping_a_photograph_costs_much():
    scene, blur = photo(128), physics.Blur(SHAKE, "open")
    circular = physics.Blur(SHAKE)(scene) + 0.01 * torch.randn_like(scene)
    y, truth = blur.frame(circular), blur.frame(scene)
    best = fp.psnr(blur.frame(fp.restore(circular, physics.Blur(SHAKE), 0.01).x), truth)
    assert fp.psnr(fp.restore(y, blur, 0.01).x, truth) > best - 1
    with pytest.warns(fp.MismatchWarning) as said:
        assert fp.psnr(fp.restore(y, physics.Blur(SHAKE), 0.01).x, truth) < best - 3
    assert 'boundary="open"' in str(said[0].message)


@pytest.mark.parametrize(
    ("model", "task"),
    [("convex", "denoise"), ("convex", "deblur"), ("guided", "deblur"), ("guided", "inpaint")],
)
def test_running_ten_times_longer_changes_nothing(model, task):
    y, operator, sigma, truth = problem(task, colour=False)
    usual = fp.restore(y, operator, sigma, model=model)
    assert usual.iterations > 1
    longer = fp.restore(
        y, operator, sigma, model=model, mode="unrolled", max_iter=10 * int(usual.iterations)
    )
    assert abs(fp.psnr(usual.x, truth) - fp.psnr(longer.x, truth)) < 0.02


@pytest.mark.parametrize("model", ["tv", "convex", "guided"])
def test_mri_with_complex_images(model):
    truth = photo(48) * torch.exp(1j * torch.linspace(0, 2, 48))
    lines = (torch.rand(48) < 0.4) | (torch.fft.fftfreq(48).abs() < 0.08)
    operator = physics.Fourier(lines.expand(48, 48))
    y = operator(truth + 0.005 * torch.randn_like(truth))
    solution = fp.restore(y, operator, 0.005, model=model)
    assert solution.certificate.guaranteed
    assert (solution.x - truth).norm() < 0.8 * (operator.adjoint(y) - truth).norm()


@pytest.mark.parametrize("task", TASKS)
def test_tiles_leave_no_seams(task):
    y, operator, sigma, _ = problem(task, 288 if task == "upscale" else 160, task == "demosaic")
    seen = []
    whole = fp.restore(y, operator, sigma, model="tv", tol=2e-5, max_iter=3000)
    tiled = fp.restore(
        y,
        operator,
        sigma,
        model="tv",
        tol=2e-5,
        max_iter=3000,
        tile=64,
        progress=lambda *p: seen.append(p),
    )
    assert seen[-1] == (4, 4)
    inside = (whole.x - tiled.x)[..., 20:-20, 20:-20]  # tiles continue the prior round a wrap
    assert inside.square().mean().sqrt() < 1 / 255


@pytest.mark.parametrize("sigma", [15 / 255, 25 / 255, 50 / 255])
@pytest.mark.parametrize("colour", [False, True])
def test_noise_is_estimated_within_fifteen_percent_even_when_clipped(sigma, colour):
    clean = photo(256, colour)
    y = ((clean + sigma * torch.randn_like(clean)).clamp(0, 1) * 255).round() / 255
    holes = physics.Inpainting(torch.rand(256, 256) < 0.5)
    assert float(measure(y).gaussian().sigma) == pytest.approx(sigma, rel=0.15)
    assert float(measure(holes(y), holes).gaussian().sigma) == pytest.approx(sigma, rel=0.25)


def test_physical_units_come_back_restored_as_well():
    y, operator, sigma, truth = problem("deblur", colour=False)
    usual = fp.psnr(fp.restore(y, operator).x, truth)
    assert fp.psnr(fp.restore(4000 * y, operator).x / 4000, truth) > usual - 0.3
    torch.testing.assert_close(
        fp.restore(255 * y, operator, sigma, data_range=255).x / 255,
        fp.restore(y, operator, sigma).x,
        atol=1e-3,
        rtol=0,
    )


@pytest.mark.usefixtures("double")
@pytest.mark.parametrize("mode", ["equilibrium", "unrolled"])
@pytest.mark.parametrize("boundary", ["circular", "open"])
@pytest.mark.parametrize("kind", ["guided", "pulled", "stable", "averaged", "convex", "tv"])
def test_gradcheck_through_restore(kind, boundary, mode):
    model = fp.priors.TotalVariation(0.002) if kind == "tv" else tiny(kind)
    y, kernel = torch.rand(1, 1, 4, 5), torch.tensor([[0.1, 0.7], [0.05, 0.15]])
    tol = 1e-11 if kind == "tv" else 1e-12
    options = {"mode": mode, "tol": tol, "max_iter": 4 if mode == "unrolled" else 20_000}

    def run(y, kernel, *weights):  # gradcheck perturbs the model's weights in place
        return fp.restore(y, physics.Blur(kernel, boundary), 0.05, model=model, **options).x

    inputs = (y.requires_grad_(), kernel.requires_grad_(), *list(model.parameters())[:2])
    assert torch.autograd.gradcheck(run, inputs, atol=1e-4, fast_mode=True)


@pytest.mark.usefixtures("double")
@pytest.mark.parametrize("kind", ["guided", "pulled", "convex", "tv"])
def test_the_operators_are_firmly_nonexpansive_in_the_metric_that_they_name(kind):
    """T = ½(I + R) in some metric, so every eigenvalue of its Jacobian is within ½ of ½."""
    blur, y = physics.Blur(torch.rand(3, 2), "open"), torch.rand(1, 1, 4, 4)
    model = fp.priors.TotalVariation(0.05) if kind == "tv" else tiny(kind)
    operator, _ = operator_for(y, blur, model, 0.02)
    bound, x = operator.bind(), 0.01 * torch.rand(3, 1, 6, 5)

    def step(x):
        if kind != "tv":
            return bound.apply(x[:1], 0).expand_as(x) * torch.tensor([1.0, 0, 0]).reshape(
                3, 1, 1, 1
            )
        return torch.cat(bound.apply(x.split(1), 0))

    values = torch.linalg.eigvals(torch.autograd.functional.jacobian(step, x).reshape(90, 90))
    assert (values - 0.5).abs().max() <= 0.5 + 1e-6
    assert operator.facts().metric


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((torch.rand(1, 1, 4, 4), None, 25), {}, ValueError, "25/255"),
        ((torch.rand(4, 4),), {}, ValueError, r"\(B, C, H, W\)"),
        ((torch.ones(1, 1, 4, 4, dtype=torch.uint8),), {}, TypeError, "floating"),
        ((torch.rand(1, 1, 4, 4),), {"model": "guided-color"}, ValueError, r"\(B, 3, H, W\)"),
        ((torch.rand(1, 1, 4, 4),), {"model": "nowhere"}, FileNotFoundError, "no such model"),
        (
            (torch.rand(1, 1, 4, 4) + 0j, physics.Fourier(torch.ones(4, 4))),
            {},
            ValueError,
            "pass sigma",
        ),
    ],
)
def test_bad_input_is_named(arguments, options, error, message):
    with pytest.raises(error, match=message):
        fp.restore(*arguments, **options)


def test_metrics_agree_with_scikit_image():
    from skimage import metrics

    a, b = photo().double(), (photo() + 0.05 * torch.randn(64, 64)).clamp(0, 1).double()
    pair = a[0, 0].numpy(), b[0, 0].numpy()
    options = {"data_range": 1, "gaussian_weights": True, "use_sample_covariance": False}
    assert float(fp.ssim(b, a)) == pytest.approx(metrics.structural_similarity(*pair, **options))
    assert float(fp.psnr(b, a)) == pytest.approx(
        metrics.peak_signal_noise_ratio(*pair, data_range=1)
    )
