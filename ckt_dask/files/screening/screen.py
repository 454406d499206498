"""Screen a table before a fit: repair what has one reading, and refuse what has two.

Every decision rests on the `Inventory` of the whole table, so none depends on its partitions.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import pandas as pd

from ckt_dask.errors import InputError
from ckt_dask.execution.runner import Runner, at_once, combine, task
from ckt_dask.files.lazy import frame_of
from ckt_dask.files.names import list_names, with_columns
from ckt_dask.files.notices import warn
from ckt_dask.files.options import format_as_is, format_option
from ckt_dask.files.reader import Part, Parts
from ckt_dask.files.screening import refusals
from ckt_dask.files.screening.inventory import Inventory, Uses
from ckt_dask.files.screening.spellings import respellings
from ckt_dask.files.values.compact import announce_dates, look_like_dates
from ckt_dask.files.values.limits import is_text
from ckt_dask.rows.codes import Profile
from ckt_dask.rows.columns import Table
from ckt_dask.rows.compact_dates import compact_dates
from ckt_dask.rows.covariates import MAX_LEVELS
from ckt_dask.rows.non_answers import Labels, suspected_labels
from ckt_dask.rows.ordinals import common_order

# By column and label, the rows that were read as missing, with the commonest label first.
NonAnswers = dict[str, dict[str, int]]
# Numbers under such a name are likely enough to spell dates to be worth a pass.
_PLAINLY_DATE = re.compile("date|datum|fecha|yyyy|ymd", re.IGNORECASE)
# The share of the variables whose few largest values may look like codes by chance. Counts with a
# heavy tail do that in about one column of 5,000. With more, real codes would go unseen.
_BY_CHANCE = 0.005
# Such a tail has at most the root of the rows for each so many variables, and at most so many
# roots. Longer ones are rarer by chance, and would move tau by more than its error.
_VARIABLES_PER_ROOT, _MOST_ROOTS = 400, 2


@dataclass(frozen=True)
class Repairs:
    """By column: the labels that become missing, those that are respelled, and compact dates."""

    blanks: dict[str, list[object]] = field(default_factory=dict)
    spellings: dict[str, dict[str, str]] = field(default_factory=dict)
    dates: list[str] = field(default_factory=list)

    def __call__(self, part: Part) -> pd.DataFrame:
        frame = part.frame
        changed = {n: frame[n].mask(frame[n].isin(own)) for n, own in self.blanks.items()}
        changed |= {name: frame[name].replace(own) for name, own in self.spellings.items()}
        for name in self.dates:
            changed[name] = compact_dates(frame[name].to_numpy(float, na_value=float("nan")))
        return with_columns(frame, changed) if changed else frame


@dataclass(frozen=True)
class Screen:
    """The rules for one table. The columns named in `as_is` are left alone.

    A frame's types and labels are its owner's, and a file's are ours to work out, so the rules
    differ `in_files`. `compact_dates` is the reading option. `later` rows are for a fit that
    exists: they may be few, and their columns must stay of the kinds that it knows.
    """

    uses: Uses
    as_is: Collection[str]
    in_files: bool
    compact_dates: str | None = None
    later: bool = False

    def apply(self, parts: Parts) -> tuple[Table, NonAnswers]:
        """Return the repaired table, lazy if it was, and the counts of its non-answers.

        Lazy input is read once more only if its first rows show something to repair or to count.
        Otherwise the verdict comes while it is read for the fit.
        """
        first = Inventory.of(parts.first, self.uses)
        if parts.lazy is None:
            repairs, non_answers = self._judge(first, parts.labels)
            return repairs(parts.first), non_answers
        each = [at_once(Inventory.of, part, uses=self.uses) for part in parts.lazy]
        total = combine(Inventory.total, each)
        no_rows = Part(parts.first.frame.iloc[:0], Counter())
        if self._needs_a_pass(parts.first.frame, first):
            with Runner() as runner:
                (whole,) = runner.compute("Reading", [total])
            repairs, non_answers = self._judge(whole, parts.labels)
            repaired = [at_once(repairs, part) for part in parts.lazy]
            return frame_of(repaired, repairs(no_rows)), non_answers
        # As a last partition with no rows, the verdict is part of any pass over the whole table,
        # and no other partition waits for it.
        frames = [at_once(Repairs(), part) for part in parts.lazy]
        empty = at_once(_without_rows, parts.lazy[0])
        verdict = task(self._verdict, total, empty, labels=parts.labels)
        return frame_of([*frames, verdict], no_rows.frame), {}

    def _needs_a_pass(self, first_rows: pd.DataFrame, first: Inventory) -> bool:
        """A Dask frame shows only its types, and may not even know its categories."""
        if first.non_answers or self._spellings(first):
            return True
        for name in self._screened(self.uses.variables):
            column = first_rows[name]
            if is_text(column) or (name in first.orders and _may_hold_non_answers(column)):
                return True
        if self.in_files or self.later or self.compact_dates == "numbers":
            return False
        numeric = [name for name in self._screened(self.uses.covariates) if name in first.profiles]
        return any(self.compact_dates == "dates" or _PLAINLY_DATE.search(name) for name in numeric)

    def _judge(self, whole: Inventory, labels: Mapping[str, Labels]) -> tuple[Repairs, NonAnswers]:
        blanks = self._blanks(whole)
        self._refuse(whole, blanks, labels)
        repairs = Repairs(blanks, self._spellings(whole), self._dates(whole))
        for name, spellings in repairs.spellings.items():
            label, spelling = next(iter(spellings.items()))
            warn(
                f"In column {name!r}, labels that differ only in case or spacing are one level: "
                f"{label!r} was read as {spelling!r}. To keep them apart, add "
                f"{format_as_is([name])}."
            )
        for name in repairs.dates:
            announce_dates(name, whole.profiles[name].distinct[0], self.compact_dates)
        non_answers = whole.non_answers.copy()
        for name, found in blanks.items():
            for own in found:
                non_answers[name, str(own)] += whole.labels[name][own]
        return repairs, _by_column(non_answers)

    def _verdict(
        self, whole: Inventory, no_rows: pd.DataFrame, labels: Mapping[str, Labels]
    ) -> pd.DataFrame:
        """Judge a table that is already being read for its fit, and so cannot be repaired."""
        self._refuse(whole, {}, labels)
        for name, spellings in self._spellings(whole).items():
            label, spelling = next(iter(spellings.items()))
            raise InputError(
                f"Column {name!r} has both {spelling!r} and {label!r}, which the first rows of "
                "this large input do not show. If they are one level, spell them alike. To keep "
                f"them apart, add {format_as_is([name])}."
            )
        for name in self._dates(whole):
            raise InputError(
                f"Column {name!r} holds numbers such as {whole.profiles[name].distinct[0]:.0f}, "
                f"which spell dates. To read dates, add {format_option('compact_dates', 'dates')}. "
                "To keep the numbers, in which a month's end is a gap, add "
                f"{format_option('compact_dates', 'numbers')}."
            )
        for name, rows in _by_column(whole.non_answers).items():
            warn(
                f"In column {name!r}, {sum(rows.values()):,} non-answer(s) were read as missing: "
                f"{list_names(list(rows))}."
            )
        return no_rows

    def _refuse(
        self, whole: Inventory, blanks: Mapping[str, list[object]], labels: Mapping[str, Labels]
    ) -> None:
        uses = self.uses
        codes = {}
        scales = {*uses.variables, *uses.covariates}
        for name in self._screened([*uses.variables, *uses.covariates, *uses.amounts]):
            profile = whole.profiles.get(name)
            if name in whole.orders:
                rows = whole.labels[name].copy()
                for label in blanks.get(name, ()):
                    del rows[label]
                profile = refusals.profile_of_categories(rows, labels.get(name, {}))
            if profile is not None:
                # Weights and counts are no scale, and have gaps wherever they like.
                is_scale = not self.later and name in scales
                codes[name] = profile.codes() if is_scale else profile.large_codes()
            elif name in whole.labels and not (self.in_files or self.later):
                refusals.refuse_numbers_as_text(name, whole.labels[name])
        refusals.refuse_codes(self._beyond_chance(codes, whole), labels, self.later)

    def _beyond_chance(self, codes: dict[str, list[str]], whole: Inventory) -> dict[str, list[str]]:
        """Among hundreds of columns of counts, the tail of one or two looks like codes."""
        variables = self.uses.variables
        n_roots = min(len(variables) / _VARIABLES_PER_ROOT, _MOST_ROOTS)
        flagged = (name for name in variables if codes.get(name) and name in whole.profiles)
        tails = {
            name for name in flagged if _are_a_tail(codes[name], whole.profiles[name], n_roots)
        }
        if len(tails) > len(variables) * _BY_CHANCE:
            return codes
        return {name: own for name, own in codes.items() if name not in tails}

    def _blanks(self, whole: Inventory) -> dict[str, list[object]]:
        """The variables' non-answers. Among a covariate's labels, one is a level like any other."""
        blanks = {}
        for name in self._screened(self.uses.variables):
            found = list(whole.labels.get(name, ()))
            if name in whole.orders:
                orders = list(whole.orders[name])
                order = common_order(name, orders) or max(orders, key=len)
                suspects = suspected_labels([str(category) for category in order])
                found = [category for category in found if str(category) in suspects]
            if found:
                blanks[name] = found
        return blanks

    def _spellings(self, whole: Inventory) -> dict[str, dict[str, str]]:
        if self.later or not self.in_files:
            return {}
        found = {}
        for name in self._screened(self.uses.covariates):
            rows = whole.labels.get(name, Counter())
            # More labels than a fit takes are identifiers, and were not all counted.
            if len(rows) <= MAX_LEVELS and (spellings := respellings(rows)):
                found[name] = spellings
        return found

    def _dates(self, whole: Inventory) -> list[str]:
        """A frame's covariates that spell dates. The reader has converted those of a file."""
        if self.later or self.in_files or self.compact_dates == "numbers":
            return []
        found = []
        for name in self._screened(self.uses.covariates):
            profile = whole.profiles.get(name)
            if (
                not profile
                or not profile.size
                or name in whole.undated
                or name in self.uses.amounts
            ):
                continue
            if self.compact_dates == "dates" or look_like_dates(name, profile.distinct):
                found.append(name)
        return found

    def _screened(self, names: Collection[str]) -> list[str]:
        return [name for name in dict.fromkeys(names) if name not in self.as_is]


def _are_a_tail(codes: list[str], profile: Profile, n_roots: float) -> bool:
    """Whether they are the largest values, in at most so many times the root of the rows."""
    largest = slice(-len(codes), None)
    is_few = profile.counts[largest].sum() <= n_roots * profile.size**0.5
    return is_few and profile.distinct[largest].tolist() == [float(code) for code in codes]


def _may_hold_non_answers(column: pd.Series) -> bool:
    from dask.dataframe.utils import has_known_categories

    labels = [str(category) for category in column.cat.categories]
    return bool(suspected_labels(labels)) or not has_known_categories(column)


def _without_rows(part: Part) -> pd.DataFrame:
    # A copy, since a view would keep the partition in memory.
    return part.frame.iloc[:0].copy()


def _by_column(counts: Counter[tuple[str, str]]) -> NonAnswers:
    by_column: NonAnswers = {}
    for name, label in sorted(counts, key=lambda key: (key[0], -counts[key], key[1])):
        by_column.setdefault(name, {})[label] = int(counts[name, label])
    return by_column
