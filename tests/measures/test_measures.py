"""Rho and D as functions of covariates, subgroups, and their plots."""

import dask
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ckt_dask import estimate, estimate_matrix, load
from tests.measures.tables import AB, normals, reference, survey


def rho_of(tau):
    return 6 / np.pi * np.arcsin(np.sin(np.pi / 2 * tau) / 2)


@pytest.fixture(scope="module")
def rho():
    return estimate(survey(), AB, ["age", "arm", "site"], measure="spearman")


@pytest.mark.parametrize(
    ("y", "partial", "by_level"),
    [("y", 0.503, [0.322, 0.664]), ("y_ordinal", 0.476, [0.301, 0.630])],
)
def test_rho_agrees_with_presiduals(y, partial, by_level):
    table, options = reference("spearman"), {"measure": "spearman", "levels": "separate"}
    found = estimate(table, ("x", y), adjust_for=["z1", "z2", "g"], **options).average()
    assert found["rho"][0] == pytest.approx(partial, abs=0.04)
    found = estimate(table, ("x", y), "g", adjust_for=["z1", "z2"], **options).table()
    assert found["rho"].tolist() == pytest.approx(by_level, abs=0.04)


def test_rho_follows_the_truth_and_is_saved(rho, tmp_path):
    table = survey()
    rho.save(tmp_path / "rho.ckt")
    found, truth = load(tmp_path / "rho.ckt").table(table), rho_of(table["true"])
    assert np.sqrt(np.mean((found["rho"] - truth) ** 2)) < truth.std() / 3
    assert np.mean((found["lower"] < truth) & (truth < found["upper"])) > 0.9
    assert np.median(found["upper"] - found["lower"]) < 0.25
    assert rho.summary().lines["Constant rho?"].startswith("rejected")
    assert rho.to_dict()["measure"] == "spearman"


def test_rho_does_not_depend_on_the_blocks():
    options = {"given": "age", "measure": "spearman", "groups": np.arange(500) // 4}
    whole = estimate(survey(500), AB, **options).table()
    with dask.config.set({"ckt.block-rows": 120}):
        pd.testing.assert_frame_equal(
            estimate(survey(500), AB, **options).table(), whole, atol=1e-6
        )


def test_d_is_twice_the_auc_less_one():
    rng = np.random.default_rng(0)
    z = rng.random(4000)
    ill = rng.random(4000) < 0.2 + 0.3 * z
    table = pd.DataFrame({"ill": ill, "marker": rng.normal(3 * z + 2 * z * ill), "z": z})
    found = estimate(table, ("ill", "marker"), "z", measure="somers").table([0.2, 0.5, 0.8])
    auc = stats.norm.cdf(2 * found["z"] / np.sqrt(2))
    np.testing.assert_allclose(found["d"], 2 * auc - 1, atol=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "kernel"}, "KernelCKT.*cannot give Spearman's rho"),
        ({"pairs": "all"}, "cannot give Spearman's rho. Use pairs='nearby'"),
        ({"margins": None}, "Leave out margins=None"),
        ({"search": {"smoothing": [1, 2]}}, "Search on tau"),
        ({"measure": "pearson"}, "kendall"),
    ],
)
def test_what_cannot_give_rho_says_so(options, message):
    with pytest.raises(ValueError, match=message):
        estimate(survey(50), AB, "age", **{"measure": "spearman"} | options)


def test_subgroups_are_those_of_pandas(rho):
    table, edges = survey(), [25, 40, 41.5, 80]
    rows = table.groupby(pd.cut(table["age"], edges))
    found = rho.average("age", bins=edges)
    assert found["age"].tolist() == rows.size().index.tolist()
    assert found["rows"].tolist() == rows.size().tolist()
    truth = rho_of(table["true"]).groupby(pd.cut(table["age"], edges)).mean().to_numpy()
    assert ((found["lower"] < truth) & (truth < found["upper"])).all()
    # Each has the error of a plain rho on its own rows.
    widths = (found["upper"] - found["lower"]) * np.sqrt(found["rows"]) / (2 * 1.96)
    np.testing.assert_allclose(widths, 0.9, atol=0.15)
    assert rho.average(["arm", "age"], bins=3)["rows"].sum() == pytest.approx(2000, abs=1)
    with pytest.raises(ValueError, match=r"\(80, 90\] leaves a subgroup empty"):
        rho.average("age", bins=[20, 80, 90])


def test_differences_find_the_real_one_only(rho):
    (arm,), (site,) = (rho.differences(by).to_dict("records") for by in ("arm", "site"))
    truth = rho_of(survey()["true"]).groupby(survey()["arm"]).mean()
    assert (arm["first"], arm["second"]) == ("a", "b")
    assert arm["lower"] < truth["a"] - truth["b"] < arm["upper"] < -0.2
    assert site["lower"] < 0 < site["upper"]
    by_age = rho.differences("age", bins=4)
    np.testing.assert_allclose(by_age["qvalue"], stats.false_discovery_control(by_age["pvalue"]))


def test_an_idle_category_is_not_in_the_legend(rho, tmp_path):
    (legend,) = rho.plot(tmp_path / "rho.png").legends
    assert [text.get_text() for text in legend.get_texts()] == ["a", "b"]


def test_a_map_fits_its_values_and_stretches_a_skewed_axis(tmp_path):
    rng = np.random.default_rng(0)
    u, dose = rng.random(2000), rng.lognormal(0, 1.5, 2000)
    a, b = normals(rng, 0.35 + 0.3 * u)
    result = estimate(pd.DataFrame({"a": a, "b": b, "u": u, "dose": dose}), AB, ["u", "dose"])
    ax = result.plot(tmp_path / "map.png").axes[0]
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")
    assert ax.collections[0].get_clim() == pytest.approx((0.35, 0.65), abs=0.1)
    assert len({text.get_text() for text in ax.texts}) >= 3


@pytest.mark.parametrize("measure", ["kendall", "spearman"])
def test_a_matrix_tests_its_partial_measures(measure):
    table = survey(400).assign(
        c=lambda own: own["age"] + np.random.default_rng(5).normal(0, 9, 400)
    )
    matrix = estimate_matrix(table, ["a", "b", "c"], adjust_for="age", measure=measure)
    assert (matrix.tests(null="zero")["qvalue"] < 0.01).tolist() == [True, False, False]
    alone = estimate(table, AB, adjust_for="age", measure=measure).average()
    assert matrix.table()[alone.columns[0]][0] == pytest.approx(alone.iloc[0, 0], abs=0.03)
    assert matrix.mean_curve().iloc[0, 0] == pytest.approx(
        matrix.table().iloc[:, 2].mean(), abs=0.01
    )
