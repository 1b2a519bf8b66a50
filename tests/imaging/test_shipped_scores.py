"""Each shipped model keeps its score on one small crop. Better weights raise these figures."""

import pytest
from helpers import noisy, photo

import torchfp as fp
from torchfp.priors.learned import SHIPPED

# The physics, the noise, and whether `restore` is told of it.
TASKS = {
    "told": (fp.physics.Identity(), 0.1, True),
    "blind": (fp.physics.Identity(), 0.1, False),
    "deblur": (fp.physics.Blur(fp.physics.gaussian_kernel(1.2), "open"), 0.01, True),
}
# PSNR in dB, in the order of `TASKS`.
SCORES = {
    "averaged-color": (29.93, 29.92, 31.61),
    "averaged-gray": (28.61, 28.60, 30.08),
    "convex-color": (29.97, 29.96, 31.63),
    "convex-gray": (28.62, 28.60, 30.16),
    "energy-color": (30.54, 30.51, 31.99),
    "energy-gray": (29.13, 29.03, 30.40),
    "guided-color": (30.59, 30.57, 31.93),
    "guided-gray": (29.22, 29.07, 30.52),
    "stable-color": (30.29, 30.29, 31.81),
    "stable-gray": (28.67, 28.63, 30.09),
}


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_model_keeps_its_score(name, task):
    (physics, sigma, told), scene = TASKS[task], photo(64, name.endswith("color"))
    result = fp.restore(noisy(physics(scene), sigma), physics, sigma if told else None, model=name)
    expected = dict(zip(TASKS, SCORES[name], strict=True))[task]
    assert float(fp.psnr(result.x, physics.frame(scene))) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("colour", [False, True])
def test_an_energy_deblurs_under_the_most_noise_as_well_as_the_default(colour):
    scene, blur = photo(64, colour), fp.physics.Blur(fp.physics.gaussian_kernel(1.5))
    y = noisy(blur(scene), 0.19)
    ours, default = (fp.restore(y, blur, 0.19, model=name).x for name in ("energy", "guided"))
    assert fp.psnr(ours, scene) > fp.psnr(default, scene) - 0.3
