"""Operator-norm bounds, and tools for networks that have none."""

from torchfp.lipschitz.bounds import convolution_norm, matrix_norm
from torchfp.lipschitz.sampling import Audit, audit, jacobian_penalty

__all__ = ["Audit", "audit", "convolution_norm", "jacobian_penalty", "matrix_norm"]
