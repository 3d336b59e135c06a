"""What learned schedules gain on data that they were not trained on."""

import torch

import torchpd
from examples.sample_data import PHOTOS, photos, random_qp, svm_data, with_noise
from torchpd.schedules import Accelerated, Learned

from .harness import fewest_iterations, print_table

STEPS = 10


def matching_steps(make_layer, train, test, schedules, device):
    """For each schedule, the iterations that reach the error of the learned steps."""
    layer = make_layer(tol=0, schedule=Learned(STEPS)).to(device)
    torchpd.fit_schedule(layer, train)
    with torch.no_grad():
        exact = make_layer()(**test)

        def error(layer):
            return ((layer(**test) - exact).norm() / exact.norm()).item()

        reached = error(layer)
        counts = [
            fewest_iterations(
                lambda k, s=s: error(make_layer(tol=0, max_iter=k, schedule=s)), reached
            )
            for s in schedules
        ]
    return [f"{reached:.1e}", *counts]


def rows(device):
    crops = photos(64, PHOTOS[:4])
    train = [with_noise(crops, seed=seed).to(device) for seed in range(8)]
    test = {"input": with_noise(photos(256, PHOTOS[4:]), seed=99).to(device)}
    for name, method, paper in (("linearized", "linearized", 1 / 160), ("FFT", "fft", 1 / 16)):

        def denoiser(method=method, **options):
            return torchpd.TVDenoise(0.1, method=method, **options)

        schedules = None, Accelerated(gamma=paper)
        yield [f"TV, {name}", *matching_steps(denoiser, train, test, schedules, device)]

    *train, test = (
        {k: v.to(device) for k, v in random_qp(20, 16, seed=s).items()} for s in range(17)
    )
    yield ["QP, n=20", *matching_steps(torchpd.QP, train, test, [None], device), "–"]

    def svm(**options):
        return torchpd.ElasticNetSVM(0.01, 0.01, **options)

    sets = (svm_data(40, 60, (8,), related=10, seed=seed) for seed in range(17))
    *train, test = ({"features": x.to(device), "labels": y.to(device)} for x, y in sets)
    yield ["SVM, m=40, p=60", *matching_steps(svm, train, test, [None], device), "–"]


def main(device):
    header = ["problem", "relative error", "default steps to match", "the paper's steps to match"]
    print_table(f"{STEPS} learned steps", header, rows(device))
