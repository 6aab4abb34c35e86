"""Learn how advertising channels saturate from the way that past budgets were split among them, and plan the next."""

import matplotlib.pyplot as plt
import torch

import torch_conrap as tc

torch.manual_seed(0)
CHANNELS = ["search", "social", "video", "radio"]
MEDIA = ["online", "online", "broadcast", "broadcast"]
true_scale, true_half = torch.tensor([3.0, 4.0, 8.0, 2.0]), torch.tensor([0.5, 1.5, 6.0, 2.5])

# Each week has its own budget and its own audience in each channel. The past splits are the best ones, plus noise.
budgets, audiences = 2 + 18 * torch.rand(200), torch.exp(0.4 * torch.randn(200, 4))
best = tc.solve(tc.terms.Saturation(audiences * true_scale, true_half), budgets).x
observed = best * (1 + 0.05 * torch.randn(200, 4))

log_scale, log_half = torch.zeros(4, requires_grad=True), torch.zeros(4, requires_grad=True)
optimiser = torch.optim.Adam([log_scale, log_half], lr=0.1)
for step in range(201):
    # A split shows only how the returns compare, so their total is taken as known.
    scale, half = true_scale.sum() * log_scale.softmax(0), log_half.exp()
    spend = tc.solve(tc.terms.Saturation(audiences * scale, half), budgets).x
    loss = (spend - observed).square().mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    if step % 100 == 0:
        print(f"step {step}: mean squared error of the spend {loss.item():.4f}")

scale, half, grid = scale.detach(), half.detach(), torch.linspace(0, 10, 200)[:, None]
true_curves, learned_curves = true_scale * grid / (grid + true_half), scale * grid / (grid + half)
_, (curves, splits) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for at, name in enumerate(CHANNELS):
    print(f"{name}: scale {scale[at]:.2f} (true {true_scale[at]}), half {half[at]:.2f} (true {true_half[at]})")
    curves.plot(grid, learned_curves[:, at], color=f"C{at}", label=name)
    curves.plot(grid, true_curves[:, at], color="black", linestyle=":")
curves.set(title="Learned returns (dotted: true)", xlabel="spend", ylabel="return")
curves.legend()

# The next plan has rules besides its budget. A price is the return that one more unit of that rule's end would bring.
media = tc.Limit(segments=MEDIA, at_most={"online": 3.5}, name="media")
contract = tc.Limit(segments=CHANNELS, at_least={"radio": 2.0}, name="contract")
plan = tc.solve(tc.terms.Saturation(scale, half), 12.0, limits=[media, contract])
print("\nThe plan:", ", ".join(f"{name} {spend:.2f}" for name, spend in zip(CHANNELS, plan.x, strict=True)))
print(plan.summary(), end="\n\n")

totals = torch.linspace(0, 20, 200)
splits.stackplot(totals, tc.solve(tc.terms.Saturation(scale, half), totals[:, None]).x.T)
splits.set(title="The best split of each budget", xlabel="budget", ylabel="spend")
plt.savefig("media_budget.png", dpi=100)
print("saved media_budget.png")
