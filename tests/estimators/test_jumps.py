"""The default finds jumps and bursts, says where they are, and leaves smooth curves alone."""

import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import signal, special

import ckt_dask as ckt
from ckt_dask.model.curves.scaling import Scaling
from ckt_dask.model.jumps.scores import Track
from ckt_dask.model.jumps.steps import most_drop

GRID = np.linspace(0.01, 0.99, 500)
COLUMNS = ["at", "lower", "upper", "size"]


def uniform(*shape, seed=0):
    return np.random.default_rng([1, seed]).random(shape)


def coupled(tau, seed=0, memory=0.0):
    shocks = np.random.default_rng([2, seed]).normal(size=(2, len(tau)))
    first, second = signal.lfilter([1], [1, -memory], shocks)
    rho = np.sin(np.pi / 2 * np.asarray(tau))
    return np.column_stack([first, rho * first + np.sqrt(1 - rho**2) * second])


def cliff(z):
    return 0.6 + 0.1 * z - 0.8 * (z > 0.4)


def result_of(Z, y, columns=None, **parameters):
    return ckt.Result(ckt.SplineCKT(**parameters).fit(Z, y, **(columns or {})))


@pytest.fixture(scope="module")
def result():
    Z = uniform(3000)
    return result_of(Z, coupled(cliff(Z)))


def test_a_jump_gets_a_place_an_interval_and_a_size(result):
    table = result.breaks()
    assert list(table) == COLUMNS
    ((at, lower, upper, size),) = table.to_numpy()
    assert 0.38 < lower < min(at, 0.4) <= max(at, 0.4) < upper < 0.42
    assert size == pytest.approx(-0.8, abs=0.1)
    wide, narrow = result.breaks(0.9999), result.breaks(0.5)
    assert (wide["upper"] - wide["lower"] > narrow["upper"] - narrow["lower"]).all()


def test_the_curve_has_far_less_error_than_a_smooth_one(result):
    Z = uniform(3000)
    smooth = result_of(Z, coupled(cliff(Z)), jumps=False)
    own, other = (np.mean((r.model.predict(GRID) - cliff(GRID)) ** 2) for r in (result, smooth))
    assert own < other / 3
    assert smooth.breaks().empty


def test_the_band_spans_both_sides_where_the_jump_may_be(result):
    at = result.breaks()["at"][0]
    lower, upper = result.model.predict_interval([at - 0.001, at + 0.001, 0.7])
    assert (lower[:2] < -0.1).all()
    assert (upper[:2] > 0.55).all()
    assert upper[2] - lower[2] < 0.25
    across = result.contrast({"z": at + 0.001}, {"z": 0.7})
    assert across["upper"][0] - across["lower"][0] > 0.8


def test_the_whole_curve_band_and_the_place_hold():
    held = []
    for seed in range(8):
        Z = uniform(3000, seed=seed)
        own = result_of(Z, coupled(cliff(Z), seed))
        lower, upper = own.model.predict_interval(GRID, simultaneous=True)
        inside = (lower <= cliff(GRID)) & (cliff(GRID) <= upper)
        held.append([inside.all(), len(own.breaks().query("lower < 0.4 < upper")) == 1])
    assert (np.sum(held, axis=0) >= 7).all()


def test_a_change_point_loses_as_much_likelihood_as_the_theory_says():
    walks = np.random.default_rng(0).normal(-0.005, 0.1, (1000, 2, 3000)).cumsum(axis=2)
    assert np.mean(walks.max(axis=(1, 2)) > most_drop(0.1)) == pytest.approx(0.1, abs=0.03)


def test_a_smooth_fit_is_exactly_that_without_jumps():
    Z, y = ckt.datasets.simulate("f3")
    own, smooth = result_of(Z, y), result_of(Z, y, jumps=False)
    assert own.table(simultaneous=True).equals(smooth.table(simultaneous=True))
    assert list(own.breaks()) == COLUMNS
    assert own.breaks().empty
    assert "Jumps" not in own.summary().lines


def test_steep_curves_and_wandering_noise_are_no_jumps():
    Z, found = np.linspace(0, 1, 3000), 0
    for seed in range(3):
        found += len(result_of(Z, coupled(0.45 * np.tanh(20 * (Z - 0.4)), seed)).breaks())
        found += len(result_of(Z, coupled(0.3 + 0 * Z, seed, 0.8), {"time": Z}).breaks())
    assert found == 0


def test_a_rise_within_a_few_blurs_seldom_passes_for_a_jump():
    false = 0
    for seed in range(20):
        Z = uniform(3000, seed=seed)
        tau = 0.35 * np.tanh((Z - 0.4) / 0.02)
        false += len(result_of(Z, coupled(tau, seed)).breaks())
    assert false <= 1


def test_a_surface_that_reaches_one_at_its_edge_has_no_jump():
    assert result_of(*ckt.datasets.simulate("2d-1", 1_000_000)).breaks().empty


def test_a_few_cells_in_a_thin_tail_leave_no_room_for_a_step():
    rank = (np.arange(8000) + 0.5) / 8000
    u = 0.5 + special.ndtri(rank) / 10
    track = Track(0, Scaling(0, 1), np.zeros(1), np.arange(8000), u, rank, 0.003, 0.0)
    places = u[[10, 100, -100, -10]]
    assert track.has_room(places, track.blur(places), []).tolist() == [False, True, True, False]


def test_a_crisis_keeps_its_depth_and_its_dates():
    days = pd.date_range("2000-01-01", periods=7000, tz="Europe/Paris")
    crisis = (days >= days[3000]) & (days < days[3260])
    own = result_of(pd.DataFrame({"day": days}), coupled(0.7 - 0.5 * crisis), {"time": days})
    table = own.breaks()
    assert table["at"].dtype == table["lower"].dtype
    assert str(table["at"].dt.tz) == "Europe/Paris"
    assert ((table["lower"] <= days[[3000, 3260]]) & (days[[3000, 3260]] <= table["upper"])).all()
    assert own.table(days[[3130]])["tau"][0] == pytest.approx(0.2, abs=0.1)
    assert "at day = 2008-" in own.summary().lines["Jumps"]


def test_a_cyclic_covariate_may_jump_once_and_across_zero():
    hour = 24 * uniform(3000)
    own = result_of(hour, coupled(0.8 * hour / 24 - 0.2), cyclic={0: 24})
    ((_, lower, upper, size),) = own.breaks().to_numpy()
    assert 0 < upper < 0.5 < 23.5 < lower < 24
    assert size == pytest.approx(-0.8, abs=0.15)
    assert own.model.predict([1, 23]) == pytest.approx([-0.17, 0.57], abs=0.1)


@pytest.mark.parametrize(
    ("levels", "sizes", "expected"),
    [
        ("pooled", (0, 0.7, 0), {"b": 0.7}),
        ("pooled", (0.7, 0.7, 0.7), {"all": 0.7}),
        ("pooled", (0.7, -0.7, -0.7), {"a": 0.7, "b": -0.7, "c": -0.7}),
        ("separate", (0, 0.7, 0.7), {"b": 0.7, "c": 0.7}),
    ],
)
def test_a_jump_is_named_for_its_levels(levels, sizes, expected):
    z, code = uniform(9000), np.arange(9000) % 3
    Z = pd.DataFrame({"z": z, "site": np.array(list("abc"))[code]})
    y = coupled(0.1 * code - 0.1 + np.array(sizes)[code] * (z > 0.6))
    table = result_of(Z, y, levels=levels).breaks()
    assert list(table) == [*COLUMNS, "level"]
    assert table.set_index("level")["size"].to_dict() == pytest.approx(expected, abs=0.15)
    assert table["at"].to_numpy() == pytest.approx(0.6, abs=0.02)


def test_a_jump_is_named_for_its_covariate():
    Z = pd.DataFrame(uniform(12_000, 3), columns=["idle", "age", "dose"])
    own = result_of(Z, coupled(0.3 * Z["age"] + cliff(Z["dose"]) - 0.2))
    ((at, _, _, size, covariate),) = own.breaks().to_numpy()
    assert (covariate, at) == ("dose", pytest.approx(0.4, abs=0.02))
    assert size == pytest.approx(-0.8, abs=0.15)


@pytest.mark.parametrize("case", ["ties", "weights", "groups", "all pairs", "exact", "stated"])
def test_a_jump_is_found_whatever_the_options(case):
    Z = uniform(3000)
    y = coupled(cliff(Z))
    columns = {
        "weights": {"sample_weight": 0.5 + uniform(3000, seed=1)},
        "groups": {"groups": np.arange(3000) // 10},
    }
    parameters = {
        "ties": {"ties": "b"},
        "all pairs": {"pairs": "all"},
        "exact": {"max_cells": None},
        "stated": {"smoothing": 10},
    }
    y = np.round(y) if case == "ties" else y
    table = result_of(Z, y, columns.get(case), **parameters.get(case, {})).breaks()
    assert table["at"].tolist() == pytest.approx([0.4], abs=0.02)


def test_values_that_are_merely_apart_have_no_break():
    z = uniform(3000)
    y = coupled(cliff(z))
    assert result_of(np.floor(5 * z), y).breaks().empty
    assert result_of(z + (z > 0.4), y).breaks().empty
    table = result_of(np.floor(30 * z), y).breaks()
    assert table[["lower", "upper"]].to_numpy().ravel() == pytest.approx([11, 12], abs=1e-6)


def test_chunks_change_nothing(result):
    Z = uniform(3000)
    lazy = result_of(da.from_array(Z, 700), da.from_array(coupled(cliff(Z)), (700, 2)))
    pd.testing.assert_frame_equal(lazy.breaks(), result.breaks(), atol=1e-6)
    pd.testing.assert_frame_equal(lazy.table(), result.table(), atol=1e-6)


def test_jumps_are_saved_and_pickled(result, tmp_path):
    result.save(tmp_path / "jump.ckt")
    for copy in ckt.load(tmp_path / "jump.ckt"), pickle.loads(pickle.dumps(result)):
        assert copy.breaks().equals(result.breaks())
        assert copy.table(simultaneous=True).equals(result.table(simultaneous=True))


def test_a_model_of_format_1_says_to_refit():
    old = ckt.load(Path(__file__).parents[1] / "analysis" / "saved" / "spline.ckt")
    assert old.model.jumps is False
    with pytest.raises(ValueError, match=r"no data for jumps\. Refit"):
        old.breaks()


def test_another_method_lists_no_jumps():
    table = ckt.Result(ckt.LogitCKT().fit(*ckt.datasets.simulate("f1", 300))).breaks()
    assert (list(table), len(table)) == (COLUMNS, 0)


def test_the_summary_and_the_plot_show_the_jump(result, tmp_path):
    at = result.breaks()["at"][0]
    assert f"at z = {at:.4g} (95% interval" in result.summary().lines["Jumps"]
    figure = result.plot(tmp_path / "jump.png")
    (dotted,) = (patch for patch in figure.axes[0].patches if patch.get_linestyle() == ":")
    assert dotted.get_xy()[:, 0] == pytest.approx(at)
    assert "Dotted: jumps" in figure.get_supxlabel()


@pytest.mark.parametrize("jumps", [True, "yes", None, 0])
def test_a_wrong_choice_names_the_right_ones(jumps):
    with pytest.raises(ValueError, match=r"not valid\. Pass 'auto' to look for jumps, or False"):
        ckt.SplineCKT(jumps=jumps).fit(*ckt.datasets.simulate(n=100))
