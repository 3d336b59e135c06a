"""A quick run of the differential tests; docs/architecture.md says how to run more."""

import collections
import importlib

import pytest
from versions import builds_models


def test_an_x_that_only_rounding_moves_is_at_rest():
    assert importlib.import_module("differential.imaging").check(129) == "agrees"


@pytest.mark.parametrize(
    ("family", "count"),
    [
        ("qp", 150),
        ("svm", 50),
        ("cones", 200),
        ("general", 25),
        ("imaging", 20),
        ("filters", 16),
        ("complex_sums", 10),
    ],
)
@pytest.mark.slow(keep_every=3)
def test_nothing_is_silently_wrong_and_little_fails(family, count):
    check = importlib.import_module(f"differential.{family}").check
    outcomes = collections.Counter(check(seed) for seed in range(count))
    assert outcomes["agrees, gradient too"] >= 0.3 * count
    assert (
        outcomes["honest failure"] + outcomes["no reference"]
        <= (0.15 if family in ("general", "imaging", "filters", "complex_sums") else 0.05) * count
    )


@pytest.mark.slow
@builds_models
def test_every_atom_is_right_in_random_units():
    check = importlib.import_module("differential.units").check
    outcomes = collections.Counter(map(check, range(93)))
    assert outcomes["right, gradient too"] >= 0.7 * 93
    assert sum(count for name, count in outcomes.items() if "right" not in name) <= 1, outcomes


@pytest.mark.parametrize("seed", [731, 3391, 3476])
@builds_models
def test_units_that_hide_a_whole_constraint(seed):
    assert importlib.import_module("differential.units").check(seed) == "right, gradient too"


# The last five are 256×256.
@pytest.mark.parametrize(
    "seeds", [range(28), [41, 176, 210, 322, 365, 547, 748], [799, 1699, 6499, 9699, 3699]]
)
@pytest.mark.slow(keep_every=4)
def test_a_restated_problem_keeps_its_answer(seeds):
    check = importlib.import_module("differential.restated").check
    outcomes = collections.Counter(map(check, seeds))
    assert outcomes["agrees, gradient too"] >= 0.7 * len(seeds), outcomes
