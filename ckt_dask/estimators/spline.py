"""The default: a penalised spline logit whose smoothness is chosen at the level of rows."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from ckt_dask.checks import check_number
from ckt_dask.curves.shapes import ByLevel
from ckt_dask.estimators.base import Learned, PairEstimator
from ckt_dask.execution.runner import task
from ckt_dask.learners.spline import fit_level, join_bands, level_items
from ckt_dask.pooling.counting import CountedPairs


@dataclass(eq=False, repr=False)
class SplineCKT(PairEstimator):
    """The default: a penalised spline logit, with a curve for each level of the categories.

    It is the paper's Algorithm 2 with a roughness penalty in place of the lasso. Two covariates
    get a tensor product; more get main effects and pairwise interactions.

    Parameters
    ----------
    smoothing : "auto" or float
        "auto" is restricted maximum likelihood, with the noise measured on rows. A number fixes
        the penalty per unit of weight: 1e-6 is rough, 1e-3 smooth and 10 all but straight.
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

    _bytes_per_pair = 700

    def _check(self) -> None:
        super()._check()
        check_number("smoothing", self.smoothing, -1e-300, word="auto")

    def _learn(self, pairs: CountedPairs) -> Learned:
        rows, exact = pairs.rows, [pairs.records()] if pairs.exact else []
        fit = partial(task, fit_level, pairs.pool, *exact, smoothing=self.smoothing, seed=rows.seed)
        levels = pairs.runner.spread(
            lambda item: fit(**item), level_items(rows.support, rows.periods, rows.n_groups)
        )
        curves, bands, freedom = zip(*pairs.runner.compute("Fitting", levels), strict=True)
        return Learned(ByLevel(curves), join_bands(bands, rows.n_groups), {"edf_": sum(freedom)})

    def _describe(self, fitted: dict[str, Any]) -> dict[str, str]:
        return {"Smoothness": f"{fitted['edf_']:.1f} effective degrees of freedom"}
