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
