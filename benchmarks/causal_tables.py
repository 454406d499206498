"""Tables for the test of independence: true nulls of many kinds, dependent couples, and graphs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, special, stats

from ckt_dask.loops.compiled import Array

Rng = np.random.Generator
CURVES: list[Callable[[Array], Array]] = [
    lambda t: t,
    lambda t: np.tanh(1.5 * t),
    lambda t: np.cos(2 * t + 1),
    np.square,
    lambda t: np.maximum(t, 0),
    lambda t: 1 / (1 + t * t),
]
FORMS = ["rising", "changing", "bent", "spread"]


class Table(NamedTuple):
    """The columns x and y, then the covariates. `options` are for `independence`."""

    frame: pd.DataFrame
    options: dict[str, Any]

    @classmethod
    def of(cls, y: Array, z: Array, **options: Any) -> "Table":
        columns = {"x": y[0], "y": y[1]} | {f"z{j}": own for j, own in enumerate(z.T)}
        return cls(pd.DataFrame(columns), options)

    @property
    def given(self) -> list[str]:
        return list(self.frame.columns[2:])


def standard(values: Array) -> Array:
    return (values - values.mean()) / values.std()


def covariates(n: int, d: int, rng: Rng) -> Array:
    """Normal and correlated, or uniform."""
    if rng.random() < 0.4:
        return rng.uniform(-1.7, 1.7, (n, d))
    return 0.85 * rng.normal(size=(n, d)) + 0.5 * rng.normal(size=(n, 1))


def index_of(z: Array, rng: Rng) -> Array:
    return standard(z @ rng.normal(size=z.shape[1]))


def additive(z: Array, rng: Rng) -> Array:
    """Two effects, each about as large as the noise, made of the same curves."""
    curves = np.array([standard(CURVES[rng.integers(len(CURVES))](own)) for own in z.T])
    return np.array([standard(rng.uniform(0.3, 1, len(curves)) @ curves) for _ in range(2)])


def noises(form: str, z: Array, rng: Rng) -> Array:
    """Dependent in one `form`, by three to six standard errors, or else independent."""
    first, second = rng.normal(size=(2, len(z)))
    size = rng.uniform(3, 6) / np.sqrt(len(z))
    if form == "rising":
        second += size * first
    elif form == "changing":
        second += 1.25 * size * np.sign(z[:, -1] - np.median(z[:, -1])) * first
    elif form == "bent":
        second += 1.25 * size * standard(np.abs(first))
    elif form == "spread":
        second *= np.exp(size * first)
    return np.array([first, second])


# Each kind of margin gives both variables from the covariates and two standard normal noises.


def _linear(z: Array, e: Array, rng: Rng) -> Array:
    return index_of(z, rng) + e


def _curved(z: Array, e: Array, rng: Rng) -> Array:
    return additive(z, rng) + e


def _fanning(z: Array, e: Array, rng: Rng) -> Array:
    return additive(z, rng) + e * np.exp(0.7 * np.tanh(index_of(z, rng)))


def _heavy(z: Array, e: Array, rng: Rng) -> Array:
    return additive(z, rng) + stats.t.ppf(special.ndtr(e), 2)


def _ordinal(z: Array, e: Array, rng: Rng) -> Array:
    first, second = additive(z, rng) + e
    return np.array([np.digitize(first, [-0.7, 0.7]), np.digitize(second, [-1.5, -0.5, 0.5, 1.5])])


def _binary(z: Array, e: Array, rng: Rng) -> Array:
    return 1.0 * (additive(z, rng) + e > 0.5)


def _rare(z: Array, e: Array, rng: Rng) -> Array:
    return 1.0 * (index_of(z, rng) + e > 2.7)


def _zero_inflated(z: Array, e: Array, rng: Rng) -> Array:
    is_positive = index_of(z, rng) + rng.normal(size=e.shape) > 0
    return is_positive * np.exp(e + np.cos(2 * z[:, -1]))


def _counts(z: Array, e: Array, rng: Rng) -> Array:
    return stats.poisson.ppf(special.ndtr(e), np.exp(0.3 + 0.8 * index_of(z, rng)))


def _changing_shape(z: Array, e: Array, rng: Rng) -> Array:
    return stats.gamma.ppf(special.ndtr(e), np.exp(1 + np.tanh(z[:, 0]))) * np.exp(z[:, -1] / 3)


def _two_humps(z: Array, e: Array, rng: Rng) -> Array:
    return e / 2 + 3 * (e > np.tanh(z[:, 0])) + z[:, -1] / 2


def _quiet(z: Array, e: Array, rng: Rng) -> Array:
    return np.exp(index_of(z, rng) + 0.1 * e)


def _precise(z: Array, e: Array, rng: Rng) -> Array:
    """Two readings of one covariate, which may be rounded about as finely as they are exact."""
    readings = 25 * z[:, 0] + 0.3 * e
    return readings.round() if rng.random() < 0.5 else readings


def _steps(z: Array, e: Array, rng: Rng) -> Array:
    return 2 * (z[:, 0] > 0.3) + 1.5 * (z[:, -1] < -0.5) + 0.6 * e


def _quick_wave(z: Array, e: Array, rng: Rng) -> Array:
    return 1.3 * np.sin(rng.uniform(3, 10) * z[:, 0]) + e


def _wave_of_index(z: Array, e: Array, rng: Rng) -> Array:
    return 1.5 * np.sin(2 * index_of(z, rng) + np.array([[0], [0.5]])) + 0.6 * e


def _scale_of_index(z: Array, e: Array, rng: Rng) -> Array:
    return np.abs(index_of(z, rng)) * e


def _product(z: Array, e: Array, rng: Rng) -> Array:
    return 1.2 * standard(z[:, :3].prod(axis=1)) + e


def _network(z: Array, e: Array, rng: Rng) -> Array:
    hidden = np.tanh(1.2 * z @ rng.normal(size=(z.shape[1], 8)) + rng.normal(size=8))
    weights = rng.normal(size=8) + rng.normal(size=(2, 8)) / 2
    return np.array([standard(hidden @ own) for own in weights]) + e / 2


Margin = Callable[[Array, Array, Rng], Array]
PLAIN: dict[str, Margin] = {
    "linear": _linear,
    "curved": _curved,
    "fanning": _fanning,
    "heavy tails": _heavy,
    "ordinal": _ordinal,
}
MARGINS: dict[str, Margin] = PLAIN | {
    "binary": _binary,
    "rare events": _rare,
    "zero-inflated": _zero_inflated,
    "counts": _counts,
    "changing shape": _changing_shape,
    "two humps": _two_humps,
    "little noise": _quiet,
    "precise readings": _precise,
    "steps": _steps,
    "quick wave": _quick_wave,
    "wave of an index": _wave_of_index,
    "scale of an index": _scale_of_index,
    "product of three": _product,
    "random network": _network,
}


def with_margin(margin: Margin, n: int, d: int, rng: Rng, form: str = "") -> Table:
    z = covariates(n, d, rng)
    return Table.of(margin(z, noises(form, z, rng), rng), z)


# Each kind of rows gives a whole table in which the null is true.


def _series(shape: tuple[int, ...], memory: float, rng: Rng) -> Array:
    shocks = rng.normal(size=(*shape[:-1], shape[-1] + 200))
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks)[..., 200:]


def _unstated_series(n: int, d: int, rng: Rng) -> Table:
    z = _series((d, n), rng.choice([0, 0.8]), rng).T
    return Table.of(additive(z, rng) + _series((2, n), rng.uniform(0.3, 0.9), rng), z)


def _shuffled_series(n: int, d: int, rng: Rng) -> Table:
    order = rng.permutation(n)
    return Table(
        _unstated_series(n, d, rng).frame.take(order).reset_index(drop=True), {"time": order}
    )


def _volatile(n: int, d: int, rng: Rng) -> Table:
    z = covariates(n, d, rng)
    volatility = np.exp(0.7 * _series((2, n), 0.95, rng))
    return Table.of(additive(z, rng) + volatility * rng.normal(size=(2, n)), z)


def _seasons(n: int, d: int, rng: Rng) -> Table:
    day = np.arange(n) * rng.choice([1, 3])
    z = covariates(n, d, rng)
    y = additive(z, rng) + 1.5 * np.cos(2 * np.pi * day / 365.25) + _series((2, n), 0.5, rng)
    frame = Table.of(y, z).frame
    return Table(frame.assign(date=pd.Timestamp("2001-01-01") + pd.to_timedelta(day, "D")), {})


def _panel(n: int, d: int, rng: Rng) -> Table:
    """Twenty series take turns, and no time is stated."""
    z = covariates(n, d, rng)
    noise = _series((2, 20, n // 20 + 1), 0.8, rng).mT.reshape(2, -1)[:, :n]
    frame = Table.of(additive(z, rng) + noise, z).frame
    return Table(frame.assign(series=(np.arange(n) % 20).astype(str)), {})


def _groups(n: int, d: int, rng: Rng) -> Table:
    group = rng.integers(rng.choice([15, 50, n // 4]), size=n)
    z = covariates(n, d, rng)
    if rng.random() < 0.5:
        z[:, 0] = z[group, 0]
    noise = 0.7 * rng.normal(size=(2, n))[:, group] + 0.7 * rng.normal(size=(2, n))
    return Table.of(additive(z, rng) + noise, z, groups=group)


def _copies(n: int, d: int, rng: Rng) -> Table:
    frame = with_margin(_curved, n // 2, d, rng).frame
    return Table(frame.iloc[rng.integers(len(frame), size=n)], {})


def _labels(n: int, d: int, rng: Rng) -> Table:
    z = covariates(n, d, rng)
    n_labels = rng.choice([3, n // 50, min(n // 3, 900)])
    label = rng.integers(n_labels, size=n)
    level, slope, spread = rng.normal(size=(3, n))[:, label]
    # In three rows, a label's own slope could not be told from a dependence.
    slope *= n_labels <= n // 50
    y = level + slope * z[:, 0] / 2 + np.exp(spread / 3) * rng.normal(size=(2, n))
    return Table(Table.of(y, z).frame.assign(label=label.astype(str)), {})


def _chance_tables(n: int, d: int, rng: Rng) -> Table:
    """All is discrete, and each cell has chances of its own, as in a Bayesian network."""
    z = rng.integers(3, size=(n, min(d, 4)))
    cell = z @ 3 ** np.arange(z.shape[1])
    chances = [rng.dirichlet(np.ones(count), 81).cumsum(axis=1) for count in rng.integers(2, 5, 2)]
    return Table.of(np.array([np.sum(rng.random((n, 1)) > own[cell], 1) for own in chances]), z)


def _few_rows(n: int, d: int, rng: Rng) -> Table:
    return with_margin(_curved, int(rng.integers(45, 150)), d, rng)


def _many_covariates(n: int, d: int, rng: Rng) -> Table:
    return with_margin(_curved, n, int(rng.integers(8, 21)), rng)


def _no_covariate(n: int, d: int, rng: Rng) -> Table:
    margin = list(MARGINS.values())[rng.integers(len(MARGINS))]
    x, y = (with_margin(margin, n, d, rng).frame[name] for name in "xy")
    return Table.of(np.array([x, y]), np.empty((n, 0)))


ROWS: dict[str, Callable[[int, int, Rng], Table]] = {
    "series, not stated": _unstated_series,
    "shuffled series, with time": _shuffled_series,
    "clustered volatility": _volatile,
    "seasons of a date": _seasons,
    "series that take turns": _panel,
    "groups": _groups,
    "copies": _copies,
    "labels": _labels,
    "tables of chances": _chance_tables,
    "45 to 150 rows": _few_rows,
    "8 to 20 covariates": _many_covariates,
    "no covariate": _no_covariate,
}


def graph(n: int, n_nodes: int, rng: Rng) -> tuple[Array, Array]:
    """Rows from a random nonlinear graph with 2.5 neighbours a node, and its skeleton."""
    edges = np.triu(rng.random((n_nodes, n_nodes)) < 2.5 / (n_nodes - 1), 1)
    table = rng.normal(size=(n, n_nodes))
    for node in range(n_nodes):
        parents = table[:, edges[:, node]].T
        if not len(parents):
            continue
        curves = [standard(CURVES[rng.integers(len(CURVES))](own)) for own in parents]
        level = rng.uniform(0.5, 1.2, len(curves)) * rng.choice([-1, 1], len(curves)) @ curves
        if len(parents) > 1 and rng.random() < 0.3:
            level += 0.7 * standard(np.tanh(parents[0]) * parents[1])
        spread = rng.uniform(0.5, 1) * np.exp(rng.choice([0, 0.4]) * np.tanh(parents[0]))
        table[:, node] = standard(level + spread * table[:, node])
    order = rng.permutation(n_nodes)
    return table[:, order], (edges | edges.T)[np.ix_(order, order)]
