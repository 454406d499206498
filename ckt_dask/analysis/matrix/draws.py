"""Draws from a copula on the data's scale, and stress scenarios in which some values are fixed."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from ckt_dask.copulas.fitted import FittedCopula
from ckt_dask.copulas.law import Law, rows_by_value
from ckt_dask.errors import InputError
from ckt_dask.files.frames import column_name
from ckt_dask.loops.compiled import Array
from ckt_dask.risk.volatility.model import Scales
from ckt_dask.rows.tables import Rows

# Where draws have to be weighed, they come in batches, until they are worth as many rows as are
# wanted, or the second number. With the most batches they must be worth the third.
_BATCH, _ENOUGH, _FEWEST, _MOST_BATCHES = 20_000, 5000, 100, 10
# For one draw at each row, so many are weighed.
_PER_ROW = 200
# A margin's density is taken over this share of the distance between its quartiles.
_STEP = 0.05
# A margin gives no rank nearer to 0 or 1 than a tenth of this.
_OUTERMOST = 1e-8


def fixed_values(copula: FittedCopula, fixed: object, are_ranks: bool) -> dict[int, float]:
    """By the variable's number."""
    names = copula.matrix.variables
    if not isinstance(fixed, Mapping | pd.Series | None):
        raise InputError(
            f"fixed is not a mapping. Give some variables' values, such as {{{names[0]!r}: -0.1}}."
        )
    values: dict[int, float] = {}
    for label, value in () if fixed is None else fixed.items():
        if (name := column_name(label)) not in names:
            raise InputError(
                f"fixed names {name!r}, which is not a variable of this copula. Use some of "
                f"{list(names[:12])}{' and so on' * (len(names) > 12)}; covariates go in at."
            )
        if names.index(name) in values:
            raise InputError(f"fixed names {name!r} twice. Give each variable one value.")
        low, high = (0, 1) if are_ranks else (-np.inf, np.inf)
        if not (isinstance(value, Real) and low < float(value) < high):
            wanted = "a rank between 0 and 1, as scale is 'uniform'" if are_ranks else "a number"
            raise InputError(f"fixed gives {name!r} the value {value!r}. Give {wanted}.")
        values[names.index(name)] = float(value)
    return values


@dataclass(frozen=True)
class Sampler:
    """At the places of a `law`. Without their `rows` and `scales`, all values are ranks."""

    copula: FittedCopula
    law: Law
    rows: Rows | None
    scales: Scales
    fixed: dict[int, float]
    generator: np.random.Generator

    def anywhere(self, n: int) -> Array:
        """Each draw takes a place by its share, and by how likely the fixed values are there."""
        if not self.fixed:
            return self._values(*self.law.draw(n, self.generator))
        spans, likelihood = self._fixed_ranks()
        share = self.law.share * likelihood
        self._check_possible(share.sum() > 0)
        batches = []
        for _ in range(_MOST_BATCHES):
            place = self.generator.choice(len(share), max(n, _BATCH), p=share / share.sum())
            batches.append((place, *self._weighed(place, spans)))
            place, u, log_weights = map(np.concatenate, zip(*batches, strict=True))
            weights = special.softmax(log_weights)
            if (worth := 1 / (weights @ weights)) >= min(max(n, _FEWEST), _ENOUGH):
                break
        self._check_possible(worth >= _FEWEST)
        # Systematic resampling repeats a draw only as often as its weight demands.
        marks = (self.generator.permutation(n) + self.generator.uniform()) / n
        kept = np.searchsorted(np.cumsum(weights)[:-1], marks)
        return self._completed(place[kept], u[kept])

    def at_each(self) -> Array:
        """One draw at each place, or NaN where the fixed values are beyond a margin's reach."""
        place = np.arange(len(self.law.share))
        if not self.fixed:
            return self._completed(place, np.full(self.law.tau.shape[:2], np.nan))
        spans, likelihood = self._fixed_ranks()
        # The weights matter only if something that is drawn on the way can change them.
        drawn_on_way = self.copula.vine is not None or np.ptp(spans, axis=0)[:, [*self.fixed]].any()
        count = _PER_ROW if len(self.fixed) > 1 and drawn_on_way else 1
        u, log_weights = self._weighed(place.repeat(count), spans)
        noisy = log_weights + self.generator.gumbel(size=len(u))
        out = self._completed(place, u[count * place + noisy.reshape(-1, count).argmax(axis=1)])
        return np.where(likelihood[:, None] > 0, out, np.nan)

    def _fixed_ranks(self) -> tuple[Array, Array]:
        """Spans by (lower or upper, place, variable), and the margins' likelihood by place."""
        spans = np.full((2, *self.law.tau.shape[:2]), np.nan)
        likelihood = np.ones(len(self.law.share))
        for j, value in self.fixed.items():
            if self.rows is None:
                spans[:, :, j] = value
            else:
                spans[:, :, j], own = self._margin_at(self.rows, j, value)
                likelihood *= own
        return spans, likelihood

    def _margin_at(self, rows: Rows, j: int, value: float) -> tuple[Array, Array]:
        """The value's span at each place, and its chance or its density."""
        margin = self.copula.margins[j]
        usual = self.scales.removed(np.full(self.scales.factor.shape, value))[:, j]
        low, high = span = margin.spans(rows, usual)
        if (high > low).any():
            return span, high - low
        quartiles = margin.values(rows, np.tile([0.25, 0.75], (len(rows), 1)))
        step = _STEP * np.ptp(quartiles, axis=1) + 1e-9 * np.abs(usual) + 1e-300
        rise = margin.ranks(rows, usual + step) - margin.ranks(rows, usual - step)
        is_possible = (low > _OUTERMOST) & (high < 1 - _OUTERMOST)
        return span, is_possible * np.maximum(rise, 1e-12) / (step * self.scales.factor[:, j])

    def _weighed(self, place: Array, spans: Array) -> tuple[Array, Array]:
        low, high = spans[:, place]
        u = low + (high - low) * self.generator.uniform(size=low.shape)
        return self.law.weigh(place, u, self.generator)

    def _completed(self, place: Array, u: Array) -> Array:
        out = self._values(self.law.complete(place, u, self.generator), place)
        out[:, list(self.fixed)] = list(self.fixed.values())
        return out

    def _values(self, ranks: Array, place: Array) -> Array:
        if self.rows is None:
            return ranks
        if len(place) <= len(self.rows):
            return self._quantiles(self.rows, place, ranks[:, None])[:, 0]
        out = np.empty(ranks.shape)
        for at, own in rows_by_value(place):
            out[own] = self._quantiles(self.rows, np.array([at]), ranks[None, own])[0]
        return out

    def _quantiles(self, rows: Rows, place: Array, ranks: Array) -> Array:
        """By (one of the places, draw, variable), as `ranks` is."""
        rows, scales = rows.take(place), self.scales.take(place)
        each = enumerate(self.copula.margins)
        return np.dstack([scales.applied(own.values(rows, ranks[..., j]), j) for j, own in each])

    def _check_possible(self, is_possible: object) -> None:
        if not is_possible:
            names = self.copula.matrix.variables
            shown = ", ".join(f"{names[j]} = {value:g}" for j, value in self.fixed.items())
            raise InputError(
                f"The scenario {shown} lies so far beyond the rows that the fit cannot say what "
                "the other variables would do. Check its units, or fix milder values or fewer."
            )
