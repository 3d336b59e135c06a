"""`Unrolled` converges to its layer's solution, and says truly how far it has come."""

import math

import pytest
import torch
from unrolled_cases import CASES, blur, definite, error, exact, flat, normal, qp

import torchpd
from torchpd import Status, Unrolled

every_case = pytest.mark.parametrize("case", CASES)


@every_case
def test_untrained_steps_converge_to_the_solution_and_its_objective(case):
    layer, fixed, given = case()
    with torch.no_grad():
        expected = exact(layer, fixed, given)
        found = Unrolled(layer, 300, fixed=fixed).solve(**given)
    allowed = 5e-3
    assert error(found.x, expected.x) < allowed
    assert flat(found.x).dtype == torch.float32 and (found.iterations == 300).all()
    assert flat(found.dual).shape == flat(expected.dual).shape
    torch.testing.assert_close(found.objective, expected.objective, rtol=allowed, atol=allowed)


@every_case
def test_a_few_steps_own_up_and_tol_finishes_them(case):
    layer, fixed, given = case()
    with torch.no_grad():
        expected = exact(layer, fixed, given).x
        rough = Unrolled(layer, 2, fixed=fixed).solve(**given)
        finished = Unrolled(layer, 2, fixed=fixed, tol=1e-4).solve(**given)
    assert rough.residual.max() > error(rough.x, expected) / 100
    assert ((rough.status == Status.MAX_ITER) == (rough.residual > 0)).all()
    assert finished.converged.all() and (finished.residual <= 1e-4).all()
    assert error(finished.x, expected) < 5e-3


@every_case
@pytest.mark.parametrize("size", [3.0, 1e30, -1e30, math.nan])
def test_any_parameters_give_finite_outputs(case, size):
    layer, fixed, given = case()
    fast = Unrolled(layer, 25, fixed=fixed)
    own = {name: value for name, value in fast.state_dict().items() if "." not in name}
    spread = {name: size * (0.5 + normal(*value.shape)) for name, value in own.items()}
    fast.load_state_dict(spread, strict=False)
    with torch.no_grad():
        assert flat(fast(**given)).isfinite().all()


@every_case
@pytest.mark.slow(keep_every=3)
def test_fixing_arguments_changes_little_and_training_helps(case):
    layer, fixed, given = case()
    fast, expected = Unrolled(layer, 4, fixed=fixed), exact(layer, fixed, given).x
    before, weights = fast(**given), [weight.clone() for weight in layer.parameters()]
    assert error(Unrolled(layer, 4)(**fixed, **given), before) < 0.05
    history = torchpd.fit_schedule(fast, [given], updates=15)
    assert history[-1] < history[0] or history[0] < 1e-4
    errors = [(flat(x) - flat(expected)).norm(dim=1) + 1e-4 for x in (fast(**given), before)]
    assert errors[0].prod() < 1.05 * errors[1].prod()
    assert all(map(torch.equal, weights, layer.parameters()))


def test_steps_do_not_depend_on_units():
    layer, fixed, given = qp()
    units = torch.tensor([1e3, 1, 1e-3, 8, 1, 0.1])
    restated = {
        "Q": 1e4 * units[:, None] * fixed["Q"] * units,
        "A": 1e-2 * fixed["A"] * units,
        "lower": fixed["lower"] / units,
    }
    x = Unrolled(layer, 20, fixed=restated)(c=1e4 * given["c"] * units, b=1e-2 * given["b"])
    assert error(x * units, exact(layer, fixed, given).x) < 1e-3


@every_case
def test_a_nan_stays_in_its_problem(case):
    layer, fixed, given = case()
    name, value = next(iter(given.items()))
    if not isinstance(value, torch.Tensor):
        pytest.skip("its data is inside a term")
    fast, broken = Unrolled(layer, 3, fixed=fixed), value.clone()
    broken[1] = math.nan
    with torch.no_grad():
        found = fast.solve(**given | {name: broken})
        torch.testing.assert_close(flat(found.x)[::2], flat(fast(**given))[::2])
    assert found.status[1] == Status.NOT_FINITE


def test_a_problem_without_a_solution_is_reported():
    fixed = {"Q": torch.eye(2), "A": torch.ones(1, 2), "lower": 0.0}
    given = {"c": torch.ones(2), "b": torch.tensor([[1.0], [-1.0]])}
    assert Unrolled(torchpd.QP(), 50, fixed=fixed).solve(**given).residual[1] > 0.1
    with pytest.warns(torchpd.ConvergenceWarning):
        found = Unrolled(torchpd.QP(), 5, fixed=fixed, tol=1e-3).solve(**given)
    assert found.status.tolist() == [Status.SOLVED, Status.INFEASIBLE]


@pytest.mark.parametrize("height", [300.0, 3000.0])
def test_a_tall_edge_hides_no_error(height):
    image = normal(1, 16, 16).sigmoid() + height * (torch.arange(16) > 7)
    found = Unrolled(torchpd.TVDenoise(0.3), 3, tol=1e-3)(image)
    assert (found - torchpd.TVDenoise(0.3)(image.double())).abs().max() < 0.05


@pytest.mark.parametrize("size", [1e3, 1e5])
def test_a_large_variable_hides_no_violation(size):
    G, h = torch.nn.functional.pad(normal(8, 6), (0, 1)), normal(8).abs() / 10
    fixed = {"Q": torch.block_diag(definite(6), torch.ones(1, 1)), "G": G, "h": h}
    c = torch.cat([3 * normal(6), torch.tensor([-size])])
    for steps in (2, 10):
        x = Unrolled(torchpd.QP(), steps, fixed=fixed, tol=1e-3)(c)
        assert (G @ x - h).max() < 1e-8 * 3 * size + 5e-3


def test_a_negative_weight_spoils_only_its_problem():
    weight = torch.tensor([0.1, -0.1, 0.1]).view(3, 1, 1)
    x = Unrolled(torchpd.TVDenoise(0.1), 3)(normal(3, 4, 4), weight)
    assert x.isnan().flatten(1).all(1).tolist() == [False, True, False]


def test_keywords_that_change_later_count():
    layer, image = torchpd.TVDenoise(0.1, backend="torch"), normal(3, 4, 4)
    (fast := Unrolled(layer, 3))(image)
    layer.axis_weights = (3.0, 3.0)
    assert torch.equal(fast(image), Unrolled(layer, 3)(image))


@pytest.mark.parametrize("tiny", [0.0, 1e-20])
def test_a_sample_of_zeros(tiny):
    given = torch.tensor([[1.0, 2], [tiny, tiny], [-1, 1]]), torch.tensor([1.0, 1, -1])
    layer = torchpd.ElasticNetSVM(0.01, 0.1)
    found, expected = Unrolled(layer, 200).solve(*given), layer.solve(*given)
    torch.testing.assert_close(found[:2], expected[:2], atol=1e-2, rtol=0)
    assert found.residual < 1e-3


@pytest.mark.parametrize(
    ("status", "given"),
    [
        (Status.INFEASIBLE, {"G": [[1.0, 0], [-1, 0]], "h": [-1.0, -1]}),
        (Status.INFEASIBLE, {"A": [[1.0, 0], [1, 0]], "b": [1.0, 2]}),
        (Status.UNBOUNDED, {"Q": [[1.0, 0], [0, 0]], "c": [1.0, 1e-4]}),
    ],
)
def test_a_large_variable_hides_no_failure(status, given):
    given = {"Q": [[1.0, 0], [0, 1]], "c": [0, -1e4]} | given
    fast = Unrolled(torchpd.QP(on_failure="ignore"), 10, tol=1e-3)
    assert fast.solve(**{name: torch.tensor(v) for name, v in given.items()}).status == status


def test_a_saddle_gives_nan():
    Q, c = torch.tensor([1.0, -1]).diag(), torch.tensor([1.0, 0])
    assert Unrolled(torchpd.QP(), 30)(Q, c, lower=-1.0, upper=1.0).isnan().all()


@pytest.mark.parametrize("offset", [100.0, 1000.0])
def test_an_offset_hides_no_error(offset):
    layer, image = torchpd.TGVDenoise(0.1), normal(1, 8, 8).sigmoid()
    assert (Unrolled(layer, 3, tol=1e-3)(image + offset) - offset - layer(image)).abs().max() < 0.01


def test_an_empty_batch():
    fast = Unrolled(torchpd.TVReconstruct(0.05), 3, fixed={"operator": blur()})
    assert fast.solve(torch.zeros(0, 8, 8)).x.shape == (0, 8, 8)


def test_fitting_says_that_it_skips_a_batch():
    images = normal(2, 4, 4) * torch.tensor([1, math.nan]).view(2, 1, 1)
    fast = Unrolled(torchpd.TVDenoise(0.1, on_failure="ignore"), 3)
    with pytest.warns(RuntimeWarning, match="skips a batch"):
        torchpd.fit_schedule(fast, [images], updates=2)


@pytest.mark.parametrize("horizon", [3, 5, 12, 40])
def test_a_controller_with_bounds_on_its_inputs_alone_in_float64(horizon):
    dynamics, push = torch.tensor([[1, 0.2], [0, 1]]), torch.tensor([[0.02], [0.2]])
    eye, earlier = torch.eye(horizon), torch.ones(horizon - 1).diag(-1)
    A = torch.cat([torch.eye(2 * horizon) - earlier.kron(dynamics), -eye.kron(push)], 1).double()
    is_state = torch.arange(3 * horizon) < 2 * horizon
    upper, Q = torch.where(is_state, torch.inf, 1).double(), (0.1 + is_state).double().diag()
    fixed = {"Q": Q, "c": 0 * Q[0], "A": A, "lower": -upper, "upper": upper}
    b = torch.nn.functional.pad(torch.randn(4, 2).double(), (0, 2 * horizon - 2))
    found = torchpd.Unrolled(torchpd.QP(), 200, fixed=fixed).solve(b=b)
    exact = torchpd.QP().solve(b=b, **fixed)
    torch.testing.assert_close(found.x, exact.x, atol=1e-2, rtol=0)
    torch.testing.assert_close(found.dual, exact.dual, atol=5e-2, rtol=1e-2)


def test_a_variable_between_equal_bounds_follows_them():
    """Before torch 2.14, `clamp` gave neither bound a gradient where x lay below both."""
    fixed_at = torch.tensor([0.5, -0.5], requires_grad=True)
    fast = torchpd.Unrolled(torchpd.QP(), 20)
    x = fast(torch.eye(2), torch.zeros(2), lower=fixed_at, upper=fixed_at)
    torch.testing.assert_close(torch.autograd.grad(x.sum(), fixed_at)[0], torch.ones(2))
