"""`torchfp demo`."""

import argparse

import torch

from torchfp._devices import choose_device
from torchfp.cli import figures, say
from torchfp.cli.summary import what_is_proved
from torchfp.files.atomic import check_writable, write_atomically
from torchfp.iteration.solution import Step
from torchfp.monitoring import TensorBoard
from torchfp.physics import Blur
from torchfp.restoration.metrics import psnr
from torchfp.restoration.restore import restore

_SIGMA, _TOL = 0.01, 1e-5


def run(arguments: argparse.Namespace) -> int:
    pictures, plot, logs = (
        arguments.out / name for name in ("before-after.png", "convergence.png", "logs")
    )
    device = choose_device(arguments.device)
    check_writable(pictures)
    scene, blur = figures.photograph().to(device), Blur(figures.shake(), boundary="open")
    blurred, truth = blur(scene), blur.frame(scene)
    y = blurred + _SIGMA * torch.randn(
        blurred.shape, generator=torch.Generator().manual_seed(0)
    ).to(device)
    print("Deblurring a shaken, noisy photograph with guided-color ...", flush=True)

    residuals = []
    with TensorBoard(logs) as board:

        def watch(step: Step) -> None:
            residuals.append(float(step.residual))
            board(step)

        solution = restore(y, blur, _SIGMA, tol=_TOL, callback=watch)
        board.log_solution(solution)
        board.log_image("input", y)
        board.log_image("result", solution.x)

    before, after = float(psnr(y, truth)), float(psnr(solution.x, truth))
    panels = {f"before: {before:.1f} dB": y, f"after: {after:.1f} dB": solution.x}
    write_atomically(pictures, figures.side_by_side(panels))
    write_atomically(plot, figures.convergence_plot(residuals, _TOL))
    if arguments.verbose:
        print(solution.certificate)
    print(f"PSNR {before:.2f} dB -> {after:.2f} dB; {what_is_proved(solution, solution.x.numel())}")
    say(f"wrote {pictures} and {plot}; see the curves with: tensorboard --logdir {logs}")
    return 0 if solution.converged.all() else 3
