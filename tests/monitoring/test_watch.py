"""`watch`, against a linear cell whose figures are known."""

import copy

import pytest
import torch
from helpers import events
from torch import nn

import torchfp as fp


class Model(nn.Module):
    def __init__(self, rate, **options):
        super().__init__()
        turn = torch.tensor([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 0.2]])
        self.weight = nn.Parameter(rate * turn)
        self.first, self.second = (
            fp.AffineHullIteration([lambda z, y: z @ self.weight + y], **options) for _ in range(2)
        )

    def forward(self, y):
        return self.first(y, y) + self.second(y, 2 * y)


def values(folder, tag):
    return [event.value for event in events(folder).Scalars(tag)]


def test_every_solver_is_logged_and_nothing_changes(tmp_path):
    model, y = Model(0.7), torch.randn(4, 3)
    found = model.first.solve(y, y)
    (model(y) + 0 * found.x).square().sum().backward()
    wanted, state = copy.deepcopy(model.weight.grad), torch.get_rng_state()
    for _ in range(2):  # a second block goes on from the first
        with fp.monitoring.watch(model, tmp_path, detail_every=2):
            for _ in range(3):
                model.zero_grad()
                model(y).square().sum().backward()
                assert torch.equal(model.weight.grad, wanted)
            with torch.inference_mode():
                model(y)
            Model(0.1)(y)
    assert torch.equal(state, torch.get_rng_state())
    assert [event.step for event in events(tmp_path).Scalars("train/second/converged")] == [
        *range(1, 7)
    ]
    expected = {
        "converged": 1,
        "backward_converged": 1,
        "forward_iterations": found.iterations.max().item(),
        "final_residual": found.residual.max().item(),
        "iterate_norm": found.x.norm(dim=1).max().item(),
        "gradient_norm": wanted.norm().item(),
        "spectral_radius": 0.7,
    }
    for name, value in expected.items():
        assert values(tmp_path, f"train/{name}")[-1] == pytest.approx(value, rel=1e-3), name
    assert values(tmp_path, "train/backward_iterations")[0] > 10
    curve = values(tmp_path, "train/curve_log10_residual")[: expected["forward_iterations"]]
    assert curve[0] > -1 > -5 > curve[-1]
    assert len(values(tmp_path, "eval/converged")) == 2


@pytest.mark.filterwarnings("ignore::torchfp.ConvergenceWarning")
def test_a_diverging_solve_shows(tmp_path):
    model, y = Model(1.05, max_iter=200), torch.ones(2, 3)
    with fp.monitoring.watch(model, tmp_path), fp.monitoring.TensorBoard(tmp_path / "one") as board:
        model.first.solve(y, y, callback=board)
    assert values(tmp_path, "train/converged") == [0]
    assert values(tmp_path, "train/spectral_radius") == pytest.approx([1.05], rel=1e-3)
    assert values(tmp_path, "train/iterate_norm")[0] > 1e4
    for tag in ("solve/iterate_norm", "solve/absolute_residual"):
        assert values(tmp_path / "one", tag)[-1] > 1e3 * values(tmp_path / "one", tag)[0]


def test_it_reads_the_device_only_to_write(tmp_path, monkeypatch):
    model, reads = Model(0.5, mode="unrolled", max_iter=3), []
    with fp.monitoring.watch(model, tmp_path), monkeypatch.context() as patch:
        for name in ("tolist", "item", "__float__", "__bool__"):
            real = getattr(torch.Tensor, name)
            patch.setattr(torch.Tensor, name, lambda t, real=real: (reads.append(1), real(t))[1])
        for _ in range(19):
            model(torch.ones(2, 3)).sum().backward()
    assert not reads
    assert len(values(tmp_path, "train/gradient_norm")) == 19


def test_a_full_disk_is_one_plain_error(tmp_path, monkeypatch):
    def full(self, data):
        raise OSError(28, "No space left on device")

    with fp.monitoring.TensorBoard(tmp_path) as board:
        monkeypatch.setattr(type(board.writer.file_writer.records), "write", full)
        with pytest.raises(OSError, match="cannot write: No space"):
            board.writer.add_scalar("a", 1)


def test_the_error_for_each_entry_counts_all_of_an_unbatched_state(tmp_path):
    layer = fp.Averaged(lambda x: x / 2 + 1, None, contraction=0.5)
    found = fp.AffineHullIteration([layer], batched=False).solve(torch.zeros(25, 4))
    with fp.monitoring.TensorBoard(tmp_path) as board:
        board.log_solution(found)
    assert values(tmp_path, "solve/error_bound_rms") == pytest.approx(
        [found.error_bound.item() / 10]
    )


def test_psnr_clips_only_into_a_range_that_holds_the_reference():
    reference = torch.tensor([[0.0, 1.0], [-1.0, 1.0]])
    assert fp.psnr(reference + torch.tensor([-0.1, 0.1]), reference).tolist() == pytest.approx(
        [torch.inf, 20]
    )
    assert fp.psnr(reference + 0.1j, reference + 0j).tolist() == pytest.approx([20, 20])


def test_networks_keep_their_names_and_a_nan_or_numpy_is_told_truly(tmp_path):
    halve = fp.networks.ADMM(lambda x: torch.from_numpy(x.numpy() / 2), mode="unrolled", max_iter=1)
    model = nn.ModuleDict({"a": halve, "b": fp.networks.ADMM(fp.operators.L1(0.1))})
    y = torch.stack([torch.ones(1, 4, 4), torch.full((1, 4, 4), torch.nan)])
    with fp.monitoring.watch(model, tmp_path), torch.no_grad():
        model["b"](y)
        model["a"](y)
    assert values(tmp_path, "eval/b/converged") == [0.5]
    assert "eval/spectral_radius" not in events(tmp_path).Tags()["scalars"]
