"""Training on the wide family of noises: the examples, and the losses of reader and denoiser."""

import io
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import TypeAlias

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from torchfp._neighbourhoods import filled, tent
from torchfp._random_fields import log_uniform, uniform
from torchfp.noise import family
from torchfp.noise.reader import GRAINS, KINDS, TRAITS, Reading
from torchfp.training import damage, scenes

Crop: TypeAlias = Callable[[int], Tensor]
"""side -> a clean patch."""

_BLURRED, _MOSAICS, _GAPS, _MATS = 0.17, 0.025, 0.04, 0.03  # shares of the examples
_CAMERAS, _SAVED = ("camera", "phone"), 0.7
_CORRELATED, _HEAVY = 0.1, 4.5  # the correlation and the kurtosis from which a trait is named
_OWN_GRAIN = 1 / 255  # of a photograph that passes for clean
_UNSEEN = 0.06  # noise below this share of a picture's finest detail counts as that much
_LARGEST_GAIN = 0.006  # of the input's squared error. What is left below it is not worth learning


@dataclass(frozen=True, kw_only=True)
class Answers:
    """What the reader should find in a batch, laid out as a `Reading` is.

    `own_variance` is that of the noise which the truth itself may hold.
    """

    known: Tensor
    own_variance: Tensor
    variance: Tensor
    outliers: Tensor
    kinds: Tensor
    traits: Tensor
    grains: Tensor

    def to(self, device: torch.device) -> "Answers":
        return Answers(**{name: value.to(device) for name, value in vars(self).items()})


def _photograph(crop: Crop, side: int, source: str, rng: random.Random) -> Tensor:
    """A camera often resolves less than its pixels, so its scenes are enlarged, and duller.

    One that is to pass for clean is always reduced, or its own JPEG grain would pass for scene.
    """
    soft, reduced = source in _CAMERAS, log_uniform(rng, 0.4, 0.8)
    if soft:
        zoom = rng.choices([1, reduced, rng.uniform(1.2, 3)], [0.3, 0.15, 0.55])[0]
    else:
        zoom = reduced if source == "none" or rng.random() < 0.55 else 1
    scene = crop(round(side / zoom))
    if zoom != 1:
        scene = F.interpolate(scene[None], side, mode="bicubic", antialias=zoom < 1)[0].clamp(0, 1)
    if not soft:
        return scene ** rng.uniform(1.5, 3) if rng.random() < 0.12 else scene
    scene = scene.lerp(scene.mean((1, 2), keepdim=True), max(0, rng.uniform(-0.4, 0.7)))
    return scene * (1 if rng.random() < 0.5 else rng.uniform(0.3, 1))


def _saved(draw: family.Draw, rng: random.Random) -> family.Draw:
    """Through a real JPEG codec, whose rounding a reader would else take for a clean file's."""
    quality = rng.randint(90, 98) if rng.random() < 0.75 else rng.randint(70, 90)
    pixels, file = (255 * draw.y).round().byte().permute(1, 2, 0).squeeze(2).numpy(), io.BytesIO()
    Image.fromarray(pixels).save(
        file, "JPEG", quality=quality, subsampling=rng.choice([0, 1, 1, 2])
    )
    y = torch.from_numpy(np.atleast_3d(np.array(Image.open(file)))).permute(2, 0, 1) / 255
    return replace(draw, y=y, variance=family.measured_variance(y - draw.truth))


def _answers(draw: family.Draw, known: Tensor, more: set[str], grain: float) -> Answers:
    outliers = torch.zeros_like(known) if draw.outliers is None else draw.outliers & known
    noise = (draw.y - draw.truth).masked_fill(outliers, 0)
    power = noise.square().mean() + 1e-20
    even = noise / (draw.variance + 0.1 * power).sqrt()
    energy, traits = even.square().mean() + 1e-20, {*draw.traits, *more}
    for name, dim in (("rows", 2), ("columns", 1)):
        if "stripes" not in traits and (even * even.roll(1, dim)).mean() > _CORRELATED * energy:
            traits.add(name)
    if even.square().square().mean() > _HEAVY * energy**2:
        traits.add("tails")
    kind = None if more else draw.kind
    grains = torch.stack([family.grain(noise, side) for side in GRAINS])
    return Answers(
        known=known,
        own_variance=torch.tensor(grain**2),
        variance=draw.variance,
        outliers=outliers,
        kinds=torch.tensor(len(KINDS) if kind is None else KINDS.index(kind)),
        traits=torch.tensor([float(name in traits) for name in TRAITS]),
        grains=((grains.square() + 1e-20) / power).log() / 2,
    )


def example(
    crop: Crop, channels: int, side: int, synthetic: float, rng: random.Random, cameras: float = 0.0
) -> tuple[Tensor, Tensor, Answers]:
    """The truth, its measurement and the answers.

    `synthetic` is the share of such scenes, and `cameras` a further share of camera noise.
    """
    source = "camera" if rng.random() < cameras else family.pick_source(channels, rng)
    camera, more = source in _CAMERAS, set[str]()
    grain = 0.0
    if source == "rician" and rng.random() < synthetic:
        scene = scenes.phantom(side, rng).expand(channels, -1, -1)
    elif rng.random() < synthetic * (0.5 if camera else 1):
        scene = scenes.synthetic(channels, side, rng)
        scene = scenes.defocused(scene, rng.uniform(0.5, 1.3)) if camera else scene
    else:
        scene, grain = _photograph(crop, side, source, rng), _OWN_GRAIN
    if rng.random() < _BLURRED:
        shaken = rng.random() < 0.3
        scene = scenes.defocused(
            scene, damage.random_kernel(rng) if shaken else log_uniform(rng, 0.5, 3)
        )
        grain = 0.0
    scene = scene.clamp_min(0)
    if channels == 1 and not camera and rng.random() < _MOSAICS:
        scene, more = scenes.mosaic(scene, rng), {"mosaic"}
    draw = family.simulate(scene, source, rng)
    if source == "camera" and rng.random() < _SAVED:
        draw = _saved(draw, rng)
    if rng.random() < _MATS:
        mat = torch.zeros(side, side, dtype=torch.bool)
        mat[: rng.randrange(side * 3 // 4)] = mat[:, : rng.randrange(side // 2)] = True
        mat, shade = mat.rot90(rng.randrange(4)), rng.choice([0, 1, rng.random()])
        draw = family.Draw(
            y=draw.y.masked_fill(mat, shade),
            truth=draw.truth.masked_fill(mat, shade),
            variance=draw.variance.masked_fill(mat, 0),
            outliers=None if draw.outliers is None else draw.outliers & ~mat,
            kind=draw.kind,
            traits=draw.traits,
        )
    y, known = draw.y, torch.ones_like(scene, dtype=torch.bool)
    if rng.random() < _GAPS:
        few = uniform((side, side), rng) > log_uniform(rng, 1e-3, 0.2)
        known = known & (few if rng.random() < 0.3 else damage.random_mask(rng, side) > 0)
        y = filled(y[None], known[None])[0]
    return draw.truth, y, _answers(draw, known, more, grain)


def stacked(answers: Sequence[Answers]) -> Answers:
    names = [field.name for field in fields(Answers)]
    return Answers(**{name: torch.stack([getattr(a, name) for a in answers]) for name in names})


def _per_sample(values: Tensor) -> Tensor:
    return values.flatten(1).mean(1)


def _unseen(y: Tensor) -> Tensor:
    """Per sample, the variance below which noise can be neither read nor seen."""
    detail = F.avg_pool2d((y - tent(y)).square(), 8)
    floor = (3e-5 * (y.amax((1, 2, 3), True) - y.amin((1, 2, 3), True))).square() + 1e-12
    return _UNSEEN**2 * (detail + floor).log().mean((1, 2, 3), keepdim=True).exp() + floor


def reading_loss(reading: Reading, y: Tensor, answers: Answers) -> Tensor:
    """Per sample: Laplace's likelihood of log σ, and cross-entropies for the rest."""
    least = _unseen(y) + 1e-3 * answers.variance.mean((1, 2, 3), keepdim=True)
    own = answers.own_variance.view(-1, 1, 1, 1)
    miss = reading.deviation.log() - (tent(answers.variance) + least).log() / 2
    # Reading more than was added is no error, as far as the truth's own noise explains it.
    miss = miss - miss.clamp_min(0).minimum((own / (tent(answers.variance) + least)).log1p() / 2)
    # The factor keeps the easy examples, whose doubt is least, from taking all of the gradient.
    level = (miss.abs() / reading.doubt + reading.doubt.log()) * reading.doubt.detach().sqrt()
    entropy = F.binary_cross_entropy_with_logits
    outliers = _per_sample(entropy(reading.outliers, answers.outliers.to(y), reduction="none"))
    return (
        _per_sample(level)
        + 2 * (outliers + 1e-4).sqrt()
        + 3 * outliers
        + 0.2 * F.cross_entropy(reading.kinds, answers.kinds, reduction="none")
        + 0.8 * _per_sample(entropy(reading.traits, answers.traits, reduction="none"))
        + 0.5 * _per_sample((reading.grains - answers.grains).abs())
    )


def denoising_loss(errors: Tensor, y: Tensor, truth: Tensor, answers: Answers) -> Tensor:
    """Per sample, the log of the squared error over the input's, so that faint noise counts too.

    A result that is worse than its input counts twice.
    """
    before = _per_sample((y - truth).square().masked_fill(answers.outliers, 0))
    unseen = 4 * _unseen(y).flatten() + answers.own_variance
    harm = ((errors + unseen) / (_per_sample((y - truth).square()) + unseen)).log()
    return ((errors + _LARGEST_GAIN * before + unseen) / (before + unseen)).log() + harm.relu()
