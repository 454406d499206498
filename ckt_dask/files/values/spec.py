"""What is known about a column: what the caller wants of it, its kind and its spelling."""

from dataclasses import dataclass
from enum import Enum

import pyarrow as pa

from ckt_dask.files.values.notation import Censoring


class Role(Enum):
    """What the caller wants of a column."""

    ANY = "any"
    NUMERIC = "numeric"
    CATEGORICAL = "categorical"
    LABEL = "label"
    COPIED = "copied"


class Kind(Enum):
    """What a column holds. Where files disagree, the earlier kind wins."""

    NUMBER = "number"
    DATE = "date"
    BOOLEAN = "true or false value"
    TEXT = "text"


@dataclass(frozen=True)
class ColumnSpec:
    """One column of one file. A field that is None has not been resolved."""

    name: str
    position: int
    role: Role
    missing: tuple[str, ...] = ()
    recode: tuple[tuple[str, float], ...] = ()
    # Nothing in the column is taken for a non-answer.
    as_is: bool = False
    has_nulls: bool = False
    kind: Kind | None = None
    decimal: str | None = None
    default_point: bool = True
    unit: str | None = None
    date_order: str | None = None
    # Whether the K of "1.2 K" is a thousand, and not a unit.
    spaced_scales: bool = False
    # The file flags its numbers as Eurostat does, so the d of "1.41 d" is no unit.
    flagged: bool = False
    # The column counts from 1, so its "none" may be a 0 as well as a missing value.
    lacks_zero: bool = False
    censoring: Censoring | None = None
    # A cell such as <0.5 is read as its limit, and marked in a column of its own.
    keeps_limits: bool = False
    # The numbers spell dates, as 20200413 does, and become dates.
    compact: bool = False
    # The labels in their order, if the file declares one.
    categories: tuple[str, ...] = ()
    # Each code with the label that the file gives it.
    labels: tuple[tuple[float, str], ...] = ()
    # The cells seen so far can be read in more than one way.
    ambiguous: bool = False
    # The type in which a copied column is kept, if not as text.
    stored_type: pa.DataType | None = None

    @property
    def plain_decimal(self) -> str | None:
        """The decimal mark with which a parser may read the cells as they are, if any."""
        if self.kind is not Kind.NUMBER or self.unit or self.recode or self.lacks_zero:
            return None
        return self.decimal or ("." if self.default_point else None)
