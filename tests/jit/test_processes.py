"""Forks, OpenMP's threads and Ctrl-C, each in a process of its own."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, signals and /proc")


def run(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def test_a_fork_after_a_threaded_operation_and_before_the_import():
    run("""
import os, signal, torch
torch.set_num_threads(2)
torch.rand(1 << 20).exp()
if not os.fork():
    signal.alarm(120)
    import torchpd
    x = torchpd.TVDenoise(0.1, tol=0, max_iter=500)(torch.ones(4, 30, 30))
    os._exit(0 if x.eq(1).all() else 1)
assert os.wait()[1] == 0
""")


def test_few_jobs_leave_the_threads_of_torch_alive():
    run("""
import os, torch
from torchpd._jit.threads import run_jobs
torch.set_num_threads(6)
values = torch.rand(1 << 20)
values.exp()
before = set(os.listdir("/proc/self/task"))
run_jobs(lambda index: None, 2)
values.exp()
assert set(os.listdir("/proc/self/task")) == before
""")


@pytest.mark.slow
def test_ctrl_c_ends_long_solves_and_their_backward():
    run("""
import signal, time, torch, torchpd
torch.set_num_threads(2)
signal.signal(signal.SIGALRM, signal.default_int_handler)

def delay_of_ctrl_c(job, after):
    due = time.monotonic() + after
    signal.setitimer(signal.ITIMER_REAL, after)
    try:
        job()
    except KeyboardInterrupt:
        return time.monotonic() - due
    raise AssertionError("it was not interrupted")

def layer(steps):
    return torchpd.TVDenoise(0.1, tol=0, max_iter=steps, backward="unrolled")

layer(2)(torch.rand(4, 4).requires_grad_()).sum().backward()  # compiles
for shape in ((4, 4), (2, 64, 64), (400, 128, 128)):
    assert delay_of_ctrl_c(lambda: layer(10**9)(torch.rand(shape)), 0.3) < 2, shape
images = torch.rand(2, 256, 256).requires_grad_()
start = time.monotonic()
loss = layer(12_000)(images).sum()
forward = time.monotonic() - start  # the backward pass takes several times as long
assert delay_of_ctrl_c(loss.backward, 0.1) < 0.5 + forward
""")
