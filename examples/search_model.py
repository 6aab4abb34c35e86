"""Learn where a target hides, and how fast each place can be searched, from an expert's allocations of search time."""

import matplotlib.pyplot as plt
import torch

import torch_conrap as tc

torch.manual_seed(0)
PLACES = 8
true_chance, true_rate = torch.randn(PLACES).mul(0.6).softmax(-1), 0.5 + torch.rand(PLACES)
# Time x in a place finds a target there with probability 1 - exp(-rate * x).
plan = tc.nn.Allocation(tc.terms.Exponential, budget=1.0, lower=0.0)
hours = torch.linspace(1, 20, 60)
observed = plan(true_chance.expand(60, -1), true_rate, budget=hours) + 0.03 * torch.randn(60, PLACES)

logits, log_rate = torch.zeros(PLACES, requires_grad=True), torch.zeros(PLACES, requires_grad=True)
optimizer = torch.optim.Adam([logits, log_rate], lr=0.03)
for step in range(601):
    fitted = plan(logits.softmax(-1).expand(60, -1), log_rate.exp(), budget=hours)
    loss = (fitted - observed).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 150 == 0:
        print(f"step {step:3}  root mean square error {loss.sqrt():.3f} hours (the noise is 0.030)")

for place in range(PLACES):
    plt.plot(hours, observed[:, place], ".", color=f"C{place}", markersize=3)
    plt.plot(hours, fitted[:, place].detach(), color=f"C{place}")
plt.gca().set(xlabel="hours in all", ylabel="hours in each place", title="Observed (dots) and learned (lines) plans")
plt.savefig("search_model.png", dpi=100)
print("saved search_model.png")
