"""Keep the rows that lack only a covariate which hardly matters.

Dropping such rows changes whose tau it is, and holds nothing fixed that needed to be. So each gap
gets a value that is drawn at random from the known ones: a hot deck (Andridge and Little 2010).
Where a covariate does move a variable or their dependence, its gaps drop their rows, as in R.
"""

from dataclasses import dataclass, replace
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import special

from ckt_dask.execution.runner import task
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.checks.filling import Filler
from ckt_dask.rows.checks.quick_fit import (
    MOST_LABELS,
    Projection,
    additive_columns,
    dependence_scores,
    normal_scores,
    scaled,
)
from ckt_dask.rows.reading import Reading, Source
from ckt_dask.rows.subsets import salt_for
from ckt_dask.rows.survey import pick_rows
from ckt_dask.rows.tables import Rows, concatenate

_STAGE = "Surveying"
# A covariate is judged on a sample of about so many rows, or fewer for so many values in all.
_SAMPLE_ROWS, _SAMPLE_VALUES = 40_000, 2_000_000
# Fewer rows with a value cannot show that it hardly matters.
_FEWEST_ROWS = 40
# The chance that a covariate without any effect is taken to have one: on the dependence, and on the
# variables themselves. More drops rows for nothing, and less dilutes more of the faint effects.
_LEVEL_OF_DEPENDENCE, _LEVEL_OF_MARGINS = 0.01, 0.005
# An effect matters from this share of a variable's variance, which moves tau by up to 0.03, or from
# this share of the scores' variance, which is a standard deviation of 0.02 in tau.
_SHARE_OF_MARGINS, _SHARE_OF_SCORES = 0.05, 0.001
# Of many variables, so many couples are looked at.
_MOST_COUPLES = 100
# An effect that the test has missed may explain so many times what chance does. More widens the
# intervals of a covariate without any effect. Set on benchmarks/defaults.py.
_UNSEEN = 3
# Tau moves by at most this for each unit of correlation, where that is small.
_TAU_PER_CORRELATION = 2 / np.pi


class _Doubt(NamedTuple):
    """The standard errors of what filling a covariate does to tau.

    What is left of its effect on the margins may `shift` tau everywhere. Its own effect on tau is
    `diluted`, since the filled rows lack it.
    """

    shift: float
    diluted: float


@dataclass(frozen=True)
class _Effect:
    """What some columns explain of some responses, beyond chance: by response."""

    share: Array
    pvalue: Array

    def exceeds(self, share: float, level: float) -> bool:
        """With Bonferroni's correction for the responses."""
        return bool(np.any((self.share > share) & (self.pvalue * len(self.pvalue) < level)))


def with_gaps_settled(source: Source, seed: int) -> Reading:
    """The rows, with their gaps filled in the covariates that hardly matter, or else dropped."""
    runner, everyone = source.runner, source.assembled(kept=source.gappy)
    n_sampled = min(_SAMPLE_ROWS, _SAMPLE_VALUES // len(everyone.variables))
    how = {"rate": n_sampled / max(everyone.n_input, 1), "salt": salt_for(seed, "gaps")}
    sample = task(concatenate, [task(pick_rows, block, **how) for block in everyone.blocks])
    (sample,) = runner.persist(_STAGE, [sample])
    doubts = runner.call(_STAGE, _idle_covariates, sample, reading=everyone.described())
    reading = everyone if list(doubts) == source.gappy else source.assembled(kept=doubts)
    if not doubts:
        return reading
    about = {"sampled": everyone.covariates, "covariates": reading.covariates, "seed": seed}
    filler = runner.call(_STAGE, Filler.of, sample, **about)
    blocks = [task(filler, block) for block in reading.blocks]
    shift = float(np.linalg.norm([own.shift for own in doubts.values()]))
    given = [own.name for own in reading.covariates.columns if own.name in doubts]
    handling = replace(reading.handling, diluted=tuple((n, doubts[n].diluted) for n in given))
    return replace(reading, blocks=blocks, handling=handling, filler=filler, doubt=shift)


def _idle_covariates(sample: Rows, reading: Reading) -> dict[str, _Doubt]:
    """Those with gaps that hardly matter."""
    covariates = reading.known_covariates(sample)
    is_label = [own.kind == "category" for own in reading.covariate_columns]
    # A couple that is not looked at may follow a given covariate, and filled gaps would dilute it.
    sees_all = comb(len(reading.variables), 2) <= _MOST_COUPLES
    n_unjudged = 0 if sees_all else len(reading.covariates.columns)
    doubts = {}
    for column, own in enumerate(reading.covariate_columns):
        known = ~np.isnan(covariates[:, column])
        if column < n_unjudged or known.all() or known.sum() < _FEWEST_ROWS:
            continue
        if is_label[column] and len(np.unique(covariates[known, column])) > MOST_LABELS:
            continue
        explained = _explained_if_idle(sample.y[known], covariates[known], is_label, column)
        if explained is None:
            continue
        of_margins, of_scores = explained
        # A share of the variance that both variables have in common adds that to their correlation.
        # A regression on the filled covariate removes the square of its known share of that.
        shift = of_margins * (1 - known.mean() ** 2)
        diluted = np.sqrt(of_scores) * (1 - known.mean())
        doubts[own.name] = _Doubt(*(float(_TAU_PER_CORRELATION * d) for d in (shift, diluted)))
    return doubts


def _explained_if_idle(
    y: Array, covariates: Array, is_label: list[bool], column: int
) -> tuple[float, float] | None:
    """The shares that a covariate may explain of the variables' variance and of the scores'.

    None if it matters. It is tested given the others: for a trend, for any curve, and for products
    with their trends.
    """
    others = additive_columns(covariates, is_label)
    own = others.pop(column)
    fixed = Projection(others, len(y))
    residuals = scaled(fixed.residuals(normal_scores(y)) * ~np.isnan(y))
    couples = _some_couples(y.shape[1])
    scores = dependence_scores(residuals, couples)
    if len(couples) > 1:
        scores = np.column_stack([scores, scores.mean(axis=1)])
    margins = np.column_stack([residuals, _apart(residuals, couples), np.abs(residuals)])

    alternatives = [own] if is_label[column] else [own[:, :1], own]
    if others:
        trends = np.column_stack([columns[:, 0] for columns in others])
        alternatives.append(own[:, :1] * trends)
    of_margins = of_scores = 0.0
    for columns in alternatives:
        added = Projection([fixed.residuals(columns)], len(y))
        on_margins = _effect(fixed.residuals(margins), added, fixed.rank)
        on_scores = _effect(fixed.residuals(scores), added, fixed.rank)
        if on_margins.exceeds(_SHARE_OF_MARGINS, _LEVEL_OF_MARGINS / len(alternatives)):
            return None
        if on_scores.exceeds(_SHARE_OF_SCORES, _LEVEL_OF_DEPENDENCE / len(alternatives)):
            return None
        of_margins = max(of_margins, on_margins.share[: y.shape[1]].mean())
        of_scores = max(of_scores, on_scores.share.mean())
    n_effects = own.shape[1] - 1 if is_label[column] else 1
    unseen = _UNSEEN * n_effects / len(y)
    return of_margins + unseen, of_scores + unseen


def _some_couples(n_variables: int) -> Array:
    couples = np.transpose(np.triu_indices(n_variables, 1))
    return couples[:: len(couples) // _MOST_COUPLES + 1]


def _apart(residuals: Array, couples: Array) -> Array:
    """What one variable of each couple has beyond the other. A strong tau rests on that."""
    first = residuals[:, couples[:, 0]]
    second = residuals[:, couples[:, 1]]
    return first - np.sign(np.sum(first * second, axis=0)) * second


def _effect(responses: Array, added: Projection, n_fixed: int) -> _Effect:
    """The F test of the `added` columns, after `n_fixed` others were taken out of both sides."""
    total = np.sum(responses**2, axis=0) + 1e-300
    left = np.sum(added.residuals(responses) ** 2, axis=0) + 1e-300
    n_added = max(added.rank - 1, 1)
    n_free = max(len(responses) - n_fixed - n_added, 1)
    statistic = np.maximum(total - left, 0) / n_added / (left / n_free)
    adjusted_share = 1 - left / total * (n_free + n_added) / n_free
    return _Effect(adjusted_share, special.fdtrc(n_added, n_free, statistic))
