"""Unrolled and deep-equilibrium networks that provably converge.

Names load on first use, so that `torchfp --help` does not wait for torch.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchfp import (
        hulls,
        interop,
        layers,
        lipschitz,
        monitoring,
        noise,
        operators,
        physics,
        priors,
        splitting,
    )
    from torchfp._parameters import Learnable
    from torchfp.files.models import load, save
    from torchfp.iteration import gradients
    from torchfp.iteration.certificate import Certificate
    from torchfp.iteration.solution import ConvergenceWarning, Solution, Step
    from torchfp.iteration.solver import AffineHullIteration
    from torchfp.jobs.api import restore_file
    from torchfp.lipschitz.freezing import freeze
    from torchfp.lipschitz.parametrization import spectral_norm
    from torchfp.operators import Averaged, GradientStep, LearnedProx, Operator, Projection, Prox
    from torchfp.physics.base import MismatchWarning
    from torchfp.restoration.metrics import psnr, ssim
    from torchfp.restoration.restore import restore
    from torchfp.restoration.result import Restoration
    from torchfp.training.api import train

__version__ = "1.2.0"

__all__ = [
    "AffineHullIteration",
    "Averaged",
    "Certificate",
    "ConvergenceWarning",
    "GradientStep",
    "Learnable",
    "LearnedProx",
    "MismatchWarning",
    "Operator",
    "Projection",
    "Prox",
    "Restoration",
    "Solution",
    "Step",
    "freeze",
    "gradients",
    "hulls",
    "interop",
    "layers",
    "lipschitz",
    "load",
    "monitoring",
    "noise",
    "operators",
    "physics",
    "priors",
    "psnr",
    "restore",
    "restore_file",
    "save",
    "spectral_norm",
    "splitting",
    "ssim",
    "train",
]

_HOMES = {
    "_parameters": ("Learnable",),
    "restoration.metrics": ("psnr", "ssim"),
    "files.models": ("load", "save"),
    "restoration.restore": ("restore",),
    "restoration.result": ("Restoration",),
    "physics.base": ("MismatchWarning",),
    "jobs.api": ("restore_file",),
    "training.api": ("train",),
    "iteration.certificate": ("Certificate",),
    "iteration.solution": ("ConvergenceWarning", "Solution", "Step"),
    "iteration.solver": ("AffineHullIteration",),
    "lipschitz.freezing": ("freeze",),
    "lipschitz.parametrization": ("spectral_norm",),
    "operators": ("Averaged", "GradientStep", "LearnedProx", "Operator", "Projection", "Prox"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'torchfp' has no attribute {name!r}")
        home = next((home for home, names in _HOMES.items() if name in names), None)
        if home is not None:
            found = getattr(importlib.import_module(f"torchfp.{home}"), name)
        else:
            found = importlib.import_module(f"torchfp.{'iteration.' * (name == 'gradients')}{name}")
        globals()[name] = found
        return found

    def __dir__() -> list[str]:
        return __all__
