"""The demonstration's photograph, blur and figures."""

import io

import torch
from torch import Tensor

from torchfp.physics import motion_kernel


def photograph() -> Tensor:
    """NASA's public-domain portrait of Eileen Collins, from scikit-image: (1, 3, 384, 384)."""
    from skimage import data

    pixels = torch.from_numpy(data.astronaut()[:384, 32:416].copy())
    return pixels.permute(2, 0, 1)[None].float() / 255


def shake() -> Tensor:
    return motion_kernel(15, 30)


def side_by_side(panels: dict[str, Tensor]) -> bytes:
    """A PNG of (1, C, H, W) images in a row, each under its title, pixel for pixel."""
    from matplotlib.figure import Figure

    height, width = next(iter(panels.values())).shape[-2:]
    figure = Figure(figsize=(len(panels) * (width + 4) / 100, (height + 30) / 100), dpi=100)
    for i, (title, image) in enumerate(panels.items()):
        pixels = image[0].expand(3, -1, -1).permute(1, 2, 0).clamp(0, 1).cpu().numpy()
        figure.figimage(pixels, i * (width + 4) + 2, 2)
        figure.text(
            (i + 0.5) / len(panels), 1 - 15 / (height + 30), title, ha="center", va="center"
        )
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()


def convergence_plot(residuals: list[float], tol: float) -> bytes:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="iteration", ylabel="‖Tx − x‖ / ‖Tx‖", yscale="log")
    axes.plot(range(1, len(residuals) + 1), residuals, marker=".", label="residual")
    axes.axhline(tol, color="grey", linestyle="--", label="tolerance")
    axes.legend()
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()
