"""Classify handwritten digits from a budget of 12 of their 64 pixels, and learn which pixels to spend it on.

The data is scikit-learn's copy of E. Alpaydin and C. Kaynak's "Optical Recognition of Handwritten Digits".
"""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn

import torch_conrap as tc

BUDGET, STEPS = 12, 1500


class PixelClassifier(nn.Module):
    """Sees each pixel through a gate in [0, 1]. The gates add up to the budget."""

    def __init__(self) -> None:
        super().__init__()
        self.scores = nn.Parameter(torch.zeros(64))
        self.gates = tc.nn.CappedSimplexProjection(budget=BUDGET, cap=1.0)
        self.classifier = make_classifier(64)

    def forward(self, images: Tensor) -> Tensor:
        # Noise makes a half-open gate cost information, so that the classifier cannot just scale it back up.
        return self.classifier(images * self.gates(self.scores) + 0.2 * torch.randn_like(images))


def make_classifier(inputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 128), nn.ReLU(), nn.Linear(128, 10))


def train(model: nn.Module, images: Tensor, labels: Tensor, steps: int):
    """Yield the step and the loss as training goes."""
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for step in range(1, steps + 1):
        batch = torch.randint(len(images), (256,))
        loss = nn.functional.cross_entropy(model(images[batch]), labels[batch])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        yield step, loss.item()


def main() -> None:
    torch.manual_seed(0)
    digits = load_digits()
    parts = train_test_split(digits.data.astype("float32") / 16, digits.target, test_size=0.3, random_state=0)
    images, test_images, labels, test_labels = map(torch.from_numpy, parts)

    def held_out_accuracy(pixels: Tensor) -> float:
        """Train a fresh classifier on just these pixels."""
        classifier = make_classifier(len(pixels))
        for _ in train(classifier, images[:, pixels], labels, 400):
            pass
        return (classifier(test_images[:, pixels]).argmax(-1) == test_labels).float().mean().item()

    print("The first run compiles the kernels, which takes a few seconds.")
    model = PixelClassifier()
    for step, loss in train(model, images, labels, STEPS):
        if step % 250 == 0:
            print(f"step {step:4}  loss {loss:.3f}  open gates {int(model.gates(model.scores).count_nonzero())}")

    gates = model.gates(model.scores).detach()
    chosen = gates.topk(BUDGET).indices
    at_random = [held_out_accuracy(torch.randperm(64)[:BUDGET]) for _ in range(5)]
    print(f"held-out accuracy, {BUDGET} learned pixels: {held_out_accuracy(chosen):.1%}")
    print(
        f"held-out accuracy, {BUDGET} random pixels:  {sum(at_random) / 5:.1%} (mean of 5, best {max(at_random):.1%})"
    )
    print(f"budget error: {abs(gates.double().sum().item() - BUDGET):.1e}")

    _, axes = plt.subplots(1, 5, figsize=(9, 2.1), layout="constrained")
    pictures = {"learned gates": gates} | {f"mean {digit}": images[labels == digit].mean(0) for digit in (0, 3, 4, 7)}
    for axis, (title, picture) in zip(axes, pictures.items(), strict=True):
        axis.imshow(picture.view(8, 8), cmap="gray_r", vmin=0, vmax=1)
        axis.scatter(chosen % 8, chosen // 8, s=130, marker="s", facecolors="none", edgecolors="tab:orange")
        axis.set(title=title, xticks=[], yticks=[])
    plt.savefig("quickstart.png", dpi=100)
    print("saved quickstart.png")


if __name__ == "__main__":
    main()
