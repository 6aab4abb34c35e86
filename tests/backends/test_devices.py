import pytest
import scipy.sparse
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import torch_conrap as tc
from tests.support import assert_near

CALLS = {
    "sparsemax": tc.sparsemax,
    "entmax": lambda y, **o: tc.entmax(y, 1.3, **o),
    "top-k": lambda y, **o: tc.soft_topk(y, 2.5, hard=True, **o),
    "ball": lambda y, **o: tc.project_lp_ball(y, p=3, **o),
    "knapsack": lambda y, **o: tc.project_knapsack(y, list(range(9)), 2.0, **o),
    "pegging": lambda y, **o: tc.project_capped_simplex(y, 2.5, method="pegging", **o),
    "breakpoint": lambda y, **o: tc.project_capped_simplex(y, 2.5, method="breakpoint", **o),
    "chord": lambda y, **o: tc.project_capped_simplex(y, 2.5, method="chord", **o),
    "custom": lambda y, **o: tc.solve(tc.terms.Custom(lambda x, y: (x - y).cosh(), y), 1.0, **o).x,
}
GROUPS = tc.Limit(segments=[0, 1, 2] * 3, at_most=0.4)
TURNOVER = tc.Limit(usage=tc.terms.Absolute(1.0, 0.1), at_most=0.5)
THIRDS = tc.Limit(segments=list("abc") * 3, at_most={"a": 2}, name="thirds")
STOCK = tc.Limit(cumulative=True, at_most=range(9))
FEW_NONZEROS = scipy.sparse.eye_array(40, 9)
COUPLED = {
    "groups": lambda y, **o: tc.project_simplex(y, limits=[GROUPS], **o),
    "turnover": lambda y, **o: tc.project_simplex(y, limits=[GROUPS, TURNOVER], **o),
    "engine": lambda y, **o: tc.project_simplex(y, limits=[tc.Limit(matrix=FEW_NONZEROS, at_most=0.3)], **o),
    "smooth engine": lambda y, **o: tc.capped_softmax(y, 1.0, limits=[tc.Limit(matrix=FEW_NONZEROS, at_most=0.2)], **o),
    "dense P": lambda y, **_: tc.solve_qp(y.T @ y + y.new_ones(9).diag(), y.repeat(8, 1), 1.0, lower=0.0).x,
    "learned cap": lambda y, **o: tc.project_simplex(
        y, limits=[tc.Limit(segments=[0, 1, 2] * 3, at_most=y[:, :1] * 0 + 1 / 3)], **o
    ),
    "plan": lambda y, **_: tc.soft_assignment(y, temperature=0.05),
    "scaled plan": lambda y, **_: tc.soft_assignment(
        y.repeat(12, 4) * torch.arange(36, device=y.device)[:, None].sin()
    ),
    "hard plan": lambda y, **_: tc.soft_assignment(y, 2, hard=True),
    "whole plan": lambda y, **_: tc.solve_transport(tc.terms.SquaredDistance(y), 6, 2, integer=True).x,
    "whole groups": lambda y, **o: tc.solve_integer(tc.terms.SquaredDistance(y), 9, limits=[THIRDS], **o).x,
    "whole sums": lambda y, **o: tc.solve_integer(tc.terms.SquaredDistance(9 * y), limits=[STOCK], **o).x,
}
CALLS |= COUPLED
DEVICES = [
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")),
    pytest.param("mps", marks=pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no MPS device")),
]


class Watch(TorchFunctionMode):
    """Notes the types of all tensors made, and counts the reads of a value."""

    def __init__(self):
        super().__init__()
        self.dtypes, self.reads = set(), 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.dtypes |= {leaf.dtype for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)}
        self.reads += function.__name__ in ("item", "tolist", "__bool__", "__int__", "__float__", "nonzero")
        return result


def value_and_gradient(call, y, **options):
    x = call(y.requires_grad_(), **options)
    return x, torch.autograd.grad(x.square().sum(), y)[0]


@pytest.mark.parametrize("name", CALLS)
def test_nothing_is_made_on_the_default_device(name, backend):
    y, backend = torch.randn(3, 9), "auto" if backend == "numba" else backend
    expected = value_and_gradient(CALLS[name], y, backend=backend)
    with torch.device("meta"):
        found = value_and_gradient(CALLS[name], y, backend=backend)
    assert all(map(torch.equal, found, expected))


@pytest.mark.parametrize("name", ["sparsemax", "entmax", "top-k", "ball", "knapsack", "chord", "custom"])
def test_float32_needs_no_float64(name):
    with Watch() as watch:
        value_and_gradient(CALLS[name], torch.randn(3, 9), backend="torch")
    assert torch.float32 in watch.dtypes and torch.float64 not in watch.dtypes


def test_the_host_reads_once_per_step_whatever_the_batch():
    y = torch.randn(500, 40)
    with Watch() as watch:
        found = tc.solve(tc.terms.SquaredDistance(y), 1.0, lower=0.0, backend="torch")
    assert 0 < watch.reads <= found.iterations.max() + 7


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", CALLS)
def test_an_accelerator_agrees_with_the_cpu(device, name):
    y = torch.randn(3, 9)
    for found, expected in zip(
        *(value_and_gradient(CALLS[name], y.to(place, copy=True)) for place in (device, "cpu")), strict=True
    ):
        assert found.device.type == device
        assert_near(found.cpu(), expected, 1e-4)
