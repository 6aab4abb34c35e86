"""Each architecture is its eager self at alpha = 1 and has no softmax left at 2, or is refused."""

import json
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy

import pytest
import torch

import torch_conrap as tc
from tests.support import needs_recent

transformers = pytest.importorskip("transformers")

from tests.attention import architectures as tiny  # noqa: E402

RECENT = needs_recent("transformers", "5.27")  # in older ones some models keep their own softmax, and are refused


@pytest.fixture(autouse=True)
def _registered_and_offline(monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)  # some configs would fetch a backbone's
    tc.register_attention("softmax_again", alpha=1)
    tc.register_attention("sparsemax", alpha=2)


def numbers(output):
    if isinstance(output, torch.Tensor):
        return [output] if output.is_floating_point() and output.numel() else []
    parts = output.values() if isinstance(output, Mapping) else output if isinstance(output, list | tuple) else ()
    return [tensor for part in parts for tensor in numbers(part)]


def run(model, inputs, **options):
    torch.manual_seed(0)  # some models hide random patches
    return numbers(model(**deepcopy(inputs), **options))


@torch.no_grad()
def distance(ours, own):
    """Return the largest difference in any result, relative to that result's size."""
    assert [tensor.shape for tensor in ours] == [tensor.shape for tensor in own]
    gaps = [torch.where(a == b, 0, a - b).abs().max() for a, b in zip(ours, own, strict=True)]
    sizes = [tensor.nan_to_num(0, 0, 0).abs().max().clamp(min=1) for tensor in own]
    return float((torch.stack(gaps) / torch.stack(sizes)).max())


def has_softmax_attention(tensors):
    """Tell from the graph of the gradient whether a softmax gives a factor of a batched product."""
    todo, seen = [(tensor.grad_fn, False) for tensor in tensors], set()
    while todo:
        node, is_factor = entry = todo.pop()
        if node is None or entry in seen:
            continue
        seen.add(entry)
        name = node.name()
        if "ScaledDotProduct" in name or (is_factor and name.startswith(("Softmax", "SafeSoftmax"))):
            return True
        keeps_values = re.search("View|Reshape|Expand|Clone|Copy|Transpose|Permute|Slice|[Ss]queeze", name) is not None
        todo += [(child, name.startswith("Bmm") or (is_factor and keeps_values)) for child, _ in node.next_functions]
    return False


def first_case(model, padding):
    """Return the first input that a model runs on, with its result."""
    for inputs in tiny.inputs_of(model, padding):
        with suppress(Exception):
            own = run(model, inputs)
            if own and not any(tensor.isnan().any() for tensor in own):
                return inputs, own
    raise LookupError("no known input fits")


def first_that_runs(make, configs):
    """Return a config that eager attention runs with, its model and its cases. None of our code runs here."""
    for config in configs:
        with suppress(Exception):
            if not tiny.is_tiny(tiny.outline(make, config, "eager")):
                break
            eager = tiny.build(make, config, "eager")
            cases = [first_case(eager, "none")]
            if "attention_mask" in cases[0][0]:
                cases += [first_case(eager, "left"), first_case(eager, "right")]
            return config, eager, cases
    return None


def compare(make, config, eager, cases):
    model = tiny.build(make, config, "softmax_again")
    for inputs, own in cases:
        assert distance(run(model, inputs), own) < 1e-4, "is not its eager self"
    inputs, own = cases[0]
    shown = run(eager, inputs, output_attentions=True)
    assert distance(run(model, inputs, output_attentions=True), shown) < 1e-4, "shows other weights"

    model.set_attn_implementation("sparsemax")
    sparse = run(model, inputs, output_attentions=True)
    assert distance(sparse, shown) > 1e-3, "ignores alpha"
    assert not has_softmax_attention(sparse), "keeps a softmax"
    assert "sparsemax" in str(json.loads(model.config.to_json_string())["attn_implementation"]), "saves no name"

    model.set_attn_implementation("eager")
    assert distance(run(model, inputs), own) == 0, "does not switch back"
    assert "sparsemax" not in model.config.to_json_string(), "saves a stale name"


def is_refusal(error):
    return isinstance(error, ValueError) and "entmax attention" in str(error)


def verdict(kind, **changes):
    """Return what becomes of an architecture, and fail if it is silently wrong."""
    make = getattr(transformers, tiny.class_names()[kind], None)
    try:  # a refusal needs no input
        tiny.outline(make, next(tiny.configs(kind, **changes)), "softmax_again")
    except Exception as error:
        if is_refusal(error):
            return "refused"
    found = first_that_runs(make, tiny.configs(kind, **changes))
    if found is None:
        return "not buildable"
    try:
        compare(make, *found)
    except ValueError as error:
        if is_refusal(error):
            return "refused"
        raise
    return "equal"


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        *((kind, {}) for kind in ("opt", "nllb-moe", "splinter", "clip")),
        *(pytest.param(kind, {}, marks=RECENT) for kind in ("gemma4_text", "t5", "xclip")),
        pytest.param("falcon", {"alibi": True}, marks=RECENT),
        pytest.param("gemma4_text", {"use_bidirectional_attention": "all"}, marks=RECENT),
        ("gpt2", {"reorder_and_upcast_attn": True}),
        ("llama", {"is_causal": False}),
    ],
    ids=str,
)
def test_an_architecture_is_its_eager_self(kind, changes):
    assert verdict(kind, **changes) == "equal"


@pytest.mark.parametrize(
    "kind", ["bloom", "xglm", "mpt", "mpnet", "roformer", "pegasus_x", "siglip", "gpt_neo", "resnet"]
)
def test_an_architecture_is_refused(kind):
    assert verdict(kind) == "refused"


@pytest.mark.parametrize("kind", ["bloom", "pegasus_x", "siglip"])
def test_the_comparison_finds_a_softmax_that_is_let_through(kind, monkeypatch):
    monkeypatch.setattr("torch_conrap.attention.huggingface.wrappers.require_entmax", lambda model: None)
    with pytest.raises(AssertionError, match=r"ignores alpha|keeps a softmax"):
        verdict(kind)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_no_architecture_is_silently_wrong():
    counts, wrong = Counter(), {}
    for kind in tiny.class_names():
        try:
            counts[verdict(kind)] += 1
        except Exception as error:
            wrong[kind] = f"{error!r:.200}"
    print(dict(counts))
    assert not wrong
    assert counts["equal"] >= 300
