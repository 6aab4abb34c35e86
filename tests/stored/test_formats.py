"""What earlier releases stored still opens. The files here are never rewritten."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_conrap as tc
from tests.integration.test_contract import LAYERS
from tests.support import assert_near, f64
from torch_conrap.integration import adapter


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


def test_names_and_labels_load():
    stored = torch.load(Path(__file__).parent / "format_8.pt", weights_only=True)
    layer = tc.nn.SimplexProjection(limits=[tc.Limit(segments=["tech"] * 4, at_most={"tech": f64(1)})])
    layer.load_state_dict(stored["labelled"])
    assert layer.limits[0]().name == "sectors" and layer.limits[0]().groups == ["oil", "tech"]
    assert_near(layer(f64([0.6, 0.5, 0.1, 0])), [0.35, 0.25, 0.25, 0.15])
    assert adapter.from_arguments(stored["calls"][-1][0]).statement.coupling.captions == (("sectors", ("oil", "tech")),)


def test_limits_and_solutions_from_before_names_load():
    stored = torch.load(Path(__file__).parent / "release_3c3f0c7/objects.pt", weights_only=False)
    y = f64([0.6, 0.5, 0.1, 0])
    for x in (tc.project_simplex(y, limits=[stored["limit"]]), stored["projection"](y), stored["limited"].x):
        assert_near(x, [0.35, 0.25, 0.25, 0.15])
    assert stored["limit"].groups == [0, 1] and "limits[0]: group 0" in stored["limited"].summary()
    assert stored["whole"].x.tolist() == [3, 2, 2] and stored["whole"].kkt_residual() == 0
    assert_near(stored["assignment"](torch.zeros(2, 4)), torch.full((2, 4), 0.5))


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 1.26.0 reads no array that a later release pickled")
def test_a_solution_keeps_its_labels():
    stored = torch.load(Path(__file__).parent / "format_9/objects.pt", weights_only=False)
    assert stored["solution"].to_pandas().to_dict() == pytest.approx({"a": 0.35, "b": 0.25, "c": 0.25, "d": 0.15})
    assert_near(stored["solution"].value, 0.085)
    assert_near(tc.project_simplex(f64([0.6, 0.5, 0.1, 0]), limits=[stored["limit"]]), stored["solution"].x)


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
