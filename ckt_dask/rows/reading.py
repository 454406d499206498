"""Read Z, y and the other inputs once, and line them up as blocks of rows."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, pairwise
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ckt_dask.errors import InputError
from ckt_dask.execution.partitions import is_dask, is_dask_array
from ckt_dask.execution.room import Room
from ckt_dask.execution.runner import Runner, at_once, task
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import GROUP_BUCKETS
from ckt_dask.rows.alignment import Cut, check_same_order, frame_partitions
from ckt_dask.rows.assembly import Gaps, assemble_block, assemble_counted
from ckt_dask.rows.checks.filling import Filler
from ckt_dask.rows.checks.handling import AS_THEY_CAME, Handling
from ckt_dask.rows.codes import is_checked
from ckt_dask.rows.columns import (
    Columns,
    Table,
    as_frame,
    is_lazy,
    read_counts,
    read_events,
    read_groups,
    read_labels,
    read_replicates,
    read_time,
    read_variables,
    read_weights,
)
from ckt_dask.rows.counts.expansion import Expansion, expand
from ckt_dask.rows.covariates import (
    MAX_LEVELS,
    Covariate,
    Covariates,
    is_frame,
    is_named,
    n_columns,
)
from ckt_dask.rows.facts import (
    Facts,
    check_filled,
    facts_of,
    level_rows,
    missing_covariates,
    missing_values,
    stand_ins,
    with_levels,
)
from ckt_dask.rows.ordinals import Order, common_order
from ckt_dask.rows.sampling.arguments import Replicates, check_roles
from ckt_dask.rows.sampling.contrasts import SamplingDesign
from ckt_dask.rows.sampling.reading import Sampling, replicated, stratified
from ckt_dask.rows.tables import Rows

T = TypeVar("T")
# So many rows hold very near neighbours for each, and are sorted in the processor's cache.
RUN_ROWS = 250_000
_READERS: dict[str, Callable[[Table], Columns]] = {
    "sample_weight": read_weights,
    "groups": read_groups,
    "time": read_time,
    "counts": read_counts,
    "events": read_events,
    "strata": partial(read_groups, as_text=True),
    "replicates": read_replicates,
}
# Z, y, sample_weight, groups and time, which any `fit` and `score` take.
_USUAL_ARGUMENTS = 5


class Inputs(NamedTuple):
    """The arguments of `fit`."""

    Z: Table
    y: Table
    sample_weight: Table = None
    groups: Table = None
    time: Table = None
    counts: Table = None
    events: Table = None
    strata: Table = None
    replicates: Table = None

    @property
    def arguments(self) -> tuple[Table, ...]:
        """Without the last ones that are absent, which a user's own `fit` may not take."""
        n_given = max(place + 1 for place, own in enumerate(self) if own is not None)
        return self[: max(n_given, _USUAL_ARGUMENTS)]

    def reweighted(self, sample_weight: Table, counts: Table = None) -> "Inputs":
        return self._replace(sample_weight=sample_weight, counts=counts)

    @property
    def for_score(self) -> tuple[Table, ...]:
        """The arguments of `score`. Of a survey's design it needs only the weights."""
        if self.strata is None and self.replicates is None:
            return self.arguments
        return Inputs(self.Z, self.y, self.sample_weight).arguments


@dataclass(frozen=True)
class Reading:
    """Lazy blocks of Rows in the input's order. `level_rows` counts before rows are dropped.

    Weights are divided by `weight_scale`, so that their products cannot overflow. `nuisance`
    describes each column of the rows' own `nuisance`. Unless the input is `held`, each use of the
    blocks reads it again. `runs` has the positions at which each block's runs start and end.
    With counts, the blocks, `n_input` and `level_rows` are of the copies that `expansion` made.
    If times may be `censored`, the rows' `marks` say which were seen. `weight_name` is that of
    the weights' column. If the first variable has categories, it numbers its `outcome_labels`.
    A survey has its `sampling` design.

    Where rows with gaps stay, the `filler` has filled those, and `doubt` is the standard error of
    the shift in tau that this may leave.
    """

    blocks: list[Delayed]
    covariates: Covariates
    nuisance: tuple[Covariates, ...]
    variables: tuple[str, ...]
    n_input: int
    level_rows: Array
    weight_scale: float
    n_weightless: int
    span: int
    held: bool
    runs: list[Array]
    expansion: Expansion | None = None
    censored: bool = False
    weight_name: str = ""
    handling: Handling = AS_THEY_CAME
    filler: Filler | None = None
    doubt: float = 0.0
    outcome_labels: Order = ()
    sampling: SamplingDesign | None = None

    @property
    def covariate_columns(self) -> list[Covariate]:
        """The numeric covariates, the categorical ones, and then the columns to adjust for."""
        adjusted = [own.columns[0] for own in self.nuisance]
        return [*self.covariates.numeric, *self.covariates.categorical, *adjusted]

    def covariate_values(self, rows: Rows) -> Array:
        """By (row, one of `covariate_columns`). A label is a number."""
        numbers = rows.z[:, : len(self.covariates.numeric)]
        labels = self.covariates.level_codes()[rows.levels]
        nuisance = [] if rows.nuisance is None else [rows.nuisance]
        return np.hstack([numbers, labels, *nuisance])

    def known_covariates(self, rows: Rows) -> Array:
        """As `covariate_values`, with NaN for each gap, even once it is filled."""
        values = self.covariate_values(rows)
        if rows.gaps is not None:
            values[rows.has_gaps(range(values.shape[1]))] = np.nan
        return values

    def described(self) -> "Reading":
        """Without the blocks, for a task that needs only what is known of them."""
        return replace(self, blocks=[], filler=None)

    @property
    def most_per_copy(self) -> float:
        """The most rows that one in the blocks stands for."""
        return self.expansion.most if self.expansion else 1.0

    def row_counts(self, n_rows: int) -> tuple[int, int]:
        """The rows given and the rows used, as a user counts them, if the blocks hold `n_rows`."""
        own = self.expansion
        return (own.n_input, own.n_rows) if own else (self.n_input, n_rows)


@dataclass(frozen=True)
class Source:
    """Each input's partitions, read once, with the `facts` of each and the rows at their `edges`.

    `described` has the covariates, then each column to adjust for, by their names in `parts`, and
    `types` has the covariates' types. `names` has those of the other inputs' columns, and
    `scales` those of any replicate weights.
    """

    runner: Runner
    parts: dict[str, list[Delayed]]
    facts: dict[str, list[Facts]]
    edges: dict[str, Array]
    described: dict[str, Covariates]
    types: pd.DataFrame
    names: dict[str, list[str]]
    held: bool
    span: int
    in_runs: bool
    scales: Array | None = None

    @cached_property
    def layout(self) -> tuple[list[int], list[Array]]:
        """The positions at which blocks start and end, and `Reading.runs`."""
        edges = self.edges["Z"]
        # Runs gain nothing from larger blocks, for which partitions would be brought together.
        size = self.runner.block_rows(int(edges[-1]), 4 * RUN_ROWS if self.in_runs else np.inf)
        cuts = _cuts(edges, size, self.span)
        return _whole_runs(cuts) if self.in_runs else (cuts, [])

    @cached_property
    def sampling(self) -> Sampling | None:
        """A survey's design, which takes a pass over its columns."""
        if "strata" not in self.parts and self.scales is None:
            return None
        blocks = [self._between(start, stop) for start, stop in pairwise(self.layout[0])]
        if self.scales is not None:
            return replicated(self.runner, blocks, self.names["replicates"], self.scales)
        return stratified(self.runner, blocks, self.names["strata"][0])

    @cached_property
    def missing_covariates(self) -> dict[str, int]:
        """The missing values of each of `Reading.covariate_columns`."""
        (_, covariates), *adjusted = self.described.items()
        missing = missing_covariates(covariates, self.facts["Z"])
        for name, own in adjusted:
            (missing[own.columns[0].name],) = missing_values(self.facts[name])
        return missing

    @property
    def gappy(self) -> list[str]:
        """The names of the covariates that have gaps."""
        return [name for name, count in self.missing_covariates.items() if count]

    def assembled(self, kept: Collection[str] = ()) -> Reading:
        """Line the inputs up as blocks. Only gaps in the `kept` covariates leave a row in."""
        facts, runner = self.facts, self.runner
        n_input = int(self.edges["Z"][-1])
        covariates, *nuisance = self.described.values()
        standing_in = stand_ins(covariates, facts["Z"], kept)
        covariates = covariates.with_levels([*standing_in.values(), *covariates.levels], self.types)
        dropped = frozenset(self.gappy).difference(kept)
        gaps = Gaps(tuple(self.missing_covariates), dropped, frozenset(kept), standing_in)

        weights, variables = facts.get("sample_weight", []), self.names["y"]
        scale = max((fact.largest_weight for fact in weights), default=0.0) or 1.0
        hashes = np.concatenate([fact.group_hashes for fact in chain(*facts.values())])
        orders = [[fact.orders[v] for fact in facts["y"]] for v in range(len(variables))]
        common_orders = list(map(common_order, variables, orders))
        assemble = partial(
            task,
            assemble_counted if "counts" in self.parts else assemble_block,
            described=self.described | {"Z": covariates},
            gaps=gaps,
            weight_scale=scale if any(fact.smallest_weight < scale for fact in weights) else None,
            known_groups=np.unique(hashes)[: GROUP_BUCKETS + 1],
            orders=common_orders,
        )
        cuts, runs = self.layout
        sampling = self.sampling
        markers = sampling.markers if sampling else [None] * (len(cuts) - 1)
        blocks = [
            assemble(self._between(start, stop), start=start, stop=stop, marker=marker)
            for (start, stop), marker in zip(pairwise(cuts), markers, strict=True)
        ]
        by_level, expansion = level_rows(covariates, facts["Z"], standing_in), None
        if "counts" in self.parts:
            expanded = expand(runner, blocks, len(by_level), len(variables))
            blocks, n_input, by_level, expansion = expanded
        return Reading(
            blocks,
            covariates,
            tuple(nuisance),
            tuple(variables),
            n_input,
            by_level,
            scale,
            sum(fact.n_weightless for fact in weights),
            self.span,
            self.held,
            runs,
            expansion,
            "events" in self.parts,
            self.names.get("sample_weight", [""])[0],
            self._handling(kept),
            outcome_labels=common_orders[0] or max(orders[0], key=len),
            sampling=sampling.design if sampling else None,
        )

    def _between(self, start: int, stop: int) -> dict[str, list[Delayed]]:
        return {k: _pieces(parts, self.edges[k], start, stop) for k, parts in self.parts.items()}

    def _handling(self, kept: Collection[str]) -> Handling:
        missing = dict(self.missing_covariates)
        for role, names in self.names.items():
            # Among more than two variables, a gap in one costs only its own couples.
            # Replicate weights may have gaps only in rows that have no weight.
            if role != "replicates" and (role != "y" or len(names) == 2):
                both = zip(names, missing_values(self.facts[role]), strict=True)
                missing |= {name: count for name, count in both if count}
        counts = sorted(missing.items(), key=lambda item: -item[1])
        return Handling(
            dropped=tuple((name, n) for name, n in counts if n and name not in kept),
            kept=tuple((name, n) for name, n in counts if name in kept),
        )


def read_source(
    runner: Runner,
    inputs: Inputs,
    cyclic: object,
    adjust_for: Table,
    span: int,
    n_variables: int = 2,
    in_runs: bool = False,
    as_is: tuple[str, ...] = (),
) -> Source:
    """Its blocks will start at multiples of `span`, so that no consecutive pair is cut.

    With `in_runs` they are made of whole runs of about RUN_ROWS rows, and lazy input is not held.
    """
    if inputs.y is None:
        raise InputError("A fit requires y to be passed, but the target y is None. Pass (n, 2).")
    replicates = None if inputs.replicates is None else Replicates.of(inputs.replicates)
    inputs = inputs._replace(replicates=replicates and replicates.weights)
    widths = {"y": n_variables, "sample_weight": 1, "time": 1, "counts": 1, "events": 2}
    data = {k: _checked(k, v, widths) for k, v in inputs._asdict().items() if v is not None}
    check_roles(set(data))
    scales = None
    if replicates is not None:
        widths["replicates"] = n_columns(data["replicates"])
        scales = replicates.scales(widths["replicates"])
    types = _types(data["Z"])
    covariates = Covariates.describe(types, is_named(inputs.Z), cyclic, adjust_for)
    # Each column to adjust for is read alone, so that its labels do not multiply the levels.
    parts_of_z = {"Z": (covariates, covariates.positions)} | {
        f"Z {j}": (Covariates((column,), covariates.named), [j])
        for j, column in covariates.adjusted
    }
    check_same_order(data)
    names = {role: _names(role, getattr(inputs, role), widths) for role in data if role != "Z"}
    held = not (in_runs and any(map(is_lazy, data.values())))
    data |= frame_partitions(data)
    readers = _READERS | {"y": partial(read_variables, as_is=None if is_checked() else as_is)}
    if "strata" in data:
        readers["groups"] = readers["strata"]
    lazy = {
        name: _partitions(runner, data["Z"], partial(_read_covariates, *part, name != "Z"))
        for name, part in parts_of_z.items()
    } | {name: _partitions(runner, data[name], readers[name]) for name in data if name != "Z"}
    suggest = not in_runs and n_variables == 2 and is_lazy(inputs.y)
    n_values = types.shape[1] + len(data) + 1 + widths.get("replicates", 0)
    room = Room(runner, len(lazy["y"]), n_values) if suggest else None
    parts, facts = _read(runner, lazy, covariates.periods, held, room)

    edges = {name: np.cumsum([0, *(fact.n_rows for fact in facts[name])]) for name in facts}
    n_input = _common_length(edges)
    no_rows = types.iloc[:0]
    typed = {"Z": no_rows}
    if covariates.adjusted:
        typed = {name: no_rows.take(at, axis=1) for name, (_, at) in parts_of_z.items()}
    described = {
        name: with_levels(own, facts[name], typed[name], n_input, name != "Z")
        for name, (own, _) in parts_of_z.items()
    }
    check_filled(names["y"], facts["y"], n_input)
    for name in sorted({"time", "counts", "strata"} & set(facts)):
        check_filled([name], facts[name], n_input)
    how = held, span, in_runs, scales
    return Source(runner, parts, facts, edges, described, typed["Z"], names, *how)


def _names(role: str, data: Table, widths: dict[str, int]) -> list[str]:
    """What an input's columns are called. Several columns of groups or strata count as one."""
    if role == "y" and not is_named(data):
        return [f"X{v + 1}" for v in range(widths[role])]
    if role == "replicates" and not is_named(data):
        return [f"replicate {number + 1}" for number in range(widths[role])]
    if not is_named(data):
        return [role] if role != "events" else ["events of X1", "events of X2"]
    names = list(data.columns) if is_frame(data) else [data.name]
    if role == "strata":
        return [" and ".join(names)]
    return [" or ".join(names)] if role == "groups" else names


def _read_covariates(
    covariates: Covariates, positions: list[int], adjusted: bool, data: Table
) -> Columns:
    if not adjusted and len(positions) == n_columns(data):
        return covariates.read(data)
    frame = as_frame(data)
    if adjusted and covariates.categorical:
        return read_labels(frame.iloc[:, positions[0]], MAX_LEVELS + 1)
    return covariates.read(frame.iloc[:, positions])


def _common_length(edges: dict[str, Array]) -> int:
    n_input = int(edges["Z"][-1])
    for name, ends in edges.items():
        if ends[-1] != n_input:
            raise InputError(
                f"Z has {n_input:,} rows but {name} has {ends[-1]:,}. Pass the same rows in both."
            )
    return n_input


def _read(
    runner: Runner, lazy: dict[str, list[Delayed]], periods: Array, held: bool, room: Room | None
) -> tuple[dict[str, list[Delayed]], dict[str, list[Facts]]]:
    """Each input's partitions, persisted if they are to be `held`, and the facts about each."""
    describers = [
        partial(facts_of, name=name, periods=periods) for name in lazy for _ in lazy[name]
    ]

    def watch(result: object) -> None:
        # Only the variables' facts have orders.
        if room is not None and isinstance(result, Facts) and result.orders:
            room.add_partition(result.n_rows)

    kept = list(chain(*lazy.values()))
    if held:
        kept, seen = runner.persist_and_describe("Reading", kept, describers, watch)
    else:
        seen = [at_once(f, part) for f, part in zip(describers, kept, strict=True)]

    def by_name(items: list[T]) -> dict[str, list[T]]:
        each = iter(items)
        return {name: [next(each) for _ in lazy[name]] for name in lazy}

    facts = by_name(runner.collect("Reading", seen))
    if room is not None:
        room.check(sum(fact.n_rows for fact in facts["y"]))
    return by_name(kept), facts


def _checked(name: str, value: Table, widths: dict[str, int]) -> Table:
    plain = type(value) is np.ndarray and value.dtype == float
    if not is_dask(value) and not (plain and name == "y"):
        value = as_frame(value, name)
    width = n_columns(value)
    if width != widths.get(name, abs(width)):
        wanted = "(n, 2), one column per variable" if name in ("y", "events") else "(n,)"
        actual = f"{value.ndim} dimensions" if width < 0 else f"{width} column(s)"
        raise InputError(f"{name} has {actual}. Pass it with shape {wanted}.")
    return value


def _types(Z: Table) -> pd.DataFrame:
    if not is_dask(Z):
        return Z
    if is_dask_array(Z):
        return pd.DataFrame(np.empty((0, Z.shape[1] if Z.ndim == 2 else 1), Z.dtype))
    return pd.DataFrame(Z._meta)


def _partitions(runner: Runner, data: Table, read: Callable[[Table], Columns]) -> list[Delayed]:
    """`data` is in memory, a Dask array, or a cut of a Dask frame."""
    if isinstance(data, Cut):
        return data.map(read)
    if is_dask(data):
        whole_rows = data.rechunk({1: -1}) if data.ndim == 2 and data.numblocks[1] > 1 else data
        # Unoptimised, so that Z and y cut from one array share its tasks.
        return [task(read, part) for part in whole_rows.to_delayed(optimize_graph=False).ravel()]
    size = runner.block_rows(len(data))
    if len(data) <= size:
        return [at_once(read, data=data)]
    rows = data.iloc if hasattr(data, "iloc") else data
    return [task(read, data=rows[i : i + size]) for i in range(0, len(data), size)]


def _cuts(edges: Array, size: int, span: int) -> list[int]:
    """Follow Z's partitions, so that little has to move: merge small ones and split large ones."""
    cuts, end = [0], int(edges[-1])
    for edge in edges[1:].tolist():
        length = edge - cuts[-1]
        if length >= 0.7 * size or edge == end:
            pieces = max(round(length / size), 1)
            cuts += [cuts[-1] + length * (i + 1) // pieces for i in range(pieces)]
    return [*sorted({cut - cut % span for cut in cuts[:-1]}), end]


def _whole_runs(cuts: list[int]) -> tuple[list[int], list[Array]]:
    """Move each cut to the nearest end of a run. The runs depend only on the number of rows."""
    n_rows = max(cuts[-1], 1)
    n_runs = max(round(n_rows / RUN_ROWS), 1)
    ends = np.arange(n_runs + 1) * cuts[-1] // n_runs
    numbers = sorted({0, n_runs, *(round(cut * n_runs / n_rows) for cut in cuts)})
    return ends[numbers].tolist(), [ends[low : high + 1] for low, high in pairwise(numbers)]


def _pieces(parts: list[Delayed], edges: Array, start: int, stop: int) -> list[Delayed]:
    first = min(int(np.searchsorted(edges, start, "right")), len(parts)) - 1
    last = max(int(np.searchsorted(edges, stop, "left")), first + 1)
    pieces = []
    for i in range(first, last):
        low, high = max(start - edges[i], 0), min(stop, edges[i + 1]) - edges[i]
        whole = high - low == edges[i + 1] - edges[i]
        pieces.append(parts[i] if whole else task(Columns.between, parts[i], start=low, stop=high))
    return pieces
