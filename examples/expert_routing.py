"""Route handwritten digits to 2 of 8 experts, by plain top-k and by a balanced assignment, and draw the experts' loads.

The data is scikit-learn's copy of E. Alpaydin and C. Kaynak's "Optical Recognition of Handwritten Digits".
"""

from collections.abc import Callable

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn

import torch_conrap as tc

EXPERTS, K, STEPS = 8, 2, 200


def top_k(scores: Tensor) -> Tensor:
    best = scores.topk(K)
    return torch.zeros_like(scores).scatter(-1, best.indices, K * best.values.softmax(-1))


# Each image's gates add up to K, none exceeds 1, and every expert gets the same total over the batch.
balanced = tc.nn.SoftAssignment(row_budget=K, cap=1.0, sparse=True)


class Mixture(nn.Module):
    def __init__(self, route: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.route, self.router, self.experts = route, nn.Linear(64, EXPERTS), nn.Linear(64, EXPERTS * 10)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        gates = self.route(self.router(images))
        opinions = self.experts(images).unflatten(-1, (EXPERTS, 10))
        return (gates.unsqueeze(-1) * opinions).sum(-2) / K, gates


digits = load_digits()
parts = train_test_split(digits.data.astype("float32") / 16, digits.target, test_size=0.3, random_state=0)
images, test_images, labels, test_labels = map(torch.from_numpy, parts)

_, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
for axis, (name, route) in zip(axes, {"top-k": top_k, "soft_assignment": balanced}.items(), strict=True):
    torch.manual_seed(0)
    model = Mixture(route)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(STEPS):
        batch = torch.randint(len(images), (256,))
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images[batch])[0], labels[batch]).backward()
        optimizer.step()

    with torch.no_grad():
        logits, gates = model(test_images)
    loads, reached = gates.sum(0), (gates > 0).sum(0)
    print(
        f"{name:15}  held-out accuracy {(logits.argmax(-1) == test_labels).float().mean():.1%},"
        f" loads {loads.min():.0f} to {loads.max():.0f}, {reached.sum() / len(gates):.1f} experts per image"
    )
    axis.bar(torch.arange(EXPERTS) - 0.2, loads, 0.4, label="load: the sum of its gates")
    axis.bar(torch.arange(EXPERTS) + 0.2, reached, 0.4, label="images that reach it")
    axis.set(title=name, xlabel="expert")
axes[1].legend()
plt.savefig("expert_routing.png", dpi=100)
print("saved expert_routing.png")
