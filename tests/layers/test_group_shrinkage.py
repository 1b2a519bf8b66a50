"""The block behind the stable denoisers, for weights far from any that training would give."""

import pytest
import torch

import torchfp as fp
from torchfp.layers import bank

pytestmark = pytest.mark.usefixtures("double")


def wild(channels, dilation, lipschitz=1.3):
    block = fp.layers.GroupShrinkageBlock(
        channels, 5, lipschitz, groups=4, dilation=dilation, strength=1.0
    )
    for weight in block.parameters():
        weight.data.add_(0.2 * torch.randn_like(weight))
    return block


@pytest.mark.parametrize(("channels", "dilation"), [(1, 1), (1, 3), (3, 2)])
@pytest.mark.parametrize("size", [(1, 1), (2, 7), (6, 5)])
def test_the_jacobian_is_symmetric_and_within_the_bound_at_any_size(channels, dilation, size):
    block = wild(channels, dilation).requires_grad_(False)
    for contrast in (0.01, 0.1, 1.0):
        x = contrast * torch.randn(1, channels, *size)
        jacobian = torch.func.jacrev(block)(x, 0.1).reshape(x.numel(), -1)
        assert torch.allclose(jacobian, jacobian.T, atol=1e-9)
        assert torch.linalg.eigvalsh(jacobian).abs().max() <= 1.3


def test_it_can_amplify_detail_as_no_nonexpansive_block_can():
    block, pattern = wild(1, 1).requires_grad_(False), torch.randn(1, 1, 6, 6)
    block.thresholds.zero_()
    jacobians = [torch.func.jacrev(block)(c * pattern, 0.1) for c in torch.logspace(-1.5, 0.5, 9)]
    gains = torch.linalg.matrix_norm(torch.stack(jacobians).reshape(-1, 36, 36), 2)
    assert 1.05 < gains.max() <= 1.3


@pytest.mark.parametrize(("channels", "dilation"), [(1, 1), (3, 2)])
def test_its_three_forms_agree_and_ignore_offsets(channels, dilation, monkeypatch):
    block, x = wild(channels, dilation), 0.1 * torch.randn(2, channels, 13, 10)
    sigma = torch.tensor([0.05, 0.1])
    by_phases = block(x, sigma)
    with torch.no_grad():
        assert torch.allclose(block(x + 3, sigma) - 3, by_phases)
    for module in (bank, bank.groups):
        monkeypatch.setattr(module, "uses_phases", lambda x: False)
    assert torch.allclose(block(x, sigma), by_phases)
