"""Evaluating the layers after their solve has ended, exactly as it did, and leaving no trace."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _precision
from torchfp._support._steady import buffers_kept, modules_of
from torchfp.lipschitz.parametrization import Normalised, normalise_once
from torchfp.operators.base import Operator


class _Holder(nn.ModuleList):
    def forward(self, work: Callable[[], Any]) -> Any:
        return work()

    def tensors(self) -> dict[str, Tensor]:
        return dict(self.named_parameters()) | dict(self.named_buffers())


class Replay:
    """Runs the layers with the weights of their solve, even after `functional_call` has ended."""

    def __init__(self, layers: Sequence[Operator], normalised: Normalised, like: Tensor):
        self.holder = _Holder(dict.fromkeys(modules_of(layers)))
        self.tensors, self.normalised, self.like = (
            self.holder.tensors(),
            normalised,
            like.new_empty(0),
        )

    def __call__(self, work: Callable[[], Any]) -> Any:
        now = self.holder.tensors()
        swapped = {name: old for name, old in self.tensors.items() if now.get(name, old) is not old}
        with (
            normalise_once(self.normalised),
            _precision.no_tf32(self.like),
            buffers_kept(self.holder),
        ):
            return torch.func.functional_call(self.holder, swapped, (work,)) if swapped else work()
