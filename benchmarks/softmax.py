"""The cost beside ``torch.softmax``: forward plus backward in float32. Saves softmax_ratio.png."""

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torch_conrap as tc
from benchmarks.harness import SHAPES, both_passes, heading, ms, race, row, times

ALL_SHAPES = [*SHAPES, (1, 2_000_000)]


def softmax(scores: Tensor) -> Tensor:
    return scores.softmax(-1)


def beside_softmax() -> None:
    names = ["sparsemax", "sparsemax, 0.01 * randn", "entmax 1.5", "capped simplex, budget 8"]
    heading("Time over that of softmax", ["shape", "softmax", *names])
    _, axis = plt.subplots(figsize=(8, 3.2), layout="constrained")
    for place, shape in enumerate(ALL_SHAPES):
        y = torch.randn(shape)
        cases = [
            (tc.sparsemax, y),
            (tc.sparsemax, 0.01 * y),
            (tc.entmax, y),
            (lambda y: tc.project_capped_simplex(y, 8.0), y),
        ]
        found = race(
            {"softmax": both_passes(softmax, y)}
            | {name: both_passes(*case) for name, case in zip(names, cases, strict=True)},
            15,
        )
        ratios = [found[name] / found["softmax"] for name in names]
        row(shape, ms(found["softmax"]), *map(times, ratios))
        axis.bar(
            [place + 0.2 * at - 0.3 for at in range(4)],
            ratios,
            0.2,
            color=["C0", "C1", "C2", "C3"],
            label=None if place else names,
        )
    axis.axhline(1, color="black", linewidth=1)
    axis.set(xticks=range(4), xticklabels=map(str, ALL_SHAPES), ylabel="time / softmax time")
    axis.legend()
    plt.savefig("softmax_ratio.png", dpi=100)


def awkward_scores() -> None:
    patterns = {
        "sorted": lambda y: y.sort().values,
        "all equal": torch.ones_like,
        "heavy-tailed": lambda y: y / torch.randn_like(y),
        "geometric, 1 to 1e-30": lambda y: torch.logspace(0, -30, y.shape[-1]).expand_as(y).contiguous(),
        "geometric, negated": lambda y: -torch.logspace(0, -30, y.shape[-1]).expand_as(y).contiguous(),
    }
    heading("Time of sparsemax over that for randn", ["shape", *patterns])
    for shape in ALL_SHAPES:
        y = torch.randn(shape)
        found = race(
            {"randn": both_passes(tc.sparsemax, y)}
            | {name: both_passes(tc.sparsemax, make(y)) for name, make in patterns.items()}
        )
        row(shape, *(times(found[name] / found["randn"]) for name in patterns))


class Block(nn.Module):
    """One transformer block with four heads of causal attention."""

    def __init__(self, width: int, normalise) -> None:
        super().__init__()
        self.normalise, self.heads, self.mix = normalise, nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.norm = nn.LayerNorm(width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.heads(self.norm(x)).unflatten(-1, (3, 4, -1)).permute(2, 0, 3, 1, 4)
        scores = query @ key.mT / key.shape[-1] ** 0.5 + nn.Transformer.generate_square_subsequent_mask(x.shape[1])
        x = x + self.mix((self.normalise(scores) @ value).transpose(1, 2).flatten(2))
        return x + self.mlp(x)


def transformer() -> None:
    tokens = torch.randint(256, (16, 129))

    def training_step(normalise):
        model = nn.Sequential(nn.Embedding(256, 128), Block(128, normalise), Block(128, normalise), nn.Linear(128, 256))
        optimizer = torch.optim.Adam(model.parameters(), 1e-4)

        def step() -> None:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(tokens[:, :-1]).mT, tokens[:, 1:]).backward()
            optimizer.step()

        return step

    found = race({"softmax": training_step(softmax), "sparsemax": training_step(tc.sparsemax)}, 21)
    heading("A training step: 2 blocks, width 128, 16 sequences of 128", ["softmax", "sparsemax", "ratio"])
    row(ms(found["softmax"]), ms(found["sparsemax"]), f"{found['sparsemax'] / found['softmax']:.2f}x")


if __name__ == "__main__":
    torch.manual_seed(0)
    beside_softmax()
    awkward_scores()
    transformer()
