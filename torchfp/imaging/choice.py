"""From the `model` argument of `restore` to a prior."""

import os
from typing import TypeAlias

import torch

from torchfp.imaging import shipped
from torchfp.operators import Operator
from torchfp.priors.base import Prior, as_prior
from torchfp.priors.learned import FAMILIES, SHIPPED
from torchfp.priors.total_variation import TotalVariation

Model: TypeAlias = Prior | Operator | str | os.PathLike[str]


def choose_prior(model: Model, like: torch.Tensor) -> Prior:
    """`like` is an image of the kind to restore. Its channels pick among a family's models."""
    colour = "color" if like.shape[1] == 3 and not like.is_complex() else "gray"
    if isinstance(model, Prior | Operator):
        return as_prior(model).completed(lambda: shipped.by_name(f"guided-{colour}", like))
    if not isinstance(model, str | os.PathLike):
        raise TypeError(
            f"model must be a name, a path, a prior or an operator, got {type(model).__name__}; "
            "wrap a denoiser in fp.priors.GuidedBy, or declare its constant with fp.Averaged"
        )
    if model == "tv":
        return as_prior(TotalVariation(coupled=True))
    name = f"{model}-{colour}" if model in FAMILIES else model
    return (
        shipped.by_name(str(name), like) if name in SHIPPED else shipped.load(name).to(like.device)
    )
