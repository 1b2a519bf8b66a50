"""Upper bounds on the largest eigenvalue by products alone, which never wait for a GPU."""

import math

import torch
from torch import Tensor


def largest_eigenvalue(gram: Tensor, slack: float) -> Tensor:
    """Bound λ_max of each positive semidefinite matrix from above, within a factor 1 + slack.

    Gram iteration: λ_max ≤ ‖G^p‖_F^(1/p) ≤ size^(1/2p)·λ_max, with p doubled by squaring.
    """
    size = gram.shape[-1]
    if size == 1:
        return gram[..., 0, 0].abs()
    squarings = max(0, math.ceil(math.log2(math.log(size) / (2 * math.log1p(slack)))))
    bound = torch.ones((), dtype=torch.float64, device=gram.device)
    for done in range(squarings + 1):
        entries = torch.view_as_real(gram).flatten(-2) if gram.is_complex() else gram
        scale = entries.square().sum((-2, -1)).clamp_min(torch.finfo(entries.dtype).tiny).sqrt()
        bound = bound * scale ** (0.5**done)
        if done < squarings:
            gram = gram * scale.reciprocal()[..., None, None]
            gram = gram @ gram
    return bound


def gram_of(matrix: Tensor) -> Tensor:
    return matrix @ matrix.mH if matrix.shape[-2] <= matrix.shape[-1] else matrix.mH @ matrix
