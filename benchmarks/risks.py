"""Value at risk on real books and on GARCH returns, and tails that change or fit no family."""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import Report, at_least, at_most, parallel_map, parser_with_parts, run_parts
from scipy import special, stats
from skfolio.datasets import load_sp500_dataset

from ckt_dask import fit_copula
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.probabilities import Mixture

Q, TAIL = 0.01, 0.05
# The first fitted year, the first tested one, and the last. The volatility's constants were set on
# the years up to 2019.
PERIODS = (1990, 1998, 2002), (2000, 2008, 2009), (2000, 2010, 2014), (2005, 2015, 2019)
PERIODS += ((2010, 2020, 2022),)
# The days, the weights of the news and of the last variance, a fall's extra weight, and the noise's
# degrees of freedom.
GARCH = {
    "plain": (2000, 0.08, 0.9, 0, np.inf),
    "500 days": (500, 0.08, 0.9, 0, np.inf),
    "lopsided, heavy tails": (1000, 0.03, 0.88, 0.14, 5),
    "short-lived": (2000, 0.25, 0.5, 0, 8),
    "no clusters": (2000, 0, 0, 0, 5),
}
LOWER, UPPER, NORMAL = Family("clayton", 90), Family("clayton", 90, True), Family("gaussian")
# The variables, tau, two families, and the second one's weight along z.
TAILS = {
    "one family": (2, 0.4, LOWER, LOWER, np.zeros_like),
    "a sudden change": (2, 0.5, LOWER, UPPER, lambda z: 1.0 * (z > 0.5)),
    "a gradual change": (2, 0.5, LOWER, UPPER, lambda z: z),
    "heavy in the middle": (2, 0.4, NORMAL, LOWER, lambda z: 1.0 * (np.abs(z - 0.45) < 0.2)),
    "four variables": (4, 0.3, NORMAL, Family("student", 2), lambda z: 1.0 * (z > 0.5)),
    "only crashes": (2, 0.0, NORMAL, NORMAL, np.zeros_like),
}
CRASHES, PLACES = 0.04, np.array([0.15, 0.4, 0.8])


def _pinball(loss, at_risk):
    return np.mean(np.maximum((1 - Q) * (loss - at_risk), Q * (at_risk - loss)))


def _desk(loss):
    """Filtered historical simulation, with the book's whole history."""
    volatility = np.sqrt((loss**2).ewm(alpha=0.06).mean().shift())
    return (loss / volatility)[60:].expanding().quantile(1 - Q).shift() * volatility


def _one_period(years, n_books, seed):
    first, tested, last = years
    returns = load_sp500_dataset().pct_change().dropna().loc[str(first) : str(last)]
    later, rng, lines = returns.loc[str(tested) :], np.random.default_rng(seed), []
    copula = fit_copula(returns.loc[: str(tested - 1)], list(returns))
    for number in range(n_books):
        held = rng.choice(list(returns), rng.integers(2, 21), replace=False)
        book = pd.Series(rng.uniform(0.5, 1.5, len(held)), held)
        if is_hedged := number % 2:
            book *= (-1) ** np.arange(len(held))
        days = copula.backtest(later, book, Q).table()
        desk = _desk(-returns[held] @ book)[later.index]
        ratio = _pinball(days["loss"], days["value_at_risk"]) / _pinball(days["loss"], desk)
        lines.append((is_hedged, 100 * days["exceeded"].mean(), ratio))
    return pd.DataFrame(lines).groupby(0).mean().to_numpy()


def books(report: Report, options: argparse.Namespace) -> None:
    one = partial(_one_period, n_books=options.books, seed=options.seed)
    rows = []
    for years, found in zip(PERIODS, parallel_map(one, PERIODS, options.processes), strict=True):
        row = {"fitted from": str(years[0]), "tested": f"{years[1]} to {years[2]}"}
        for kind, (exceeded, ratio) in zip(("long", "hedged"), found, strict=True):
            row |= {f"{kind}: beyond, %": exceeded, f"{kind}: pinball": ratio}
        rows.append(row | {"target": at_most(found[:, 1].max(), 0.98)})
    remark = f"{options.books} random books of 20 stocks. The pinball loss is over the desk's."
    report.table("The 1% value at risk against a desk's", rows, remark)


def _one_garch(seed, design):
    """Whether a volatility was found, and the figures over the truth by (book, figure, end)."""
    n_days, news, decay, of_falls, freedom = GARCH[design]
    rng, correlation = np.random.default_rng(seed), 0.5 + 0.5 * np.eye(3)
    size = np.sqrt(1 - 2 / freedom)
    returns = size * stats.multivariate_t(shape=correlation, df=freedom, seed=rng).rvs(n_days)
    variance = np.ones(3)
    for day in returns:
        day *= np.sqrt(variance)
        variance = decay * variance + (news + of_falls * (day < 0)) * day**2
        variance += 1 - news - decay - of_falls / 2
    copula = fit_copula(pd.DataFrame(returns), [0, 1, 2], time=np.arange(n_days))
    edge = stats.t.isf(Q, freedom)
    figures = size * np.array([edge, stats.t(freedom).expect(lb=edge) / Q])
    each = []
    for book in np.array([[1, 1, 1], [1, -1, 0], [1, 0, 0]]):
        exposure = book * np.sqrt(variance)
        truth = figures * np.sqrt(exposure @ correlation @ exposure)
        each.append(copula.risk(dict(enumerate(book)), Q).to_numpy() / truth[:, None])
    return copula.volatility is not None, each


def _judged(ratios):
    """From estimates and their ends over the truth, by (..., estimate or lower or upper)."""
    estimate, lower, upper = np.reshape(ratios, (-1, 3)).T
    return {
        "mean error": np.abs(estimate - 1).mean(),
        "within a quarter": np.mean(np.abs(estimate - 1) < 0.25),
        "covered": np.mean((lower <= 1) & (upper >= 1)),
        "median width": np.median(upper - lower),
    }


def garch(report: Report, options: argparse.Namespace) -> None:
    rows, seeds = [], range(options.seed, options.seed + options.samples)
    for design in GARCH:
        each = parallel_map(partial(_one_garch, design=design), seeds, options.processes)
        followed, ratios = zip(*each, strict=True)
        row = {"returns": design, "followed": np.mean(followed), **_judged(ratios)}
        rows.append(row | {"target": at_least(row["covered"], 0.9)})
    remark = f"Three books and both figures, on {options.samples} samples each."
    report.table("Tomorrow's 1% value at risk and shortfall, as shares of the truth", rows, remark)


def _one_tail(seed, design, n_rows=4000):
    width, tau, *families, weight = TAILS[design]
    rng, square = np.random.default_rng(seed), tau + (1 - tau) * np.eye(width)
    first, second = (Mixture(own, square[None], np.ones(1)) for own in families)
    z = rng.uniform(size=n_rows)
    is_second = rng.uniform(size=n_rows) < weight(z)
    u = np.where(is_second[:, None], second.draw(n_rows, rng)[0], first.draw(n_rows, rng)[0])
    low, high = (own.joint_tail(TAIL, False, width) for own in (first, second))
    truth = low + (high - low) * weight(PLACES)
    if design == "only crashes":
        crashes = rng.uniform(size=(n_rows, 1)) < CRASHES
        u = np.where(crashes, CRASHES * u, CRASHES + (1 - CRASHES) * u)
        truth[:] = CRASHES + (TAIL - CRASHES) ** 2 / (1 - CRASHES)
    rows = pd.DataFrame(special.ndtri(u) * (1 + z[:, None])).assign(z=z)
    with warnings.catch_warnings(action="ignore"):
        copula = fit_copula(rows, range(width), "z")
        found = np.array([copula.joint_tail(TAIL, at, level=0.95) for at in PLACES])
    return copula.family == "mixture", bool(copula.fitted.misfit), found / truth[:, None]


def tails(report: Report, options: argparse.Namespace) -> None:
    rows, seeds = [], range(options.seed, options.seed + options.samples)
    for design in TAILS:
        each = parallel_map(partial(_one_tail, design=design), seeds, options.processes)
        mixed, overruled, ratios = zip(*each, strict=True)
        row = {"tail": design, "a mixture": np.mean(mixed), "misfit": np.mean(overruled)}
        row |= _judged(ratios)
        rows.append(row | {"target": at_least(row["covered"], 0.9)})
    remark = f"4,000 rows, {options.samples} samples each, at z = 0.15, 0.4 and 0.8."
    report.table(
        "The chance that all are in their lowest 5%, as a share of the truth", rows, remark
    )


PARTS = {part.__name__: part for part in (books, garch, tails)}

if __name__ == "__main__":
    parser = parser_with_parts(__doc__, PARTS)
    parser.add_argument("--books", type=int, default=40, help="for each period")
    parser.add_argument("--samples", type=int, default=30, help="for each design")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--processes", type=int, default=2, help="for the simulations")
    run_parts("risks", PARTS, parser.parse_args())
