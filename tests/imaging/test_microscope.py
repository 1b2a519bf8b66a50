"""A microscope's PSF against the closed forms of diffraction."""

import numpy as np
import pytest
from scipy.special import j1

from torchfp.physics import microscope_psf


@pytest.mark.parametrize(("na", "immersion"), [(0.4, 1.0), (1.4, 1.518)])
def test_the_focus_is_airys_pattern(na, immersion):
    psf = microscope_psf((0.02, 0.03), na=na, wavelength=0.5, immersion=immersion).numpy()
    rows, columns = (np.arange(size) - size // 2 for size in psf.shape)
    v = 2 * np.pi * na / 0.5 * np.hypot(0.02 * rows[:, None], 0.03 * columns) + 1e-9
    np.testing.assert_allclose(psf / psf.max(), (2 * j1(v) / v) ** 2, atol=0.005)
    assert psf.sum() == pytest.approx(1)


def test_along_the_axis_of_a_slow_lens_it_is_a_squared_sinc():
    psf = microscope_psf((1.5, 0.2, 0.2), na=0.2, wavelength=0.5, immersion=1.33).numpy()
    line = psf[:, psf.shape[1] // 2, psf.shape[2] // 2]
    z = 1.5 * (np.arange(len(line)) - len(line) // 2)
    np.testing.assert_allclose(
        line / line.max(), np.sinc(z * 0.2**2 / (2 * 1.33 * 0.5)) ** 2, atol=0.01
    )


def test_a_closed_pinhole_squares_the_widefield_psf_and_an_open_one_sections():
    lens = {"na": 1.2, "wavelength": 0.5, "immersion": 1.33}
    wide = microscope_psf((0.02, 0.02), **lens).numpy()
    closed = microscope_psf(
        (0.02, 0.02), kind="confocal", pinhole=0.01, excitation=0.5, **lens
    ).numpy()
    spare = (len(wide) - len(closed)) // 2
    wanted = (wide[spare:-spare, spare:-spare] / wide.max()) ** 2
    np.testing.assert_allclose(closed / closed.max(), wanted, atol=0.01)
    light = {
        k: microscope_psf((0.3, 0.1, 0.1), kind=k, **lens).sum((1, 2))
        for k in ("widefield", "confocal")
    }
    kept = {kind: float(sums[len(sums) // 2 + 5] / sums.max()) for kind, sums in light.items()}
    assert (kept["widefield"] > 0.9, kept["confocal"] < 0.1) == (True, True)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"wavelength": 520}, "in µm"), ({"na": 1.4}, "above the NA"), ({"kind": "sted"}, "kind")],
)
def test_impossible_optics_are_named(changes, cause):
    with pytest.raises(ValueError, match=cause):
        microscope_psf((0.1, 0.1), **{"na": 1.0, "wavelength": 0.5, "immersion": 1.33} | changes)


def test_a_spacing_in_nanometres_is_refused():
    with pytest.raises(ValueError, match="spacing is in µm"):
        microscope_psf((300, 100, 100), na=1.2, wavelength=0.52, immersion=1.33)
