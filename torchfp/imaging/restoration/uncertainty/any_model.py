"""The uncertainty of any model's result, at any strength."""

from collections.abc import Callable
from dataclasses import replace

import torch

from torchfp._support import _warnings
from torchfp.imaging.choice import Model
from torchfp.imaging.restoration.plan import Options
from torchfp.imaging.restoration.result import Restoration
from torchfp.physics import Blur3d, Fourier, Physics
from torchfp.priors import TotalVariation
from torchfp.priors.learned import FAMILIES, SHIPPED

_DEFAULT_STEPS = 1000
_IN_DOUBT = "the noise cannot be told from the scene, so the uncertainty may be far too small"


def _caveats(model: Model, physics: Physics) -> list[str]:
    caveats = []
    shipped = isinstance(model, str) and model in ("tv", *FAMILIES, *SHIPPED)
    if not (shipped or type(model) is TotalVariation):
        caveats.append(
            "the uncertainty is not calibrated for your own prior: it takes the default model's "
            "result for the best there is, so it is too large wherever yours is better"
        )
    if physics.tiling() is None and type(physics) is not Fourier:
        caveats.append(f"the uncertainty is not calibrated for {type(physics).__name__}")
    if isinstance(physics, Blur3d):
        caveats.append("the uncertainty of a deconvolved stack is rough, and often twice too large")
    return caveats


def with_uncertainty(
    solved: Callable[[Model, Options], Restoration],
    model: Model,
    options: Options,
    physics: Physics,
    reads_noise: bool,
) -> Restoration:
    """E(x − scene)² = Var(scene) + (x − E scene)², with the default result as the scene's mean."""
    is_default = isinstance(model, str) and model == "guided" and options.strength == 1
    result = solved(model, replace(options, uncertainty=is_default))
    in_doubt = reads_noise and result.found is not None and bool(result.found.caveat())
    for caveat in _caveats(model, physics) + [_IN_DOUBT] * in_doubt:
        _warnings.warn(f"{caveat}; check it against known scenes")
    if is_default:
        return result
    default = Options(
        max_iter=_DEFAULT_STEPS if options.reads else options.max_iter,
        mode=options.mode,
        reads=options.reads,
        spacing=options.spacing,
        tile=options.tile,
        uncertainty=True,
    )
    with torch.no_grad(), _warnings.ignored():
        mean = solved("guided", default)
        assert mean.uncertainty is not None
        return replace(result, uncertainty=torch.hypot(mean.uncertainty, (result.x - mean.x).abs()))
