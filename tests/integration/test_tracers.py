"""Every tracer records a solve as an operation, and replays it on other inputs."""

import io
import shutil
from math import inf

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import torch_conrap as tc
from tests.integration.test_contract import LAYERS, assert_acts_like
from tests.support import assert_near, normal

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")


@pytest.mark.parametrize("name", LAYERS)
def test_a_trace_serves_other_inputs(name):
    layer, example, y = LAYERS[name](), normal(3, 5), normal(3, 5)
    for pre_dispatch in (False, True):
        assert_near(make_fx(layer, pre_dispatch=pre_dispatch)(example)(y), layer(y))
    assert_near(torch.func.functionalize(layer)(y), layer(y))
    torch.jit.save(torch.jit.trace(layer, example), file := io.BytesIO())
    file.seek(0)
    assert_acts_like(torch.jit.load(file), layer, normal(4, 7))


def test_functionalize_composes_with_other_transforms():
    y = normal(3, 5)
    jacobians = torch.vmap(torch.func.jacrev(tc.entmax))
    assert_near(torch.func.functionalize(jacobians)(y), jacobians(y))


def test_a_custom_term_is_traced():
    def solve(y):
        return tc.solve(tc.terms.Custom(lambda x, y: (x - y).cosh(), y), 1.0).x

    y = normal(5)
    assert_near(torch.jit.trace(solve, normal(5))(y), solve(y))


ANNEALED = {
    "temperature": lambda y, t: tc.soft_topk(y, 2, temperature=t, sparse=True),
    "budget and cap": lambda y, t: tc.project_capped_simplex(y, t, t / 2),
    "alpha": lambda y, t: tc.entmax(y, 1 + t) + tc.normmax(y, 1 + t),
    "loss": lambda y, t: tc.entmax_loss(y, torch.tensor([0, 1, 2]), 1 + t) + tc.normmax_loss(y, y.softmax(-1), 1 + t),
    "radius and p": lambda y, t: tc.project_lp_ball(y, t, p=2 + t),
    "parameter": lambda y, t: tc.solve(tc.terms.Quadratic(t, y), 1.0, lower=-t).x,
}


@pytest.mark.parametrize("name", ANNEALED)
def test_a_number_that_changes_compiles_twice(name):
    if name in ("alpha", "loss") and torch.__version__ < "2.13":
        pytest.skip("older compilers make each alpha a constant")
    torch.compiler.reset()
    compiled, y = torch.compile(ANNEALED[name], fullgraph=True, backend="aot_eager"), normal(3, 5)
    for step in range(12):
        with torch.compiler.set_stance("fail_on_recompile" if step > 1 else "default"):
            assert_near(compiled(y, 1 / (step + 1.3)), ANNEALED[name](y, 1 / (step + 1.3)))


@pytest.mark.skipif(not shutil.which("g++"), reason="needs AOTInductor")
@pytest.mark.slow
def test_a_package_with_infinite_bounds_loads(tmp_path):
    layer, y = tc.nn.KnapsackProjection(2.0, 1.0, lower=-inf, upper=inf), normal(3, 5)
    path = torch._inductor.aoti_compile_and_package(
        torch.export.export(layer, (y,)), package_path=str(tmp_path / "a.pt2")
    )
    assert_near(torch._inductor.aoti_load_package(path)(y), layer(y))
