"""The code in the README, the manual, the docstrings and the examples runs, and prints what it says."""

import doctest
import importlib
import os
import pkgutil
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_conrap as tc
from tests.distributed.test_ranks import LOOPBACK
from tests.support import slow_but

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted({path.stem for path in ROOT.glob("examples/*.py")} - {"sharded"})


def run_doctests(text, name):
    test = doctest.DocTestParser().get_doctest(text, {"torch": torch, "tc": tc}, name, name, 0)
    return doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test)


def test_docstrings():
    names = [found.name for found in pkgutil.walk_packages(tc.__path__, "torch_conrap.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("triton.offline")]  # needs Triton
    tests = [test for module in modules for test in doctest.DocTestFinder().find(module) if test.examples]
    assert len(tests) > 15
    assert not [test.name for test in tests if run_doctests(test.docstring, test.name).failed]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    assert not run_doctests("\n".join(re.findall(r"```pycon\n(.*?)```", text, re.DOTALL)), page.name).failed
    for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text):
        assert (page.parent / target).exists(), target


def test_the_reference_names_everything_public():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert not [name for module in (tc, tc.terms, tc.methods, tc.nn) for name in module.__all__ if name not in text]


def run(arguments, folder):
    environment = os.environ | LOOPBACK | {"MPLBACKEND": "agg"}
    result = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=400,
        check=False,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("example", slow_but(EXAMPLES, "quickstart"))
def test_an_example_draws_its_picture(example, tmp_path):
    if example == "markowitz":
        pytest.importorskip("skfolio")
    output = run([ROOT / "examples" / f"{example}.py"], tmp_path)
    assert (tmp_path / f"{example}.png").stat().st_size > 1000
    assert not re.search(r"\bnan\b", output)
    if example == "expert_routing":
        by_top_k, with_penalty, by_assignment = map(float, re.findall(r"dropped ([\d.]+)%", output))
        assert by_top_k > with_penalty > by_assignment == 0
    if example == "quickstart":
        learned, at_random = map(float, re.findall(r"pixels: +([\d.]+)%", output))
        assert learned > at_random + 5


def test_the_sharded_example_starts_with_torchrun(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    launch = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        "2",
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        port,
    ]
    assert run([*launch, ROOT / "examples/sharded.py"], tmp_path).count("add up to [1.0, 1.0, 1.0]") == 2
