"""DeepInverse's denoisers as our layers."""

from torch import Tensor, nn

from torchfp.operators.base import Averaged, store


class _AtNoiseLevel(nn.Module):
    sigma: float | Tensor

    def __init__(self, denoiser: nn.Module, sigma: float | Tensor):
        super().__init__()
        self.denoiser, self.__name__ = denoiser, type(denoiser).__name__
        store(self, "sigma", sigma)

    def forward(self, x: Tensor) -> Tensor:
        return self.denoiser(x, self.sigma)


def from_deepinv_denoiser(
    denoiser: nn.Module, sigma: float | Tensor, alpha: float | None = None
) -> Averaged:
    """`denoiser(x, sigma)` as a layer. For a certified solve with any denoiser, see `GuidedBy`.

    Args:
        denoiser: one of `deepinv.models`, or any module that is called so.
        sigma: the noise level to call it with.
        alpha: its averaging constant, if you declare one. Without, it runs uncertified.
    """
    return Averaged(_AtNoiseLevel(denoiser, sigma), alpha)
