"""Tables unlike the paper's, drawn at random: moving margins, ties, many covariates and levels."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, stats
from studies import Study, covariates, covers, fit, judge, main, means, noise, wave

from ckt_dask.loops.compiled import Array

N_ROWS = 3000
OTHERS = ("logit", "probit", "tree", "forest", "knn", "network", "xgboost", "kernel", "auto")


def invented(kind: str, rng: np.random.Generator, method: str = "spline") -> dict[str, float]:
    """The true tau is 0."""
    table, latent = covariates(rng, N_ROWS, rng.integers(5, 11))
    shape = {"heavy tails": "linear", "counts": "linear"}.get(kind, kind)
    mean, errors = means(rng, shape, table, latent), rng.normal(size=(N_ROWS, 2))
    if kind == "heavy tails":
        errors = rng.standard_t(2, (N_ROWS, 2))
    elif kind == "curved":
        errors = (rng.gamma(3, size=(N_ROWS, 2)) - 3) / 3**0.5 * np.exp(0.3 * latent[:, :1])
    y = rng.poisson(np.exp(0.5 + mean.clip(max=8) / 2)) if kind == "counts" else mean + errors
    result = fit(table, y, method=method)
    outcome = judge(result, table, np.zeros(N_ROWS))
    if method != "spline":
        return {"bias": outcome["bias"]}
    return outcome | {"says what is left": float("may leave" in result.summary().lines["Margins"])}


def tied(kind: str, rng: np.random.Generator) -> dict[str, float]:
    """Each row's true tau-b is 0.4 on average, and is computed from its table of chances."""
    table, latent = covariates(rng, N_ROWS, rng.integers(1, 9))
    mean = means(rng, "linear", table, latent)
    if kind == "binary":
        mean, cuts, rho = mean / 2, np.zeros(1), 0.68
    else:
        cuts, rho = np.arange(-12.5, 13) if kind == "rounded" else np.arange(0, 12, 0.5), 0.52
        rho = rho if kind == "rounded" else 0.63
        mean = mean if kind == "rounded" else mean / 2
    errors = noise(rng, np.full(N_ROWS, 2 / np.pi * np.arcsin(rho)))
    result = fit(table, np.searchsorted(cuts, mean + errors))
    truth = np.array([_tau_b(cuts - one, cuts - other, rho) for one, other in mean[:200]])
    return {"truth": truth.mean()} | judge(result, table[:200], truth) | {"rejected": np.nan}


def _tau_b(first: Array, second: Array, rho: float) -> float:
    """Of two standard normals with this correlation, cut at these places."""
    fine = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    below = stats.norm.cdf((second - rho * fine[:, None]) / np.sqrt(1 - rho**2))
    chances = np.zeros((len(first) + 1, len(second) + 1))
    np.add.at(chances, np.searchsorted(first, fine), np.diff(below, prepend=0, append=1) / 2000)
    signs = [np.sign(np.subtract.outer(np.arange(n), np.arange(n))) for n in chances.shape]
    untied = [1 - np.sum(chances.sum(axis) ** 2) for axis in (0, 1)]
    return float(
        np.sum(chances * (signs[0] @ chances @ signs[1].T)) / np.sqrt(np.prod(untied) + 1e-12)
    )


def sparse(n_columns: int, rng: np.random.Generator) -> dict[str, float]:
    """Two covariates move tau, and all move the margins."""
    table, latent = covariates(rng, N_ROWS, n_columns)
    one, other = rng.permutation(n_columns)[:2]
    tau = 0.2 + wave(rng, latent[:, one], 0.3) + 0.25 * np.tanh(latent[:, other])
    y = means(rng, "linear", table, latent) + noise(rng, tau)
    return judge(fit(table, y), table, tau)


def levels(n_levels: int, gap: float, rng: np.random.Generator) -> dict[str, float]:
    """A common curve, from which each level's is `gap` / 2 above or below."""
    table, latent = covariates(rng, 4000, 1)
    label = rng.choice(n_levels, 4000, p=rng.dirichlet(np.full(n_levels, 3)))
    tau = 0.2 + wave(rng, latent[:, 0], 0.35) + gap * (label % 2 - 0.5)
    y = noise(rng, tau) + latent + rng.normal(size=(n_levels, 1))[label]
    table["site"] = [f"site {number}" for number in label]
    result = fit(table, y)
    by_site = pd.Series(tau).groupby(table["site"]).mean()
    return judge(result, table, tau) | {
        "levels covered": covers(result.average("site").set_index("site"), by_site)
    }


def adjusted(kind: str, rng: np.random.Generator) -> dict[str, float]:
    table, latent = covariates(rng, 1000, 6)
    tau = rng.uniform(-0.2, 0.5)
    y = means(rng, kind, table, latent) + noise(rng, np.full(1000, tau))
    answer = fit(table, y, (), adjust_for=list(table)).average()
    width = (answer["upper"] - answer["lower"])[0]
    return {"bias": answer["tau"][0] - tau, "coverage": covers(answer, tau), "width": width}


def within(n_visits: int, rounded: bool, rng: np.random.Generator) -> dict[str, float]:
    """Subjects differ in level and in spread, and a dose moves both variables within each."""
    subject, tau = np.repeat(np.arange(1500 // n_visits), n_visits), rng.uniform(-0.5, 0.5)
    table = pd.DataFrame({"subject": subject, "dose": rng.normal(size=len(subject))})
    level, spread = (
        2 * rng.normal(size=len(subject))[subject],
        rng.uniform(0.8, 1.25, 1500)[subject],
    )

    def variables(errors: Array, shift: Array) -> Array:
        y = errors + shift[:, None]
        return np.c_[y[:, 0].round() if rounded else y[:, 0], np.exp(y[:, 1] / 2)]

    errors = noise(rng, np.full(len(subject), tau)) * spread[:, None]
    roles = {"adjust_for": ["subject", "dose"], "groups": "subject"}
    answer = fit(
        table, variables(errors, level + table["dose"].to_numpy() / 2), (), **roles
    ).average()
    shift = rng.random(100_000)
    signs = np.sign(
        np.subtract(*(variables(noise(rng, np.full(len(shift), tau)), shift) for _ in range(2)))
    )
    truth = signs.prod(axis=1).mean() / np.sqrt(np.abs(signs).mean(axis=0).prod())
    width = (answer["upper"] - answer["lower"])[0]
    return {"bias": answer["tau"][0] - truth, "coverage": covers(answer, truth), "width": width}


def seasons(n_years: int, rng: np.random.Generator) -> dict[str, float]:
    """Two independent daily series share seasons, weekdays and a trend."""
    day = np.arange(365 * n_years)
    turn = 2 * np.pi * day / 365.25 + rng.uniform(0, 6)
    shift = (
        2 * np.sin(turn) + np.cos(2 * turn) / 2 + rng.normal(size=7)[day % 7] / 2 + day / len(day)
    )
    errors = signal.lfilter([0.8], [1, -0.6], rng.normal(size=(len(day), 2)), axis=0)
    table = pd.DataFrame({"date": pd.date_range("1970", periods=len(day))})
    answer = fit(table, errors + shift[:, None], (), adjust_for="date", time="date").average()
    width = (answer["upper"] - answer["lower"])[0]
    return {"bias": answer["tau"][0], "coverage": covers(answer, 0), "width": width}


def answers(rng: np.random.Generator) -> dict[str, float]:
    """Of six covariates, z0 moves tau strongly, z1 faintly and the others not at all."""
    table, latent = covariates(rng, 1000, 6)
    strong, faint = 0.35 * np.tanh(latent[:, 0]), rng.uniform(0, 0.1) * np.tanh(latent[:, 1])
    tau = 0.2 + strong + faint
    result = fit(table, means(rng, "linear", table, latent) + noise(rng, tau))
    outcome = {"average covers": covers(result.average(), tau.mean())}
    for name, j, effect in (("strong", 0, strong), ("faint", 1, faint), ("idle", 2, 0 * tau)):
        low, high = np.argsort(latent[:, j])[[150, 850]]
        at, versus = ({f"z{j}": table.iloc[row, j]} for row in (high, low))
        outcome[f"{name} contrast covers"] = covers(
            result.contrast(at, versus), effect[high] - effect[low]
        )
    marked = result.importance()["pvalue"] < 0.05
    return outcome | {"strong found": float(marked.iloc[0]), "idle marked": marked[2:].mean()}


def one_covariate(amplitude: float, rng: np.random.Generator) -> dict[str, float]:
    table, latent = covariates(rng, N_ROWS, 1)
    tau = rng.uniform(-0.3, 0.4) + wave(rng, latent[:, 0], amplitude)
    return judge(fit(table, latent + noise(rng, tau)), table, tau)


KINDS = ("linear", "curved", "heavy tails", "counts", "interactions")
STUDIES = {
    "invented": Study(
        "A true tau of 0, with 5 to 10 covariates", {k: partial(invented, k) for k in KINDS}, 30
    ),
    "others": Study(
        "The other methods, on linear margins",
        {method: partial(invented, "linear", method=method) for method in OTHERS},
        10,
    ),
    "tied": Study(
        "Tied variables with moving margins",
        {kind: partial(tied, kind) for kind in ("rounded", "binary", "zero-inflated")},
        30,
    ),
    "sparse": Study(
        "Two covariates move tau", {f"among {n}": partial(sparse, n) for n in (5, 20)}, 30
    ),
    "levels": Study(
        "Levels, on 4,000 rows",
        {
            f"{n} levels, gap {gap}": partial(levels, n, gap)
            for n, gap in ((40, 0), (40, 0.3), (4, 0.3))
        },
        30,
    ),
    "adjusted": Study(
        "One adjusted tau, on 1,000 rows and six covariates",
        {kind: partial(adjusted, kind) for kind in ("linear", "curved")},
        200,
    ),
    "within": Study(
        "Within subjects, on 1,500 rows",
        {
            f"{n} visits{', rounded' * rounded}": partial(within, n, rounded)
            for n, rounded in ((2, False), (5, False), (5, True), (50, True))
        },
        100,
    ),
    "seasons": Study(
        "Adjusted for the date", {f"{n} years": partial(seasons, n) for n in (5, 25, 50)}, 20
    ),
    "answers": Study("Answers, on 1,000 rows and six covariates", {"linear": answers}, 200),
    "sharp": Study(
        "One covariate",
        {"constant": partial(one_covariate, 0.0), "wave": partial(one_covariate, 0.3)},
        300,
    ),
}

if __name__ == "__main__":
    main("tables", __doc__, STUDIES)
