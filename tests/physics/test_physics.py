import numpy as np
import pytest
import torch
from helpers import dense
from PIL import Image
from scipy import ndimage, signal

import torchfp as fp
from torchfp import physics

pytestmark = pytest.mark.usefixtures("double")


def mask(*shape):
    return torch.rand(*shape) < 0.6


CASES = {
    "identity": (lambda: physics.Identity(), (1, 4, 5), True),
    "blur": (lambda: physics.Blur(torch.randn(3, 4)), (2, 5, 6), True),
    "blur wider than the image": (lambda: physics.Blur(torch.randn(7, 6)), (1, 3, 2), True),
    "open blur": (lambda: physics.Blur(torch.randn(4, 3), "open"), (1, 7, 6), False),
    "inpainting": (lambda: physics.Inpainting(mask(4, 5)), (2, 4, 5), True),
    "downsample": (lambda: physics.Downsample(2), (1, 8, 6), True),
    "downsample by 3": (lambda: physics.Downsample(3, torch.randn(4, 5)), (1, 9, 6), True),
    "open downsample": (
        lambda: physics.Downsample(2, torch.randn(4, 5), "open"),
        (1, 10, 8),
        False,
    ),
    "mosaic": (lambda: physics.Mosaic("GRBG"), (3, 3, 5), True),
    "fourier": (lambda: physics.Fourier(mask(4, 5)), (1, 4, 5), True),
    "real fourier": (lambda: physics.Fourier(mask(4, 5), real=True), (1, 4, 5), True),
    "centered fourier": (
        lambda: physics.Fourier(mask(4, 5), real=True, centered=True),
        (1, 4, 5),
        True,
    ),
    "composition": (
        lambda: physics.Composition(
            physics.Blur(torch.rand(3, 3)), physics.Inpainting(2.0 * mask(4, 5))
        ),
        (1, 4, 5),
        False,
    ),
    "multi-coil": (
        lambda: physics.MultiCoil(2.0 * mask(4, 5), torch.randn(3, 4, 5, dtype=torch.cdouble)),
        (1, 4, 5),
        False,
    ),
    "multi-coil with lines": (
        lambda: physics.MultiCoil(mask(5), torch.randn(3, 4, 5, dtype=torch.cdouble)),
        (1, 4, 5),
        False,
    ),
    "non-cartesian": (
        lambda: physics.NonCartesian(
            6 * torch.rand(30, 2) - 3, (4, 5), torch.randn(2, 4, 5, dtype=torch.cdouble).sgn()
        ),
        (1, 4, 5),
        False,
    ),
    "non-cartesian volume": (
        lambda: physics.NonCartesian(6 * torch.rand(3, 40) - 3, (2, 3, 4)),
        (1, 2, 3, 4),
        False,
    ),
    "parallel beam": (lambda: physics.Tomography([0, 17, 45, 90, 200], 5), (2, 5, 5), False),
    "fan beam off centre": (
        lambda: physics.Tomography(
            360 * torch.rand(7), 6, source_distance=9, detector_distance=4, center=3.3
        ),
        (1, 6, 6),
        False,
    ),
    "estimated": (
        lambda: physics.LinearFunction(lambda x: x.diff(dim=3), (1, 3, 5)),
        (1, 3, 5),
        False,
    ),
    "nonnegative": (
        lambda: physics.LinearFunction(lambda x: x.cumsum(3), (1, 3, 5), nonnegative=True),
        (1, 3, 5),
        False,
    ),
}


def real(x):
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


@pytest.mark.parametrize("name", CASES)
def test_adjoint_norm_and_inverse_against_the_dense_matrix(name):
    build, shape, exact = CASES[name]
    operator = build()
    of_complex = name.startswith(("fourier", "multi-coil", "non-cartesian"))
    x = torch.randn(1, *shape, dtype=torch.complex128 if of_complex else torch.float64)
    y, bound = torch.randn_like(operator(x)), operator.bind(x)
    matrix = dense(operator if x.is_complex() else lambda v: real(operator(v)), x)
    flat = y.flatten() if x.is_complex() else real(y).flatten()
    assert operator.blank(y).shape == operator.first_guess(y).shape == x.shape
    torch.testing.assert_close(operator.adjoint(y).flatten(), matrix.mH @ flat)
    norm = torch.linalg.matrix_norm(matrix, 2)
    assert norm * (1 - 1e-14) <= operator.norm_bound(x) <= 2 * norm

    identity = torch.eye(x.numel())
    excess = (dense(bound.inverse(3.0), x).inverse() - identity) / 3 - matrix.mH @ matrix
    assert bound.exact is exact
    assert torch.linalg.eigvalsh(excess).min() > -1e-9
    if exact:
        assert excess.abs().max() < 1e-9
    if bound.normal is not None:
        torch.testing.assert_close(dense(bound.normal, x), matrix.mH @ matrix)
    prox = torch.linalg.solve(identity + 3 * matrix.mH @ matrix, x.flatten() + 3 * matrix.mH @ flat)
    torch.testing.assert_close(physics.DataProx(operator, 3.0)(x, y).flatten(), prox)
    assert (physics.DataProx(operator).facts().error_decay is None) is exact


@pytest.mark.parametrize("size", [(3, 3), (4, 4), (2, 5), (1, 1)])
def test_blur_is_true_convolution_about_its_centre(size):
    kernel, x = torch.randn(size), torch.randn(1, 1, 9, 8)
    circular, valid = physics.Blur(kernel)(x), physics.Blur(kernel, "open")(x)
    np.testing.assert_allclose(
        circular[0, 0], ndimage.convolve(x[0, 0], kernel, mode="wrap"), atol=1e-12
    )
    np.testing.assert_allclose(valid[0, 0], signal.convolve2d(x[0, 0], kernel, "valid"), atol=1e-12)
    torch.testing.assert_close(physics.Blur(kernel, "open").frame(circular), valid)


def test_each_sample_may_have_its_own_kernel():
    kernels, x = torch.rand(2, 3, 3), torch.randn(2, 3, 6, 6)
    torch.testing.assert_close(physics.Blur(kernels)(x)[1:], physics.Blur(kernels[1])(x[1:]))


@pytest.mark.parametrize("scale", [2, 3])
def test_default_downsampling_is_that_of_image_editors(scale):
    x = torch.rand(1, 1, 36, 36)
    expected = np.asarray(
        Image.fromarray(x[0, 0].float().numpy()).resize((36 // scale,) * 2, Image.BICUBIC)
    )
    np.testing.assert_allclose(
        physics.Downsample(scale)(x)[0, 0, 3:-3, 3:-3], expected[3:-3, 3:-3], atol=1e-6
    )


def test_mosaic_reads_its_pattern():
    colours = torch.tensor([1.0, 2.0, 3.0]).reshape(1, 3, 1, 1).expand(1, 3, 2, 2)
    assert physics.Mosaic("GBRG")(colours).flatten().tolist() == [2, 3, 1, 2]


def test_data_gradient_and_prox_solve_the_same_lasso():
    blur, y, x0 = (
        physics.Blur(torch.tensor([[2.0, 0.5]])),
        torch.randn(2, 1, 4, 4),
        torch.zeros(2, 1, 4, 4),
    )
    explicit = fp.AffineHullIteration(
        [physics.DataGradient(blur), fp.operators.L1(0.5 / 2.5**2)], tol=1e-11
    )
    implicit = fp.splitting.douglas_rachford(
        physics.DataProx(blur), fp.operators.L1(0.5), tol=1e-11
    )
    torch.testing.assert_close(explicit(x0, y), implicit(x0, y))
    assert explicit.certificate().evidence == implicit.certificate().evidence == "proved"


def test_an_estimated_norm_is_not_certified():
    y, tv = torch.rand(1, 1, 6, 6), fp.priors.TotalVariation(0.05)
    with torch.inference_mode():
        guessed = fp.restore(y, physics.LinearFunction(torch.neg, (1, 6, 6)), model=tv)
    declared = fp.restore(y, physics.LinearFunction(torch.neg, (1, 6, 6), norm=1), model=tv)
    assert not guessed.certificate.guaranteed
    assert "only estimated" in str(guessed.certificate)
    assert declared.certificate.guaranteed
    torch.testing.assert_close(guessed.x, -fp.restore(y, model=tv).x, atol=5e-3, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: physics.Blur(torch.zeros(3, 3)), "all zeros"),
        (lambda: physics.Blur(torch.full((3, 3), torch.nan)), "NaN"),
        (lambda: physics.Blur(torch.ones(3)), r"\(h, w\)"),
        (lambda: physics.Blur(torch.ones(3, 3), "reflect"), "boundary"),
        (lambda: physics.Blur(torch.ones(3, 2, 2))(torch.ones(2, 1, 4, 4)), "3 samples"),
        (lambda: physics.Inpainting(torch.ones(3, 3))(torch.ones(1, 1, 4, 4)), "mask is 3×3"),
        (lambda: physics.Downsample(2)(torch.ones(1, 1, 5, 4)), "divided"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
