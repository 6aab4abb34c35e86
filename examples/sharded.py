"""Sparsemax over a vocabulary that is split across ranks. No rank ever holds all the scores.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/sharded.py
"""

import torch
import torch.distributed as dist

import torch_conrap as tc


def main() -> None:
    rank = dist.get_rank()
    torch.manual_seed(rank)

    # Shards need not be the same size.
    scores = torch.randn(3, 50_000 + 10_000 * rank, requires_grad=True)
    probabilities = tc.sparsemax(scores, group=dist.group.WORLD)
    probabilities.square().sum().backward()

    total = probabilities.detach().sum(-1)
    dist.all_reduce(total)
    chosen, sums = probabilities.count_nonzero(-1).tolist(), [round(value, 6) for value in total.tolist()]
    print(f"rank {rank}: of {scores.shape[-1]} scores per row, {chosen} are chosen; rows add up to {sums}\n", end="")


if __name__ == "__main__":
    dist.init_process_group("gloo")
    main()  # a function, so that no result outlives it and keeps the group's threads running at exit
    dist.destroy_process_group()
