"""The table of couples: plain and adjusted, for few variables and for many."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ckt_dask import InputError, Matrix, estimate, estimate_matrix, fit_copula, load
from tests.matrices.tables import FEW, MANY, panel, upper

COLUMNS = ["first", "second", "tau", "lower", "upper", "pvalue", "qvalue", "rows"]


@pytest.mark.parametrize("width", [2, FEW, MANY])
@pytest.mark.parametrize("measure", ["kendall", "spearman"])
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_plain_values_are_those_of_pandas(width, measure, gaps):
    table, names = panel(max(width, 3), gaps=gaps)
    names = names[-width:]
    matrix = estimate_matrix(table, names, measure=measure)
    couples = matrix.couples()
    expected = table[names].corr(measure)
    known = table[names].notna().to_numpy(int)

    assert isinstance(matrix, Matrix)
    np.testing.assert_allclose(couples.iloc[:, 2], upper(expected), atol=1e-12)
    np.testing.assert_allclose(matrix.tau(), expected, atol=1e-9)
    assert couples["rows"].tolist() == upper(known.T @ known).tolist()
    assert couples[["first", "second"]].iloc[-1].tolist() == names[-2:]
    assert (couples["lower"] < couples.iloc[:, 2]).all()
    assert (couples["upper"] > couples.iloc[:, 2]).all()
    np.testing.assert_allclose(couples["qvalue"], stats.false_discovery_control(couples["pvalue"]))


@pytest.mark.parametrize("width", [3, MANY])
def test_plain_values_are_exact_on_a_large_lazy_table(width):
    table, names = panel(width, 21_000, gaps=0.1)
    couples = estimate_matrix(dd.from_pandas(table, 3), names).couples()
    expected = upper(table[names[:3]].corr("kendall"))
    assert list(couples) == COLUMNS
    np.testing.assert_allclose(couples["tau"].iloc[[0, 1, width - 1]], expected, atol=1e-12)


@pytest.mark.parametrize("ties", ["a", "b", "drop"])
def test_weights_and_ties_are_those_of_a_double_loop(ties):
    table, names = panel(MANY, 60)
    table["v3"] = np.round(table["v3"])
    weight = np.random.default_rng(1).uniform(0.2, 3, 60)
    first, second = (np.sign(np.subtract.outer(*[table[own].to_numpy()] * 2)) for own in names[2:4])
    pairs = np.outer(weight, weight) - np.diag(weight**2)
    counted = {
        "a": pairs.sum(),
        "b": np.sqrt(np.sum(pairs * first**2) * np.sum(pairs * second**2)),
        "drop": np.sum(pairs * first**2 * second**2),
    }
    tau = estimate_matrix(table, names, sample_weight=weight, ties=ties).tau().loc["v2", "v3"]
    assert tau == pytest.approx(np.sum(pairs * first * second) / counted[ties], abs=1e-12)


@pytest.mark.parametrize("measure", ["kendall", "spearman"])
def test_an_adjusted_couple_is_its_own_estimate(measure):
    table, names = panel(4, 200, gaps=0.1)
    table[names] += table[["age"]].to_numpy() / 20
    how = {"adjust_for": ["age", "arm"], "measure": measure}
    for line in estimate_matrix(table, names, **how).couples(0.9).itertuples(index=False):
        own = estimate(table, line[:2], **how)
        np.testing.assert_allclose(line[2:6], own.average(level=0.9).iloc[0], rtol=1e-9)
        assert line.rows == own.model.n_rows_


def test_many_adjusted_couples_lose_what_a_covariate_does_to_both():
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 80, 400)
    y = rng.normal(size=(400, MANY))
    y[:, 1] = y[:, 0] + y[:, 1]
    y += 3 * np.sin(age / 10)[:, None]
    y[:, -4:] = np.round(y[:, -4:])
    table = pd.DataFrame(y).add_prefix("v")
    couples = estimate_matrix(table.assign(age=age), list(table), adjust_for="age").couples()

    assert upper(table.corr("kendall")).min() > 0.4
    assert couples["lower"][0] < 0.5 < couples["upper"][0]
    assert abs(couples["tau"][1:].mean()) < 0.01
    assert 0.01 < (couples["pvalue"][1:] < 0.05).mean() < 0.1


def test_a_few_large_batches_leave_many_couples_their_power():
    table, names = panel(MANY, 90)
    table = table.assign(v1=table["v0"] + table["v3"], batch=list("xyz") * 30)
    assert estimate_matrix(table, names, adjust_for="batch").couples()["pvalue"][0] < 1e-6


@pytest.mark.parametrize("given", ["arm", ["age", "arm"]])
@pytest.mark.parametrize("method", ["spline", "logit"])
def test_with_covariates_a_couple_has_the_average_of_its_result(given, method):
    table, names = panel(3, gaps=0.1)
    matrix = estimate_matrix(table, names, given, method=method)
    for line in matrix.couples().itertuples(index=False):
        np.testing.assert_allclose(line[2:6], matrix[line[:2]].average().iloc[0], rtol=1e-5)


@pytest.mark.parametrize("width", [FEW, MANY])
@pytest.mark.parametrize("adjust_for", [(), "age"])
def test_with_nothing_to_vary_along_the_tests_are_of_0(width, adjust_for):
    table, names = panel(width)
    table["v1"] = table["v0"] + table["v3"]
    matrix = estimate_matrix(table, names, adjust_for=adjust_for)
    tests = matrix.tests()
    assert tests["pvalue"][0] < 1e-8
    pd.testing.assert_frame_equal(tests, matrix.couples()[list(tests)], rtol=1e-5)


def test_the_intervals_of_many_couples_hold_and_are_not_wide():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(80, 600))
    y[:, 1::2] += y[:, ::2]
    couples = estimate_matrix(pd.DataFrame(y), list(range(600))).couples()
    is_related = (couples["first"].astype(int) % 2 == 0) & (
        couples["second"].astype(int) == couples["first"].astype(int) + 1
    )
    for truth, some in (0.5, couples[is_related]), (0, couples[~is_related]):
        assert 0.93 < ((some["lower"] < truth) & (truth < some["upper"])).mean() < 0.985
        assert (some["upper"] - some["lower"]).mean() < 1.2 * 3.92 * some["tau"].std()
    assert ((couples["pvalue"] < 0.05) == (couples["lower"] * couples["upper"] > 0)).mean() > 0.9999


@pytest.mark.parametrize("told", [False, True])
def test_rows_in_groups_widen_the_intervals_of_many_couples(told):
    rng = np.random.default_rng(0)
    group = np.arange(240) // 6
    y = 1.5 * rng.normal(size=(40, 60))[group] + rng.normal(size=(240, 60))
    couples = estimate_matrix(pd.DataFrame(y), range(60), groups=group if told else None).couples()
    assert 0.02 < (couples["pvalue"] < 0.05).mean() < 0.08


def test_a_surveys_units_widen_the_intervals_of_many_couples():
    rng = np.random.default_rng(0)
    unit = rng.permutation(400) // 10
    y = 1.5 * rng.normal(size=(40, 40))[unit] + rng.normal(size=(400, 40))
    matrix = estimate_matrix(pd.DataFrame(y), range(40), groups=unit % 2, strata=unit // 2)
    assert 0.02 < (matrix.couples()["pvalue"] < 0.05).mean() < 0.08
    assert "20 strata" in matrix.summary().lines["Survey"]


def test_a_constant_variable_and_a_thin_couple_have_no_value():
    table, names = panel(MANY)
    table["v3"] = 1.0
    table.loc[:62, "v4"] = table.loc[68:, "v5"] = np.nan
    with pytest.warns(UserWarning, match="'v3' is constant|'v4' and 'v5'") as caught:
        couples = estimate_matrix(table, names).couples().set_index(["first", "second"])
    assert len(caught) == 2
    assert couples["tau"].isna().sum() == MANY
    assert couples.loc[("v4", "v5"), "rows"] == 5


def test_a_small_matrix_is_printed_with_its_stars():
    table, names = panel(3)
    table["v1"] = table["v0"] + 0.1 * table["v1"]
    summary = estimate_matrix(table.rename(columns={"v2": "<b>"}), ["v0", "v1", "<b>"]).summary()
    tau = table[names].corr("kendall").loc["v0", "v1"]
    assert f"2 v1   {tau:.2f}***" in summary
    assert "<b>" not in summary._repr_html_()
    assert "&lt;b&gt;" in summary._repr_html_()
    assert pickle.loads(pickle.dumps(summary)) == summary


@pytest.mark.parametrize("width", [FEW, MANY, 601])
def test_a_saved_matrix_has_the_same_tables(width, tmp_path):
    table, names = panel(width, 40)
    matrix = estimate_matrix(table, names, "arm")
    matrix.save(tmp_path / "matrix.ckt")
    pickled = pickle.dumps(matrix)
    assert table.loc[0, "v0"].tobytes() not in pickled
    for copy in load(tmp_path / "matrix.ckt"), pickle.loads(pickled):
        pd.testing.assert_frame_equal(copy.couples(0.9), matrix.couples(0.9))
        pd.testing.assert_frame_equal(copy.differences("arm"), matrix.differences("arm"))
        assert copy.summary() == matrix.summary()
        if width <= MANY:
            pd.testing.assert_frame_equal(copy.correlation("a"), matrix.correlation("a"))
            assert copy["v0", "v1"].average("arm")["tau"][0] > 0.5
        else:
            with pytest.raises(InputError, match="holds no rows"):
                copy["v0", "v1"]


def test_too_many_variables_are_refused_with_the_way_out():
    table, names = panel(601, 20)
    with pytest.raises(InputError, match="2 to 5,000"):
        estimate_matrix(table, range(5001))
    with pytest.raises(InputError, match="another method a fit takes up to 600"):
        estimate_matrix(table, names, "age", method="logit")
    with pytest.raises(InputError, match="a copula a fit takes up to 600"):
        fit_copula(table, names, "age")
    with pytest.raises(InputError, match="needs a curve for each couple"):
        estimate_matrix(table, names).correlation()


def test_one_count_that_looks_like_a_code_is_chance_only_among_many_columns():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.poisson(30, size=(40, 200)))
    table.loc[0, 0] = 999
    assert estimate_matrix(table, range(200)).couples()["rows"].eq(40).all()
    with pytest.raises(InputError, match="999"):
        estimate_matrix(table, range(30))
    table.loc[0, :9] = 999
    with pytest.raises(InputError, match="999"):
        estimate_matrix(table, range(200))
