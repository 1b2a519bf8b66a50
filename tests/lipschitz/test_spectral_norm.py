import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchfp as fp
from torchfp.lipschitz import peaks

pytestmark = pytest.mark.usefixtures("double")


@torch.no_grad()
def true_norm(layer, shape):
    size = torch.Size(shape).numel()
    return float(
        torch.linalg.matrix_norm(layer(torch.eye(size).reshape(size, *shape)).flatten(1), 2)
    )


def power_norm(layer, shape, steps=60):
    x = torch.randn(1, *shape)
    with nn.utils.parametrize.cached():
        for _ in range(steps):
            x = (x / x.norm()).requires_grad_()
            image = layer(x)
            (x,) = torch.autograd.grad(image, x, image.detach())
    return float(image.detach().norm())


@settings(max_examples=120)
@given(st.data())
def test_the_bound_holds_for_every_geometry(data):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    dims, transposed, groups = pick(1, 1, 2, 2, 3), pick(False, False, True), pick(1, 2)
    sizes = [pick(1, 2, 3, 4 if dims < 3 else 2) for _ in range(dims)]
    stride, dilation, padding = pick(1, 1, 2, 3), pick(1, 1, 2), pick(0, 1, 2)
    mode = "zeros" if transposed else pick("zeros", "circular", "reflect", "replicate")
    kind = getattr(nn, f"Conv{'Transpose' * transposed}{dims}d")
    layer = kind(
        2,
        pick(2, 4, 20),
        sizes,
        stride,
        padding,
        dilation=dilation,
        groups=groups,
        bias=False,
        padding_mode=mode,
    )
    if pick(False, True):  # positive taps peak at frequency 0, where padding's copies all add up
        layer.weight.data.abs_()
    shape = [max(dilation * (k - 1) + 1, 2 * padding + 1) + pick(0, 1, 4 - dims) for k in sizes]
    assert true_norm(fp.spectral_norm(layer, 0.7).eval(), [2, *shape]) <= 0.7


@pytest.mark.parametrize("mode", ["circular", "reflect", "replicate"])
@pytest.mark.parametrize(
    ("size", "padding", "length"), [(3, 1, 3), (1, 2, 3), (4, "same", 3), (2, 2, 3)]
)
def test_padding_that_copies_pixels_is_accounted_for(mode, size, padding, length):
    for tap in range(size):
        layer = nn.Conv1d(1, 1, size, padding=padding, padding_mode=mode, bias=False)
        layer.weight.data = torch.eye(size)[tap].reshape(1, 1, size)
        assert true_norm(fp.spectral_norm(layer), [1, length]) <= 1


@pytest.mark.parametrize("mode", ["zeros", "circular"])
@pytest.mark.parametrize(("inputs", "outputs", "size"), [(4, 4, 3), (1, 16, 7), (3, 16, 5)])
def test_it_is_within_five_percent_on_large_images(mode, inputs, outputs, size):
    layer = nn.Conv2d(inputs, outputs, size, padding=size // 2, padding_mode=mode, bias=False)
    assert 0.95 < power_norm(fp.spectral_norm(layer).eval(), [inputs, 48, 48]) <= 1


def test_torchs_own_spectral_norm_does_not_bound_a_convolution():
    layer = nn.utils.parametrizations.spectral_norm(nn.Conv2d(32, 32, 3, padding=1, bias=False))
    assert power_norm(layer.eval(), [32, 12, 12], 15) > 1.3


def test_a_peak_between_grid_frequencies_is_still_covered():
    for frequency in torch.linspace(0.5, 1.5, 23):
        taps = torch.cos(frequency * torch.arange(9)).reshape(1, 1, 9)
        peak = torch.fft.rfft(taps, 1 << 14).abs().max()
        assert peak <= fp.lipschitz.convolution_norm(taps) <= 1.04 * peak


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_it_holds_straight_after_any_change_of_weights(dtype):
    layer = fp.spectral_norm(nn.Linear(6, 9, bias=False, dtype=dtype), 2.0).eval()

    def check():
        assert 1.9 < torch.linalg.matrix_norm(layer.weight.double(), 2) <= 2

    layer(torch.randn(3, 6, dtype=dtype)).square().sum().backward()
    torch.optim.SGD(layer.parameters(), 100.0).step()
    check()
    layer.load_state_dict({key: 50 * torch.randn_like(w) for key, w in layer.state_dict().items()})
    check()
    next(layer.parameters()).data[0].mul_(30)
    check()


def test_gradients_and_zero_weights():
    layer, x = fp.spectral_norm(nn.Conv2d(2, 3, 3, bias=False)), torch.randn(1, 2, 5, 5)
    ((name, weight),) = layer.named_parameters()
    assert torch.autograd.gradcheck(
        lambda w: torch.func.functional_call(layer, {name: w}, x), weight, fast_mode=True
    )
    weight.data.zero_()
    layer(x).sum().backward()
    assert not layer(x).any()
    assert weight.grad.isfinite().all()


def test_other_layers_are_refused_by_name():
    class Doubled(nn.Linear):
        def forward(self, x):
            return 2 * super().forward(x)

    for layer in (nn.BatchNorm2d(3), Doubled(2, 2)):
        with pytest.raises(TypeError, match=type(layer).__name__):
            fp.spectral_norm(layer)


@pytest.mark.parametrize(
    ("shape", "groups"), [((24, 30, 3, 3), 1), ((60, 25, 4), 2), ((40, 24, 2, 1, 2), 1)]
)
@pytest.mark.parametrize("kind", ["random", "flat", "zero"])
def test_wide_kernels_get_the_same_bound_by_elimination(shape, groups, kind, monkeypatch):
    weight = torch.randn(shape) * (kind != "zero")
    if kind == "flat":  # every frequency is as high as the peak
        weight.flatten(2)[..., 1:] = 0
    quick = fp.lipschitz.convolution_norm(weight, groups)
    sides = [48 if len(shape) < 5 else 12] * (len(shape) - 2)
    spectrum = torch.fft.fftn(weight, sides).flatten(2).movedim(2, 0).unflatten(1, (groups, -1))
    assert torch.linalg.matrix_norm(spectrum[::7], 2).max() <= quick
    for name in ("is_free_to_read", "pays"):  # as on a GPU, and then with every frequency bounded
        monkeypatch.setattr(peaks, name, lambda taps: False)
        assert torch.allclose(quick, fp.lipschitz.convolution_norm(weight, groups), rtol=1e-4)


def test_single_precision_adds_little_and_a_misjudged_peak_keeps_the_bound(monkeypatch):
    weight = torch.randn(96, 96, 3)
    exact = fp.lipschitz.convolution_norm(weight)
    assert exact <= fp.lipschitz.convolution_norm(weight.float()) <= 1.001 * exact
    monkeypatch.setattr(peaks, "_lanczos", lambda gram: -gram[..., 0, 0].real)
    weight[..., 1] += weight[..., 0]
    spectrum = torch.fft.fft(weight, 64).movedim(2, 0)
    assert torch.linalg.matrix_norm(spectrum, 2).max() <= fp.lipschitz.convolution_norm(weight)


@torch.no_grad()
def test_unchanged_weights_are_bounded_once_and_any_write_is_noticed(monkeypatch):
    layer, calls = fp.spectral_norm(nn.Conv1d(2, 2, 3, bias=False)), []
    norm = layer.parametrizations.weight[0]
    monkeypatch.setattr(
        norm, "norm_bound", lambda w, bound=norm.norm_bound: calls.append(1) or bound(w)
    )
    for _ in range(3):
        assert true_norm(layer, [2, 9]) <= 1
    assert not calls
    layer.parametrizations.weight.original.data[0].mul_(30)
    assert 0.8 < true_norm(layer, [2, 30]) <= 1
    assert len(calls) == 1
