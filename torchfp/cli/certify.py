"""`torchfp certify`."""

import argparse

import torch

from torchfp.imaging.demo import photograph
from torchfp.imaging.restore import choose_prior, restore
from torchfp.lipschitz import audit
from torchfp.physics import Blur, gaussian_kernel
from torchfp.priors import LearnedDenoiser
from torchfp.priors.filters import normalised


def run(arguments: argparse.Namespace) -> int:
    model = choose_prior(arguments.model, False)
    if not isinstance(model, LearnedDenoiser):
        raise ValueError(f"{arguments.model}: certify takes a learned model")
    filters, divisor = normalised(model.raw_filters())
    print(f"{arguments.model}: {model.kind} denoiser, {model.extra_repr()}")
    print(f"Norm bound of the stored filters: {divisor:.6f}, derived from the weights.")
    print(f"Norm bound of the filters in use: {normalised(filters)[1]:.6f}, at every image size.")
    print("Hence D(x) = x − Wᵀ∇ψ(Wx) is the prox of a convex function, with α = 0.5.\n")

    clean = photograph()[:, : model.channels, 100:148, 200:248].double()
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=torch.Generator().manual_seed(0))
    print(restore(clean, Blur(gaussian_kernel(1.0)), 0.01, model=model).certificate, end="\n\n")
    refuted = False
    for level in (5, 25, 50):
        noisy = clean + level / 255 * noise
        prox = model.bind_prox(level / 255, noisy).apply
        found = audit(lambda x, prox=prox: prox(x, 0), 0.5, noisy, steps=20)  # type: ignore[misc]
        refuted |= found.violated
        print(f"Audit at sigma {level}/255. {found}")
    return int(refuted)
