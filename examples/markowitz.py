"""Train a return forecaster end to end through a long-only Markowitz portfolio with position caps.

The data is the daily prices of 20 S&P 500 stocks, 1990 to 2022, that Hugo Delatte's skfolio package ships
(install the extra "finance"). They are stocks that survived to 2022, and trading costs are left out,
so this shows the layer and is no evidence for a strategy.
"""

import matplotlib.pyplot as plt
import torch
from skfolio.datasets import load_sp500_dataset
from torch import Tensor, nn

import torch_conrap as tc

MONTH, YEAR, CAP, RISK_AVERSION, FIRST_TEST_YEAR = 21, 252, 0.15, 5.0, 2012

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
table = load_sp500_dataset()
prices = torch.tensor(table.to_numpy())
daily = prices[1:] / prices[:-1] - 1

# Each decision sees only prices up to its own day, and is held for the month after it.
days = range(YEAR, len(prices) - MONTH, MONTH)
features = torch.stack(
    [torch.stack([(prices[day] / prices[day - span]).log() for span in (MONTH, 3 * MONTH, YEAR)], -1) for day in days]
)
covariance = torch.stack([MONTH * daily[day - YEAR : day].T.cov() for day in days]) + 1e-4 * torch.eye(prices.shape[1])
returns = torch.stack([prices[day + MONTH] / prices[day] - 1 for day in days])
dates = table.index[list(days)]
train = torch.tensor(table.index[[day + MONTH for day in days]].year < FIRST_TEST_YEAR)
test = torch.tensor(dates.year >= FIRST_TEST_YEAR)

forecaster = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1))


def portfolio(months: Tensor) -> Tensor:
    forecast = 0.02 * forecaster(features[months]).squeeze(-1)
    return tc.solve_qp(RISK_AVERSION * covariance[months], -forecast, 1.0, lower=0.0, upper=CAP).x


def sharpe_ratio(monthly: Tensor) -> Tensor:
    """Annualised, with a risk-free rate of zero."""
    return 12**0.5 * monthly.mean() / monthly.std()


optimizer = torch.optim.Adam(forecaster.parameters(), lr=0.02)
for step in range(61):
    sharpe = sharpe_ratio((portfolio(train) * returns[train]).sum(-1))
    optimizer.zero_grad()
    (-sharpe).backward()
    optimizer.step()
    if step % 15 == 0:
        print(f"step {step:2}  Sharpe ratio before {FIRST_TEST_YEAR}: {sharpe:.2f}")

weights = portfolio(test).detach()
_, (top, bottom) = plt.subplots(2, figsize=(9, 6), sharex=True, layout="constrained")
for name, monthly in {"learned": (weights * returns[test]).sum(-1), "equal weights": returns[test].mean(-1)}.items():
    summary = f"mean {12 * monthly.mean():.1%}, volatility {12**0.5 * monthly.std():.1%}"
    print(f"{name:13} from {FIRST_TEST_YEAR}: {summary}, Sharpe ratio {sharpe_ratio(monthly):.2f}")
    bottom.plot(dates[test.numpy()], (1 + monthly).cumprod(0), label=name)
top.stackplot(dates[test.numpy()], weights.T, labels=table.columns, colors=plt.cm.tab20.colors, step="post")
top.legend(ncols=2, fontsize=7, loc="center left", bbox_to_anchor=(1, 0.5))
top.set(ylabel="weights", ylim=(0, 1))
bottom.set(ylabel="growth of 1")
bottom.legend()
plt.savefig("markowitz.png", dpi=100)
print("saved markowitz.png")
