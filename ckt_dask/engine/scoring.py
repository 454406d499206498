"""Score a fit on other rows' pairs."""

from ckt_dask.engine.adjusting import adjusted, study_couple
from ckt_dask.engine.matching import matched
from ckt_dask.engine.study import Policy
from ckt_dask.execution.runner import Runner
from ckt_dask.model.fitted import Fitted
from ckt_dask.pairs.dispatch import pair_up, prepare_for
from ckt_dask.pairs.modes import NearbyPairs
from ckt_dask.pairs.pooling.counting import CountedPairs
from ckt_dask.pairs.pooling.pool import Pool
from ckt_dask.rows.reading import Inputs


def brier_score(fitted: Fitted, inputs: Inputs, as_is: tuple[str, ...]) -> float:
    """As `Estimator.score`."""
    own, whole, mode = fitted.covariates, fitted.covariates.whole(), NearbyPairs()
    inputs = inputs._replace(Z=whole.select(inputs.Z))
    cyclic = {j: column.period for j, column in enumerate(whole.columns) if column.period}
    with Runner() as runner:
        rows = prepare_for(mode, runner, inputs, cyclic, 0, False, list(dict(own.adjusted)), as_is)
        rows = matched(rows)
        plan = study_couple(rows, Policy("auto", "a", pair_up(mode, rows).reach))[0]
        rows = adjusted(rows, plan)
        pairs = CountedPairs(pair_up(mode, rows), "a", "auto")
        pairs.pairing.arrange(listed=False)
        pairs.count({}, variance=False)
        pairs.check_totals()
        records = pairs.use("Scoring", Pool.records)
    points = own.points(own.read(rows.covariates.decode(records)))
    tau = fitted.ties.tau_a(points, fitted.evaluate(points, None)[0])
    return -float(1 + records.brier(tau) / records.weight.sum()) / 4
