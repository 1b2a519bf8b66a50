"""`torchfp evaluate`."""

import argparse
import statistics

from torchfp.cli import complain
from torchfp.cli.options import board_for, job_from, outcome
from torchfp.imaging.evaluation import score
from torchfp.imaging.files import list_images

_DEFAULT_SIGMA = {"denoise": 25 / 255, "deblur": 2.55 / 255}


def run(arguments: argparse.Namespace) -> int:
    job = job_from(arguments)
    sigma = _DEFAULT_SIGMA.get(job.task, 0.0) if job.sigma is None else job.sigma
    paths = [
        p for item in arguments.data for p in ([item] if item.is_file() else list_images(item))
    ]
    rows: list[tuple[float, float, bool]] = []
    with board_for(arguments.logdir) as board:
        for path in paths:
            try:
                result = score(path, job, sigma, arguments.seed, callback=board)
            except (OSError, ValueError) as error:
                complain(error)
                continue
            if not rows:
                print(result.solution.certificate)
            rows.append((result.psnr, result.ssim, bool(result.solution.converged.all())))
            print(
                f"{path.name}: {result.psnr:.2f} dB / {result.ssim:.4f}; {outcome(result.solution)}"
            )
            if board is not None:
                board.log_solution(result.solution, len(rows))
                board.writer.add_scalar("evaluate/psnr", result.psnr, len(rows))
    if rows:
        psnrs, ssims, converged = zip(*rows, strict=True)
        print(
            f"mean PSNR {statistics.fmean(psnrs):.3f} dB, SSIM {statistics.fmean(ssims):.4f} over "
            f"{len(rows)} images ({sum(converged)} converged)"
        )
    return int(len(rows) < len(paths))
