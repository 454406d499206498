"""The default: a penalised spline logit whose smoothness is chosen at the level of rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ckt_dask.checks import check_choice, check_number
from ckt_dask.engine.fitter import SplineSettings
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import PairEstimator


@dataclass(eq=False, repr=False)
class SplineCKT(PairEstimator):
    """The default: a penalised spline logit.

    Each row gets a score from its pairs, whose mean is tau, and the scores are regressed on splines
    of the covariates and their pairwise interactions. Each term is shrunk by as much as the data
    call for, and never quite away.

    Parameters
    ----------
    smoothing : "auto" or float
        "auto" integrates each term's size out, under a horseshoe prior. A number fixes the penalty
        per unit of weight: 1e-6 is rough, 1e-3 smooth and 10 all but straight.
    levels : "pooled" or "separate"
        Whether the categories' labels depart from a common curve, by as much as the data show,
        or each combination of labels gets a fit of its own.
    jumps : "auto" or False
        "auto" adds a step wherever tau changes faster than the spline can follow, and
        `Result.breaks` lists the sudden ones. A doubtful step is drawn by its chance.
    {shared}

    Attributes
    ----------
    edf_ : the effective degrees of freedom, over all levels.
    n_rows_, n_pairs_ : the rows kept, and the pairs, tied ones included.

    Examples
    --------
    >>> from ckt_dask import SplineCKT, datasets
    >>> model = SplineCKT().fit(*datasets.simulate("reference"))
    >>> model.predict([0.2]).round(1)  # the true tau is 0.48
    array([0.5])
    """

    smoothing: float | str = "auto"
    levels: str = "pooled"
    jumps: str | bool = "auto"

    _bytes_per_pair, _pool_is_enough = 700, True
    _is_default = True

    def _check(self) -> None:
        super()._check()
        check_number("smoothing", self.smoothing, -1e-300, word="auto")
        check_choice("levels", self.levels, ["pooled", "separate"])
        if not (isinstance(self.jumps, str | bool | np.bool_) and self.jumps in ("auto", False)):
            raise InputError(
                f"jumps={self.jumps!r} is not valid. Pass 'auto' to look for jumps, or False for a "
                "smooth curve."
            )

    def _spline(self) -> SplineSettings:
        return SplineSettings(self.smoothing, self.levels, bool(self.jumps), exact=True)

    def _describe(self, fitted: dict[str, Any]) -> dict[str, str]:
        return {"Smoothness": f"{fitted['edf_']:.1f} effective degrees of freedom"}
