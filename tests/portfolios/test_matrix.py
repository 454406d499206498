"""What a matrix says, against known curves, and on awkward tables."""

import zipfile
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

from ckt_dask import estimate, estimate_matrix, load
from ckt_dask.errors import InputError
from tests.portfolios.samples import GRID, portfolio, true_taus


@pytest.fixture(scope="module")
def matrix():
    return estimate_matrix(*portfolio(4000), "z")


def test_every_view_shows_the_true_curves(matrix):
    table = matrix.table(GRID)
    assert list(table) == ["first", "second", "z", "tau", "lower", "upper"]
    np.testing.assert_allclose(table["tau"], true_taus(4).ravel(), atol=0.06)
    own = table.query("first == 'v1' and second == 'v3'")[["tau", "lower", "upper"]]
    np.testing.assert_allclose(matrix["v3", "v1"].table(GRID)[list(own)], own, atol=1e-9)
    square = matrix.tau({"z": GRID[1]})
    assert square.loc["v3", "v1"] == square.loc["v1", "v3"] == pytest.approx(own["tau"].iloc[1])
    plain = matrix.correlation({"z": GRID[1]}, shrunk=False)
    np.testing.assert_allclose(plain, np.sin(np.pi / 2 * square))
    shrunk = matrix.correlation({"z": GRID[1]}).to_numpy()[np.triu_indices(4, 1)]
    np.testing.assert_allclose(shrunk, np.sin(np.pi / 2 * true_taus(4)[:, 1]), atol=0.06)


def test_a_covariate_that_is_left_out_is_averaged_over(matrix):
    truth = true_taus(4, np.linspace(0, 1, 200)).mean(axis=1)
    np.testing.assert_allclose(matrix.table({})["tau"], truth, atol=0.03)
    assert matrix.tau({}).loc["v2", "v3"] == pytest.approx(matrix.table({})["tau"].iloc[-1])


def test_bands_cover_and_tests_keep_their_rate():
    truth, covered, widths, false, power = true_taus(10), [], [], [], []
    constant, mean = np.ptp(truth, axis=1) < 1e-9, truth.mean(axis=0)
    for seed in range(14):
        rows, names = portfolio(800, 10, seed)
        matrix = estimate_matrix(rows, names, "z")
        curve, tests = matrix.mean_curve(GRID), matrix.tests()
        covered.append((curve["lower"] < mean) & (mean < curve["upper"]))
        widths.append([(curve["upper"] - curve["lower"])[2], curve["tau"][2]])
        found = tests["qvalue"] < 0.1
        false.append(np.sum(found & constant) / max(found.sum(), 1))
        power.append(found[~constant].mean())
    np.testing.assert_allclose(tests["qvalue"], stats.false_discovery_control(tests["pvalue"]))
    assert np.mean(covered) >= 0.9
    assert np.mean(widths, axis=0)[0] < 7 * np.std(widths, axis=0)[1]
    assert np.mean(false) < 0.1
    assert np.mean(power) > 0.6


def test_the_mean_does_not_follow_which_variables_are_listed():
    rows, names = portfolio(4000)
    rows["late"] = np.where(rows["z"] > 0.5, np.random.default_rng(1).normal(size=4000), np.nan)
    matrix = estimate_matrix(rows, [*names, "late"], "z")
    with pytest.warns(UserWarning, match="4 couple.*'late'.*extrapolated"):
        curve = matrix.mean_curve([0.4, 0.6])
    truth = true_taus(4, [0.4, 0.6]).sum(axis=0) / 10
    np.testing.assert_allclose(curve["tau"], truth, atol=0.04)
    assert matrix["v0", "late"].table([0.1, 0.8])["extrapolated"].tolist() == [True, False]
    assert matrix.tau({"z": 0.1}).isna().sum().tolist() == [1, 1, 1, 1, 4]
    with pytest.raises(InputError, match=r"4 couple.*'late'.*near z = 0.1.*blocks"):
        matrix.correlation({"z": 0.1})
    for at in (None, {"z": 0.5}):
        assert matrix.tau(at).notna().all(axis=None)
        assert matrix.correlation(at)["late"].drop("late").abs().max() < 0.1


def test_gaps_that_fall_anywhere_are_no_extrapolation():
    rows, names = portfolio(3000, 3)
    rows["v0"] = rows["v0"].where(rows.index % 40 == 0)
    matrix = estimate_matrix(rows, names, "z")
    assert (matrix.fitted.curves.rows == 0).any()
    assert all(matrix.tau({"z": z}).notna().all(axis=None) for z in np.linspace(0, 1, 30))


def test_margins_invent_no_dependence_in_plain_tied_or_gapped_variables():
    rng = np.random.default_rng(0)
    u, y = rng.uniform(size=2500), rng.normal(size=(2500, 4))
    rows = pd.DataFrame(y + 3 * u[:, None], columns=list("abcd")).assign(u=u)
    rows[["c", "d"]] = 1.0 * (rows[["c", "d"]] > 1.5)
    rows.loc[::3, "b"] = np.nan
    assert rows.corr("kendall").loc["c", "d"] > 0.2
    table = estimate_matrix(rows, list("abcd"), adjust_for="u", ties="b").table()
    assert len(table) == 6
    assert table["tau"].abs().max() < 0.06


def test_correlations_are_definite_with_more_variables_than_rows():
    matrix = estimate_matrix(*portfolio(30, 40), "z")
    tau, correlation = matrix.tau({"z": 0.5}), matrix.correlation({"z": 0.5}, shrunk=False)
    assert (
        np.linalg.eigvalsh(np.sin(np.pi / 2 * tau)).min() < 0 < np.linalg.eigvalsh(correlation)[0]
    )
    np.testing.assert_array_equal(np.diag(correlation), 1)
    assert np.abs(correlation - np.sin(np.pi / 2 * tau)).to_numpy().mean() < 0.1


def test_variables_that_never_meet():
    rows, names = portfolio(600)
    rows.loc[:299, "v0"] = rows.loc[300:, "v1"] = np.nan
    with pytest.warns(UserWarning, match="'v0' and 'v1'.*too few rows"):
        matrix = estimate_matrix(rows, names, "z")
    assert matrix.tau({"z": 0.5}).isna().sum().tolist() == [1, 1, 0, 0]
    assert np.linalg.eigvalsh(matrix.correlation({"z": 0.5})).min() > 0
    assert matrix.tests()["qvalue"].isna().tolist() == [True] + [False] * 5
    with pytest.raises(InputError, match="too few rows in common"):
        matrix["v0", "v1"]


@pytest.mark.parametrize("method", [{}, {"method": "logit", "alpha": 0, "basis": "psi1"}])
def test_couples_between_two_blocks_share_a_curve(method, tmp_path):
    rows, names = portfolio(2000)
    blocks = dict(zip(names, "aabb", strict=True))
    estimate_matrix(rows, names, "z", blocks=blocks, **method).save(tmp_path / "m.ckt")
    matrix = load(tmp_path / "m.ckt")
    tau = matrix.table(GRID)["tau"].to_numpy().reshape(6, -1)
    assert np.ptp(tau[1:5], axis=0).max() == 0
    np.testing.assert_allclose(tau, true_taus(4), atol=0.08)
    np.testing.assert_allclose(matrix["v1", "v2"].table(GRID)["tau"], tau[1])
    assert "sharing 3 curve(s)" in matrix.summary()
    contrast = matrix["v1", "v2"].contrast({"z": 0.9}, {"z": 0.1}).iloc[0]
    assert contrast["lower"] < np.ptp(true_taus(4)[1]) < contrast["upper"] < contrast["lower"] + 0.3


@pytest.mark.filterwarnings("ignore:.*extrapolated")
def test_a_late_listing_takes_the_curve_of_its_block():
    rows, names = portfolio(3000)
    rows["v3"] = rows["v3"].where(rows["z"] > 0.7)
    blocks = dict(zip(names, "aabb", strict=True))
    early = estimate_matrix(rows, names, "z", blocks=blocks)["v0", "v3"].table([0.2]).iloc[0]
    assert early["tau"] == pytest.approx(true_taus(4, [0.2])[2, 0], abs=0.05)
    assert early["upper"] - early["lower"] < 0.13


def test_a_saved_matrix_gives_the_same_answers_and_holds_no_rows(tmp_path):
    rows, names = portfolio(12_000)
    matrix = estimate_matrix(rows, names, "z", margins=LinearRegression())
    matrix.save(tmp_path / "m.ckt")
    again = load(tmp_path / "m.ckt")
    assert again.table().equals(matrix.table())
    assert again.summary() == matrix.summary()
    with zipfile.ZipFile(tmp_path / "m.ckt") as archive:
        assert max(member.file_size for member in archive.infolist()) < 8 * len(rows)


def test_the_plot_keeps_names_as_text(tmp_path):
    rows, _ = portfolio(300, 3)
    rows.columns = ["$a^$", "b_$", "$\\c$", "$z^$"]
    figure = estimate_matrix(rows, list(rows)[:3], "$z^$").plot(tmp_path / "m.png", at=[0.2, 0.8])
    assert [ax.get_title() for ax in figure.axes if ax.images] == [r"\$z^\$ = 0.2", r"\$z^\$ = 0.8"]


def test_the_map_of_a_distant_place_is_empty(matrix, tmp_path):
    figure = matrix.plot(tmp_path / "m.png", at=[5])
    assert [ax.images[0].get_array().count() for ax in figure.axes if ax.images] == [0]


def test_prices_are_refused():
    rows, names = portfolio(800)
    rows[names[2:]] = rows[names[2:]].cumsum()
    with pytest.raises(ValueError, match="'v2' and 'v3' wander like prices"):
        estimate_matrix(rows, names, "z", time=rows.index)


@pytest.mark.parametrize(
    ("variables", "keywords", "message"),
    [
        (["v0"], {}, "from 2 to 5,000"),
        (["v0", "v1", "v0"], {}, "'v0' twice"),
        (["v0", "one"], {}, "'one' is constant"),
        (["v0", "v1", "copy"], {}, "copy of the variable 'copy'"),
        (["v0", "v1"], {"blocks": {"v0": 1}}, "lacks the variable 'v1'"),
    ],
)
def test_refusals(variables, keywords, message):
    rows, _ = portfolio(100)
    with pytest.raises(InputError, match=message):
        estimate_matrix(rows.assign(one=1.0, copy=2 * rows["z"]), variables, "z", **keywords)


def test_a_stray_or_distant_place(matrix):
    with pytest.raises(InputError, match="at names 'x'"):
        matrix.tau({"x": 1})
    for answer in (matrix.tau, matrix.correlation, partial(matrix.correlation, shrunk=False)):
        with pytest.raises(InputError, match=r"No rows lie near z = 1.3.*table\(at\)"):
            answer({"z": 1.3})
    with pytest.warns(UserWarning, match="its interval widens"):
        table = matrix.table([5])
    assert (table["upper"] - table["lower"]).min() > 1
    assert matrix.forecast({"z": [5]}).notna().all(axis=None)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_place_just_beyond_the_rows_is_answered(matrix):
    for z in (0, 1, 1.05):
        found = matrix.tau({"z": z}).to_numpy()[np.triu_indices(4, 1)]
        np.testing.assert_allclose(found, true_taus(4, [z])[:, 0], atol=0.12)


@pytest.mark.parametrize("roles", [{}, {"groups": np.arange(1500) % 30}, {"method": "logit"}])
def test_a_matrix_of_two_variables_is_their_own_fit(roles, tmp_path):
    rows, _ = portfolio()
    rows["idle"] = np.random.default_rng(1).normal(size=len(rows))
    alone = estimate(rows, ["v2", "v3"], ["z", "idle"], **roles)
    estimate_matrix(rows, ["v2", "v3"], ["z", "idle"], **roles).save(tmp_path / "m.ckt")
    matrix, at = load(tmp_path / "m.ckt"), rows[["z", "idle"]][:20]
    for table in (matrix.table(at), matrix.mean_curve(at), matrix["v2", "v3"].table(at)):
        ours, own = (t[["tau", "lower", "upper"]] for t in (table, alone.table(at)))
        np.testing.assert_allclose(ours, own, atol=1e-9)
    assert matrix.tests()["pvalue"].item() == pytest.approx(alone.model.constancy_test().pvalue)


@pytest.mark.parametrize("n_variables", [6, 14])
def test_a_couple_has_the_curve_and_the_jumps_of_its_own_fit(n_variables, tmp_path):
    """Among 14, only the couples that show some sign of a step are searched."""
    rows, names = portfolio(3000, n_variables)
    rows["v0"] = np.where(rows["z"] > 0.4, rows["v0"], rows["v1"] + 0.2 * rows["v0"])
    estimate_matrix(rows, names, "z").save(tmp_path / "m.ckt")
    matrix, at = load(tmp_path / "m.ckt"), np.linspace(0.01, 0.99, 100)
    table = matrix.table(at).set_index(["first", "second"])
    for couple, n_jumps in (("v0", "v1"), 1), (("v4", "v5"), 0):
        ours, alone = matrix[couple], estimate(rows, couple, "z")
        assert np.mean(abs(ours.table(at)["tau"] - alone.table(at)["tau"]) < 0.02) >= 0.9
        for result in ours, alone:
            assert result.breaks()["at"].tolist() == pytest.approx([0.4] * n_jumps, abs=0.01)
        np.testing.assert_allclose(table.loc[[couple], "upper"], ours.table(at)["upper"], atol=1e-6)


@pytest.mark.parametrize("n_rows", [5, 8, 9, 12])
@pytest.mark.parametrize("given", [["z"], ["z", "u", "site"]])
@pytest.mark.filterwarnings("ignore")
def test_a_tiny_matrix_is_refused_in_words_or_knows_little(n_rows, given):
    rows, names = portfolio(n_rows)
    rows = rows.assign(u=np.cos(np.arange(n_rows)), site=[*"ab" * 6][:n_rows])
    if n_rows < 8:
        with pytest.raises(InputError, match=r"too few rows.*Pass more rows"):
            estimate_matrix(rows, names, given)
    else:
        try:
            table = estimate_matrix(rows, names, given).table()
        except InputError as error:
            table = str(error)
        assert (
            "rows" in table
            if isinstance(table, str)
            else (table["upper"] - table["lower"]).median() > 0.6
        )
