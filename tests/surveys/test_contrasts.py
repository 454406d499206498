"""A design's contrasts have the textbook's sum of squares."""

import numpy as np
import pytest

from ckt_dask.rows.sampling.contrasts import MOST_CONTRASTS, StratifiedDesign


def by_contrasts(sizes, totals):
    design = StratifiedDesign.of(sizes, "stratum", rows_are_units=False)
    sums = design.members(np.arange(len(totals))) @ totals
    return np.sum(sums[: design.n_contrasts] ** 2)


def by_textbook(sizes, totals):
    variance = 0.0
    for own in np.split(totals, np.cumsum(sizes)[:-1]):
        variance += own[0] ** 2 if len(own) == 1 else len(own) * own.var(ddof=1)
    return variance


@pytest.mark.parametrize(
    "sizes", [[2] * 9, [1, 2, 3, 5, 8, 1, 37], [1, 1, 1], [MOST_CONTRASTS + 1]]
)
def test_the_squares_add_up_to_the_stratified_variance(sizes):
    sizes = np.array(sizes)
    totals = np.random.default_rng(0).normal(3, 1, sizes.sum())
    assert by_contrasts(sizes, totals) == pytest.approx(by_textbook(sizes, totals))


@pytest.mark.parametrize("sizes", [[2] * 3000, [3, 2000, 7, 900]])
def test_more_contrasts_than_are_kept_leave_it_unbiased(sizes):
    sizes, rng = np.array(sizes), np.random.default_rng(0)
    ratios = []
    for _ in range(60):
        totals = np.repeat(10 * rng.normal(size=len(sizes)), sizes) + rng.normal(size=sizes.sum())
        ratios.append(by_contrasts(sizes, totals) / by_textbook(sizes, totals))
    assert np.mean(ratios) == pytest.approx(1, abs=0.025)
    assert np.std(ratios) < 0.08
