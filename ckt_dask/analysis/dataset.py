"""Pick the columns of one analysis out of files or a data frame."""

import os
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import dask
import pandas as pd

from ckt_dask.analysis.censored.flags import check_one_side, flag_columns
from ckt_dask.analysis.censored.limits import cut_at_limits
from ckt_dask.analysis.matrix.long_table import refuse_long_table
from ckt_dask.analysis.search.record import Json
from ckt_dask.checks import as_names
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator
from ckt_dask.execution.runner import task
from ckt_dask.files.frames import (
    check_frame_options,
    column_name,
    columns_named,
    select_columns,
    without_missing,
)
from ckt_dask.files.lazy import changed
from ckt_dask.files.names import MissingColumn
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.reader import Part, Parts, read_parts, roles_of
from ckt_dask.files.remote.address import Address, StorageOptions
from ckt_dask.files.screening.answers import with_labels_heeded
from ckt_dask.files.screening.inventory import Uses
from ckt_dask.files.screening.screen import NonAnswers, Screen
from ckt_dask.files.sources import places_of
from ckt_dask.files.values.limits import is_text, with_limits_apart, without_idle_marks
from ckt_dask.rows.columns import Table
from ckt_dask.rows.reading import Inputs
from ckt_dask.rows.sampling.arguments import Replicates, check_roles

MAX_VARIABLES = 5000
_MOST_GROUP_COLUMNS = 8

Names = Hashable | Sequence[Hashable]


class ColumnNames(tuple[str, ...]):
    """Several columns' names, as opposed to a label for each row."""


class RowRoles(NamedTuple):
    """Each is None, a column's name, or one value per row.

    Groups and strata may also be `ColumnNames`. Replicates, once read, are `Replicates` of those.
    """

    sample_weight: Table = None
    groups: Table = None
    time: Table = None
    counts: Table = None
    strata: Table = None
    replicates: Table = None

    def select(self, frame: Table) -> "RowRoles":
        """Replace each name by the frame's column."""
        return RowRoles(*(_selected(role, frame) for role in self))

    def by_name(self) -> dict[str, Table]:
        return self._asdict()

    def labels(self) -> dict[str, str | None]:
        """What a result's summary calls them."""
        roles = self.sample_weight, self.groups, self.time, self.counts
        return dict(zip(("weights", "groups", "time", "counts"), map(_label, roles), strict=True))


@dataclass(frozen=True)
class Dataset:
    """A pandas or Dask frame, and the checked names of its columns.

    `events` maps each censored time to its column. `limits` says where each variable with
    detection limits has been cut. `non_answers` counts the labels that were read as missing.
    """

    frame: Table
    between: list[str]
    given: list[str]
    adjust_for: tuple[str, ...]
    per_row: RowRoles
    events: dict[str, str] = field(default_factory=dict)
    limits: Json = field(default_factory=dict)
    non_answers: NonAnswers = field(default_factory=dict)
    as_is: tuple[str, ...] = ()

    @property
    def types(self) -> pd.DataFrame:
        """The columns of Z, with no rows."""
        frame = self.frame._meta if dask.is_dask_collection(self.frame) else self.frame
        return frame[[*self.given, *self.adjust_for]].iloc[:0]

    def inputs(self) -> Inputs:
        Z = columns_named(self.frame, [*self.given, *self.adjust_for])
        weights, groups, time, counts, strata, replicates = self.per_row.select(self.frame)
        y = columns_named(self.frame, self.between)
        events = self._events()
        return Inputs(Z, y, weights, groups, time, counts, events, strata, replicates)

    def _events(self) -> Table:
        if not self.events:
            return None
        flags = partial(_event_flags, columns=[self.events.get(name) for name in self.between])
        if dask.is_dask_collection(self.frame):
            return self.frame.map_partitions(flags, meta=flags(self.frame._meta))
        return flags(self.frame)

    def labels(self) -> Json:
        """What a result's summary says of the columns."""
        found = {"limits": self.limits or None, "non_answers": self.non_answers or None}
        return self.per_row.labels() | found

    def matrix_labels(self) -> Json:
        """The same for a matrix or a copula, which reads later rows as it read these."""
        return self.labels() | {"as_is": list(self.as_is)}


@dataclass(frozen=True)
class Roles:
    """What each column is for, as the user gave it. With `many`, `between` may name over two.

    The values of the columns in `as_is` are not screened. `later` rows are for a fit that exists.
    For an AUC, the first variable is that `of_cases`, and the second their marker.
    """

    between: Sequence[Hashable]
    given: Names
    adjust_for: Names = ()
    categorical: Names = ()
    per_row: RowRoles = field(default_factory=RowRoles)
    many: bool = False
    events: object = None
    detected: object = None
    as_is: Sequence[str] = ()
    later: bool = False
    of_cases: bool = False

    def for_model(self, model: Estimator) -> "Roles":
        """With what the model asks of the columns."""
        return replace(self, as_is=as_names("as_is", model.as_is), of_cases=model.measure == "auc")

    def read(self, data: Table, options: ReadOptions | None = None) -> Dataset:
        """Check the names, then read only those columns. A large file stays lazy."""
        try:
            return self._read(data, options or ReadOptions())
        except MissingColumn as missing:
            time = [self.per_row.time] if isinstance(self.per_row.time, str) else []
            others = time + names_in(self.given, data) + names_in(self.adjust_for, data)
            refuse_long_table(missing, data, names_in(self.between, data), others)
            raise

    def _read(self, data: Table, options: ReadOptions) -> Dataset:
        variables, given = names_in(self.between, data), names_in(self.given, data)
        others, categories = names_in(self.adjust_for, data), names_in(self.categorical, data)
        (_check_many if self.many else _check_two)(variables)
        _check_roles(variables, given, others, categories)
        events = flag_columns("events", self.events, variables)
        if self.of_cases and variables[1] in events:
            raise InputError(
                f"events names the marker {variables[1]!r}. For measure='auc', name the time first "
                "and the marker second."
            )
        detected = flag_columns("detected", self.detected, variables)
        flags = [*events.values(), *detected.values()]
        per_row = _named_roles(self.per_row, data)
        weights, ids, times, counted, strata, replicates = map(_columns_of, per_row)
        weights += counted
        ids += strata
        # What names the groups or the strata is a label, even if it is a number.
        categories += [name for name in ids if name in others and name not in categories + times]
        measured = [*variables, *given, *others, *weights, *times, *replicates]
        needed = list(dict.fromkeys(measured + ids + flags))
        in_files = is_source(data)
        if self.later:
            # A fit of dates takes compact ones as numbers, and a fit of numbers takes no dates.
            options = replace(options, compact_dates="numbers")
        if in_files:
            numeric = variables + weights + replicates + flags
            numeric += [name for name in times if name not in categories]
            labels = [name for name in ids if name not in measured + flags]
            roles = roles_of(needed, numeric, categories, labels)
            parts = read_parts(data, roles, options, self.as_is, limited=variables)
        else:
            parts = _from_frame(data, needed, categories, options)
        uses = Uses(variables, given + others, weights + times)
        screen = Screen(uses, self.as_is, in_files, options.compact_dates, self.later)
        frame, non_answers = screen.apply(parts)
        frame = with_labels_heeded(frame, parts.labels, variables, flags)
        if not in_files:
            frame = _with_marked_limits(frame, variables)
        cut, limits = cut_at_limits(frame, variables, given, detected, per_row.counts)
        check_one_side(events, limits)
        frame = changed(frame, cut) if cut else frame
        found = events, limits, non_answers, tuple(self.as_is)
        return Dataset(frame, variables, given, tuple(others), per_row, *found)


def located(data: Table, storage_options: StorageOptions) -> Table:
    """A frame as it is, and files with their storage options."""
    if is_source(data):
        return places_of(data, storage_options)
    if storage_options is not None:
        raise InputError("storage_options is for URLs, but data is a frame. Leave it out.")
    return data


def with_date_units(
    options: ReadOptions | None, bandwidth: object, cyclic: object
) -> ReadOptions | None:
    """Ask how to read compact dates, if a bandwidth or a period may be in the units of either.

    A period of 100 or 10,000 makes a year of 202004 or 20200413, and nothing of days.
    """
    periods = cyclic.values() if isinstance(cyclic, Mapping) else ()
    stated = not isinstance(bandwidth, str | None) or any(p in (100, 10_000) for p in periods)
    if not stated or (options and options.compact_dates):
        return options
    return replace(options or ReadOptions(), compact_dates="ask")


def _from_frame(
    data: Table, needed: list[str], categories: list[str], options: ReadOptions
) -> Parts:
    check_frame_options(options)
    frame = select_columns(data, needed)
    frame = frame.astype(dict.fromkeys(categories, "category")) if categories else frame
    if not dask.is_dask_collection(frame):
        return Parts(_part_of(frame, options))
    lazy = [task(_part_of, part, options=options) for part in frame.to_delayed()]
    return Parts(Part(frame._meta, Counter()), lazy)


def _part_of(frame: pd.DataFrame, options: ReadOptions) -> Part:
    return Part(without_missing(frame, options) if options.missing else frame, Counter())


def _event_flags(frame: pd.DataFrame, columns: list[str | None]) -> pd.DataFrame:
    """Each variable's column of events under that column's name, which an error then gives.

    A variable with none is always seen. One column may serve both, so the names are kept apart.
    """
    first, second = (name or "" for name in columns)
    names = first, f"{second} " if second == first else second
    flags = (1.0 if name is None else frame[name].array for name in columns)
    return pd.DataFrame(dict(zip(names, flags, strict=True)), frame.index)


def _with_marked_limits(frame: Table, variables: list[str]) -> Table:
    """A frame's cells such as <0.5 as a file's are read: numbers, and a column that marks them."""
    lazy = dask.is_dask_collection(frame)
    texts = [name for name in variables if is_text((frame._meta if lazy else frame)[name])]
    if not texts:
        return frame
    frame = changed(frame, partial(with_limits_apart, names=texts))
    return frame if lazy else without_idle_marks(frame, texts)


def names_in(names: Table, data: Table) -> list[str]:
    several = pd.api.types.is_list_like(names) and not _is_key(names, data)
    return [column_name(name) for name in (names if several else [names])]


def _named_roles(stated: RowRoles, data: Table) -> RowRoles:
    """With names as the frame will have them, and lists of names told from values."""
    weight, groups, time, counts, strata = (_name_or_values(role, data) for role in stated[:-1])
    replicates = None if stated.replicates is None else _replicate_names(stated.replicates, data)
    check_roles({name for name, role in stated.by_name().items() if role is not None})
    groups, strata = (_group_names(role, data) for role in (groups, strata))
    return RowRoles(weight, groups, time, counts, strata, replicates)


def _replicate_names(stated: object, data: Table) -> Replicates:
    replicates = Replicates.of(stated)
    if getattr(replicates.weights, "ndim", 1) > 1:
        # These are the weights themselves.
        return replicates
    names = names_in(replicates.weights, data)
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"replicates names {twice[0]!r} twice. Name each column once.")
    return Replicates(ColumnNames(names), replicates.scales(len(names)))


def _columns_of(role: Table) -> list[str]:
    """The names in a role, which has none if it holds values."""
    if isinstance(role, Replicates):
        return _columns_of(role.weights)
    if isinstance(role, ColumnNames):
        return list(role)
    return [role] if isinstance(role, str) else []


def _selected(role: Table, frame: Table) -> Table:
    if isinstance(role, Replicates):
        return Replicates(_selected(role.weights, frame), role.scale)
    if isinstance(role, ColumnNames):
        return frame[list(role)]
    return frame[role] if isinstance(role, str) else role


def _name_or_values(column: Table, data: Table) -> Table:
    return column_name(column) if isinstance(column, int) or _is_key(column, data) else column


def _is_key(name: object, data: Table) -> bool:
    """Whether a tuple names one column of a MultiIndex, and not several columns."""
    if not isinstance(name, tuple) or not hasattr(data, "iloc"):
        return False
    return any(isinstance(label, tuple) and label == name for label in getattr(data, "columns", ()))


def _group_names(groups: Table, data: Table) -> Table:
    """A short list of different words names columns; a long one has a label for each row."""
    if not (
        isinstance(groups, list | tuple) and groups and all(isinstance(g, str) for g in groups)
    ):
        return groups
    n_rows = len(data) if isinstance(data, pd.DataFrame) else None
    if len(set(groups)) < len(groups) or len(groups) > _MOST_GROUP_COLUMNS or len(groups) == n_rows:
        return groups
    return groups[0] if len(groups) == 1 else ColumnNames(groups)


def _label(role: Table) -> str | None:
    if role is None or isinstance(role, str):
        return role
    if isinstance(role, ColumnNames):
        return " and ".join(role)
    name = getattr(role, "name", None)
    return name if isinstance(name, str) and hasattr(role, "to_frame") else "given values"


def _check_two(variables: list[str]) -> None:
    if len(variables) != 2 or variables[0] == variables[1]:
        raise InputError(f"between is {variables}. Name two different columns.")


def _check_many(names: list[str]) -> None:
    if not 2 <= len(names) <= MAX_VARIABLES:
        raise InputError(
            f"variables names {len(names):,} column(s). Name from 2 to {MAX_VARIABLES:,} of them."
        )
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"variables names {twice[0]!r} twice. Name each column once.")


def _check_roles(
    variables: list[str], given: list[str], others: list[str], categories: list[str]
) -> None:
    for name in (covariates := given + others):
        role = "given" if name in given else "adjust_for"
        if name in variables:
            raise InputError(
                f"{name!r} is both a variable and a covariate, and cannot vary while it is held "
                f"fixed. Leave it out of {role}."
            )
        if name in given and name in others:
            raise InputError(
                f"{name!r} is in both given and adjust_for. Tau is adjusted for what it is given, "
                "so name it once: in given if tau may vary with it."
            )
        if covariates.count(name) > 1:
            raise InputError(f"{role} names {name!r} twice. Name each covariate once.")
    if strays := [name for name in categories if name not in covariates]:
        raise InputError(
            f"categorical names {strays[0]!r}, which is not a covariate. Use one of {covariates}."
        )


def is_source(data: Table) -> bool:
    paths = data if isinstance(data, list | tuple) else [data]
    return all(isinstance(path, str | os.PathLike | Address) for path in paths)
