"""What earlier releases stored still opens. The files here are never rewritten."""

from pathlib import Path

import pytest
import torch

import torch_conrap as tc
from tests.support import assert_near
from tests.test_contract import LAYERS


@pytest.fixture(params=sorted(Path(__file__).parent.glob("format_*.pt")), ids=lambda path: path.stem)
def stored(request):
    return torch.load(request.param, weights_only=True)


def test_state_dicts_load(stored):
    for name, (state, expected) in stored["layers"].items():
        layer = LAYERS[name]()
        layer.load_state_dict(state)
        assert_near(layer(stored["input"]), expected)

    state, expected = stored["constrained"]
    layer = tc.constrain(torch.nn.Linear(4, 2), "weight", tc.nn.CappedSimplexProjection(cap=torch.ones(4))).double()
    layer.load_state_dict(state)
    assert_near(layer.weight, expected)


def test_the_operator_calls_of_exported_programs_run(stored):
    for arguments, expected in stored["calls"]:
        assert_near(torch.ops.torch_conrap.solve(*arguments)[0], expected)
