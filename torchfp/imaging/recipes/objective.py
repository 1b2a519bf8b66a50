"""The losses of the noise reader, and of the denoiser for any noise."""

import torch.nn.functional as F
from torch import Tensor

from torchfp._support._neighbourhoods import tent
from torchfp.imaging.noise.reader import Reading
from torchfp.imaging.pixels import filled, median
from torchfp.imaging.recipes.batches import AnyNoiseBatch
from torchfp.imaging.recipes.recipe import Stage
from torchfp.imaging.simulation.any_noise import Answers
from torchfp.priors.base import Noisy, Prior
from torchfp.training.batches import Batch
from torchfp.training.objective import Objective, squared_errors

_UNSEEN = 0.06  # noise below this share of a picture's finest detail counts as that much
_LARGEST_GAIN = 0.006  # of the input's squared error. What is left below it is not worth learning


def _sample_means(values: Tensor) -> Tensor:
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
    # A level above the added noise is not penalised if the clean image's own noise explains it.
    miss = miss - miss.clamp_min(0).minimum((own / (tent(answers.variance) + least)).log1p() / 2)
    # The factor keeps the easy examples, whose doubt is least, from taking all of the gradient.
    level = (miss.abs() / reading.doubt + reading.doubt.log()) * reading.doubt.detach().sqrt()
    entropy = F.binary_cross_entropy_with_logits
    outliers = entropy(reading.outliers, answers.outliers.to(y), reduction="none")
    # A mistake costs the more, the further a pixel stands out: a star that is erased, above all.
    stakes = 1 + ((y - median(y)).square() / (9 * (answers.variance + least + own))).log1p() * 2
    return (
        _sample_means(level)
        + 2 * (_sample_means(stakes * outliers) + 1e-4).sqrt()
        + 3 * _sample_means(outliers)
        + 0.2 * F.cross_entropy(reading.kinds, answers.kinds, reduction="none")
        + 0.8 * _sample_means(entropy(reading.traits, answers.traits, reduction="none"))
        + 0.5 * _sample_means((reading.grains - answers.grains).abs())
    )


def denoising_loss(errors: Tensor, y: Tensor, truth: Tensor, answers: Answers) -> Tensor:
    """Per sample, the log of the squared error over the input's, so that faint noise counts too.

    A result that is worse than its input counts twice.
    """
    before = _sample_means((y - truth).square().masked_fill(answers.outliers, 0))
    unseen = 4 * _unseen(y).flatten() + answers.own_variance
    harm = ((errors + unseen) / (_sample_means((y - truth).square()) + unseen)).log()
    return ((errors + _LARGEST_GAIN * before + unseen) / (before + unseen)).log() + harm.relu()


class RecipeObjective(Objective):
    stage: Stage

    def losses(self, batch: Batch) -> tuple[Tensor, Tensor | None]:
        """The reader learns from the answers alone, but for its code, which the denoiser shapes."""
        if not isinstance(batch, AnyNoiseBatch):
            return super().losses(batch)
        model, y, answers = self.model, batch.y, batch.answers
        if not isinstance(model, Prior) or (reader := model._reader()) is None:
            raise ValueError('noise = "any" trains a guided model with blind = true')
        assert y is not None
        reading = reader(y, answers.known)
        loss = reading_loss(reading, y, answers)
        if self.stage.reader_only:
            return loss, squared_errors(y, batch.truth)
        known, reading = answers.known & (reading.outliers <= 0), reading.mapped(Tensor.detach)
        level = reading.deviation.mean((1, 2, 3))
        noisy = Noisy(y=filled(y, known), level=level, known=known, reading=reading)
        errors = squared_errors(model._one_pass(noisy), batch.truth)
        return loss + denoising_loss(errors, y, batch.truth, answers), errors
