"""Sparsemax over a vocabulary that is split across ranks. No rank ever holds all the scores.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/sharded.py
"""

import torch
import torch.distributed as dist

import torch_conrap as tc

dist.init_process_group("gloo")
rank = dist.get_rank()
torch.manual_seed(rank)

# Shards need not be the same size.
scores = torch.randn(3, 50_000 + 10_000 * rank, requires_grad=True)
probabilities = tc.sparsemax(scores, group=dist.group.WORLD)
probabilities.square().sum().backward()

total = probabilities.detach().sum(-1)
dist.all_reduce(total)
print(
    f"rank {rank}: {scores.shape[-1]} scores per row, of which {probabilities.count_nonzero(-1).tolist()} are chosen; "
    f"the rows add up to {[round(value, 6) for value in total.tolist()]}\n",
    end="",
)
dist.destroy_process_group()
