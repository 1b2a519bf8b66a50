"""Search for a false claim of `Variational`, with random untrained networks as energies.

The truth is the objective as written here, in double precision, with its gradient by autograd.
"""

import argparse
import collections
import copy
import random
import warnings

import torch
from torch import Tensor, nn

import torchfp as fp
from torchfp import hulls, physics

BATCH, SIDE, WIDTH = 3, 8, 6
STEEP = 0.02  # a converged result may keep this share of the first gradient, and no more
FAULTS = "rises", "false objectives", "false stationary points", "false smoothness"
SMOOTH = nn.SiLU, nn.GELU, nn.Softplus, nn.Tanh, nn.Mish, nn.ELU, nn.Sigmoid
KINKED = nn.ReLU, nn.LeakyReLU, nn.Hardswish, nn.SELU, nn.PReLU, lambda: nn.MaxPool2d(3, 1, 1)


def network(rng: random.Random, smooth: bool) -> nn.Module:
    layers: list[nn.Module] = []
    for depth in range(rng.randint(1, 3)):
        layers.append(nn.Conv2d(WIDTH if depth else 1, WIDTH, 3, padding=1))
        norms = nn.Identity(), nn.GroupNorm(2, WIDTH), nn.InstanceNorm2d(WIDTH, affine=True)
        layers += [rng.choice(norms), rng.choice(SMOOTH)()]
    if not smooth:
        layers.insert(rng.randint(1, len(layers)), rng.choice(KINKED)())
    net = nn.Sequential(*layers, nn.Conv2d(WIDTH, rng.choice([1, 4]), 3, padding=1))
    net[0].weight.data.mul_(rng.choice([0.3, 1, 10]))
    return net


def audit(seed: int) -> dict[str, int]:
    """Counts over the samples of one solve."""
    rng = random.Random(f"energy {seed}")
    torch.manual_seed(seed)
    smooth, weight, anchor = rng.random() < 0.8, 10 ** rng.uniform(-3, 0), rng.choice([0, 0.01])
    net, mask = network(rng, smooth), torch.rand(SIDE, SIDE) < 0.7
    blur = physics.Blur(physics.gaussian_kernel(rng.uniform(0.3, 0.9)))
    forward = rng.choice([physics.Identity(), blur, physics.Inpainting(mask)])
    y = forward(torch.rand(BATCH, 1, SIDE, SIDE) * rng.choice([0.1, 1, 30]))
    hull = rng.choice([None, None, None, hulls.Anderson(), hulls.Nesterov(), hulls.Memoryless()])
    model = fp.networks.Variational(net, weight, anchor=anchor, hull=hull, max_iter=150)
    points, values = [start := forward.first_guess(y)], []
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        found = model.solve(y, forward, lambda s: (points.append(s.x), values.append(s.objective)))
    exact = copy.deepcopy(net).double()

    def objective(x: Tensor) -> Tensor:
        terms = forward(x) - y, weight**0.5 * exact(x), anchor**0.5 * (x - start)
        return sum(term.square().flatten(1).sum(1) for term in terms) / 2

    def steepness(x: Tensor) -> Tensor:
        return torch.func.grad(lambda u: objective(u).sum())(x.double()).flatten(1).norm(dim=1)

    with torch.no_grad():
        true = torch.stack([objective(x.double()) for x in points])
        # Beside its own rounding, the objective feels that of the misfit A x − y.
        eps = torch.finfo(y.dtype).eps
        rounding = 256 * eps * (true + true.sqrt() * y.flatten(1).norm(dim=1))
        steep = steepness(found.x) > STEEP * steepness(start) + 256 * eps * y.norm()
    claimed, shown = found.converged & found.certificate.guaranteed, torch.stack(values)
    rose = (true.diff(dim=0) > rounding[1:]).any(0) | (shown.diff(dim=0) > 0).any(0)
    return {
        "descents": BATCH,
        "stationary points": int(claimed.sum()),
        "kinked networks": int(not smooth),
        "rises": int(rose.sum()),
        "false objectives": int(((shown - true[1:]).abs() > rounding[1:]).any(0).sum()),
        "false stationary points": int((claimed & steep).sum()),
        "false smoothness": int(found.certificate.guaranteed != smooth),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0, help="of the first network")
    arguments, totals = parser.parse_args(), collections.Counter[str]()
    for seed in range(arguments.seed, arguments.seed + arguments.networks):
        totals.update(counts := audit(seed))
        if any(counts[name] for name in FAULTS):
            print(f"seed {seed}: {counts}")
    print(dict(totals))
    raise SystemExit(any(totals[name] for name in FAULTS))
