"""A category's panel: the mean of each label's own rows, as `average` gives it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ckt_dask.analysis.effects import Population, label_means
from ckt_dask.analysis.grid import label_ranks
from ckt_dask.analysis.table import Tabulator
from ckt_dask.model.domain import FEW_ROWS
from ckt_dask.model.fitted import Fitted
from ckt_dask.plots import canvas, dots
from ckt_dask.plots.scale import Scale
from ckt_dask.rows.columns import label_key

# So many labels are all named. More are put in order of their means, and so many of those are.
_MOST_NAMED, _NAMED_AMONG_MANY = 60, 21
# In inches: a line with one dot, and what each further dot adds.
_LINE, _FURTHER_DOT = 0.17, 0.06
_LONGEST_NAME = 40
# The share of the space between two lines over which the dots of one are spread.
_SPREAD = 0.7


@dataclass(frozen=True)
class LabelPanel:
    """The `names` of its lines, and for each colour a table of means, indexed by line.

    If numeric covariates are `held`, the means are those of the curve.
    """

    title: str
    names: list[str]
    tables: list[pd.DataFrame]
    held: bool

    @classmethod
    def of(
        cls,
        tabulator: Tabulator,
        categories: Sequence[int],
        named: Sequence[int],
        populations: list[Population],
    ) -> "LabelPanel":
        """A line for each label of the `categories`. The `named` ones define the populations."""
        fitted = tabulator.fitted
        covariates, scale = fitted.covariates, Scale.of(fitted)
        by = list(dict.fromkeys([*categories, *named]))
        ranks = label_ranks(fitted)[:, list(categories)]
        label_of_level = np.unique(ranks, axis=0, return_inverse=True)[1].ravel()
        tables = [scale.estimates(label_means(tabulator, by, own)) for own in populations]
        tables = [table.set_axis(label_of_level[table["level"]]) for table in tables]

        together = pd.concat(tables)
        # Populations that differ only in held values have the same rows.
        lines = together.drop_duplicates("level").groupby(level=0)
        lines = lines.agg({"level": "first", "rows": "sum"})
        if len(lines) > _MOST_NAMED:
            means = together["estimate"].groupby(level=0).mean()
            lines = lines.loc[means.sort_values(ascending=False, kind="stable").index]
        names = []
        for level, n_rows in lines.itertuples(index=False):
            labels = ", ".join(label_key(covariates.levels[level][j]) for j in categories)
            names.append(f"{canvas.plain(labels, _LONGEST_NAME)} ({n_rows:,})")

        title = ", ".join(covariates.categorical[j].name for j in categories)
        tables = [table.set_axis(lines.index.get_indexer(table.index)) for table in tables]
        return cls(canvas.plain(title, _LONGEST_NAME), names, tables, bool(populations[0].held))

    @property
    def is_crowded(self) -> bool:
        return len(self.names) > _MOST_NAMED

    @property
    def named_lines(self) -> list[int]:
        n_named = _NAMED_AMONG_MANY if self.is_crowded else len(self.names)
        return np.linspace(0, len(self.names) - 1, n_named).round().astype(int).tolist()

    @property
    def height(self) -> float:
        """In inches, as is `names_width`."""
        return (len(self.named_lines) + 0.5) * (_LINE + _FURTHER_DOT * (len(self.tables) - 1))

    @property
    def names_width(self) -> float:
        return canvas.text_width([self.names[line] for line in self.named_lines])


def draw_labels(axes: list[Axes], panels: list[LabelPanel], fitted: Fitted) -> None:
    """All the panels get one range of the measure."""
    if not panels:
        return
    scale = Scale.of(fitted)
    means = pd.concat([table for panel in panels for table in panel.tables])
    # The interval of a label with a few rows would leave no room to tell the others apart.
    telling = means if _is_small(means).all() else means[~_is_small(means)]
    low, high = scale.limits(
        np.concatenate([means["estimate"], telling["lower"], telling["upper"]])
    )
    for ax, panel in zip(axes, panels, strict=True):
        for number, table in enumerate(panel.tables):
            shift = _SPREAD * ((number + 0.5) / len(panel.tables) - 0.5)
            _draw_means(ax, table.set_axis(table.index + shift), f"C{number}", panel.is_crowded)
        lines = panel.named_lines
        ax.set_yticks(lines, [panel.names[line] for line in lines], fontsize="small")
        dots.frame_lines(ax, fitted, len(panel.names))
        title = panel.title
        if panel.is_crowded:
            title += f": all {len(panel.names):,}, ranked"
            room = len(panel.names) / len(lines) / 2
            ax.set_ylim(len(panel.names) + room, -room)
        ax.set_title(title, loc="left", fontsize="medium")
        ax.set_xlim(low, high)
        ax.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
        ax.set_xticks(scale.ticks(ax.get_xticks(), low, high))


def _draw_means(ax: Axes, table: pd.DataFrame, colour: str, crowded: bool) -> None:
    line = dots.draw_intervals(ax, table, colour, crowded)
    small = table[_is_small(table)]
    if len(small):
        size = max(line.get_markersize() + 0.5, 3)
        ax.plot(small["estimate"], small.index, "o", color=colour, markersize=size, mfc="white")


def _is_small(means: pd.DataFrame) -> pd.Series:
    return means["rows"] < FEW_ROWS


def labels_notes(panels: list[LabelPanel]) -> list[str]:
    if not panels:
        return []
    what = "the curve's mean over" if panels[0].held else "the mean of"
    notes = [f"Dots: {what} each label's own rows, whose number is in brackets."]
    if any(_is_small(table).any() for panel in panels for table in panel.tables):
        notes.append(f"Hollow: under {FEW_ROWS} rows, so the interval may leave the panel.")
    if any(panel.is_crowded for panel in panels):
        notes.append(f"Of over {_MOST_NAMED} labels, {_NAMED_AMONG_MANY} are named.")
    return notes
