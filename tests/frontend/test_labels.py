"""Limits with names, and groups with labels."""

import copy
import io
import pickle
import subprocess
import sys
from math import inf, nan

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr
from torch import nn

import torch_conrap as tc
from tests.support import assert_near, check_derivatives, f64, normal
from torch_conrap.coupled.methods import kernel

Y = f64([0.6, 0.5, 0.1, 0.0])
CAPPED = [0.35, 0.25, 0.25, 0.15]
SECTORS = ["tech", "tech", "oil", None]
DAYS = pd.to_datetime(["2020-02-01", "2020-02-01", "2020-01-01", None])


def projected(limit, y=Y):
    return tc.project_simplex(y, limits=[limit])


@pytest.mark.parametrize(
    ("segments", "groups"),
    [
        (SECTORS, ["oil", "tech"]),
        (("tech", "tech", "oil", nan), ["oil", "tech"]),
        (["tech", "tech", "oil", pd.NA], ["oil", "tech"]),
        (np.array(["z", "z", "a", "b"]), ["a", "b", "z"]),
        (np.array(SECTORS), ["oil", "tech"]),
        (pd.Series(SECTORS), ["oil", "tech"]),
        (pd.Series(SECTORS, dtype="string"), ["oil", "tech"]),
        (pd.Index(SECTORS), ["oil", "tech"]),
        (pd.Categorical(SECTORS, ["oil", "gas", "tech"]), ["oil", "gas", "tech"]),
        (pd.Series(SECTORS, dtype="category"), ["oil", "tech"]),
        (pd.Categorical([45, 45, 50, 10], [50, 10, 45]), [50, 10, 45]),
        (pd.cut([5, 5, 1, nan], [0, 2, 9]), [pd.Interval(0, 2), pd.Interval(2, 9)]),
        ([45102010, 45102010, 7, None], [7, 45102010]),
        (pd.Series([45, 45, 7, None]), [7, 45]),
        (pd.Series([45, 45, 7, None], dtype="Int64"), [7, 45]),
        ([("b", 1), ("b", 1), ("a", 2), None], [("a", 2), ("b", 1)]),
        (pd.MultiIndex.from_arrays([list("bbaa"), [1, 1, 2, 3]]), [("a", 2), ("a", 3), ("b", 1)]),
        (DAYS, [DAYS[2], DAYS[0]]),
    ],
)
def test_labels_make_groups(segments, groups):
    by_position = [inf] * (len(groups) - 1) + [0.6]
    for end in (0.6, {groups[-1]: 0.6}, pd.Series([0.6], [groups[-1]]), by_position, f64(by_position)):
        limit = tc.Limit(segments=segments, at_most=end)
        assert limit.groups == groups
        found = tc.solve(tc.terms.SquaredDistance(Y), 1.0, lower=0.0, limits=[limit])
        assert_near(found.x, CAPPED)
        assert_near(found.limit_multipliers[0], [0] * (len(groups) - 1) + [0.4])
    assert_near(tc.nn.SimplexProjection(limits=[tc.Limit(segments=segments, at_most={groups[-1]: 0.6})])(Y), CAPPED)


def test_whole_numbers_stay_ids_unless_an_end_has_labels():
    for ids in ([2, 2, 0, -1], np.array([2, 2, 0, -1]), torch.tensor([2, 2, 0, -1])):
        assert tc.Limit(segments=ids).groups == [0, 1, 2]
        assert_near(projected(tc.Limit(segments=ids, at_most={2: 0.6})), CAPPED)
        caps = pd.Series([0.6, 9, 9], [2, 1, 0])
        assert_near(projected(tc.Limit(segments=ids, num_segments=4, at_most=caps)), CAPPED)
        with pytest.raises(ValueError, match="the label 1, which no entry has"):
            tc.Limit(segments=ids, at_most=caps)
    assert tc.Limit(segments=pd.Categorical([2, 2, 0, -1])).groups == [0, 2]
    assert tc.Limit(segments=pd.Categorical([2, 2, 0, -1]), num_segments=4).groups == [0, 1, 2, 3]
    assert tc.Limit().groups is None


CAPS = pd.Series([0.1, 0.5, 0.9], [1, 0, 2])
ENDS = {
    "series": CAPS,
    "mapping": CAPS.to_dict(),
    "frame": CAPS.to_frame().T,
    "data array": xr.DataArray(CAPS),
    "a batch of data arrays": xr.DataArray(CAPS.to_frame().T),
    "a coordinate that is no index": xr.DataArray([CAPS.values], {"code": ("group", CAPS.index)}, ("day", "group")),
}


@pytest.mark.parametrize("end", ENDS.values(), ids=ENDS)
@pytest.mark.parametrize("kind", [list, torch.tensor, pd.Series, pd.Categorical, pl.Series, xr.DataArray])
def test_an_end_with_whole_labels_is_never_read_by_position(kind, end):
    found = projected(tc.Limit(segments=kind([0, 0, 1, 2]), at_most=end), f64([0.5, 0.5, 0.5, 0]))
    assert_near(found.flatten(), [0.25, 0.25, 0.1, 0.4])


def test_a_series_of_one_value_is_for_one_group():
    assert_near(projected(tc.Limit(segments=[0, 1, 1, 1], at_most=pd.Series([0.1]))), [0.1, 0.6, 0.2, 0.1])


def test_a_group_that_a_table_leaves_out_has_no_end():
    y = 10 * Y
    for end in (pl.DataFrame({"tech": [6]}), xr.DataArray([[6]], {"sector": ["tech"]}, ("day", "sector"))):
        found = tc.project_simplex(y, 10, limits=[tc.Limit(segments=pl.Series(SECTORS), at_most=end)])
        assert_near(found, 10 * f64([CAPPED]))
    both = pl.DataFrame({"tech": [0.6, 2.0], "oil": [0.9, 0.9]})
    assert_near(projected(tc.Limit(segments=SECTORS, at_most=both)), [CAPPED, projected(tc.Limit()).tolist()])


def test_an_unused_category_may_have_an_end():
    sectors = pd.Categorical(SECTORS, ["gas", "oil", "tech"])
    assert_near(projected(tc.Limit(segments=sectors, at_most={"gas": 0.1, "tech": 0.6})), CAPPED)


def test_values_per_segment_are_read_by_label():
    y, ids = f64([3, 4, 6, 8]), [3, 3, 1, 1]
    for amounts in (pd.Series({3: 1, 1: 5}), xr.DataArray([5, 1], {"id": [1, 3]})):
        assert_near(tc.project_simplex(y, amounts, segments=ids), [0, 1, 1.5, 3.5])
        assert_near(tc.project_lp_ball(y, amounts, p=2, segments=ids), [0.6, 0.8, 3, 4])
    k, temperature = pd.Series({3: 1, 1: 1}), pd.Series({1: 4.0, 3: 1.0})
    assert_near(tc.soft_topk(y, k, temperature=temperature, sparse=True, segments=ids), [0, 1, 0.25, 0.75])
    columns = tc.project_simplex(y[:, None], pd.Series({3: 1, 1: 5}).to_frame(), dim=0, segments=ids)
    assert_near(columns[:, 0], [0, 1, 1.5, 3.5])
    with pytest.raises(ValueError, match="must be in a frame, and not a list"):
        tc.project_simplex(y, [pd.Series({3: 1, 1: 5})] * 2, segments=ids)
    for amounts, words in ((pd.Series({3: 1}), "lacks 1"), (pd.Series([1, 1, 1, 1], list("abcd")), "the label 'a'")):
        with pytest.raises(ValueError, match=f"budget .*{words}"):
            tc.project_simplex(y, amounts, segments=ids)


@pytest.mark.parametrize("kind", [list, np.array, torch.tensor, pd.Series])
def test_whole_numbers_of_any_size_are_labels(kind):
    limit = tc.Limit(segments=kind([45, 45, 10, 20]), at_most=pd.Series({45: 0.6, 10: 0.9}))
    assert limit.groups == [10, 20, 45]
    assert_near(projected(limit), CAPPED)


def test_ends_are_matched_by_label_in_any_order():
    assert_near(projected(tc.Limit(segments=SECTORS, at_most=pd.Series({"tech": 0.6, "oil": 0.9}))), CAPPED)
    assert_near(projected(tc.Limit(segments=SECTORS, at_least={"oil": 0.5})), [0.3, 0.2, 0.5, 0])
    both = [CAPPED, projected(tc.Limit()).tolist()]
    for end in (pd.DataFrame({"tech": [0.6, 2.0]}), {"tech": [0.6, 2.0], "oil": 1}, {"tech": f64([0.6, 2.0])}):
        assert_near(projected(tc.Limit(segments=SECTORS, at_most=end)), both)


def test_the_values_of_a_mapping_count_for_the_type_as_they_would_alone():
    for end, dtype in (([0.6], torch.float32), (f64(0.6), torch.float32), (f64([0.6]), torch.float64)):
        assert projected(tc.Limit(segments=SECTORS, at_most={"tech": end}), Y.float()).dtype == dtype
    assert_near(projected(tc.Limit(segments=SECTORS, at_most={"tech": 0.6, "oil": torch.tensor(1.0)})), CAPPED)


def test_a_float32_series_keeps_its_rounding():
    caps = pd.Series({"a": 0.7, "b": 0.3}, dtype="float32") - np.float32([0, 2**-25])
    assert_near(projected(tc.Limit(segments=list("aabb"), at_most=caps)).sum(), 1, 1e-6)


def test_gradients_reach_the_tensors_of_a_mapping():
    check_derivatives(lambda y, cap: projected(tc.Limit(segments=SECTORS, at_most={"tech": cap}), y), Y, f64(0.6))


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        (
            {"at_most": {"tehc": 1}, "name": "s"},
            ValueError,
            "at_most of the limit 's' has the label 'tehc'.*'oil', 'tech'",
        ),
        ({"at_least": pd.Series([1, 2])}, ValueError, "at_least of a Limit has the label 0"),
        ({"at_most": pd.Series([1, 2], ["oil", "oil"])}, ValueError, "each label once, got 'oil' again"),
        ({"segments": [0, 0, 1, 1], "at_most": pd.DataFrame([0.6, 1])}, ValueError, "a column for each group"),
        ({"segments": [0, 0, 1, 1], "at_most": pl.DataFrame({"1": 1, "0": 1})}, ValueError, "the label '1'"),
        ({"at_most": pd.Series({"tech": nan, "oil": 1})}, ValueError, r"at_most of limits.0. must .* label 'tech'"),
        ({"at_most": [pd.Series({"tech": 1, "oil": 1})]}, ValueError, "its labels along its last axis"),
        ({"at_most": xr.DataArray(np.eye(2), {"g": ["tech", "oil"]}, ("g", "day"))}, ValueError, "its last axis"),
        ({"segments": None, "at_most": {"oil": 1}}, TypeError, "a mapping only with segments"),
        ({"segments": ["a", 1, 2, 3]}, TypeError, "labels that can be sorted"),
        ({"segments": pd.Categorical([1, "1", 1, 2])}, ValueError, "labels that print differently, got 1, '1'"),
        ({"segments": [0.5, 0.5, 1.0, 1.0]}, TypeError, "integer ids"),
        ({"segments": ["a", "b"], "name": "s"}, ValueError, "the segments of the limit 's' must have one id for each"),
        ({"num_segments": 3}, ValueError, "the number of labels, 2, got 3"),
        ({"at_most": {"oil": "high"}}, TypeError, r"at_most\['oil'\] of limits\[0\] must be a tensor"),
        ({"at_most": [1, 2, 3], "name": "s"}, ValueError, "at_most of the limit 's' must hold one value"),
        ({"name": 3}, TypeError, "name must be a string, got 3"),
        ({"at_least": {"oil": 2}, "at_most": 1, "name": "s"}, tc.InvalidProblemError, r"the limit 's' \(group 'oil'\)"),
        ({"at_least": {"oil": 2}, "name": "s"}, tc.InfeasibleError, r"the budget \(1\) and the limit 's'"),
        ({"at_most": {"oil": -1}}, tc.InfeasibleError, r"limits\[0\] \(group 'oil'\) cannot hold"),
    ],
)
def test_errors_use_names_and_labels(arguments, error, words):
    with pytest.raises(error, match=words):
        projected(tc.Limit(**{"segments": SECTORS, **arguments}))


def test_labelled_segments_must_list_the_entries_in_the_same_order():
    with pytest.raises(ValueError, match="same labels in the same order"):
        projected(tc.Limit(segments=pd.Series(SECTORS, list("abcd")), at_most=1), pd.Series(Y.numpy(), list("badc")))


def test_a_new_name_makes_no_new_kernel():
    y = Y.clone().requires_grad_()
    projected(tc.Limit(segments=SECTORS, at_most=0.6), y)[0].backward()
    before = kernel._layout.cache_info()
    projected(tc.Limit(segments=["a", "a", "b", None], at_most=0.6, name="other"), y)[0].backward()
    after = kernel._layout.cache_info()
    assert after.misses == before.misses and after.hits > before.hits


def layer_of(segments=SECTORS, name='sectors, "all"\n|\n', **ends):
    return tc.nn.CappedSimplexProjection(limits=[tc.Limit(segments=segments, name=name, **ends)])


def assert_keeps_its_caption(layer):
    assert_near(layer(Y), CAPPED)
    with pytest.raises(tc.InfeasibleError, match=r"""the limit 'sectors, "all"\n\|\n' \(group 'oil'\)"""):
        layer(f64([0.6, 0.5, -inf, 0.0]))


@pytest.mark.parametrize("cap", [0.6, nn.Parameter(f64(0.6))])
def test_modules_keep_names_and_labels(cap):
    layer = layer_of(pd.Series(SECTORS), at_least=pd.Series({"oil": 0.1}), at_most={"tech": cap})
    assert len(list(layer.parameters())) == isinstance(cap, nn.Parameter)
    assert b"pandas" not in pickle.dumps(layer)
    torch.save(layer.state_dict(), file := io.BytesIO())
    other = layer_of(["oil", "tech", "gas", "gas"], None, at_least={"oil": 0.1}, at_most={"tech": copy.deepcopy(cap)})
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert other.limits[0]().groups == ["oil", "tech"]
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for each in (other, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), compiled):
        assert_keeps_its_caption(each)
    for strict in (False, True):
        torch.export.save(torch.export.export(layer, (Y,), strict=strict), file := io.BytesIO())
        assert_keeps_its_caption(torch.export.load(io.BytesIO(file.getvalue())).module())


def test_a_state_dict_without_names_loads_into_a_module_with_them():
    layer = layer_of(["oil", "tech", None, None], at_least={"oil": 0.1}, at_most={"tech": 0.6})
    layer.load_state_dict(layer_of(torch.tensor([1, 1, 0, -1]), None).state_dict())
    assert_keeps_its_caption(layer)


def test_a_state_dict_in_which_whole_labels_were_ids_loads():
    layer = layer_of([0, 0, 1, 1], None, at_most=pd.Series([0.6, 1]))
    layer.load_state_dict(layer_of([0, 0, 1, 1], None, at_most=[0.6, 1]).state_dict())
    assert_near(layer(Y), CAPPED)


def test_stored_labels_must_include_those_of_the_ends():
    with pytest.raises(RuntimeError, match=r"limits\.0\.at_most has the label 'a', which is not among the stored"):
        layer_of(list("aabb"), at_most={"a": 0.2}).load_state_dict(layer_of().state_dict())


def test_a_module_that_was_made_on_the_meta_device_loads():
    ends = {"at_least": {"oil": 0.1}, "at_most": {"tech": 0.6}}
    with torch.device("meta"):
        layer = layer_of(name="other", **ends)
    layer.load_state_dict(layer_of(**ends).state_dict(), assign=True)
    assert_keeps_its_caption(layer.to("cpu"))


def test_labels_of_other_types_come_back_from_a_state_dict():
    layer = layer_of(DAYS, at_most={DAYS[0]: 0.6})
    layer.load_state_dict(layer.state_dict())
    assert_near(layer(Y), CAPPED)


def test_a_labelled_limit_compiles_wherever_it_is_made():
    outside = tc.Limit(segments=pd.Categorical(SECTORS), at_most=pd.Series({"tech": 0.6}), name="outside")

    def call(y, cap):
        return projected(outside, y) + projected(tc.Limit(segments=SECTORS, at_most={"tech": cap}, name="inside"), y)

    y = normal(3, 4)
    torch.compiler.reset()
    assert_near(torch.compile(call, fullgraph=True, backend="aot_eager")(y, f64(0.6)), 2 * projected(outside, y))
    assert_near(torch.vmap(call, (0, None))(y, f64(0.6)), 2 * projected(outside, y))


@pytest.mark.slow
def test_labels_need_no_pandas():
    program = """
import sys, torch_conrap as tc
sys.modules["pandas"] = None
limit = tc.Limit(segments=["a", "a", None], at_most={"a": 0.5})
print(tc.solve(tc.terms.Quadratic(1.0), 1.0, limits=[limit]).summary())
"""
    assert (
        "limits[0]: a"
        in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    )
