import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.stats import kendalltau

from ckt_dask import LogitCKT, ReadOptions, SplineCKT, datasets, estimate
from ckt_dask.files import limits, reader
from tests.analysis.samples import RAIN, X, simulated


def test_the_default_is_a_spline_that_finds_the_true_curve():
    result = estimate(simulated(), X, "z")
    table = result.table()
    assert isinstance(result.model, SplineCKT)
    assert np.mean((table["tau"] - datasets.true_tau("reference", table["z"])) ** 2) < 1.5e-3


def test_categories_agree_with_scipy(weather):
    table = estimate(weather, RAIN, ["month", "location"], categorical="month", ties="b").table()
    cells = weather.groupby(["month", "location"])
    expected = [kendalltau(*(rows[name] for name in RAIN)).statistic for _, rows in cells]
    assert table[["month", "location"]].apply(tuple, axis=1).tolist() == list(cells.groups)
    assert np.sqrt(np.mean((table["tau"] - expected) ** 2)) < 0.05


def test_files_and_frames_give_the_same_table(weather, tmp_path):
    weather.to_csv(tmp_path / "w.csv", sep=";", decimal=",", index=False, date_format="%d/%m/%Y")
    weather.to_parquet(tmp_path / "w.parquet")
    roles = {"between": RAIN, "given": ["date", "month"], "categorical": "month", "ties": "b"}
    expected = estimate(weather, **roles).table().astype({"month": str})
    for data, options in [
        (tmp_path / "w.csv", ReadOptions(decimal=",", date_order="dmy")),
        ([str(tmp_path / "w.parquet")], None),
        (dd.from_pandas(weather, npartitions=3), None),
        (weather.set_index("date"), None),
    ]:
        table = estimate(data, read_options=options, **roles).table().astype({"month": str})
        pd.testing.assert_frame_equal(table, expected, atol=1e-6)


def test_a_dask_frame_is_read_once():
    frame, reads = simulated(n=900).assign(w=1.0, g=np.arange(900) // 3), []

    def read(start):
        reads.append(start)
        return frame.iloc[start : start + 300]

    lazy = dd.from_map(read, [0, 300, 600], meta=frame.iloc[:0])
    result = estimate(lazy, X, "z", sample_weight="w", groups="g")
    assert sorted(reads) == [0, 300, 600]
    expected = estimate(frame, X, "z", sample_weight="w", groups="g")
    pd.testing.assert_frame_equal(result.table(), expected.table(), atol=1e-6)


def test_a_large_file_is_read_once(tmp_path, monkeypatch):
    simulated(n=900).to_parquet(tmp_path / "rows.parquet", row_group_size=100)
    monkeypatch.setattr(limits, "PARTITION_ROWS", 100)
    original, pieces = reader._read_piece, []
    monkeypatch.setattr(reader, "_read_piece", lambda *a: pieces.append(a[1]) or original(*a))
    assert estimate(tmp_path / "rows.parquet", X, "z").model.n_rows_ == 900
    assert len(pieces) == len(set(pieces)) == 9


def test_weights_and_groups_are_names_or_values():
    frame = simulated(n=600).assign(w=np.arange(600) % 3, g=np.arange(600) // 4)
    named = estimate(frame, X, "z", sample_weight="w", groups="g")
    given = estimate(frame, X, "z", sample_weight=frame["w"].to_numpy(), groups=frame["g"])
    direct = SplineCKT().fit(frame[["z"]], frame[list(X)], frame["w"], frame["g"])
    for result in (named, given):
        assert result.table([0.5])["tau"][0] == direct.predict([0.5])[0]
        assert result.summary().lines["Groups"] == "150, by g"
        assert result.summary().lines["Rows"].startswith("400 used, 200 dropped")


def test_columns_may_be_numbered():
    frame = simulated(n=300)
    table = estimate(pd.DataFrame(frame.to_numpy()), (1, 2), 0).table()
    assert table["tau"].tolist() == estimate(frame, X, "z").table()["tau"].tolist()


def test_the_number_of_resamples_is_no_parameter():
    with pytest.raises(ValueError, match=r"no parameter 'n_resamples'\. Leave it out"):
        estimate(simulated(n=300), X, "z", "tree", n_resamples=20)


def test_an_estimator_is_cloned():
    model = LogitCKT(basis="psi2")
    fitted = estimate(simulated(n=300), X, "z", model, alpha=0.01).model
    assert (len(fitted.coef_), fitted.alpha_, model.alpha) == (4, 0.01, "cv")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"method": "splines"}, "no method 'splines'. Choose from spline, auto"),
        ({"alpha": 1}, "SplineCKT has no parameter 'alpha'.*smoothing"),
        ({"between": "wind"}, "Name two different columns"),
        ({"between": ("wind", "wind")}, "Name two different columns"),
        ({"given": [], "method": "logit"}, "Name a covariate"),
        ({"given": "temp_max"}, "both a variable and a covariate"),
        ({"given": ["wind", "wind"]}, "twice"),
        ({"given": "Wnd"}, "no column 'Wnd'. Did you mean 'wind'"),
        ({"categorical": "month"}, "'month', which is not a covariate"),
        ({"read_options": ReadOptions(decimal=",")}, "is for files"),
    ],
)
def test_mistakes_name_the_cause_and_the_way_out(weather, changes, words):
    with pytest.raises(ValueError, match=words):
        estimate(weather, **({"between": RAIN, "given": "wind"} | changes))


def test_an_array_is_pointed_to_the_estimators():
    with pytest.raises(TypeError, match=r"SplineCKT\(\).fit"):
        estimate(np.zeros((9, 3)), (0, 1), 2)
