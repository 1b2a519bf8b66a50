"""A user's own network as a proved averaged operator."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchfp._support import _internals, _state
from torchfp._support._state import State
from torchfp._support._steady import Steady
from torchfp.lipschitz.network import lipschitz_bound, shares
from torchfp.lipschitz.program import BoundProgram, under_autocast
from torchfp.lipschitz.shapes import bound_in_argument
from torchfp.lipschitz.tracing import is_single_layer, trace
from torchfp.operators.arguments import takes
from torchfp.operators.base import Bound, Coarse, Operator
from torchfp.operators.drive import Occasion
from torchfp.operators.facts import Facts, if_below_one

_STALE = (
    "the network's statistics or frozen weights have changed since its proof, which one whole "
    "graph cannot redo; call solver.certificate() first, or compile without fullgraph"
)
# The networks that this solve has traced, each with its bindings.
_traced: ContextVar[dict[nn.Module, list[BoundProgram]] | None] = ContextVar(
    "torchfp_traced", default=None
)


@contextlib.contextmanager
def traced_once() -> Iterator[None]:
    """Inside the block, a network is traced again only if it switches between train and eval."""
    token = _traced.set({})
    try:
        yield
    finally:
        _traced.reset(token)


def may_mix_rows() -> bool:
    """Whether a network of this solve has a step that could couple samples, unseen by any probe."""
    traced = None if torch.compiler.is_compiling() else _traced.get()
    return any(program.mixes_rows for each in (traced or {}).values() for program in each)


def _fixed_gain(module: Any) -> list[tuple[str, Tensor]]:
    """The weight of a normalisation, or a frozen one."""
    reads = getattr(module, "affine", False) is True or hasattr(module, "_baked")
    return [("weight", module.weight)] if reads else []


def read_again(layers: nn.Module) -> None:
    """Outside a compiled graph, for the one that follows."""
    for layer in layers.modules():
        if isinstance(layer, AveragedNetwork):
            layer._prove()


def _shapes(state: State) -> Any:
    return tuple(state.shape) if isinstance(state, Tensor) else [tuple(p.shape) for p in state]


class AveragedNetwork(Operator):
    """T = (1 − α) Id + α N, proved α-averaged for a network N of 1-Lipschitz parts.

    N may be a `Sequential` or have its own `forward(x, ...)`, where x is a tensor or a tuple. It is
    made of layers under `spectral_norm`, the parts of `fp.layers`, common activations, sorting,
    padding, pooling, upsampling, frozen batch norms, centring, reshapes, splits, real and imaginary
    parts, sums, concatenations, constant factors, masks, and convex combinations whose weight is a
    sigmoid, a softmax or a `Learnable`. What depends only on the further arguments is
    unconstrained, and computed once per solve. Dropout on the iterate keeps one mask for a solve,
    and counts 1/(1 − p) while training. Anything else raises `ValueError` naming the layer.

    If N's bound is below 1, T is a contraction. If the first further argument too passes only
    through such parts, the solve then has a sensitivity.

    Args:
        network: N, which returns the shape of its first argument.
        alpha: α in (0, 1].

    >>> import torchfp as fp
    >>> net = nn.Sequential(fp.spectral_norm(nn.Linear(3, 3)), nn.ReLU())
    >>> AveragedNetwork(net, alpha=0.5).facts().evidence
    'proved'
    """

    _read: Sequence[tuple[nn.Module, str, Tensor]] = ()  # for an old pickle

    def __init__(self, network: nn.Module, alpha: float = 0.5):
        super().__init__()
        if not 0 < alpha <= 1:
            raise ValueError(f"alpha must be in (0, 1], got {alpha}")
        _, plain = _internals.behind_compiler(network) or (None, network)
        self.network = nn.Sequential(network) if is_single_layer(plain) else network
        self._alpha = float(alpha)
        self._wanted = takes(self.network if is_single_layer(plain) else plain, 1)
        self.facts()

    def _trace(self) -> None:
        network = self.network
        self._program = program = trace(network)
        self._bound, self._shares = lipschitz_bound(network, program), shares(network, program)
        moving = [step for step in program if step.moves]
        self._drops = any("dropout" in step.label(network).lower() for step in moving)
        # Beside the structure, these are all that the bound is read from.
        self._read = [
            (module, name, value.detach().clone())
            for module in network.modules()
            for name, value in (*module.named_buffers("", False), *_fixed_gain(module))
            if value.is_floating_point() and _state.has_values(value)
        ]
        self._modes = [module.training for module in network.modules()]

    def _has_switched(self) -> bool:
        return self._modes != [module.training for module in self.network.modules()]

    def _prove(self) -> float:
        """Trace and bound the network as it is now: modes, buffers, hooks and layers all change.

        Compiled code cannot trace. It runs the program of the last call outside it, and asserts
        that the values which that proof read are the same.
        """
        if not torch.compiler.is_compiling():
            traced = _traced.get()
            if traced is None or self not in traced or self._has_switched():
                self._trace()
            if traced is not None:
                traced.setdefault(self, [])
        elif self._has_switched():
            raise RuntimeError(
                "the network changed between train and eval since it was traced; call "
                "solver.certificate() once before compiling it"
            )
        if not self._bound <= 1 + 1e-12:
            raise ValueError(
                f"the network's Lipschitz bound is {self._bound:.6g}, above 1; lower the bound of "
                "a spectral_norm, or scale its sums, as in (x + branch) / 2"
            )
        return self._bound

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        with contextlib.suppress(ValueError):  # a solve in this mode will say why
            self._prove()
        return self

    def facts(self, n: int = 0) -> Facts:
        lipschitz = 1 - self._alpha + self._alpha * self._prove()
        return Facts(self._alpha, contraction=if_below_one(lipschitz))

    def _drive(self, at: Occasion) -> float:
        program, values = self._program, None
        if at.x is not None:
            bound = (_traced.get() or {}).get(self)
            if (
                not bound
                or bound[-1].outline is None
                or _shapes(bound[-1].outline[0]) != _shapes(at.x)
            ):
                return math.inf
            program, values = bound[-1].program, bound[-1].outline
        places = [i for i, step in enumerate(program) if i and step.kind == "placeholder"]
        places = [i for i in places if at.may_fill(program[i].target)]
        if not places:
            return math.inf
        return self._alpha * bound_in_argument(self.network, program, places[0], values)

    def bind(self, *data: Any) -> Bound:
        self._prove()
        if torch.compiler.is_compiling() and not _internals.is_exporting():
            for module, name, then in self._read:
                now = getattr(module, name)
                _internals.assert_later((now == then.to(now)).all(), _STALE)
        program = BoundProgram(
            self.network, self._program, self._shares, *self._wanted.select(data)
        )
        if not torch.compiler.is_compiling() and (traced := _traced.get()) is not None:
            traced[self].append(program)
        evaluate = Steady(program, self.network) if self._drops else program

        def apply(x: State, n: int) -> State:
            image = evaluate(under_autocast(x, self.network), isinstance(n, Coarse))
            if _shapes(image) != _shapes(x):
                raise ValueError(f"the network turns {_shapes(x)} into {_shapes(image)}")
            if self._alpha == 1 and program.returns_new_memory and image.dtype == x.dtype:
                return image
            return _state.towards(x, self._alpha, image)

        return Bound(apply)

    def extra_repr(self) -> str:
        return f"alpha={self._alpha:g}"
