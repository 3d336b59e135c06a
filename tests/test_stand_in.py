"""The tests in `devices`, on the stand-in accelerator. It needs a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch.utils.backend_registration as registration

# One problem for each layer at its default options; on a GPU, `make gpu-check` runs many more.
LAYERS = ["qp", "svm", "second_order", "denoising", "deblurring", "lasso", "lalm", "ladmm"]
CHOSEN = [
    *(
        f"test_against_cpu.py::test_converged_solves[{name}-auto]"
        for name in [*LAYERS, "small_tgv"]
    ),
    *(f"test_against_cpu.py::test_unrolled[{name}-0]" for name in [*LAYERS, "tgv"]),
    "test_against_cpu.py::test_learned_steps_of_lalm_are_the_cpus_in_float64_and_warn_in_float32",
    "test_staying.py::test_a_move_is_logged_once_with_its_remedy",
    "test_staying.py::test_models_stay[2-torch-True]",
    "test_staying.py::test_models_stay[4096-auto-False]",
]


def test_every_layer_on_an_accelerator(request):
    if not hasattr(registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("older torch has no devices written in Python")
    chosen = CHOSEN + ["test_staying.py"] * request.config.getoption("--all")
    tests = [f"{Path(__file__).with_name('devices')}/{name}" for name in chosen]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "devices.stand_in", "--device=twin"]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
    done = subprocess.run([*command, *tests], env=env, capture_output=True, text=True)
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout + done.stderr
