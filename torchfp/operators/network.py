"""A user's own network as a proved averaged operator."""

from typing import Any

import torch
from torch import Tensor, nn

from torchfp import _state
from torchfp.lipschitz.network import bind_program, lipschitz_bound, trace
from torchfp.operators.base import Bound, Operator, data_count
from torchfp.operators.facts import Facts


class AveragedNetwork(Operator):
    """T = (1 − α) Id + α N, proved α-averaged for a network N of 1-Lipschitz parts.

    N may be a `Sequential` or have its own `forward(x, ...)`, made of layers under
    `spectral_norm`, common activations, sums, concatenations and constant factors. What depends
    only on the further arguments is unconstrained, and computed once per solve. Anything else
    raises `ValueError` naming the layer.

    >>> import torchfp as fp
    >>> net = nn.Sequential(fp.spectral_norm(nn.Linear(3, 3)), nn.ReLU())
    >>> AveragedNetwork(net, alpha=0.5).facts().evidence
    'proved'
    """

    def __init__(self, network: nn.Module, alpha: float = 0.5):
        super().__init__()
        if not 0 < alpha <= 1:
            raise ValueError(f"alpha must be in (0, 1], got {alpha}")
        is_layer = torch.fx.Tracer().is_leaf_module(
            network, ""
        ) or torch.nn.utils.parametrize.is_parametrized(network)
        self.network = nn.Sequential(network) if is_layer else network
        self._alpha, self._program = float(alpha), trace(self.network)
        self._data_count = data_count(self.network, 1)
        self.facts()

    def facts(self, n: int = 0) -> Facts:
        # Proved afresh each time, in case a layer has been swapped or lost its spectral_norm.
        bound = lipschitz_bound(self.network, self._program)
        if not bound <= 1 + 1e-12:
            raise ValueError(
                f"the network's Lipschitz bound is {bound:.6g}, above 1; lower the bound of a "
                "spectral_norm, or scale its sums, as in (x + branch) / 2"
            )
        return Facts(self._alpha)

    def bind(self, *data: Any) -> Bound:
        evaluate = bind_program(self.network, self._program, data[: self._data_count])

        def apply(x: Tensor, n: int) -> Tensor:
            image = evaluate(x)
            if image.shape != x.shape:
                raise ValueError(f"the network turns {tuple(x.shape)} into {tuple(image.shape)}")
            return _state.towards(x, self._alpha, image)

        return Bound(apply)

    def extra_repr(self) -> str:
        return f"alpha={self._alpha:g}"
