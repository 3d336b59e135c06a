import pytest
import sklearn.datasets
import torch
from cases import both_modes
from references import assert_gradients_match_differences, close, randn, svm_solution

from examples.sample_data import svm_data
from torchpd import ElasticNetSVM
from torchpd.schedules import Accelerated


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("l1", "l2"), [(0.01, 0.01), (0, 0.1), (0.02, 0), (10, 1)])
def test_heart_scale(data, l1, l2, intercept):
    features, labels = sklearn.datasets.load_svmlight_file(data / "libsvm" / "heart_scale")
    features, labels = torch.tensor(features.toarray()), torch.tensor(labels)
    found = ElasticNetSVM(l1, l2, intercept=intercept)(features, labels)
    close(found, svm_solution(features, labels, l1, l2, intercept), 1e-6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_papers_data(dtype):
    features, labels = svm_data()
    solution = ElasticNetSVM(0.01, 0.01).solve(features.to(dtype), labels.long())
    close(
        solution.x,
        svm_solution(features, labels, 0.01, 0.01),
        1e-6 if dtype == torch.float64 else 1e-4,
    )
    assert (solution.x == 0).sum() > 300
    assert solution.dual.min() >= 0 and solution.dual.max() <= 0.01


@pytest.mark.parametrize("scale", [255, 1e-3])
def test_scaled_features(scale):
    features, labels = svm_data(30, 8, related=2)
    plain = ElasticNetSVM(0.02, 0.1).solve(features, labels)
    scaled = ElasticNetSVM(0.02 * scale, 0.1 * scale**2).solve(scale * features, labels)
    close(scale * scaled.x, plain.x, 1e-7)
    assert abs(scaled.iterations - plain.iterations) <= 20


def test_the_papers_schedule_converges_on_its_own():
    features, labels = svm_data(20, 10, related=2)
    found = ElasticNetSVM(0.02, 0.5, schedule=Accelerated(), backward="unrolled")(features, labels)
    close(found, svm_solution(features, labels, 0.02, 0.5), 1e-6)


def test_a_grid_of_penalties_shares_the_features():
    features, labels = svm_data(20, 30, related=3)
    l1, l2 = torch.tensor([[0.01], [0.05]]).double(), torch.tensor([0.1, 0.2, 0.3]).double()
    close(
        ElasticNetSVM(l1, l2)(features, labels)[1, 2],
        svm_solution(features, labels, l1[1, 0].item(), l2[2].item()),
        1e-6,
    )


@both_modes
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("shape", [(2, 15, 4), (7, 12)])
@pytest.mark.slow(keep_every=3)
def test_gradients_of_weights_and_duals(shape, intercept, backward):
    labels = 1 - 2 * (torch.arange(shape[-2]) % 2)
    layer = ElasticNetSVM(1, 1, intercept=intercept, tol=1e-12, backward=backward)
    inputs = randn(*shape), torch.tensor([0.02, 0.04]).double(), torch.tensor(0.2).double()
    assert_gradients_match_differences(
        lambda x, l1, l2: tuple(layer.solve(x, labels, l1=l1, l2=l2)[:2]), inputs, rtol=1e-3
    )


def test_the_gradient_at_l1_zero_is_the_one_from_the_right():
    features, labels = svm_data(15, 4, related=1)
    l1, layer = torch.zeros(()).double().requires_grad_(), ElasticNetSVM(1, 0.5, tol=1e-12)
    x = layer(features, labels, l1=l1)
    close(
        torch.autograd.grad(x.sum(), l1)[0],
        (layer(features, labels, l1=1e-6) - x).sum() / 1e-6,
        1e-4,
    )


@pytest.mark.parametrize("labels", [[0, 1, 1], [False, True, True], [-1.0, 2.0, 1.0]])
def test_labels_must_be_signs(labels):
    with pytest.raises(ValueError, match=r"2 \* labels - 1"):
        ElasticNetSVM(0.1, 0.1)(randn(3, 2), torch.tensor(labels))


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("rank", ["full", "centred"])
def test_many_features_without_l1(rank, intercept, backend):
    features, labels = svm_data(6, 40, (2,), related=3)

    def prepared(features):
        return features - features.mean(-2, keepdim=True) * (rank == "centred")

    features = prepared(features)
    layer = ElasticNetSVM(0, 1, intercept=intercept, tol=1e-11, backend=backend)
    solution = layer.solve(features, labels)
    close(solution.x[1], svm_solution(features[1], labels[1], 0, 1, intercept), 1e-7)
    assert (layer.solve(features, labels, warm_start=solution).iterations == 0).all()
    l1, l2 = torch.tensor([0.0, 2.0]).double()
    outputs = 2 if rank == "full" else 1  # dependent samples leave the duals open
    assert_gradients_match_differences(
        lambda x, l2: tuple(layer.solve(prepared(x), labels, l2=l2)[:outputs]),
        (features, l2),
        rtol=1e-3,
    )
    x = layer(features, labels, l1=l1.requires_grad_())
    expected = (layer(features, labels, l1=1e-7) - x).sum() / 1e-7
    close(torch.autograd.grad(x.sum(), l1)[0], expected, 1e-3, 1e-3)
