import pytest
import scipy.ndimage
import scipy.signal
import torch
from references import array, close, rand, randn

import torchpd
from torchpd import operators, terms

OPERATORS = {
    "dense": (lambda: operators.Dense(randn(4, 6)), (6,)),
    "sparse": (lambda: operators.Sparse(randn(4, 6).relu().to_sparse()), (6,)),
    "csr": (lambda: operators.Sparse(randn(7, 6).relu().to_sparse_csr()), (6,)),
    "identity": (operators.Identity, (6,)),
    "scaling": (lambda: operators.Scaling(-2.5), (6,)),
    "mask": (lambda: operators.Mask(rand(6)), (6,)),
    "periodic": (lambda: operators.FiniteDifference(axis_weights=(2, 1)), (6, 8)),
    "neumann": (lambda: operators.FiniteDifference(3, boundary="neumann"), (5, 4, 7)),
    "convolution": (lambda: operators.Convolution(randn(3, 2)), (5, 7)),
    "zeros": (lambda: operators.Convolution(randn(3, 8), boundary="zeros"), (5, 7)),
    "reflect": (lambda: operators.Convolution(randn(4, 9), boundary="reflect"), (5, 7)),
    "valid": (lambda: operators.Convolution(randn(3, 2), boundary="valid"), (5, 7)),
    "convolution_1d": (lambda: operators.Convolution(randn(4)), (9,)),
    "stack": (lambda: operators.Stack([randn(2, 6), 2.0, operators.FiniteDifference(1)]), (6,)),
    "image_stack": (
        lambda: operators.Stack([operators.FiniteDifference(), 1.0], shape=(4, 6)),
        (4, 6),
    ),
    "function": (
        lambda: operators.Function(
            lambda x: x.cumsum(-1), lambda y: y.flip(-1).cumsum(-1).flip(-1)
        ),
        (6,),
    ),
}


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("name", OPERATORS)
def test_adjoint_norm_and_structure(name):
    make, shape = OPERATORS[name]
    operator, x = make(), randn(3, *shape)
    y = torch.randn_like(operator(x))
    matrix = operator(torch.eye(x[0].numel()).double().unflatten(1, shape)).flatten(1).T
    close(operator.adjoint(y).flatten(1), y.flatten(1) @ matrix, 1e-12)
    bound = operator.norm(x) / torch.linalg.matrix_norm(matrix, 2)
    assert (bound >= 1 - 1e-12).all() and (bound <= 1.11).all()
    gram = operator.torchpd_gram(x)
    if gram is not None:
        solved = gram._replace(values=gram.values + 1).divide(x)
        close(solved + operator.adjoint(operator(solved)), x, 1e-10)
    if len(shape) == 1 and operator.torchpd_matrix(x) is not None:
        close(operator.torchpd_matrix(x), matrix, 1e-12)


@pytest.mark.parametrize("size", [(3, 3), (2, 4), (1, 5), (6, 7)])
def test_convolution_is_scipys(size):
    image, kernels = randn(2, 6, 7), randn(2, *size)
    pair = array(image[1]), array(kernels[1])
    modes = {"periodic": "wrap", "zeros": "constant", "reflect": "mirror"}
    expected = {name: scipy.ndimage.convolve(*pair, mode=mode) for name, mode in modes.items()}
    for boundary, values in (expected | {"valid": scipy.signal.convolve(*pair, "valid")}).items():
        close(operators.Convolution(kernels, boundary=boundary)(image)[1], values, 1e-12)


def test_a_partly_shared_matrix_broadcasts():
    matrices, x = randn(2, 1, 4, 6), randn(3, 6)
    close(operators.Dense(matrices)(x), (matrices @ x[..., None])[..., 0], 1e-12)


def test_a_wrong_adjoint_is_refused():
    A = randn(4, 4)
    with pytest.raises(ValueError, match="adjoint of A does not match"):
        torchpd.LALM()(g=terms.L1(), A=(lambda x: x @ A.T, lambda y: y @ A.T), b=randn(4))
