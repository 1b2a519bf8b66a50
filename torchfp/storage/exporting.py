"""`export`: a model as ONNX or as a `torch.export` program, with its equilibria as loops."""

import importlib.util
import io
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchfp._support import _state, _warnings
from torchfp._support._steady import buffers_kept
from torchfp.iteration.drivers import NotExportable, exporting_loops
from torchfp.iteration.loops import with_loops
from torchfp.lipschitz.freezing import freeze
from torchfp.storage.atomic import check_writable, write_atomically

_AGREEMENT = 1e-3  # of the answer's largest value, or absolute if that is below 1


def _free_axes(x: Any) -> dict[int, str]:
    if not isinstance(x, Tensor) or x.dim() == 0:
        return {}
    names = ("depth", "height", "width")[5 - x.dim() :] if x.dim() in (4, 5) else ()
    return {0: "batch", **dict(enumerate(names, 2))}


def _leaves(tree: Any) -> list[Any]:
    found: list[Any] = []
    _state.map_leaves(found.append, tree)
    return found


def _real(x: Tensor) -> Tensor:
    """As ONNX holds it."""
    return torch.view_as_real(x) if x.is_complex() else x


def _examples(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Copies, since one tensor given twice would become one input. A size of 1 would stay fixed."""
    single = all(len(x) == 1 for x in _leaves(args) if _free_axes(x))
    return _state.map_leaves(
        lambda x: torch.cat([x.detach()] * (1 + single)) if _free_axes(x) else x, args
    )


def _cause(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return " ".join(str(error).strip().split("\n\n")[0].split())[:400]


def _program(model: nn.Module, args: tuple[Any, ...], for_onnx: bool) -> Any:
    sizes = torch.export.ShapesCollection()
    for x in filter(_free_axes, _leaves(args)):
        sizes[x] = dict.fromkeys(_free_axes(x), torch.export.Dim.AUTO)
    with exporting_loops(), _state.recording_for_onnx(for_onnx):
        program = torch.export.export(model, args, dynamic_shapes=sizes, strict=False)
    return with_loops(program)


def _fixed_axes(program: Any) -> list[str]:
    inputs = set(program.graph_signature.user_inputs)
    given = {node.name: node.meta.get("val") for node in program.graph.nodes if node.name in inputs}
    return [
        f"the {side} of {name} at {x.shape[axis]}"
        for name, x in given.items()
        for axis, side in _free_axes(x).items()
        if str(x.shape[axis]).isdigit()
    ]


def _as_pt2(program: Any, args: tuple[Any, ...]) -> tuple[bytes, list[Any]]:
    torch.export.save(program, file := io.BytesIO())
    return file.getvalue(), _leaves(program.module()(*args))


def _as_onnx(program: Any, args: tuple[Any, ...]) -> tuple[bytes, list[Any] | None]:
    converted: Any = torch.onnx.export(program, dynamo=True, verbose=False)
    contents = converted.model_proto.SerializeToString()
    if importlib.util.find_spec("onnxruntime") is None:
        return contents, None
    runtime = importlib.import_module("onnxruntime")
    options = runtime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 3, torch.get_num_threads()
    session = runtime.InferenceSession(contents, options, ["CPUExecutionProvider"])
    inputs = [_real(x).cpu().numpy() for x in _leaves(args) if isinstance(x, Tensor)]
    feed = {entry.name: x for entry, x in zip(session.get_inputs(), inputs, strict=True)}
    return contents, [torch.as_tensor(x) for x in session.run(None, feed)]


def _check(found: list[Any], wanted: list[Any]) -> None:
    for pair in zip(found, wanted, strict=True):
        got, answer = (_real(x).cpu().double() for x in pair)
        error = float((got - answer).masked_fill(got == answer, 0).abs().max())  # inf equals inf
        if not error <= _AGREEMENT * max(1.0, float(answer.nan_to_num(0, 0, 0).abs().max())):
            raise NotExportable(
                f"on the example, the exported model is off by {error:.2g}. Its solves may stop "
                "far from their fixed points, which a lower tol mends, or it draws random numbers"
            )


def export(module: nn.Module, args: Any, path: str | os.PathLike[str]) -> Path:
    """Write `freeze(module)` for another runtime, each equilibrium as a loop that stops by itself.

    Dimension 0 of every input is free, as are the height and width of images and the depth of
    volumes. A warning names any that the model fixes. The result is compared with `module` on the
    example, for ONNX if ONNX Runtime is installed. What cannot be exported raises `ValueError`.

    Args:
        module: any module that returns tensors.
        args: an example of its arguments: a tensor, or a tuple.
        path: ends in .onnx, which needs the `onnx` extra, or in .pt2, for `torch.export.load`.
    """
    path, args = Path(path), _examples(args if isinstance(args, tuple) else (args,))
    if path.suffix.lower() not in (".onnx", ".pt2"):
        raise ValueError(f"{path}: the name must end in .onnx or .pt2")
    for_onnx = path.suffix.lower() == ".onnx"
    if for_onnx and not all(map(importlib.util.find_spec, ("onnx", "onnxscript"))):
        raise ModuleNotFoundError("exporting to ONNX needs onnx and onnxscript: the `onnx` extra")
    check_writable(path)
    model, refusal = freeze(module), f"cannot export {type(module).__name__}"
    with torch.no_grad(), buffers_kept(module):
        wanted = _leaves(model(*args))
        if not all(isinstance(part, Tensor) for part in wanted):
            raise NotExportable(f"{refusal}: it must return tensors")
        try:
            with _warnings.ignored():  # the exporter's, about its own workings
                program = _program(model, args, for_onnx)
                contents, found = (_as_onnx if for_onnx else _as_pt2)(program, args)
        except NotExportable:
            raise
        except Exception as error:  # the exporters have many types of their own
            raise NotExportable(f"{refusal}: {_cause(error)}") from error
    if found is not None:
        _check(found, wanted)
    if fixed := _fixed_axes(program):
        _warnings.warn(f"{path}: the model fixes {', '.join(fixed)}")
    write_atomically(path, contents)
    return path
