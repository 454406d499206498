"""The measures. Each says how a pair is labelled and weighted, and how the sums become a number.

All are forms of one coefficient. A pair has a label for each variable, a and b, and the
measure is the sum of ab over a sum of weights, which `ties.rule_weights` gives for its rule.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.labelled.labels import certain_orders, differences
from ckt_dask.rows.tables import Rows


@dataclass(frozen=True)
class Measure:
    """`name` is the value of `measure`, `column` heads it in tables, and `label` in plots.

    Its labels are signs, or if it is `graded`, differences between conditional ranks. A fit works
    on a scale from -1 to 1. Users see `null` for its 0, and `unit` for each step of 1.
    """

    name: str
    title: str
    label: str
    column: str
    graded: bool = False
    null: float = 0.0
    unit: float = 1.0

    @property
    def word(self) -> str:
        """What a sentence calls it."""
        if self.name == "auc":
            return self.label
        return self.column.upper() if len(self.column) == 1 else self.column

    def in_words(self, text: str) -> str:
        """A text about tau, with this measure's word in its place."""
        return text.replace("tau", self.word).replace("Tau", self.word[0].upper() + self.word[1:])

    def shown(self, value: Any) -> Any:
        """A number or an array, on the measure's own scale. A difference only takes the `unit`."""
        return self.null + self.unit * value if self.null else value


# By the name of the rule.
MEASURES = {
    "a": Measure("kendall", "Kendall's tau-a", "tau-a", "tau"),
    "b": Measure("kendall", "Kendall's tau-b", "tau-b", "tau"),
    "drop": Measure("kendall", "Goodman and Kruskal's gamma", "gamma", "tau"),
    "spearman": Measure("spearman", "Spearman's rho", "Spearman's rho", "rho", graded=True),
    "somers": Measure("somers", "Somers' D", "Somers' D", "d"),
    "auc": Measure("auc", "AUC", "AUC", "auc", null=0.5, unit=0.5),
}
NAMES = tuple(dict.fromkeys(measure.name for measure in MEASURES.values()))
_C_INDEX = replace(MEASURES["auc"], title="C index", label="C index")


def rule_of(measure: str, ties: str) -> str:
    return ties if measure == "kendall" else measure


def measure_of(rule: str, attributes: Mapping[str, Any]) -> Measure:
    """For a fit with these `attributes`. The AUC of a censored time has a name of its own."""
    return _C_INDEX if rule == "auc" and "censoring_" in attributes else MEASURES[rule]


@dataclass(frozen=True)
class Censoring:
    """The share of censoring that ends both of a row's times, and a pair's largest weight."""

    shared: float
    most: float


@dataclass(frozen=True)
class Labels:
    """Gives listed pairs their labels, by (variable, pair), and multiplies their weights."""

    graded: bool = False
    censoring: Censoring | None = None

    @property
    def are_signs(self) -> bool:
        """Whether every pair has two plain signs, which are counted faster as bits."""
        return not self.graded and self.censoring is None

    def __call__(
        self, rows: Rows, first: Array, second: Array, weight: Array
    ) -> tuple[Array, Array]:
        if rows.weight is not None:
            weight = weight * rows.weight[first] * rows.weight[second]
        if (own := self.censoring) is None:
            return differences(rows.y, first, second, self.graded), weight
        assert rows.marks is not None
        labels, inverse = certain_orders(rows.y, rows.marks, first, second, own.shared, own.most)
        return labels, weight * inverse
