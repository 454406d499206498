"""What a matrix used and found, as lines of text."""

import html

import numpy as np
import pandas as pd

from ckt_dask.analysis.censored.reading import READING_LINES
from ckt_dask.analysis.matrix.couples import FOUND, Couples, stars, stars_note
from ckt_dask.analysis.matrix.curve_means import couples_of_curves
from ckt_dask.analysis.matrix.tables import tests_table
from ckt_dask.analysis.matrix.times import shown_time
from ckt_dask.analysis.search.record import Json
from ckt_dask.analysis.summary import Summary, conditions_of, data_lines, summarise
from ckt_dask.estimators.base import Estimator, adopt
from ckt_dask.estimators.methods import method_of
from ckt_dask.estimators.spline import SplineCKT
from ckt_dask.loops.compiled import Array
from ckt_dask.model.fitted import Fitted
from ckt_dask.model.matrix import FittedMatrix, list_couples
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.risk.memory import Memory
from ckt_dask.risk.shrinkage import Shrinkage

_OF_THE_DATA = (
    "Rows",
    "Missing",
    "Gaps kept",
    *READING_LINES,
    "Counts",
    "Weights",
    "Survey",
    "Groups",
    "Time",
    "Covariates",
    "Small levels",
    "Margins",
)
_OF_THE_MEAN = {
    "Tau": "Mean tau",
    "Mean tau": "Mean tau",
    "Adjusted tau": "Mean tau",
    "Fitted tau": "Mean curve",
    "Lowest tau": "Lowest mean",
    "Highest tau": "Highest mean",
    "Constant tau?": "Constant mean?",
    "Intervals": "Intervals",
}
# The matrix of up to so many variables is printed, with so many letters of each name.
_MOST_PRINTED = 12
_NAME_LETTERS = 22
_STRONGEST = 3
_NOTABLE_PULL = 0.005
_RATE = f"at a false-discovery rate of {FOUND:.0%}"


class TabledSummary(Summary):
    """A summary with a `table` of text under its lines, and a `note` under that."""

    table: pd.DataFrame
    note: str

    @classmethod
    def under(cls, summary: Summary, table: pd.DataFrame, note: str) -> "TabledSummary":
        names = [name[:_NAME_LETTERS] for name in table.index]
        lines = table.set_axis(names).to_string().splitlines()
        text = "\n".join(f"  {line}".rstrip() for line in [*lines, note])
        tabled = cls(f"{summary}\n\n{text}")
        vars(tabled).update(vars(summary), table=table, note=note)
        return tabled

    def _repr_html_(self) -> str:
        table = self.table.to_html(classes=["tex2jax_ignore", "mathjax_ignore"], border=0)
        return f"{super()._repr_html_()}{table}<p>{html.escape(self.note)}</p>"


def matrix_title(names: tuple[str, ...], common: Fitted, subject: str = "") -> str:
    among = " and ".join(names) if len(names) == 2 else f"{len(names):,} variables"
    conditions = conditions_of(common.covariates, ", ".join)
    return f"{subject or common.measure.title} of {among}{conditions}"


def summarise_matrix(
    matrix: FittedMatrix, model: Estimator, labels: Json, forecaster: Forecaster | None
) -> Summary:
    lines = matrix_lines(matrix, model, labels)
    if forecaster is not None and forecaster.only_forecasts:
        lines |= forecast_lines(matrix, forecaster)
    elif forecaster is not None and forecaster.remembers:
        # Its rates are chosen only once they are needed.
        lines["Memory"] = "forecasts and correlations add what the recent past showed"
    # A matrix that an earlier release saved has no sums for its couples' own means.
    if len(matrix.variables) == 2 or matrix.curves.cells is None:
        return Summary.of(matrix_title(matrix.variables, matrix.mean), lines)
    return _with_couples(couples_of_curves(matrix), lines)


def summarise_table(couples: Couples, labels: Json, tests: pd.DataFrame | None) -> Summary:
    """For a matrix that has only means. Its `tests` are of one tau in all the levels."""
    common = couples.common
    rows = couples.whole()[1]
    lines = data_lines(common.counts, common.covariates, common.ties.rule, {}, labels)
    lines |= {"Margins": common.margins, "Couples": f"{len(rows):,}{_gaps(rows[rows > 0], common)}"}
    if tests is not None:
        lines |= _varying(tests)
    return _with_couples(couples, {name: text for name, text in lines.items() if text})


def _with_couples(couples: Couples, lines: dict[str, str]) -> Summary:
    """These lines, what the couples' means show, and their matrix if it is small."""
    tau, qvalue = couples.marked()
    word = couples.common.measure.word
    mean = f"mean {word}" if couples.common.covariates.columns else word
    found = qvalue[couples.shared] < FOUND
    related = f"{'share with their blocks' if couples.blocks else 'have'} a {mean} other than 0"
    lines = lines | {"Related couples": f"{found.sum():,} {related}, {_RATE}"}
    if found.any() and len(couples.variables) > _MOST_PRINTED:
        lines["Strongest"] = _strongest(couples.variables, tau[couples.shared] * found)
    summary = Summary.of(matrix_title(couples.variables, couples.common), lines)
    if len(couples.variables) > _MOST_PRINTED:
        return summary
    table = _triangle(couples.variables, couples.square(tau), couples.square(qvalue))
    return TabledSummary.under(summary, table, f"{couples.whose} {mean}. {stars_note()}")


def _strongest(names: tuple[str, ...], tau: Array) -> str:
    size = np.nan_to_num(np.abs(tau))
    some = np.argpartition(-size, _STRONGEST)[:_STRONGEST]
    some = some[np.argsort(-size[some], kind="stable")]
    ends = list_couples(len(names))[some]
    return "; ".join(
        f"{names[first]} and {names[second]} {tau[couple]:.2f}"
        for couple, (first, second) in zip(some, ends, strict=True)
        if size[couple]
    )


def _triangle(names: tuple[str, ...], tau: Array, qvalue: Array) -> pd.DataFrame:
    """As a paper prints it: below the diagonal, with the columns named by the rows' numbers."""
    cells = np.full((len(names), len(names) - 1), "", object)
    for first, second in list_couples(len(names)):
        value = tau[first, second]
        text = "-" if np.isnan(value) else f"{value:z.2f}"
        cells[second, first] = f"{text}{stars(qvalue[first, second]):3}"
    rows = [f"{number:{len(str(len(names)))}} {name}" for number, name in enumerate(names, 1)]
    return pd.DataFrame(cells, rows, [f"{number}    " for number in range(1, len(names))])


def forecast_lines(matrix: FittedMatrix, forecaster: Forecaster | None) -> dict[str, str]:
    if forecaster is None:
        return {}
    shrinkage, memory = forecaster.shrinkage, forecaster.memory
    lines = {}
    if matrix.mean.covariates.columns and (shrinkage.pull or (shrinkage.own < 1).any()):
        lines["Shrinkage"] = _shrinkage(shrinkage)
    elif shrinkage.pull >= _NOTABLE_PULL:
        lines["Shrinkage"] = f"the correlations move {shrinkage.pull:.0%} of the way to their mean"
    if memory is not None:
        lines["Memory"] = _memory(memory)
    return lines


def _shrinkage(shrinkage: Shrinkage) -> str:
    own = _share(shrinkage.own[shrinkage.curve_of].mean())
    text = (
        f"to keep noise out of forecasts, the correlations follow {_share(shrinkage.common)} of "
        "the change that the couples show together along the covariates, and "
        f"{own} of what single couples seem to add to that"
    )
    if shrinkage.pull >= _NOTABLE_PULL:
        text += f"; each is also moved {shrinkage.pull:.0%} of the way to their average"
    return text


def _share(share: float) -> str:
    return {"0%": "none", "100%": "all"}.get(text := f"{share:.0%}", text)


def _memory(memory: Memory) -> str:
    (slow, fast), (of_slow, of_fast, of_factor) = memory.half_lives, memory.weights
    text = (
        f"forecasts add {of_slow:.0%} of how far past correlations were from the expected ones, "
        f"where a time counts half after {slow:,.6g} more"
    )
    if of_fast or of_factor:
        text += (
            f"; and {of_fast:.0%} of that for the latest times, which count half after {fast:g}, "
            f"or {of_fast + of_factor:.0%} for what moves all the variables at once"
        )
    return f"{text}; seen up to {shown_time(memory.last, memory)}"


def matrix_lines(matrix: FittedMatrix, model: Estimator, labels: Json) -> dict[str, str]:
    alone = len(matrix.variables) == 2
    own = matrix.separate[0] if alone and matrix.separate else None
    described = SplineCKT() if own is None else type(model)(**model.get_params(deep=False))
    adopt(described, matrix.mean if own is None else own)
    mean = summarise(described, labels).lines
    if alone:
        return mean
    in_words = matrix.mean.measure.in_words
    of_mean = {in_words(name): in_words(shown) for name, shown in _OF_THE_MEAN.items()}
    has_curves = bool(matrix.mean.covariates.columns)
    lines = {"Method": _method(matrix, model)} if has_curves else {}
    lines |= {name: mean[name] for name in _OF_THE_DATA if name in mean}
    lines["Couples"] = _couples(matrix)
    if has_curves:
        lines["Pairs"] = mean["Pairs"]
    lines |= {shown: mean[name] for name, shown in of_mean.items() if name in mean}
    if has_curves:
        lines |= _varying(tests_table(matrix, couples_of_curves(matrix), "constant"))
    return lines


def _method(matrix: FittedMatrix, model: Estimator) -> str:
    method = method_of(model) or type(model).__name__
    if not matrix.separate:
        return f"{method}, for all couples together"
    if matrix.mean.measure.graded:
        how = "a mean's test is that of tau, and its interval is cautious"
    else:
        how = "the mean and the tests are the spline's"
    return f"{method}, for each couple alone; {how}"


def _varying(tests: pd.DataFrame) -> dict[str, str]:
    n_found = np.sum(tests["qvalue"] < FOUND)
    return {"Varying couples": f"{n_found:,} change with the covariates, {_RATE}"}


def _couples(matrix: FittedMatrix) -> str:
    text = f"{len(matrix.curve_of):,}"
    if matrix.blocks:
        text += (
            f", sharing {len(matrix.curves):,} curve(s) among {len(set(matrix.blocks))} block(s)"
        )
    return text + _gaps(matrix.curves.counts[matrix.curves.known, 0], matrix.mean)


def _gaps(rows: Array, common: Fitted) -> str:
    if rows.min() >= common.counts.n_rows:
        return ""
    return f"; with gaps, on {rows.min():,.0f} to {rows.max():,.0f} rows each"
