"""Split a survey's sample among strata for the least variance, when no stratum can give more than it has."""

import matplotlib.pyplot as plt
import torch

import torch_conrap as tc

population = torch.tensor([9000.0, 4000, 1500, 400, 90, 25])
deviation = torch.tensor([1.0, 3, 8, 30, 200, 900])
sample = torch.tensor(500.0, requires_grad=True)

# The variance of the estimated mean is sum(scale / n) less a constant.
scale = (population / population.sum() * deviation) ** 2
solution = tc.solve_integer(tc.terms.Reciprocal(scale), sample, lower=2, upper=population)
(per_unit,) = torch.autograd.grad(solution.value, sample)

plans = {"optimal": solution.x.detach(), "proportional": tc.round_to_sum(500 * population / population.sum())}
for offset, (name, sizes) in enumerate(plans.items()):
    error = (scale / sizes - scale / population).sum().sqrt()
    print(f"{name:12} sizes {sizes.int().tolist()}, standard error {error:.3f}")
    plt.bar(torch.arange(6) + 0.4 * offset - 0.2, sizes, 0.4, label=name)
print(f"one more respondent changes the variance by about {per_unit:.1e}")

labels = [f"N = {size:.0f}\nsd {spread:.0f}" for size, spread in zip(population, deviation, strict=True)]
plt.gca().set(xticks=range(6), xticklabels=labels, ylabel="sample size")
plt.legend()
plt.savefig("neyman_allocation.png", dpi=100)
print("saved neyman_allocation.png")
