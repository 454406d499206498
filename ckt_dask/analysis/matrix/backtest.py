"""A value at risk against the losses that came: the table, the tests and the plot."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ckt_dask.analysis.summary import Summary
from ckt_dask.files.remote.address import PathLike, StorageOptions, locate
from ckt_dask.risk.exceedances import christoffersen, kupiec

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With fewer exceedances expected, the tests can show little.
_FEW = 5


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `Copula.backtest` returns. `times` has each row's, if they are known.

    Examples
    --------
    >>> import pandas as pd
    >>> from ckt_dask import Backtest, datasets, fit_copula
    >>> z, y = datasets.simulate(n=400)
    >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z)
    >>> copula = fit_copula(rows[:380], ["a", "b"], "z", family="gaussian")
    >>> isinstance(copula.backtest(rows[380:], {"a": 1, "b": 1}), Backtest)
    True
    """

    days: pd.DataFrame
    q: float
    times: pd.Index

    def table(self) -> pd.DataFrame:
        """By row: `loss`, `value_at_risk` and `exceeded`. A row with a gap exceeds nothing."""
        return self.days.copy()

    def summary(self) -> Summary:
        """Text for a report: the exceedances, and the tests of their number and clustering."""
        exceeded = self.days.dropna()["exceeded"].to_numpy()
        n_rows, count = len(exceeded), int(exceeded.sum())
        title = f"Backtest of the {100 * self.q:g}% value at risk"
        if not n_rows:
            return Summary.of(title, {"Rows": "none has a loss yet, so there is nothing to test"})
        number, runs = kupiec(exceeded, self.q), christoffersen(exceeded)
        left = len(self.days) - n_rows
        few = "; too few for the tests to show much" * (n_rows * self.q < _FEW)
        lines = {
            "Rows": f"{n_rows:,}" + f", without {left:,} that have a gap" * (left > 0),
            "Exceedances": f"{count:,} ({count / n_rows:.2%}), where {n_rows * self.q:,.1f} are "
            f"expected{few}",
            "Right number?": f"{_pvalue(number, 1)} (Kupiec)",
            "Unclustered?": f"{_pvalue(runs, 1)} (Christoffersen); "
            f"{np.sum(exceeded[1:] & exceeded[:-1]):,} came straight after another",
            "Both?": f"{_pvalue(number + runs, 2)} (conditional coverage)",
        }
        return Summary.of(title, lines)

    def plot(
        self, path: PathLike | None = None, storage_options: StorageOptions = None
    ) -> "Figure":
        """Draw the losses against the value at risk, above the running count of exceedances."""
        from ckt_dask.plots.canvas import save_figure
        from ckt_dask.plots.copula import plot_backtest

        figure = plot_backtest(self.days, self.times, self.q, self.summary(), path is None)
        if path is not None:
            save_figure(figure, locate(path, storage_options))
        return figure

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _pvalue(statistic: float, df: int) -> str:
    return f"p = {special.chdtrc(df, statistic):.2g}"
