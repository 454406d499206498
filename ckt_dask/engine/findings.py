"""The part of a fit that does not depend on the method: its counts, and where its rows lie."""

import numpy as np

from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import COUNT, SIGNED, TOTAL, UNTIED
from ckt_dask.measures.ties import rule_weights
from ckt_dask.model.domain import Domain, borrowed_rows, ladders_of, tails_of
from ckt_dask.model.fitted import Counts
from ckt_dask.model.histogram import Histogram
from ckt_dask.pairs.pooling.counting import CountedPairs, Totals
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.disclosure.places import places_of
from ckt_dask.rows.prepared import PreparedRows


def counts_of(rows: PreparedRows, pairs: CountedPairs, totals: Totals) -> Counts:
    """`rows` are as they were read."""
    reading, overall, sums = rows.reading, rows.survey.overall, totals.channels
    return Counts(
        reading.variables,
        *reading.row_counts(rows.n_rows),
        reading.n_weightless,
        rows.n_groups,
        round(sums[COUNT]),
        float(max(1 - sums[UNTIED] / sums[TOTAL], 0.0)),
        float(overall[SIGNED] / max(overall @ rule_weights(pairs.rule, overall), 1e-300)),
        totals.mean_tau,
        pairs.pairing.description,
        rows.stretches.n_frequencies if rows.stretches else 0,
        reading.handling,
    )


def domain_of(
    rows: PreparedRows, covariates: Covariates, paired: Array, adds_up: bool, listed: bool
) -> Domain:
    """`paired` is by level. If the categories add up, a curve speaks for all labels that it met.

    Unless the covariates' values may be `listed`, subgroups are counted by their percentiles.
    """
    support, sample = rows.support.padded(len(covariates.levels)), rows.survey.sample
    paired = paired & (support.rows > 0)
    known = paired | adds_up
    for label in covariates.level_codes().T:
        known &= np.isin(label, label[paired]) & (np.bincount(label, support.rows)[label] > 1)
    places = places_of(sample, sample.frequencies)
    histogram = Histogram.of(sample, sample.weights, places, support, covariates.periods)
    return Domain(
        support=support,
        histogram=histogram,
        unpaired=tuple(np.flatnonzero(~paired).tolist()),
        unknown=tuple(np.flatnonzero(~known).tolist()),
        tails=tails_of(places, len(sample.of_rows()), support, histogram),
        borrowed=borrowed_rows(covariates, support) * known if adds_up else None,
        ladders=ladders_of(places, support) if listed else (),
    )
