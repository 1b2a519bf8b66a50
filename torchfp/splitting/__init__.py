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

__all__ = [
    "davis_yin",
    "douglas_rachford",
    "fista",
    "forward_backward",
    "inertial_mann",
    "krasnoselskii_mann",
    "mann",
    "over_relaxed",
    "peaceman_rachford",
    "polyak",
    "primal_dual",
    "proximal_point",
]
