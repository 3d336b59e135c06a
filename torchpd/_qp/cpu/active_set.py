"""Per-problem work on the Schur complement S = K Q⁻¹ Kᵀ of a QP, kept in one core's cache.

The block of S that belongs to the working set, whose rows are its `members`, is kept as
RᵀR with R upper triangular. Rows join and leave at the cost of a triangular solve, so a guessed
active set is corrected one row at a time, by a dual active-set method, instead of by a new
factorization per round.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..._jit.compiling import helper, kernel
from ..._jit.threads import run_jobs
from ..in_torch.linear import DEPENDENT

Array = np.ndarray
Bounds = tuple[Array, Array, Array]

_U = np.uint64  # spares every access the test for a negative index, so that loops vectorize


@helper
def _subtract(target: Array, factor: float, source: Array, start: int, stop: int) -> None:
    """Subtracts a multiple of `source` from a range of `target`."""
    for i in range(_U(start), _U(stop)):
        target[i] -= factor * source[i]


@helper
def _solve_transposed(R: Array, size: int, vector: Array) -> None:
    """Multiplies the vector by R⁻ᵀ, in place."""
    for i in range(size):
        vector[i] /= R[i, i]
        _subtract(vector, vector[i], R[i], i + 1, size)


@helper
def _solve_upper(R: Array, size: int, vector: Array) -> None:
    """Multiplies the vector by R⁻¹, in place."""
    for i in range(size - 1, -1, -1):
        total, row = 0.0, R[i]
        for j in range(_U(i + 1), _U(size)):
            total += row[j] * vector[j]
        vector[i] = (vector[i] - total) / row[i]


@helper
def _try_append(S: Array, R: Array, members: Array, size: int, row: int, column: Array) -> bool:
    """Makes a row a member unless it depends on them. Leaves R⁻ᵀ·S[members, row] in `column`."""
    for i in range(size):
        column[i] = S[row, members[i]]
    _solve_transposed(R, size, column)
    pivot = S[row, row]
    for i in range(_U(size)):
        pivot -= column[i] * column[i]
    if not pivot > DEPENDENT * S[row, row] or size == len(R):
        return False
    for i in range(size):
        R[i, size] = column[i]
    R[size, size], members[size] = math.sqrt(pivot), row
    return True


@helper
def _remove(R: Array, members: Array, size: int, position: int) -> None:
    """Takes the member at this position out of the working set and of R."""
    for i in range(size):
        row = R[i]
        for j in range(_U(max(position, i - 1)), _U(size - 1)):
            row[j] = row[j + _U(1)]
    for i in range(position, size - 1):  # Givens rotations restore the triangle
        members[i] = members[i + 1]
        upper, lower = R[i], R[i + 1]
        length = math.sqrt(upper[i] * upper[i] + lower[i] * lower[i])
        cosine, sine = upper[i] / length, lower[i] / length
        for j in range(_U(i), _U(size - 1)):
            upper[j], lower[j] = (
                cosine * upper[j] + sine * lower[j],
                cosine * lower[j] - sine * upper[j],
            )


@helper
def _step_until_blocked(
    y: Array, side: Array, members: Array, size: int, move: Array, longest: float
) -> tuple[int, float]:
    """Move the members' multipliers until one reaches zero; returns its position and the step."""
    blocker, length = -1, longest
    for i in range(size):
        row = members[i]
        if side[row] * move[i] < 0 and abs(y[row]) < length * abs(move[i]):
            blocker, length = i, abs(y[row] / move[i])
    if length < math.inf:
        for i in range(size):
            y[members[i]] += length * move[i]
    if blocker >= 0:
        y[members[blocker]] = 0.0
    return blocker, length


@helper
def _most_violated(
    S: Array, bounds: Bounds, y: Array, members: Array, size: int, image: Array, slack: float
) -> int:
    """The row that is furthest outside its bounds in the metric of S, or −1. Sets `image`."""
    free, lower, upper = bounds
    for j in range(len(y)):
        image[j] = free[j]
    for i in range(size):
        _subtract(image, y[members[i]], S[members[i]], 0, len(y))
    for i in range(size):
        image[members[i]] = min(max(image[members[i]], lower[members[i]]), upper[members[i]])
    worst, score = -1, 0.0
    for j in range(len(y)):
        excess = max(image[j] - upper[j], lower[j] - image[j])
        if excess > slack and excess * excess > score * S[j, j]:
            worst, score = j, excess * excess / S[j, j]
    return worst


@helper
def _factorize_guess(
    S: Array, side: Array, y: Array, R: Array, members: Array, spare: Array
) -> int:
    """Makes members of the equalities, then of the rows that have a multiplier. Returns how many.

    A row that depends on earlier ones loses its multiplier.
    """
    size = 0
    for equalities in (True, False):
        for row in range(len(y)):
            if (side[row] == 0) == equalities:
                if (equalities or y[row] != 0) and _try_append(S, R, members, size, row, spare):
                    size += 1
                else:
                    y[row] = 0.0
    return size


@helper
def _move_to_bounds(
    bounds: Bounds, side: Array, y: Array, R: Array, members: Array, size: int, move: Array
) -> None:
    """Sets `move` to the change of the members' multipliers that puts each on its bound."""
    free, lower, upper = bounds
    for i in range(size):
        row = members[i]
        move[i] = free[row] - (upper[row] if side[row] > 0 else lower[row])
    _solve_transposed(R, size, move)
    _solve_upper(R, size, move)
    for i in range(size):
        move[i] -= y[members[i]]


@helper
def _correct(
    S: Array, bounds: Bounds, y: Array, slack: float, R: Array, members: Array, vectors: Array
) -> None:
    """Turns the guess in y into multipliers. Gives up early if the problem looks infeasible."""
    (_, lower, upper), side, move, image = bounds, vectors[0], vectors[1], vectors[2]
    for row in range(len(y)):  # the sign that its multiplier must keep; none for an equality
        side[row] = (2 * (y[row] > 0) - 1) * (lower[row] != upper[row])
    size, joining = _factorize_guess(S, side, y, R, members, move), -1
    for _ in range(10 * len(y) + 10):
        if joining < 0:
            _move_to_bounds(bounds, side, y, R, members, size, move)
            blocker = _step_until_blocked(y, side, members, size, move, 1.0)[0]
            if blocker < 0:
                joining = _most_violated(S, bounds, y, members, size, image, slack)
                if joining < 0 or side[joining] == 0:
                    return
                side[joining] = np.sign(image[joining] - upper[joining])
        elif _try_append(S, R, members, size, joining, move):
            size, joining, blocker = size + 1, -1, -1
        else:  # trade multipliers along the dependency, which leaves x where it is
            _solve_upper(R, size, move)
            for i in range(size):
                move[i] *= -side[joining]
            blocker, length = _step_until_blocked(y, side, members, size, move, math.inf)
            if blocker < 0:
                return
            y[joining] += length * side[joining]
        if blocker >= 0:
            _remove(R, members, size, blocker)
            size -= 1


@kernel
def _correct_some(
    S: Array,
    owners: Array,
    bounds: Bounds,
    y: Array,
    slack: Array,
    memory: tuple[Array, ...],
    job: Array,
) -> None:
    """Corrects the problems whose numbers are in `job`. `owners` has each one's place in S."""
    for k in job:
        own = bounds[0][k], bounds[1][k], bounds[2][k]
        _correct(S[owners[k]], own, y[k], slack[k], *memory)


def correct_multipliers(
    complement: Tensor,
    rank: int,
    bounds: tuple[Tensor, Tensor, Tensor],
    guess: Tensor,
    slack: Tensor,
) -> Tensor:
    """Multipliers y for which free − Sy is within (lower, upper) up to `slack`, unless it gave up.

    `bounds` is (free, lower, upper). The caller verifies the result.
    """
    y, rows = guess.clone(memory_format=torch.contiguous_format), guess.shape[-1]
    ys, *arrays = (part.expand_as(y).contiguous().view(-1, rows).numpy() for part in (y, *bounds))
    S, most = complement.contiguous().view(-1, rows, rows).numpy(), min(rows, rank)
    owners = np.arange(len(S)).reshape(complement.shape[:-2])
    owners, slacks = np.broadcast_to(owners, y.shape[:-1]).flatten(), slack.flatten().numpy()
    jobs = np.array_split(np.arange(len(ys)), min(len(ys), torch.get_num_threads()))

    def job(index: int) -> None:
        memory = np.empty((most, most + 1)), np.empty(rows, np.int64), np.empty((3, rows))
        _correct_some(S, owners, tuple(arrays), ys, slacks, memory, jobs[index])

    run_jobs(job, len(jobs))
    return y
