import pytest
import torch
from helpers import dense, photo, tiny

import torchfp as fp
from torchfp.interop import Reconstructor, from_deepinv_denoiser, from_deepinv_physics

dinv = pytest.importorskip("deepinv")
KERNEL = fp.physics.motion_kernel(7, 20)[None, None]


def mri():
    lines = (torch.rand(32) < 0.4) | ((torch.arange(32) - 16).abs() < 3)
    return dinv.physics.MRI(mask=lines.expand(32, 32).float(), img_size=(2, 32, 32))


PHYSICS = {
    "fft blur": lambda: dinv.physics.BlurFFT((1, 32, 32), KERNEL),
    "reflected blur": lambda: dinv.physics.Blur(KERNEL, padding="reflect"),
    "mri": mri,
    "tomography": lambda: dinv.physics.Tomography(angles=20, img_width=32, normalize=False),
}


@pytest.mark.parametrize("model", ["tv", "guided"])
@pytest.mark.parametrize("name", PHYSICS)
def test_their_physics_in_our_solvers(name, model):
    theirs, x = PHYSICS[name](), photo(32, top=110, left=230)
    x = torch.cat([x, 0.3 * x], 1) if name == "mri" else x
    ours, y = from_deepinv_physics(theirs, x.shape[1:]), theirs.A(x)
    assert theirs.compute_sqnorm(x, verbose=False) ** 0.5 <= ours.norm_bound(x) * (1 + 1e-5)
    solution = fp.restore(y, ours, 0.02 if name == "tomography" else 0.003, model=model)
    assert solution.certificate.guaranteed
    assert (solution.x - x).norm() < 0.8 * (ours.first_guess(y) - x).norm()


def test_their_denoiser_is_uncertified_unless_declared():
    theirs = dinv.models.DnCNN(1, 1, depth=3, nf=4, pretrained=None)
    step, y = fp.physics.DataGradient(fp.physics.Identity()), photo(16)
    for alpha in (None, 0.5):
        solution = fp.AffineHullIteration([step, from_deepinv_denoiser(theirs, 0.1, alpha)]).solve(
            y, y
        )
        torch.testing.assert_close(solution.x, theirs(y, 0.1))
        assert solution.certificate.evidence == ("declared" if alpha else "unknown")


@pytest.mark.parametrize("name", ["guided-gray", "convex-gray"])
def test_our_model_as_their_plug_and_play_prior(name):
    x, theirs = photo(32, top=110, left=230), PHYSICS["fft blur"]()
    y = theirs.A(x) + 0.01 * torch.randn_like(x)
    prior = dinv.optim.PnP(fp.load(name))
    solver = dinv.optim.HQS(dinv.optim.L2(), prior, stepsize=4.0, sigma_denoiser=0.02, max_iter=8)
    assert fp.psnr(solver(y, theirs), x) > fp.psnr(y, x) + 2


def test_our_model_trains_under_their_trainer():
    theirs = dinv.physics.BlurFFT((1, 32, 32), KERNEL, noise_model=dinv.physics.GaussianNoise(0.03))
    images = torch.cat([photo(32, top=top) for top in (60, 100)])
    model, y = Reconstructor(tiny("guided"), tol=1e-3), theirs(images)
    before = (model(y, theirs) - images).norm().item()
    dinv.Trainer(
        model=model,
        physics=theirs,
        optimizer=torch.optim.Adam(model.parameters(), 5e-3),
        train_dataloader=torch.utils.data.DataLoader(dinv.datasets.TensorDataset(x=images), 2),
        epochs=15,
        online_measurements=True,
        device="cpu",
        save_path=None,
        verbose=False,
        show_progress_bar=False,
    ).train()
    assert (model(y, theirs) - images).norm() < 0.97 * before


def test_their_inpainting_is_as_good_as_ours():
    x, theirs = (
        photo(48),
        dinv.physics.Inpainting((1, 48, 48), 0.3, noise_model=dinv.physics.GaussianNoise(0.01)),
    )
    y = theirs(x)
    ours = fp.restore(y, fp.physics.Inpainting(theirs.mask), 0.01).x
    assert fp.psnr(Reconstructor()(y, theirs), x) > fp.psnr(ours, x) - 0.1


def test_multi_coil_mri_is_certified_by_its_coil_maps():
    x = torch.cat([photo(32), 0.2 * photo(32)], 1)
    ramps = torch.stack(
        [
            torch.linspace(0.2, 1.5, 32).expand(32, 32),
            torch.linspace(1, 0.1, 32)[:, None].expand(32, 32),
        ]
    )
    theirs = dinv.physics.MultiCoilMRI(
        mask=mri().mask, coil_maps=torch.polar(ramps, 2 * ramps)[None]
    )
    ours, y = from_deepinv_physics(theirs, (2, 32, 32)), theirs.A(x)
    assert theirs.compute_sqnorm(x, verbose=False) ** 0.5 <= ours.norm_bound(x)
    solution = fp.restore(y + 0.003 * torch.randn_like(y), ours, 0.003)
    assert (solution.certificate.guaranteed, bool(solution.converged)) == (True, True)
    assert (solution.x - x).norm() < 0.05 * x.norm()


def test_stacked_physics_with_a_noise_for_each_part():
    x, theirs = photo(64, top=60, left=230), dinv.physics
    holes = theirs.Inpainting((1, 64, 64), 0.3, noise_model=theirs.GaussianNoise(0.02))
    blur = theirs.Blur(KERNEL, noise_model=theirs.PoissonNoise(0.001))
    both = theirs.stack(holes, blur)
    y = both(x)
    understated = fp.restore(y, from_deepinv_physics(both, (1, 64, 64)), 0.02)
    assert understated.certificate.guaranteed
    assert fp.psnr(understated.x, x) > 33
    alone = [
        fp.psnr(Reconstructor()(part, each), x) for part, each in zip(y, (holes, blur), strict=True)
    ]
    assert min(alone) > 31  # also at the borders, which the cropped blur hardly sees
    assert fp.psnr(Reconstructor()(y, both), x) > max(alone) + 0.5


@pytest.mark.parametrize(
    "build",
    [
        lambda p: p.GaussianNoise(0.1),
        lambda p: p.UniformNoise(0.2),
        lambda p: p.LaplaceNoise(0.1),
        lambda p: p.PoissonNoise(0.02),
        lambda p: p.PoissonGaussianNoise(0.02, 0.1),
        lambda p: p.GammaNoise(20.0),
        lambda p: p.LogPoissonNoise(2000.0, 2.0),
    ],
)
def test_their_noise_models_map_to_ours(build):
    theirs, signal = build(dinv.physics), torch.full((1, 1, 150, 150), 0.6)
    ours = fp.interop.from_deepinv_noise(theirs)
    assert float(ours.deviation(signal).mean()) == pytest.approx(
        float(theirs(signal).std()), rel=0.03
    )


@pytest.mark.parametrize("kind", ["Blur", "BlurFFT"])
def test_a_solve_keeps_the_parameters_that_it_began_with(kind):
    x, model, found = photo(16), tiny("pulled"), []
    for change in (False, True):
        theirs = (
            dinv.physics.Blur(KERNEL.clone(), "circular")
            if kind == "Blur"
            else dinv.physics.BlurFFT((1, 16, 16), KERNEL.clone())
        )
        result = Reconstructor(model, 0.02)(theirs.A(x), theirs)
        if change:
            theirs.update_parameters(filter=KERNEL.mT.clone())
        found.append(torch.autograd.grad((result - x).square().sum(), model.filters)[0])
    torch.testing.assert_close(*found)


def test_the_trainers_convergence_curves():
    x, theirs = photo(32), PHYSICS["fft blur"]()
    result, curves = Reconstructor(sigma=0.01)(theirs.A(x), theirs, x_gt=x, compute_metrics=True)
    assert curves["psnr"] == [[pytest.approx(float(fp.psnr(result, x)))]]
    assert curves["residual"][0][-1] < curves["residual"][0][0]


def test_their_sigma_on_complex_data_is_that_of_the_modulus():
    theirs, zero = dinv.physics.GaussianNoise(0.2), torch.zeros(1, 1, 150, 150)
    for signal in (zero, zero + 0j):
        found = fp.interop.from_deepinv_noise(theirs).simulate(signal).std()
        assert float(found) == pytest.approx(float(theirs(signal).std()), rel=0.03)


def test_sequential_mri_has_its_true_adjoint_and_norm():
    mask = (torch.rand(1, 1, 4, 6, 6) < 0.5).float().expand(1, 2, 4, 6, 6).clone()
    ours, x = (
        from_deepinv_physics(dinv.physics.SequentialMRI(mask=mask), (2, 6, 6)),
        torch.rand(1, 2, 6, 6),
    )
    matrix, y = dense(ours, x), ours(x)
    torch.testing.assert_close(ours.adjoint(y).flatten(), matrix.T @ y.flatten())
    assert float(ours.norm_bound(x)) == pytest.approx(
        float(torch.linalg.matrix_norm(matrix, 2)), rel=1e-4
    )


def test_bare_counts_are_rescaled_inside_a_stack_too():
    x, theirs, found = photo(32), dinv.physics, []
    holes = theirs.Inpainting((1, 32, 32), 0.5, noise_model=theirs.GaussianNoise(0.02))
    for normalize in (True, False):
        torch.manual_seed(0)
        both = theirs.stack(holes, theirs.Denoising(theirs.PoissonNoise(0.01, normalize=normalize)))
        found.append(Reconstructor()(both(x), both))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("kind", ["sensing", "inpainting"])
def test_complex_images_keep_their_phase(kind):
    x = torch.polar(torch.full((1, 1, 16, 16), 0.5), torch.linspace(0, 2, 16).expand(1, 1, 16, 16))
    theirs = dinv.physics.Inpainting((1, 16, 16), 0.8)
    if kind == "sensing":
        theirs = dinv.physics.CompressedSensing(200, (1, 16, 16), dtype=torch.cfloat)
    assert (Reconstructor("tv", 0.003)(theirs.A(x), theirs) - x).norm() < 0.05 * x.norm()


def test_a_shipped_denoiser_takes_sigma_in_deepinvs_forms():
    model, y, levels = fp.load("averaged-gray"), torch.rand(2, 1, 8, 8), torch.tensor([0.05, 0.1])
    for sigma in (levels.tolist(), levels.numpy(), levels.view(2, 1, 1, 1).expand_as(y)):
        torch.testing.assert_close(model(y, sigma), model(y, levels))
    for sigma in (y, [0.1] * 3):
        with pytest.raises(ValueError, match="sigma"):
            model(y, sigma)
