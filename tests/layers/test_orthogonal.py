import pytest
import torch
from helpers import dense
from torch import nn

import torchfp as fp
from torchfp.layers import OrthogonalConv2d, OrthogonalConvTranspose2d, OrthogonalLinear

pytestmark = pytest.mark.usefixtures("double")

# Channels in and out, the kernel's size and the stride.
SHAPES = [(1, 1, 3, 1), (1, 4, 3, 1), (3, 2, 2, 1), (2, 8, 3, 2), (3, 4, 4, 2), (1, 12, 3, 3)]


def scrambled(layer):
    for weight in layer.parameters():
        weight.data.normal_()
    return layer.requires_grad_(False)


def singular_values(layer, *shape):
    return torch.linalg.svdvals(dense(layer, torch.zeros(1, *shape)))


@pytest.mark.parametrize(("inputs", "outputs"), [(4, 4), (3, 7), (7, 3)])
def test_a_linear_layer_is_orthogonal_for_any_weights(inputs, outputs):
    values = singular_values(scrambled(OrthogonalLinear(inputs, outputs, bias=False)), inputs)
    assert 1 - 1e-9 < values.min() <= values.max() <= 1


@pytest.mark.parametrize("kind", [OrthogonalConv2d, OrthogonalConvTranspose2d])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_convolution_is_orthogonal_when_it_wraps_and_never_expands(kind, shape):
    side = 6 if kind is OrthogonalConv2d else 3
    wrapping = scrambled(kind(*shape, bias=False, padding_mode="circular"))
    values = singular_values(wrapping, shape[0], side, side)
    assert 1 - 1e-9 < values.min() <= values.max() <= 1
    assert singular_values(scrambled(kind(*shape, bias=False)), shape[0], 5, 2).max() <= 1


@pytest.mark.parametrize("shape", SHAPES)
def test_the_transpose_is_the_adjoint_and_sizes_follow_the_stride(shape):
    fine, coarse, size, stride = shape
    down = OrthogonalConv2d(*shape, bias=False)
    up = OrthogonalConvTranspose2d(coarse, fine, size, stride, bias=False)
    up.load_state_dict(down.state_dict())
    x, u = torch.randn(2, fine, 4 * stride, 3 * stride), torch.randn(2, coarse, 4, 3)
    assert torch.allclose((down(x) * u).sum(), (x * up(u)).sum())
    assert down(torch.zeros(1, fine, 7, 7)).shape[-1] == -(-7 // stride)


def test_ten_layers_keep_most_of_a_signal_and_are_proved():
    net = nn.Sequential(*(OrthogonalConv2d(8, 8, 3) for _ in range(10)))
    x = torch.randn(2, 8, 16, 16)
    assert net(x).norm() > 0.6 * x.norm()
    assert fp.operators.AveragedNetwork(net).facts().evidence == "proved"


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
def test_rounding_and_zero_weights_leave_the_norm_below_one(dtype):
    layer = scrambled(OrthogonalLinear(9, 9)).to(dtype)
    assert 0.9 < torch.linalg.matrix_norm(layer.weight.double(), 2) <= 1
    layer.mixing.zero_()
    assert torch.linalg.matrix_norm(layer.weight.double(), 2) <= 1


def test_gradients():
    layer, x = OrthogonalConv2d(2, 12, 3, 2), torch.randn(1, 2, 4, 4)
    names, weights = zip(*layer.named_parameters(), strict=True)

    def call(*values):
        return torch.func.functional_call(layer, dict(zip(names, values, strict=True)), x)

    assert torch.autograd.gradcheck(call, weights, fast_mode=True)


def test_bad_geometry_is_named():
    with pytest.raises(ValueError, match="skip pixels"):
        OrthogonalConv2d(2, 2, 1, 2)
    with pytest.raises(ValueError, match="that 2 divides"):
        OrthogonalConv2d(2, 2, 3, 2, padding_mode="circular")(torch.zeros(1, 2, 5, 4))


@pytest.mark.parametrize("kind", [OrthogonalConv2d, OrthogonalConvTranspose2d])
def test_a_kernel_may_wrap_around_a_small_image_many_times(kind):
    layer, x = kind(2, 2, 5, padding_mode="circular"), torch.randn(1, 2, 1, 2)
    torch.testing.assert_close(layer(x), layer(x.repeat(1, 1, 8, 4))[..., :1, :2])
