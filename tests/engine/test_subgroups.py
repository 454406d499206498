"""A subgroup is its own rows, and faint effects and small labels stay within their bands."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ckt_dask import datasets, estimate
from tests.engine.tables import AB, covers, table_of, width
from tests.estimators.samples import GRID, coupled, uniform


def frame(y, **covariates):
    return pd.DataFrame(y, columns=list(AB)).assign(**covariates)


def with_odd_label(n_numbers, seed):
    """Forty of 2,000 rows have a tau that is 0.4 lower."""
    site = np.where(np.arange(2000) < 40, 0, 1 + np.arange(2000) % 5)
    numbers = pd.DataFrame(uniform(2000, n_numbers, seed=seed)).add_prefix("z")
    table = frame(coupled(np.where(site, 0.5, 0.1), seed), site=site.astype(str)).join(numbers)
    return table, ["site", *numbers]


@pytest.mark.parametrize("n_numbers", [0, 1, 2, 10])
def test_a_labels_average_is_the_plain_tau_of_its_rows(n_numbers):
    table, names = with_odd_label(n_numbers, seed=0)
    found = estimate(table, AB, names).average("site")
    plain = [stats.kendalltau(own["a"], own["b"]).statistic for _, own in table.groupby("site")]
    assert (np.abs(found["tau"] - plain) < 0.3 * width(found)).all()
    error = np.array([0.66, *[0.5] * 5]) / np.sqrt(table.groupby("site").size().to_numpy())
    ratios = width(found) / (2 * 1.96 * error)
    np.testing.assert_allclose(ratios[1:], 1, atol=0.2)
    # With one numeric covariate the small label's rows have only their few neighbours.
    assert 0.8 < ratios[0] < (1.6 if n_numbers == 1 else 1.3)


@pytest.mark.parametrize("n_numbers", [0, 1, 3])
def test_the_band_holds_a_small_label_that_differs(n_numbers):
    ends = []
    for seed in range(20):
        table, names = with_odd_label(n_numbers, seed)
        ends.append(estimate(table, AB, names).table(table[names][:40]))
    ends = pd.concat(ends)
    assert covers(ends, 0.1).mean() > 0.85
    # Forty rows by themselves give 0.42, and more if they pair only with their neighbours.
    assert 0.35 < np.median(width(ends)) < (0.85 if n_numbers == 1 else 0.65)


def test_the_band_holds_a_faint_wave():
    ends = []
    truth = 0.3 + 0.07 * np.sin(2 * np.pi * GRID)
    for seed in range(40):
        z = uniform(1000, seed=seed)
        table = frame(coupled(0.3 + 0.07 * np.sin(2 * np.pi * z), seed), z=z)
        ends.append(estimate(table, AB, "z").table(GRID))
    assert np.mean([covers(own, truth) for own in ends]) > 0.88
    assert np.mean([width(own) for own in ends]) < 0.18


def test_the_band_holds_along_a_covariate_with_heavy_tails():
    ends = []
    for seed in range(12):
        u = uniform(3000, seed=seed)
        table = frame(coupled(3 * u * (1 - u), seed), z=stats.t.ppf(u, 2))
        ends.append(estimate(table, AB, "z").table(stats.t.ppf(GRID, 2)))
    assert np.mean([covers(own, 3 * GRID * (1 - GRID)) for own in ends]) > 0.91
    assert np.mean([width(own) for own in ends]) < 0.14


def test_the_band_holds_where_many_covariates_each_matter_a_little():
    covered, widths = [], []
    for seed in range(8):
        z = pd.DataFrame(uniform(2000, 8, seed=seed)).add_prefix("z")
        truth = 0.3 + 0.04 * np.sin(4 * z + np.arange(8)).sum(axis=1)
        ends = estimate(frame(coupled(truth, seed)).join(z), AB, list(z)).table(z)
        covered.append(covers(ends, truth))
        widths.append(width(ends))
    assert np.mean(covered) > 0.88
    assert np.mean(widths) < 0.27


def test_a_marker_that_tells_more_in_the_young():
    rng = np.random.default_rng(0)
    age = rng.integers(21, 60, 700)
    ill = rng.random(700) < 0.15 + (age - 21) / 80
    marker = rng.normal(size=700) + ill * np.where(age <= 30, 1.3, 0.2)
    table = pd.DataFrame({"ill": ill, "marker": marker, "age": age})
    result = estimate(table, ("ill", "marker"), "age", measure="somers")
    found = result.differences("age", bins=[20, 30, 60]).iloc[0]
    older, young = (
        stats.somersd(own["ill"], own["marker"]).statistic for _, own in table.groupby(age <= 30)
    )
    assert found["difference"] == pytest.approx(young - older, abs=0.07)
    assert found["pvalue"] < 0.01


def test_rows_that_ties_leave_no_weight_do_not_widen_an_average():
    table, names = table_of(3000, shift=1)
    table[list(AB)] = table[list(AB)].round().clip(lower=0)
    assert 0.04 < width(estimate(table, AB, names).average())[0] < 0.15


def test_a_doubtful_step_is_drawn_by_its_chance():
    """Four years of weather hint at a cliff in October, and no three of them do."""
    weather = datasets.load_weather()
    asked = ("temp_max", "precipitation"), ["day_of_year", "location"]
    at = {"day_of_year": np.arange(255, 315, 5), "location": "Seattle"}
    whole = estimate(weather, *asked, time="date").table(at)
    assert whole["tau"].diff().max() < 0.3
    for year in range(2012, 2016):
        others = estimate(weather[weather["date"].dt.year != year], *asked, time="date")
        assert covers(whole, others.table(at)["tau"]).all()


def test_bins_of_a_cycle_with_negative_values_keep_their_rows():
    angle = 360 * uniform(3000) - 180
    table = frame(coupled(0.3 + 0.3 * np.sin(np.radians(angle))), angle=angle)
    edges = [-180, -90, 0, 90, 180]
    found = estimate(table, AB, "angle", cyclic={"angle": 360}).average("angle", bins=edges)
    np.testing.assert_allclose(found["rows"], np.histogram(angle, edges)[0], atol=10)
    np.testing.assert_allclose(found["tau"], [0.11, 0.11, 0.49, 0.49], atol=0.07)


@pytest.mark.parametrize("n_rows", [3000, 300_000])
def test_bins_of_a_thin_tail_are_not_empty(n_rows):
    z = np.random.default_rng(0).lognormal(0, 1.5, n_rows)
    edges = [0, *np.sort(z)[[-200, -30]], np.inf]
    found = estimate(frame(coupled(np.full(n_rows, 0.3)), z=z), AB, "z").average("z", bins=edges)
    np.testing.assert_allclose(found["rows"][1:], [170, 29], rtol=0.5)
    assert covers(found, 0.3).all()
    assert width(found)[0] < 0.06


def test_a_contrast_of_labels_alone_is_the_difference_of_their_own_taus():
    rng = np.random.default_rng(0)
    sex = rng.choice(["f", "m"], 600)
    x = rng.normal(size=600)
    table = pd.DataFrame({"x": x, "y": (sex == "f") * x + rng.normal(size=600), "sex": sex})
    taus = [own[["x", "y"]].corr("kendall").iloc[0, 1] for _, own in table.groupby("sex")]
    contrast = estimate(table, ("x", "y"), "sex").contrast({"sex": "f"}, {"sex": "m"})
    assert contrast["difference"][0] == pytest.approx(taus[0] - taus[1], abs=1e-3)


@pytest.mark.parametrize("measure", ["kendall", "spearman", "somers"])
def test_a_label_in_which_a_variable_is_constant_adds_nothing_to_the_mean(measure):
    rng = np.random.default_rng(0)
    sex = np.repeat(["f", "m"], 1500)
    outcome = 1 * (sex == "f") * (rng.random(3000) < 0.2)
    table = pd.DataFrame({"a": outcome, "b": rng.normal(size=3000), "sex": sex})
    mean = estimate(table, ("a", "b"), "sex", measure=measure).average().iloc[0, 0]
    alone = estimate(table[:1500], ("a", "b"), measure=measure).average().iloc[0, 0]
    assert mean == pytest.approx(alone, abs=0.002)


def test_a_pvalue_agrees_with_its_interval_where_a_few_rows_carry_it():
    for seed in range(20):
        marker = np.random.default_rng(seed).normal(size=120)
        event = 1 * (marker > np.sort(marker)[-4 - seed % 4])
        mean = estimate(pd.DataFrame({"a": event, "b": marker}), ("a", "b")).average().iloc[0]
        assert (mean["pvalue"] < 0.05) == (mean["lower"] > 0)
