"""What is made of the weights: a mean of values for attention, and a Fenchel-Young loss for a classifier."""

import torch
from torch import Tensor

from torch_conrap.attention import blocks
from torch_conrap.attention.blocks import Inputs, Settings
from torch_conrap.attention.passes import Readout, Solved, Step
from torch_conrap.attention.weights import Weights, over_support
from torch_conrap.backends import dispatch
from torch_conrap.errors import Status
from torch_conrap.formulas.gradients import Cotangents
from torch_conrap.functional import losses
from torch_conrap.functional.activations import entmax
from torch_conrap.functional.regularisers import TSALLIS
from torch_conrap.problem.problem import Answer

# Odd numbers with well-mixed bits, as 32-bit integers with a sign.
_MIXERS = (0x2C1B3C6D, 0x297A2D39)


def readout_for(inputs: Inputs) -> Readout:
    """Return the readout that a call asks for."""
    return _LOSS if inputs.value is None else _ATTENTION


def _survivors(query_seeds: Tensor, key_seeds: Tensor, dropout: float, like: Tensor) -> Tensor:
    """Return the factor of dropout on each weight. It is a hash of two seeds, so any pass can work it out again."""
    bits = (query_seeds ^ key_seeds) * _MIXERS[0]
    bits = (bits ^ ((bits >> 16) & 0xFFFF)) * _MIXERS[1]
    survives = (bits >> 8) >= round((dropout - 0.5) * 2**24)
    return survives.to(like.dtype) * (1 / (1 - dropout) if dropout < 1 else 0.0)


def _dropout_of(weights: Weights, inputs: Inputs, settings: Settings) -> Tensor | None:
    if inputs.query_seeds is None or inputs.key_seeds is None:
        return None
    seeds = weights.block.of_queries(inputs.query_seeds), weights.block.of_scores(inputs.key_seeds)
    return _survivors(weights.picked(seeds[0]), weights.picked(seeds[1]), settings.dropout, weights.values)


def _scaled(values: Tensor, factor: Tensor | None) -> Tensor:
    return values if factor is None else values * factor


def _attend(inputs: Inputs, settings: Settings, solved: Solved) -> Tensor:
    assert inputs.value is not None
    weights = solved.weights
    return weights.times(_scaled(weights.values, _dropout_of(weights, inputs, settings)), inputs.value)


def _attend_backward(inputs: Inputs, settings: Settings, step: Step) -> Tensor:
    assert inputs.value is not None
    weights = step.weights
    dropout = _dropout_of(weights, inputs, settings)
    values, multiplier = weights.values, step.multiplier
    of_weights = _scaled(weights.sampled(step.cotangent, inputs.value), dropout)
    if not (of_weights.sum() + multiplier.sum()).isfinite():
        # Nothing passes through a weight of 0, or from a query whose result is not used.
        is_used = step.cotangent.any(-1, keepdim=True)
        multiplier = torch.where(is_used, multiplier, 0.0)
        values = torch.where(weights.picked(is_used), values, 0.0)
        of_weights = torch.where(values == 0, 0.0, of_weights)
    if "value" in step.gradients:
        weights.add_transposed(_scaled(values, dropout), step.cotangent, step.gradients["value"])

    # The backward rule reads only the answer, so the weights can stand for the scores.
    x = weights.in_rows(values)
    problem = blocks.problem_of(weights.block, x, inputs, settings)
    status = multiplier.isnan() * int(Status.NAN_INPUT)
    scores = problem.statement.names[0]
    wanted = (scores, "objective.alpha") if "alpha" in step.gradients else (scores,)
    backend = dispatch.backend_for(problem.statement, problem.device)
    cotangents = Cotangents(weights.in_rows(of_weights), None)
    found = backend.pull_back(problem, Answer(x, multiplier, status, status), wanted, cotangents, ())
    if "alpha" in step.gradients:
        _add_per_query(step, "alpha", found["objective.alpha"])
    return weights.from_rows(found[scores]).contiguous()


def _attend_plainly(inputs: Inputs, settings: Settings) -> Tensor:
    assert inputs.value is not None
    scores, poison = blocks.all_scores(inputs, settings)
    weights = entmax(scores, settings.alpha if inputs.alpha is None else inputs.alpha)
    if inputs.query_seeds is not None and inputs.key_seeds is not None:
        weights = weights * _survivors(inputs.query_seeds, inputs.key_seeds, settings.dropout, weights)
    return over_support(weights, inputs.value.unsqueeze(2)) + poison


def _lose(inputs: Inputs, settings: Settings, solved: Solved) -> Tensor:
    assert inputs.classes is not None
    block = solved.weights.block
    alpha = blocks.alpha_of(block, inputs, settings)
    return losses.entmax_losses(solved.problem, solved.dense, block.of_queries(inputs.classes), alpha)


def _lose_backward(inputs: Inputs, settings: Settings, step: Step) -> Tensor:
    """The gradient of the scores is the weights, less 1 at each query's class."""
    assert inputs.classes is not None
    weights = step.weights
    block = weights.block
    gradients = step.gradients
    classes = block.of_queries(inputs.classes).flatten()
    cotangent = step.cotangent.reshape(-1, 1)
    if "query" in gradients:
        block.of_queries(gradients["query"]).sub_(cotangent * inputs.key[0, 0, classes])
    if "key" in gradients:
        gradients["key"][0, 0].index_add_(0, classes, -cotangent * block.of_queries(inputs.query)[0, 0, 0])
    if "mask" in gradients:
        gradients["mask"].view(-1).index_add_(0, classes, -cotangent[:, 0])
    if inputs.alpha is not None and "alpha" in gradients:
        slope = TSALLIS.partial(weights.in_rows(weights.values), block.of_queries(inputs.alpha))
        _add_per_query(step, "alpha", -step.cotangent * slope)
    return weights.values * weights.picked(step.cotangent)


def _lose_plainly(inputs: Inputs, settings: Settings) -> Tensor:
    assert inputs.classes is not None
    classes = inputs.classes if inputs.counted is None else torch.where(inputs.counted, inputs.classes, -100)
    alpha = settings.alpha if inputs.alpha is None else inputs.alpha[0, 0, 0]
    scores, poison = blocks.all_scores(inputs, settings)
    found = losses.entmax_loss((scores + poison)[0, 0, 0], classes.flatten(), alpha, reduction="none")
    return found.view(inputs.classes.shape)


def _add_per_query(step: Step, name: str, gradient: Tensor) -> None:
    total = step.weights.block.of_queries(step.gradients[name])
    total += gradient.sum_to_size(total.shape)


_ATTENTION = Readout(_attend, _attend_backward, _attend_plainly)
_LOSS = Readout(_lose, _lose_backward, _lose_plainly)
