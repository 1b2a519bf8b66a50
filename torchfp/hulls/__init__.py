"""The arrays μ of Algorithm 1: which point of the orbit's affine hull each step starts from."""

from torchfp.hulls.anderson import Anderson
from torchfp.hulls.base import Hull
from torchfp.hulls.custom import Custom
from torchfp.hulls.inertial import Inertial, Nesterov
from torchfp.hulls.mean_value import Cesaro, Memoryless, Segmenting, Window
from torchfp.hulls.quasi_newton import QuasiNewton

__all__ = [
    "Anderson",
    "Cesaro",
    "Custom",
    "Hull",
    "Inertial",
    "Memoryless",
    "Nesterov",
    "QuasiNewton",
    "Segmenting",
    "Window",
]
