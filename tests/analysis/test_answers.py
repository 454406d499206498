"""Averages, contrasts and importance."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ckt_dask import estimate, load
from ckt_dask.estimators.methods import METHODS
from tests.analysis.make_saved_models import FOLDER
from tests.estimators.samples import coupled, uniform

pytestmark = pytest.mark.filterwarnings("error")


def people(n=2000, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "sex": rng.choice(["f", "m"], n, p=[0.7, 0.3]),
            "age": rng.exponential(size=n),
            "idle": rng.normal(size=n),
            "children": rng.integers(3, size=n),
        }
    )
    tau = 0.5 * np.tanh(table["age"]) - 0.2 * (table["sex"] == "m")
    table[["a", "b"]] = coupled(tau, seed) + table[["idle"]].to_numpy()
    return table, tau


@pytest.fixture(scope="module")
def result():
    return estimate(people()[0], ("a", "b"), ["sex", "age", "idle", "children"])


def test_an_average_is_the_tau_of_its_own_rows(result):
    table, tau = people()
    noise = table[["a", "b"]].sub(table["idle"], axis=0)
    assert result.average()["tau"][0] == pytest.approx(result.model.predict(table).mean(), abs=2e-3)
    for by in ("sex", "children"):
        # Among rows of like age, where tau is about constant.
        parts = noise.groupby([table[by], pd.qcut(table["age"], 6), table["sex"].rename("s")])
        taus = parts.apply(lambda rows: stats.kendalltau(rows["a"], rows["b"]).statistic)
        own = (taus * parts.size()).groupby(level=0).sum() / table.groupby(by).size()
        np.testing.assert_allclose(result.average(by)["tau"], own, atol=0.015)
    by_sex, truth = result.average("sex").set_index("sex"), tau.groupby(table["sex"]).mean()
    assert list(by_sex) == ["tau", "lower", "upper", "pvalue"]
    assert ((by_sex["lower"] < truth) & (truth < by_sex["upper"])).all()
    assert f"{result.average()['tau'][0]:.3f} given" in result.summary().lines["Mean tau"]


def test_a_contrast_averages_over_what_it_leaves_out(result):
    table = people()[0]
    (found,) = result.contrast({"sex": "m"}, {"sex": "f"}).itertuples()
    both = [result.model.predict(table.assign(sex=sex)).mean() for sex in "mf"]
    assert found.difference == pytest.approx(both[0] - both[1], abs=0.025)
    assert found.lower < -0.2 < found.upper
    assert found.pvalue < 1e-4


def test_an_idle_covariate_is_shrunk_in_the_curve_and_keeps_its_error_in_a_contrast(result):
    table = people()[0]
    high, low = (result.model.predict(table.assign(idle=value)).mean() for value in (1, -1))
    (found,) = result.contrast({"idle": 1}, {"idle": -1}).itertuples()
    assert abs(high - low) < 0.03
    assert found.lower < 0 < found.upper
    # That of a straight line through the rows' scores.
    assert 0.8 < (found.upper - found.lower) / (2 * 1.96 * 2 * 0.6 / len(table) ** 0.5) < 1.6


def test_importance(result):
    table = result.importance()
    assert list(table.index) == ["sex", "age", "idle", "children"]
    assert table["share"].tolist() == pytest.approx([0.27, 0.73, 0, 0], abs=0.15)
    assert (table["pvalue"] < 0.01).tolist() == [True, True, False, False]
    assert result.summary().lines["Importance"].startswith("age ")


def test_all_pairs_do_not_favour_dense_regions_and_weights_count():
    z = np.where(np.arange(4000) % 2, 0.02, 1) * uniform(4000)
    table = pd.DataFrame(coupled(0.8 * z), columns=["a", "b"]).assign(z=z, w=1 + 9 * (z > 0.5))
    for weights, truth in ((None, 0.8 * z.mean()), ("w", np.average(0.8 * z, weights=table["w"]))):
        found = estimate(table, ("a", "b"), "z", pairs="all", sample_weight=weights).average()
        assert found["tau"][0] == pytest.approx(truth, abs=0.025)


@pytest.mark.parametrize("method", METHODS)
def test_every_methods_average_has_about_the_error_of_a_plain_tau(method):
    table = pd.DataFrame(coupled(0.3 * uniform(900)), columns=["a", "b"]).assign(z=uniform(900))
    (found,) = estimate(table, ("a", "b"), "z", method, max_cells=64).average().itertuples()
    assert 0.7 < (found.upper - found.lower) / (2 * 1.96 * (4 / 9 / 900) ** 0.5) < 1.8


def test_the_intervals_of_answers_cover():
    covered, widths = [], []
    for seed in range(30):
        table, tau = people(400, seed)
        fitted = estimate(table, ("a", "b"), ["sex", "age"], adjust_for="idle")
        for answer, truth in (
            (fitted.average(), tau.mean()),
            (fitted.contrast({"sex": "m"}, {"sex": "f"}), -0.2),
            (fitted.contrast({"age": 2}, {"age": 0.2}), 0.5 * (np.tanh(2) - np.tanh(0.2))),
        ):
            covered.append(answer["lower"][0] <= truth <= answer["upper"][0])
            widths.append([answer["upper"][0] - answer["lower"][0], answer.iloc[0, 0] - truth])
    assert np.mean(covered) > 0.9
    width, error = np.reshape(widths, (30, 3, 2)).T
    assert (width.mean(axis=1) < 1.5 * 2 * 1.96 * np.sqrt(np.mean(error**2, axis=1))).all()


def test_answers_survive_saving_and_an_old_file_says_to_refit(result, tmp_path):
    result.save(tmp_path / "model.ckt")
    loaded, old = load(tmp_path / "model.ckt"), load(FOLDER / "spline.ckt")
    for ask in (
        lambda r: r.average(),
        lambda r: r.contrast({}, {}),
        lambda r: r.importance(),
        lambda r: pd.DataFrame([r.model.independence_test()]),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(result))
        with pytest.raises(ValueError, match=r"earlier release.*Refit"):
            ask(old)


def test_mistakes(result):
    for ask, words in (
        (lambda: result.average("age"), "too many to average by.*contrast"),
        (lambda: result.average("town"), "by names 'town'.*Use one of"),
        (lambda: result.contrast({"age": [1, 2]}, {}), "one value for each"),
        (lambda: result.contrast({"sex": "x"}, {}), "'x' was not in the data"),
        (lambda: result.average(level=95), "such as 0.95"),
    ):
        with pytest.raises(ValueError, match=words):
            ask()
    with pytest.warns(UserWarning, match="extrapolated"):
        result.contrast({"age": 99}, {"age": 1})


def test_the_defaults_intervals_are_centred_on_its_estimates():
    result = estimate(people()[0], ("a", "b"), ["sex", "age", "idle", "children"], jumps=False)
    at = people()[0][:200]
    table = result.table(at)
    ends = np.arctanh(table[["lower", "tau", "upper"]].to_numpy())
    inner = at["age"] < 4
    np.testing.assert_allclose(ends[inner, 1], ends[inner][:, [0, 2]].mean(axis=1), atol=1e-9)
    one, other = at[["sex", "age", "idle", "children"]][:2].to_dict("records")
    (found,) = result.contrast(one, other).itertuples()
    assert found.lower < table["tau"][0] - table["tau"][1] < found.upper
    assert found.difference == pytest.approx((found.lower + found.upper) / 2)


def test_one_adjusted_tau_has_one_interval():
    result = estimate(people(500)[0], ("a", "b"), adjust_for="idle")
    columns = ["tau", "lower", "upper"]
    np.testing.assert_allclose(result.average()[columns], result.table()[columns], atol=1e-6)
