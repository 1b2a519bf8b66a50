"""Parts to build proved networks from. `fp.operators.AveragedNetwork` knows their constants."""

from torchfp.layers.activations import MaxMin, MonotoneActivation, NoiseThreshold
from torchfp.layers.residual import ResidualBlock
from torchfp.layers.shrinkage import GroupShrinkageBlock, ShrinkageBlock

__all__ = [
    "GroupShrinkageBlock",
    "MaxMin",
    "MonotoneActivation",
    "NoiseThreshold",
    "ResidualBlock",
    "ShrinkageBlock",
]
