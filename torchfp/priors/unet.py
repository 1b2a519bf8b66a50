"""The guide network: a small U-Net that decides where, and how much, each filter smooths."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchfp._support import _transforms
from torchfp._support._blocks import Residual, phases
from torchfp._support._neighbourhoods import wide_mean
from torchfp._support._state import autocasting, full_precision
from torchfp.layers.bank.bands import Coefficients
from torchfp.priors.learned import SIGMA_RANGE, TASKS, trained_task

# Below 8/255 the camera embedding is used in full, so clean photographs are smoothed less. Above
# that its share falls, since all of it would cost 0.2 dB on real noise.
_FAINT_NOISE, _LEAST_CAMERA_SHARE = 8 / 255, 0.35


def _deepening(width: int, blocks: int) -> nn.Sequential:
    """Further blocks, which start as the identity so that a trained network can grow."""
    extra = [Residual(width) for _ in range(blocks - 1)]
    for block in extra:
        nn.init.zeros_(block.second.weight)
        nn.init.zeros_(block.second.bias)  # type: ignore[arg-type]
    return nn.Sequential(*extra)


def _as_computed(x: Tensor) -> Tensor:
    """In the precision that the convolutions have. Under `vmap` they ignore autocast."""
    cast = autocasting(x) and not _transforms.active()
    return x.to(torch.get_autocast_dtype(x.device.type)) if cast else x


class Slopes:
    """A U-Net's last layer, put off until rows are asked for, since its maps are the largest."""

    def __init__(self, features: Tensor, layer: nn.Conv2d, dtype: torch.dtype):
        assert layer.bias is not None
        self.features, self.dtype = features, dtype
        self.weight, self.bias = (
            w.to(features.dtype, copy=True) for w in (layer.weight, layer.bias)
        )
        self.whole: Tensor | None = None

    def _of(self, features: Tensor) -> Tensor:
        with full_precision(features):
            return F.conv2d(features, self.weight, self.bias).to(self.dtype).sigmoid_()

    def __call__(self, rows: slice | None) -> Tensor:
        if rows is not None:
            return self._of(self.features[:, :, rows])
        if self.whole is None:
            self.whole = self._of(self.features)
        return self.whole


class UNet(nn.Module):
    """From an image's filter coefficients and detail to slopes and an offset.

    It works on 2×2 blocks. No constraint is put on it: the guarantee needs only that the slopes lie
    in [0, 1].
    """

    def __init__(
        self, channels: int, filters: int, size: int, widths: Sequence[int], blocks: Sequence[int]
    ):
        super().__init__()
        fine, middle, coarse = widths
        self.energy = nn.Conv2d(4 * filters, fine, 1)
        self.detail = nn.Conv2d(4 * channels, fine, (size + 1) // 2, bias=False)
        self.encode_fine, self.decode_fine = Residual(fine), Residual(fine)
        self.encode_middle, self.decode_middle = Residual(middle), Residual(middle)
        self.bottom = Residual(coarse)
        self.down_middle = nn.Conv2d(fine, middle, 2, 2)
        self.down_coarse = nn.Conv2d(middle, coarse, 2, 2)
        self.up_middle = nn.ConvTranspose2d(coarse, middle, 2, 2)
        self.up_fine = nn.ConvTranspose2d(middle, fine, 2, 2)
        self.slopes = nn.Conv2d(fine, 4 * filters, 1)
        self.offset = nn.Conv2d(fine, 4 * channels, 1, bias=False)
        nn.init.ones_(self.slopes.bias)  # type: ignore[arg-type]
        nn.init.zeros_(self.offset.weight)
        places = zip((fine, middle, coarse, middle, fine), (*blocks, *blocks[1::-1]), strict=True)
        self.deeper = nn.ModuleList(_deepening(width, count) for width, count in places)
        self.widths = list(widths)

    def _energies(self, maps: Tensor) -> Tensor:
        if (narrow := _as_computed(maps)).dtype != torch.float16:  # whose squares would overflow
            maps = narrow
        return self.energy(torch.addcmul(maps.new_ones(()), maps, maps).log_())

    def predict(
        self,
        coefficients: Coefficients,
        detail: Tensor,
        biases: Sequence[Tensor],
        scale: Tensor | None = None,
    ) -> tuple[Slopes, Tensor]:
        """`coefficients` times any `scale` are in units of the noise. Each level has a bias."""
        fine, middle, coarse = map(_as_computed, biases)  # or each sum would go back to float32
        fine = coefficients.mapped(self._energies, scale) + self.detail(phases(detail)) + fine
        fine = self.deeper[0](self.encode_fine(fine))
        middle = self.deeper[1](self.encode_middle(self.down_middle(fine) + middle))
        coarse = self.deeper[2](self.bottom(self.down_coarse(middle) + coarse))
        middle = self.deeper[3](self.decode_middle(middle + self.up_middle(coarse)))
        fine = self.deeper[4](self.decode_fine(fine + self.up_fine(middle)))
        return Slopes(fine, self.slopes, detail.dtype), F.pixel_shuffle(self.offset(fine), 2)


class GuideNetwork(UNet):
    """The U-Net that is told a task and one noise level."""

    def __init__(
        self,
        channels: int,
        filters: int,
        *,
        size: int,
        widths: Sequence[int],
        blocks: Sequence[int],
        knows_cameras: bool,
    ):
        super().__init__(channels, filters, size, widths, blocks)
        self.noise = nn.Linear(1, widths[0])
        self.task = nn.Parameter(torch.zeros(len(TASKS), sum(widths)))
        self.camera = nn.Parameter(torch.zeros(sum(widths))) if knows_cameras else None

    @torch.no_grad()
    def restart_tasks(self) -> None:
        """Reset each task's embedding to that of denoising.

        A long stage without them leaves their weights stale.
        """
        self.task[1:] = self.task[0]

    def _embedding(self, task: str, level: Tensor) -> Tensor:
        found = self.task[TASKS.index(trained_task(task))][None, :, None, None]
        if task != "camera" or self.camera is None:
            return found
        share = (
            1.0 if self.training else (_FAINT_NOISE / level).square().clamp(_LEAST_CAMERA_SHARE, 1)
        )
        return found + share * self.camera[:, None, None]

    def forward(
        self, padded: Tensor, coefficients: Coefficients, sigma: Tensor, task: str
    ) -> tuple[Slopes, Tensor]:
        """Slopes and an offset, from the guide and its coefficients in units of the noise."""
        level = sigma.clamp(*SIGMA_RANGE)
        detail = (padded - wide_mean(padded)) * (level / (level + 0.1) / sigma)
        fine, middle, coarse = self._embedding(task, level).split(self.widths, 1)
        fine = fine + self.noise((10 * level).log().flatten(1))[..., None, None]
        return self.predict(coefficients, detail, (fine, middle, coarse))
