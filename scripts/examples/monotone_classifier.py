"""A monotone equilibrium classifier of scikit-learn's digits, with a certified radius.

The digits are by Alpaydin and Kaynak (1998), from the UCI repository.
"""

import math

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torchfp as fp


def certified_radius(cell: fp.layers.MonotoneLinear, head: nn.Module, x: Tensor) -> Tensor:
    """No change of an image that is shorter than this can change its class.

    The head is orthogonal, so the gap between two logits moves at most √2 times as far as z.
    """
    solution = cell.solve(x)
    first, second = head(solution.x).topk(2).values.T
    room = (first - second) / math.sqrt(2) - solution.error_bound
    return room.clamp_min(0) / solution.certificate.sensitivity


def main(epochs: int = 40) -> tuple[float, float]:
    torch.manual_seed(0)
    images, labels = map(torch.from_numpy, load_digits(return_X_y=True))
    images, order = images.float() / 16, torch.randperm(len(images))
    training, test = order[:1400], order[1400:]

    cell = fp.layers.MonotoneLinear(64, 96, margin=0.5, tol=1e-4)
    head = fp.layers.OrthogonalLinear(96, 10)
    optimiser = torch.optim.Adam([*cell.parameters(), *head.parameters()], 1e-2)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.01, epochs)
    for _ in range(epochs):
        for batch in training[torch.randperm(len(training))].split(100):
            optimiser.zero_grad()
            F.cross_entropy(3 * head(cell(images[batch])), labels[batch]).backward()
            optimiser.step()
        schedule.step()

    with torch.no_grad():
        right = head(cell(images[test])).argmax(1) == labels[test]
        radius = certified_radius(cell, head, images[test]) * right
    accuracy, median = float(right.float().mean()), float(radius.median())
    print(cell.certificate())
    print(
        f"test accuracy {accuracy:.1%}; median certified radius {median:.2f}, for pixels in [0, 1]"
    )
    return accuracy, median


if __name__ == "__main__":
    main()
