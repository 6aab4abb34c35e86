import atexit
import gc
import os
from contextlib import nullcontext
from importlib.util import find_spec

import pytest
import torch
from hypothesis import HealthCheck, settings

from torch_conrap.backends.triton import launch

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked as slow")
    parser.addoption("--triton", action="store_true", help="run the tests that take a backend on Triton")
    parser.addoption("--compile", action="store_true", help="compile each Triton kernel that is launched, for 3 GPUs")


def pytest_generate_tests(metafunc):
    own = [marker.args[0] for marker in metafunc.definition.iter_markers("parametrize")]
    if "backend" in metafunc.fixturenames and not any("backend" in names for names in own):
        metafunc.parametrize("backend", ["triton"] if metafunc.config.getoption("triton") else ["numba", "torch"])


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("slow") and not config.getoption("slow"):
            item.add_marker(pytest.mark.skip(reason="slow: pass --slow"))
        if item.path.parent.name == "triton" and not find_spec("triton"):
            item.add_marker(pytest.mark.skip(reason="Triton is not installed: pip install triton"))


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: starts a compiler or a new process, or builds many kernels")
    atexit.register(gc.unfreeze)  # or Triton's bindings report the frozen objects as leaks
    if not torch.cuda.is_available():
        os.environ.setdefault("TRITON_INTERPRET", "1")
    if hasattr(config, "workerinput"):  # parallel workers would fight over the cores
        torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _spare_the_collector():
    """The kernels' graphs add up to millions of objects, and each full collection would take seconds over them."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _on_the_gpu_for_triton(request):
    is_wanted = request.config.getoption("triton") and torch.cuda.is_available()
    with torch.device("cuda") if is_wanted else nullcontext():
        yield


@pytest.fixture
def launches(monkeypatch):
    """The Triton kernels that a test launches."""
    variants, run = [], launch._launch
    monkeypatch.setattr(launch, "_launch", lambda variant, *rest: (variants.append(variant), run(variant, *rest)))
    return variants


@pytest.fixture(scope="session")
def compiler():
    from tests.backends.triton.compiler import Compiler

    with (compiler := Compiler()).process:
        yield compiler


@pytest.fixture(autouse=True)
def _compile_what_is_launched(request, launches):
    compiler = request.config.getoption("compile") and request.getfixturevalue("compiler")
    yield
    for variant in launches if compiler else ():
        compiler.check(variant)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)
