"""What earlier releases stored still opens. The files here are never rewritten."""

import pickle
from pathlib import Path

import pytest
import torch

import torch_conrap as tc
from tests.integration.test_contract import LAYERS
from tests.support import assert_near


@pytest.fixture(params=sorted(Path(__file__).parent.glob("format_*.pt")), ids=lambda path: path.stem)
def stored(request):
    return torch.load(request.param, weights_only=True)


def test_state_dicts_load():
    stored = torch.load(Path(__file__).parent / "format_1.pt", weights_only=True)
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


RELEASE = Path(__file__).parent / "release_2659e73"


def assert_unchanged(model, inputs, expected):
    y = inputs[0].clone().requires_grad_()
    x = model(y, *inputs[1:])
    for found, before in zip((x, *torch.autograd.grad(x.sin().sum(), y)), expected, strict=True):
        assert_near(found, before)


@pytest.mark.parametrize(("release", "count"), [("2659e73", 25), ("52a0af6", 8)])
def test_whole_pickled_models_load(release, count):
    models = torch.load(RELEASE.with_name(f"release_{release}") / "models.pt", weights_only=False)
    assert len(models) == count
    for model, inputs, expected in models.values():
        assert_unchanged(model, inputs, expected)
        assert_unchanged(pickle.loads(pickle.dumps(model)), inputs, expected)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="PyTorch reads no program that a later release exported")
def test_an_exported_program_loads():
    assert_unchanged(torch.export.load(RELEASE / "layers.pt2").module(), *torch.load(RELEASE / "layers_expected.pt"))
