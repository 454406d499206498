"""What a matrix or a copula used and found, as lines of text."""

import numpy as np

from ckt_dask.analysis.censored.reading import READING_LINES
from ckt_dask.analysis.matrix.later import shown_time
from ckt_dask.analysis.matrix.tables import tests_table
from ckt_dask.analysis.search.record import Json
from ckt_dask.analysis.summary import TAU_NAMES, Summary, conditions_of, summarise
from ckt_dask.copulas.fitting import FittedCopula
from ckt_dask.estimators.base import Estimator, adopt
from ckt_dask.estimators.methods import method_of
from ckt_dask.estimators.spline import SplineCKT
from ckt_dask.model.matrix import FittedMatrix
from ckt_dask.risk.forecaster import Forecaster

_OF_THE_DATA = (
    "Rows",
    "Missing",
    "Gaps kept",
    *READING_LINES,
    "Counts",
    "Weights",
    "Groups",
    "Time",
    "Covariates",
    "Small levels",
    "Margins",
)
_OF_THE_MEAN = {
    "Mean tau": "Mean tau",
    "Adjusted tau": "Mean tau",
    "Fitted tau": "Mean curve",
    "Lowest tau": "Lowest mean",
    "Highest tau": "Highest mean",
    "Constant tau?": "Constant mean?",
    "Intervals": "Intervals",
}


def matrix_title(matrix: FittedMatrix, subject: str = "") -> str:
    names, mean = matrix.variables, matrix.mean
    among = " and ".join(names) if len(names) == 2 else f"{len(names)} variables"
    conditions = conditions_of(mean.covariates, ", ".join)
    return f"{subject or TAU_NAMES[mean.ties.rule]} of {among}{conditions}"


def copula_title(copula: FittedCopula) -> str:
    return matrix_title(copula.matrix, f"{copula.family.name.capitalize()} copula")


def summarise_matrix(
    matrix: FittedMatrix, model: Estimator, labels: Json, forecaster: Forecaster | None
) -> Summary:
    lines = _lines(matrix, model, labels)
    if forecaster is not None and forecaster.memory is not None:
        lines |= _of_forecasts(forecaster)
    return Summary.of(matrix_title(matrix), lines)


def summarise_copula(
    copula: FittedCopula, model: Estimator, labels: Json, forecaster: Forecaster | None
) -> Summary:
    family, comparison = copula.family, copula.comparison
    shape = {"student": f", with {family.shape} degrees of freedom"}.get(family.name, "")
    if family.skew:
        shape = (
            f", with {family.shape} degrees of freedom and a skew of {family.skew:g}: joint "
            f"{'falls' if family.skew < 0 else 'rises'} are the likelier"
        )
    elif not family.for_many and family.shape:
        turned = "180 degrees where tau is positive, and by " * family.turned
        shape = f", rotated by {turned}{family.shape} degrees where tau is negative"
    ranked = sorted(zip(comparison.scores, comparison.names, strict=True), reverse=True)
    lines = {
        "Family": family.name + shape,
        "Held-out score": ", ".join(f"{name} {score:.4f}" for score, name in ranked),
        "Tails": " ".join(comparison.misfits(family.name)) or "no misfit shows in held-out rows",
    }
    # The copula's own margins are always fitted, whatever the count of tau needed.
    of_tau = _lines(copula.matrix, model, labels)
    lines |= {"Margins, for tau" if name == "Margins" else name: of_tau[name] for name in of_tau}
    return Summary.of(copula_title(copula), lines | _of_forecasts(forecaster))


def _of_forecasts(forecaster: Forecaster | None) -> dict[str, str]:
    lines: dict[str, str] = {}
    if forecaster is None:
        return lines
    shrinkage, memory = forecaster.shrinkage, forecaster.memory
    if shrinkage.pull or (shrinkage.own < 1).any():
        lines["Shrinkage"] = (
            f"couples keep {shrinkage.own[shrinkage.curve_of].mean():.0%} of their own moves, and "
            f"follow {shrinkage.common:.0%} of the mean's; {shrinkage.pull:.0%} towards equal "
            "correlations"
        )
    if memory is not None:
        (slow, fast), (of_slow, of_fast, of_factor) = memory.half_lives, memory.weights
        text = f"weight {of_slow:.2f} at a half-life of {slow:,.6g} times"
        if of_fast or of_factor:
            text += f"; {of_fast:.2f} at {fast:g}, and {of_factor:.2f} more on the main factor"
        lines["Memory"] = f"{text}; seen up to {shown_time(memory.last, memory)}"
    return lines


def _lines(matrix: FittedMatrix, model: Estimator, labels: Json) -> dict[str, str]:
    alone = len(matrix.variables) == 2
    own = matrix.separate[0] if alone and matrix.separate else None
    described = SplineCKT() if own is None else type(model)(**model.get_params(deep=False))
    adopt(described, matrix.mean if own is None else own)
    mean = summarise(described, labels).lines
    if alone:
        return mean
    method = method_of(model) or type(model).__name__
    how = "for each couple alone; the mean and the tests are the spline's"
    word = matrix.mean.measure.word
    if matrix.mean.measure.graded:
        how = "for each couple alone; a mean's test is that of tau, and its interval is cautious"
    of_mean = {k.replace("tau", word): v.replace("tau", word) for k, v in _OF_THE_MEAN.items()}
    lines = {"Method": f"{method}, {how if matrix.separate else 'for all couples together'}"}
    lines |= {name: mean[name] for name in _OF_THE_DATA if name in mean}
    lines |= {"Couples": _couples(matrix), "Pairs": mean["Pairs"]}
    lines |= {shown: mean[name] for name, shown in of_mean.items() if name in mean}
    if matrix.mean.covariates.columns:
        found = np.sum(tests_table(matrix)["qvalue"] < 0.05)
        lines["Varying couples"] = f"{found:,}, at a false-discovery rate of 5%"
    return lines


def _couples(matrix: FittedMatrix) -> str:
    text, rows = f"{len(matrix.curve_of):,}", matrix.curves.counts[:, 0]
    rows = rows[matrix.curves.known]
    if matrix.blocks:
        text += (
            f", sharing {len(matrix.curves):,} curve(s) among {len(set(matrix.blocks))} block(s)"
        )
    if rows.min() < matrix.mean.counts.n_rows:
        text += f"; with gaps, on {rows.min():,.0f} to {rows.max():,.0f} rows each"
    return text
