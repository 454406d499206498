"""With several covariates, each one gets a panel of its own effect."""

from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from ckt_dask import estimate, load
from tests.analysis.samples import X, simulated
from tests.estimators.samples import coupled

pytestmark = pytest.mark.filterwarnings("error")

TESTS = Path(__file__).parents[1]
GIVEN = ["age", "site", "dose", "grade"]
GRADES = ["low", "middle", "high"]


def true_tau(age, dose, site):
    return 0.1 + 0.5 * age * dose + 0.05 * site


@pytest.fixture(scope="module")
def rows():
    """Age goes with the site, and the first site has no low grade."""
    rng = np.random.default_rng(0)
    site, grade = rng.integers(6, size=3000), rng.integers(3, size=3000)
    age, dose = 0.7 * rng.random(3000) + 0.06 * site, rng.random(3000)
    frame = pd.DataFrame(coupled(true_tau(age, dose, site)), columns=list(X))
    grade = pd.Categorical.from_codes(np.maximum(grade, site == 0), GRADES, ordered=True)
    return frame.assign(age=age, dose=dose, site=np.array([*"abcdef"])[site], grade=grade)


@pytest.fixture(scope="module")
def result(rows):
    return estimate(rows, X, GIVEN)


def band_of(ax):
    """The x, and the band's lower and upper end at each."""
    corners = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    return corners.min().index.to_numpy(), corners.min().to_numpy(), corners.max().to_numpy()


def dots_of(ax, series=0):
    """By the label that its line is named for: a dot and the ends of its interval."""
    names = [label.get_text().rpartition(" (")[0] for label in ax.get_yticklabels()]
    centres, lines = ax.lines[series].get_data()
    ends = np.array(ax.collections[series].get_segments())[:, :, 0]
    index = [names[round(line)] for line in lines]
    return pd.DataFrame(np.column_stack([centres, ends]), index)


def assert_dots_are(dots, average):
    expected = average.set_index(average.columns[0]).iloc[:, :3]
    assert sorted(dots.index) == sorted(expected.index)
    np.testing.assert_allclose(dots, expected.loc[dots.index])


def test_each_covariate_has_a_panel(result, tmp_path):
    age, dose, site, grade = result.plot(tmp_path / "figure.png").axes
    assert [age.get_xlabel(), dose.get_xlabel()] == ["age", "dose"]
    assert [site.get_title("left"), grade.get_title("left")] == ["site", "grade"]
    assert age.get_ylim() == dose.get_ylim()
    assert site.get_xlim() == grade.get_xlim()


def test_a_curve_is_the_mean_prediction_if_all_the_rows_had_that_value(result, rows, tmp_path):
    ages, drawn = result.plot(tmp_path / "figure.png").axes[0].lines[0].get_data()
    expected = [result.model.predict(rows[GIVEN].assign(age=age)).mean() for age in ages[::10]]
    np.testing.assert_allclose(drawn[::10], expected, atol=0.005)


def test_its_band_holds_the_truth_and_is_narrower_than_a_single_rows(result, rows, tmp_path):
    ages, lower, upper = band_of(result.plot(tmp_path / "figure.png").axes[0])
    truth = true_tau(ages, rows["dose"].mean(), pd.factorize(rows["site"], True)[0].mean())
    assert np.mean((lower < truth) & (truth < upper)) > 0.9
    single = result.table(rows)
    assert np.median(upper - lower) < 0.6 * np.median(single["upper"] - single["lower"])


def test_the_dots_are_the_averages_in_the_categorys_own_order(result, rows, tmp_path):
    *_, site, grade = result.plot(tmp_path / "figure.png", level=0.9).axes
    assert_dots_are(dots_of(site), result.average("site", level=0.9))
    assert_dots_are(dots_of(grade), result.average("grade", level=0.9))
    names = [f"{label} ({np.sum(rows['grade'] == label):,})" for label in GRADES]
    assert [label.get_text() for label in grade.get_yticklabels()] == names


def test_simultaneous_intervals_hold_for_a_whole_panel(result, tmp_path):
    plain = result.plot(tmp_path / "figure.png").axes
    wide = result.plot(tmp_path / "figure.png", simultaneous=True).axes
    assert (band_of(wide[0])[2] > band_of(plain[0])[2]).all()
    assert_dots_are(dots_of(wide[2]), result.average("site", level=0.95 ** (1 / 6)))


def test_labels_that_are_asked_for_each_get_a_colour(result, rows, tmp_path):
    figure = result.plot(tmp_path / "figure.png", at={"site": ["b", "f"]})
    assert [text.get_text() for text in figure.legends[0].texts] == ["b", "f"]
    age, _, grade = figure.axes
    own = rows.loc[rows["site"] == "f", GIVEN]
    ages, drawn = age.lines[1].get_data()
    assert own["age"].min() < ages[0] < own["age"].quantile(0.03)
    expected = [result.model.predict(own.assign(age=value)).mean() for value in ages[::10]]
    np.testing.assert_allclose(drawn[::10], expected, atol=0.01)
    both = result.average(["grade", "site"]).query("site == 'f'").drop(columns="site")
    assert_dots_are(dots_of(grade, series=1), both)


def test_a_held_number_moves_the_curves_and_the_dots(result, rows, tmp_path):
    age, site, _ = result.plot(tmp_path / "figure.png", at={"dose": 0.9}).axes
    held = rows[GIVEN].assign(dose=0.9)
    ages, drawn = age.lines[0].get_data()
    expected = result.model.predict(held.assign(age=ages[-10])).mean()
    assert drawn[-10] == pytest.approx(expected, abs=0.005)
    by_site = pd.Series(result.model.predict(held)).groupby(rows["site"]).mean()
    np.testing.assert_allclose(dots_of(site)[0], by_site, atol=0.005)


def test_nothing_is_drawn_at_a_held_value_that_the_rows_do_not_reach(result, tmp_path):
    age, site, _ = result.plot(tmp_path / "figure.png", at={"dose": 50}).axes
    assert not len(age.lines[0].get_xdata())
    assert np.isnan(site.lines[0].get_xdata()).all()
    # Only the first two sites have rows so young.
    site = result.plot(tmp_path / "figure.png", at={"age": 0.09}).axes[1]
    assert np.isfinite(site.lines[0].get_xdata()).tolist() == [True] * 2 + [False] * 4


def test_the_users_own_panel_gets_the_covariate_that_matters_most(result, rows):
    ax = Figure().subplots()
    result.plot(ax=ax)
    assert ax.get_xlabel() == result.importance()["share"][["age", "dose"]].idxmax()
    ax, of_labels = Figure().subplots(), estimate(rows, X, ["grade", "site"])
    of_labels.plot(ax=ax)
    assert_dots_are(dots_of(ax), of_labels.average("site"))


def test_another_method_draws_its_own_curve_under_its_measures_name(rows, tmp_path):
    fit = estimate(rows, X, GIVEN, "logit", measure="somers")
    age, _, site, _ = fit.plot(tmp_path / "figure.png").axes
    ages, drawn = age.lines[0].get_data()
    expected = fit.model.predict(rows[GIVEN].assign(age=ages[10])).mean()
    assert drawn[10] == pytest.approx(expected, abs=0.005)
    _, lower, upper = band_of(age)
    assert ((lower < drawn) & (drawn < upper)).all()
    assert age.get_ylabel() == site.get_xlabel() == "Somers' D"


def test_all_of_many_labels_are_drawn_in_order_of_their_means(tmp_path):
    frame = simulated(n=1400).assign(site=[f"s{row % 70}" for row in range(1400)])
    result = estimate(frame, X, "site")
    (ax,) = result.plot(tmp_path / "figure.png").axes
    ranked = result.average("site").sort_values("tau", ascending=False, kind="stable")
    means, lines = ax.lines[0].get_data()
    np.testing.assert_allclose(means[np.argsort(lines)], ranked["tau"])
    names = [f"{site} (20)" for site in ranked["site"].iloc[ax.get_yticks()]]
    assert [label.get_text() for label in ax.get_yticklabels()] == names


def test_a_tiny_label_is_hollow_and_does_not_set_the_axis(rows, tmp_path):
    frame = rows.assign(site=["tiny"] * 3 + rows["site"].tolist()[3:])
    figure = estimate(frame, X, "site").plot(tmp_path / "figure.png")
    (ax,) = figure.axes
    assert dots_of(ax).loc["tiny", 1] < ax.get_xlim()[0] < dots_of(ax)[1].drop("tiny").min()
    assert (ax.lines[1].get_markerfacecolor(), list(ax.lines[1].get_ydata())) == ("white", [6])
    assert "Hollow" in figure.get_supxlabel()


def test_an_effect_does_not_cross_a_gap_in_the_rows(rows, tmp_path):
    fit = estimate(rows.query("dose < 0.3 or dose > 0.6"), X, GIVEN)
    dose, drawn = fit.plot(tmp_path / "figure.png").axes[1].lines[0].get_data()
    assert np.isnan(drawn[abs(dose - 0.45) < 0.05]).all()
    assert np.isfinite(drawn[abs(dose - 0.45) > 0.16]).all()


def test_the_band_at_a_jump_spans_its_two_sides_and_no_more(tmp_path):
    frame = simulated("f1").assign(site=[*"abcde"] * 600)
    fit = estimate(frame, X, ["z", "site"])
    z, lower, upper = band_of(fit.plot(tmp_path / "figure.png").axes[0])
    assert (upper - lower)[abs(z - 0.5) < 0.01].max() > 0.7
    assert lower.min() > fit.table(z)["lower"].min() - 0.02


def test_a_long_tail_of_rounded_values_does_not_take_the_axis(rows, tmp_path):
    dose = np.append(np.arange(2985) % 30, np.repeat([100, 200, 300], 5))
    figure = estimate(rows.assign(dose=dose), X, GIVEN).plot(tmp_path / "figure.png")
    assert figure.axes[1].lines[0].get_xdata().tolist() == list(range(30))


def test_the_users_names_stay_text(rows, tmp_path):
    frame = rows.rename(columns={"site": "$s_1$"})
    frame["$s_1$"] = frame["$s_1$"].replace({"a": "$5 to $10", "b": "_rest", "c": "long " * 60})
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        estimate(frame, X, ["age", "$s_1$"]).plot(tmp_path / "figure.svg")
    drawn = (tmp_path / "figure.svg").read_text()
    assert all(text in drawn for text in (">$s_1$<", ">$5 to $10 (", ">_rest (", "…"))


@pytest.mark.parametrize("folder", ["analysis/saved", "saving/format_2", "saving/format_3"])
@pytest.mark.parametrize("method", ["spline", "logit", "knn"])
def test_an_old_file_is_drawn(folder, method, tmp_path):
    ax = load(TESTS / folder / f"{method}.ckt").plot(tmp_path / "figure.png").axes[0]
    assert ax.has_data()
