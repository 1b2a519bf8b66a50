"""The denoiser for any noise: a U-Net that is told what the reader found."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchfp._support._blocks import compressed, phases
from torchfp._support._neighbourhoods import tent, wide_mean
from torchfp._support._padding import mirror
from torchfp.imaging.noise.reader import CODE, Reading
from torchfp.imaging.pixels import extremes, stripes
from torchfp.layers.bank import FilterBank
from torchfp.layers.bank.bands import Coefficients
from torchfp.priors.unet import GuideNetwork, UNet


class BlindNetwork(UNet):
    """One pass of y − Wᵀ(s · W y) − b.

    It sees y only in multiples of the noise at each pixel, so neither units nor range matter.
    """

    def __init__(
        self, channels: int, filters: int, size: int, widths: Sequence[int], blocks: Sequence[int]
    ):
        super().__init__(channels, filters, size, widths, blocks)
        self.size = size
        self.signs = nn.Conv2d(4 * 7 * channels, widths[0], 1, bias=False)
        self.code = nn.Linear(CODE, sum(widths))
        nn.init.zeros_(self.signs.weight)
        nn.init.zeros_(self.code.weight)

    @torch.no_grad()
    def start_from(self, network: GuideNetwork) -> None:
        """Become `network`, as it denoises white noise of 0.1."""
        self.load_state_dict(network.state_dict(), strict=False)
        self.code.bias.copy_(network.task[0])
        self.code.bias[: self.widths[0]] += network.noise.bias

    def forward(self, y: Tensor, known: Tensor, reading: Reading, bank: FilterBank) -> Tensor:
        """`y` holds a smooth guess wherever it is not `known`."""
        (height, width), reach = y.shape[2:], bank.reach
        border = reach, reach + -(height + reach) % 8, reach, reach + -(width + reach) % 8
        inner = [margin - reach // 2 for margin in border]  # where the coefficients lie
        padded, deviation = mirror(y, *border), mirror(reading.deviation, *border)
        level = deviation.square().mean(1, keepdim=True).sqrt()
        detail = 6 * compressed((padded - wide_mean(padded)) / (10 * level))

        centre = ..., slice(reach // 2, -(reach // 2)), slice(reach // 2, -(reach // 2))
        image, deviation, level = padded[centre], deviation[centre], level[centre]
        missing, fine = mirror((~known).to(y).expand_as(y), *inner), image - tent(image)
        signs = (
            compressed(fine / deviation),
            2 * stripes(image, deviation),
            extremes(image),
            missing,
            (deviation / level).log(),
            mirror(reading.doubt, *inner),
        )
        biases = list(self.code(reading.code)[..., None, None].split(self.widths, 1))
        biases[0] = biases[0] + self.signs(phases(torch.cat(signs, 1)))
        coefficients = Coefficients(bank, padded)
        scale = self.size / F.avg_pool2d(level, 2)
        slopes, offset = self.predict(coefficients, detail, biases, scale)

        # The guess in a gap is off by about as much as the detail around it.
        unit = level + 4 * missing * tent(fine.abs())
        push = (0.1 * unit * offset)[..., reach // 2 :, reach // 2 :]
        step = coefficients.synthesised(slopes)
        return y - step[..., :height, :width] - push[..., :height, :width]
