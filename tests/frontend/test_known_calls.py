"""A call of a kind that is known must pose just what validation would, from the values as they are now."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch

import torch_conrap as tc
from tests.support import assert_near
from torch_conrap import terms as T
from torch_conrap.frontend import known_calls, posing, ties

N = 12
IDS = np.arange(N) % 3
NAMES = ["abc"[at] for at in IDS]
KINDS = {
    "tensor": torch.from_numpy,
    "float32": lambda x: torch.from_numpy(x).float(),
    "array": lambda x: x,
    "reversed": lambda x: x[::-1].astype(np.float32),
    "list": lambda x: x.tolist() if x.ndim == 1 else x,
    "number": lambda x: float(x.flat[0]),
}


def limited(*limits, **given):
    return {"limits": list(limits), **given}


def of_p(matrix, **given):
    return {"ties": [ties.of_matrix(matrix, is_factored=False)], **given}


def band(rng):
    return sp.diags([rng.random(N), rng.random(N - 11), rng.random(N - 11)], [0, 11, -11], format="csr")


# Each draws its values anew: `v(*shape)` is of the kind under test, and `rng` gives those that have one kind only.
CALLS = {
    "bounds": lambda v, rng: {"lower": v(N), "upper": v(2, N), "options": {"warm_start": v(2), "mask": v(N) != 0.5}},
    "first axis": lambda v, rng: {"upper": v(N, N), "options": {"dim": 0, "mask": rng.integers(0, 2, (N, 1))}},
    "kink": lambda v, rng: {"usage": T.Absolute(1, v(N)), "sense": "<="},
    "total": lambda v, rng: limited(tc.Limit(v(N), at_least=v(2), at_most=rng.random()), upper=np.ones((2, N))),
    "groups": lambda v, rng: limited(tc.Limit(segments=rng.integers(0, 9, N), at_most=v(1))),
    "labels": lambda v, rng: limited(tc.Limit(segments=NAMES, at_most={rng.choice(NAMES).item(): v(2), "c": 1})),
    "series": lambda v, rng: limited(tc.Limit(segments=NAMES, at_most=pd.Series(rng.random(2), ["b", "a"]))),
    "matrix": lambda v, rng: limited(tc.Limit(matrix=rng.random((2, N)), at_most=v(2), name=rng.choice(NAMES).item())),
    "sparse": lambda v, rng: limited(tc.Limit(matrix=band(rng).tocsc(), at_most=v(N))),
    "full": lambda v, rng: limited(tc.Limit(matrix=sp.csr_matrix(rng.random((2, N), np.float32)), at_most=v(2))),
    "store": lambda v, rng: limited(tc.Limit(cumulative=True, at_least=rng.random(), at_most=v(2, N))),
    "P": lambda v, rng: of_p(rng.choice([np.tril, np.abs, np.cov])(rng.random((N, N))), lower=v(N)),
    "sparse P": lambda v, rng: of_p(band(rng), lower=v(N)),
}


def posed(name, kind, seed):
    rng = np.random.default_rng(seed)

    def value(*shape):
        return KINDS[kind](rng.random(shape))

    given = CALLS[name](value, rng)
    return posing.pose(T.Quadratic(rng.random(N, np.float32), value(N)), value(1), given.pop("options", {}), **given)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_known_call_poses_what_a_new_one_does(name, kind, monkeypatch):
    expected = []
    for seed in range(5):
        known_calls._known.clear()
        expected.append(posed(name, kind, seed))
    for seed in range(5):
        posed(name, kind, seed)
    monkeypatch.setattr(posing, "Arguments", None)
    for seed, new in enumerate(expected):
        known = posed(name, kind, seed)
        assert (known.statement, known.shape, known.layout.dtype) == (new.statement, new.shape, new.layout.dtype)
        assert tuple(known.operands) == known.statement.names
        for operand, value in new.operands.items():
            torch.testing.assert_close(known.operands[operand], value, atol=0, rtol=0)


def test_a_limit_is_read_anew_in_each_call():
    ids, ends, learned = IDS.copy(), {"a": 0.2}, torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    by_ids, by_names = tc.Limit(segments=ids, at_most=np.array([0.2, 1, 1])), tc.Limit(segments=NAMES, at_most=ends)

    def first_group(limit):
        return tc.solve_qp(np.eye(N), 0.0, 1.0, limits=[limit]).x[::3].sum()

    assert_near(first_group(by_ids), 0.2)
    by_ids.at_most[0] = 0.1
    assert_near(first_group(by_ids), 0.1)
    ids[:] = (ids + 1) % 3
    assert_near(first_group(by_ids), 0.45)
    ids[0] = 3
    with pytest.raises(ValueError, match="ids from -1 to num_segments - 1 = 2, got 3"):
        first_group(by_ids)
    assert_near(first_group(by_names), 0.2)
    ends["a"] = 0.1
    assert_near(first_group(by_names), 0.1)
    ends["a"] = learned
    for _ in range(2):
        assert_near(torch.autograd.grad(first_group(by_names), learned)[0], 1.0)
        assert_near(first_group(by_names), learned.detach())
        learned.detach().sub_(0.05)


def test_a_symmetric_p_may_change_before_the_backward_pass():
    matrix, linear = torch.eye(2, dtype=torch.float64), torch.zeros(2, dtype=torch.float64, requires_grad=True)
    x = tc.solve_qp(matrix, linear).x
    matrix.mul_(2)
    assert_near(torch.autograd.grad(x.sum(), linear)[0], [-1, -1])


def test_an_end_from_inference_mode_can_be_saved_for_a_gradient():
    y = torch.ones(2, dtype=torch.float64, requires_grad=True)
    limits = [tc.Limit([1, 0], at_most=0.123)]
    with torch.inference_mode():
        tc.project_simplex(y, limits=limits)
    assert_near(torch.autograd.grad(tc.project_simplex(y, limits=limits)[0], y)[0], [0, 0])


def test_the_default_type_may_change_between_calls():
    before = torch.get_default_dtype()
    try:
        for dtype in (torch.float32, torch.float64):
            torch.set_default_dtype(dtype)
            assert tc.project_simplex([1.0, 2.0]).dtype == dtype
    finally:
        torch.set_default_dtype(before)
