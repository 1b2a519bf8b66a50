"""One of each hull, physics and simple operator."""

import torch

import torchfp as fp
from torchfp import hulls, physics
from torchfp import operators as ops

HULLS = [
    *(hulls.Memoryless(), hulls.Window([0.5, 0.5]), hulls.Segmenting(), hulls.Cesaro()),
    *(hulls.Inertial(0.9), hulls.Nesterov(), hulls.Nesterov(safeguard=False), hulls.Anderson(2)),
    hulls.Custom(lambda n: [1.0]),
]
MASK = torch.arange(64).reshape(8, 8) % 3 > 0
PHYSICS = [
    physics.Identity(),
    physics.Blur(torch.ones(3, 2)),
    physics.Blur(torch.ones(3, 2), "open"),
    physics.Downsample(2),
    physics.Inpainting(MASK),
    physics.Mosaic(),
    physics.Fourier(MASK),
    physics.Composition(physics.Blur(torch.ones(2, 2)), physics.Inpainting(MASK)),
]
LAYERS = [
    *(ops.L1(), ops.L21(), ops.SquaredL2(), ops.Conjugate(ops.L1()), ops.Box(0, 1), ops.Ball()),
    *(
        ops.Simplex(),
        ops.HalfSpace(torch.ones(8)),
        fp.GradientStep(torch.tanh, fp.Learnable(0.5), lipschitz=1),
    ),
]
