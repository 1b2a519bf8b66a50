"""`restore` as a model of DeepInverse."""

from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _state
from torchfp.imaging.choice import Model
from torchfp.imaging.restoration.restore import restore
from torchfp.interop.noises import Stacked, from_deepinv_noise
from torchfp.interop.scanners import from_deepinv_physics
from torchfp.monitoring import History
from torchfp.monitoring.metrics import psnr
from torchfp.noise import Gaussian, Noise, PoissonGaussian


def _with_noise(physics: Any, y: Any) -> tuple[Any, Noise | None]:
    """`y` in the units of A x, and its noise there."""
    if isinstance(y, Tensor):
        model = physics.noise_model
        noise = from_deepinv_noise(model)
        if getattr(model, "gain", None) is None or getattr(model, "normalize", True):
            return y, noise
        # Bare counts are of an image in units of the gain.
        return y * _state.per_sample(model.gain, y), PoissonGaussian(model.gain.clone())
    parts, noises = zip(*map(_with_noise, physics.physics_list, y), strict=True)
    if None in noises:
        raise ValueError("a part of the stacked physics has a noise model unknown here; give sigma")
    return type(y)(list(parts)), Stacked(noises, [part.shape for part in parts])


class Reconstructor(nn.Module):
    """`restore` with deepinv's calling convention, `model(y, physics)`, as its Trainer expects.

    Args:
        model: as for `restore`.
        sigma: white noise, in place of the physics' own noise model.
        options: further arguments of `restore`.
    """

    def __init__(self, model: Model = "guided", sigma: float | None = None, **options: Any):
        super().__init__()
        self.model, self.sigma, self.options = model, sigma, options

    def forward(
        self,
        y: Any,
        physics: Any,
        update_parameters: bool = False,
        *,
        x_gt: Tensor | None = None,
        compute_metrics: bool = False,
    ) -> Any:
        """The result, and with `compute_metrics` the curves that the Trainer plots.

        `update_parameters` is part of the convention, and changes nothing here.
        """
        adapted = from_deepinv_physics(physics, physics.A_adjoint(y).shape[1:])
        options, history = dict(self.options), History()
        if self.sigma is not None:
            options["sigma"] = self.sigma
        elif "noise" not in options:
            y, noise = _with_noise(physics, y)
            options["noise"] = noise
            if isinstance(noise, Gaussian):  # deepinv's images lie in [0, 1]
                options.setdefault("data_range", 1.0)
        if compute_metrics:
            options["callback"] = history
        x = restore(y, adapted, model=self.model, **options).x
        if not compute_metrics:
            return x
        curves = {"residual": torch.stack(history.residuals, 1).tolist()}
        return x, curves if x_gt is None else curves | {"psnr": psnr(x, x_gt)[:, None].tolist()}
