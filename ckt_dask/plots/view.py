"""What a figure shows of a fit: the covariates along its axes, and where the others are held."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import pandas as pd

from ckt_dask.analysis.grid import largest_levels, level_name
from ckt_dask.analysis.summary import listed, show_value
from ckt_dask.analysis.table import Places, typed, values_frame
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.model.fitted import Fitted
from ckt_dask.plots.canvas import plain
from ckt_dask.plots.idle import without_idle
from ckt_dask.rows.columns import label_key

# The curves of so many levels fit in one panel.
FEW_LEVELS = 4


@dataclass(frozen=True)
class Slice:
    """A level, with some numeric covariates `held` at values, by axis."""

    level: int
    held: dict[int, float] = field(default_factory=dict)
    name: str = ""

    @property
    def title(self) -> str:
        return plain(self.name, 32 + 16 * len(self.held))


@dataclass(frozen=True)
class View:
    """`free` are the axes to draw along, and `values` the points asked for on the only one.

    `combinations` has each combination of the held covariates' values, with its name, and `named`
    numbers the categories whose labels were asked for. The `fitted` has the levels of its `idle`
    categories as one.
    """

    fitted: Fitted
    free: list[int]
    levels: list[int]
    combinations: list[tuple[dict[int, float], str]]
    values: Array | None = None
    named: tuple[int, ...] = ()
    idle: tuple[int, ...] = ()

    @classmethod
    def of(cls, fitted: Fitted, at: Places) -> "View":
        asked, covariates = _asked(fitted, at), fitted.covariates
        held = {
            axis: _encoded(fitted, column.name, asked[column.name])
            for axis, column in enumerate(covariates.numeric)
            if column.name in asked
        }
        free, values = [axis for axis in range(len(covariates.numeric)) if axis not in held], None
        if held and not free:
            free = [max(held, key=lambda axis: len(held[axis]))]
            values = np.array([z for z, _ in held.pop(free[0])])
        combinations = [
            (dict(zip(held, [z for z, _ in own], strict=True)), ", ".join(name for _, name in own))
            for own in product(*held.values())
        ]
        named = tuple(j for j, column in enumerate(covariates.categorical) if column.name in asked)
        return cls(fitted, free, _levels(fitted, asked), combinations, values, named)

    def without_idle(self) -> "View":
        """With one slice for all the labels of a category that has no effect."""
        fitted, idle = without_idle(self.fitted, self.free_categories)
        levels = [level for level in self.levels if fitted.domain.support.rows[level]]
        return replace(self, fitted=fitted, levels=levels, idle=idle)

    @property
    def free_categories(self) -> list[int]:
        return [j for j in range(len(self.fitted.covariates.categorical)) if j not in self.named]

    @property
    def is_averaged(self) -> bool:
        """Whether each covariate is drawn by itself, averaged over the others.

        It is, unless a few curves or one map can show every combination of them. A model of format
        1 has no rows to average over.
        """
        if self.fitted.domain.histogram is None or self.values is not None:
            return False
        labels = self.fitted.covariates.level_codes()[self.levels][:, self.free_categories]
        n_combinations = len(np.unique(labels, axis=0))
        if len(self.free) == 1:
            return n_combinations > FEW_LEVELS
        if len(self.free) == 2:
            return n_combinations > 1
        return bool(self.fitted.covariates.columns)

    @property
    def is_map(self) -> bool:
        return len(self.free) == 2

    def __len__(self) -> int:
        return len(self.levels) * len(self.combinations)

    def slices(self, most: int) -> list[Slice]:
        """Of the largest levels, if there are too many."""
        covariates, rows = self.fitted.covariates, self.fitted.domain.support.rows
        by_size = sorted(self.levels, key=lambda level: -rows[level])
        return [
            Slice(
                level,
                held,
                ", ".join(filter(None, [level_name(covariates, level, self.idle), name])),
            )
            for level in sorted(by_size[: max(most // len(self.combinations), 1)])
            for held, name in self.combinations
        ][:most]

    def strongest(self) -> int:
        """The free axis that matters most."""
        shares = self.fitted.tests.importance
        return self.free[0] if shares is None else max(self.free, key=lambda a: shares[0, a])

    def notes(self, n_shown: int, n_axes: int) -> list[str]:
        """For a figure of so many slices, with so many covariates along each panel's axes."""
        what = "levels" if len(self.combinations) == 1 else "combinations"
        idle = [self.fitted.covariates.categorical[j].name for j in self.idle]
        return [
            f"No effect of {listed(idle)} was found, so the commonest label stands for all."
            if idle
            else "",
            "In each panel, the other numeric covariates are at their medians."
            * (len(self.free) > n_axes),
            f"Only the largest {n_shown} of {len(self)} {what} are shown." * (n_shown < len(self)),
        ]


def _asked(fitted: Fitted, at: Places) -> dict[str, list[object]]:
    """The values that `at` has for each covariate that it names."""
    names = [column.name for column in fitted.covariates.columns]
    if at is None:
        return {}
    if not isinstance(at, Mapping | pd.DataFrame):
        at = values_frame(fitted.covariates, at)
    asked = {}
    for name, values in at.items():
        if str(name) not in names:
            raise InputError(
                f"at names {name!r}, which tau does not vary with. Use some of {names}."
            )
        own = pd.Series(list(values) if pd.api.types.is_list_like(values) else [values])
        if own.empty or own.isna().any():
            raise InputError(f"at has a missing value for {name!r}. Give one or more values.")
        asked[str(name)] = own.drop_duplicates().tolist()
    return asked


def _encoded(fitted: Fitted, name: str, values: list[object]) -> list[tuple[float, str]]:
    """Each value of a numeric covariate as the fit holds it, and in words."""
    alone = fitted.covariates.subset([name])[0]
    own = typed(pd.Series(values), alone.columns[0])
    both = zip(alone.points(alone.read(own)).z[:, 0].tolist(), own.tolist(), strict=True)
    return [(z, f"{name} = {show_value(value)}") for z, value in both]


def _levels(fitted: Fitted, asked: dict[str, list[object]]) -> list[int]:
    covariates = fitted.covariates
    levels = largest_levels(fitted.domain.support, len(covariates.levels))
    for j, column in enumerate(covariates.categorical):
        if column.name not in asked:
            continue
        labels = {level: label_key(covariates.levels[level][j]) for level in levels}
        wanted = [label_key(label) for label in asked[column.name]]
        if strays := [label for label in wanted if label not in labels.values()]:
            raise InputError(
                f"No rows that at asks for have {column.name} = {strays[0]}. Use some of "
                f"{list(dict.fromkeys(labels.values()))[:12]}."
            )
        levels = [level for level in levels if labels[level] in wanted]
    return levels
