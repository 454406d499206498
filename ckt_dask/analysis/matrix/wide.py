"""A matrix of many couples, which has their means at once and fits curves only when asked to."""

from collections.abc import Callable, Hashable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask
import numpy as np
import pandas as pd
from sklearn.base import clone

from ckt_dask.analysis.censored.reading import labels_without
from ckt_dask.analysis.dataset import Dataset, RowRoles
from ckt_dask.analysis.estimate import fit_dataset
from ckt_dask.analysis.matrix import tables
from ckt_dask.analysis.matrix.couples import Couples, in_runs
from ckt_dask.analysis.matrix.places import values_of
from ckt_dask.analysis.matrix.result import Matrix
from ckt_dask.analysis.matrix.storage import save_fit
from ckt_dask.analysis.matrix.summary import summarise_table
from ckt_dask.analysis.matrix.table_means import couples_of_table, kept_subgroups, means_at
from ckt_dask.analysis.result import Result
from ckt_dask.analysis.search.record import Json
from ckt_dask.analysis.summary import Summary
from ckt_dask.analysis.table import Places
from ckt_dask.engine.sizes import MOST_WITH_CURVES
from ckt_dask.engine.table.means import TableRows
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator
from ckt_dask.files.remote.address import PathLike, StorageOptions, locate
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.removal import FEWEST_ROWS
from ckt_dask.model.couple_means import joint_pvalues
from ckt_dask.model.couple_table import FittedTable
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.model.score_tests import false_discovery_rates
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.rows.columns import Table


@dataclass(frozen=True, repr=False)
class Source:
    """What a wide matrix was fitted on, in this process. A file or a pickle never gets it.

    `fit_curves` gives the matrix with its curves. It does so in this process if asked `here`.
    """

    dataset: Dataset
    rows: TableRows
    fit_curves: Callable[[Estimator, Dataset, bool], Matrix]

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        rows: TableRows,
        fit_curves: Callable[[Estimator, Dataset, bool], Matrix],
    ) -> "Source":
        """With a copy of the table, so that the matrix outlives its files and its cluster."""
        computed = dask.compute(dataset.frame, *dataset.per_row, traverse=False)
        frame, *per_row = map(deepcopy, computed)
        return cls(replace(dataset, frame=frame, per_row=RowRoles(*per_row)), rows, fit_curves)

    def of_couple(self, names: list[str]) -> Dataset:
        dataset = self.dataset
        kept = labels_without(dataset.labels(), set(dataset.between) - set(names))
        limits, non_answers = kept["limits"] or {}, kept["non_answers"] or {}
        return replace(dataset, between=names, limits=limits, non_answers=non_answers)


class WideMatrix(Matrix):
    """It has a `source`, or else it was saved, with its `curves` if it can have any."""

    means: FittedTable
    source: Source | None

    def __init__(
        self,
        means: FittedTable,
        model: Estimator,
        labels: Json,
        source: Source | None = None,
        curves: Matrix | None = None,
    ) -> None:
        vars(self).update(means=means, model=model, labels=labels, source=source, _curves=curves)

    @cached_property
    def fitted(self) -> FittedMatrix:  # type: ignore[override]
        return self._required_curves().fitted

    @cached_property
    def forecaster(self) -> Forecaster | None:  # type: ignore[override]
        return self._required_curves().forecaster

    @property
    def all_couples(self) -> Couples:
        return couples_of_table(self.means, self.source.rows if self.source else None)

    def update(self, rows: Table) -> Matrix:
        curves = self._required_curves().update(rows)
        return WideMatrix(self.means, self.model, self.labels, self.source, curves)

    def tau(self, at: Places = None) -> pd.DataFrame:
        values = values_of(self.means.common, at)
        if (means := means_at(self.means, pd.DataFrame([values]))) is None:
            return super().tau(at)
        return self._labelled(self.all_couples.square(means[0].tau, diagonal=1.0))

    def table(self, at: Places = None, level: float = 0.95) -> pd.DataFrame:
        places = tables.places_of(self.means.common, at, level)
        if (means := means_at(self.means, places)) is None:
            return super().table(at, level)

        def evaluate(run: slice) -> list[Array]:
            some = [own.take(run) for own in means]
            each = [(own.tau, *own.interval(level)[:2]) for own in some]
            return [np.column_stack(own) for own in zip(*each, strict=True)]

        return tables.by_couple_and_place(
            self.all_couples, places, in_runs(evaluate, len(means[0]))
        )

    def tests(self, null: str | None = None) -> pd.DataFrame:
        covariates = self.means.common.covariates
        null = tables.null_for(self.means.common, null)
        levels = kept_subgroups(self.means, [column.name for column in covariates.columns])
        if levels is None:
            return super().tests(null)

        def test(run: slice) -> list[Array]:
            return [joint_pvalues([own.take(run) for own in levels.means], null == "constant")]

        (pvalue,) = in_runs(test, len(self.means.whole))
        return self.all_couples.frame({"pvalue": pvalue, "qvalue": false_discovery_rates(pvalue)})

    def summary(self) -> Summary:
        covariates = self.means.common.covariates
        tests = self.tests() if covariates.categorical and not covariates.numeric else None
        return summarise_table(self.all_couples, self.labels, tests)

    def save(self, path: PathLike, storage_options: StorageOptions = None) -> None:
        place = locate(path, storage_options)
        curves = self._with_curves()
        fitted, forecaster = (curves.fitted, curves.forecaster) if curves else (None, None)
        save_fit(fitted, self.model, self.labels, forecaster, place, self.means)

    def __getitem__(self, couple: tuple[Hashable, Hashable]) -> Result:
        if self.source is not None:
            return fit_dataset(clone(self.model), self.source.of_couple(self._named(couple)), [])
        if len(self.means.variables) > MOST_WITH_CURVES:
            raise InputError(
                "A saved matrix of so many variables holds no rows to make a couple's result from. "
                "Call estimate on the table, or read its line in couples()."
            )
        return super().__getitem__(couple)

    def __reduce__(self) -> tuple[Any, ...]:
        return WideMatrix, (self.means, self.model, self.labels, None, self._with_curves(here=True))

    def _default_by(self) -> str | None:
        """The first, if its labels can be compared."""
        categories = self.means.common.covariates.categorical
        kept = kept_subgroups(self.means, [column.name for column in categories[:1]])
        assert kept is not None
        return categories[0].name if len(kept.rows) > 1 and kept.rows.min() >= FEWEST_ROWS else None

    def _draws_curves(self) -> bool:
        return False

    def _with_curves(self, here: bool = False) -> Matrix | None:
        has_few = len(self.means.variables) <= MOST_WITH_CURVES
        if vars(self)["_curves"] is None and self.source is not None and has_few:
            fit_curves = self.source.fit_curves
            vars(self)["_curves"] = fit_curves(clone(self.model), self.source.dataset, here)
        return vars(self)["_curves"]

    def _required_curves(self) -> Matrix:
        if (curves := self._with_curves()) is None:
            raise InputError(
                f"That needs a curve for each couple, and a matrix has those for up to "
                f"{MOST_WITH_CURVES} variables. This one has couples(), differences(by, bins=...), "
                f"tau and table at labels with {FEWEST_ROWS} rows or more, and a couple's own "
                "result, as in matrix['a', 'b']."
            )
        return curves
