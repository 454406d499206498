"""The rules for ties, and those of the other measures. Each is a weight per pair."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import COUNT, N_SUMS, SIGNED, TOTAL, UNTIED, UNTIED1, UNTIED2
from ckt_dask.measures.definitions import MEASURES
from ckt_dask.rows.cells import Cells
from ckt_dask.rows.tables import Points

TIE_RULES = ("a", "b", "drop")
# The least untied share that tau-b is weighted for in a region, relative to the overall one.
_LEAST_UNTIED = 0.05
# The pairs that the other rules divide by.
_COUNTED = {"a": TOTAL, "drop": UNTIED, "somers": UNTIED1, "auc": UNTIED1}


def rule_weights(rule: str, sums: Array) -> Array:
    """What each channel adds to a pair's weight, given the channels' sums around it.

    Tau-b divides by sqrt(u1 u2), for the untied shares u1 and u2. That equals (r u1 + u2 / r) / 2
    at r = sqrt(u2 / u1), where it is flat in r: so a rough r gives an accurate tau-b.
    """
    weights = np.zeros((*sums.shape[:-1], N_SUMS))
    if rule in ("b", "spearman"):
        floor = 1e-6 * sums[..., TOTAL] + 1e-300
        ratio = np.sqrt((sums[..., UNTIED2] + floor) / (sums[..., UNTIED1] + floor))
        weights[..., UNTIED1], weights[..., UNTIED2] = ratio / 2, 1 / ratio / 2
    else:
        weights[..., _COUNTED[rule]] = 1
    return weights


def exact_value(rule: str, channels: Array) -> float:
    """The measure, from the channels' sums over all its pairs."""
    if rule in ("b", "spearman"):
        return float(channels[SIGNED] / np.sqrt(channels[UNTIED1]) / np.sqrt(channels[UNTIED2]))
    return float(channels[SIGNED] / (channels[:N_SUMS] @ rule_weights(rule, channels)))


def refuse_tied(rule: str) -> NoReturn:
    if (measure := MEASURES[rule]).name != "kendall":
        raise InputError(
            f"Every pair is tied, so {measure.title} is undefined. A variable is constant "
            "wherever Z is: choose other covariates."
        )
    raise InputError(
        f"Every pair is tied, so tau with ties={rule!r} is undefined. A variable is constant "
        "wherever Z is: choose other covariates, or use ties='a'."
    )


@dataclass(frozen=True)
class TieRule:
    """The rule's channel weights in each region, and the factor that turns its tau into tau-a."""

    regions: Cells
    weights: Array
    to_tau_a: Array

    @classmethod
    def of(
        cls, rule: str, regions: Cells, points: Points, sums: Array, stands_for: float = 1.0
    ) -> "TieRule":
        """A typical pair `stands_for` so many, if its rows are copies."""
        totals = np.zeros((len(regions), N_SUMS))
        np.add.at(totals, regions.locate(points.level, points.z), sums[:, :N_SUMS])
        # A tenth of a pair with the overall shares, for regions with few pairs or none.
        totals += 0.1 * totals.sum(axis=0) / max(stands_for * sums[:, COUNT].sum(), 1) + 1e-300
        # A region that happens to have no untied pair must not get a wild weight for one next door.
        least = _LEAST_UNTIED * totals[:, [TOTAL]] * totals.sum(axis=0) / totals[:, TOTAL].sum()
        weights = rule_weights(rule, np.maximum(totals, least))
        return cls(regions, weights, (weights * totals).sum(axis=1) / totals[:, TOTAL])

    def at(self, points: Points) -> Array:
        return self.weights[self.regions.locate(points.level, points.z)]

    def tau_a(self, points: Points, tau: Array) -> Array:
        return tau * self.to_tau_a[self.regions.locate(points.level, points.z)]
