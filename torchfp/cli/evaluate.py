"""`torchfp evaluate`: degrade a clean image or take its real measurement, restore it, compare."""

import argparse
import statistics
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from torchfp.cli import complain, say
from torchfp.cli.options import board_for, settings_from
from torchfp.files.folders import list_images, pair_with
from torchfp.files.images import naming
from torchfp.files.units import Units, full_scale, read_pixels
from torchfp.jobs.job import Job
from torchfp.jobs.settings import job_from
from torchfp.jobs.summary import noise_found, what_is_proved
from torchfp.noise import Camera, Gaussian, Noise, PoissonGaussian
from torchfp.physics import Physics
from torchfp.restoration.metrics import psnr, ssim
from torchfp.restoration.uncertainty.scores import calibration, in_words

_DEFAULT_SIGMA = {"denoise": 25 / 255, "deblur": 2.55 / 255}
_DEFAULT_CAMERA, _DEFAULT_PEAK = 15 / 255, 50.0


@dataclass(frozen=True, kw_only=True)
class _Case:
    """`noise` is None where it is left to the estimate."""

    y: Tensor
    physics: Physics
    noise: Noise | None
    truth: Tensor
    units: Units
    job: Job


def _added_noise(job: Job, peak: float | None, units: Units) -> Noise:
    if job.noise == "camera":
        return Camera(_DEFAULT_CAMERA if job.sigma is None else job.sigma)
    if job.noise == "photon":
        gain = 1 / (peak or _DEFAULT_PEAK) if job.gain is None else job.gain / units.span
        return PoissonGaussian(gain, job.sigma or 0.0)
    return Gaussian(_DEFAULT_SIGMA.get(job.task, 0.0) if job.sigma is None else job.sigma)


def _simulated(path: Path, job: Job, arguments: argparse.Namespace) -> _Case:
    """Noise is seeded by `--seed` and the file's name.

    Inpainting without a mask loses half the pixels.
    """
    pixels, units = read_pixels(path)
    height, width = (size // job.scale * job.scale for size in pixels.shape[:2])
    seed = zlib.crc32(path.name.encode(errors="replace"), arguments.seed)
    generator = torch.Generator().manual_seed(seed)
    if job.task == "inpaint" and job.missing is None:
        job = replace(job, missing=torch.rand(height, width, generator=generator) < 0.5)
    physics = job.physics(None if job.missing is None else ~job.missing)
    scene, noise = (
        units.to_tensor(pixels[:height, :width]).to(job.device),
        _added_noise(job, arguments.peak, units),
    )
    with naming(path):
        if job.task == "inpaint":
            job.check_mask(height, width)
        y = noise.simulate(physics(scene), generator)
    told = None if arguments.blind else noise
    sigma = noise.sigma if isinstance(noise, Gaussian) and told else None
    job = replace(job, sigma=sigma)  # type: ignore[arg-type]
    return _Case(y=y, physics=physics, noise=told, truth=physics.frame(scene), units=units, job=job)


def _real(path: Path, measured: Path, job: Job) -> _Case:
    (clean, units), (pixels, own_units) = read_pixels(path), read_pixels(measured)
    own_units = units if pixels.dtype == clean.dtype else own_units
    y, truth = own_units.to_tensor(pixels).to(job.device), units.to_tensor(clean).to(job.device)
    physics = job.physics(y.isfinite() if job.missing is None else ~job.missing)
    with naming(measured):
        if physics.frame(physics.blank(y)).shape != truth.shape:
            raise ValueError(f"restored, it would not have the size and channels of {path}")
    noise = job.chosen_noise(y, physics, own_units, full_scale(pixels.dtype))
    return _Case(y=y, physics=physics, noise=noise, truth=truth, units=own_units, job=job)


def _listed(data: list[Path], inputs: Path | None) -> dict[Path, Path | None]:
    found: dict[Path, Path | None] = {}
    for item in data:
        paths = [item] if item.is_file() else list_images(item)
        if inputs is None or (inputs.is_file() and item.is_file()):
            found |= dict.fromkeys(paths, inputs)
        else:
            found |= pair_with(paths, item.parent if item.is_file() else item, inputs)
    return found


def run(arguments: argparse.Namespace) -> int:
    if arguments.peak is not None and arguments.noise == "auto":
        arguments.noise = "photon"
    # Published tables blur circularly. A real picture never does.
    boundary = arguments.boundary or ("circular" if arguments.inputs is None else "open")
    job = job_from(settings_from(arguments, boundary=boundary), uncertainty=True)
    paths, calibrations = _listed(arguments.data, arguments.inputs), []
    if (choice := job.kernels) is not None:
        if choice.given is None or choice.may_be_3d or len(choice.given.channels) > 1:
            raise ValueError(f"{choice.name}: evaluate needs one given kernel, and that 2-D")
        job = replace(job, kernel=choice.given.channels[0])
    for note in job.notes:
        say(f"note: {note}")
    rows: list[tuple[float, float, float, bool]] = []
    with board_for(arguments.logdir) as board:
        for path, measured in paths.items():
            try:
                case = (
                    _simulated(path, job, arguments)
                    if measured is None
                    else _real(path, measured, job)
                )
                y = case.y
                if job.missing is not None and job.task != "inpaint":
                    job.check_mask(*y.shape[2:])
                    y = y.masked_fill(job.missing.to(y.device), torch.nan)
                result = case.job.solve(y, case.physics, case.noise, callback=board)
            except (OSError, ValueError) as error:
                complain(error)
                continue
            if arguments.verbose and not rows:
                print(result.certificate)
            before = case.physics.frame(case.physics.first_guess(case.y))
            scores = (
                psnr(result.x, case.truth),
                ssim(result.x, case.truth),
                psnr(before, case.truth),
            )
            rows.append(
                (float(scores[0]), float(scores[1]), float(scores[2]), bool(result.converged.all()))
            )
            assert result.uncertainty is not None
            calibrations.append(calibration(result.x - case.truth, result.uncertainty))
            noise = noise_found(result, case.units, case.units.span, case.noise is None)
            say(
                f"{path.name}: {rows[-1][0]:.2f} dB / {rows[-1][1]:.4f}; {noise}; "
                f"{what_is_proved(result, result.x.numel())}"
            )
            if board is not None:
                board.log_solution(result, len(rows))
                board.writer.add_scalar("evaluate/psnr", rows[-1][0], len(rows))
    if rows:
        say(f"uncertainty: {in_words(calibrations)}")
        psnrs, ssims, inputs, converged = zip(*rows, strict=True)
        say(
            f"mean PSNR {statistics.fmean(psnrs):.3f} dB, SSIM {statistics.fmean(ssims):.4f} over "
            f"{len(rows)} images ({sum(converged)} converged); the inputs score "
            f"{statistics.fmean(inputs):.2f} dB"
        )
    return int(len(rows) < len(paths))
