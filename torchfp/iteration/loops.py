"""Turning the marked block of an exported program into a loop.

`torch.while_loop` would have Dynamo read a user's layers, which it often cannot. So one block is
recorded like any other code, between two marks, and is moved into a loop afterwards. What does not
depend on the carry stays outside, and is computed once.
"""

import operator
from typing import Any

import torch
from torch import Tensor, fx


@torch.library.custom_op("torchfp::marked", mutates_args=())
def marked(carry: list[Tensor], name: int) -> list[Tensor]:
    """The first entry says whether the loop goes on."""
    return [part.clone(memory_format=torch.contiguous_format) for part in carry]


@marked.register_fake
def _(carry: list[Tensor], name: int) -> list[Tensor]:
    return [part.new_empty(part.shape) for part in carry]


def _marks(graph: fx.Graph) -> list[fx.Node]:
    return [node for node in graph.nodes if node.target is torch.ops.torchfp.marked.default]


def _copied(graph: fx.Graph, node: fx.Node) -> fx.Node:
    """A loop's tensors must keep their layout, and share no memory."""
    if not isinstance(node.meta["val"], Tensor):
        return node
    options: dict[str, Any] = {"memory_format": torch.contiguous_format}
    copy = graph.call_function(torch.ops.aten.clone.default, (node,), options)
    copy.meta = node.meta | {"val": node.meta["val"].clone(**options)}
    return copy


def _graph_of(values: list[Any]) -> tuple[fx.Graph, list[fx.Node]]:
    graph = fx.Graph()
    inputs = [graph.placeholder(f"value_{place}") for place in range(len(values))]
    for node, value in zip(inputs, values, strict=True):
        node.meta["val"] = value
    return graph, inputs


def _block(begin: fx.Node, end: fx.Node) -> list[fx.Node]:
    """The nodes between the marks whose values depend on the carry, in order."""
    inside, node = dict.fromkeys(begin.users), begin.next
    while node is not end:
        if any(given in inside for given in node.all_input_nodes):
            inside[node] = None
        node = node.next
    return [node for node in inside if node not in begin.users]


def _make_loop(module: fx.GraphModule, begin: Any, end: Any) -> None:
    graph, block, own = module.graph, _block(begin, end), list(begin.users)
    used = [given for node in (*block, end) for given in node.all_input_nodes]
    known = {*block, *own}
    outer = [node for node in dict.fromkeys(used) if node not in known]
    constants = [node for node in outer if node.op != "get_attr"]
    values = [*begin.meta["val"], *(node.meta["val"] for node in constants)]

    test, inputs = _graph_of(values)
    test.output(_copied(test, inputs[0]))
    body, inputs = _graph_of(values)
    inner = dict(zip(constants, inputs[len(begin.args[0]) :], strict=True))
    inner |= {node: inputs[node.args[1]] for node in own}
    for node in (*(node for node in outer if node.op == "get_attr"), *block):
        inner[node] = body.node_copy(node, inner.__getitem__)
    body.output(tuple(_copied(body, inner[node]) for node in end.args[0]))

    with graph.inserting_before(end):
        parts = []
        for kind, part in (("test", test), ("body", body)):
            module.add_module(f"{kind}_of_{end.name}", fx.GraphModule(module, part))
            parts.append(graph.get_attr(f"{kind}_of_{end.name}"))
            parts[-1].meta = {key: value for key, value in end.meta.items() if key != "val"}
        start = tuple(_copied(graph, node) for node in begin.args[0])
        given = tuple(_copied(graph, node) for node in constants)
    end.target, end.args = torch.ops.higher_order.while_loop, (*parts, start, given)
    end.meta["val"] = tuple(end.meta["val"])
    for node in own:  # later code may still ask the block's values for their sizes
        assert node.target is operator.getitem
        node.replace_all_uses_with(begin.args[0][node.args[1]])
        graph.erase_node(node)
    graph.erase_node(begin)


def with_loops(program: Any) -> Any:
    if not _marks(program.graph):
        return program
    program.graph.eliminate_dead_code()
    program = program.run_decompositions({})  # after which nothing is written in place
    begun: dict[Any, fx.Node] = {}
    for mark in _marks(program.graph):  # an inner loop ends before the outer one
        if (begin := begun.pop(mark.args[1], None)) is None:
            begun[mark.args[1]] = mark
        else:
            _make_loop(program.graph_module, begin, mark)
    program.graph.eliminate_dead_code()
    program.graph_module.recompile()
    return program
