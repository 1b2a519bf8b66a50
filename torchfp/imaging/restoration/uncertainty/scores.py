"""How well an uncertainty describes the errors that were really made."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from scipy.stats import rankdata
from torch import Tensor

from torchfp._support._neighbourhoods import planes


@dataclass(frozen=True)
class Calibration:
    """Of one image.

    Attributes:
        excess: the predicted mean squared error over the true one, in dB.
        covered: the share of values within two deviations.
        rank: Spearman's correlation of the two squared errors, over blocks of 4×4.
    """

    excess: float
    covered: float
    rank: float


def calibration(error: Tensor, deviation: Tensor) -> Calibration:
    squares = [values.detach().abs().cpu().double().square() for values in (deviation, error)]
    side = min(4, *error.shape[-2:])
    blocks = torch.stack([F.avg_pool2d(planes(v), side).flatten() for v in squares])
    ranks = torch.from_numpy(rankdata(blocks, axis=1))
    return Calibration(
        excess=float(10 * (squares[0].mean() / squares[1].mean()).log10()),
        covered=float((squares[1] <= 4 * squares[0]).double().mean()),
        rank=float(torch.corrcoef(ranks)[0, 1].nan_to_num()) if ranks.shape[1] > 1 else 0.0,
    )


def in_words(scores: Sequence[Calibration]) -> str:
    excess = [score.excess for score in scores]
    return (
        f"predicted against true squared error {statistics.median(map(abs, excess)):.2f} dB off "
        f"(median; signed {statistics.median(excess):+.2f}), "
        f"{statistics.fmean(score.covered for score in scores):.1%} within two deviations, "
        f"rank correlation {statistics.fmean(score.rank for score in scores):.2f}"
    )
