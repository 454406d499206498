"""What a copula used and found, as lines of text."""

from collections import Counter

import numpy as np

from ckt_dask.analysis.matrix import shapes
from ckt_dask.analysis.matrix.places import locate
from ckt_dask.analysis.matrix.summary import forecast_lines, matrix_lines, matrix_title
from ckt_dask.analysis.matrix.times import shown_time
from ckt_dask.analysis.search.record import Json
from ckt_dask.analysis.summary import Summary
from ckt_dask.copulas.blend import Blend
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.fitted import FittedCopula
from ckt_dask.copulas.vines.simplifying import joined
from ckt_dask.copulas.vines.vine import Edge, Vine
from ckt_dask.estimators.base import Estimator
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.risk.volatility.model import Volatility

_MOST_NAMED, _N_PLACES = 3, 512


def copula_title(copula: FittedCopula) -> str:
    matrix = copula.matrix
    return matrix_title(matrix.variables, matrix.mean, f"{copula.name.capitalize()} copula")


def summarise_copula(
    copula: FittedCopula,
    model: Estimator,
    labels: Json,
    forecaster: Forecaster | None,
    volatility: Volatility | None,
) -> Summary:
    if copula.vine is not None:
        lines = _of_vine(copula, copula.vine)
    elif copula.blend is not None:
        lines = {"Family": _blend(copula, copula.blend)}
    else:
        lines = {"Family": _family(copula.family)}
    scores = shapes.scores_table(copula)["score"]
    lines["Held-out score"] = ", ".join(f"{name} {score:.4f}" for name, score in scores.items())
    if copula.counts is not None:
        lines["Tails"] = _tails(copula)
    # The copula's own margins are always fitted, whatever the count of tau needed.
    of_tau = matrix_lines(copula.matrix, model, labels)
    lines |= {"Margins, for tau" if name == "Margins" else name: of_tau[name] for name in of_tau}
    if volatility is not None:
        lines["Volatility"] = _volatility(volatility)
    return Summary.of(copula_title(copula), lines | forecast_lines(copula.matrix, forecaster))


def varying_edges(vine: Vine) -> list[Edge]:
    """Those that gain the most by it come first."""
    varying = (edge for edge in vine.edges if edge.pair.inputs)
    return sorted(varying, key=lambda edge: edge.scores[1] - edge.scores[0])


def _family(family: Family) -> str:
    if family.skew:
        return (
            f"{family.name}, with {family.shape} degrees of freedom and a skew of {family.skew:g}: "
            f"joint {'falls' if family.skew < 0 else 'rises'} are the likelier"
        )
    if family.name == "student":
        return f"student, with {family.shape} degrees of freedom"
    if family.shape:
        turned = "180 degrees where tau is positive, and by " * family.turned
        return f"{family.name}, rotated by {turned}{family.shape} degrees where tau is negative"
    return family.name


def _blend(copula: FittedCopula, blend: Blend) -> str:
    points = locate(copula.matrix.mean, {}, _N_PLACES)[0]
    each = zip(blend.families, blend.weights(copula.covariates(points)).T, strict=True)
    parts = [f"{own.min():.0%} to {own.max():.0%} of {_family(family)}" for family, own in each]
    return f"a mixture that changes along the covariates: {'; '.join(parts)}"


def _of_vine(copula: FittedCopula, vine: Vine) -> dict[str, str]:
    names, varying = shapes.input_names(copula), varying_edges(vine)
    families = Counter(shapes.pair_name(edge.pair).split()[0] for edge in vine.edges)
    counted = ", ".join(f"{count} {name}" for name, count in families.most_common())
    clearest = "; ".join(
        f"{shapes.edge_name(copula, edge)}, with {' and '.join(names[i] for i in edge.pair.inputs)}"
        for edge in varying[:_MOST_NAMED]
    )
    lines = {
        "Family": f"vine, with {len(vine.edges):,} edge(s): {counted}",
        "Varying edges": f"{len(varying):,}, above all {clearest}" if varying else "none",
    }
    pvalues = np.array([edge.pvalue for edge in vine.edges if not np.isnan(edge.pvalue)])
    if len(pvalues):
        lines["Simplified?"] = f"p = {joined(pvalues):.2g}, over {len(pvalues):,} edge(s) (Simes)"
    return lines


def _tails(copula: FittedCopula) -> str:
    if not copula.misfit:
        return "no misfit shows in the rows"
    if copula.named:
        return f"The family misses a tail. {copula.misfit} The intervals are widened to match."
    return f"No family holds them. {copula.misfit} So joint_tail goes by the rows' own counts."


def _volatility(volatility: Volatility) -> str:
    factors = np.sqrt([own.state[0, 0] for own in volatility.filters])
    which = "each variable" if len(factors) == volatility.width else f"{len(factors):,} variable(s)"
    ends = " to ".join(dict.fromkeys(f"{own:.2f}" for own in (factors.min(), factors.max())))
    return (
        f"follows the past of {which} (GJR-GARCH); the next is {ends} times the usual; seen up to "
        f"{shown_time(volatility.last, volatility)}"
    )
