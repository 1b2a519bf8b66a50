"""Unrolled and deep-equilibrium networks that provably converge.

Names load on first use, so that `torchfp --help` does not wait for torch.
"""

import sys
from typing import TYPE_CHECKING

from torchfp._support import _lazy, _moved

if TYPE_CHECKING:
    from torchfp import hulls as hulls
    from torchfp import interop as interop
    from torchfp import layers as layers
    from torchfp import lipschitz as lipschitz
    from torchfp import monitoring as monitoring
    from torchfp import networks as networks
    from torchfp import noise as noise
    from torchfp import operators as operators
    from torchfp import physics as physics
    from torchfp import priors as priors
    from torchfp import splitting as splitting
    from torchfp._support._parameters import Learnable as Learnable
    from torchfp.imaging.jobs.api import restore_file as restore_file
    from torchfp.imaging.restoration.restore import restore as restore
    from torchfp.imaging.restoration.result import Restoration as Restoration
    from torchfp.iteration import gradients as gradients
    from torchfp.iteration.certificate import Certificate as Certificate
    from torchfp.iteration.solution import ConvergenceWarning as ConvergenceWarning
    from torchfp.iteration.solution import Solution as Solution
    from torchfp.iteration.solution import Step as Step
    from torchfp.iteration.solver import AffineHullIteration as AffineHullIteration
    from torchfp.lipschitz.constrained import spectral_norm as spectral_norm
    from torchfp.lipschitz.freezing import freeze as freeze
    from torchfp.monitoring.metrics import psnr as psnr
    from torchfp.monitoring.metrics import ssim as ssim
    from torchfp.operators import Averaged as Averaged
    from torchfp.operators import GradientStep as GradientStep
    from torchfp.operators import LearnedProx as LearnedProx
    from torchfp.operators import Operator as Operator
    from torchfp.operators import Projection as Projection
    from torchfp.operators import Prox as Prox
    from torchfp.physics.base import MismatchWarning as MismatchWarning
    from torchfp.storage.exporting import export as export
    from torchfp.storage.models import load as load
    from torchfp.storage.models import save as save
    from torchfp.training.api import train as train

__version__ = "1.2.0"

_PACKAGES = (
    "hulls interop layers lipschitz monitoring networks noise operators physics priors splitting"
)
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
    "lipschitz.constrained": ("spectral_norm",),
    "monitoring.metrics": ("psnr", "ssim"),
    "operators": ("Averaged", "GradientStep", "LearnedProx", "Operator", "Projection", "Prox"),
    "physics.base": ("MismatchWarning",),
    "storage.exporting": ("export",),
    "storage.models": ("load", "save"),
    "training.api": ("train",),
}
sys.meta_path.append(_moved.Finder())

if not TYPE_CHECKING:
    _homes = {name: home for home, names in _HOMES.items() for name in names}
    _homes |= {name: name for name in _PACKAGES.split()}
    __all__ = sorted(_homes)
    _lazy.on_first_use(globals(), _homes)
