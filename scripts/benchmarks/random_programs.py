"""Builds random networks from every supported operation, and tries to refute each proved bound.

Shapes, axes, broadcasting and the forms of a call are drawn without regard for what is sound, so
many programs must be refused. Any other is searched, by gradient ascent on two inputs and on its
weights, for a pair that moves further apart than its bound allows. So is its bound in the further
argument y, on which a solve's sensitivity rests, and the bound that `lipschitz.bound` gives it.
"""

import argparse
import collections
import math
import random
import warnings
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchfp as fp
from torchfp._support import _random
from torchfp._support._steady import Steady
from torchfp.lipschitz.network import lipschitz_bound, shares
from torchfp.lipschitz.program import BoundProgram
from torchfp.lipschitz.shapes import bound_in_argument
from torchfp.lipschitz.tracing import trace

# Each line is Python on the values a and b, with the blanks of `_blanks` and a layer of `LAYERS`.
LINES = """
-a; a.neg(); a.abs(); a.clone(); a.contiguous(); a.flatten(); a.flatten({d})
a.unflatten({d}, (-1, 1)); a.reshape(-1, {n}); a.reshape({n}, -1, 1); a.view(a.shape[0], -1)
a.view_as(b); a.reshape_as(b); a.view(torch.int64); a.view(y.dtype); a.permute({order})
a.transpose({d}, {e}); a.movedim({d}, {e}); a.squeeze(); a.squeeze({d}); a.unsqueeze({d})
a.narrow({d}, 0, 1); a.chunk(2, {d})[0]; a.split(1, dim={d})[-1]; (2 * a.chunk(2, {d}))[0]
a.flip({d}); a.roll({n}); a.roll({n}, {d}); a.mean(); a.mean({d}); a.mean(axis={d}, keepdim=True)
a[0]; a[:, :1]; a[..., ::2]; a[None]; a[[0, 0]]; F.pixel_shuffle(a, 2); F.pixel_unshuffle(a, 2)
F.pad(a, (1, {n})); F.pad(a, (1, 1), value={c}); F.pad(a, (1, 1), "circular"); a.tanh(); a.sin()
a.cos(); F.softsign(a); F.relu(a); F.relu6(a); a.sigmoid(); F.softshrink(a); F.hardtanh(a)
F.leaky_relu(a, {c}); F.elu(a, {c}); F.softplus(a, {c}); F.softplus(a, 1, {c}); a.clamp(-1, {c})
a.clamp_min({c}); a.clamp_max({c}); a.clamp(y.mean()); F.avg_pool1d(a, 2, {n}, 1)
F.avg_pool2d(a, {n}, 1); F.avg_pool2d(a, 2, 1, 1, False, False); F.avg_pool3d(a, 2, {n})
F.avg_pool2d(a, 2, 2, 0, True); F.dropout(a, 0.3); F.dropout1d(a, 0.5); F.dropout2d(a, 0.2)
F.dropout3d(a, 0.2); a + b; a - b; a.add({c}, b); torch.add(a, b, alpha={c}); a + y; y - a
a + y[:1, :1]; a + y[..., None]; a * {c}; a / {c}; a * y; a * b; a.div(2, rounding_mode="floor")
a * {w}; {w} * a + (1 - {w}) * b; {w} * a + (1 - {w}) * a.flip({d}); {w} * a + (1 - {v}) * b
({w} * a).flip(0) + (1 - {w}) * a; torch.lerp(a, b, {w}); a.lerp(a.flip({d}), {w}); a.lerp(b, {c})
a * torch.sub(1, {w}, alpha=3); a * m.one.clamp(0, 1); a * m.one.clamp(max=0, min=1); a.lerp(y, {w})
m.three.softmax(0)[0] * a + m.three.softmax(0)[{n}] * b
m.rows.softmax(1)[0] * a + m.rows.softmax(1)[1] * b
m.gate(input=m.one) * a + (1 - m.gate(input=-m.one)) * b; torch.cat([a, b], {d})
torch.stack([a, y]); torch.cat([a, a, b], dim={d}); torch.stack((a, b), {d})
a + torch.normal(0.0, 1.0, a.shape); a + 1j * y; F.gelu(a); F.silu(a); a.unbind({d})[0]
torch.cat(a.chunk(2, {d})[::-1], {d}); torch.cat([(p := a.chunk(2, {d}))[0], {c} * p[1]], {d})
(p := a.split(1, {d}))[0] + p[{e}]; torch.concat([a[:, :{n}], b, a[:, 1:]], 1); a[0] - a[{n}]
torch.cat([a[..., {d}:].relu(), a[..., :{d}]], -1); torch.lerp(a[:1], a[1:], {w}); a[:, :1] + a[:1]
torch.stack([{w} * a[0] + (1 - {w}) * b[0], a[1]]); F.interpolate(a, scale_factor={n})
F.interpolate(a, scale_factor={c}); F.interpolate(a, 5); F.interpolate(a, None, 2, "bilinear")
F.interpolate(a, None, 3, "linear", True); F.interpolate(a, None, (2, {n}), "bicubic")
F.max_pool1d(a, 2, 1, 1, {n}); F.max_pool2d(a, 3, {n}, 1, ceil_mode=True); F.max_pool3d(a, 2, 1, 1)
a * (y > 0); a * ~(y > 0); a * ~(a.dim() > 0); a * m.mask; a * (1 - m.mask); a * (3 * m.mask)
a * y.bool().float(); a * (a > 0); a.masked_fill(y > 0, {c}); a.masked_fill(b > 0, 1); a * m.wide
torch.where(y > 0, a, b); torch.where(a > 0, a, y); torch.maximum(a, b); torch.minimum(a, y)
F.pad(a, ({n}, 1), "reflect"); F.pad(a, (1, {n}, {n}, 0), "replicate"); a.sort({d})[0]
F.pad(a, (1, 0, 1, 1), "circular"); a.sort({d}, True).values; torch.sort(a, dim={d})[1] * 1.0
a - a.mean({d}, keepdim=True); a - a.mean(); a - a.mean({d}); b - a.mean({d}, keepdim=True)
F.lp_pool1d(a, 2, 2, 1); F.lp_pool2d(a, {n}, 2); F.lp_pool2d(a, 4, 2, 1, True)
torch.complex(a, b).abs(); F.lp_pool3d(a, 2, 1)
torch.cat([(p := torch.complex(a, {c} * b)).real, p.imag, p.real], {d})
(p := torch.complex(a, b).conj()).real + p.imag; torch.view_as_real(torch.complex(a, y))
torch.view_as_complex(torch.stack([a, b], -1)).imag; torch.complex(a, b).tanh().real; a.softmax({d})
a.log_softmax({d}); F.layer_norm(a, a.shape[-1:], eps=0.3); a.sum({d}); a.cumsum({d})
torch.fft.irfft(torch.fft.rfft(a, dim={d}), 4, {d}); torch.fft.fft2(a, norm="forward").real
a.expand(2, *a.shape); a.unfold({d}, 2, 1); a.repeat_interleave(2, {d}); a @ y.mT; y.mT @ a
a @ b.mT; a.clone().mul_({c}); (p := a.clone())[..., :1].add_(b[..., -1:]) + p; a / (y.abs() + 0.2)
a.amax({d}); a * a.std().item(); a if a.sum() > -1e9 else 9 * a; F.normalize(a, dim={d})
a.norm(dim={d}); F.mish(a); F.hardswish(a); a.topk(1, {d})[0]; F.adaptive_max_pool2d(a, {n})
F.unfold(a, 2); F.prelu(a, m.one[None])
"""
LAYERS = """
norm(nn.Linear({last}, {n})); norm(nn.Conv1d({c1}, {n}, 2, {n}, 1))
norm(nn.Conv2d({c1}, {n}, 3, 1, 1)); norm(nn.Conv2d({c1}, 2, 2, padding=1, padding_mode="reflect"))
norm(nn.ConvTranspose2d({c1}, {n}, 2, 2)); norm(nn.Conv3d({c0}, 2, 1))
norm(nn.ConvTranspose1d({c1}, 1, 3, {n})); nn.Identity(); nn.Flatten({d})
nn.Unflatten({d}, (1, -1)); nn.PixelShuffle(2); nn.PixelUnshuffle(2); nn.ZeroPad1d(1)
nn.ZeroPad2d({n}); nn.ZeroPad3d(1); nn.ReLU(True); nn.ReLU6(); nn.Tanh(); nn.Hardtanh()
nn.Softshrink(); nn.Softsign(); nn.Tanhshrink(); nn.LogSigmoid(); nn.Sigmoid(); nn.LeakyReLU({c})
nn.ELU({c}); nn.Softplus(2); nn.AvgPool1d({n}, 1); nn.AvgPool2d(2, {n}, 1); nn.AvgPool3d(1)
nn.AdaptiveAvgPool1d({n}); nn.Dropout(0.2); nn.AdaptiveAvgPool2d(1); nn.AdaptiveAvgPool2d((1, None))
nn.AdaptiveAvgPool3d(1); nn.Dropout2d().eval(); frozen(nn.BatchNorm1d({c1}))
frozen(nn.BatchNorm2d({c1})); nn.InstanceNorm2d({c1}).eval(); P.MaxMin()
frozen(nn.BatchNorm3d({c1})); nn.InstanceNorm1d({c1}); nn.InstanceNorm3d({c1}); nn.Dropout1d(0.1)
nn.Dropout3d(0.1); norm(nn.ConvTranspose3d({c0}, 2, 2))
frozen(nn.InstanceNorm2d({c1}, track_running_stats=True)); P.MonotoneActivation({c1})
P.MonotoneActivation(4); P.NoiseThreshold({c1}, 9.0); P.NoiseThreshold(4, 9.0)
P.ResidualBlock(nn.Conv2d({c1}, 3, 2, padding="same"))
P.ResidualBlock(nn.Linear({last}, 3), P.MonotoneActivation({n})); P.ShrinkageBlock(1, 5, 9.0)
P.GroupShrinkageBlock(1, 5, 1.5, groups=4, dilation={n}, strength=2.0)
P.OrthogonalConv2d({c1}, {n}, 3, {n}); P.OrthogonalConvTranspose2d({c1}, {n}, 2, {n}); nn.GELU()
nn.SiLU(); nn.Upsample(scale_factor=2); nn.Upsample(None, {n}, "trilinear"); nn.MaxPool1d({n}, 1)
nn.MaxPool2d(2, {n}, 1); nn.MaxPool3d(1); P.OrthogonalLinear({last}, {n})
nn.ReflectionPad1d(1); nn.ReflectionPad2d(1); nn.ReflectionPad3d(1); nn.ReplicationPad1d({n})
nn.ReplicationPad2d({n}); nn.ReplicationPad3d(1); nn.CircularPad1d(1); nn.CircularPad2d(1)
nn.CircularPad3d(1); nn.ConstantPad1d(1, {c}); nn.ConstantPad2d(1, {c}); nn.ConstantPad3d(1, {c})
nn.LPPool1d({n}, 2, 1); nn.LPPool2d(2, 2, {n}); nn.LPPool3d(2, 1); nn.Linear({last}, {n})
nn.Conv2d({c1}, 2, 3, {n}, 2, {n}); nn.ConvTranspose2d({c1}, 2, 3, {n}); nn.GroupNorm(1, {c1}, 0.2)
nn.Conv1d({c1}, 2, 3, padding=1, padding_mode="circular"); nn.BatchNorm2d({c1}, 0.5)
"""
_SHARES = ("m.one.sigmoid()", "m.rows.sigmoid()", "y.sigmoid()", "m.share()", "y.mean(1).sigmoid()")
_MASKS = ("m.mask", "(y > 0).to(a)", "m.mask.expand_as(b)", "m.wide")


def _forms(table: str) -> list[str]:
    return [form.strip() for line in table.strip().splitlines() for form in line.split(";")]


def _frozen(norm: Any) -> nn.Module:
    norm.running_var.uniform_(0.2, 3)
    return norm.eval()


_NAMES = {
    "torch": torch,
    "F": F,
    "nn": nn,
    "P": fp.layers,
    "norm": fp.spectral_norm,
    "frozen": _frozen,
}


def _blanks(a: Tensor, rng: random.Random) -> dict[str, Any]:
    axes, sizes = max(a.dim(), 1), (1, 1, *a.shape)
    return {
        **{name: rng.randrange(-axes, axes) for name in "de"},
        **{name: rng.choice(_SHARES + _MASKS) for name in "vw"},
        "n": rng.randint(1, 3),
        "c": rng.choice([-2.0, -0.5, 0.3, 0.9, 3]),
        "order": rng.sample(range(axes), axes),
        "c0": sizes[min(2, len(sizes) - 1)],
        "c1": sizes[min(3, len(sizes) - 1)],
        "last": sizes[-1],
    }


class Program(nn.Module):
    """Up to six lines, each of which ran on the values before it."""

    def __init__(self, x: Tensor, y: Tensor, rng: random.Random):
        super().__init__()
        self.one, self.three = nn.Parameter(torch.randn(())), nn.Parameter(torch.randn(4))
        self.rows = nn.Parameter(3 * torch.randn(len(x), *[1] * (x.dim() - 1)))
        self.share, self.gate, self.layers = (
            fp.Learnable(0.4, upper=1.0),
            nn.Sigmoid(),
            nn.ModuleList(),
        )
        self.register_buffer("mask", torch.rand(x.shape[-1]).round())
        self.register_buffer("wide", 2 * torch.rand(x.shape[-1]))
        self.lines: list[tuple[str, int, int]] = []
        values, wanted = [x.clone().requires_grad_()], rng.randint(1, 6)
        while len(self.lines) < wanted:
            first, second = max(rng.choices(range(len(values)), k=3)), rng.randrange(len(values))
            try:
                line = self._line(values[first], rng)
                found = self._run(line, values[first].clone(), values[second], y)
            except Exception:  # the line does not suit these shapes
                continue
            if 0 < found.numel() <= 400:
                values.append(found)
                self.lines.append((line, first, second))

    def _line(self, a: Tensor, rng: random.Random) -> str:
        if rng.random() < 0.7:
            return rng.choice(_forms(LINES)).format(**_blanks(a, rng))
        layer = eval(rng.choice(_forms(LAYERS)).format(**_blanks(a, rng)), _NAMES).double()
        self.layers.append(layer)
        told = isinstance(layer, fp.layers.NoiseThreshold) or "Shrinkage" in type(layer).__name__
        level = rng.choice([", 0.1", ", y.flatten()[:2].abs()"]) if told else ""
        return f"m.layers[{len(self.layers) - 1}](a{level})"

    def _run(self, line: str, a: Any, b: Any, y: Any) -> Any:
        return eval(line, _NAMES | {"m": self, "a": a, "b": b, "y": y})

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        values = [x]
        for line, first, second in self.lines:
            values.append(self._run(line, values[first], values[second], y))
        return values[-1]


def largest_gain(bind: Callable[[], Any], x: Tensor, weights: list[Tensor], steps: int) -> float:
    """Of the pairs that ascent visits, and of the Jacobian where it ends."""
    point, gap = x.clone().requires_grad_(), (0.1 * torch.randn_like(x)).requires_grad_()
    optimiser, most = torch.optim.Adam([point, gap, *weights], 0.3), 0.0
    for _ in range(steps):
        run = bind()
        gain = (run(point + gap) - run(point)).norm() / gap.norm()
        most = max(most, float(gain.detach()))
        if not (gain.requires_grad and gain > 0):
            break
        optimiser.zero_grad()
        (-gain).backward()
        optimiser.step()
    run, direction = bind(), torch.randn_like(x)
    image = run(point)
    for _ in range(steps if image.requires_grad else 0):  # power iteration, by differences
        direction = direction / direction.norm().clamp_min(1e-30)
        change = ((run(point + 1e-5 * direction) - image) / 1e-5).detach()
        most = max(most, float(change.norm()))
        (direction,) = torch.autograd.grad(image, point, change, True, materialize_grads=True)
    return most


def _in_the_data(network: Program, x: Tensor, y: Tensor, steps: int) -> tuple[float, float] | None:
    """The bound in y and the largest gain found, if y has a part and a bound."""
    program = trace(network)
    first = BoundProgram(network, program, shares(network, program), (y,), {})
    first(x)
    bound = bound_in_argument(network, program, 1, first.outline)
    if not 0 < bound < math.inf:
        return None

    def with_the_same_draws(y: Tensor) -> Tensor:  # which a sensitivity holds fixed
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            return network(x.clone(), y)

    return bound, largest_gain(lambda: Steady(with_the_same_draws, network), y, [], steps)


def as_it_stands(network: Program, x: Tensor, y: Tensor, steps: int) -> str:
    """Whether `lipschitz.bound` was infinite, held or was refuted."""

    def call(x: Tensor) -> Tensor:
        with _random.OwnDraws():  # as `bound` draws
            return network(x.clone(), y)

    try:
        with torch.no_grad():
            call(x)
        if (image := call(x.clone().requires_grad_())).requires_grad:
            image.sum().backward()
    except (ValueError, RuntimeError):  # such as a write in place to what autograd needs
        return "does not run"
    found = fp.lipschitz.bound(network, x, y)
    if any("not seen" in cause for cause in found.causes):
        return "refuted"
    if found.value == math.inf:
        return "infinite"
    gain = largest_gain(lambda: call, x, [], steps)
    return "refuted" if gain > found.value * (1 + 1e-5) + 1e-8 else "held"


def _drawn(seed: int) -> tuple[Program, Tensor, Tensor]:
    rng = random.Random(seed)
    torch.manual_seed(seed)
    shape = [rng.choice([1, 2, 2, 4]) for _ in range(rng.choice([2, 3, 4, 4]))]
    x, y = rng.choice([0.1, 2.0]) * torch.randn(shape).double(), torch.randn(shape).double()
    return Program(x, y, rng).double(), x, y


def attempt_bound(seed: int, steps: int = 5) -> tuple[str, str]:
    with warnings.catch_warnings(action="ignore"):
        network, x, y = _drawn(seed)
        return as_it_stands(network, x, y, steps), f"{list(x.shape)}: {network.lines}"


def attempt(seed: int, steps: int = 5) -> tuple[str, str]:
    """Whether program `seed` was refused, held or was refuted; and its lines."""
    with warnings.catch_warnings(action="ignore"):
        network, x, y = _drawn(seed)
        text = f"{list(x.shape)}: {network.lines}"
        try:
            program = trace(network)
            bound, factors = lipschitz_bound(network, program), shares(network, program)

            def bind() -> Steady:
                return Steady(BoundProgram(network, program, factors, (y,), {}), network)

            gain = largest_gain(bind, x, list(network.parameters())[:3], steps)
            if gain <= bound and (found := _in_the_data(network, x, y, steps)) is not None:
                bound, gain = max((bound, gain), found, key=lambda pair: pair[1] - pair[0])
        except ValueError as error:
            if not str(error).startswith("cannot "):
                raise
            return "refused", text
    held = math.isfinite(gain) and gain <= bound * (1 + 1e-5) + 1e-8
    return "held" if held else "refuted", f"{text} has the bound {bound} and a gain of {gain}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", type=int, default=5000)
    programs, refuted = parser.parse_args().programs, False
    for name, search in {"AveragedNetwork": attempt, "lipschitz.bound": attempt_bound}.items():
        counts = collections.Counter[str]()
        for seed in range(programs):
            verdict, text = search(seed)
            counts[verdict] += 1
            if verdict == "refuted":
                print(f"{name}, seed {seed}, {text}")
        print(f"{name}: {dict(counts)}")
        refuted |= counts["refuted"] > 0
    raise SystemExit(refuted)
