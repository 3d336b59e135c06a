"""`Unrolled` under PyTorch's tools, in files, and with wrong arguments."""

import copy
import io
import math

import pytest
import torch
import unrolled_cases as cases
from counting import Watch
from unrolled_cases import CASES, flat, normal
from versions import TRACES_TERMS

import torchpd
from benchmarks.unrolled_families import control
from torchpd import Unrolled

every_case = pytest.mark.parametrize("case", CASES)
PROGRAMS = torchpd.QP, torchpd.ElasticNetSVM, torchpd.CvxpyLayer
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
@pytest.mark.slow(keep_every=5)
def test_compiles_as_one_graph(case):
    fast, given = perturbed(case, 2)
    if not (TRACES_TERMS or (isinstance(fast.layer, PROGRAMS) and torch.__version__ >= "2.11")):
        pytest.skip("this torch cannot trace it")
    torch.compiler.reset()
    compiled = torch.compile(fast, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(**given), fast(**given), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("tol", [0, 1e-3])
@pytest.mark.parametrize(
    "case", [cases.qp, cases.qp_per_sample, cases.linear_program, cases.svm, cases.second_order]
)
def test_an_empty_batch(case, tol):
    fast, given = perturbed(case, tol=tol)
    none = {k: v[:0] if isinstance(v, torch.Tensor) else v for k, v in given.items()}
    found = fast.solve(**none)
    assert found.status.shape == (0,) and not flat(found.x).numel()
    assert found.dual.shape == (0, fast.solve(**given).dual.shape[-1])
    assert not flat(fast(**none)).numel()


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
    with pytest.raises(TypeError, match=r"needs \['Q', 'c'\]"):
        fast(lower=0.0)
    with pytest.raises(TypeError, match=r"\['Q'\] are fixed"):
        fast(Q=Q, c=Q[0])
    smooth = torchpd.terms.Differentiable(lambda x: x.exp().sum(-1))
    with pytest.raises(ValueError, match="lipschitz"):
        Unrolled(torchpd.Minimize(), 3)(smooth + torchpd.terms.SquaredDistance(Q))


@pytest.mark.parametrize("steps", [1, 5, 30])
@pytest.mark.parametrize(
    "keywords",
    [{}, {"isotropic": True, "boundary": "neumann", "couple_channels": True}, {"ndim": 1}],
)
def test_the_kernels_are_twins_of_the_steps_in_torch(steps, keywords):
    results = []
    for backend in ("auto", "torch"):
        layer = torchpd.TVDenoise(0.1, learn_weight=True, backend=backend, **keywords)
        fast, _ = perturbed(lambda: (layer, {}, {}), steps)  # noqa: B023
        leaves = [cases.image(3, 2).double().requires_grad_(), *fast.double().parameters()]
        x = fast(leaves[0])
        results.append([x, *torch.autograd.grad(x, leaves, normal(*x.shape).double())])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("case", [cases.qp, cases.denoising])
def test_trains_under_ddp(case, tmp_path):
    fast, given = perturbed(case)
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", world_size=1, rank=0)
    try:
        wrapped, losses = torch.nn.parallel.DistributedDataParallel(fast), []
        optimizer = torch.optim.SGD(wrapped.parameters(), 1e-3)
        for _ in range(3):
            losses.append(wrapped(**given).square().sum())
            optimizer.zero_grad()
            losses[-1].backward()
            optimizer.step()
    finally:
        torch.distributed.destroy_process_group()
    assert losses[2] < losses[1] < losses[0]


def test_functional_call_takes_all_of_a_state_dict():
    (trained, given), (layer, fixed, _) = perturbed(cases.qp), cases.qp()
    found = torch.func.functional_call(
        Unrolled(layer, 3, fixed=fixed), trained.state_dict(), (), given
    )
    torch.testing.assert_close(found, trained(**given))


def test_an_ensemble_under_vmap_has_each_members_row_penalty():
    (trained, given), (layer, fixed, _) = perturbed(cases.qp), cases.qp()
    members = [Unrolled(layer, 3, fixed=fixed), trained]
    states = {k: torch.stack([m.state_dict()[k] for m in members]) for k in trained.state_dict()}
    found = torch.vmap(lambda own: torch.func.functional_call(members[0], own, (), given))(states)
    torch.testing.assert_close(found, torch.stack([member(**given) for member in members]))
    members[0].row_penalty.copy_(trained.row_penalty)
    mapped = torch.vmap(lambda own: members[0](**own))(given)
    torch.testing.assert_close(mapped, members[0](**given))
