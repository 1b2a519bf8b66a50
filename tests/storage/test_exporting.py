"""`fp.export`, against the eager model at other sizes."""

import onnxruntime
import pytest
import torch
from torch import nn

import torchfp as fp
from torchfp import hulls
from torchfp.physics import fourier_matrices


class Model(nn.Module):
    def __init__(self, layers, **options):
        super().__init__()
        self.solver = fp.AffineHullIteration(layers, **options)

    def forward(self, y):
        return self.solver(torch.zeros_like(y), y)


def in_onnx_runtime(path, y):
    session = onnxruntime.InferenceSession(path)
    return torch.from_numpy(session.run(None, {"y": y.numpy()})[0])


def test_an_equilibrium_runs_in_onnx_runtime_at_other_sizes(tmp_path):
    torch.manual_seed(0)
    network = nn.Sequential(fp.spectral_norm(nn.Conv2d(2, 2, 3, padding=1), 0.95), nn.ReLU())
    layers = [fp.operators.SquaredL2(0.1, "data"), fp.operators.AveragedNetwork(network)]
    model, y = Model(layers), torch.rand(3, 2, 9, 14)
    path = fp.export(model, torch.rand(1, 2, 6, 6), tmp_path / "model.onnx")
    torch.testing.assert_close(in_onnx_runtime(path, y), model(y), atol=1e-3, rtol=0)


def test_the_loop_stops_by_itself_and_runs_longer_where_it_must(tmp_path):
    """At a rate y, the answer is 1/(1 − y)."""
    model = Model([lambda z, y: y * z + 1], max_iter=10**9, tol=1e-6)
    path = fp.export(model, torch.full((2, 3), 0.1), tmp_path / "model.pt2")
    y = torch.tensor([[0.0], [0.5], [0.9], [0.99]]).repeat(1, 3)
    torch.testing.assert_close(torch.export.load(path).module()(y), 1 / (1 - y), atol=0, rtol=1e-3)


def test_a_blur_runs_in_onnx_runtime_at_other_sizes(tmp_path):
    step = fp.physics.DataProx(fp.physics.Blur(fp.physics.motion_kernel(5, 30)), 3.0)
    model, y = Model([step], mode="unrolled", max_iter=1), torch.rand(3, 1, 12, 15)
    path = fp.export(model, torch.rand(2, 1, 10, 12), tmp_path / "model.onnx")
    torch.testing.assert_close(in_onnx_runtime(path, y), model(y), atol=1e-4, rtol=0)


@pytest.mark.parametrize("shape", [(4, 7), (5, 6), (3, 4, 6)])
def test_the_fourier_matrices_are_the_fft(shape):
    x = torch.randn(2, 1, *shape, dtype=torch.float64)
    parts = fourier_matrices.forward(x)
    torch.testing.assert_close(torch.complex(*parts), torch.fft.rfftn(x, shape))
    torch.testing.assert_close(fourier_matrices.inverse(*parts, shape), x)


HALF = fp.Averaged(lambda z, y: z / 2 + y, 0.5, contraction=0.5)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (Model([HALF], hull=hulls.Custom(lambda n: [1.0])), "Custom"),
        (Model([HALF], relaxation=lambda n: 1.0), "schedule of the relaxation"),
        (Model([HALF, fp.operators.L1(0.1, step_size=lambda n: 1.0)]), "L1"),
        (Model([HALF, fp.priors.TotalVariation(1e-3)], tol=1e-2), "TotalVariation"),
        (Model([HALF], max_error=1e-3), "max_error"),
        (Model([lambda z, y: z / 2 + (y if y.sum() > 0 else -y)]), r"data-dependent"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(model, name, tmp_path):
    with pytest.raises(ValueError, match=name):
        fp.export(model, torch.rand(2, 1, 4, 4), tmp_path / "model.pt2")
    assert not list(tmp_path.iterdir())


def test_a_size_that_the_model_fixes_is_named(tmp_path):
    with pytest.warns(UserWarning, match="the width of input at 5"):
        fp.export(nn.Linear(5, 2), torch.rand(2, 1, 4, 5), tmp_path / "model.pt2")


@pytest.mark.filterwarnings("ignore::torchfp.ConvergenceWarning")
def test_a_report_is_exported_and_the_model_is_left_alone(tmp_path):
    class Own(nn.Module):
        def __init__(self):
            super().__init__()
            self.norm = nn.BatchNorm1d(3)
            self.solver = fp.AffineHullIteration([lambda z, y: self.norm(z) / 2 + y], max_iter=7)

        def forward(self, y):
            found = self.solver.solve(0 * y, y)
            return found.iterations, found.converged, found.error_bound

    model, y = Own(), torch.rand(4, 3)
    found = torch.export.load(fp.export(model, y, tmp_path / "model.pt2")).module()(y)
    assert [part.tolist() for part in found] == [[7] * 4, [False] * 4, [torch.inf] * 4]
    assert model.norm.num_batches_tracked == 0
