"""Fit several methods on some of the rows, and score each on the others."""

import time
import warnings
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import pandas as pd

from ckt_dask.analysis.dataset import Dataset, frame_of
from ckt_dask.datasets import simulate
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator, check_parameters
from ckt_dask.estimators.spline import SplineCKT
from ckt_dask.execution.runner import Runner, task
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.columns import read_groups, read_time, read_weights
from ckt_dask.rows.stretches import Stretches
from ckt_dask.rows.subsets import Subset, subsample
from ckt_dask.rows.survey import SAMPLE_ROWS
from ckt_dask.rows.tables import STRETCHES_PER_UNIT


@dataclass(frozen=True)
class Comparison:
    """`scores` has a row per method, best first. `note` says what the numbers mean."""

    models: dict[str, Estimator]
    scores: pd.DataFrame
    note: str


def compare(
    models: dict[str, Estimator], dataset: Dataset, held_out: float, seed: int
) -> Comparison:
    """Fit the models in place. One that cannot run on this data is left out, with a warning."""
    Z, y, training, testing, groups, times = _split(
        dataset, subsample(seed, "compare", 0, held_out)
    )
    units = "stretches of time" if times is not None else "rows" if groups is None else "groups"
    # Loading the compiled loops would otherwise count against the first method.
    SplineCKT().fit(*simulate(n=200))
    rows: list[tuple[str, float, float]] = []
    failures = {}
    for method, model in models.items():
        try:
            # Outside the method's time, because it loads its library.
            check_parameters(model.set_params(adjust_for=dataset.adjust_for))
            started = time.perf_counter()
            model.fit(Z, y, training, groups, times)
        except (InputError, ImportError) as error:
            failures[method] = error
            continue
        seconds = time.perf_counter() - started
        try:
            rows.append((method, model.score(Z, y, testing, groups, times), seconds))
        except InputError as error:
            raise InputError(
                f"The held-out {units} are too few to score on. Hold out more with --held-out, "
                f"or use more {units}. ({error})"
            ) from error
    if not rows:
        raise next(iter(failures.values()))
    for method, failure in failures.items():
        warnings.warn(f"Skipped {method}. {failure}", stacklevel=2)
    scores = pd.DataFrame(rows, columns=["method", "score", "seconds"])
    scores.insert(2, "behind", scores["score"].max() - scores["score"])
    note = (
        f"Fitted on about {1 - held_out:.0%} of the {units}. The score is minus the Brier score "
        "on pairs of the others: higher is better."
    )
    return Comparison(
        {method: model for method, model in models.items() if method not in failures},
        scores.sort_values("behind", kind="stable", ignore_index=True),
        note,
    )


def _split(dataset: Dataset, held: Subset) -> tuple[Any, ...]:
    """Z, y, the weights for training and for testing, groups and time.

    A weight of 0 leaves a row out but keeps its position, on which `min_lag` and consecutive
    pairs depend, and its level, which the other side may need.
    """
    frame = dataset.frame
    roles = {"held": held, "weights": dataset.sample_weight, "groups": dataset.groups}
    if dataset.time is not None:
        roles["time"] = dataset.time, _stretches(frame[dataset.time])
    if dask.is_dask_collection(frame):
        with Runner() as runner:
            parts = runner.persist("Reading", frame.to_delayed())
            starts = np.cumsum([0, *runner.compute("Reading", [task(len, p) for p in parts])])
        sides = [task(_sides, p, start=s, **roles) for p, s in zip(parts, starts, strict=False)]
        both = frame_of(sides, pd.DataFrame({"training": [], "testing": []}, dtype=float))
        frame = frame_of(parts, frame._meta)
    else:
        both = _sides(frame, start=0, **roles)
    Z, y, _, groups, times = replace(dataset, frame=frame).arguments()
    return Z, y, both["training"], both["testing"], groups, times


def _stretches(times: Any) -> Stretches:
    parts = times.to_delayed() if dask.is_dask_collection(times) else [times]
    with Runner() as runner:
        known = runner.compute("Reading", [task(_some_times, part) for part in parts])
    return Stretches.of(np.concatenate(known))


def _some_times(part: pd.Series) -> Array:
    times = read_time(part).values[:: 1 + len(part) // SAMPLE_ROWS, 0]
    return times[~np.isnan(times)]


def _sides(
    part: pd.DataFrame,
    start: int,
    held: Subset,
    weights: str | None,
    groups: Any,
    time: tuple[str, Stretches] | None = None,
) -> pd.DataFrame:
    if time is not None:
        stretch = np.searchsorted(time[1].edges, read_time(part[time[0]]).values[:, 0], "right")
        units = (stretch // STRETCHES_PER_UNIT).astype(np.uint64)
    elif groups is None:
        units = np.arange(start, start + len(part), dtype=np.uint64)
    else:
        read = read_groups(part[groups if isinstance(groups, str) else list(groups)])
        units = np.append(np.asarray(read.labels, np.uint64), np.uint64(0))[read.codes]
    is_held = held.members(units)
    weight = 1.0 if weights is None else read_weights(part[weights]).values[:, 0]
    return pd.DataFrame({"training": weight * ~is_held, "testing": weight * is_held})
