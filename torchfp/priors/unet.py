"""The guide network: a small U-Net that decides where, and how much, each filter smooths."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchfp._state import autocasting
from torchfp.priors.bank import phases
from torchfp.priors.learned import SIGMA_RANGE, TASKS, trained_task

# The simulated camera teaches a caution that spares clean photographs, whose level reads as faint.
# On real noise above that level, all of it would cost 0.2 dB.
_FAINT, _LEAST_CAUTION = 8 / 255, 0.35


class _Residual(nn.Module):
    def __init__(self, width: int):
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)
        self.second.weight.data.mul_(0.1)

    def forward(self, x: Tensor) -> Tensor:
        change = self.second(F.relu(self.first(x), inplace=True))
        return change.add_(x) if change.dtype == x.dtype else change + x


def _deepening(width: int, blocks: int) -> nn.Sequential:
    """Further blocks, which start as the identity so that a trained network can grow."""
    extra = [_Residual(width) for _ in range(blocks - 1)]
    for block in extra:
        nn.init.zeros_(block.second.weight)
        nn.init.zeros_(block.second.bias)  # type: ignore[arg-type]
    return nn.Sequential(*extra)


def _local_mean(image: Tensor) -> Tensor:
    coarse = F.avg_pool2d(F.avg_pool2d(image, 2), 3, 2, 1, count_include_pad=False)
    coarse = F.avg_pool2d(coarse, 5, 1, 2, count_include_pad=False)
    return F.interpolate(coarse, size=image.shape[-2:], mode="bilinear")


class GuideNetwork(nn.Module):
    """It works on 2×2 blocks, and sees the guide only relative to its noise and its local mean.

    No constraint is put on it: the guarantee needs only that the slopes lie in [0, 1].
    """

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
        super().__init__()
        fine, middle, coarse = widths
        self.energy = nn.Conv2d(4 * filters, fine, 1)
        self.detail = nn.Conv2d(4 * channels, fine, (size + 1) // 2, bias=False)
        self.noise = nn.Linear(1, fine)
        self.task = nn.Parameter(torch.zeros(len(TASKS), fine + middle + coarse))
        self.camera = nn.Parameter(torch.zeros(fine + middle + coarse)) if knows_cameras else None
        self.encode_fine, self.decode_fine = _Residual(fine), _Residual(fine)
        self.encode_middle, self.decode_middle = _Residual(middle), _Residual(middle)
        self.bottom = _Residual(coarse)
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
        self.to(memory_format=torch.channels_last)

    @torch.no_grad()
    def restart_tasks(self) -> None:
        """Make every task a denoising again.

        A long stage without them leaves their weights stale.
        """
        self.task[1:] = self.task[0]

    def _embedding(self, task: str, level: Tensor) -> Tensor:
        found = self.task[TASKS.index(trained_task(task))][None, :, None, None]
        if task != "camera" or self.camera is None:
            return found
        share = 1.0 if self.training else (_FAINT / level).square().clamp(_LEAST_CAUTION, 1)
        return found + share * self.camera[:, None, None]

    def forward(
        self, padded: Tensor, coefficients: Tensor, sigma: Tensor, task: str
    ) -> tuple[Tensor, Tensor]:
        """Slope logits and an offset, from the guide and its coefficients in units of the noise."""
        level = sigma.clamp(*SIGMA_RANGE)
        detail = phases((padded - _local_mean(padded)) * (level / (level + 0.1) / sigma))
        fine, middle, coarse = self._embedding(task, level).split(self.widths, 1)
        fine = fine + self.noise((10 * level).log().flatten(1))[..., None, None]
        if autocasting(padded):  # or else each sum would take the maps back to float32
            low = torch.get_autocast_dtype(padded.device.type)
            fine, middle, coarse = fine.to(low), middle.to(low), coarse.to(low)
        energy = torch.addcmul(coefficients.new_ones(()), coefficients, coefficients).log_()
        fine = self.deeper[0](self.encode_fine(self.energy(energy) + self.detail(detail) + fine))
        middle = self.deeper[1](self.encode_middle(self.down_middle(fine) + middle))
        coarse = self.deeper[2](self.bottom(self.down_coarse(middle) + coarse))
        middle = self.deeper[3](self.decode_middle(middle + self.up_middle(coarse)))
        fine = self.deeper[4](self.decode_fine(fine + self.up_fine(middle)))
        return self.slopes(fine), F.pixel_shuffle(self.offset(fine), 2)
