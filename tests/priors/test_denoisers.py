import pytest
import torch
import torch.nn.functional as F
from helpers import tiny

import torchfp as fp
from torchfp.layers.bank import FilterBank, bands, strips

pytestmark = pytest.mark.usefixtures("double")
KINDS = [("guided", 1), ("guided", 3), ("convex", 1), ("convex", 3)]


@pytest.mark.parametrize("shape", [(1, 1), (2, 7), (8, 9)])
@pytest.mark.parametrize(("kind", "channels"), KINDS)
def test_the_jacobian_is_that_of_a_prox_for_any_weights(kind, channels, shape):
    model = tiny(kind, channels)
    for weight in model.parameters():
        weight.data.add_(torch.randn_like(weight) * 0.2)
    guide = torch.rand(1, channels, *shape)
    prox, x = model.bind_prox(0.3, guide), 0.5 + 0.01 * torch.randn_like(guide)
    jacobian = torch.autograd.functional.jacobian(lambda v: prox.apply(v, 0), x).reshape(
        x.numel(), -1
    )
    torch.testing.assert_close(jacobian, jacobian.T)
    assert torch.linalg.eigvalsh(jacobian).min() >= -1e-9
    assert torch.linalg.eigvalsh(jacobian).max() <= 1 + 1e-9
    with torch.no_grad():
        shortcut = prox.linearize(x, 0)(u := torch.randn_like(x))
    torch.testing.assert_close(shortcut.flatten(), jacobian @ u.flatten())


@pytest.mark.parametrize("tile_bytes", [1, 768 * 1024])
@pytest.mark.parametrize(("batch", "channels", "size"), [(1, 1, 7), (3, 3, 5), (2, 1, 9)])
def test_fast_paths_equal_plain_convolutions(batch, channels, size, tile_bytes, monkeypatch):
    monkeypatch.setattr(strips, "_TILE_BYTES", tile_bytes)
    monkeypatch.setattr(strips, "_STRIP", 16 if tile_bytes == 1 else 272)
    filters, limits = (
        torch.randn(6, channels, size, size, requires_grad=True),
        torch.rand(6, requires_grad=True),
    )
    x, r = torch.randn(batch, channels, 34, 40, requires_grad=True), size - 1
    maps, t = F.conv2d(x, filters), limits[:, None, None]
    slopes, bank = torch.rand_like(maps, requires_grad=True), FilterBank(filters)
    cases = [
        (FilterBank(filters, limits).clipped, maps.clamp(-t, t), limits),
        (bank.weighted(F.pixel_unshuffle(slopes, 2)), maps * slopes, slopes),
    ]
    for fast, shaped, extra in cases:
        plain = F.conv_transpose2d(shaped, filters)[..., r:-r, r:-r]
        with torch.no_grad():
            torch.testing.assert_close(fast(x), plain)
        pulls = [
            torch.autograd.grad(out.sin().sum(), (x, filters, extra), retain_graph=True)
            for out in (fast(x), plain)
        ]
        torch.testing.assert_close(*pulls)


@pytest.mark.parametrize(("kind", "channels"), KINDS)
def test_a_nan_sample_stays_out_of_its_neighbours(kind, channels):
    model, x = tiny(kind, channels), torch.rand(3, channels, 9, 12)
    x[1] = torch.nan
    with torch.no_grad():
        together = model.bind_prox(0.1, x).apply(x.clone(), 0)
        torch.testing.assert_close(together[::2], model.bind_prox(0.1, x[::2]).apply(x[::2], 0))


def test_the_guides_shortcut_equals_the_general_path():
    model, y = tiny("guided"), torch.rand(2, 1, 11, 6)
    sigma = torch.tensor([0.05, 0.2])
    torch.testing.assert_close(model(y, sigma), fp.LearnedProx(model, sigma)(y.clone(), y))


def test_opponent_filters_give_what_the_same_free_filters_give():
    free, split = (fp.priors.ConvexDenoiser(3, 5, 0.1, opponent=o).double() for o in (False, True))
    y = torch.rand(2, 3, 13, 12, dtype=torch.float64)
    with torch.no_grad():
        torch.testing.assert_close(split(y, 0.1), free(y, 0.1), atol=1e-5, rtol=0)
    for model in (free, split):
        model(y, 0.1).square().sum().backward()
    torch.testing.assert_close(split.forces.grad, free.forces.grad, atol=1e-4, rtol=1e-3)
    with pytest.raises(ValueError, match="3 channels"):
        fp.priors.ConvexDenoiser(1, opponent=True)


def test_the_convex_denoiser_is_firmly_nonexpansive_in_its_input():
    model = fp.load("convex-gray").requires_grad_(False)
    a = torch.rand(4, 1, 12, 12) * 0.3
    b = a + 0.05 * torch.randn_like(a)
    change = (
        fp.restore(a, sigma=0.1, model=model, tol=1e-8).x
        - fp.restore(b, sigma=0.1, model=model, tol=1e-8).x
    )
    assert (change.square().sum((1, 2, 3)) <= (change * (a - b)).sum((1, 2, 3))).all()
    torch.testing.assert_close(
        model(a, 0.1), fp.restore(a, sigma=0.1, model=model, tol=1e-8).x, atol=2e-3, rtol=0
    )


def test_a_guided_certificate_says_what_it_does_not_cover():
    layers = [fp.physics.DataGradient(fp.physics.Identity()), fp.LearnedProx(tiny("guided"), 0.1)]
    certificate = fp.AffineHullIteration(layers).certificate()
    assert (certificate.guaranteed, certificate.evidence) == (True, "proved")
    assert any("not certified to be nonexpansive" in item for item in certificate.assumptions)


def test_subclasses_are_declared_not_proved():
    class Mine(fp.priors.ConvexDenoiser):
        pass

    class Tilted(fp.physics.Blur):
        pass

    assert fp.LearnedProx(Mine(), 0.1).facts().evidence == "declared"
    assert fp.physics.DataProx(Tilted(torch.ones(1, 1))).facts().evidence == "declared"


@pytest.mark.parametrize("physics", [None, fp.physics.Blur(fp.physics.gaussian_kernel(0.8))])
def test_every_weight_of_a_shipped_model_gets_a_gradient(physics):
    model = fp.load("guided-gray")
    fp.restore(torch.rand(1, 1, 16, 16), physics, 0.05, model=model).x.square().sum().backward()
    missing = {name for name, weight in model.named_parameters() if weight.grad is None}
    assert missing <= ({"task_settings"} if physics is None else set())
    used = model.network_for("denoise" if physics is None else "deblur")
    idle = {name for name, weight in used.named_parameters() if not weight.grad.any()}
    assert idle == {"camera"}
    assert model.filters.grad.any()
    assert physics is None or model.task_settings.grad[0].all()


@pytest.mark.parametrize("name", ["convex-gray", "convex-color"])
def test_the_start_of_convex_denoising_saves_steps_and_keeps_the_answer(name, monkeypatch):
    model, y = fp.load(name).requires_grad_(False), torch.rand(2, 3, 20, 20)
    y = 0.5 + 0.3 * (y - 0.5) + torch.linspace(-0.3, 0.3, 20)
    warm = fp.restore(y, sigma=0.09, model=model)
    monkeypatch.setattr(model, "_rough_denoising", lambda y, level: y)
    cold = fp.restore(y, sigma=0.09, model=model)
    assert (warm.iterations < cold.iterations).all()
    assert ((warm.x - cold.x).flatten(1).norm(dim=1) <= warm.error_bound + cold.error_bound).all()


@pytest.mark.parametrize("shape", [(2, 41, 23), (1, 70, 9)])
@pytest.mark.parametrize("channels", [1, 3])
def test_bands_of_rows_give_what_the_whole_image_gives(channels, shape, monkeypatch):
    monkeypatch.setattr(bands, "_BAND_VALUES", 1)
    monkeypatch.setattr(bands, "_LEAST_ROWS", 5)
    model = fp.priors.GuidedDenoiser(channels, 5, (4, 4, 4), pull=0.1, blind=True)
    for weight in model.parameters():
        weight.data.add_(torch.randn_like(weight) * 0.1)
    guide, x = torch.rand(2, shape[0], channels, *shape[1:])

    def results():
        return model.bind_prox(0.2, guide).apply(x, 0), fp.restore(guide, model=model).x

    with torch.no_grad():
        in_bands = results()
    torch.testing.assert_close(in_bands, results())


def test_slopes_that_wait_for_their_first_use_outlive_its_mode(monkeypatch):
    model, (guide, x) = tiny("guided"), torch.rand(2, 1, 1, 70, 9)

    def gradient(prox):
        return torch.func.grad(lambda v: prox.apply(v, 0).square().sum())

    wanted = gradient(model.bind_prox(0.2, guide))(x)
    monkeypatch.setattr(bands, "_BAND_VALUES", 1)
    with torch.no_grad():
        prox = model.bind_prox(0.2, guide)
    torch.func.jvp(gradient(prox), (x,), (x,))
    torch.testing.assert_close(gradient(prox)(x), wanted)
    with torch.inference_mode():
        prox.apply(x, 0)
    prox.apply(x.requires_grad_(), 0).square().sum().backward()
    torch.testing.assert_close(x.grad, wanted)


def test_vmap_passes_through_the_guide_network_under_autocast():
    model, y = tiny("guided").float(), torch.rand(2, 1, 1, 16, 16).float()
    with torch.autocast("cpu", torch.bfloat16):
        mapped = torch.func.vmap(lambda one: model(one, 0.1))(y)
    torch.testing.assert_close(mapped[:, 0], model(y[:, 0], 0.1), atol=0.01, rtol=0)


def test_the_guided_denoiser_compiles_to_one_graph():
    model, y = tiny("guided"), torch.rand(1, 1, 16, 16)
    compiled = torch.compile(model, backend="eager", fullgraph=True)
    with torch.no_grad():
        torch.testing.assert_close(compiled(y, 0.1), model(y, 0.1))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_edges_far_above_the_noise_do_not_overflow_under_autocast(dtype):
    model, y = fp.load("guided-gray").float(), torch.rand(1, 1, 16, 16).round().float()
    with torch.autocast("cpu", dtype):
        x = model(y, 1 / 255)
    torch.testing.assert_close(x, model(y, 1 / 255), atol=1 / 255, rtol=0)
