"""The kernels among threads, forks and caches."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import torch_conrap as tc
from torch_conrap import pytorch_state
from torch_conrap.backends.cpu import compiling, launch, threads


def run(code, **arguments):
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=240, check=False, **arguments
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_importing_the_package_does_not_import_numba():
    assert run("import sys, torch_conrap; print('numba' in sys.modules)").strip() == "False"


@pytest.mark.parametrize("shape", [(300, 200), (1, 300_000)])
def test_the_thread_count_is_followed_and_changes_no_bit(two_threads, shape, monkeypatch):
    y, teams, schedule = torch.randn(shape), [], launch._schedule

    def noting(*arguments):
        job = schedule(*arguments)
        teams.append(job.workers * job.threads if job.length == shape[-1] else 0)
        return job

    monkeypatch.setattr(launch, "_schedule", noting)
    monkeypatch.setattr(launch, "_plans", {})
    together = tc.project_knapsack(y, y.abs(), 9.0)
    torch.set_num_threads(1)
    assert torch.equal(tc.project_knapsack(y, y.abs(), 9.0), together)
    assert [team for team in teams if team] == [2 if threads.FORK_ADDRESS else 1, 1]


@pytest.mark.parametrize("count", [3, 7, 40])
@pytest.mark.parametrize("shape", [(1237, 33), (29, 1500), (1, 17_000), (2, 300_001)])
def test_any_number_of_threads_covers_all_the_work(two_threads, shape, count):
    y, cotangent, found = torch.randn(shape, requires_grad=True), torch.randn(shape), []
    for team in (count, 1):
        torch.set_num_threads(team)
        x = tc.project_capped_simplex(y, 9.0, floor=-0.01)
        found.append(torch.stack([x, *torch.autograd.grad(x, y, cotangent)]))
    assert torch.equal(*found)


def test_several_python_threads_solve_at_once(two_threads):
    def work(y):
        y = y.clone().requires_grad_()
        return torch.autograd.grad(tc.entmax(y).square().sum(), y)[0]

    inputs = [torch.randn(shape) for shape in [(200, 300), (1, 70_000), (3, 5)] * 8]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(work, inputs), map(work, inputs)))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_loader_works_after_the_parent():
    code = """
import torch, torch_conrap as tc
torch.set_num_threads(2)
y = torch.randn(200, 500)
expected = tc.sparsemax(y)
loader = torch.utils.data.DataLoader(
    range(3), num_workers=2, multiprocessing_context="fork", timeout=100, collate_fn=lambda _: tc.sparsemax(y)
)
print([torch.equal(x, expected) for x in loader])
"""
    assert run(code).strip() == "[True, True, True]"


@pytest.mark.slow
def test_the_cache_is_reused_and_an_unwritable_one_is_no_error(tmp_path):
    package = tmp_path / "torch_conrap"
    shutil.copytree(Path(tc.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in the place of a folder stops even root from writing there.
    (blocked := package / "backends/cpu" / "__pycache__").touch()
    code = "import torch_conrap as tc; print(tc.__file__, tc.project_simplex([1, 0.5]).tolist())"
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | {
        "NUMBA_DEBUG_CACHE": "1"
    }

    def solve_with_home(home):
        output = run(code, cwd=tmp_path, env=environment | {"HOME": str(home), "XDG_CACHE_HOME": str(home)})
        assert f"{package / '__init__.py'} [0.75, 0.25]" in output
        return "data saved" in output, "data loaded" in output

    assert solve_with_home(blocked) == (False, False)
    assert solve_with_home(tmp_path / "home") == (True, False)
    assert solve_with_home(tmp_path / "home") == (False, True)


SOLVE = """
y = torch.tensor([1.0, 0.5], requires_grad=True)
x = tc.sparsemax(y)
print(x.tolist(), torch.autograd.grad(x[0], y)[0].tolist())
"""
SOLVED = "[0.75, 0.25] [0.5, -0.5]"


@pytest.mark.slow
def test_a_damaged_cache_is_replaced_and_processors_do_not_share_one(tmp_path):
    def solve(**settings):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"} | settings
        output = run("import torch, torch_conrap as tc; print(tc.project_simplex([1, 0.5]).tolist())", env=environment)
        assert "[0.75, 0.25]" in output
        return "data saved" in output

    solve()
    indices, data = sorted(tmp_path.rglob("*.nbi")), sorted(tmp_path.rglob("*.nbc"))
    for path in (indices[0], *data[1:]):
        path.write_bytes(path.read_bytes()[:40])
    assert solve() and not solve()
    solve(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    assert len([*tmp_path.rglob("*.nbi")]) == 2 * len(indices)


@pytest.mark.slow
def test_a_zip_is_hashed_by_its_sources(tmp_path):
    shutil.copytree(
        Path(tc.__file__).parent, tmp_path / "source/torch_conrap", ignore=shutil.ignore_patterns("__pycache__")
    )
    digests = set()
    for version in "ab":
        (tmp_path / "source/torch_conrap/graph/version.py").write_text(f"# {version}")
        archive = shutil.make_archive(str(tmp_path / "package"), "zip", tmp_path / "source")
        code = f"from {compiling.__name__} import __file__, _source_digest; print(__file__, _source_digest())"
        digests.add(run(code, cwd=tmp_path, env=os.environ | {"PYTHONPATH": archive}))
    assert len(digests) == 2 and all(".zip" in digest for digest in digests)


def test_it_solves_with_numba_switched_off():
    assert SOLVED in run("import torch, torch_conrap as tc" + SOLVE, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})


@pytest.mark.parametrize("gone", ["", "_SingleLevelFunction", "_has_storage"])
def test_it_solves_without_private_names_of_pytorch(gone):
    code = f"""
import pkgutil, torch
resolve = pkgutil.resolve_name
pkgutil.resolve_name = lambda name: resolve(name + "_gone" * name.endswith({gone!r}))
import torch_conrap as tc, {pytorch_state.__name__} as pytorch_state
assert pytorch_state.MISSING
"""
    assert SOLVED in run(code + SOLVE)


@pytest.mark.parametrize(
    ("backends", "device"), [("cpu:gloo,cuda:nccl", "cpu"), ("cuda:nccl", "cuda"), ("xpu:xccl", "xpu")]
)
def test_ranks_agree_on_a_device_that_their_group_serves(backends, device, monkeypatch):
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda _: backends)
    assert pytorch_state.device_of_group(None).type == device
