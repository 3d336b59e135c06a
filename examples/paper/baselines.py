"""The methods that the paper compares with."""

import math

import numpy as np
import torch


def project(point, A, b, subtol):
    """Onto {x ≥ 0, Ax = b}, by a primal-dual interior-point method with m × m systems."""
    x, slack, dual = np.ones_like(point), np.ones_like(point), np.zeros_like(b)
    for _ in range(100):
        stationarity, violation = x - point - dual @ A - slack, A @ x - b
        gap = x @ slack / len(x)
        if max(abs(stationarity).max(), abs(violation).max(), x @ slack) <= subtol:
            break
        scale, rhs = x / (x + slack), 0.1 * gap / x - slack - stationarity
        dual_move = np.linalg.solve((A * scale) @ A.T, -violation - A @ (scale * rhs))
        move = scale * (rhs + dual_move @ A)
        slack_move = (0.1 * gap - slack * move) / x - slack
        length = 1 / max(1, (-move / x).max() / 0.99, (-slack_move / slack).max() / 0.99)
        x, slack, dual = x + length * move, slack + length * slack_move, dual + length * dual_move
    return x


def fista(Q, c, A, b, lipschitz, subtol, restart):
    Q, c, A, b = (tensor.numpy() for tensor in (Q, c, A, b))

    def run(iterations, callback):
        x = ahead = np.zeros_like(c)
        t = 1.0
        for k in range(1, iterations + 1):
            moved = project(ahead - (Q @ ahead + c) / lipschitz, A, b, subtol)
            t, before = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
            x, ahead = moved, moved + (before - 1) / t * (moved - x)
            if restart and k % restart == 0:
                ahead, t = x, 1.0
            callback(torch.from_numpy(x))

    return run


def chambolle_pock(noisy, weight, D):
    """Updates (114), with the pull towards the noisy image that (114b) misprints."""

    def run(iterations, callback):
        x = ahead = noisy
        z, tau, sigma = torch.zeros_like(D(noisy)), 8**-0.5, 8**-0.5
        for _ in range(iterations):
            z = (z + sigma * D(ahead)).clamp(-1, 1)
            moved = (x - tau * D.adjoint(z) + tau / weight * noisy) / (1 + tau / weight)
            theta = (1 + 2 * 0.35 / weight * tau) ** -0.5
            x, ahead, tau, sigma = moved, moved + theta * (moved - x), theta * tau, sigma / theta
            callback((None, x))

    return run


def classic_svm_admm(B, l1, l2, rho, sigma):
    """On (118), with the penalty `rho` on Bx + y = 1 and `sigma` on x = z."""
    samples, size = B.shape
    inverse = torch.linalg.inv(rho * B.T @ B + (l2 + sigma) * torch.eye(size))

    def run(iterations, callback):
        y, u, z, v = (torch.zeros(n) for n in (samples, samples, size, size))
        for _ in range(iterations):
            x = inverse @ ((rho * (1 - y) + u) @ B + sigma * z + v)
            wanted = 1 - B @ x + u / rho
            y = wanted - wanted.clamp(0, 1 / (samples * rho))
            z = torch.nn.functional.softshrink(x - v / sigma, l1 / sigma)
            u, v = u - rho * (B @ x + y - 1), v - sigma * (x - z)
            callback((None, z))

    return run
