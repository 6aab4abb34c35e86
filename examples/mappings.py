"""Softmax beside its sparse and constrained alternatives, on one vector."""

import matplotlib.pyplot as plt
import torch

import torch_conrap as tc

scores = torch.tensor([0.1, 1.6, 1.1, -0.6, 0.8, -1.4, 0.4])
mappings = {
    "softmax": scores.softmax(-1),
    "entmax, alpha=1.5": tc.entmax(scores),
    "sparsemax": tc.sparsemax(scores),
    "normmax, alpha=5": tc.normmax(scores, 5.0),
    "capped_softmax, cap=0.25": tc.capped_softmax(scores, 0.25),
    "soft_topk, k=3, sparse": tc.soft_topk(scores, 3, sparse=True),
}

_, axes = plt.subplots(1, 6, figsize=(11, 2), sharey=True, layout="constrained")
for axis, (name, weights) in zip(axes, mappings.items(), strict=True):
    print(f"{name:25}", *(f"{weight:.2f}" for weight in weights))
    axis.bar(range(len(scores)), weights, color="gray" if name == "softmax" else "C0")
    axis.set_title(name, fontsize=9)
    axis.set(xticks=[])
plt.savefig("mappings.png", dpi=100)
print("saved mappings.png")
