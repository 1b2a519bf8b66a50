"""Search for a false "converged", error bound or sensitivity.

A case is one sample. It has its own operator, fixed point z, start, scale and offset; the cases of
one solve share a family, a wrapping, a hull and a dtype. Every layer fixes z by construction, and
nothing else, so the truth needs no solver.
"""

import argparse
import random
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

import torchfp as fp
from torchfp import hulls
from torchfp import operators as ops

BATCH = 10
FAR = 0.02  # a converged result may be this share of the first distance from z, and no more
Map = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Frame:
    """Moves a map that fixes 0 to the point `z`, and into the unit `scale`."""

    z: Tensor
    scale: Tensor

    def local(self, x: Tensor) -> Tensor:
        return (x - self.z) / self.scale

    def point_map(self, fn: Map) -> Map:
        return lambda x: self.z + self.scale * fn(self.local(x))

    def gradient(self, fn: Map) -> Map:
        return lambda x: self.scale * fn(self.local(x))


def turning(z: Tensor) -> Callable[[Tensor, bool], Tensor]:
    matrices = torch.linalg.qr(torch.randn(len(z), z.shape[1], z.shape[1], dtype=z.dtype)).Q
    return lambda u, back: ((matrices.mT if back else matrices) @ u[..., None])[..., 0]


def network(rng: random.Random, frame: Frame) -> fp.Operator:
    turn, q, alpha = turning(frame.z), rng.choice([0.3, 0.9, 0.98]), rng.uniform(0.3, 0.9)
    bend = rng.choice([torch.tanh, torch.relu, torch.sin, torch.clone])
    fn = frame.point_map(lambda u: u.lerp(q * turn(bend(u), False), alpha))
    return fp.Averaged(fn, alpha, contraction=rng.choice([None, 1 - alpha + alpha * q]))


def quadratic(rng: random.Random, frame: Frame) -> fp.Operator:
    turn, least = turning(frame.z), rng.choice([0.3, 0.03, 0.01])
    curvatures = least ** torch.rand_like(frame.z)
    gradient = frame.gradient(lambda u: turn(curvatures * turn(u, False), True))
    modulus = rng.choice([0, least])
    return fp.GradientStep(gradient, rng.uniform(0.5, 1.8), lipschitz=1, strong_convexity=modulus)


def logistic(rng: random.Random, frame: Frame) -> fp.Operator:
    """Flat on both sides of z, and far flatter on one."""
    level = rng.choice([0.3, 0.05, 0.01]) * (1 + torch.rand_like(frame.z))
    gradient = frame.gradient(lambda u: torch.sigmoid(u + level.logit()) - level)
    return fp.GradientStep(gradient, lipschitz=0.25)


def vee(rng: random.Random, frame: Frame) -> fp.Operator:
    """The prox of a lopsided |u|. Plain steps land on z exactly, and a leap can miss it."""
    turn = turning(frame.z) if rng.random() < 0.5 else lambda u, back: u
    gentle = -(rng.choice([1.0, 0.1, 0.001]) ** torch.rand_like(frame.z))
    fn = frame.point_map(lambda u: u - turn(turn(u, False).clamp(max=1).maximum(gentle), True))
    return fp.Averaged(fn, 0.5)


def wrapped(rng: random.Random, frame: Frame) -> fp.Operator:
    layer = rng.choice([network, quadratic, logistic, vee])(rng, frame)
    error = frame.scale * torch.randn_like(frame.z)
    return rng.choice(
        [
            lambda: layer,
            lambda: layer,
            lambda: ops.Relaxed(layer, rng.uniform(0.3, 0.95 / layer.alpha)),
            lambda: ops.Perturbed(layer, lambda x, n: error / (n + 1) ** 3, 3),
            lambda: ops.Untied([fp.Averaged(torch.zeros_like, 0.5), layer]),
            lambda: ops.Composition([layer, ops.SquaredL2(rng.uniform(0.02, 1), frame.z)]),
            lambda: ops.Composition([layer, ops.Box(frame.z - frame.scale * rng.choice([0, 9]))]),
            lambda: ops.ConvexCombination([layer, network(rng, frame)], [0.8, 0.2]),
        ]
    )()


def draw(seed: int, offsets: bool = True) -> tuple[fp.Operator, Tensor, Tensor]:
    """An operator, the fixed point of each sample, and a start."""
    rng = random.Random(seed)
    torch.manual_seed(seed)
    dtype, size = rng.choice([torch.float32, torch.float64]), rng.choice([1, 2, 5, 20])
    scale = torch.tensor([[rng.choice([1e-24, 1e-3, 1, 1, 65535, 1e20])] for _ in range(BATCH)])
    farthest = 0 if not offsets else 30 if dtype == torch.float32 else 1e6
    offset = torch.tensor([[rng.choice([0, 0.03, 1]) * farthest] for _ in range(BATCH)])
    offset = offset * (torch.randn(BATCH, size) if rng.random() < 0.5 else 1)
    scale = scale.to(dtype)
    z = scale * (offset + 3 + torch.randn(BATCH, size)).to(dtype)
    away = torch.randn_like(z) * rng.choice([1, 10, 30])
    away = away.abs() if rng.random() < 0.7 else away
    return wrapped(rng, Frame(z, scale)), z, z + scale * (away + away.sign())


def solve(operator: fp.Operator, hull: hulls.Hull | None, x0: Tensor, steps: int) -> fp.Solution:
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        return fp.AffineHullIteration([operator], hull, max_iter=steps).solve(x0)


def distance(a: Tensor, b: Tensor) -> Tensor:
    return (a.double() - b.double()).norm(dim=1)


def audit(seed: int) -> dict[str, int]:
    """Counts over the cases of one solve."""
    operator, z, x0 = draw(seed)
    hull = random.Random(f"hull {seed}").choice(
        [
            *(None, hulls.Memoryless(), hulls.Window([0.6, 0.4]), hulls.Segmenting(0.7)),
            *(hulls.Inertial(0.9), hulls.Nesterov(), hulls.Anderson(2), hulls.Anderson(8)),
        ]
    )
    solution = solve(operator, hull, x0, 400)
    error, claimed = distance(solution.x, z), solution.converged & solution.certificate.guaranteed
    return {
        "cases": len(z),
        "converged": int(claimed.sum()),
        "bounded": int(solution.error_bound.isfinite().sum()),
        "false convergence": int((claimed & ~(error <= FAR * distance(x0, z))).sum()),
        "false bounds": int((~(error <= solution.error_bound)).sum()),
    }


class Capped(nn.Module):
    """Each row of x stays apart, but a statistic of the whole batch's y caps it."""

    def __init__(self, rate: float, statistic: Map):
        super().__init__()
        self.rate, self.statistic = rate, statistic

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.minimum(self.rate * x + y, self.statistic(y))


def on_data(seed: int) -> dict[str, int]:
    """Layers that use statistics of the batch, or round much away, with answers in closed form.

    The states are large, and most samples start at their answers, so that sparing them would pay.
    """
    rng = random.Random(seed)
    torch.manual_seed(seed)
    y = torch.randn(BATCH, rng.choice([30, 500])) * 3 ** torch.randn(BATCH, 1)
    rate = rng.choice([0.5, 0.875, 0.96875])  # exact in binary
    statistic = rng.choice(
        [lambda y: y.max(), lambda y: y.amax(0), lambda y: y.std(), lambda y: y.abs().mean(0)]
    )
    cell, cap = Capped(rate, statistic), statistic(y).double()
    capped = (y.double() / (1 - rate)).minimum(cap)
    threshold = float(rng.choice([0.5, 0.99]) * y.abs().amax(1).median())
    pull = fp.physics.DataGradient(fp.physics.Identity(), 1 - rate)
    layers, z = rng.choice(
        [
            ([ops.AveragedNetwork(cell, rng.uniform(0.5, 1))], capped),
            ([fp.Averaged(cell, None, contraction=rate)], capped),
            ([pull, fp.Projection(lambda x, y: x.minimum(statistic(y)))], y.double().minimum(cap)),
            (
                [pull, ops.L1((1 - rate) * threshold)],
                nn.functional.softshrink(y.double(), threshold),
            ),
        ]
    )
    x0 = z.float() * (torch.rand(BATCH, 1) < 0.7)
    hull = rng.choice([None, hulls.Memoryless(), hulls.Nesterov()])
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        solution = fp.AffineHullIteration(layers, hull).solve(x0, y)
    false = ~(distance(solution.x, z) <= solution.error_bound)
    bounded = solution.error_bound.isfinite()
    return {"bounded on data": int(bounded.sum()), "false bounds on data": int(false.sum())}


def lag(seed: int, hull: hulls.Hull) -> dict[str, int]:
    """Of the cases that the memoryless hull solves, those on which `hull` is late or elsewhere."""
    operator, z, x0 = draw(seed, offsets=False)
    plain = solve(operator, hulls.Memoryless(), x0, 150)
    allowed = (3 * plain.iterations + 10) * plain.converged
    guarded = solve(operator, hull, x0, int(allowed.max()) + 1)
    right = distance(guarded.x, z) <= FAR * distance(x0, z)
    on_time = guarded.converged & right & (guarded.iterations <= allowed)
    return {"races": int(plain.converged.sum()), "late": int((plain.converged & ~on_time).sum())}


def driven(rng: random.Random, like: Tensor) -> fp.Operator:
    """A contraction that takes y, with constants that are all but attained."""
    turn, q, gain = turning(like), rng.choice([0.3, 0.9]), rng.choice([0.1, 1.0, 7.0])
    bend, size = rng.choice([torch.tanh, torch.relu, torch.clone]), like.shape[1]
    mix = rng.choice([lambda u: u, lambda u: turn(u.flatten(1), False).view_as(u)])

    class Cell(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.mix = fp.spectral_norm(nn.Linear(size, size), q)
            self.inject = fp.spectral_norm(nn.Linear(size, size), gain)

        def forward(self, x: Tensor, y: Tensor) -> Tensor:
            return bend(self.mix(x) + self.inject(y))

    return rng.choice(
        [
            lambda: fp.Averaged(
                lambda x, y: bend(q * mix(x) + gain * y), None, contraction=q, data_lipschitz=gain
            ),
            lambda: fp.GradientStep(
                lambda x, y: (1 - q) * x - gain * bend(y),
                rng.uniform(0.5, 1.8),
                lipschitz=1,
                strong_convexity=1 - q,
                data_lipschitz=gain,
            ),
            lambda: ops.SquaredL2(gain, "data", step_size=rng.uniform(0.5, 2)),
            lambda: fp.physics.DataGradient(fp.physics.Identity(), rng.uniform(0.2, 1.5)),
            lambda: ops.AveragedNetwork(Cell().double(), rng.uniform(0.5, 1)),
        ]
    )()


def sensitivity(seed: int) -> dict[str, int]:
    """Moves y along the direction that power iteration finds worst, and holds x to the claim."""
    rng = random.Random(seed)
    torch.manual_seed(seed)
    x0 = torch.zeros(BATCH, 1, 1, rng.choice([1, 2, 5]), dtype=torch.float64)
    first, second = (driven(rng, x0.flatten(1)) for _ in range(2))
    layers = rng.choice(
        [
            [first],
            [first, second],
            [first, ops.L1(0.01)],
            [ops.ConvexCombination([first, second], [0.3, 0.7])],
            [ops.Relaxed(first, rng.uniform(0.3, 1))],
            [ops.Untied([first, second])],
        ]
    )
    unrolled = {"hull": hulls.Memoryless(), "mode": "unrolled", "max_iter": 4}
    solver = fp.AffineHullIteration(layers, **(unrolled if rng.random() < 0.3 else {"tol": 1e-9}))
    y = torch.randn_like(x0[: rng.choice([1, BATCH, BATCH])]).requires_grad_()
    with warnings.catch_warnings(action="ignore"):
        here, direction, false = solver.solve(x0, y), torch.randn_like(x0), False
        if (claim := here.certificate.sensitivity) is None:
            return {}
        for length in (1.0, 1e-2, 1e-2):
            (step,) = torch.autograd.grad(here.x, y, direction, retain_graph=True)
            step = length * torch.nn.functional.normalize(step.flatten(), dim=0).view_as(y)
            with torch.no_grad():
                there = solver.solve(x0, y + step)
                direction = there.x - here.x
            slack = (
                0 if solver.mode == "unrolled" else (here.error_bound + there.error_bound).norm()
            )
            false |= bool(direction.norm() > claim * length * (1 + 1e-9) + slack)
    return {"sensitivities": 1, "false sensitivities": int(false)}


FAULTS = "false convergence", "false bounds", "false bounds on data", "late", "false sensitivities"
GUARDED = hulls.Anderson(), hulls.Nesterov(), hulls.Inertial(0.9), hulls.Anderson(1)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0, help="of the first solve")
    arguments, totals = parser.parse_args(), dict[str, int]()
    for seed in range(arguments.seed, arguments.seed + arguments.cases // BATCH):
        counts = audit(seed) | sensitivity(seed) | on_data(seed)
        counts |= lag(seed, GUARDED[seed // 2 % 4]) if seed % 2 else {}
        totals = totals | {name: totals.get(name, 0) + count for name, count in counts.items()}
        if any(counts.get(name) for name in FAULTS):
            print(f"seed {seed}: {counts}")
    print(totals)
    raise SystemExit(any(totals.get(name) for name in FAULTS))
