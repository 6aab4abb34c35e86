"""A hard assignment of tokens to 64 experts beside the soft one: forward plus backward in float32."""

from functools import partial

import torch
from torch import Tensor

import torch_conrap as tc
from benchmarks.harness import both_passes, heading, ms, race, row, times

TOKENS, EXPERTS = 16384, 64


def biased(tokens: int) -> Tensor:
    return torch.randn(tokens, EXPERTS) + torch.randn(EXPERTS)


def of_a_router(tokens: int) -> Tensor:
    """Return scores whose spread differs between experts. The soft plan's prices then say less about the hard one's."""
    return (torch.randn(tokens, 16) + 0.5) @ torch.randn(16, EXPERTS) / 4


def soft_and_hard(scores: Tensor, k: int, rounds: int) -> tuple[float, float]:
    assert (tc.soft_assignment(scores, k, cap=1.0, hard=True).sum(0) == len(scores) * k // EXPERTS).all()
    assign = partial(tc.soft_assignment, row_budget=k, cap=1.0)
    found = race({"soft": both_passes(assign, scores), "hard": both_passes(partial(assign, hard=True), scores)}, rounds)
    return found["soft"], found["hard"]


if __name__ == "__main__":
    torch.manual_seed(0)
    growth = ["ten times the tokens, soft", "hard"]
    heading(f"{TOKENS} tokens", ["scores", "k", "soft", "hard", "hard over soft", *growth])
    for name, make in {"randn with a bias per expert": biased, "a random router of rank 16": of_a_router}.items():
        for k in (1, 4):
            soft, hard = soft_and_hard(make(TOKENS), k, 15)
            long_soft, long_hard = soft_and_hard(make(10 * TOKENS), k, 5)
            row(name, k, ms(soft), ms(hard), times(hard / soft), times(long_soft / soft), times(long_hard / hard))
    found = race({str(size): both_passes(partial(torch.softmax, dim=-1), biased(size * TOKENS)) for size in (1, 10)})
    print(f"\nWith ten times the tokens, softmax takes {times(found['10'] / found['1'])} as long.")
