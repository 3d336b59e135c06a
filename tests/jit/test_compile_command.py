"""`python -m torchpd compile`, and the notice that recommends it."""

import errno
import logging
import os
import subprocess
import sys
import time
from pathlib import Path

import numba
import pytest
import torch

from torchpd import __main__ as command
from torchpd._jit import cache, first_use, pipeline
from torchpd._jit.compiling import kernel
from torchpd._jit.notice import Notice

SELECTION = "compile", "--family", "tv1d", "--dtype", "float32"
USE = """
import torch, torchpd
from torchpd._jit.pipeline import KernelCompiler
KernelCompiler.compile_extra = None
torchpd.TVDenoise(0.1, ndim=1)(torch.rand(3, 500, requires_grad=True)).sum().backward()
"""


def increment(value):
    return value + 1


@pytest.fixture
def only_job(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_unsaved", [])
    yield lambda job: monkeypatch.setattr(command, "jobs", lambda *_: [("the job", job)])
    logging.getLogger("torchpd").setLevel(logging.NOTSET)


@pytest.mark.slow
def test_after_the_command_another_process_compiles_nothing(tmp_path):
    def run(*arguments):
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        done = subprocess.run([sys.executable, *arguments], env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stderr

    assert run("-m", "torchpd", *SELECTION) == "[1/1] tv1d, float32, anisotropic, series\n"
    run("-W", "error:torchpd", "-c", USE)


def test_a_terminal_gets_a_bar(only_job, monkeypatch, capsys):
    pytest.importorskip("tqdm")
    only_job(lambda: None)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    command.main(SELECTION)
    assert "100%" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm", None)
    command.main(SELECTION)
    assert capsys.readouterr().err == "[1/1] the job\n"


def test_a_folder_that_cannot_be_made(only_job, tmp_path, monkeypatch):
    only_job(pytest.fail)
    (tmp_path / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "file" / "cache"))
    with pytest.raises(SystemExit, match="cannot write the kernel cache"):
        command.main(SELECTION)


def test_a_disk_that_fills_up(only_job, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    only_job(lambda: kernel(increment)(1))
    monkeypatch.setattr(Path, "write_bytes", refuse)
    with pytest.raises(SystemExit, match="No space left"):
        command.main(SELECTION)


def test_a_kernel_that_fails_its_trial(monkeypatch, only_job):
    monkeypatch.setattr(first_use, "_broken", set())
    only_job(lambda: first_use.passes(lambda like: 1 / 0, torch.ones(1)))
    with pytest.raises(SystemExit, match="cannot compile the kernels: division by zero"):
        command.main(SELECTION)


def test_the_notice_comes_once_and_during_the_wait(caplog):
    notice = Notice(patience=0.5)
    with notice.waiting():
        pass
    assert not caplog.records
    with notice.waiting():
        deadline = time.monotonic() + 30
        while not caplog.records and time.monotonic() < deadline:
            time.sleep(0.01)
        assert "python -m torchpd compile" in caplog.text
    with notice.waiting():
        time.sleep(0.1)
    assert [(r.name, r.levelno) for r in caplog.records] == [("torchpd", logging.WARNING)]


def test_only_a_compilation_counts_as_a_wait(only_job, monkeypatch):
    monkeypatch.setattr(pipeline, "_NOTICE", notice := Notice(patience=1000))
    kernel(increment)(1)
    left = notice.patience
    kernel(increment)(1)
    assert notice.patience == left < 1000
