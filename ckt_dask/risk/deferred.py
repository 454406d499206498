"""Put off the fit of a matrix's shrinkage until a forecast, a correlation or a file needs it."""

from dataclasses import replace
from functools import cached_property

from ckt_dask.execution.runner import Runner, known
from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.pairs.modes import Mode
from ckt_dask.risk.fitting import Groundwork, fit_forecaster
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.risk.shrinkage import Shrinkage
from ckt_dask.warning import redirected


class DeferredForecaster(Forecaster):
    """A forecaster with no memory. Most matrices are never asked for one, and it takes refits.

    It keeps a sample of the rows in this process, so it needs no cluster. A file or a pickle gets
    the fitted shrinkage, and never those rows.
    """

    def __init__(self, ground: Groundwork, matrix: FittedMatrix, mode: Mode, live: Array) -> None:
        """The `matrix` is that of the `live` variables."""
        read = ground.read
        (rows,) = read.runner.compute("Surveying", [ground.sample])
        self._read = replace(read.with_sample(known(rows)), reading=read.reading.described())
        self._matrix = matrix
        self._mode = mode
        self._live = live

    @property
    def live(self) -> Array:
        return self._live

    @cached_property
    def shrinkage(self) -> Shrinkage:  # type: ignore[override]
        # The matrix's own fit has given the warnings about these rows.
        with Runner(here=True) as runner, redirected(lambda *_: None):
            ground = Groundwork(
                replace(self._read, runner=runner), self._read.survey.whole, latest=None
            )
            forecaster = fit_forecaster(ground, self._matrix, self._mode, None, dated=False)
        return replace(forecaster.shrinkage, live=self._live)

    def __reduce__(self) -> tuple[type[Forecaster], tuple[Shrinkage]]:
        return Forecaster, (self.shrinkage,)
