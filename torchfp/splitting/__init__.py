"""Named methods. Each returns an `AffineHullIteration`."""

from torchfp.splitting.methods import (
    davis_yin,
    douglas_rachford,
    fista,
    forward_backward,
    inertial_mann,
    krasnoselskii_mann,
    mann,
    over_relaxed,
    peaceman_rachford,
    polyak,
    primal_dual,
    proximal_point,
)
from torchfp.splitting.sums import minimize

__all__ = [
    "davis_yin",
    "douglas_rachford",
    "fista",
    "forward_backward",
    "inertial_mann",
    "krasnoselskii_mann",
    "mann",
    "minimize",
    "over_relaxed",
    "peaceman_rachford",
    "polyak",
    "primal_dual",
    "proximal_point",
]
