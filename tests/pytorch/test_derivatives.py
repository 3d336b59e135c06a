"""Forward mode, higher derivatives and the objective, against finite differences."""

import functools

import pytest
import torch
from cases import fixed
from references import close, randn
from torch.autograd import forward_ad

import torchpd
from torchpd import LADMM, LALM, QP, ElasticNetSVM, TVDenoise, TVReconstruct, operators, terms

EXACT = {"tol": 1e-12}
SIZE = 96


class Pieces:
    """Deals one vector out as all the tensors of a problem."""

    def __init__(self, vector):
        self.rest = vector

    def __call__(self, *shape):
        count = torch.Size(shape).numel()
        piece, self.rest = self.rest[:count], self.rest[count:]
        return piece.reshape(shape)

    def positive(self, *shape, about):
        return about * (self(*shape) / 4).exp()


def denoising(per_axis=False, channels=1, dtype=None, **variant):
    def solve(take, **options):
        image = take(2, channels, 3, 4)
        image = torch.complex(image, take(*image.shape)) if dtype else image
        weights = [take.positive(1, 1, 3, 4, about=0.25) for _ in range(2)]
        layer = TVDenoise(1.0, **variant, **options)
        return layer.solve(image, tuple(weights) if per_axis else weights[0])

    return solve


def reconstruction(weight=0.15, own=False, dtype=None, weighted=True, **variant):
    def solve(take, **options):
        measured, kernel = take.positive(2, 3, 4, about=2.0) ** 2, take(1, 3) / 20
        measured = torch.complex(measured, take(2, 3, 4)) if dtype else measured
        kernel = kernel + kernel.new_tensor([0.2, 0.9, 0.1])
        K, gains = operators.Convolution(kernel), take.positive(3, 4, about=1.0)
        K = (lambda x: gains * x, lambda y: gains * y) if own else K
        data_weight = take.positive(3, 4, about=1.0) if weighted else None
        layer, weights = (
            TVReconstruct(1.0, **variant, **options),
            take.positive(1, 3, 4, about=weight),
        )
        return layer.solve(measured, K, weights, data_weight=data_weight)

    return solve


def qp(take, sparse=False, **options):
    root, A, G = take(4, 4), take(1, 4), take(3, 4)
    G = G.to_sparse() if sparse else G
    limits = {"h": take.positive(3, about=0.5), "upper": take.positive(4, about=0.6), "lower": -0.7}
    return QP(**options).solve(
        root @ root.T + torch.eye(4), 4 * take(2, 4), A=A, b=take(1) / 9, G=G, **limits
    )


def svm(l1, features=3, **keywords):
    def solve(take, **options):
        data, l2 = take(6, features), take.positive(about=0.2)
        layer, labels = ElasticNetSVM(1, 1, **keywords, **options), torch.tensor([1, -1] * 3)
        return layer.solve(data, labels, l1=l1 and take.positive(about=l1), l2=l2)

    return solve


def lalm(term, shape=(2, 5)):
    def solve(take, **options):
        f = terms.SquaredDistance(take(*shape), weight=take.positive(shape[-1], about=1.0))
        g = term(take)
        if len(shape) == 3:
            return LALM(**options).solve(f, g)
        return LALM(**options).solve(
            f, g, take.positive(1, 5, about=1.0), take.positive(1, about=1)
        )

    return solve


def with_closures(take, **options):
    target, weight, C = take(2, 4), take.positive(about=0.3), take(3, 4)
    shrink = terms.Prox(
        lambda v, step: v - v.clamp(-step * weight, step * weight),
        value=lambda y: weight * y.abs().sum(-1),
        separable=True,
    )
    C = (lambda z, C=C: z @ C.T, lambda y, C=C: y @ C)
    return LADMM(**options).solve(
        shrink, None, lambda z: (z - target).cosh().sum(-1), -1, C, 0 * target[:, :3]
    )


def group_lasso(take, **options):
    fit = terms.LeastSquares(take(6, 4), take(2, 6))
    return LADMM(**options).solve(terms.GroupL2(take.positive(about=0.5)), fit, B=-1, C=take(3, 4))


PROBLEMS = {
    "tv": denoising(),
    "tv-bounded": denoising(per_axis=True, lower=-0.5, boundary="neumann"),
    "tv-series": denoising(ndim=1),
    "tv-isotropic": denoising(isotropic=True),
    "tv-skewed": denoising(per_axis=True, isotropic=True, upper=0.7),
    "tv-coupled": denoising(channels=2, couple_channels=True),
    "tv-complex": denoising(dtype=complex),
    "reconstruct": reconstruction(),
    "reconstruct-isotropic": reconstruction(isotropic=True, upper=5.0),
    "reconstruct-poisson": reconstruction(0.04, loss="poisson"),
    "reconstruct-l1": reconstruction(0.4, loss="l1"),
    "reconstruct-complex-l1": reconstruction(0.4, loss="l1", dtype=complex),
    "reconstruct-callables": reconstruction(own=True),
    "reconstruct-fft": reconstruction(weighted=False, method="fft"),
    "qp": qp,
    "qp-dense-route": lambda take, **options: qp(take, backend="torch", **options),
    "svm": svm(0.05, intercept=True),
    "svm-wide": svm(0.0, features=14),
    "box": lalm(lambda take: terms.Box(-take.positive(5, about=0.3), 0.8)),
    "ball": lalm(lambda take: terms.L2Ball(take.positive(1, about=1.0))),
    "entropy": lalm(lambda take: terms.NegativeEntropy(take.positive(about=0.5))),
    "elastic": lalm(
        lambda take: terms.ElasticNet(take.positive(about=0.3), take.positive(about=1))
    ),
    "closures": with_closures,
    "group-lasso": group_lasso,
}
SPECTRAL = {
    "semidefinite": lalm(lambda take: terms.Semidefinite(), (2, 3, 3)),
    "nuclear": lalm(lambda take: terms.NuclearNorm(take.positive(about=0.8)), (2, 3, 3)),
}


def over(problems):
    return pytest.mark.parametrize("problem", problems.values(), ids=list(problems))


def outputs_of(problem):
    def outputs(vector):
        found = problem(Pieces(vector), **EXACT)
        x = list(found.x) if isinstance(found.x, tuple) else [found.x]
        unique = found.dual.shape[: found.status.ndim + 1] == found.dual.shape
        parts = [torch.view_as_real(t) if t.is_complex() else t for t in x + [found.dual] * unique]
        return torch.cat([part.flatten() for part in parts])

    return outputs


def loss_of(problem):
    def loss(vector):
        values = outputs_of(problem)(vector)
        return (values * (fixed(values, len(values)) + values)).sum()

    return loss


def gradient(function, point, create_graph=False):
    point = point if point.requires_grad else point.clone().requires_grad_()
    return torch.autograd.grad(function(point), point, create_graph=create_graph)[0]


def assert_is_slope(found, function, point, direction, step=1e-5):
    expected = (function(point + step * direction) - function(point - step * direction)) / (
        2 * step
    )
    assert expected.abs().max() > 1e-2
    close(found, expected, 1e-3 * expected.abs().max().item())


@over(PROBLEMS | SPECTRAL)
@pytest.mark.slow(keep_every=3)
def test_forward_mode(problem):
    outputs, point, direction = outputs_of(problem), randn(SIZE), randn(SIZE)
    found = torch.func.jvp(outputs, (point,), (direction,))[1]
    assert_is_slope(found, outputs, point, direction)
    with torch.no_grad(), forward_ad.dual_level():
        dual = outputs(forward_ad.make_dual(point, direction))
        close(forward_ad.unpack_dual(dual).tangent, found, 1e-9)


@over(PROBLEMS | SPECTRAL)
@pytest.mark.slow(keep_every=3)
def test_second_derivatives(problem):
    loss, point, direction = loss_of(problem), randn(SIZE), randn(SIZE)
    found = gradient(lambda p: gradient(loss, p, create_graph=True) @ direction, point)
    assert_is_slope(found, lambda p: gradient(loss, p), point, direction)
    mixed = torch.func.jvp(torch.func.grad(loss), (point,), (direction,))[1]
    close(mixed, found, 1e-4 * found.abs().max().item())


@over({name: PROBLEMS[name] for name in ("tv-isotropic", "qp", "ball")})
def test_third_derivatives_and_nested_forward_mode(problem):
    loss, point, direction = loss_of(problem), randn(SIZE), randn(SIZE)

    def along(function):
        return lambda p: gradient(function, p, create_graph=True) @ direction

    def ahead(function):
        return lambda p: torch.func.jvp(function, (p,), (direction,))[1]

    second = along(along(loss))
    assert_is_slope(along(second)(point), second, point, direction, step=1e-4)
    close(ahead(ahead(loss))(point), second(point), 1e-6, 1e-4)


@over(SPECTRAL)
def test_the_prox_of_a_spectral_term_refuses_second_derivatives(problem):
    loss = loss_of(functools.partial(problem, backend="torch"))
    with pytest.raises(NotImplementedError, match="no second derivative"):
        gradient(lambda p: gradient(loss, p, create_graph=True).sum(), randn(SIZE))


@over(PROBLEMS | SPECTRAL)
@pytest.mark.slow(keep_every=3)
def test_the_objective_has_a_gradient_without_a_solve(problem):
    def value(vector):  # a backward solve of one step would warn
        options = {"backward_max_iter": 1, "backward_tol": 1e-30}
        return problem(Pieces(vector), **EXACT, **options).objective.sum()

    point, direction = randn(SIZE), randn(SIZE)
    found = gradient(value, point)
    assert_is_slope(found @ direction, value, point, direction)
    close(torch.func.grad(value)(point), found, 1e-6)


@over({name: PROBLEMS[name] for name in ("tv-isotropic", "reconstruct-l1", "qp", "svm", "box")})
def test_the_objective_has_second_derivatives(problem):
    def value(vector):
        return problem(Pieces(vector), **EXACT).objective.sum()

    point, direction = randn(SIZE), randn(SIZE)
    found = gradient(lambda p: gradient(value, p, create_graph=True) @ direction, point)
    assert_is_slope(found, lambda p: gradient(value, p), point, direction)
    close(torch.func.jvp(torch.func.grad(value), (point,), (direction,))[1], found, 1e-4)


def test_a_sparse_qp_has_second_derivatives():
    point, direction = randn(SIZE), randn(SIZE)

    def second(problem):
        return gradient(lambda p: gradient(loss_of(problem), p, True) @ direction, point)

    found, expected = second(lambda take, **options: qp(take, True, **options)), second(qp)
    close(found, expected, 1e-7)


def test_a_tensor_that_only_a_custom_function_sees_has_a_first_derivative_alone():
    class Product(torch.autograd.Function):
        @staticmethod
        def forward(ctx, left, right):
            ctx.save_for_backward(left, right)
            return left * right

        @staticmethod
        def backward(ctx, grad):
            return tuple(grad * other for other in ctx.saved_tensors[::-1])

    gain, target = (1 + randn(3).abs()).requires_grad_(), randn(3)
    A = (lambda x: Product.apply(x, gain),) * 2
    x = torchpd.LALM()(terms.SquaredDistance(), None, A, target)
    (first,) = torch.autograd.grad(x.sum(), gain, create_graph=True)
    close(first, -target / gain**2, 1e-6)
    with pytest.raises(NotImplementedError, match="clone"):
        first.sum().backward()
