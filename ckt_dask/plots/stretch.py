"""A logarithmic axis for a skewed covariate, on which its rows would crowd at one end."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, SymmetricalLogLocator

from ckt_dask.loops.compiled import Array
from ckt_dask.model.fitted import Fitted

# The upper half of the rows spans so many times the lower, and the two so many times their start.
_SKEWED, _WIDE = 4.0, 10.0
# With fewer powers of ten, 2 and 5 get a number too: on a wide axis, and on a narrow one.
_FEW_DECADES = 3, 2


@dataclass(frozen=True)
class Stretch:
    """Logarithmic, but if the covariate reaches 0, straight up to `linear`."""

    linear: float
    decades: float

    @classmethod
    def of(cls, fitted: Fitted, axis: int) -> "Stretch | None":
        covariate, percentiles = (
            fitted.covariates.numeric[axis],
            fitted.domain.support.overall[axis],
        )
        low, middle, high = percentiles[[1, 50, 99]]
        if covariate.kind != "number" or covariate.period or low < 0:
            return None
        start = percentiles[1:][percentiles[1:] > 0][0]
        if high - middle < _SKEWED * (middle - low) or high < _WIDE * start:
            return None
        linear = 0.0 if low > 0 else 10 ** np.ceil(np.log10(start))
        return cls(float(linear), float(np.log10(high / start)))

    def spaced(self, low: float, high: float, steps: int) -> Array:
        """Values that lie evenly along the axis."""
        values = np.geomspace(low + self.linear, high + self.linear, steps) - self.linear
        return np.unique(values.clip(low, high))

    def apply(self, ax: Axes, vertical: bool = False, narrow: bool = False) -> None:
        axis, set_scale = (ax.yaxis, ax.set_yscale) if vertical else (ax.xaxis, ax.set_xscale)
        digits = [1.0, 2.0, 5.0] if self.decades < _FEW_DECADES[narrow] else [1.0]
        if self.linear:
            set_scale("symlog", linthresh=self.linear, linscale=0.4)
            axis.set_major_locator(SymmetricalLogLocator(None, digits, self.linear, 10))
        else:
            set_scale("log")
            axis.set_major_locator(LogLocator(subs=digits))
        axis.set_major_formatter(FuncFormatter(lambda value, _: _number(value)))
        axis.set_minor_formatter(NullFormatter())
        axis.set_label_text(f"{axis.get_label_text()} (log scale)")


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1 <= value < 1e7 else f"{value:g}"
