"""Check the arguments that state a sampling design, before any row is read."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.columns import Table

SCALES = (
    "For R replicates the scale is 1/R for BRR, 1/(R (1 - k)^2) for Fay's method with the "
    "coefficient k, (R - 1)/R for the jackknife without strata, (n - 1)/n for one that drops a "
    "unit from a stratum of n, 1 for the paired jackknife (JK2), 4/R for successive differences, "
    "and 1/R for the bootstrap. The survey's own guide says which it is."
)


class Replicates(NamedTuple):
    """The replicate `weights` or their columns' names, and the `scale` of each one's square."""

    weights: Table
    scale: Table

    @classmethod
    def of(cls, stated: object) -> "Replicates":
        """From a pair, or from a mapping of columns to their scales."""
        if isinstance(stated, Mapping | pd.Series):
            scales = dict(stated.items())
            return cls(list(scales), list(scales.values()))
        is_pair = isinstance(stated, tuple | list) and len(stated) == 2
        if not is_pair or np.isscalar(stated[0]) or stated[1] is None:  # type: ignore[index]
            raise InputError(
                "Replicate weights need their scale: the variance is the scale times the sum of "
                "the replicates' squared differences from the estimate. Pass replicates=(columns, "
                f"scale), or a mapping from each column to its scale (--replicate-scale). {SCALES}"
            )
        return cls(*stated)  # type: ignore[misc]

    def scales(self, n_replicates: int) -> Array:
        """One for each replicate."""
        if n_replicates < 2:
            raise InputError(
                f"replicates has {max(n_replicates, 0)} column(s). Pass all of the survey's "
                "replicate weights."
            )
        try:
            scales = np.asarray(self.scale, float)
        except (TypeError, ValueError):
            scales = np.array(np.nan)
        if not (np.isfinite(scales).all() and (scales >= 0).all() and scales.any()):
            raise InputError(
                f"The scale of the replicates is {self.scale!r}. Give a number above 0. {SCALES}"
            )
        if scales.ndim > 1 or scales.size not in (1, n_replicates):
            raise InputError(
                f"replicates has {n_replicates} columns and {scales.size} scales. Give one scale "
                "for all, or one for each column."
            )
        return scales * np.ones(n_replicates)


def check_roles(given: set[str]) -> None:
    """Refuse arguments that cannot go with a sampling design. `given` names those that are set."""
    design = "replicates" if "replicates" in given else "strata"
    if design not in given:
        return
    if design == "replicates" and (others := sorted(given & {"strata", "groups"})):
        raise InputError(
            f"Replicate weights stand in for a survey's strata and groups, so replicates cannot go "
            f"with {' and '.join(others)}. Pass either the replicates, or the strata and groups."
        )
    if design == "replicates" and "sample_weight" not in given:
        raise InputError(
            "Replicate weights are compared with the survey's own weights. Pass those as "
            "sample_weight (--weights)."
        )
    if "time" in given:
        raise InputError(
            f"{design} cannot go with time: a survey's design already says which rows depend on "
            "each other, also over its waves. Leave time out. To let tau vary with the date, name "
            "that in given."
        )
    if "counts" in given:
        raise InputError(
            f"{design} cannot go with counts: a survey's design is about the rows that were "
            "sampled. Pass one row for each, with its sample_weight (--weights)."
        )
