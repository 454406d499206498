"""The commands and the calls, from URLs to URLs."""

import json
import zipfile

import pandas as pd
import pytest

from ckt_dask import estimate, estimate_matrix, load
from tests.analysis.samples import X
from tests.server import BEARER, SECRET

ROLES = "--between x1 x2 --given z"


def test_fit_predict_and_show(ckt, server, tmp_path, monkeypatch):
    server.private, url = True, server.url
    (tmp_path / "keys.json").write_text(json.dumps(BEARER))
    outputs = f"--out {url}/t.csv --json {url}/r.json --plot {url}/p.png --save {url}/m.ckt"
    run = ckt(f"fit {url}/rows.csv {ROLES} {outputs} --storage-options keys.json")
    assert run.status == 0, run.err
    expected = estimate("rows.csv", X, "z")
    pd.testing.assert_frame_equal(pd.read_csv("t.csv"), expected.table())
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    saved = zipfile.ZipFile("m.ckt").read("model.json").decode()
    assert SECRET not in run.out + run.err + saved + (tmp_path / "r.json").read_text()

    assert "HTTP 401" in ckt(f"show {url}/m.ckt").err
    damaged = ckt(f"show {url}/rows.csv?token={SECRET}")
    assert f"{url}/rows.csv is damaged" in damaged.err
    monkeypatch.setenv("CKT_STORAGE_OPTIONS", json.dumps(BEARER))
    assert ckt(f"predict {url}/m.ckt {url}/t.csv").out == ckt("predict m.ckt t.csv").out != ""


@pytest.mark.parametrize(
    "words",
    [
        f"fit rows.csv {ROLES} memory://ann:{SECRET}@top/a.csv",
        f"show m.ckt memory://top/a.csv?token={SECRET}",
        f"""fit rows.csv {ROLES} --storage-options '{{"key": "{SECRET}"}}'""",
        f"""fit rows.csv {ROLES} --storage-options {{"key": "{SECRET}"}}""",
        f"fit rows.csv {ROLES} --storage-options rows.csv",
        f"fit memory://ann:{SECRET}@top/a.csv {ROLES} --debug",
    ],
)
def test_a_slip_on_the_command_line_repeats_no_secret(ckt, words):
    run = ckt(words)
    assert run.status == 2
    assert SECRET not in run.out + run.err


def test_a_matrix_in_python(ckt, server, monkeypatch):
    server.private, keys = True, {"storage_options": BEARER}
    matrix = estimate_matrix(f"{server.url}/rows.csv", X, "z", **keys)
    matrix.save(f"{server.url}/m.ckt", **keys)
    expected = estimate_matrix("rows.csv", X, "z").table()
    pd.testing.assert_frame_equal(load(f"{server.url}/m.ckt", **keys).table(), expected)
    monkeypatch.setattr("ckt_dask.analysis.storage.METHODS", {})
    with pytest.raises(ValueError, match=rf"{server.url}/m.ckt uses the method 'spline'.*Upgrade"):
        load(f"{server.url}/m.ckt", **keys)
