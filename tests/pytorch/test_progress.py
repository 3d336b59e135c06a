"""`solve(..., progress=True)`."""

import sys

import cvxpy as cp
import pytest
import torch
from cases import every_layer, primal

import torchpd
from torchpd._base import progress
from torchpd.operators import FiniteDifference
from torchpd.terms import Huber, SquaredDistance


@pytest.fixture
def shares(monkeypatch):
    """Where the bar stood after each report."""
    seen, reach = [], progress.Bar.reach

    def noted(bar, *arguments):
        reach(bar, *arguments)
        seen.append(bar.shown.n)

    monkeypatch.setattr(progress.Bar, "reach", noted)
    return seen


@every_layer
def test_a_bar_changes_no_result(case, capsys):
    layer, given = case.layer(), case.arguments(torch.randn(3, 12))
    shown, plain = layer.solve(**given, progress=True), layer.solve(**given)
    assert torch.equal(primal(shown.x), primal(plain.x))
    assert torch.equal(shown.iterations, plain.iterations)
    assert f"{type(layer).__name__}: 100%" in capsys.readouterr().err


def test_the_layers_of_models_and_sums(capsys):
    x, point = cp.Variable(3), cp.Parameter(3)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [x >= 0])
    torchpd.CvxpyLayer(model, [point], [x]).solve(torch.randn(3), progress=True)
    torchpd.TGVDenoise(0.1).solve(torch.rand(8, 8), progress=True)
    printed = capsys.readouterr().err
    assert "CvxpyLayer: 100%" in printed and "TGVDenoise: 100%" in printed


def sparse_qp(monkeypatch):
    monkeypatch.setattr("torchpd._qp.cpu.driver.TURN_SECONDS", 1e-9)
    D = torch.eye(300).diff(dim=0)
    return torchpd.QP().solve(
        torch.eye(300).to_sparse(), torch.randn(300), G=D.to_sparse(), h=0.0, progress=True
    )


def huber_tv(_):
    D, y = FiniteDifference(), torch.rand(40, 40)
    objective = SquaredDistance(y) + 30 * Huber(D, 0 * D(y), delta=0.01)
    return torchpd.Minimize(backend="torch").solve(objective, progress=True)


def denoising(*shape, **options):
    return lambda _: torchpd.TVDenoise(0.2, **options).solve(torch.rand(shape), progress=True)


@pytest.mark.parametrize(
    "solve",
    [
        denoising(100, 100, 100, ndim=3, isotropic=True),
        denoising(100, 100, 100, ndim=3),
        denoising(200, 32, 32),
        denoising(32, 32, tol=0, max_iter=100, backend="torch"),
        sparse_qp,
        huber_tv,
    ],
    ids=["stencil", "chains", "planes", "counted", "sparse", "terms"],
)
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.slow(keep_every=5)
@pytest.mark.cpu_only
def test_it_moves_on_the_way(solve, threads, shares, monkeypatch, two_threads):
    torch.set_num_threads(threads)
    solve(monkeypatch)
    assert shares == sorted(shares) and len({share for share in shares if 0 < share < 0.99}) >= 2


def test_a_failed_solve_stops_short(capsys):
    layer = torchpd.TVDenoise(0.5, isotropic=True, max_iter=5, on_failure="ignore")
    layer.solve(torch.rand(30, 30), progress=True)
    printed = capsys.readouterr().err
    assert "residual" in printed and "100%" not in printed


def test_what_is_missing_or_wrong_is_named(monkeypatch):
    with pytest.raises(TypeError, match="progress must be True or False"):
        torchpd.TVDenoise(0.1).solve(torch.rand(3, 3), progress="yes")
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        torchpd.TVDenoise(0.1).solve(torch.rand(3, 3), progress=True)
