"""Where pickled modules find the parts that `fp.priors` shares with `fp.layers`."""

from torchfp.layers import MaxMin, MonotoneActivation, NoiseThreshold, ResidualBlock, ShrinkageBlock

__all__ = ["MaxMin", "MonotoneActivation", "NoiseThreshold", "ResidualBlock", "ShrinkageBlock"]
