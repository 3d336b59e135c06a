"""Settings that make matrix products rougher do not reach a solve, and survive it."""

import threading

import pytest
import torch
from cases import both_modes
from torch.utils._python_dispatch import TorchDispatchMode

from torchpd import LADMM, TVReconstruct, terms


@pytest.fixture(autouse=True)
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    level = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    assert level == "high"


class Levels(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op is torch.ops.aten.mm.default:
            self.seen.append(torch.get_float32_matmul_precision())
        return op(*args, **(kwargs or {}))


def solve(layer, v, visit=lambda: None, **options):
    matrix = torch.eye(4) + 0.1
    K = (lambda x: visit() or x @ matrix), (lambda y: y @ matrix)
    if layer is TVReconstruct:
        return layer(0.1, ndim=1, **options)(v, K)
    return layer(**options)(terms.L1(0.1), terms.SquaredDistance(v), B=-1.0, C=K)[1]


@both_modes
@pytest.mark.parametrize("layer", [LADMM, TVReconstruct])
def test_every_product_of_the_iterations_has_full_precision(layer, backward):
    v = torch.randn(2, 4, requires_grad=True)
    with Levels() as levels:
        x = solve(layer, v, backward=backward, tol=0, max_iter=4)
        assert torch.get_float32_matmul_precision() == "high"
        forward = len(levels.seen)
        x.sum().backward()
    # An implicit pass ends with one product, whose rounding nothing amplifies.
    assert 0 < forward < len(levels.seen) - 1 and set(levels.seen[:-1]) == {"highest"}


def test_a_backward_pass_that_fails_restores_the_setting():
    v = torch.randn(2, 4, requires_grad=True)
    v.register_hook(lambda grad: 1 / 0)
    x = solve(LADMM, v, backward="unrolled", tol=0, max_iter=2)
    with pytest.raises(ZeroDivisionError):
        x.sum().backward()


def test_a_solve_that_ends_leaves_that_of_another_thread_its_precision():
    started, ended, seen = threading.Event(), threading.Event(), set()

    def wait_and_look():
        started.set()
        ended.wait(30)
        seen.add(torch.get_float32_matmul_precision())

    fixed = {"tol": 0, "max_iter": 2}
    other = threading.Thread(target=solve, args=(LADMM, torch.ones(4), wait_and_look), kwargs=fixed)

    def start_the_other():
        if not started.is_set():
            other.start()
            started.wait(30)

    solve(LADMM, torch.ones(4), start_the_other, **fixed)
    ended.set()
    other.join()
    assert seen == {"highest"}


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_products_go_on_following_the_common_switch():
    switches = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    before = [(own, own.fp32_precision) for own in (torch.backends, *switches)]
    try:
        for own in switches:
            own.fp32_precision = "none"
        torch.backends.fp32_precision = "tf32"
        LADMM()(g=terms.SquaredDistance(torch.ones(3)), f=terms.L1(), B=-1.0, C=1.0)
        assert [own.fp32_precision for own in switches] == ["tf32"] * 2
        torch.backends.fp32_precision = "ieee"
        assert [own.fp32_precision for own in switches] == ["ieee"] * 2
    finally:
        for own, level in before:
            own.fp32_precision = level
