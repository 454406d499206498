"""Z, y, weights, groups and time stay beside each other."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from ckt_dask import SplineCKT, datasets

N = 2000


def table():
    rng = np.random.default_rng(0)
    z, shared = rng.random(N), rng.normal(size=N)
    noise = rng.normal(size=(2, N)) * 0.5
    columns = {"z": z, "a": shared + noise[0], "b": np.sign(z - 0.5) * shared + noise[1]}
    return pd.DataFrame(columns | {"key": rng.permutation(N), "w": 1.0 + (z > 0.5)})


def merged(frame):
    left = dd.from_pandas(frame[["key", "z", "w"]], npartitions=5)
    right = dd.from_pandas(frame[["key", "a", "b"]].sample(frac=1, random_state=0), npartitions=4)
    return left.merge(right, on="key")


MOVES = {
    "merge": merged,
    "shuffle": lambda frame: dd.from_pandas(frame, npartitions=5).shuffle("key"),
    "set_index": lambda frame: dd.from_pandas(frame, npartitions=5).set_index(
        "w", drop=False, npartitions=2
    ),
}


@pytest.mark.parametrize("move", MOVES)
def test_cuts_of_a_moved_frame_give_the_curve_of_its_rows(move):
    frame, at = table(), pd.DataFrame({"z": [0.2, 0.8]})
    lazy = MOVES[move](frame)
    fits = [SplineCKT().fit(f[["z"]], f[["a", "b"]], f["w"]).predict(at) for f in (frame, lazy)]
    assert fits[0] == pytest.approx([-0.59, 0.59], abs=0.06)
    assert fits[1] == pytest.approx(fits[0], abs=0.02)


def test_frames_of_their_own_are_matched_by_position():
    frame = table()
    Z, y = dd.from_pandas(frame[["z"]], npartitions=3), dd.from_pandas(frame[["a", "b"]], 7)
    expected = SplineCKT().fit(frame[["z"]], frame[["a", "b"]]).predict(frame[["z"]][:9])
    assert SplineCKT().fit(Z, y).predict(frame[["z"]][:9]) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["y", "sample_weight", "groups", "time"])
def test_an_index_in_another_order_is_refused(name):
    frame = table()
    inputs = {"y": frame[["a", "b"]], "sample_weight": frame.w, "groups": frame.key // 2}
    inputs["time"] = frame.key
    passed = {"y": inputs["y"], name: inputs[name][::-1]}
    with pytest.raises(ValueError, match=f"index of {name} has the labels of Z's"):
        SplineCKT().fit(frame[["z"]], **passed)


@pytest.mark.filterwarnings("error")
def test_an_index_of_other_labels_is_left_in_peace():
    frame = table()
    model = SplineCKT().fit(frame[["z"]], frame[["a", "b"]].set_axis(frame.key + 5))
    assert model.predict(pd.DataFrame({"z": [0.8]})) == pytest.approx(0.59, abs=0.06)


def test_a_polars_frame_gives_what_its_pandas_twin_gives():
    pl = pytest.importorskip("polars")
    z, y = datasets.simulate("reference", 400)
    frame = pd.DataFrame({"z": z.ravel(), "site": ["a", "b"] * 200, "x1": y[:, 0], "x2": y[:, 1]})

    def predicted(table):
        model = SplineCKT().fit(table[["z", "site"]], table[["x1", "x2"]])
        return model.predict(table[["site", "z"]])

    np.testing.assert_array_equal(predicted(pl.from_pandas(frame)), predicted(frame))
