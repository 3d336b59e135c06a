"""compile, export, torch.func, mixed precision and the other modes that PyTorch runs layers in."""

import shutil
import sys

import pytest
import torch
from cases import CASES, both_modes, every_layer, every_op
from references import close, randn
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import torchpd
from torchpd.schedules import Constant, Learned


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


class Network(nn.Module):
    def __init__(self, layer, arguments):
        super().__init__()
        self.linear, self.layer, self.arguments = nn.Linear(12, 12), layer, arguments

    def forward(self, v, constants):
        return self.layer(**self.arguments(self.linear(v)), **constants).flatten(1).tanh()


def network(case, **options):
    """The case's layer behind a linear one, and the arguments that do not depend on the input."""
    arguments = case.arguments(torch.randn(3, 12))
    name = next(key for key in ("input", "c", "features") if key in arguments)
    shape = arguments.pop(name).shape[1:]
    return Network(
        case.layer(**options), lambda v: {name: torch.unflatten(v, -1, shape)}
    ), arguments


def outputs_and_gradients(call, module, *inputs):
    output = call(*inputs)
    return output, *torch.autograd.grad(
        output.square().sum(), [p for p in module.parameters() if p.requires_grad]
    )


def assert_same(found, expected, atol=1e-5):
    for one, other in zip(found, expected, strict=True):
        close(one, other, atol, atol)


class RecordOps(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.namespace == "torchpd":
            self.calls.append((op, args))
        return op(*args, **(kwargs or {}))


@every_op
def test_opcheck(case):
    with RecordOps() as recorded:
        case(randn(2, 12).requires_grad_()).square().sum().backward()
    (forward, args), (backward, backward_args) = recorded.calls
    torch.library.opcheck(
        forward,
        [
            a.detach().clone().requires_grad_(i == 0) if torch.is_tensor(a) else a
            for i, a in enumerate(args)
        ],
    )
    torch.library.opcheck(backward, backward_args)


@every_op
@both_modes
@pytest.mark.slow(keep_every=3)
def test_fullgraph_compile(case, backward):
    net, constants = network(
        case, backward=backward, schedule=Learned(3) if backward == "unrolled" else None
    )
    compiled = torch.compile(net, fullgraph=True, backend="aot_eager")
    for batch in (3, 5):  # the second size makes the batch symbolic
        v = torch.randn(batch, 12)
        assert_same(*(outputs_and_gradients(call, net, v, constants) for call in (compiled, net)))


@pytest.mark.skipif(sys.platform == "win32" and not shutil.which("cl"), reason="needs a compiler")
@pytest.mark.slow
def test_inductor_on_all_three_layers():
    pairs = [network(CASES[name]) for name in ("tv", "qp", "svm")]
    nets, v = nn.ModuleList(net for net, _ in pairs), torch.randn(3, 12)

    def run(v):
        return torch.cat([net(v, constants) for net, constants in pairs], 1)

    assert_same(
        *(
            outputs_and_gradients(call, nets, v)
            for call in (torch.compile(run, fullgraph=True), run)
        ),
        atol=1e-3,
    )


@pytest.mark.parametrize("kind", ["tensor", "number", "attribute", "learned"])
def test_new_weight_values_do_not_recompile(kind):
    layer = torchpd.TVDenoise(0.1, learn_weight=kind == "learned", schedule=Constant())
    counter, image = CompileCounterWithBackend("aot_eager"), torch.rand(2, 6, 6)
    compiled = torch.compile(layer, fullgraph=True, backend=counter)
    for value in (0.1, 0.2, 0.3, 0.04, 0.05):
        if kind == "learned":
            layer.log_weight.data.fill_(value).log_()
        elif kind == "attribute":
            layer.weight = value
        weight = {"tensor": torch.tensor(value), "number": value}.get(kind)
        close(compiled(image, weight), torchpd.TVDenoise(value)(image), 1e-3)
    # A Python number is a constant the first time and a symbol from then on.
    assert counter.frame_count <= (1 if kind in ("tensor", "learned") else 2)


def test_compiled_functions_warn_and_return_solutions():
    def run(image):
        return torchpd.functional.tv_denoise(image, 0.3, max_iter=2), layer.solve(image).converged

    layer = torchpd.TVDenoise(0.1)
    with pytest.warns(torchpd.ConvergenceWarning):
        assert torch.compile(run, fullgraph=True, backend="aot_eager")(torch.rand(6, 6))[1]


def test_a_callable_breaks_the_graph():
    def run(v):
        return 2 * torchpd.LALM()(lambda x: (x - v).cosh().sum(-1), shape=(2, 3))

    v = torch.randn(2, 3, requires_grad=True)
    doubled = torch.compile(run, backend="eager")(v)
    close(doubled, 2 * v, 1e-3)
    close(torch.autograd.grad(doubled.sum(), v)[0], 2, 1e-2)


@every_op
@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.slow(keep_every=3)
def test_export(case, strict):
    net, constants = network(case)
    exported = torch.export.export(net, (torch.randn(3, 12), constants), strict=strict).module()
    v = torch.randn(3, 12)
    assert_same(
        *(outputs_and_gradients(module, module, v, constants) for module in (exported, net))
    )


@every_op
@both_modes
@pytest.mark.slow(keep_every=3)
def test_vmap_grad_and_jacrev(case, backward):
    layer, v = case.layer(backward=backward), randn(3, 12)

    def run(v):
        return case.call(layer, v)

    close(torch.func.vmap(run)(v), run(v), 1e-9)
    close(torch.func.vmap(run, in_dims=1)(v.T), run(v), 1e-9)
    leaf = v.clone().requires_grad_()
    expected = torch.autograd.grad(run(leaf).square().sum(), leaf)[0]
    close(torch.func.vmap(torch.func.grad(lambda v: run(v).square().sum()))(v), expected, 1e-6)
    close(torch.func.jacrev(run)(v[0]), torch.autograd.functional.jacobian(run, v[0]), 1e-6)


def test_per_sample_gradients_of_shared_data():
    Q, c, image = torch.eye(3).double(), randn(4, 3), randn(4, 5, 5)
    weight = torch.tensor(0.2).double()
    for loss, shared, samples in (
        (lambda Q, c: torchpd.QP()(Q, c, lower=0).sum(), Q, c),
        (lambda w, x: torchpd.functional.tv_denoise(x, w).square().sum(), weight, image),
    ):
        mapped = torch.func.vmap(torch.func.grad(loss), (None, 0))(shared, samples)
        close(mapped, torch.stack([torch.func.grad(loss)(shared, one) for one in samples]), 1e-9)
    weights = torch.tensor([0.1, 0.2]).double()
    close(
        torch.func.vmap(lambda w: torchpd.TVDenoise(1)(image, w))(weights)[1],
        torchpd.TVDenoise(0.2)(image),
        1e-6,
    )


@every_layer
def test_second_derivatives_when_unrolled(case):
    def gradient(v):
        x = case(v, backward="unrolled", tol=0, max_iter=14)
        return torch.autograd.grad(x.pow(3).sum(), v, create_graph=True)[0]

    v, direction = randn(12).requires_grad_(), randn(12)
    expected = (gradient(v + 1e-6 * direction) - gradient(v - 1e-6 * direction)) / 2e-6
    close(torch.autograd.grad(gradient(v) @ direction, v)[0], expected, 1e-5, 1e-4)


@every_layer
@both_modes
def test_autocast_does_not_reach_the_solver(case, backward):
    v, layer = torch.randn(2, 12).requires_grad_(), case.layer(backward=backward)
    arguments, results = case.arguments(v), []
    for enabled in (True, False):
        with torch.autocast(v.device.type, torch.bfloat16, enabled):
            x = layer(**arguments)
        x = x[-1] if isinstance(x, tuple) else x
        results.append((x, *torch.autograd.grad(x.square().sum(), v, retain_graph=True)))
    assert_same(*results, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("method", ["fft", "linearized"])
def test_a_network_under_autocast(method, dtype):
    net = nn.Sequential(
        nn.Conv2d(1, 2, 3), torchpd.TVDenoise(0.1, learn_weight=True, method=method)
    )
    image = torch.rand(2, 1, 13, 11)
    with torch.autocast(image.device.type, dtype):
        x = net(image)
    x.float().square().sum().backward()
    assert x.dtype == dtype and all(p.grad.isfinite().all() for p in net.parameters())
    close(x, net(image), 0.03)


@both_modes
@pytest.mark.parametrize("coupled", [False, True])
def test_memory_layouts(coupled, backward):
    layer = torchpd.TVDenoise(0.1, couple_channels=coupled, backward=backward)
    base = randn(2, 3, 12, 6)
    for view in (
        base.to(memory_format=torch.channels_last),
        base.mT,
        base[..., ::2, :],
        base[:1].expand_as(base),
    ):
        results = []
        for image in (view.detach(), view.contiguous().clone()):
            x = layer(image.requires_grad_(), 0.1 * image.detach()[:, :1].abs())
            results.append((x, *torch.autograd.grad(x, image, view)))
        assert_same(*results, atol=1e-9)


@every_layer
@both_modes
@pytest.mark.slow(keep_every=3)
def test_inference_mode_and_checkpointing(case, backward):
    layer, v = case.layer(backward=backward), randn(2, 12).requires_grad_()
    expected = case.call(layer, v)
    with torch.inference_mode():
        close(case.call(layer, v.detach().clone()), expected, 1e-12)
    wanted = torch.autograd.grad(expected.square().sum(), v)[0]
    for reentrant in (False, True):
        v.grad = None
        checkpoint(
            lambda v: case.call(layer, v), v, use_reentrant=reentrant
        ).square().sum().backward()
        close(v.grad, wanted, 1e-9)


def test_a_callable_in_inference_mode():
    with torch.inference_mode():
        target = randn(4)
        x = torchpd.LALM()(
            f=lambda x: (x - target).cosh().mul(target.abs() + 1).sum(-1), A=0.0, b=0 * target
        )
    close(x, target, 1e-6)


@every_layer
def test_float64_as_the_default_dtype(case):
    v = torch.randn(2, 12)
    expected = case(v)
    torch.set_default_dtype(torch.float64)
    try:
        found = case.solve(v.requires_grad_())
        case(v).sum().backward()
        assert found.dual.dtype == found.residual.dtype == torch.float32
        close(case(v), expected, 1e-6)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("name", ["tv", "qp", "svm"])
def test_a_vectorized_jacobian(name):
    v, jacobian = torch.randn(2, 12, dtype=torch.float64), torch.autograd.functional.jacobian
    torch.testing.assert_close(jacobian(CASES[name], v, vectorize=True), jacobian(CASES[name], v))


def test_gradients_are_contiguous():
    b = torch.ones(3, 2, requires_grad=True)
    x = torchpd.QP()(torch.eye(2), torch.zeros(2), A=torch.eye(2), b=b, lower=0)
    assert torch.autograd.grad(x.sum(), b)[0].view(-1).tolist() == pytest.approx([1] * 6)
