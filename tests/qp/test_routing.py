"""The choice of route, on problems where one of them was timed to be clearly faster."""

import pytest
import torch

import torchpd
from examples.sample_data import random_qp, svm_data
from examples.structured import mpc
from torchpd._methods.settings import Settings
from torchpd._qp import routing
from torchpd._qp.qp_statement import DenseQPSolver, QPData
from torchpd._qp.svm import SVMData, SVMSolver
from torchpd.terms import Box, LeastSquares


def qp(Q, c, A, b, G=None, h=None, lower=None, upper=None):
    G, h = (A[:0], b[:, :0]) if G is None else (G, h)
    bounds = [c[:, :0] if bound is None else bound for bound in (lower, upper)]
    return DenseQPSolver(), QPData(Q, c, A, b, G, h, *bounds, 0.0)


def svm(samples, features, batch):
    penalty = torch.tensor(0.01).double()
    data = svm_data(samples, features, (batch,))
    return SVMSolver(), SVMData(*data, penalty, penalty, 0.0, False)


PROBLEMS = {
    "tiny": lambda: qp(**random_qp(10, 32)),
    "shared": lambda: qp(**random_qp(100, 128)),
    "per-sample": lambda: qp(**random_qp(100, 128, shared=False)),
    "large per-sample": lambda: qp(**random_qp(300, 8, shared=False)),
    "mostly zeros": lambda: qp(**mpc(20, batch=4)),
    "SVMs": lambda: svm(100, 500, 32),
    "large SVM": lambda: svm(2000, 200, 1),
}
IN_THE_KERNEL = {
    "cpu": {"tiny", "per-sample", "mostly zeros", "SVMs"},
    "cuda": {"tiny", "mostly zeros"},  # from assumed costs; the device is only named
}


@pytest.mark.parametrize("device", IN_THE_KERNEL)
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_route(monkeypatch, name, device):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    monkeypatch.setattr(routing, "_is_host", lambda _: device == "cpu")
    solver, data = PROBLEMS[name]()
    route = routing.kernel_route(solver, data, solver.sizes(data), Settings(1e-9, 100, fused=True))
    assert (route is not None) == (name in IN_THE_KERNEL[device])
    assert route is None or route.device == data[0].device  # where the results go


@pytest.mark.parametrize(("size", "in_kernel"), [(5, True), (200, False)])
def test_explain_names_the_route_that_runs(monkeypatch, size, in_kernel):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    monkeypatch.delattr(f"torchpd._qp.{'in_torch' if in_kernel else 'sparse'}.route.solve")
    A = torch.randn(size, size).double() * torch.logspace(0, -2, size)
    objective = LeastSquares(A, torch.randn(64, size).double()) + Box(-1.0, 1.0)
    words = torchpd.Minimize().explain(objective)
    assert "quadratic program" in words and ("interior-point" in words) == in_kernel
    assert torchpd.Minimize().solve(objective).converged.all()
