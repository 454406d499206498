"""Put off the fit of a matrix's forecaster until a forecast, a correlation or a file needs it."""

from dataclasses import replace
from functools import cached_property

from ckt_dask.execution.runner import Runner, known
from ckt_dask.loops.compiled import Array
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.pairs.modes import Mode
from ckt_dask.risk.fitting import Groundwork, Remembering, fit_forecaster
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.risk.memory import Memory
from ckt_dask.risk.shrinkage import Shrinkage
from ckt_dask.warning import redirected


class DeferredForecaster(Forecaster):
    """One that nobody has asked for yet. Most matrices never need it, and it takes refits.

    It keeps a sample of the rows in this process, and for a memory the latest rows, so it needs no
    cluster. A file or a pickle gets the fitted forecaster, and never those rows.
    """

    def __init__(
        self,
        ground: Groundwork,
        matrix: FittedMatrix,
        mode: Mode,
        live: Array,
        remembering: Remembering | None,
    ) -> None:
        """The `matrix` is that of the `live` variables."""
        read = ground.read
        wanted = [ground.sample] if ground.latest is None else [ground.sample, ground.latest]
        rows, *latest = map(known, read.runner.compute("Surveying", wanted))
        self._read = replace(read.with_sample(rows), reading=read.reading.described())
        self._latest = latest[0] if latest else None
        self._matrix = matrix
        self._mode = mode
        self._live = live
        self._remembering = remembering

    @property
    def live(self) -> Array:
        return self._live

    @property
    def remembers(self) -> bool:
        return self._remembering is not None

    @property
    def only_forecasts(self) -> bool:
        return False

    @cached_property
    def shrinkage(self) -> Shrinkage:  # type: ignore[override]
        return replace(self._fitted.shrinkage, live=self._live)

    @cached_property
    def memory(self) -> Memory | None:  # type: ignore[override]
        return self._fitted.memory if self.remembers else None

    @cached_property
    def _fitted(self) -> Forecaster:
        # The matrix's own fit has given the warnings about these rows.
        with Runner(here=True) as runner, redirected(lambda *_: None):
            read = replace(self._read, runner=runner)
            ground = Groundwork(read, read.survey.whole, self._latest)
            return fit_forecaster(ground, self._matrix, self._mode, self._remembering)

    def __reduce__(self) -> tuple[type[Forecaster], tuple[Shrinkage, Memory | None]]:
        return Forecaster, (self.shrinkage, self.memory)
