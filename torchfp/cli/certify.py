"""`torchfp certify`."""

import argparse
import math

import torch
from torch import Tensor

from torchfp.cli import say
from torchfp.cli.figures import photograph
from torchfp.imaging.restoration.restore import restore
from torchfp.layers import ShrinkageBlock
from torchfp.layers.bank.filters import normalised
from torchfp.lipschitz import audit
from torchfp.physics import Blur, Identity, Physics, gaussian_kernel
from torchfp.priors import EnergyDenoiser, StableDenoiser
from torchfp.priors.denoiser import LearnedDenoiser
from torchfp.priors.learned import FAMILIES, LearnedPrior
from torchfp.storage.models import load

_SENSITIVITY_STEPS, _TOL = 8, 1e-7


def sensitivity(model: LearnedPrior, y: Tensor, physics: Physics, sigma: float) -> float:
    """The largest ‖Δx‖/‖Δy‖ that power iteration finds at `y`. The true one may be larger."""
    point = y.clone().requires_grad_()
    x = restore(point, physics, sigma, model=model, tol=_TOL).x
    direction, step = torch.randn(x.shape, generator=torch.Generator().manual_seed(1)).to(x), sigma
    for _ in range(_SENSITIVITY_STEPS):
        (change,) = torch.autograd.grad(x, point, direction, retain_graph=True)
        change = change * (step / change.norm())
        direction = (
            restore(y + change, physics, sigma, model=model, tol=_TOL).x.detach() - x.detach()
        )
    return float(direction.norm()) / step


def _say_norms(model: LearnedPrior) -> None:
    parts = [part for part in model.modules() if isinstance(part, LearnedDenoiser | ShrinkageBlock)]
    banks = [normalised(part.raw_filters()) for part in parts]
    stored = max(bound for _, bound in banks)
    in_use = max(normalised(filters)[1] for filters, _ in banks)
    say(f"Norm bound of the stored filters: {stored:.6f}, derived from the weights.")
    say(f"Norm bound of the filters in use: {in_use:.6f}, at every image size.")


def run(arguments: argparse.Namespace) -> int:
    if arguments.model == "tv":
        raise ValueError("tv: certify takes a learned model")
    name = f"{arguments.model}-gray" if arguments.model in FAMILIES else arguments.model
    model = load(name).requires_grad_(False)
    say(f"{arguments.model}: {model.kind} denoiser, {model.extra_repr()}")
    facts = model.facts()
    if isinstance(model, StableDenoiser):
        say("Each block's filters are a frame of norm at most 1, at every image size.")
        print(f"Hence it is {model._pass_constant():g}-Lipschitz at any one noise level.\n")
    elif isinstance(model, EnergyDenoiser):
        print("Its energy is real analytic for any weights. Its step D need not be averaged.\n")
    else:
        _say_norms(model)
        what = "the prox of a convex function" if facts.prox else "averaged"
        print(f"Hence its step D is {what}, with α = {facts.alpha:g}.\n")

    clean, blur = (
        photograph()[:, : model.channels, 100:132, 200:232].double(),
        Blur(gaussian_kernel(1.0)),
    )
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=torch.Generator().manual_seed(0))
    print(restore(blur(clean) + 0.01 * noise, blur, 0.01, model=model).certificate, end="\n\n")
    refuted = False
    for level in () if isinstance(model, EnergyDenoiser) else (5, 25, 50):
        noisy = clean + level / 255 * noise
        step = model.bind_prox(level / 255, noisy).apply
        found = audit(lambda x, step=step: step(x, 0), facts.alpha, noisy, steps=10)  # type: ignore[misc]
        refuted |= found.violated
        say(f"Audit at sigma {level}/255. {found}")
    gain = sensitivity(model.double(), clean + 25 / 255 * noise, Identity(), 25 / 255)
    say(
        f"Measured, not proved: denoising at sigma 25/255 moves up to {gain:.2f} times "
        "as far as its input."
    )
    return int(refuted or gain > 1.001 * (model._pass_constant() or math.inf))
