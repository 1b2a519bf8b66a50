"""`torchfp demo`."""

import argparse

import torch

from torchfp._support._devices import choose_device
from torchfp.cli import figures, say
from torchfp.imaging.files.units import Units
from torchfp.imaging.jobs.job import Job, Solved
from torchfp.imaging.jobs.outcome import RestoredFile
from torchfp.imaging.jobs.planes import Done, Watchers
from torchfp.imaging.jobs.report import Report
from torchfp.imaging.jobs.summary import expected_error, what_is_proved
from torchfp.monitoring import History, TensorBoard
from torchfp.monitoring.metrics import psnr
from torchfp.noise import Gaussian
from torchfp.storage.atomic import check_writable, write_atomically

_SIGMA, _TOL, _UNITS = 0.01, 1e-5, Units(0.0, 255.0)


def run(arguments: argparse.Namespace) -> int:
    names = "before-after.png", "convergence.png", "report.html", "logs"
    pictures, plot, page, logs = (arguments.out / name for name in names)
    device, kernel = choose_device(arguments.device), figures.shake()
    check_writable(pictures)
    job = Job(
        task="deblur",
        model="guided",
        device=device,
        kernel=kernel,
        sigma=_SIGMA,
        tol=_TOL,
        uncertainty=True,
    )
    scene, blur, noise = figures.photograph().to(device), job.physics(), Gaussian(_SIGMA)
    y, truth = noise.simulate(blur(scene), torch.Generator().manual_seed(0)), blur.frame(scene)
    print("Deblurring a shaken, noisy photograph with guided-color ...", flush=True)

    history, report = History(), Report(arguments.line, job)
    with TensorBoard(logs) as board:
        watchers = report.watching(Watchers(steps=(board, history)))
        result = job.solve(y, blur, noise, callback=watchers.steps)
        board.log_solution(result)
        board.log_image("input", y)
        board.log_image("result", result.x)

    before, after = float(psnr(y, truth)), float(psnr(result.x, truth))
    panels = {f"before: {before:.1f} dB": y, f"after: {after:.1f} dB": result.x}
    write_atomically(pictures, figures.side_by_side(panels))
    write_atomically(plot, figures.convergence_plot([*map(float, history.residuals)], _TOL))
    done = Done.of_plane(Solved(y, blur, result), units=_UNITS, nominal=_UNITS.span, kernel=kernel)
    report.show(done)
    converged = bool(result.converged.all())
    report.add("a shaken photograph", RestoredFile(path=pictures, converged=converged), [])
    report.write(page)
    if arguments.verbose:
        print(result.certificate)
    print(f"PSNR {before:.2f} dB -> {after:.2f} dB; {what_is_proved(result, done.values)}")
    error = expected_error(done.expected_error or 0.0, _UNITS)
    print(f"{error}; here it is really {255 * 10 ** (-after / 20):.1f}/255")
    say(f"wrote {page}, {pictures} and {plot}; see the curves with: tensorboard --logdir {logs}")
    return 0 if converged else 3
