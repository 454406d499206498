"""How the cost of a fit and of its answers grows with the labels of a category.

Each figure is the processor's time for ten times the labels, over that for the fewer.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from common import Report, at_most, parser_with_parts, run_parts

from ckt_dask import estimate

GROWTH = 10
TARGET = 12
# A call is repeated until it has taken so many seconds, and the quickest one counts.
PATIENCE = 0.5
THREE_NUMBERS = "age", "dose", "weight"


@dataclass(frozen=True)
class Design:
    """A kind of table, with so many `rows`: for each label if it `grows`, or else in all."""

    name: str
    rows: int
    grows: bool = True
    others: tuple[str, ...] = ()
    grouped: bool = False

    def table(self, n_labels: int) -> pd.DataFrame:
        """The labels are of unequal sizes, and move both margins as well as tau."""
        rng = np.random.default_rng(0)
        n_rows = self.rows * n_labels if self.grows else self.rows
        sizes = rng.uniform(0.5, 1.5, n_labels)
        site = rng.choice(n_labels, n_rows, p=sizes / sizes.sum())
        age, dose, weight = rng.random((3, n_rows))
        arm = rng.integers(2, size=n_rows)
        shift, effect = rng.normal(size=(2, n_labels))[:, site]
        rho = np.tanh(0.3 + 0.2 * effect + 0.4 * age + 0.1 * arm)
        x, noise = rng.normal(size=(2, n_rows))
        y = rho * x + np.sqrt(1 - rho**2) * noise
        columns = {"x": x + shift + age, "y": y + shift, "age": age, "dose": dose, "weight": weight}
        columns["site"] = np.char.add("site ", site.astype(str))
        columns["arm"] = np.array(["control", "treated"])[arm]
        columns["family"] = site * 1000 + rng.integers(n_rows // n_labels // 3, size=n_rows)
        return pd.DataFrame(columns)

    @property
    def fewer_labels(self) -> tuple[int, ...]:
        """Ten times the last of them reach the limit of 1,000 levels."""
        return 10, 30, 50 if "arm" in self.others else 100


DESIGNS = [
    Design("Labels alone, 20 rows each", 20),
    Design("Labels alone, 200 rows each", 200),
    Design("Labels alone, 10,000 rows", 10_000, grows=False),
    Design("Labels and a number, 20 rows each", 20, others=("age",)),
    Design("Labels and a number, 200 rows each", 200, others=("age",)),
    Design("Labels and a number, 10,000 rows", 10_000, grows=False, others=("age",)),
    Design("Labels and a number, 50,000 rows", 50_000, grows=False, others=("age",)),
    Design("Two categories, 40 rows each", 40, others=("arm",)),
    Design("Labels and three numbers, 50 rows each", 50, others=THREE_NUMBERS),
    Design("Labels and three numbers, 10,000 rows", 10_000, grows=False, others=THREE_NUMBERS),
    Design("Labels and groups, 50 rows each", 50, grouped=True),
    Design("Labels, a number and groups, 50 rows each", 50, others=("age",), grouped=True),
]


def processor_seconds(function: Callable[[], object]) -> float:
    seconds: list[float] = []
    while sum(seconds) < PATIENCE:
        start = time.process_time()
        function()
        seconds.append(time.process_time() - start)
    return min(seconds)


def costs(design: Design, n_labels: int) -> dict[str, float]:
    """The seconds that each call takes."""
    table = design.table(n_labels)
    given = ["site", *design.others]
    groups = "family" if design.grouped else None

    def fit():
        return estimate(table, ("x", "y"), given, groups=groups)

    # This first fit also loads the loops that a table of its size needs.
    result = fit()
    with tempfile.TemporaryDirectory() as folder:
        calls = {
            "estimate": fit,
            "average": lambda: result.average("site"),
            "table": result.table,
            "summary": result.summary,
            "plot": lambda: result.plot(Path(folder) / "figure.png"),
        }
        return {name: processor_seconds(call) for name, call in calls.items()}


def growth(report: Report, options: argparse.Namespace) -> None:
    rows = []
    for design in (DESIGNS[number] for number in options.designs):
        for n_labels in design.fewer_labels:
            few = costs(design, n_labels)
            many = costs(design, GROWTH * n_labels)
            ratios = {name: many[name] / few[name] for name in few}
            row = {"design": design.name, "labels": f"{n_labels} to {GROWTH * n_labels:,}"}
            verdict = at_most(max(ratios.values()), TARGET)
            rows.append(row | ratios | {"larger fit, s": many["estimate"], "target": verdict})
    report.table("The time for ten times the labels, as a multiple", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    dask.config.set(scheduler="synchronous")
    parts = {"growth": growth}
    parser = parser_with_parts(__doc__, parts)
    numbers = range(len(DESIGNS))
    parser.add_argument("--designs", type=int, nargs="+", choices=numbers, default=numbers)
    run_parts("labels", parts, parser.parse_args())
