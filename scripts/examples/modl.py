"""Train a proved MoDL on simulated multi-coil scans, each with its own mask and coil maps."""

import tempfile

import torch
from skimage import data
from torch import Tensor

import torchfp as fp


def scan(picture: Tensor, side: int = 64) -> dict[str, Tensor]:
    """A crop with a smooth phase, six coils around it, and about a third of the columns."""
    top, left = (int(torch.randint(size - side + 1, ())) for size in picture.shape)
    v, u = torch.meshgrid(*[torch.linspace(-1, 1, side)] * 2, indexing="ij")
    slopes, turn = (
        torch.randn(2, 7, 1, 1),
        (torch.arange(6.0).view(6, 1, 1) + torch.rand(())) * 1.05,
    )
    waves = torch.exp(1j * (slopes[0] * u + slopes[1] * v + 6.3 * torch.rand(7, 1, 1)))
    x = picture[top : top + side, left : left + side] * waves[:1]
    maps = torch.exp(-((u - turn.cos()) ** 2) - (v - turn.sin()) ** 2) * waves[1:]
    maps = maps / maps.abs().square().sum(0).sqrt()
    mask = ((torch.arange(side) + torch.randint(4, ())) % 4 == 0) | (u[0].abs() < 0.13)
    y = fp.physics.MultiCoil(mask, maps)(x[None])[0]
    return {"y": y + 0.012 * mask * torch.randn_like(y), "x": x, "mask": mask[None], "maps": maps}


def physics(batch: dict[str, Tensor]) -> fp.physics.MultiCoil:
    return fp.physics.MultiCoil(batch["mask"], batch["maps"])


def main(steps: int = 300, side: int = 64) -> dict[str, float]:
    torch.manual_seed(0)
    scans = [scan(torch.from_numpy(data.camera()) / 255, side) for _ in range(200)]
    model = fp.networks.HalfQuadratic(fp.networks.ProvedDenoiser(2), mode="unrolled", max_iter=8)
    with tempfile.TemporaryDirectory() as out:
        fp.train(model, scans, out, steps, physics, learning_rate=1e-2, average=0.98)

    unseen = [scan(torch.from_numpy(data.coins()) / 255, side) for _ in range(8)]
    batch = torch.utils.data.default_collate(unseen)
    with torch.no_grad():
        found = model.cpu().solve(batch["y"], physics(batch))
    results = {"zero filling": physics(batch).adjoint(batch["y"]), "MoDL": found.x}
    scores = {name: float(fp.psnr(x, batch["x"]).mean()) for name, x in results.items()}
    print(found.certificate, *(f"{name}: {dB:.1f} dB" for name, dB in scores.items()), sep="\n")
    return scores


if __name__ == "__main__":
    main()
