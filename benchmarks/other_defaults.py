"""Beside the default curve: the bands of the logit and the probit, and a matrix's correlations."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from studies import Study, covariates, covers, fit, main, noise

from ckt_dask import estimate_matrix
from ckt_dask.loops.compiled import Array

Structure = Callable[[np.random.Generator, int], Array]


def log_uniform(rng: np.random.Generator, low: int, high: int) -> int:
    return round(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_curve(rng: np.random.Generator) -> Callable[[Array], Array]:
    """Tau along a standard normal: a wave, a bowl, a bump or a step, faint or strong."""
    centre = rng.uniform(-0.5, 0.5)
    frequency = rng.uniform(1.5, 3)
    shapes = [
        lambda z: np.sin(frequency * (z - centre)),
        lambda z: 2 * np.tanh((z - centre) ** 2) - 1,
        lambda z: 2 * np.exp(-2 * (z - centre) ** 2) - 1,
        lambda z: np.sign(z - centre),
    ]
    shape = shapes[rng.integers(len(shapes))]
    level = rng.uniform(-0.3, 0.3)
    amplitude = rng.uniform(0.15, 0.5)
    return lambda z: level + amplitude * shape(z)


def curved(
    n_covariates: int, basis: str, n_levels: int, rng: np.random.Generator
) -> dict[str, float]:
    """Tau bends along the first covariate. With levels, every other one has the mirror image."""
    n_rows = log_uniform(rng, max(200, 40 * n_levels), 6000)
    table, latent = covariates(rng, n_rows, n_covariates)
    curve = draw_curve(rng)
    sign = np.ones(n_rows)
    if n_levels > 1:
        site = rng.integers(n_levels, size=n_rows)
        table["site"] = site.astype(str)
        sign = np.where(site % 2, -1, 1)
    tau = sign * curve(latent[:, 0])
    y = noise(rng, tau)
    result = fit(table, y, method=rng.choice(["logit", "probit"]).item(), basis=basis)
    default = fit(table, y)

    some = slice(0, 300)
    found = result.table(table[some])
    whole = result.table(table[some], simultaneous=True)
    of_default = default.table(table[some])
    default_whole = default.table(table[some], simultaneous=True)
    order = np.argsort(latent[:, 0])
    low, middle = order[n_rows // 10], order[n_rows // 2]
    contrast = result.contrast({"z0": table["z0"][middle]}, {"z0": table["z0"][low]})
    change = sign.mean() * (curve(latent[middle, 0]) - curve(latent[low, 0]))
    thirds = pd.qcut(table["z0"], 3, retbins=True)
    by_third = result.average("z0", bins=thirds[1])
    return {
        "error": 1000 * np.mean((found["tau"] - tau[some]) ** 2),
        "table": covers(found, tau[some]),
        "whole curve": float(covers(whole, tau[some]) == 1),
        "average": covers(result.average(), tau.mean()),
        "thirds": covers(by_third, pd.Series(tau).groupby(thirds[0]).mean().to_numpy()),
        "contrast": covers(contrast, change),
        "width": np.median(found["upper"] - found["lower"]),
        "default's table": covers(of_default, tau[some]),
        "default's whole curve": float(covers(default_whole, tau[some]) == 1),
        "default's average": covers(default.average(), tau.mean()),
        "default's width": np.median(of_default["upper"] - of_default["lower"]),
    }


def curved_matrix(in_blocks: bool, rng: np.random.Generator) -> dict[str, float]:
    """Four variables whose couples all have one curved tau, fitted by a line on the logit scale."""
    n_rows = log_uniform(rng, 200, 3000)
    curve = draw_curve(rng)

    def true_tau(z: Array) -> Array:
        return 0.4 + curve(z) / 2

    z = rng.normal(size=n_rows)
    shared = np.sin(np.pi / 2 * true_tau(z))[:, None]
    y = np.sqrt(shared) * rng.normal(size=(n_rows, 1))
    y = y + np.sqrt(1 - shared) * rng.normal(size=(n_rows, 4))
    names = list("abcd")
    rows = pd.DataFrame(y, columns=names).assign(z=z)
    blocks = dict(zip(names, "xxyy", strict=True)) if in_blocks else None
    matrix = estimate_matrix(rows, names, "z", blocks=blocks, method="logit", basis="psi1")

    at = z[:100]
    found = matrix.table(at)
    truth = true_tau(found["z"].to_numpy())
    couple = matrix["a", "c"]
    whole = couple.table(at, simultaneous=True)
    contrast = couple.contrast({"z": 0.0}, {"z": -1.3})
    return {
        "error": 1000 * np.mean((found["tau"] - truth) ** 2),
        "table": covers(found, truth),
        "whole curve": float(covers(whole, true_tau(at)) == 1),
        "average": covers(couple.average(), true_tau(z).mean()),
        "contrast": covers(contrast, true_tau(np.array(0.0)) - true_tau(np.array(-1.3))),
        "width": np.median(found["upper"] - found["lower"]),
    }


def independent(rng: np.random.Generator, width: int) -> Array:
    """Each structure gives the loadings of its factors, by (variable, factor)."""
    return np.zeros((width, 1))


def equal(rng: np.random.Generator, width: int) -> Array:
    return np.full((width, 1), rng.uniform(0.4, 0.8))


def market(rng: np.random.Generator, width: int) -> Array:
    return rng.uniform(0.2, 0.9, (width, 1))


def sectors(rng: np.random.Generator, width: int) -> Array:
    member = np.eye(5)[rng.integers(5, size=width)]
    return np.column_stack([rng.uniform(0.4, 0.65, width), rng.uniform(0.3, 0.65) * member])


def both_signs(rng: np.random.Generator, width: int) -> Array:
    directions = rng.normal(size=(width, 3))
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    return directions / lengths * rng.uniform(0.5, 0.9, (width, 1))


def chain(rng: np.random.Generator, width: int) -> Array:
    """As the maturities of a yield curve: neighbours are close, and no few factors hold it all."""
    apart = np.abs(np.subtract.outer(np.arange(width), np.arange(width)))
    return 0.99 * np.linalg.cholesky(rng.uniform(0.6, 0.95) ** apart)


def share_classes(rng: np.random.Generator, width: int) -> Array:
    """A market in which the first two variables are nearly the same."""
    loadings = np.column_stack([market(rng, width), np.zeros(width)])
    loadings[:2] = 0.6, 0.79
    return loadings


def promised_risk(
    structure: Structure, sizes: tuple[int, int] | None, rng: np.random.Generator
) -> dict[str, float]:
    """The minimum-variance portfolio's true volatility, over the promised and the least possible.

    In half of the tables the factors' pull grows along the covariate. A third have heavy tails.
    """
    if sizes is None:
        width = log_uniform(rng, 5, 50)
        n_rows = log_uniform(rng, max(3 * width, 60), 1500)
    else:
        width, n_rows = sizes
    loadings = structure(rng, width)
    own = np.sqrt(1 - np.sum(loadings**2, axis=1))
    growth = rng.choice([0, 0.6])
    z = rng.uniform(size=n_rows)
    common = rng.normal(size=(n_rows, loadings.shape[1])) @ loadings.T
    y = (1 + growth * (z[:, None] - 0.5)) * common + own * rng.normal(size=(n_rows, width))
    if rng.random() < 1 / 3:
        y /= np.sqrt(rng.chisquare(5, (n_rows, 1)))
    names = [f"v{j}" for j in range(width)]
    with warnings.catch_warnings(action="ignore"):
        matrix = estimate_matrix(pd.DataFrame(y, columns=names).assign(z=z), names, "z")

    at = rng.uniform(0.1, 0.9)
    covariance = (1 + growth * (at - 0.5)) ** 2 * loadings @ loadings.T + np.diag(own**2)
    spread = np.sqrt(np.diag(covariance))
    truth = covariance / np.outer(spread, spread)
    least = 1 / np.linalg.solve(truth, np.ones(width)).sum()
    outcomes = {}
    for name, options in (("", {}), (", unshrunk", {"shrunk": False})):
        correlation = matrix.correlation({"z": at}, **options).to_numpy()
        weights = np.linalg.solve(correlation, np.ones(width))
        weights /= weights.sum()
        realised = weights @ truth @ weights
        outcomes[f"over promised{name}"] = np.sqrt(realised / (weights @ correlation @ weights))
        outcomes[f"over least{name}"] = np.sqrt(realised / least)
    return outcomes


STRUCTURES = {
    "independent": independent,
    "equal correlations": equal,
    "a market": market,
    "a market and five sectors": sectors,
    "three factors of both signs": both_signs,
    "a chain": chain,
    "two classes of one share": share_classes,
}
STUDIES = {
    "logit": Study(
        "Coverage by the logit and the probit of a curved tau",
        {
            "one covariate": partial(curved, 1, "auto", 1),
            "one covariate, psi1": partial(curved, 1, "psi1", 1),
            "one covariate, psi3": partial(curved, 1, "psi3", 1),
            "two covariates": partial(curved, 2, "auto", 1),
            "two covariates, psi2": partial(curved, 2, "psi2", 1),
            "five covariates": partial(curved, 5, "auto", 1),
            "56 levels": partial(curved, 1, "auto", 56),
            "a matrix, psi1": partial(curved_matrix, False),
            "a matrix in blocks, psi1": partial(curved_matrix, True),
        },
        60,
    ),
    "risk": Study(
        "Minimum-variance portfolios of 30 variables on 250 rows",
        {name: partial(promised_risk, own, (30, 250)) for name, own in STRUCTURES.items()},
        20,
    ),
    "sizes": Study(
        "Minimum-variance portfolios of 5 to 50 variables on 60 to 1,500 rows",
        {name: partial(promised_risk, own, None) for name, own in STRUCTURES.items()},
        30,
    ),
}

if __name__ == "__main__":
    main("other_defaults", __doc__, STUDIES)
