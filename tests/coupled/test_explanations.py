"""An error names the groups in conflict, or the entries that run off."""

from math import inf

import numpy as np
import pytest
import torch

import torch_conrap as tc
from tests.support import f64

T, Limit = tc.terms, tc.Limit
SECTORS = ["bank", "bank", "oil", "oil", "tech", "tech"]


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        (
            [Limit(segments=SECTORS, at_least={"oil": 2, "tech": 0})],
            r"budget \(1\) and limits.0. \(group 'oil'\) cannot",
        ),
        ([Limit(segments=SECTORS, at_least={"bank": 0.6, "oil": 0.1, "tech": 0.6})], r"\(groups 'bank', 'tech'\)"),
        ([Limit(segments=[0, 0, 2, 2, 3, 3], at_least=0.1)], r"\(group 1\) asks for at least 0.1, but has no open"),
        (
            [Limit(segments=SECTORS, at_most=0.4), Limit(matrix=torch.eye(6), at_least=[0, 0, 0, 0.5, 0, 0])],
            r"point: limits.0. \(group 'oil'\) and limits.1. \(row 3\) cannot",
        ),
    ],
)
def test_a_conflict_names_its_groups(limits, words):
    with pytest.raises(tc.InfeasibleError, match=words):
        tc.project_simplex(torch.arange(6.0), limits=limits)


def test_a_conflict_among_many_groups_names_the_first_few():
    with pytest.raises(tc.InfeasibleError, match=r"\(groups 0, 1, 2, 3, 4, 5 and more\)"):
        tc.project_simplex(torch.zeros(1000), limits=[Limit(segments=np.arange(1000) // 2, at_most=1e-3)])


def test_a_ray_names_its_entries_and_their_ways():
    pandas = pytest.importorskip("pandas")
    costs = pandas.Series({"a": 1.0, "b": -1.0, "c": 2.0})
    with pytest.raises(tc.UnboundedError, match=r"as entry 'b' runs off to \+inf.\nBound that entry"):
        tc.solve(T.Linear(costs), lower=0, limits=[Limit([1, 1, 2], at_least=1)])
    with pytest.raises(tc.UnboundedError, match=r"as entry 2 runs off to \+inf and entry 0 runs off to -inf"):
        tc.solve_qp(f64([[1, 0, 1], [0, 1, 0], [1, 0, 1]]), [3, 3, -2], lower=[-inf, 0, 0])
    with pytest.raises(tc.UnboundedError, match=r"as entry 1 runs off to \+inf.\n"):
        tc.solve(T.Log(f64([1, 2])), limits=[Limit([1, -1], at_most=3)])
