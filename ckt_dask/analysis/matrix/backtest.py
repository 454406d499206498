"""A value at risk against the losses that came: the table, the tests and the plot."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ckt_dask.analysis.summary import Summary
from ckt_dask.files.remote.address import PathLike, StorageOptions, locate
from ckt_dask.loops.compiled import Array
from ckt_dask.risk.exceedances import christoffersen, kupiec, pinball, shortfall_test, worst_burst

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With fewer exceedances expected, the tests can show little.
_FEW = 5


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `Copula.backtest` returns. `times` has each row's, if they are known.

    `order` has the numbers of the rows that are tested, in the order of time, and `desk` has a
    desk's value at risk for each of those. So many others were only `warming_up` a volatility.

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
    order: Array
    desk: Array
    warming_up: int

    def table(self) -> pd.DataFrame:
        """By row: `loss`, `value_at_risk`, `exceeded` and `expected_shortfall`.

        A row with a gap exceeds nothing.
        """
        return self.days.copy()

    def summary(self) -> Summary:
        """Text for a report: the exceedances and their tests, and the loss beside a desk's."""
        days, title = self.days.iloc[self.order], f"Backtest of the {100 * self.q:g}% value at risk"
        if days.empty:
            why = self._left_out() if self.warming_up else "none has a loss yet"
            return Summary.of(title, {"Rows": f"{why}, so there is nothing to test"})
        exceeded = days["exceeded"].to_numpy()
        n_rows, count = len(exceeded), int(exceeded.sum())
        number, runs = kupiec(exceeded, self.q), christoffersen(exceeded)
        few = "; too few for the tests to show much" * (n_rows * self.q < _FEW)
        lines = {
            "Rows": f"{n_rows:,}" + f", without {self._left_out()}" * (n_rows < len(self.days)),
            "Exceedances": f"{count:,} ({count / n_rows:.2%}), where {n_rows * self.q:,.1f} are "
            f"expected{few}",
            "Right number?": f"{_pvalue(number, 1)} (Kupiec)",
            "Unclustered?": f"{_pvalue(runs, 1)} (Christoffersen); "
            f"{np.sum(exceeded[1:] & exceeded[:-1]):,} came straight after another",
            "Both?": f"{_pvalue(number + runs, 2)} (conditional coverage)",
            "No bursts?": self._burst(exceeded),
            "Right shortfall?": _shortfall(days[exceeded]),
            "Pinball loss": self._pinball(days),
        }
        return Summary.of(title, {name: text for name, text in lines.items() if text})

    def _left_out(self) -> str:
        n_unknown = int(self.days[["loss", "value_at_risk"]].isna().any(axis=1).sum())
        counts = {
            "that the fit has already seen, which start its volatility anew": self.warming_up,
            "that have a gap": n_unknown - self.warming_up,
            "that hold nothing": len(self.days) - len(self.order) - n_unknown,
        }
        return " and ".join(f"{count:,} {why}" for why, count in counts.items() if count)

    def _burst(self, exceeded: Array) -> str:
        burst = worst_burst(exceeded, self.q)
        text = f"p = {burst.pvalue:.2g} (scan statistic)"
        if burst.n_exceeded < 2:
            return text
        latest = np.flatnonzero(exceeded[: burst.end + 1])[-1]
        when = str(self.times[self.order[latest]]).removesuffix(" 00:00:00")
        return f"{text}; {burst.n_exceeded:,} came within {burst.length} rows, up to {when}"

    def _pinball(self, days: pd.DataFrame) -> str:
        loss = days["loss"].to_numpy()
        ours = pinball(loss, days["value_at_risk"].to_numpy(), self.q).mean()
        theirs = pinball(loss, self.desk, self.q).mean()
        return (
            f"{ours:.3g}, or {ours / theirs:.2f} times that of a desk's filtered historical "
            f"simulation, which has {theirs:.3g} and {np.sum(loss > self.desk):,} exceedances"
        )

    def plot(
        self, path: PathLike | None = None, storage_options: StorageOptions = None
    ) -> "Figure":
        """Draw the losses against the value at risk, above the running count of exceedances."""
        from ckt_dask.plots.backtest import plot_backtest
        from ckt_dask.plots.canvas import save_figure

        figure = plot_backtest(self, in_pyplot=path is None)
        if path is not None:
            save_figure(figure, locate(path, storage_options))
        return figure

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _shortfall(beyond: pd.DataFrame) -> str:
    loss, shortfall = beyond["loss"].to_numpy(), beyond["expected_shortfall"].to_numpy()
    if len(loss) < _FEW or (np.minimum(loss, shortfall) <= 0).any():
        return ""
    ratio, pvalue = shortfall_test(loss, shortfall)
    return f"p = {pvalue:.2g} (McNeil and Frey); those losses were {ratio:.2f} times as expected"


def _pvalue(statistic: float, df: int) -> str:
    return f"p = {special.chdtrc(df, statistic):.2g}"
