"""Awkward input, through whole fits."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest

from ckt_dask import AllPairs, ConsecutivePairs, LogitCKT, NearbyPairs, SplineCKT
from ckt_dask.estimators.base import fitted_of
from ckt_dask.execution.runner import Runner
from tests.pairs.cases import blocks_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
GRID = np.linspace(0.05, 0.95, 19)
MODES = ["nearby", "all", "consecutive"]


def rows(n=1000):
    rng = np.random.default_rng(0)
    z, x, noise = rng.random(n), rng.normal(size=n), rng.normal(size=n)
    return z, np.column_stack([x, 2 * z * x + noise])


@pytest.fixture(params=[LogitCKT, SplineCKT])
def method(request):
    return request.param


def test_rows_with_missing_values_are_dropped_and_counted(method):
    z, y = rows()
    z[-10:], y[-30:-5, 1] = np.nan, np.nan
    model = method().fit(z, y)
    assert (model.n_rows_, fitted_of(model).counts.n_input) == (970, 1000)
    whole = method().fit(z[:970], y[:970])
    np.testing.assert_allclose(model.predict(GRID), whole.predict(GRID), atol=1e-9)
    assert np.isnan(model.predict([np.nan, 0.5])).tolist() == [True, False]


@pytest.mark.parametrize("pairs", MODES)
def test_infinity_in_y_is_an_extreme_value(method, pairs):
    z, y = rows()
    y[::40, 0], y[7::40, 1] = np.inf, -np.inf
    curves = [method(pairs=pairs).fit(z, v).predict(GRID) for v in (y, y.clip(-50, 50))]
    np.testing.assert_array_equal(*curves)


def refusals():
    z, y = rows(200)
    named, one = pd.DataFrame(y, columns=["rain", "wind"]), np.ones(200)
    age = pd.DataFrame({"age": z})
    # X1 varies, but not between rows that are near in z.
    apart = z + np.floor(4 * z), np.c_[np.floor(4 * z) % 2, y[:, 1]]
    return {
        "infinite z": ((age.replace(z[3], np.inf), y), {}, r"'age' holds infinity.*Drop"),
        "lazy infinite z": ((da.from_array(np.append(z[1:], -np.inf), 50), y), {}, "infinity"),
        "constant y": ((z, named.assign(wind=2)), {}, r"'wind' is constant.*Choose"),
        "constant z": ((age.assign(site=1), y), {}, r"'site' is constant.*Leave it out"),
        "one level": ((age.assign(site="a"), y), {}, r"'site' is constant.*Leave it out"),
        "few rows": ((z[:3], y[:3]), {}, r"too few rows: 3.*Pass more rows"),
        "no rows": ((z[:0], y[:0]), {}, r"too few rows: 0.*Pass more rows"),
        "all missing": ((z * np.nan, y), {}, r"too few rows: 0.*in 'z'.*missing values"),
        "no levels": ((age.assign(site=None), y), {}, r"too few rows: 0.*'site'.*missing values"),
        "empty variable": ((z, named.assign(wind=np.nan)), {}, r"0 of the 200.*'wind'.*Fill in"),
        "zero weights": ((z, y, 0 * one), {}, r"too few rows.*weight above zero"),
        "negative weight": ((z, y, -one), {}, r"sample_weight holds -1.*0 or more"),
        "lengths": ((z, y[:150]), {}, r"200 rows but y has 150.*same rows"),
        "lazy lengths": ((z, y, da.ones(9, chunks=4)), {}, r"sample_weight has 9.*same rows"),
        "one variable": ((z, y[:, 0]), {}, r"y has 1 column.*\(n, 2\)"),
        "scalar y": ((z, np.array(1.0)), {}, r"y has .*\(n, 2\)"),
        "ragged y": ((z[:2], [[1, 2], [3]]), {}, r"y .*length.*Pass"),
        "text": ((z, named.assign(rain="wet")), {}, r"'rain' must hold numbers.*Convert"),
        "narrow window": ((z, y), {"pairs": AllPairs(1e-12)}, r"no pairs.*raise bandwidth"),
        "far apart": ((z, y), {"pairs": ConsecutivePairs(1e-9)}, r"no pairs.*raise bandwidth"),
        "short reach": ((z, y), {"pairs": NearbyPairs(3, 1e-12)}, r"no pairs.*raise max_dist"),
        "long lag": ((z, y), {"pairs": NearbyPairs(min_lag=500)}, r"no pairs.*lower min_lag"),
        "one group": ((z, y, None, one), {}, r"no pairs.*several groups"),
        "lone rows": ((z.astype(str), y), {}, r"no pairs.*merge levels"),
        "all tied": (apart, {"ties": "drop", "pairs": AllPairs(0.01)}, r"Every pair is tied.*'a'"),
        "all tied b": (apart, {"pairs": AllPairs(0.01)}, r"Every pair is tied.*'a'"),
        "widths": ((z, y), {"pairs": AllPairs([1, 2])}, r"2 values.*one for each"),
        "overlap": ((z, y), {"pairs": AllPairs(0.6), "cyclic": {0: 1}}, r"half the period.*Lower"),
        "cyclic name": ((age, y), {"cyclic": {"day": 7}}, r"'day'.*Use one of \['age'\]"),
    }


@pytest.mark.parametrize("case", refusals())
def test_a_refusal_gives_the_cause_and_the_remedy(method, case):
    data, parameters, message = refusals()[case]
    with pytest.raises(ValueError, match=message):
        method(**parameters).fit(*data)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("pairs", MODES)
def test_perfect_concordance(method, pairs, sign):
    z, y = rows()
    model = method(pairs=pairs).fit(z, y[:, [0, 0]] * [1, sign])
    tau, (lower, upper) = model.predict(GRID), model.predict_interval(GRID)
    assert (sign * tau > 0.95).all()
    assert ((lower >= -1) & (lower <= tau) & (tau <= upper) & (upper <= 1)).all()


@pytest.mark.parametrize("pairs", MODES)
def test_order_is_all_that_matters_in_y_and_units_do_not_matter_in_z(method, pairs):
    z, y = rows()
    curve = method(pairs=pairs).fit(z, y).predict(GRID)
    for changed in (y[:, ::-1], np.exp(y), y * 1e-200, y * 1e200, 1 + y * 1e-9):
        np.testing.assert_allclose(
            method(pairs=pairs).fit(z, changed).predict(GRID), curve, 0, 1e-9
        )
    for scale, shift in ((1e-200, 0), (1e200, 0), (3600, 1.7e9)):
        model = method(pairs=pairs).fit(z * scale + shift, y)
        np.testing.assert_allclose(model.predict(GRID * scale + shift), curve, atol=1e-3)


@pytest.mark.parametrize("pairs", ["nearby", "all"])
def test_units_do_not_matter_with_two_covariates(method, pairs):
    z, y = rows(600)
    Z, grid, units = np.c_[z, z[::-1]], np.c_[GRID, GRID[::-1]], np.array([1e-9, 1e12])
    curve = method(pairs=pairs).fit(Z, y).predict(grid)
    np.testing.assert_allclose(
        method(pairs=pairs).fit(Z * units, y).predict(grid * units), curve, 0, 1e-3
    )


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_only_the_ratios_of_weights_matter(method, scale):
    z, y = rows()
    curves = [method().fit(z, y, (1 + z) * factor).predict(GRID) for factor in (1, scale)]
    np.testing.assert_allclose(*curves, atol=1e-6)


@pytest.mark.parametrize("wild", [-9999, 1e12, 1e300])
@pytest.mark.parametrize("pairs", ["nearby", "all"])
def test_one_wild_value_in_z(method, pairs, wild):
    z, y = rows(3000)
    curve = method(pairs=pairs).fit(z, y).predict(GRID)
    z[5] = wild
    found = method(pairs=pairs, as_is="z").fit(z, y).predict(GRID)
    np.testing.assert_allclose(found, curve, atol=0.02)


@pytest.mark.parametrize("max_cells", ["auto", None])
@pytest.mark.parametrize("pairs", MODES)
def test_partitions_and_blocks_do_not_move_the_curve(method, pairs, max_cells):
    z, y = rows(600)
    model = method(pairs=pairs, max_cells=max_cells)
    curve, n_pairs = model.fit(z, y).predict(GRID), model.n_pairs_
    with blocks_of(110):
        model.fit(da.from_array(z, ((0, 1, 300, 0, 1, 298, 0),)), da.from_array(y, 77))
    np.testing.assert_allclose(model.predict(GRID), curve, atol=1e-3)
    assert model.n_pairs_ == n_pairs


def test_a_fit_counts_past_two_to_the_31(method):
    z, y = rows(75_000)
    model = method(pairs="all").fit(1.0 * (z > 0.95), y)
    assert model.n_pairs_ == sum(n * (n - 1) // 2 for n in np.bincount(z > 0.95).tolist()) > 2**31
    assert model.predict([1.0]) == pytest.approx(2 / np.pi * np.arctan(1.95), abs=0.02)


@pytest.mark.parametrize(("column", "direction"), [(0, 1), (1, -1)])
def test_consecutive_pairs_refuse_sorted_rows(method, column, direction):
    z, y = rows()
    order = np.argsort(direction * y[:, column])
    with pytest.raises(ValueError, match=r"sorted table.*shuffle the rows"):
        method(pairs="consecutive").fit(z[order], y[order])
    with warnings.catch_warnings(action="error"):
        method(pairs="consecutive").fit(np.sort(z), y[np.argsort(z)])
        method().fit(z[order], y[order])


def test_z_outside_the_data(method):
    model, far = method().fit(*rows()), np.array([-1e300, -5, 0.5, 1.01, 1e300])
    assert (np.abs([model.predict(far), *model.predict_interval(far)]) <= 1).all()
    outside = fitted_of(model).extrapolated(fitted_of(model).covariates.encode(far))
    assert outside.tolist() == [True, True, False, True, True]


@pytest.mark.parametrize("pairs", MODES)
@pytest.mark.parametrize("n", [4, 7, 20])
def test_a_handful_of_rows_gives_a_curve(method, pairs, n):
    mode = {"nearby": NearbyPairs(4, None), "all": AllPairs(2), "consecutive": ConsecutivePairs(2)}
    model = method(pairs=mode[pairs]).fit(*rows(n))
    assert (np.abs([model.predict(GRID), *model.predict_interval(GRID)]) <= 1).all()


def test_exact_pairs_that_cannot_fit_are_refused_before_the_sort(method, monkeypatch):
    stages, persist = [], Runner.persist
    monkeypatch.setattr(Runner, "memory", lambda self: [8e9])
    monkeypatch.setattr(
        Runner,
        "persist",
        lambda self, stage, *more: stages.append(stage) or persist(self, stage, *more),
    )
    with pytest.raises(ValueError, match=r"about [34]\.?\d?e\+09 pairs.*'auto'.*'consecutive'"):
        method(pairs=AllPairs(0.1), max_cells=None).fit(*rows(200_000))
    assert "Sorting" not in stages


@pytest.mark.filterwarnings("error")
def test_ties_give_tau_b_unless_tau_a_is_asked_for(method):
    z, y = rows()
    y = np.round(y)
    default, tau_b, tau_a = (
        method(**how).fit(z, y).predict(z) for how in ({}, {"ties": "b"}, {"ties": "a"})
    )
    np.testing.assert_array_equal(default, tau_b)
    assert np.abs(tau_a).mean() < 0.9 * np.abs(tau_b).mean()
