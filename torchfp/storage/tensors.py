"""Files of tensors: safetensors, with a kind and a format version in the metadata."""

import json
from pathlib import Path
from typing import Any

from torch import Tensor

from torchfp.storage.atomic import write_atomically


def write_tensors(
    path: Path, tensors: dict[str, Tensor], kind: str, version: int, info: Any
) -> None:
    import safetensors.torch

    # One metadata key, because safetensors writes several in no fixed order.
    header = json.dumps({"format": kind, "format_version": version, **info}, sort_keys=True)
    stored = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    try:
        contents = safetensors.torch.save(stored, {"torchfp": header})
    except (KeyError, safetensors.SafetensorError) as error:
        kinds = ", ".join(sorted({str(tensor.dtype) for tensor in stored.values()}))
        raise TypeError(f"{path}: safetensors cannot store one of {kinds}: {error}") from error
    write_atomically(path, contents)


def read_tensors(path: Path, kind: str, version: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    import safetensors

    try:
        with safetensors.safe_open(path, "pt") as file:
            header = (file.metadata() or {}).get("torchfp", "{}")
            tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
        info = json.loads(header)
    except (safetensors.SafetensorError, ValueError) as error:
        raise ValueError(f"{path}: damaged, or not a safetensors file ({error})") from error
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
    return tensors, info
