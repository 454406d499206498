"""How a measure is drawn: its name, its limits, its line of no dependence and its colours."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap, Normalize

from ckt_dask.loops.compiled import Array
from ckt_dask.model.fitted import Fitted

# A flat curve's noise should not fill a panel, nor a flat surface's a scale of colour. So those
# span at least these shares of all the measure's values.
_LEAST_AXIS, _LEAST_COLOURS = 0.1, 0.05
# The share of the values' span that an axis leaves free at each end.
_MARGIN = 0.05


@dataclass(frozen=True)
class Scale:
    """A measure runs from `lowest` to `highest`, and is `null` for independent variables.

    Its `label` goes on an axis, and its `column` heads it in tables.
    """

    label: str
    column: str
    lowest: float
    null: float
    highest: float

    @classmethod
    def of(cls, fitted: Fitted) -> "Scale":
        measure = fitted.measure
        return cls(measure.label, measure.column, *map(measure.shown, (-1.0, 0.0, 1.0)))

    def estimates(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table as the drawing functions take it, with the measure's column as `estimate`."""
        return table.rename(columns={self.column: "estimate"})

    def limits(self, values: Array) -> tuple[float, float]:
        """The ends of an axis that shows these values."""
        low, high = self._span(values)
        least = _LEAST_AXIS * (self.highest - self.lowest)
        margin = max(_MARGIN * (high - low), (least - (high - low)) / 2)
        return low - margin, high + margin

    def ticks(self, proposed: Array, low: float, high: float) -> Array:
        """Those between the ends that the measure can reach."""
        slack = 1e-9
        low, high = max(low, self.lowest) - slack, min(high, self.highest) + slack
        return proposed[(low <= proposed) & (proposed <= high)]

    def draw_null(self, ax: Axes, upright: bool = False) -> None:
        line = ax.axvline if upright else ax.axhline
        line(self.null, color="0.5", linewidth=0.7, zorder=0)

    def colours(self, values: Array) -> tuple[Normalize, Colormap]:
        """Red above the null and blue below it, and light enough to read numbers on."""
        low, high = self._coloured_span(values)
        norm = Normalize(max(low, self.lowest), min(high, self.highest))
        below, above = self.null - low, high - self.null
        if below <= 0:
            return norm, _part_of("RdBu_r", 0.53, 0.88)
        if above <= 0:
            return norm, _part_of("RdBu_r", 0.12, 0.47)
        most = max(below, above)
        return norm, _part_of("RdBu_r", 0.5 - 0.38 * below / most, 0.5 + 0.38 * above / most)

    def greys(self, widths: Array) -> tuple[Normalize, Colormap]:
        """For the widths of intervals."""
        low, high = self._coloured_span(widths)
        return Normalize(max(low, 0), high), _part_of("Greys", 0.08, 0.62)

    def _span(self, values: Array) -> tuple[float, float]:
        known = values[np.isfinite(values)]
        return (known.min(), known.max()) if len(known) else (self.lowest, self.highest)

    def _coloured_span(self, values: Array) -> tuple[float, float]:
        low, high = self._span(values)
        spare = max(_LEAST_COLOURS * (self.highest - self.lowest) - (high - low), 0) / 2
        return low - spare, high + spare


def _part_of(name: str, start: float, stop: float) -> Colormap:
    return ListedColormap(colormaps[name](np.linspace(start, stop, 256)))
