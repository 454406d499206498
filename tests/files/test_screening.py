"""Codes are refused, non-answers are missing and counted, and one word is one level."""

import re
import shlex

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from scipy.stats import kendalltau

from ckt_dask import ReadOptions, SplineCKT, estimate, estimate_matrix, fit_copula, load, regress
from ckt_dask.analysis.dataset import Roles
from ckt_dask.errors import InputError
from ckt_dask.files import reader
from ckt_dask.rows.non_answers import suspected_labels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

AB = "a", "b"
RANDOM = np.random.default_rng(0)
CLEAN = pd.DataFrame(RANDOM.normal(size=(300, 4)).round(3), columns=[*"abcz"])
CODED = CLEAN.assign(a=CLEAN["a"].mask(CLEAN.index % 10 == 0, -999))
SCALE = ["Poor", "Fair", "Good", "Great"]
ORDER = [*SCALE, "Don't know", "Refused"]
# The last 31 rows say Refused, and the 12 before them Don't know.
STEPS = np.append(RANDOM.integers(4, size=257), [4] * 12 + [5] * 31)
POLL = CLEAN.assign(a=pd.Categorical.from_codes(STEPS, ORDER, ordered=True))
COUNTED = {"a": {"Refused": 31, "Don't know": 12}}
ANSWERED = kendalltau(STEPS[:257], CLEAN["b"][:257]).statistic


def tau(result):
    return result.average()["tau"][0]


def read(data, given=(), **roles):
    """The table as a fit would get it, and the counts of its non-answers."""
    dataset = Roles(AB, given, **roles).read(data)
    frame = dataset.frame
    return frame if isinstance(frame, pd.DataFrame) else frame.compute(), dataset.non_answers


@pytest.fixture(params=["pandas", "Dask", "polars", "Arrow", "CSV", "large CSV", "large Parquet"])
def source(request, tmp_path):
    def convert(frame):
        kind = request.param
        if "large" in kind:
            request.getfixturevalue("small_pieces")
        if "CSV" in kind:
            frame.to_csv(tmp_path / "rows", index=False)
        if "Parquet" in kind:
            frame.to_parquet(tmp_path / "rows", row_group_size=100)
        in_memory = {
            "pandas": lambda: frame,
            "Dask": lambda: dd.from_pandas(frame, 3),
            "polars": lambda: pl.from_pandas(frame),
            "Arrow": lambda: pa.table(frame),
        }
        return in_memory.get(kind, lambda: tmp_path / "rows")()

    return convert


def test_a_code_is_refused_until_it_is_dropped_or_kept(source):
    data = source(CODED)
    ways = r"'a' holds -999.*--missing -999 .*missing=\['-999'\].*--as-is a \(as_is=\['a'\]\)"
    with pytest.raises(InputError, match=ways):
        estimate(data, AB)
    dropped = estimate(data, AB, read_options=ReadOptions(missing=-999))
    assert tau(dropped) == pytest.approx(kendalltau(*CODED.query("a > -999")[[*AB]].T.values)[0])
    assert tau(estimate(data, AB, as_is="a")) == pytest.approx(kendalltau(CODED.a, CODED.b)[0])


@pytest.mark.parametrize(
    "fit",
    [
        lambda **how: regress(CODED, AB, "z", **how),
        lambda **how: estimate(CODED, ("b", "c"), adjust_for="a", **how),
        lambda **how: estimate_matrix(CODED, [*"abc"], "z", **how),
        lambda **how: fit_copula(CODED, ["b", "c"], "a", family="gaussian", **how),
    ],
)
def test_every_fit_refuses_a_code_in_any_role(fit):
    with pytest.raises(InputError, match="'a' holds -999"):
        fit()
    summary = fit(read_options=ReadOptions(missing=-999)).summary()
    assert "a in 30 rows" in summary or "270 to 300 rows" in summary


def test_one_refusal_drops_each_columns_own_small_codes():
    rows = pd.DataFrame({"a": [1, 2, 3, 4, 5, 8] * 20, "b": [9, 1, 2, 3] * 30, "z": range(120)})
    with pytest.raises(InputError, match=r"'a' holds 8.*'b' holds 9.*--as-is a b") as refusal:
        read(rows, "z")
    words = shlex.split(re.search(r"--missing (.*?) \(Read", str(refusal.value))[1])
    frame = Roles(AB, "z").read(rows, ReadOptions(missing=words)).frame
    assert frame.isna().sum().tolist() == [20, 30, 0]


@pytest.mark.parametrize("n_partitions", [1, 4, 60])
def test_the_verdict_is_that_of_the_whole_table(n_partitions):
    def sorted_table(values):
        rows = pd.DataFrame({"a": np.repeat(values, 20), "b": 0.5})
        return dd.from_pandas(rows, n_partitions)

    # No partition of the first has both the scale and the code, and some of the second have.
    with pytest.raises(InputError, match="'a' holds 8"):
        read(sorted_table([1, 2, 3, 4, 5, 8]))
    assert len(read(sorted_table([1, 2, 3, 4, 5, 8, 6, 7]))[0]) == 160


def test_a_large_file_is_screened_in_the_fits_own_pass(small_pieces, tmp_path, monkeypatch):
    original, calls = reader._read_partition, []
    monkeypatch.setattr(reader, "_read_partition", lambda part: calls.append(1) or original(part))
    CLEAN.to_parquet(tmp_path / "rows", row_group_size=100)
    estimate(tmp_path / "rows", AB, "z")
    assert len(calls) == 3


def test_labels_and_weights_have_no_scale_to_stand_apart_from():
    rows = CLEAN.assign(z=[1, 2, 3, 4, 5, 8] * 50)
    assert "6 levels" in estimate(rows, AB, "z", categorical="z").summary()
    assert "1,150 used" in estimate(rows, AB, counts="z").summary()


def test_later_rows_are_screened_as_the_fits_were():
    rows = CODED.assign(day=range(300))
    how = {"variables": AB, "given": "z", "time": "day", "memory": 50}
    clean = estimate_matrix(CLEAN.assign(day=range(300))[:200], **how)
    with pytest.raises(InputError, match=r"'a' holds -999.*NaN.*fit with as_is=\['a'\]"):
        clean.update(rows[200:201])
    assert len(estimate_matrix(rows[:200], as_is="a", **how).forecast(rows[200:])) == 200


def test_non_answers_are_missing_and_counted(source, request):
    kind = request.node.callspec.params["source"]
    words = pd.Series(STEPS.astype(str)).mask(STEPS > 3, POLL["a"].astype(str))
    # With the non-answers first, where a large file's sample shows them.
    rows = (POLL.assign(a=words) if "CSV" in kind or kind == "polars" else POLL)[::-1]
    result = estimate(source(rows.reset_index(drop=True)), AB)
    assert tau(result) == pytest.approx(ANSWERED)
    assert result.summary().lines["Non-answers"] == "a: 31 Refused, 12 Don't know"
    assert result.to_dict()["non_answers"] == COUNTED


def test_non_answers_far_down_a_large_file_are_missing_too(small_pieces, tmp_path):
    CLEAN.assign(a=np.where(STEPS > 3, "Refused", STEPS)).to_csv(tmp_path / "rows", index=False)
    with pytest.warns(UserWarning, match=r"'a', 43 non-answer\(s\) were read as missing"):
        assert tau(estimate(tmp_path / "rows", AB)) == pytest.approx(ANSWERED)


def test_the_counts_reach_regressions_matrices_and_saved_files(tmp_path):
    assert regress(POLL, AB, "z").to_dict()["non_answers"] == COUNTED
    estimate(POLL, AB).save(tmp_path / "model")
    assert load(tmp_path / "model").to_dict()["non_answers"] == COUNTED
    estimate_matrix(POLL, [*"abc"], "z").save(tmp_path / "matrix")
    matrix = load(tmp_path / "matrix")
    assert matrix.summary().lines["Non-answers"] == "a: 31 Refused, 12 Don't know"
    assert [matrix[other, "b"].to_dict()["non_answers"] for other in "ac"] == [COUNTED, None]


def test_as_is_ranks_a_non_answer():
    ranked = estimate(POLL, AB, as_is=["a"])
    assert tau(ranked) == pytest.approx(kendalltau(STEPS, CLEAN["b"]).statistic)
    assert "Non-answers" not in ranked.summary()


@pytest.mark.parametrize(("as_is", "n_rows"), [((), 257), ("a", 300)])
def test_an_estimator_leaves_out_non_answers_too(as_is, n_rows):
    assert SplineCKT(as_is=as_is).fit(POLL[["z"]], POLL[[*AB]]).n_rows_ == n_rows


def test_a_non_answer_is_a_level_of_a_covariate(source):
    frame, counted = read(source(CLEAN.assign(z=POLL["a"])), "z")
    assert ((frame["z"] == "Refused").sum(), counted) == (31, {})


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def write(codes, labels):
        writer = pyreadstat.write_dta if request.param == "dta" else pyreadstat.write_sav
        writer(CLEAN.assign(a=codes), tmp_path / "poll", variable_value_labels={"a": labels})
        return tmp_path / "poll"

    return write


@pytest.mark.parametrize("first_labelled", [0, 3])
def test_labelled_codes_that_give_no_answer(first_labelled, labelled):
    path = labelled(STEPS, dict(list(enumerate(ORDER))[first_labelled:]))
    frame, counted = read(path)
    assert (frame["a"].isna().tolist(), counted) == ((STEPS > 3).tolist(), COUNTED)
    assert read(path, as_is=["a"])[0]["a"].notna().all()


def test_a_code_apart_is_refused_by_its_label_unless_that_is_a_cap(labelled):
    codes = np.where(STEPS > 3, 9, STEPS)
    with pytest.raises(InputError, match=r"'a' holds 9 \('Tiada jawapan'\).*--missing a=9"):
        read(labelled(codes, dict(enumerate(SCALE)) | {9: "Tiada jawapan"}))
    assert read(labelled(codes, {9: "Nine or more"}))[0]["a"].max() == 9


@pytest.mark.parametrize(
    "label",
    [
        *("DON\u2019T KNOW", "Do not know/Not sure", "-9. Refused", "Prefer not to say", "DK/NA"),
        *("No answer", "[8] Can't choose", "Not applicable", "Weiß nicht", "Keine Angabe", "NR"),
        *("Ne sait pas", "No sabe / No contesta", "Não sabe", "Weet niet", "Не знаю", "不知道"),  # noqa: RUF001
    ],
)
def test_labels_that_give_no_answer(label):
    assert suspected_labels([*SCALE, label]) == {label}


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["No", "None", "Never", "Not at all", "Not very well", "Other", "Raleigh, NC"], []),
        (["Does not apply at all", "Neither / don't know", "None / not applicable"], []),
        (["DE", "DK", "FR"], []),
        (["CR", "PR", "NR"], []),
        (["General", "Restricted", "NC-17"], []),
        (["Declined", "Same", "Improved"], []),
        (["Not sure", "Fairly sure", "Very sure"], []),
        (["Does not apply", "Applies a little", "Applies fully"], []),
        (["Agree", "Not sure", "Disagree", "Refused"], ["Refused"]),
        (["No", "Refused", "Yes"], ["Refused"]),
        (["Approve", "Disapprove", "Declined"], ["Declined"]),
        (["SA", "A", "D", "SD", "DK"], ["DK"]),
    ],
)
def test_the_scale_around_a_label_says_if_it_is_an_answer(labels, expected):
    assert suspected_labels(labels) == set(expected)


def test_a_word_in_two_spellings_is_one_level_of_a_file(tmp_path):
    spelled = ["New York", "new  york", "New York", "AA", "Aa", "a3Bx", "a3bX", "Oslo"] * 38
    CLEAN.assign(z=spelled[:300]).to_csv(path := tmp_path / "rows", index=False)
    with pytest.warns(UserWarning, match="'new  york' was read as 'New York'.*--as-is z"):
        assert set(read(path, "z")[0]["z"]) == set(spelled) - {"new  york"}
    assert set(read(path, "z", as_is=["z"])[0]["z"]) == set(spelled)


def test_a_second_spelling_far_down_a_large_file_is_refused(small_pieces, tmp_path):
    CLEAN.assign(z=["Oslo"] * 299 + ["OSLO"]).to_csv(tmp_path / "rows", index=False)
    with pytest.raises(InputError, match=r"both 'Oslo' and 'OSLO'.*spell them alike.*--as-is z"):
        read(tmp_path / "rows", "z")
