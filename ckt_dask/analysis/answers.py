"""Numbers to publish: averages over the rows, contrasts, and the covariates' importance."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from ckt_dask.analysis.subgroups import Subgroups, numbers_of
from ckt_dask.analysis.table import beside, typed
from ckt_dask.checks import check_level
from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.model.contrasts import Debiaser, WeightedPoints
from ckt_dask.model.domain import FEW_ROWS
from ckt_dask.model.fitted import Fitted, required
from ckt_dask.model.histogram import Histogram
from ckt_dask.model.score_tests import false_discovery_rates
from ckt_dask.model.subgroups import OwnMean
from ckt_dask.rows.tables import Points, concatenate
from ckt_dask.warning import warn

# The most bins of the histogram at which one answer reads the band. The error of leaving the others
# out is in its interval.
_MOST_BINS = 8192
_MOST_COMPARED = 100


@dataclass(frozen=True)
class _Part:
    """A weighted sum of the curve, and the variance from which covariates happened to be drawn.

    A subgroup also has the mean of its `own` rows' scores, unless the fit has no sums for it.
    """

    points: Points
    tau: Array
    weights: Array
    sampling: float
    own: OwnMean | None = None

    def less(self, other: "_Part") -> "_Part":
        points, tau = concatenate([self.points, other.points]), np.append(self.tau, other.tau)
        weights = np.append(self.weights, -other.weights)
        return _Part(points, tau, weights, self.sampling + other.sampling)


@dataclass(frozen=True)
class _Sample:
    """Some `bins` of the histogram, each with its `share` of a mean.

    `squares` turns the bins' squared departures from that mean into its variance.
    """

    bins: Array
    share: Array
    squares: Array

    @classmethod
    def of(
        cls, histogram: Histogram, bins: Array, inside: Array | None = None, every_bin: bool = False
    ) -> "_Sample":
        """Each bin counts by the share of it that is `inside`."""
        step = 1 if every_bin else ceil(len(bins) / _MOST_BINS)
        bins = bins[::step]
        inside = np.ones(1) if inside is None else inside[::step]
        weight = inside * histogram.weight[bins]
        # Other rows would have had other covariates, and so would other bins.
        squares = (inside * histogram.squares[bins] + (step - 1) * weight**2) / step
        return cls(bins, weight / weight.sum(), squares / weight.sum() ** 2)

    def part(self, points: Points, tau: Array, signs: Sequence[float] = (1.0,)) -> _Part:
        """The mean of a signed sum of taus. The `points` run through the bins for each sign."""
        each = np.array(signs) @ tau.reshape(len(signs), -1)
        sampling = self.squares @ (each - self.share @ each) ** 2
        return _Part(points, tau, np.outer(signs, self.share).ravel(), float(sampling))


def average(fitted: Fitted, by: Any, level: float, bins: Any = None) -> pd.DataFrame:
    check_level(level)
    subgroups, fitted = Subgroups.of(fitted, by, bins), fitted.portable()
    parts = _parts(fitted, subgroups)
    if subgroups.asked:
        _warn_if_borrowed(fitted, parts)
    answers = _means(fitted, parts, subgroups.asked, level)
    return beside(
        subgroups.labels, answers if bins is None else answers.assign(rows=subgroups.rows)
    )


def subgroup_means(
    fitted: Fitted, subgroups: Subgroups, level: float, held: Mapping[int, float]
) -> pd.DataFrame:
    """As `average` has them. With some axes `held` at values, they are the default curve's."""
    fitted = fitted.portable()
    return _means(fitted, _parts(fitted, subgroups, held), [*subgroups.asked, *held], level)


def own_means(fitted: Fitted, subgroups: Subgroups) -> list[OwnMean]:
    """What `average` and `differences` rest on."""
    fitted = fitted.portable()
    required(fitted.band, "intervals")
    parts = _parts(fitted, subgroups)
    return [part.own or _of_curve(fitted, part, subgroups.asked) for part in parts]


def differences(fitted: Fitted, by: Any, level: float, bins: Any) -> pd.DataFrame:
    check_level(level)
    subgroups, fitted = Subgroups.of(fitted, by, bins), fitted.portable()
    if not 2 <= (count := len(subgroups.members)) <= _MOST_COMPARED:
        raise InputError(
            f"by={by!r} makes {count:,} subgroup(s), and from 2 to {_MOST_COMPARED} can be "
            "compared. Name a covariate, with bins (--bins) if it has many values."
        )
    parts, (first, second) = _parts(fitted, subgroups), np.triu_indices(count, 1)
    _warn_if_borrowed(fitted, parts)
    both = zip(first, second, strict=True)
    rows = [_difference(fitted, parts[i], parts[j], subgroups.asked, level) for i, j in both]
    table = _changes(fitted, rows)
    labels = subgroups.labels
    names = (
        labels.iloc[:, 0] if labels.shape[1] == 1 else pd.Series([*labels.itertuples(False, None)])
    )
    table.insert(0, "first", names.array[first])
    table.insert(1, "second", names.array[second])
    return table.assign(qvalue=false_discovery_rates(table["pvalue"].to_numpy()))


def _parts(
    fitted: Fitted, subgroups: Subgroups, held: Mapping[int, float] | None = None
) -> list[_Part]:
    histogram = required(fitted.domain.histogram, "averages")
    points = histogram.points_with(held or {})
    tau = _with_default_curve(fitted).evaluate(points, None)[0]
    has_sums = fitted.residuals is not None and not held
    parts = []
    for bins, inside, selection in zip(
        subgroups.members, subgroups.shares, subgroups.selections, strict=True
    ):
        sample = _Sample.of(histogram, bins, inside, every_bin=has_sums)
        part = sample.part(points.take(sample.bins), tau[sample.bins])
        if has_sums and (own := fitted.own_mean(selection, part.points, part.tau, part.weights)):
            part = replace(part, own=own.widened(part.sampling))
        parts.append(part)
    return parts


def _means(
    fitted: Fitted, parts: list[_Part], asked: Collection[int], level: float
) -> pd.DataFrame:
    rows = [_mean(fitted, part, asked, level) for part in parts]
    measure = fitted.measure
    table = pd.DataFrame(rows, columns=[measure.column, "lower", "upper", "pvalue"], dtype=float)
    table.iloc[:, :3] = measure.shown(table.iloc[:, :3])
    return table


def _changes(fitted: Fitted, rows: list[list[float]]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=["difference", "lower", "upper", "pvalue"], dtype=float)
    table.iloc[:, :3] *= fitted.measure.unit
    return table


def _mean(fitted: Fitted, part: _Part, asked: Collection[int], level: float) -> list[float]:
    if part.own is None:
        return _answer(fitted, part, asked, level)
    return [part.own.tau, *part.own.interval(level)]


def _difference(
    fitted: Fitted, first: _Part, second: _Part, asked: Collection[int], level: float
) -> list[float]:
    if first.own is None and second.own is None:
        return _answer(fitted, first.less(second), asked, level, most=2)
    one, other = (part.own or _of_curve(fitted, part, asked) for part in (first, second))
    return [one.tau - other.tau, *one.less(other, level)]


def _of_curve(fitted: Fitted, part: _Part, asked: Collection[int]) -> OwnMean:
    """The curve's mean and its error, for a subgroup with too few rows for sums of its own."""
    assert fitted.band is not None
    (error,) = fitted.combine(part.points, part.tau, part.weights[None], asked)[1]
    tau = float(part.weights @ part.tau)
    return OwnMean(tau, 0, 0, error**2 + part.sampling, 0, np.inf, fitted.band.degrees_of_freedom)


def contrast(fitted: Fitted, at: Any, versus: Any, level: float) -> pd.DataFrame:
    check_level(level)
    histogram = required(fitted.domain.histogram, "contrasts")
    sides, asked = [], set()
    for sign, name, values in ((1.0, "at", at), (-1.0, "versus", versus)):
        if not isinstance(values, Mapping) or any(
            np.ndim(v) or pd.isna(v) for v in values.values()
        ):
            raise InputError(
                f"{name}={values!r} is not valid. Pass a dict with one value for each of some "
                "covariates, such as {'age': 40}."
            )
        sides.append((sign, {str(key): value for key, value in values.items()}))
        asked |= {*numbers_of(fitted.covariates, list(sides[-1][1]), name)}
    fitted = fitted.portable()
    sample = _Sample.of(histogram, np.arange(len(histogram.level)))
    part = _part(_with_default_curve(fitted), sample, sides)
    _warn_if_borrowed(fitted, [part])
    if fitted.residuals is None or not asked:
        answer = _answer(fitted, part, asked, level, most=2)
    else:
        answer = _debiased(fitted, part, sample, asked, level)
    return _changes(fitted, [answer])


def _debiased(
    fitted: Fitted, part: _Part, sample: _Sample, asked: Collection[int], level: float
) -> list[float]:
    """As `_answer`, for a contrast of the default's curve over this `sample`."""
    assert fitted.residuals is not None
    assert fitted.band is not None
    rows = _part(_with_default_curve(fitted), sample, [(1.0, {})])
    histogram = required(fitted.domain.histogram, "contrasts")
    labels = fitted.covariates.completed().level_codes()
    debiaser = Debiaser(fitted.residuals, histogram, labels, len(fitted.covariates.numeric))
    contrast, mean = (WeightedPoints(own.points, own.tau, own.weights) for own in (part, rows))
    correction = debiaser.correction(contrast, mean, sample.bins, asked)

    left_over = part.less(_Part(*correction.undone, sampling=0.0))
    (of_curve,) = fitted.combine(left_over.points, left_over.tau, left_over.weights[None], asked)[1]
    error = np.sqrt(of_curve**2 + correction.variance + part.sampling)
    estimate = float(np.clip(part.weights @ part.tau + correction.shift, -2, 2))
    degrees_of_freedom = min(fitted.band.degrees_of_freedom, correction.degrees_of_freedom)
    band = replace(fitted.band, degrees_of_freedom=degrees_of_freedom)
    lower, upper, pvalue = band.of_sum(estimate, error, level)
    return [estimate, max(lower, -2), min(upper, 2), pvalue]


def _with_default_curve(fitted: Fitted) -> Fitted:
    """The scores' residuals are around that curve, whatever the method."""
    return replace(fitted, curve=fitted.residuals.curve) if fitted.residuals else fitted


def importance(fitted: Fitted) -> pd.DataFrame:
    share, pvalue = required(fitted.tests.importance, "the covariates' importance")
    covariates = fitted.covariates
    names = [column.name for column in covariates.numeric + covariates.categorical]
    table = pd.DataFrame({"share": share, "pvalue": pvalue}, pd.Index(names, name="covariate"))
    return table.loc[[column.name for column in covariates.columns]]


def _part(fitted: Fitted, sample: _Sample, sides: list[tuple[float, dict[str, Any]]]) -> _Part:
    """The sample's mean of a signed sum of taus, each with some covariates set to values."""
    rows = required(fitted.domain.histogram, "averages").points.take(sample.bins)
    points = concatenate([_moved(fitted, rows, values, sample.share) for _, values in sides])
    return sample.part(points, fitted.evaluate(points, None)[0], [sign for sign, _ in sides])


def _answer(
    fitted: Fitted, part: _Part, asked: Collection[int], level: float, most: int = 1
) -> list[float]:
    """The estimate, the ends of its interval, and the p-value of 0. A mean is at `most` 1."""
    estimate = float(part.weights @ part.tau)
    if fitted.band is None:
        return [estimate, np.nan, np.nan, np.nan]
    (centre,), (error,) = fitted.combine(part.points, part.tau, part.weights[None], asked)
    answer = fitted.band.of_mean if most == 1 else fitted.band.of_sum
    lower, upper, pvalue = answer(centre, np.sqrt(error**2 + part.sampling), level)
    lower, upper = np.clip([min(lower, estimate), max(upper, estimate)], -most, most)
    return [estimate, float(lower), float(upper), pvalue]


def _is_borrowed(fitted: Fitted, part: _Part) -> bool:
    """Whether most of the rows on either side of a sum are in levels that borrow their curve."""
    if part.own is not None or fitted.domain.borrowed is None:
        return False
    borrows = fitted.domain.borrowed[part.points.level] > 0
    return bool(max(part.weights.clip(0) @ borrows, -part.weights.clip(max=0) @ borrows) > 0.5)


def _warn_if_borrowed(fitted: Fitted, parts: list[_Part]) -> None:
    if any(_is_borrowed(fitted, part) for part in parts):
        warn(
            f"Some of these rows are in a level with under {FEW_ROWS} rows, whose tau is mostly "
            "borrowed from the other levels. Its interval is that of its own few rows. Merge such "
            "levels, or use levels='separate' for their own tau.",
        )


def _moved(fitted: Fitted, rows: Points, values: dict[str, Any], share: Array) -> Points:
    """The rows, with some of their covariates set to these values."""
    if not values:
        return rows
    covariates = fitted.covariates
    frame = covariates.decode(rows)
    for column in covariates.columns:
        if column.name in values:
            frame[column.name] = typed(pd.Series([values[column.name]]), column).iloc[0]
    points = covariates.points(covariates.read(frame))
    if (far := share @ fitted.extrapolated(points)) > 0.5:
        warn(
            f"With {values}, {far:.0%} of the rows would lie where no row does, so tau there is "
            "extrapolated. Compare values that the data have.",
        )
    return points
