"""The code in the README and the docs, and a short form of each example."""

import configparser
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    "learn_controller": 1,
    "learn_edge_costs": 1,
    "learn_qp_costs": 1,
    "learn_shortest_paths": 1,
    "learn_svm_penalties": 1,
    "learned_cone_schedule": 1,
    "learned_schedule": 1,
    "paper_figures": 6,
    "reconstruct": 1,
    "resnet": 1,
    "smooth_shading": 1,
    "learn_filters": 1,
    "sum_of_terms": 1,
    "weight_map": 1,
}


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page)], ids=lambda p: p.name
)
def test_the_code_of_a_page_runs(page):
    names = {}
    for block in python_blocks(page):
        exec(compile(block, page.name, "exec"), names)
    assert "torchpd" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (file, anchor)


def test_the_oldest_versions_are_those_that_the_package_allows():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    allowed = dict(line.split(">=") for line in config["options"]["install_requires"].split())
    pinned = re.findall(r"(?m)^(\w+)==(.*)\.[*0]$", (ROOT / ".ci" / "oldest.txt").read_text())
    assert dict(pinned) == allowed


def test_every_example_is_run_here():
    listed = re.findall(r"(?m)^\| `(\w+)` \|", (ROOT / "docs" / "examples.md").read_text())
    assert set(listed) | {"paper_figures"} == {*EXAMPLES, "sharded_volume"}


@pytest.mark.cpu_only
@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.slow(keep_every=3)
def test_an_example_draws_its_pictures(name, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
    try:
        with torch.enable_grad():
            runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    finally:
        torch.set_default_dtype(torch.float32)
    assert len(list(tmp_path.glob("*.png"))) == EXAMPLES[name]


@pytest.mark.cpu_only
@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.parametrize(
    ("name", "words"), [("weight_map", "weight map:"), ("sharded_volume", "RMS error 0.")]
)
@pytest.mark.slow
def test_an_example_under_torchrun(name, words, tmp_path):
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    launch += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    script = [ROOT / "examples" / f"{name}.py", "--quick", "--out", tmp_path]
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    done = subprocess.run(
        [sys.executable, *launch, *script], env=env, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(words) == 1
