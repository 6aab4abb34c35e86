"""A group that outlives `destroy_process_group` keeps its threads, and those can abort the process at exit."""

import weakref

import pytest
import torch
import torch.distributed as dist

import torch_conrap as tc
from tests.distributed.test_ranks import LOOPBACK
from tests.problem.test_segments import FUNCTIONS
from tests.support import assert_near, f64, normal, uniform


@pytest.fixture
def world(monkeypatch):
    """A weak reference to a group of this one process."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK["GLOO_SOCKET_IFNAME"])
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield weakref.ref(dist.group.WORLD)
    if dist.is_initialized():
        dist.destroy_process_group()


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_cache_keeps_a_destroyed_group(world, name, method):
    y, each = normal(2, 5).requires_grad_(), uniform(1.1, 2, 2).requires_grad_()
    torch.autograd.grad(FUNCTIONS[name](y, each, group=world(), method=method).square().sum(), (y, each))
    dist.destroy_process_group()
    assert world() is None


def test_a_solution_keeps_its_group_until_it_is_dropped(world):
    found = tc.solve(tc.terms.SquaredDistance(f64([1, 0.5, -1])), 1.0, lower=0.0, group=world())
    dist.destroy_process_group()
    assert_near(found.value, 0.5625)
    del found
    assert world() is None


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_group_crosses_a_graph_break(world):
    y = normal(2, 5).requires_grad_()
    found = torch.compile(lambda y: tc.sparsemax(y, group=dist.group.WORLD), backend="aot_eager")(y)
    expected = tc.sparsemax(y)
    assert_near(found, expected)
    assert_near(*[torch.autograd.grad(x.square().sum(), y)[0] for x in (found, expected)])
