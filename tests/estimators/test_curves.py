"""Every estimator finds a known curve, whatever the pairs and the kinds of covariate."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.stats import kendalltau

import ckt_dask as ckt
from ckt_dask.datasets import simulate, true_tau
from tests.estimators.samples import GRID, MODELS, coupled, every_method, model, rms, uniform

TRUTH = true_tau("reference", GRID)
PAIRED = [method for method in MODELS if method != "kernel"]


@pytest.mark.parametrize(
    ("pairs", "n"), [("nearby", 3000), ("all", 3000), ("consecutive", 1_000_000)]
)
@pytest.mark.parametrize("method", PAIRED)
def test_the_reference_curve(method, pairs, n):
    # A constant is 0.22 away.
    assert rms(model(method, pairs=pairs).fit(*simulate(n=n)).predict(GRID), TRUTH) < 0.09


@every_method
def test_two_covariates(method):
    Z, at = uniform(4000, 2), uniform(200, 2, seed=1)
    fitted = model(method).fit(Z, coupled(0.6 * (Z[:, 0] - Z[:, 1])))
    assert rms(fitted.predict(at), 0.6 * (at[:, 0] - at[:, 1])) < 0.12


def test_the_spline_finds_an_interaction_among_three_covariates():
    Z, at = uniform(8000, 3) - 0.5, uniform(200, 3, seed=1) - 0.5
    fitted = ckt.SplineCKT().fit(Z, coupled(3 * Z[:, 0] * Z[:, 2]))
    assert rms(fitted.predict(at), 3 * at[:, 0] * at[:, 2]) < 0.07


@every_method
def test_a_date_and_a_category(method):
    u, city = uniform(4000), np.array(["Oslo", "Lima"] * 2000)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta((u * 1000).astype(int), "D")
    Z, tau = (
        pd.DataFrame({"city": city, "day": days}),
        np.where(city == "Oslo", 0.3, -0.6) + 0.4 * u,
    )
    assert rms(model(method).fit(Z, coupled(tau)).predict(Z[["day", "city"]]), tau) < 0.09


@every_method
def test_categories_alone(method):
    level = np.arange(3000) % 3
    y = coupled(np.array([-0.5, 0.1, 0.6])[level])
    fitted = model(method).fit(pd.Series(pd.Categorical(level)), y)
    expected = [kendalltau(*y[level == at].T).statistic for at in range(3)]
    np.testing.assert_allclose(fitted.predict([0, 1, 2]), expected, atol=0.04)


@every_method
def test_a_cyclic_covariate_wraps(method):
    hour = 24 * uniform(3000)
    fitted = model(method, cyclic={0: 24}).fit(hour, coupled(0.5 * np.cos(hour * np.pi / 12)))
    assert rms(fitted.predict(24 * GRID), 0.5 * np.cos(2 * np.pi * GRID)) < 0.1
    np.testing.assert_allclose(fitted.predict([-3, 45]), fitted.predict([21, 21]))


@pytest.mark.parametrize("method", [*PAIRED[:8], "auto"])
def test_a_very_skewed_covariate(method):
    u = uniform(3000)
    fitted = model(method).fit(np.exp(10 * u), coupled(3 * u * (1 - u)))
    assert rms(fitted.predict(np.exp(10 * GRID)), TRUTH) < 0.09


@every_method
def test_weights_choose_the_population(method):
    first = np.arange(3000) % 2 == 0
    data = uniform(3000), coupled(np.where(first, 0.6, -0.6))
    fitted = model(method).fit(*data, sample_weight=np.where(first, 1e6, 1.0))
    assert rms(fitted.predict(GRID), 0.6) < 0.07


@pytest.mark.parametrize("method", ["spline", "tree", "knn"])
def test_equal_weights_are_no_weights(method):
    Z, y = simulate(n=1500)
    weighted = model(method).fit(Z, y, sample_weight=np.full(len(Z), 7.0))
    np.testing.assert_array_equal(weighted.predict(GRID), model(method).fit(Z, y).predict(GRID))


@every_method
def test_copies_within_a_group_do_not_pair(method):
    # Each row's copies lie on a rising line, so pairs of copies would all be concordant.
    rows, step = np.repeat(np.arange(600), 8), 1e-6 * np.tile(np.arange(8), 600)
    Z, y = uniform(600)[rows] + step, coupled(np.full(600, -0.4))[rows] + step[:, None]
    assert abs(model(method).fit(Z, y, groups=rows).predict(GRID).mean() + 0.4) < 0.07


@pytest.mark.parametrize("max_cells", ["auto", None])
@every_method
def test_tau_b_is_scipys(method, max_cells):
    Z = np.arange(2400) % 2
    y = coupled(np.where(Z, 0.6, -0.3))
    y = np.column_stack([np.round(y[:, 0]), y[:, 1] > np.where(Z, 0, 0.7)])
    fitted = model(method, ties="b", max_cells=max_cells).fit(Z, y)
    expected = [kendalltau(*y[at == Z].T).statistic for at in (0, 1)]
    np.testing.assert_allclose(fitted.predict([0, 1]), expected, atol=0.05)


@every_method
def test_chunks_and_blocks_leave_the_curve_alone(method):
    Z, y = simulate()
    whole = model(method).fit(Z, y).predict(GRID)
    with dask.config.set({"ckt.block-rows": 700}):
        cut = model(method).fit(da.from_array(Z, 411), da.from_array(y, (1000, 1))).predict(GRID)
    np.testing.assert_allclose(cut, whole, atol=1e-3)


@pytest.mark.parametrize("method", PAIRED)
def test_blocks_leave_the_curve_of_all_pairs_alone(method):
    Z, y = simulate()
    whole = model(method, pairs="all").fit(Z, y).predict(GRID)
    with dask.config.set({"ckt.block-rows": 700}):
        np.testing.assert_allclose(
            model(method, pairs="all").fit(Z, y).predict(GRID), whole, atol=1e-3
        )


@pytest.mark.parametrize("pairs", ["nearby", "all"])
@pytest.mark.parametrize("method", ["logit", "probit", "spline"])
def test_pooling_barely_moves_the_curve(method, pairs):
    pooled, exact = (
        model(method, pairs=pairs, max_cells=c).fit(*simulate()) for c in ("auto", None)
    )
    np.testing.assert_allclose(pooled.predict(GRID), exact.predict(GRID), atol=0.01)


@every_method
def test_perfect_concordance_and_far_queries(method):
    x = uniform(300, seed=1)
    tau = (
        model(method)
        .fit(uniform(300), np.column_stack([x, x**3]))
        .predict([-1e9, 0.5, 1e9, np.nan])
    )
    assert ((tau[:3] > 0.97) & (tau[:3] <= 1)).all()
    assert np.isnan(tau[3])


def test_auto_finds_a_jump_that_the_spline_blurs():
    Z = uniform(3000)
    y, truth = coupled(0.7 - 0.9 * (Z > 0.3)), 0.7 - 0.9 * (GRID > 0.3)
    auto = ckt.AutoCKT().fit(Z, y)
    assert auto.choice_ in ("spline with jumps", "random walk with jumps", "networks")
    assert ckt.Result(auto).breaks()["at"].tolist() == pytest.approx([0.3], abs=0.01)
    assert sum(auto.weights_.values()) == pytest.approx(1)
    assert rms(auto.predict(GRID), truth) < 0.7 * rms(
        ckt.SplineCKT(jumps=False).fit(Z, y).predict(GRID), truth
    )


def test_auto_follows_rough_curves_with_its_random_walk():
    knots = np.linspace(0, 1, 200)
    shares = []
    for seed in range(6):
        path = np.random.default_rng([seed, 1]).normal(size=len(knots)).cumsum()
        heights = 1.4 * (path - path.min()) / np.ptp(path) - 0.7
        Z = uniform(10_000, seed=seed)
        auto = ckt.AutoCKT().fit(Z, coupled(np.interp(Z, knots, heights)))
        shares.append(auto.weights_["random walk with jumps"])
    # It starts from about a tenth.
    assert np.mean(shares) > 0.3


def test_auto_finds_a_jump_in_one_corner():
    Z, at = uniform(12_000, 2), uniform(500, 2, seed=1)
    y, truth = coupled(-0.6 * (Z < 0.45).all(axis=1)), -0.6 * (at < 0.45).all(axis=1)
    auto = ckt.AutoCKT().fit(Z, y)
    assert auto.choice_ == "tree"
    assert rms(auto.predict(at), truth) < 0.8 * rms(ckt.SplineCKT().fit(Z, y).predict(at), truth)


def test_auto_prefers_taus_own_scale_for_a_line_that_nears_the_bounds():
    Z = uniform(20_000)
    auto = ckt.AutoCKT().fit(Z, coupled(1.9 * Z - 0.95))
    assert auto.choice_ == "spline on tau's scale"
    assert rms(auto.predict(GRID), 1.9 * GRID - 0.95) < 0.012
    assert np.abs(auto.predict([-50, 50])).max() <= 1


def test_subsamples_of_rows_differ_more_than_those_of_pairs():
    def spread(resample):
        one_leaf = ckt.ForestCKT(n_estimators=1, resample=resample)
        data = uniform(3000), coupled(np.zeros(3000))
        return np.std(
            [one_leaf.set_params(random_state=s).fit(*data).predict(GRID).mean() for s in range(12)]
        )

    assert spread("rows") > 2 * spread("pairs")


def test_lepskis_rule_as_printed_takes_fewer_neighbours():
    rows, pairs = (
        ckt.KNeighborsCKT(lepski_size=size).fit(*simulate()) for size in ("rows", "pairs")
    )
    assert pairs.n_neighbors_.mean() < rows.n_neighbors_.mean() / 2


def test_lepskis_rule_on_subsamples():
    assert rms(ckt.KNeighborsCKT(n_estimators=4).fit(*simulate()).predict(GRID), TRUTH) < 0.06


def test_the_kernel_on_several_lanes():
    assert rms(ckt.KernelCKT().fit(*simulate(n=140_000)).predict(GRID), TRUTH) < 0.012


def test_more_smoothing_gives_fewer_degrees_of_freedom():
    rough, straight = (ckt.SplineCKT(amount).fit(*simulate()).edf_ for amount in (1e-6, 100))
    assert rough > 15
    assert straight == pytest.approx(2, abs=0.05)
