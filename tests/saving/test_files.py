import dataclasses
import io
import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

from ckt_dask import ClassifierCKT, ConsecutivePairs, LogitCKT, estimate, load
from ckt_dask.estimators.methods import METHODS
from ckt_dask.saving import archive
from ckt_dask.saving.encoding import Decoder, Encoder
from ckt_dask.saving.schema import FORMAT, PARTS, Part
from tests.analysis.make_saved_models import AT, FOLDER, fit, outcome
from tests.analysis.samples import X, simulated

SPLINE = FOLDER / "spline.ckt"


def rewritten(path, change=lambda document: None, members=None):
    """A copy of the saved spline, with its JSON changed in place or some members replaced."""
    with zipfile.ZipFile(SPLINE) as old:
        contents = {name: old.read(name) for name in old.namelist()}
    document = json.loads(contents["model.json"])
    change(document)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name, data in (
            contents | {"model.json": json.dumps(document)} | (members or {})
        ).items():
            new.writestr(name, data)
    return path


def npy(array):
    content = io.BytesIO()
    np.save(content, array)
    return content.getvalue()


@pytest.mark.parametrize("method", METHODS)
def test_files_of_format_1_still_give_their_results(method):
    expected = json.loads((FOLDER / "expected.json").read_text())[method]
    found = outcome(load(FOLDER / f"{method}.ckt"))
    # The number of refits was a parameter, which is gone.
    expected["summary"]["Intervals"] = re.sub(
        r"\d+ refits", "refits", expected["summary"]["Intervals"]
    )
    assert found["summary"] == expected["summary"]
    for part in ("table", "band"):
        for column, values in expected[part].items():
            assert found[part][column] == pytest.approx(values, abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_new_fit_comes_back_the_same(method, tmp_path):
    result = fit(method)
    result.save(tmp_path / "model.ckt")
    loaded = load(tmp_path / "model.ckt")
    pd.testing.assert_frame_equal(loaded.table(), result.table(), atol=1e-12, rtol=0)
    assert loaded.summary() == result.summary()
    assert loaded.model.get_params() == result.model.get_params()
    assert loaded.model.feature_names_in_.tolist() == result.model.feature_names_in_.tolist()


@pytest.mark.parametrize("method", ["knn", "kernel"])
def test_an_exact_model_is_saved_as_a_grid(method, tmp_path):
    result = fit(method, max_cells=None)
    result.save(tmp_path / "model.ckt")
    at = AT.iloc[:4]
    assert load(tmp_path / "model.ckt").table(at)["tau"].tolist() == pytest.approx(
        result.table(at)["tau"].tolist(), abs=0.03
    )


def test_a_loaded_model_scores_draws_and_saves_as_the_original(seasons, weather, tmp_path):
    seasons.save(tmp_path / "one.ckt")
    loaded = load(tmp_path / "one.ckt")
    loaded.save(tmp_path / "two.ckt")
    seasons.plot(tmp_path / "one.png")
    loaded.plot(tmp_path / "two.png")
    for suffix in ("ckt", "png"):
        assert (tmp_path / f"one.{suffix}").read_bytes() == (
            tmp_path / f"two.{suffix}"
        ).read_bytes()
    y = weather[["temp_max", "precipitation"]]
    assert loaded.model.score(weather, y) == seasons.model.score(weather, y)


@pytest.mark.parametrize("method", ["spline", "knn", "kernel"])
def test_no_value_of_the_two_variables_is_saved(method, tmp_path):
    frame = simulated(n=300)
    estimate(frame, X, "z", method, max_cells=None).save(tmp_path / "model.ckt")
    numbers = np.concatenate([a.ravel() for a in archive.read_archive(tmp_path / "model.ckt")[1]])
    assert not np.isin(frame[list(X)], numbers).any()


def test_values_survive_strict_json_and_equal_parts_are_stored_once():
    array = np.arange(6, dtype=np.float32).reshape(2, 3).T
    plain = [float("inf"), -np.inf, np.uint64(2**64 - 1), np.True_, None, (1, "a"), {0: 2.5}]
    encoder = Encoder(PARTS)
    node = encoder.encode(
        [plain, np.nan, array, array.copy("K"), ConsecutivePairs(), ConsecutivePairs()]
    )
    assert (len(encoder.arrays), len(encoder.objects)) == (1, 1)
    decoder = Decoder(PARTS, encoder.objects, encoder.arrays)
    back = decoder.decode(json.loads(json.dumps(node, allow_nan=False)))
    assert back[0] == plain
    assert [type(v) for v in back[0]] == [type(v) for v in plain]
    assert np.isnan(back[1])
    np.testing.assert_array_equal(back[2], array, strict=True)
    assert back[4] is back[5]


@pytest.mark.parametrize("name", [name for name in PARTS if name not in ("fit", "splines")])
def test_the_schema_states_every_field(name):
    part = PARTS[name]
    assert {*part.attributes.values()} == {field.name for field in dataclasses.fields(part.kind)}


def test_a_renamed_field_keeps_its_stored_name():
    @dataclasses.dataclass
    class Renamed:
        half_width: float
        kernel: str

    encoder = Encoder(PARTS)
    node = encoder.encode(ConsecutivePairs(0.5))
    later = {"consecutive-pairs": Part(Renamed, "bandwidth=half_width kernel")}
    assert Decoder(later, encoder.objects, []).decode(node) == Renamed(0.5, "epanechnikov")


@pytest.mark.parametrize("method", METHODS)
def test_a_file_of_format_1_is_saved_again_in_the_present_format(method, tmp_path):
    old = load(FOLDER / f"{method}.ckt")
    old.save(tmp_path / "model.ckt")
    assert archive.read_archive(tmp_path / "model.ckt")[0]["format"] == FORMAT > 1
    assert outcome(load(tmp_path / "model.ckt")) == outcome(old)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (LogitCKT(basis=np.square, alpha=0.01), "custom basis cannot be saved.*psi1"),
        (ClassifierCKT(LogisticRegression()), "custom classifier.*built-in method"),
    ],
)
def test_code_is_refused_and_nothing_is_written(model, words, tmp_path):
    result = estimate(simulated(n=200), X, "z", model)
    with pytest.raises(ValueError, match=words):
        result.save(tmp_path / "model.ckt")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d.update(format=9, version="3.1"), "format 9, from ckt-dask 3.1.*Upgrade"),
        (lambda d: d.update(method="oracle"), "'oracle'.*Upgrade"),
        (lambda d: d["objects"][0].update(type="pathlib.Path"), "'pathlib.Path'.*does not know"),
        (lambda d: d["objects"][0]["fields"].clear(), "is damaged"),
        (lambda d: d["state"].pop("_support_"), "is damaged"),
        (lambda d: d["state"].pop("_counts_"), "is damaged"),
        (lambda d: d["state"].update(predict=1), "is damaged"),
        (lambda d: d.update(n_arrays=10**9), "is damaged"),
        (lambda d: d.clear(), "is damaged"),
    ],
)
def test_a_newer_or_altered_document_is_explained(change, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        load(rewritten(tmp_path / "model.ckt", change))


@pytest.mark.parametrize("content", [npy(np.array([{}], object)), npy(np.arange(9.0))[:-8], b""])
def test_a_pickled_or_short_array_is_damage(content, tmp_path):
    with pytest.raises(ValueError, match="is damaged"):
        load(rewritten(tmp_path / "model.ckt", members={"arrays/0.npy": content}))


def test_a_cut_or_flipped_file_never_gives_other_numbers(tmp_path):
    whole, path, expected = SPLINE.read_bytes(), tmp_path / "model.ckt", outcome(load(SPLINE))
    for place in range(0, len(whole), len(whole) // 40):
        path.write_bytes(whole[:place])
        with pytest.raises(ValueError, match=r"model\.ckt is damaged.*fit again"):
            load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            result = load(path)
        except ValueError:
            continue
        assert outcome(result) == expected


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_JSON_BYTES"])
def test_the_size_limits_hold_both_ways(limit, tmp_path, monkeypatch):
    result = load(SPLINE)
    monkeypatch.setattr(archive, limit, 1000)
    with pytest.raises(ValueError, match="over the limit"):
        load(SPLINE)
    with pytest.raises(ValueError, match=r"too large to save.*fewer"):
        result.save(tmp_path / "model.ckt")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="no saved model"):
        load(tmp_path / "absent.ckt")
