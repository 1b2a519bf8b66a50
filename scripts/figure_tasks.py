"""Draw the README's figure: each task on a photograph from scikit-image, with default settings."""

import sys

import torch
from matplotlib.figure import Figure
from skimage import data

import torchfp as fp
from torchfp import physics
from torchfp.noise import Camera, Gaussian, PoissonGaussian

SIDE = 192


def main(path: str = "tasks.png") -> None:
    torch.manual_seed(0)
    shake = physics.Blur(physics.motion_kernel(13, 30), "open")
    holes = physics.Inpainting(torch.rand(SIDE, SIDE) < 0.3)
    tasks = {
        "camera noise, simulated": (data.coffee()[30:, 190:], 0, physics.Identity(), Camera(0.12)),
        "photons, simulated": (
            data.astronaut()[150:, 300:],
            0,
            physics.Identity(),
            PoissonGaussian(1 / 15),
        ),
        "deblur": (data.astronaut()[20:, 120:], 14, shake, Gaussian(0.01)),
        "inpaint": (data.chelsea()[60:, 130:], 0, holes, None),
        "upscale": (data.astronaut()[300:, 110:], 8, physics.Downsample(2, boundary="open"), None),
        "demosaic": (data.rocket()[200:, 230:], 0, physics.Mosaic(), None),
    }
    width, height = len(tasks) * (SIDE + 4), 2 * (SIDE + 24)
    figure = Figure(figsize=(width / 100, height / 100), dpi=100)
    for column, (name, (photo, margin, operator, noise)) in enumerate(tasks.items()):
        crop = photo[: SIDE + margin, : SIDE + margin].copy()
        scene = torch.from_numpy(crop).permute(2, 0, 1)[None] / 255
        y = operator(scene)
        y = y if noise is None else noise.simulate(y)
        solution = fp.restore(y, operator)
        score = float(fp.psnr(solution.x, operator.frame(scene)))
        shown = torch.nn.functional.interpolate(y, SIDE).expand(1, 3, -1, -1)
        for row, (image, title) in enumerate(((solution.x, f"{score:.1f} dB"), (shown, name))):
            left, bottom = column * (SIDE + 4) + 2, row * (SIDE + 24) + 2
            figure.figimage(image[0].permute(1, 2, 0).clamp(0, 1).numpy(), left, bottom)
            figure.text((left + SIDE / 2) / width, (bottom + SIDE + 6) / height, title, ha="center")
    figure.savefig(path)


if __name__ == "__main__":
    main(*sys.argv[1:2])
