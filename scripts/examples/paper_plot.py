"""The paper in one plot: where two lines cross, by Peaceman–Rachford under four hulls."""

import sys

import torch

import torchfp as fp
from torchfp import hulls


def main(path: str = "hulls.png", steps: int = 150) -> dict[str, float]:
    one = torch.ones(1, dtype=torch.float64)
    lines = [fp.operators.AffineSet(one.new_tensor([[1.0, slope]]), one) for slope in (0.0, 0.5)]
    runs = {
        "memoryless, λ = 1 (cycles)": (hulls.Memoryless(), 1.0),
        "memoryless, λ = ½": (hulls.Memoryless(), 0.5),
        "mean value, λ = 1": (hulls.Window([0.5, 0.5]), 1.0),
        "inertial, λ = ½": (hulls.Inertial(0.1, safeguard=False), 0.5),
    }
    solvers = {
        name: fp.splitting.peaceman_rachford(
            *lines, hull=hull, relaxation=relaxation, mode="unrolled", max_iter=steps
        )
        for name, (hull, relaxation) in runs.items()
    }
    found = fp.monitoring.compare(solvers, one.new_tensor([[1.5, 0.3]]))
    print(found)
    found.plot(path)
    return {name: float(solution.residual) for name, solution in found.solutions.items()}


if __name__ == "__main__":
    main(*sys.argv[1:2])
