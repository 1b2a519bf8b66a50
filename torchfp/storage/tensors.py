"""Files of tensors: safetensors, with a kind, a format version and a checksum in the metadata."""

import hashlib
import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfp.storage.atomic import write_atomically

_CHECKED_FROM = 4  # the first version of each kind that has a checksum
_SPARSE = ":indices", ":values"


def _checksum(tensors: dict[str, Tensor], info: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(info, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(repr((name, str(tensor.dtype), tuple(tensor.shape))).encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def write_tensors(
    path: Path, tensors: dict[str, Tensor], kind: str, version: int, info: Any
) -> None:
    import safetensors.torch

    stored, sparse = dict[str, Tensor](), dict[str, list[int]]()
    for name, tensor in tensors.items():
        parts = {name: tensor.detach().cpu()}
        if tensor.layout != torch.strided:
            entries, sparse[name] = parts[name].to_sparse_coo().coalesce(), list(tensor.shape)
            parts = {name + _SPARSE[0]: entries.indices(), name + _SPARSE[1]: entries.values()}
        stored |= {n: v.clone(memory_format=torch.contiguous_format) for n, v in parts.items()}
    info = {"format": kind, "format_version": version, **info} | (
        {"sparse": sparse} if sparse else {}
    )
    info = json.loads(json.dumps(info))  # as it will be read
    # One metadata key, because safetensors writes several in no fixed order.
    header = json.dumps(info | {"sha256": _checksum(stored, info)}, sort_keys=True)
    try:
        contents = safetensors.torch.save(stored, {"torchfp": header})
    except (KeyError, safetensors.SafetensorError) as error:
        kinds = ", ".join(sorted({str(tensor.dtype) for tensor in stored.values()}))
        raise TypeError(f"{path}: safetensors cannot store one of {kinds}: {error}") from error
    write_atomically(path, contents)


def _parsed(path: Path) -> tuple[dict[str, Tensor], Any]:
    """From its bytes, since safetensors opens no path that is not UTF-8."""
    import safetensors.torch

    contents = path.read_bytes()
    try:
        tensors = safetensors.torch.load(contents)
        header = json.loads(contents[8 : 8 + int.from_bytes(contents[:8], "little")])
        return tensors, json.loads((header.get("__metadata__") or {}).get("torchfp", "{}"))
    except (safetensors.SafetensorError, ValueError, KeyError) as error:
        raise ValueError(f"{path}: damaged, or not a safetensors file ({error})") from error


def read_tensors(path: Path, kind: str, version: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    tensors, info = _parsed(path)
    if not isinstance(info, dict) or info.get("format") != kind:
        raise ValueError(f"{path}: not a torchfp {kind} file")
    found = info.get("format_version")
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{path}: damaged: its format version is {found!r}")
    if found > version:
        raise ValueError(
            f"{path}: {kind} format version {found} is newer than this torchfp reads "
            f"({version}); upgrade torchfp"
        )
    if (found >= _CHECKED_FROM or "sha256" in info) and info.pop("sha256", None) != _checksum(
        tensors, info
    ):
        raise ValueError(f"{path}: damaged: its contents do not match their checksum")
    for name, shape in info.pop("sparse", {}).items():
        indices, values = (tensors.pop(name + part) for part in _SPARSE)
        tensors[name] = torch.sparse_coo_tensor(indices, values, shape, check_invariants=True)
    return tensors, info
