"""Send each handwritten digit to 2 of 16 small networks, by top-k and by a hard assignment, and compare them.

An image is a token. Each expert has a buffer for exactly its share of a batch, and computes only on what is in it.
Top-k drops the tokens that do not fit. A hard assignment fills every buffer, and drops none.

The data is scikit-learn's copy of E. Alpaydin and C. Kaynak's "Optical Recognition of Handwritten Digits".
"""

from collections.abc import Callable

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn

import torch_conrap as tc

EXPERTS, K, HIDDEN, BATCH, STEPS, SEEDS = 16, 2, 8, 256, 200, 3

Route = Callable[[Tensor], Tensor]  # from scores to a 1 for each pair of a token and an expert that it asks for


def top_k(scores: Tensor) -> Tensor:
    return torch.zeros_like(scores).scatter(-1, scores.topk(K).indices, 1.0)


# Each route, with the weight of the usual penalty on uneven loads.
ROUTES: dict[str, tuple[Route, float]] = {
    "top-k": (top_k, 0.0),
    "top-k with a penalty": (top_k, 1.0),
    "hard assignment": (tc.nn.SoftAssignment(K, cap=1.0, hard=True), 0.0),
}


class Mixture(nn.Module):
    def __init__(self, route: Route) -> None:
        super().__init__()
        self.route = route
        self.router = nn.Linear(64, EXPERTS)
        self.inner = nn.Parameter(torch.randn(EXPERTS, 64, HIDDEN) / 64**0.5)
        self.outer = nn.Parameter(torch.randn(EXPERTS, HIDDEN, 10) / HIDDEN**0.5)

    def forward(self, tokens: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the logits, how many tokens asked for each expert, and the penalty."""
        scores = self.router(tokens)
        chosen = self.route(scores)
        gates = chosen * scores.masked_fill(chosen == 0, -torch.inf).softmax(-1)

        # An expert takes the first tokens that ask for it. Any other token in its buffer has a gate of 0.
        capacity = len(tokens) * K // EXPERTS
        buffers = chosen.T.argsort(dim=-1, descending=True, stable=True)[:, :capacity]
        opinions = (tokens[buffers] @ self.inner).relu() @ self.outer
        weighted = opinions * gates.T.gather(-1, buffers).unsqueeze(-1)
        logits = tokens.new_zeros(len(tokens), 10).index_add(0, buffers.flatten(), weighted.flatten(0, 1))
        loads = chosen.detach().sum(0)
        return logits, loads, scores.softmax(-1).mean(0) @ loads / capacity


digits = load_digits()
parts = train_test_split(digits.data.astype("float32") / 16, digits.target, test_size=2 * BATCH, random_state=0)
images, test_images, labels, test_labels = map(torch.from_numpy, parts)
share = len(test_images) * K // EXPERTS


def trained_and_tested(route: Route, weight: float, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the loads, the loss and the accuracy on held-out images."""
    torch.manual_seed(seed)
    model = Mixture(route)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(STEPS):
        batch = torch.randperm(len(images))[:BATCH]
        optimizer.zero_grad()
        logits, _, penalty = model(images[batch])
        (nn.functional.cross_entropy(logits, labels[batch]) + weight * penalty).backward()
        optimizer.step()
    with torch.no_grad():
        logits, loads, _ = model(test_images)
    return loads, nn.functional.cross_entropy(logits, test_labels), (logits.argmax(-1) == test_labels).float().mean()


print(f"{len(test_images)} held-out tokens, and room for {share} in each expert. Over {SEEDS} seeds:")
_, axes = plt.subplots(1, 3, figsize=(11, 3), sharey=True, layout="constrained")
for axis, (name, (route, weight)) in zip(axes, ROUTES.items(), strict=True):
    runs = [trained_and_tested(route, weight, seed) for seed in range(SEEDS)]
    loads, losses, accuracies = map(torch.stack, zip(*runs, strict=True))
    dropped = (loads - share).clamp(min=0)
    print(
        f"{name:20}  loads {loads.min():.0f} to {loads.max():.0f}, dropped {dropped.sum() / loads.sum():.1%},"
        f" loss {losses.mean():.2f} ({losses.min():.2f} to {losses.max():.2f}), accuracy {accuracies.mean():.1%}"
    )
    axis.bar(range(EXPERTS), loads[0] - dropped[0], label="served")
    axis.bar(range(EXPERTS), dropped[0], bottom=loads[0] - dropped[0], label="dropped")
    axis.set(title=name, xlabel="expert")
axes[0].set(ylabel="tokens, with the first seed")
axes[-1].legend()
plt.savefig("expert_routing.png", dpi=100)
print("saved expert_routing.png")
