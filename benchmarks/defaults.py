"""Tables that mislead a fit which takes its rows as they come, with only the required arguments.

Sizes, strengths and covariates are drawn at random. `holds` is the share of fits that are refused,
or whose 95% interval for the average covers the truth. `band` is the same for the curve's band.
"""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from dependence import autoregressive
from designs import couple
from studies import VARIABLES, Study, covariates, covers, main, noise, size

from ckt_dask import Result, estimate
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array

Outcome = dict[str, float]


def table_of(y: Array, **columns: Any) -> pd.DataFrame:
    return pd.DataFrame(dict(zip(VARIABLES, y.T, strict=True)) | columns)


def outcome(table: pd.DataFrame, tau: float, given: Any = (), **options: Any) -> Outcome:
    try:
        result = estimate(table, VARIABLES, given, **options)
    except InputError:
        return {"holds": 1.0, "refused": 1.0}
    average, facts = result.average(), result.to_dict()
    acted = any(facts[name] for name in ("time_taken", "copies_in", "identifiers", "gaps_kept"))
    found = {
        "holds": covers(average, tau),
        "refused": 0.0,
        "acted": float(acted),
        "bias": average["tau"][0] - tau,
        "width": width_of(result),
    }
    return found | ({"band": covers(result.table(), tau)} if facts["given"] else {})


def width_of(result: Result) -> float:
    average = result.average()
    return float(average["upper"][0] - average["lower"][0])


def beside(rng: np.random.Generator, y: Array, kind: str) -> tuple[pd.DataFrame, list[str]]:
    """The variables with no covariate, with numbers that move them both, or with their dates."""
    if kind == "none":
        return table_of(y), []
    if kind == "numbers":
        table, latent = covariates(rng, len(y), rng.integers(1, 4))
        shift = latent @ rng.uniform(0, 0.7, (latent.shape[1], 2))
        return table_of(y + shift * y.std(axis=0) / 2, **table), list(table)
    table = table_of(y, day=pd.date_range("2000-01-01", periods=len(y)))
    return table.iloc[rng.permutation(len(y))] if rng.random() < 0.5 else table, ["day"]


def any_kind(rng: np.random.Generator) -> str:
    return str(rng.choice(["none", "numbers", "date"]))


def likert(rng: np.random.Generator) -> Outcome:
    """Items of 3 to 7 steps, whose tau-b is the same at every value of the covariate."""
    n_rows, tau = size(rng, 200), rng.uniform(0, 0.6)
    cuts = [np.sort(rng.normal(0, 0.8, rng.integers(2, 7))) for _ in VARIABLES]

    def items(count: int) -> Array:
        latent = noise(rng, np.full(count, tau))
        return np.transpose([np.searchsorted(c, x) for c, x in zip(cuts, latent.T, strict=True)])

    truth = table_of(items(400_000)).corr("kendall").iloc[0, 1]
    table = table_of(items(n_rows), z=rng.normal(size=n_rows))
    rejected = estimate(table, VARIABLES, "z").model.constancy_test().pvalue < 0.05
    return outcome(table, truth, "z") | {"called changing": float(rejected)}


def series(low: float, high: float, rng: np.random.Generator, kind: str = "") -> Outcome:
    """Both variables have a memory between `low` and `high`."""
    n_rows, tau = size(rng), rng.uniform(0, 0.6)
    y = couple(np.full(n_rows, tau), autoregressive(rng, rng.uniform(low, high), 2, n_rows))
    table, given = beside(rng, y, kind or any_kind(rng))
    return outcome(table, tau, given)


def drifting(rng: np.random.Generator) -> Outcome:
    """Tau drifts about its mean, and neither variable has a memory."""
    n_rows, mean = size(rng, 300), rng.uniform(0, 0.4)
    memory = 1 - 1 / (n_rows * rng.uniform(0.005, 0.04))
    drift = rng.uniform(0.1, 0.35) * np.tanh(autoregressive(rng, memory, 10 * n_rows)[-n_rows:])
    table, given = beside(rng, noise(rng, mean + drift), str(rng.choice(["none", "numbers"])))
    return outcome(table, mean, given)


def clusters(rng: np.random.Generator) -> Outcome:
    """The rows of a family come together, and no column names it."""
    n_rows, tau = size(rng, 200), rng.uniform(0, 0.6)
    family = np.arange(n_rows) // rng.integers(2, 12)
    shared = noise(rng, np.full(n_rows, tau))[family] * rng.uniform(0.5, 1.5)
    table, given = beside(rng, shared + noise(rng, np.full(n_rows, tau)), "numbers")
    return outcome(table, tau, given)


def panel(rng: np.random.Generator) -> Outcome:
    """A few firms, each with a memory of its own, listed date by date."""
    n_days, tau, memory = size(rng, 60, 600), rng.uniform(0, 0.6), rng.uniform(0.4, 0.85)
    days, firms = pd.date_range("2000-01-01", periods=n_days), []
    for firm in range(rng.integers(2, 9)):
        y = couple(np.full(n_days, tau), autoregressive(rng, memory, 2, n_days))
        firms.append(table_of(y, day=days, firm=f"firm {firm}"))
    return outcome(pd.concat(firms).sort_values(["day", "firm"]), tau, ["day", "firm"])


def walks(form: str, kind: str, rng: np.random.Generator) -> Outcome:
    """Unrelated random walks, half of them with their time named."""
    n_rows = size(rng, 60)
    steps = rng.standard_t(5, (n_rows, 2))
    steps += rng.normal(0, 0.4, 2) * (form == "drifting")
    y = steps.cumsum(axis=0) + rng.normal(0, 2, (n_rows, 2)) * (form == "noisy")
    table, given = beside(rng, y, kind)
    return outcome(table, 0.0, given, time=table.index.to_numpy() if rng.random() < 0.5 else None)


def joined(differs: bool, rng: np.random.Generator) -> Outcome:
    """Each row has up to twelve copies, in any order. The join may bring a covariate in."""
    n_rows, tau = size(rng, 60, 1500), rng.uniform(0, 0.6)
    table, given = beside(rng, noise(rng, np.full(n_rows, tau)), "numbers")
    table = table.round(rng.choice([2, 3, 9]))
    table = table.loc[table.index.repeat(rng.integers(1, rng.integers(3, 13), n_rows))]
    if differs:
        table, given = table.assign(item=rng.normal(size=len(table))), [*given, "item"]
    return outcome(table.iloc[rng.permutation(len(table))], tau, given)


def numbered(strength: tuple[float, float], rng: np.random.Generator) -> Outcome:
    """A school or a subject, by its number, moves both variables."""
    n_rows, tau = size(rng, 200), rng.choice([0.0, 0.3])
    per_label = min(size(rng, 2, 200), n_rows // 8)
    label = rng.integers(n_rows // per_label, size=n_rows)
    effects = noise(rng, np.full(n_rows, rng.uniform(0.5, 1)))[label] * rng.uniform(*strength)
    y = effects + noise(rng, np.full(n_rows, tau))
    return outcome(table_of(y, school=100 + label), tau, adjust_for="school")


def gaps(role: str, effect: float, rng: np.random.Generator) -> Outcome:
    """A covariate is missing where the variables are far out. It moves them by `effect`."""
    n_rows, tau = size(rng, 200), rng.uniform(0.2, 0.6)
    y = noise(rng, np.full(n_rows, tau))
    lacking = rng.random(n_rows) < rng.uniform(0.4, 0.9) * (np.abs(y).sum(axis=1) > 1.5)
    if effect > 0.5:
        lacking = rng.permutation(lacking)
    extra = rng.normal(size=n_rows)
    table, given = beside(rng, y + effect * extra[:, None], "numbers")
    values = np.where(extra > 0, "high", "low") if role == "label" else extra
    table["extra"] = pd.Series(values).mask(lacking)
    if role == "adjusted":
        return outcome(table, tau, given, adjust_for="extra")
    return outcome(table, tau, [*given, "extra"])


def diluted(rng: np.random.Generator) -> Outcome:
    """A label with many gaps moves tau a little. Here it is the difference that must hold."""
    n_rows, difference = size(rng, 500), rng.uniform(0.03, 0.2)
    arm = pd.Series(rng.choice(["p", "q"], n_rows))
    y = noise(rng, np.where(arm == "p", 0.25 + difference, 0.25))
    table = table_of(y, arm=arm.mask(rng.random(n_rows) < rng.uniform(0.3, 0.9)))
    result = estimate(table, VARIABLES, "arm")
    found, acted = result.differences("arm"), bool(result.to_dict()["gaps_kept"])
    return {"holds": covers(found, difference), "refused": 0.0, "acted": float(acted)}


def competing(rng: np.random.Generator) -> Outcome:
    """Death censors a relapse, at once or at the last visit before it."""
    n_rows, tau = size(rng), rng.uniform(0, 0.6)
    relapse, death = (np.exp(noise(rng, np.full(n_rows, tau))) * rng.uniform(0.7, 1.4, 2)).T
    last = death - rng.integers(2) * (death % rng.uniform(0.02, 0.2))
    table = table_of(np.c_[np.minimum(relapse, last), death], relapsed=relapse <= last)
    return outcome(table, tau, events={"a": "relapsed"})


def short_follow_up(rng: np.random.Generator) -> Outcome:
    """Early times go together more than late ones. A title that names the end also holds."""
    n_rows, tau = size(rng, 200), rng.uniform(0.2, 0.6)
    theta = 2 * tau / (1 - tau)
    frailty = rng.gamma(1 / theta, size=(n_rows, 1))
    times = -np.log1p(-((1 + rng.exponential(size=(n_rows, 2)) / frailty) ** (-1 / theta)))
    end = rng.uniform(0.3, 3)
    table = table_of(times.clip(max=end), a_seen=times[:, 0] < end, b_seen=times[:, 1] < end)
    result = estimate(table, VARIABLES, events={"a": "a_seen", "b": "b_seen"})
    named = f"{end:g}" in result.summary().heading
    return {"holds": max(covers(result.average(), tau), named), "acted": float(named)}


def unlisted(rng: np.random.Generator) -> Outcome:
    """One series of returns is 0 before its listing."""
    n_rows, tau = size(rng, 200), rng.uniform(0.2, 0.6)
    table, given = beside(rng, noise(rng, np.full(n_rows, tau)), any_kind(rng))
    table.loc[table.index < n_rows * rng.uniform(0.03, 0.5), "b"] = 0.0
    return outcome(table, tau, given)


def sorted_for(pairs: str, rng: np.random.Generator) -> Outcome:
    """The table is sorted by a variable, or by their sum."""
    n_rows = size(rng, 200) if pairs == "consecutive" else size(rng, 400_000, 900_000)
    tau = rng.uniform(0.2, 0.6)
    y = noise(rng, np.full(n_rows, tau))
    key = y @ [1, rng.integers(2)]
    table = table_of(y, z=rng.random(n_rows)).iloc[np.argsort(key)]
    return outcome(table, tau, "z", pairs=pairs)


def innocent(order: str, rng: np.random.Generator) -> Outcome:
    """Independent rows. `wider` compares the interval with that of a fit without any check."""
    n_rows = size(rng, 40)
    table, latent = covariates(rng, n_rows, 3)
    hidden = rng.normal(size=n_rows)
    tau = rng.uniform(0, 0.5) + rng.choice([0, 0.3]) * np.sin(2 * latent[:, 0])
    y = noise(rng, tau) + np.c_[hidden] * rng.uniform(0, 1, 2)
    y += np.c_[np.sin(latent[:, 0]) + latent[:, 1] * rng.integers(2)] * rng.uniform(0, 1.5, 2)
    y = [y, y.round(1), y.round(), y.clip(0)][rng.integers(4)]
    age = np.rint(45 + 12 * latent[:, 1]).clip(18, 80)
    table = table_of(y, **table, age=age, site=rng.choice(list("pqr"), n_rows), hidden=hidden)
    table["species"] = np.digitize(hidden, [-0.5, 0.5]) * 2 % 3
    table["total"] = y.sum(axis=1)
    given = [[], ["z0"], ["z0", "site"], ["z0", "z1", "z2"]][rng.integers(4)]
    given = given or ["z0"] * (order == "z0")
    adjust_for = ["age"] * (order == "age" or ("z1" not in given and rng.random() < 0.3))
    if order not in ("none", "age"):
        table = table.sort_values(order.split(), ascending=bool(rng.integers(2)), kind="stable")
    given = [name for name in given if not (adjust_for and name == "z1")]
    fit = partial(estimate, table, VARIABLES, given, adjust_for=adjust_for)
    try:
        result = fit()
    except InputError:
        return {"refused": 1.0}
    facts = result.to_dict()
    acted = any(facts[name] for name in ("time_taken", "copies_in", "identifiers"))
    wider = width_of(result) / width_of(unchecked(fit)) - 1 if acted else 0.0
    return {"refused": 0.0, "acted": float(acted), "wider": wider}


def unchecked(fit: Callable[[], Result]) -> Result:
    def as_they_are(rows: Any, *_: Any, **__: Any) -> Any:
        return rows

    with (
        patch("ckt_dask.engine.stages.with_order", as_they_are),
        patch("ckt_dask.estimators.base.vetted", as_they_are),
    ):
        return fit()


STUDIES = {
    "ties": Study("Ties", {"Likert items": likert}, 200),
    "order": Study(
        "Rows that follow each other, without time",
        {
            "a memory of 0.2 to 0.5": partial(series, 0.2, 0.5),
            "a memory of 0.5 to 0.85": partial(series, 0.5, 0.85),
            "a memory of 0.9": partial(series, 0.9, 0.9),
            "a memory of 0.95 to 0.99": partial(series, 0.95, 0.99),
            "a memory of -0.7": partial(series, -0.7, -0.7),
            "a drifting tau": drifting,
            "families side by side": clusters,
            "a panel, date by date": panel,
        },
        300,
    ),
    "walks": Study(
        "Series that wander",
        {
            f"{form} walks, covariates: {kind}": partial(walks, form, kind)
            for form in ("plain", "drifting", "noisy")
            for kind in ("none", "numbers", "date")
        },
        150,
    ),
    "copies": Study(
        "Rows that a join has copied",
        {"whole rows": partial(joined, False), "a covariate differs": partial(joined, True)},
        200,
    ),
    "identifiers": Study(
        "A school's number in adjust_for",
        {
            "effects of 0.1 to 0.4": partial(numbered, (0.1, 0.4)),
            "effects of 0.4 to 1.5": partial(numbered, (0.4, 1.5)),
        },
        300,
    ),
    "gaps": Study(
        "Gaps in a covariate",
        {
            "an idle number": partial(gaps, "given", 0.0),
            "an idle label": partial(gaps, "label", 0.0),
            "an idle number to adjust for": partial(gaps, "adjusted", 0.0),
            "a slight confounder": partial(gaps, "adjusted", 0.1),
            "a confounder, missing at random": partial(gaps, "given", 0.6),
            "a label that moves tau a little": diluted,
        },
        200,
    ),
    "others": Study(
        "Censoring, zeros and sorted files",
        {
            "one time censors the other": competing,
            "follow-up ends early": short_follow_up,
            "zeros before a listing": unlisted,
            "consecutive pairs, sorted": partial(sorted_for, "consecutive"),
        },
        150,
    ),
    "blockwise": Study("A large sorted file", {"blockwise": partial(sorted_for, "blockwise")}, 30),
    "innocent": Study(
        "Independent rows",
        {
            "in any order": partial(innocent, "none"),
            "sorted by a variable": partial(innocent, "a"),
            "sorted by the variables' total": partial(innocent, "total"),
            "sorted by a label, then a variable": partial(innocent, "site b"),
            "sorted by a covariate": partial(innocent, "z0"),
            "sorted by a related column that the fit lacks": partial(innocent, "hidden"),
            "sorted by a related label that the fit lacks": partial(innocent, "species"),
            "adjusted for a whole age": partial(innocent, "age"),
        },
        300,
    ),
}

if __name__ == "__main__":
    main("defaults", __doc__, STUDIES)
