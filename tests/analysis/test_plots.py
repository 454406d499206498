import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from ckt_dask import estimate
from tests.analysis.samples import RAIN, X, simulated

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def draw(weather, tmp_path):
    def figure(given, **options):
        return estimate(weather, RAIN, given, time="date", ties="b", **options).plot(
            tmp_path / "figure.png"
        )

    return figure


def test_a_few_levels_share_a_panel(seasons, tmp_path):
    figure = seasons.plot(tmp_path / "figure.pdf", level=0.9, simultaneous=True)
    (ax,) = figure.axes
    assert [text.get_text() for text in figure.legends[0].texts] == ["New York", "Seattle"]
    days, tau = ax.lines[1].get_data()
    seattle = seasons.table({"day_of_year": days, "location": "Seattle"}, 0.9, simultaneous=True)
    np.testing.assert_allclose(tau, seattle["tau"])
    assert ax.collections[1].get_paths()[0].vertices[:, 1].min() == seattle["lower"].min()
    assert "90% simultaneous band" in figure.get_supxlabel()
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")


def test_the_density_follows_the_rows(draw, weather):
    heights, edges, _ = draw("wind").axes[0].patches[0].get_data()
    assert np.corrcoef(heights, np.histogram(weather["wind"], edges)[0])[0, 1] > 0.97


def test_many_labels_that_are_asked_for_get_a_panel_each(weather, tmp_path):
    result = estimate(weather, RAIN, ["wind", "month"], time="date", categorical="month")
    figure = result.plot(tmp_path / "figure.png", at={"month": range(1, 13)})
    assert [ax.get_title() for ax in figure.axes] == [f"month = {month}" for month in range(1, 13)]


def test_categories_alone_get_dots(draw):
    labels = draw("location").axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["New York (1,461)", "Seattle (1,461)"]


def test_dates_are_on_a_date_axis(draw):
    labels = {label.get_text() for label in draw("date").axes[0].get_xticklabels()}
    assert {"2013", "2014", "2015"} <= labels


def test_two_covariates_get_maps_of_tau_and_of_its_uncertainty(tmp_path):
    figure = estimate(simulated("2d-1"), X, ["z1", "z2"]).plot(tmp_path / "figure.png")
    tau, width = figure.axes[:2]
    values = tau.collections[0].get_array()
    assert min(values[0, 0], values[-1, -1]) > 0.5
    assert max(values[0, 40:].min(), values[-1, :30].min()) < -0.3
    # The covariates go together, so no row is in the other two corners.
    assert values.mask[[0, -1], [-1, 0]].all()
    assert width.get_xlim() == tau.get_xlim() == pytest.approx((-2.35, 2.35), abs=0.2)


def test_three_covariates_get_a_panel_each(draw):
    given = ["wind", "month", "temp_min"]
    assert [ax.get_xlabel() for ax in draw(given, method="logit").axes] == given


@pytest.mark.parametrize("given", [["$z^$", "site"], ["site"], ["$z^$", "other", "site"]])
def test_dollar_signs_stay_text(given, tmp_path):
    frame = simulated(n=400).rename(columns={"z": "$z^$"})
    frame = frame.assign(site=["$5 to $10", "_rest"] * 200, other=np.arange(400.0))
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        estimate(frame, X, given).plot(tmp_path / "figure.svg", at={"site": frame["site"][:2]})
    drawn = (tmp_path / "figure.svg").read_text()
    assert ">$5 to $10" in drawn
    assert ">_rest" in drawn


@pytest.mark.parametrize("given", [["z", "site"], ["site"], ["z", "other", "site"]])
def test_levels_of_one_row_or_one_value_are_drawn(given, tmp_path):
    frame = simulated(n=200).assign(site=["one"] + ["flat"] * 49 + ["rest"] * 150)
    frame["other"] = np.arange(200.0)
    frame.loc[frame["site"] == "flat", "z"] = 0.5
    assert estimate(frame, X, given).plot(tmp_path / "figure.png").axes


def test_without_a_path_the_figure_is_pyplots(seasons):
    matplotlib.use("agg")
    figure = seasons.plot()
    assert pyplot.gcf() is figure
    pyplot.close(figure)


def test_an_unknown_suffix_is_refused(seasons, tmp_path):
    with pytest.raises(ValueError, match=r"End it in \.png"):
        seasons.plot(tmp_path / "figure.csv")


def curves_in(ax):
    return [line for line in ax.lines if len(line.get_xdata()) > 2]


def test_a_panel_goes_into_the_users_own_figure(seasons):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert seasons.plot(ax=right, at={"location": "Seattle"}) is figure
    ((x, tau),) = [line.get_data() for line in curves_in(right)]
    expected = seasons.table({"day_of_year": x, "location": "Seattle"})["tau"]
    np.testing.assert_allclose(tau, expected)
    assert (right.get_ylabel(), left.has_data(), figure.get_suptitle()) == ("tau-b", False, "")


def test_a_held_covariate_gives_a_curve_for_each_value(tmp_path):
    result = estimate(simulated("2d-2"), X, ["z1", "z2"])
    figure = result.plot(tmp_path / "figure.png", at={"z1": [0.25, 0.75]})
    for line, z1 in zip(curves_in(figure.axes[0]), (0.25, 0.75), strict=True):
        x, tau = line.get_data()
        np.testing.assert_allclose(tau, result.table({"z1": z1, "z2": x})["tau"])
    assert [text.get_text() for text in figure.legends[0].texts] == ["z1 = 0.25", "z1 = 0.75"]
    exact = result.plot(tmp_path / "figure.png", at={"z1": [0.7, 0.2, 0.4], "z2": 0.5})
    assert curves_in(exact.axes[0])[0].get_xdata().tolist() == [0.2, 0.4, 0.7]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"at": {"rain": 1}}, "at names 'rain'"),
        ({"at": {"location": "Oslo"}}, "location = Oslo.*Seattle"),
        ({"at": {"day_of_year": None}}, "missing value"),
        ({"ax": [1]}, "one Matplotlib Axes"),
    ],
)
def test_a_wrong_place_is_explained(seasons, options, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        seasons.plot(tmp_path / "figure.png", **options)


def test_a_line_does_not_cross_a_gap_in_the_rows(tmp_path):
    rows = simulated().query("z < 0.3 or z > 0.6")
    x, tau = curves_in(estimate(rows, X, "z").plot(tmp_path / "f.png").axes[0])[0].get_data()
    assert np.isnan(tau[abs(x - 0.45) < 0.05]).all()
    assert np.isfinite(tau[abs(x - 0.45) > 0.16]).all()


@pytest.mark.parametrize("first", [0, 1])
def test_months_are_numbered_as_in_the_data(weather, first, tmp_path):
    rows = weather.assign(month=weather["date"].dt.month - 1 + first)
    result = estimate(rows, RAIN, "month", time="date", ties="b", cyclic={"month": 12})
    months, table = list(range(first, first + 12)), result.table()
    assert table["month"].tolist() == result.average("month")["month"].tolist() == months
    x, tau = curves_in(result.plot(tmp_path / "figure.png").axes[0])[0].get_data()
    assert (x.tolist(), tau) == (months, pytest.approx(result.table(months)["tau"]))


def test_a_figure_that_a_notebook_has_shown_leaves_pyplot(seasons, monkeypatch):
    matplotlib.use("agg")
    figure = seasons.plot()
    figure._repr_mimebundle_()
    assert pyplot.fignum_exists(figure.number)
    monkeypatch.setattr(pyplot, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure._repr_mimebundle_()
    assert not pyplot.fignum_exists(figure.number)
