"""The gradient is right, or there is an error, whatever happens to the memory that the backward pass reads."""

import gc
import weakref

import pytest
import torch
from torch.autograd.graph import save_on_cpu, saved_tensors_hooks
from torch.utils.checkpoint import checkpoint

import torch_conrap as tc
from tests.support import assert_near, f32

CALLS = {
    "capped": lambda y: tc.project_capped_simplex(y, 3.0, 0.45),
    "capped, on tensors": lambda y: tc.project_capped_simplex(y, 3.0, 0.45, backend="torch"),
    "tiny multiplier": lambda y: tc.solve(tc.terms.SquaredDistance(y, 1e-12), -9.0, sense="<=").x,
    "segments": lambda y: tc.entmax(y, segments=torch.arange(20) % 3, mask=torch.arange(20) != 4),
    "coupled": lambda y: tc.solve_qp(torch.eye(20) + 0.1, y, 3.0, lower=0.0, upper=0.45).x,
}
HOOKS = {
    "rounds and restores": (lambda t: (t.bfloat16() if t.is_floating_point() else t, t.dtype), lambda p: p[0].to(p[1])),
    "narrows": (lambda t: t.half() if t.is_floating_point() else t, lambda t: t),
    "widens all but masks": (lambda t: t if t.dtype == torch.bool else t.double(), lambda t: t),
}


def gradient(x, y, **options):
    return torch.autograd.grad(x, y, torch.arange(x.numel(), dtype=x.dtype).view_as(x).sin(), **options)[0]


@pytest.mark.parametrize("hooks", HOOKS)
@pytest.mark.parametrize("name", CALLS)
def test_hooks_that_round_change_no_gradient(name, hooks):
    y = torch.randn(5, 20, requires_grad=True)
    with saved_tensors_hooks(*HOOKS[hooks]):
        x = CALLS[name](y)
    assert torch.equal(gradient(x, y), gradient(CALLS[name](y), y))


def test_offloading_keeps_second_derivatives():
    y = torch.randn(3, 6, dtype=torch.float64, requires_grad=True)
    with save_on_cpu():
        x = tc.entmax(y)
    found, expected = (gradient(gradient(p, y, create_graph=True), y) for p in (x, tc.entmax(y)))
    assert expected.abs().max() > 0.01
    assert_near(found, expected)


def free(tensor):
    tensor.untyped_storage().resize_(0)
    return tensor


@pytest.mark.parametrize("call", [*CALLS.values(), lambda y: tc.sparsemax_loss(y, torch.zeros(4).long())])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_an_input_without_storage_raises(call, dtype):
    call(torch.randn(5, 20, dtype=dtype)[1:])
    with pytest.raises(RuntimeError, match="must still have its storage"):
        call(free(torch.randn(5, 20, dtype=dtype)[1:]))


@pytest.mark.parametrize("late", [lambda s: s.value, lambda s: s.kkt_residual(), lambda s: s.x.sum().backward()])
def test_storage_that_is_freed_after_the_solve_raises(late, backend):
    upper = torch.ones(4, 9)
    found = tc.solve(tc.terms.SquaredDistance(torch.randn(4, 9, requires_grad=True)), 1.0, upper=upper, backend=backend)
    free(upper)
    with pytest.raises(RuntimeError, match="upper must still have its storage"):
        late(found)


def test_editing_the_status_changes_neither_gradient_nor_value(backend):
    y = f32([1, 0.5, -1]).requires_grad_()
    found = tc.solve(tc.terms.SquaredDistance(y), 1.0, lower=0.0, backend=backend)
    found.status.fill_(tc.Status.INFEASIBLE)
    found.iterations.zero_()
    assert_near(found.value, 0.5625)
    assert_near(torch.autograd.grad(found.x[0], y)[0], [0.5, -0.5, 0])


def live_bytes():
    gc.collect()
    storages = [
        found.untyped_storage()
        for found in gc.get_objects()
        if type(found) is torch.Tensor and found.is_cpu and torch._C._has_storage(found)
    ]
    return sum({storage._cdata: storage.nbytes() for storage in storages}.values())


@pytest.mark.parametrize("checkpointed", [False, True])
def test_a_kept_loss_holds_nothing_of_a_segmented_batch(checkpointed):
    y, ids = torch.randn(100_000, requires_grad=True), torch.randint(20_000, (100_000,))

    def loss(y):
        x = tc.sparsemax(2 * y, segments=ids)
        outputs.append(weakref.ref(x))
        return x.square().sum()

    outputs = []
    loss(y).backward()
    before = live_bytes()
    kept = checkpoint(loss, y, use_reentrant=False) if checkpointed else loss(y)
    if not checkpointed:
        kept.backward()
    assert live_bytes() - before < 10_000
    assert outputs[-1]() is None
