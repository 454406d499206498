"""A saved model with an edited array gives a result or our own message, and never a crash."""

import io
import zipfile

import numpy as np
import pytest

from ckt_dask import load
from ckt_dask.errors import InputError
from ckt_dask.estimators.methods import METHODS
from tests.analysis.make_saved_models import FOLDER, outcome

EDITS = {
    "huge": lambda a: np.where(np.arange(a.size).reshape(a.shape) == a.size // 2, 10**9, a),
    "negative": lambda a: np.full_like(a, -(10**9) if a.dtype.itemsize == 8 else 1),
    "zero": np.zeros_like,
    "short": lambda a: a[: len(a) // 2],
    "narrow": lambda a: a[..., :-1],
}


def edits_of(path, target, n_edits):
    """Write edited copies to `target`: of the integer arrays first, since those are indices."""
    with zipfile.ZipFile(path) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    arrays = {k: np.load(io.BytesIO(v)) for k, v in contents.items() if k.endswith(".npy")}
    edits = [(name, edit) for name in arrays if arrays[name].ndim for edit in EDITS]
    np.random.default_rng(0).shuffle(edits)
    for name, edit in sorted(edits, key=lambda e: arrays[e[0]].dtype.kind != "i")[:n_edits]:
        content = io.BytesIO()
        np.save(content, EDITS[edit](arrays[name]))
        with zipfile.ZipFile(target, "w") as archive:
            for member, data in (contents | {name: content.getvalue()}).items():
                archive.writestr(member, data)
        yield name, edit


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", METHODS)
def test_an_edited_array_gives_a_result_or_a_message(method, tmp_path):
    path, refused = tmp_path / "model.ckt", 0
    for _ in edits_of(FOLDER / f"{method}.ckt", path, 40):
        try:
            outcome(load(path))
        except InputError:
            refused += 1
    assert refused >= 5
