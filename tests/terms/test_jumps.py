"""A user's term that jumps is not convex, and one whose pieces meet is."""

from itertools import product
from math import inf

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn import functional

import torch_conrap as tc
from tests.support import assert_near, f64, slow_but, uniform

T = tc.terms
OPTIMAL, INVALID = tc.Status.OPTIMAL, tc.Status.INVALID

JUMPS = {
    "on a bound": lambda x: x > 0,
    "on the other bound": lambda x: -1.0 * (x >= 4),
    "down": lambda x: torch.where(x > 3.3, -1.0, 0.0),
    "at one point": lambda x: (x - 0.7).abs() > 0,
    "in a narrow window": lambda x: (x > 3) & (x < 3.001),
    "behind a curve": lambda x: x.exp() > 20,
    "sign": lambda x: torch.sign(x - 3),
    "floor": lambda x: torch.floor(x / 3),
    "ceil": torch.ceil,
    "round": lambda x: torch.round(x / 5),
    "remainder": lambda x: x - x % 1.5,
    "bucketize": lambda x: torch.bucketize(x.contiguous(), x.new_tensor([2.5, 3.5])),
    "table": lambda x: (x[..., None] > x.new_tensor([2.5, 3.5])).sum(-1),
}


def with_fee(x, fee):
    return (x - 2) ** 2 + fee * (x > 0)


def huber(x, centre, width):
    distance = (x - centre).abs()
    return torch.where(distance < width, distance**2 / 2, width * (distance - width / 2))


@pytest.mark.parametrize(("dtype", "least"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
@pytest.mark.parametrize("name", slow_but(JUMPS, "at one point", "round"))
def test_a_jump_on_one_entry_is_invalid(name, dtype, least):
    fee = torch.zeros(3, 5, dtype=dtype)
    fee[1:, 3] = torch.tensor([least, 7])
    term = T.Custom(lambda x, fee: (x - 2) ** 2 + fee * JUMPS[name](x), fee)
    found = tc.solve(term, 1, lower=0, upper=4, on_failure="nan", backend="torch")
    assert found.status.tolist() == [OPTIMAL, INVALID, INVALID]
    assert_near(found.x[0], [0.2] * 5, 1e-6)


def test_the_error_names_the_entry_and_the_points(backend):
    with pytest.raises(tc.InvalidProblemError, match=r"entry 1 jumps: its value goes from 4 at x = 0.0 to 11 at x ="):
        tc.solve(T.Custom(with_fee, f64([0, 7])), 1, lower=0, upper=4, backend=backend)


def test_an_untraced_jump_is_found_in_inference_mode():
    term = T.Custom(lambda x, fee: (x - 2) ** 2 + fee * x.ceil(), f64([0, 1]))
    with torch.inference_mode(), pytest.raises(tc.InvalidProblemError, match="entry 1 jumps"):
        tc.solve(term, 1, lower=0, upper=4)


def test_a_recorded_call_refuses_any_jump_and_an_old_one_those_that_could_change_its_answer():
    def statuses(low, high):
        term = T.Custom(lambda x, low, high: (x - 2) ** 2 + low * (x > 0) + high * (x > 3), low, high)
        return tc.solve(term, 1, lower=0, upper=4, on_failure="nan", backend="torch").status

    low, high = f64([[0, 0], [0, 1e-3], [0, 0], [0, 0]]), f64([[0, 0], [0, 0], [0, -1e-3], [0, 1e-3]])
    program = make_fx(statuses)(low, high)
    assert program(low, high).tolist() == [OPTIMAL, INVALID, INVALID, INVALID]
    (call,) = program.graph.find_nodes(op="call_function", target=torch.ops.torch_conrap.solve.default)
    call.args = call.args[:-1]  # as before format 9
    program.recompile()
    assert program(low, high).tolist() == [OPTIMAL, INVALID, INVALID, OPTIMAL]


def test_a_recorded_call_in_whole_numbers_allows_a_jump_between_them():
    def seats(scale):
        return tc.solve_integer(T.Custom(IN_WHOLE_NUMBERS["a fee in between"], scale, 1.0), 3, backend="torch").x

    assert make_fx(seats)(f64([1, 2]))(f64([2, 1])).tolist() == [1, 2]


class Fee(T.Term):
    fee: torch.Tensor

    def value(self, x):
        return x**2 + self.fee * torch.heaviside(x + 3, torch.zeros_like(x))

    def derivative(self, x):
        return 2 * x


FEE = T.Custom(with_fee, f64([0, 1e-3]))
PLACES = {
    "a subclass": lambda: tc.solve(Fee(f64([0, 1])), 1, backend="torch"),
    "a sum": lambda: tc.solve(T.Quadratic(1e15, 1e15) + FEE, 1, backend="torch"),
    "a usage": lambda: tc.solve(T.Linear(f64([1, 2])), 9, usage=FEE, sense="<=", lower=0, backend="torch"),
    "limits": lambda: tc.solve(FEE, 1, lower=0, upper=4, limits=[tc.Limit([1, 2], at_most=1.2)]),
    "a limit's usage": lambda: tc.solve(T.Linear(f64([1, 2])), lower=0, limits=[tc.Limit(usage=FEE, at_most=9)]),
    "solve_qp": lambda: tc.solve_qp(f64([[2, 1], [1, 2]]), 0, 1, lower=0, upper=4, cost=FEE),
    "a plan": lambda: tc.solve_transport(T.Custom(with_fee, f64([[0, 1], [0, 0]])), 1, 1),
}


@pytest.mark.parametrize("place", slow_but(PLACES, "a subclass", "a sum"))
def test_a_jump_is_invalid_wherever_a_term_is_taken(place):
    with pytest.raises(tc.InvalidProblemError, match="convex"):
        PLACES[place]()


def interpolated_square(x, centre, width):
    whole = torch.floor((x - centre) / width)
    return whole**2 + ((x - centre) / width - whole) * (2 * whole + 1)


def normal_loss(x, centre, width):
    z = (x - centre) / width
    return z * torch.special.ndtr(z) + torch.exp(-(z**2) / 2) / (2 * torch.pi) ** 0.5


CONTINUOUS = {
    "huber": huber,
    "masks": lambda x, c, w: (x > c) * (x - c) ** 2 + (x <= c) * (x * x - 2 * x * c + c * c) * 3,
    "a huge constant": lambda x, c, w: (huber(x, c, w) + 1e9 * w**2) - 1e9 * w**2,
    "softplus": lambda x, c, w: functional.softplus(10 * (x - c) / w),
    "interpolation": interpolated_square,
    "normal loss": normal_loss,
}


@pytest.mark.parametrize("name", slow_but(CONTINUOUS, "huber"))
def test_pieces_that_meet_pass_at_every_scale(name):
    scale = 10 ** uniform(-4, 4, 20, 1)
    centre, width = scale * uniform(-1, 1, 20, 4), scale * uniform(0.3, 1, 20, 1).expand(20, 4)
    # Equal distances from the centres are optimal, by symmetry.
    best = centre + width / 2
    term = T.Custom(CONTINUOUS[name], centre, width)
    found = tc.solve(term, best.sum(-1), lower=-9 * scale, upper=9 * scale, backend="torch")
    assert_near(found.value / term.value(best).sum(-1), torch.ones(20), 1e-5 if "constant" in name else 1e-12)


def test_a_jump_up_onto_a_bound_is_convex_and_has_no_minimum_beside_it():
    term = T.Custom(lambda x, centre: (x - centre) ** 2 + (x <= 0), f64([[1, 2], [-1, 2], [-1, 2]]))
    found = tc.solve(term, f64([3, 1, 0]), lower=0, on_failure="nan", backend="torch")
    assert found.status.tolist() == [OPTIMAL, tc.Status.UNBOUNDED, OPTIMAL]
    assert_near(found.x[::2], [[1, 2], [0, 0]])


def test_a_dent_between_two_probes_shows_in_the_values():
    term = T.Custom(lambda x, depth: x**2 - depth * torch.tanh(1e4 * (x - 2.345)), f64([0, 50]))
    with pytest.raises(tc.InvalidProblemError, match="entry 1 has a dent"):
        tc.solve(term, 1, lower=0, upper=4, backend="torch")


IN_WHOLE_NUMBERS = {
    "a fee": lambda x, a, fee: a * (x - 2) ** 2 + fee * (x > 0),
    "steps": lambda x, a, fee: a * x.ceil() ** 2 - fee * x,
    "a fee in between": lambda x, a, fee: a * x**2 + fee * ((x > 1.2) & (x < 1.8)),
}


@pytest.mark.parametrize(
    ("name", "cap"),
    [("a fee", inf), ("steps", inf), ("a fee in between", inf), pytest.param("steps", 6, marks=pytest.mark.slow)],
)
def test_in_whole_numbers_only_the_unit_steps_count(name, cap):
    cost = IN_WHOLE_NUMBERS[name]
    a, fee, budget = uniform(0.5, 2, 12, 3), uniform(0, 3, 12, 3), torch.arange(12.0).double()
    options = {"backend": "torch"} if cap == inf else {"limits": [tc.Limit(segments=[0, 0, 1], at_most=cap)]}
    found = tc.solve_integer(T.Custom(cost, a, fee), budget, upper=5, on_failure="nan", **options)

    points = f64(list(product(range(6), repeat=3)))[:, None]
    is_allowed = (points.sum(-1) == budget) & (points[..., :2].sum(-1) <= cap)
    best = cost(points, a, fee).sum(-1).masked_fill(~is_allowed, inf).amin(0)
    is_convex = (cost(f64(range(6))[:, None, None], a, fee).diff(n=2, dim=0) >= 0).all(0).all(-1)
    assert is_convex.any()
    assert torch.equal(found.status, torch.where(is_convex, OPTIMAL, INVALID))
    assert_near(found.value[is_convex], best[is_convex])
