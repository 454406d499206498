"""Fit several methods on some of the rows, and score each on the others."""

import time
from dataclasses import dataclass

import pandas as pd

from ckt_dask.analysis.dataset import Dataset
from ckt_dask.analysis.holding_out import Units
from ckt_dask.datasets import simulate
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator, check_parameters
from ckt_dask.estimators.spline import SplineCKT
from ckt_dask.rows.codes import already_checked
from ckt_dask.rows.subsets import subsample
from ckt_dask.warning import warn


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
    split, held = Units.of(dataset), subsample(seed, "compare", 0, held_out)
    # With both groups and time, the split is by time.
    units = split.kinds[-1]
    training, testing = (split.inputs(side, (units,)) for side in (held.complement(), held))
    # Loading the compiled loops would otherwise count against the first method.
    SplineCKT().fit(*simulate(n=200))
    rows: list[tuple[str, float, float]] = []
    failures = {}
    for method, model in models.items():
        try:
            # Outside the method's time, because it loads its library.
            check_parameters(model.set_params(adjust_for=dataset.adjust_for))
            started = time.perf_counter()
            with already_checked():
                model.fit(*training.arguments)
        except (InputError, ImportError) as error:
            failures[method] = error
            continue
        seconds = time.perf_counter() - started
        try:
            rows.append((method, model.score(*testing.for_score), seconds))
        except InputError as error:
            raise InputError(
                f"The held-out {units} are too few to score on. Hold out more with --held-out, "
                f"or use more {units}. ({error})"
            ) from error
    if not rows:
        raise next(iter(failures.values()))
    for method, failure in failures.items():
        warn(f"Skipped {method}. {failure}")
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
