"""DeepInverse's denoisers as our layers, and `restore` as one of its models."""

from typing import Any

import torch
from torch import Tensor, nn

from torchfp import _state
from torchfp.interop.noises import Stacked, from_deepinv_noise
from torchfp.interop.scanners import from_deepinv_physics
from torchfp.monitoring import History
from torchfp.noise import Gaussian, Noise
from torchfp.operators.base import Averaged, store
from torchfp.priors.choice import Model
from torchfp.restoration.metrics import psnr
from torchfp.restoration.restore import restore


class _AtNoiseLevel(nn.Module):
    sigma: float | Tensor

    def __init__(self, denoiser: nn.Module, sigma: float | Tensor):
        super().__init__()
        self.denoiser, self.__name__ = denoiser, type(denoiser).__name__
        store(self, "sigma", sigma)

    def forward(self, x: Tensor) -> Tensor:
        return self.denoiser(x, self.sigma)


def from_deepinv_denoiser(
    denoiser: nn.Module, sigma: float | Tensor, alpha: float | None = None
) -> Averaged:
    """`denoiser(x, sigma)` as a layer. For a certified solve with any denoiser, see `GuidedBy`.

    Args:
        denoiser: one of `deepinv.models`, or any module that is called so.
        sigma: the noise level to call it with.
        alpha: its averaging constant, if you declare one. Without, it runs uncertified.
    """
    return Averaged(_AtNoiseLevel(denoiser, sigma), alpha)


def _noise_of(physics: Any, y: Any) -> Noise | None:
    if isinstance(y, Tensor):
        return from_deepinv_noise(physics.noise_model)
    parts = [from_deepinv_noise(member.noise_model) for member in physics.physics_list]
    if None in parts:
        raise ValueError("a part of the stacked physics has a noise model unknown here; give sigma")
    return Stacked([part for part in parts if part], [part.shape for part in y])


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
            noise, model = _noise_of(physics, y), physics.noise_model
            if getattr(model, "gain", None) is not None and not getattr(model, "normalize", True):
                y = y * _state.per_sample(
                    model.gain, y
                )  # bare counts, of an image in units of gain
                noise = type(noise)(model.gain.clone())  # type: ignore[call-arg]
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
