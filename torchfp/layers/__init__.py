"""Parts to build proved networks from. Their constants hold for any weights."""

from torchfp.layers.activations import MaxMin, MonotoneActivation, NoiseThreshold
from torchfp.layers.monotone import MonotoneConv2d, MonotoneLinear
from torchfp.layers.orthogonal import OrthogonalConv2d, OrthogonalConvTranspose2d, OrthogonalLinear
from torchfp.layers.residual import ResidualBlock
from torchfp.layers.shrinkage import GroupShrinkageBlock, ShrinkageBlock

__all__ = [
    "GroupShrinkageBlock",
    "MaxMin",
    "MonotoneActivation",
    "MonotoneConv2d",
    "MonotoneLinear",
    "NoiseThreshold",
    "OrthogonalConv2d",
    "OrthogonalConvTranspose2d",
    "OrthogonalLinear",
    "ResidualBlock",
    "ShrinkageBlock",
]
