"""With no covariate at all: one number, from every pair of rows."""

from dataclasses import replace

import numpy as np

from ckt_dask.engine.default import Learned
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import N_SUMS, SIGNED, UNTIED1, UNTIED2
from ckt_dask.measures.ties import rule_weights
from ckt_dask.model.curves.bands import Hull, LinearSpread, Spread
from ckt_dask.model.curves.extended import logit
from ckt_dask.model.curves.shapes import ByLevel

_STRONG = 0.9


def exact_value(rule: str, channels: Array) -> float:
    if rule in ("b", "spearman"):
        return float(channels[SIGNED] / np.sqrt(channels[UNTIED1]) / np.sqrt(channels[UNTIED2]))
    return float(channels[SIGNED] / (channels[:N_SUMS] @ rule_weights(rule, channels)))


def at_exactly(learned: Learned, value: float, n_rows: int) -> Learned:
    """The default's constant, which its last step leaves a little off, moved to this value."""
    band = learned.band
    assert band is not None
    assert isinstance(band.spread, ByLevel)
    (own,) = band.spread.parts
    curve = replace(own.centre, coef=np.array([logit(np.array(value))]))
    spread: Spread = replace(own, centre=curve)
    # Next to 1 no residual is left to measure. The units still make half as many independent
    # pairs, whose log-odds have Haldane and Anscombe's error.
    counts = np.array([1 + value, 1 - value]) * min(n_rows, band.degrees_of_freedom + 1) / 4 + 0.5
    error = np.sqrt(np.sum(1 / counts))
    if abs(value) > _STRONG and (counts.min() < 0.5 + 1e-6 or not abs(own.root[0, 0]) < error):
        centre = replace(curve, coef=np.log(counts[:1] / counts[1]))
        spread = Hull(LinearSpread(centre, np.array([[error]])))
    band = replace(band, spread=ByLevel((spread,)), unshrunk=None)
    return learned._replace(curve=ByLevel((curve,)), band=band)
