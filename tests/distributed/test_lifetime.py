"""A group that outlives `destroy_process_group` keeps its threads, and those can abort the process at exit."""

import weakref

import pytest
import torch
import torch.distributed as dist

import torch_conrap as tc
from tests.distributed.test_ranks import LOOPBACK
from tests.problem.test_segments import FUNCTIONS
from tests.support import assert_near, normal, uniform


@pytest.fixture
def world(monkeypatch):
    """A weak reference to a group of this one process."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK["GLOO_SOCKET_IFNAME"])
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield weakref.ref(dist.group.WORLD)
    if dist.is_initialized():
        dist.destroy_process_group()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_cache_or_result_keeps_a_destroyed_group(world, name):
    y, each = normal(2, 5).requires_grad_(), uniform(1.1, 2, 2).requires_grad_()
    x = FUNCTIONS[name](y, each, group=world())
    gradients = torch.autograd.grad(x.square().sum(), (y, each), create_graph=True)
    dist.destroy_process_group()
    assert world() is None
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_a_backward_pass_without_its_group_is_an_error(world):
    group = dist.new_group()
    x = tc.sparsemax(normal(2, 5).requires_grad_(), group=group)
    dist.destroy_process_group(group)
    del group
    with pytest.raises(RuntimeError, match="group must outlive"):  # and no sum over the default group
        x.square().sum().backward()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_group_crosses_a_graph_break(world):
    y = normal(2, 5).requires_grad_()
    found = torch.compile(lambda y: tc.sparsemax(y, group=dist.group.WORLD), backend="aot_eager")(y)
    expected = tc.sparsemax(y)
    assert_near(found, expected)
    assert_near(*[torch.autograd.grad(x.square().sum(), y)[0] for x in (found, expected)])
