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
from torchfp.imaging.files.folders import list_images, pair_with
from torchfp.imaging.files.images import naming
from torchfp.imaging.files.pairs import count_paired_planes, matched_units
from torchfp.imaging.files.units import Units, full_scale, read_pixels
from torchfp.imaging.formats import is_zarr
from torchfp.imaging.jobs.job import Job
from torchfp.imaging.jobs.settings import job_from
from torchfp.imaging.jobs.summary import noise_found, what_is_proved
from torchfp.imaging.restoration.result import Restoration
from torchfp.imaging.restoration.uncertainty.scores import Calibration, calibration, in_words
from torchfp.monitoring import TensorBoard
from torchfp.monitoring.metrics import psnr, ssim
from torchfp.noise import Camera, Gaussian, Noise, PoissonGaussian
from torchfp.physics import Physics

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


def _simulated(path: Path, plane: int, job: Job, arguments: argparse.Namespace) -> _Case:
    """Noise is seeded by `--seed` and the file's name.

    Inpainting without a mask loses half the pixels.
    """
    pixels, units = read_pixels(path, plane)
    height, width = (size // job.scale * job.scale for size in pixels.shape[:2])
    seed = zlib.crc32(path.name.encode(errors="replace"), arguments.seed) + plane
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


def _real(path: Path, plane: int, measured: Path, job: Job) -> _Case:
    (clean, units), (pixels, own_units) = read_pixels(path, plane), read_pixels(measured, plane)
    own_units, change = matched_units(pixels, own_units, clean, units)
    if change is not None:
        say(f"note: {measured} is {change} as its truth, and was matched to it")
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
        is_image = item.is_file() or is_zarr(item)
        paths = [item] if is_image else list_images(item)
        if inputs is None or (is_image and (inputs.is_file() or is_zarr(inputs))):
            found |= dict.fromkeys(paths, inputs)
        else:
            found |= pair_with(paths, item.parent if is_image else item, inputs)
    return found


@dataclass(frozen=True, kw_only=True)
class _Score:
    psnr: float
    ssim: float
    before: float
    converged: bool
    calibration: Calibration


def _scored(case: _Case, name: str, board: TensorBoard | None) -> tuple[_Score, Restoration]:
    job, y = case.job, case.y
    if job.missing is not None and job.task != "inpaint":
        job.check_mask(*y.shape[2:])
        y = y.masked_fill(job.missing.to(y.device), torch.nan)
    result = job.solve(y, case.physics, case.noise, callback=board)
    assert result.uncertainty is not None
    score = _Score(
        psnr=float(psnr(result.x, case.truth)),
        ssim=float(ssim(result.x, case.truth)),
        before=float(psnr(case.physics.frame(case.physics.first_guess(case.y)), case.truth)),
        converged=bool(result.converged.all()),
        calibration=calibration(result.x - case.truth, result.uncertainty),
    )
    noise = noise_found(result, case.units, case.units.span, case.noise is None)
    proved = what_is_proved(result, result.x.numel())
    say(f"{name}: {score.psnr:.2f} dB / {score.ssim:.4f}; {noise}; {proved}")
    return score, result


def _job(arguments: argparse.Namespace) -> Job:
    noise = "photon" if arguments.peak and arguments.noise == "auto" else arguments.noise
    # Published tables blur circularly. A real picture never does.
    boundary = arguments.boundary or ("circular" if arguments.inputs is None else "open")
    job = job_from(settings_from(arguments, boundary=boundary, noise=noise), uncertainty=True)
    if (choice := job.kernels) is None:
        return job
    if choice.given is None or choice.may_be_3d or len(choice.given.channels) > 1:
        raise ValueError(f"{choice.name}: evaluate needs one given kernel, and that not 3-D")
    return replace(job, kernel=choice.given.channels[0])


def _summarise(scores: list[_Score]) -> None:
    def mean(name: str) -> float:
        return statistics.fmean(getattr(score, name) for score in scores)

    say(f"uncertainty: {in_words([score.calibration for score in scores])}")
    say(
        f"mean PSNR {mean('psnr'):.3f} dB, SSIM {mean('ssim'):.4f} over {len(scores)} images "
        f"({sum(score.converged for score in scores)} converged); the inputs score "
        f"{mean('before'):.2f} dB"
    )


def run(arguments: argparse.Namespace) -> int:
    job, paths = _job(arguments), _listed(arguments.data, arguments.inputs)
    for note in job.notes:
        say(f"note: {note}")
    scores, failed = list[_Score](), False
    with board_for(arguments.logdir) as board:
        for path, measured in paths.items():
            try:
                for plane in range(count := count_paired_planes(path, measured)):
                    if measured is None:
                        case = _simulated(path, plane, job, arguments)
                    else:
                        case = _real(path, plane, measured, job)
                    name = path.name + f" plane {plane + 1}" * (count > 1)
                    score, result = _scored(case, name, board)
                    scores.append(score)
                    if arguments.verbose and len(scores) == 1:
                        print(result.certificate)
                    if board is not None:
                        step = board._last("evaluate/psnr") + len(scores)
                        board.log_solution(result, step)
                        board.writer.add_scalar("evaluate/psnr", score.psnr, step)
            except (OSError, ValueError) as error:
                complain(error)
                failed = True
    if scores:
        _summarise(scores)
    return int(failed)
