"""Each operation of a graph, compiled into a kernel."""

import pytest
import torch

import torch_conrap as tc
from tests.graph.arguments import assert_agree, by_pytorch, formulas, pairs
from tests.support import uniform
from torch_conrap.backends import tasks
from torch_conrap.backends.cpu import launch
from torch_conrap.frontend.posing import pose
from torch_conrap.graph.symbols import apply


def every_operation(problem, _):
    results = formulas(problem.named("objective.point"), problem.named("b"), apply)
    return problem.reduction().total_and_store(None, results)[1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_operations_agree_with_pytorch(dtype):
    largest = 80 if dtype == torch.float32 else 700
    spread = [uniform(-largest, largest, 500), uniform(-1, 2, 500), (uniform(-largest - 20, 2, 500)).exp()]
    a, b = torch.cat([pairs(dtype), torch.stack([torch.cat(spread), uniform(-1, 1, 1500)]).to(dtype)], 1)
    problem = pose(tc.terms.SquaredDistance(a), 1.0, {})
    found, _ = launch.run(tasks.Task(every_operation, problem.statement), problem, problem.operands | {"b": b})
    expected = by_pytorch(a.double(), b.double())
    assert_agree(found, {op: value.to(dtype) for op, value in expected.items()})
