"""What each rank checks. Every rank draws the same whole problem, solves it alone, and compares its shard."""

import os
import sys
from datetime import timedelta
from math import inf
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.tensor import DTensor, Replicate, Shard, distribute_tensor, init_device_mesh

import torch_conrap as tc
from tests.problem.test_segments import FUNCTIONS
from tests.support import assert_near, f64, normal, uniform


def own(sizes):
    rank = dist.get_rank()
    return slice(sum(sizes[:rank]), sum(sizes[: rank + 1]))


def splits(n):
    """Uneven shards, among them an empty one and one of a single entry."""
    return [[5, n - 5], [0, n], [n - 1, 1]] if dist.get_world_size() == 2 else [[1, 0, n - 1], [4, 2, n - 6]]


def compare(function, y, each, part, **options):
    y, each, cotangent = y.requires_grad_(), each.requires_grad_(), normal(*y.shape)
    expected = function(y, each, **options)
    options |= {"segments": options["segments"][part]} if "segments" in options else {}
    found = function(y[:, part], each, group=dist.group.WORLD, **options)
    assert_near(found, expected[:, part])
    whole, shard = (
        torch.autograd.grad(expected, (y, each), cotangent),
        torch.autograd.grad(found, (y, each), cotangent[:, part]),
    )
    assert_near(shard[0][:, part], whole[0][:, part], 1e-10)
    assert_near(shard[1], whole[1], 1e-10)


def functions():
    for sizes in splits(11):
        for function in FUNCTIONS.values():
            compare(function, normal(2, 11), uniform(1.1, 2, 2), own(sizes))


def segments_and_methods():
    for sizes in splits(11):
        compare(tc.entmax, normal(2, 11), uniform(1.1, 2, 2, 3), own(sizes), segments=torch.arange(11) // 4)
        for method in ("chord", "newton", "pegging"):
            compare(tc.project_capped_simplex, normal(2, 11), uniform(1.1, 2, 2), own(sizes), method=method)


def shared_arguments_and_second_derivatives():
    for sizes in splits(11):
        y, cap, budget = normal(2, 11).requires_grad_(), f64([[0.3], [0.4]]).requires_grad_(), f64(1.7).requires_grad_()

        def derivatives(part, y=y, cap=cap, budget=budget, **options):
            found = tc.solve(tc.terms.Entropy(linear=y[:, part]), budget, upper=cap, **options)
            assert found.kkt_residual().max() < 1e-14
            first = torch.autograd.grad(
                found.x.sin().sum() + (found.value * found.multiplier).sum(), (cap, budget), create_graph=True
            )
            return *first, *torch.autograd.grad(first[0].square().sum() + first[1], (cap, budget))

        for a, b in zip(derivatives(own(sizes), group=dist.group.WORLD), derivatives(slice(None)), strict=True):
            assert_near(a, b, 1e-10)


def failures():
    group, is_last = dist.group.WORLD, dist.get_rank() == dist.get_world_size() - 1
    y = normal(2, 3)
    with pytest.raises(tc.InfeasibleError, match=f"0 to {3 * dist.get_world_size()}"):
        tc.project_capped_simplex(y, [1, 99], group=group)
    with pytest.raises(tc.InvalidProblemError):
        tc.project_capped_simplex(y, floor=torch.full((3,), 2.0 * is_last), group=group)
    with pytest.raises(ValueError, match=r"broadcast|another rank"):
        tc.project_capped_simplex(y, cap=torch.ones(3 + is_last), group=group)
    with pytest.raises(ValueError, match=r"segments|another rank"):
        tc.sparsemax(y, segments=[0, 1, 1 + is_last], num_segments=2, group=group)
    with pytest.raises(ValueError, match="as many problems"):
        tc.sparsemax(y[: 1 + is_last], group=group)
    y[0, 0] = inf if is_last else 0
    assert tc.sparsemax(y, group=group).isnan().all(-1).tolist() == [True, False]


def collectives():
    for n, scale in ((100, 1), (100, 0.01), (100_000, 1), (100_000, 0.01)):
        for dtype in (torch.float32, torch.float64):
            y = (scale * normal(dist.get_world_size(), 2, n))[dist.get_rank()].to(dtype).requires_grad_()
            with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
                x = tc.project_simplex(y, group=dist.group.WORLD)
                forward = spy.call_count
                x.sum().backward()
            assert forward <= 12, (n, scale, dtype, forward)
            assert spy.call_count == forward + 1
            assert max(call.args[0].numel() for call in spy.call_args_list) <= 32


def dtensors():
    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    for placement in (Shard(0), Shard(1), Replicate()):
        for name, function in FUNCTIONS.items():
            if name in ("sparsemax", "capped softmax"):  # their wrappers add a plain tensor to a DTensor
                continue
            y, each, cotangent = normal(5, 7).requires_grad_(), uniform(1.1, 2, 5).requires_grad_(), normal(5, 7)
            sharded = distribute_tensor(y.detach(), mesh, [placement]).requires_grad_()
            found, expected = function(sharded, each), function(y, each)
            assert isinstance(found, DTensor) and found.placements == (placement,)
            assert_near(found.full_tensor(), expected)
            shards, whole = (
                torch.autograd.grad(found.full_tensor(), (sharded, each), cotangent),
                torch.autograd.grad(expected, (y, each), cotangent),
            )
            assert_near(shards[0].full_tensor(), whole[0], 1e-10)
            assert_near(shards[1], whole[1], 1e-10)
        for dim in (0, 1, (0, 1)):
            found, expected = (
                tc.solve(tc.terms.SquaredDistance(point), 1.0, lower=0.0, dim=dim) for point in (sharded, y)
            )
            assert_near(found.x.full_tensor(), expected.x)
            assert_near(found.value.full_tensor(), expected.value)
        ids = torch.tensor([0, 1, 0, 2, 2, 1, 0])
        assert_near(tc.sparsemax(sharded, segments=ids).full_tensor(), tc.sparsemax(y, segments=ids))
        with pytest.raises(tc.InfeasibleError):
            tc.project_capped_simplex(sharded, [1, 1, 1, 1, 99])

        weight = nn.Parameter(sharded.detach().clone())
        optimizer = torch.optim.SGD([weight], 0.1)
        tc.project_after_step(optimizer, [weight], tc.nn.SimplexProjection())
        weight.grad = weight.detach().clone()
        optimizer.step()
        assert_near(weight.full_tensor(), tc.project_simplex(0.9 * tc.project_simplex(y)))


def data_parallel():
    def model():
        torch.manual_seed(1)
        return nn.Sequential(
            nn.Linear(4, 5),
            tc.nn.Entmax(nn.Parameter(torch.tensor(1.4))),
            tc.nn.CappedSimplexProjection(cap=torch.full((5,), 0.4)),
        ).double()

    alone, parallel = model(), nn.parallel.DistributedDataParallel(model())
    inputs = normal(dist.get_world_size(), 6, 4)
    for network, batch in ((alone, inputs), (parallel, inputs[dist.get_rank()])):
        optimizer = torch.optim.SGD(network.parameters(), 0.5)
        for _ in range(3):
            optimizer.zero_grad()
            network(batch)[..., 0].mean().backward()
            optimizer.step()
    for a, b in zip(parallel.parameters(), alone.parameters(), strict=True):
        assert_near(a, b)


SCENARIOS = [
    functions,
    segments_and_methods,
    shared_arguments_and_second_derivatives,
    failures,
    collectives,
    dtensors,
    data_parallel,
]

if __name__ == "__main__":
    store, rank, size = sys.argv[1], *map(int, sys.argv[2:])
    dist.init_process_group("gloo", f"file://{store}", timedelta(seconds=120), size, rank)
    for scenario in SCENARIOS:
        torch.manual_seed(0)
        scenario()
        print(scenario.__name__, flush=True)
    dist.destroy_process_group()
    os._exit(0)  # PyTorch's caches of meshes keep gloo's threads alive, and those may abort a normal exit
