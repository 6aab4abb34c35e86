"""Training under ``project_after_step`` ends at the optimum within the set, and leaves no trace on the gradients."""

import copy
import gc
import io
import pickle
import weakref
from contextlib import nullcontext
from functools import cache, partial

import cvxpy as cp
import pytest
import torch
from torch import nn, optim

import torch_conrap as tc
from tests.support import assert_near, f32, slow_but

SHAPE = (3, 4)
TARGET = f32([[0.9, 0.5, -0.6, 0.4], [-0.3, 1.2, 0.8, 0.1], [0.6, -0.9, 0.3, 1.0]])
MIXING = f32([[0.7, 0.3, 0.0, -0.2], [0.1, 1.0, 0.4, 0.0], [0.0, -0.3, 1.3, 0.2], [0.3, 0.0, 0.1, 1.6]])
COSTS = f32([1, 2, 3, 0.5])
HALVES = tc.Limit(segments=[0, 0, 1, 1], at_most=[0.3, 0.9])

SETS = {
    "simplex": (tc.project_simplex, lambda x: [x >= 0, cp.sum(x, 1) == 1]),
    "columns": (partial(tc.project_simplex, dim=0), lambda x: [x >= 0, cp.sum(x, 0) == 1]),
    "capped": (tc.nn.CappedSimplexProjection(cap=0.4), lambda x: [x >= 0, x <= 0.4, cp.sum(x, 1) == 1]),
    "knapsack": (tc.nn.KnapsackProjection(COSTS, 1.0), lambda x: [x >= 0, x <= 1, x @ COSTS.numpy() <= 1]),
    "l1": (tc.project_l1_ball, lambda x: [cp.sum(cp.abs(x), 1) <= 1]),
    "l2": (partial(tc.project_lp_ball, p=2), lambda x: [cp.norm(x, 2, axis=1) <= 1]),
    "own ball": (lambda y: y / y.norm().clamp(min=1), lambda x: [cp.norm(x, "fro") <= 1]),
    "own box": (lambda y: y.clamp(0, 0.5), lambda x: [x >= 0, x <= 0.5]),
    "limits": (
        partial(tc.project_simplex, limits=[HALVES]),
        lambda x: [x >= 0, cp.sum(x, 1) == 1, cp.sum(x[:, :2], 1) <= 0.3, cp.sum(x[:, 2:], 1) <= 0.9],
    ),
    "plan": (partial(tc.soft_assignment, sparse=True), lambda x: [x >= 0, cp.sum(x, 1) == 1, cp.sum(x, 0) == 0.75]),
}


class Signs(optim.Optimizer):
    """Steps by the gradient's sign, and clears the gradient."""

    def __init__(self, parameters, **settings):
        super().__init__(parameters, settings)

    def step(self):
        for settings in self.param_groups:
            for weights in settings["params"]:
                weights.detach().sub_(weights.grad.sign(), alpha=settings["lr"])
        self.zero_grad()


class Delegating(optim.Adam):
    def step(self, closure=None):
        return super().step(closure)


class SignedSGD(optim.SGD):
    def step(self):
        for weights in self.param_groups[0]["params"]:
            weights.grad.sign_()
        super().step()


ADAM = partial(optim.Adam, lr=0.03)
OPTIMIZERS = {
    "Adam": ADAM,
    "fused": partial(ADAM, fused=True),
    "foreach": partial(ADAM, foreach=True),
    "amsgrad": partial(ADAM, amsgrad=True),
    "tensor rate": lambda parameters: optim.Adam(parameters, lr=torch.tensor(0.03)),
    "AdamW": partial(optim.AdamW, lr=0.03, weight_decay=1e-3),
    "NAdam": partial(optim.NAdam, lr=0.03),
    "RAdam": partial(optim.RAdam, lr=0.3),
    "Adamax": partial(optim.Adamax, lr=0.1),
    "Adagrad": partial(optim.Adagrad, lr=0.3),
    "Adadelta": partial(optim.Adadelta, lr=10),
    "Adafactor": partial(optim.Adafactor, lr=0.3),
    "RMSprop": partial(optim.RMSprop, lr=0.02),
    "Rprop": optim.Rprop,
    "ASGD": partial(optim.ASGD, lr=0.3),
    "Nesterov": partial(optim.SGD, lr=0.1, momentum=0.9, nesterov=True),
    "own": partial(Signs, lr=0.02),
    "subclass of Adam": partial(Delegating, lr=0.03),
    "subclass of SGD": partial(SignedSGD, lr=0.02),
    **({"Muon": partial(optim.Muon, lr=0.03)} if hasattr(optim, "Muon") else {}),
}


def loss_of(weights, row_scales=1.0):
    return (row_scales * ((weights.float() - TARGET) @ MIXING).square()).sum() / 2


@cache
def optimum(name, decay=0.0):
    x = cp.Variable(SHAPE)
    loss = cp.sum_squares((x - TARGET.numpy()) @ MIXING.numpy()) + decay * cp.sum_squares(x)
    cp.Problem(cp.Minimize(loss), SETS[name][1](x)).solve(solver="CLARABEL")
    return torch.tensor(x.value)


def set_up(make_optimizer=ADAM, name="simplex", dtype=torch.float32):
    weights = nn.Parameter(torch.zeros(SHAPE, dtype=dtype))
    optimizer = make_optimizer([weights])
    return weights, optimizer, tc.project_after_step(optimizer, weights, SETS[name][0])


def plain_step(optimizer, closure):
    closure()
    optimizer.step()


def train(weights, optimizer, loss=loss_of, step=plain_step, steps=300):
    def closure():
        optimizer.zero_grad()
        value = loss(weights)
        value.backward()
        return value.detach()

    schedule = optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        step(optimizer, closure)
        schedule.step()
    return weights


def trained(make_optimizer=ADAM, name="simplex", dtype=torch.float32, **how):
    weights, optimizer, _ = set_up(make_optimizer, name, dtype)
    return train(weights, optimizer, **how)


@pytest.mark.parametrize("name", slow_but(["simplex", "own ball", "own box"], "simplex"))
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_every_optimiser_reaches_the_optimum(optimizer, name):
    assert_near(trained(OPTIMIZERS[optimizer], name), optimum(name), 1e-3)


@pytest.mark.parametrize("name", slow_but(SETS, "columns", "l2", "own ball", "own box"))
def test_adam_reaches_the_optimum_in_every_set(name):
    assert_near(trained(name=name), optimum(name), 1e-4)


@pytest.mark.parametrize("name", ["simplex", "own ball", "own box"])
@pytest.mark.parametrize("line_search", [None, "strong_wolfe"])
def test_lbfgs_reaches_the_optimum_and_returns_the_loss(line_search, name):
    def step(optimizer, closure):
        assert closure() == optimizer.step(closure)

    assert_near(
        trained(partial(optim.LBFGS, line_search_fn=line_search), name, step=step, steps=20), optimum(name), 1e-3
    )


def test_a_linear_loss_leads_to_a_corner():
    assert_near(trained(loss=lambda weights: (weights * COSTS).sum()), [[0, 0, 0, 1]] * 3, 1e-6)


@pytest.mark.parametrize("step", [lambda o, closure: o.step(closure), lambda o, closure: o.step(closure=closure)])
@pytest.mark.parametrize("optimizer", ["Adam", "subclass of Adam"])
def test_a_closure_may_compute_the_gradient(optimizer, step):
    assert torch.equal(trained(OPTIMIZERS[optimizer], step=step, steps=20), trained(steps=20))


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("kind", [optim.Adam, optim.RMSprop, Delegating])
def test_coupled_decay_is_part_of_the_loss(kind, maximize):
    make_optimizer = partial(kind, lr=0.03, weight_decay=0.5, maximize=maximize)
    found = trained(make_optimizer, loss=lambda weights: -loss_of(weights) if maximize else loss_of(weights))
    assert_near(found, optimum("simplex", 0.5), 1e-4)


def test_an_unknown_optimiser_must_say_what_its_decay_means():
    with pytest.raises(ValueError, match=r"weight_decay=0.1.*Signs.*decoupled_weight_decay"):
        trained(partial(Signs, lr=0.02, weight_decay=0.1))
    found = trained(partial(Signs, lr=0.02, weight_decay=0.1, decoupled_weight_decay=True))
    assert_near(found, optimum("simplex"), 1e-3)


@pytest.mark.parametrize("fused", [False, True])
def test_a_grad_scaler_may_scale_and_skip_steps(fused):
    weights, optimizer, _ = set_up(partial(ADAM, weight_decay=0.5, fused=fused))
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**20)
    for step in range(300):
        before = weights.detach().clone()
        overflows = step % 50 == 0
        optimizer.zero_grad()
        scaler.scale(loss_of(weights, torch.inf if overflows else 1.0)).backward()
        scaler.step(optimizer)
        scaler.update()
        if overflows:
            assert_near(weights, before, 1e-7)
    assert_near(weights, optimum("simplex", 0.5), 1e-4)


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_comes_within_a_few_roundings(dtype, fused):
    weights, optimizer, handle = set_up(partial(ADAM, fused=fused), dtype=dtype)
    assert_near(train(weights, optimizer), optimum("simplex"), 4 * torch.finfo(dtype).eps)
    handle.remove()
    assert optimizer.state[weights]["exp_avg"].dtype == dtype


@pytest.mark.parametrize("name", ["simplex", "l2"])
def test_rows_may_differ_in_the_size_of_their_gradients(name):
    assert_near(trained(name=name, loss=partial(loss_of, row_scales=f32([[1e-4], [1], [1e6]]))), optimum(name), 1e-4)


@pytest.mark.parametrize("scale", [1e-25, 1e30])
def test_gradients_may_be_too_large_or_small_to_square(scale):
    assert_near(trained(OPTIMIZERS["own"], loss=partial(loss_of, row_scales=scale)), optimum("simplex"), 1e-3)


def test_a_constant_on_the_simplex_changes_nothing_even_after_a_step_without_gradient():
    weights, optimizer, _ = set_up()
    weights.grad = torch.zeros(SHAPE)
    optimizer.step()
    train(weights, optimizer, lambda weights: loss_of(weights) + 1000 * weights.sum())
    assert_near(weights, optimum("simplex"), 1e-3)


def test_rows_that_are_tied_only_later_are_noticed():
    weights = nn.Parameter(torch.full(SHAPE, 1e-3))
    optimizer = ADAM([weights])
    tc.project_after_step(optimizer, weights, SETS["own ball"][0])
    assert_near(train(weights, optimizer), optimum("own ball"), 1e-4)


def test_noise_does_not_bias_the_answer():
    weights = nn.Parameter(torch.zeros(200, *SHAPE))
    optimizer = ADAM([weights])
    tc.project_after_step(optimizer, weights, tc.project_simplex)
    train(weights, optimizer, lambda w: loss_of(w) + (0.2 * COSTS * torch.randn_like(w) * w).sum(), steps=1000)
    assert_near(weights.mean(0), optimum("simplex"), 1e-2)


def test_a_warm_up_may_start_at_zero_and_groups_have_their_own_rates():
    first, second = nn.Parameter(torch.zeros(SHAPE)), nn.Parameter(torch.zeros(SHAPE))
    optimizer = optim.Adam([{"params": [first]}, {"params": [second], "lr": 0.1}], lr=0.03)
    tc.project_after_step(optimizer, first, SETS["simplex"][0])
    tc.project_after_step(optimizer, second, SETS["own ball"][0])
    schedule = optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(step / 20, 1))
    for _ in range(300):
        optimizer.zero_grad()
        loss_of(first).backward()
        loss_of(second).backward()
        optimizer.step()
        schedule.step()
    assert_near(first, optimum("simplex"), 1e-4)
    assert_near(second, optimum("own ball"), 1e-4)


@pytest.mark.parametrize("name", ["simplex", "columns"])
def test_sparse_gradients_stay_sparse(name):
    def loss(weights):
        return loss_of(nn.functional.embedding(torch.arange(3), weights, sparse=True))

    assert_near(trained(partial(optim.SparseAdam, lr=0.03), name, loss=loss), optimum(name), 1e-4)


def test_two_projections_of_one_tensor_act_as_one():
    weights = nn.Parameter(torch.zeros(SHAPE))
    optimizer = ADAM([weights])
    tc.project_after_step(optimizer, weights, torch.relu)
    tc.project_after_step(optimizer, weights, SETS["own ball"][0])
    x = cp.Variable(SHAPE)
    loss = cp.sum_squares((x - TARGET.numpy()) @ MIXING.numpy())
    cp.Problem(cp.Minimize(loss), [x >= 0, cp.norm(x, "fro") <= 1]).solve(solver="CLARABEL")
    assert_near(train(weights, optimizer), x.value, 1e-4)


@pytest.mark.parametrize(
    ("make_optimizer", "name"),
    [(partial(optim.SGD, lr=0.1, momentum=0.5, weight_decay=0.1), "own ball"), (ADAM, "own box")],
)
def test_steps_that_need_no_help_are_only_projected(make_optimizer, name):
    def step(optimizer, closure):
        plain_step(optimizer, closure)
        weights.detach().copy_(SETS[name][0](weights.detach()))

    weights = nn.Parameter(torch.zeros(SHAPE))
    assert torch.equal(
        trained(make_optimizer, name, steps=40), train(weights, make_optimizer([weights]), step=step, steps=40)
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@pytest.mark.parametrize("fails", [False, True])
def test_the_gradient_reads_as_before_however_the_step_ends(fails, dtype):
    class Failing(optim.Adam):
        def step(self):
            if fails:
                raise ZeroDivisionError
            super().step()

    weights, optimizer, _ = set_up(Failing, dtype=dtype)
    gradient = weights.grad = TARGET.to(dtype, copy=True)
    with pytest.raises(ZeroDivisionError) if fails else nullcontext():
        optimizer.step()
    assert weights.grad is gradient
    assert torch.equal(gradient, TARGET.to(dtype))
    assert optimizer.param_groups[0]["params"][0] is weights


def test_a_nan_gradient_spoils_only_its_own_row():
    found = trained(loss=partial(loss_of, row_scales=f32([[1], [torch.nan], [1]])))
    assert found[1].isnan().all()
    assert_near(found[::2], optimum("simplex")[::2], 1e-4)


def test_tensors_without_gradient_or_owner_are_only_projected():
    idle, stranger = nn.Parameter(torch.zeros(4)), nn.Parameter(torch.zeros(4))
    optimizer = ADAM([idle])
    tc.project_after_step(optimizer, [idle, stranger], tc.project_simplex)
    stranger.grad = COSTS.clone()
    stranger.detach().add_(1)
    optimizer.step()
    assert idle.grad is None
    assert_near(torch.cat([idle, stranger]), [0.25] * 8)


@pytest.mark.parametrize("schedule_first", [False, True])
def test_removing_the_handles_leaves_a_plain_optimiser(schedule_first):
    weights, plain = nn.Parameter(torch.full(SHAPE, 0.25)), nn.Parameter(torch.full(SHAPE, 0.25))
    optimizer = ADAM([weights])
    if schedule_first:
        optim.lr_scheduler.StepLR(optimizer, 1)
    before = optimizer.step
    with tc.project_after_step(optimizer, weights, tc.project_simplex) as handle:
        tc.project_after_step(optimizer, weights, torch.relu).remove()
    handle.remove()
    assert optimizer.step == before
    assert torch.equal(train(weights, optimizer, steps=5), train(plain, ADAM([plain]), steps=5))


def test_a_checkpoint_resumes_bit_for_bit():
    weights, optimizer, _ = set_up()
    train(weights, optimizer, steps=10)
    torch.save((weights, optimizer.state_dict()), file := io.BytesIO())
    saved_weights, state = torch.load(io.BytesIO(file.getvalue()))
    resumed, other, _ = set_up()
    resumed.detach().copy_(saved_weights.detach())
    other.load_state_dict(state)
    for each in (optimizer, other):
        each.param_groups[0]["lr"] = 0.03
    assert torch.equal(train(resumed, other, steps=10), train(weights, optimizer, steps=10))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_copy_of_the_optimiser_and_its_handle_leaves_the_original_alone(clone):
    weights, optimizer, handle = set_up()
    other_weights, other, other_handle = clone((weights, optimizer, handle))
    other_handle.remove()
    assert_near(train(other_weights, other), TARGET, 1e-3)
    assert_near(train(weights, optimizer), optimum("simplex"), 1e-4)


def test_the_optimiser_is_freed_without_the_collector():
    weights, optimizer, handle = set_up()
    weights.grad = TARGET.clone()
    optimizer.step()
    reference = weakref.ref(optimizer)
    gc.disable()
    try:
        del optimizer
        assert reference() is None
    finally:
        gc.enable()
    handle.remove()


@pytest.mark.slow
def test_a_compiled_step_reaches_the_optimum():
    weights, optimizer, _ = set_up()
    step = torch.compile(optimizer.step, backend="aot_eager")
    for _ in range(300):
        optimizer.zero_grad()
        loss_of(weights).backward()
        step()
    assert_near(weights, optimum("simplex"), 1e-4)
