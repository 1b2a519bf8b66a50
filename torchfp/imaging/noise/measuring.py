"""Reading the noise of any measurement: an image, a mosaic or a volume, real or complex."""

import math
from dataclasses import replace
from operator import itemgetter

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfp._support import _precision, _state
from torchfp._support._neighbourhoods import tent
from torchfp._support._padding import mirror
from torchfp.imaging import shipped
from torchfp.imaging.noise.measured import Measured
from torchfp.imaging.noise.reader import TRAITS, NoiseReader, Reading
from torchfp.imaging.noise.sparse import with_lone_photons
from torchfp.imaging.pixels import filled, is_grey
from torchfp.physics import Identity, Physics

_MOST_PIXELS, _LEAST_ROWS = 1 << 20, 256  # of one band, which bounds the memory
_OVERLAP = 32  # rows
_ERASING_COST = math.log(2)  # erasing a star counts as twice as bad as keeping a hot pixel
# How often a mosaic's colours are smoothed, and the share of white noise that is left without them.
_COLOUR_TENTS, _NOISE_LEFT = 8, 0.91


def _in_bands(reader: NoiseReader, y: Tensor, known: Tensor) -> Reading:
    height = y.shape[2]
    count = max(1, min(math.ceil(y[0, 0].numel() / _MOST_PIXELS), height // _LEAST_ROWS))
    parts = []
    for index in range(count):
        top, bottom = (height * i // count for i in (index, index + 1))
        rows = slice(max(top - _OVERLAP, 0), bottom + _OVERLAP)
        with _precision.fast_arithmetic(y):
            found = _precision.call_like(reader, y[:, :, rows], known[:, :, rows])
        kept = ..., slice(top - rows.start, bottom - rows.start), slice(None)
        parts.append(found.mapped(itemgetter(kept)))
    return parts[0] if count == 1 else Reading.stacked(parts)


def _as_images(y: Tensor, channels: int, period: int) -> Tensor:
    """(B·groups, channels, H, W): a volume's planes one above another, a mosaic's colours apart."""
    y = y.flatten(2, -2)
    if period > 1:
        y = F.pixel_unshuffle(mirror(y, 0, -y.shape[2] % period, 0, -y.shape[3] % period), period)
    return y.reshape(-1, channels, *y.shape[2:])


def _colourless(mosaic: Tensor) -> Tensor:
    """A 2×2 mosaic as a grey picture. Its colours ride on three waves of two pixels' length."""
    rows, columns = (1 - 2 * (torch.arange(n, device=mosaic.device) % 2) for n in mosaic.shape[-2:])
    grey, detail = mosaic, mosaic - tent(mosaic)
    for wave in (rows[:, None], columns, rows[:, None] * columns):
        colour = wave * detail
        for _ in range(_COLOUR_TENTS):
            colour = tent(colour)
        grey = grey - wave * colour
    return grey


def is_picture(y: Tensor, physics: Physics) -> bool:
    return physics.describes_itself() and not y.is_complex()


def reader_channels(y: Tensor, physics: Physics) -> int:
    """3 if `y` is a colour picture. Anything else is read a channel at a time."""
    is_colour = y.dim() >= 4 and y.shape[1] == 3 and physics.period == 1 and not y.is_complex()
    return 3 if is_colour else 1


def read(y: Tensor, physics: Physics, reader: NoiseReader, reads: bool = True) -> Measured:
    """The noise on `y`, in which NaN marks a missing value.

    Unless it `reads` the device, it takes no shortcut for a measurement with none missing.
    """
    if y.dim() < 4:
        raise ValueError("the noise can only be estimated from an image or a volume; pass sigma")
    y = y.to(torch.promote_types(y.dtype, torch.float32))
    known, measured = y.isfinite(), physics.measured(y)
    known = (
        known if measured is None or measured.shape[1] not in (1, y.shape[1]) else known & measured
    )
    parts = 2 if y.is_complex() else 1
    period = physics.period if min(y.shape[-2:]) >= physics.period else 1
    images, seen = (
        _as_images(values, reader.channels, period)
        for values in (_state.as_channels(y), torch.cat([known] * parts, 1))
    )
    images = filled(images, seen) if _state.anywhere(~seen, reads) else images
    centred = _state.centred(images)
    unit = centred.abs().amax((1, 2, 3), keepdim=True)
    unit = unit.maximum(torch.finfo(unit.dtype).eps * images.abs().amax((1, 2, 3), keepdim=True))
    found = _in_bands(reader, centred / unit.masked_fill(unit == 0, 1), seen)

    def like_y(values: Tensor) -> Tensor:
        """(B, real and imaginary part, …)."""
        values = F.pixel_shuffle(values.reshape(len(y), -1, *values.shape[2:]), period)
        values = values[..., : y.shape[2:-1].numel(), : y.shape[-1]]
        return values.reshape(len(y), parts, *y.shape[1:])

    def by_group(values: Tensor) -> Tensor:
        return values.unflatten(0, (len(y), -1))

    traits = by_group(found.traits).mean(1)
    # The less likely the image is to have impulses at all, the more evidence each pixel needs.
    spiky = traits[:, TRAITS.index("impulses")].maximum(traits[:, TRAITS.index("tails")])
    outliers = like_y(found.outliers).amax(1) + _state.per_sample(
        spiky.clamp(max=0) - _ERASING_COST, y
    )
    deviation = like_y(found.deviation * unit).mean(1)
    image = torch.complex(*like_y(images).unbind(1)) if y.is_complex() else like_y(images)[:, 0]
    if period > 1:
        # Within one colour, fine detail looks like noise and a highlight like an impulse.
        whole = read(_colourless(image).masked_fill(~known, torch.nan), Identity(), reader, reads)
        outliers = outliers.minimum(whole.reading.outliers)
        deviation = deviation.minimum(whole.reading.deviation / _NOISE_LEFT)
    reading = Reading(
        deviation=deviation,
        doubt=like_y(found.doubt).mean(1),
        outliers=outliers,
        kinds=by_group(found.kinds).mean(1),
        traits=traits,
        grains=by_group(found.grains).mean(1),
        code=by_group(found.code),
    )
    counted = known & (reading.outliers <= 0)
    return Measured(y=image, counted=counted, reading=reading, reader=reader)


def _read_again(y: Tensor, physics: Physics, first: Measured, reads: bool) -> Measured:
    """Without the impulses of the `first` reading, which raise its level and hide weaker ones."""
    impulses, before = first.reading.outliers > 0, first.reading
    if not _state.anywhere(impulses, reads):
        return first
    second = read(y.masked_fill(impulses, torch.nan), physics, first.reader, reads)
    outliers = second.reading.outliers.maximum(before.outliers)
    of_impulses = torch.arange(len(TRAITS), device=y.device) == TRAITS.index("impulses")
    traits = torch.where(of_impulses, before.traits, second.reading.traits)
    reading = replace(second.reading, outliers=outliers, traits=traits)
    return replace(second, y=first.y, reading=reading)


def measure_with(own: NoiseReader | None, y: Tensor, physics: Physics, reads: bool) -> Measured:
    """By the reader `own` if that suits `y`, and else by the shipped one."""
    channels = reader_channels(y, physics)
    reader = own if own and own.channels in (1, channels) else shipped.reader(channels, y)
    found = read(y, physics, reader, reads)
    if not is_picture(y, physics):
        return found
    return with_lone_photons(_read_again(y, physics, found, reads), y.isfinite(), reads)


def measure(y: Tensor, physics: Physics | None = None) -> Measured:
    """By the shipped reader. Grey that is stored as RGB is read as grey."""
    physics, reads = physics or Identity(), _state.has_values(y)
    if reads and reader_channels(y, physics) == 3 and is_grey(y, physics.task == "denoise").all():
        y = y[:, :1]
    return measure_with(None, y, physics, reads)
