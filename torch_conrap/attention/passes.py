"""The forward and the backward pass over the blocks, which attention and the loss share."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import torch
from torch import Tensor

from torch_conrap.attention import blocks
from torch_conrap.attention.blocks import Block, Inputs, Settings
from torch_conrap.attention.weights import Weights, weights_of
from torch_conrap.backends import dispatch
from torch_conrap.problem.problem import Problem

# Weights are kept for the backward pass up to so many values per query, which keeps the memory linear in the length.
_KEPT_PER_QUERY = 256


class Solved(NamedTuple):
    """A block after its solve."""

    problem: Problem
    dense: Tensor
    weights: Weights


class Step(NamedTuple):
    """A block in the backward pass."""

    weights: Weights
    multiplier: Tensor
    cotangent: Tensor
    gradients: Mapping[str, Tensor]  # of all wanted inputs, to add to


class Readout(NamedTuple):
    """What is made of the weights."""

    forward: Callable[[Inputs, Settings, Solved], Tensor]
    # Adds to the gradients what does not pass through the scores, and returns that of the scores on the weights.
    backward: Callable[[Inputs, Settings, Step], Tensor]
    plain: Callable[[Inputs, Settings], Tensor]  # the same result from all scores at once


class Forward(NamedTuple):
    """The result per query, and what the backward pass starts from."""

    result: Tensor
    multiplier: Tensor
    kept: list[Weights | None]  # for each block


def empty_results(inputs: Inputs) -> tuple[Tensor, Tensor]:
    """Return tensors for the result and the multipliers."""
    queries = inputs.query.shape[:-1]
    width = 1 if inputs.value is None else inputs.value.shape[-1]
    return inputs.query.new_empty((*queries, width)), inputs.query.new_empty((*queries, 1))


def forward(readout: Readout, inputs: Inputs, settings: Settings, *, keeps: bool) -> Forward:
    """Run the forward pass, without regard to gradients."""
    found = Forward(*empty_results(inputs), [])
    solver = _Solver(inputs, settings)
    for block in solver.blocks:
        solved, multiplier = solver.solve(block)
        block.of_queries(found.result).copy_(readout.forward(inputs, settings, solved))
        block.of_queries(found.multiplier).copy_(multiplier)
        is_small = solved.weights.values.numel() <= _KEPT_PER_QUERY * multiplier.numel()
        found.kept.append(solved.weights.kept() if keeps and is_small else None)
    return found


def backward(
    readout: Readout,
    inputs: Inputs,
    settings: Settings,
    multiplier: Tensor,
    kept: Sequence[Weights | None],
    cotangent: Tensor,
    wanted: Collection[str],
) -> dict[str, Tensor]:
    """Return the gradients of the ``wanted`` inputs. A block that was not kept is made again."""
    gradients = {
        name: torch.zeros_like(getattr(inputs, name), memory_format=torch.contiguous_format) for name in wanted
    }
    solver = _Solver(inputs, settings)
    for block, own in zip_longest(solver.blocks, kept):
        weights = own or solver.solve(block, multiplier)[0].weights
        step = Step(weights, block.of_queries(multiplier), block.of_queries(cotangent), gradients)
        of_scores = readout.backward(inputs, settings, step)
        if "query" in gradients:
            block.of_queries(gradients["query"]).add_(weights.times(of_scores, inputs.key))
        if "key" in gradients:
            # A query that is not finite shows in its scores' gradient, wherever that counts.
            query = block.of_queries(inputs.query).nan_to_num(0.0, 0.0, 0.0)
            weights.add_transposed(of_scores, query, gradients["key"])
        if "mask" in gradients:
            weights.add_to(of_scores, block.of_scores(gradients["mask"]))
        del of_scores  # before the next block makes its own
    if "query" in gradients and not gradients["query"].sum().isfinite():
        gradients["query"].masked_fill_(~cotangent.any(-1, keepdim=True), 0.0)  # whose results are not used
    return gradients


class _Solver:
    """Solves each block in the same memory. Fresh memory between the small tensors that are kept is never reused."""

    def __init__(self, inputs: Inputs, settings: Settings) -> None:
        self.inputs = inputs
        self.settings = settings
        self.blocks = list(blocks.blocks_of(inputs, settings))

    @cached_property
    def _rooms(self) -> list[Tensor]:
        size = max(blocks.score_count(block, self.inputs) for block in self.blocks)
        return [self.inputs.query.new_empty(size) for _ in range(2)]

    def solve(self, block: Block, start: Tensor | None = None) -> tuple[Solved, Tensor]:
        """Return a solved block, which lasts until the next, and its multipliers."""
        inputs = self.inputs
        of_scores, of_weights = self._rooms
        scores = blocks.scores_of(block, inputs, self.settings, of_scores)
        problem = blocks.problem_of(block, scores, inputs, self.settings, start)
        answer = dispatch.run(problem, of_weights).answer
        return Solved(problem, answer.x, weights_of(block, problem, answer.x, inputs.key.shape[-2])), answer.multiplier
