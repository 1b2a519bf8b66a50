"""`torchfp demo`."""

import argparse

import torch

from torchfp.cli.options import device_from, outcome
from torchfp.imaging import demo
from torchfp.imaging.atomic import check_writable, write_atomically
from torchfp.imaging.metrics import psnr
from torchfp.imaging.restore import restore
from torchfp.iteration.solution import Step
from torchfp.monitoring import TensorBoard
from torchfp.physics import Blur

_SIGMA, _TOL = 0.01, 1e-5


def run(arguments: argparse.Namespace) -> int:
    pictures, plot, logs = (
        arguments.out / name for name in ("before-after.png", "convergence.png", "logs")
    )
    device = device_from(arguments.device)
    check_writable(pictures)
    scene, blur = demo.photograph().to(device), Blur(demo.shake(), boundary="open")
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
    write_atomically(pictures, demo.side_by_side(panels))
    write_atomically(plot, demo.convergence_plot(residuals, _TOL))
    print(solution.certificate)
    print(f"PSNR {before:.2f} dB -> {after:.2f} dB; {outcome(solution)}")
    print(f"wrote {pictures} and {plot}; see the curves with: tensorboard --logdir {logs}")
    return 0 if solution.converged.all() else 3
