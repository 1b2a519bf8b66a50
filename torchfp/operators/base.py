"""The operator interface, and the wrapper for a user's own callable."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeAlias

from torch import Tensor, nn

from torchfp._support import _parameters, _state
from torchfp._support._state import State
from torchfp._support._steady import Steady
from torchfp._support._subclasses import is_ours, overridden
from torchfp.lipschitz import refutations
from torchfp.operators.arguments import Data, Takes, packed, takes, together, unpacked
from torchfp.operators.drive import Occasion
from torchfp.operators.facts import Facts, Stated, as_stated, assuming, stated, unknown

if TYPE_CHECKING:
    from torchfp.operators.descent import Landscape

Apply: TypeAlias = Callable[[State, int], State]
Narrow: TypeAlias = Callable[[Tensor], Apply]


class WithoutErrors(int):
    """A step index that asks an inexact operator for its exact value, or one within `accuracy`."""

    accuracy: float

    def __new__(cls, n: int, accuracy: float) -> Self:
        step = super().__new__(cls, n)
        step.accuracy = accuracy
        return step


class Coarse(int):
    """A step index at which no proof needs full precision, so that autocast may stay on."""


@dataclass(frozen=True)
class Bound:
    """An operator with its per-solve work done.

    Attributes:
        apply: (x, n) -> Tₙ x.
        start: turns the caller's x0 into the state, for methods that iterate more than x.
        answer: (state, n) -> the result, for methods that iterate a shadow of it.
        linearize: (x, n) -> (u -> Jᵀu), an optional shortcut past autograd.
        distance: state -> a proved bound on ‖answer − x*‖ per sample, such as from a duality gap.
        settled: (state, T x̄ − x̄, n) -> which samples may stop, as a test beside the tolerance.
        narrow: sample indices -> an `apply` that need only be right for those samples. With it, the
            samples that have stopped are spared.
        is_optimal: (state, T x̄ − x̄, n, tol) -> which samples meet a method's own conditions.
        objective: answer -> per sample, the function that the method minimises.
        least_distance: (state, n) -> how far the answer is found to be from its limit, or 0. With
            it, a solve checks that it has not merely slowed down.
        adapts: `apply` tunes itself in some of its steps, so it must be told each one's number.
        calm_answer: `answer` is nonexpansive, so it is as near its limit as the state is.
        landscape: the function that `apply` descends. With it, a solve searches along lines.
    """

    apply: Apply
    start: Callable[[State], State] | None = None
    answer: Callable[[State, int], State] | None = None
    linearize: Callable[[State, int], Callable[[State], State]] | None = None
    distance: Callable[[State], Tensor] | None = None
    settled: Callable[[State, State, int], Tensor] | None = None
    narrow: Narrow | None = None
    calm_answer: bool = False
    _: KW_ONLY
    is_optimal: Callable[[State, State, int, float], Tensor] | None = None
    objective: Callable[[State], Tensor | None] | None = None
    least_distance: Callable[[State, int], Tensor] | None = None
    adapts: bool = False
    landscape: "Landscape | None" = None


def on_rows(apply: Apply, rows: Tensor) -> Apply:
    """`apply`, which was bound for the samples `rows` alone, on whole states. The others stay."""

    def merge(whole: Tensor, part: Tensor) -> Tensor:
        return whole.to(part.dtype).index_copy(0, rows, part)

    return lambda x, n: _state.each(merge, x, apply(_state.each(lambda p: p[rows], x), n))


def _taken_on_trust(kind: "type[Operator]") -> Callable[..., Facts]:
    """`kind.facts`, less what our proofs said of the code that `kind` has replaced."""
    inherited, restated = kind.facts, "facts" in vars(kind)

    @functools.wraps(inherited)
    def facts(self: "Operator", n: int = 0) -> Facts:
        known = inherited(self, n)
        if known.alpha is None:
            return known
        known = replace(
            known,
            evidence="declared" if known.evidence == "proved" else known.evidence,
            contraction=known.contraction if restated else None,
        )
        return assuming(known, f"{kind.__name__} keeps the constants of the class that it alters")

    return facts


def _by_keyword(bind: Callable[..., Bound]) -> Callable[..., Bound]:
    """A user's `bind` gets the keywords that it names. With `*data` it can pass all of them on."""
    wanted = takes(bind, 1)

    @functools.wraps(bind)
    def with_keywords(self: "Operator", *data: Any, **named: Any) -> Bound:
        given, keywords = unpacked(data)
        if not keywords or (wanted.count is None and wanted.names == frozenset()):
            return bind(self, *data, **named)
        return bind(self, *given, **wanted.select(data)[1], **named)

    return with_keywords


class Operator(nn.Module):
    """A layer Tᵢ of the iteration. Subclasses implement `facts` and `bind`."""

    _wanted = Takes()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not is_ours(cls) and "bind" in vars(cls):
            cls.bind = _by_keyword(cls.bind)  # type: ignore[method-assign]
        builds_on_ours = any(is_ours(base) and base is not Operator for base in cls.__mro__)
        if builds_on_ours and overridden(cls):
            cls.facts = _taken_on_trust(cls)  # type: ignore[method-assign]

    def __getstate__(self) -> dict[str, Any]:
        """A copy is as refuted as its original."""
        found = [refutations.of(owner) for owner in (self, getattr(self, "fn", None))]
        return super().__getstate__() | ({"_refuted": found} if any(found) else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        found = state.pop("_refuted", ())
        super().__setstate__(state)
        for owner, refutation in zip((self, getattr(self, "fn", None)), found, strict=False):
            if refutation is not None:
                refutations.note(owner, refutation)

    def facts(self, n: int = 0) -> Facts:
        """What is known of the operator at step n."""
        raise NotImplementedError

    def bind(self, *data: Any) -> Bound:
        """Do the work that does not depend on the iterate. Nothing is kept on the module."""
        raise NotImplementedError

    def settles_at(self) -> int | None:
        """The step from which the operator no longer changes, or None if it always may."""
        return latest([member.settles_at() for member in self._members()])

    def _last_switch(self) -> int:
        """The last step at which one layer takes over from another, schedules or not."""
        return max([0, *(member._last_switch() for member in self._members())])

    def _members(self) -> list["Operator"]:
        below: list[nn.Module] = []
        for child in self.children():
            below.extend(child if isinstance(child, nn.ModuleList) else [child])
        return [child for child in below if isinstance(child, Operator)]

    def _takes(self) -> Takes:
        """Which of a solve's further arguments reach some function. A user's class may use any."""
        if not is_ours(type(self)):
            wanted = takes(self.bind, 0)
            return Takes(None, None if wanted.count is None else wanted.names)
        return together([self._wanted, *(member._takes() for member in self._members())])

    def _drive(self, at: Occasion) -> float:
        """A Lipschitz constant of T(x, ·) for every x, or inf. Ask for it through `drive_of`."""
        return math.inf

    @property
    def alpha(self) -> float | None:
        """The averaging constant α, or None if it is unknown."""
        return self.facts().alpha

    def forward(self, x: State, *data: Any, **named: Any) -> State:
        return self.bind(*packed(data, named)).apply(x, 0)


def drive_of(operator: Operator, at: Occasion) -> float:
    """What our classes prove of their drive does not pass to a user's subclass."""
    if not at.reaches(operator._takes()):
        return 0.0
    return operator._drive(at) if is_ours(type(operator)) else math.inf


def declared_drive(name: str, constant: float | None) -> tuple[str, ...]:
    return () if constant is None else (f"{name} is {constant}-Lipschitz in y, as declared",)


def store(module: nn.Module, name: str, value: float | Tensor | None) -> None:
    """Store `value` so that a tensor follows `.to()` and `state_dict`, and a parameter trains."""
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)


def latest(steps: Iterable[int | None]) -> int | None:
    found = 0
    for step in steps:
        if step is None:
            return None
        found = max(found, step)
    return found


def with_data(fn: Callable[..., Any], wanted: Takes, data: Data) -> Steady:
    """(x, …) -> `fn` on a copy of x, then on the solve's further arguments that it takes."""
    given, named = wanted.select(data)
    return Steady(lambda *own: fn(*own, *given, **named), fn)


class Averaged(Operator):
    """Any callable or module, with an averaging constant that you declare.

    T is α-averaged when T = (1 − α) Id + α R for a nonexpansive R. With `quasi`, R need only be
    quasinonexpansive. `alpha=None` declares nothing. `fn(x, ...)` receives as many of the solve's
    further arguments as it has required parameters, and any that it names by keyword. `contraction`
    declares a Lipschitz constant below 1, which gives the solve an error bound.

    Args:
        fn: T itself.
        alpha: α in (0, 1], or None.
        data_lipschitz: a declared Lipschitz constant of `fn` in its first further argument. With a
            contraction, that gives the solve a sensitivity.
        evidence: "estimated" for constants that you have only measured. They choose the steps and
            the hull, and give no guarantee and no bound. Nor does an α that `audit` has refuted.

    >>> Averaged(lambda x, y: (x + y) / 2, alpha=0.5).alpha
    0.5
    """

    data_lipschitz: float | None = None
    evidence: Stated = "declared"

    def __init__(
        self,
        fn: Callable[..., State],
        alpha: float | None,
        quasi: bool = False,
        contraction: float | None = None,
        *,
        data_lipschitz: float | None = None,
        evidence: Stated = "declared",
    ):
        super().__init__()
        self.evidence = stated(evidence)
        if data_lipschitz is not None:
            self.data_lipschitz = _parameters.at_least_zero(data_lipschitz, "data_lipschitz")
        if contraction is not None:
            if quasi or not 0 <= contraction < 1:
                raise ValueError(f"contraction must be in [0, 1), without quasi, got {contraction}")
            alpha = (1 + contraction) / 2 if alpha is None else alpha
        self.contraction = None if contraction is None else float(contraction)
        if alpha is not None and not 0 < alpha <= 1:
            raise ValueError(f"alpha must be in (0, 1], got {alpha}; use None to run uncertified")
        self._wanted = takes(fn, 1)
        self.fn = fn
        self._name = getattr(fn, "__name__", type(fn).__name__)
        self._alpha = None if alpha is None else float(alpha)
        self.quasi = quasi

    def facts(self, n: int = 0) -> Facts:
        if self._alpha is None:
            return unknown(f"{self._name} has no known averaging constant")
        kind = "quasinonexpansive" if self.quasi else "nonexpansive"
        claim = f"{self._name} is {self._alpha}-averaged {kind}, as declared"
        claims = [claim, *declared_drive(self._name, self.data_lipschitz)]
        if self.contraction is not None:
            claims.append(f"{self._name} is {self.contraction}-Lipschitz, as declared")
        facts = Facts(
            self._alpha,
            "declared",
            quasi=self.quasi,
            assumptions=tuple(claims),
            contraction=self.contraction,
        )
        return as_stated(facts, self.evidence, self._name, self, self.fn)

    def _drive(self, at: Occasion) -> float:
        return at.through(self._wanted, self.data_lipschitz)

    def bind(self, *data: Any) -> Bound:
        call = with_data(self.fn, self._wanted, data)
        return Bound(lambda x, n: call(x))

    def extra_repr(self) -> str:
        return f"{self._name}, alpha={self._alpha}" + (", quasi=True" if self.quasi else "")


def as_operator(layer: Callable[..., State]) -> Operator:
    if not isinstance(layer, Operator):
        return Averaged(layer, None)
    if set(overridden(type(layer))) - {"facts"} == {"forward"}:
        raise TypeError(
            f"{type(layer).__name__} overrides forward, which a solver never calls; override bind, "
            "or wrap the function in fp.Averaged"
        )
    return layer


def runs_foreign_code(operator: nn.Module) -> bool:
    """Whether `operator` calls a function or module that a user wrote."""
    if getattr(operator, "keeps_samples_apart", False):
        return False
    if not (is_ours(type(operator)) or isinstance(operator, nn.ModuleList)):
        return True
    return any(map(callable, vars(operator).values())) or any(
        map(runs_foreign_code, operator.children())
    )
