"""Starts gloo ranks on this machine, which run `sharded_checks`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from sharded_checks import CHECKS

pytestmark = [
    pytest.mark.cpu_only,
    pytest.mark.skipif(sys.platform == "win32", reason="names the loopback interface"),
]
HERE = Path(__file__).parent
SLOW = [name for name in CHECKS if name.startswith(("defaults", "other_variants", "a_mesh"))]
ON_THREE = [name for name in CHECKS if name.startswith(("iterates", "gradients", "an_error"))]
RUNS = {
    "two": (2, [name for name in CHECKS if name not in (*SLOW, "gradients_of_input_and_weights")]),
    "three": (3, ON_THREE),
    "the rest on two": (2, [*SLOW, "gradients_of_input_and_weights"]),
    "the rest on three": (3, [name for name in CHECKS if name not in ON_THREE]),
}


def started(count, arguments):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    path = os.pathsep.join(map(str, (HERE, HERE.parent, *sys.path)))  # the package under test
    env = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "PYTHONPATH": path}
    return [
        subprocess.Popen(
            [sys.executable, *arguments(rank)], env=env, stderr=subprocess.PIPE, text=True
        )
        for rank in range(count)
    ]


@pytest.mark.parametrize(("count", "names"), RUNS.values(), ids=RUNS)
@pytest.mark.slow(keep_every=4)
def test_on_several_ranks(count, names, tmp_path):
    script = HERE / "sharded_checks.py"
    ranks = started(count, lambda rank: [script, str(rank), str(count), tmp_path, *names])
    errors = [rank.communicate(timeout=600)[1] for rank in ranks]
    assert [rank.returncode for rank in ranks] == [0] * count, "\n".join(errors)
    assert [path.read_text() for path in tmp_path.glob("*.?")] == ["passed"] * count * len(names)


DYING = """
import os, sys, torch, torchpd, torch.distributed as dist
from leaving import leave
from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh
rank = int(sys.argv[1])
dist.init_process_group("gloo", sys.argv[2], world_size=2, rank=rank)
y = distribute_tensor(torch.rand(8, 8), init_device_mesh("cpu", (2,)), [Shard(0)])
try:
    torchpd.TVDenoise(0.1, backend="torch").solve(y, callback=lambda _: rank and os._exit(7))
except RuntimeError:
    print("raised", file=sys.stderr)
leave()
"""


@pytest.mark.slow
def test_the_others_raise_when_a_rank_dies(tmp_path):
    ranks = started(2, lambda rank: ["-c", DYING, str(rank), (tmp_path / "store").as_uri()])
    errors = [rank.communicate(timeout=120)[1] for rank in ranks]
    assert [rank.returncode for rank in ranks] == [0, 7] and "raised" in errors[0], errors[0]
