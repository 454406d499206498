"""Changed couples: between labels and bins, among few variables and among many."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ckt_dask import InputError, estimate, estimate_matrix, load
from tests.matrices.tables import FEW, MANY, panel, upper

ANSWERS = ["difference", "lower", "upper", "pvalue"]


@pytest.mark.parametrize(
    ("width", "measure"), [(FEW, "kendall"), (MANY, "kendall"), (MANY, "spearman")]
)
def test_a_difference_is_that_of_the_arms_own_correlations(width, measure):
    table, names = panel(width, gaps=0.1)
    changes = estimate_matrix(table, names, "arm", measure=measure).differences("arm")
    first, second = (upper(own[names].corr(measure)) for _, own in table.groupby("arm"))

    assert list(changes) == ["first", "second", "subgroup", "versus", *ANSWERS, "qvalue"]
    assert changes[["subgroup", "versus"]].drop_duplicates().to_numpy().tolist() == [["a", "b"]]
    np.testing.assert_allclose(changes["difference"], first - second, atol=1e-6)
    np.testing.assert_allclose(changes["qvalue"], stats.false_discovery_control(changes["pvalue"]))
    assert changes["pvalue"].idxmin() == 0
    assert changes["qvalue"][0] < 1e-8


@pytest.mark.parametrize("method", ["spline", "logit"])
@pytest.mark.parametrize(
    ("by", "bins"), [("age", [20, 40, 60, 80]), (["arm", "age"], [20, 50, 80])]
)
def test_with_curves_they_are_those_of_each_couples_result(method, by, bins):
    table, names = panel(3, 300, gaps=0.05)
    matrix = estimate_matrix(table, names, ["arm", "age"], method=method, groups=table.index // 3)
    for couple, own in matrix.differences(by, 0.9, bins).groupby(["first", "second"]):
        expected = matrix[couple].differences(by, 0.9, bins)
        np.testing.assert_allclose(own[ANSWERS], expected[ANSWERS], atol=1e-5)
        assert own["subgroup"].tolist() == expected["first"].tolist()
        assert own["versus"].tolist() == expected["second"].tolist()


def test_several_categories_are_compared_alone_or_together():
    table, names = panel(MANY, 240)
    table["site"] = np.random.default_rng(0).choice(list("xyz"), 240)
    matrix = estimate_matrix(table, names, ["arm", "site"])
    taus = table.groupby(["site", "arm"])[["v0", "v1"]].apply(lambda own: own.corr("kendall"))
    taus = taus.xs("v0", level=2)["v1"]

    together = matrix.differences(["site", "arm"]).iloc[:15]
    expected = taus[together["subgroup"]].to_numpy() - taus[together["versus"]].to_numpy()
    np.testing.assert_allclose(together["difference"], expected, atol=1e-12)
    alone = matrix.differences("arm")["difference"][0]
    assert alone == pytest.approx((taus.xs("a", level=1) - taus.xs("b", level=1)).mean(), abs=0.03)
    assert matrix.tau({"site": "y", "arm": "b"}).loc["v0", "v1"] == pytest.approx(taus["y", "b"])
    assert matrix.table().shape == (6 * len(matrix.couples()), 7)
    assert matrix.tests()["qvalue"].idxmin() == 0


def test_over_600_variables_are_compared_in_bins_of_a_number(tmp_path):
    rng = np.random.default_rng(0)
    dose = rng.integers(0, 4, 80)
    y = rng.normal(size=(80, 601))
    y[:, 1] = np.where(dose < 2, 1, -1) * y[:, 0] + 0.3 * y[:, 1]
    table = pd.DataFrame(y + dose[:, None]).assign(dose=dose)
    matrix = estimate_matrix(table, range(601), "dose")
    changes = matrix.differences("dose", bins=[-1, 1, 3])

    assert changes["subgroup"][0] == pd.Interval(-1, 1)
    assert changes["difference"][0] > 1.3
    assert np.flatnonzero(changes["qvalue"] < 0.01).tolist() == [0]
    matrix.save(tmp_path / "wide.ckt")
    with pytest.raises(InputError, match="Refit"):
        load(tmp_path / "wide.ckt").differences("dose", bins=[-1, 1, 3])


@pytest.mark.parametrize("kind", ["heavy tails", "counts", "rare counts"])
def test_flipped_couples_are_found_among_many_and_few_others_are(kind):
    rng = np.random.default_rng(0)
    in_first = np.arange(100) < 50
    y = rng.normal(size=(100, 400))
    y[:, 1:40:2] = np.where(in_first, 0.85, -0.85)[:, None] * y[:, :40:2] + 0.527 * y[:, 1:40:2]
    if kind == "heavy tails":
        y /= np.sqrt(rng.chisquare(3, (100, 1)))
    else:
        means = np.where((np.arange(400) < 40) | (kind == "counts"), 8, 0.15)
        y = stats.poisson.ppf(stats.norm.cdf(y), means)
    changes = estimate_matrix(pd.DataFrame(y).assign(arm=in_first), range(400), "arm")
    changes = changes.differences("arm")

    found = changes[changes["qvalue"] < 0.05]
    first, second = (found[own].astype(int) for own in ("first", "second"))
    is_true = (first < 40) & (first % 2 == 0) & (second == first + 1)
    assert is_true.sum() >= 19
    assert (~is_true).sum() <= 3


def test_picking_the_variables_with_most_memory_invents_no_time():
    tables = np.random.default_rng(0).normal(size=(10, 60, 200))
    summaries = [estimate_matrix(pd.DataFrame(own), range(200)).summary() for own in tables]
    assert sum("Time" in own.lines for own in summaries) <= 1


def test_a_couples_result_is_made_on_demand():
    table, names = panel(MANY)
    result = estimate_matrix(table, names, "arm")["v1", "v0"]
    pd.testing.assert_frame_equal(result.table(), estimate(table, ("v1", "v0"), "arm").table())


@pytest.mark.parametrize("width", [FEW, MANY])
def test_subgroups_that_cannot_be_compared_are_refused(width):
    table, names = panel(width)
    table.loc[:5, "arm"] = "c"
    matrix = estimate_matrix(table, names, "arm")
    with pytest.raises(InputError, match=r"'c' has 6 row.*Merge"):
        matrix.differences("arm")
    with pytest.raises(InputError, match="'age', which tau does not vary with"):
        matrix.differences("age")
    with pytest.raises(InputError, match="1 subgroup"):
        matrix.differences(None)


def test_an_arm_of_0_and_1_is_compared_as_labels_are(tmp_path):
    table, names = panel(MANY)
    as_text = estimate_matrix(table, names, "arm").differences("arm")
    matrix = estimate_matrix(table.assign(arm=1 * (table["arm"] == "b")), names, "arm")
    matrix.save(tmp_path / "matrix.ckt")
    for own in matrix, load(tmp_path / "matrix.ckt"):
        changes = own.differences("arm")
        np.testing.assert_allclose(changes[ANSWERS], as_text[ANSWERS], atol=1e-6)
        assert (changes["subgroup"][0], changes["versus"][0]) == (0, 1)
        assert own.tau({"arm": 1}).loc["v0", "v1"] < -0.6


def test_rows_with_no_arm_are_put_into_none():
    table, names = panel(60, 200)
    table.loc[::3, "arm"] = None
    names = names[::-1]
    changes = estimate_matrix(table, names, "arm").differences("arm")
    first, second = (upper(own[names].corr("kendall")) for _, own in table.groupby("arm"))
    np.testing.assert_allclose(changes["difference"], first - second, atol=1e-12)


def test_arms_that_share_no_group_keep_their_whole_variances():
    rng = np.random.default_rng(0)
    donor = np.arange(240) // 20
    y = rng.normal(size=(12, 80))[donor] + rng.normal(size=(240, 80))
    table = pd.DataFrame(y).assign(arm=donor % 2 == 0)
    changes = estimate_matrix(table, range(80), "arm", groups=donor).differences("arm")
    assert (changes["pvalue"] < 0.05).mean() < 0.07
    assert changes["qvalue"].min() > 0.05


def test_a_matrix_does_not_follow_later_changes_to_its_table():
    y = np.random.default_rng(0).normal(size=(50, MANY))
    matrix = estimate_matrix(pd.DataFrame(y, copy=False), range(MANY))
    y[:, 0] *= -1
    assert matrix[0, 1].average()["tau"][0] == pytest.approx(matrix.couples()["tau"][0])
