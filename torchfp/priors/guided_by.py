"""Any denoiser as the maker of the guide."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchfp._support import _parameters
from torchfp._support._subclasses import is_ours
from torchfp.operators.base import Bound
from torchfp.operators.facts import Facts, assuming, proved_if_ours
from torchfp.operators.learned import FROZEN_GUIDE
from torchfp.priors.base import Prior
from torchfp.priors.guided import ONE_PASS, GuidedDenoiser, falling, pulled

_FIRST_LEVEL = 49 / 255
_LEAST_LEVEL = {"deblur": 1.5 / 255, "general": 3 / 255}
_LEAST_LEVEL_IN_GAPS = 4 / 255
_LEVEL_PER_SIGMA, _GAIN = 1.5, 2.5


class GuidedBy(Prior):
    """Restore with your own denoiser, and end in a certified solve.

    `net` runs its plug-and-play loop for `steps` rounds, of which nothing is proved. Its last
    output g is then frozen, and the final solve iterates x -> g + (1 − pull)·J(x − guide), where J
    is the smoothing of a shipped guided model. That is a prox and a contraction whatever `net`
    does.

    Args:
        net: any `net(x, sigma)` on (B, C, H, W) images in about [0, 1]. `sigma` has shape (B,).
        steps: the rounds, at falling noise levels.
        pull: how firmly the answer is held to g.
        smoother: the source of J. By default `restore` takes the shipped model.
    """

    needs_guide = True
    single_pass = ONE_PASS

    def __init__(
        self,
        net: Callable[[Tensor, Tensor], Tensor],
        steps: int = 8,
        pull: float = 0.3,
        *,
        smoother: GuidedDenoiser | None = None,
    ):
        super().__init__()
        if not callable(net):
            raise TypeError(f"net must be callable as net(x, sigma), got {type(net).__name__}")
        if not 0 < pull < 1:
            raise ValueError(f"pull must be in (0, 1), got {pull}")
        self.net, self.smoother = net, smoother
        self.steps, self.pull = _parameters.count(steps, "steps", 2), float(pull)

    def completed(self, shipped: Callable[[], GuidedDenoiser]) -> Prior:
        if self.smoother is not None:
            return self
        return type(self)(self.net, self.steps, self.pull, smoother=shipped())

    def facts(self) -> Facts:
        known = proved_if_ours(self, 0.5, "is the prox of a convex function")
        known = replace(
            known, prox=True, contraction=1 - self.pull if is_ours(type(self)) else None
        )
        name = getattr(self.net, "__name__", type(self.net).__name__)
        unproved = f"{name} only makes the guide, and nothing is proved of it: the final solve is"
        return assuming(assuming(known, FROZEN_GUIDE), unproved)

    def schedule(self, task: str, sigma: Tensor) -> tuple[list[Tensor], Tensor | float]:
        least = torch.full_like(sigma, _LEAST_LEVEL.get(task, _LEAST_LEVEL_IN_GAPS))
        last = torch.hypot(_LEVEL_PER_SIGMA * sigma, least)
        return falling(last.clamp_min(_FIRST_LEVEL), last, self.steps), _GAIN

    def bind_prox(
        self, sigma: float | Tensor, guide: Tensor | None = None, task: str = "denoise"
    ) -> Bound:
        if guide is None:
            raise TypeError("a guided denoiser needs a guide image")
        level = torch.as_tensor(sigma).to(guide).reshape(-1).expand(len(guide))
        target = self.net(guide.clone(), level)
        if target.shape != guide.shape:
            raise ValueError(f"net turns {tuple(guide.shape)} into {tuple(target.shape)}")
        recording, steps = torch.is_grad_enabled(), list[Bound]()

        def step() -> Bound:
            """Only the last guide is ever iterated around, so the others need no smoothing."""
            if self.smoother is None:
                raise TypeError("outside fp.restore, GuidedBy needs smoother=fp.load(…)")
            if not steps:
                with torch.set_grad_enabled(recording):
                    affine = self.smoother.bind_affine(
                        level, guide, "denoise", self.smoother.bank()
                    )
                    steps.append(pulled(affine, guide, target, self.pull))
            return steps[0]

        return Bound(
            lambda x, n: target if x is guide else step().apply(x, n),
            linearize=lambda x, n: step().linearize(x, n),  # type: ignore[misc]
        )
