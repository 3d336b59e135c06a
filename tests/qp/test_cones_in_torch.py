import math

import pytest
import torch
from cone_programs import KINDS, Data, random_program, reference, rows_of, solve
from torch.autograd import gradcheck, gradgradcheck

from torchpd import ConvergenceWarning, Status
from torchpd._qp import Cones
from torchpd.schedules import Learned

BALL, MIXED, CHEAP = Cones((3,)), KINDS["mixed"], Cones((3,), (2,))


def double(values):
    return torch.as_tensor(values, dtype=torch.float64)


def projection(v):
    """Of each row of v on the cones."""
    eye = torch.eye(v.shape[-1], dtype=v.dtype)[None]
    return Data(eye, -v, eye[:, :0], v[:1, :0], -eye, torch.zeros_like(v[:1]))


def over_a_ball(c, h):
    """The linear cost c over ‖x + h[1:]‖ ≤ h[0]."""
    G = double([[[0, 0], [-1, 0], [0, -1]]])
    return Data(0 * G[:, :2], c, G[:, :0], c[:1, :0], G, h)


@pytest.mark.parametrize("curvature", [1.0, 0.0])
@pytest.mark.parametrize("kind", KINDS)
def test_solutions_match_clarabel(kind, curvature):
    data = random_program(KINDS[kind], 0, curvature=curvature)
    found = solve(data, KINDS[kind])
    for index in range(2):
        x, value = reference(data, KINDS[kind], index)
        torch.testing.assert_close(found.x[index], x, atol=2e-4, rtol=0)
        assert found.objective[index].item() == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize(("cost", "length"), [(1e6, 1.0), (1e-6, 1.0), (1.0, 1e5), (1e3, 1e-5)])
def test_units_do_not_matter(cost, length):
    Q, c, A, b, G, h = data = random_program(CHEAP, 1)
    column = torch.logspace(-3, 3, 6, dtype=c.dtype) * length
    row = double([1e4, 1e-3, *[1e2] * 3, *[1e-4] * 3])
    scaled = Data(
        cost * Q * column * column[:, None],
        cost * c * column,
        A * column,
        b,
        G * column * row[:, None],
        h * row,
    )
    torch.testing.assert_close(solve(scaled, CHEAP).x * column, solve(data, CHEAP).x)


@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.slow(keep_every=2)
def test_two_derivatives_by_all_data_in_both_modes(backend):
    torch.manual_seed(0)
    data = random_program(MIXED, 2, batch=1, n=4, linear_rows=1)
    warm = solve(data, MIXED, tol=1e-12)

    directions = [torch.randn(2, *part.shape, dtype=part.dtype) for part in data]

    def layer(steps):
        parts = (
            part + torch.tensordot(steps, own, 1)
            for part, own in zip(data, directions, strict=True)
        )
        return torch.cat(
            solve(Data(*parts), MIXED, warm_start=warm, backend=backend, tol=1e-11)[:2], -1
        )

    inputs = double([0, 0]).requires_grad_()
    assert gradcheck(layer, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(layer, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.cpu_only  # export drops the default device of the constants
def test_transforms_compile_and_export_agree_with_the_closed_form():
    class Nearest(torch.nn.Module):
        def forward(self, c):
            return solve(over_a_ball(c[None], double([[1, 0, 0]])), BALL).x[0]

    def closed(c):
        return -c / c.norm()

    c, layer = double([3, -4]), Nearest()
    for transform in (torch.func.jacrev, torch.func.jacfwd, torch.func.hessian):
        torch.testing.assert_close(transform(layer)(c), transform(closed)(c))
    many = torch.stack([c, c + 1])
    torch.testing.assert_close(torch.vmap(layer)(many), torch.vmap(closed)(many))
    for traced in (
        torch.compile(layer, backend="aot_eager"),
        torch.export.export(layer, (c,)).module(),
    ):
        leaf = c.clone().requires_grad_()
        traced(leaf)[0].backward()
        torch.testing.assert_close(leaf.grad, torch.func.jacrev(closed)(c)[0])


def test_the_objective_has_the_dual_as_its_gradient():
    data = random_program(CHEAP, 3)
    found = solve(data._replace(h=data.h.requires_grad_()), CHEAP)
    (gradient,) = torch.autograd.grad(found.objective.sum(), data.h)
    torch.testing.assert_close(gradient, found.dual[:, 1:])


@pytest.mark.slow
def test_fixed_iterations_converge_without_reading_the_device():
    data = random_program(CHEAP, 4)
    exact = solve(data._replace(c=data.c.requires_grad_()), CHEAP).x
    (expected,) = torch.autograd.grad(exact[:, 0].sum(), data.c)
    found = solve(data, CHEAP, tol=0, max_iter=300).x
    torch.testing.assert_close(found, exact, atol=1e-6, rtol=0)
    (gradient,) = torch.autograd.grad(found[:, 0].sum(), data.c)
    torch.testing.assert_close(gradient, expected, atol=1e-5, rtol=0)
    # A meta tensor has no values to read.
    blank = Data(*(part.to("meta") for part in random_program(MIXED, 4)))
    blank.c.requires_grad_()
    for backward in ("unrolled", "implicit"):
        x = solve(blank, MIXED, tol=0, max_iter=1, backward=backward).x
        assert torch.autograd.grad(x.sum(), blank.c)[0].shape == (2, 6)


def test_unrolled_gradients_are_those_of_the_iterations():
    data = random_program(MIXED, 5, batch=1)

    def layer(*parts):
        return solve(Data(*parts), MIXED, tol=0, max_iter=4, backward="unrolled").x

    assert gradcheck(layer, [part.requires_grad_() for part in data], fast_mode=True)


def test_unrolling_to_a_tolerance_ends_at_the_solution():
    data = random_program(CHEAP, 5)
    found = solve(data, CHEAP, tol=1e-7, backward="unrolled")
    torch.testing.assert_close(found.x, solve(data, CHEAP).x, atol=1e-5, rtol=0)


def test_a_schedule_learns_and_a_converged_solve_does_not_depend_on_it():
    data, schedule = random_program(CHEAP, 6, batch=8), Learned(5)
    exact, optimizer, losses = (
        solve(data, CHEAP).x,
        torch.optim.Adam(schedule.parameters(), 0.1),
        [],
    )
    for _ in range(12):
        x = solve(data, CHEAP, schedule=schedule, tol=0, max_iter=5, backward="unrolled").x
        losses.append((x - exact).square().mean())
        optimizer.zero_grad()
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] / 2
    with torch.no_grad():
        torch.testing.assert_close(solve(data, CHEAP, schedule=schedule).x, exact)


def test_callbacks_and_warm_starts():
    data, steps = random_program(CHEAP, 7), []
    found = solve(data, CHEAP, callback=steps.append)
    assert len(steps) == found.iterations.max()
    assert torch.equal(steps[-1].x, found.x)
    assert solve(data, CHEAP, warm_start=found).iterations.tolist() == [0, 0]


def test_a_huge_idle_bound_hides_no_error():
    c, bounds = double([[3e-3, 4e-3]]), (double([[-math.inf] * 2]), double([[1e9] * 2]))
    found = solve(over_a_ball(c, double([[1e4, 0, 0]])), BALL, bounds=bounds)
    torch.testing.assert_close(found.x, double([[-6e3, -8e3]]))


def test_a_hopeless_problem_gives_up_early():
    with pytest.warns(ConvergenceWarning, match="more iterations would not help"):
        # The hyperbola x·y ≥ 1 comes ever closer to y = 0, so no certificate exists.
        G, h = -double([[[1, 0], [0, 0], [0, 1]]]), double([[0, math.sqrt(2), 0]])
        data = Data(0 * G[:, :2], double([[1, 0]]), double([[[0, 1]]]), double([[0]]), G, h)
        found = solve(data, Cones((), (2,)), on_failure="warn")
    assert found.iterations < 1000


def test_bounds_follow_the_cones():
    bounds = double([[-0.6, -math.inf]]), double([[math.inf, 5]])
    found = solve(over_a_ball(double([[4, 1]]), double([[1, 0, 0]])), BALL, bounds=bounds)
    torch.testing.assert_close(found.x, double([[-0.6, -0.8]]))


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_failed_problems_leave_their_neighbours_alone(smoothing):
    c = double([[3, 4], [3, 4], [3, 4]]).requires_grad_()
    h = double([[1, 0, 0], [-1, 0, 0], [1, math.nan, 0]])
    with pytest.warns(ConvergenceWarning, match="CvxpyLayer: 1 of 3 .* infeasible"):
        found = solve(over_a_ball(c, h), BALL, smoothing, on_failure="warn")
    assert found.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.NOT_FINITE]
    alone = solve(over_a_ball(c, h[:1]), BALL, smoothing).x
    (expected,) = torch.autograd.grad(alone[0, 0], c)
    for graph in (False, True):
        (gradient,) = torch.autograd.grad(
            found.x[:2, 0].sum(), c, retain_graph=True, create_graph=graph
        )
        torch.testing.assert_close(gradient[:2], expected[:2])


@pytest.mark.parametrize("kind", ["second_order", "semidefinite", "exponential", "power"])
def test_certificates(kind):
    cones = KINDS[kind]
    center = rows_of(cones).center(torch.zeros(1, sum(cones.sizes()), dtype=torch.float64))
    data = projection(center)
    falling = data._replace(Q=0 * data.Q)
    assert solve(falling, cones, on_failure="ignore").status == Status.UNBOUNDED
    empty = data._replace(A=center[None], b=-double([[1]]))
    assert solve(empty, cones, on_failure="ignore").status == Status.INFEASIBLE


def test_a_kink_warns_and_the_tip_does_not():
    v = double([[-2, 1, 0], [1, 1, 0]]).requires_grad_()
    x = solve(projection(v), BALL, on_failure="warn").x
    assert torch.autograd.grad(x[0].sum(), v, retain_graph=True)[0].abs().max() < 1e-9
    with pytest.warns(ConvergenceWarning, match=r"\(first: 1\) have a solution at a kink"):
        x[:, 0].sum().backward()


def test_repeated_cones_keep_the_gradient():
    c = double([[3, 4]]).requires_grad_()
    once = over_a_ball(c, double([[1, 0, 0]]))
    twice = once._replace(G=once.G.repeat(1, 2, 1), h=once.h.repeat(1, 2))
    (gradient,) = torch.autograd.grad(solve(twice, Cones((3, 3))).x[0, 0], c)
    torch.testing.assert_close(gradient, double([[-16, 12]]) / 125)


def test_many_solutions_warn_in_the_words_of_a_model():
    c = double([[0, 0]]).requires_grad_()
    x = solve(over_a_ball(c, double([[1, 0, 0]])), BALL, on_failure="warn").x
    with pytest.warns(ConvergenceWarning, match="CvxpyLayer backward.*not unique.*sum_squares"):
        x.sum().backward()
