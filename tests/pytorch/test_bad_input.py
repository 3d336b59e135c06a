import math

import numpy as np
import pytest
import torch
from cases import every_layer

import torchpd
from torchpd import LADMM, LALM, QP, ElasticNetSVM, TVDenoise, TVReconstruct, operators, terms


def image():
    return torch.rand(2, 3, 4, 4)


def vector(size=3):
    return torch.ones(size)


def eye():
    return torch.eye(3)


@every_layer
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iters": 5}, "did you mean 'max_iter'"),
        ({"tol": -1}, "tol must be"),
        ({"tol": 0}, "max_iter must be given"),
        ({"max_iter": 2.5}, "max_iter must be an integer"),
        ({"backward": "unroll"}, "backward must be one of"),
        ({"on_failure": "error"}, "on_failure must be one of"),
        ({"backend": "numba"}, "backend must be one of"),
        ({"schedule": torchpd.schedules.Constant}, "schedule must be an instance"),
    ],
)
def test_options(case, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        case.layer(**options)


BAD_CALLS = [
    (lambda: TVDenoise(0.1)(image().long()), "floating-point"),
    (lambda: TVDenoise(0.1)(image(), image() * 1j), "must be real"),
    (lambda: TVDenoise(0.1)(np.ones((4, 4))), "torch.as_tensor"),
    (lambda: TVDenoise(0.1)(vector()), "at least 2 dimensions"),
    (lambda: TVDenoise(-0.1), "non-negative"),
    (lambda: TVDenoise(math.nan), "finite"),
    (lambda: TVDenoise(torch.tensor(math.nan)), "finite"),
    (lambda: TVDenoise(0.0, learn_weight=True), "must start positive"),
    (lambda: TVDenoise(0.1)(image(), -image()), "weight has negative"),
    (lambda: TVDenoise(0.1)(image(), vector(4)), "as many dimensions"),
    (lambda: TVDenoise(0.1)(image(), torch.ones(3, 1, 1, 1)), "as many dimensions"),
    (lambda: TVDenoise(0.1)(image(), image().to("meta")), "weight is on device meta"),
    (lambda: TVDenoise(0.1, couple_channels=True)(image(), image()), "along the channels"),
    (lambda: TVDenoise(0.1, ndim=4), "ndim must be"),
    (lambda: TVDenoise(0.1, boundary="reflect"), "boundary must be"),
    (lambda: TVDenoise(0.1, axis_weights=(1,)), "axis_weights must hold"),
    (lambda: TVDenoise(0.1, isotropc=True), "did you mean 'isotropic'"),
    (lambda: TVReconstruct(0.1)(image(), eye()), "wrap it in"),
    (lambda: TVReconstruct(0.1, loss="huber"), "loss must be one of"),
    (lambda: TVReconstruct(0.1, lower=1, upper=0)(image(), 1.0), "lower"),
    (lambda: TVReconstruct(0.1, loss="poisson")(-image(), 1.0), "needs counts"),
    (lambda: TVReconstruct(0.1, loss="poisson")(1j * image(), 1.0), "real counts"),
    (lambda: TVReconstruct(0.1, loss="poisson", upper=0)(image(), 1.0), "upper must be positive"),
    (lambda: TVReconstruct(0.1, lower=0)(1j * image(), 1.0), "need a real image"),
    (lambda: TVReconstruct(0.1, lower=0, method="fft")(image(), 1.0), 'needs method="proximal"'),
    (lambda: TVReconstruct(0.1)(image(), 1.0, data_weight=-image()), "data_weight has negative"),
    (lambda: TVReconstruct(0.1)(image(), 1.0, data_weight=torch.ones(7)), "must broadcast"),
    (lambda: operators.Convolution(image(), boundary="same"), "boundary must be one of"),
    (lambda: TVReconstruct(0.1)(image().long(), operators.Identity()), "floating-point"),
    (lambda: TVReconstruct(0.1)(image(), operators.Identity(), -image()), "weight has negative"),
    (
        lambda: TVReconstruct(0.1)(image(), operators.Mask(torch.ones(5, 5))),
        "operator does not fit",
    ),
    (
        lambda: TVReconstruct(0.1)(image(), operators.Convolution(torch.ones(5, 5))),
        "kernel of size",
    ),
    (lambda: TVReconstruct(0.1)(image(), (lambda x: x.flip(0),) * 2), "mixes leading"),
    (lambda: QP()(eye(), vector(4)), "Q must have shape"),
    (lambda: QP()(eye().long(), vector().long()), "floating-point"),
    (lambda: QP()(eye() * 1j, vector()), "Q must be real"),
    (lambda: QP()(eye(), vector(), G=np.eye(3), h=vector()), "G must be a torch.Tensor"),
    (lambda: QP()(eye(), vector(), A=eye()), "A and b go together"),
    (lambda: QP()(eye(), vector(), G=eye(), h=vector(2)), "one entry per row of G"),
    (lambda: QP()(eye(), vector(), A=vector(), b=1.0), "A must have shape"),
    (lambda: QP()(eye(), vector(), lower=math.nan), "lower must not be NaN"),
    (lambda: QP()(eye().expand(2, 3, 3), torch.ones(4, 3)), "do not broadcast"),
    (lambda: QP()(eye(), vector().to("meta")), "c is on device meta"),
    (lambda: QP()(eye(), vector().to_sparse()), "c must be dense"),
    (lambda: QP()(eye().to_sparse(1), vector()), "Q must be sparse in all"),
    (lambda: QP()(eye().to_sparse(), vector(4)), "Q must have shape"),
    (lambda: ElasticNetSVM(0.1, 0.1)(eye(), vector(2)), "labels"),
    (lambda: ElasticNetSVM(0.1, 0.1)(eye().long(), vector()), "floating-point"),
    (lambda: ElasticNetSVM(0.1, 0.1)(eye(), vector(), l2=-vector()), "l2 has negative"),
    (lambda: ElasticNetSVM(-1, 0.1), "l1 must be"),
    (lambda: LALM()(f=terms.L1(), A=eye(), b=vector()), "f must be a smooth term"),
    (lambda: LALM()(g=terms.Huber(eye(), vector()), A=eye(), b=vector()), "g must be a term"),
    (lambda: LALM()(g=terms.L1(), A=np.eye(3), b=vector()), "A must be"),
    (lambda: LALM()(g=terms.L1(), A=eye(), b=vector(2)), "A .against b. does not fit"),
    (lambda: LALM()(f=terms.Quadratic(torch.eye(2)), A=eye(), b=vector()), "f does not fit"),
    (lambda: LALM()(f=lambda x: x * x, A=eye(), b=vector()), "one value per problem"),
    (lambda: LALM()(f=terms.Logistic(eye(), 0 * vector())), "labels must be"),
    (lambda: LALM()(g=terms.L1()), "shape cannot be inferred"),
    (lambda: LALM()(g=terms.L1(), A=eye(), b=vector().to("meta")), "on device"),
    (lambda: LADMM()(f=terms.L1(), C=eye()), "f was given without B"),
    (lambda: LADMM()(B=eye(), C=torch.ones(2, 3), b=vector()), "C .against b. does not fit"),
]


@pytest.mark.parametrize(("call", "message"), BAD_CALLS, ids=[message for _, message in BAD_CALLS])
def test_the_error_names_the_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_mixed_dtypes_do_what_was_meant():
    assert TVDenoise(0.1)(image(), image().double()).dtype == torch.float32
    assert TVDenoise(np.float32(0.1), max_iter=np.int64(900))(image()).dtype == torch.float32
    x = QP()(eye().long(), vector().double(), lower=torch.zeros(3))
    assert x.dtype == torch.float64 and not x.any()


def test_without_checks_meaningless_data_gives_nan():
    fixed = {"tol": 0, "max_iter": 3}
    assert TVDenoise(0.1, **fixed)(image(), -image()).isnan().all()
    assert QP(**fixed)(-eye(), vector()).isnan().all()
    assert ElasticNetSVM(0.1, 0.1, **fixed)(eye(), 0 * vector()).isnan().all()
    assert LALM(**fixed)(g=terms.L1(-vector()), A=eye(), b=vector()).isnan().all()


def test_a_nan_in_a_weight_map_marks_its_problem():
    weight = 0.1 * image()
    weight[1, 2, 0, 0] = math.nan
    with pytest.warns(torchpd.ConvergenceWarning, match="1 of 6 problems"):
        x = TVDenoise(0.1)(image(), weight)
    assert x[1, 2].isnan().all() and x[0].isfinite().all()
