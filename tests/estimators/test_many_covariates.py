"""Many covariates, pooled levels, and the edges of the data."""

import re

import numpy as np
import pandas as pd
import pytest

import ckt_dask as ckt
from tests.estimators.samples import coupled, every_method, model, rms, uniform


def varies_with(fitted):
    return ckt.Result(fitted).summary().lines.get("Varies with")


def test_two_of_twelve_covariates_are_found():
    errors = []
    for seed in range(3):
        Z = np.random.default_rng(seed).normal(size=(3000, 12))
        tau = 0.2 + 0.3 * np.tanh(Z[:, 3]) - 0.25 * np.sin(Z[:, 7])
        fitted = ckt.SplineCKT().fit(Z, coupled(tau, seed) + Z.sum(axis=1, keepdims=True) / 2)
        assert varies_with(fitted) == "z4 and z8"
        errors.append(1000 * rms(fitted.predict(Z), tau) ** 2)
    assert np.mean(errors) < 5


def test_an_interaction_is_found_where_neither_covariate_acts_alone():
    Z = uniform(3000, 6) - 0.5
    fitted = ckt.SplineCKT().fit(Z, coupled(2.5 * Z[:, 1] * Z[:, 4]))
    assert varies_with(fitted) == "z2 and z5"
    assert (ckt.Result(fitted).importance()["pvalue"].iloc[[1, 4]] < 1e-4).all()


def test_a_contrast_allows_for_an_effect_that_was_shrunk_away():
    covered, widths, missed = [], [], 0
    for seed in range(30):
        Z = np.random.default_rng(seed).normal(size=(120, 5))
        result = ckt.Result(ckt.SplineCKT().fit(Z, coupled(0.2 * np.tanh(2 * Z[:, 0]), seed)))
        (found,) = result.contrast({"z1": 1}, {"z1": -1}).itertuples()
        assert found.difference == pytest.approx((found.lower + found.upper) / 2)
        widths.append(found.upper - found.lower)
        covered.append(found.lower <= 0.4 * np.tanh(2) <= found.upper)
        missed += "z1" not in varies_with(result.model)
    assert missed > 5
    assert np.mean(covered) >= 0.85
    # A straight line through these rows alone gives 0.5, and the interval reaches further by as
    # much as the fit has shrunk.
    assert 0.5 < np.median(widths) < 1.7


def test_forty_levels_share_a_curve():
    Z = pd.DataFrame({"z": uniform(4000), "site": (np.arange(4000) % 40).astype(str)})
    tau = 0.5 * np.sin(4 * Z["z"]) + 0.2 * (np.arange(4000) % 2)
    pooled, separate = (
        rms(ckt.SplineCKT(levels=levels).fit(Z, coupled(tau)).predict(Z), tau)
        for levels in ("pooled", "separate")
    )
    assert pooled < 0.07 < 0.1 < separate


def test_hundreds_of_levels_keep_curves_of_their_own():
    site = np.arange(12_000) % 120
    Z = pd.DataFrame({"z": uniform(12_000), "site": site.astype(str)})
    tau = np.where(site % 2, 1, -1) * (Z["z"] - 0.3)
    assert rms(ckt.SplineCKT().fit(Z, coupled(tau)).predict(Z), tau) < 0.12


def test_categories_add_up_to_a_combination_that_never_occurs():
    rng = np.random.default_rng(0)
    Z = pd.DataFrame({"sex": rng.choice(["f", "m"], 6000), "town": rng.choice([*"abc"], 6000)})
    Z = Z[(Z["sex"] == "f") | (Z["town"] != "c")]
    tau = 0.3 * (Z["sex"] == "m") - 0.3 * (Z["town"] == "c") + 0.1 * (Z["town"] == "b")
    result = ckt.Result(ckt.SplineCKT().fit(Z, coupled(tau)))
    (unseen,) = result.table({"sex": "m", "town": "c"}).itertuples()
    assert unseen.extrapolated
    assert unseen.tau == pytest.approx(0, abs=0.08)
    assert len(result.table()) == 5


def test_separate_levels_stay_apart_although_they_are_alike():
    Z = pd.DataFrame({"z": uniform(600), "site": ["a", "b"] * 300})
    at = Z.head(2).assign(z=0.5)
    samples = [coupled(np.zeros(600), seed) for seed in range(8)]
    pooled, separate = (
        np.mean([np.ptp(ckt.SplineCKT(levels=levels).fit(Z, y).predict(at)) for y in samples])
        for levels in ("pooled", "separate")
    )
    assert 0 < pooled < 0.7 * separate


@every_method
def test_a_level_with_no_pairs_borrows_the_others_curve_and_is_marked(method):
    Z = pd.DataFrame({"z": uniform(603), "site": ["a", "b"] * 300 + ["c"] * 3})
    tau = 0.6 - 0.3 * (Z["site"] == "b")
    fitted = model(method).fit(Z, coupled(tau), groups=np.minimum(np.arange(603), 600))
    table = ckt.Result(fitted).table(Z.tail(4))
    assert table["extrapolated"].tolist() == [False, True, True, True]
    assert table["tau"][1:].mean() == pytest.approx(0.45, abs=0.17)


@pytest.mark.parametrize("n_axes", [2, 6])
def test_a_combination_that_no_row_is_near_is_extrapolated(n_axes):
    Z = np.random.default_rng(0).normal(size=(2000, n_axes))
    Z[:, 1] = Z[:, 0] + 0.3 * Z[:, 1]
    result = ckt.Result(
        ckt.LogitCKT(alpha=0).fit(Z, coupled(0.3 * np.tanh(2 * (Z[:, 0] - Z[:, 1]))))
    )
    at = np.pad([[1.0, 1.0], [1.5, -1.5]], [(0, 0), (0, n_axes - 2)])
    assert result.table(at)["extrapolated"].tolist() == [False, True]
    assert not result.table(Z)["extrapolated"].any()
    for line in ("Lowest tau", "Highest tau"):
        place = re.findall(r"z[12] = ([-\d.]+)", result.summary().lines[line])
        assert abs(float(place[0]) - float(place[1])) < 1.6


def test_three_covariates_that_add_up_cannot_all_be_large():
    Z = np.random.default_rng(0).dirichlet([5, 5, 5], 1000)
    result = ckt.Result(ckt.SplineCKT().fit(Z, coupled(np.zeros(1000))))
    assert result.table([[0.3, 0.3, 0.4], [0.4, 0.4, 0.4]])["extrapolated"].tolist() == [0, 1]


def test_a_gap_in_one_covariate_is_extrapolated():
    z = uniform(1000) + 2 * (np.arange(1000) % 2)
    result = ckt.Result(ckt.SplineCKT().fit(z, coupled(np.zeros(1000))))
    assert result.table([0.5, 1.5, 2.5])["extrapolated"].tolist() == [False, True, False]


def test_a_child_as_tall_as_a_tall_adult_is_extrapolated():
    rng = np.random.default_rng(0)
    age = rng.uniform(2, 80, 3000)
    height = np.interp(age, [2, 14, 18], [88, 163, 170]) * rng.normal(1, 0.055, 3000)
    result = ckt.Result(ckt.SplineCKT().fit(np.c_[age, height], coupled(np.zeros(3000))))
    at = [[8, 125], [8, 190], [40, 190], [40, 110]]
    assert result.table(at)["extrapolated"].tolist() == [False, True, False, True]


def test_a_thin_tail_is_marked_and_its_band_widens():
    z = np.random.default_rng(0).lognormal(0, 1.2, 3000)
    result = ckt.Result(ckt.SplineCKT().fit(z, coupled(np.full(3000, 0.3))))
    table = result.table([1, np.quantile(z, 0.99), 0.95 * z.max()])
    width = table["upper"] - table["lower"]
    assert table["extrapolated"].tolist() == [False, False, True]
    assert width[2] > 3 * width[1]
    assert result.table(z)["extrapolated"].mean() < 0.003


def test_a_level_of_four_rows_says_that_it_borrows():
    site = np.r_[np.arange(2000) % 4, [4] * 4].astype(str)
    result = ckt.Result(
        ckt.SplineCKT().fit(pd.DataFrame({"site": site}), coupled(0.6 + 0 * uniform(2004)))
    )
    assert "borrowed from the other levels in site = 4" in result.summary().lines["Small levels"]
    with pytest.warns(UserWarning, match="under 10 rows.*borrowed.*levels='separate'"):
        means = result.average("site")
    # Four rows that all agree have an exact p-value of 2 / 4!.
    assert means["pvalue"].iloc[:4].max() < 1e-10 < 2 / 24 < means["pvalue"].iloc[4]
    assert np.ptp(result.table().iloc[4][["lower", "upper"]]) > 1
