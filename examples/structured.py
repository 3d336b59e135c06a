"""Constraint matrices that applications bring, as dense float64 tensors."""

import torch


def _eye(size):
    return torch.eye(size, dtype=torch.float64)


def assignment_rules(size):
    """Each row and each column of a size × size matrix sums to 1."""
    entries = _eye(size * size).view(size, size, -1)
    A = torch.cat([entries.sum(1), entries.sum(0)])
    return A, torch.ones_like(A[:, 0])


def sudoku_rules(box):
    """For one variable per row, column and digit; many of the rules depend on others."""
    size = box * box
    entries = _eye(size**3).view(size, size, size, -1)
    boxes = entries.view(box, box, box, box, size, -1).sum((1, 3)).flatten(0, 1)
    A = torch.cat([entries.sum(0), entries.sum(1), entries.sum(2), boxes]).flatten(0, 1)
    return A, torch.ones_like(A[:, 0])


def grid_flow(size):
    """A unit of flow between opposite corners of a grid, along edges that lead down or right."""
    nodes = _eye(size * size).view(size, size, -1)
    down, right = nodes[:-1] - nodes[1:], nodes[:, :-1] - nodes[:, 1:]
    A = torch.cat([down.flatten(0, 1), right.flatten(0, 1)]).T.contiguous()
    return A, nodes[0, 0] - nodes[-1, -1]


def mpc(horizon=50, states=12, inputs=4, batch=16, seed=0):
    """Steering a random, barely stable system to rest, with each (input, next state) a variable."""
    options = {"dtype": torch.float64, "generator": torch.Generator("cpu").manual_seed(seed)}
    drift, gain, first = (
        torch.randn(shape, device="cpu", **options).to(torch.get_default_device())
        for shape in ((states, states), (states, inputs), (batch, states))
    )
    drift = _eye(states) + 0.1 * drift
    drift = drift / torch.linalg.eigvals(drift).abs().max()
    now, before = torch.cat([-gain, _eye(states)], 1), torch.cat([0 * gain, -drift], 1)
    A = torch.kron(_eye(horizon), now) + torch.kron(
        _eye(horizon + 1)[:-1, 1:].T.contiguous(), before
    )
    b = torch.cat([first @ drift.T, first.new_zeros(batch, (horizon - 1) * states)], 1)
    stage = torch.cat([first.new_full((inputs,), 0.1), first.new_ones(states)])
    limit = torch.cat([first.new_full((inputs,), 0.2), first.new_full((states,), 10.0)])
    Q, limit = stage.repeat(horizon).diag(), limit.repeat(horizon)
    return {
        "Q": Q,
        "c": first.new_zeros(batch, len(Q)),
        "A": A,
        "b": b,
        "lower": -limit,
        "upper": limit,
    }
