"""The command line's grammar."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, TypeVar

from torchfp import __version__
from torchfp.imaging.text import parse_sigma

_Number = TypeVar("_Number", int, float)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _sigma(text: str) -> float:
    try:
        return parse_sigma(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _above_zero(kind: Callable[[str], _Number]) -> Callable[[str], _Number]:
    def number(text: str) -> _Number:
        if not 0 < (value := kind(text)) < math.inf:
            raise argparse.ArgumentTypeError(f"must be above 0, got {text}")
        return value

    return number


def _add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", choices=("auto", "cpu", "cuda"), default="auto")


def _add_restoration(parser: argparse.ArgumentParser, sigma: str, boundary: str) -> None:
    add = parser.add_argument
    add(
        "--task",
        choices=("denoise", "deblur", "inpaint", "upscale", "demosaic"),
        help="default: what --kernel, --mask or --scale implies, or else denoise",
    )
    add(
        "--sigma", type=_sigma, help=f"noise as a fraction of the full range, as in 25/255; {sigma}"
    )
    add(
        "--kernel",
        metavar="FILE",
        help="an image, .npy or text file, or gaussian:WIDTH, disk:RADIUS, box:SIDE, "
        "motion:LENGTH:ANGLE",
    )
    add(
        "--boundary",
        choices=("open", "circular"),
        default=boundary,
        help="whether the scene beyond the frame is unknown or wraps around (default: %(default)s)",
    )
    add("--mask", type=Path, metavar="FILE", help="nonzero pixels are the ones to fill")
    add("--scale", type=_above_zero(int), metavar="N", help="upscaling factor (default: 2)")
    add(
        "--pattern",
        type=str.upper,
        choices=("RGGB", "BGGR", "GRBG", "GBRG"),
        help="Bayer pattern (default: RGGB)",
    )
    add("--model", default="guided", help="guided (default), convex, tv, or a model file")
    add("--tol", type=_above_zero(float), help="relative residual to reach")
    add("--max-iter", type=_above_zero(int), default=1000, metavar="N", help="default: %(default)s")
    _add_device(parser)
    add("--logdir", type=Path, metavar="DIR", help="write TensorBoard logs here")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchfp", description="Image restoration that provably converges.")
    parser.add_argument("--version", action="version", version=f"torchfp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    demo = command("demo", "deblur a sample photograph and plot the convergence")
    demo.add_argument(
        "--out", type=Path, default=Path("torchfp-demo"), metavar="DIR", help="default: %(default)s"
    )
    _add_device(demo)

    restore = command("restore", "restore an image file, or a folder of them")
    restore.add_argument("input", type=Path, metavar="INPUT")
    restore.add_argument(
        "--out", type=Path, required=True, metavar="PATH", help="a file or a folder"
    )
    _add_restoration(restore, "default: estimated", "open")
    restore.add_argument(
        "--range",
        type=_above_zero(float),
        metavar="WHITE",
        help="the full range, as in 4095 (default: inferred)",
    )

    train = command("train", "train a model on a folder of images")
    train.add_argument(
        "recipe", metavar="RECIPE", help="a TOML file, or a shipped name such as quick"
    )
    train.add_argument("--data", type=Path, required=True, metavar="DIR")
    train.add_argument("--out", type=Path, required=True, metavar="DIR")
    train.add_argument("--steps", type=_above_zero(int), metavar="N", help="stop after step N")
    train.add_argument("--resume", action="store_true", help="continue the run in --out")
    _add_device(train)

    evaluate = command("evaluate", "degrade clean images, restore them, and print PSNR and SSIM")
    evaluate.add_argument(
        "--data", type=Path, nargs="+", required=True, metavar="DIR", help="folders or files"
    )
    _add_restoration(evaluate, "default: 25/255 to denoise, 2.55/255 to deblur, else 0", "circular")
    evaluate.add_argument("--seed", type=int, default=0, help="of the noise (default: 0)")

    certify = command("certify", "print a model's norm bounds, certificate and audit")
    certify.add_argument("model", metavar="MODEL", help="a shipped name or a model file")
    return parser
