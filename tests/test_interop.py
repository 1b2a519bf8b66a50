import pytest
import torch
from helpers import photo, tiny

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
