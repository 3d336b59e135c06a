import itertools
import math

import cvxpy as cp
import pytest
import torch
from cone_programs import KINDS, in_cones, rows_of
from torch.autograd import gradcheck, gradgradcheck

from torchpd._qp import Cones

each_kind = pytest.mark.parametrize(
    "kind", ["second_order", "semidefinite", "exponential", "power"]
)


def points(kind, *batch):
    torch.manual_seed(0)
    return torch.randn(*batch, sum(KINDS[kind].sizes()), dtype=torch.float64)


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def jacobian(rows, v):
    """Of the projection on one cone, from the spectrum that Newton steps use."""
    (block,) = rows.linearized(-v, v)[1]
    eye = torch.eye(v.shape[-1], dtype=v.dtype)
    product = block.with_values(1 - block.values)
    return torch.stack([product(row.expand_as(v).unsqueeze(-2))[..., 0, :] for row in eye], -1)


@each_kind
def test_projections_match_clarabel(kind):
    v, cones = points(kind, 4), KINDS[kind]
    for point, found in zip(v, rows_of(cones).projected(v), strict=True):
        s = cp.Variable(len(point))
        cp.Problem(cp.Minimize(cp.sum_squares(s - point.cpu().numpy())), in_cones(s, cones)).solve(
            cp.CLARABEL
        )
        torch.testing.assert_close(found, double(s.value), atol=3e-4, rtol=0)


@pytest.mark.parametrize(
    "cones",
    [Cones((3,)), Cones((), (2,)), Cones(exponential=1), *(Cones(power=(a,)) for a in (0.05, 0.5))],
    ids=str,
)
def test_moreau_decomposition_holds_at_zeros_ties_and_mixed_scales(cones):
    sizes = [1e-30, 1e-12, 1e-6, 0.02, 0.5, 1, 3, 40, 1e7]
    v = double(list(itertools.product([0, *sizes, *(-s for s in sizes)], repeat=3)))
    v = (v / v.abs().amax(-1, True).clamp(min=1e-300)).requires_grad_()
    rows = rows_of(cones)
    onto = rows.projected(v)
    rest = onto - v
    assert (onto * rest).sum(-1).abs().max() < 1e-12
    assert (rows.projected(onto) - onto).abs().max() < 1e-12
    assert rows.projected(-rest).abs().max() < 1e-12
    values = torch.linalg.eigvalsh(jacobian(rows, v.detach()))
    assert values.min() > -1e-4
    assert values.max() < 1 + 1e-4
    assert torch.autograd.grad(onto.sum(), v)[0].isfinite().all()


@each_kind
def test_two_derivatives_match_differences(kind):
    v, rows = points(kind, 6).requires_grad_(), rows_of(KINDS[kind])
    assert gradcheck(rows.projected, v, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(rows.projected, v, fast_mode=True)


@pytest.mark.parametrize("cones", [Cones(exponential=1), Cones(power=(0.3,))], ids=str)
def test_the_fourth_derivative_matches_differences(cones):
    def third(t):
        found = rows_of(cones).projected(double([1, 0.5, 1.2]) + t * double([1, -1, 2])).sum()
        for _ in range(3):
            (found,) = torch.autograd.grad(found, t, create_graph=True)
        return found

    assert gradcheck(third, double(0.0).requires_grad_(), check_undefined_grad=False)


@pytest.mark.parametrize(
    ("cones", "point"),
    [
        (Cones((), (3,)), [2, 0, 2, 0, 0, -1]),
        (Cones((), (3,)), [-1, 0, -1, 0, 0, 3]),
        (Cones((), (3,)), [1, 0, 1, 0, 0, 1]),
        (Cones((3,)), [1, 0, 0]),
        (Cones((3,)), [-1, 0, 0]),
        (Cones((3,)), [0, 1, 0]),
        (Cones(exponential=1), [0, 1, 0]),
        (Cones(exponential=1), [1, 0, 0]),
        (Cones(exponential=1), [-1, -1, 2]),
        (Cones(power=(0.5,)), [-1, 2, 0]),
        (Cones(power=(0.3,)), [0, 0, 1]),
    ],
    ids=str,
)
def test_derivatives_at_repeated_eigenvalues_and_zero_entries(cones, point):
    v, rows = double(point).requires_grad_(), rows_of(cones)
    assert gradcheck(rows.projected, v)
    assert gradgradcheck(rows.projected, v)
    expected = torch.autograd.functional.jacobian(rows.projected, v)
    torch.testing.assert_close(jacobian(rows, v.detach()), expected)


@each_kind
def test_a_barrier_maps_the_center_to_itself_and_the_dual_cone_into_the_cone(kind):
    v, rows = points(kind, 5), rows_of(KINDS[kind])

    def slack(y):
        return -rows.mapped(lambda cone, part: cone.barrier_gradient(part), y)

    torch.testing.assert_close(slack(rows.center(v)), rows.center(v))
    s = slack(rows.dual_projected(v) + 0.1 * rows.center(v))
    torch.testing.assert_close(rows.projected(s), s)


@each_kind
def test_float32_and_nan(kind):
    v, cones = points(kind, 50), KINDS[kind]
    v[0, 1] = math.nan
    rows = rows_of(cones)
    narrow = type(rows)(cones, v.shape[-1], v.shape[-1], v.float()).projected(v.float())
    assert narrow[0].isnan().any()
    torch.testing.assert_close(narrow[1:], rows.projected(v[1:]).float(), atol=1e-5, rtol=0)
