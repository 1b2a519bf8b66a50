"""Several steps of a graph as one call, where only together they have a bound, or a tight one."""

import operator
from typing import Any

import torch
from torch import Tensor, fx

_DIFFERENCES = operator.sub, torch.sub, "sub"


def sorted_values(x: Tensor, dim: int = -1, descending: bool = False) -> Tensor:
    return torch.sort(x, dim=dim, descending=descending).values


def centred(x: Tensor, dim: Any = None) -> Tensor:
    return x - x.mean(dim, keepdim=True)


def _calls(node: Any, *targets: Any) -> bool:
    calls = isinstance(node, fx.Node) and node.op in ("call_function", "call_method")
    return calls and node.target in targets


def _become(node: fx.Node, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    node.op, node.target, node.args, node.kwargs = "call_function", function, args, kwargs


def _takes_values(user: fx.Node) -> bool:
    return _calls(user, operator.getitem, getattr) and user.args[1] in (0, "values")


def _sort(node: fx.Node) -> None:
    """Its indices jump, so only a sort whose values alone are used has a bound."""
    users = list(node.users)
    unused = [user for user in users if _calls(user, operator.getitem) and not user.users]
    if all(_takes_values(user) or user in unused for user in users) and "out" not in node.kwargs:
        options = {name: value for name, value in node.kwargs.items() if name != "stable"}
        _become(node, sorted_values, node.args, options)
        for user in users:
            user.replace_all_uses_with(node)
            node.graph.erase_node(user)


def _difference(node: fx.Node) -> None:
    """x − x.mean(…) is a projection, though each of its terms has the bound 1."""
    x, mean = node.args
    if not _calls(mean, "mean", torch.mean):
        return
    assert isinstance(mean, fx.Node)
    given = dict(zip(("input", "dim", "keepdim"), mean.args, strict=False)) | mean.kwargs
    dim, kept = given.pop("dim", given.pop("axis", None)), given.pop("keepdim", False)
    alike = mean.meta["without_gradient"] == node.meta["without_gradient"]
    adjacent = mean.next is node  # so that nothing writes to x in between
    if given == {"input": x} and alike and adjacent and (dim is None or kept is True):
        _become(node, centred, (x, dim), {})


def simplify(graph: fx.Graph) -> None:
    for node in list(graph.nodes):
        if _calls(node, "sort", torch.sort):
            _sort(node)
        elif _calls(node, getattr) and node.args[1] in ("real", "imag"):
            _become(node, getattr(torch, node.args[1]), node.args[:1], {})
        elif _calls(node, *_DIFFERENCES) and len(node.args) == 2 and not node.kwargs:
            _difference(node)
