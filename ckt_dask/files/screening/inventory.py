"""Take stock of some rows' values, in a form that adds up over the partitions of a table."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ckt_dask.files.reader import Part
from ckt_dask.files.values.compact import are_valid_dates
from ckt_dask.files.values.limits import is_text
from ckt_dask.rows.codes import Profile
from ckt_dask.rows.columns import as_frame, kind_of
from ckt_dask.rows.covariates import MAX_LEVELS
from ckt_dask.rows.non_answers import is_non_answer
from ckt_dask.rows.ordinals import Order


@dataclass(frozen=True)
class Uses:
    """The columns to screen, by what a fit does with their values.

    The `variables` are ranked. The `covariates` are numbers, dates or levels, as their types say.
    `amounts` are weights, counts and times.
    """

    variables: Sequence[str]
    covariates: Sequence[str] = ()
    amounts: Sequence[str] = ()


@dataclass
class Inventory:
    """Each field is by column.

    `labels` counts the rows of an ordered variable's categories, of the non-answers in a variable
    of text, and of a text covariate's levels. `orders` has each partition's order of the
    categories. `undated` names the covariates with a number that spells no date.
    """

    profiles: dict[str, Profile] = field(default_factory=dict)
    labels: dict[str, Counter[object]] = field(default_factory=dict)
    orders: dict[str, set[Order]] = field(default_factory=dict)
    undated: set[str] = field(default_factory=set)
    non_answers: Counter[tuple[str, str]] = field(default_factory=Counter)

    @classmethod
    def of(cls, part: Part, uses: Uses) -> "Inventory":
        inventory = cls(non_answers=part.non_answers.copy())
        variables = set(uses.variables)
        for name in dict.fromkeys([*uses.variables, *uses.covariates, *uses.amounts]):
            column = part.frame[name]
            if column.dtype != np.float64:
                column = as_frame(column, name).iloc[:, 0]
            if name in variables:
                inventory._add_variable(name, column)
            elif name in uses.covariates and is_text(column) and column.dtype != "category":
                # One more level than a fit takes is enough to show that there are too many.
                inventory.labels[name] = _rows_by_label(column, MAX_LEVELS + 1)
            elif _holds_numbers(column):
                inventory._add_covariate(name, _floats(column))
        return inventory

    @classmethod
    def total(cls, inventories: Sequence["Inventory"]) -> "Inventory":
        total = cls()
        for own in inventories:
            for name, profile in own.profiles.items():
                known = total.profiles.get(name)
                total.profiles[name] = profile if known is None else known + profile
            for name, rows in own.labels.items():
                known_rows = total.labels.setdefault(name, Counter())
                if name in own.orders or len(known_rows) <= MAX_LEVELS:
                    known_rows.update(rows)
            for name, orders in own.orders.items():
                total.orders[name] = total.orders.get(name, set()) | orders
            total.undated |= own.undated
            total.non_answers += own.non_answers
        return total

    def _add_variable(self, name: str, column: pd.Series) -> None:
        if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
            self.orders[name] = {tuple(column.cat.categories)}
            self.labels[name] = _rows_by_label(column)
        elif is_text(column):
            numbers = pd.to_numeric(column.astype(object), errors="coerce")
            words = _rows_by_label(column[numbers.isna()])
            self.labels[name] = Counter({w: n for w, n in words.items() if is_non_answer(str(w))})
            self.profiles[name] = Profile.of(_floats(numbers))
        elif _holds_numbers(column) or _has_numbers_as_categories(column):
            self.profiles[name] = Profile.of(_floats(column))

    def _add_covariate(self, name: str, values: np.ndarray) -> None:
        self.profiles[name] = profile = Profile.of(values)
        if profile.size and not (are_valid_dates(profile.distinct) and are_valid_dates(values)):
            self.undated.add(name)


def _holds_numbers(column: pd.Series) -> bool:
    return kind_of(column.dtype) == "number" and column.dtype.kind != "m"


def _has_numbers_as_categories(column: pd.Series) -> bool:
    return column.dtype == "category" and column.cat.categories.dtype.kind in "iuf"


def _floats(column: pd.Series) -> np.ndarray:
    if column.dtype == np.float64:
        return column.to_numpy()
    return column.to_numpy(float, na_value=np.nan)


def _rows_by_label(column: pd.Series, most: int | None = None) -> Counter[object]:
    rows = column.value_counts(sort=False)
    return Counter(rows[rows > 0].iloc[:most].to_dict())
