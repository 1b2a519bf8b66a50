"""Unrolled and deep-equilibrium networks that provably converge.

Names load on first use, so that `torchfp --help` does not wait for torch.
"""

import sys
from typing import TYPE_CHECKING

from torchfp._support import _lazy, _moved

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
    from torchfp._support._parameters import Learnable
    from torchfp.imaging.jobs.api import restore_file
    from torchfp.imaging.restoration.restore import restore
    from torchfp.imaging.restoration.result import Restoration
    from torchfp.iteration import gradients
    from torchfp.iteration.certificate import Certificate
    from torchfp.iteration.solution import ConvergenceWarning, Solution, Step
    from torchfp.iteration.solver import AffineHullIteration
    from torchfp.lipschitz.freezing import freeze
    from torchfp.lipschitz.parametrization import spectral_norm
    from torchfp.monitoring.metrics import psnr, ssim
    from torchfp.operators import Averaged, GradientStep, LearnedProx, Operator, Projection, Prox
    from torchfp.physics.base import MismatchWarning
    from torchfp.storage.models import load, save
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
    "_support._parameters": ("Learnable",),
    "imaging.jobs.api": ("restore_file",),
    "imaging.restoration.restore": ("restore",),
    "imaging.restoration.result": ("Restoration",),
    "iteration.certificate": ("Certificate",),
    "iteration.gradients": ("gradients",),
    "iteration.solution": ("ConvergenceWarning", "Solution", "Step"),
    "iteration.solver": ("AffineHullIteration",),
    "lipschitz.freezing": ("freeze",),
    "lipschitz.parametrization": ("spectral_norm",),
    "monitoring.metrics": ("psnr", "ssim"),
    "operators": ("Averaged", "GradientStep", "LearnedProx", "Operator", "Projection", "Prox"),
    "physics.base": ("MismatchWarning",),
    "storage.models": ("load", "save"),
    "training.api": ("train",),
}
sys.meta_path.append(_moved.Finder())

if not TYPE_CHECKING:
    _homes = {name: home for home, names in _HOMES.items() for name in names}
    __getattr__ = _lazy.on_first_use(__name__, {name: _homes.get(name, name) for name in __all__})

    def __dir__() -> list[str]:
        return __all__
