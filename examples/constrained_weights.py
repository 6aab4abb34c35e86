"""Keep a layer's weights on the simplex in both ways, starting with a weight that is zero but should not be.

Through ``constrain``, an entry at a bound gets no gradient, so that weight stays at zero.
``project_after_step`` moves it like any other. Choose ``constrain`` when the set's own budget or caps are learned,
or when the weights start inside the set; choose ``project_after_step`` otherwise.
"""

import matplotlib.pyplot as plt
import torch
from torch import nn

import torch_conrap as tc

torch.manual_seed(0)
truth = torch.tensor([[0.5, 0.3, 0.2, 0.0]])
inputs = torch.randn(256, 4)

_, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
for axis, way in zip(axes, ["constrain", "project_after_step"], strict=True):
    layer = nn.Linear(4, 1, bias=False)
    layer.weight = nn.Parameter(torch.tensor([[0.25, 0.25, 0.0, 0.5]]))
    if way == "constrain":
        tc.constrain(layer, "weight", tc.nn.SimplexProjection())
    optimizer = torch.optim.SGD(layer.parameters(), lr=0.05)
    if way == "project_after_step":
        tc.project_after_step(optimizer, [layer.weight], tc.nn.SimplexProjection())

    path = []
    for _ in range(60):
        path.append(layer.weight.detach()[0].clone())
        optimizer.zero_grad()
        (layer(inputs) - inputs @ truth.T).square().mean().backward()
        optimizer.step()
    print(f"{way:19}", *(f"{weight:.2f}" for weight in path[-1]))
    axis.plot(torch.stack(path))
    axis.hlines(truth[0], 0, 60, colors=["C0", "C1", "C2", "C3"], linestyles="dotted")
    axis.set(title=way, xlabel="step")
axes[0].set(ylabel="weights (dotted: the truth)")
plt.savefig("constrained_weights.png", dpi=100)
print("saved constrained_weights.png")
