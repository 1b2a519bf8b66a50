"""How a splitting method's step size γ gets from its explicit step to its resolvents."""

from collections.abc import Callable

from torch import Tensor, nn

from torchfp._support import _parameters
from torchfp._support._parameters import Scalar
from torchfp._support._state import State
from torchfp._support._subclasses import overridden, shallow_copy
from torchfp.operators import CocoerciveStep, Composition, Operator, Perturbed, Resolvent, Untied
from torchfp.operators.base import as_operator
from torchfp.operators.projections import BuiltInProjection
from torchfp.operators.resolvents import Following, Projection, Stepped
from torchfp.physics.data import DataGradient


def _passes_through(operator: Operator) -> bool:
    """Whether `operator` is, at every step and up to its error, just one of its members."""
    return type(operator) in (Perturbed, Untied) or (
        type(operator) is Composition and len(operator.layers) == 1
    )


def _members(wrapper: Operator) -> list[Operator]:
    return [wrapper.operator] if isinstance(wrapper, Perturbed) else list(wrapper.layers)  # type: ignore[arg-type]


def depends_on_step(operator: nn.Module) -> bool:
    """Whether it holds a resolvent that is no projection."""
    resolvents = (module for module in operator.modules() if isinstance(module, Resolvent))
    return any(not isinstance(module, Projection | BuiltInProjection) for module in resolvents)


def with_step(layer: Callable[..., State], step_size: Scalar | Tensor) -> Operator:
    """`layer` at step size γ. One that has no step, such as a learned prox, stays as it is."""
    operator = as_operator(layer)
    if not isinstance(step_size, Tensor):
        step_size = _parameters.checked(step_size, "step_size")
    if isinstance(step_size, float) and step_size == 1:
        return operator
    return _stepped(operator, lambda resolvent: Stepped(resolvent, step_size))


def _stepped(operator: Operator, wrap: Callable[[Resolvent], Operator]) -> Operator:
    if isinstance(operator, Resolvent) and "bind" not in overridden(type(operator)):
        return wrap(operator)
    if _passes_through(operator):
        members = [_stepped(member, wrap) for member in _members(operator)]
        stepped = shallow_copy(operator)
        if isinstance(stepped, Perturbed):
            stepped.operator = members[0]
        else:
            stepped.layers = nn.ModuleList(members)
        return stepped
    if depends_on_step(operator):
        raise ValueError(
            f"the method's step size cannot reach the prox inside {type(operator).__name__}, so "
            "another problem would be solved. Pass the prox itself, or set its step_size and list "
            "the layers in fp.AffineHullIteration"
        )
    return operator


def explicit_step(step: Operator) -> CocoerciveStep:
    """The step that sets γ, inside any `Perturbed` or `Untied`."""
    if isinstance(step, CocoerciveStep):
        return step
    if not (isinstance(step, Operator) and _passes_through(step)):
        raise TypeError(f"step must be a GradientStep or CocoerciveStep, got {type(step).__name__}")
    first, *others = map(explicit_step, _members(step))
    if any(other.step_size != first.step_size for other in others):
        raise ValueError("untied steps must share one step_size; give it a schedule to vary it")
    return first


def plain_steps(step: Operator) -> list[CocoerciveStep]:
    """All that `step` is at one time or another, with a data term's step in its own units."""
    if isinstance(step, DataGradient):
        return [step.step]
    if isinstance(step, Operator) and _passes_through(step):
        return [plain for member in _members(step) for plain in plain_steps(member)]
    return [explicit_step(step)]


def _without_errors(step: Operator) -> Operator:
    if type(step) is Untied:
        return Untied([_without_errors(member) for member in _members(step)])
    return _without_errors(_members(step)[0]) if _passes_through(step) else step


def following(layer: Callable[..., State], step: Operator) -> Operator:
    """`layer` at the γ of `step`, which may be untied, or rest on the norm of a physics."""
    first, *others = plain_steps(step)
    if any(getattr(plain, "_finds_step", False) for plain in (first, *others)):
        if depends_on_step(as_operator(layer)):
            raise ValueError("give Smooth a step_size or a lipschitz, or use fp.splitting.minimize")
        return as_operator(layer)
    scaled = any(isinstance(part, DataGradient) for part in step.modules())
    if not scaled and all(other.step_size == first.step_size for other in others):
        return with_step(layer, first.step_size)
    return _stepped(as_operator(layer), lambda prox: Following(prox, _without_errors(step)))
