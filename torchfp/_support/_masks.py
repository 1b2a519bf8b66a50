"""Dropout's masks, drawn once as a plain call would, and then given again."""

import re
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchfp._support import _internals, _warnings

_MASKS = re.compile("dropout|bernoulli|rrelu|attention|lstm|gru|rnn_")  # in a function's name


class _Draws(_internals.DispatchMode):  # type: ignore[misc]
    """Below a masking function, the k-th random operation gives what it gave the first time."""

    def __init__(self, kept: list[Tensor]):
        super().__init__()
        self.kept, self.count = kept, 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first use would import the compiler

    def _same(self, draw: Any) -> Tensor:
        self.count += 1
        if self.count > len(self.kept):
            self.kept.append(draw())
        return self.kept[self.count - 1].clone()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if name == "bernoulli":
            return self._same(lambda: func(*args, **kwargs))
        if name == "bernoulli_":
            return args[0].copy_(self._same(lambda: func(args[0].clone(), *args[1:], **kwargs)))
        if name == "native_dropout" and args[2] is not False:
            mask = self._same(lambda: func(*args)[1])
            return args[0] * mask * (1 / (1 - args[1]) if args[1] < 1 else 0), mask
        names = [argument.name for argument in _internals.arguments_of(func)]
        given = dict(zip(names, args, strict=False)) | kwargs
        if name.startswith("rrelu_with_noise") and given.get("training"):
            x, ends = args[0], (given.get("lower", 1 / 8), given.get("upper", 1 / 3))
            slopes = self._same(lambda: torch.empty_like(x).uniform_(*ends))
            slopes = args[1].copy_(slopes.masked_fill(x > 0, 1))
            return x.mul_(slopes) if name.endswith("_") else x * slopes
        if given.get("train", True) and given.get("dropout_p", given.get("dropout")):
            _warnings.warn(
                f"{name} draws a new dropout mask at every step, so the solve cannot settle; set "
                "its dropout to 0, and put an nn.Dropout beside it"
            )
        return func(*args, **kwargs)


class SameMasks(TorchFunctionMode):
    """One evaluation, with the masks in `kept`. Other randomness stays fresh."""

    def __init__(self, kept: list[Tensor]):
        super().__init__()
        self.draws = _Draws(kept)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if torch.compiler.is_compiling() or not _MASKS.search(name):
            return func(*args, **(kwargs or {}))
        with self.draws:
            return func(*args, **(kwargs or {}))
