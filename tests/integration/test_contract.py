"""What every public layer, and ``solve``, does under each feature of PyTorch."""

import copy
import io
import pickle
from math import inf

import pytest
import torch
from torch import func, nn
from torch.utils.checkpoint import checkpoint

import torch_conrap as tc
from tests.support import assert_near, check_derivatives, f64, normal
from torch_conrap.frontend.posing import answer_of, pose
from torch_conrap.integration import adapter


def learned(value):
    return nn.Parameter(f64(value))


def entropy_of(scores):
    return tc.terms.Entropy(linear=-scores)


class Solve(nn.Module):
    def __init__(self, dim=-1):
        super().__init__()
        self.budget, self.weights, self.dim = learned(1.3), learned(1.5), dim

    def forward(self, scores, mask=None):
        found = tc.solve(
            tc.terms.SquaredDistance(scores), self.budget, weights=self.weights, lower=0.0, dim=self.dim, mask=mask
        )
        return found.x * (2 + (found.multiplier + found.value).unsqueeze(self.dim).tanh())


class Portfolio(nn.Module):
    def __init__(self):
        super().__init__()
        self.turnover, self.fee = learned(1.1), learned(0.05)

    def forward(self, scores):
        factor = scores.sin().unsqueeze(-1)
        P = factor * factor.mT + torch.eye(scores.shape[-1], dtype=scores.dtype, device=scores.device)
        limits = [tc.Limit(usage=tc.terms.Absolute(1.0, 0.1), at_most=self.turnover)]
        found = tc.solve_qp(P, -scores, 1.0, lower=0.0, cost=tc.terms.Absolute(self.fee, 0.15), limits=limits)
        return found.x * (2 + (found.multiplier + found.value + found.limit_multipliers[0]).unsqueeze(-1).tanh())


class Limited(nn.Module):
    def __init__(self):
        super().__init__()
        self.end = learned(0.27)

    def forward(self, scores):
        places = torch.arange(scores.shape[-1], device=scores.device)
        groups = tc.Limit(segments=places % 3 - 1, num_segments=2, at_most=self.end)
        return tc.project_simplex(
            scores, limits=[groups, tc.Limit(matrix=places[None].to(scores.dtype) / 8, at_most=self.end)]
        )


class Assignment(nn.Module):
    def __init__(self, row_budget, **options):
        super().__init__()
        self.layer = tc.nn.SoftAssignment(row_budget, temperature=learned(0.7), **options)

    def forward(self, scores):
        return self.layer(torch.stack([scores, scores.sin()], -2))[..., 0, :]


class Seats(nn.Module):
    def __init__(self):
        super().__init__()
        self.end = learned(3.5)

    def forward(self, scores):
        cost = tc.terms.SquaredDistance(3 * torch.stack([scores, scores.sin()], -2))
        return tc.solve_transport(cost, 1, self.end, column_sense="<=", integer=True).x[..., 0, :]


class Sample(nn.Module):
    def __init__(self):
        super().__init__()
        self.end = learned(1.5)

    def forward(self, scores):
        ids = torch.arange(scores.shape[-1], device=scores.device) % 3 - 1
        regions = tc.Limit(segments=ids, num_segments=2, at_most=self.end, name="regions")
        return tc.solve_integer(tc.terms.SquaredDistance(3 * scores), 5, limits=[regions]).x


class WithTarget(nn.Module):
    def __init__(self, loss):
        super().__init__()
        self.loss = loss

    def forward(self, scores):
        return self.loss(scores, torch.zeros_like(scores[..., 0], dtype=torch.int64))


MAPPINGS = {
    "simplex": lambda **o: tc.nn.SimplexProjection(learned(1.3), **o),
    "capped": lambda **o: tc.nn.CappedSimplexProjection(learned(0.9), learned(0.95), **o),
    "knapsack": lambda **o: tc.nn.KnapsackProjection(learned(1.5), f64(1.2), **o),
    "l1": lambda **o: tc.nn.L1BallProjection(learned(1.3), **o),
    "lp": lambda **o: tc.nn.LpBallProjection(learned(0.8), p=3, **o),
    "sparsemax": tc.nn.Sparsemax,
    "entmax": lambda **o: tc.nn.Entmax(learned(1.4), **o),
    "normmax": lambda **o: tc.nn.Normmax(learned(2.5), **o),
    "capped softmax": lambda **o: tc.nn.CappedSoftmax(learned(1.5), floor=0.05, **o),
    "top-k": lambda **o: tc.nn.SoftTopK(learned(0.8), temperature=learned(0.7), **o),
    "allocation": lambda **o: tc.nn.Allocation(entropy_of, learned(1.3), **o),
    "solve": Solve,
}
EXACTLY_DIFFERENTIATED = MAPPINGS | {
    "assignment": lambda: Assignment(learned(0.9)),
    "limits": Limited,
    "portfolio": Portfolio,
    "sparsemax loss": lambda: WithTarget(tc.nn.SparsemaxLoss(reduction="none")),
    "entmax loss": lambda: WithTarget(tc.nn.EntmaxLoss(learned(1.4), reduction="none")),
    "normmax loss": lambda: WithTarget(tc.nn.NormmaxLoss(reduction="none")),
}
LAYERS = EXACTLY_DIFFERENTIATED | {"routing": lambda: Assignment(2, hard=True), "seats": Seats, "sample": Sample}


@pytest.fixture(params=LAYERS)
def layer(request):
    return LAYERS[request.param]()


@pytest.fixture(params=MAPPINGS)
def make(request):
    return MAPPINGS[request.param]


def as_function(layer):
    """Return the layer as a function of its input and parameters, and values for those."""
    names, values = list(dict(layer.named_parameters())), [value.detach() for value in layer.parameters()]
    return lambda y, *rest: func.functional_call(layer, dict(zip(names, rest, strict=True)), y), [normal(3, 5), *values]


def value_and_gradients(call, y, parameters):
    y = y.detach().requires_grad_()
    x = call(y)
    return x, *torch.autograd.grad((x * x.detach().cos()).sum(), [y, *parameters])


def assert_acts_like(other, layer, y, tolerance=1e-11):
    for a, b in zip(*(value_and_gradients(call, y, call.parameters()) for call in (other, layer)), strict=True):
        assert_near(a, b, tolerance)


@pytest.mark.parametrize("name", EXACTLY_DIFFERENTIATED)
def test_both_modes_and_double_backward_match_finite_differences(name):
    function, inputs = as_function(LAYERS[name]())
    check_derivatives(function, *inputs)


def test_vmap_works_over_any_argument(layer):
    function, inputs = as_function(layer)
    for at, value in enumerate(inputs):
        variants = [value, 1.02 * value]
        dims = tuple(-1 if index == at else None for index in range(len(inputs)))
        for mapped in (function, func.grad(lambda *arguments: function(*arguments).square().sum(), at)):
            found = torch.vmap(mapped, dims)(*inputs[:at], torch.stack(variants, -1), *inputs[at + 1 :])
            assert_near(found, torch.stack([mapped(*inputs[:at], one, *inputs[at + 1 :]) for one in variants]))


def test_jacobians_and_hessians_agree_in_every_mode(layer):
    function, inputs = as_function(layer)
    sizes = [value.numel() for value in inputs]
    point = torch.cat([value.flatten() for value in inputs])

    def flat(point):
        return function(*(part.view_as(value) for part, value in zip(point.split(sizes), inputs, strict=True)))

    def scalar(point):
        return flat(point).sin().sum()

    jacobian, hessian = (
        torch.autograd.functional.jacobian(flat, point),
        torch.autograd.functional.hessian(scalar, point),
    )
    assert_near(func.jacrev(flat)(point), jacobian)
    assert_near(func.jacfwd(flat)(point), jacobian)
    for outer in (func.jacrev, func.jacfwd):
        for inner in (func.jacrev, func.jacfwd):
            assert_near(outer(inner(scalar))(point), hessian, 1e-10)


def skip_if_the_compiler_is_too_old(layer):
    if isinstance(layer, Portfolio) and torch.__version__ < "2.13":
        pytest.skip("older compilers cannot follow the value under a cost or a nonlinear limit")


def test_it_compiles_to_one_graph_for_all_shapes(layer):
    skip_if_the_compiler_is_too_old(layer)
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="aot_eager")
    assert_acts_like(compiled, layer, normal(3, 5))
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_acts_like(compiled, layer, normal(4, 7))


@pytest.mark.slow
def test_the_default_compiler_runs_each_kind_of_layer():
    torch.compiler.reset()

    class All(nn.ModuleList):
        def forward(self, y):
            return torch.cat([layer(y).flatten() for layer in self])

    layers = All(
        LAYERS[name]() for name in ("entmax", "top-k", "lp", "solve", "limits", "assignment", "sparsemax loss")
    )
    assert_acts_like(torch.compile(layers, fullgraph=True, dynamic=True), layers, normal(3, 5))


def test_a_compiled_graph_reports_failures():
    compiled = torch.compile(lambda y: tc.project_capped_simplex(y, 9.0), fullgraph=True)
    with pytest.raises(tc.InfeasibleError, match="0 to 5"):
        compiled(normal(3, 5))


def test_options_compile():
    def call(y, ids, mask):
        top = tc.soft_topk(y, 2, hard=True, mask=mask, method=tc.methods.Pegging("DER"))
        return top + tc.entmax(y, segments=ids, num_segments=2) + tc.project_knapsack(y, [1, 2, 3, 4, 5], 2, dim=(0, 1))

    arguments = normal(3, 5), torch.tensor([0, 1, 1, 0, 1]), torch.rand(5) < 0.8
    assert_near(torch.compile(call, fullgraph=True, backend="aot_eager")(*arguments), call(*arguments))
    mapped = torch.vmap(tc.sparsemax)
    assert_near(torch.compile(mapped, fullgraph=True, backend="aot_eager")(arguments[0]), mapped(arguments[0]))


def test_transforms_work_inside_a_compiled_graph_and_around_an_exported_one():
    layer, y, tangent = tc.nn.Entmax(), normal(5), normal(5)

    def derivatives(call, y):
        hessian = func.jacfwd(func.grad(lambda y: call(y).square().sum()))(y)
        return func.jvp(call, (y,), (tangent,))[1], func.jacrev(call)(y), hessian

    compiled = torch.compile(derivatives, fullgraph=True, backend="aot_eager")(layer, y)
    for *found, expected in zip(
        compiled, derivatives(torch.export.export(layer, (y,)).module(), y), derivatives(layer, y), strict=True
    ):
        assert_near(torch.stack(found), expected.expand(2, *expected.shape))


def test_vmap_works_over_masks_and_segments():
    y, masks, ids = normal(5), torch.rand(3, 5) < 0.7, torch.randint(2, (3, 5))

    def gradient(mask, segments):
        return func.grad(lambda y: tc.entmax(y, mask=mask, segments=segments, num_segments=2).square().sum())(y)

    assert_near(torch.vmap(gradient)(masks, ids), torch.stack([*map(gradient, masks, ids)]))


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_is_saved_and_loaded(layer, strict):
    if strict:
        skip_if_the_compiler_is_too_old(layer)
    shapes = ({0: torch.export.Dim("rows"), 1: torch.export.Dim("entries", min=2, max=99)},)
    shapes = (shapes,) if isinstance(layer, tc.nn.Allocation) else shapes  # it takes any number of inputs
    torch.export.save(
        torch.export.export(layer, (normal(3, 5),), dynamic_shapes=shapes, strict=strict), file := io.BytesIO()
    )
    file.seek(0)
    assert_acts_like(torch.export.load(file).module(), layer, normal(4, 7))


SOLUTIONS = {
    "plan": lambda cost, _: tc.solve_transport(cost, 2, 9, column_sense="<="),
    "whole plan": lambda cost, _: tc.solve_transport(cost, 2, 9, column_sense="<=", integer=True),
    "sums": lambda cost, _: tc.solve(cost, 1.0, limits=[tc.Limit(cumulative=True, at_most=1.5)]),
    "whole sums": lambda cost, _: tc.solve_integer(cost, limits=[tc.Limit(cumulative=True, at_most=1)]),
    "groups": lambda cost, ids: tc.solve(cost, 1.0, limits=[tc.Limit(segments=ids, num_segments=3, at_most=0.6)]),
    "matrix": lambda cost, ids: tc.solve(cost, 1.0, limits=[tc.Limit(matrix=ids[None].double(), at_most=0.4)]),
}


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_value_and_a_residual_are_exported_for_all_shapes(name):
    class Reading(nn.Module):
        def forward(self, y):
            found = SOLUTIONS[name](tc.terms.SquaredDistance(y), torch.arange(y.shape[-1]) % 3)
            return found.value + found.kkt_residual()

    shapes = ({0: torch.export.Dim("rows"), 1: torch.export.Dim("entries")},)
    exported = torch.export.export(Reading(), (normal(3, 5),), dynamic_shapes=shapes).module()
    for shape in ((4, 2), (4, 70)):
        assert_acts_like(exported, Reading(), normal(*shape), 1e-9)


@pytest.mark.parametrize("options", [{}, {"backend": "torch"}, {"segments": [1, 0, 1, 1, 0], "mask": [True] * 5}])
def test_the_operators_pass_opcheck(options):
    problem = pose(
        tc.terms.Entropy(linear=normal(3, 5).requires_grad_()), f64([1.0]).requires_grad_(), options, upper=0.8
    )
    given = adapter.to_arguments(problem)
    assert set(torch.library.opcheck(torch.ops.torch_conrap.solve.default, tuple(given)).values()) == {"SUCCESS"}

    answer = [field.detach() for field in answer_of(problem)[:3]]
    wanted = adapter.flags_of(problem.statement, ["objective.linear", "budget"])
    constants = given._replace(tensors=[tensor.detach() for tensor in given.tensors])
    arguments = (answer, [normal(*field.shape) for field in answer[:2]], wanted, *constants)
    assert set(torch.library.opcheck(torch.ops.torch_conrap.solve_backward.default, arguments).values()) == {"SUCCESS"}


def test_meta_tensors_give_shapes(layer):
    expected = layer(normal(3, 5)).shape
    y = normal(3, 5).to("meta").requires_grad_()
    x = layer.to("meta")(y)
    x.sum().backward()
    assert x.is_meta and x.shape == expected and y.grad.shape == y.shape


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast(layer, dtype):
    y = normal(3, 5).to(dtype).requires_grad_()
    expected = value_and_gradients(layer.float(), y.float(), [])
    with torch.autocast("cpu", dtype):
        assert torch.equal(layer(y.float()), expected[0])
        found = value_and_gradients(layer, y, [])
    assert found[0].dtype == (torch.float32 if "Loss" in repr(layer) else dtype) and found[1].dtype == dtype
    assert layer(y).dtype == dtype
    for a, b in zip(found, expected, strict=True):
        assert_near(a, b, 4 * torch.finfo(dtype).eps)


def test_inference_mode_and_checkpointing(layer):
    y = normal(3, 5)
    expected = value_and_gradients(layer, y, [])
    with torch.inference_mode():
        assert torch.equal(layer(y.clone()), expected[0])
    for reentrant in (False, True):
        y = y.detach().requires_grad_()
        x = checkpoint(layer, y, use_reentrant=reentrant)
        (x * x.detach().cos()).sum().backward()
        assert torch.equal(y.grad, expected[1])


@pytest.mark.parametrize("name", LAYERS)
def test_copies_and_state_dicts_carry_everything(name):
    layer, fresh = LAYERS[name](), LAYERS[name]()
    for value in layer.state_dict().values():
        value *= 1.02
    fresh.load_state_dict(layer.state_dict())
    for other in (fresh, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_acts_like(other, layer, normal(3, 5), 0)
    assert all(value.dtype == torch.float32 for value in layer.to(torch.float32).state_dict().values())


def test_strided_empty_and_single_entry_input(layer):
    y = normal(5, 6)[:, ::2].T
    assert torch.equal(layer(y), layer(y.contiguous()))
    for shape in ((0, 5), (3, 1)):
        assert all(result.isfinite().all() for result in value_and_gradients(layer, normal(*shape), layer.parameters()))


def test_any_dim(make):
    y = normal(3, 4, 5)
    assert_near(make(dim=1)(y), make()(y.mT).mT)


def test_masks_and_padding(make):
    layer, y = make(), normal(3, 5)
    mask = torch.tensor([[True] * 5, [True] * 3 + [False] * 2, [False] * 5])
    found = value_and_gradients(lambda y: layer(y, mask=mask), y.masked_fill(~mask, torch.nan), layer.parameters())
    assert_near(found[0][1, :3], layer(y[1, :3]))
    assert all((result[~mask] == 0).all() for result in found[:2])
    assert all(result.isfinite().all() for result in found)
    if "Ball" in type(layer).__name__:  # a ball takes a very low entry for what it is
        return
    for a, b in zip(value_and_gradients(layer, y.masked_fill(~mask, -inf), layer.parameters()), found, strict=True):
        assert_near(a, b)
    if isinstance(layer, (tc.nn.CappedSoftmax, Solve)):  # a floor, or the value, counts finite padding
        return
    for dtype in (torch.float32, torch.float64):
        padded = value_and_gradients(
            layer, y[:2].to(dtype).masked_fill(~mask[:2], torch.finfo(dtype).min), layer.parameters()
        )
        assert_near(padded[0], found[0][:2], 1e-6)
        assert all(result.isfinite().all() for result in padded)
