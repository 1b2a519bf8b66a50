"""The command line's grammar."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, TypeVar

from torchfp import __version__
from torchfp.imaging.formats import FORMATS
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


def _numbers(text: str) -> tuple[float, ...]:
    return tuple(map(_above_zero(float), text.split(",")))


def _spacing(text: str) -> tuple[float, ...]:
    if len(sides := _numbers(text.replace("x", ","))) not in (2, 3):
        raise argparse.ArgumentTypeError(f"must be Z,Y,X or Y,X, got {text}")
    return sides


def _strength(text: str) -> float:
    if not 0 <= (value := float(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"must be 0 or more, got {text}")
    return value


def _at_least_zero(text: str) -> int:
    return 0 if text == "0" else _above_zero(int)(text)


_KERNEL_HELP = (
    "an image, a stack, a table (.csv, .txt), .npy, .npz or .mat; or gaussian:W, where W is the "
    "standard deviation in pixels, disk:RADIUS, box:SIDE, motion:LENGTH:ANGLE"
)
_RESTORE_EXAMPLES = f"""\
examples:
  torchfp restore noisy.jpg --out clean.jpg                  finds the noise by itself
  torchfp restore shaken.png --out sharp.png --kernel auto --report report.html
  torchfp restore stack.tif --out sharp.tif --kernel psf.tif a 3-D kernel deconvolves volumes
  torchfp restore counts.tif --out clean.tif --gain 2.1 --offset 100
  torchfp restore photos/ --out restored/ --skip-existing

formats: {" ".join(FORMATS)}
"""
_TRAIN_EXAMPLES = """\
examples:
  torchfp train quick --data photos/ --out runs/quick
  torchfp train quick --data clean/ --inputs noisy/ --out runs/mine    pairs share their names
"""
_EVALUATE_EXAMPLES = """\
examples:
  torchfp evaluate --data photos/ --sigma 25/255
  torchfp evaluate --data photos/ --peak 50 --blind     simulated photon counts, estimated
  torchfp evaluate --data clean/ --inputs noisy/        real pairs
"""


def _add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device",
        choices=("auto", "cpu", "cuda", "mps"),
        default="auto",
        help="auto takes a GPU if there is one",
    )


def _add_damage(parser: argparse.ArgumentParser, boundary: str) -> None:
    add = parser.add_argument_group("what happened to the image").add_argument
    add(
        "--task",
        choices=("denoise", "deblur", "inpaint", "upscale", "demosaic"),
        help="default: what --kernel, --mask or --scale implies, or else denoise",
    )
    add(
        "--kernel",
        metavar="FILE",
        help=f"{_KERNEL_HELP}; auto, to estimate a shake or a defocus; widefield or confocal, to "
        "compute a PSF; beads:FILE, to measure one",
    )
    add(
        "--kernel-size",
        type=_above_zero(int),
        metavar="N",
        help="the side of an estimated kernel, which must hold all of the blur (default: 31)",
    )
    add(
        "--boundary",
        choices=("open", "circular"),
        help=f"whether the scene beyond the frame is unknown or wraps around (default: {boundary})",
    )
    add("--mask", type=Path, metavar="FILE", help="nonzero pixels are no data, and are filled")
    add("--scale", type=_above_zero(int), metavar="N", help="upscaling factor (default: 2)")
    add(
        "--pattern",
        type=str.upper,
        choices=("RGGB", "BGGR", "GRBG", "GBRG"),
        help="Bayer pattern (default: RGGB)",
    )


def _add_microscope(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the microscope, as far as the file does not say").add_argument
    add("--spacing", type=_spacing, metavar="Z,Y,X", help="a voxel's sides, in µm for a PSF")
    add("--na", type=_above_zero(float), metavar="N", help="the numerical aperture")
    add(
        "--wavelength",
        type=_numbers,
        metavar="W",
        help="of the emitted light, in µm or nm: one, or one for each channel as in 460,520",
    )
    add("--immersion", metavar="N", help="a refractive index, or air, water, glycerol or oil")


def _add_noise(parser: argparse.ArgumentParser, sigma: str) -> None:
    add = parser.add_argument_group("its noise").add_argument
    add(
        "--noise",
        choices=("auto", "gaussian", "photon", "camera"),
        default="auto",
        help="default: auto",
    )
    add(
        "--sigma",
        type=_sigma,
        help=f"white noise as a fraction of the full range, as in 25/255; {sigma}",
    )
    add(
        "--gain",
        type=_above_zero(float),
        metavar="G",
        help="the value of one photon, in the file's units",
    )
    add("--offset", type=float, metavar="B", help="the value of no light")


def _add_solve(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the solve").add_argument
    add(
        "--model",
        default="guided",
        help="guided (default), energy, stable, averaged, convex, tv, or a model file",
    )
    add(
        "--strength",
        type=_strength,
        metavar="S",
        help="0 trusts the data wholly, and more smooths more (default: 1)",
    )
    add("--max-error", type=_sigma, metavar="E", help="proved RMS error to stop at, as in 0.1/255")
    add("--tol", type=_above_zero(float), help="relative residual to stop at")
    add("--max-iter", type=_above_zero(int), default=1000, metavar="N", help="default: %(default)s")
    add(
        "--tile",
        type=_at_least_zero,
        metavar="N",
        help="the side of a tile, or 0 for none (default: by size)",
    )
    _add_device(parser)
    parser.add_argument("--logdir", type=Path, metavar="DIR", help="write TensorBoard logs here")
    parser.add_argument("--verbose", action="store_true", help="print the certificate too")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchfp", description="Image restoration that provably converges.")
    parser.add_argument("--version", action="version", version=f"torchfp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, examples: str | None = None) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=examples,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    demo = command("demo", "deblur a sample photograph and plot the convergence")
    demo.add_argument(
        "--out", type=Path, default=Path("torchfp-demo"), metavar="DIR", help="default: %(default)s"
    )
    demo.add_argument("--verbose", action="store_true", help="print the certificate too")
    _add_device(demo)

    restore = command(
        "restore", "restore image files and stacks, or folders of them", _RESTORE_EXAMPLES
    )
    add = restore.add_argument
    add("input", type=Path, nargs="+", metavar="INPUT")
    add("--out", required=True, metavar="PATH", help="a file, or a folder")
    add(
        "--uncertainty",
        metavar="PATH",
        help="also write each value's standard deviation from the true scene: a file, or a folder",
    )
    add("--report", type=Path, metavar="FILE", help="a web page on which to compare the results")
    add("--dtype", metavar="TYPE", help="of the result, as in float32 (default: the input's)")
    add("--array", metavar="NAME", help="which image of an HDF5, Zarr or FITS file to restore")
    add("--skip-existing", action="store_true", help="leave inputs whose result is there already")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add(
        "--range",
        type=_above_zero(float),
        metavar="WHITE",
        help="the full range, as in 4095 (default: inferred)",
    )
    add("--across-time", action="store_true", help="restore the frames of a series together")
    add("--save-kernel", metavar="PATH", help="write the kernel: .tif, .npy, .csv or .png")
    _add_damage(restore, "open")
    _add_microscope(restore)
    _add_noise(restore, "default: estimated")
    _add_solve(restore)

    train = command("train", "train a model on a folder of images", _TRAIN_EXAMPLES)
    train.add_argument(
        "recipe", metavar="RECIPE", help="a TOML file, or a shipped name such as quick"
    )
    train.add_argument("--data", type=Path, required=True, metavar="CLEAN", help="the targets")
    train.add_argument(
        "--inputs", type=Path, metavar="DEGRADED", help="their measurements, by the same names"
    )
    train.add_argument("--kernel", metavar="FILE", help=f"one blur for all: {_KERNEL_HELP}")
    train.add_argument(
        "--workers", type=_at_least_zero, metavar="N", help="processes that prepare batches"
    )
    train.add_argument("--out", type=Path, required=True, metavar="DIR")
    train.add_argument("--steps", type=_above_zero(int), metavar="N", help="stop after step N")
    train.add_argument("--resume", action="store_true", help="continue the run in --out")
    _add_device(train)

    evaluate = command(
        "evaluate", "restore images whose truth is known, and score them", _EVALUATE_EXAMPLES
    )
    evaluate.add_argument(
        "--data", type=Path, nargs="+", required=True, metavar="DIR", help="folders or files"
    )
    evaluate.add_argument(
        "--inputs",
        type=Path,
        metavar="DEGRADED",
        help="real measurements, by the same names; else they are simulated",
    )
    evaluate.add_argument(
        "--peak", type=_above_zero(float), metavar="N", help="simulate N photons at white"
    )
    evaluate.add_argument("--blind", action="store_true", help="estimate the simulated noise")
    _add_damage(evaluate, "circular, or open with --inputs")
    _add_noise(evaluate, "default: 25/255 to denoise, 2.55/255 to deblur, else 0")
    _add_solve(evaluate)
    evaluate.add_argument("--seed", type=int, default=0, help="of the noise (default: 0)")

    certify = command("certify", "print a model's norm bounds, certificate, audit and sensitivity")
    certify.add_argument("model", metavar="MODEL", help="a shipped name or a model file")

    export = command("export", "write a learned model's denoiser as ONNX, for any image size")
    export.add_argument("model", metavar="MODEL", help="a shipped name or a model file")
    export.add_argument("--out", type=Path, required=True, metavar="FILE", help="model.onnx")
    return parser
