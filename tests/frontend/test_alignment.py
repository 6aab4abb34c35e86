"""Labels must agree wherever they overlap, and results and errors carry them."""

import pickle
from math import inf, nan

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr

import torch_conrap as tc
from tests.support import assert_near, normal
from torch_conrap import terms as T

ASSETS = ["a", "b", "c"]
DAYS = ["mon", "tue"]
RETURNS = pd.Series([0.3, 0.1, 0.2], ASSETS)
RISK = pd.DataFrame(np.diag([1.0, 2, 4]), ASSETS, ASSETS)
PANEL = pd.DataFrame([[0.3, 0.1, 0.2], [0.5, 0.4, 0.1]], DAYS, ASSETS)
DAILY = pd.Series([1.0, 2], DAYS)


def along(labelled, axis):
    """Take an argument as it is, or with one axis reversed."""
    return labelled if axis is None else labelled.iloc[::-1] if axis == 0 else labelled.iloc[:, ::-1]


def limited(limit):
    return tc.project_simplex(RETURNS, limits=[limit])


CALLS = {
    "linear": (lambda x: tc.solve_qp(RISK, x, 1).x, RETURNS, 0),
    "index of P": (lambda x: tc.solve_qp(x, 0, 1).x, RISK, 0),
    "columns of P": (lambda x: tc.solve_qp(x, RETURNS, 1).x, RISK, 1),
    "factors": (lambda x: tc.solve_qp(tc.LowRank(1.0, x), RETURNS, 1).x, PANEL.T, 0),
    "center": (lambda x: tc.solve_qp(RISK, 0, 1, cost=T.Absolute(0.1, x)).x, RETURNS, 0),
    "cap": (lambda x: tc.project_capped_simplex(RETURNS, cap=x), RETURNS + 0.3, 0),
    "mask": (lambda x: tc.sparsemax(RETURNS, mask=x), RETURNS > 0.15, 0),
    "segments": (lambda x: tc.sparsemax(PANEL.T, dim=0, segments=x), pd.Series([0, 0, 1], ASSETS), 0),
    "budget": (lambda x: tc.project_simplex(PANEL, x), DAILY, 0),
    "index of budget": (lambda x: tc.project_simplex(PANEL.T, x, dim=0), DAILY, 0),
    "radius": (lambda x: tc.project_lp_ball(PANEL, x, p=3), DAILY, 0),
    "index of weights": (lambda x: tc.project_knapsack(PANEL, x, 0.1), PANEL, 0),
    r"weights\[1\]": (lambda x: tc.project_knapsack(PANEL, [RETURNS, x], 0.1), RETURNS, 0),
    r"weights of limits\[0\]": (lambda x: limited(tc.Limit(x, at_most=0.2)), RETURNS, 0),
    r"segments of limits\[0\]": (lambda x: limited(tc.Limit(segments=x, at_most=0.6)), pd.Series([0, 0, 1], ASSETS), 0),
    r"matrix of limits\[0\]": (lambda x: limited(tc.Limit(matrix=x, at_most=0.3)), PANEL, 1),
    r"at_most of limits\[0\]": (lambda x: limited(tc.Limit(matrix=PANEL, at_most=x)), DAILY, 0),
    "row_budget": (lambda x: tc.soft_assignment(PANEL, x), DAILY, 0),
    "column_budget": (lambda x: tc.soft_assignment(PANEL, DAILY, x), RETURNS * 5, 0),
    "target": (lambda x: tc.sparsemax_loss(PANEL, x), pd.Series([0, 1], DAYS), 0),
    "columns of target": (lambda x: tc.sparsemax_loss(PANEL, x), PANEL, 1),
    "index of ": (lambda x: tc.solve(T.Custom(lambda x, a: a * x.cosh(), x), 1, upper=RETURNS + 1).x, RETURNS, 0),
}


@pytest.mark.parametrize("name", CALLS)
def test_labels_in_another_order_are_refused_and_equal_ones_change_nothing(name):
    call, argument, axis = CALLS[name]
    assert torch.equal(call(argument), call(argument.to_numpy()))
    with pytest.raises(ValueError, match=rf"{name}.* must have the same labels .* position 0 .*reindex"):
        call(along(argument, axis))


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (pd.Series([1.0, 1, 1], ["a", "b", "d"]), "position 2 they have 'c' and 'd'"),
        (pd.Series([1.0, 1], ["a", "b"]), "position 2 they have 'c' and no label"),
        (pd.Series([1.0], ["a"]), "position 1 they have 'b' and no label"),
    ],
)
def test_the_error_names_both_arguments_and_the_first_difference(other, difference):
    with pytest.raises(ValueError, match=f"the index of y and the index of weights .* {difference}"):
        tc.project_knapsack(RETURNS, other, 1)


def test_a_series_sorted_by_value_keeps_its_numbers_as_labels():
    plain = RETURNS.reset_index(drop=True)
    with pytest.raises(ValueError, match="position 0 they have 0 and 1"):
        tc.project_knapsack(plain, plain.sort_values(), 1)


def test_arguments_with_no_label_in_common_stay_positional():
    assert_near(tc.solve_qp(RISK, pd.Series([0.0, 0, 0]), 7).x, [4, 2, 1])
    assert_near(tc.project_simplex(pd.DataFrame(np.zeros((2, 4))), pd.DataFrame([4.0, 8])), [[1] * 4, [2] * 4])
    assert_near(tc.project_simplex(pd.DataFrame(np.zeros((2, 4))), pd.Series([4.0, 8])), [[1] * 4, [2] * 4])
    groups = tc.Limit(segments=pd.Series([0, 0, 1]), at_most=pd.Series([0.2, 1]))
    assert_near(tc.project_simplex(pd.Series([0.0, 0, 0]), limits=[groups]), [0.1, 0.1, 0.8])


@pytest.mark.parametrize("kinks", [2, 100])
def test_bid_curves_in_frames(kinks):
    slopes = pd.DataFrame(np.arange(kinks + 1) * np.array([[1.0], [2], [3]]), ASSETS)
    places = pd.Series(np.arange(1.0, kinks + 1))
    expected = tc.solve(T.PiecewiseLinear(slopes.to_numpy(), places.to_numpy()), 4, lower=0).x
    assert_near(tc.solve(T.PiecewiseLinear(slopes, places), 4, lower=0 * RETURNS).x, expected)
    with pytest.raises(ValueError, match=r"the index of slopes.* and the index of lower must have the same labels"):
        tc.solve(T.PiecewiseLinear(slopes, places), 4, lower=0 * RETURNS.iloc[::-1])


def test_labels_of_other_libraries_are_compared_too():
    frame = pl.DataFrame(PANEL.to_dict("list"))
    cube = xr.DataArray(np.ones((2, 2, 3)), {"run": ["x", "y"], "day": DAYS, "asset": ASSETS})
    expected = tc.project_knapsack(PANEL, RETURNS, 0.01)
    assert_near(tc.project_knapsack(frame, xr.DataArray(RETURNS), 0.01), expected)
    for y, weights in ((frame, frame[:, ::-1]), (RETURNS, xr.DataArray(RETURNS[::-1])), (cube, cube[::-1])):
        with pytest.raises(ValueError, match="must have the same labels in the same order"):
            tc.project_knapsack(y, weights, 0.01)
    with pytest.raises(ValueError, match=r"index of at_most of limits.0. must have the same labels"):
        tc.project_simplex(PANEL, limits=[tc.Limit(segments=list("xxy"), at_most={"x": DAILY[::-1]})])


def test_labels_that_belong_to_another_axis_are_refused():
    square = PANEL[["a", "b"]]
    for call in (lambda: tc.project_capped_simplex(square, 1, DAILY), lambda: tc.project_knapsack(square, square.T, 1)):
        with pytest.raises(ValueError, match="which it is paired with, but has those of"):
            call()


@pytest.mark.parametrize("risk", [RISK, RISK[::-1], pd.DataFrame(RISK.values), xr.DataArray(RISK)])
def test_a_covariance_is_no_batch(risk):
    for dim in (0, 1):
        with pytest.raises(ValueError, match=r"curvature must .* same labels on two axes.* solve_qp"):
            tc.solve(T.Quadratic(risk + 1), 1, dim=dim)
    assert_near(tc.soft_assignment(risk).sum(0), [1, 1, 1])  # a plan has both axes


def test_a_column_is_no_batch():
    column = RETURNS.to_frame("gain")
    for call in (
        lambda: tc.solve(T.Reciprocal(column), 1),
        lambda: tc.solve_qp(RISK, column, 1),
        lambda: tc.project_capped_simplex(RETURNS, 0.5, pl.DataFrame({"gain": RETURNS.values})),
        lambda: tc.sparsemax(column.T, dim=0),
        lambda: tc.spo_plus_loss(tc.sparsemax, column, column),
    ):
        with pytest.raises(ValueError, match=r"only the (column|row) 'gain', which would make 3 problems"):
            call()
    assert_near(tc.project_simplex(column, 0.6, dim=0), column.to_numpy(copy=True))


def with_gap(value, *place):
    value = value.copy()
    value.loc[place if len(place) > 1 else place[0]] = nan
    return value


GAP = with_gap(RETURNS, "b")
GAPS = {
    "cap must .* 'b'": lambda **more: tc.project_capped_simplex(RETURNS, 0.4, GAP, **more),
    "y must .* 'b'": lambda **more: tc.project_simplex(GAP.astype("Float64"), **more),
    "y must .* 'tue', 'b'": lambda **more: tc.project_simplex(with_gap(PANEL, "tue", "b").convert_dtypes(), **more),
    "weights must .* 'b'": lambda **more: tc.project_knapsack(PANEL, xr.DataArray(GAP), 1, **more),
    "P must .* 'a', 'b'": lambda **more: tc.solve_qp(with_gap(RISK, "a", "b"), 0, 1, **more).x,
    "P must .* 'b', 'c'": lambda **more: tc.solve_qp(with_gap(RISK, "b", "c"), 0, 1, **more).x,
    "factors must .* 'b', 'mon'": lambda **more: tc.solve_qp(tc.LowRank(1, (PANEL * GAP).T), 0, 1, **more).x,
    "matrix of limits.0. must .* 'mon', 'b'": lambda **more: tc.project_simplex(
        RETURNS, limits=[tc.Limit(matrix=PANEL * GAP, at_most=1)], **more
    ),
    "column_budget must .* 'b'": lambda **more: tc.soft_assignment(PANEL, 0.25, GAP, **more),
}


@pytest.mark.parametrize("words", GAPS)
def test_a_gap_is_named_unless_it_is_masked_out(words):
    call = GAPS[words]
    for mask in (None, [False, True, True] if "'a'" not in words else [True, True, False]):
        with pytest.raises(ValueError, match=words):
            call(mask=mask)
    assert call(on_failure="nan").isnan().any()
    assert call(mask=GAP.notna()).isfinite().all()


def test_gaps_in_padding_in_budgets_and_in_masks():
    assert_near(tc.project_capped_simplex(GAP.fillna(-inf), 0.5, GAP), [0.3, 0, 0.2])
    budget = with_gap(DAILY, "tue")
    with pytest.raises(ValueError, match=r"budget must have no missing value, but has one at the label 'tue'"):
        tc.project_simplex(PANEL, budget)
    assert_near(tc.project_simplex(PANEL, budget, mask=[[True], [False]]).sum(-1), [1, 0])
    with pytest.raises(ValueError, match=r"mask must .* the label 'b'"):
        tc.project_simplex(RETURNS, mask=(GAP.dropna() > 0).reindex(ASSETS), on_failure="nan")


def test_gaps_in_the_losses():
    scores = with_gap(PANEL, "tue", "b")
    with pytest.raises(ValueError, match=r"scores must .* 'tue', 'b'"):
        tc.sparsemax_loss(scores, np.array([0, 1]))
    with pytest.raises(ValueError, match=r"target must .* 'tue'"):
        tc.sparsemax_loss(PANEL, pd.Series({"mon": 0}).reindex(DAYS))
    with pytest.raises(ValueError, match=r"actual must .* 'tue', 'b'"):
        tc.spo_plus_loss(tc.sparsemax, PANEL, scores)
    assert_near(tc.sparsemax_loss(scores, np.array([0, -100])), tc.sparsemax_loss(PANEL[:1], np.array([0])))


def test_a_result_has_the_labels_of_the_arguments():
    def labelled(solution):
        found = solution.to_pandas()
        assert_near(torch.tensor(found.to_numpy()).view(solution.x.shape), solution.x)
        return [axis.tolist() for axis in found.axes]

    y = normal(2, 3).requires_grad_()
    assert labelled(tc.solve_qp(RISK, pd.Series([0.0] * 3), 1)) == [ASSETS]
    assert labelled(tc.solve(T.SquaredDistance(y), DAILY, lower=-RETURNS)) == [DAYS, ASSETS]
    assert labelled(tc.solve(T.SquaredDistance(PANEL.T), 1, dim=0)) == [ASSETS, DAYS]
    assert labelled(tc.solve(T.SquaredDistance(y), 1)) == [[0, 1], [0, 1, 2]]
    assert labelled(tc.solve_transport(T.Quadratic(1.0, y), DAILY, 5 * RETURNS)) == [DAYS, ASSETS]
    assert labelled(tc.solve_integer(T.Reciprocal(pl.DataFrame(PANEL.to_dict("list"))), 7)) == [[0, 1], ASSETS]
    assert labelled(tc.solve(T.SquaredDistance(PANEL), torch.ones(1, 1, 1))) == [[(0, "mon"), (0, "tue")], ASSETS]
    solution = pickle.loads(pickle.dumps(tc.solve(T.Reciprocal(RETURNS.rename_axis("asset")), 1)))
    found = solution.to_pandas()
    found.iloc[0] = 7
    assert found.index.name == "asset" and solution.x[0] < 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tc.project_capped_simplex(PANEL, DAILY, 0.5), r"problem \['tue'\] asks"),
        (lambda: tc.project_capped_simplex(PANEL.T, DAILY, 0.5, dim=0), r"problem \['tue'\] asks"),
        (lambda: tc.solve(T.Reciprocal(PANEL - 0.15), 1), r"problem \['mon'\] .* at entry 'b'"),
        (lambda: tc.solve_qp(RISK, 0, 1, lower=RETURNS, upper=0.25), "entry 'a' has"),
        (lambda: tc.solve_transport(T.Quadratic(PANEL - 0.15), 3, 2), r"at entry \['mon', 'b'\]"),
        (lambda: tc.soft_assignment(PANEL, DAILY, 5 * RETURNS, mask=RETURNS > 0.1), r"\(column 'b'\) asks for 0.5"),
        (lambda: limited(tc.Limit(matrix=PANEL, at_least=DAILY, at_most=1.5)), r"limits.0. \(row 'tue'\) has"),
        (lambda: limited(tc.Limit(cumulative=True, at_most=[1, -1, 1])), "at step 'b'"),
    ],
)
def test_errors_use_the_labels(call, words):
    with pytest.raises(tc.ConrapError, match=words):
        call()


def test_a_summary_uses_the_labels():
    limits = [tc.Limit(matrix=PANEL, at_most=1, name="flows"), tc.Limit(cumulative=True, at_most=2, name="to date")]
    text = tc.solve(T.SquaredDistance(RETURNS), 1, limits=limits).summary()
    assert "flows: row tue" in text and "to date: step c" in text
    text = tc.solve_transport(T.Quadratic(PANEL), 3, 2).summary()
    assert "row mon" in text and "column c" in text
