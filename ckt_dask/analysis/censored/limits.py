"""Cut each variable that has detection limits at one limit for all its rows.

Below a limit nothing is ever seen. With several limits, rows under a low one would be ordered and
rows under a high one tied, so that the measure would follow the laboratory and not the variables.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd

from ckt_dask.errors import InputError
from ckt_dask.files.names import with_columns
from ckt_dask.files.notices import warn
from ckt_dask.files.values.limits import below_name
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.columns import Table, kind_of, read_flags, read_variables

# Rows with a far higher limit are dropped if they are at most this share, or so many, and if each
# would otherwise hide so many measurements.
_DROPPED_SHARE, _DROPPED_ROWS, _HIDDEN_EACH = 0.02, 3, 10
_CANDIDATES = 64
# A share under the limit moves if it differs by this and four standard errors, between such parts.
_MOVES, _PARTS, _SAMPLE_ROWS = 0.05, 5, 50_000


@dataclass(frozen=True)
class Limit:
    """A variable's one `limit`, among `n_limits`.

    `below` is the share of its rows that were not detected, and `tied` the share under the limit.
    Where that share moves, `moves` has the `covariate`, and the `lowest` and `highest` share.
    """

    limit: float
    n_limits: int
    below: float
    tied: float
    n_dropped: int
    moves: dict[str, Any] | None = None


@dataclass(frozen=True)
class _Column:
    """A variable, with the column that is 1 where it was detected, or else its cells' marks."""

    name: str
    flags: str | None
    counts: Any

    def read(self, frame: pd.DataFrame) -> tuple[Array, Array, Array]:
        """The values, whether each is only a limit, and the rows that each stands for."""
        values = read_variables(frame[[self.name]]).values[:, 0].copy()
        below = np.zeros(len(frame), bool)
        if self.flags is not None:
            flags = read_flags(frame[self.flags], self.flags, "value was detected")
            if (np.isnan(values) & (flags == 0)).any():
                raise InputError(
                    f"{self.name!r} is missing in rows where {self.flags!r} is 0, and dropping the "
                    "values that were not detected would bias the result. Fill in their limits."
                )
            values[np.isnan(flags)], below = np.nan, flags == 0
        if below_name(self.name) in frame:
            below |= frame[below_name(self.name)].to_numpy(bool)
        counts = frame[self.counts] if isinstance(self.counts, str) else self.counts
        if counts is None or dask.is_dask_collection(counts) or len(counts) != len(frame):
            counts = np.ones(len(frame))
        each = np.nan_to_num(pd.to_numeric(np.ravel(counts), errors="coerce").astype(float))
        return values, below, each * ~np.isnan(values)

    def limits(self, frame: pd.DataFrame) -> pd.Series:
        values, below, each = self.read(frame)
        return pd.Series(each[below & (each > 0)]).groupby(values[below & (each > 0)]).sum()

    def measured(self, frame: pd.DataFrame, limits: Array) -> Array:
        """The measurements under each of the limits, and then all of them."""
        values, below, each = self.read(frame)
        part = np.searchsorted(limits, values[~below], "right")
        return np.cumsum(np.bincount(part, each[~below], len(limits) + 1))

    def cut(self, frame: pd.DataFrame, limit: float) -> Array:
        values, below, _ = self.read(frame)
        under = np.where(below | (values < limit), np.nextafter(limit, -np.inf), values)
        return np.where(np.isnan(values) | (below & (values > limit)), np.nan, under)


def cut_at_limits(
    frame: Table, variables: list[str], given: list[str], detected: dict[str, str], counts: Table
) -> tuple[Callable[[pd.DataFrame], pd.DataFrame] | None, dict[str, dict[str, Any]]]:
    """The change to each partition, if there is any, and each cut variable's `Limit` as a dict."""
    names = [name for name in variables if name in detected or below_name(name) in frame.columns]
    if not names:
        return None, {}
    parts = frame.to_delayed() if dask.is_dask_collection(frame) else None

    def over_parts(functions: list[Callable[[pd.DataFrame], Any]]) -> list[Any]:
        """By function, its results on the partitions, from one pass over them."""
        if parts is None:
            return [[function(frame)] for function in functions]
        return dask.compute(*([dask.delayed(f)(part) for part in parts] for f in functions))

    columns = [_Column(name, detected.get(name), counts) for name in names]
    listed = over_parts([column.limits for column in columns])
    limits = [pd.concat(own).groupby(level=0).sum() for own in listed]
    candidates = [own.index.to_numpy(float)[-_CANDIDATES:] for own in limits]
    both = zip(columns, candidates, strict=True)
    counters = [partial(column.measured, limits=own) for column, own in both]
    used = [*names, *detected.values(), *given, *map(below_name, names)]
    used = [name for name in dict.fromkeys(used) if name in frame.columns]
    sampler = partial(_some_rows, names=used, most=_SAMPLE_ROWS // len(parts or [frame]) + 1)
    samples, *measured = over_parts([sampler, *counters])
    sample = pd.concat(samples, ignore_index=True)
    cuts = []
    described = {}
    for column, own, under in zip(columns, limits, measured, strict=True):
        if not len(own):
            # A gap in the flags still drops its value.
            cuts += [(column, -np.inf)] * (column.flags is not None)
            continue
        chosen = _choose(column, own, np.sum(under, axis=0))
        values = pd.Series(replace(column, counts=None).cut(sample, chosen.limit)).dropna()
        moves = _moving_share(values < chosen.limit, sample.loc[values.index, given])
        cuts.append((column, chosen.limit))
        described[column.name] = asdict(replace(chosen, moves=moves))
    return partial(_cut, cuts=cuts), described


def _some_rows(frame: pd.DataFrame, names: list[str], most: int) -> pd.DataFrame:
    return frame[names].iloc[:: len(frame) // most + 1].copy()


def _moving_share(under: pd.Series, covariates: pd.DataFrame) -> dict[str, Any] | None:
    """The first covariate with which the share of rows `under` a limit moves, and its range.

    A variable's own trend changes how much of it is tied, and so the measure of the cut values.
    """
    for name, parts in covariates.items():
        if kind_of(parts.dtype) != "category":
            parts = np.ceil(parts.rank(pct=True) * _PARTS)
        shares = under.groupby(parts.to_numpy()).agg(["mean", "size"])
        mean = shares["mean"]
        error = 1 / np.sqrt(shares["size"])
        if (mean - error).max() - (mean + error).min() > _MOVES:
            return {"covariate": name, "lowest": float(mean.min()), "highest": float(mean.max())}
    return None


def _cut(frame: pd.DataFrame, cuts: list[tuple[_Column, float]]) -> pd.DataFrame:
    return with_columns(frame, {column.name: column.cut(frame, limit) for column, limit in cuts})


def _choose(column: _Column, limits: pd.Series, measured: Array) -> Limit:
    """`limits` counts the rows at each, and `measured` is for the highest of them."""
    name, highest = column.name, limits.iloc[-_CANDIDATES:]
    n_below, n_rows, hidden = limits.sum(), limits.sum() + measured[-1], measured[:-1]
    higher = highest.sum() - highest.cumsum().to_numpy()
    allowed = higher <= max(_DROPPED_SHARE * n_rows, _DROPPED_ROWS)
    best = (
        len(hidden) - 1 - np.where(allowed, hidden + _HIDDEN_EACH * higher, np.inf)[::-1].argmin()
    )
    limit, dropped = float(highest.index[best]), higher[best]
    if hidden[best] == measured[-1]:
        raise InputError(
            f"The variable {name!r} is all censored: no value was detected at or above its limit "
            f"of {limit:g}, so every pair is tied. Check that 1 marks a detected value, or leave "
            "out the rows that were measured under the highest limits."
        )
    kept = n_rows - dropped
    shares = (n_below - dropped) / kept, (n_below - dropped + hidden[best]) / kept
    if column.flags is None:
        warn(
            f"Column {name!r} has values under a detection limit, marked '<'. All values under "
            f"{limit:g} were taken as tied, which is {shares[1]:.0%} of them."
        )
    n_limits = int(np.sum(limits.index <= limit))
    return Limit(limit, n_limits, float(shares[0]), float(shares[1]), round(dropped))
