"""`Unrolled` under PyTorch's tools, in files, and with wrong arguments."""

import copy
import io
import math

import pytest
import torch
import unrolled_cases as cases
from counting import Watch
from unrolled_cases import CASES, flat, normal

import torchpd
from benchmarks.unrolled_families import control
from torchpd import Unrolled

every_case = pytest.mark.parametrize("case", CASES)
WITH_TENSORS = [c for c in CASES if isinstance(next(iter(c()[2].values())), torch.Tensor)]


def perturbed(case, steps=3, **options):
    layer, fixed, given = case()
    fast = Unrolled(layer, steps, fixed=fixed, **options)
    own = {k: 0.3 * normal(*v.shape) for k, v in fast.state_dict().items() if "." not in k}
    fast.load_state_dict(own, strict=False)
    return fast, given


def of_first_argument(fast, given):
    name = next(iter(given))
    return (lambda value: flat(fast(**given | {name: value}))), given[name]


@every_case
def test_a_call_reads_nothing_and_has_no_custom_op(case):
    fast, given = perturbed(case)
    with Watch() as watch:
        fast(**given)
    assert watch.syncs == 0
    assert all(hasattr(torch.ops.aten, name) for name in watch.seen)


def test_ten_steps_of_control_take_a_hundred_operations():
    family = control(torch.get_default_device())
    fast, given = Unrolled(family.layer(), 10, fixed=family.fixed), family.draw(16, 0)
    with torch.no_grad(), Watch() as watch:
        fast(**given)
    assert watch.launches <= 100, watch.seen
    assert torch.float64 not in watch.dtypes


@every_case
def test_compiles_as_one_graph(case):
    fast, given = perturbed(case, 2)
    torch.compiler.reset()
    compiled = torch.compile(fast, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(**given), fast(**given), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("case", WITH_TENSORS)
def test_vmap(case):
    function, value = of_first_argument(*perturbed(case))
    values = torch.stack([value, value.flip(0)])
    expected = torch.stack([function(own) for own in values])
    torch.testing.assert_close(torch.vmap(function)(values), expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("case", WITH_TENSORS)
def test_two_orders_of_derivatives_match_finite_differences(case):
    fast, given = perturbed(case)
    wide = {torch.float32: torch.float64, torch.complex64: torch.complex128}
    given = {k: v.to(wide[v.dtype]) if isinstance(v, torch.Tensor) else v for k, v in given.items()}
    given = dict(sorted(given.items(), key=lambda item: item[0] == "labels"))
    function, value = of_first_argument(fast.double(), given)
    if next(iter(given)) == "labels":
        pytest.skip("labels have no derivative")
    value = value.clone().requires_grad_()
    assert torch.autograd.gradcheck(function, value, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, value, fast_mode=True)


@every_case
def test_every_parameter_takes_part_as_ddp_demands(case):
    fast, given = perturbed(case)
    flat(fast(**given)).square().sum().backward()
    for name, parameter in fast.named_parameters():
        assert parameter.grad is not None and parameter.grad.isfinite().all(), name


@every_case
def test_state_dicts_and_copies_give_the_same_outputs(case):
    fast, given = perturbed(case)
    layer, fixed, _ = case()
    fresh = Unrolled(layer, 3, fixed=fixed)
    fresh.load_state_dict(fast.state_dict())
    copies = [fresh, copy.deepcopy(fast), copy.deepcopy(fast).double().float()]
    if case is not cases.fourier_samples:  # it holds lambdas
        torch.save(fast, file := io.BytesIO())
        copies.append(torch.load(io.BytesIO(file.getvalue()), weights_only=False))
    for other in copies:
        torch.testing.assert_close(other(**given), fast(**given))


def test_a_state_dict_of_other_sizes_is_refused():
    saved = perturbed(cases.qp)[0].state_dict()
    with pytest.raises(RuntimeError, match="size mismatch for penalty"):
        perturbed(cases.qp, 4)[0].load_state_dict(saved)
    with pytest.raises(RuntimeError, match="size mismatch for row_penalty"):
        perturbed(cases.linear_program)[0].load_state_dict(saved)


def test_fixed_tensors_are_copied():
    layer, fixed, given = cases.qp()
    fast = Unrolled(layer, 3, fixed=fixed)
    before = fast(**given)
    fixed["lower"].fill_(math.nan)
    assert torch.equal(fast(**given), before)


def test_wrong_arguments():
    Q = torch.eye(2)
    with pytest.raises(ValueError, match="fixed.*'P'"):
        Unrolled(torchpd.QP(), 3, fixed={"P": Q})
    with pytest.raises(ValueError, match="requires grad"):
        Unrolled(torchpd.QP(), 3, fixed={"Q": Q.clone().requires_grad_()})
    with pytest.raises(TypeError, match="torchpd layer"):
        Unrolled(torch.nn.ReLU(), 3)
    with pytest.raises(ValueError, match="steps"):
        Unrolled(torchpd.QP(), 0)
    fast = Unrolled(torchpd.QP(), 3, fixed={"Q": Q})
    with pytest.raises(TypeError, match=r"\['c'\] must be given"):
        fast(lower=0.0)
    with pytest.raises(TypeError, match="Q"):
        fast(Q=Q, c=Q[0])
    smooth = torchpd.terms.SmoothFunction(lambda x: x.exp().sum(-1))
    with pytest.raises(ValueError, match="lipschitz"):
        Unrolled(torchpd.Minimize(), 3)(smooth + torchpd.terms.SquaredDistance(Q))
