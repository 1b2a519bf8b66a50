"""Results against independently known fixed points, never against the `converged` flag."""

import warnings

import pytest
import torch
from helpers import script

import torchfp as fp
from torchfp import hulls, splitting
from torchfp import operators as ops
from torchfp.iteration import coupling

pytestmark = pytest.mark.usefixtures("double")
SEARCH = script("benchmarks/false_claims.py")
GUARDED = [hulls.Anderson(), hulls.Nesterov(), hulls.Inertial(0.9)]


def test_layers_that_use_the_batchs_data_or_round_much_away_get_true_bounds():
    counts = [SEARCH["on_data"](seed) for seed in range(5000, 5020)]
    assert sum(count["bounded on data"] for count in counts) > 150
    assert not any(count["false bounds on data"] for count in counts)


def test_random_operators_hulls_scales_and_offsets_give_no_false_claim():
    counts = [SEARCH["audit"](seed) for seed in range(5000, 5040)]
    total = {name: sum(count[name] for count in counts) for name in counts[0]}
    assert total["converged"] > 300
    assert total["bounded"] > 100
    assert total["false convergence"] == total["false bounds"] == 0


@pytest.mark.parametrize("hull", GUARDED, ids=repr)
def test_a_guarded_hull_takes_at_most_three_times_the_plain_steps_plus_ten(hull):
    counts = [SEARCH["lag"](seed, hull) for seed in (57, 147, 149, 213, 381, *range(6000, 6006))]
    assert sum(count["races"] for count in counts) > 50
    assert sum(count["late"] for count in counts) == 0


@pytest.mark.parametrize("hull", [None, *GUARDED[1:]], ids=repr)
def test_no_leap_into_a_flat_region_passes_for_the_minimiser(hull):
    step = fp.GradientStep(lambda x: torch.sigmoid(x) - 0.004, lipschitz=0.25)
    x = fp.AffineHullIteration([step], hull, max_iter=3000)(torch.linspace(0, 300, 31)[:, None])
    torch.testing.assert_close(x, torch.tensor(0.004).logit().expand_as(x), atol=0.05, rtol=0)


def test_a_far_start_on_a_gentle_slope_is_not_converged():
    step = fp.GradientStep(lambda x: 1e-3 * torch.tanh(x), lipschitz=1.0)
    solver = fp.AffineHullIteration([step], hulls.Memoryless(), max_iter=50)
    with pytest.warns(fp.ConvergenceWarning):
        assert not solver.solve(torch.tensor([[1e4, -2e4]])).converged.any()


def test_a_warm_start_still_takes_one_step():
    target = torch.randn(2, 6)
    solver = fp.AffineHullIteration([fp.Averaged(lambda x: x.lerp(target, 0.1), 0.5)])
    assert solver.solve(solver.solve(torch.zeros(2, 6)).state).iterations.tolist() == [1, 1]


@pytest.mark.parametrize("hull", [None, hulls.Memoryless()], ids=repr)
def test_with_errors_the_residual_is_the_exact_operators(hull):
    y, exact = torch.ones(1, 3), ops.SquaredL2(0.2, "data")
    layer = ops.Perturbed(exact, lambda x, n: torch.ones_like(x) / (n + 1) ** 1.2, 1.2)
    with pytest.warns(fp.ConvergenceWarning):
        solution = fp.AffineHullIteration([layer], hull, max_iter=600, tol=1e-4).solve(0 * y, y)
    image = exact(solution.x, y)
    torch.testing.assert_close(solution.residual[0], (image - solution.x).norm() / image.norm())
    assert (solution.x - y).norm() <= solution.error_bound < 1.01 * (solution.x - y).norm()


def half(x, y):
    return x - y


CONTRACTIONS = [
    (lambda: fp.Averaged(lambda x: 0.9 * x, None, contraction=0.9), 0.9),
    (lambda: ops.SquaredL2(3.0, step_size=0.5), 0.4),
    (lambda: fp.Prox(lambda x, step: x / (1 + 4 * step), strong_convexity=4), 0.2),
    (lambda: fp.GradientStep(lambda x: 0.2 * x, 1.5, lipschitz=1, strong_convexity=0.2), 0.7),
    (lambda: fp.GradientStep(lambda x: x, 1.8, lipschitz=1, strong_convexity=0.5), 0.8),
    (lambda: ops.Composition([ops.SquaredL2(1.0), ops.Box(-9, 9), ops.SquaredL2(3.0)]), 1 / 8),
    (lambda: ops.ConvexCombination([ops.SquaredL2(1.0), ops.Box(-9, 9)], [0.2, 0.8]), 0.9),
    (lambda: ops.Relaxed(ops.SquaredL2(1.0), 0.5), 0.75),
    (lambda: ops.Untied([ops.L1(), ops.SquaredL2(1.0)]), 0.5),
    (lambda: fp.physics.DataGradient(fp.physics.Identity(), 0.25), 0.75),
    (lambda: ops.SquaredL2(1.0, step_size=fp.Learnable(1.0, lower=0.25)), 0.8),
]


@pytest.mark.parametrize(("build", "factor"), CONTRACTIONS)
def test_contraction_factors_are_derived_and_certified(build, factor):
    certificate = fp.AffineHullIteration([build()]).certificate()
    assert certificate.contraction == pytest.approx(factor)
    assert "a fixed point exists" not in certificate.assumptions
    assert "unique" in str(certificate)


@pytest.mark.parametrize("xi", [1.2, 1.6, 1.99])
def test_an_over_relaxed_factor_covers_every_averaged_contraction_of_the_plane(xi):
    values = 0.5 + 0.5 * torch.polar(torch.rand(20_000).sqrt(), 7 * torch.rand(20_000))
    worst = (1 - xi + xi * values[values.abs() <= 0.7]).abs().max()
    factor = ops.Relaxed(fp.Averaged(torch.clone, 0.5, contraction=0.7), xi).facts().contraction
    assert worst <= factor <= worst + 0.02


@pytest.mark.parametrize(
    "layers",
    [
        [ops.L1()],
        [fp.Averaged(torch.clone, 0.5, quasi=True), ops.SquaredL2(1.0)],
        [ops.SquaredL2(1.0, step_size=lambda n: 1 + 1 / (n + 1))],
        [ops.SquaredL2(torch.nn.Parameter(torch.ones(())))],
        [ops.Conjugate(ops.SquaredL2(1e-3))],
    ],
)
def test_where_no_factor_is_proved_the_error_bound_is_infinite(layers):
    solution = fp.AffineHullIteration(layers, atol=1e-6).solve(torch.ones(2, 3))
    assert solution.certificate.contraction is None
    assert solution.error_bound.tolist() == [torch.inf] * 2
    with pytest.raises(ValueError, match="max_error needs a proved error bound"):
        fp.AffineHullIteration(layers, max_error=0.1)(torch.ones(2, 3))


@pytest.mark.parametrize("wanted", [1e-1, 1e-4, 1e-9])
@pytest.mark.parametrize("relaxation", [0.5, 1.0, 1.7])
def test_a_solve_stops_at_the_error_that_is_asked_for(wanted, relaxation):
    rates, z = torch.linspace(0.02, 1, 8), torch.randn(3, 8)
    step = fp.GradientStep(lambda x: rates * (x - z), lipschitz=1, strong_convexity=0.02)
    solver = fp.AffineHullIteration(
        [step], hulls.Memoryless(), relaxation, max_iter=5000, max_error=wanted
    )
    solution = solver.solve(torch.zeros(3, 8))
    assert ((solution.x - z).norm(dim=1) <= solution.error_bound).all()
    assert (solution.error_bound <= wanted).all()
    assert (solution.error_bound > wanted / 2).all()


def fading(x, n):
    return torch.ones_like(x) / (n + 1) ** 4


WRAPPERS = [
    lambda p: ops.Perturbed(p, fading, 4),
    lambda p: ops.Untied([p, p]),
    lambda p: ops.Composition([p]),
]


@pytest.mark.parametrize("wrap", WRAPPERS)
@pytest.mark.parametrize(
    "method", ["forward_backward", "peaceman_rachford", "davis_yin", "primal_dual"]
)
def test_wrapped_proxes_and_steps_keep_the_methods_step_size(method, wrap):
    """Propositions 4.6 and 4.9, with an error on every layer."""
    step, fit = wrap(fp.GradientStep(half, 0.3, lipschitz=1)), wrap(ops.SquaredL2(1.0, "data"))
    sparse, y = wrap(ops.L1(1.0)), torch.tensor([[4.0, -1.5, 0.2]])
    solver = {
        "forward_backward": lambda: splitting.forward_backward(step, sparse),
        "peaceman_rachford": lambda: splitting.peaceman_rachford(fit, sparse, 0.3),
        "davis_yin": lambda: splitting.davis_yin(step, ops.Box(-9, 9), sparse),
        "primal_dual": lambda: splitting.primal_dual(
            fit, ops.L1(), torch.clone, norm=1, step_size=0.3
        ),
    }[method]()
    assert solver.certificate().guaranteed
    torch.testing.assert_close(solver(0 * y, y), torch.tensor([[3, -0.5, 0]]), atol=1e-3, rtol=0)
    assert sparse(y)[0, 0] == pytest.approx(4 if isinstance(sparse, ops.Perturbed) else 3)


@pytest.mark.parametrize("wrap", [lambda p: ops.Relaxed(p, 0.9), lambda p: fp.Averaged(p, 0.5)])
def test_a_prox_that_the_step_cannot_reach_is_refused_by_name(wrap):
    with pytest.raises(ValueError, match=r"cannot reach the prox inside (Relaxed|Averaged)"):
        splitting.forward_backward(fp.GradientStep(half, 0.3, lipschitz=1), wrap(ops.L1()))


def test_a_subclass_that_replaces_code_inherits_no_proof():
    class Louder(ops.SquaredL2):
        def _resolver(self, *data):
            return lambda x, step_size, n: 3 * x

    class Named(ops.SquaredL2):
        def __init__(self):
            super().__init__(1.0)

    class Leaping(hulls.Window):
        def start(self, x0, alpha):
            return lambda n, x, residual, size: x + 9 * residual

    class Unheard(ops.L1):
        def forward(self, x):
            return x

    assert (Louder().facts().evidence, Louder().facts().contraction) == ("declared", None)
    assert (Named().facts().evidence, Named().facts().contraction) == ("proved", 0.5)
    assert not fp.AffineHullIteration([ops.L1()], Leaping([0.5, 0.5])).certificate().guaranteed
    with pytest.raises(TypeError, match="Unheard overrides forward"):
        fp.AffineHullIteration([Unheard()])


@pytest.mark.parametrize("scale", [1e-24, 1e20])
def test_proxes_hold_at_the_ends_of_float32(scale):
    x, normal = torch.randn(2, 3, 4, 4).float(), torch.ones(3, 4, 4).float()
    for build in (
        lambda s: ops.L21(0.5 * s),
        lambda s: ops.Ball(s),
        lambda s: ops.HalfSpace(normal * s, 0.0),
        lambda s: fp.priors.TotalVariation(0.3 * s),
    ):
        torch.testing.assert_close(
            build(scale)(x * scale) / scale, build(1.0)(x), atol=5e-3, rtol=0
        )


@pytest.mark.parametrize("shift", [1, 2, 7])
def test_layers_that_couple_dimension_zero_are_caught_and_solved_as_one_sample(shift):
    mixing, u = 0.9 * torch.eye(12).roll(shift, 0), torch.randn(12, 3, requires_grad=True)
    layer = fp.Averaged(lambda z, u: mixing @ z + u, 0.95)
    exact = torch.linalg.solve(torch.eye(12) - mixing, u)
    with pytest.warns(fp.ConvergenceWarning, match="batched=False"):
        caught = fp.AffineHullIteration([layer]).solve(torch.zeros(12, 3), u)
    declared = fp.AffineHullIteration([layer], batched=False).solve(torch.zeros(12, 3), u)
    assert (caught.converged.shape, declared.converged.shape) == ((12,), (1,))
    for solution in (caught, declared):
        torch.testing.assert_close(solution.x, exact, atol=2e-3, rtol=0)
        found, wanted = (
            torch.autograd.grad(x[0].sum(), u, retain_graph=True)[0] for x in (solution.x, exact)
        )
        torch.testing.assert_close(found, wanted, atol=2e-3, rtol=0)


def test_a_one_way_coupling_of_two_samples_is_caught_and_dropout_is_not():
    for matrix in (torch.tensor([[0.5, 0.2], [0, 0.5]]), torch.tensor([[0.5, 0], [0.2, 0.5]])):
        with pytest.warns(fp.ConvergenceWarning, match="couple"):
            fp.AffineHullIteration([lambda x, m=matrix: m @ x + 1])(torch.zeros(2, 3))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fp.AffineHullIteration([lambda x: torch.dropout(x, 0.5, True) / 9 + 1], max_iter=5)(
            torch.ones(4, 9)
        )
    assert not any("couple" in str(warning.message) for warning in said)


def test_an_unbatched_state_may_have_any_shapes():
    layer = fp.Averaged(lambda s: (s[0] / 2 + s[1].sum(), s[1] / 2 + 1), 0.9)
    a, b = fp.AffineHullIteration([layer], batched=False)((torch.tensor(0.0), torch.zeros(3)))
    assert (float(a), b.tolist()) == (pytest.approx(12, abs=1e-3), pytest.approx([2] * 3, abs=1e-3))


@pytest.mark.filterwarnings("ignore:the layers couple")
@pytest.mark.parametrize("mode", ["equilibrium", "unrolled"])
@pytest.mark.parametrize(
    ("batch", "source", "target"), [(4, 0, 2), (9, 7, 1), (40, 38, 12), (40, 3, 5)]
)
def test_the_bound_holds_when_one_sample_leaks_into_one_other(batch, source, target, mode):
    matrix, y = 0.1 * torch.eye(batch), torch.zeros(batch, 2)
    matrix[source, source], matrix[target, source], y[source] = 0.6, 0.6, 1
    layer = fp.Averaged(lambda z, y: matrix @ z + y, None, contraction=0.9)
    solver = fp.AffineHullIteration(
        [layer], fp.hulls.Memoryless(), mode=mode, max_iter=200 if mode == "equilibrium" else 1
    )
    found, exact = (
        solver.solve(torch.zeros_like(y), y),
        torch.linalg.solve(torch.eye(batch) - matrix, y),
    )
    assert ((found.x - exact).norm(dim=1) <= found.error_bound).all()
    if mode == "equilibrium":
        torch.testing.assert_close(solver(torch.zeros_like(y), y), exact, atol=1e-3, rtol=0)


@pytest.mark.parametrize("count", [2, 3, 7, 70, 300])
def test_the_thorough_probe_separates_every_pair(count):
    groups = torch.stack(coupling._groups(count, True, torch.device("cpu"))).float()
    assert torch.equal(groups.T @ (1 - groups) == 0, torch.eye(count, dtype=torch.bool))


@pytest.mark.filterwarnings("ignore::torchfp.ConvergenceWarning")
@pytest.mark.parametrize("mode", ["equilibrium", "unrolled"])
def test_untied_layers_cut_short_claim_nothing(mode):
    layers = fp.operators.Untied(
        [fp.operators.SquaredL2(1e9, center=c) for c in (0.0, 0.0, 0.0, 5.0)]
    )
    solver = fp.AffineHullIteration([layers], mode=mode)
    short, whole = (solver.solve(torch.zeros(1, 2), max_iter=steps) for steps in (3, 9))
    assert (bool(short.converged), float(short.error_bound)) == (False, torch.inf)
    assert (whole.x - 5).norm() <= whole.error_bound < 1e-3


def test_a_warm_start_stops_at_once_only_on_the_same_problem():
    rates = torch.tensor([1.0, 0.003])
    solver = fp.AffineHullIteration(
        [fp.GradientStep(lambda x, y: rates * (x - y), lipschitz=1.0)], max_iter=5000
    )
    old = torch.full((2, 2), 3000.0)
    first, new = solver.solve(old + 1, old), old + torch.tensor([[0.0, 0.0], [0.0, 8.0]])
    warm, copy = (solver.solve(start, new) for start in (first.state, first.state.clone()))
    assert warm.iterations[0] == 1
    assert torch.equal(warm.x[1], copy.x[1])
    assert (warm.x - new)[1].norm() < 4


def test_a_schedule_does_not_let_untied_layers_stop_early():
    step = fp.GradientStep(lambda x: x - 3, lambda n: 0.5, lipschitz=1.0)
    boxes = fp.operators.Untied([fp.operators.Box(0.0, top) for top in [1.0] * 20 + [5.0]])
    assert float(fp.AffineHullIteration([step, boxes])(torch.zeros(1, 1))) == pytest.approx(
        3, abs=1e-3
    )


@pytest.mark.parametrize("mode", ["equilibrium", "unrolled"])
@pytest.mark.filterwarnings("ignore::torchfp.ConvergenceWarning")
def test_a_proved_networks_bound_allows_for_a_coupling_that_no_probe_wakes(mode):
    class Sleeping(torch.nn.Module):
        def forward(self, x, y):
            return 0.45 * x + 0.45 * (x.flip(0) - 1e4).relu() + y

    layer, y = fp.operators.AveragedNetwork(Sleeping(), 1.0), torch.tensor([[1e4], [0.55]])
    solver, x0 = (
        fp.AffineHullIteration([layer], fp.hulls.Memoryless(), 1.0, mode, strict=False),
        torch.tensor([[-1e4], [1.0]]),
    )
    found, exact = solver.solve(x0, y, max_iter=1), solver.solve(x0, y).x
    assert not found.converged.any()
    assert ((found.x - exact).norm(dim=1) <= found.error_bound).all()


def test_a_batch_warm_starts_a_solve_of_one_sample():
    step, y = fp.GradientStep(lambda x, y: x - y, 0.5, lipschitz=1.0), torch.randn(3, 2)
    state = fp.AffineHullIteration([step]).solve(torch.zeros(3, 2), y).state
    torch.testing.assert_close(
        fp.AffineHullIteration([step], batched=False)(state, y), y, atol=1e-4, rtol=0
    )
