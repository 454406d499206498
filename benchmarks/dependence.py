"""Rows that depend on each other, drawn at random: time series, panels and groups."""

from functools import partial

import numpy as np
import pandas as pd
from designs import couple
from scipy import signal
from studies import Study, covers, fit, judge, main, noise

from ckt_dask.loops.compiled import Array

N_ROWS = 3000
DAYS = pd.DataFrame({"day": pd.date_range("2010-01-01", periods=N_ROWS)})


def autoregressive(rng: np.random.Generator, memory: float, *shape: int) -> Array:
    """Standard normal series along the last axis."""
    shocks = rng.normal(size=(*shape[:-1], shape[-1] + 200))
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks)[..., 200:]


def over_time(memory: float, amplitude: float, rng: np.random.Generator) -> dict[str, float]:
    """Time itself is the covariate."""
    phase = 2 * np.pi * (rng.uniform(1, 2) * np.arange(N_ROWS) / N_ROWS + rng.random())
    tau = 0.3 + amplitude * np.sin(phase)
    y = couple(tau, autoregressive(rng, memory, 2, N_ROWS))
    return judge(fit(DAYS, y, time="day"), DAYS, tau)


def clustering(rng: np.random.Generator) -> dict[str, float]:
    """Returns with a constant tau, whose common volatility has a long memory."""
    tau, volatility = np.full(N_ROWS, 0.4), np.exp(0.5 * autoregressive(rng, 0.97, N_ROWS))
    y = noise(rng, tau) * volatility[:, None]
    table = pd.DataFrame({"yesterday": np.append(1.0, np.abs(y[:-1]).sum(axis=1))})
    return judge(fit(table, y, time=DAYS["day"]), table, tau)


def seasons(rng: np.random.Generator) -> dict[str, float]:
    """Eight years by the time of year, with seasonal margins and a fifth of the days missing."""
    table = pd.DataFrame({"season": np.arange(N_ROWS) / 365.25 % 1})
    angle = 2 * np.pi * table["season"].to_numpy()
    tau = 0.1 + 0.3 * np.cos(angle + rng.uniform(0, 6))
    y = couple(tau, autoregressive(rng, 0.7, 2, N_ROWS)) + 2 * np.sin(angle)[:, None]
    y[rng.random(N_ROWS) < 0.2] = np.nan
    return judge(fit(table, y, time=DAYS["day"], cyclic={"season": 1}), table, tau)


def panel(daily: bool, subjects: bool, rng: np.random.Generator) -> dict[str, float]:
    """Many rows a date, in any order. Their common shock has another tau than their own noise."""
    n_dates, per_date = ((300, 10), (150, 20), (60, 50))[rng.integers(3)]
    date, subject = np.divmod(rng.permutation(N_ROWS), per_date)
    common, own, memory = rng.uniform(0.3, 0.7), rng.uniform(-0.1, 0.1), rng.uniform(0, 0.5)
    shock = couple(np.full(n_dates, common), autoregressive(rng, memory, 2, n_dates))
    y = shock[date] + noise(rng, np.full(N_ROWS, own))
    correlations = np.sin(np.pi / 2 * np.array([common, own, *[own] * subjects]))
    if subjects:
        y += noise(rng, np.full(per_date, own))[subject]
    z = autoregressive(rng, 0.5, n_dates)[date] if daily else rng.normal(size=N_ROWS)
    table, tau = pd.DataFrame({"z": z}), 2 / np.pi * np.arcsin(correlations.mean())
    result = fit(table, y, time=date, groups=subject if subjects else None)
    return judge(result, table, np.full(N_ROWS, tau)) | {
        "average covers": covers(result.average(), tau)
    }


def small_groups(rng: np.random.Generator) -> dict[str, float]:
    """1,000 groups of three rows, each in one of 60 levels."""
    group, tau = np.arange(N_ROWS) // 3, np.full(N_ROWS, 0.3)
    table = pd.DataFrame({"site": rng.integers(60, size=1000)[group].astype(str)})
    y = noise(rng, tau[:1000])[group] + noise(rng, tau)
    return judge(fit(table, y, groups=group), table, tau)


def few_subjects(gap: float, rng: np.random.Generator) -> dict[str, float]:
    """Of 100 subjects with 30 rows each, four are in a level of their own. Only that is judged."""
    subject = np.arange(N_ROWS) // 30
    own = np.where(np.arange(100) < 4, 0.2 + gap, 0.2)
    table = pd.DataFrame({"arm": np.where(subject < 4, "rare", "usual")})
    y = noise(rng, own)[subject] + noise(rng, own[subject])
    return judge(fit(table, y, groups=subject), table[:1], own[:1])


def per_group(rng: np.random.Generator) -> dict[str, float]:
    """The covariate is constant within groups of 50 rows."""
    z, group = rng.normal(size=60), np.arange(N_ROWS) // 50
    table, tau = pd.DataFrame({"z": z[group]}), 0.2 + 0.3 * np.tanh(z)
    y = 0.5 * noise(rng, tau)[group] + noise(rng, tau[group])
    return judge(fit(table, y, groups=group), table, tau[group])


STUDIES = {
    "series": Study(
        "Single series, with time",
        {
            f"AR({memory}), {name}": partial(over_time, memory, amplitude)
            for memory in (0.3, 0.7)
            for name, amplitude in (("flat", 0.0), ("wave", 0.25))
        }
        | {"volatility clustering, flat": clustering, "seasons, AR(0.7)": seasons},
        150,
    ),
    "panels": Study(
        "Panels with a constant tau",
        {
            "a covariate of the row": partial(panel, False, False),
            "a daily covariate": partial(panel, True, False),
            "a daily covariate, and subjects as groups": partial(panel, True, True),
        },
        100,
    ),
    "groups": Study(
        "Groups",
        {
            "1,000 groups in 60 levels, flat": small_groups,
            "a level of four subjects, flat": partial(few_subjects, 0.0),
            "a level of four subjects, 0.3 higher": partial(few_subjects, 0.3),
            "a covariate of the group": per_group,
        },
        100,
    ),
}

if __name__ == "__main__":
    main("dependence", __doc__, STUDIES)
