"""Operator-norm bounds, and tools for networks that have no constraint."""

from torchfp.lipschitz.any_network import NetworkBound, bound
from torchfp.lipschitz.bounds import convolution_norm, matrix_norm
from torchfp.lipschitz.sampling import Audit, audit, jacobian_penalty

__all__ = [
    "Audit",
    "NetworkBound",
    "audit",
    "bound",
    "convolution_norm",
    "jacobian_penalty",
    "matrix_norm",
]
