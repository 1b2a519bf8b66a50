import pytest
import torch
import torch.nn.functional as F

import torchfp as fp

pytestmark = pytest.mark.usefixtures("double")

CELLS = {
    "dense": (lambda **options: fp.layers.MonotoneLinear(3, 6, **options), (4, 3)),
    "convolutional": (lambda **options: fp.layers.MonotoneConv2d(1, 2, **options), (2, 1, 4, 3)),
}


def literal_step(cell, z, x):
    """relu(Wz + Ux + b), with each transpose taken by autograd."""
    weights = cell._weights()

    def transposed(layer, u):
        return torch.func.vjp(layer, z)[1](u)[0]

    bent = transposed(weights.symmetric, weights.symmetric(z))
    turned = weights.skew(z) - transposed(weights.skew, z)
    return F.relu((1 - weights.margin) * z - bent - turned + weights.inject(x))


@pytest.mark.parametrize("kind", CELLS)
def test_it_solves_its_equation_within_its_bounds(kind):
    (build, shape), margin = CELLS[kind], 0.25
    cell, x = build(margin=margin, tol=1e-12), torch.randn(shape)
    exact = cell.solve(x)
    assert torch.allclose(literal_step(cell, exact.x, x), exact.x, atol=1e-9)
    certificate = exact.certificate
    assert (certificate.guaranteed, certificate.evidence) == (True, "proved")
    assert certificate.sensitivity == cell.certificate().sensitivity == 1 / margin
    jacobian = torch.autograd.functional.jacobian(cell, x[:1]).reshape(-1, x[0].numel())
    assert torch.linalg.matrix_norm(jacobian, 2) <= 1 / margin

    cell.solver.tol = 1e-2
    rough = cell.solve(x)
    assert ((rough.x - exact.x).flatten(1).norm(dim=1) <= rough.error_bound).all()
    assert rough.error_bound.isfinite().all()


@pytest.mark.parametrize("kind", CELLS)
@pytest.mark.parametrize("constants", [{}, {"margin": 0.05, "gain": 3.0, "skew": 2.0}])
def test_ascent_on_the_weights_cannot_beat_the_rate(kind, constants):
    build, shape = CELLS[kind]
    cell, x = build(**constants), torch.randn(shape)
    q, step = cell.certificate().contraction, fp.operators.Composition(cell.solver.layers)
    z = (cell._start(x) + 5).requires_grad_()
    gap = torch.randn_like(z).requires_grad_()
    optimiser = torch.optim.Adam([gap, *cell.parameters()], 0.2, maximize=True)
    for _ in range(25):
        apply = step.bind(x).apply
        gain = (apply(z + 0.01 * gap, 0) - apply(z, 0)).norm() / (0.01 * gap).norm()
        assert gain <= q < 1
        optimiser.zero_grad()
        gain.backward()
        optimiser.step()


@pytest.mark.parametrize("kind", CELLS)
def test_gradients(kind):
    build, shape = CELLS[kind]
    cell, x = build(tol=1e-12), torch.randn(shape, requires_grad=True)
    assert torch.autograd.gradcheck(cell, x, fast_mode=True)
    cell(x).square().sum().backward()
    assert all(weight.grad.any() for weight in cell.parameters())
