"""`torchfp export`."""

import argparse
import importlib.util
import logging
import warnings
from pathlib import Path

import torch

from torchfp.cli import say
from torchfp.lipschitz.freezing import freeze
from torchfp.operators.descent import NOT_EXPORTABLE
from torchfp.priors import EnergyDenoiser
from torchfp.priors.learned import FAMILIES, LearnedPrior
from torchfp.storage.atomic import write_atomically
from torchfp.storage.models import load


def to_onnx(model: LearnedPrior) -> bytes:
    """`model(image, sigma)`, for one image of any height and width."""
    example = torch.rand(1, model.channels, 45, 59), torch.full((1,), 0.1)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            freeze(model),
            example,
            input_names=["image", "sigma"],
            output_names=["denoised"],
            dynamic_shapes=({2: "height", 3: "width"}, None),
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    return program.model_proto.SerializeToString()


def run(arguments: argparse.Namespace) -> int:
    if arguments.model == "tv":
        raise ValueError("tv: export takes a learned model")
    if arguments.model in FAMILIES:
        raise ValueError(f"say which: {arguments.model}-gray or {arguments.model}-color")
    if arguments.out.suffix.lower() != ".onnx":
        raise ValueError(f"{arguments.out}: the name must end in .onnx")
    model = load(arguments.model)
    if isinstance(model, EnergyDenoiser):
        raise ValueError(f"{arguments.model}: {NOT_EXPORTABLE}")
    if arguments.out.exists() and arguments.out.resolve() == Path(arguments.model).resolve():
        raise ValueError(f"{arguments.out}: this would overwrite the model")
    if not all(map(importlib.util.find_spec, ("onnx", "onnxscript"))):
        raise ValueError('exporting needs ONNX: pip install "torchfp[onnx]"')
    write_atomically(arguments.out, to_onnx(model))
    say(
        f"wrote {arguments.out}: image (1, {model.channels}, height, width) and sigma (1,), both "
        "float32 fractions of the full range, give denoised"
    )
    return 0
