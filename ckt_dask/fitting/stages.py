"""A fit of two variables, from the rows as they were read to all that it found."""

from collections.abc import Callable
from dataclasses import dataclass

from ckt_dask.curves.fitted import Fitted
from ckt_dask.fitting.adjusting import adjusted, study_couple
from ckt_dask.fitting.default import DefaultFit, Learned
from ckt_dask.fitting.findings import Findings
from ckt_dask.fitting.smoothing import SplineSettings
from ckt_dask.fitting.study import Policy
from ckt_dask.pairs.dispatch import pair_up
from ckt_dask.pairs.modes import Mode
from ckt_dask.pairs.pairing import Pairing
from ckt_dask.pooling.counting import CountedPairs
from ckt_dask.rows.prepared import PreparedRows


@dataclass(frozen=True)
class Method:
    """An estimator's own steps, and its settings for the others.

    `count(pairing, doubt)` pools what it needs. `learn(pairs, default)` may call `default` for the
    default's fit, on the covariates of those pairs. If it `reports_jumps`, they are that fit's.
    """

    mode: Mode
    max_cells: int | str | None
    spline: SplineSettings
    reports_jumps: bool
    policy: Callable[[Pairing], Policy]
    count: Callable[[Pairing, float], CountedPairs]
    learn: Callable[[CountedPairs, Callable[[], Learned]], Learned]


def fit_couple(read: PreparedRows, method: Method) -> tuple[Fitted, list[str]]:
    """The fit and its warnings. The rows lose their blocks."""
    pairing = pair_up(method.mode, read)
    policy = method.policy(pairing)
    plan, screened, rest = study_couple(read, policy)
    spare = None if screened is None else read.copy()
    rows = adjusted(read, plan)
    pairs = of_default = method.count(
        pairing if rows is read else pair_up(method.mode, rows), plan.doubt
    )
    findings = Findings.of(read, plan, pairs)
    if screened is not None and spare is not None:
        pairing = pair_up(method.mode, adjusted(spare, screened))
        of_default = CountedPairs(pairing, policy.rule, method.max_cells, doubt=screened.doubt)
        pairing.arrange(listed=False)
        of_default.count({}, last=True)
        of_default.check_totals()
    default = DefaultFit(read, of_default, rest, method.spline)
    if policy.pairs_on_all:
        learned = method.learn(pairs, lambda: default.on_all)
    else:
        learned = default.extend(method.learn(pairs, lambda: default.on_paired))
    jumps = default.jumps if method.reports_jumps else ()
    return findings.fitted(learned, default.tests(), jumps), findings.warnings
