"""Tables of a copula's shape: its families' scores, its parameters, and a vine's edges."""

import numpy as np
import pandas as pd
from scipy.stats import qmc

from ckt_dask.copulas.blend import BlendLaw
from ckt_dask.copulas.families import Family
from ckt_dask.copulas.fitted import FittedCopula
from ckt_dask.copulas.law import Law
from ckt_dask.copulas.names import MIXTURE, VINE
from ckt_dask.copulas.vines.law import VineLaw
from ckt_dask.copulas.vines.pairs import INDEPENDENCE, Pair, VaryingPair
from ckt_dask.copulas.vines.vine import Edge
from ckt_dask.errors import InputError

# As `Edge.scores` has them.
_VINES: tuple[str, ...] = (VINE, "simplified vine", "gaussian vine")
# The conditioning variables' ranks over which an edge's tau at a place is averaged.
_N_RANKS = 512


def scores_table(copula: FittedCopula) -> pd.DataFrame:
    if copula.vine is not None:
        names, edges = _VINES, copula.vine.edges
        scores = np.sum([edge.scores for edge in edges], axis=0)
        errors = np.linalg.norm([edge.errors for edge in edges], axis=0)
    else:
        assert copula.comparison is not None
        names, scores = copula.comparison.names, copula.comparison.scores
        errors = copula.comparison.errors
    if copula.blend is not None:
        single = scores[names.index(copula.family.name)]
        names, scores = (*names, MIXTURE), np.append(scores, single + copula.blend.gain)
        errors = np.append(np.hypot(errors, copula.blend.error), 0)
    columns = {"score": scores, "gap": scores - scores.max(), "error": errors}
    table = pd.DataFrame(columns, pd.Index(names, name="family"))
    return table.sort_values("score", ascending=False, kind="stable")


def parameters_table(copula: FittedCopula, law: Law) -> pd.DataFrame:
    if isinstance(law, BlendLaw):
        each = zip(law.blend.families, law.share @ law.weights, strict=True)
        tables = [
            _parameters(copula, law, family).assign(family=family.name, weight=weight)
            for family, weight in each
        ]
        return pd.concat(tables, ignore_index=True)
    table = _parameters(copula, law, copula.family)
    return table.assign(parameter=np.nan, df=np.nan) if copula.vine else table


def edges_table(copula: FittedCopula, law: Law | None) -> pd.DataFrame:
    if copula.vine is None:
        raise InputError(
            f"This is a {copula.name} copula, which has no edges. Fit it with family='vine' "
            "(--family vine), or see its parameters."
        )
    names = copula.matrix.variables
    return pd.DataFrame(
        {
            "tree": len(edge.conditioning) + 1,
            "first": names[edge.first],
            "second": names[edge.second],
            "conditioning": tuple(names[j] for j in edge.conditioning),
            "family": pair_name(edge.pair),
            "tau": _tau_at(edge, law) if isinstance(law, VineLaw) else edge.tau,
            "varies": bool(edge.pair.inputs),
            "pvalue": edge.pvalue,
        }
        for edge in copula.vine.edges
    )


def pair_name(pair: Pair) -> str:
    """With any rotation in degrees. A varying pair's is that where tau is positive."""
    rotation = 180 * pair.family.turned if isinstance(pair, VaryingPair) else pair.rotation
    name = "independence" if pair.name == INDEPENDENCE else pair.name
    return f"{name} {rotation}" if rotation else name


def edge_name(copula: FittedCopula, edge: Edge) -> str:
    names = copula.matrix.variables
    given = ", ".join(names[j] for j in edge.conditioning)
    return f"{names[edge.first]} and {names[edge.second]}{given and f' given {given}'}"


def input_names(copula: FittedCopula) -> tuple[str, ...]:
    """Of what an edge may vary with, as its inputs number them."""
    assert copula.regressors is not None
    return *copula.matrix.variables, *copula.regressors.names


def _tau_at(edge: Edge, law: VineLaw) -> float:
    if max(edge.pair.inputs, default=0) < law.vine.width:
        return edge.tau
    uniform = qmc.Sobol(law.vine.width + 1, rng=0).random(_N_RANKS)
    place = np.searchsorted(np.cumsum(law.share)[:-1], uniform[:, -1])
    x = np.hstack([uniform[:, :-1], law.x[place]])
    return float(edge.pair.tau(x[:, list(edge.pair.inputs)]).mean())


def _parameters(copula: FittedCopula, law: Law, family: Family) -> pd.DataFrame:
    square, (first, second) = np.tensordot(law.share, law.tau, 1), copula.matrix.couples.T
    tau, names = square[first, second], np.array(copula.matrix.variables, object)
    if len(names) > 2:
        parameter = family.correlations(square[None])[0, first, second]
    else:
        parameter = family.parameter(tau)
    columns = {
        "first": names[first],
        "second": names[second],
        "tau": tau,
        "parameter": parameter,
        "rotation": family.rotation(tau),
        "df": family.freedom if np.isfinite(family.freedom) else np.nan,
    }
    return pd.DataFrame(columns | ({"skew": family.skew} if family.skew else {}))
