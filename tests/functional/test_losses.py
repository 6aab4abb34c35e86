from functools import partial
from math import inf, nan

import entmax
import pytest
import torch
import torch.nn.functional as F

import torch_conrap as tc
from tests.support import assert_near, check_derivatives, f64, normal

LOSSES = {
    "sparsemax": (tc.sparsemax_loss, tc.sparsemax, entmax.sparsemax_loss),
    "entmax15": (tc.entmax_loss, tc.entmax, entmax.entmax15_loss),
    "entmax": (
        partial(tc.entmax_loss, alpha=1.3),
        partial(tc.entmax, alpha=1.3),
        partial(entmax.entmax_bisect_loss, alpha=1.3),
    ),
    "normmax": (
        partial(tc.normmax_loss, alpha=3.0),
        partial(tc.normmax, alpha=3.0),
        partial(entmax.normmax_bisect_loss, alpha=3.0),
    ),
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_agrees_with_entmax_and_its_gradient_is_the_error(name):
    loss, mapping, peer = LOSSES[name]
    scores, target = normal(6, 40).requires_grad_(), torch.randint(40, (6,))
    found, one_hot = loss(scores, target, reduction="none"), F.one_hot(target, 40).double()
    assert_near(found, peer(scores, target), 1e-9)
    assert_near(loss(scores, one_hot, reduction="none"), found)
    assert_near(torch.autograd.grad(found.sum(), scores)[0], mapping(scores) - one_hot)
    assert_near(loss(scores, mapping(scores)), 0)


@pytest.mark.parametrize("shape", [(5,), (4, 5), (2, 5, 3), (2, 5, 3, 2)])
@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("ignored", [-100, -1, 2])
def test_alpha_one_is_cross_entropy(shape, reduction, ignored):
    scores, target = normal(*shape).requires_grad_(), torch.randint(3, 5, shape[:1] + shape[2:] if shape[1:] else ())
    target.view(-1)[1::3] = ignored
    found, expected = (
        loss(scores, target, ignore_index=ignored, reduction=reduction)
        for loss in (partial(tc.entmax_loss, alpha=1), F.cross_entropy)
    )
    assert_near(found, expected)
    assert_near(*(torch.autograd.grad(value.sum(), scores)[0] for value in (found, expected)))


@pytest.mark.parametrize("loss", [tc.entmax_loss, tc.normmax_loss])
def test_scores_alpha_and_probabilities_have_their_derivatives(loss):
    scores, alpha, banned = normal(3, 4), f64([1.2, 1.7, 2.6]), f64([0, 0, 0, -inf])
    check_derivatives(lambda scores, alpha: loss(scores + banned, torch.tensor([0, -100, 2]), alpha), scores, alpha)
    check_derivatives(loss, scores, normal(3, 4).softmax(-1), alpha)


@pytest.mark.parametrize("name", LOSSES)
def test_banned_classes_and_ignored_rows_do_not_leak(name):
    loss = LOSSES[name][0]
    scores = f64([[0.5, 0.2, -inf], [nan, inf, 0], [-inf, -inf, -inf]]).requires_grad_()
    found = loss(scores, torch.tensor([1, -100, -100]))
    assert_near(found, loss(scores[:1, :2], torch.tensor([1])))
    assert_near(found, loss(scores[:1], f64([[0, 1, 0]])))
    found.backward()
    assert scores.grad[0].isfinite().all() and (scores.grad[1:] == 0).all()
    assert loss(scores[:1], torch.tensor([2])) == loss(scores[:1], f64([[0.5, 0, 0.5]])) == inf


@pytest.mark.parametrize("name", LOSSES)
def test_a_large_padded_batch_equals_its_rows(name):
    scores, target = torch.randn(7, 100_000), torch.arange(7)
    scores[:, -2:] = torch.tensor([-inf, torch.finfo().min])
    loss = partial(LOSSES[name][0], reduction="none")
    assert_near(loss(scores, target), torch.stack([*map(loss, scores[:, :-2].double(), target)]), 1e-6)


@pytest.mark.parametrize("name", LOSSES)
def test_large_scores_cancel(name):
    scores, target = torch.randint(-8, 8, (5, 9)) / 8, torch.randint(9, (5,))
    assert_near(LOSSES[name][0](scores + 1e6, target), LOSSES[name][0](scores.double(), target), 1e-6)


@pytest.mark.parametrize(
    ("target", "arguments", "words"),
    [
        (torch.tensor([0, 3]), {}, "classes from 0 to 2.*got 3"),
        (torch.tensor([0, -1]), {}, "got -1"),
        (torch.tensor([0.0, 1.0]), {}, r"shape \(2, 3\), got torch.float32 of shape \(2,\)"),
        (-torch.ones(2, 3), {}, "probabilities >= 0"),
        (torch.tensor([0, 1]), {"reduction": "max"}, "reduction.*'max'"),
    ],
)
def test_a_bad_target_is_named(target, arguments, words):
    with pytest.raises(ValueError, match=words):
        tc.sparsemax_loss(torch.zeros(2, 3), target, **arguments)


@pytest.mark.parametrize(
    ("alpha", "words"), [([[1.5], [1.6]], r"alpha.*got shape \(2, 1\)"), (0.5, r"alpha.*0.5.*\nFix it.$")]
)
def test_a_bad_alpha_is_named(alpha, words):
    with pytest.raises(ValueError, match=words):
        tc.entmax_loss(torch.zeros(1, 3), torch.tensor([0]), alpha)


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
def test_class_weights_are_those_of_cross_entropy(reduction):
    scores, target, weight = normal(4, 5, 3), torch.randint(5, (4, 3)), normal(5).abs()
    options = {"weight": weight, "ignore_index": 2, "reduction": reduction}
    expected = torch.nn.functional.cross_entropy(scores, target, **options)
    assert_near(tc.entmax_loss(scores, target, 1.0, **options), expected)
    assert_near(tc.nn.EntmaxLoss(1.0, **options)(scores, target), expected)
    assert list(tc.nn.SparsemaxLoss(weight=weight).state_dict()) == ["weight"]


@pytest.mark.parametrize("loss", [tc.sparsemax_loss, tc.entmax_loss, tc.normmax_loss])
@pytest.mark.parametrize("smoothing", [0.2, 1.0])
def test_smoothing_mixes_the_target_with_the_uniform_distribution(loss, smoothing):
    scores, target = normal(6, 5) + 1e3, torch.tensor([0, 1, 2, 3, 4, 0])
    scores[0, 0] = scores[1, 0] = -torch.inf
    one_hot = torch.nn.functional.one_hot(target).double()
    expected = loss(scores, (1 - smoothing) * one_hot + smoothing / 5, reduction="none")
    for given in (target, one_hot):
        assert_near(loss(scores, given, label_smoothing=smoothing, reduction="none"), expected, 1e-11)
    target[:2] = -100
    found = loss(scores.requires_grad_(), target, label_smoothing=smoothing)
    assert_near(found, expected[2:].mean(), 1e-11)
    assert not torch.autograd.grad(found, scores)[0][:2].any()


@pytest.mark.parametrize("loss", [tc.entmax_loss, tc.normmax_loss])
def test_a_smoothed_and_weighted_loss_has_its_derivatives(loss):
    target = torch.tensor([0, -100, 3])
    check_derivatives(
        lambda scores, alpha, weight: loss(scores, target, alpha, label_smoothing=0.1, weight=weight),
        normal(3, 4),
        f64([1.3, 1.6, 2.2]),
        normal(4).abs(),
    )


@pytest.mark.parametrize(
    ("target", "options", "words"),
    [
        (torch.tensor([0]), {"label_smoothing": 1.5}, "label_smoothing must be a number from 0 to 1, got 1.5"),
        (torch.tensor([0]), {"weight": torch.ones(3)}, r"each of the 2 classes, got shape \(3,\)"),
        (torch.tensor([[0.5, 0.5]]), {"weight": torch.ones(2)}, "weight needs class indices"),
    ],
)
def test_bad_smoothing_and_weights(target, options, words):
    with pytest.raises(ValueError, match=words):
        tc.sparsemax_loss(normal(1, 2), target, **options)


@pytest.mark.parametrize(
    "loss",
    [
        lambda scores, **more: tc.entmax_loss(scores, torch.tensor([0, 0]), **more),
        lambda scores, **more: tc.normmax_loss(scores, torch.tensor([[1.0, 0]] * 2), **more),
        lambda scores, **more: tc.linear_entmax_loss(scores, torch.eye(2).to(scores), torch.tensor([0, 0]), **more),
        lambda scores, **more: tc.spo_plus_loss(lambda cost: cost < 1, -scores, scores, **more) / 3,
    ],
)
def test_a_loss_does_not_overflow_under_autocast(loss):
    scores = torch.tensor([[0, 40000.0]] * 2)
    with torch.autocast("cpu", torch.float16):
        found, wide = loss(scores.half(), reduction="sum"), loss(scores.double(), reduction="sum")
    assert (found.dtype, wide.dtype, loss(scores.half()).dtype) == (torch.float32, torch.float64, torch.float16)
    assert_near(found, 80000, 1e-6)
