"""A saved file with an edited array or number gives a result or our own message, never a crash."""

import io
import json
import zipfile

import numpy as np
import pytest

from ckt_dask import estimate_matrix, fit_copula, load
from ckt_dask.errors import InputError
from ckt_dask.estimators.methods import METHODS
from tests.analysis.make_saved_models import FOLDER, fit, outcome
from tests.portfolios.samples import portfolio

EDITS = {
    "huge": lambda a: np.where(np.arange(a.size).reshape(a.shape) == a.size // 2, 10**9, a),
    "negative": lambda a: np.full_like(a, -(10**9) if a.dtype.itemsize == 8 else 1),
    "zero": np.zeros_like,
    "short": lambda a: a[: len(a) // 2],
    "narrow": lambda a: a[..., :-1],
    "unknown": lambda a: np.full(a.shape, np.nan),
    "deep": lambda a: a[..., None],
}
NUMBERS = (-1, 0, 10**9)
AT = {"z": 0.3, "site": "north"}


def edits_of(path, target, n_edits, seed=0):
    """Write edited copies to `target`: two thirds of integer arrays, since those are indices."""
    with zipfile.ZipFile(path) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    arrays = {k: np.load(io.BytesIO(v)) for k, v in contents.items() if k.endswith(".npy")}
    edits = [(name, edit) for name in arrays if arrays[name].ndim for edit in EDITS]
    indices = [edit for edit in edits if arrays[edit[0]].dtype.kind == "i"]
    others = [edit for edit in edits if edit not in indices] + [
        ((number, field), value)
        for number, part in enumerate(json.loads(contents["model.json"])["objects"])
        for field, own in part["fields"].items()
        for value in NUMBERS * (type(own) is int)
    ]
    for some in (indices, others):
        np.random.default_rng(seed).shuffle(some)
    for name, edit in indices[: 2 * n_edits // 3] + others[: n_edits // 3]:
        if name in arrays:
            np.save(content := io.BytesIO(), EDITS[edit](arrays[name]))
            changed = {name: content.getvalue()}
        else:
            document = json.loads(contents["model.json"])
            document["objects"][name[0]]["fields"][name[1]] = edit
            changed = {"model.json": json.dumps(document)}
        with zipfile.ZipFile(target, "w") as archive:
            for member, data in (contents | changed).items():
                archive.writestr(member, data)
        yield name, edit


def ask_result(result):
    outcome(result)
    result.average()
    result.importance()
    result.breaks()


def ask_matrix(matrix):
    matrix.tau(AT)
    matrix.table(AT)
    matrix.mean_curve(AT)
    matrix.tests()
    matrix.summary()
    matrix["v1", "v2"].average()


def ask_copula(copula):
    copula.parameters(AT)
    copula.sample(5, AT)
    copula.ranks(sites()[0][:20])
    copula.summary()


def sites():
    frame, names = portfolio(300, 3)
    return frame.assign(site=np.where(frame.index % 3, "north", "south")), names


def saved_today(kind, path):
    """Returns what to ask of the file."""
    if kind in METHODS:
        fit(kind).save(path)
        return ask_result
    if kind == "matrix":
        estimate_matrix(*sites(), ["z", "site"]).save(path)
        return ask_matrix
    pytest.importorskip("pyvinecopulib")
    fit_copula(*sites(), ["z", "site"], family="gaussian").save(path)
    return ask_copula


def count_refusals(path, target, ask, n_edits):
    refused = 0
    for edit in edits_of(path, target, n_edits):
        try:
            ask(load(target))
        except InputError:
            refused += 1
        except Exception as error:
            error.add_note(f"After the edit {edit}")
            raise
    return refused


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", METHODS)
def test_an_edited_file_of_format_1_gives_a_result_or_a_message(method, tmp_path):
    assert count_refusals(FOLDER / f"{method}.ckt", tmp_path / "edited.ckt", outcome, 12) >= 3


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [*METHODS, "matrix", "copula"])
def test_so_does_one_that_was_saved_today(kind, tmp_path):
    ask = saved_today(kind, path := tmp_path / "sound.ckt")
    ask(load(path))
    assert count_refusals(path, tmp_path / "edited.ckt", ask, 18) >= 3
