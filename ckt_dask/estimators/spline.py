"""The default: a penalised spline logit whose smoothness is chosen at the level of rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ckt_dask.checks import check_choice, check_number
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Learned, PairEstimator
from ckt_dask.execution.runner import task
from ckt_dask.inference.step_scores import Blur
from ckt_dask.learners.spline import fit_batch, join_batches, pooled_batches, separate_batches
from ckt_dask.learners.stepped import fit_stepped_batch
from ckt_dask.margins.study import Policy
from ckt_dask.pairs.pairing import Pairing
from ckt_dask.pooling.counting import CountedPairs

# A covariate with no more values has no jumps: any change between two of them could be gradual.
_FEW_VALUES = 12


@dataclass(eq=False, repr=False)
class SplineCKT(PairEstimator):
    """The default: a penalised spline logit, on the covariates that move tau.

    It is the paper's Algorithm 2 with a roughness penalty in place of the lasso. Two covariates
    get a tensor product; more get main effects and pairwise interactions.

    Parameters
    ----------
    smoothing : "auto" or float
        "auto" is restricted maximum likelihood, with the noise measured on rows. A number fixes
        the penalty per unit of weight: 1e-6 is rough, 1e-3 smooth and 10 all but straight.
    levels : "pooled" or "separate"
        Whether the categories' labels depart from a common curve, by as much as the data show,
        or each combination of labels gets a fit of its own.
    jumps : "auto" or False
        "auto" adds a step wherever tau changes faster than the spline can follow, and
        `Result.breaks` lists the sudden ones. Where there is none, the fit is that of False.
    {shared}

    Attributes
    ----------
    edf_ : the effective degrees of freedom, over all levels.
    n_rows_, n_pairs_ : the rows kept, and the pairs, tied ones included.

    Examples
    --------
    >>> from ckt_dask import SplineCKT, datasets
    >>> model = SplineCKT().fit(*datasets.simulate("reference"))
    >>> model.predict([0.3]).round(1)  # the true tau is 0.63
    array([0.6])
    """

    smoothing: float | str = "auto"
    levels: str = "pooled"
    jumps: str | bool = "auto"

    _bytes_per_pair, _pool_is_enough = 700, True
    _screens, _fewest_covariates = True, 0

    def _check(self) -> None:
        super()._check()
        check_number("smoothing", self.smoothing, -1e-300, word="auto")
        check_choice("levels", self.levels, ["pooled", "separate"])
        if not (isinstance(self.jumps, str | bool | np.bool_) and self.jumps in ("auto", False)):
            raise InputError(
                f"jumps={self.jumps!r} is not valid. Pass 'auto' to look for jumps, or False for a "
                "smooth curve."
            )

    def _policy(self, pairing: Pairing) -> Policy:
        return replace(super()._policy(pairing), keep_levels=self.levels == "separate")

    def _learn(self, pairs: CountedPairs) -> Learned:
        rows, exact = pairs.rows, [pairs.records()] if pairs.exact else []
        covariates = None
        if self.levels == "pooled" and rows.covariates.categorical:
            covariates = rows.covariates.completed()
            support = rows.support.padded(len(covariates.levels))
            batches = pooled_batches(support, rows.periods, covariates.level_codes())
        else:
            batches = separate_batches(rows.support, rows.periods)
            covariates = None if rows.covariates.categorical else rows.covariates
        learn = partial(task, fit_batch)
        if self.jumps:
            blur = _blur(pairs, self.max_cells)
            learn = partial(task, fit_stepped_batch, blur=blur, n_batches=len(batches))
        fit = partial(learn, pairs.pool, *exact, smoothing=self.smoothing, seed=rows.seed)
        fits = pairs.runner.compute("Fitting", pairs.runner.spread(lambda b: fit(batch=b), batches))
        freedom = sum(own.freedom for own in fits if own)
        return Learned(*join_batches(batches, fits, rows.freedom), {"edf_": freedom}, covariates)

    def _describe(self, fitted: dict[str, Any]) -> dict[str, str]:
        return {"Smoothness": f"{fitted['edf_']:.1f} effective degrees of freedom"}


def _blur(pairs: CountedPairs, max_cells: int | str | None) -> Blur:
    """Each part is the standard deviation of a row's distance from the record that it counts in."""
    rows, reach = pairs.rows, pairs.pairing.reach
    level_rows, n_axes = np.maximum(rows.support.rows, 1), len(rows.periods)
    few = np.array([0 < len(values) <= _FEW_VALUES for values in rows.support.values])
    power = 1 / max(n_axes - few.sum(), 1)
    shares = level_rows / rows.n_rows
    # Discrete values leave most of the cells unused, and those that they take have no width.
    n_cells = max_cells if isinstance(max_cells, int) else max(len(pairs.cells), 1024)
    in_cell = np.minimum(1 / (n_cells * shares), 1) ** power
    if reach.widths is not None:
        return Blur(in_cell / 12**0.5, np.where(few, np.inf, reach.widths / 20**0.5))
    stratum_rows = level_rows * rows.survey.stratum_rows / (level_rows @ shares)
    in_pair = np.minimum(reach.k / stratum_rows, 1) ** power
    variance = (in_cell**2 + in_pair**2) / 12 + reach.jitter**2 / 6
    return Blur(np.sqrt(variance), np.where(few, np.inf, 0.0))
