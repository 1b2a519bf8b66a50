"""What can be shown about CUDA without a GPU."""

import functools
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import operator_for, photo, tiny
from parts import HULLS, LAYERS, PHYSICS
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

import torchfp as fp
from torchfp import hulls, physics
from torchfp import operators as ops
from torchfp._support._state import check_interval
from torchfp.imaging import shipped
from torchfp.lipschitz import peaks


def prior(kind):
    return fp.priors.TotalVariation() if kind == "tv" else tiny(kind)


class Syncs(TorchDispatchMode):
    """Counts what makes the host wait for a device, including reads that bypass the dispatcher."""

    WAITING = (
        "_local_scalar_dense",
        "nonzero",
        "masked_select",
        "equal",
        "unique",
        "_linalg_check_errors",
        "svd",
        "eig",
    )

    def __init__(self, monkeypatch):
        super().__init__()
        self.count, tolist = 0, torch.Tensor.tolist

        def counted(tensor):
            self.count += 1
            return tolist(tensor)

        monkeypatch.setattr(torch.Tensor, "tolist", counted)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += any(name in function.__name__ for name in self.WAITING)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("hull", HULLS, ids=repr)
def test_hulls_and_operators_follow_a_fake_cuda_input(hull):
    solver = fp.AffineHullIteration(LAYERS, hull, max_iter=3)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        solution = solver.solve(torch.empty(2, 8, dtype=torch.float64, device="cuda"))
    assert (solution.x.device.type, solution.x.dtype) == ("cuda", torch.float64)
    assert solution.converged.device.type == solution.residual.device.type == "cuda"


@pytest.mark.parametrize("kind", ["tv", "convex", "guided"])
@pytest.mark.parametrize("operator", PHYSICS, ids=lambda p: type(p).__name__)
def test_restore_on_fake_cuda_and_backward_on_meta(operator, kind):
    model, options = prior(kind), {"max_iter": 2}
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        y = operator(torch.empty(2, 3, 8, 8, dtype=torch.float64, device="cuda"))
        x = fp.restore(y, operator, 0.1, model=model, **options).x
    assert (x.device.type, x.dtype.to_real()) == ("cuda", torch.float64)
    y = operator(torch.empty(2, 3, 8, 8, device="meta")).requires_grad_()
    fp.restore(y, operator, 0.1, model=model.to("meta"), **options).x.abs().sum().backward()
    assert y.grad.is_meta


@pytest.mark.parametrize("hull", HULLS, ids=repr)
def test_an_unrolled_solve_never_waits_for_the_device(hull, monkeypatch):
    network = ops.AveragedNetwork(nn.Sequential(fp.spectral_norm(nn.Conv1d(2, 2, 3, padding=1))))
    solver = fp.AffineHullIteration([*LAYERS, network], hull, fp.Learnable(0.5), "unrolled", 5)
    with Syncs(monkeypatch) as syncs:
        solver.solve(torch.randn(2, 2, 8)).x.sum().backward()
    assert syncs.count == 0


@pytest.mark.parametrize("kind", ["tv", "convex", "guided"])
def test_an_unrolled_restore_never_waits_for_the_device(kind, monkeypatch):
    model, y = prior(kind), torch.rand(1, 1, 12, 12)
    shipped.reader(1, y)  # its file is checked once, on the host
    with Syncs(monkeypatch) as syncs:
        fp.restore(y, PHYSICS[2], model=model, mode="unrolled", max_iter=3)
    assert syncs.count == 0


def test_an_equilibrium_solve_waits_once_per_check(monkeypatch):
    interval = check_interval(torch.device("cuda"))
    layers = [fp.Averaged(lambda x: 0.9 * x + 1, 0.5)]
    solver = fp.AffineHullIteration(layers, hulls.Memoryless(), check_every=interval)
    with Syncs(monkeypatch) as syncs:
        solution = solver.solve(torch.zeros(2, 3))
    assert interval > 1
    assert syncs.count == -(-int(solution.iterations.max()) // interval)


def test_cpu_tricks_are_not_used_on_cuda():
    class Names(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            seen.add(function.__name__.split(".")[0])
            return function(*args, **(kwargs or {}))

    model, seen = tiny("convex"), set()
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        prox, x = model.bind_prox(0.1), torch.empty(1, 1, 8, 8, device="cuda")
        with Names():
            prox.apply(x, 0)
    assert "convolution" in seen
    assert not seen & {"pixel_unshuffle", "mm"}


@pytest.mark.parametrize("kind", ["tv", "convex", "guided"])
def test_a_step_compiles_as_one_graph(kind):
    torch.compiler.reset()
    y = torch.rand(1, 1, 10, 10)
    with torch.no_grad():
        bound = operator_for(y, PHYSICS[1], prior(kind), 0.05)[0].bind()
        state = bound.start(y) if kind == "tv" else y
        compiled = torch.compile(bound.apply, fullgraph=True, backend="aot_eager")
        torch.testing.assert_close(compiled(state, 0), bound.apply(state, 0))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_restore_keeps_the_dtype(dtype):
    x = fp.restore(photo(16).to(dtype), PHYSICS[1], 0.1).x
    assert x.dtype == dtype
    torch.testing.assert_close(
        x.float(), fp.restore(photo(16), PHYSICS[1], 0.1).x, atol=0.02, rtol=0
    )


def test_autocast_leaves_the_proved_arithmetic_in_float32():
    with torch.autocast("cpu", torch.bfloat16):
        solution = fp.restore(photo(16), PHYSICS[1], 0.1, model=tiny("guided"))
    assert solution.converged.all()
    assert solution.x.dtype == solution.residual.dtype == torch.float32


class Copies(TorchDispatchMode):
    """Counts copies from the host to a device, and notes any float64 made on the device."""

    uploads, wide = 0, False

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.device.type != "cpu":
            self.uploads += function is torch.ops.aten._to_copy.default and args[0].is_cpu
            self.wide |= result.dtype in (torch.float64, torch.complex128)
        return result


@pytest.mark.parametrize("model", ["guided", "stable", "convex", "averaged", "tv"])
def test_a_named_model_is_uploaded_only_by_the_first_call(model):
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        y = torch.empty(1, 1, 16, 16, device="cuda")
        blur = physics.Blur(torch.empty(3, 3, device="cuda"), "open")
        for _ in range(2):
            with Copies() as copies:
                fp.restore(y, blur, 0.02, model=model, max_iter=2)
    assert copies.uploads == 0


@pytest.mark.parametrize("model", ["guided", "stable", "convex", "averaged", "tv"])
def test_no_float64_is_made_on_a_device_that_may_lack_it(model):
    """Meta stands in for Apple's MPS."""
    y, layer = (
        torch.empty(1, 1, 16, 16, device="meta"),
        fp.spectral_norm(nn.Linear(16, 16)).to("meta"),
    )
    with Copies() as copies, torch.no_grad():
        fp.ssim(fp.restore(y, model=model, max_iter=2).x, layer(y))
    assert not copies.wide


def test_the_noise_estimate_is_deterministic_on_cuda():
    torch.use_deterministic_algorithms(True)
    try:
        with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
            assert fp.restore(
                torch.empty(1, 3, 40, 40, device="cuda"), model="tv", max_iter=2
            ).x.is_cuda
    finally:
        torch.use_deterministic_algorithms(False)


TF32_SCRIPT = """
import torch, torchfp as fp
from torch._subclasses import FakeTensorMode
b = torch.backends
{setting}
def flags():
    found = []
    for parent in ("tf32", "ieee", b.fp32_precision):  # also whether each still follows its parent
        b.fp32_precision = parent
        levels = b.cudnn, b.cudnn.conv, b.cudnn.rnn, b.cuda.matmul
        found += [level.fp32_precision for level in levels]
    return found
before, seen = flags(), set()
def layer(x):
    seen.update((b.cudnn.conv.fp32_precision, b.cuda.matmul.fp32_precision))
    return x / 2
with FakeTensorMode(), torch.no_grad():
    fp.AffineHullIteration([layer], max_iter=2).solve(torch.empty(1, 2, device="cuda"))
assert seen and "tf32" not in seen, seen
assert flags() == before, (before, flags())
"""


@pytest.mark.parametrize(
    "setting",
    ["", "b.cudnn.allow_tf32 = b.cuda.matmul.allow_tf32 = True", "b.fp32_precision = 'tf32'"],
)
def test_a_users_layer_runs_without_tf32_and_the_flags_come_back_exactly(setting):
    subprocess.run([sys.executable, "-c", TF32_SCRIPT.format(setting=setting)], check=True)


def test_a_compiled_step_gives_the_same_equilibrium(monkeypatch):
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    y, options = photo(16), {"model": tiny("pulled").requires_grad_(False), "tol": 1e-6}
    plain = fp.restore(y, PHYSICS[2], 0.05, **options)
    torch.testing.assert_close(
        fp.restore(y, PHYSICS[2], 0.05, compiled=True, **options).x, plain.x, atol=1e-4, rtol=0
    )
    assert 1 <= len(graphs) <= 3 < plain.iterations


@pytest.mark.parametrize(
    "work", ["restores", "scanners", "waits", "bfloat16", "commands", "training"]
)
def test_on_a_stand_in_gpu_that_holds_real_values(work):
    subprocess.run([sys.executable, Path(__file__).with_name("on_stand_in.py"), work], check=True)


def test_a_layer_may_use_the_older_cudnn_flags_and_the_physics_never_gets_tf32():
    script = """
import torch, torchfp as fp
from torch._subclasses import FakeTensorMode
cudnn, seen = torch.backends.cudnn, set()
def blur(x):
    seen.add(cudnn.conv.fp32_precision)
    return x + x.roll(1, -2)
def layer(x):
    assert not cudnn.allow_tf32
    return x / 2
with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
    y = torch.empty(1, 1, 8, 8, device="cuda")
    physics = fp.physics.LinearFunction(blur, (1, 8, 8), adjoint=blur)
    fp.restore(y, physics, 0.1, model=fp.Averaged(layer, 0.5), max_iter=2)
assert seen and "tf32" not in seen, seen
assert cudnn.allow_tf32
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_process_in_the_callers_group_takes_its_own_gpu(monkeypatch):
    from torchfp.training import world

    monkeypatch.setenv("LOCAL_RANK", "2")
    for name, value in {"is_initialized": True, "get_rank": 6, "get_world_size": 8}.items():
        monkeypatch.setattr(torch.distributed, name, lambda value=value: value)
    for name, value in {"device_count": 4, "current_device": 0, "set_device": None}.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, value=value: value)
    for asked, used in (("cuda", "cuda:2"), ("cuda:1", "cuda:1")):
        with world.join(torch.device(asked)) as joined:
            assert joined.device == torch.device(used)
    with pytest.warns(UserWarning, match="MPS"), world.join(torch.device("mps")) as joined:
        assert joined.device.type == "cpu"


@pytest.mark.parametrize("hull", HULLS, ids=repr)
def test_between_two_checks_nothing_waits_for_the_device(hull, monkeypatch):
    layer, seen = fp.Averaged(lambda x: seen.append(syncs.count) or x + 1, 0.5), []
    solver = fp.AffineHullIteration([layer], hull, max_iter=32, tol=0, check_every=8)
    with Syncs(monkeypatch) as syncs, pytest.warns(fp.ConvergenceWarning), torch.no_grad():
        solver(torch.zeros(1, 3))
    assert seen == [n // 8 for n in range(len(seen))]
    assert len(seen) >= 8


def test_a_compiled_graph_that_keeps_tf32_says_so():
    torch.compiler.reset()
    solver = fp.AffineHullIteration([lambda z: z / 2], mode="unrolled", max_iter=2)
    with FakeTensorMode(), torch.no_grad(), pytest.warns(UserWarning, match="TF32"):
        torch.compile(solver, backend="eager", fullgraph=True)(torch.empty(1, 2, device="cuda"))


def test_a_wide_layer_is_bounded_with_no_wait_and_about_the_arithmetic_of_a_cpu(monkeypatch):
    weight, work = torch.randn(96, 96, 3, 3), []
    for reads in (True, False):
        monkeypatch.setattr(peaks, "is_free_to_read", lambda taps, reads=reads: reads)
        with Syncs(monkeypatch) as syncs, FlopCounterMode(display=False) as counter:
            bound = fp.lipschitz.convolution_norm(weight)
        work.append((counter.get_total_flops(), bound))
    assert syncs.count == 0
    assert work[1][0] < 3 * work[0][0]
    torch.testing.assert_close(work[1][1], work[0][1], atol=0, rtol=1e-4)
