"""Train a U-Net of proved parts as a denoiser, and deblur with it as a plug-and-play prior."""

import torch
from skimage import data
from torch import Tensor, nn

import torchfp as fp
from torchfp.layers import MaxMin, OrthogonalConv2d, OrthogonalConvTranspose2d, ResidualBlock

SIGMA = 0.04


def block(width: int) -> nn.Module:
    return ResidualBlock(nn.Conv2d(width, width, 3, padding=1), nn.Hardtanh(-0.02, 0.02))


class UNet(nn.Module):
    """Half of the channels skip the coarse level. Joining them again costs nothing in the bound."""

    def __init__(self, width: int = 16):
        super().__init__()
        self.encode = nn.Sequential(OrthogonalConv2d(1, width, 3), block(width))
        self.coarse = nn.Sequential(
            OrthogonalConv2d(width // 2, 2 * width, 2, stride=2),
            MaxMin(),
            block(2 * width),
            OrthogonalConvTranspose2d(2 * width, width // 2, 2, stride=2),
        )
        self.decode = nn.Sequential(block(width), OrthogonalConvTranspose2d(width, 1, 3))

    def forward(self, x: Tensor) -> Tensor:
        skipped, lowered = self.encode(x - 0.5).chunk(2, 1)
        return 0.99 * self.decode(torch.cat([skipped, self.coarse(lowered)], 1)) + 0.5


def main(steps: int = 600) -> tuple[float, float, fp.Certificate]:
    torch.manual_seed(0)
    denoiser = fp.operators.AveragedNetwork(UNet(), alpha=0.9)
    training, test = (
        torch.from_numpy(image)[None, None] / 255 for image in (data.camera(), data.coins())
    )
    patches = training.unfold(2, 32, 16).unfold(3, 32, 16).reshape(-1, 1, 32, 32)
    optimiser = torch.optim.Adam(denoiser.parameters(), 2e-2)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.01, steps)
    for _ in range(steps):
        clean = patches[torch.randint(len(patches), (8,))]
        optimiser.zero_grad()
        (denoiser(clean + SIGMA * torch.randn_like(clean)) - clean).norm().backward()
        optimiser.step()
        schedule.step()

    truth, blur = test[..., :128, :128], fp.physics.Blur(fp.physics.gaussian_kernel(1.5))
    y = blur(truth) + 0.01 * torch.randn_like(truth)
    solver = fp.AffineHullIteration([fp.physics.DataProx(blur, 30.0), fp.freeze(denoiser)])
    solution = solver.solve(y, y)
    before, after = float(fp.psnr(y, truth)), float(fp.psnr(solution.x, truth))
    print(solution.certificate, f"deblurring: {before:.1f} dB -> {after:.1f} dB", sep="\n")
    return before, after, solution.certificate


if __name__ == "__main__":
    main()
