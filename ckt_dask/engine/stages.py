"""A fit of two variables, from the rows as they were read to all that it found."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ckt_dask.engine.adjusting import study_couple
from ckt_dask.engine.default import DefaultFit, Learned, projection_to
from ckt_dask.engine.findings import counts_of, domain_of
from ckt_dask.engine.labelling import Labelling, study_measure
from ckt_dask.engine.matching import matched
from ckt_dask.engine.order import with_order
from ckt_dask.engine.plain import at_exactly, exact_value
from ckt_dask.engine.smoothing import SplineSettings
from ckt_dask.engine.study import Policy
from ckt_dask.measures.definitions import Labels
from ckt_dask.model.fitted import Fitted, Ties
from ckt_dask.pairs.dispatch import pair_up
from ckt_dask.pairs.modes import ConsecutivePairs, Mode
from ckt_dask.pairs.pairing import Pairing
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.pairs.pooling.everyone import EveryPair
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.saving.disclosure import Coarsener


@dataclass(frozen=True)
class Method:
    """An estimator's own steps, and its settings for the others.

    `count(pairing, doubt, labels)` pools what it needs. `learn(pairs, default)` may call `default`
    for the default's fit, on the covariates of those pairs. If it `reports_jumps`, they are that
    fit's. A copula needs each label's margins, so it never `matches` rows within one.
    """

    mode: Mode
    max_cells: int | str | None
    spline: SplineSettings
    reports_jumps: bool
    policy: Callable[[Pairing], Policy]
    count: Callable[[Pairing, float, Labels], CountedPairs]
    learn: Callable[[CountedPairs, Callable[[], Learned]], Learned]
    matches: bool = True


def fit_couple(read: PreparedRows, method: Method) -> Fitted:
    """The rows lose their blocks."""
    read = matched(read) if method.matches else read
    read = with_order(read, consecutive=isinstance(method.mode, ConsecutivePairs))
    pairing = pair_up(method.mode, read)
    policy = method.policy(pairing)
    plain = read.covariates.is_empty and not read.reading.censored
    labelling = Labelling(study_couple(read, policy)) if plain else study_measure(read, policy)
    (plan, screened, rest, _), labels = labelling.studied, labelling.labels
    overall, attributes = labelling.overall, labelling.attributes
    spare = None if screened is None else read.copy()
    rows = labelling.adjusted(read, plan)
    spare = None if spare is None or screened is None else labelling.adjusted(spare, screened)
    del labelling, _
    if plain:
        pairs: CountedPairs = EveryPair(rows, policy.rule)
        pairs.count({})
    else:
        pairing = pairing if rows is read else pair_up(method.mode, rows)
        pairs = method.count(pairing, plan.doubt, labels)
    totals, of_default = pairs.check_totals(), pairs
    if screened is not None and spare is not None:
        pairing = pair_up(method.mode, spare)
        of_default = CountedPairs(
            pairing, policy.rule, method.max_cells, False, screened.doubt, labels
        )
        pairing.arrange(listed=False)
        of_default.count({}, last=True)
        of_default.check_totals()
    default = DefaultFit(read, of_default, rest, method.spline)
    if policy.pairs_on_all:
        learned = method.learn(pairs, lambda: default.on_all)
    else:
        learned = default.extend(method.learn(pairs, lambda: default.on_paired))
    learned = learned._replace(
        curve=Coarsener(rows.survey.sample, rows.support.rows)(learned.curve)
    )

    counts, adds_up = counts_of(read, pairs, totals), learned.covariates is not None
    if plain:
        overall = exact_value(policy.rule, totals.channels)
        learned = at_exactly(learned, overall, counts.n_rows)
        counts = replace(counts, n_pairs=counts.n_rows * (counts.n_rows - 1) // 2)
    counts = counts if overall is None else replace(counts, overall_tau=overall)
    whole = default.whole if adds_up else read.covariates
    projection = projection_to(whole, learned.covariates or rows.covariates)
    paired = np.isin(projection.level, totals.levels)
    return Fitted(
        covariates=whole,
        domain=domain_of(read, whole, paired, adds_up, listed=policy.fitted is None),
        curve=learned.curve,
        band=learned.band,
        ties=Ties(policy.rule, totals.ties, projection),
        counts=counts,
        tests=default.tests(),
        attributes={"n_rows_": counts.n_rows, "n_pairs_": counts.n_pairs}
        | learned.attributes
        | attributes,
        jumps=default.jumps if method.reports_jumps else (),
        paired=plan.paired if len(plan.paired) < len(whole.columns) else None,
        margins=plan.note,
    )
