"""The kernels on a GPU, or without one in Triton's interpreter."""

import warnings
from math import inf, nan

import pytest
import torch

import torch_conrap as tc
from tests.backends.cpu.test_instructions import every_operation
from tests.backends.triton.cases import CALLS
from tests.graph.arguments import assert_agree, by_pytorch, pairs
from tests.integration import test_contract
from tests.support import assert_near, budget_error, sorted_simplex
from torch_conrap.backends import dispatch, tasks
from torch_conrap.backends.triton import instructions, launch, probation
from torch_conrap.frontend.posing import pose

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def both_passes(call, y, **options):
    x = call(y := y.detach().requires_grad_(), **options)
    cotangent = torch.arange(x.numel(), device=x.device).view(x.shape).sin().to(x.dtype)
    return torch.stack([x.detach(), torch.autograd.grad(x, y, cotangent)[0]]).cpu()


def assert_like_tensors(call, y, tolerance, **options):
    found = both_passes(call, y.to(DEVICE), backend="triton", **options)
    assert_near(found, both_passes(call, y.to(DEVICE), backend="torch", **options), tolerance)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Make "auto" take Triton wherever the tensors are."""
    monkeypatch.setattr(dispatch, "backend_for", lambda statement, _: dispatch.BACKENDS["triton"])
    monkeypatch.setattr(probation, "_verdicts", {})


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_operations_agree_with_pytorch(dtype):
    a, b = pairs(dtype).to(DEVICE)
    problem = pose(tc.terms.SquaredDistance(a), 1.0, {"backend": "triton"})
    found = dispatch.BACKENDS["triton"].evaluate(tasks.Task(every_operation, problem.statement), problem, {"b": b})
    assert_agree(found, {op: value.to(dtype) for op, value in by_pytorch(a.double(), b.double()).items()})


@pytest.mark.parametrize(
    ("name", "dtype", "tolerance"),
    [(name, torch.float32, 1e-5) for name in CALLS]
    + [(name, torch.float64, 1e-11) for name in ("entmax 1.3", "soft top-k", "knapsack", "l1 ball", "sum")],
)
def test_values_and_gradients_are_those_of_tensors(name, dtype, tolerance):
    y, mask = torch.randn(6, 9, dtype=dtype), torch.rand(6, 9, device=DEVICE) < 2
    y[1, 0], mask[2], mask[3, :3] = nan, False, False
    assert_like_tensors(CALLS[name], y, tolerance, mask=mask)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(dtype):
    assert_like_tensors(tc.entmax, torch.randn(4, 9).to(dtype), 4 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("n", [1, 300, 4097, pytest.param(262_144, marks=pytest.mark.slow)])
def test_rows_of_every_length(n):
    y = torch.stack([0.01 * torch.randn(n), 1e8 + 8 * torch.randn(n).round()])[: 1 if n > 5000 else 2]
    x = tc.sparsemax(y.to(DEVICE), backend="triton").cpu()
    assert_near(x, sorted_simplex(y), 1e-6)
    assert max(budget_error(row, 1.0) for row in x) <= 1e-6


@pytest.mark.parametrize(
    ("name", "n", "dtype"),
    [("sparsemax", 9, torch.float16), ("entmax 1.5", 9, torch.bfloat16), ("capped simplex", 4097, torch.float32)],
)
def test_kernels_touch_nothing_of_the_batchs_size_but_inputs_and_results(name, n, dtype, launches):
    both_passes(CALLS[name], torch.randn(1, n, device=DEVICE).to(dtype), backend="triton")
    columns = [[each for each in variant.recipe.columns if each.per_entry] for variant in launches]
    assert [sum(not each.is_input for each in own) for own in columns] == [1, 1]
    assert {each.dtype for own in columns for each in own} == {dtype}


def test_long_rows_that_need_the_careful_search():
    y = torch.stack([torch.randn(4100), 1e8 + 8 * torch.randn(4100).round()]).to(DEVICE)
    for budget in (0.0, 700.5):  # the first is on the edge
        found, expected = (tc.project_capped_simplex(y, budget, backend=each) for each in ("triton", "torch"))
        assert_near(found.cpu(), expected.cpu(), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["simplex", "entmax", "top-k", "solve", "entmax loss"])
@pytest.mark.parametrize(
    "check",
    [
        test_contract.test_vmap_works_over_any_argument,
        test_contract.test_it_compiles_to_one_graph_for_all_shapes,
        test_contract.test_inference_mode_and_checkpointing,
        test_contract.test_strided_empty_and_single_entry_input,
    ],
)
def test_the_contract_of_the_layers(check, name, as_on_a_gpu, launches):
    with warnings.catch_warnings(), torch.device(DEVICE):
        warnings.filterwarnings("error", "torch_conrap")
        check(test_contract.LAYERS[name]())
    assert launches


def test_any_dim_and_broadcast_takes_one_launch_each_way(launches):
    y, budget = torch.randn(2, 5, 3, 4), 1 + torch.rand(2, 1, 1, 4, device=DEVICE)
    y[0, 1, 0, 0] = -inf
    assert_like_tensors(lambda y, **o: tc.project_simplex(y, budget, dim=1, **o), y, 1e-6)
    assert len(launches) == 2


@pytest.mark.parametrize(
    ("call", "waits"),
    [
        (tc.sparsemax, 0),
        (CALLS["entmax 1.3"], 0),
        (lambda y, **o: tc.project_simplex(y, 2.5, **o), 0),
        (lambda y, **o: tc.project_capped_simplex(y, on_failure="nan", **o), 0),
        (tc.project_capped_simplex, 1),
    ],
)
def test_the_host_waits_only_where_an_error_is_possible(call, waits, monkeypatch):
    y, reads, copy = torch.randn(3, 9, device=DEVICE), [], torch.Tensor.cpu
    monkeypatch.setattr(torch.Tensor, "cpu", lambda self: (reads.append(self.dtype), copy(self))[1])
    monkeypatch.setattr(launch, "run", lambda *arguments, run=launch.run: (run(*arguments), reads.clear())[0])
    call(y, backend="triton")
    assert len(reads) == waits


def test_failures_raise():
    y = torch.randn(3, 9, device=DEVICE)
    with pytest.raises(tc.InfeasibleError, match="0 to 9"):
        tc.project_capped_simplex(y, 10.0, backend="triton")
    with pytest.raises(tc.InfeasibleError, match="-1"):
        tc.project_simplex(y, -1.0, backend="triton")
    with pytest.raises(tc.InvalidProblemError, match="alpha"):
        tc.entmax(y, 0.5, backend="triton")
    with pytest.raises(ValueError, match=r"triton.*segments"):
        tc.sparsemax(y, segments=[0] * 9, backend="triton")


def test_it_works_under_compile():
    compiled = torch.compile(tc.entmax, fullgraph=True, backend="aot_eager")
    y = torch.randn(3, 9, device=DEVICE)
    assert_near(both_passes(compiled, y, backend="triton"), both_passes(tc.entmax, y, backend="torch"), 1e-6)


@pytest.mark.parametrize("loss", [tc.sparsemax_loss, tc.normmax_loss])
def test_auto_trusts_kernels_that_pass_their_check(loss, as_on_a_gpu, launches, monkeypatch):
    y, target = torch.randn(7, 9, device=DEVICE), torch.tensor([0, 1, 2, -100, 4, 5, 6], device=DEVICE)
    with warnings.catch_warnings(action="error", category=UserWarning):
        found = both_passes(lambda y: loss(y, target, reduction="none")[:, None].expand(7, 9), y)
    assert launches and all(probation._verdicts.values())
    monkeypatch.setattr(dispatch, "backend_for", lambda *_: dispatch.TENSORS)
    assert_near(found, both_passes(lambda y: loss(y, target, reduction="none")[:, None].expand(7, 9), y), 1e-5)


@pytest.mark.parametrize("sabotage", ["{} + {} * 1.01", "tl.missing({}, {})"])
def test_auto_drops_a_sabotaged_kernel_with_one_warning(sabotage, as_on_a_gpu, launches, monkeypatch):
    monkeypatch.setitem(instructions._TEMPLATES, "sub", sabotage)
    monkeypatch.setattr(launch, "_written", launch._written.__wrapped__)
    y = torch.randn(7, 9, device=DEVICE)
    with pytest.warns(UserWarning, match="failed its check") as caught:
        results = [tc.sparsemax(y), tc.sparsemax(y)]
    assert len(caught) == 1
    launches.clear()  # they are not meant to compile
    for x in results:
        assert_near(x.cpu(), sorted_simplex(y.cpu()), 1e-6)
