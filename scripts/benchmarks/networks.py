"""MoDL, proved or unconstrained and unrolled or at equilibrium, after equal training time.

Each trains on scans simulated from the slices of one volume, and is scored on those of another, and
on a real scan. An equilibrium is scored as it trained, and then with no tolerance.
"""

import argparse
import runpy
import tempfile
import time
import warnings
from pathlib import Path

import nibabel
import torch
from scanners import brain_at_4x, magnitude_psnr
from torch import Tensor, nn

import torchfp as fp

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples/modl.py"))
STEPS = {"unrolled": 8, "equilibrium": 30}


class Residual(nn.Module):
    """Five convolutions, as in MoDL."""

    def __init__(self, width: int = 32):
        super().__init__()
        hidden = [part for _ in range(3) for part in (nn.Conv2d(width, width, 3, 1, 1), nn.ReLU())]
        ends = nn.Conv2d(2, width, 3, 1, 1), nn.Conv2d(width, 2, 3, 1, 1)
        self.layers = nn.Sequential(ends[0], nn.ReLU(), *hidden, ends[1])
        self.to(memory_format=torch.channels_last)

    def forward(self, x: Tensor) -> Tensor:
        return x + 0.1 * self.layers(x)


def scans(path: Path, count: int) -> list[dict[str, Tensor]]:
    volume = torch.from_numpy(nibabel.load(path).get_fdata()).float().movedim(2, 0)
    margin = min(volume.shape[1:]) // 6
    slices = volume[len(volume) // 4 : -len(volume) // 4, margin:-margin, margin:-margin]
    return [EXAMPLE["scan"](slices[k % len(slices)] / slices.max()) for k in range(count)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with t1.nii.gz, pd.nii.gz and brain.npz")
    parser.add_argument("--denoisers", nargs="+", default=["proved", "unconstrained"])
    parser.add_argument("--seconds", type=float, default=180, help="of one core, for each")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("ignore", fp.ConvergenceWarning)
    seen = scans(arguments.folder / "t1.nii.gz", 400)
    unseen = torch.utils.data.default_collate(scans(arguments.folder / "pd.nii.gz", 8))
    simulated, (y, real, truth) = (
        EXAMPLE["physics"](unseen),
        brain_at_4x(arguments.folder / "brain.npz"),
    )
    by_tv = (
        fp.restore(unseen["y"], simulated, 0.0085, model="tv").x,
        fp.restore(y, real, model="tv").x,
    )
    print(f"tv: {fp.psnr(by_tv[0], unseen['x']).mean():.2f}; real", end=" ")
    print(f"{magnitude_psnr(by_tv[1], truth):.2f}")
    for name in arguments.denoisers:
        for mode, steps in STEPS.items():
            torch.manual_seed(0)
            denoiser = fp.networks.ProvedDenoiser(2) if name == "proved" else Residual()
            model = fp.networks.HalfQuadratic(denoiser, mode=mode, max_iter=steps)
            end, taken = time.process_time() + arguments.seconds, []
            with tempfile.TemporaryDirectory() as out:
                fp.train(
                    model,
                    seen,
                    out,
                    10**9,
                    EXAMPLE["physics"],
                    learning_rate=1e-2 if name == "proved" else 2e-3,
                    average=0.95,
                    device="cpu",
                    callback=lambda step, _, end=end, taken=taken: (
                        taken.append(step) or time.process_time() > end
                    ),
                )
            with torch.no_grad():
                scores = [
                    fp.psnr(model.solve(unseen["y"], simulated, **more).x, unseen["x"]).mean()
                    for more in ({}, {"max_iter": 10 * steps, "tol": 0})
                ]
                print(
                    f"{name}, {mode}, after {len(taken)} steps: {scores[0]:.2f}; at ten times "
                    f"the steps {scores[1]:.2f}; real {magnitude_psnr(model(y, real), truth):.2f}"
                )
