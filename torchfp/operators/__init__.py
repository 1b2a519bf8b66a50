"""Operators that carry their averaging constant."""

from torchfp.operators.base import Averaged, Bound, Operator
from torchfp.operators.combinators import (
    Composition,
    ConvexCombination,
    Perturbed,
    Reflection,
    Relaxed,
    Untied,
)
from torchfp.operators.facts import Facts
from torchfp.operators.learned import LearnedProx
from torchfp.operators.network import AveragedNetwork
from torchfp.operators.projections import AffineSet, Ball, Box, HalfSpace, Simplex
from torchfp.operators.proxes import L1, L21, Nuclear, SquaredL2
from torchfp.operators.resolvents import Conjugate, Projection, Prox, Resolvent
from torchfp.operators.smooth import Smooth
from torchfp.operators.steps import CocoerciveStep, GradientStep, SubgradientProjector

__all__ = [
    "L1",
    "L21",
    "AffineSet",
    "Averaged",
    "AveragedNetwork",
    "Ball",
    "Bound",
    "Box",
    "CocoerciveStep",
    "Composition",
    "Conjugate",
    "ConvexCombination",
    "Facts",
    "GradientStep",
    "HalfSpace",
    "LearnedProx",
    "Nuclear",
    "Operator",
    "Perturbed",
    "Projection",
    "Prox",
    "Reflection",
    "Relaxed",
    "Resolvent",
    "Simplex",
    "Smooth",
    "SquaredL2",
    "SubgradientProjector",
    "Untied",
]
