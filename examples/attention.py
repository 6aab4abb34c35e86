"""Attention over a digit's pixels, in which each head learns how sparse to be.

The data is scikit-learn's copy of E. Alpaydin and C. Kaynak's "Optical Recognition of Handwritten Digits".
"""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn

import torch_conrap as tc

HEADS, WIDTH = 6, 24


class Reader(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.place, self.ink = nn.Parameter(torch.randn(64, WIDTH)), nn.Parameter(torch.randn(64, WIDTH))
        self.queries, self.classify = nn.Linear(WIDTH, HEADS), nn.Linear(HEADS * WIDTH, 10)
        # Scores have shape (batch, heads, pixels), so one alpha per head has shape (heads, 1).
        self.attend = tc.nn.Entmax(nn.Parameter(torch.full((HEADS, 1), 1.5)))

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        tokens = 0.3 * self.place + images.unsqueeze(-1) * self.ink
        attention = self.attend(self.queries(tokens).mT)
        return self.classify((attention @ tokens).flatten(1)), attention


torch.manual_seed(0)
digits = load_digits()
parts = train_test_split(digits.data.astype("float32") / 16, digits.target, test_size=0.3, random_state=0)
images, test_images, labels, test_labels = map(torch.from_numpy, parts)

model = Reader()
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
for step in range(1, 501):
    batch = torch.randint(len(images), (64,))
    loss = tc.entmax_loss(model(images[batch])[0], labels[batch])
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 100 == 0:
        print(
            f"step {step}  loss {loss:.3f}  alphas", *(f"{alpha:.2f}" for alpha in model.attend.effective_alpha[:, 0])
        )

with torch.no_grad():
    logits, attention = model(test_images)
print(f"held-out accuracy {(logits.argmax(-1) == test_labels).float().mean():.1%}")
print(f"attention weights that are exactly zero: {(attention == 0).float().mean():.0%}")

_, axes = plt.subplots(1, HEADS + 1, figsize=(11, 2), layout="constrained")
titles = ["digit", *(f"alpha {alpha:.2f}" for alpha in model.attend.effective_alpha[:, 0])]
for axis, title, picture in zip(axes, titles, [test_images[0], *attention[0]], strict=True):
    axis.imshow(picture.view(8, 8), cmap="gray_r" if title == "digit" else "Blues")
    axis.set(title=title, xticks=[], yticks=[])
plt.savefig("attention.png", dpi=100)
print("saved attention.png")
