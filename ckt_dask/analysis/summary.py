"""What a fit used and found, as lines of text or as HTML."""

import html
import textwrap

import numpy as np
import pandas as pd

from ckt_dask.analysis.grid import default_points
from ckt_dask.analysis.table import Tabulator
from ckt_dask.curves.fitted import Fitted
from ckt_dask.estimators.base import Estimator, describe_method, fitted_of
from ckt_dask.estimators.methods import RESAMPLES, method_of
from ckt_dask.loops.pooling import GROUP_BUCKETS
from ckt_dask.rows.columns import label_key
from ckt_dask.rows.covariates import Covariates

TAU_NAMES = {"a": "Kendall's tau-a", "b": "Kendall's tau-b", "drop": "Goodman and Kruskal's gamma"}
_WIDTH = 100


class Summary(str):
    """Text that shows without quotes at a prompt, and as a table in a notebook."""

    heading: str
    lines: dict[str, str]

    @classmethod
    def of(cls, title: str, lines: dict[str, str]) -> "Summary":
        indent = min(max(map(len, lines)) + 2, _WIDTH // 2)
        text = textwrap.wrap(title, _WIDTH)
        for name, value in lines.items():
            head = f"  {name}  ".ljust(indent + 2)
            text += textwrap.wrap(
                value,
                _WIDTH,
                initial_indent=head,
                subsequent_indent=" " * (indent + 2),
                break_on_hyphens=False,
                break_long_words=False,
            )
        summary = cls("\n".join(text))
        summary.heading, summary.lines = title, lines
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(value)}</td></tr>"
            for name, value in self.lines.items()
        )
        # The classes keep a notebook from taking what lies between two dollar signs for a formula.
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            f"<caption {left}>{html.escape(self.heading)}</caption>{rows}</table>"
        )


def title_of(fitted: Fitted) -> str:
    first, second = fitted.counts.variables
    given = _listed([column.name for column in fitted.covariates.columns])
    return f"{TAU_NAMES[fitted.rule]} between {first} and {second}, given {given}"


def summarise(model: Estimator, weights: str | None, groups: str | None) -> Summary:
    fitted = fitted_of(model)
    counts, test = fitted.counts, fitted.constancy
    lines = {
        "Method": method_of(model) or type(model).__name__,
        "Rows": _rows(fitted),
        "Weights": weights or "",
        "Groups": _groups(counts.n_groups, groups),
        "Covariates": _kinds(fitted.covariates),
        "Pairs": f"{counts.n_pairs:,} ({counts.pairing})",
        "Tied pairs": f"{counts.tied_share:.1%}",
        "Overall tau": f"{counts.overall_tau:.3f} ignoring the covariates",
        "Mean tau": f"{counts.mean_tau:.3f} given the covariates, over all pairs",
        **_extremes(fitted),
        "Constant tau?": _test(test.statistic, test.df, test.pvalue),
        "Intervals": _intervals(fitted, getattr(model, "n_resamples", 0)),
        **describe_method(model),
    }
    return Summary.of(title_of(fitted), {name: value for name, value in lines.items() if value})


def show_value(value: object) -> str:
    """A covariate's value, as short as it can be read."""
    if isinstance(value, pd.Timestamp):
        return str(value.round("s").tz_localize(None)).removesuffix(" 00:00:00")
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
    return label_key(value)


def _rows(fitted: Fitted) -> str:
    counts = fitted.counts
    dropped = counts.n_input - counts.n_rows
    if not dropped:
        return f"{counts.n_rows:,} used, none dropped"
    why = "a missing value or a weight of 0" if counts.n_weightless else "a missing value"
    return f"{counts.n_rows:,} used, {dropped:,} dropped for {why}"


def _groups(count: int, name: str | None) -> str:
    if not count:
        return ""
    number = f"over {GROUP_BUCKETS}" if count > GROUP_BUCKETS else str(count)
    return f"{number}, by {name}" if name else number


def _kinds(covariates: Covariates) -> str:
    """Say what is not a plain number, so that a misread column shows."""
    notes = [f"{c.name} has period {c.period:g}" for c in covariates.columns if c.period]
    notes += [f"{c.name} is a date" for c in covariates.columns if c.kind == "date"]
    for j, column in enumerate(covariates.categorical):
        count = len({label_key(labels[j]) for labels in covariates.levels})
        notes.append(f"{column.name} has {count} level{'s' * (count != 1)}")
    return "; ".join(notes)


def _extremes(fitted: Fitted) -> dict[str, str]:
    points = default_points(fitted)
    curve = Tabulator(fitted, None).at(points)
    tau = curve["tau"] if curve["extrapolated"].all() else curve["tau"][~curve["extrapolated"]]
    if tau.max() - tau.min() < 5e-4:
        return {"Fitted tau": f"{tau.mean():.3f} throughout"}
    ends = np.array([tau.idxmin(), tau.idxmax()])
    where = fitted.covariates.decode(points.take(ends)).to_dict("records")
    return {
        name: f"{tau[end]:.3f} at " + ", ".join(f"{k} = {show_value(v)}" for k, v in at.items())
        for name, end, at in zip(("Lowest tau", "Highest tau"), ends, where, strict=True)
    }


def _test(statistic: float, df: int, pvalue: float) -> str:
    if not df:
        return "too little data for a test"
    shown = "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.2g}"
    verdict = "rejected" if pvalue < 0.05 else "not rejected"
    return f"{verdict} at 5%: {shown} (score test, chi-square {statistic:.1f} on {df} df)"


def _intervals(fitted: Fitted, resamples: int) -> str:
    if fitted.band is None:
        return f"none; fit with n_resamples={RESAMPLES} or more to get them"
    units = "groups" if fitted.counts.n_groups else "rows"
    if resamples:
        return f"from {resamples} refits on half of the {units}, taken as independent"
    return f"sandwich variance, with {units} taken as independent"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
