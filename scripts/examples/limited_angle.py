"""Train a primal–dual network for tomography that sees only 120° of the 180° that it needs."""

import tempfile

import torch
from torch import Tensor

import torchfp as fp


def phantom(side: int) -> Tensor:
    """A disc with random ellipses in it."""
    points = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, side)] * 2, indexing="ij"), -1)
    shapes = 3 * torch.randn(8, 1, 2, 2) + 5 * torch.eye(2)
    inside = ((points - torch.rand(8, 1, 1, 2) + 0.5) @ shapes).norm(dim=-1) < 1
    image = 0.5 + (inside * (torch.rand(8, 1, 1) - 0.5)).sum(0, keepdim=True)
    return image.clamp(0, 1) * (points.norm(dim=-1) < 0.9)


def main(steps: int = 300, side: int = 64) -> dict[str, float]:
    torch.manual_seed(0)
    ct, noise = fp.physics.Tomography(torch.arange(0, 120, 3), side), fp.noise.Gaussian(0.1)
    denoiser = fp.networks.ProvedDenoiser(1, level=0.02)
    model = fp.networks.PrimalDual(denoiser, tied=False, mode="unrolled", max_iter=16)
    with tempfile.TemporaryDirectory() as out:
        phantoms = [phantom(side) for _ in range(400)]
        fp.train(model, phantoms, out, steps, ct, noise, learning_rate=1e-2, average=0.98)

    truth = torch.stack([phantom(side) for _ in range(16)])
    y = noise.simulate(ct(truth))
    with torch.no_grad():
        found = model.cpu().solve(y, ct)
    results = {"fbp": ct.fbp(y), "network": found.x}
    scores = {name: float(fp.psnr(x, truth).mean()) for name, x in results.items()}
    print(found.certificate, *(f"{name}: {dB:.1f} dB" for name, dB in scores.items()), sep="\n")
    return scores


if __name__ == "__main__":
    main()
