"""Share power among noisy channels: for the most capacity, and for a utility written as a plain function."""

import matplotlib.pyplot as plt
import torch

import torch_conrap as tc

torch.manual_seed(0)
noise = 0.1 + 1.5 * torch.rand(12, dtype=torch.float64)


def concave_rate_cost(power: torch.Tensor, noise: torch.Tensor) -> torch.Tensor:
    """Minus the square root of a channel's rate, which favours weak channels."""
    return -torch.log1p(power / noise).sqrt()


objectives = {
    "total rate": tc.terms.Log(1, shift=noise),
    "square roots of rates": tc.terms.Custom(concave_rate_cost, noise),
}
_, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
for axis, (name, objective) in zip(axes, objectives.items(), strict=True):
    solution = tc.solve(objective, 3.0, lower=0.0)
    print(f"{name}: {solution.x.count_nonzero()} channels in use, KKT residual {solution.kkt_residual():.0e}")
    axis.bar(range(12), noise, color="lightgray", label="noise")
    axis.bar(range(12), solution.x, bottom=noise, label="power")
    axis.set(title=f"Maximising the {name}", xlabel="channel")
axes[0].legend()
plt.savefig("water_filling.png", dpi=100)
print("saved water_filling.png")
