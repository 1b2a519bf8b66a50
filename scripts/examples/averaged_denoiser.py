"""Train your own denoiser, proved ½-averaged, and use it as a plug-and-play prior."""

import torch
from skimage import data
from torch import nn

import torchfp as fp


def main(steps: int = 500) -> tuple[float, float]:
    torch.manual_seed(0)
    layers = [
        nn.Conv2d(1, 16, 3, padding=1),
        nn.Conv2d(16, 16, 3, padding=1),
        nn.Conv2d(16, 1, 3, padding=1),
    ]
    first, middle, last = (fp.spectral_norm(layer) for layer in layers)
    network = nn.Sequential(first, nn.Softshrink(0.01), middle, nn.Softshrink(0.01), last)
    denoiser = fp.operators.AveragedNetwork(network, alpha=0.5)

    training, test = (
        torch.from_numpy(image)[None, None] / 255 for image in (data.camera(), data.coins())
    )
    patches = training.unfold(2, 32, 16).unfold(3, 32, 16).reshape(-1, 1, 32, 32)
    optimiser = torch.optim.Adam(denoiser.parameters(), 5e-3)
    for _ in range(steps):
        clean = patches[torch.randint(len(patches), (8,))]
        optimiser.zero_grad()
        (denoiser(clean + 0.1 * torch.randn_like(clean)) - clean).square().mean().backward()
        optimiser.step()

    truth = test[..., :128, :128]
    holes = fp.physics.Inpainting(torch.rand(128, 128) < 0.7)
    solver = fp.AffineHullIteration([fp.physics.DataGradient(holes), denoiser])
    with torch.no_grad():
        solution = solver.solve(holes(truth), holes(truth))
    before, after = float(fp.psnr(holes(truth), truth)), float(fp.psnr(solution.x, truth))
    print(solution.certificate, f"inpainting: {before:.1f} dB -> {after:.1f} dB", sep="\n")
    return before, after


if __name__ == "__main__":
    main()
