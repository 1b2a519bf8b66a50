"""Examples from the wide family of noises, with what the reader should find in each."""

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

from torchfp.imaging.noise.reader import GRAINS, KINDS, TRAITS
from torchfp.imaging.pixels import filled
from torchfp.imaging.simulation import damage, family, scenes
from torchfp.imaging.simulation.draws import log_uniform, uniform

Crop: TypeAlias = Callable[[int], Tensor]
"""side -> a clean patch."""

_BLURRED, _MOSAICS, _GAPS, _MATS = 0.17, 0.025, 0.04, 0.03  # shares of the examples
_CAMERAS, _SAVED = ("camera", "phone"), 0.7
_CORRELATED, _SKEWED, _HEAVY = 0.1, 0.25, 4.5  # the correlation, skewness and kurtosis that count
_EVEN = 1.4  # the largest ratio of two variances in noise that counts as even
_OWN_GRAIN = 1 / 255  # of a photograph that passes for clean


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
    if draw.variance.max() < _EVEN * draw.variance.min():  # as on a flat scene
        traits -= {"brightness", "position"}
        symmetric = even.pow(3).mean() < _SKEWED * energy**1.5
        kind = "gaussian" if kind == "photon" and symmetric else kind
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
        draw = replace(
            draw,
            y=draw.y.masked_fill(mat, shade),
            truth=draw.truth.masked_fill(mat, shade),
            variance=draw.variance.masked_fill(mat, 0),
            outliers=None if draw.outliers is None else draw.outliers & ~mat,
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
