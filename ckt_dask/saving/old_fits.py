"""The flat fit of formats 1 and 2, as today's `Fitted` with the same answers."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.measures.ties import TieRule
from ckt_dask.model.curves.bands import Band, SteppedSpread
from ckt_dask.model.curves.shapes import Curve
from ckt_dask.model.domain import Domain
from ckt_dask.model.fitted import ConstancyTest, Fitted, Tests, Ties
from ckt_dask.model.histogram import Histogram
from ckt_dask.model.jumps.steps import Change
from ckt_dask.rows.covariates import Covariates, Projection
from ckt_dask.rows.support import Support
from ckt_dask.saving.allowance import Allowance, AllowedBand
from ckt_dask.saving.screened import Extended, ExtendedSpread


def from_flat_fit(
    covariates: Covariates,
    support: Support,
    curve: Curve,
    band: Band | None,
    rule: str,
    ties: TieRule,
    constancy: ConstancyTest,
    projection: Projection | None = None,
    allowance: Allowance | None = None,
    histogram: Histogram | None = None,
    independence: ConstancyTest | None = None,
    importance: Array | None = None,
    unpaired: tuple[int, ...] = (),
    unknown: tuple[int, ...] = (),
    paired: tuple[str, ...] | None = None,
    **unchanged: Any,
) -> Fitted:
    """Its curve, band and ties took projected points. Format 1 has no field with a default."""
    spread = band and band.spread
    if projection is not None:
        parts = {id(part): part for part in getattr(spread, "parts", ())}.values()
        changes = (c for part in parts if isinstance(part, SteppedSpread) for c in part.changes)
        unchanged["jumps"] = _jumps_among(changes, projection)
        same_levels = np.array_equal(projection.level, np.arange(len(projection.level)))
        if not same_levels or len(projection.axes) < len(covariates.numeric):
            curve = Extended(curve, projection)
            spread = spread and ExtendedSpread(curve, spread)
    if band and spread and allowance:
        band = AllowedBand(spread, band.maxima, band.degrees_of_freedom, allowance=allowance)
    return Fitted(
        covariates=covariates,
        domain=Domain(support=support, histogram=histogram, unpaired=unpaired, unknown=unknown),
        curve=curve,
        band=band,
        ties=Ties(rule, ties, projection),
        tests=Tests(constancy, independence, importance),
        varies_with=paired,
        **unchanged,
    )


def _jumps_among(changes: Iterable[Change], projection: Projection) -> tuple[Change, ...]:
    """The sudden ones, on the axes and levels of all the covariates."""
    jumps = []
    for change in (own for own in changes if own.sudden):
        levels = np.flatnonzero(np.isin(projection.level, change.step.levels))
        step = replace(change.step, axis=projection.axes[change.step.axis], levels=levels)
        jumps.append(replace(change, step=step))
    return tuple(jumps)
