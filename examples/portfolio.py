"""How likely are twenty stocks to fall together, the day after a volatile one?

It fits the daily returns of 2000 to 2011, which come with the skfolio package, and backtests the
chance of a joint fall on 2012 to 2022, beside a copula that is the same on all days:

    pip install '.[copula,examples]'
    python examples/portfolio.py portfolio.png
"""

import argparse

import numpy as np
import pandas as pd
from skfolio.datasets import load_sp500_dataset

from ckt_dask import estimate_matrix, fit_copula

FITTED, TESTED = slice("2000", "2011"), slice("2012", "2022")
# A joint fall: so many of the stocks are each in the worst share of days like this one.
AT_LEAST, TAIL = 10, 0.05


def load_days() -> tuple[pd.DataFrame, list[str]]:
    """Returns in %, and `volatility`: the mean size of the previous day's returns."""
    returns = 100 * np.log(load_sp500_dataset()).diff()
    days = returns.assign(volatility=returns.abs().mean(axis=1).shift(), date=returns.index)
    return days, list(returns)


def backtest(past: pd.DataFrame, later: pd.DataFrame, stocks: list[str]) -> pd.DataFrame:
    """By the previous day's volatility: the joint falls, and how many each copula expected."""
    conditional = fit_copula(past, stocks, "volatility", time="date")
    # The same margins, which move with the volatility, but one tau for each couple.
    constant = fit_copula(past, stocks, adjust_for="volatility", time="date")
    print(conditional.summary(), end="\n\n")
    grid = past["volatility"].quantile([0, 0.1, 0.5, 0.9, 0.98]).to_numpy()
    chances = [conditional.joint_tail(TAIL, {"volatility": v}, at_least=AT_LEAST) for v in grid]
    print(pd.DataFrame({"volatility": grid, "chance": chances}).round(4), end="\n\n")

    low = conditional.ranks(later) < TAIL
    days = pd.DataFrame(
        {
            "days": 1,
            "single falls": low.mean(axis=1),
            "falls": low.sum(axis=1) >= AT_LEAST,
            "conditional": np.interp(later["volatility"], grid, chances),
            "constant": constant.joint_tail(TAIL, at_least=AT_LEAST),
        }
    )
    for name in ("conditional", "constant"):
        loss = -np.log(np.where(days["falls"], days[name], 1 - days[name])).mean()
        print(f"Log loss of the {name} copula: {loss:.5f}")
    kind = pd.qcut(later["volatility"], [0, 0.5, 0.9, 1], ["calm", "middling", "volatile"])
    table = days.groupby(kind.astype(str)).sum()
    table.loc["all"] = table.sum()
    return table.assign(**{"single falls": table["single falls"] / table["days"]})


def main(path: str) -> pd.DataFrame:
    days, stocks = load_days()
    matrix = estimate_matrix(days.loc[FITTED], stocks, "volatility", time="date", ties="b")
    print(matrix.summary(), end="\n\n")
    matrix.plot(path)
    table = backtest(days.loc[FITTED], days.loc[TESTED], stocks)
    print(f"\n{table.round(3)}\n\nWrote {path}")
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("figure", nargs="?", default="portfolio.png")
    main(parser.parse_args().figure)
