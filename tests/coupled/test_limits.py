"""Several limits at once."""

import copy
import pickle
from math import inf, nan

import pytest
import torch

import torch_conrap as tc
from tests.coupled.instances import FORMS, OBJECTIVES, disagreement, instance
from tests.support import assert_near, budget_error, check_derivatives, f32, f64, normal, uniform
from torch_conrap.coupled import router
from torch_conrap.coupled.backward import gradients

T, Limit = tc.terms, tc.Limit
PAIRS = [0, 0, 1, 1]


def test_known_answers():
    between = tc.solve(T.SquaredDistance(f64([0.2, 0.1, -0.4])), lower=0, limits=[Limit(at_least=0.9, at_most=1)])
    assert_near(between.x, [0.5, 0.4, 0])
    assert_near(torch.stack([between.multiplier, *between.limit_multipliers]), [0, -0.3])
    capped = tc.solve(
        T.SquaredDistance(f64([0.6, 0.5, 0.1, 0])), 1, lower=0, limits=[Limit(segments=PAIRS, at_most=0.6)]
    )
    assert_near(capped.x, [0.35, 0.25, 0.25, 0.15])
    assert_near(capped.limit_multipliers[0], [0.4, 0])
    assert_near(tc.solve(T.Log(f64([3, 2, 1])), 6, limits=[Limit([2, 1, 1], at_most=7.5)]).x, [1.5, 3, 1.5])
    cumulative = Limit(matrix=[[1, 0, 0], [1, 1, 0]], at_most=[1, 2.5])
    assert_near(tc.project_simplex(f64([3, 1, 2]), 6, limits=[cumulative]), [1, 1.5, 3.5])


def test_without_a_budget_or_limits_each_entry_is_on_its_own():
    found = tc.solve(T.SquaredDistance(f64([-1, 2])), lower=0)
    assert (found.x.tolist(), found.multiplier, found.limit_multipliers) == ([0, 2], 0, ())


def test_a_matrix_alone_can_give_the_number_of_entries():
    die = tc.solve(T.Entropy(), 1, limits=[Limit(matrix=f64([[1, 2, 3, 4, 5, 6]]), at_least=4.5, at_most=4.5)]).x
    assert_near(die, [0.05435, 0.07877, 0.11416, 0.16545, 0.23977, 0.34749], 1e-5)  # Jaynes's loaded die


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_random_problems_agree_with_clarabel(objective):
    for seed, form in enumerate(FORMS):
        assert disagreement(instance(seed, objective, [form, "matrix"][: 1 + seed % 2])) is None, form


@pytest.mark.parametrize("n", [12, 200])
def test_a_few_linear_limits_need_nothing_but_kernels(n, monkeypatch):
    for module in (router, gradients):
        monkeypatch.setattr(module, "Program", lambda _: pytest.fail("it was left to the general method"))
    mask, matrix, caps = torch.arange(n) != 5, uniform(0, 1, 2, n), n / 11 * uniform(1, 1.1, 3, 1, 3)
    matrix[:, 5] = nan
    limits = [Limit(matrix=matrix, at_most=0.12 * n), Limit(segments=torch.arange(n) % 3, at_most=caps)]

    def solve(scores, curvature):
        return tc.solve(T.Quadratic(curvature, -scores), n / 4, lower=0, upper=1, limits=limits, mask=mask)

    inputs = normal(3, 2, n).requires_grad_(), uniform(2, 3, n).requires_grad_()
    found = solve(*inputs)
    assert all(each.any() for each in found.limit_multipliers)
    assert torch.autograd.gradcheck(
        lambda *inputs: solve(*inputs).x, inputs, fast_mode=True, check_undefined_grad=False
    )
    monkeypatch.undo()
    assert found.kkt_residual().max() < 1e-13


def test_what_the_kernels_leave_joins_the_rest_of_the_batch():
    y, curvature, caps = normal(5, 12), uniform(1, 2, 12), f64([1.5, 2, 0.1, 1.5, 1.5])[:, None].expand(5, 3)
    y[1, :9], y[3, 0] = f64([9, 9, 9, 8, 1, 1, -9, -9, -9]), nan  # the first has a group that just reaches its cap

    def both_passes(rows):
        inputs = y[rows].requires_grad_(), curvature.requires_grad_()
        limits = [Limit(segments=torch.arange(12) % 3, at_most=caps[rows])]
        x = tc.solve(T.Quadratic(inputs[1], -inputs[0]), 4, lower=0, upper=1, limits=limits, on_failure="nan").x
        return x, *torch.autograd.grad(x, inputs, torch.arange(12.0).sin().expand_as(x), create_graph=len(rows) == 1)

    for rows in ([0, 1, 2, 3, 4], [0, 1, 2, 4]):
        together, apart = both_passes(rows), list(zip(*[both_passes([row]) for row in rows], strict=True))
        for found, expected in zip(together, (*map(torch.cat, apart[:2]), sum(apart[2])), strict=True):
            assert_near(found, expected)
    assert together[0][1, [0, 3, 6, 9]].tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize("objective", ["distance", "linear", "semidefinite", "low rank"])
@pytest.mark.parametrize("options", [{}, {"feasible": False}, {"bounded": False}], ids=["feasible", "any", "open"])
def test_degenerate_problems_agree_with_clarabel(objective, options):
    for seed in range(8):
        case = instance(seed, objective, ["matrix", "groups", "weighted groups"], degenerate=True, **options)
        assert disagreement(case) is None, seed


IDS = torch.arange(12) % 3
DEGENERATE = {
    "twice": [Limit(segments=IDS, at_most=0.35)] * 2,
    "twice, with other ends": [Limit(IDS, at_most=0.7), Limit(IDS, at_most=0.6)],
    "caps that add up to the budget": [Limit(segments=IDS, at_most=[0.1, 0.2, 0.7])],
    "equalities that do": [
        Limit(matrix=torch.arange(3)[:, None] == IDS, at_least=[0.1, 0.2, 0.7], at_most=[0.1, 0.2, 0.7])
    ],
    "an empty group": [Limit(segments=IDS, num_segments=5, at_least=0.0, at_most=0.4)],
    "a closed group": [Limit(segments=IDS, at_most=[0, 1, 1]), Limit(IDS, at_most=1.4)],
    "a full group": [Limit(segments=IDS, at_least=[1, 0, 0]), Limit(IDS, at_most=1.4)],
    "more limits than entries": [
        Limit(matrix=torch.ones(12, 12).tril().repeat(2, 1), at_most=[(k % 12 + 1) / 12 for k in range(24)])
    ],
    "scales": [Limit(1e8 * (IDS == 0), at_most=1e7), Limit(1e-8 * (IDS == 1).double(), at_least=6e-9)],
    "overlaps": [Limit(segments=IDS, at_most=0.4), Limit(segments=torch.arange(12) // 3, at_least=0.25)],
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_limits_are_met_with_finite_gradients(name, dtype):
    y = normal(20, 12).to(dtype).requires_grad_()
    limits = [copy.copy(limit) for limit in DEGENERATE[name]]
    for limit in limits:
        limit.weights, limit.matrix = (x.to(dtype) if torch.is_tensor(x) else x for x in (limit.weights, limit.matrix))
    for objective in (T.SquaredDistance(y), T.Entropy(linear=y), T.Linear(y)):
        found = tc.solve(objective, 1.0, lower=0.0, upper=0.25, limits=limits)
        assert found.x.dtype == dtype and found.kkt_residual().max() < (1e-12 if dtype == torch.float64 else 3e-7)
        (gradient,) = torch.autograd.grad((found.x * y.detach().cos()).sum(), y)
        assert gradient.abs().max() < 10


@pytest.mark.parametrize(("offset", "scale"), [(1e8, 1.0), (0.0, 1e-9), (0.0, 1e9)])
def test_limits_are_met_at_any_scale(offset, scale):
    y, weights = normal(4, 30), uniform(0, 1, 30)
    limits = [Limit(weights, at_least=1.2 * scale, at_most=1.2 * scale)]
    x = tc.project_simplex((y + offset) * scale, 3 * scale, limits=limits)
    assert max(budget_error(weights * row, 1.2 * scale) for row in x) < 1e-12
    assert_near(x / scale, tc.project_simplex(y, 3, limits=[Limit(weights, at_least=1.2, at_most=1.2)]), 1e-6)


def test_floors_that_exceed_the_budget_by_their_rounding_are_feasible():
    floors = Limit(segments=torch.arange(20) % 10, at_least=torch.full((10,), 0.1))
    for y in (torch.randn(3, 20), normal(3, 20)):
        for limits in ([floors], [floors, floors]):
            assert_near(tc.project_simplex(y, limits=limits).view(3, 2, 10).sum(1), torch.full((3, 10), 0.1), 1e-6)


@pytest.mark.parametrize("others", [[], [Limit(torch.arange(3000.0).sin(), at_most=-20.0)]])
def test_many_groups_need_no_matrix_over_them(others):
    ids = torch.randint(-1, 500, (3000,))
    limits = [Limit(uniform(1, 2, 3000), segments=ids, at_least=-1.0, at_most=2.0), *others]

    def solve(y):
        return tc.solve(T.SquaredDistance(y), 100.0, lower=-1.0, upper=1.0, limits=limits)

    y = normal(2, 3000)
    assert solve(y).kkt_residual().max() < 1e-12
    way, y = normal(2, 3000), y.requires_grad_()
    (gradient,) = torch.autograd.grad(solve(y).x, y, way)  # the Jacobian of a projection is symmetric
    assert_near(gradient, (solve(y + 1e-8 * way).x - solve(y - 1e-8 * way).x) / 2e-8, 1e-3)


@pytest.mark.parametrize("objective", [T.SquaredDistance, lambda y: T.Entropy(linear=-y), T.Linear])
def test_every_input_has_its_derivatives(objective):
    def solve(y, budget, upper, weights, matrix, least, most, floors):
        limits = [
            Limit(matrix=matrix, at_least=least, at_most=most),
            Limit(weights, segments=[0, 1, -1, 0, 1, 1], at_least=floors),
        ]
        found = tc.solve(objective(y), budget, lower=0.0, upper=upper, limits=limits)
        return found.x, found.multiplier, found.value, *found.limit_multipliers

    matrix = normal(2, 6)
    middle = matrix.sum(-1) / 3
    inputs = (
        normal(2, 6),
        f64([2, 2.1]),
        uniform(0.6, 0.7, 6),
        uniform(1, 1.2, 6),
        matrix,
        middle - 0.1,
        middle + 0.1,
        f64([0.75, 1.15]),
    )
    *_, of_rows, of_floors = solve(*inputs)
    assert (of_rows > 0).any() or (of_rows < 0).any()
    assert (of_floors < 0).any()
    check_derivatives(solve, *inputs, fast=True)


USAGES = {
    "kinked": (T.Absolute, 0.5),
    "curved": (lambda scale, centre: T.SquaredDistance(centre, scale), 0.05),
    "a sum": (lambda scale, centre: T.Absolute(0.1, centre) + T.Quadratic(scale), 0.3),
    "traced": (lambda *parameters: T.Custom(lambda x, scale, centre: scale * (x - centre).cosh(), *parameters), 5.05),
}


@pytest.mark.parametrize("name", USAGES)
def test_the_parameters_of_a_usage_have_their_derivatives(name):
    make, end = USAGES[name]

    def solve(y, scale, centre, end):
        found = tc.solve(T.SquaredDistance(y), 1.0, limits=[Limit(usage=make(scale, centre), at_most=end)])
        return found.x, found.value, *found.limit_multipliers

    inputs = normal(2, 5), f64([0.9, 1, 1.1, 1, 1]), uniform(0.15, 0.25, 5), f64(end)
    assert (solve(*inputs)[2] > 0).all()
    check_derivatives(solve, *inputs, fast=True)


def test_a_shared_kink_moves_what_it_holds():
    def solve(held, linear):
        turnover = Limit(usage=T.Absolute(1.0, held), at_most=0.3)
        return tc.solve_qp(torch.eye(6) + 0.2, linear, 1.0, lower=0.0, cost=T.Absolute(0.02, held), limits=[turnover]).x

    held, linear = uniform(0.15, 0.18, 6), normal(6)
    assert (solve(held, linear) == held).any()
    check_derivatives(solve, held, linear)


def test_every_layer_takes_limits():
    y, limits = normal(3, 4), [Limit(segments=PAIRS, at_most=f64([0.1, 2]))]
    pairs = [
        (tc.project_simplex, tc.nn.SimplexProjection, ()),
        (tc.project_capped_simplex, tc.nn.CappedSimplexProjection, (1.0, 0.6)),
        (tc.project_knapsack, tc.nn.KnapsackProjection, (2.0, 1.5)),
        (tc.capped_softmax, tc.nn.CappedSoftmax, (0.6,)),
        (tc.soft_topk, tc.nn.SoftTopK, (2,)),
    ]
    for function, module, arguments in pairs:
        x = function(y, *arguments, limits=limits)
        assert_near(x[:, :2].sum(-1).max(), 0.1)
        assert_near(module(*arguments, limits=limits, dim=0)(y.T), x.T)


def test_a_module_keeps_the_tensors_of_its_limits():
    def make(end):
        turnover = Limit(usage=T.Absolute(1.0, torch.full((4,), 0.25)), at_most=torch.nn.Parameter(torch.tensor(end)))
        return tc.nn.SimplexProjection(limits=[Limit(segments=torch.tensor(PAIRS), at_most=0.7), turnover])

    layer, other, y = make(0.3), make(0.1), f32([3, 1, 0, -1])
    assert list(layer.state_dict()) == ["limits.0.segments", "limits.1.at_most", "limits.1.usage.center"]
    other.load_state_dict(layer.state_dict())
    for each in (other, pickle.loads(pickle.dumps(layer)), torch.export.export(layer, (y,)).module()):
        assert_near(each(y), [0.4, 0.25, 0.25, 0.1], 1e-7)
    layer(y)[0].backward()
    assert_near(layer.limits[1].at_most.grad, 0.5)
    assert_near(tc.nn.Allocation(T.SquaredDistance, limits=[Limit(at_most=1.0)])(y), y - 0.5)


def test_limits_broadcast_and_can_be_mapped():
    y, matrix, ends = normal(2, 1, 5), normal(3, 2, 5), uniform(0.5, 1, 4, 1, 1, 2)

    def project(y, matrix, ends):
        return tc.project_knapsack(y, 1.0, 2.0, limits=[Limit(matrix=matrix, at_most=ends)])

    x = project(y, matrix, ends)
    assert_near(x[3, 1, 2], project(y[1, 0], matrix[2], ends[3, 0, 0]))
    assert_near(torch.vmap(project, (None, 0, None), 2)(y[:, 0], matrix, ends[:, 0]), x)
    check_derivatives(project, y, matrix, ends, fast=True)


def test_masks_padding_and_failures_stay_in_their_own_problem():
    y, weights, ends = (
        f64([3, 1, 2, 0]).repeat(6, 1),
        f64([1, 0, 0, 5]).repeat(6, 1),
        f64([0.1, 0.1, 0.1, -1, nan, 0.1]),
    )
    y[1, 3], weights[1, 3], weights[2, 0], y[5] = -inf, nan, nan, -inf
    inputs = [value.requires_grad_() for value in (y, weights, ends)]
    found = tc.solve(T.SquaredDistance(y), 1.0, lower=0.0, limits=[Limit(weights, at_most=ends)], on_failure="nan")
    assert [tc.Status(code).name for code in found.status.tolist()] == [
        "OPTIMAL",
        "OPTIMAL",
        "NAN_INPUT",
        "INFEASIBLE",
        "NAN_INPUT",
        "EMPTY",
    ]
    assert_near(found.x, [[0.1, 0, 0.9, 0]] * 2 + [[nan] * 4] * 3 + [[0] * 4])
    of_y, of_weights, of_ends = torch.autograd.grad(found.x[:, 0].square().sum(), inputs)
    assert_near(of_ends, [0.2, 0.2, nan, 0, nan, 0])
    assert_near(of_weights[:, 0], [-0.02, -0.02, nan, 0, nan, 0])
    assert of_y[[0, 1, 3, 5]].isfinite().all() and of_weights[1, 3] == 0


@pytest.mark.parametrize(
    ("limits", "error", "words"),
    [
        (
            [Limit(segments=PAIRS, at_least=0.6)],
            tc.InfeasibleError,
            r"the budget \(1\) and limits\[0\] \(groups 0, 1\) cannot all",
        ),
        (
            [Limit([1, 1, 0, 0], at_least=0.5), Limit([0, 1, 2, 3], at_most=9), Limit([2, 2, 0, 0], at_most=0.9)],
            tc.InfeasibleError,
            r"point: limits\[0\] \(at least 0.5\) and limits\[2\] \(at most 0.9\) cannot",
        ),
        (
            [Limit(segments=PAIRS, num_segments=3, at_least=0.1)],
            tc.InfeasibleError,
            r"limits\[0\] \(group 2\) asks for at least 0.1",
        ),
        ([Limit(usage=T.Absolute(1, 1), at_most=2.9)], tc.InfeasibleError, r"budget.*limits\[0\]"),
        ([Limit(segments=PAIRS, at_least=[0, 2], at_most=1)], tc.InvalidProblemError, r"\(group 1\) has at_least = 2"),
        ([Limit(usage=T.Absolute(-1), at_most=1)], tc.InvalidProblemError, r"scale of limits\[0\] must be >= 0"),
        ([Limit(segments=[0, 1, 2], at_most=1)], ValueError, "each of the 4 entries, got 3"),
        ([Limit(segments=[0, 1, 0, -2], at_most=1)], ValueError, "from -1 to num_segments - 1 = 1, got -2"),
        ([Limit(segments=PAIRS, at_most=[1, 1, 1])], ValueError, r"at_most of limits\[0\].*each of the 2 segments"),
        ([Limit(matrix=torch.ones(2, 3), at_most=1)], ValueError, r"\(\.\.\., m, 4\), got \(2, 3\)"),
        ([Limit([1, 2, 3], at_most=1)], ValueError, r"weights of limits\[0\] \(3,\)"),
        ([Limit(at_most=[1, 2, 3])], ValueError, "one value per problem"),
        (Limit(at_most=1), TypeError, r"list of tc.Limit, got Limit\(at_most=1\)"),
    ],
)
def test_bad_limits_are_named(limits, error, words):
    with pytest.raises(error, match=words):
        tc.project_simplex(f64([1, 2, 3, 4]), limits=limits)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Limit(usage=T.Absolute(), at_least=1), "not convex"),
        (lambda: Limit([1, 2], matrix=[[1, 2]]), "weights and matrix"),
        (lambda: tc.solve(T.Log(1.0), sense="<="), "no budget"),
        (lambda: tc.project_simplex([1, 2], None), "budget must be"),
        (lambda: tc.soft_topk([1, 2], 1, hard=True, limits=[Limit()]), "hard=False"),
        (lambda: tc.project_simplex([1, 2], segments=[0, 1], limits=[Limit()]), "option segments"),
        (lambda: tc.project_simplex([1, 2], method="chord", limits=[Limit()]), "'chord'"),
    ],
)
def test_combinations_that_do_not_work_say_so(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_a_gain_without_end_is_unbounded():
    limits = [Limit([1, -1, 0], at_least=0, at_most=1), Limit([0, 0, 1], at_most=1)]
    for objective in (T.Linear(f64([-1, 0.5, -1])), T.Log(f64([1, 2, 3]))):
        with pytest.raises(tc.UnboundedError):
            tc.solve(objective, lower=0.0, limits=limits)


@pytest.mark.parametrize("n", [1, 2049, 40_000])
def test_a_few_rows_of_any_length(n, two_threads):
    y, matrix = normal(2, n), uniform(0, 1, 10, n)
    limits = [Limit(matrix=matrix, at_most=0.1 * matrix.sum(-1))]
    found, expected = (
        tc.project_capped_simplex(y, 0.1 * n, limits=limits, backend=each) for each in ("numba", "torch")
    )
    assert_near(found, expected, 1e-10)


def test_a_usage_may_be_infinite_at_the_answer_without_it():
    x = tc.project_simplex(f64([0.9, 0.5, 0.1]), limits=[Limit(usage=T.Log(1.0), at_most=4.0)])
    assert_near(x, [0.61117, 0.28289, 0.10593], 1e-4)  # by Clarabel
    assert_near(-x.log().sum(), 4.0)


def test_a_concave_usage_is_refused():
    with pytest.raises(tc.InvalidProblemError, match="convex"):
        tc.project_capped_simplex(f64([0.6, 0.5, 0.1]), limits=[Limit(usage=T.Custom(lambda x: -x * x), at_most=-0.6)])


@pytest.mark.parametrize("form", ["dense", "low rank", "separable"])
def test_an_entry_with_next_to_no_curvature_has_its_gradient(form):
    """The sample variance of cash is such a curvature."""
    diagonal = torch.stack([f64([1, 2, 3, tiny]) for tiny in (0, 1e-8, 1e-12, 1e-14, 1e-16, 1e-32)])
    factors, limits = f64([[1], [1], [1], [0]]), [Limit([0, 0, 0, 1], at_most=0.3)]

    def solve(linear):
        if form == "separable":
            return tc.solve(T.Quadratic(diagonal, linear), 1.0, lower=0.0, limits=limits).x
        P = tc.LowRank(diagonal, factors) if form == "low rank" else diagonal.diag_embed() + factors @ factors.T
        return tc.solve_qp(P, linear, 1.0, lower=0.0, limits=limits).x

    assert torch.autograd.gradcheck(solve, f64([-1.1, -1.2, -1.3, -1]).requires_grad_())


def test_a_long_linear_program():
    torch.manual_seed(2)
    costs, matrix = normal(30_000), torch.rand(10, 30_000, dtype=torch.float64)
    found = tc.solve(T.Linear(costs), 3000, lower=0.0, upper=1.0, limits=[Limit(matrix=matrix, at_most=1440.0)])
    assert_near(found.value, -5177.356, 1e-6)  # by HiGHS
