"""A risk desk's job on twenty stocks: fit, forecast, size a portfolio, and backtest its risk.

It fits the daily returns of 2000 to 2011, which come with the skfolio package, and judges on 2012
to 2022, beside a constant matrix, EWMA, DCC and filtered historical simulation:

    pip install '.[copula,examples]'
    python examples/portfolio.py portfolio.png
"""

import argparse

import numpy as np
import pandas as pd
from scipy import signal, stats
from skfolio.datasets import load_sp500_dataset

from ckt_dask import Backtest, estimate_matrix, fit_copula

FITTED, TESTED = slice("2000", "2011"), slice("2012", "2022")
# The degrees of freedom of the Student copula that judges every forecast, and the risk's tail.
DF, Q = 12, 0.01
EWMA_RATES = [(1 - decay, decay) for decay in (0.97, 0.99, 0.995, 0.997, 0.998)]
DCC_RATES = [(a, s - a) for a in (0.003, 0.005, 0.01, 0.03) for s in (0.97, 0.99, 0.997, 0.999)]


def load_returns() -> pd.DataFrame:
    return load_sp500_dataset().pct_change().dropna()


def known_before(returns: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    """Each day's volatilities and the market's stress, as known on the evening before."""
    recent = (returns**2).ewm(alpha=0.05).mean().shift()
    volatility = np.sqrt(0.97 * recent + 0.03 * returns.loc[: FITTED.stop].var())
    return volatility, np.log((returns.mean(axis=1) ** 2).ewm(alpha=0.06).mean().shift()) / 2


def log_density(correlations: np.ndarray, ranks: np.ndarray) -> float:
    """The daily mean, up to terms that all forecasts share."""
    root, quantiles = np.linalg.cholesky(correlations), stats.t.ppf(ranks, DF)
    distance = np.sum(np.linalg.solve(root, quantiles[..., None]) ** 2, axis=(1, 2))
    determinant = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    return np.mean(-determinant - (DF + ranks.shape[1]) / 2 * np.log1p(distance / DF))


def tuned_dcc(ranks: np.ndarray, n_fitted: int, rates: list[tuple[float, float]]) -> np.ndarray:
    """The later days' matrices, at the best rates for the fitted ones. EWMA's add up to 1."""
    scores = stats.norm.ppf(ranks)
    products = scores[:, :, None] * scores[:, None, :]
    usual = products[:n_fitted].mean(axis=0)

    def path(news: float, decay: float) -> np.ndarray:
        own = usual + signal.lfilter([0, news], [1, -decay], products - usual, axis=0)
        scale = np.sqrt(np.diagonal(own, axis1=1, axis2=2))
        return own / scale[:, :, None] / scale[:, None, :]

    best = max(rates, key=lambda own: log_density(path(*own)[:n_fitted], ranks[:n_fitted]))
    return path(*best)[n_fitted:]


def forecast(days: pd.DataFrame, stocks: list[str]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each method's matrices for the later days, and those days' ranks."""
    past, later = days.loc[FITTED], days.loc[TESTED]
    both, n, shape = pd.concat([past, later]), len(past), (len(later), len(stocks), len(stocks))
    below = np.column_stack([np.searchsorted(np.sort(past[s]), both[s]) for s in stocks])
    ranks = (below + 0.5) / (n + 1)
    forecasts = {
        "constant": np.broadcast_to(np.sin(np.pi / 2 * past[stocks].corr("kendall")), shape),
        "EWMA": tuned_dcc(ranks, n, EWMA_RATES),
        "DCC": tuned_dcc(ranks, n, DCC_RATES),
    }
    for name, memory in (("ours, without memory", False), ("ours", None)):
        matrix = estimate_matrix(past, stocks, "stress", time="date", memory=memory)
        forecasts[name] = matrix.forecast(later).to_numpy().reshape(shape)
    print(matrix.summary(), end="\n\n")
    return forecasts, ranks[n:]


def judged(backtest: Backtest) -> dict[str, float]:
    """The days beyond the value at risk, and its pinball loss over that of the desk's rule."""
    days = backtest.table()
    excesses = days["loss"] - days["value_at_risk"], days["loss"] - backtest.desk
    ours, desks = (np.maximum((1 - Q) * own, -Q * own).mean() for own in excesses)
    return {"exceeded, %": 100 * days["exceeded"].mean(), "pinball loss": ours / desks}


def main(path: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    returns = load_returns()
    stocks, (volatility, stress) = list(returns), known_before(returns)
    scaled = (returns / volatility).assign(stress=stress, date=returns.index)
    forecasts, ranks = forecast(scaled[60:], stocks)
    spread, later, sized = volatility.loc[TESTED].to_numpy(), returns.loc[TESTED], {}
    for name, own in forecasts.items():
        weights = np.linalg.solve(own, 1 / spread[..., None])[..., 0] / spread
        weights /= weights.sum(axis=1, keepdims=True)
        sized[name] = {
            "gain": log_density(own, ranks) - log_density(forecasts["constant"], ranks),
            "volatility, %": 100 * np.sqrt(252) * (weights * later).sum(axis=1).std(),
            "most leverage": np.abs(weights).sum(axis=1).max(),
        }

    # The returns and their dates are all that a copula needs. The last weights were ours.
    copula = fit_copula(returns.loc[FITTED], stocks)
    equal = pd.Series(1 / len(stocks), stocks)
    books = {
        "equal holdings": equal,
        "long and short": equal * (-1) ** np.arange(len(stocks)),
        "least variance": pd.DataFrame(weights, later.index, stocks),
    }
    backtests = {name: copula.backtest(later, book, Q) for name, book in books.items()}
    print(backtests["equal holdings"], end="\n\n")
    backtests["equal holdings"].plot(path)
    stressed = copula.update(later).sample(10_000, fixed={stocks[0]: -0.1}) @ equal
    print(f"If {stocks[0]} falls by 10% tomorrow, equal holdings lose {-stressed.median():.1%}.\n")

    correlations = pd.DataFrame(sized).T
    risks = pd.DataFrame({name: judged(own) for name, own in backtests.items()}).T
    print(f"{correlations.round(2)}\n\n{risks.round(2)}\n\nWrote {path}")
    return correlations, risks


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("figure", nargs="?", default="portfolio.png")
    main(parser.parse_args().figure)
