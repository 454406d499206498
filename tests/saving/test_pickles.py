"""Pickles of the first release still load, and new ones do not depend on our modules."""

import copy
import gzip
import json
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from ckt_dask import Result, SplineCKT, datasets
from tests.saving.make_old_pickles import FOLDER, models, outcome

EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_an_old_pickle_predicts_as_it_did_and_can_be_pickled_again(name):
    model = pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes()))
    np.testing.assert_allclose(outcome(model), EXPECTED[name], atol=1e-9)
    assert outcome(pickle.loads(pickle.dumps(model))) == outcome(model)
    assert model.get_params(deep=False).keys() == models()[name].get_params(deep=False).keys()
    assert Result(model).summary().lines["Rows"] == "120 used, none dropped"


def test_an_old_pickle_loads_in_a_process_that_has_imported_nothing():
    program = "import gzip, pickle, sys; print(pickle.load(gzip.open(sys.argv[1])).n_rows_)"
    command = [sys.executable, "-c", program, FOLDER / "forest.pickle.gz"]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "120\n"


@pytest.mark.parametrize("name", EXPECTED)
def test_a_new_pickle_predicts_exactly_and_names_no_module_of_ours(name):
    Z, y = datasets.simulate(n=120)
    model = models()[name].fit(pd.DataFrame({"z": Z, "site": ["north", "south"] * 60}), y)
    content = pickle.dumps(model)
    assert outcome(pickle.loads(content)) == outcome(model)
    texts = [argument for _, argument, _ in pickletools.genops(content) if type(argument) is str]
    assert not [text for text in texts if text.startswith("ckt_dask.")]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_the_fit_and_what_a_user_attached(duplicate):
    model = SplineCKT(ties="b").fit(*datasets.simulate(n=120))
    model.note = {"source": "simulated"}
    same = duplicate(model)
    assert (same.note, same.ties, same.edf_) == (model.note, "b", model.edf_)
    assert same.predict([0.5]) == model.predict([0.5])
