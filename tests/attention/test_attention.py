"""Attention beside its plain formula, and at alpha = 1 beside PyTorch's own."""

import io
import itertools
import weakref
from functools import partial
from math import inf, nan

import numpy as np
import pytest
import torch
from torch.nn.functional import scaled_dot_product_attention
from torch.utils.checkpoint import checkpoint

import torch_conrap as tc
from tests.support import assert_near, check_derivatives, f64, normal
from torch_conrap.attention import blocks, passes, weights


def plain(query, key, value, attn_mask=None, is_causal=False, scale=None, enable_gqa=False, alpha=1.5):
    if enable_gqa:
        key, value = (x.repeat_interleave(query.shape[-3] // x.shape[-3], -3) for x in (key, value))
    scores = query @ key.mT * (query.shape[-1] ** -0.5 if scale is None else scale)
    if attn_mask is not None:
        scores = scores + attn_mask if attn_mask.is_floating_point() else scores.masked_fill(attn_mask == 0, -inf)
    if is_causal:
        scores = scores.masked_fill(torch.ones(scores.shape[-2:]).triu(1).bool(), -inf)
    return tc.entmax(scores, alpha.view(-1, 1, 1) if torch.is_tensor(alpha) else alpha, backend="torch") @ value


def both_passes(function, *tensors, **options):
    given = {**dict(enumerate(tensors)), **options}
    leaves = {
        name: x.detach().requires_grad_() for name, x in given.items() if torch.is_tensor(x) and x.is_floating_point()
    }
    given |= leaves
    result = function(*[given.pop(at) for at in range(len(tensors))], **given)
    cotangent = torch.randn(result.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    return result, *torch.autograd.grad(result, list(leaves.values()), cotangent.to(result.dtype))


def assert_all_near(found, expected, tolerance=1e-10):
    for one, other in zip(found, expected, strict=True):
        assert_near(one, other, tolerance)


@pytest.fixture(params=["support", "support made again", "dense", "dense made again", "one block"])
def form(request, monkeypatch):
    """Each way to hold the weights, in blocks that are small and do not divide the lengths."""
    if request.param != "one block":
        monkeypatch.setattr(blocks, "_CPU_BLOCK", 500)
        monkeypatch.setattr(blocks, "_EFFICIENT_ROWS", 1)
        monkeypatch.setattr(blocks, "_CAUSAL_QUERIES", 7)
        monkeypatch.setattr(weights, "_SCORES_PER_NONZERO", 0 if "support" in request.param else 10**9)
        monkeypatch.setattr(passes, "_KEPT_PER_QUERY", 0 if "again" in request.param else 10**9)


def usual(queries=13, keys=37):
    return normal(2, 4, queries, 5), normal(2, 4, keys, 5), normal(2, 4, keys, 70)


CASES = {
    "plain": lambda: (usual(), {}),
    "short": lambda: (usual(2, 9), {"scale": 2.0}),
    "causal": lambda: (usual(), {"is_causal": True}),
    "causal with fewer keys": lambda: (usual(30, 11), {"is_causal": True}),
    "one query": lambda: (usual(1, 700), {}),
    "padding": lambda: (usual(), {"attn_mask": normal(2, 1, 1, 37) > 0}),
    "queries with no key": lambda: (usual(), {"attn_mask": (normal(13, 37) > 0) & (normal(13, 1) > 0)}),
    "a bias per head": lambda: (usual(), {"attn_mask": normal(4, 13, 37)}),
    "a bias per key": lambda: (usual(), {"attn_mask": normal(2, 1, 1, 37).masked_fill(normal(37) > 1, -inf)}),
    "grouped": lambda: (
        (normal(2, 6, 9, 5), normal(2, 2, 21, 5), normal(2, 2, 21, 3)),
        {"enable_gqa": True, "attn_mask": normal(2, 6, 9, 21)},
    ),
    "unlike groups": lambda: ((normal(12, 9, 5), normal(2, 21, 5), normal(3, 21, 3)), {"enable_gqa": True}),
    "broadcast": lambda: (
        (normal(3, 1, 2, 9, 5), normal(2, 1, 21, 5), normal(21, 3)),
        {"attn_mask": normal(2, 1, 9, 21)},
    ),
    "matrices": lambda: ((normal(9, 5), normal(21, 5), normal(21, 3)), {}),
    "transposed": lambda: ([normal(2, 19, 4, 5).transpose(1, 2) for _ in range(3)], {}),
}


@pytest.mark.parametrize("case", CASES)
def test_values_and_gradients_are_those_of_the_plain_formula(case, form):
    tensors, options = CASES[case]()
    heads = tensors[0].shape[-3] if tensors[0].dim() > 2 else 0
    for alpha in (1.5, 2, *[torch.linspace(1, 2.5, heads).double()] * bool(heads)):
        found = both_passes(tc.entmax_attention, *tensors, **options, alpha=alpha)
        assert_all_near(found, both_passes(plain, *tensors, **options, alpha=alpha), 1e-9)


@pytest.mark.parametrize("case", CASES)
def test_alpha_one_is_pytorchs_attention(case):
    tensors, options = CASES[case]()
    with torch.nn.attention.sdpa_kernel(torch.nn.attention.SDPBackend.MATH):
        expected = both_passes(scaled_dot_product_attention, *tensors, **options)
    assert_all_near(both_passes(tc.entmax_attention, *tensors, **options, alpha=1), expected)


@pytest.mark.parametrize("spread", [1.0, 0.2, 0.0])
def test_float32_at_full_size(spread, two_threads):
    tensors = spread * normal(1, 2, 600, 64), normal(1, 2, 1100, 64), normal(1, 2, 1100, 64)
    found = both_passes(tc.entmax_attention, *[x.float() for x in tensors])
    assert_all_near(found, both_passes(plain, *tensors), 2e-4)


def test_dropout_acts_on_the_weights_alike_in_every_pass(form):
    query, key, value = usual()

    def dropped(query, key, value, **options):
        torch.manual_seed(3)
        return tc.entmax_attention(query, key, value, dropout_p=0.25, **options)

    identity = torch.eye(37).double()
    kept = dropped(query, key, identity.expand(2, 4, 37, 37), is_causal=True) > 0

    def expected(query, key, value):
        return (plain(query, key, identity, is_causal=True) * kept / 0.75) @ value

    assert_all_near(both_passes(dropped, query, key, value, is_causal=True), both_passes(expected, query, key, value))
    assert_near(
        torch.func.jvp(partial(dropped, query, key, is_causal=True), (value,), (value,))[0], expected(query, key, value)
    )
    assert not tc.entmax_attention(query, key, value, dropout_p=1.0).any()


@pytest.mark.parametrize("rate", [0.1, 0.5])
def test_dropout_is_independent_and_has_its_rate(rate):
    zeros = torch.zeros(500, 1)
    draws = [tc.entmax_attention(zeros, zeros, torch.eye(500), dropout_p=rate) == 0 for _ in range(2)]
    first, second = ((draw.double() - rate) / (rate * (1 - rate)) ** 0.5 for draw in draws)
    corners = first[1:, 1:] * first[:-1, 1:] * first[1:, :-1] * first[:-1, :-1]
    for product in (first, first * second, first[1:] * first[:-1], first[:, 1:] * first[:, :-1], corners):
        assert abs(product.mean()) < 4.5 / 500


def test_every_mode_of_differentiation():
    def attend(query, key, value, bias, alpha):
        return tc.entmax_attention(query, key, value, bias, is_causal=True, enable_gqa=True, alpha=alpha)

    check_derivatives(
        attend, normal(2, 3, 2), normal(1, 4, 2), normal(1, 4, 2), normal(3, 4), f64([1.3, 1.8]), fast=True
    )


def test_a_second_backward_pass_and_vmap():
    query, key, value = usual()
    query.requires_grad_()
    loss = tc.entmax_attention(query, key, value).square().sum()
    first, second = (torch.autograd.grad(loss, query, retain_graph=True)[0] for _ in range(2))
    assert_near(first, second)
    assert_near(torch.vmap(tc.entmax_attention)(query, key, value), plain(query, key, value))


def test_supports_are_kept_until_the_backward_pass_but_not_by_a_checkpoint(monkeypatch):
    made = []
    monkeypatch.setattr(weights, "_SCORES_PER_NONZERO", 0)
    make = passes.weights_of
    monkeypatch.setattr(passes, "weights_of", lambda *given: made.append(weakref.ref(found := make(*given))) or found)
    query, key, value = (x.requires_grad_() for x in usual())
    loss = tc.entmax_attention(query, key, value).square().sum()
    assert made[0]() is not None
    expected = torch.autograd.grad(loss, query)[0]
    assert [each() for each in made] == [None]
    loss = checkpoint(tc.entmax_attention, query, key, value, use_reentrant=False).square().sum()
    assert made[1]() is None
    assert_near(torch.autograd.grad(loss, query)[0], expected)


def test_a_lazily_negated_cotangent_and_a_trace(form):
    query, key, value = usual()
    result = tc.entmax_attention(query.requires_grad_(), key, value)
    cotangent = normal(*result.shape)
    found, expected = (
        torch.autograd.grad(result, query, each, retain_graph=True)[0]
        for each in (torch._neg_view(cotangent), -cotangent)
    )
    assert_near(found, expected)
    traced = torch.jit.trace(lambda *tensors: tc.entmax_attention(*tensors, is_causal=True), usual())
    assert_near(traced(query, key, value), plain(query, key, value, is_causal=True))


def test_nan_stays_in_its_query_and_a_masked_key_may_hold_anything(form):
    query, key, value = usual()
    mask = torch.arange(37) != 5
    expected = plain(query, key, value, mask)
    key[:, :, 5] = query[0, 1, 2] = expected[0, 1, 2] = nan
    result, gradient, *_ = both_passes(tc.entmax_attention, query, key.nan_to_num(), value, attn_mask=mask.long())
    assert torch.equal(gradient.isnan().any(-1), result.isnan().any(-1))
    assert_near(tc.entmax_attention(query, key, value, mask), expected)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_and_autocast(dtype):
    tensors = [x.to(dtype) for x in usual()]
    expected = both_passes(plain, *[x.double() for x in tensors])
    with torch.autocast("cpu", dtype):
        lowered = both_passes(tc.entmax_attention, tensors[0].float(), *tensors[1:])
    for found in (lowered, both_passes(tc.entmax_attention, *tensors)):
        assert found[0].dtype == dtype
        assert_all_near(found, expected, 4 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("shapes", [((0, 2, 3, 4), (0, 2, 5, 4)), ((2, 0, 4), (2, 5, 4)), ((2, 3, 4), (2, 0, 4))])
def test_empty_inputs(shapes):
    result, *gradients = both_passes(tc.entmax_attention, normal(*shapes[0]), normal(*shapes[1]), normal(*shapes[1]))
    assert result.shape == shapes[0]
    assert not any(each.any() for each in (result, *gradients))


def test_blocks_on_the_tensor_backend_and_meta_tensors(monkeypatch):
    monkeypatch.setattr("torch_conrap.backends.dispatch.backend_for", lambda *_: tc.backends.dispatch.TENSORS)
    monkeypatch.setattr(blocks, "_CPU_BLOCK", 2000)
    tensors = usual()
    options = {"is_causal": True, "alpha": f64([1, 1.2, 1.5, 2])}
    assert_all_near(
        both_passes(tc.entmax_attention, *tensors, **options), both_passes(plain, *tensors, **options), 1e-9
    )
    assert tc.entmax_attention(*[x.to("meta") for x in tensors], is_causal=True).shape == (2, 4, 13, 70)


@pytest.mark.parametrize("spread", [1.0, 0.05, 0.0])
def test_no_operation_holds_more_than_a_block(spread):
    query, key, value = (torch.randn(1, 4096, 8, requires_grad=True) for _ in range(3))
    with torch.profiler.profile(profile_memory=True) as profile:
        tc.entmax_attention(spread * query, key, value).sum().backward()
    changes = [
        event.self_cpu_memory_usage for event in sorted(profile.events(), key=lambda event: event.time_range.start)
    ]
    assert max(changes) <= 4 * 2**20
    assert torch.tensor(changes).cumsum(0).max() < 4 * 4096**2 / 2


class Attention(torch.nn.Module):
    def forward(self, query, key, value, bias, alpha):
        return tc.entmax_attention(query, key, value, bias, is_causal=True, alpha=alpha)


def test_an_exported_program_takes_other_lengths():
    def inputs(length):
        return *usual(length, length), normal(length, length), f64([1.2, 1.5, 1.7, 2])

    length = torch.export.Dim("length")
    shapes = [*[{2: length}] * 3, {0: length, 1: length}, None]
    torch.export.save(torch.export.export(Attention(), inputs(9), dynamic_shapes=shapes), stored := io.BytesIO())
    other = inputs(14)
    assert_near(torch.export.load(io.BytesIO(stored.getvalue())).module()(*other), Attention()(*other))


@pytest.mark.parametrize("compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_one_compiled_graph_that_holds_no_scores(compiler):
    compiled = torch.compile(Attention(), fullgraph=True, dynamic=True, backend=compiler)
    for length in (9, 14):
        tensors = (*usual(length, length + 2), normal(length, length + 2), f64([1.2, 1.5, 1.7, 2]))
        assert_all_near(both_passes(compiled, *tensors), both_passes(Attention(), *tensors))
    with torch.profiler.profile() as profile:
        both_passes(compiled, *tensors)
    assert {"torch_conrap::blocked", "torch_conrap::blocked_backward"} <= {event.name for event in profile.events()}
    mapped = torch.compile(torch.vmap(tc.entmax_attention), fullgraph=True, backend=compiler)
    assert_near(mapped(*tensors[:3]), plain(*tensors[:3]))


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"key": normal(2, 4, 37, 6)}, ValueError, "key must have the 5 features"),
        ({"value": normal(2, 4, 36, 6)}, ValueError, "value must have a row for each of the 37 keys"),
        ({"key": normal(2, 2, 37, 5)}, ValueError, "key must have 4 heads, or else enable_gqa=True, got 2"),
        ({"key": normal(2, 3, 37, 5), "enable_gqa": True}, ValueError, "divides 4, got 3"),
        ({"key": normal(3, 4, 37, 5)}, ValueError, "must broadcast"),
        ({"query": normal(5)}, ValueError, "query must have shape"),
        ({"value": normal(2, 4, 37, 6).float()}, TypeError, "value must have the type of query"),
        ({"query": normal(2, 4, 13, 5).long()}, TypeError, "query must be real"),
        ({"attn_mask": normal(2, 37) > 0}, ValueError, r"attn_mask must broadcast .* got \(2, 37\)"),
        ({"dropout_p": 1.5}, ValueError, "dropout_p must be a number from 0 to 1, got 1.5"),
        ({"alpha": 0.5}, tc.InvalidProblemError, "alpha must be >= 1, got 0.5"),
        ({"alpha": f64([1, 1, 0.5, 2])}, tc.InvalidProblemError, "alpha must be >= 1, got 0.5"),
        ({"alpha": torch.full((4, 1), 1.5)}, ValueError, r"each of the 4 query heads, got shape \(4, 1\)"),
        ({"is_causal": 1}, TypeError, "is_causal must be True or False"),
    ],
)
def test_bad_arguments(changes, error, words):
    with pytest.raises(error, match=words):
        tc.entmax_attention(**{**dict(zip(("query", "key", "value"), usual(), strict=True)), **changes})


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
def test_the_loss_is_that_of_the_logits(reduction, form):
    def of_logits(hidden, weight, target, alpha, bias):
        logits = torch.nn.functional.linear(hidden, weight, bias).movedim(-1, 1)
        return tc.entmax_loss(logits, target, alpha, ignore_index=3, reduction=reduction)

    target = torch.randint(90, (3, 7))
    blocked = partial(tc.linear_entmax_loss, ignore_index=3, reduction=reduction)
    for alpha, bias in (
        (1.5, None),
        (1, normal(90)),
        (2, normal(90)),
        (f64(1.3), None),
        (1 + normal(3, 7).abs(), None),
    ):
        tensors = normal(3, 7, 6), normal(90, 6), target
        found = both_passes(blocked, *tensors, alpha=alpha, bias=bias)
        assert_all_near(found, both_passes(of_logits, *tensors, alpha=alpha, bias=bias))
        target[0, :4] = 3


def test_the_loss_in_every_mode():
    target = torch.tensor([0, -100, 3])
    tensors = normal(3, 2), normal(5, 2), normal(5), f64(1.4)

    def loss(hidden, weight, bias, alpha):
        return tc.linear_entmax_loss(hidden, weight, target, alpha, bias=bias)

    check_derivatives(loss, *tensors, fast=True)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert_all_near(both_passes(compiled, *tensors), both_passes(loss, *tensors))
    mapped = torch.vmap(tc.linear_entmax_loss, (0, None, 0))(*tensors[:2], target.abs() % 5)
    assert_near(mapped, tc.linear_entmax_loss(*tensors[:2], target.abs() % 5, reduction="none"))


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"target": torch.tensor([0, 5, 1])}, ValueError, "classes from 0 to 4 .* got 5"),
        ({"target": torch.tensor([0, 1])}, ValueError, r"target must have shape \(3,\)"),
        ({"target": torch.rand(3)}, TypeError, "integer classes"),
        ({"weight": normal(2, 5)}, ValueError, "weight must have a row for each class"),
        ({"bias": normal(3)}, ValueError, "each of the 5 classes"),
        ({"alpha": f64([1.5, 2])}, ValueError, "alpha must hold one value"),
        ({"reduction": "max"}, ValueError, "reduction must be one of"),
    ],
)
def test_bad_arguments_of_the_loss(changes, error, words):
    with pytest.raises(error, match=words):
        tc.linear_entmax_loss(**{"hidden": normal(3, 2), "weight": normal(5, 2), "target": torch.arange(3), **changes})


SEES = torch.arange(37) < torch.arange(1, 14)[:, None]
HIDING = {
    "causal": {"is_causal": True},
    "boolean": {"attn_mask": SEES},
    "additive": {"attn_mask": torch.zeros(13, 37).half().masked_fill(~SEES, -inf)},
}


def first_queries(mode, tensors, options):
    """The results of the queries that do not see key 9, and their gradients."""

    def attend(*tensors):
        return tc.entmax_attention(*tensors, **options)[..., :9, :]

    if mode == "blocked":
        return both_passes(attend, *tensors)
    result, pull_back = torch.func.vjp(attend, *tensors)
    return result, *pull_back(torch.ones_like(result).cumsum(-1))


@pytest.mark.parametrize("hiding", HIDING)
@pytest.mark.parametrize("alpha", [1, 1.5])
def test_what_is_hidden_has_no_effect(hiding, alpha, form):
    options = {**HIDING[hiding], "alpha": alpha}
    for mode, junk, where in itertools.product(("blocked", "plain"), (nan, inf, -inf, 1.7e308), ([1], [2], [0, 1, 2])):
        tensors = usual()
        expected = first_queries(mode, tensors, options)
        for at in where:
            tensors[at][..., 9:, :] = junk
        assert_all_near(first_queries(mode, tensors, options), expected)


def test_nan_in_a_value_reaches_the_queries_that_use_it(form):
    query, key, value = usual()
    used = plain(query, key, torch.eye(37).double(), is_causal=True)[..., 3] > 0
    expected = plain(query, key, value, is_causal=True)
    value[..., 3, 0], expected[..., 0][used] = nan, nan
    attend = partial(tc.entmax_attention, is_causal=True)
    assert_near(
        torch.stack([attend(query, key, value), torch.vmap(attend)(query, key, value)]),
        expected.expand(2, -1, -1, -1, -1),
    )


@pytest.mark.parametrize("kind", [torch.bool, torch.int64, torch.float16, torch.float64, "numpy"])
def test_an_expanded_mask_is_not_copied(kind):
    length = 4096
    query = torch.randn(2, 2, 1, length, 4, requires_grad=True)
    row = (torch.rand(2, 1, 1, 1, length) < 0.9).to(torch.int64 if kind == "numpy" else kind)
    shape = (2, 2, 1, length, length)
    mask = np.broadcast_to(row.numpy(), shape) if kind == "numpy" else row.expand(shape)
    with torch.profiler.profile(profile_memory=True) as profile:
        found = both_passes(lambda query: tc.entmax_attention(query, query, query, mask), query)
    assert max(event.self_cpu_memory_usage for event in profile.events()) < length**2
    assert_all_near(found, both_passes(lambda query: tc.entmax_attention(query, query, query, row), query))
