"""A heat map of one value for each couple: with numbers if it is small, and clustered if not."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from ckt_dask.analysis.matrix.couples import FOUND, stars
from ckt_dask.loops.compiled import Array
from ckt_dask.plots import canvas

# Up to so many variables keep the user's order and show their numbers, and so many have names.
MOST_NUMBERED = 20
MOST_NAMED = 50
# A larger map shows the means of squares of its couples.
_MOST_PIXELS = 1000
_INCHES_PER_NUMBER = 0.45
_NAME_LETTERS = 24


@dataclass(frozen=True)
class Layout:
    """The `variables` that some maps show, in the `order` that they share."""

    variables: tuple[str, ...]
    order: Array
    blocks: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, variables: tuple[str, ...], likeness: Array, blocks: tuple[str, ...] = ()
    ) -> "Layout":
        """By block. Many variables then go by average linkage on this square of correlations."""
        order = np.arange(len(variables))
        if len(variables) > MOST_NUMBERED:
            distance = 1 - np.nan_to_num(squareform(likeness, checks=False))
            order = hierarchy.leaves_list(hierarchy.linkage(distance.clip(0), "average"))
        if blocks:
            first_of_block = [blocks.index(block) for block in blocks]
            order = order[np.argsort(np.take(first_of_block, order), kind="stable")]
        return cls(variables, order, blocks)

    @property
    def is_numbered(self) -> bool:
        return len(self.order) <= MOST_NUMBERED

    @property
    def inches(self) -> float:
        """The side of one map."""
        return max(_INCHES_PER_NUMBER * len(self.order), 2.6) if self.is_numbered else 5.6

    @property
    def name_inches(self) -> float:
        """The room that the names need beside a map."""
        return 0.3 + 0.07 * min(max(map(len, self.variables)), _NAME_LETTERS)

    @property
    def note(self) -> str:
        if self.is_numbered:
            return ""
        return "Like variables adjoin." + " Only some are named." * (len(self.order) > MOST_NAMED)

    def draw(
        self, ax: Axes, square: Array, limit: float, qvalue: Array | None = None, named: bool = True
    ) -> AxesImage:
        """With a square of q-values, the couples that are found get their marks."""
        shown = np.ix_(self.order, self.order)
        square = square[shown]
        np.fill_diagonal(square, np.nan)
        colours = colormaps["RdBu_r"].with_extremes(bad="0.85")
        last = len(square) - 0.5
        image = ax.imshow(
            _thinned(square),
            colours,
            vmin=-limit,
            vmax=limit,
            interpolation="nearest",
            extent=(-0.5, last, last, -0.5),
        )
        if self.is_numbered:
            _write_numbers(ax, square, limit, None if qvalue is None else qvalue[shown])
        elif qvalue is not None and len(square) <= MOST_NAMED:
            row, column = np.nonzero(qvalue[shown] < FOUND)
            ax.scatter(column, row, 5, "black", edgecolors="white", linewidths=0.3)
        self._name_axes(ax, named)
        return image

    def _name_axes(self, ax: Axes, named: bool) -> None:
        """Each variable's name; for many, each block's, or an even choice of the variables."""
        ticks: Array = np.arange(0, len(self.order), -(-len(self.order) // MOST_NAMED))
        names = np.array(self.variables)[self.order][ticks]
        if self.blocks:
            in_order = np.array(self.blocks)[self.order]
            blocks, starts, sizes = np.unique(in_order, return_index=True, return_counts=True)
            for edge in starts[starts > 0] - 0.5:
                ax.axhline(edge, color="white", linewidth=1.5)
                ax.axvline(edge, color="white", linewidth=1.5)
            if len(self.order) > MOST_NAMED >= len(blocks):
                ticks, names = starts + (sizes - 1) / 2, blocks
        shown = [canvas.plain(name, _NAME_LETTERS) for name in names]
        size = float(np.clip(55 * self.inches / len(ticks), 5, 9))
        ax.set_xticks(ticks, shown, rotation=90, fontsize=size)
        ax.set_yticks(ticks if named else [], shown if named else [], fontsize=size)
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)


def colour_limit(*squares: Array) -> float:
    """The next quarter, so that a faint table does not look strong."""
    largest = max(np.fmax.reduce(np.abs(own), axis=None, initial=0.01) for own in squares)
    return float(np.ceil(4 * largest) / 4)


def _write_numbers(ax: Axes, square: Array, limit: float, qvalue: Array | None) -> None:
    for row, column in np.argwhere(np.isfinite(square)):
        value = square[row, column]
        colour = "white" if abs(value) > 0.6 * limit else "black"
        text = f"{value:z.2f}".replace("-", "\N{MINUS SIGN}")
        style = {"color": colour, "ha": "center", "va": "center", "fontsize": 8}
        ax.text(column, row, text, style)
        if qvalue is not None and (marks := stars(qvalue[row, column])):
            ax.text(column, row + 0.33, marks, style)


def _thinned(square: Array) -> Array:
    if len(square) <= _MOST_PIXELS:
        return square
    starts = np.arange(_MOST_PIXELS) * len(square) // _MOST_PIXELS

    def added(values: Array) -> Array:
        return np.add.reduceat(np.add.reduceat(values, starts, dtype=float), starts, axis=1)

    counts = added(np.isfinite(square))
    return added(np.nan_to_num(square)) / np.where(counts > 0, counts, np.nan)
