"""Train a return forecaster through a portfolio with sector caps, a turnover limit and trading cost.

It is compared, net of costs, with the same forecaster trained on squared error and with equal weights.
No setting was chosen by its result on the test years.

The data is the daily prices of 20 S&P 500 stocks, 1990 to 2022, that Hugo Delatte's skfolio package ships
(install the extra "finance"). They are stocks that survived to 2022, so this is no evidence for a strategy.
"""

import copy
from collections.abc import Callable

import matplotlib.pyplot as plt
import torch
from skfolio.datasets import load_sp500_dataset
from torch import Tensor, nn

import torch_conrap as tc

MONTH, YEAR, FIRST_TEST_YEAR = 21, 252, 2012
CAP, SECTOR_CAP, TURNOVER, FEE, RISK_AVERSION = 0.15, 0.3, 0.3, 0.002, 5.0
SECTORS = {
    "technology": "AAPL AMD MSFT",
    "finance": "BAC JPM",
    "retail": "BBY HD",
    "energy": "CVX RRC XOM",
    "industry": "GE",
    "health": "JNJ LLY MRK PFE UNH",
    "staples": "KO PEP PG WMT",
}

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
table = load_sp500_dataset()[" ".join(SECTORS.values()).split()]
sector = [name for name, stocks in SECTORS.items() for _ in stocks.split()]
sectors = tc.Limit(segments=sector, at_most=SECTOR_CAP, name="sectors")
prices = torch.tensor(table.to_numpy())
daily = prices[1:] / prices[:-1] - 1
equal = torch.full_like(prices[0], 1 / len(sector))

# Each decision sees only prices up to its own day, and is held for the month after it.
days = range(YEAR, len(prices) - MONTH, MONTH)
features = torch.stack(
    [torch.stack([(prices[day] / prices[day - span]).log() for span in (MONTH, 3 * MONTH, YEAR)], -1) for day in days]
)
covariance = torch.stack([MONTH * daily[day - YEAR : day].T.cov() for day in days])
returns = torch.stack([prices[day + MONTH] / prices[day] - 1 for day in days])
dates = table.index[list(days)]
train = torch.arange(len(days))[torch.tensor(table.index[[day + MONTH for day in days]].year < FIRST_TEST_YEAR)]
test = torch.arange(len(days))[torch.tensor(dates.year >= FIRST_TEST_YEAR)]

Policy = Callable[[Tensor, Tensor], Tensor]  # from some months and what is held then to the new weights


def forecast(model: nn.Module, months: Tensor) -> Tensor:
    return 0.02 * model(features[months]).squeeze(-1)


def rebalanced(model: nn.Module, months: Tensor, held: Tensor) -> tc.Solution:
    limits = [sectors, tc.Limit(usage=tc.terms.Absolute(1.0, held), at_most=TURNOVER, name="turnover")]
    risk, cost = RISK_AVERSION * covariance[months], tc.terms.Absolute(FEE, held)
    return tc.solve_qp(risk, -forecast(model, months), 1.0, lower=0.0, upper=CAP, cost=cost, limits=limits)


def markowitz(model: nn.Module) -> Policy:
    return lambda months, held: rebalanced(model, months, held).x


def backtest(policy: Policy, months: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the net returns, the turnover and the weights. Time runs along the first axis of ``months``."""
    held, history = equal, []
    for now in months:
        weights = policy(now, held)
        traded, grown = (weights - held).abs().sum(-1), weights * (1 + returns[now])
        history.append((grown.sum(-1) - 1 - FEE * traded, traded, weights))
        held = grown / grown.sum(-1, keepdim=True)
    return tuple(torch.stack(column) for column in zip(*history, strict=True))


def sharpe_ratio(monthly: Tensor) -> Tensor:
    """Annualised, with a risk-free rate of zero."""
    return 12**0.5 * monthly.mean() / monthly.std()


def fit(model: nn.Module, loss: Callable[[], Tensor], steps: int) -> None:
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


by_error = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1))
fit(by_error, lambda: (forecast(by_error, train) - returns[train]).square().mean(), 200)
# Training goes on through a batch of half-year backtests. Gradients also flow from month to month, through `held`.
end_to_end, half_years = copy.deepcopy(by_error), train[len(train) % 6 :].view(-1, 6).T
fit(end_to_end, lambda: -sharpe_ratio(backtest(markowitz(end_to_end), half_years)[0]), 15)

policies = {
    "end to end": markowitz(end_to_end),
    "squared error": markowitz(by_error),
    "equal weights": lambda months, held: equal,
}
with torch.no_grad():
    results = {name: backtest(policy, test) for name, policy in policies.items()}
print(f"From {FIRST_TEST_YEAR}, net of a fee of {FEE:.1%}:")
_, (top, bottom) = plt.subplots(2, figsize=(9, 6), sharex=True, layout="constrained")
for name, (net, traded, _) in results.items():
    summary = f"mean {12 * net.mean():.1%}, volatility {12**0.5 * net.std():.1%}, Sharpe ratio {sharpe_ratio(net):.2f}"
    print(f"{name:13}  {summary}, monthly turnover {traded.mean():.1%}")
    bottom.plot(dates[test.numpy()], (1 + net).cumprod(0), label=name)
print(f"Over {len(test)} months, each Sharpe ratio has a standard error of about {(12 / len(test)) ** 0.5:.1f}.")

# The same decisions again, as one batch, to see which limits shaped them.
weights = results["end to end"][2]
grown = weights * (1 + returns[test])
decisions = rebalanced(end_to_end, test, torch.cat([equal[None], (grown / grown.sum(-1, keepdim=True))[:-1]]))
print(f"\nAll months, end to end:\n{decisions.summary()}\n\nThe last month:\n{decisions.summary(-1)}\n")

by_sector = [weights[:, [own == name for own in sector]].sum(-1) for name in sectors.groups]
top.stackplot(dates[test.numpy()], by_sector, labels=sectors.groups, step="post")
top.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
top.set(ylabel="weights, end to end", ylim=(0, 1))
bottom.set(ylabel="growth of 1")
bottom.legend()
plt.savefig("markowitz.png", dpi=100)
print("saved markowitz.png")
