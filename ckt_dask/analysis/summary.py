"""What a fit used and found, as lines of text or as HTML."""

import html
import textwrap
from collections.abc import Callable

import numpy as np
import pandas as pd

from ckt_dask.analysis.answers import average, importance
from ckt_dask.analysis.breaks import EVERY_LEVEL, breaks, jumps_of
from ckt_dask.analysis.censored.lines import censoring_lines, up_to
from ckt_dask.analysis.censored.reading import reading_lines
from ckt_dask.analysis.grid import default_points, level_name
from ckt_dask.analysis.search.record import Json, describe_search
from ckt_dask.analysis.table import Tabulator
from ckt_dask.estimators.base import Estimator, describe_method, fitted_of
from ckt_dask.estimators.methods import method_of
from ckt_dask.estimators.pooled import PooledEstimator
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import GROUP_BUCKETS
from ckt_dask.measures.definitions import Measure, measure_of
from ckt_dask.model.domain import FEW_ROWS
from ckt_dask.model.fitted import ConstancyTest, Counts, Fitted
from ckt_dask.model.histogram import Histogram
from ckt_dask.rows.checks.handling import ByColumn, Handling
from ckt_dask.rows.columns import label_key
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.survey import COUNTED_GROUPS
from ckt_dask.rows.tables import Points

_WIDTH = 100
_MOST_LISTED = 8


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
    subject = subject_of(fitted.measure, fitted.counts)
    return subject + up_to(fitted.attributes) + conditions_of(fitted.covariates, listed)


def subject_of(measure: Measure, counts: Counts) -> str:
    first, second = counts.variables
    if measure.name == "auc":
        return f"{measure.title} of {second} as a marker of {first}"
    return f"{measure.title} between {first} and {second}"


def conditions_of(covariates: Covariates, join: Callable[[list[str]], str]) -> str:
    """The end of a title: what tau is given, and what it is adjusted for."""
    roles = {"given": covariates.columns, "adjusted for": [c for _, c in covariates.adjusted]}
    return "".join(f", {role} {join([c.name for c in own])}" for role, own in roles.items() if own)


def summarise(model: Estimator, labels: Json) -> Summary:
    fitted = fitted_of(model)
    counts, plain = fitted.counts, fitted.covariates.is_empty
    independence = fitted.tests.independence
    lines = {
        "Method": "" if plain else method_of(model) or type(model).__name__,
        **describe_search(labels.get("search")),
        **data_lines(
            counts,
            fitted.covariates,
            fitted.ties.rule,
            fitted.attributes,
            labels,
            fitted.domain.histogram is None,
        ),
        "Small levels": _small_levels(fitted),
        "Margins": fitted.margins,
        "Varies with": ""
        if fitted.varies_with is None
        else listed(list(fitted.varies_with) or ["none of the covariates"]),
        "Pairs": f"{counts.n_pairs:,} ({counts.pairing})",
        **tied_line(counts, fitted.measure),
        "Overall tau": ""
        if np.isnan(counts.overall_tau) or plain
        else f"{fitted.measure.shown(counts.overall_tau):.3f} ignoring the covariates",
        **_mean(fitted),
        **(_extremes(fitted) if fitted.covariates.columns else {}),
        "Jumps": _jumps(fitted),
        "Constant tau?": _test(fitted.tests.constancy) if fitted.covariates.columns else "",
        f"Tau of {fitted.measure.null:g}?": _test(independence) if independence else "",
        "Importance": _importance(fitted),
        "Intervals": _intervals(fitted, model),
        **({} if plain else describe_method(model)),
    }
    lines = {fitted.measure.in_words(name): text for name, text in lines.items()}
    return Summary.of(title_of(fitted), {name: value for name, value in lines.items() if value})


def data_lines(
    counts: Counts,
    covariates: Covariates,
    rule: str,
    attributes: Json,
    labels: Json,
    format_1: bool = False,
) -> dict[str, str]:
    """What a fit was made on. Some of the lines may be empty."""
    censoring, limits = attributes.get("censoring_"), labels.get("limits") or {}
    measure = measure_of(rule, attributes)
    return {
        "Case": _case(counts, measure, bool(censoring)),
        **rows_lines(counts, labels, format_1),
        "Covariates": "; ".join(filter(None, [_kinds(covariates), _identifiers(counts.handling)])),
        **censoring_lines(measure.word, counts.variables, censoring, limits),
    }


def rows_lines(counts: Counts, labels: Json, format_1: bool = False) -> dict[str, str]:
    """Which rows were used, and how they depend on each other. Some lines may be empty."""
    handling = counts.handling
    groups = _groups(counts.n_groups, labels.get("groups"), format_1) + _copies(handling)
    return {
        "Rows": _rows(counts),
        **_missing_lines(handling, labels.get("counts")),
        **reading_lines(labels),
        "Counts": labels.get("counts") or "",
        "Weights": labels.get("weights") or "",
        "Survey": _survey(counts, labels.get("groups")),
        "Groups": "" if handling.of_units else groups,
        "Time": _time(counts, labels.get("time")),
    }


def tied_line(counts: Counts, measure: Measure) -> dict[str, str]:
    """Ranks have no ties to count, and most of an AUC's are those of its outcome."""
    if measure.graded or measure.name == "auc":
        return {}
    return {"Tied pairs": f"{counts.tied_share:.1%}"}


def _case(counts: Counts, measure: Measure, is_censored: bool) -> str:
    if not (case := counts.handling.case):
        return ""
    marker = counts.variables[1]
    text = f"{case}; the {measure.label} is the chance that a case has the higher {marker}"
    weighted = ". It is weighted for censoring, as Uno's is and Harrell's is not"
    return text + weighted * is_censored


def show_value(value: object) -> str:
    """A covariate's value, as short as it can be read."""
    if isinstance(value, pd.Timestamp):
        return str(value.round("s").tz_localize(None)).removesuffix(" 00:00:00")
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
    return label_key(value)


def _rows(counts: Counts) -> str:
    dropped = counts.n_input - counts.n_rows
    if not dropped:
        return f"{counts.n_rows:,} used, none dropped"
    why = "a missing value or a weight of 0" if counts.n_weightless else "a missing value"
    return f"{counts.n_rows:,} used, {dropped:,} dropped for {why}"


def _missing_lines(handling: Handling, counted: str | None) -> dict[str, str]:
    """By column. A row may lack several."""
    unit = "cell" if counted else "row"

    def each(columns: ByColumn) -> str:
        return "; ".join(f"{name} in {n:,} {unit}{'s' * (n != 1)}" for name, n in columns)

    why = "they hardly matter" if len(handling.kept) > 1 else "it hardly matters"
    kept = f"{each(handling.kept)}: as {why}, no {unit} was dropped for that"
    return {"Missing": each(handling.dropped), "Gaps kept": kept * bool(handling.kept)}


def _copies(handling: Handling) -> str:
    if not handling.copies:
        return ""
    names = [*handling.copies[:_MOST_LISTED], *["others"] * (len(handling.copies) > _MOST_LISTED)]
    return f", as rows are copies of each other in {listed(names)}; each set of copies counts once"


def _time(counts: Counts, name: str | None) -> str:
    if clock := counts.handling.clock:
        return f"{clock}, as rows that follow each other in it depend on each other"
    return (name or "given values") if counts.n_waves else ""


def _identifiers(handling: Handling) -> str:
    return "; ".join(f"each value of {n} has an effect of its own" for n in handling.identifiers)


def _groups(count: int, name: str | None, format_1: bool) -> str:
    if not count:
        return ""
    number = f"{count:,}" if count < COUNTED_GROUPS else f"about {float(f'{count:.2g}'):,.0f}"
    if format_1 and count > GROUP_BUCKETS:
        number = f"over {GROUP_BUCKETS}"
    return f"{number}, by {name}" if name else number


def _survey(counts: Counts, groups: str | None) -> str:
    if (design := counts.sampling) is None:
        return ""
    if design.n_replicates:
        notes = [f"{design.n_replicates:,} replicate weights, {' to '.join(design.columns)}"]
    else:
        units = "rows as units" if design.rows_are_units else "units"
        by_groups = f", by {groups}," if groups else ""
        strata = f"{design.n_strata:,} {'stratum' if design.n_strata == 1 else 'strata'}"
        notes = [f"{design.n_units:,} {units}{by_groups} in {strata}, by {design.columns[0]}"]
    degrees = design.degrees_of_freedom
    notes.append(f"{degrees:,} degree{'s' * (degrees != 1)} of freedom")
    if lone := design.n_lone_units:
        have = "stratum has" if lone == 1 else "strata have"
        notes.append(
            f"{lone:,} {have} a lone unit, which is set against the estimate, on the wide side"
        )
    if name := counts.handling.of_units:
        notes.append(f"{name} belongs to the units, so rows pair only between them")
    return "; ".join(notes)


def _small_levels(fitted: Fitted) -> str:
    if (borrowed := fitted.domain.borrowed) is None:
        return ""
    levels = np.flatnonzero(borrowed * fitted.domain.support.rows).tolist()
    names = [level_name(fitted.covariates, level) for level in levels[:_MOST_LISTED]]
    names += [f"and {len(levels) - len(names):,} more"] * (len(levels) > len(names))
    borrowing = f"with under {FEW_ROWS} rows, tau is mostly borrowed from the other levels in "
    return borrowing + "; ".join(names) if names else ""


def _mean(fitted: Fitted) -> dict[str, str]:
    if fitted.domain.histogram is None:
        return {"Mean tau": f"{fitted.counts.mean_tau:.3f} given the covariates, over all pairs"}
    tau, lower, upper, _ = average(fitted, None, 0.95).iloc[0]
    interval = "" if np.isnan(lower) else f" (95% interval {lower:.3f} to {upper:.3f})"
    if fitted.covariates.columns:
        lines = {"Mean tau": f"{tau:.3f} given the covariates, on average over the rows{interval}"}
    else:
        lines = {"Tau" if fitted.covariates.is_empty else "Adjusted tau": f"{tau:.3f}{interval}"}
    if fitted.measure.name == "somers":
        lines["AUC or C index"] = _as_auc(fitted, np.array([tau, lower, upper]))
    return lines


def _as_auc(fitted: Fitted, somers: Array) -> str:
    """From Somers' D and the ends of its interval. Of a censored time, the case is the earlier."""
    outcome, marker = fitted.counts.variables
    censoring = fitted.attributes.get("censoring_")
    if censoring and (censoring["shares"][0] or not censoring["shares"][1]):
        auc, upper, lower = (1 - somers) / 2
        case = f"an earlier {outcome}, weighted for censoring"
    else:
        auc, lower, upper = (1 + somers) / 2
        case = f"a higher {outcome}"
    ends = "" if np.isnan(lower) else f" ({lower:.3f} to {upper:.3f})"
    return f"{auc:.3f}{ends}, of {marker} as a marker of {case}"


def _importance(fitted: Fitted) -> str:
    if fitted.tests.importance is None or len(fitted.covariates.columns) < 2:
        return ""
    ranked = importance(fitted).sort_values(["share", "pvalue"], ascending=[False, True])
    return "; ".join(
        f"{name} {share:.0%} ({show_pvalue(p)})" for name, share, p in ranked.itertuples()
    )


def _jumps(fitted: Fitted) -> str:
    if not jumps_of(fitted):
        return ""
    table, parts = breaks(fitted, 0.95), []
    for row in table[:_MOST_LISTED].to_dict("records"):
        name = row.get("covariate", fitted.covariates.numeric[0].name)
        at, lower, upper = (show_value(row[end]) for end in ("at", "lower", "upper"))
        where = "" if row.get("level", EVERY_LEVEL) == EVERY_LEVEL else f" in {row['level']}"
        parts.append(
            f"{row['size']:+.2f} at {name} = {at}{where} (95% interval {lower} to {upper})"
        )
    more = len(table) - len(parts)
    return "; ".join(parts + [f"and {more} more, which breaks() lists"] * bool(more))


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
    if fitted.domain.histogram is not None and len(fitted.covariates.numeric) > 2:
        # A grid of many covariates lies mostly where no row does.
        points = _inner_bins(fitted, fitted.domain.histogram)
    curve = Tabulator(fitted.portable() if len(points) > 1000 else fitted, None).at(points)
    tau = curve["tau"] if curve["extrapolated"].all() else curve["tau"][~curve["extrapolated"]]
    if tau.max() - tau.min() < 5e-4:
        return {"Fitted tau": f"{tau.mean():.3f} throughout"}
    ends = np.array([tau.idxmin(), tau.idxmax()])
    where = fitted.covariates.decode(points.take(ends))
    where = where[list(fitted.varies_with or where)].to_dict("records")
    return {
        name: f"{tau[end]:.3f} at " + ", ".join(f"{k} = {show_value(v)}" for k, v in at.items())
        for name, end, at in zip(("Lowest tau", "Highest tau"), ends, where, strict=True)
    }


def _inner_bins(fitted: Fitted, histogram: Histogram) -> Points:
    """Some bins that hold rows, between each covariate's 1st and 99th percentile."""
    points, (low, high) = histogram.points, fitted.domain.support.overall[:, [1, -2]].T
    inner = points.take(((low <= points.z) & (points.z <= high)).all(axis=1))
    points = inner if len(inner) else points
    return points.take(slice(None, None, 1 + len(points) // 4096))


def _test(test: ConstancyTest) -> str:
    if not test.df:
        return "too little data for a test"
    verdict = "rejected" if test.pvalue < 0.05 else "not rejected"
    statistic = f"chi-square {test.statistic:.1f} on {test.df} df"
    if np.isfinite(test.df_denominator):
        statistic = (
            f"F {test.statistic / test.df:.2f} on {test.df} and {test.df_denominator:.1f} df"
        )
    return f"{verdict} at 5%: {show_pvalue(test.pvalue)} (score test, {statistic})"


def show_pvalue(pvalue: float) -> str:
    return "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.2g}"


def _intervals(fitted: Fitted, model: Estimator) -> str:
    if fitted.band is None:
        return "none were saved with this model; refit it to get them"
    if fitted.counts.sampling is not None:
        degrees = fitted.band.degrees_of_freedom
        return f"linearised variance, allowing for the survey's design ({degrees:.0f} effective df)"
    units = "groups" if fitted.counts.n_groups else "rows"
    if fitted.counts.n_waves:
        also = " and within groups" * bool(fitted.counts.n_groups)
        how = f"long-run variance, allowing for dependence over time{also}"
        return f"{how} ({fitted.band.degrees_of_freedom:.0f} df)"
    # In format 1, only the methods without coefficients took their intervals from refits.
    refitted = isinstance(model, PooledEstimator) and "coef_" not in fitted.attributes
    if refitted and fitted.domain.histogram is None:
        return f"from refits on half of the {units}, taken as independent"
    return f"sandwich variance, with {units} taken as independent"


def listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
