"""The tables that a paper prints: each couple's mean, and its change between subgroups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from dask.utils import format_bytes

from ckt_dask.checks import check_level
from ckt_dask.errors import InputError
from ckt_dask.execution.runner import Runner, free_memory, task
from ckt_dask.loops.compiled import Array
from ckt_dask.margins.removal import FEWEST_ROWS
from ckt_dask.model.fitted import Fitted
from ckt_dask.model.matrix import list_couples
from ckt_dask.model.score_tests import false_discovery_rates

# A summary counts, and a figure marks, the couples that are found at this false-discovery rate.
FOUND = 0.05
# The q-values under which a couple gets one, two and three stars.
STARS = FOUND, 0.01, 0.001
_MOST_COMPARED = 100
# The intervals of so many couples are worked out together, in the processor's cache.
_COUPLES_AT_ONCE = 32_768
# What a line of a table takes while it is made.
_BYTES_PER_LINE = 150


class Means(Protocol):
    """Some couples' own means over one subgroup of the rows."""

    @property
    def tau(self) -> Array: ...

    def take(self, couples: slice) -> Self: ...

    def interval(self, level: float) -> tuple[Array, Array, Array]: ...

    def pvalue(self) -> Array: ...

    def less(self, other: Self, level: float) -> tuple[Array, Array, Array]: ...


class Subgrouped(NamedTuple):
    """Each subgroup has a line of `labels`, its `rows`, and its `means`."""

    labels: pd.DataFrame
    rows: Array
    means: Sequence[Any]

    @property
    def names(self) -> pd.Index:
        """As `Result.differences` names them: by a label, or a tuple of several."""
        if self.labels.shape[1] == 1:
            return pd.Index(self.labels.iloc[:, 0])
        return pd.Index(list(self.labels.itertuples(False, None)), tupleize_cols=False)

    @property
    def contrasts(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self.means)), 2))


@dataclass(frozen=True)
class Couples:
    """A matrix's couples. Those that share a curve share their means, which `shared` numbers.

    Attributes
    ----------
    common : what they were all fitted on.
    whole : gives the means over all the rows, and the rows that each mean has.
    by : gives the means of the subgroups of some covariates, with their bins.
    blocks : each variable's, if there are any.
    """

    variables: tuple[str, ...]
    common: Fitted
    whole: Callable[[], tuple[Means, Array]]
    by: Callable[[Any, Any], Subgrouped]
    shared: Array | slice
    blocks: tuple[str, ...] = ()

    @property
    def whose(self) -> str:
        """The start of a note that says what a couple's value is."""
        return "Each couple shows its two blocks' shared" if self.blocks else "Each couple's"

    def table(self, level: float) -> pd.DataFrame:
        check_level(level)
        means, rows = self.whole()
        lower, upper, pvalue = in_runs(lambda run: means.take(run).interval(level), len(rows))
        columns = {
            self.common.measure.column: means.tau,
            "lower": lower,
            "upper": upper,
            "pvalue": pvalue,
            "qvalue": false_discovery_rates(pvalue),
            "rows": np.rint(rows).astype(np.int64),
        }
        return self.frame({name: own[self.shared] for name, own in columns.items()})

    def marked(self) -> tuple[Array, Array]:
        """Each mean over all the rows, and its q-value."""
        means = self.whole()[0]
        return means.tau, false_discovery_rates(means.pvalue())

    def differences(self, by: Any, level: float, bins: Any) -> pd.DataFrame:
        check_level(level)
        subgroups = self.compared(by, bins)
        first, second = np.transpose(subgroups.contrasts)
        values = changes(subgroups, level)
        n_couples = len(list_couples(len(self.variables)))
        names = subgroups.names
        columns = {
            "subgroup": names.take(np.tile(first, n_couples)),
            "versus": names.take(np.tile(second, n_couples)),
        }
        columns |= {name: own[self.shared].ravel() for name, own in values.items()}
        return self.frame(columns, repeats=len(first))

    def compared(self, by: Any, bins: Any) -> Subgrouped:
        """The subgroups, if they can be compared."""
        subgroups = self.by(by, bins)
        if not 2 <= (count := len(subgroups.means)) <= _MOST_COMPARED:
            raise InputError(
                f"by={by!r} makes {count:,} subgroup(s), and from 2 to {_MOST_COMPARED} can be "
                "compared. Name a covariate, with bins (--bins) if it has many values."
            )
        if (fewest := int(subgroups.rows.min())) < FEWEST_ROWS:
            raise InputError(
                f"The subgroup {subgroups.names[subgroups.rows.argmin()]!r} has {fewest} row(s), "
                f"and a correlation takes {FEWEST_ROWS}. Merge it with another one, or leave its "
                "rows out."
            )
        n_lines = len(subgroups.contrasts) * len(subgroups.means[0].tau)
        if (needed := n_lines * _BYTES_PER_LINE) > (room := free_memory()):
            raise InputError(
                f"The {n_lines:,} differences between these {count} subgroups would take about "
                f"{format_bytes(needed)}, and there is memory for {format_bytes(int(room))}. Use "
                "fewer variables, or merge some labels."
            )
        return subgroups

    def frame(self, columns: dict[str, Any], repeats: int = 1) -> pd.DataFrame:
        """The columns after `first` and `second`, with so many lines for each couple."""
        names = pd.Index(self.variables)
        first, second = (names.take(own.repeat(repeats)) for own in list_couples(len(names)).T)
        return pd.DataFrame({"first": first, "second": second, **columns}, copy=False)

    def square(self, values: Array, diagonal: float = np.nan) -> Array:
        """The symmetric matrix of one value for each mean."""
        out = np.full((len(self.variables),) * 2, diagonal, values.dtype)
        above = np.triu(np.ones(out.shape, bool), 1)
        out[above] = out.T[above] = values[self.shared]
        return out


def changes(subgroups: Subgrouped, level: float) -> dict[str, Array]:
    """The columns of `Matrix.differences`, each by (mean, one of the `contrasts`)."""
    means = subgroups.means

    def compare(run: slice) -> list[Array]:
        some = [own.take(run) for own in means]
        each = [
            (some[first].tau - some[second].tau, *some[first].less(some[second], level))
            for first, second in subgroups.contrasts
        ]
        return [np.column_stack(own) for own in zip(*each, strict=True)]

    difference, lower, upper, pvalue = in_runs(compare, len(means[0].tau))
    qvalue = false_discovery_rates(pvalue.ravel()).reshape(pvalue.shape)
    return {
        "difference": difference,
        "lower": lower,
        "upper": upper,
        "pvalue": pvalue,
        "qvalue": qvalue,
    }


def in_runs(answer: Callable[[slice], Sequence[Array]], n_couples: int) -> list[Array]:
    """The arrays that `answer` gives for runs of the couples, each joined."""
    starts = range(0, n_couples, _COUPLES_AT_ONCE)
    tasks = [task(_answer, answer=answer, start=start) for start in starts]
    with Runner(here=True) as runner:
        parts = runner.compute("Testing couples", tasks)
    return [np.concatenate(own) for own in zip(*parts, strict=True)]


def _answer(answer: Callable[[slice], Sequence[Array]], start: int) -> Sequence[Array]:
    return answer(slice(start, start + _COUPLES_AT_ONCE))


def stars(qvalue: float) -> str:
    return "*" * sum(qvalue < level for level in STARS)


def stars_note() -> str:
    levels = ", ".join(f"{stars(level / 2)} {level:g}" for level in STARS)
    return f"Stars mark a false-discovery rate (q) under: {levels}."
