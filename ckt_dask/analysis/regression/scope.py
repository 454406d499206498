"""Run a factor's code on some rows: the columns as the user knows them, and what was learned."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ckt_dask.analysis.regression.formula import Terms, first_line
from ckt_dask.analysis.regression.syntax import alias_of, with_names
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.columns import label_key
from ckt_dask.rows.covariates import Covariate, Covariates
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Rows


@dataclass(frozen=True)
class _Numbers:
    """A numeric column. Dates are in days since 1970."""

    covariate: Covariate
    axis: int

    def __call__(self, rows: Rows) -> Array:
        return self.covariate.shown(rows.z[:, self.axis])


@dataclass(frozen=True)
class _Labels:
    """A column of labels or truth values, with one for each level."""

    by_level: Any

    def __call__(self, rows: Rows) -> Any:
        return self.by_level[rows.levels]


@dataclass(frozen=True)
class Scope:
    """All that code may name beside formulaic's functions: `columns` by alias, and `learned`."""

    terms: Terms
    columns: dict[str, _Numbers | _Labels]
    learned: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, read: PreparedRows, terms: Terms) -> "Scope":
        covariates = read.covariates
        by_name: dict[str, _Numbers | _Labels] = {}
        for axis, covariate in enumerate(covariates.numeric):
            by_name[covariate.name] = _Numbers(covariate, axis)
        for number, covariate in enumerate(covariates.categorical):
            labels = [level[number] for level in covariates.levels]
            dtype = object if terms.types is None else terms.types[covariate.name].dtype
            by_name[covariate.name] = _labels(covariate, labels, read.support.rows > 0, dtype)
        columns = {alias_of(number): by_name[name] for number, name in enumerate(terms.columns)}
        return cls(terms, columns)

    def frame(self, rows: Rows, aliases: Iterable[str] | None = None) -> pd.DataFrame:
        """These columns of the rows, or else all."""
        aliases = self.columns if aliases is None else aliases
        columns = {alias: self.columns[alias](rows) for alias in aliases}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(rows)))

    def evaluate(self, code: str, frame: pd.DataFrame) -> Any:
        names = TRANSFORMS | self.learned | dict(frame.items())
        with self.explaining_errors():
            return eval(code, names)

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """A formula is the user's own Python, which may raise anything."""
        try:
            with np.errstate(all="ignore"):
                yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            cause = self.terms.shown(with_names(first_line(error), self.terms.columns))
            raise InputError(
                f"The formula {self.terms.text!r} cannot be evaluated: {cause} It may use its "
                "columns, NumPy as np, and formulaic's own functions."
            ) from None


def _labels(covariate: Covariate, labels: list[Any], used: Array, dtype: Any) -> _Labels:
    """From each level's label. Only the levels that are `used` have complete rows."""
    keys = [label_key(label) for label in labels]
    if pd.api.types.is_bool_dtype(dtype) and not isinstance(dtype, pd.CategoricalDtype):
        return _Labels(np.array([key == "True" for key in keys]))
    # The order among all the levels is that of the first column, and need not be this one's.
    types = pd.DataFrame({covariate.name: pd.Series(dtype=dtype)})
    occurring = [(label,) for label, has_rows in zip(labels, used, strict=True) if has_rows]
    alone = Covariates((covariate,), named=True).with_levels(occurring, types)
    order = [label_key(label) for (label,) in alone.levels]
    codes = pd.Index(order).get_indexer(pd.Index(keys))
    ordered = bool(getattr(dtype, "ordered", False))
    # A level without complete rows is met only as a filling for a gap.
    return _Labels(pd.Categorical.from_codes(codes.clip(min=0), _as_written(order), ordered))


def _as_written(labels: list[str]) -> list[Any]:
    """Numbers and truth values as such, from a file as from a frame, so that `sex == 2` holds."""
    if set(labels) <= {"True", "False"}:
        return [label == "True" for label in labels]
    for kind in (int, float):
        with suppress(ValueError):
            if all(label_key(kind(label)) == label for label in labels):
                return [kind(label) for label in labels]
    return labels
