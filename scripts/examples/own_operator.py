"""Restore through your own linear operator: here, a photograph seen through double glazing."""

import torch
from skimage import data

import torchfp as fp


def ghosted(x: torch.Tensor) -> torch.Tensor:
    reflection = torch.nn.functional.pad(x, (9, -9, 4, -4))
    return 0.6 * x + 0.4 * reflection


def main(side: int = 256) -> tuple[float, float]:
    torch.manual_seed(0)
    truth = torch.from_numpy(data.camera())[None, None, 60 : 60 + side, 170 : 170 + side] / 255
    y = ghosted(truth) + 0.01 * torch.randn_like(truth)
    # The adjoint comes from autograd. A shift never lengthens an image, so ‖A‖ ≤ 0.6 + 0.4.
    physics = fp.physics.LinearFunction(ghosted, (1, side, side), norm=1.0)
    solution = fp.restore(y, physics, sigma=0.01)
    before, after = float(fp.psnr(y, truth)), float(fp.psnr(solution.x, truth))
    print(solution.certificate, f"{before:.1f} dB -> {after:.1f} dB", sep="\n")
    return before, after


if __name__ == "__main__":
    main()
